"""Which columns hold what, and which reading of the time explains them.

`choose` proposes recipes for the time from a table's names and first row. `Scales` reads the rows
by each of them, hears the witnesses, and gives the one that is clearly best or refuses.
"""

from streamhawkes.io.columns._choice import Choice, choose
from streamhawkes.io.columns._names import fold, names_time, several
from streamhawkes.io.columns._recipe import Recipe
from streamhawkes.io.columns._weighing import Scales, Weighed
