"""Choosing the family and the order by forward validation."""

import logging
import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

from streamhawkes._base import InputError, StreamHawkesError, finite_number
from streamhawkes.fit._request import Request
from streamhawkes.fit._result import FitResult, Ranked
from streamhawkes.fit.auto._validation import Folds, Validated

_log = logging.getLogger(__name__)

BUDGET = 60.0
_MOST_ORDERS = 5
_MARGIN = 2.0
"""Nats on the held-out events that each further parameter must earn, up to one standard error."""


@dataclass(frozen=True)
class _Candidate:
    family: str
    order: int
    law: str | None = None

    @property
    def name(self) -> str:
        if self.order == 0 and self.family != "renewal":
            return "poisson" if self.family == "hawkes" else self.family
        return f"{self.family}{f' ({self.law})' if self.law else ''}, order {self.order}"

    def request(self, base: Request) -> Request:
        options = {**base.options, **({"law": self.law} if self.law else {})}
        order = None if self.family == "neyman-scott" else self.order
        return replace(base, family=self.family, order=order, options=options)


class _OutOfTimeError(Exception):
    pass


def choose(request: Request, run: Callable[[Request], FitResult]) -> FitResult:
    """The fit of the simplest candidate that forecasts about as well as the best, with the ranking.

    Candidates are tried from the cheapest to the dearest until the budget of seconds is spent.
    """
    options = dict(request.options)
    budget = finite_number("budget", options.pop("budget", BUDGET))
    if request.fixed or request.initial or request.order is not None or request.kernel != "exp-sum":
        raise InputError("auto chooses the kernel and its order; name a family to set or fix them")
    base, deadline = replace(request, options=options), time.monotonic() + budget
    folds, skipped = Folds(base), []
    tried: dict[_Candidate, Validated] = {}
    for candidate in _candidates(base, tried):

        def progress(status: str, name: str = candidate.name) -> None:
            # The first two are quick, and without them there would be nothing to choose.
            if len(tried) >= 2 and time.monotonic() > deadline:
                raise _OutOfTimeError
            request.progress(f"trying {name}: {status}")

        try:
            tried[candidate] = folds.validate(
                replace(candidate.request(base), progress=progress), run
            )
        except _OutOfTimeError:
            skipped.append(candidate.name)
        except StreamHawkesError as error:
            if not tried:
                raise
            _log.info("left out %s: %s", candidate.name, error)
    chosen = _simplest_of_the_best(tried)
    request.progress(f"fitting {chosen.name} to all the events")
    # A Hawkes search is quick; the others climb on from where they were validated.
    initial = None if chosen.family == "hawkes" else tried[chosen].model
    result = run(replace(chosen.request(base), initial=initial))
    warnings = result.warnings
    if skipped:
        warnings += (
            f"the budget of {budget:g} s ran out before {', '.join(skipped)}; raise --budget",
        )
        _log.warning("%s", warnings[-1])
    return replace(result, ranking=_ranking(tried, chosen, folds), warnings=warnings)


def _candidates(base: Request, tried: dict[_Candidate, Validated]) -> Iterator[_Candidate]:
    """What to try next, in the light of what has been tried. An order rises while that pays."""

    def score(candidate: _Candidate) -> float:
        return tried[candidate].total if candidate in tried else -math.inf

    def best(family: str) -> _Candidate:
        own = {c: found for c, found in tried.items() if c.family == family}
        return _simplest_of_the_best(own) if own else _Candidate(family, 1)

    def rising(start: _Candidate) -> Iterator[_Candidate]:
        below = start
        while below.order < _MOST_ORDERS and below in tried:
            yield (above := replace(below, order=below.order + 1))
            if score(above) < score(below) + 1:
                return
            below = above

    first = base.windows[0]
    lowest = int(first.marks is not None)
    yield _Candidate("hawkes", lowest)
    yield _Candidate("hawkes", lowest + 1)
    yield from rising(_Candidate("hawkes", lowest + 1))
    if first.codes is not None:
        return
    # A richer immigration takes over about one of the kernel's time scales.
    orders = sorted({lowest, 1, max(best("hawkes").order - 1, 1)})
    if base.rate == "constant":
        yield from (_Candidate("renewal", order, "weibull") for order in orders)
        yield from [replace(best("renewal"), law=law) for law in ("gamma", "lognormal")]
    yield from (_Candidate("arma" if order else "neyman-scott", order) for order in orders)
    for family in ("renewal", "arma"):
        if replace(leader := best(family), order=leader.order + 1) not in tried:
            yield from rising(leader)


def _simplest_of_the_best(tried: dict[_Candidate, Validated]) -> _Candidate:
    leader = max(tried.values(), key=lambda found: found.total)

    def ties(found: Validated) -> bool:
        saved = max(leader.parameters - found.parameters, 0)
        return leader.total - found.total <= saved * _MARGIN + min(
            found.error_beside(leader), saved
        )

    close = [candidate for candidate, found in tried.items() if ties(found)]
    return min(close, key=lambda candidate: (tried[candidate].parameters, -tried[candidate].total))


def _ranking(
    tried: dict[_Candidate, Validated], chosen: _Candidate, folds: Folds
) -> tuple[Ranked, ...]:
    count = len(tried[chosen].scores)
    rows = (
        Ranked(
            name=candidate.name,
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
