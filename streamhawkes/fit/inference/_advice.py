"""Signs that a fit which has converged should still not be taken at its word, with remedies."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from streamhawkes._base import Floats, StreamHawkesError
from streamhawkes._numeric.periodogram import f_tail
from streamhawkes.events import Window
from streamhawkes.fit._request import Request
from streamhawkes.fit._sample import Sample
from streamhawkes.fit.inference import _residuals
from streamhawkes.fit.inference._patterns import DAY, Patterns
from streamhawkes.fit.inference._words import length, number
from streamhawkes.model import (
    Histogram,
    Model,
    MultiExpSum,
    Omori,
    PeriodicRate,
    Spline,
    TaperedOmori,
    components,
    traits_of,
)

IN_WINDOW = "branching_ratio_in_window"
TEST_LEVEL = 0.01
"""A test whose p-value is below this rejects the model."""

_NEAR_CRITICAL = 0.95
_HEAVY_TIES = 0.1
_BINS, _FEW_BINS, _MANY_EVENTS = 8000, 2000, 200_000
"""Of the periodogram. Many events get few bins, and their first part a periodogram of its own."""

_MEMORIES = 25
"""The window must hold so many lifetimes of a cluster, or they cannot be told from a drift."""


def advice(
    request: Request,
    model: Model,
    parameters: Mapping[str, float],
    errors: Mapping[str, float],
    free: float,
) -> list[str]:
    """The warnings, the gravest first. A step in other work is spared those that take time."""
    sample, thorough = request.sample, not (request.quiet or request.rough)
    ratio, error = model.branching_ratio, errors.get("branching_ratio", 0.0)
    held_critical, found = ratio >= _NEAR_CRITICAL and error == 0, []
    if thorough:
        patterns = list(_rate(request, model, held_critical))
        # Covariates may explain a trend or a cycle, and then the residuals are sound.
        if patterns and model.effects and not misfits(request, model):
            patterns = []
        found += [*open_ends(sample.windows), *patterns]
    explained, seen = bool(found), parameters.get(IN_WINDOW, ratio)
    if IN_WINDOW in parameters and not held_critical:
        longest = _length(sample, max(window.duration for window in sample.windows))
        found.append(
            f"of the branching ratio of {number(ratio)}, only {number(seen)} comes from lags "
            f"within the window's {longest}, and the rest is extrapolated; quote {IN_WINDOW}"
            + ', or fit `kernel="tapered-omori"`'
            * (request.kernel == "omori")
        )
    if seen >= _NEAR_CRITICAL and not held_critical:
        state = "not stationary" if ratio >= 1 else "near-critical, and long forecasts are unsure"
        remedy = "; a trend or a cycle also does this" + _or_auto(request, ", so try")
        remedy *= not explained
        found.append(f"the branching ratio is {ratio:.4g}, so the model is {state}{remedy}")
    if thorough and not (found or held_critical):
        found += _memory(sample, model)
    if thorough and 0 < error < math.inf:
        found += _flexible_rate(request, error, free - sum(map(bool, _not_rates(errors))))
        found += [*_heavy_marks(sample, model), *_marks_by_type(sample, model)]
    found += _clock(sample, model)
    return found or (list(_misfit(request, model)) if thorough else [])


def shared_advice(request: Request, model: Model) -> list[str]:
    """The warnings that hold for all keys, where each has its own model and this one is typical."""
    critical = request.kernel == "critical"
    return [
        *open_ends(request.windows),
        *_rate(replace(request, chosen=True), model, critical, pooled=False),
    ]


def _or_auto(request: Request, lead: str = ", or") -> str:
    return "" if request.chosen else f'{lead} `family="auto"`'


def _length(sample: Sample, value: float) -> str:
    return length(value, sample.in_seconds)


def _not_rates(errors: Mapping[str, float]) -> list[float]:
    derived = ("rates[", "branching_ratio")
    return [error for name, error in errors.items() if not name.startswith(derived)]


def _lifetimes(model: Model) -> tuple[Floats, Floats]:
    """The parts of the branching ratio, and how long a cluster that is bred by each lasts."""
    kernel, ratio = model.kernel, model.branching_ratio
    if isinstance(kernel, Histogram | Spline):
        weights, delays = np.array(kernel.weights), np.array(kernel.edges[1:])
    else:
        weights, decays = map(np.ravel, components(model))
        delays = 1 / decays
    return weights * ratio / (weights.sum() or 1.0), delays / max(1 - ratio, 0.02)


def _rate(request: Request, model: Model, critical: bool, pooled: bool = True) -> Iterator[str]:
    """Changes of the rate that the model lacks, and that its kernel will have stood in for."""
    sample, rate = request.sample, traits_of(model.immigration).rate
    weights, lifetimes = _lifetimes(model)
    longest = max(window.duration for window in sample.windows)
    memory = float(weights @ np.minimum(lifetimes, longest)) * (2 - min(model.branching_ratio, 1))
    bins = _FEW_BINS if len(sample) > _MANY_EVENTS else _BINS
    patterns = Patterns(sample, bins, 4 * memory, request.day)
    cycle = patterns.cycle
    if cycle is None and len(sample) > _MANY_EVENTS:
        cycle = Patterns(sample.between(0, len(sample) // 200), _FEW_BINS // 2, 4 * memory).cycle
    effect = "the kernel takes that for self-excitation" if model.kernel else "the model does not"
    steady = request.rate == "constant" and not critical
    known = rate.period if isinstance(rate, PeriodicRate) else math.nan
    if (closure := patterns.closure) and not _divides(closure.period, known, 0.0):
        remedy = f"split the events there with `gap={0.9 * (closure.period - closure.length):.3g}`"
        if closure.period == DAY:
            remedy = f'give the opening hours, as in `hours="{closure.hours}"`'
        effect = effect if model.kernel else "the model takes them for open"
        yield f"{closure.describe(patterns.dated)}; {effect}, so {remedy}{_or_auto(request)}"
    elif cycle and not _divides(cycle.period, known, cycle.slack):
        followed = request.rate in ("smooth", "piecewise") and cycle.period > 3 * _step(rate)
        named = {(day := request.day or DAY): '"day"', 7 * day: '"week"'} if patterns.dated else {}
        if not followed:
            yield (
                f"the events have a cycle of {_length(sample, cycle.period)}, and {effect}; fit "
                f'`rate="periodic"` with `period={named.get(cycle.period, f"{cycle.period:.10g}")}`'
                + _or_auto(request)
            )
    drifts = (steady or request.rate == "periodic") and not closure and patterns.drift
    if (
        steady
        and pooled
        and not (patterns.sessions and drifts)
        and (spread := patterns.spread(memory))
    ):
        who, remedy = "keys", "fit each with `per_key=True`"
        if patterns.sessions:
            who, remedy = "sessions", f'try `rate="smooth"`, or {remedy}'
        yield f"the {who} differ in rate, by about {spread:.0%} of the mean, and {effect}; {remedy}"
    elif change := drifts:
        yield (
            f"the events have a trend: the busiest part of the window has {change:.3g} times the "
            f'rate of the quietest, and {effect}; try `rate="smooth"` or a shorter window, or '
            'deploy with `learn="online"`'
        )


def _divides(period: float, whole: float, slack: float) -> bool:
    count = whole / period
    return count > 0.5 and abs(whole / round(count) - period) <= slack + 1e-9 * period


def _step(rate: object) -> float:
    """The shortest time in which a smooth or piecewise rate can change."""
    if (bandwidth := getattr(rate, "bandwidth", None)) is not None:
        return 3 * float(bandwidth)
    return 3 * float(np.median(np.diff(getattr(rate, "edges", [0.0, math.inf]))))


def open_ends(windows: list[Window]) -> Iterator[str]:
    """Each window that ends at an event has lost a silence. That matters once there are many."""
    cut = sum(window.tail == 0 for window in windows)
    scored = sum(len(window.scored) for window in windows)
    if cut >= 5 and cut > 0.7 * math.sqrt(scored):
        start, end = min(w.start for w in windows), max(w.end for w in windows)
        span = f"; together they span {start:.6g} to {end:.6g}" * (not windows[0].origin_ns)
        yield (
            f"{cut:,} of the keys or realisations end at their last event, with only "
            f"{number(scored / len(windows), 2)} scored events each; if they were watched for "
            "longer, their silences are lost and the rate is too high, so give `start` and `end`"
            f"{span}"
        )


def _memory(sample: Sample, model: Model) -> Iterator[str]:
    weights, lifetimes = _lifetimes(model)
    if weights[lifetimes * _MEMORIES > sample.duration].sum() > 0.1:
        yield (
            f"the window holds fewer than {_MEMORIES} of the kernel's slowest clusters end to end, "
            "so they cannot be told from a drift of the rate, and the errors are unsure; compare "
            'with `rate="smooth"`, or give a longer window'
        )


def _flexible_rate(request: Request, error: float, steps: float) -> Iterator[str]:
    """Each parameter of the rate takes about one squared standard error off the ratio."""
    if request.rate != "constant" and steps * error > (1.5 if request.rate == "periodic" else 0.8):
        remedy = "a wider `bandwidth`" if request.rate == "smooth" else "fewer `bins`"
        yield (
            f"the rate has {steps:.0f} free parameters, enough to follow the clusters themselves, "
            f"so the branching ratio may be too low; compare with {remedy}"
        )


def _heavy_marks(sample: Sample, model: Model) -> Iterator[str]:
    """By Hill's estimate of the tail index of the impacts. Below 2 they have no variance."""
    sizes = impacts(sample, model)
    if len(sizes) < 30:
        return
    count = min(int(2 * math.sqrt(len(sizes))), len(sizes) // 5)
    top = np.partition(sizes, -count - 1)[-count - 1 :]
    if top[0] > 0 and np.log(top[1:] / top[0]).mean() > 1 / 2.2:
        yield (
            f"the largest {count / len(sizes):.1%} of the marks have "
            f"{top[1:].sum() / sizes.sum():.0%} of the offspring, and larger ones will come; the "
            "branching ratio holds for these marks, and in the long run it may be well above its "
            "interval, so quote it with the marks' range"
        )


def _marks_by_type(sample: Sample, model: Model) -> Iterator[str]:
    """The model has one law of the marks. Types with other marks do not breed as it says."""
    if not (isinstance(model.kernel, MultiExpSum) and len(sizes := impacts(sample, model))):
        return
    codes = np.concatenate([w.codes for w in sample.windows if w.codes is not None])
    counts = np.maximum(np.bincount(codes, minlength=len(model.types)), 1)
    means = np.bincount(codes, sizes, len(counts)) / counts
    clear = np.abs(means - 1) > 0.05 + 4 * sizes.std() / np.sqrt(counts)
    if (clear := clear & (counts > 1)).any():
        ratio = np.abs(np.linalg.eigvals(model.kernel.branching_matrix * means)).max()
        code = int(np.argmax(np.abs(means - 1) * clear))
        yield (
            f"the marks differ by type: those of {model.types[code]!r} have a mean impact of "
            f"{means[code]:.3g}, where the model draws all from one law with a mean of 1; scores "
            "and waits allow for that, but counts and simulations do not, and with each type's own "
            f"marks the branching ratio is {ratio:.4g}; scale each type's marks to a like size"
        )


def impacts(sample: Sample, model: Model) -> Floats:
    """The factor that each event's mark puts on its offspring; empty without marks."""
    marks = [window.marks for window in sample.windows if window.marks is not None]
    return model.impact(np.concatenate(marks)) if model.impact and marks else np.empty(0)


def _clock(sample: Sample, model: Model) -> Iterator[str]:
    merged, kept = sum(window.merged for window in sample.windows), len(sample)
    if merged > _HEAVY_TIES * (merged + kept):
        yield (
            f"{merged / (merged + kept):.0%} of the rows were ties and were merged, so the model "
            'counts distinct times; if the clock is coarse, `ties="rounded"` fits the process '
            'behind it, and `ties="spread"` is a quick way to count rows'
        )
    if _fastest_decay(model) * (tick := sample.shortest_gap) > 0.2 and _on_a_clock(sample):
        yield (
            f"a decay is at the clock's resolution of {tick:.3g}, so it describes the clock as "
            'much as the events; use `ties="rounded"`, lower `order`, or fix the decays'
        )


def _fastest_decay(model: Model) -> float:
    kernel = model.kernel
    if kernel is None or isinstance(kernel, Histogram | Spline):
        return 0.0
    if isinstance(kernel, Omori | TaperedOmori):
        return 1 / kernel.offset
    return float(np.max(kernel.decays, where=np.array(kernel.weights) > 1e-3, initial=0))


def _on_a_clock(sample: Sample) -> bool:
    """Whether the shortest gap recurs, as the tick of a clock does."""
    return int(np.count_nonzero(np.abs(sample.gaps / sample.shortest_gap - 1) < 0.01)) >= 5


def _misfit(request: Request, model: Model) -> Iterator[str]:
    if faults := misfits(request, model):
        remedy = "try another `order`, `kernel` or `rate`" + _or_auto(request)
        remedy = "judge it by its forecasts" if request.chosen else remedy
        yield (
            f"the model does not describe the events: its residuals {' and '.join(faults)}; so the "
            "estimates may be off by more than their errors; "
            + ("try a higher `order`" if model.types else remedy)
        )


def misfits(request: Request, model: Model) -> list[str]:
    """How the residuals of the first events fail their tests, if they do."""
    windows = _residuals.first_events(request.sample)
    try:
        uniforms = _residuals.Residuals.of(model, windows).uniforms
    except StreamHawkesError:
        return []
    if (count := len(uniforms)) < 20:
        return []
    lags, share = _residuals.default_lags(count), count / len(request.sample)
    distance, box = _residuals.ks_distance(uniforms), _residuals.ljung_box(uniforms, lags)
    ks, portmanteau = 2 * math.exp(-2 * count * distance**2), f_tail(box / lags, lags)
    # The laws for fitted events cost some passes, so they are asked only where they could decide.
    if share > 0.2 and min(ks, portmanteau) > TEST_LEVEL and (ks < 0.4 or portmanteau < 0.05):
        laws = _residuals.FittedLaws(model, windows, [*request.fixed.values()], share)
        ks, portmanteau = laws.ks(distance, count), laws.ljung_box(box, lags)
    tests = {"are not Exp(1)": ks, "are correlated": portmanteau}
    return [fault for fault, p_value in tests.items() if p_value < TEST_LEVEL]
