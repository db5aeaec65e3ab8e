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
from streamhawkes.events import Covariates, Window, missing_covariate, recode, value_of
from streamhawkes.model import (
    MOST_LOG_FACTOR,
    Model,
    MultiPoisson,
    check_combination,
    columns_of,
    rate_table,
    steps_of,
    traits_of,
)

BEFORE, MEAN, AFTER = range(3)
"""The factor just before a row, its mean since the stream's last event, and the one after it."""

# A stream's state has its time and its next row in the table, which is -1 until that is looked up.
# Then come each column's value and when that came. Last, for each type: the factor now and just
# before, and the integrals since the last event of the rate with the factor and without it.
TIME, CURSOR, VALUES = range(3)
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
    """Each type's rate in steps, which begin at `first` plus `offsets`, and its integral there."""

    first: float
    offsets: Floats
    rates: Floats
    totals: Floats
    is_periodic: bool


class Factors:
    """A model's effects, for streams that have these columns.

    Attributes:
        blank: the state of a stream of which nothing is known.
    """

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
        rates = rates_of(model)
        totals = np.c_[np.zeros(types), np.cumsum(rates * np.diff(steps.edges), axis=1)]
        first = float(steps.edges[0])
        self._rates = _Rates(first, steps.edges - first, rates, totals, steps.periodic)
        self.blank = blank_state(len(names), types)

    def along(self, states: Floats, rows: Rows, table: Table) -> tuple[Floats, Ints]:
        """Carry the states over the rows, in place.

        Returns the factors, by row, by `BEFORE`, `MEAN` and `AFTER`, and by type; and for each
        column the number of events at which it was stale or not known.
        """
        return _walk(states, rows, table, self._terms, self._rates)


def blank_state(columns: int, types: int) -> Floats:
    """That of a stream of which nothing is known."""
    return np.concatenate([[math.nan, -1.0], np.full(2 * columns, math.nan), np.zeros(4 * types)])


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
    return factors.along(
        factors.blank[None], rows, Table(known.times, known.values, columns, spans)
    )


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


@jit
def _walk(
    states: Floats, rows: Rows, table: Table, terms: _Terms, rates: _Rates
) -> tuple[Floats, Ints]:
    types = len(rates.rates)
    columns = (states.shape[1] - VALUES - 4 * types) // 2
    out, stale = np.empty((len(rows.slots), 3, types)), np.zeros(columns, np.int64)
    came, of_types = VALUES + columns, VALUES + 2 * columns
    for n, slot in enumerate(rows.slots):
        state, time, last = states[slot], rows.times[n], table.spans[slot, 1]
        is_new = math.isnan(state[TIME])
        if is_new:
            state[TIME] = time
        if state[CURSOR] < 0:
            _look_up(state, came, table, slot)
            _renew(state, of_types, terms)
            for i in range(types * is_new):
                state[of_types + 4 * i + _LAST] = state[of_types + 4 * i + _NOW]
        cursor = int(state[CURSOR])
        while cursor < last and table.times[cursor] <= time:
            _pass(state, of_types, table.times[cursor], rows.clock[n] - time, rates)
            for j, column in enumerate(table.columns):
                if not math.isnan(table.values[cursor, j]):
                    state[VALUES + column] = table.values[cursor, j]
                    state[came + column] = table.times[cursor]
            _renew(state, of_types, terms)
            cursor += 1
        state[CURSOR] = cursor
        _pass(state, of_types, time, rows.clock[n] - time, rates)
        if len(rows.values):
            for column in range(columns):
                if not math.isnan(rows.values[n, column]):
                    state[VALUES + column], state[came + column] = rows.values[n, column], time
            _renew(state, of_types, terms)
        for i in range(types):
            at = of_types + 4 * i
            plain = state[at + _PLAIN]
            out[n, BEFORE, i], out[n, AFTER, i] = state[at + _LAST], state[at + _NOW]
            out[n, MEAN, i] = state[at + _SCALED] / plain if plain > 0 else state[at + _LAST]
            if rows.are_events[n]:
                state[at + _SCALED] = state[at + _PLAIN] = 0.0
        if rows.are_events[n]:
            if time < state[TIME]:  # A row from the future must not stop the stream's clock.
                state[TIME], state[CURSOR] = time, -1.0
            previous = -1
            for k, column in enumerate(terms.columns):
                is_fresh = time - state[came + column] <= terms.stale_after[k]
                stale[column] += column != previous and not is_fresh
                previous = column
    return out, stale


@jit
def _look_up(state: Floats, came: int, table: Table, slot: int) -> None:
    """Find a stream's place in the table, and each column's last value up to its time."""
    first, last = table.spans[slot, 0], table.spans[slot, 1]
    cursor = first + np.searchsorted(table.times[first:last], state[TIME], side="right")
    for j, column in enumerate(table.columns):
        row = cursor - 1
        while row >= first and math.isnan(table.values[row, j]):
            row -= 1
        if row >= first:
            state[VALUES + column], state[came + column] = table.values[row, j], table.times[row]
    state[CURSOR] = cursor


@jit_inlined
def _renew(state: Floats, of_types: int, terms: _Terms) -> None:
    """Work out each type's factor from the present values."""
    for i in range(terms.coefficients.shape[1]):
        total = 0.0
        for k in range(len(terms.columns)):
            value = state[VALUES + terms.columns[k]]
            if not math.isnan(value):
                if not math.isnan(terms.categories[k]):
                    value = 1.0 if value == terms.categories[k] else 0.0
                value = min(max(value, terms.lows[k]), terms.highs[k])
                total += terms.coefficients[k, i] * (value - terms.centres[k])
        state[of_types + 4 * i + _NOW] = math.exp(
            min(max(total, -MOST_LOG_FACTOR), MOST_LOG_FACTOR)
        )


@jit_inlined
def _pass(state: Floats, of_types: int, until: float, to_clock: float, rates: _Rates) -> None:
    """Let time pass under the present values."""
    length = until - state[TIME]
    if length > 0:
        for i in range(len(rates.rates)):
            at, area = of_types + 4 * i, length
            if rates.rates.shape[1] > 1:
                area = _area(rates, i, state[TIME] + to_clock, length)
            state[at + _LAST] = state[at + _NOW]
            state[at + _SCALED] += area * state[at + _NOW]
            state[at + _PLAIN] += area
        state[TIME] = until


@jit
def _area(rates: _Rates, i: int, start: float, length: float) -> float:
    """The integral of a type's rate. Within one step it keeps all the digits of the length."""
    period, inner = rates.offsets[-1], rates.offsets[1:-1]
    low = (start - rates.first) % period if rates.is_periodic else start - rates.first
    cycles = (low + length) // period if rates.is_periodic else 0.0
    high = low + length - cycles * period
    j, k = np.searchsorted(inner, low, side="right"), np.searchsorted(inner, high, side="right")
    if j == k and cycles == 0:
        return float(rates.rates[i, j] * length)
    below = rates.totals[i, j] + rates.rates[i, j] * (low - rates.offsets[j])
    above = rates.totals[i, k] + rates.rates[i, k] * (high - rates.offsets[k])
    return float(max(cycles * rates.totals[i, -1] + above - below, 0.0))
