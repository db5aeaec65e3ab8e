"""Fitting every key: alone if it has the events for that, and otherwise within the fleet."""

import logging
import math
import os
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from typing import TypeAlias

import numpy as np

from streamhawkes._base import InputError, StreamHawkesError, counted
from streamhawkes.events import Window
from streamhawkes.filters import of_window
from streamhawkes.fit._request import Request, unwatched
from streamhawkes.fit._sample import Sample
from streamhawkes.fit.fleet._factors import KeyFactors
from streamhawkes.fit.fleet._population import Population
from streamhawkes.fit.fleet._result import ByKey, FleetResult, KeyResult, key_result
from streamhawkes.fit.inference import FitResult, shared_advice
from streamhawkes.model import Fleet, Model

_log = logging.getLogger(__name__)

Fit: TypeAlias = Callable[[Request], FitResult]

# Events for each parameter: from the first a key is tried alone, and from the second it stays so.
_TRIED_ALONE, _ALONE = 40, 300

_FEWEST_KEYS, _MOST_KEYS, _KEY_EVENTS = 8, 120, 2000
"""The keys, and the latest events of each, from which the spread of the factors is learnt."""

_SHAPE_EVENTS = 300, 20_000
"""The fewest and the most events to which the shared model is fitted."""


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
    shape = fit(replace(quiet, windows=_of_median_pace(list(usable.values()))))
    size = max(shape.free_parameters, 1)
    factors = KeyFactors(shape.model, request.fixed)
    population = Population.of(
        factors, _representatives(list(usable.values()), size), request.progress
    )
    default = _checked(factors.model(population.centre))
    work = partial(_fit_key, quiet, fit, population, size)
    found: dict[str, tuple[Model | None, KeyResult]] = {}
    # The busiest go first, so that the cores end together. Only their work is long enough to share.
    order = sorted(usable, key=lambda key: -_scored(usable[key]))
    pool = ThreadPoolExecutor(min(os.cpu_count() or 1, 8))
    try:
        busy = {
            k: pool.submit(work, usable[k]) for k in order if _scored(usable[k]) >= _ALONE * size
        }
        for key in reversed(order):
            request.progress(f"fitted {len(found):,} of {counted(len(usable), 'key')}")
            found[key] = busy[key].result() if key in busy else work(usable[key])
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
    result = replace(result, warnings=(*shared_advice(request, default), *result.warnings, *notes))
    request.log(*result.warnings)
    return result


def _fit_key(
    request: Request, fit: Fit, population: Population, size: float, windows: list[Window]
) -> tuple[Model | None, KeyResult]:
    alone, notes, count = None, [], _scored(windows)
    if count >= _TRIED_ALONE * size:
        try:
            alone = fit(replace(request, windows=windows))
        except (StreamHawkesError, ArithmeticError, np.linalg.LinAlgError) as error:
            notes.append(f"it could not be fitted alone: {error}")
    if alone is None or count < _ALONE * size:
        factors = population.factors
        try:
            model = _checked(factors.model(population.best(windows)))
            value = math.fsum(of_window(model, window) for window in windows)
        except (StreamHawkesError, ArithmeticError) as error:
            value, notes = -math.inf, notes or [str(error)]
        # A fit alone is taken only where it shows what the factors cannot.
        needed = 2 * max(alone.free_parameters - len(factors), 0) + 5 if alone else math.inf
        if math.isfinite(value) and not (alone and alone.log_likelihood - value > needed):
            return model, key_result(model, windows, "borrowed", notes)
    if alone is None:
        notes = notes or ["the fleet's shape of model rules out its events"]
        return None, key_result(population.factors.shape, [], "default", notes)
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


def _representatives(keys: list[list[Window]], size: float) -> list[list[Window]]:
    """The keys that teach the spread: those that will borrow, and more if they are few."""
    keys = sorted(keys, key=_scored)
    count = max(
        sum(_scored(windows) < _ALONE * size for windows in keys), min(_FEWEST_KEYS, len(keys))
    )
    places = np.linspace(0, count - 1, min(count, _MOST_KEYS)).round().astype(int)
    return [_latest(keys[place], _KEY_EVENTS) for place in places]
