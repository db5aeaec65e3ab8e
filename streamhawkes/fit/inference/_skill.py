"""How much better than a constant a model forecasts counts."""

import math
from dataclasses import dataclass

import numpy as np

from streamhawkes._base import Floats, StreamHawkesError, positive_time
from streamhawkes.events import Window
from streamhawkes.filters import MAX_CANDIDATES, Arrivals, scaled, state_for
from streamhawkes.fit._sample import Sample
from streamhawkes.fit.inference._words import length
from streamhawkes.model import Model

_MOST_EVENTS, _MOST_WINDOWS = 20_000, 150
_LEAST_FORECASTS = 20


@dataclass(frozen=True, kw_only=True)
class CountSkill:
    """Forecasts, made just after each of the latest events, of the count within a horizon.

    Attributes:
        horizon: in time units.
        constant_error: the root mean squared error of the best constant, the counts' own mean.
        skills: for ``expected_count``, and ``linear_count`` if the model has a fitted predictor,
            the share of that constant's squared error which it saves. Below 0 it is the worse.
    """

    horizon: float
    constant_error: float
    skills: dict[str, float]


def count_skill(model: Model, windows: list[Window], horizon: float | None) -> CountSkill | None:
    """None if too few counts can be seen, or the model has no forecasts."""
    sample = Sample(windows)
    horizon = 10 / sample.rate if horizon is None else positive_time("horizon", horizon)
    first = max(len(sample) - _MOST_EVENTS, sample.edges[max(len(windows) - _MOST_WINDOWS, 0)])
    latest = sample.between(int(first), len(sample)).windows
    try:
        with np.errstate(over="ignore", invalid="ignore"):
            latest = [window for window in latest if window.duration > horizon]
            parts = [_forecasts(model, window, horizon) for window in latest]
            rows = np.hstack(parts) if parts else np.empty((1, 0))
            if rows.shape[1] < _LEAST_FORECASTS or not rows[0].var():
                return None
            skills = 1 - np.mean((rows[1:] - rows[0]) ** 2, axis=1) / rows[0].var()
    except StreamHawkesError:
        return None
    named = dict(zip(("expected_count", "linear_count"), skills.tolist(), strict=False))
    return CountSkill(horizon=horizon, constant_error=float(rows[0].std()), skills=named)


def _forecasts(model: Model, window: Window, horizon: float) -> Floats:
    """The counts that came, and below them each forecast."""
    state, times = state_for(model, window, MAX_CANDIDATES), window.times
    chunks = Arrivals.of(model, window).chunks()
    outlooks = (scaled(state.take(chunk)[1], chunk.factors) for chunk in chunks)
    rows = [np.searchsorted(times, times + horizon, "right") - np.arange(1, len(times) + 1.0)]
    rows.append(np.concatenate([outlook.expected_count(horizon) for outlook in outlooks]))
    if model.linear is not None:
        from streamhawkes.linear import LinearFit

        types = None if window.codes is None else np.array(window.types)[window.codes]
        counts = LinearFit(model.linear).count(times, times, horizon, types=types)
        rows.append(counts.reshape(len(times), -1).sum(axis=1))
    # After the first of some tied events, the rest are no part of the future.
    whole = (times + horizon <= window.end) & (np.diff(times, append=math.inf) > 0)
    return np.array(rows)[:, whole]


def skill_lines(skill: CountSkill | None, windows: list[Window]) -> list[str]:
    """For a summary."""
    if skill is None:
        return []
    horizon = length(skill.horizon, windows[0].in_seconds or bool(windows[0].origin_ns))
    parts = [
        f"{name} has {min(abs(saved), 99.99):.1%} {'less' if saved >= 0 else 'more'}"
        if math.isfinite(saved)
        else f"{name} has endlessly more"
        for name, saved in skill.skills.items()
    ]
    return [f"Counts within {horizon}: {' and '.join(parts)} squared error than the best constant."]
