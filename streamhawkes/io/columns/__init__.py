"""Which columns hold the time, the key, the type and the mark.

From a table's header and first row, `choose` lists the candidates for the time. `TimeSelector`
reads the rows by each of them, scores the results, and takes the one that is clearly best or asks
the user to choose.
"""

from streamhawkes.io.columns._candidate import Candidate
from streamhawkes.io.columns._choice import AMOUNT, Choice, choose
from streamhawkes.io.columns._covariates import IS_EVENT, label_of, values_of
from streamhawkes.io.columns._kept import TYPED, Number, as_cell, typed, types_of
from streamhawkes.io.columns._names import fold, names_time, several
from streamhawkes.io.columns._parts import as_text, compose, is_plain
from streamhawkes.io.columns._selection import TimeSelector
from streamhawkes.io.columns._spacing import SpacingCheck
