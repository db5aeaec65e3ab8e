"""Tables of factors by weekday, each shrunk towards what like days show.

A table has a row for each weekday, and a column for each part of the day. Its factors are found in
three rounds: for all days, for working days and the weekend, and for each weekday. Each round moves
from the last only as far as its differences stand out of the noise (empirical Bayes, by moments).
So a feed without a rhythm stays flat, and a sparse one borrows from its other days.
"""

import numpy as np

from streamhawkes._base import Floats
from streamhawkes._numeric.jit import jit
from streamhawkes.adaptive._row import Row

# Habits change with the seasons, so what a day showed is half forgotten in six weeks.
_WEEKLY_KEEP = 0.5 ** (1 / 6)
# A new timetable, or a change of the clocks in a feed without a zone, cannot wait that long. So the
# last week or so may bend the hours of all days once more.
_DAILY_KEEP = 0.9
# Real counts stray by a fifth or so however large they are. So a cell of one day is worth at most
# this many events, and the busiest day does not outvote the rest.
_CELL_WORTH = 20.0
# A day whose misfit is more than this many times the usual counts for that much less.
_ODD_DAY = 3.0
# The usual misfit is a mean over about this many days.
_NOISE_DAYS = 14.0
# The first weekday of each group of days, in each round.
_ROUNDS = ((0, 7, 7, 7, 7, 7, 7, 7), (0, 5, 7, 7, 7, 7, 7, 7), (0, 1, 2, 3, 4, 5, 6, 7))


def _table(columns: int) -> np.dtype:
    return np.dtype(
        [
            ("observed", "f4", (7, columns)),  # Decayed, weighted events.
            ("flat", "f4", (7, columns)),  # The same of the events due if all factors were 1.
            ("mass", "f4", 7),  # The days' decayed weights, and the sum of their squares.
            ("squares", "f4", 7),
            ("noise", "f4"),  # A weighted count's variance for each unit of its mean.
            ("seen", "f4"),  # Days.
        ],
        align=True,
    )


HOUR_SHAPES, DAY_SIZES = _table(24), _table(1)

LAST_DAYS = np.dtype(
    [
        ("observed", "f4", 24),  # By the hour, as in a table,
        ("due", "f4", 24),  # and what the table's factors had led one to expect.
        ("excess", "f4", 24),  # The factors on top of those, less 1.
        ("mass", "f4"),
        ("squares", "f4"),
    ],
    align=True,
)


@jit
def add_day(table: Row, weekday: int, counts: Floats, flat: Floats, factors: Floats) -> float:
    """Learn from a day's `counts`, where `flat` times the present `factors` were due.

    It gives the weight that the day has got.
    """
    columns = len(counts)
    weight = 1 / (1 + flat.sum() / (columns * _CELL_WORTH))
    misfit, cells = 0.0, 0
    for column in range(columns):
        if flat[column] > 0:
            due = flat[column] * factors[column]
            # A cell in which next to nothing was due must not speak for the whole day.
            misfit += (counts[column] - due) ** 2 / (0.9 * due + 0.1 * flat[column])
            cells += 1
    misfit *= weight / max(cells, 1)

    # One cell's misfit is far less steady than the mean of many.
    limit = (_ODD_DAY if columns > 1 else _ODD_DAY**2) * max(table.noise, weight)
    if table.seen >= 7 and misfit > limit:
        weight, misfit = weight * limit / misfit, limit
    table.seen += 1
    table.noise += (max(misfit, 1e-6) - table.noise) / min((table.seen + 1) / 2, _NOISE_DAYS)

    for column in range(columns):
        observed, before = table.observed[weekday, column], table.flat[weekday, column]
        table.observed[weekday, column] = _WEEKLY_KEEP * observed + weight * counts[column]
        table.flat[weekday, column] = _WEEKLY_KEEP * before + weight * flat[column]
    table.mass[weekday] = _WEEKLY_KEEP * table.mass[weekday] + 1
    table.squares[weekday] = _WEEKLY_KEEP**2 * table.squares[weekday] + 1
    return float(weight)


@jit
def add_last_day(
    last: Row, counts: Floats, flat: Floats, factors: Floats, weight: float, noise: float
) -> None:
    """The same for the last days, whose factors are then shrunk anew. `noise` is the table's."""
    last.mass, last.squares = _DAILY_KEEP * last.mass + 1, _DAILY_KEEP**2 * last.squares + 1
    noise *= last.squares / last.mass
    due, excess = np.empty(len(counts)), 0.0
    for hour in range(len(counts)):
        due[hour] = flat[hour] * factors[hour] / (1 + last.excess[hour])
    scale = weight * counts.sum() / due.sum()
    for hour in range(len(counts)):
        last.observed[hour] = _DAILY_KEEP * last.observed[hour] + weight * counts[hour]
        last.due[hour] = _DAILY_KEEP * last.due[hour] + scale * due[hour]
        if last.due[hour] > 0:
            excess += (last.observed[hour] - last.due[hour]) ** 2 / last.due[hour] - noise
    prior = noise * last.due.sum() / excess if excess > 0 else np.inf
    for hour in range(len(counts)):
        last.excess[hour] = (last.observed[hour] - last.due[hour]) / (last.due[hour] + prior)


@jit
def shrunk_factors(table: Row) -> Floats:
    """The factor of each cell."""
    columns = table.observed.shape[1]
    factors = np.ones((7, columns))
    noise = table.noise * table.squares.sum() / max(table.mass.sum(), 1.0)
    groups_before = 0
    for edges in _ROUNDS:
        observed, due = np.zeros((7, columns)), np.zeros((7, columns))
        misfit, total, cells, groups = 0.0, 0.0, 0, 0
        for group in range(7):
            for weekday in range(edges[group], edges[group + 1]):
                for column in range(columns):
                    observed[group, column] += table.observed[weekday, column]
                    due[group, column] += table.flat[weekday, column] * factors[weekday, column]
            before = cells
            for column in range(columns):
                if due[group, column] > 0:
                    error = observed[group, column] - due[group, column]
                    misfit += error**2 / due[group, column]
                    total, cells = total + due[group, column], cells + 1
            groups += cells > before

        # The last round has already fitted a share of these cells.
        free = cells * (1 - groups_before / max(groups, 1))
        excess = misfit - noise * (free + np.sqrt(max(free, 0.0)))  # With a margin for chance.
        if excess > 0 and free > 0:
            prior = noise * total * (free / cells) / excess
            for group in range(7):
                for column in range(columns):
                    ratio = (observed[group, column] + prior) / (due[group, column] + prior)
                    for weekday in range(edges[group], edges[group + 1]):
                        factors[weekday, column] *= ratio
        groups_before = groups
    return factors
