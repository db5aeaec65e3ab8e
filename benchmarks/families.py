"""Likelihoods beside the plain filters that anyone would write first, and how work grows."""

import math
from functools import partial

import numba
import numpy as np
from scipy import stats

import streamhawkes as sh

from harness import OURS, agree, growth_row, hawkes, race, row


@numba.njit
def plain_renewal(times, shape, scale, w, b):
    """Weibull immigration and one exponential, from 0 to the last event."""
    origins, weights, totals = np.zeros((3, len(times) + 1))
    weights[0], count, sums, last, value = 1.0, 1, 0.0, 0.0, 0.0
    for time in times:
        kept = math.exp(-b * (time - last))
        excitation, immigrant, total = w * b * sums * kept, 0.0, 0.0
        for j in range(count):
            age = time - origins[j]
            cumulative = (age / scale) ** shape
            survived = weights[j] * math.exp(totals[j] - cumulative)
            immigrant += survived * shape * cumulative / age
            weights[j], totals[j] = survived * excitation, cumulative
            total += weights[j]
        total += immigrant
        value += math.log(total) - w * sums * (1 - kept)
        origins[count], weights[count], totals[count] = time, immigrant, 0.0
        alive = 0
        for j in range(count + 1):
            if weights[j] > 1e-12 * total:
                origins[alive], weights[alive], totals[alive] = (
                    origins[j],
                    weights[j] / total,
                    totals[j],
                )
                alive += 1
        count, sums, last = alive, 1 + sums * kept, time
    return value


def renewal_likelihood():
    immigration = sh.Renewal(law="weibull", shape=0.5, scale=1.0)
    model = sh.Model(immigration=immigration, kernel=sh.ExpSum(weights=[0.5], decays=[2.0]))
    times = sh.simulate(model, 200_000, seed=1)
    seconds, answers = race(
        {
            OURS: lambda: sh.log_likelihood(model, times, start=0),
            "a plain numba filter": lambda: plain_renewal(times, 0.5, 1.0, 0.5, 2.0),
        }
    )
    agree(answers, 1e-9)
    return [row("renewal likelihood", 3, seconds, len(times))]


@numba.njit
def plain_arma(times, end, mu, sizes, a, w, b):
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


def arma_likelihood():
    model, end = arma(), 1e5
    times, sizes = sh.simulate(model, end=end, seed=1), stats.poisson(5).pmf(np.arange(60))
    sizes = sizes[sizes > 1e-15 * sizes.max()]
    seconds, answers = race(
        {
            OURS: lambda: sh.log_likelihood(model, times, 0, end),
            "a plain numba filter": lambda: plain_arma(times, end, 0.1, sizes, 0.5, 0.5, 10.0),
        }
    )
    agree(answers, 1e-9)
    return [row("ARMA likelihood", 3, seconds, len(times))]


def growth():
    model = hawkes(1.0, [0.5], [2.0])
    few, many = (sh.simulate(model, end, seed=1) for end in (5e5, 5e6))
    rows = []
    for job, work in {"log-likelihood": partial(sh.log_likelihood, model), "fit": sh.fit}.items():
        seconds = race({"few": partial(work, few), "many": partial(work, many)})[0]
        rows.append(growth_row(f"{job}, 10 million events", seconds["many"], seconds["few"]))
    return rows


JOBS = [renewal_likelihood, arma_likelihood, growth]
