"""Simulation from a signed kernel: the intensity is the positive part of the linear predictor.

Candidates are thinned from a bound. The kernel's own terms may be large and cancel, so the bound
is a separate sum of exponentials that lies above the kernel at every lag and only falls.
"""

import math

import numpy as np

from streamhawkes._base import Floats, Ints
from streamhawkes._numeric.jit import jit
from streamhawkes._numeric.response import add_lagged
from streamhawkes.model import LinearPredictor, SignedExpSum, Tabulated
from streamhawkes.simulate._draws import Draws


def by_signed_thinning(predictor: LinearPredictor, draws: Draws) -> tuple[Floats, Ints]:
    """Sorted event times in the window, with no past before, and their types' numbers."""
    form, d = predictor.form, predictor.form.size
    table, terms = (np.zeros((1, d, d)), 1.0), (np.zeros((d, 0)), np.zeros(0), np.zeros((0, d)))
    if isinstance(form, Tabulated):
        table = form.nodes, form.step
    else:
        terms = form.heights, np.array(form.decays), form.entries
    intercepts, length = np.array(predictor.intercepts), draws.end - draws.start
    times, codes = _thin(
        draws.rng, intercepts, table, terms, _bound(form), length, draws.budget.left
    )
    draws.budget.spend(len(times))
    return draws.start + times, codes


def _bound(form: Tabulated | SignedExpSum) -> tuple[Floats, Floats]:
    """Heights (m, j) and decays m of exponentials that cover the positive effects of type j.

    The kernel lies under a staircase whose steps end at lags that double, and a step that ends
    at x lies under e exp(-u / x).
    """
    if isinstance(form, Tabulated):
        lags = np.linspace(0, form.support, len(form.nodes))
    elif form.decays:
        first, last = 1e-3 / max(form.decays), 50 / min(form.decays)
        lags = np.r_[0, np.geomspace(first, last, math.ceil(20 * math.log(last / first)))]
    else:
        return np.zeros((0, form.size)), np.zeros(0)
    raised = np.maximum(form(lags), 0).sum(axis=1)
    # The margin covers a smooth peak between two lags.
    beyond = 1.05 * np.maximum.accumulate(raised[::-1])[::-1]
    ends = lags[1] * 2.0 ** np.arange(math.ceil(math.log2(lags[-1] / lags[1])) + 1)
    stairs = beyond[np.searchsorted(lags, np.r_[0, ends[:-1]], side="right") - 1]
    return -math.e * np.diff(stairs, axis=0, append=0), 1 / ends


@jit
def _thin(
    rng: np.random.Generator,
    intercepts: Floats,
    table: tuple[Floats, float],
    terms: tuple[Floats, Floats, Floats],
    cover: tuple[Floats, Floats],
    end: float,
    limit: int,
) -> tuple[Floats, Ints]:
    """Events on (0, end]; one more than the limit, if there would be more."""
    (nodes, step), (heights, decays, entries), (bound_heights, bound_decays) = table, terms, cover
    times, codes, count = np.empty(1024), np.empty(1024, np.int64), 0
    sums, above, rates = np.zeros(len(decays)), np.zeros(len(bound_decays)), intercepts.copy()
    floor, now = np.maximum(intercepts, 0.0).sum(), 0.0
    while count <= limit:
        bound = floor + above.sum()
        gap = rng.standard_exponential() / bound
        now += gap
        if not now <= end:
            break
        for m in range(len(above)):
            above[m] *= math.exp(-bound_decays[m] * gap)
        for i in range(len(rates)):
            rates[i] = intercepts[i]
        for c in range(len(sums)):
            sums[c] *= math.exp(-decays[c] * gap)
            for i in range(len(rates)):
                rates[i] += heights[i, c] * sums[c]
        add_lagged(nodes, step, times[:count], codes[:count], now, rates)
        level = rng.random() * bound
        for j in range(len(rates)):
            level -= max(rates[j], 0.0)
            if level < 0:
                if count == len(times):
                    times, codes = np.concatenate((times, times)), np.concatenate((codes, codes))
                times[count], codes[count] = now, j
                count += 1
                sums += entries[:, j]
                above += bound_heights[:, j]
                break
    return times[:count], codes[:count]
