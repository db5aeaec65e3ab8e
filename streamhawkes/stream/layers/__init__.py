"""All that a key carries beside its filter, as a stack of layers.

A layer knows the times, and what the filter and the layers below it say. It knows nothing of
families, sources or stores. To add one, write a `Layer` and name it in `LAYERS`, in `_stack.py`.
"""

from streamhawkes.stream.layers._alerts import BURST_GAPS, p_value
from streamhawkes.stream.layers._bins import Bins
from streamhawkes.stream.layers._history import Deviations, History
from streamhawkes.stream.layers._incidents import Incidents
from streamhawkes.stream.layers._layer import (
    Columns,
    Field,
    Layer,
    Moments,
    RunSettings,
    level_of,
    pattern_of,
)
from streamhawkes.stream.layers._past import Past
from streamhawkes.stream.layers._slot_array import SlotArray, in_order, runs_of
from streamhawkes.stream.layers._stack import LAYERS, Stack
from streamhawkes.stream.layers._staleness import Staleness
from streamhawkes.stream.layers._ties import TieCounts
from streamhawkes.stream.layers._total import Total
