"""Which keys there are, and the banks that hold their states.

It stands on the filters, the learners and the linear predictor, and makes no records.
"""

from streamhawkes.stream.keys._alerts import RUN, p_value
from streamhawkes.stream.keys._bank import Rows, Step, Steps
from streamhawkes.stream.keys._choose import BankPlan, Learn, label_of, tag_of
from streamhawkes.stream.keys._deployment import Deployment
from streamhawkes.stream.keys._fleet import FleetBank
from streamhawkes.stream.keys._labels import Labels
from streamhawkes.stream.keys._roster import MERGED, RETURNED, Admitted, Roster
