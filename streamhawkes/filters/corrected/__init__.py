"""The correction, over the filter of any family. It sees that filter only through its results."""

from streamhawkes.filters.corrected._corrector import STEPS, Corrector, Seen, signals_of
from streamhawkes.filters.corrected._scores import KNOT_REACH, Learning
from streamhawkes.filters.corrected._state import CorrectedState
