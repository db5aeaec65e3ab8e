"""The monitor's evidence and its tail, by their definitions."""

import math

from scipy.optimize import brentq


def page_sum(factor, tallies):
    """The largest log-likelihood ratio over all onsets, and its onset's index.

    `tallies` are the totals of observed and expected events, just before and just after each event.
    """
    observed, expected = tallies[-1]

    def ratio(onset):
        count, due = observed - tallies[onset][0], expected - tallies[onset][1]
        if factor == 0:
            return due if count == 0 else -math.inf
        return count * math.log(factor) - (factor - 1) * due

    onset = max(reversed(range(len(tallies))), key=ratio)
    return ratio(onset), onset


def silences(gaps):
    """Each gap, in expected events, over the decayed mean of those before it if that is above 1."""
    lull, found = 1.0, []
    for gap in gaps:
        found.append(gap / max(lull, 1))
        lull = 0.9 * lull + 0.1 * min(gap, 10)
    return sorted(found, reverse=True)


def peaks(values):
    """The highest value in each stretch that has come back to 0."""
    found, highest = [], 0.0
    for value in values:
        if value > 0:
            highest = max(highest, value)
        elif highest:
            found, highest = [*found, highest], 0.0
    return sorted(found, reverse=True)


def threshold(lowest, number, scale, wanted):
    """The level that `wanted` peaks pass, if `number` pass `lowest`, with the scale in doubt."""

    def log_odds(level):
        return math.log(math.expm1(level / scale))

    def passing(level):
        return number * (1 + (log_odds(level) - log_odds(lowest)) / number) ** -number

    return brentq(lambda level: passing(level) - wanted, lowest, lowest + 100 * scale)
