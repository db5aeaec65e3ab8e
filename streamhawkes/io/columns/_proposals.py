"""All the candidates for the time that a table's names and first row allow.

A candidate need only be possible: the rows decide. The priors say how much the rows have to show.
A part that is named as one is as good as certain, so a row that lacks it is an error.
"""

import re
from dataclasses import replace

from streamhawkes.io.columns import _evidence as evidence
from streamhawkes.io.columns import _names as names
from streamhawkes.io.columns._additions import (
    CERTAIN,
    SECOND_CHOICE,
    as_clock,
    as_fractions,
    compact_forms,
    shifted,
    with_am_pm,
    with_fraction,
    with_second,
    with_zone,
)
from streamhawkes.io.columns._candidate import Candidate
from streamhawkes.io.columns._head import TableHead
from streamhawkes.io.columns._parts import FRACTIONS, Parts, is_plain
from streamhawkes.io.times import COMPACT

_MOST_RIVALS = 6
_DATES = {"day", "year", "serial", "packed"}


def propose(head: TableHead, asked: list[int], bare: bool) -> list[Candidate]:
    """The candidates, of which the first is used if no rows fit any; empty if no column is evident.

    Args:
        asked: the columns that the user has named.
        bare: whether the times are numbers in memory, which mean what they say.
    """
    if bare and head.meaning is None:
        return [Candidate((("stamp", (asked or [0])[0]),))] if asked or head.free else []
    if len(asked) > 1:
        candidates = _as_asked(head, asked)
    elif asked:
        candidates = _around(head, asked[0], asked=True)
    else:
        candidates = _evident(head)
    candidates = [_minding_the_date(head, with_am_pm(head, candidate)) for candidate in candidates]
    return [zoned for candidate in candidates for zoned in with_zone(head, candidate)]


def _minding_the_date(head: TableHead, candidate: Candidate) -> Candidate:
    """Note a column of months or years that a time of day, or a date without a year, leaves out."""
    roles = dict(candidate.parts)
    if candidate.left_out is not None or not roles.keys() & {"clock", "hour"}:
        return candidate
    unused = [] if roles.keys() & _DATES else [i for i in head.free if i not in roles.values()]
    parts = (i for i in unused if head.is_named(i, "month") or head.is_named(i, "year"))
    return replace(candidate, left_out=next(parts, None))


def _evident(head: TableHead) -> list[Candidate]:
    """The candidates when the user has named no column: those around the one likeliest column."""
    likeliest = head.likeliest()
    if any(head.kinds[i] == "epoch" and not head.names[i] for i in likeliest):
        return _among_epochs(head, likeliest)
    if {head.kinds[i] for i in likeliest} == {"date", "epoch"} and len(likeliest) == 2:
        # One time in two forms, if the rows bear that out. The epoch, which needs no zone, leads.
        both = sorted(likeliest, key=lambda i: head.kinds[i] != "epoch")
        if head.agree(*both) and all(head.squeezed(i) in names.PLAIN_NAMES for i in both):
            return [Candidate((("stamp", i),)) for i in both]
    if len(likeliest) != 1:
        return []
    candidates = _around(head, likeliest[0], asked=False)
    dates = head.of_kind("date")
    dates = dates or [i for i in head.of_kind("epoch") if head.words(i) & names.TIME_WORDS]
    if is_plain(candidates[0].parts) and head.kinds[likeliest[0]] == "number" and len(dates) == 1:
        # The number may be how long something took.
        as_number = [candidates[0].plus(scorer=evidence.no_count)]
        return as_number + shifted(_around(head, dates[0], asked=False), SECOND_CHOICE)
    return candidates


def _among_epochs(head: TableHead, likeliest: list[int]) -> list[Candidate]:
    """Without names, an id may pass for an epoch, and the time may be a smaller number."""
    epochs = [i for i in likeliest if head.kinds[i] == "epoch"]
    written = [i for i in likeliest if i not in epochs] or head.of_kind("time of day")[:1]
    if len(epochs) > _MOST_RIVALS or len(written) > 1:
        return []
    priors = {}
    for index in epochs:
        # Ids have no fraction, and seldom have the digits of milliseconds.
        signs = 6 if "." in head.first[index] else 4 * ((head.number(index) or 0) > 1e11)
        priors[index] = 2.5 * (index == 0) + signs * (len(epochs) > 1 or "." in head.first[index])
    for index in written:
        twins = [epoch for epoch in epochs if head.agree(epoch, index)]
        coarse = twins and head.has(index, "fraction") and len(head.first[twins[0]]) <= 10
        prior = CERTAIN if head.kinds[index] == "date" else CERTAIN / 2
        priors[twins[0] if twins and not coarse else index] = prior
    candidates = []
    for index in sorted(priors, key=lambda index: -priors[index]):
        # Order alone must not elect a column: ids may be sorted where the times are not.
        doubtful = sum(prior > priors[index] - 1.5 for prior in priors.values()) > 1
        scorer = evidence.no_count if index in epochs else None
        for candidate in shifted(_around(head, index, asked=False), priors[index]):
            candidates.append(replace(candidate.plus(scorer=scorer), doubtful=doubtful))
    if not written:
        for index in head.of_kind("number")[:_MOST_RIVALS]:
            prior = 2.5 * (index == 0) - (4 if "." in head.first[index] else 14)
            number = Candidate((("stamp", index),), prior=prior, doubtful=True)
            candidates.append(number.plus(scorer=evidence.could_be_time))
    return candidates


def _around(head: TableHead, index: int, *, asked: bool) -> list[Candidate]:
    """The candidates that use one column, with the other parts of its time."""
    kind = head.kinds[index]
    if kind in ("date", "epoch") and head.meaning not in COMPACT:
        candidate = Candidate((("stamp", index),))
        candidate = candidate if asked else with_second(head, candidate)
        return with_fraction(head, candidate, asked=asked)
    if kind == "time of day":
        dated = _dated(head, index, asked=asked)
        return [fine for whole in dated for fine in with_fraction(head, whole, asked=asked)]
    if kind == "day" and head.meaning is None and head.reading.time_unit is None:
        return _from_date(head, (("day", index),), asked=asked)
    if not asked:
        if (clock := head.named_clock()) and clock[0][1] == index:
            return with_fraction(head, with_second(head, Candidate(clock)), asked=False)
        date = head.named_date() or head.unnamed(index, "year", "month", "dom")
        if date and index in (date[0][1], dict(head.named_date()).get("dom")):
            return _from_date(head, date, asked=False)
    return _from_number(head, index, asked=asked)


def _from_date(head: TableHead, date: Parts, *, asked: bool) -> list[Candidate]:
    """A date, and whatever may be its time of day."""
    first, last = date[0][1], max(index for _, index in date)
    alone, used = Candidate(date, scorers=(evidence.few_ties,)), [index for _, index in date]
    clocks = head.of_kind("time of day")
    clocks = [i for i in clocks if i == last + 1] or clocks
    stem = names.stem(head.names[first], "year")
    hour = head.part("hour", last, used, stem)
    minute = None if hour is None else head.part("minute", hour, used, stem)
    found: list[Candidate] = []
    if len(clocks) == 1:
        found = [Candidate((*date, ("clock", clocks[0])))]
    elif hour is not None and minute is not None:
        found = [Candidate((*date, ("hour", hour), ("minute", minute)))]
    elif (compact := head.part("hhmm", last, used, stem)) is not None:
        found = [Candidate((*date, ("hhmm", compact)))]
    elif hour is not None and not head.squeezed(hour).endswith("s"):
        found = [Candidate((*date, ("count of h", hour)), options={"time_unit": "h"})]
    if found and asked and head.names[found[0].columns[len(date)]]:
        return [replace(alone, left_out=found[0].columns[len(date)])]
    if found:
        candidate = with_second(head, found[0], stem)
        return with_fraction(head, candidate, asked=False)
    if asked:
        return [alone]
    if clock := head.unnamed(last + 1, "hour", "minute"):
        found = [Candidate((*date, *clock), prior=CERTAIN, strict=True)]
        if second := head.unnamed(last + 3, "second"):
            found.append(found[0].plus(second, prior=5, scorer=evidence.as_seconds))
        return [alone, *found]
    for roles in (("hour", "minute", "second"), ("hour", "minute")):
        if not found and (clock := head.unnamed(last + 1, *roles, named=True)):
            guess = Candidate((*date, *clock), prior=-3.5, doubtful=True, strict=True)
            found = [guess.plus(scorer=evidence.orders_the_day)]
    numbers = [i for i in head.of_kind("number") if i not in used]
    named = [i for i in numbers if names.unit_in(head.names[i]) or _is_clock_name(head, i)]
    for index in (named or [i for i in numbers if i == last + 1])[:2]:
        rivals = as_clock(head, date, index)
        if _is_clock_name(head, index):
            found += [rival.plus(prior=6, scorer=evidence.fills_the_day) for rival in rivals]
        else:
            rivals = shifted(rivals, prior=-3)
            found += [replace(rival, doubtful=rival.meaning is None) for rival in rivals]
    return [alone, *found]


def _is_clock_name(head: TableHead, index: int) -> bool:
    words = head.words(index)
    return bool(words & names.CLOCK_WORDS or ("day" in words and names.unit_in(head.names[index])))


def _date_for(head: TableHead, index: int) -> Parts:
    """The date that goes with a time of day, if the table has one that can be read."""
    days = head.of_kind("day")
    days = [i for i in days if i == index - 1 or head.squeezed(i) == "date"] or days
    if days:
        return (("day", days[0]),)
    near = [i for i in head.free if head.words(i) & names.DAY_WORDS and i != index]
    near += [i for i in head.free if i == index - 1 and not head.names[i]]
    serial = tuple(("serial", i) for i in near if head.is_serial(i))[:1]
    serial = serial or tuple(("packed", i) for i in near if head.is_packed(i))[:1]
    month_name = index >= 2 and head.first[index - 2][:1].isalpha()
    return (
        head.named_date()
        or serial
        or head.unnamed(index - 3, "year", "month", "dom")
        or (head.unnamed(index - 2, "month", "dom") if month_name else ())
    )


def _dated(head: TableHead, index: int, *, asked: bool) -> list[Candidate]:
    """A time of day, with its date."""
    alone = with_second(head, Candidate((("clock", index),)))
    if date := _date_for(head, index):
        return [replace(alone, parts=(*date, *alone.parts))]
    whole = [i for i in head.of_kind("date", "epoch") if head.agree(i, index)]
    if whole and not asked and not head.has(index, "fraction"):
        return [Candidate((("stamp", whole[0]),))]
    named = [i for i in head.free if head.words(i) & names.DAY_WORDS and i != index]
    for day in named:
        if head.kinds[day] in ("date", "epoch"):
            return [replace(alone, left_out=day)]
        if head.fits(day, "doy") or head.first[day] == "0":
            counted = Candidate(
                (("days", day), *alone.parts), prior=CERTAIN, scorers=(evidence.days_rise,)
            )
            return [replace(alone, doubtful=not asked, left_out=day), counted]
        if re.search(r"\d", head.first[day]) and head.kinds[day] in (None, "number"):
            # A date that cannot be read is an error, and no reason to do without it.
            dated = replace(alone, parts=(("day", day), *alone.parts))
            return [replace(alone, left_out=day) if asked and not head.pattern else dated]
    return [alone]


def _from_number(head: TableHead, index: int, *, asked: bool) -> list[Candidate]:
    """A number that is no epoch: itself, gaps, a time of day, a serial day or a decimal year."""
    meaning, unit = head.meaning, head.reading.time_unit
    alone = Candidate((("stamp", index),))
    if meaning in ("number", "gaps", "historic") or (head.kinds[index] != "number" and not meaning):
        return [alone]
    words = head.words(index)
    named = words & {"date", "datetime", "serial", "excel"} or (
        "day" in words and head.named_clock()
    )
    is_date = named and head.is_serial(index)
    if meaning == "serial" or (is_date and not (meaning or unit)):
        return _from_date(head, (("serial", index),), asked=asked)
    if meaning == "decimal-year" or (head.is_decimal_year(index) and not (meaning or unit)):
        return [Candidate((("decimal-year", index),))]
    date = _date_for(head, index)
    if meaning is not None:
        return [Candidate((*date, (meaning, index)), meaning=meaning)]
    if head.pattern is not None:
        return [Candidate(tuple(("text", i) for _, i in (*date, ("", index)))) if date else alone]
    return _plain_number(head, index, date, asked=asked)


def _plain_number(head: TableHead, index: int, date: Parts, *, asked: bool) -> list[Candidate]:
    """A number as it stands, and its rivals: gaps, and a time of day."""
    # Among unnamed numbers, only a date beside it shows that this one is the time.
    unnamed = not (asked or head.names[index]) and len(head.free) > 1
    alone = Candidate(
        (("stamp", index),), prior=-12.0 * unnamed, meaning="number", doubtful=unnamed
    )
    words, unit = head.words(index), head.reading.time_unit
    named = bool(words & names.GAP_WORDS)
    gaps = Candidate(alone.parts, meaning="gaps", doubtful=True, strict=True)
    gaps = gaps.plus(prior=0 if named else -40, scorer=evidence.as_gaps)
    if named and not head.reading.finite and not words & {"elapsed", "start", "midnight"}:
        return [alone, replace(gaps, scorers=())]
    in_text = head.reading.counted == "line" and head.reading.finite
    rivals = [gaps] * ((named or in_text) and (head.number(index) or 0) >= 0)
    if head.is_serial(index) and unit is None and head.reading.finite and not date:
        # Nothing in the rows can show this one, so it is only there for `inspect` to mention.
        rivals += [
            Candidate((("serial", index),), prior=-30, meaning="serial", doubtful=True, strict=True)
        ]
    if date:
        return [alone, *shifted(as_clock(head, date, index), SECOND_CHOICE), *rivals]
    if unit is None and not names.unit_in(head.names[index]):
        rivals += shifted(compact_forms(head, (), index), prior=-5)
    return [alone, *rivals]


def _as_asked(head: TableHead, asked: list[int]) -> list[Candidate]:
    """Several columns, each in the role that its value, its name or its place shows."""
    joined = [Candidate(tuple(("text", index) for index in asked))]
    roles: dict[str, int] = {}
    if head.pattern is not None and head.kinds[asked[0]] not in ("day", "date"):
        return joined
    by_kind = {"date": "stamp", "epoch": "stamp", "day": "day", "time of day": "clock"}
    numbers = []
    for index in asked:
        role = by_kind.get(head.kinds[index] or "")
        if index != asked[0] and head.kinds[index] == "epoch":
            role = None
        if head.is_am_pm(index) or (index != asked[0] and head.is_zone(index, asked[0])):
            role = "half" if head.is_am_pm(index) else "zone"
        if role is None and (head.number(index) is not None or head.fits(index, "month")):
            numbers.append(index)
        elif role is None or roles.setdefault(role, index) != index:
            return joined
    dateless = bool(numbers) and names.names_part(head.names[numbers[0]], "hour")
    if not roles.keys() & {"stamp", "day"} and numbers and not dateless:
        date = head.named_date()
        if not (date and {index for _, index in date} <= {*numbers}):
            order = ("year", "month", "dom") if len(numbers) > 2 else ("month", "dom")
            single = "days" if "clock" in roles else "stamp"
            single = "serial" if head.is_serial(numbers[0]) else single
            single = "packed" if head.is_packed(numbers[0]) else single
            whole = len(numbers) > 2 or ("clock" in roles and len(numbers) == 2)
            date = tuple(zip(order, numbers, strict=False)) if whole else ((single, numbers[0]),)
        roles |= dict(date)
        numbers = [index for index in numbers if index not in roles.values()]
    candidate = Candidate(tuple(roles.items()))
    if not roles.keys() & {"stamp", "clock"} and numbers:
        if head.pattern is not None and len(numbers) == 1 and head.meaning is None:
            return joined
        if len(numbers) == 1:
            return as_clock(head, candidate.parts, numbers[0]) or joined
        hhmm = names.names_part(head.names[numbers[0]], "hhmm")
        order = ("hhmm", "second") if hhmm else ("hour", "minute", "second")
        candidate = candidate.plus(tuple(zip(order, numbers, strict=False)))
        numbers = numbers[len(order) :]
    elif numbers and head.first[roles.get("clock", roles.get("stamp", 0))].count(":") == 1:
        candidate, numbers = candidate.plus((("second", numbers[0]),)), numbers[1:]
    units = [names.unit_in(head.names[index]) or "" for index in numbers]
    if all(unit in FRACTIONS for unit in units):
        return [candidate.plus(tuple(zip(units, numbers, strict=True)))]
    if len(numbers) > 1 or not (fractions := as_fractions(head, candidate, numbers[0])):
        return joined
    return [fraction.plus(prior=-3.0 * rank) for rank, fraction in enumerate(fractions)]
