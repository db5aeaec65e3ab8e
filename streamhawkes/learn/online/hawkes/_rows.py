"""Online EM for Hawkes processes: from a model to rows of floats, and back."""

import math
from collections.abc import Iterator
from typing import Self

import numpy as np

from streamhawkes._base import Arrays, Floats, Ints
from streamhawkes.filters import Arrivals, Filter, Updates, new_state
from streamhawkes.filters.hawkes import Structure
from streamhawkes.learn._learner import WARM_UP, Stretch
from streamhawkes.learn.online._champion import MOST_AHEAD, Schedule, ladder
from streamhawkes.learn.online.hawkes import _layout as place
from streamhawkes.learn.online.hawkes._e_step import Batch, follow, learn_many
from streamhawkes.learn.online.hawkes._m_step import begin
from streamhawkes.learn.online.hawkes._outlook import MovingOutlook
from streamhawkes.model import (
    ExpSum,
    Model,
    MultiExpSum,
    MultiPoisson,
    Poisson,
    exponentials,
    traits_of,
)


class HawkesRows:
    """What the streams that start from one model share. Each stream is a row that starts `blank`.

    With no model, a stream learns one type and `order` exponentials from nothing.
    """

    def __init__(self, model: Model | None, half_life: float | None, order: int = 0) -> None:
        self._given = model
        w, b = exponentials(model) if model else (np.ones(order), np.ones(order))
        w, b = np.array(w, ndmin=3), np.array(b, ndmin=3)
        self._targets, sources, places = np.indices(w.shape)
        # Pairs of types whose component has one decay go on sharing it.
        links = np.column_stack([places.ravel(), b.ravel(), sources.ravel()])
        channels, channel_of = np.unique(links, axis=0, return_inverse=True)
        _, leaders, groups = np.unique(
            channels[:, :2], axis=0, return_index=True, return_inverse=True
        )
        self._channels, self._sources = channel_of.reshape(w.shape), channels[:, 2].astype(np.int64)
        self._structure = Structure(self._sources, model.impact if model else None)
        self._at = at = place.layout(len(w), len(channels))
        weights, mask = np.zeros((2, at.d, at.c))
        weights[self._targets, self._channels], mask[self._targets, self._channels] = w, 1
        schedule = Schedule.of(at.d + w.size + len(leaders), half_life)
        ranks = np.argsort(np.argsort(np.log(b).mean(axis=(0, 1)), kind="stable"))
        rungs = np.array(ladder(w.shape[2]))[ranks][channels[:, 0].astype(np.int64)]
        parts = [at.d, at.c, *schedule], self._sources, leaders[groups.ravel()], rungs, mask.ravel()
        self.plan = np.concatenate(parts, dtype=float)
        self._frozen = frozen = at.own + 2 * at.size
        self.blank = row = np.zeros(frozen + (at.immigrants if model else 0))
        row[place.TIME] = row[place.INTENSITY] = math.nan
        if model is None:
            row[place.TICK] = place.BLOCK - WARM_UP
            return
        rates = traits_of(model.immigration).steady_rates
        assert rates is not None
        row[place.VERSION], row[place.PER_TYPE : place.PER_TYPE + at.d] = 1, rates
        row[at.own + place.RATES : at.own + at.after] = np.r_[
            rates, weights.ravel(), channels[:, 1]
        ]
        row[frozen:], row[frozen + place.LEARNT_LEADS] = row[at.own : at.own + at.immigrants], 1
        gap = model.time_scale * max(1 - model.branching_ratio, 0.05)
        begin(row, self.plan, at, at.own, schedule.trusted, gap if gap < math.inf else 0.0)

    def take(
        self, rows: Floats, slots: Ints, arrivals: Arrivals
    ) -> tuple[Ints | slice, Updates, MovingOutlook]:
        """Carry the rows over events of mixed streams, in place.

        Returns the events of which something is known, and what.
        """
        at, count = self._at, len(slots)
        out, sums, befores = np.empty((5, count)), np.empty((count, at.c)), np.empty((count, at.d))
        which = np.empty(count, np.int64)
        table = np.empty((count, 2 + at.after - place.RATES))
        codes = np.empty(0, np.int64) if arrivals.codes is None else arrivals.codes
        sizes = np.empty(0) if self._given is None else arrivals.sizes(self._given)
        batch = Batch(
            slots, arrivals.gaps, arrivals.clock, codes, sizes,
            np.empty(len(rows), np.int64), out, sums, befores, which, table,
        )  # fmt: skip
        used = learn_many(rows, self.plan, batch)
        known: Ints | slice = slice(None)
        if self._given is None and which.min(initial=0) < 0:
            known = np.flatnonzero(which >= 0)
        updates = Updates(
            out[0][known], out[1][known], out[2][known], out[3][known], out[4][known] > 0
        )
        seen = table[:used], which[known], sums[known], befores[known]
        return known, updates, MovingOutlook(self._structure, *seen)

    def warm(self, rows: Floats, slots: Ints, arrivals: Arrivals) -> None:
        """Carry new rows over past events. If they have a model, it learns nothing from them."""
        if self._given is None:
            self.take(rows, slots, arrivals)
            return
        codes = np.zeros(len(slots), np.int64) if arrivals.codes is None else arrivals.codes
        sizes = arrivals.sizes(self._given) if self._given.impact else np.ones(len(slots))
        follow(rows, self.plan, slots, arrivals.gaps, arrivals.clock, codes, sizes)
        at = self._at
        taught = np.r_[
            place.TICK,
            place.SPAN,
            at.own : at.own + at.after,
            at.own + at.immigrants : self._frozen + place.RATES,
        ]
        rows[np.ix_(np.unique(slots), taught)] = self.blank[taught]

    def restored(self, rows: Floats) -> Floats:
        """Stored rows. Where the given model was not kept, it starts from the learnt one's sums."""
        if rows.shape[1] == len(self.blank):
            return np.array(rows)
        at, frozen = self._at, np.tile(self.blank[self._frozen :], (len(rows), 1))
        frozen[:, at.after :] = rows[:, at.own + at.after : at.own + at.immigrants]
        frozen[:, place.STANDING] = MOST_AHEAD
        return np.ascontiguousarray(np.hstack([rows, frozen]))

    def versions(self, rows: Floats) -> Ints:
        """That of each row's model; 0 while it has none."""
        return rows[:, place.VERSION].astype(np.int64)

    def look(self, rows: Floats, waits: Floats) -> tuple[Ints, MovingOutlook]:
        """Which of these rows have a model, and their outlook after silences."""
        at, known = self._at, np.flatnonzero(rows[:, place.VERSION] > 0)
        own = self._leaders(rows[known])
        table = np.c_[
            rows[known][:, [place.VERSION, place.HORIZON]], own[:, place.RATES : at.after]
        ]
        kept = np.exp(-own[:, at.b : at.after] * waits[known, None])
        sums = np.ascontiguousarray(own[:, at.after : at.before] * kept)
        return known, MovingOutlook(self._structure, table, np.arange(len(known)), sums)

    def model(self, row: Floats) -> Model | None:
        """A row's model; None while it has none."""
        at, given = self._at, self._given
        if row[place.VERSION] <= bool(given) or self._is_behind(row):
            return given
        own = row[at.own :]
        rates, b = own[place.RATES : at.w].tolist(), own[at.b : at.after][self._channels]
        w = own[at.w : at.b].reshape(at.d, at.c)[self._targets, self._channels]
        if given and given.types:
            return Model(
                immigration=MultiPoisson(types=given.types, rates=tuple(rates)),
                kernel=MultiExpSum(weights=w.tolist(), decays=b.tolist()) if at.c else None,
                impact=given.impact,
            )
        return Model(
            immigration=Poisson(rate=rates[0]),
            kernel=ExpSum(weights=w[0, 0].tolist(), decays=b[0, 0].tolist()) if at.c else None,
            impact=given.impact if given else None,
        )

    def state(self, row: Floats, blank: Filter) -> Filter:
        """A row's state, which learns no more, from a new state of its model."""
        at, state = self._at, blank.copy()
        own = row[self._frozen if self._is_behind(row) else at.own :]
        sums = own[at.after : at.before]
        if blank.model.types:
            # A fixed model's filter has one sum for each source and decay, in their order.
            pairs = np.c_[self._sources, own[at.b : at.after]]
            sums = sums[np.unique(pairs, axis=0, return_index=True)[1]]
        state.restore(
            {
                "clock": np.concatenate([row[: place.VERSION], sums]),
                "per_type": row[place.PER_TYPE : at.own].reshape(3, -1),
                "moved": row[place.MOVED : place.MOVED + 1] > 0,
            }
        )
        return state

    def _is_behind(self, row: Floats) -> bool:
        return self._given is not None and row.item(self._frozen + place.LEARNT_LEADS) == 0

    def _leaders(self, rows: Floats) -> Floats:
        """The side of each row that forecasts, without its statistics."""
        learnt, frozen = rows[:, self._at.own :][:, : self._at.immigrants], rows[:, self._frozen :]
        if self._given is None:
            return learnt
        return np.where(frozen[:, [place.LEARNT_LEADS]] > 0, learnt, frozen)


class HawkesLearner:
    """One stream with a row of its own."""

    def __init__(self, model: Model, half_life: float | None) -> None:
        self.shared = HawkesRows(model, half_life)
        self.row = self.shared.blank.copy()
        self._built = 1.0, model
        self._blank: Filter | None = None

    @property
    def model(self) -> Model:
        if self._built[0] != self.row[place.VERSION]:
            model = self.shared.model(self.row)
            assert model is not None
            self._built = float(self.row[place.VERSION]), model
        return self._built[1]

    def take(self, arrivals: Arrivals) -> Iterator[Stretch]:
        slots = np.zeros(len(arrivals), np.int64)
        _, updates, outlook = self.shared.take(self.row[None], slots, arrivals)
        yield Stretch(slice(None), updates, outlook)

    @property
    def version(self) -> int:
        return int(self.row[place.VERSION])

    def warm(self, arrivals: Arrivals) -> None:
        self.shared.warm(self.row[None], np.zeros(len(arrivals), np.int64), arrivals)

    def close(self) -> None:
        """Nothing runs in the background."""

    def state(self) -> Filter:
        if self._blank is None or self._blank.model is not self.model:
            self._blank = new_state(self.model)
        return self.shared.state(self.row, self._blank)

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), row=self.row.copy())
        return twin

    def snapshot(self) -> Arrays:
        return {"row": self.row.copy()}

    def restore(self, snapshot: Arrays) -> None:
        self.row = self.shared.restored(snapshot["row"][None])[0]
        self._built = 0.0, self._built[1]
