"""The linear predictor's counts, where they are not the model's own expected counts."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from streamhawkes._base import Arrays, Floats, InputError, Ints, nested, part_of
from streamhawkes.filters import Arrivals, State
from streamhawkes.linear import LinearStream, Rule, implied_predictor, rule_of
from streamhawkes.model import Model
from streamhawkes.stream.keys._bank import Bank, Steps, View
from streamhawkes.stream.layers import SlotArray


class LinearTrack:
    """One key's linear forecast: by the model's fitted predictor, or else the one it implies."""

    __slots__ = ("_streams",)

    def __init__(self, model: Model, horizons: Sequence[float]) -> None:
        predictor = model.linear or implied_predictor(model)
        self._streams = [LinearStream(predictor, horizon) for horizon in horizons]

    def take(self, arrivals: Arrivals) -> Floats:
        """The count of each type after each event, for one horizon after another."""
        counts = [stream.take(arrivals.gaps, arrivals.codes) for stream in self._streams]
        return counts[0] if len(counts) == 1 else np.hstack(counts)

    def look(self, wait: float) -> Floats:
        """The same, in one row, after a silence."""
        return np.hstack([stream.after(np.array([wait])) for stream in self._streams])

    def snapshot(self) -> Arrays:
        return {"state": np.concatenate([stream.snapshot()["state"] for stream in self._streams])}

    def restore(self, snapshot: Arrays) -> None:
        parts = np.array_split(snapshot["state"], len(self._streams))
        for stream, state in zip(self._streams, parts, strict=True):
            stream.restore({"state": state})


class LinearBank(Bank):
    """Adds a linear forecast beside each key's state, in a bank of one frozen model."""

    def __init__(self, inner: Bank, model: Model, horizons: Sequence[float]) -> None:
        self._inner, self._model, self._horizons = inner, model, horizons

    @cached_property
    def _rules(self) -> list[tuple[Rule, SlotArray]]:
        """Each horizon's rule, and the keys' states under it."""
        predictor = self._model.linear or implied_predictor(self._model)
        rules = [rule_of(predictor, horizon) for horizon in self._horizons]
        return [(rule, SlotArray(np.zeros(rule.state_size))) for rule in rules]

    def take(self, slots: Ints, arrivals: Arrivals) -> Steps:
        return _with(self._run(slots, arrivals), self._inner.take(slots, arrivals))

    def look(self, slots: Ints, waits: Floats) -> Steps:
        counts = np.hstack([rule.after(waits, states[slots]) for rule, states in self._rules])
        return _with(counts, self._inner.look(slots, waits))

    def state(self, slot: int) -> State:
        return self._inner.state(slot)

    def model(self, slot: int) -> Model:
        return self._model

    def view(self, slots: Ints) -> View:
        return self._inner.view(slots)

    def warm(self, slots: Ints, arrivals: Arrivals) -> None:
        self._inner.warm(slots, arrivals)

    def warm_linear(self, slots: Ints, arrivals: Arrivals) -> None:
        self._run(slots, arrivals)

    def snapshot(self, slots: Ints) -> Arrays:
        rows = np.hstack([states[slots] for _, states in self._rules])
        shapes = np.c_[np.arange(len(rows)), np.full(len(rows), rows.shape[1])]
        linear = {"state:values": rows.ravel(), "state:shapes": shapes}
        return self._inner.snapshot(slots) | nested({"linear": linear})

    def restore(self, slots: Ints, snapshot: Arrays) -> None:
        self._inner.restore(slots, snapshot)
        if stored := part_of(snapshot, "linear"):
            ends = np.cumsum([rule.state_size for rule, _ in self._rules])
            if stored["state:values"].size != len(slots) * ends[-1]:
                raise InputError("the snapshot is of another linear predictor; use the same model")
            parts = np.hsplit(stored["state:values"].reshape(len(slots), ends[-1]), ends[:-1])
            for (_, states), part in zip(self._rules, parts, strict=True):
                states[slots] = part

    def drop(self, slots: Ints) -> None:
        self._inner.drop(slots)
        for _, states in self._rules:
            states.clear(slots)

    def _run(self, slots: Ints, arrivals: Arrivals) -> Floats:
        gaps, codes = arrivals.gaps, arrivals.codes
        return np.hstack(
            [rule.run(gaps, codes, states.holding(slots), slots) for rule, states in self._rules]
        )


def _with(counts: Floats, steps: Steps) -> Steps:
    return ((rows, replace(step, linear=counts[rows])) for rows, step in steps)
