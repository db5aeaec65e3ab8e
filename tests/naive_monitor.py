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


def tallies_of(factor, gaps, shares):
    """The totals as a sum sees them, from the gaps in expected events.

    `shares` are what an event was expected to add to the tempered count, in each gap.
    """
    tallies, lull = [(0.0, 0.0)], 1.0
    for gap, share in zip(gaps, shares, strict=True):
        tempered, (observed, expected) = min(0.2 + 10 * gap, 1), tallies[-1]
        if factor == 0:
            count, due = 1, gap / max(lull, 1)
        else:
            count, due = (tempered, gap * share) if 1 < factor < 10 else (1, gap)
        tallies += [(observed, expected + due), (observed + count, expected + due)]
        lull = 0.9 * lull + 0.1 * min(gap, 10)
    return tallies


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
