"""Compiled passes over the hidden numbers of immigrants.

Given the last q of those, e_l is Poisson(rate), and X_l - e_l is Poisson with the mean
m_l = known_l + sum_k ma_k e_(l-k), where `known` is the part that the past counts decide.
"""

import math

import numpy as np

from streamhawkes._base import Floats, Ints
from streamhawkes._numeric.jit import jit

Given = tuple[Ints, Floats, float, Floats]
"""The counts, `known`, the rate and ma."""

_Means = tuple[Floats, Floats, Floats]


@jit
def _log_poisson(count: int, mean: float) -> float:
    return (count * math.log(mean) if count else 0.0) - mean - math.lgamma(count + 1.0)


@jit
def digits(counts: Ints, bin_: int, state: int, out: Ints) -> None:
    """The immigrants 1, 2, ... bins before one, in a state; the latest is the lowest digit."""
    for k in range(len(out)):
        base = counts[bin_ - 1 - k] + 1 if k < bin_ else 1
        out[k], state = state % base, state // base


@jit
def _mean(known: float, ma: Floats, recent: Ints) -> float:
    for k in range(len(ma)):
        known += ma[k] * recent[k]
    return known


@jit
def _splits(count: int, rate: float) -> Floats:
    """The part of the log probability of e immigrants and count - e others that m is not in."""
    out = np.empty(count + 1)
    for e in range(count + 1):
        out[e] = _log_poisson(e, rate) - math.lgamma(count - e + 1.0)
    return out


@jit
def forward(given: Given, edges: Ints) -> tuple[Floats, Floats]:
    """Each count's log probability; and the law of the state before bin l, from edges[l] on."""
    counts, known, rate, ma = given
    laws, scores, recent = np.zeros(edges[-1]), np.zeros(len(counts)), np.empty(len(ma), np.int64)
    laws[0] = 1.0
    for i, count in enumerate(counts):
        old, new = laws[edges[i] : edges[i + 1]], laws[edges[i + 1] : edges[i + 2]]
        splits, kept, top = _splits(count, rate), len(new) // (count + 1), -math.inf
        logs = np.empty((len(old), count + 1))
        for state in range(len(old)):
            digits(counts, i, state, recent)
            mean = _mean(known[i], ma, recent)
            base, slope = math.log(old[state]) - mean, math.log(mean)
            for e in range(count + 1):
                logs[state, e] = base + splits[e] + ((count - e) * slope if e < count else 0.0)
                top = max(top, logs[state, e])
        if top == -math.inf:
            scores[i] = top
            break
        for state in range(len(old)):
            for e in range(count + 1):
                new[state % kept * (count + 1) + e] += math.exp(logs[state, e] - top)
        total = new.sum()
        new /= total
        scores[i] = top + math.log(total)
    return scores, laws


@jit
def backward(given: Given, edges: Ints, scores: Floats, laws: Floats) -> _Means:
    """Given all counts, the means of e_l, of r_l = (X_l - e_l) / m_l, and of sum r_l e_(l-k)."""
    counts, known, rate, ma = given
    immigrants, ratios, crossed = np.zeros(len(counts)), np.zeros(len(counts)), np.zeros(len(ma))
    later, recent = laws[edges[-2] :].copy(), np.empty(len(ma), np.int64)
    for i in range(len(counts) - 1, -1, -1):
        count = counts[i]
        old, new = laws[edges[i] : edges[i + 1]], laws[edges[i + 1] : edges[i + 2]]
        splits, kept, earlier = _splits(count, rate), len(new) // (count + 1), np.zeros(len(old))
        for state in range(len(old)):
            digits(counts, i, state, recent)
            mean, others = _mean(known[i], ma, recent), 0.0
            base, slope = math.log(old[state]) - mean - scores[i], math.log(mean)
            for e in range(count + 1):
                target = state % kept * (count + 1) + e
                if new[target] > 1e-300:
                    log = base + splits[e] + ((count - e) * slope if e < count else 0.0)
                    chance = math.exp(log) / new[target] * later[target]
                    earlier[state] += chance
                    immigrants[i] += e * chance
                    others += (count - e) * chance
            if others > 0:
                ratios[i] += others / mean
                for k in range(len(ma)):
                    crossed[k] += others / mean * recent[k]
        later = earlier
    return immigrants, ratios, crossed


@jit
def sweep(given: Given, hidden: Ints, sweeps: int, rng: np.random.Generator) -> _Means:
    """What `backward` gives, as means over Metropolis sweeps that go on from `hidden`."""
    counts, known, rate, ma = given
    n, q = len(counts), len(ma)
    immigrants, ratios, crossed, means = np.zeros(n), np.zeros(n), np.zeros(q), np.empty(n)
    for _ in range(sweeps):
        for i in range(n):
            means[i] = known[i] + 1e-300
            for k in range(min(q, i)):
                means[i] += ma[k] * hidden[i - 1 - k]
        for i in range(n):
            if counts[i] == 0:
                continue
            reach = 1 + int(math.sqrt(min(rate, counts[i]) / (1 + ma.sum())))
            step = (1 + int(rng.random() * reach)) * (1 if rng.random() < 0.5 else -1)
            old, new = hidden[i], hidden[i] + step
            if not 0 <= new <= counts[i]:
                continue
            gain = _log_poisson(new, rate) + _log_poisson(counts[i] - new, means[i])
            gain -= _log_poisson(old, rate) + _log_poisson(counts[i] - old, means[i])
            for k in range(min(q, n - 1 - i)):
                others, mean = counts[i + 1 + k] - hidden[i + 1 + k], means[i + 1 + k]
                gain -= step * ma[k]
                if others:
                    gain += others * math.log(_moved(mean, step * ma[k]) / mean)
            if math.log(rng.random()) < gain:
                hidden[i] = new
                for k in range(min(q, n - 1 - i)):
                    means[i + 1 + k] = _moved(means[i + 1 + k], step * ma[k])
        for i in range(n):
            ratio = (counts[i] - hidden[i]) / means[i] / sweeps
            immigrants[i], ratios[i] = immigrants[i] + hidden[i] / sweeps, ratios[i] + ratio
            for k in range(min(q, i)):
                crossed[k] += ratio * hidden[i - 1 - k]
    return immigrants, ratios, crossed


@jit
def _moved(mean: float, change: float) -> float:
    return mean + change if mean + change > 1e-13 * mean else 1e-300


@jit
def particles(given: Given, size: int, rng: np.random.Generator) -> tuple[float, Ints]:
    """A fully adapted particle filter: the log-likelihood, and draws of the last q immigrants."""
    counts, known, rate, ma = given
    states, spare = np.zeros((size, len(ma)), np.int64), np.zeros((size, len(ma)), np.int64)
    means, logs, total = np.empty(size), np.empty(size), 0.0
    for i, count in enumerate(counts):
        for k in range(size):
            means[k] = rate + _mean(known[i], ma, states[k])
            logs[k] = (count * math.log(means[k]) if count else 0.0) - means[k]
        top = logs.max()
        if top == -math.inf:
            return top, states
        reached = np.cumsum(np.exp(logs - top))
        total += top + math.log(reached[-1] / size) - math.lgamma(count + 1.0)
        shift, parent = rng.random(), 0
        for k in range(size):
            while reached[parent] < (k + shift) / size * reached[-1]:
                parent += 1
            for j in range(1, len(ma)):
                spare[k, j] = states[parent, j - 1]
            spare[k, 0] = rng.binomial(count, min(rate / means[parent], 1.0)) if count else 0
        states, spare = spare, states
    return total, states
