"""Online EM at constant rates: from a model to rows of floats, and back."""

import math

import numpy as np

from streamhawkes._base import Floats, Ints
from streamhawkes.filters import CHUNK, Arrivals, Filter, Updates
from streamhawkes.filters.hawkes import Structure
from streamhawkes.learn._learner import FIRST_GAPS
from streamhawkes.learn.online import _champion as rules
from streamhawkes.learn.online._champion import Age
from streamhawkes.learn.online.hawkes import _columns as col
from streamhawkes.learn.online.hawkes._e_step import Batch, Served, learn_many
from streamhawkes.learn.online.hawkes._m_step import start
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
    """`LearningRows` at constant rates. Models of one form have their decays in one order."""

    def __init__(self, model: Model | None, half_life: float | None, order: int = 0) -> None:
        self._form = model
        w, b = exponentials(model) if model else (np.ones(order), np.ones(order))
        w, b = np.array(w, ndmin=3), np.array(b, ndmin=3)
        self._targets, sources, places = np.indices(w.shape)
        # Pairs of types whose component has one decay go on sharing it.
        links = np.column_stack([places.ravel(), b.ravel(), sources.ravel()])
        channels, channel_of = np.unique(links, axis=0, return_inverse=True)
        decays, pools = np.unique(channels[:, :2], axis=0, return_inverse=True)
        self._channels, self._sources = channel_of.reshape(w.shape), channels[:, 2].astype(np.int64)
        self._structure = Structure(self._sources, model.impact if model else None)
        self._at = at = col.columns(len(w), len(channels))
        exists = np.zeros((at.types, at.channels))
        exists[self._targets, self._channels] = 1
        ranks = np.argsort(np.argsort(np.log(b).mean(axis=(0, 1)), kind="stable"))
        ratios = np.array(rules.decay_ratios(w.shape[2]))[ranks]
        self._plan = col.Plan(
            types=at.types,
            schedule=rules.Schedule.of(at.types + w.size + len(decays), half_life),
            sources=self._sources.astype(float),
            pools=pools.ravel().astype(float),
            ratios=ratios[channels[:, 0].astype(np.int64)],
            links=exists.ravel(),
        )
        self.plan, self.blank = self._plan.packed(), self.blank_for(model)

    def blank_for(self, model: Model | None) -> Floats:
        at = self._at
        row = np.zeros(at.baseline.age if model else at.challenger.end)
        row[col.TIME], row[col.INTENSITY], row[col.CHAMPION_SERVES] = math.nan, math.nan, True
        if model is None:
            row[col.BLOCK_EVENTS] = col.BLOCK - FIRST_GAPS
            return row
        rates, (w, b) = traits_of(model.immigration).steady_rates, exponentials(model)
        row[col.VERSION], row[at.intensities : at.compensators] = 1, rates
        for part in (at.champion, at.baseline):
            row[part.rates : part.weights] = rates
            row[part.weights + self._targets * at.channels + self._channels] = w
            row[part.decays + self._channels] = b
        age = Age(self._plan.schedule.given_age, settled=True)
        start(row, self._plan, at.champion, age, rules.usual_gap(model))
        return row

    def take(
        self, rows: Floats, slots: Ints, arrivals: Arrivals
    ) -> tuple[Ints | slice, Updates, MovingOutlook]:
        count, types, channels = len(slots), self._at.types, self._at.channels
        batch = Batch(
            slots=slots,
            gaps=arrivals.gaps,
            clock=arrivals.clock,
            codes=np.empty(0, np.int64) if arrivals.codes is None else arrivals.codes,
            sizes=np.empty(0) if self._form is None else arrivals.sizes(self._form),
            updates=np.empty((5, count)),
            intensities=np.empty((count, types)),
            sums=np.empty((count, channels)),
            model=np.empty(count, np.int64),
        )
        served = Served.with_room(count, types, types, channels)
        used = learn_many(
            rows, self.plan, batch, arrivals.factors, served, latest=np.empty(len(rows), np.int64)
        )
        served = Served._make(part[:used] for part in served)
        known: Ints | slice = slice(None)
        if self._form is None and batch.model.min(initial=0) < 0:
            known = np.flatnonzero(batch.model >= 0)
        intensity, residual, log_score, p_immigrant, scored = (row[known] for row in batch.updates)
        moments = batch.model[known], batch.sums[known], batch.intensities[known]
        updates = Updates(intensity, residual, log_score, p_immigrant, scored > 0)
        return known, updates, MovingOutlook(self._structure, served, *moments)

    def warm(self, rows: Floats, slots: Ints, arrivals: Arrivals) -> None:
        blanks = rows[streams := np.unique(slots)]
        if self._form:
            rows[slots, col.BLOCK_EVENTS] = -len(slots)  # So no block ends, and no M-step is made.
        for first in range(0, len(slots), CHUNK):
            self.take(rows, slots[first : first + CHUNK], arrivals[first : first + CHUNK])
        if self._form:
            numbers = [col.BLOCK_EVENTS, col.BLOCK_TIME, col.ADVANTAGE, col.CHAMPION_SERVES]
            learnt = np.r_[numbers, self._at.champion.age : self._at.champion.end]
            rows[np.ix_(streams, learnt)] = blanks[:, learnt]

    def restored(self, stored: Floats, blanks: Floats) -> Floats:
        """Their width tells their format."""
        if stored.shape[1] == len(self.blank):
            return np.array(stored)
        # Formats 1 and 2 had no columns for the advantage, and each model began with three numbers.
        at, rows = self._at, blanks.copy()
        head = np.r_[: col.ADVANTAGE, at.intensities : at.champion.rates]
        size = at.champion.end - at.champion.rates - 1
        rows[:, head], *models, baseline = np.hsplit(stored, len(head) + size * np.arange(3))
        for part, old in zip((at.champion, at.challenger), models, strict=True):
            rows[:, [part.age, part.settled]] = [Age.restored(age) for age in old[:, 0]]
            others = np.r_[part.share, part.exposure, part.rates : part.age]
            rows[:, np.r_[others, part.immigrants : part.end]] = old[:, 1:]
        if baseline.size:
            rows[:, [col.ADVANTAGE, col.CHAMPION_SERVES]] = baseline[:, :2]
            rows[:, at.baseline.rates :] = baseline[:, 3:]
        elif self._form:  # Format 1 had no baseline, so it starts from the champion's sums.
            rows[:, at.baseline.after :] = rows[:, at.champion.after : at.champion.age]
            rows[:, col.ADVANTAGE] = rules.MOST_ADVANTAGE
        return rows

    def look(self, rows: Floats, slots: Ints, waits: Floats) -> tuple[Ints, MovingOutlook]:
        at, known = self._at, np.flatnonzero(rows[slots, col.VERSION] > 0)
        rows, part = rows[slots[known]], at.champion
        if self._form:  # These rows are copies, so the model that serves can take one place.
            beaten = rows[:, col.CHAMPION_SERVES] == 0
            rows[beaten, part.rates : part.age] = rows[beaten, at.baseline.rates :]
        weights = rows[:, part.weights : part.decays].copy()
        served = Served(
            versions=rows[:, col.VERSION].astype(np.int64),
            horizons=rows[:, col.HORIZON].copy(),
            rates=rows[:, part.rates : part.weights].copy(),
            weights=weights.reshape(len(rows), at.types, at.channels),
            decays=rows[:, part.decays : part.after].copy(),
        )
        sums = rows[:, part.after : part.before] * np.exp(-served.decays * waits[known, None])
        return known, MovingOutlook(self._structure, served, np.arange(len(known)), sums)

    def model(self, row: Floats, given: Model | None) -> Model | None:
        at, part = self._at, self._at.champion
        if row[col.VERSION] <= bool(given) or not row[col.CHAMPION_SERVES]:
            return given
        rates = row[part.rates : part.weights].tolist()
        weights = row[part.weights : part.decays].reshape(at.types, at.channels)
        w, b = weights[self._targets, self._channels], row[part.decays + self._channels]
        if given and given.types:
            return Model(
                immigration=MultiPoisson(types=given.types, rates=tuple(rates)),
                kernel=MultiExpSum(weights=w.tolist(), decays=b.tolist()) if w.size else None,
                impact=given.impact,
            )
        return Model(
            immigration=Poisson(rate=rates[0]),
            kernel=ExpSum(weights=w[0, 0].tolist(), decays=b[0, 0].tolist()) if w.size else None,
            impact=given.impact if given else None,
        )

    def state(self, row: Floats, blank: Filter) -> Filter:
        at, state = self._at, blank.copy()
        part = at.champion if row[col.CHAMPION_SERVES] else at.baseline
        sums = row[part.after : part.before]
        if blank.model.types:
            # A fixed model's filter has one sum for each source and decay, in their order.
            pairs = np.c_[self._sources, row[part.decays : part.after]]
            sums = sums[np.unique(pairs, axis=0, return_index=True)[1]]
        state.restore(
            {
                "clock": np.concatenate([row[col.TIME : col.INTENSITY + 1], sums]),
                "per_type": row[at.intensities : at.champion.rates].reshape(3, -1),
                "moved": row[col.STARTED : col.STARTED + 1] > 0,
            }
        )
        return state
