"""Online EM under a periodic rate: from a model to rows of floats, and back."""

import math
from itertools import pairwise

import numpy as np

from streamhawkes._base import Arrays, Floats, Ints, part_of
from streamhawkes._numeric.varying import Grid
from streamhawkes.filters import CHUNK, Arrivals, Filter, Updates, poisson_updates
from streamhawkes.learn._learner import CLOCK, GAP, arrivals_of, decode
from streamhawkes.learn.online import _champion as rules
from streamhawkes.learn.online._champion import Age
from streamhawkes.learn.online._smoothing import BLOCK
from streamhawkes.learn.online.hawkes import _periodic_em as em
from streamhawkes.learn.online.hawkes._columns import HORIZON, INTENSITY, TIME, VERSION
from streamhawkes.learn.online.hawkes._e_step import Served
from streamhawkes.learn.online.hawkes._outlook import MovingVaryingOutlook
from streamhawkes.learn.online.hawkes._periodic_em import ModelColumns, Plan
from streamhawkes.model import (
    ExpSum,
    Model,
    PeriodicRate,
    Poisson,
    exponentials,
    steps_of,
    traits_of,
    with_rates,
)


class PeriodicRows:
    """What the streams share whose models have the period, steps, order and impact of this one."""

    def __init__(self, model: Model, half_life: float | None) -> None:
        steps, order = steps_of(_rate_of(model)), len(exponentials(model)[0])
        self._form, grid = model, Grid.of(steps)
        self._plan = Plan.of(grid, steps.edges[0], order, half_life, scaled=bool(model.effects))
        self.blank = self.blank_for(model)

    def blank_for(self, model: Model) -> Floats:
        plan = self._plan
        row = np.zeros(plan.sizes + BLOCK * bool(model.impact))
        row[TIME], row[INTENSITY], row[VERSION] = math.nan, math.nan, 1
        _put(model, row, plan.champion, plan.baseline)
        age = Age(plan.schedule.given_age, settled=True)
        em.start(row, plan.champion, age, rules.usual_gap(model))
        return row

    def take(
        self, rows: Floats, slots: Ints, arrivals: Arrivals, *, is_past: bool = False
    ) -> tuple[Ints | slice, Updates, MovingVaryingOutlook]:
        count, order, plan = len(slots), len(self._plan.ratios), self._plan
        batch = em.Batch(
            slots=slots,
            gaps=arrivals.gaps,
            clock=arrivals.clock,
            sizes=arrivals.sizes(self._form),
            factors=np.empty((0, 3, 1)) if arrivals.factors is None else arrivals.factors,
            parts=np.empty((4, count)),
            sums=np.empty((count, order)),
            model=np.empty(count, np.int64),
        )
        served = Served.with_room(count, len(plan.grid.edges) - 1, 1, order)
        used = em.learn_many(rows, plan, batch, served, np.empty(len(rows), np.int64), is_past)
        served = Served._make(part[:used] for part in served)
        outlook = self._outlook(served, batch.model, batch.sums, arrivals.clock)
        updates = poisson_updates(arrivals.gaps, *batch.parts, factors=arrivals.factors)
        return slice(None), updates, outlook

    def warm(self, rows: Floats, slots: Ints, arrivals: Arrivals) -> None:
        for first in range(0, len(slots), CHUNK):
            part = slice(first, first + CHUNK)
            self.take(rows, slots[part], arrivals[part], is_past=True)

    def look(
        self, rows: Floats, slots: Ints, waits: Floats
    ) -> tuple[Ints | slice, MovingVaryingOutlook]:
        champion, baseline = self._plan.champion, self._plan.baseline
        starts = np.where(rows[slots, em.CHAMPION_SERVES], champion.weights, baseline.weights)
        w, b, rates, sums = (
            rows[slots[:, None], starts[:, None] + np.arange(first, end) - champion.weights]
            for first, end in pairwise(champion[:5])
        )
        versions, horizons = rows[slots, VERSION].astype(np.int64), rows[slots, HORIZON]
        served = Served(versions, horizons, rates, weights=w[:, None], decays=b)
        sums, times = sums * np.exp(-b * waits[:, None]), rows[slots, TIME] + waits
        return slice(None), self._outlook(served, np.arange(len(slots)), sums, times)

    def model(self, row: Floats, given: Model | None) -> Model | None:
        if not row[em.CHAMPION_SERVES]:
            return given
        weights, decays, rates = np.split(row, self._plan.champion[:4])[1:4]
        kernel = ExpSum(weights=weights.tolist(), decays=decays.tolist()) if len(weights) else None
        immigration = Poisson(rate=with_rates(_rate_of(self._form), rates))
        return Model(immigration=immigration, kernel=kernel, impact=self._form.impact)

    def state(self, row: Floats, blank: Filter) -> Filter:
        part = self._plan.champion if row[em.CHAMPION_SERVES] else self._plan.baseline
        state = blank.copy()
        state.restore({"clock": np.r_[row[TIME : INTENSITY + 1], row[part.sums : part.age]]})
        return state

    def restored(self, stored: Floats, blanks: Floats) -> Floats:
        return np.array(stored)

    def of_format_2(self, snapshot: Arrays, given: Model) -> Floats:
        """The row for the snapshot of a `SmoothingLearner`, which format 2 holds."""
        plan, row = self._plan, self.blank_for(given)
        version, waiting, *trial = snapshot["counts"].tolist()
        advantage, serves, swaps = snapshot["standing"]
        row[[em.ROUND, em.LEAD, em.ROUND_EVENTS]] = trial
        row[[em.BLOCKS, em.WAITING, VERSION]] = version - 1, waiting, version + swaps
        row[em.ADVANTAGE], row[em.CHAMPION_SERVES] = advantage, serves
        for name, part in (("own", plan.champion), ("rival", plan.challenger)):
            if estimate := part_of(snapshot, name):
                _put(decode(estimate["model"]), row, part)
                averages = (estimate[name].ravel() for name in ("kernel", "sums", "outside"))
                row[part.age : part.end] = np.r_[Age.restored(*estimate["age"]), *averages]
        history, champion = snapshot["history"], snapshot["state/clock"]
        baseline = snapshot.get("given/clock", champion)
        row[TIME : INTENSITY + 1] = champion[:3]
        row[plan.champion.sums : plan.champion.age] = champion[3:]
        row[plan.baseline.sums : plan.baseline.age] = baseline[3:]
        row[INTENSITY] = (champion if serves else baseline)[INTENSITY]
        if len(table := history[len(history) - int(waiting) :]):
            sizes = arrivals_of(table, given).sizes(given)
            row[plan.gaps :][: len(table)], row[plan.sizes :][: len(sizes)] = table[:, GAP], sizes
            row[em.BLOCK_START] = table[0, CLOCK]
        return row

    def _outlook(
        self, served: Served, which: Ints, sums: Floats, times: Floats
    ) -> MovingVaryingOutlook:
        grid, positions = self._plan.grid, times - self._plan.first_edge
        return MovingVaryingOutlook(grid, self._form.impact, served, which, sums, positions)


def _rate_of(model: Model) -> PeriodicRate:
    rate = traits_of(model.immigration).rate
    assert isinstance(rate, PeriodicRate)
    return rate


def _put(model: Model, row: Floats, *parts: ModelColumns) -> None:
    parameters = np.concatenate([*exponentials(model), _rate_of(model).rates])
    for part in parts:
        row[part.weights : part.sums] = parameters
