"""Choosing the family and the order by forward validation.

Each candidate is fitted on the past, and scores each later event before it is seen. The families
are reached only through their faces.
"""

import logging
import math
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import numpy as np

from streamhawkes._base import Floats, InputError, StreamHawkesError, finite_number
from streamhawkes.filters import MAX_CANDIDATES, filter_window
from streamhawkes.fit._families import VARIANTS, face_of, families
from streamhawkes.fit._request import Candidate, Request, require_events
from streamhawkes.fit._run import run
from streamhawkes.fit.inference import FitResult, Ranked
from streamhawkes.model import Model

_log = logging.getLogger(__name__)

_BASELINE = "hawkes"
"""It is tried first, and searched anew each time, as that is quick. The others climb on."""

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

    def __init__(self, request: Request) -> None:
        whole = request.sample
        if len(whole) < _LEAST_EVENTS:
            raise InputError(
                f"too few events: {len(whole)}, where choosing a family takes {_LEAST_EVENTS}; "
                "name a family"
            )
        first = max(len(whole) - _MOST_EVENTS, 0) if request.rate == "constant" else 0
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
    if request.fixed or request.initial or request.order is not None or request.kernel != "exp-sum":
        raise InputError("auto chooses the kernel and its order; name a family to set or fix them")
    base, deadline = replace(request, options=options), time.monotonic() + budget
    folds, skipped = Folds(base), []
    tried: dict[Candidate, Validated] = {}
    for candidate in _candidates(base, tried):

        def progress(status: str, name: str = _name(candidate)) -> None:
            # The first two are quick, and without them there would be nothing to choose.
            if len(tried) >= 2 and time.monotonic() > deadline:
                raise _OutOfTimeError
            request.progress(f"trying {name}: {status}")

        afresh = candidate.family == _BASELINE and base.windows[0].codes is None
        watched = replace(_request(candidate, base), progress=progress)
        try:
            tried[candidate] = folds.validate(watched, afresh)
        except _OutOfTimeError:
            skipped.append(_name(candidate))
        except StreamHawkesError as error:
            if not tried:
                raise
            _log.info("left out %s: %s", _name(candidate), error)
    chosen = _simplest_of_the_best(tried)
    request.progress(f"fitting {_name(chosen)} to all the events")
    initial = None if chosen.family == _BASELINE else tried[chosen].model
    result = run(replace(_request(chosen, base), initial=initial))
    if skipped:
        warning = f"the budget of {budget:g} s ran out before {', '.join(skipped)}; raise `budget`"
        _log.warning("%s", warning)
        result = replace(result, warnings=(*result.warnings, warning))
    return replace(result, ranking=_ranking(tried, chosen, folds))


def _name(candidate: Candidate) -> str:
    family, order, law = candidate
    if order or law:
        return f"{family}{f' ({law})' if law else ''}, order {order}"
    return "poisson" if family == _BASELINE else family


def _request(candidate: Candidate, base: Request) -> Request:
    options = {**base.options, **({"law": candidate.law} if candidate.law else {})}
    return replace(base, family=candidate.family, order=candidate.order, options=options)


def _candidates(base: Request, tried: dict[Candidate, Validated]) -> Iterator[Candidate]:
    """What to try next, in the light of what has been tried. An order rises while that pays."""

    def score(candidate: Candidate) -> float:
        return tried[candidate].total if candidate in tried else -math.inf

    def best(family: str) -> Candidate:
        own = {c: found for c, found in tried.items() if c.family == family}
        return _simplest_of_the_best(own) if own else Candidate(family, 1)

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
    return min(close, key=lambda candidate: (tried[candidate].parameters, -tried[candidate].total))


def _ranking(
    tried: dict[Candidate, Validated], chosen: Candidate, folds: Folds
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
        )
        for candidate, found in tried.items()
    )
    return tuple(sorted(rows, key=lambda row: -row.gain))
