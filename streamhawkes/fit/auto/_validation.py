"""Forward validation: fit on the past, and score each later event before it is seen."""

import math
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from streamhawkes._base import Floats, InputError
from streamhawkes.filters import MAX_CANDIDATES, filter_window
from streamhawkes.fit._request import Request
from streamhawkes.fit._run import run
from streamhawkes.model import Model

_MOST_EVENTS = 20_000
_LEAST_EVENTS = 30
_ORIGINS = (0.4, 0.6, 0.8, 1.0)
"""Each fold is fitted on the events up to one of these shares, and scored up to the next."""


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
