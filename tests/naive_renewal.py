"""Renewal immigration by enumeration of every set of immigrants, with scipy's laws."""

from itertools import pairwise, product

import numpy as np
from scipy import special, stats

import naive

LAWS = {"weibull": stats.weibull_min, "gamma": stats.gamma, "lognormal": stats.lognorm}


def law_of(renewal):
    return LAWS[renewal.law](renewal.shape, scale=renewal.scale)


def enumerate_immigrants(model, times, start, end):
    """The log-likelihood, every immigrant vector, and the probability of each."""
    law, times = law_of(model.immigration), np.asarray(times)
    points = np.r_[start, times]
    with np.errstate(divide="ignore"):
        offspring = np.log([naive.excitation(model, times, t) for t in times])
        between = law.logpdf(np.abs(points[:, None] - points))
    last = law.logsf(end - points)
    vectors, logs = np.array(list(product([False, True], repeat=len(times)))), []
    for vector in vectors:
        chain = [0, *(1 + np.flatnonzero(vector))]
        gaps = sum(between[a, b] for a, b in pairwise(chain))
        logs.append(gaps + last[chain[-1]] + offspring[~vector].sum())
    total = special.logsumexp(logs)
    return total - naive.kernel_integral(model, times, start, end), vectors, np.exp(logs - total)


def unpruned_likelihood(model, times):
    """From 0 to the last event, by the forward recursion over every earlier event."""
    law, points, logs = law_of(model.immigration), np.r_[0, times], np.zeros(1)
    for i, time in enumerate(times, 1):
        immigrant = special.logsumexp(logs + law.logpdf(time - points[:i]))
        with np.errstate(divide="ignore"):
            logs = np.r_[logs + np.log(naive.excitation(model, times, time)), immigrant]
    total = special.logsumexp(logs + law.logsf(times[-1] - points))
    return total - naive.kernel_integral(model, times, 0, times[-1])
