"""Which keys there are, and the banks that hold their filters.

It stands on the filters, the learners and the linear predictor, and makes no records.
"""

from streamhawkes.stream.keys._bank import Step, Steps
from streamhawkes.stream.keys._deployment import Deployment
from streamhawkes.stream.keys._keys import Keys
from streamhawkes.stream.keys._labels import Labels
from streamhawkes.stream.keys._plan import BankPlan, label_of, tag_of
from streamhawkes.stream.keys._roster import Admitted, Fate, Roster
from streamhawkes.stream.keys._slots import Slots
