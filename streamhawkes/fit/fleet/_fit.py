"""Fitting every key: alone if it has the events for that, and otherwise within the fleet."""

import logging
import math
import os
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np

from streamhawkes._base import InputError, StreamHawkesError, counted
from streamhawkes.events import Window
from streamhawkes.filters import of_window
from streamhawkes.fit._request import Request, unwatched
from streamhawkes.fit._sample import Sample
from streamhawkes.fit._seasons import cycle_of
from streamhawkes.fit._timing import span_of
from streamhawkes.fit.fleet._factors import KeyFactors
from streamhawkes.fit.fleet._population import Population
from streamhawkes.fit.fleet._result import ByKey, FleetResult, KeyResult, key_result
from streamhawkes.fit.fleet._rhythms import Rhythms
from streamhawkes.fit.inference import DAY, FitResult, shared_advice
from streamhawkes.model import Fleet, Model, PeriodicRate, traits_of

_log = logging.getLogger(__name__)

Fit: TypeAlias = Callable[[Request], FitResult]

# Events for each parameter: from the first a key is tried alone, and from the second it stays so.
_TRIED_ALONE, _ALONE = 40, 300

_FEWEST_KEYS, _MOST_KEYS, _KEY_EVENTS = 8, 120, 2000
"""The keys, and the latest events of each, from which the spread of the factors is learnt."""

_SHAPE_EVENTS = 300, 20_000
"""The fewest and the most events to which the shared model is fitted."""


_RHYTHM_ROUNDS = 2
_BUSIEST, _WEEKS = 5, 3
"""For ``"auto"``: the keys that are searched for a cycle, and the span that can show a week."""


class _Borrowing(NamedTuple):
    """What a key needs to borrow a model: the law of the factors, and the shape that they scale."""

    population: Population
    factors: KeyFactors

    def model(self, windows: list[Window]) -> Model:
        return _checked(self.factors.model(self.population.best(self.factors, windows)))


def fit_fleet(
    request: Request,
    keys: ByKey,
    faults: Mapping[str, str],
    fit: Fit,
    stamped: Callable[[Model, list[Window]], Model],
    notes: list[str],
) -> FleetResult:
    """Fit each key's windows. `faults` says why a key has none.

    `fit` serves one request, and `stamped` adds to a model what it remembers of its events.
    `notes` are further warnings.
    """
    usable = {key: windows for key, windows in keys.items() if _scored(windows)}
    if not usable:
        reason = next(iter(faults.values()), "too few events")
        raise InputError(f"none of the {counted(len(keys), 'key')} can be fitted: {reason}")
    request.progress("fitting the shape that the keys share")
    quiet = replace(request, quiet=True, progress=unwatched)
    shape = _shared_fit(quiet, fit, list(usable.values()))
    size = max(shape.free_parameters, 1)
    default, borrowed = _borrowings(request, shape.model, usable, size)

    def work(key: str) -> tuple[Model | None, KeyResult]:
        # A key that cannot fill a period's steps by itself is only tried in the fleet's form.
        in_form = shape.request.rate == "periodic" and _scored(usable[key]) < _ALONE * size
        alone = replace(shape.request, initial=request.initial) if in_form else quiet
        return _fit_key(replace(alone, windows=usable[key]), fit, borrowed[key], size)

    found: dict[str, tuple[Model | None, KeyResult]] = {}
    # The busiest go first, so that the cores end together. Only their work is long enough to share.
    order = sorted(usable, key=lambda key: -_scored(usable[key]))
    pool = ThreadPoolExecutor(min(os.cpu_count() or 1, 8))
    try:
        busy = {k: pool.submit(work, k) for k in order if _scored(usable[k]) >= _ALONE * size}
        for key in reversed(order):
            request.progress(f"fitted {len(found):,} of {counted(len(usable), 'key')}")
            found[key] = busy[key].result() if key in busy else work(key)
    finally:
        pool.shutdown(cancel_futures=True)
    rows = {}
    for key, windows in keys.items():
        if key in found and found[key][0] is not None:
            rows[key] = found[key][1]
            continue
        reason = faults.get(key, "it has no event after its first")
        reason = found[key][1].notes[0] if key in found else reason
        rows[key] = key_result(default, windows, "default", [reason])
    models = {k: stamped(best, usable[k]) for k in keys if k in found and (best := found[k][0])}
    result = FleetResult.of(Fleet(models, stamped(default, [])), rows)
    result = replace(
        result,
        warnings=(
            *shared_advice(replace(request, rate=shape.request.rate), default),
            *result.warnings,
            *notes,
        ),
    )
    request.log(*result.warnings)
    return result


def _shared_fit(request: Request, fit: Fit, keys: list[list[Window]]) -> FitResult:
    """The fit to keys of the median pace, with the cycle of the busiest if ``"auto"`` missed it.

    Sparse keys may not show a cycle, and keys whose peaks differ hide it, or halve it, together.
    """
    request = replace(request, windows=_of_median_pace(keys))
    shape = fit(request)
    if request.family != "auto" or request.rate != "constant":
        return shape
    busiest = sorted(keys, key=_scored)[-_BUSIEST:]
    cycles = [cycle for windows in busiest if (cycle := cycle_of(Sample(windows), request.day))]
    periods = np.array([cycle["period"] for cycle in cycles])
    for cycle in reversed(cycles):
        most_agree = 2 * np.isclose(periods, cycle["period"], rtol=0.01, atol=0).sum() > len(
            busiest
        )
        if most_agree and cycle["period"] > 1.01 * shape.request.options.get("period", 0):
            return fit(replace(request, rate="periodic", options={**request.options, **cycle}))
    return shape


def _borrowings(
    request: Request, shared: Model, keys: ByKey, size: float
) -> tuple[Model, dict[str, _Borrowing]]:
    """The default model, and what each key may borrow."""
    typical = KeyFactors(shared, request.fixed)
    factors = dict.fromkeys(keys, typical)
    if isinstance(traits_of(shared.immigration).rate, PeriodicRate):
        request.progress("fitting each key's rhythm")
        day = request.day or (DAY if request.sample.in_seconds else None)
        start, end = span_of(request.windows)
        # Where `auto` has found the period, it may have missed the week, which is fainter.
        by_weekday = request.rate == "constant" and end - start > _WEEKS * 7 * (day or math.inf)
        rhythms = Rhythms(shared, day=day, by_weekday=by_weekday, fixed=request.fixed)
        # What is self-excited depends on the rhythm, and the rhythm on what is not.
        for _ in range(_RHYTHM_ROUNDS):
            points = {key: factors[key].start(keys[key], np.zeros(len(typical))) for key in keys}
            models = [factors[key].model(point) for key, point in points.items()]
            of_all, of_each = rhythms.fit(list(keys.values()), models)
            factors = {
                key: KeyFactors(model, request.fixed)
                for key, model in zip(keys, of_each, strict=True)
            }
        typical = KeyFactors(of_all, request.fixed)
    chosen = [
        (factors[key], _latest(keys[key], _KEY_EVENTS)) for key in _representatives(keys, size)
    ]
    law = Population.of(chosen, request.progress)
    return _checked(typical.model(law.centre)), {key: _Borrowing(law, factors[key]) for key in keys}


def _fit_key(
    request: Request, fit: Fit, borrowing: _Borrowing, size: float
) -> tuple[Model | None, KeyResult]:
    windows, factors = request.windows, borrowing.factors
    alone, notes, count = None, [], _scored(windows)
    if count >= _TRIED_ALONE * size:
        try:
            alone = fit(request)
        except (StreamHawkesError, ArithmeticError, np.linalg.LinAlgError) as error:
            notes.append(f"it could not be fitted alone: {error}")
    if alone is None or count < _ALONE * size:
        try:
            model = borrowing.model(windows)
            value = math.fsum(of_window(model, window) for window in windows)
        except (StreamHawkesError, ArithmeticError) as error:
            value, notes = -math.inf, notes or [str(error)]
        # A fit alone is taken only where it shows what the factors cannot.
        needed = 2 * max(alone.free_parameters - len(factors), 0) + 5 if alone else math.inf
        if math.isfinite(value) and not (alone and alone.log_likelihood - value > needed):
            return model, key_result(model, windows, "borrowed", notes)
    if alone is None:
        notes = notes or ["the fleet's shape of model rules out its events"]
        return None, key_result(factors.shape, [], "default", notes)
    return alone.model, key_result(alone.model, windows, "alone", alone.warnings, alone)


def _checked(model: Model) -> Model:
    return Model.from_dict(model.to_dict())


def _scored(windows: list[Window]) -> int:
    return sum(len(window.scored) for window in windows)


def _latest(windows: list[Window], most: int) -> list[Window]:
    count = _scored(windows)
    return windows if count <= most else Sample(windows).between(count - most, count).windows


def _of_median_pace(keys: list[list[Window]]) -> list[Window]:
    """The events of keys with about the median pace, as a mix would look like excitation."""
    paces = np.log([Sample(windows).rate for windows in keys])
    order = np.argsort(np.abs(paces - np.median(paces)), kind="stable")
    least, most = _SHAPE_EVENTS
    chosen: list[Window] = []
    count = 0
    for number, key in enumerate(order):
        if count >= most or (count >= least and number >= len(keys) / 3):
            break
        chosen += (latest := _latest(keys[key], most // min(len(keys), 4)))
        count += _scored(latest)
    return chosen


def _representatives(keys: ByKey, size: float) -> list[str]:
    """The keys that teach the spread: those that will borrow, and more if they are few."""
    ranked = sorted(keys, key=lambda key: _scored(keys[key]))
    borrowers = sum(_scored(windows) < _ALONE * size for windows in keys.values())
    count = max(borrowers, min(_FEWEST_KEYS, len(keys)))
    places = np.linspace(0, count - 1, min(count, _MOST_KEYS)).round().astype(int)
    return [ranked[place] for place in places]
