"""Which keys there are, and the banks that hold their states. It makes no records."""

from streamhawkes.stream.keys._alerts import RUN, p_value
from streamhawkes.stream.keys._bank import Bank, Rows, Step
from streamhawkes.stream.keys._choose import Learn, make_bank, quietly, settings_of
from streamhawkes.stream.keys._labels import Labels
from streamhawkes.stream.keys._roster import KEPT, MERGED, RETURNED, Admitted, Keys
