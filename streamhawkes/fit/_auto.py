"""Choosing the family and the order by forward validation.

Each candidate is fitted on the past, and scores each later event before it is seen. The families
are reached only through their faces. A kernel will stand in for any change of the rate, so closed
hours are cut out first, and a cycle or a drift is preferred to a kernel that does no better.
"""

import logging
import math
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from streamhawkes._base import Floats, InputError, StreamHawkesError, finite_number
from streamhawkes.filters import MAX_CANDIDATES, filter_window
from streamhawkes.fit._families import VARIANTS, face_of, families
from streamhawkes.fit._request import Candidate, Request, require_events
from streamhawkes.fit._run import run
from streamhawkes.fit._seasons import BINS, periodic_options, sessions_of
from streamhawkes.fit.general import RATE_COST, STEADY
from streamhawkes.fit.inference import FitResult, Patterns, Ranked, misfits
from streamhawkes.model import Model, SmoothRate, traits_of

_log = logging.getLogger(__name__)

_BASELINE = "hawkes"
"""It is tried first, and searched anew in each fold. Other families reuse the last fold's fit."""

BUDGET = 60.0
_MOST_ORDERS = 5
_MARGIN = 2.0
"""Nats on the held-out events that each further parameter must earn, up to one standard error."""

_MOST_EVENTS = 20_000
_LEAST_EVENTS = 30
_ORIGINS = (0.4, 0.6, 0.8, 1.0)
"""Each fold is fitted on the events up to one of these shares, and scored up to the next."""


class _OutOfTimeError(Exception):
    pass


@dataclass(frozen=True, eq=False)
class Validated:
    """A candidate's log score on each held-out event, its last model, and its size."""

    scores: Floats
    model: Model
    parameters: float

    @property
    def total(self) -> float:
        """The held-out log-likelihood."""
        return float(self.scores.sum())

    def error_beside(self, other: "Validated") -> float:
        """The standard error of the difference in totals, from blocks, as neighbours correlate."""
        blocks = np.array_split(self.scores - other.scores, min(30, len(self.scores)))
        sums = np.array([block.sum() for block in blocks])
        # A model that all but rules out an event has scores whose squares would overflow.
        return math.hypot(*(sums - sums.mean())) * math.sqrt(len(sums) / (len(sums) - 1))


class Folds:
    """The folds of a request's latest events. Realisations count in the order in which they came.

    Attributes:
        poisson: the held-out log-likelihood of the Poisson process.
    """

    def __init__(self, request: Request, period: float = 0.0) -> None:
        whole = request.sample
        if len(whole) < _LEAST_EVENTS:
            raise InputError(
                f"too few events: {len(whole)}, where choosing a family takes {_LEAST_EVENTS}; "
                "name a family"
            )
        most = max(_MOST_EVENTS, int(8 * period * whole.rate))
        first = max(len(whole) - most, 0) if request.rate == "constant" else 0
        self._cuts = [round(share * (len(whole) - first)) for share in _ORIGINS]
        self._prefixes = [whole.between(first, first + cut) for cut in self._cuts]
        self.poisson = 0.0
        for past, both in pairwise(self._prefixes):
            known, counts = np.maximum(past.counts, 0.5), both.counts - past.counts
            elapsed = (both.duration - past.duration) / past.duration
            self.poisson += float(counts @ np.log(known / past.duration) - known.sum() * elapsed)

    def validate(self, request: Request, afresh: bool) -> Validated:
        """Score one candidate. Unless `afresh`, later folds climb on from the first one's fit."""
        model: Model | None = None
        scores, parameters = [], 0.0
        for number, (past, both) in enumerate(pairwise(self._prefixes), 1):
            request.progress(f"fold {number}")
            initial = None if afresh else model
            fold = replace(request, windows=past.windows, initial=initial, quiet=True, rough=True)
            result = run(replace(fold, max_iterations=min(request.max_iterations, 40)))
            model, parameters = result.model, result.free_parameters
            updates = [filter_window(model, window, MAX_CANDIDATES) for window in both.windows]
            scores.append(np.concatenate([u.log_score[u.scored] for u in updates])[len(past) :])
        assert model is not None
        # An impossible event, such as the first of a new type, must not drown all the others.
        floor = math.log(request.sample.rate) - 50
        return Validated(np.nan_to_num(np.concatenate(scores), neginf=floor), model, parameters)


def choose(request: Request) -> FitResult:
    """The fit of the simplest candidate that forecasts about as well as the best, with the ranking.

    Candidates are tried from the cheapest to the dearest until the budget of seconds is spent.
    """
    require_events(request.windows, 0)
    options = dict(request.options)
    budget = finite_number("budget", options.pop("budget", BUDGET))
    base, notes = replace(request, options=options), []
    patterns, cycle = Patterns(base.sample, BINS, day=request.day), None
    # A fleet's keys share one clock, and a drift cannot be lent, so their fits only seek cycles.
    free = request.rate == "constant" and not request.quiet
    if free and (closure := patterns.closure):
        base = replace(base, windows=sessions_of(base.sample, closure))
        patterns = Patterns(base.sample, BINS)
        notes.append(
            f"{closure.describe(patterns.dated)}, so the {len(base.windows):,} sessions were "
            "fitted without the time between them; the model holds for open time only"
        )
    if request.rate == "constant":
        cycle = periodic_options(base.sample, patterns)
    selection = _Selection(base, Folds(base, cycle["period"] if cycle else 0.0), budget)
    seasonal = cycle and selection.best("periodic", cycle, 0.6)
    chosen = selection.best(None, {}, 1.0)
    if seasonal and cycle:
        periodic, steady = selection.tried[seasonal], selection.tried[chosen]
        # Estimating a step on the folds' few events costs it about half a nat.
        steps = cycle["bins"] * len(base.sample.counts)
        if steady.total - periodic.total <= steps / 2 + periodic.error_beside(steady):
            chosen = seasonal
    request.progress(f"fitting {_name(chosen)} to all the events")
    initial = None if chosen.family == _BASELINE else selection.tried[chosen].model
    result = run(replace(selection.request(chosen), initial=initial, chosen=True))
    free = free and not request.has_covariates
    if free and not chosen.rate and (len(base.sample) <= _MOST_EVENTS or patterns.drift):
        chosen, result = selection.drifting(result) or (chosen, result)
    if selection.skipped:
        skipped = ", ".join(selection.skipped)
        notes.append(f"the budget of {budget:g} s ran out before {skipped}; raise `budget`")
    warnings = (*result.warnings, *notes)
    request.log(*warnings)
    return replace(
        result,
        warnings=warnings,
        ranking=_ranking(selection.tried, chosen, selection.folds, request.rate),
    )


class _Selection:
    """The candidates that have been tried, and those for which there was no time."""

    def __init__(self, base: Request, folds: Folds, budget: float) -> None:
        self._base, self.folds, self._began, self._budget = base, folds, time.monotonic(), budget
        self._options: dict[str | None, dict[str, Any]] = {}
        self.tried: dict[Candidate, Validated] = {}
        self.skipped: list[str] = []

    def request(self, candidate: Candidate) -> Request:
        family, order, law, rate = candidate
        options = {**self._base.options, **self._options[rate], **({"law": law} if law else {})}
        rate = rate or self._base.rate
        return replace(self._base, family=family, order=order, rate=rate, options=options)

    def best(self, rate: str | None, options: dict[str, Any], share: float) -> Candidate:
        """Try the candidates that have this rate, until a share of the budget is spent."""
        self._options[rate] = options
        tried: dict[Candidate, Validated] = {}
        for plain in _candidates(self.request(Candidate("auto", 0, None, rate)), tried):
            candidate = plain._replace(rate=rate)
            afresh = plain.family == _BASELINE and self._base.windows[0].codes is None and not rate
            # The first two are quick, and without them there would be nothing to choose.
            watched = self._watched(candidate, share if len(tried) >= 2 else math.inf)
            try:
                tried[plain] = self.tried[candidate] = self.folds.validate(watched, afresh)
            except _OutOfTimeError:
                self.skipped.append(_name(candidate))
            except StreamHawkesError as error:
                if not tried:
                    raise
                _log.info("left out %s: %s", _name(candidate), error)
        return _simplest_of_the_best(tried)._replace(rate=rate)

    def drifting(self, steady: FitResult) -> tuple[Candidate, FitResult] | None:
        """A Hawkes fit with a smoothed rate, if that describes the events as well as `steady`.

        A smoothed rate needs hindsight, so the two are compared on all the events. Where neither
        passes the tests of its residuals, the better forecaster stays.
        """
        plain = {
            c: found for c, found in self.tried.items() if c.family == _BASELINE and not c.rate
        }
        self._options["smooth"], marked = {}, self._base.windows[0].marks is not None
        rivals: dict[Candidate, FitResult] = {}
        try:
            for order in range(_simplest_of_the_best(plain).order, marked - 1, -1):
                candidate = Candidate(_BASELINE, order, None, "smooth")
                result = run(replace(self._watched(candidate, 1.0), chosen=True))
                if _freedom(result) <= STEADY * len(result.request.sample.counts) or any(
                    _merit(r) > _merit(result) for r in rivals.values()
                ):
                    break
                rivals = {candidate: result}
            for candidate, result in rivals.items():
                if _merit(result) >= _merit(steady) - _MARGIN and not misfits(
                    result.request, result.model
                ):
                    rate = traits_of(result.model.immigration).rate
                    assert isinstance(rate, SmoothRate)
                    self._options["smooth"] = {"bandwidth": rate.bandwidth}
                    self.tried[candidate] = self.folds.validate(self.request(candidate), True)
                    return candidate, replace(result, _request=self.request(candidate))
        except _OutOfTimeError:
            self.skipped.append("a smooth rate")
        return None

    def _watched(self, candidate: Candidate, share: float) -> Request:
        def progress(status: str) -> None:
            if share < math.inf and time.monotonic() > self._began + share * self._budget:
                raise _OutOfTimeError
            self._base.progress(f"trying {_name(candidate)}: {status}")

        return replace(self.request(candidate), progress=progress)


def _freedom(result: FitResult) -> float:
    """The parameters of a fit's smoothed rates, which alone have no names; else their levels."""
    named = sum(not name.startswith("branching_ratio") for name in result.parameters)
    levels = float(len(result.request.sample.counts))
    return result.free_parameters - named if result.request.rate == "smooth" else levels


def _merit(result: FitResult) -> float:
    rate = _freedom(result)
    return result.log_likelihood - RATE_COST * rate - _MARGIN * (result.free_parameters - rate)


def _name(candidate: Candidate) -> str:
    family, order, law, rate = candidate
    name = "poisson" if family == _BASELINE else family
    if order or law:
        name = f"{family}{f' ({law})' if law else ''}, order {order}"
    return f"{name}, {rate} rate" if rate else name


def _candidates(base: Request, tried: dict[Candidate, Validated]) -> Iterator[Candidate]:
    """What to try next, in the light of what has been tried. An order rises while that pays."""

    def score(candidate: Candidate) -> float:
        return tried[candidate].total if candidate in tried else -math.inf

    def best(family: str) -> Candidate:
        of_family = {c: found for c, found in tried.items() if c.family == family}
        return _simplest_of_the_best(of_family) if of_family else Candidate(family, 1)

    def rising(start: Candidate) -> Iterator[Candidate]:
        below = start
        while below.order < _MOST_ORDERS and below in tried:
            yield (above := below._replace(order=below.order + 1))
            if score(above) < score(below) + 1:
                return
            below = above

    first = base.windows[0]
    lowest = int(first.marks is not None)
    yield Candidate(_BASELINE, lowest)
    yield Candidate(_BASELINE, lowest + 1)
    yield from rising(Candidate(_BASELINE, lowest + 1))
    if first.codes is not None:
        return
    # A richer immigration takes over about one of the kernel's time scales.
    orders = sorted({lowest, 1, max(best(_BASELINE).order - 1, 1)})
    folders = (name for name in families() if name not in (*VARIANTS, "auto"))
    richer = [name for name in folders if hasattr(face_of(name), "candidates")]
    richer = [name for name in richer if name != "renewal" or not base.has_covariates]
    for family in richer:
        yield from face_of(family).candidates(base, orders, partial(best, family))
    for family in richer:
        if (leader := best(family))._replace(order=leader.order + 1) not in tried:
            yield from rising(leader)


def _simplest_of_the_best(tried: dict[Candidate, Validated]) -> Candidate:
    leader = max(tried.values(), key=lambda found: found.total)

    def ties(found: Validated) -> bool:
        saved = max(leader.parameters - found.parameters, 0)
        allowed = saved * _MARGIN + min(found.error_beside(leader), saved)
        return leader.total - found.total <= allowed

    close = [candidate for candidate, found in tried.items() if ties(found)]
    best = min(close, key=lambda candidate: (tried[candidate].parameters, -tried[candidate].total))
    # Bursts with no kernel can pass for weak self-excitation, and would call its ratio 0.
    rival, simplest = tried.get(plain := Candidate(_BASELINE, 1)), tried[best]
    if best.order == 0 and rival is not None and rival.parameters == simplest.parameters:
        allowed = _MARGIN + min(rival.error_beside(simplest), _MARGIN)
        return plain if simplest.total - rival.total <= allowed else best
    return best


def _ranking(
    tried: dict[Candidate, Validated], chosen: Candidate, folds: Folds, rate: str
) -> tuple[Ranked, ...]:
    count = len(tried[chosen].scores)
    rows = (
        Ranked(
            name=_name(candidate),
            family=candidate.family,
            order=candidate.order,
            free_parameters=found.parameters,
            gain=(found.total - folds.poisson) / count,
            standard_error=found.error_beside(tried[chosen]) / count,
            chosen=candidate == chosen,
            rate=candidate.rate or rate,
        )
        for candidate, found in tried.items()
    )
    return tuple(sorted(rows, key=lambda row: -row.gain))
