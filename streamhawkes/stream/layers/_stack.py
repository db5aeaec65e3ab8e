"""Which layers there are, and the stack of those that one processor has."""

from collections.abc import Callable, Iterator
from typing import TypeVar

from streamhawkes._base import Arrays, Ints, nested, part_of
from streamhawkes.stream.layers._adaptive import AdaptiveCounts, AdaptiveSums
from streamhawkes.stream.layers._alerts import Alerts
from streamhawkes.stream.layers._bins import Bins
from streamhawkes.stream.layers._history import History
from streamhawkes.stream.layers._incidents import Incidents
from streamhawkes.stream.layers._layer import Layer, RunSettings
from streamhawkes.stream.layers._past import Past
from streamhawkes.stream.layers._staleness import Staleness
from streamhawkes.stream.layers._ties import TieCounts
from streamhawkes.stream.layers._total import Total

LAYERS: list[type[Layer]] = [
    Bins,
    Past,
    AdaptiveCounts,
    AdaptiveSums,
    Total,
    TieCounts,
    Alerts,
    Staleness,
    History,
    Incidents,
]
"""From the bottom up, which is the order in which they take each batch, after the filters."""

_Layer = TypeVar("_Layer", bound=Layer)


class Stack:
    """The layers that a run wants. Iterating gives them from the bottom up."""

    def __init__(self, run: RunSettings, key_of: Callable[[int], str | None]) -> None:
        self._layers = [kind(run, key_of) for kind in LAYERS if kind.is_wanted(run)]

    def __iter__(self) -> Iterator[Layer]:
        return iter(self._layers)

    def find(self, kind: type[_Layer]) -> _Layer:
        """The layer of this class, which the run must have."""
        return next(layer for layer in self if isinstance(layer, kind))

    def snapshot(self, slots: Ints) -> Arrays:
        return nested({layer.name: layer.snapshot(slots) for layer in self})

    def restore(self, slots: Ints, snapshot: Arrays) -> None:
        for layer in self:
            layer.restore(slots, part_of(snapshot, layer.name))
            layer.on_restored(slots, self.find(Past).recent_events)
