"""A Hawkes process under covariates, by direct sums: the slow twin of `filters/_factors.py`."""

import math
from itertools import pairwise

import numpy as np

from streamhawkes.model import exponentials, steps_of


def factor(model, table, time, code=0):
    """Just before a time. `table` maps "time" and each column to a list, with None for no value."""
    total = 0.0
    for effect in model.effects:
        rows = zip(table["time"], table[effect.column], strict=True)
        known = [value for when, value in rows if when < time and value is not None]
        if known:
            value = known[-1] if effect.category is None else known[-1] == effect.category
            value = value if effect.low is None else min(max(value, effect.low), effect.high)
            coefficient = np.broadcast_to(effect.coefficient, max(len(model.types), 1))[code]
            total += coefficient * (value - effect.centre)
    return math.exp(total)


def log_likelihood(model, times, table, start, end, codes=None, rate_edges=()):
    """`rate_edges` has every time at which the model's rate changes."""
    law, codes = model.immigration, [0] * len(times) if codes is None else codes
    rates = [steps_of(rate) for rate in (law.rates if model.types else [law.rate])]
    w, b = (np.array(part, ndmin=3) for part in exponentials(model))

    def outside(time, code):
        return float(rates[code].before(time)) * factor(model, table, time, code)

    total = 0.0
    for time, code in zip(times, codes, strict=True):
        excitation = sum(
            (w[code, source] * b[code, source] * np.exp(-b[code, source] * (time - then))).sum()
            for then, source in zip(times, codes, strict=True)
            if then < time
        )
        total += math.log(outside(time, code) + excitation) if time > start else 0.0
        total -= (w[:, code] * (1 - np.exp(-b[:, code] * (end - time)))).sum()
    edges = sorted({start, end, *(t for t in (*table["time"], *rate_edges) if start < t < end)})
    for low, high in pairwise(edges):
        total -= sum(outside((low + high) / 2, code) for code in range(len(rates))) * (high - low)
    return total
