"""The bank of a run on bins of counts, which have no times for a filter to take."""

from streamhawkes._base import Arrays, Floats, InputError, Ints
from streamhawkes.filters import Arrivals, State
from streamhawkes.stream.keys._bank import Bank, Steps, View


class NoFilters(Bank):
    """It holds nothing, and knows nothing of any row."""

    def take(self, slots: Ints, arrivals: Arrivals) -> Steps:
        return iter(())

    def look(self, slots: Ints, waits: Floats) -> Steps:
        return iter(())

    def warm(self, slots: Ints, arrivals: Arrivals) -> None:
        pass

    def state(self, slot: int) -> State:
        raise InputError("a run with `count` has no model, and so no state; read its records")

    def model(self, slot: int) -> None:
        return None

    def view(self, slots: Ints) -> View:
        return self

    def snapshot(self, slots: Ints) -> Arrays:
        return {}

    def restore(self, slots: Ints, snapshot: Arrays) -> None:
        pass

    def drop(self, slots: Ints) -> None:
        pass
