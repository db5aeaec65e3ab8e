"""Scores for how well the rows bear out a guess at their time.

A scorer takes the rows as one candidate reads them, and gives a score like a log-likelihood: 3 is a
clear sign for the candidate, 12 is beyond doubt, and a negative score counts against it.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import polars as pl

from streamhawkes._base import Floats, Ints
from streamhawkes.io.columns._names import DAY_WORDS, words
from streamhawkes.io.columns._parts import FRACTIONS, Parts
from streamhawkes.io.times import COMPACT

NEVER = -100.0
"""The score that rules a candidate out."""
FEW_ROWS = 8
"""Fewer rows than this are in order, or evenly spread, by chance too often to show anything."""

_DAY = 86_400


@dataclass(frozen=True)
class Trial:
    """The rows as one candidate reads them, without those that it cannot read.

    Attributes:
        parts: the candidate's columns, with their roles.
        raw: the times, as integer nanoseconds or as floats.
        keys: each row's stream, if the input has several.
        column: gives the rows' values in the column with an index.
        others: by index, the names of columns that may hold a symbol or a station.
    """

    parts: Parts
    raw: Ints | Floats
    keys: pl.Series | None
    column: Callable[[int], pl.Series]
    others: dict[int, str]

    @cached_property
    def times(self) -> Floats:
        """The times since the first row's, in seconds or in the numbers' own unit."""
        if self.raw.dtype.kind == "f":
            return np.asarray(self.raw.clip(-1e150, 1e150) - self.raw[0].clip(-1e150, 1e150))
        seconds, nanos = np.divmod(self.raw, 10**9)
        return np.asarray(seconds - seconds[0] + (nanos - nanos[0]) / 1e9)

    @cached_property
    def steps(self) -> Floats:
        """The time from each row to the next of its key, which is negative where it goes back."""
        if self.keys is None:
            return np.diff(self.times)
        frame = pl.DataFrame({"key": self.keys, "time": self.times})
        return frame.select(pl.col("time").diff().over("key")).drop_nulls()[:, 0].to_numpy()

    @cached_property
    def against(self) -> tuple[int, int]:
        """How many steps go against the file's direction, and how many steps there are."""
        rises, falls = np.count_nonzero(self.steps > 0), np.count_nonzero(self.steps < 0)
        return int(min(rises, falls)), int(rises + falls)

    @property
    def numbers(self) -> Floats:
        """The values of the time's first column as they are written, 0 where they are no number."""
        return _floats(self.column(self.parts[0][1]))

    @property
    def span(self) -> float:
        return float(np.ptp(self.times))

    @property
    def is_shuffled(self) -> bool:
        against, steps = self.against
        return steps >= 4 and against >= 0.2 * steps

    def part(self, *roles: str) -> tuple[str, pl.Series]:
        """The last part that has one of these roles, as text."""
        role, index = next(part for part in reversed(self.parts) if part[0] in roles)
        return role, self.column(index).cast(pl.String)


Scorer = Callable[[Trial], float]


def order(trial: Trial) -> float:
    """Files are mostly in order, oldest or newest first, so needing a sort counts against one."""
    against, steps = trial.against
    if not against:
        return 0.0
    back = -trial.steps if np.sum(trial.steps > 0) > against else trial.steps
    # One long step back is no less telling among the many short ones of a noisy clock.
    far = back.max() > trial.span / 4
    cost = 6.5 * (1 + far) + 6 * min(4 * against / steps, 1) + math.log(against) / 2
    return -float(min(cost, 0.9 * (steps - 1)))


def few_ties(trial: Trial) -> float:
    """Most rows tie when a part of the time has been dropped."""
    return -4.0 * (len(trial.steps) >= FEW_ROWS and 2 * trial.against[1] < len(trial.steps))


def no_count(trial: Trial) -> float:
    """Numbers that go up by one are a row's number or an id."""
    steps = np.abs(np.diff(trial.numbers))
    return -12.0 * (len(steps) >= 3 and np.mean(steps == 1) > 0.9)


def could_be_time(trial: Trial) -> float:
    """Among unnamed numbers, a time is in order, changes, and does so unevenly."""
    against, steps = trial.against
    sizes = np.abs(trial.steps[trial.steps != 0])
    if steps < FEW_ROWS or against > steps / 50:
        return NEVER
    return NEVER * bool(np.mean(np.isclose(sizes, np.median(sizes), rtol=1e-6)) > 0.7)


def as_gaps(trial: Trial) -> float:
    """Gaps are in no order, and most are far smaller than the largest."""
    values = trial.numbers
    if not replace(trial, raw=values).is_shuffled:
        return NEVER
    # Times that arrive a little out of order still stay close to their neighbours.
    if (
        len(values) > 20
        and np.median(np.abs(np.diff(np.searchsorted(np.sort(values), values))))
        < len(np.unique(values)) / 20
    ):
        return NEVER
    low, middle, high = np.quantile(values, [0, 0.5, 1])
    skewed = middle - low < (high - low) * min(0.33, 0.5 - 1.1 / math.sqrt(len(values)))
    return 40.0 * bool(skewed)


def as_compact(trial: Trial) -> float:
    """A plain number is seldom a time of day in every row, and skips no 60 to 99."""
    role, text = trial.part(*COMPACT)
    numbers = _floats(text) / 10 ** max(COMPACT[role] - 6, 0)
    clocks = numbers // 10_000 * 3600 + numbers // 100 % 100 * 60 + numbers % 100
    score = 5.0 * text.str.contains("^0[0-9]").any()
    if (cells := len(np.unique(numbers // 1 % 100))) >= FEW_ROWS and np.ptp(clocks) > 0:
        score += 0.6 * cells * math.log(np.ptp(numbers) / np.ptp(clocks))
    # A narrower form explains the digits better than one whose hours are all 0.
    return min(float(score), 20.0) - 8.0 * bool(numbers.max() < (100 if role == "hhmm" else 10_000))


def fills_the_day(trial: Trial) -> float:
    """In too small a unit, a count since midnight keeps every event close to midnight."""
    return -12.0 * bool((trial.raw // 10**9 % _DAY).max() < _DAY / 20)


def orders_the_day(trial: Trial) -> float:
    """A time of day puts the rows of one day in order."""
    steps = np.diff(trial.times)[np.diff(trial.raw // 10**9 // _DAY) == 0]
    return float(np.clip(0.7 * abs(np.sign(steps).sum()) - 3 * trial.against[0], 0, 14))


def has_several_days(trial: Trial) -> float:
    """Only a count that starts again each day shows that it is a time of day."""
    return 0.0 if len(np.unique(trial.raw // 10**9 // _DAY)) > 1 else -3.0


def days_rise(trial: Trial) -> float:
    """A day's number that goes back is that of a month or a week."""
    steps = np.diff(_floats(trial.part("days")[1]))
    return -40.0 * ((steps < 0).any() and (steps > 0).any())


def as_fraction(trial: Trial) -> float:
    """Parts of a second are evenly spread, and put the rows of one second in order."""
    seconds, nanos = np.divmod(trial.raw if trial.raw.dtype.kind == "i" else trial.raw * 1e9, 10**9)
    tied, steps = np.diff(seconds) == 0, np.diff(nanos)
    steps = steps[tied] * (-1 if seconds[-1] < seconds[0] else 1)
    score = np.clip(0.7 * np.sum(steps > 0) - 3 * np.sum(steps < 0), -14, 14)
    even = trial.raw.dtype.kind == "f" or _is_even(np.asarray(np.unique(trial.raw) % 10**9 / 1e9))
    return float(score if even else min(score, 0) - 12)


def as_unnamed_fraction(trial: Trial) -> float:
    """`as_fraction` for a column whose name says nothing, and that may well be a counter."""
    role, text = trial.part("digits", *FRACTIONS)
    numbers = _floats(text)
    steps = np.diff(numbers)
    if len(steps) >= 2 and ((steps == 1).all() or (steps == 0).all()):
        return -20.0
    if len(steps) >= FEW_ROWS and trial.span > 2 and np.mean(steps >= 0) > 0.9:
        return -20.0
    score = as_fraction(trial)
    if role == "digits":
        return score + _as_digits(text)
    return score + 3.5 * (role != "ms" and len(steps) >= 2 * FEW_ROWS)


def _as_digits(text: pl.Series) -> float:
    """What follows a decimal mark has leading zeros, and one width or no zero at its end."""
    widths, count = text.str.len_bytes().to_numpy(), len(text)
    if text.str.contains("^0[0-9]").any():
        return 8.0
    if text.str.ends_with("00").all():
        return -4.0
    if widths.min() == widths.max():
        if widths[0] % 3 == 0:
            return 5 - 0.1 * count
        return -4.0 * (count >= FEW_ROWS and not (text == "0").any())
    if text.str.contains("[0-9]0$").any():
        return -12.0
    full = widths.max() % 3 == 0 and np.mean(widths == widths.max()) > 0.7
    return 5 - 0.1 * count if full else -4.0 * (count >= FEW_ROWS)


def as_seconds(trial: Trial) -> float:
    """Seconds are evenly spread over the minute, as a magnitude or a depth is not."""
    return 0.0 if _is_even(_floats(trial.part("second")[1]) / 60) else -30.0


def midnights(trial: Trial) -> float:
    """Rows that go back have passed midnight, unless they are late or of another symbol."""
    days = trial.raw // 10**9 // _DAY
    if not len(rows := np.flatnonzero(np.diff(days))):
        return 0.0
    clocks, direction = trial.raw // 10**9 % _DAY, np.sign(days[rows[0] + 1] - days[rows[0]])
    steps = np.sign(np.diff(clocks)) * direction
    if np.sum(steps < 0) > max(0.35 * np.count_nonzero(steps), 1):
        return NEVER
    # After a row that was reported late, the next goes on from the one before it.
    later = clocks[np.minimum(rows + 2, len(clocks) - 1)] - clocks[rows]
    earlier = clocks[rows + 1] - clocks[np.maximum(rows - 1, 0)]
    strays = (later * direction >= 0) | (earlier * direction >= 0)
    if strays.all() and len(clocks) > 2 * FEW_ROWS * len(rows):
        return NEVER
    for index, name in trial.others.items():
        values = trial.column(index)
        changes = np.flatnonzero((values[1:] != values[:-1]).fill_null(False).to_numpy())
        blocks = np.isin(rows, changes).all() and len(changes) <= 2 * len(rows)
        if blocks and not words(name) & (DAY_WORDS | {"weekday", "dow"}):
            return NEVER if trial.keys is None and trial.span > _DAY else 0.0
    return 6.5 * (trial.span < _DAY / 4 and trial.keys is None)


def varied_days(trial: Trial) -> float:
    """Many dates on few days of the month are dates whose year was taken for the day."""
    dates = np.unique(trial.raw // 10**9 // _DAY).astype(np.int64).astype("datetime64[D]")
    days = np.unique(dates - dates.astype("datetime64[M]"))
    return -12.0 * (len(days) < min(len(dates) / 3, 15))


def is_overnight(trial: Trial) -> bool:
    """Whether some midnight is passed in a silence so long that the rows may be of one day."""
    passed = np.diff(trial.raw // 10**9 // _DAY) != 0
    return bool((np.abs(np.diff(trial.times))[passed] > _DAY / 2).any())


def _floats(values: pl.Series) -> Floats:
    if values.dtype == pl.String:
        values = values.str.replace(",", ".", literal=True)
    numbers = values.cast(pl.Float64, strict=False).to_numpy()
    return np.asarray(np.nan_to_num(numbers).clip(-1e150, 1e150))


def _is_even(shares: Floats) -> bool:
    """Kolmogorov's test of an even spread between 0 and 1, at a level of 0.001, on any lattice."""
    count = len(shares)
    distance = np.abs(np.sort(shares) - (np.arange(count) + 0.5) / count).max()
    return bool(distance < 1.95 / math.sqrt(count) + 1 / len(np.unique(shares)) + 0.05)
