"""The factor that covariates put on the immigrants' rate, along the rows of any number of streams.

It is all that a filter needs of them. With mu(t) the model's rate and f(t) the factor, an event has
the intensity mu f just before it, and its gap adds the integral of mu f to the compensator. That is
the integral of mu, which the filter knows, times the mean of f weighted by mu.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamhawkes._base import Floats, InputError, Ints, counted
from streamhawkes._numeric.jit import jit, jit_inlined
from streamhawkes._numeric.steps import Steps
from streamhawkes._numeric.varying import Grid, integral
from streamhawkes.events import Covariates, Window, missing_covariate, recode, value_of
from streamhawkes.model import (
    MOST_LOG_FACTOR,
    Model,
    MultiPoisson,
    Rate,
    check_combination,
    columns_of,
    from_rate_table,
    rate_table,
    steps_of,
    traits_of,
    with_rates,
)

BEFORE, MEAN, AFTER = range(3)
"""The factor just before a row, its mean since the stream's last event, and the one after it."""

# A stream's state begins with its time, and its next row in the table or -1 until that is found.
# The time of its last event follows, and whether a late one has come since. Then come each column's
# value, and when that came. Last, for each type: the factor now and just before, and the integrals
# since the last event of the rate with the factor and without it.
_TIME, _CURSOR, _LAST_EVENT, _WAS_LATE, _VALUES = range(5)
_NOW, _LAST, _SCALED, _PLAIN = range(4)


class Rows(NamedTuple):
    """Moments of mixed streams, each stream's in order.

    Attributes:
        slots: each one's stream.
        times: on the axis of the table.
        clock: on that of the model's rate.
        are_events: a row that is none only brings values, or asks for the factor.
        values: what each brings, with nan for nothing; or no rows at all.
    """

    slots: Ints
    times: Floats
    clock: Floats
    are_events: NDArray[np.bool_]
    values: Floats


class Table(NamedTuple):
    """Values that are looked up by time. Slot s has the rows from `spans[s, 0]` to `spans[s, 1]`.

    `columns` has the place of each of its columns among all.
    """

    times: Floats
    values: Floats
    columns: Ints
    spans: Ints


class _Terms(NamedTuple):
    """A model's effects, each with its column. A category is nan for an effect of a number."""

    columns: Ints
    categories: Floats
    centres: Floats
    lows: Floats
    highs: Floats
    coefficients: Floats
    stale_after: Floats


class _Rates(NamedTuple):
    """Each type's rate in the steps of a grid, which begins at `first`."""

    first: float
    grid: Grid
    rates: Floats


class FactorStates:
    """The form of the streams' states, which are rows of floats. It does not depend on a model.

    Attributes:
        blank: the state of a stream of which nothing is known.
    """

    def __init__(self, names: Sequence[str], types: int) -> None:
        self.names, self.types = tuple(names), types
        self._of_types = _VALUES + 2 * len(names)
        self.blank = np.full(self._of_types + 4 * types, math.nan)
        _forget(self.blank, self._of_types)

    def times(self, states: Floats) -> Floats:
        return states[:, _TIME]

    def has_values(self, states: Floats) -> NDArray[np.bool_]:
        """For each column, whether any of the streams has had one."""
        return np.asarray(~np.isnan(states[:, _VALUES : _VALUES + len(self.names)]).all(axis=0))

    def factors_now(self, state: Floats) -> Floats:
        return state[self._of_types + _NOW :: 4]

    def adopted(self, states: Floats, form: "FactorStates", same_clock: bool) -> Floats:
        """States of another form in this one, to go on under any model and any table."""
        new = np.tile(self.blank, (len(states), 1))
        if same_clock:
            new[:, :_VALUES] = states[:, :_VALUES]
        if same_clock and form.types == self.types:
            new[:, self._of_types :] = states[:, -4 * self.types :]
        for name in set(self.names) & set(form.names):
            here, there = _VALUES + self.names.index(name), _VALUES + form.names.index(name)
            new[:, here] = states[:, there]
            new[:, here + len(self.names)] = states[:, there + len(form.names)] * same_clock
        new[:, _CURSOR] = -1
        return new


class Factors:
    """A model's effects, for streams that have these columns."""

    def __init__(self, model: Model, names: Sequence[str], origin: float = 0.0) -> None:
        effects, law, types = model.effects, model.immigration, max(len(model.types), 1)

        def each(name: str, default: float) -> Floats:
            found = (getattr(effect, name) for effect in effects)
            return np.array([default if value is None else value for value in found], float)

        categories = [math.nan if e.category is None else value_of(e.category) for e in effects]
        coefficients = [np.broadcast_to(effect.coefficient, types) for effect in effects]
        self._terms = _Terms(
            columns=np.array([names.index(effect.column) for effect in effects], np.int64),
            categories=np.array(categories, float),
            centres=each("centre", 0.0),
            lows=each("low", -math.inf),
            highs=each("high", math.inf),
            coefficients=np.array(coefficients, float).reshape(-1, types),
            stale_after=each("stale_after", math.inf),
        )
        steps = steps_of(traits_of(law).rate or 1.0).shifted(origin)
        self._rates = _Rates(float(steps.edges[0]), Grid.of(steps), rates_of(model))

    def along(
        self, states: Floats, rows: Rows, table: Table, idle: float = math.inf
    ) -> tuple[Floats, Ints]:
        """Carry the states over the rows, in place. One that is `idle` for longer starts anew.

        Returns the factors, by row, by `BEFORE`, `MEAN` and `AFTER`, and by type; and for each
        column the number of events at which it was stale or not known.
        """
        return _walk(states, rows, table, self._terms, self._rates, float(idle))


def covariates_for(model: Model, given: Covariates | None) -> Covariates:
    """The columns that the model needs, as it needs them. One that is missing is refused."""
    names = columns_of(model.effects)
    if given is None:
        raise InputError(missing_covariate(names[0]))
    check_combination(
        covariate=any(e.half_life and e.column in given.from_feed for e in model.effects),
        fading=True,
    )
    given.require_numbers([effect.column for effect in model.effects if effect.category is None])
    return given.only(names).faded({e.column: e.half_life for e in model.effects if e.half_life})


def factors_at(
    model: Model, covariates: Covariates | None, times: Floats, origin_ns: int = 0
) -> tuple[Floats, Ints]:
    """`Factors.along` for the events of one stream."""
    known = covariates_for(model, covariates)
    factors, count = Factors(model, known.names, origin_ns / 1e9), len(times)
    columns, spans = np.arange(len(known.names)), np.array([[0, len(known.times)]])
    nothing = np.empty((0, len(columns)))
    rows = Rows(np.zeros(count, np.int64), times, times, np.ones(count, np.bool_), nothing)
    states = FactorStates(known.names, max(len(model.types), 1)).blank[None]
    return factors.along(states, rows, Table(known.times, known.values, columns, spans))


def factors_of(model: Model, window: Window) -> Floats:
    """The factors at a window's start, at each of its events, and at its end."""
    times = np.r_[window.start, window.times, window.end]
    return factors_at(model, window.covariates, times, window.origin_ns)[0]


def outside_of(model: Model, window: Window) -> tuple[Floats, float]:
    """The immigrants' rate just before each scored event, for its type; and their integral."""
    factors, law, first = factors_of(model, window), model.immigration, 1 + window.history
    steps = steps_of(traits_of(law).rate or 1.0).shifted(window.origin_ns / 1e9)
    rates = rates_of(model)
    times, gaps = np.r_[window.start, window.times], np.r_[window.gaps, window.tail]
    areas = (Steps(steps.edges, row, steps.periodic).integral(times, gaps) for row in rates)
    total = sum(float(area @ factors[1:, MEAN, i]) for i, area in enumerate(areas))
    codes = (
        0 if window.codes is None else recode(window.codes, window.types, model.types)[first - 1 :]
    )
    rows = np.arange(first, len(factors) - 1)
    return rates[codes, steps.bins(window.scored)] * factors[rows, BEFORE, codes], total


def stale_warnings(model: Model, windows: list[Window]) -> Iterator[str]:
    """One for each covariate that is stale or unknown at more than one event in a hundred."""
    if model.effects:
        stale = sum(factors_at(model, w.covariates, w.times, w.origin_ns)[1] for w in windows)
        for name, count in zip(columns_of(model.effects), np.atleast_1d(stale), strict=False):
            if 100 * count > sum(len(window.times) for window in windows):
                yield stale_warning(name, int(count))


def stale_warning(name: str, count: int) -> str:
    """What to tell a user about so many events."""
    return (
        f"the covariate {name!r} was stale or not known at {counted(count, 'event')}; check that "
        "its values reach their times and their keys"
    )


def rates_of(model: Model) -> Floats:
    """Each type's rate in each step."""
    if isinstance(law := model.immigration, MultiPoisson):
        return rate_table(law)[1]
    return steps_of(traits_of(law).rate or 0.0).rates[None].copy()


def at_rates(model: Model, template: Rate, table: Floats) -> Model:
    """The model with other `rates_of`, on the steps of a template."""
    law = model.immigration
    if model.types:
        law = from_rate_table(model.types, template, table)
    else:
        law = law.model_copy(update={"rate": with_rates(template, table[0])})
    return model.model_copy(update={"immigration": law})


def held_at(model: Model, factors: Floats) -> Model:
    """The model without effects, whose rates are times these factors, one for each type."""
    template, table = traits_of(model.immigration).rate or 1.0, rates_of(model) * factors[:, None]
    return at_rates(model, template, table).model_copy(update={"effects": ()})


@jit
def _walk(
    states: Floats, rows: Rows, table: Table, terms: _Terms, rates: _Rates, idle: float
) -> tuple[Floats, Ints]:
    types = len(rates.rates)
    columns = (states.shape[1] - _VALUES - 4 * types) // 2
    out, stale = np.empty((len(rows.slots), 3, types)), np.zeros(columns, np.int64)
    came, of_types = _VALUES + columns, _VALUES + 2 * columns
    for n, slot in enumerate(rows.slots):
        state, time, last = states[slot], rows.times[n], table.spans[slot, 1]
        if time - state[_TIME] > idle:
            _forget(state, of_types)
        # A lone late event is refused further on. If more follow, it is the clock that went back.
        is_late = rows.are_events[n] and time < state[_LAST_EVENT] and not state[_WAS_LATE]
        if state[_CURSOR] < 0:
            _look_up(state, time, table, slot, terms)
        cursor, to_clock = int(state[_CURSOR]), rows.clock[n] - time
        while cursor < last and table.times[cursor] <= time:
            _pass(state, of_types, table.times[cursor], to_clock, rates)
            for j in range(len(table.columns)):
                if not math.isnan(table.values[cursor, j]):
                    state[_VALUES + table.columns[j]] = table.values[cursor, j]
                    state[came + table.columns[j]] = table.times[cursor]
            _renew(state, of_types, terms)
            cursor += 1
        state[_CURSOR] = cursor
        _pass(state, of_types, time, to_clock, rates)
        is_event, is_changed = rows.are_events[n] and not is_late, False
        if is_event and time < state[_TIME]:  # A row from the future must not stop the clock.
            state[_TIME], state[_CURSOR] = time, -1.0
            for column in range(columns):
                state[came + column] = min(state[came + column], time)
        for column in range(columns if len(rows.values) else 0):
            if not (math.isnan(rows.values[n, column]) or time < state[came + column]):
                state[_VALUES + column], state[came + column] = rows.values[n, column], time
                is_changed = True
        if is_changed:
            _renew(state, of_types, terms)
        for i in range(types):
            at = of_types + 4 * i
            plain = state[at + _PLAIN]
            out[n, BEFORE, i], out[n, AFTER, i] = state[at + _LAST], state[at + _NOW]
            out[n, MEAN, i] = state[at + _SCALED] / plain if plain > 0 else state[at + _LAST]
            if is_event:
                state[at + _SCALED] = state[at + _PLAIN] = 0.0
        if rows.are_events[n]:
            state[_WAS_LATE] = is_late
        if is_event:
            state[_LAST_EVENT] = time
            for k in range(len(terms.columns)):
                column = terms.columns[k]
                is_fresh = time - state[came + column] <= terms.stale_after[k]
                stale[column] += not is_fresh and (k == 0 or column != terms.columns[k - 1])
    return out, stale


@jit
def _forget(state: Floats, of_types: int) -> None:
    state[:of_types], state[of_types:] = math.nan, 0.0
    state[_CURSOR], state[_WAS_LATE] = -1.0, 0.0
    state[of_types + _NOW :: 4] = 1.0


@jit
def _look_up(state: Floats, time: float, table: Table, slot: int, terms: _Terms) -> None:
    """Find a stream's place in the table, and each column's last value up to its time."""
    types, is_new = terms.coefficients.shape[1], math.isnan(state[_TIME])
    of_types, (first, last) = len(state) - 4 * types, table.spans[slot]
    came = (_VALUES + of_types) // 2
    # For a new stream, what comes at its first time holds only after that.
    state[_TIME] = time if is_new else state[_TIME]
    until = np.nextafter(time, -math.inf) if is_new else state[_TIME]
    state[_CURSOR] = cursor = first + np.searchsorted(table.times[first:last], until, side="right")
    for j, column in enumerate(table.columns):
        row = cursor - 1
        while row >= first and math.isnan(table.values[row, j]):
            row -= 1
        if row >= first:
            state[_VALUES + column], state[came + column] = table.values[row, j], table.times[row]
    _renew(state, of_types, terms)
    for at in range(of_types, len(state), 4):
        state[at + _LAST] = state[at + _LAST] or state[at + _NOW]


@jit_inlined
def _renew(state: Floats, of_types: int, terms: _Terms) -> None:
    """Work out each type's factor from the present values."""
    for i in range(terms.coefficients.shape[1]):
        total = 0.0
        for k in range(len(terms.columns)):
            value = state[_VALUES + terms.columns[k]]
            if not math.isnan(value):
                if not math.isnan(terms.categories[k]):
                    value = 1.0 if value == terms.categories[k] else 0.0
                value = min(max(value, terms.lows[k]), terms.highs[k])
                total += terms.coefficients[k, i] * (value - terms.centres[k])
        total = min(max(total, -MOST_LOG_FACTOR), MOST_LOG_FACTOR)
        state[of_types + 4 * i + _NOW] = math.exp(total)


@jit_inlined
def _pass(state: Floats, of_types: int, until: float, to_clock: float, rates: _Rates) -> None:
    """Let time pass under the present values."""
    length = until - state[_TIME]
    if length > 0:
        for i in range(len(rates.rates)):
            at, area = of_types + 4 * i, length
            if rates.rates.shape[1] > 1:
                position = state[_TIME] + to_clock - rates.first
                area = integral(rates.grid, rates.rates[i], position, length)
            state[at + _LAST] = state[at + _NOW]
            state[at + _SCALED] += area * state[at + _NOW]
            state[at + _PLAIN] += area
        state[_TIME] = until
