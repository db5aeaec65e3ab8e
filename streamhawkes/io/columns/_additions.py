"""Extending a candidate for the time by further columns: a time of day, seconds, AM or PM, a zone.

Where it is not sure that a column belongs to the time, a function gives the candidate both with and
without it, and the rows decide. The numbers are priors, on the scale of `_evidence`.
"""

import re
from dataclasses import replace

from streamhawkes.events import UNITS
from streamhawkes.io.columns import _evidence as evidence
from streamhawkes.io.columns import _names as names
from streamhawkes.io.columns._candidate import Candidate
from streamhawkes.io.columns._head import TableHead
from streamhawkes.io.columns._parts import FRACTIONS, Parts
from streamhawkes.io.times import COMPACT

CERTAIN = 20.0
"""A prior that only very strong evidence overturns."""
SECOND_CHOICE = -3.2
"""Just clearly behind, so that it counts only once the rows speak against the first."""


def with_second(head: TableHead, candidate: Candidate, stem: str = "") -> Candidate:
    """Add the column named for seconds, if the time has none; `stem` is its prefix, if any."""
    role, index = candidate.parts[-1]
    to_the_minute = role in ("clock", "stamp") and head.first[index].count(":") == 1
    lacks = role in ("minute", "hhmm") or to_the_minute
    if lacks and (second := head.part("second", index, candidate.columns, stem)) is not None:
        return candidate.plus((("second", second),))
    return candidate


def as_clock(head: TableHead, date: Parts, index: int) -> list[Candidate]:
    """The candidates in which the number in column `index` is the time of day of this date."""
    if head.meaning in COMPACT:
        return [Candidate((*date, (head.meaning, index)), meaning=head.meaning)]
    if unit := head.reading.time_unit or names.unit_in(head.names[index]):
        return [Candidate((*date, (f"count of {unit}", index)), options={"time_unit": unit})]
    counts = [
        Candidate(
            (*date, (f"count of {unit}", index)),
            scorers=(evidence.fills_the_day, evidence.has_several_days),
            options={"time_unit": unit},
            doubtful=unit in ("min", "h"),
            strict=True,
        )
        for unit in UNITS
        if 0 <= (head.number(index) or 0) * UNITS[unit] < UNITS["d"]
    ]
    return [*compact_forms(head, date, index), *counts]


def compact_forms(head: TableHead, date: Parts, index: int) -> list[Candidate]:
    """A number as HHMMSS and the like, in the narrowest forms that its digits allow."""
    whole, point, _ = head.first[index].replace(",", ".").partition(".")
    if not whole.isdecimal() or (point and not date and len(whole) < 3):
        return []
    if not (date or head.reading.finite or len(whole) > 4):
        return []
    meanings = [meaning for meaning, width in COMPACT.items() if width >= len(whole)]
    meanings = [meaning for meaning in meanings if meaning == "hhmmss"] if point else meanings[:3]
    candidates = []
    for meaning in meanings:
        named = head.squeezed(index) in (meaning, "time") and COMPACT[meaning] == len(whole) != 8
        prior = 8.0 * (named and bool(date)) + CERTAIN * (meaning in head.words(index))
        prior -= {"hhmm": 2, "hhmmssff": 4}.get(meaning, 0)
        compact = Candidate((*date, (meaning, index)), meaning=meaning, strict=True)
        candidates.append(compact.plus(prior=prior, scorer=evidence.as_compact))
    return candidates


def with_fraction(head: TableHead, candidate: Candidate, *, asked: bool) -> list[Candidate]:
    """The candidate, and the same with a column that may count the parts of its second."""
    role, index = candidate.parts[-1]
    text, number = head.first[index], head.number(index)
    if number is None:
        whole = head.has(index, "second") and not head.has(index, "fraction")
    else:
        whole = text.isdecimal() and (role == "second" or (role == "stamp" and number < 1e10))
    if not whole or candidate.left_out is not None:
        return [candidate]
    found = [(unit, head.part(unit, index, candidate.columns)) for unit in FRACTIONS]
    parts = tuple((unit, column) for unit, column in found if column is not None)
    if parts and asked:
        return [replace(candidate, left_out=parts[0][1])]
    if parts:
        # A column named ms is as often a latency as a part of the time.
        prior = 5 if head.squeezed(parts[0][1]) in FRACTIONS else CERTAIN
        fuller = [parts, parts[:1], parts[-1:]] if len(parts) > 1 else [parts]
        return [replace(candidate, left_out=parts[0][1])] + [
            candidate.plus(added, prior=prior + 4 * (len(added) - 1), scorer=evidence.as_fraction)
            for added in fuller
        ]
    after = head.part("fraction", index, candidate.columns)
    if asked or (after is None and not head.unnamed(index + 1, "fraction")):
        return [candidate]
    if after is not None:
        with_it = shifted(as_fractions(head, candidate, after), prior=14)
        return [replace(candidate, left_out=after), *with_it]
    rivals = as_fractions(head, candidate, index + 1)
    split = head.commas and text[-1].isdecimal() and not re.search("[+-]..:?..$", text)
    return [candidate, *(rival for rival in rivals if split or rival.parts[-1][0] != "digits")]


def as_fractions(head: TableHead, candidate: Candidate, index: int) -> list[Candidate]:
    """The candidate with a column as the digits after the seconds, or as a count of their parts."""
    # An unquoted decimal comma is rarer in an epoch than in a date, and rarer among more columns.
    in_epoch = head.kinds[candidate.columns[-1]] == "epoch"
    among_more = len(head.names) > index + 1
    prior = -2.5 if in_epoch or among_more else -0.5
    if among_more and (in_epoch or len(head.first[index]) % 3):
        prior = -8.0
    digits = candidate.plus((("digits", index),), prior=prior, scorer=evidence.as_unnamed_fraction)
    if not head.first[index].isdecimal():
        return [replace(digits, scorers=())] if head.names[index] else []
    roles = [unit for unit in FRACTIONS if head.fits(index, unit)]
    return [digits] + [
        candidate.plus(((unit, index),), prior=-6 - 0.1 * rank, scorer=evidence.as_unnamed_fraction)
        for rank, unit in enumerate(roles)
    ]


def shifted(candidates: list[Candidate], prior: float) -> list[Candidate]:
    """The candidates with this added to their priors."""
    return [candidate.plus(prior=prior) for candidate in candidates]


def _clock_of(head: TableHead, candidate: Candidate) -> int | None:
    """The column that has the hours, if the candidate makes a time of day or a date with one."""
    for role, index in candidate.parts:
        if role in ("clock", "hour", *COMPACT) or role.startswith("count"):
            return index
        if role in ("stamp", "text") and head.kinds[index] in ("date", "time of day"):
            return index
    return None


def with_am_pm(head: TableHead, candidate: Candidate) -> Candidate:
    """Add the nearest column of AM and PM, if the time of day does not say which it is."""
    index = _clock_of(head, candidate)
    if index is None or head.has(index, "half", "utc", "sign"):
        return candidate
    halves = [i for i in head.free if head.is_am_pm(i)]
    if not halves or set(halves) & set(candidate.columns):
        return candidate
    nearest = min(halves, key=lambda half: (half < index, abs(half - index)))
    return candidate.plus((("half", nearest),))


def with_zone(head: TableHead, candidate: Candidate) -> list[Candidate]:
    """With and without a column of zones, as it may only say where each event took place."""
    index = _clock_of(head, candidate)
    if index is None or head.has(index, "utc", "sign", "zone", "short"):
        return [candidate]
    zones = [i for i in head.free if head.is_zone(i, index)]
    if not zones or set(zones) & set(candidate.columns) or head.words(index) & {"utc", "gmt"}:
        return [candidate]
    if head.pattern is not None and not re.search("%[zZ]", head.pattern):
        return [replace(candidate, left_out=zones[0])]
    zone = head.reading.time_zone
    # A number that is named offset is more often a place in a log.
    weak = head.squeezed(zones[0]) == "offset" and head.number(zones[0]) is not None
    weak = weak and len(head.first[zones[0]]) < 5
    prior = SECOND_CHOICE if zone or weak else -SECOND_CHOICE
    options = {**candidate.options, "time_zone": zone or "UTC"}
    without = replace(candidate, options=options, left_out=None if zone or weak else zones[0])
    return [without, replace(candidate.plus((("zone", zones[0]),), prior=prior), strict=weak)]
