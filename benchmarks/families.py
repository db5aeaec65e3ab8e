"""The renewal likelihood beside the plain scalar filter that anyone would write first."""

import math

import numba
import numpy as np

import streamhawkes as sh

from harness import OURS, agree, race, row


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


JOBS = [renewal_likelihood]
