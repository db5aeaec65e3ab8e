"""Choosing the family and the order by forward validation."""

import logging
import math
import time
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from streamhawkes._base import InputError, StreamHawkesError, finite_number
from streamhawkes.fit._families import VARIANTS, face_of, families
from streamhawkes.fit._request import Candidate, Request, require_events
from streamhawkes.fit._run import run
from streamhawkes.fit.auto._validation import Folds, Validated
from streamhawkes.fit.inference import FitResult, Ranked

_log = logging.getLogger(__name__)

_BASELINE = "hawkes"
"""It is tried first, and searched anew each time, as that is quick. The others climb on."""

BUDGET = 60.0
_MOST_ORDERS = 5
_MARGIN = 2.0
"""Nats on the held-out events that each further parameter must earn, up to one standard error."""


class _OutOfTimeError(Exception):
    pass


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
        try:
            tried[candidate] = folds.validate(
                replace(_request(candidate, base), progress=progress), afresh
            )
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
    warnings = result.warnings
    if skipped:
        warnings += (
            f"the budget of {budget:g} s ran out before {', '.join(skipped)}; raise `budget`",
        )
        _log.warning("%s", warnings[-1])
    return replace(result, ranking=_ranking(tried, chosen, folds), warnings=warnings)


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
    richer = [n for n in families() if n not in VARIANTS and hasattr(face_of(n), "candidates")]
    for family in richer:
        yield from face_of(family).candidates(base, orders, partial(best, family))
    for family in richer:
        if (leader := best(family))._replace(order=leader.order + 1) not in tried:
            yield from rising(leader)


def _simplest_of_the_best(tried: dict[Candidate, Validated]) -> Candidate:
    leader = max(tried.values(), key=lambda found: found.total)

    def ties(found: Validated) -> bool:
        saved = max(leader.parameters - found.parameters, 0)
        return leader.total - found.total <= saved * _MARGIN + min(
            found.error_beside(leader), saved
        )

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
