"""Slow, obvious twins of the shot-noise filter: sums over which events are immigrants."""

import itertools
import math

import numpy as np
from scipy import integrate, special

import streamhawkes as sh
from streamhawkes.events._windows import Window
from streamhawkes.filters._kernel_sums import excitation_of
from streamhawkes.filters._likelihood import state_for

import naive


def arma(rate=0.6, size=2.5, decay=1.3, weights=(0.4,), decays=(3.0,), **options):
    burst = options.pop("burst", None) or sh.ExpSum(weights=[size], decays=[decay])
    kernel = options.pop("kernel", None)
    if kernel is None and weights:
        kernel = sh.ExpSum(weights=weights, decays=decays)
    return sh.Model(immigration=sh.ShotNoise(rate=rate, kernel=burst, **options), kernel=kernel)


STEPS = sh.PiecewiseRate(edges=[0, 1, 2.65, 4, 30, 52], rates=[0.3, 1.2, 0.1, 0.5, 0.2])
CYCLE = sh.PeriodicRate(period=1.5, phase=0.2, rates=[0.2, 1.1, 0.0, 0.5])

VARIANTS = {
    "arma": arma(0.3),
    "neyman-scott": arma(0.3, weights=None),
    "exponential marks": arma(0.3, marks="exponential", weights=[0.3, 0.2], decays=[0.5, 20]),
    "gamma marks": arma(0.3, marks="gamma", mark_shape=2.5),
    "hidden": arma(0.4, observed=False),
    "hidden neyman-scott": arma(0.4, weights=None, observed=False, marks="exponential"),
    "contagion": arma(0.3, observed=False, background=0.2, marks="gamma", mark_shape=0.7),
    "piecewise": arma(STEPS),
    "periodic": arma(CYCLE, marks="exponential"),
    "hidden piecewise": arma(STEPS, observed=False, background=0.1),
    "hidden periodic": arma(CYCLE, observed=False),
    "omori": arma(0.3, kernel=sh.Omori(weight=0.5, exponent=1.6, offset=0.05)),
}

TABLE_2, TABLE_3 = arma(0.1, 5, 0.5, [0.5], [10]), arma(0.1, 5, 2, [0.5], [4])
"""The paper's simulated models: bursts twenty times slower than self-excitation, and only twice."""


def truth(model):
    """A model's parameters, by the names that a fit gives them."""
    shots, named = model.immigration, {}
    for prefix, kernel in (("burst_", shots.kernel), ("", model.kernel)):
        if isinstance(kernel, sh.Omori):
            named |= {f"{prefix}exponent": kernel.exponent, f"{prefix}offset": kernel.offset}
            named["burst_size" if prefix else "weight"] = kernel.weight
        elif prefix and isinstance(kernel, sh.ExpSum):
            named |= {"burst_size": kernel.weights[0], "burst_decay": kernel.decays[0]}
        elif kernel is not None:
            for name in ("weights", "decays"):
                values = enumerate(getattr(kernel, name, ()))
                named |= {f"{prefix}{name}[{j}]": value for j, value in values}
    if isinstance(shots.rate, float):
        named["rate"] = shots.rate
    else:
        named |= {f"rates[{k}]": rate for k, rate in enumerate(shots.rate.rates)}
    extra = {"mark_shape": shots.mark_shape, "background": shots.background}
    return named | {name: value for name, value in extra.items() if value}


def smoothed(model, times, start, end):
    """The product's exact posterior."""
    window = Window(np.array(times, float), start, end)
    return state_for(model, window).posterior(window, excitation_of(model, window)[0])


def rate_at(shots, t):
    return shots.rate if isinstance(shots.rate, float) else float(shots.rate(t))


def over_rate(shots, function, start, end):
    """The integral of the immigrants' rate times a function, step by step."""
    edges = [start, end, *(end - np.geomspace(1e-4, 1, 5))]
    if isinstance(shots.rate, sh.PiecewiseRate):
        edges += shots.rate.edges
    if isinstance(shots.rate, sh.PeriodicRate):
        width = shots.rate.period / len(shots.rate.rates)
        edges += [shots.rate.phase + k * width for k in range(-9, int(end / width) + 1)]
    edges = sorted({edge for edge in edges if start <= edge <= end})
    return math.fsum(
        rate_at(shots, (a + b) / 2) * integrate.quad(function, a, b, epsabs=0, epsrel=1e-12)[0]
        for a, b in itertools.pairwise(edges)
    )


def log_mark_moment(shots, children, area):
    """log E[Y^children exp(-Y area)] for the burst's mark Y."""
    if shots.marks is None:
        return -area
    shape = shots.mark_shape or 1.0
    rising = special.gammaln(shape + children) - special.gammaln(shape)
    return rising + shape * math.log(shape) - (shape + children) * math.log(shape + area)


def log_burst(shots, lags):
    kernel = shots.kernel
    if isinstance(kernel, sh.ExpSum) and len(kernel.decays) == 1:
        return ln(kernel.weights[0] * kernel.decays[0]) * len(lags) - kernel.decays[0] * sum(lags)
    return sum(ln(kernel(lag)) for lag in lags)


def ln(value):
    return math.log(value) if value > 0 else -math.inf


def histories(model, times, start, end):
    """Each way to explain the scored events: its log density, and each event's cause."""
    shots, scored = model.immigration, [t for t in times if t > start]
    excitations = [naive.excitation(model, times, t) for t in scored]
    area = shots.kernel.integral
    common = -naive.kernel_integral(model, times, start, end) - shots.background * (end - start)
    if shots.observed:
        common -= over_rate(shots, lambda s: 1.0, start, end)
    else:
        seen = lambda s: -math.expm1(log_mark_moment(shots, 0, area(end - s)))  # noqa: E731
        common -= over_rate(shots, seen, start, end)
    known = {}

    def cluster(members):
        if members not in known:
            head, size = members[0], len(members)
            if shots.observed:
                lags = [t - head for t in members[1:]]
                value = (log_burst(shots, lags) if lags else 0) + log_mark_moment(
                    shots, size - 1, area(end - head)
                )
                known[members] = value + (ln(rate_at(shots, head)) if head > start else 0)
            else:

                def log_density(s):
                    moment = log_mark_moment(shots, size, area(end - s))
                    return log_burst(shots, [t - s for t in members]) + moment

                top = max(log_density(s) for s in np.linspace(start, head, 9))
                scaled = over_rate(shots, lambda s: math.exp(log_density(s) - top), start, head)
                known[members] = top + ln(scaled)
        return known[members]

    def extend(i, clusters, total, causes):
        if i == len(scored):
            yield common + total + sum(map(cluster, clusters)), causes
            return
        t = scored[i]
        for rate, cause in ((excitations[i], "self_excited"), (shots.background, "immigrant")):
            if rate > 0:
                yield from extend(i + 1, clusters, total + math.log(rate), (*causes, cause))
        first = "immigrant" if shots.observed else "burst"
        yield from extend(i + 1, (*clusters, (t,)), total, (*causes, first))
        for k, members in enumerate(clusters):
            joined = (*clusters[:k], (*members, t), *clusters[k + 1 :])
            yield from extend(i + 1, joined, total, (*causes, "burst"))

    seeded = shots.observed and len(scored) < len(times)
    return extend(0, ((start,),) if seeded else (), 0.0, ())


def enumerate_causes(model, times, start, end):
    """The log-likelihood, and for each cause its probability at each scored event."""
    logs, causes = map(np.array, zip(*histories(model, times, start, end), strict=True))
    total = special.logsumexp(logs)
    names = ("immigrant", "burst", "self_excited")
    return total, {name: np.exp(logs - total) @ (causes == name) for name in names}


def untrimmed_log_likelihood(model, times, end, size):
    """The recursion in logarithms on a vector of fixed size, for unmarked, observed immigrants."""
    shots, k = model.immigration, np.arange(size)
    mean, decay = shots.kernel.weights[0], shots.kernel.decays[0]
    sizes = k * math.log(mean) - mean - special.gammaln(k + 1)
    table = np.where(k[:, None] >= k, sizes[k[:, None] - k], -np.inf)
    logs = np.r_[0.0, np.full(size - 1, -np.inf)]
    for gap, t in zip(np.diff(times, prepend=0), times, strict=True):
        v = logs - k * decay * gap
        shot = math.log(shots.rate) + special.logsumexp(table + v, axis=1)
        burst = np.r_[v[1:] + np.log(decay * k[1:]), -np.inf]
        logs = np.logaddexp(np.logaddexp(shot, burst), v + ln(naive.excitation(model, times, t)))
    total = special.logsumexp(logs - k * decay * (end - times[-1]))
    return total - shots.rate * end - naive.kernel_integral(model, times, 0, end)
