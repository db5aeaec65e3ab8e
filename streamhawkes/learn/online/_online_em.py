"""A state whose model follows the data."""

import copy
import math
import threading
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np

from streamhawkes._base import (
    ByPublicName,
    Floats,
    InputError,
    Ties,
    duration,
    finite_number,
    nested,
)
from streamhawkes.adaptive import Count, LoneForecast, is_adaptive
from streamhawkes.events import Events
from streamhawkes.filters import (
    Arrivals,
    Filter,
    State,
    Updates,
    checked_start,
    join_updates,
    of_format_1,
    without_hours,
)
from streamhawkes.filters.hawkes import PLAIN_NUMBERS
from streamhawkes.learn._corrected import CorrectedLearner
from streamhawkes.learn._learner import Stretch
from streamhawkes.learn._settings import OnlineLearning
from streamhawkes.learn.online._blocks import BlockLearner
from streamhawkes.learn.online._smoothing import SmoothingLearner, arrays_of, learns_in_blocks
from streamhawkes.learn.online.hawkes import HawkesLearner, HawkesRows, learn_one
from streamhawkes.learn.online.typed import TypedLearner
from streamhawkes.model import ExpSum, Model, require_model


def learner_of(
    model: Model, half_life: float | None
) -> SmoothingLearner | HawkesLearner | TypedLearner | CorrectedLearner:
    """What learns one stream from this model by online EM."""
    blocks = TypedLearner if require_model(model).types else SmoothingLearner
    kind = blocks if learns_in_blocks(model) else HawkesLearner
    base = kind(model.base, half_life)
    return base if model.correction is None else CorrectedLearner(model, base, half_life)


class OnlineEM(State):
    """A `State` that scores each event under its present model, and then learns from it.

    It keeps running averages of EM's sufficient statistics, so its time and memory for an event
    are bounded. `model` is the present model: the learnt one, or the given one while that has
    lately scored better. Forecasts are that model's, as if it were to hold from now on.
    Threads may share it: each update is whole, and a forecast sees none by halves.

    For renewal immigration, the steps are those of Wheatley, Filimonov and Sornette, *The Hawkes
    process with renewal immigration and its estimation with an EM algorithm* (arXiv:1407.7118).

    Args:
        model: where to start. Its form stays: the family, the law, the types, the number of
            exponentials and the impact of marks. A correction is learnt too.
        half_life: the events after which an event's weight has halved, in the long run. With None
            the steps shrink for ever, so the model converges.
        start: when the stream began, with no events before. By default its first event starts it.
        ties: what to do with an event at the time of the one before, as for `track`.
        forecast: with ``"adaptive"``, `expected_count`, `count_quantile`, `count_interval` and
            `p_event` are corrected by what came after earlier events. The default is the model's.
        horizon: the time, or several, for which the adaptive forecast is kept.

    Raises:
        ModelError: if the kernel is not a sum of exponentials, or the rate varies other than by a
            period. `WindowLearning` takes such models.

    >>> import streamhawkes as sh
    >>> def hawkes(rate, weight, decay):
    ...     kernel = sh.ExpSum(weights=[weight], decays=[decay])
    ...     return Model(immigration=sh.Poisson(rate=rate), kernel=kernel)
    >>> learner = OnlineEM(hawkes(5.0, 0.1, 100.0))
    >>> _ = learner.update_many(sh.simulate(hawkes(1.0, 0.6, 2.0), end=20_000, seed=1))
    >>> round(learner.model.branching_ratio, 1)
    0.6
    """

    # As a slot, it is not among the attributes that are copied, pickled or put back after an error.
    __slots__ = ("_lock",)

    def __init__(
        self,
        model: Model,
        half_life: float | None = 2000,
        start: float | None = None,
        *,
        ties: Ties = "error",
        forecast: str = "model",
        horizon: float | Iterable[float] | None = None,
    ) -> None:
        if is_adaptive(forecast) == (horizon is None):
            raise InputError(
                '`forecast="adaptive"` learns for the times in `horizon`; give both or neither'
            )
        self._adaptive: LoneForecast | None = None
        if horizon is not None:
            is_one = isinstance(horizon, str) or not np.iterable(horizon)
            each: Any = [horizon] if is_one else horizon
            self._adaptive = LoneForecast([duration("horizon", length) for length in each])
        half_life = OnlineLearning(half_life=half_life).half_life
        self._learner, self._lock = learner_of(model, half_life), threading.RLock()
        without_hours(model)
        start, origin_ns = checked_start(start, ties)
        super().__init__(start, ties, origin_ns)
        self._given, self._silence = (model, half_life), 0.0
        self._prepare()

    @property
    def _model(self) -> Model:  # type: ignore[override]
        with self._lock:
            return self._learner.model

    def update(self, time: float, type: object = None, mark: float | None = None) -> float:
        """Take one event, return the intensity just before it, and learn from it."""
        with self._lock:
            gap = float(time) - self._time if time.__class__ in PLAIN_NUMBERS else 0.0
            if not (0.0 < gap < math.inf and self._quick and type is None):
                return super().update(time, type, mark)
            self._last_intensity = intensity = self._quick(gap, time := float(time))
            self._time = time
            self._events += 1
            return intensity

    def expected_count(self, horizon: float) -> float:
        count = self._adapted(horizon)
        return super().expected_count(horizon) if count is None else count.mean

    def expected_count_by_type(self, horizon: float) -> dict[str, float]:
        means, count = super().expected_count_by_type(horizon), self._adapted(horizon)
        if count is None or not (total := sum(means.values())):
            return means
        return {name: mean * count.mean / total for name, mean in means.items()}

    def count_quantile(self, horizon: float, probability: float) -> int:
        is_level = 0 < finite_number("probability", probability) < 1
        count = self._adapted(horizon, probability) if is_level else None
        return (
            super().count_quantile(horizon, probability) if count is None else int(count.quantile)
        )

    def p_event(self, horizon: float) -> float:
        count = self._adapted(horizon)
        return super().p_event(horizon) if count is None else count.chance

    def last_immigrant(self) -> tuple[Floats, Floats]:
        return self._fixed().last_immigrant()

    def pending_offspring(self) -> Floats:
        return self._fixed().pending_offspring()

    def __reduce__(self) -> tuple[Any, ...]:
        model, half_life = self._given
        usual = vars(OnlineEM(model))
        with self._lock:
            clock = (
                self._time,
                self._events,
                self._last_intensity,
                self._silence,
                self._silent_until,
            )
            saved = {
                "format": 1,
                "arguments": (model, half_life, self._ties, self._origin_ns),
                "clock": clock,
                "snapshot": self._learner.snapshot(),
                "adaptive": self._adaptive and (self._adaptive.horizons, self._adaptive.snapshot()),
                "added": {name: value for name, value in vars(self).items() if name not in usual},
            }
        if type(self) is not OnlineEM:
            return object.__new__, (type(self),), saved
        return ByPublicName("streamhawkes:OnlineEM"), (model,), saved

    def __setstate__(self, saved: dict[str, Any]) -> None:
        saved = of_format_1(saved if "format" in saved else _from_attributes(saved))
        model, half_life, ties, origin_ns = saved["arguments"]
        OnlineEM.__init__(self, model, half_life, ties=ties)
        self._origin_ns, clock = origin_ns, saved["clock"]
        self._time, self._events, self._last_intensity, self._silence, self._silent_until = clock
        self._learner.restore(saved["snapshot"])
        if adaptive := saved.get("adaptive"):
            self._adaptive = LoneForecast(adaptive[0])
            self._adaptive.restore(adaptive[1])
        vars(self).update(saved["added"])
        self._prepare()

    def _prepare(self) -> None:
        """Choose the short way, if there is one, for an event that has no type or mark."""
        learner, model = self._learner, self._given[0]
        self._quick: Callable[[float, float], float] | None = None
        if self._silence or model.types or model.impact or self._adaptive:
            return
        if isinstance(learner, HawkesLearner) and isinstance(learner.shared, HawkesRows):
            self._quick = partial(learn_one, learner.row, learner.shared.plan)
        elif isinstance(learner, BlockLearner):
            offset = self._origin_ns / 1e9
            self._quick = lambda gap, time: learner.learn_one(gap, time + offset)

    def _fixed(self) -> Filter:
        with self._lock:
            state = self._learner.state()
            state = state.after(self._silence) if self._silence else state
            state.amend(self._events, time=self._time, origin_ns=self._origin_ns)
            return state

    def _score(self, arrivals: Arrivals) -> Updates:
        if not len(arrivals):
            return self._fixed().score(arrivals)
        # The learner must see the whole of a gap that `at` has begun, but it is scored from there.
        silence, passed = self._silence, 0.0
        if silence:
            ahead = self._learner.state().outlook().ahead
            passed = float(ahead(np.zeros(1, np.int64), np.array([silence]))[0][0])
            gaps = np.r_[arrivals.gaps[0] + silence, arrivals.gaps[1:]]
            arrivals = Arrivals(gaps, arrivals.clock, arrivals.codes, arrivals.marks)
        on_axis = replace(arrivals, clock=arrivals.clock + self._origin_ns / 1e9)
        stretches = []
        for item in self._learner.take(on_axis):
            if isinstance(item, Stretch):
                stretches.append(item)
                self._adapt(on_axis[item.rows], item)
        updates = join_updates([stretch.updates for stretch in stretches])
        updates.log_score[0] += passed
        if arrivals.codes is None or self._given[0].correction:
            updates.residual[0] = max(updates.residual[0] - passed, 0.0)
        self._advance(arrivals, updates)
        self._silence = 0.0
        self._prepare()
        return updates

    def _adapt(self, events: Arrivals, stretch: Stretch) -> None:
        if self._adaptive is not None:
            opinions = [
                stretch.outlook.expected_count(length) for length in self._adaptive.horizons
            ]
            self._adaptive.take(events.gaps, self._dated(events.clock), np.array(opinions))

    def _adapted(self, horizon: float, level: float = 0.5) -> Count | None:
        """The adaptive forecast now. None stands for the model's, as before the first event."""
        if self._adaptive is None:
            return None
        horizon, horizons = duration("horizon", horizon), self._adaptive.horizons
        if horizon not in horizons:
            kept = ", ".join(f"{length:g}" for length in horizons)
            raise InputError(
                f"the adaptive forecast is kept for {kept}; add {horizon:g} to `horizon`"
            )
        with self._lock:
            if not self._events:
                return None
            now = self._dated(np.array([self._time + self._origin_ns / 1e9]))
            opinion = self._mean_count(horizon)
            return self._adaptive.look(horizons.index(horizon), self._silence, now, opinion, level)

    def _dated(self, clock: Floats) -> Floats | None:
        """The times on the model's axis, if those are seconds since 1970."""
        return clock if self._origin_ns and self._unit == "s" else None

    def _update(self, events: Events, name: str) -> Updates:
        with self._lock:
            return super()._update(events, name)

    def _later(self, wait: float, time: float) -> Self:
        with self._lock:
            return super()._later(wait, time)

    def _elapse(self, wait: float) -> None:
        self._silence += wait
        self._prepare()

    def _unshare(self) -> None:
        self._learner, self._lock = copy.copy(self._learner), threading.RLock()
        self._adaptive = self._adaptive and self._adaptive.copy()
        self._prepare()


def _from_attributes(old: dict[str, Any]) -> dict[str, Any]:
    """Format 1, from an older pickle. Each name and number here is that release's, and stays."""
    old = {name: old[name] for name in old if name not in ("_row", "_plan", "_quick")}
    learner = vars(old.pop("_learner"))
    if "row" in learner:
        model, step = vars(learner["shared"])["_given"], learner["shared"].plan[2]
        snapshot = {"row": learner["row"]}
    else:
        model, step = learner["_own"].model, learner["_schedule"].args[0]
        if model.immigration.kind == "shot-noise":
            # The first model is gone, and all that it still decides is the length of a block.
            burst = ExpSum(weights=(learner["_block"] / 16,), decays=(1.0,))
            first = model.immigration.model_copy(update={"kernel": burst})
            model = model.model_copy(update={"immigration": first})
        counts = [learner[name] for name in ("version", "_waiting", "_round", "_lead", "_tried")]
        history = vars(learner["_history"])
        snapshot = {"counts": np.array(counts), "history": history["_table"][: history["_end"]]}
        parts = {n: arrays_of(learner[f"_{n}"]) for n in ("own", "rival") if learner[f"_{n}"]}
        snapshot |= nested({"state": learner["_state"].snapshot(), **parts})
    half_life = math.log(2) / float(step) if step else None
    clock = "_time", "_events", "_last_intensity", "_silence", "_silent_until"
    return {
        "format": 1,
        "arguments": (model, half_life, old.pop("_ties"), old.pop("_origin_ns")),
        "clock": [old.pop(name) for name in clock],
        "snapshot": snapshot,
        "added": old,
    }
