"""From a wall clock's readings to instants, also through the hour that autumn repeats."""

import re

import numpy as np
import polars as pl
from numpy.typing import NDArray

from streamhawkes._base import Ints
from streamhawkes.events import instants_of
from streamhawkes.io._reading import Undecided, quote, refuse

OFFSET = r"(?P<sign>[+-])(?P<zone_hour>\d\d|\d(?!\d))(?::?(?P<zone_minute>\d\d))?"
_FIXED = re.compile(rf"(?:utc|gmt)?{OFFSET}", re.I)

_BY_HOURS = {
    -10: "hst", -9: "akst", -8: "pst akdt", -7: "mst pdt", -6: "mdt", -5: "est cdt", -4: "edt",
    0: "wet", 1: "cet west bst mez", 2: "cest eet mesz", 3: "eest msk", 8: "hkt sgt awst",
    9: "jst kst", 10: "aest", 11: "aedt", 12: "nzst", 13: "nzdt",
}  # fmt: skip
ABBREVIATIONS: dict[str, str | None] = {
    **{name: f"{hours:+03}" for hours, names in _BY_HOURS.items() for name in names.split()},
    **dict.fromkeys(("cst", "ist")),
}
"""Each one's offset; None for one that several zones use."""

_LIVE_SECONDS = 900
"""A live feed's time in the repeated hour is the one that is so near to the time before it."""


def localize(
    seconds: Ints, zone: str, values: pl.Series, *, before: int | None, live: bool, more: bool
) -> Ints:
    """The instants, in whole seconds, of local times in the input's order.

    Args:
        values: the times as they were written.
        before: the instant of the time above these.
        more: whether later times may be waited for.
    """
    if offset := _FIXED.fullmatch(zone):
        minutes = int(offset["zone_hour"]) * 60 + int(offset["zone_minute"] or 0)
        return seconds - int(offset["sign"] + "60") * minutes
    instants, second = instants_of(seconds, zone)
    problem = f"is skipped in {zone} when the clocks change; correct it, or the zone"
    refuse(instants > second, values, problem)
    doubtful = instants != second
    if not doubtful.any():
        return instants
    if live:
        _by_nearness(instants, second, doubtful, before)
    else:
        if more and doubtful[-1]:
            raise Undecided(len(values) - 1, f"{quote(values[-1])} is repeated in {zone}")
        _by_order(instants, second, doubtful, before)
    problem = (
        f"is repeated in {zone} when the clocks change, and the order of the rows does not tell "
        "which is meant; write it with its offset"
    )
    refuse(doubtful, values, problem)
    return instants


def _by_nearness(
    instants: Ints, second: Ints, doubtful: NDArray[np.bool_], before: int | None
) -> None:
    for row in np.flatnonzero(doubtful).tolist():
        last = instants[row - 1] if row else before
        both = (instants[row], second[row])
        if not (near := [time for time in both if last and abs(time - last) <= _LIVE_SECONDS]):
            # What follows is judged from the last time that was sure, once this is set aside.
            doubtful[row + 1 :] = False
            return
        instants[row], doubtful[row] = near[0], False


def _by_order(
    instants: Ints, second: Ints, doubtful: NDArray[np.bool_], before: int | None
) -> None:
    """Settle each run of doubtful times that has just one place at which its clock was put back."""
    steps = np.diff(instants)
    # Rows that were logged a few seconds out of order are no change of the clocks.
    rises, falls = np.count_nonzero(steps > 60), np.count_nonzero(steps < -60)
    edges = np.flatnonzero(np.diff(np.r_[False, doubtful, False])).reshape(-1, 2)
    if min(rises, falls) > len(edges) + len(steps) // 20:
        return
    for start, stop in edges.tolist():
        first, later = instants[start:stop], second[start:stop]
        above = instants[start - 1] if start else before
        below = instants[stop] if stop < len(instants) else None
        signs = {np.sign(first[0] - above)} if above is not None else set()
        signs |= {np.sign(below - first[-1])} if below is not None else set()
        direction = signs.pop() if len(signs) == 1 else np.sign(rises - falls)
        back = np.diff(first) * direction
        turns = np.flatnonzero(back < -60) if (back < -60).any() else np.flatnonzero(back < 0)
        if len(turns) == 1:
            part = slice(turns[0] + 1, None) if direction > 0 else slice(turns[0] + 1)
            first[part], doubtful[start:stop] = later[part], False
