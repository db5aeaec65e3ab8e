"""The exact shot-noise filter beside a plain compiled one, and the cost of its forecasts."""

import math

import numba
import numpy as np
from scipy import stats

import streamhawkes as sh
from streamhawkes.filters._updates import Arrivals

from harness import race, table, verdict


@numba.njit
def plain_filter(times, end, mu, sizes, a, w, b):
    """The recursion as it is written down, trimmed at the same 1e-15."""
    p, v = np.zeros(4096), np.zeros(4096)
    p[0], n, total, previous, sums = 1.0, 1, 0.0, 0.0, 0.0
    for t in times:
        gap, previous = t - previous, t
        kept = math.exp(-b * gap)
        total -= mu * gap + w * sums * (1 - kept)
        excitation, sums = w * b * sums * kept, sums * kept + 1
        for k in range(n):
            v[k] = p[k] * math.exp(-k * a * gap)
        mass = 0.0
        for k in range(n + len(sizes) - 1):
            value = 0.0
            for m in range(max(0, k - n + 1), min(k + 1, len(sizes))):
                value += mu * sizes[m] * v[k - m]
            if k < n:
                value += excitation * v[k]
            if k + 1 < n:
                value += a * (k + 1) * v[k + 1]
            p[k] = value
            mass += value
        n += len(sizes) - 1
        for k in range(n):
            p[k] /= mass
        while p[n - 1] < 1e-15:
            n -= 1
        total += math.log(mass)
    gap, stay = end - previous, 0.0
    for k in range(n):
        stay += p[k] * math.exp(-k * a * gap)
    return total + math.log(stay) - mu * gap - w * sums * (1 - math.exp(-b * gap))


def arma(**options):
    bursts = sh.ShotNoise(rate=0.1, kernel=sh.ExpSum(weights=[5], decays=[0.5]), **options)
    return sh.Model(immigration=bursts, kernel=sh.ExpSum(weights=[0.5], decays=[10]))


def likelihood():
    model, end = arma(), 2e5
    times, sizes = sh.simulate(model, end=end, seed=1), stats.poisson(5).pmf(np.arange(60))
    sizes = sizes[sizes > 1e-15 * sizes.max()]
    seconds, values = race(
        {
            "plain": lambda: plain_filter(times, end, 0.1, sizes, 0.5, 0.5, 10.0),
            "streamhawkes": lambda: sh.log_likelihood(model, times, 0, end),
        }
    )
    rows = [[n, f"{s / len(times) * 1e9:.0f}", f"{values[n]:.6f}"] for n, s in seconds.items()]
    ratio = seconds["plain"] / seconds["streamhawkes"]
    rows.append(["ratio (target 3)", f"{ratio:.1f}", verdict(ratio >= 3)])
    table(f"Likelihood of {len(times):,} simulated events", ["", "ns an event", "value"], rows)


def forecasts(options):
    model = arma(**options)
    times = sh.simulate(model, end=1e4, seed=1)[:4096]
    arrivals = Arrivals(np.diff(times, prepend=0), times)
    outlook = sh.track(model, 0)._take(arrivals)[1]
    jobs = {
        "filter": lambda: sh.track(model, 0)._take(arrivals),
        "wait": outlook.expected_wait,
        "count": lambda: sh.track(model, 0)._take(arrivals)[1].expected_count(1.0),
    }
    return [f"{seconds / len(times) * 1e6:.2f}" for seconds in race(jobs)[0].values()]


if __name__ == "__main__":
    likelihood()
    variants = {
        "no marks": {},
        "exponential marks": {"marks": "exponential"},
        "gamma marks, shape 2": {"marks": "gamma", "mark_shape": 2},
        "hidden immigrants": {"observed": False},
    }
    table(
        "Streaming, in microseconds an event",
        ["model", "filter", "expected_wait", "filter and expected_count"],
        [[name, *forecasts(options)] for name, options in variants.items()],
    )
