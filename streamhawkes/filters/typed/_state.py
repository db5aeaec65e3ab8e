"""The state of a Hawkes process with several types of event."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import numpy as np

from streamhawkes._base import Arrays, Floats, Ints
from streamhawkes._numeric.branching import Budget, MarkDraws, typed_arrivals
from streamhawkes._numeric.jit import jit
from streamhawkes._numeric.steps import Steps
from streamhawkes._numeric.vector import kept_and_lost
from streamhawkes.events import Window
from streamhawkes.filters._factors import BEFORE, MEAN, outside_of
from streamhawkes.filters._filter import Filter
from streamhawkes.filters._kernel_sums import Exponentials
from streamhawkes.filters._outlook import Outlook
from streamhawkes.filters._paths import Drawn, children_due
from streamhawkes.filters._posterior import IndependentPosterior, Posterior
from streamhawkes.filters._updates import Arrivals, Updates
from streamhawkes.filters.typed._outlook import TypedOutlook, TypedTables, VaryingTypedOutlook
from streamhawkes.model import Model

_Kernel = tuple[Ints, Floats, Floats]
"""Each channel's source, its decay, and its weight on each type."""

_BEFORE, _COMPENSATOR, _SEEN = range(3)
"""The rows of what is kept for each type: its intensity just before the state's time, its
compensator since its last event, and whether it has had an event at the state's time."""

_RATE, _AREA = range(2)
"""Of rates that vary: each type's just before each event, and its integral over the gap."""

_NONE = np.empty((2, 0, 0))
_LONGEST_DELAY, _HALVINGS = 50.0, 64
"""A search for a wait starts from so many time constants, and halves its step so many times."""


class TypedState(Filter):
    """It carries one sum for each type and each decay at which that type acts.

    Events of different types at one time all see the intensities from just before it.
    """

    _tables: TypedTables

    @staticmethod
    def _tabulate(model: Model, kernel: Exponentials) -> TypedTables:
        return TypedTables(model, kernel)

    @property
    def _rates(self) -> list[Steps]:
        return [rate.shifted(self._origin_ns / 1e9) for rate in self._tables.each]

    def _outlook(self, sums: Floats, times: Floats, befores: Floats | None) -> Outlook:
        if self._tables.varies:
            return VaryingTypedOutlook(self._tables, self._origin_ns / 1e9, sums, times, befores)
        return TypedOutlook(self._tables, sums, befores)

    def _begin(self) -> Arrays:
        per_type = np.zeros((3, len(self._tables.mu)))
        per_type[_BEFORE] = self._tables.mu
        return {"per_type": per_type, "moved": np.zeros(1, np.bool_)}

    def take(self, arrivals: Arrivals) -> tuple[Updates, Outlook]:
        assert arrivals.codes is not None
        tables, gaps, moved = self._tables, arrivals.gaps, self._hidden["moved"]
        sums, per_type = np.array(self._sums), self._hidden["per_type"].copy()
        links = tables.channels
        kernel = links.sources, links.decays, tables.by_channel
        varying, clock = _NONE, arrivals.clock
        if (tables.varies or arrivals.factors is not None) and len(gaps):
            found = [
                (rate.before(clock), rate.integral(clock - gaps, gaps)) for rate in self._rates
            ]
            varying = np.ascontiguousarray(np.transpose(found, (1, 2, 0)))
            if arrivals.factors is not None:
                varying[_RATE] *= arrivals.factors[:, BEFORE]
                varying[_AREA] *= arrivals.factors[:, MEAN]
            if not moved[0]:
                per_type[_BEFORE] = varying[_RATE, 0]
        events = gaps, arrivals.codes, arrivals.sizes(self._model)
        out, history, befores = _filter(events, tables.mu.copy(), varying, kernel, sums, per_type)
        scored = np.logical_or.accumulate(gaps > 0) | moved
        intensity, residual, log_score, p_immigrant = out
        log_score[~scored], p_immigrant[~scored] = 0.0, 1.0
        updates = Updates(intensity, residual, log_score, p_immigrant, scored)
        self._hidden = {"per_type": per_type, "moved": moved | scored.any()}
        self._sums = sums.tolist()
        self._advance(arrivals, updates)
        return updates, self._outlook(history, clock, befores)

    def take_typical(self, arrivals: Arrivals) -> None:
        intensities = self.at(float(arrivals.clock[0])).outlook().by_type("intensity", 0.0)
        self.take(replace(arrivals, codes=intensities.argmax(axis=1)))

    def ties_with_last(self, arrivals: Arrivals) -> Ints:
        seen = self._hidden["per_type"][_SEEN, arrivals.codes] > 0
        return np.flatnonzero(seen & (np.cumsum(arrivals.gaps) == 0))

    def causes(self, window: Window) -> tuple[Posterior, Floats]:
        arrivals = Arrivals.of(self._model, window)
        each = np.vstack([self.take(c)[1].by_type("intensity", 0.0) for c in arrivals.chunks()])
        steps = self._rates[0].bins(window.times)
        rates = self._tables.table[arrivals.codes, steps][window.history :]
        if arrivals.factors is not None:
            rates = outside_of(self._model, window)[0]
        excitation = each[np.arange(len(each)), arrivals.codes][window.history :] - rates
        return IndependentPosterior.of(rates, 0.0, excitation), excitation

    def outlook(self) -> Outlook:
        return self._outlook(np.array([self._sums]), np.array([self._now]), None)

    def look_together(self, states: Sequence[Self], waits: Floats) -> Outlook:
        return self._outlook(*self._sums_and_times(states, waits), None)

    def outlook_after_event(self, befores: Floats) -> Outlook:
        """As `take` gives it for the last event, before which the types had these intensities."""
        return self._outlook(np.array([self._sums]), np.array([self._now]), befores)

    def _pass(self, wait: float) -> None:
        links, per_type = self._tables.channels, self._hidden["per_type"].copy()
        lost = -np.expm1(-links.decays * wait) * self._sums
        outside = self._tables.mu * wait
        if self._tables.varies:
            outside = np.array([rate.integral(self._now, wait) for rate in self._rates])
        per_type[_COMPENSATOR] += outside + links.weights @ lost
        self._hidden = {"per_type": per_type, "moved": np.ones(1, np.bool_)}

    def sample(self, rng: np.random.Generator, horizon: float, paths: int, budget: Budget) -> Drawn:
        links, impact = self._tables.channels, self._model.impact
        first, kinds = typed_arrivals(rng, self._rates, self._now, horizon, paths, budget)
        due = links.weights * self._sums
        if self._tables.has_delays:
            born, lines, targets = _delayed_children(rng, due, links.decays, horizon, paths, budget)
        else:
            decays = np.tile(links.decays, len(due))
            born, lines, entries = children_due(rng, due.ravel(), decays, horizon, paths, budget)
            targets = entries // max(len(links.decays), 1)
        waits, owners = [np.r_[first, born]], [np.r_[rng.integers(paths, size=len(first)), lines]]
        codes = [np.r_[kinds, targets]]
        marks = MarkDraws(rng, impact.marks, impact.probabilities, impact) if impact else None
        for born, kinds, parents in self._tables.broods.generations(
            rng, waits[0], codes[0], horizon, budget, marks
        ):
            waits.append(born)
            codes.append(kinds)
            owners.append(owners[-1][parents])
        drawn = None if marks is None else marks.drawn()
        return Drawn(np.concatenate(waits), np.concatenate(owners), np.concatenate(codes), drawn)


def _delayed_children(
    rng: np.random.Generator, due: Floats, b: Floats, horizon: float, paths: int, budget: Budget
) -> tuple[Floats, Ints, Ints]:
    """The waits, paths and types of the children to come, if `due[type, channel]` is signed.

    Each wait is where its type's mean count reaches a random share of that within the horizon.
    """
    totals = np.maximum(due @ -np.expm1(-b * horizon), 0)
    counts = [budget.draw_count(rng, paths * total) for total in totals]
    waits = []
    for of_type, total, count in zip(due, totals, counts, strict=True):
        levels, decays = total * rng.random(count), b[of_type != 0]
        reach = min(horizon, _LONGEST_DELAY / decays.min(initial=math.inf))
        found = np.zeros(count)
        for step in reach * 0.5 ** np.arange(1, _HALVINGS):
            reached = -np.expm1(-np.outer(found + step, decays)) @ of_type[of_type != 0]
            found += step * (reached < levels)
        waits.append(found)
    targets = np.repeat(np.arange(len(due)), counts)
    return np.concatenate(waits), rng.integers(paths, size=len(targets)), targets


@jit
def _filter(
    events: tuple[Floats, Ints, Floats],
    mu: Floats,
    varying: Floats,
    kernel: _Kernel,
    sums: Floats,
    per_type: Floats,
) -> tuple[Floats, Floats, Floats]:
    """The rows of `Updates`; and for each event the sums after it, and the intensities before.

    `varying` is empty if the rates are `mu`. The events' sizes are empty if all are 1.
    """
    gaps, codes, sizes = events
    (sources, b, by_channel), out = kernel, np.empty((4, len(gaps)))
    history, befores = np.empty((len(gaps), len(sums))), np.empty((len(gaps), len(mu)))
    intensity, residual, log_score, p_immigrant = out[0], out[1], out[2], out[3]
    before, since, seen = per_type[_BEFORE], per_type[_COMPENSATOR], per_type[_SEEN]
    for n in range(len(gaps)):
        gap, code, compensator = gaps[n], codes[n], 0.0
        size = sizes[n] if len(sizes) else 1.0
        for i in range(varying.shape[2]):
            mu[i] = varying[_RATE, n, i]
        if gap > 0:
            for i in range(len(mu)):
                area = varying[_AREA, n, i] if varying.shape[2] else mu[i] * gap
                before[i], seen[i] = mu[i], 0.0
                since[i] += area
                compensator += area
            for c in range(len(b)):
                kept, lost = kept_and_lost(b[c] * gap)
                spent, sums[c] = sums[c] * lost, sums[c] * kept
                height = b[c] * sums[c]
                for i in range(len(mu)):
                    before[i] += by_channel[c, i] * height
                    since[i] += by_channel[c, i] * spent
                    compensator += by_channel[c, i] * spent
            for i in range(len(mu)):  # The terms of a delay cancel at first, up to rounding.
                before[i], since[i] = max(before[i], mu[i]), max(since[i], 0.0)
        for c in range(len(b)):
            sums[c] += size if sources[c] == code else 0.0
            history[n, c] = sums[c]
        for i in range(len(mu)):
            befores[n, i] = before[i]
        of_type = before[code]
        intensity[n], residual[n] = before.sum(), since[code]
        log_score[n] = math.log(of_type) - compensator
        p_immigrant[n] = mu[code] / of_type if of_type > 0 else 1.0
        since[code], seen[code] = 0.0, 1.0
    return out, history, befores
