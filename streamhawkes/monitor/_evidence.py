"""The evidence that a key's rate has changed, over every length of window and in both directions.

For each of a few factors c there is Page's sum (Biometrika 41, 1954), the log-likelihood ratio of
"the rate has been c times the expected one since some onset", at the onset that makes it largest:

    S = max(0, S + n log c - (c - 1) e)        after n events where e were expected

The onset is when S was last 0, and the stretch until it is 0 again is an *excursion*. A mild factor
adds up a small change over days, and a strong one sees a large change in a few events.
"""

import numpy as np

from streamhawkes._numeric.jit import jit_inlined

FACTORS = np.array([0.0, 0.42, 0.7, 1.5, 2.75, 13.0])
"""The sums are in this order. The first is silence, which any event takes back to 0.

The last is a flood. The other surges take a *tempered* count, in which a cluster weighs less than
its events, so that their thresholds need not allow for the largest clusters.
"""
SUMS = len(FACTORS)
SILENCE, FIRST_SURGE = 0, int(np.searchsorted(FACTORS, 1))
FIRST_STEEP, FLOOD = int(np.searchsorted(FACTORS, 2)), SUMS - 1
_LOG_FACTORS = np.r_[-1e200, np.log(FACTORS[1:])]  # Finite, as it is multiplied by counts of 0.

TALLY = np.dtype([("time", "f8"), ("observed", "f8"), ("expected", "f8")], align=True)
"""A key's running totals at a time. Two of them give what happened in between."""
Tally = np.record

PAGE_SUM = np.dtype([("value", "f8"), ("peak", "f8"), ("onset", TALLY)], align=True)
PageSum = np.record


@jit_inlined
def log_ratio(index: int, count: float, expected: float) -> float:
    """What `count` events, where so many were `expected`, add to the sum of that index."""
    return float(count * _LOG_FACTORS[index] - (FACTORS[index] - 1) * expected)


@jit_inlined
def copy_tally(target: Tally, source: Tally) -> None:
    target.time, target.observed, target.expected = source.time, source.observed, source.expected


@jit_inlined
def restart(page: PageSum, now: Tally) -> None:
    """End the excursion."""
    page.value = page.peak = 0.0
    copy_tally(page.onset, now)
