"""The warm-up: a run on made-up events that loads all the code which the real one can need.

It comes before the first read, so that no live event waits for the compiler.
"""

import gc
import logging
import math
import threading
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from streamhawkes._base import Floats, StreamHawkesError
from streamhawkes._numeric.jit import compilations
from streamhawkes.filters import Outlook, new_state
from streamhawkes.io import EventBatch
from streamhawkes.learn import OnlineLearning, WindowLearning
from streamhawkes.model import Fleet, Model, traits_of
from streamhawkes.monitor import warm_up_the_monitor
from streamhawkes.stream._options import Options
from streamhawkes.stream._processor import Processor
from streamhawkes.stream._setup import Setup
from streamhawkes.stream._stages import Stages
from streamhawkes.stream.keys import BankPlan
from streamhawkes.stream.layers import LAYERS, History
from streamhawkes.stream.order import Ticks
from streamhawkes.stream.records import Fields
from streamhawkes.stream.store import Saved

# A learner is given so many events at a time until its version rises, at most so many times.
_STRETCH, _MOST_STRETCHES = 128, 40
# Gaps, over the mean one: a silence, a flood, and a silence after that.
_EXTREMES = np.array([30.0, 1.0, *[1e-7] * 6, 1e4, 1.0, 1.0])
_OPTIONS_OF_LAYERS = (
    "count", "running_total", "metrics", "serve", "gauges", "forecast", "sum", "total",
)  # fmt: skip

warmed_up: set[object] = set()
"""What this process has been through already."""


def warm_up(setup: Setup, stopped: Callable[[], bool] = bool) -> None:
    """Take one model of each kind through learning, a checkpoint and a rollout."""
    before = compilations()
    looks = (setup.rules.every is not None, bool(setup.options.gauges))
    fields, layers = setup.run.fields, tuple(kind for kind in LAYERS if kind.is_wanted(setup.run))
    with muted():
        _warm_up_the_stages(setup)
        if setup.options.false_alarms is not None:
            warm_up_the_monitor(binned=setup.run.is_binned, scaled=bool(setup.covariates))
        for plan in setup.deployment.plans.values():
            learn, model, others = _with_early_refits(plan), plan.model, plan.models[1:2]
            # The version of a corrected model does not show when its base has learnt.
            for sample in [model, model.base] if model and model.correction and learn else [model]:
                shape = _shape(sample and sample.model_dump())
                kind = shape, learn, looks, fields, layers, bool(others), bool(setup.covariates)
                if kind not in warmed_up and not stopped():
                    _Trial(setup, sample, others, plan.horizon, learn).run_all(stopped)
                    warmed_up.update([] if stopped() else [kind])
    if compilations() > before:
        # The compiler leaves so much garbage that its collection would hold up some record.
        gc.collect()


def _warm_up_the_stages(setup: Setup) -> None:
    """The stages before the models, for plain numbers and for dates."""
    for times in (np.arange(3.0), np.arange(3)):
        stages, batch = Stages(setup), _batch(times, None)
        stages.roster.admit(batch, np.zeros(3), np.zeros(3, np.int64))
        if stages.recorder.ticks:
            stages.roster.at(times)
        if setup.tolerant:
            stages.watermark.load_code()
        if stages.reorder:
            stages.reorder.add(batch)


class _Trial(Processor):
    """A processor of one plan, with the run's fields and none of its rules."""

    def __init__(
        self,
        setup: Setup,
        model: Model | None,
        others: list[Model],
        horizon: float | None,
        learn: OnlineLearning | WindowLearning | None,
    ) -> None:
        model = model and model.model_copy(update={"clock": None})
        horizon = horizon and float(horizon)  # Made-up times have no unit.
        self._model, self._learn, self._ticking = model, learn, setup.rules.every is not None
        every = 1.0 if self._ticking else None  # Each stretch of events gets ticks that suit it.
        kept = {name: getattr(setup.options, name) for name in _OPTIONS_OF_LAYERS}
        if setup.covariates:
            table = {"time": [-1.0], **{name: [0.0] for name in setup.covariates.names}}
            kept |= {"covariates": table, "known_ahead": setup.options.known_ahead}
        options = Options(horizon=horizon, emit=setup.run.fields, learn=learn, every=every, **kept)
        of_keys = {"b": others[0].model_copy(update={"clock": None})} if others else {}
        self._stages = Stages(Setup(Fleet(of_keys, default=model) if others else model, options))
        self._stages.recorder.ticks = None
        gaps = [] if model is None else [1 / (model.mean_rate or math.inf), model.time_scale]
        self._gap = next((gap for gap in gaps if 0 < gap < math.inf), horizon or 1.0)
        self._now, self._random = 0.0, np.random.default_rng(0)
        if model and (change := next(_changes(model.immigration.model_dump()), None)) is not None:
            # The first event then has a change of the rate within its horizon.
            self._now = change - (horizon or 0.0) / 2 - self._gap

    def run_all(self, stopped: Callable[[], bool]) -> None:
        """What a model cannot do for three ordinary events, it cannot do at all, so that raises."""
        deque(self.process(self._events(np.ones(3), None)), 0)
        learning: list[Callable[[], None]] = [
            partial(self._learn_from, gaps) for gaps in self._gaps_to_learn_from()
        ]
        for part in [self._begin, *learning, self._restart, self._take_extremes]:
            with suppress(StreamHawkesError):
                if not stopped():
                    part()

    def _gaps_to_learn_from(self) -> list[Callable[[int], Floats]]:
        """Gaps from which a learner makes enough new models to show all that it does.

        From no model, the order of refits has to grow. Even gaps ruin a model, so that a refit
        searches anew and a correction takes the lead.
        """
        if self._learn is None:
            return []
        growing = self._model is None and isinstance(self._learn, WindowLearning)
        return [*[self._usual] * (4 if growing else 1), self._even, self._even]

    def _begin(self) -> None:
        self._take_gaps(self._usual(10))
        self._take_gaps(self._usual(2), ["b", "a"])

    def _learn_from(self, gaps: Callable[[int], Floats]) -> None:
        stages = self._stages
        setup, version = stages.setup, self._version()
        # The filter's fields may be dear, and a learner needs none of them.
        few = Fields(setup.run._replace(fields=("seq", *setup.fields.of_layers)))
        stages.recorder.roll_out(few, setup.labels)
        try:
            for _ in range(_MOST_STRETCHES):
                deque(self.process(self._events(gaps(_STRETCH), None)), 0)
                if stages.keys.bank.refitting or self._version() != version:
                    break
        finally:
            stages.recorder.roll_out(setup.fields, setup.labels)
        self._take_gaps(self._usual(2))

    def _restart(self) -> None:
        """Go on from a checkpoint; and then as under another model, from the recent past alone."""
        for is_same in (True, False):
            saved = Saved.from_bytes(self.save({}, {}), "")
            for number, keys in enumerate([] if is_same else saved.keys):
                keys.arrays.pop("tags", None)
                saved.keys[number] = keys._replace(label="")
            self._stages = Stages(self._stages.setup)
            self._stages.restore(saved, {}, "", "")
            self._stages.keys.state("a")
            self._take_gaps(self._usual(2), ["b", "a"])

    def _take_extremes(self) -> None:
        self._take_gaps(_EXTREMES)
        if self._model and traits_of(self._model.immigration).steady_rates is None:
            # A family falls back on the general search for a moment that is beyond its tables.
            Outlook.inverse_compensator(new_state(self._model.base).outlook(), 1.0)

    def _version(self) -> int:
        stages = self._stages
        ((_, _, arrays),) = stages.keys.bank.snapshot(np.array([stages.roster.slots["a"]]))
        return int(arrays["versions"][0, 1])

    def _even(self, count: int) -> Floats:
        return self._random.uniform(0.9, 1.1, count)

    def _usual(self, count: int) -> Floats:
        """Gaps that cluster as those of a self-exciting stream do."""
        calm = self._random.random(count) < 0.4
        return self._random.exponential(np.where(calm, 2.3, 0.13))

    def _take_gaps(self, gaps: Floats, keys: list[str] | None = None) -> None:
        recorder = self._stages.recorder
        recorder.ticks = Ticks(self._gap * gaps.sum() / 4) if self._ticking else None
        try:
            deque(self.process(self._events(gaps, keys)), 0)
        finally:
            recorder.ticks = None
        self._ask()

    def _ask(self) -> None:
        """As a server does, if the run has one."""
        stages, options = self._stages, self._stages.setup.options
        if options.serve is not None or options.gauges:
            stages.recorder.peek(stages.roster.slots["a"], np.array([self._now + self._gap]))
        if options.serve is not None:
            stages.keys.layers.find(History).deviations(np.zeros(1, np.int64), np.ones(1))

    def _events(self, gaps: Floats, keys: list[str] | None) -> EventBatch:
        times = self._now + np.cumsum(gaps) * self._gap
        self._now, model = float(times[-1]), self._model
        batch = _batch(times, pl.Series(keys or ["a"] * len(times)))
        batch = replace(batch, columns=pl.DataFrame({str(self._stages.setup.options.sum): gaps}))
        if model and model.types:
            batch = replace(batch, types=pl.Series(self._random.choice(model.types, len(times))))
        if model and model.impact:
            batch = replace(batch, marks=self._random.choice(model.impact.marks, len(times)))
        if self._stages.setup.labels.are_counts:
            batch = replace(batch, marks=np.ones(len(times)))
        return batch


def _batch(times: NDArray[Any], keys: pl.Series | None) -> EventBatch:
    return EventBatch(
        times=times, written=pl.Series(times), places=np.arange(len(times)), keys=keys
    )


def _with_early_refits(plan: BankPlan) -> OnlineLearning | WindowLearning | None:
    """The plan's learner, with a refit in each stretch. A trial does them in this process."""
    if not isinstance(learn := plan.learning, WindowLearning):
        return learn
    size = _STRETCH if plan.model else 4 * _STRETCH
    return WindowLearning(
        size=size, every=_STRETCH, delay=2, method=learn.method, order=learn.order
    )


def _changes(value: object) -> Iterator[float]:
    """A time at which it changes, for each rate in a law of immigration that does."""
    if isinstance(value, dict) and "rates" in value and value.keys() & {"edges", "period"}:
        yield value["edges"][1] if "edges" in value else value["phase"] + value["period"]
    elif isinstance(value, dict | tuple | list):
        for part in value.values() if isinstance(value, dict) else value:
            yield from _changes(part)


def _shape(value: object) -> object:
    """All of a model that may decide which code it runs. Of a number, that is whether it is 0."""
    if isinstance(value, dict):
        return tuple((name, _shape(part)) for name, part in value.items() if name != "clock")
    if isinstance(value, tuple | list):
        return min(len(value), 4), frozenset(map(_shape, value))
    return bool(value) if isinstance(value, float) else value


@contextmanager
def muted() -> Iterator[None]:
    """Keep what this thread logs about made-up events from the user, but not that it compiles."""
    thread = threading.get_ident()

    def is_real(record: logging.LogRecord) -> bool:
        return threading.get_ident() != thread

    ours = [
        name for name in list(logging.root.manager.loggerDict) if name.startswith("streamhawkes.")
    ]
    loggers = [logging.getLogger(name) for name in ours if "._numeric" not in name]
    for logger in loggers:
        logger.addFilter(is_real)
    try:
        yield
    finally:
        for logger in loggers:
            logger.removeFilter(is_real)
