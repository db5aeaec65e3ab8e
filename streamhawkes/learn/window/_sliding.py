"""One stream that is refitted on a sliding window, and swaps its model between two events."""

import logging
import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from streamhawkes._base import Arrays, Floats, InputError, nested, part_of
from streamhawkes.filters import Arrivals, Filter, new_state
from streamhawkes.learn._learner import (
    FIRST_GAPS,
    GAP,
    NO_MODEL_YET,
    RESIDUAL,
    SCORE,
    History,
    Learner,
    Refresh,
    Stretch,
    arrivals_of,
    decode,
    encode,
    rebuilt,
)
from streamhawkes.learn._settings import LEAST_EVENTS, WindowLearning
from streamhawkes.learn.window._refit import Dropped, Job, Refit, refit
from streamhawkes.learn.window._workers import Ticket, Workers
from streamhawkes.model import Model, Poisson, exponentials

_log = logging.getLogger(__name__)

COUNTERS = (
    "refits",
    "refits_failed",
    "refits_timed_out",
    "refits_worse",
    "refits_replaced",
    "drifts",
)

_MOST_LOSS = 10.0
"""The nats that a new model may lose to the old one, by chance, on the events since its window."""

_EVENTS_AN_EXPONENTIAL = 200

GROUP = 32
"""The residuals that make one value for the detector."""

_LEADING_ZEROS = 100
_MOST_GROUPS = 1000


class Drift:
    """river's Page-Hinkley test on groups of residuals, which are standard normal if all is well.

    Attributes:
        values: what the detector has seen since it was made. They are its snapshot.
    """

    def __init__(self, values: Floats | None = None) -> None:
        from river.drift import PageHinkley

        self._detector = PageHinkley(delta=0.5, threshold=9.0)
        self.values: list[float] = [] if values is None else values.tolist()
        # The test is for a change from the mean so far, which these set to that of a right model.
        for value in [0.0] * _LEADING_ZEROS + self.values:
            self._detector.update(value)

    def is_alarmed_by(self, residuals: Floats) -> bool:
        value = (math.fsum(-np.expm1(-residuals)) / GROUP - 0.5) * math.sqrt(12 * GROUP)
        self.values.append(value)
        self._detector.update(value)
        return bool(self._detector.drift_detected)


@dataclass(frozen=True, eq=False)
class Refitting:
    """What the streams of one run share. With no workers, each refit is done at its swap.

    Attributes:
        behind: the streams of a live source for which a refit is due and has not been swapped in.
    """

    model: Model | None
    settings: WindowLearning
    linear: bool
    workers: Workers | None
    counters: Counter[str]
    behind: set["WindowLearner"] = field(default_factory=set)


@dataclass(frozen=True, eq=False)
class _Pending:
    job: Job
    requested_at: int
    ticket: Ticket | None


class WindowLearner(Learner):
    """It learns by refits. With no model it starts as a Poisson process, and refits early."""

    version = 0

    def __init__(self, shared: Refitting) -> None:
        self._shared, self._settings = shared, shared.settings
        self._state = None if shared.model is None else new_state(shared.model)
        self._history = History(self._settings.size)
        self._pending: _Pending | None = None
        self._last_request = 0
        self._drift = Drift() if self._settings.drift else None
        self.version, self._count = int(shared.model is not None), 0
        self._due, self._due_time = self._next_due(), math.nan

    @property
    def model(self) -> Model | None:
        return None if self._state is None else self._state.model

    def take(self, arrivals: Arrivals) -> Iterator[Stretch | Refresh]:
        at, interval = 0, self._settings.interval or math.inf
        if math.isnan(self._due_time) and len(arrivals):
            self._due_time = float(arrivals.clock[0]) + interval
        while at < len(arrivals):
            if self._pending and self._pending.ticket and self._pending.ticket.done():
                yield from self._swap(self._pending, self._pending.ticket.result())
            rows = slice(at, at + self._events_until_due(arrivals.clock[at:]))
            part, at = arrivals[rows], rows.stop
            taken = None if self._state is None else self._state.take(part)
            self._history.add(part, taken[0] if taken else None)
            self._count += len(part)
            if taken is not None:
                yield Stretch(rows, *taken)
            elif self._count > FIRST_GAPS:
                yield self._begin()
            now = float(part.clock[-1])
            yield from self._swap_if_due()
            if self._has_drifted() or self._count >= self._due or now >= self._due_time:
                self._due, self._due_time = self._next_due(), now + interval
                self._request()
                yield from self._swap_if_due()

    def warm(self, arrivals: Arrivals) -> None:
        assert self._state is not None
        self._state.run_over(arrivals)

    def state(self) -> Filter:
        if self._state is None:
            raise InputError(NO_MODEL_YET)
        return self._state.copy()

    def snapshot(self) -> Arrays:
        counts = np.array([self.version, self._count, self._due, self._due_time], float)
        arrays = {"counts": counts, "history": self._history.last().copy()}
        if self._state is not None:
            arrays["model"] = encode(self._state.model)
            arrays |= nested({"state": self._state.snapshot()})
        if self._pending is not None:
            arrays["pending"] = self._pending.job.events.copy()
            arrays["requested_at"] = np.array([self._pending.requested_at])
        return arrays | ({"drift": np.array(self._drift.values)} if self._drift else {})

    def restore(self, snapshot: Arrays) -> None:
        version, count, self._due, self._due_time = snapshot["counts"].tolist()
        self.version, self._count = int(version), int(count)
        self._history = History(self._settings.size, snapshot["history"])
        self._drift = Drift(snapshot["drift"]) if self._drift else None
        if "model" in snapshot:
            self._state = new_state(decode(snapshot["model"]))
            self._state.restore(part_of(snapshot, "state"))
        if "pending" in snapshot:
            self._submit(self._job(np.array(snapshot["pending"])), int(snapshot["requested_at"][0]))

    def refit_now(self) -> None:
        """Refit on the last window in this process, for a live source that has ended."""
        self.close()
        job = self._job(self._history.last())
        for _ in self._swap(_Pending(job, self._count, None), refit(job)):
            pass

    def close(self) -> None:
        self._shared.behind.discard(self)
        if self._shared.workers and self._pending and self._pending.ticket:
            self._shared.workers.cancel(self._pending.ticket)

    def _events_until_due(self, clock: Floats) -> int:
        """How many of these events can be taken before something else is to be done."""
        stops = [self._due, self._count + 1 + int(np.searchsorted(clock, self._due_time))]
        if self._state is None:
            stops.append(FIRST_GAPS + 1)
        if self._pending and not self._pending.ticket:
            stops.append(self._pending.requested_at + self._settings.delay)
        if self._drift:
            stops.append((self._count // GROUP + 1) * GROUP)
        return min(max(int(min(stops)) - self._count, 1), len(clock))

    def _next_due(self) -> float:
        settings = self._settings
        every = settings.every or (math.inf if settings.interval else settings.size // 5)
        if self._shared.model is None and self._count < settings.size:
            every = min(every, max(self._count, LEAST_EVENTS))
        return self._count + every

    def _begin(self) -> Refresh:
        events = self._history.last()
        model = Model(immigration=Poisson(rate=FIRST_GAPS / math.fsum(events[:, GAP])))
        self._state, self.version = rebuilt(model, events), 1
        return Refresh(model, events)

    def _has_drifted(self) -> bool:
        if self._drift is None or self._state is None or self._count % GROUP:
            return False
        alarmed = self._drift.is_alarmed_by(self._history.last(GROUP)[:, RESIDUAL])
        # A new detector now and then keeps the snapshot small.
        if alarmed or len(self._drift.values) >= _MOST_GROUPS:
            self._drift = Drift()
        self._shared.counters["drifts"] += alarmed
        return alarmed

    def _job(self, events: Floats) -> Job:
        model, order = self.state().model, None
        if self._shared.model is None:
            wanted = min(self._settings.order, 1 + len(events) // _EVENTS_AN_EXPONENTIAL)
            order = None if wanted == len(exponentials(model)[0]) else wanted
        return Job(model, events, self._settings.method, order=order, linear=self._shared.linear)

    def _request(self) -> None:
        if self._count < LEAST_EVENTS:
            return
        self._last_request = self._count
        job, pending, workers = self._job(self._history.last()), self._pending, self._shared.workers
        if pending is None:
            self._submit(job, self._count)
        elif workers and pending.ticket and workers.replace(pending.ticket, job):
            self._pending = _Pending(job, self._count, pending.ticket)
            self._shared.counters["refits_replaced"] += 1

    def _submit(self, job: Job, requested_at: int) -> None:
        if workers := self._shared.workers:
            self._shared.behind.add(self)
        self._pending = _Pending(job, requested_at, workers.submit(job) if workers else None)

    def _swap_if_due(self) -> Iterator[Refresh]:
        pending, delay = self._pending, self._settings.delay
        if pending and not pending.ticket and self._count >= pending.requested_at + delay:
            yield from self._swap(pending, refit(pending.job))

    def _swap(self, pending: _Pending, outcome: Refit | Dropped) -> Iterator[Refresh]:
        self._pending, since = None, self._count - pending.requested_at
        if pending.requested_at >= self._last_request:
            self._shared.behind.discard(self)
        if isinstance(outcome, Refit):
            caught_up = self._catch_up(outcome, since)
            if isinstance(caught_up, Filter):
                caught_up.amend(self._count)
                self._state, self.version = caught_up, self.version + 1
                self._shared.counters["refits"] += 1
                model, predictor = outcome.model, outcome.predictor
                yield Refresh(
                    model.with_linear(predictor) if predictor else model, self._history.last()
                )
                return
            outcome = caught_up
        self._shared.counters[f"refits_{outcome.kind}"] += 1
        _log.warning(
            "dropped the refit after a key's event %d, and kept model version %d: %s",
            pending.requested_at, self.version, outcome.detail,
        )  # fmt: skip

    def _catch_up(self, found: Refit, since: int) -> Filter | Dropped:
        """The new model's state after the events that came while it was being fitted."""
        tail, state = self._history.last(since), new_state(found.model)
        if since > len(tail):
            # A whole window has gone by, so the state starts from the oldest event that is kept.
            state, tail = rebuilt(found.model, tail[:1]), tail[1:]
        else:
            state.restore(found.state)
        loss = math.fsum(tail[:, SCORE]) - state.run_over(arrivals_of(tail, found.model))
        if loss > _MOST_LOSS:
            return Dropped(
                "worse", f"it scores {loss:.3g} nats less on the events since its window"
            )
        return state
