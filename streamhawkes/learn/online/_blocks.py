"""Online EM under immigration that hides something, which smooths over short blocks."""

import logging
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Self

import numpy as np

from streamhawkes._base import Arrays, Floats, nested, part_of
from streamhawkes.events import Window
from streamhawkes.filters import Arrivals, Filter, new_state
from streamhawkes.learn._learner import (
    GAP,
    History,
    Refresh,
    Stretch,
    arrivals_of,
    decode,
    encode,
    window_of,
)
from streamhawkes.learn.online import _contest as contest
from streamhawkes.learn.online._block_steps import Estimate, is_sound, law_of, neutral
from streamhawkes.model import Model, exponentials

_log = logging.getLogger(__name__)

_BLOCKS_A_REFRESH = 8


class BlockLearner:
    """The exact filter scores the events, and the model changes at the end of each block.

    Smoothing starts each block as if a stream began there, so a block is cut where that is most
    nearly true: at the longest gap in its last quarter. The events after it wait for the next.
    """

    def __init__(self, model: Model, half_life: float | None) -> None:
        law, order = law_of(model), len(exponentials(model)[0])
        self._block, self._lag = law.block, law.lag
        self._schedule = contest.Schedule.of(law.parameters + 2 * order, half_life)
        self._state, self._history = new_state(model), History(4 * self._block)
        gap = model.time_scale * max(1 - model.branching_ratio, 0.05)
        self._own = Estimate.of(model, gap if gap < math.inf else 0.0, self._schedule.trusted)
        self._rival: Estimate | None = None
        self.version, self._waiting = 1, 0
        self._round = self._lead = self._tried = 0.0

    @property
    def model(self) -> Model:
        return self._state.model

    def take(self, arrivals: Arrivals) -> Iterator[Stretch | Refresh]:
        at = 0
        while at < len(arrivals):
            # A block's last event goes alone, since its forecasts are the next model's.
            rows = slice(at, min(at + max(self._block - self._waiting - 1, 1), len(arrivals)))
            updates, outlook = self._state.take(arrivals[rows])
            self._history.add(arrivals[rows], None)
            self._waiting, at = self._waiting + len(updates), rows.stop
            if self._waiting == self._block:
                won = self._learn(float(updates.intensity[-1]))
                outlook = self._state.outlook()
                if won or self.version % _BLOCKS_A_REFRESH == 2:
                    yield Refresh(self.model, self._history.last()[:-1])
            yield Stretch(rows, updates, outlook)

    def warm(self, arrivals: Arrivals) -> None:
        # The last of these events begins the first block, which adds its own size to the sums.
        self._state.run_over(arrivals)
        self._history.add(last := arrivals[-1:], None)
        size = last.sizes(self.model).sum() if self.model.impact else 1.0
        sums = np.maximum(self._state.snapshot()["clock"][3:] - size, 0)
        self._own, self._waiting = replace(self._own, sums=np.array([sums, 0 * sums])), 1

    def state(self) -> Filter:
        return self._state.copy()

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        twin._state, twin._history = self._state.copy(), self._history.copy()
        return twin

    def snapshot(self) -> Arrays:
        counts = self.version, self._waiting, self._round, self._lead, self._tried
        arrays = {"counts": np.array(counts, float), "history": self._history.last().copy()}
        arrays |= nested({"state": self._state.snapshot(), "own": arrays_of(self._own)})
        return arrays | (nested({"rival": arrays_of(self._rival)}) if self._rival else {})

    def restore(self, snapshot: Arrays) -> None:
        version, waiting, self._round, self._lead, self._tried = snapshot["counts"].tolist()
        self.version, self._waiting = int(version), int(waiting)
        self._history = History(4 * self._block, snapshot["history"])
        self._own, rival = _estimate(part_of(snapshot, "own")), part_of(snapshot, "rival")
        self._rival = _estimate(rival) if rival else None
        self._state = new_state(self._own.model)
        self._state.restore(part_of(snapshot, "state"))

    def close(self) -> None:
        """Nothing runs in the background."""

    def _learn(self, intensity: float) -> bool:
        """Learn from the block that ended at this intensity; true if a challenger took over."""
        table = self._history.last(self._block)
        quarter = 3 * self._block // 4
        cut = quarter + int(np.argmax(table[quarter:, GAP])) - self._lag
        window, arrivals = (
            window_of(table[: cut + 1, GAP]),
            arrivals_of(table, self.model, anew=True),
        )
        sizes, gap = arrivals[1 : cut + 1].sizes(self.model), window.duration / cut
        if self.version == 1:
            first = arrivals[:1].sizes(self.model).sum() if len(sizes) else 1.0
            self._own = replace(self._own, sums=self._own.sums + np.array([[first], [0.0]]))
            self._challenge(gap)
        sums, won = self._own.sums[0], False
        value, self._own = self._step(self._own, window, sizes)
        if self._rival is not None:
            its_sums, handicap = self._rival.sums[0], contest.handicap(self._round) * cut
            its_value, self._rival = self._step(self._rival, window, sizes)
            gain = its_value - value - handicap if its_value > -math.inf else -math.inf
            self._lead, self._tried = max(self._lead + gain, 0.0), self._tried + cut
            if won := self._lead >= contest.WIN:
                self._own, sums = self._rival, its_sums
            standing = self._round, self._lead, self._tried, self._schedule.trial
            if gain == -math.inf or contest.is_over(*standing):
                self._challenge(gap)
        state = new_state(self._own.model)
        state.take(arrivals[:1])
        state.amend(1, sums=sums)
        state.run_over(arrivals[1:])
        state.amend(self._state.events, intensity=intensity)
        self._state, self._waiting = state, self._block - cut
        self.version += 1
        return won

    def _step(self, estimate: Estimate, window: Window, sizes: Floats) -> tuple[float, Estimate]:
        """A block that a model cannot explain at all leaves it as it was, and to its challenger."""
        least = self._schedule.least_step
        share = contest.renewed_share(estimate.age, least, float(len(window.scored)))
        try:
            with np.errstate(all="ignore"):
                found = estimate.step(window, sizes, share)
            if is_sound(*found):
                return found
        except (ValueError, ArithmeticError) as error:
            _log.debug("a block of events taught nothing: %s", error)
        return -math.inf, estimate

    def _challenge(self, gap: float) -> None:
        self._round, self._lead, self._tried = self._round + 1, 0.0, 0.0
        own, young = self._own, self._schedule.young
        if self._round > self._schedule.rounds:
            self._rival = None
        elif contest.is_copy(self._round):
            self._rival = Estimate.of(own.model, gap, young, own.sums)
        else:
            self._rival = Estimate.of(neutral(own.model, self._round, gap), gap, young)


def arrays_of(estimate: Estimate) -> Arrays:
    """An estimate's snapshot."""
    named = {name: np.array(getattr(estimate, name)) for name in ("kernel", "outside", "sums")}
    return {"model": encode(estimate.model), "age": np.array([estimate.age]), **named}


def _estimate(arrays: Arrays) -> Estimate:
    kernel, outside, sums = (np.array(arrays[name]) for name in ("kernel", "outside", "sums"))
    return Estimate(decode(arrays["model"]), kernel, outside, sums, float(arrays["age"][0]))
