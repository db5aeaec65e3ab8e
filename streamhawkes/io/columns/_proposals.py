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
    adding,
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
from streamhawkes.io.columns._parts import FRACTIONS, Parts, is_plain
from streamhawkes.io.columns._profile import Profile
from streamhawkes.io.times import COMPACT

_MOST_RIVALS = 6


def propose(profile: Profile, asked: list[int], bare: bool) -> list[Candidate]:
    """The candidates, of which the first is used if no rows fit any; empty if no column is evident.

    Args:
        asked: the columns that the user has named.
        bare: whether the times are numbers in memory, which mean what they say.
    """
    if bare and profile.time_format.meaning is None:
        return [Candidate((("stamp", (asked or [0])[0]),))] if asked or profile.free else []
    if len(asked) > 1:
        candidates = _as_asked(profile, asked)
    elif asked:
        candidates = _around(profile, asked[0], asked=True)
    else:
        candidates = _evident(profile)
    return [
        zoned
        for candidate in candidates
        for zoned in with_zone(profile, with_am_pm(profile, candidate))
    ]


def _evident(profile: Profile) -> list[Candidate]:
    """The candidates when the user has named no column: those around the one likeliest column."""
    likeliest = profile.likeliest()
    if any(profile.kinds[i] == "epoch" and not profile.names[i] for i in likeliest):
        return _among_epochs(profile, likeliest)
    if len(likeliest) != 1:
        return []
    candidates = _around(profile, likeliest[0], asked=False)
    dates = profile.of_kind("date")
    dates = dates or [i for i in profile.of_kind("epoch") if profile.words(i) & names.TIME_WORDS]
    if (
        is_plain(candidates[0].parts)
        and profile.kinds[likeliest[0]] == "number"
        and len(dates) == 1
    ):
        # The number may be how long something took.
        as_number = [replace(candidates[0], scorers=(*candidates[0].scorers, evidence.no_count))]
        return as_number + shifted(_around(profile, dates[0], asked=False), SECOND_CHOICE)
    return candidates


def _among_epochs(profile: Profile, likeliest: list[int]) -> list[Candidate]:
    """Without names, an id may pass for an epoch, and the time may be a smaller number."""
    epochs = [i for i in likeliest if profile.kinds[i] == "epoch"]
    written = [i for i in likeliest if i not in epochs] or profile.of_kind("time of day")[:1]
    if len(epochs) > _MOST_RIVALS or len(written) > 1:
        return []
    priors = {}
    for index in epochs:
        # Ids have no fraction, and seldom have the digits of milliseconds.
        signs = 6 if "." in profile.first[index] else 4 * ((profile.number(index) or 0) > 1e11)
        priors[index] = 2.5 * (index == 0) + signs * (
            len(epochs) > 1 or "." in profile.first[index]
        )
    for index in written:
        twins = [epoch for epoch in epochs if profile.agree(epoch, index)]
        coarse = twins and profile.has(index, "fraction") and len(profile.first[twins[0]]) <= 10
        priors[twins[0] if twins and not coarse else index] = CERTAIN / (
            1 + (profile.kinds[index] != "date")
        )
    candidates = []
    for index in sorted(priors, key=lambda index: -priors[index]):
        # Order alone must not elect a column: ids may be sorted where the times are not.
        doubtful = sum(prior > priors[index] - 1.5 for prior in priors.values()) > 1
        counts = (evidence.no_count,) * (index in epochs)
        for candidate in shifted(_around(profile, index, asked=False), priors[index]):
            candidates.append(
                replace(candidate, doubtful=doubtful, scorers=(*candidate.scorers, *counts))
            )
    if not written:
        for index in profile.of_kind("number")[:_MOST_RIVALS]:
            prior = 2.5 * (index == 0) - (4 if "." in profile.first[index] else 14)
            candidates.append(
                Candidate(
                    (("stamp", index),),
                    prior=prior,
                    scorers=(evidence.could_be_time,),
                    doubtful=True,
                )
            )
    return candidates


def _around(profile: Profile, index: int, *, asked: bool) -> list[Candidate]:
    """The candidates that use one column, with the other parts of its time."""
    kind = profile.kinds[index]
    if kind in ("date", "epoch") and profile.time_format.meaning not in COMPACT:
        candidate = Candidate((("stamp", index),))
        return with_fraction(
            profile, candidate if asked else with_second(profile, candidate), asked=asked
        )
    if kind == "time of day":
        dated = _dated(profile, index, asked=asked)
        return [
            candidate for whole in dated for candidate in with_fraction(profile, whole, asked=asked)
        ]
    if kind == "day" and profile.time_format.meaning is None and profile.reading.time_unit is None:
        return _from_date(profile, (("day", index),), asked=asked)
    if not asked:
        if (clock := profile.named_clock()) and clock[0][1] == index:
            return with_fraction(profile, with_second(profile, Candidate(clock)), asked=False)
        date = profile.named_date() or profile.unnamed(index, "year", "month", "dom")
        if date and date[0][1] == index:
            return _from_date(profile, date, asked=False)
    return _from_number(profile, index, asked=asked)


def _from_date(profile: Profile, date: Parts, *, asked: bool) -> list[Candidate]:
    """A date, and whatever may be its time of day."""
    first, last = date[0][1], max(index for _, index in date)
    alone, used = Candidate(date, scorers=(evidence.few_ties,)), [index for _, index in date]
    clocks = profile.of_kind("time of day")
    clocks = [i for i in clocks if i == last + 1] or clocks
    stem = names.stem(profile.names[first], "year")
    hour = profile.part("hour", last, used, stem)
    minute = None if hour is None else profile.part("minute", hour, used, stem)
    found: list[Candidate] = []
    if len(clocks) == 1:
        found = [Candidate((*date, ("clock", clocks[0])))]
    elif hour is not None and minute is not None:
        found = [Candidate((*date, ("hour", hour), ("minute", minute)))]
    elif (compact := profile.part("hhmm", last, used, stem)) is not None:
        found = [Candidate((*date, ("hhmm", compact)))]
    elif hour is not None and not profile.squeezed(hour).endswith("s"):
        found = [Candidate((*date, ("count of h", hour)), options={"time_unit": "h"})]
    if found and asked and profile.names[found[0].columns[len(date)]]:
        return [replace(alone, left_out=found[0].columns[len(date)])]
    if found:
        candidate = with_second(profile, found[0], stem)
        return with_fraction(profile, candidate, asked=False)
    if asked:
        return [alone]
    if clock := profile.unnamed(last + 1, "hour", "minute"):
        found = [Candidate((*date, *clock), prior=CERTAIN, strict=True)]
        if second := profile.unnamed(last + 3, "second"):
            found += [
                Candidate(
                    (*date, *clock, *second),
                    prior=CERTAIN + 5,
                    scorers=(evidence.as_seconds,),
                    strict=True,
                )
            ]
        return [alone, *found]
    for roles in (("hour", "minute", "second"), ("hour", "minute")):
        if not found and (clock := profile.unnamed(last + 1, *roles, named=True)):
            found = [
                Candidate(
                    (*date, *clock),
                    prior=-3.5,
                    scorers=(evidence.orders_the_day,),
                    doubtful=True,
                    strict=True,
                )
            ]
    numbers = [i for i in profile.of_kind("number") if i not in used]
    named = [i for i in numbers if names.unit_in(profile.names[i]) or _is_clock_name(profile, i)]
    for index in (named or [i for i in numbers if i == last + 1])[:2]:
        rivals = as_clock(profile, date, index)
        if _is_clock_name(profile, index):
            found += [adding(rival, (), 6, evidence.fills_the_day) for rival in rivals]
        else:
            found += [
                replace(rival, doubtful=rival.meaning is None) for rival in shifted(rivals, -3)
            ]
    return [alone, *found]


def _is_clock_name(profile: Profile, index: int) -> bool:
    words = profile.words(index)
    return bool(
        words & names.CLOCK_WORDS or ("day" in words and names.unit_in(profile.names[index]))
    )


def _date_for(profile: Profile, index: int) -> Parts:
    """The date that goes with a time of day, if the table has one that can be read."""
    days = profile.of_kind("day")
    days = [i for i in days if i == index - 1 or profile.squeezed(i) == "date"] or days
    if days:
        return (("day", days[0]),)
    near = [i for i in profile.free if profile.words(i) & names.DAY_WORDS and i != index]
    near += [i for i in profile.free if i == index - 1 and not profile.names[i]]
    serial = tuple(("serial", i) for i in near if profile.is_serial(i))[:1]
    serial = serial or tuple(("packed", i) for i in near if profile.is_packed(i))[:1]
    month_name = index >= 2 and profile.first[index - 2][:1].isalpha()
    return (
        profile.named_date()
        or serial
        or profile.unnamed(index - 3, "year", "month", "dom")
        or (profile.unnamed(index - 2, "month", "dom") if month_name else ())
    )


def _dated(profile: Profile, index: int, *, asked: bool) -> list[Candidate]:
    """A time of day, with its date."""
    alone = with_second(profile, Candidate((("clock", index),)))
    if date := _date_for(profile, index):
        return [replace(alone, parts=(*date, *alone.parts))]
    whole = [i for i in profile.of_kind("date", "epoch") if profile.agree(i, index)]
    if whole and not asked and not profile.has(index, "fraction"):
        return [Candidate((("stamp", whole[0]),))]
    named = [i for i in profile.free if profile.words(i) & names.DAY_WORDS and i != index]
    for day in named:
        if profile.kinds[day] in ("date", "epoch"):
            return [replace(alone, left_out=day)]
        if profile.fits(day, "doy") or profile.first[day] == "0":
            counted = Candidate(
                (("days", day), *alone.parts), prior=CERTAIN, scorers=(evidence.days_rise,)
            )
            return [replace(alone, doubtful=not asked, left_out=day), counted]
        if re.search(r"\d", profile.first[day]) and profile.kinds[day] in (None, "number"):
            # A date that cannot be read is an error, and no reason to do without it.
            dated = replace(alone, parts=(("day", day), *alone.parts))
            return [
                replace(alone, left_out=day) if asked and not profile.time_format.pattern else dated
            ]
    return [alone]


def _from_number(profile: Profile, index: int, *, asked: bool) -> list[Candidate]:
    """A number that is no epoch: itself, gaps, a time of day, a serial day or a decimal year."""
    meaning, unit = profile.time_format.meaning, profile.reading.time_unit
    alone = Candidate((("stamp", index),))
    if meaning in ("number", "gaps", "historic") or (
        profile.kinds[index] != "number" and not meaning
    ):
        return [alone]
    words = profile.words(index)
    named = words & {"date", "datetime", "serial", "excel"} or (
        "day" in words and profile.named_clock()
    )
    is_date = named and profile.is_serial(index)
    if meaning == "serial" or (is_date and not (meaning or unit)):
        return _from_date(profile, (("serial", index),), asked=asked)
    if meaning == "decimal-year" or (profile.is_decimal_year(index) and not (meaning or unit)):
        return [Candidate((("decimal-year", index),))]
    date = _date_for(profile, index)
    if meaning is not None:
        return [Candidate((*date, (meaning, index)), meaning=meaning)]
    if profile.time_format.pattern is not None:
        return [Candidate(tuple(("text", i) for _, i in (*date, ("", index)))) if date else alone]
    return _plain_number(profile, index, date, asked=asked)


def _plain_number(profile: Profile, index: int, date: Parts, *, asked: bool) -> list[Candidate]:
    """A number as it stands, and its rivals: gaps, and a time of day."""
    # Among unnamed numbers, only a date beside it shows that this one is the time.
    unnamed = not (asked or profile.names[index]) and len(profile.free) > 1
    alone = Candidate(
        (("stamp", index),), prior=-12.0 * unnamed, meaning="number", doubtful=unnamed
    )
    words, unit = profile.words(index), profile.reading.time_unit
    named = bool(words & names.GAP_WORDS)
    gaps = Candidate(
        alone.parts,
        prior=0 if named else -40,
        scorers=(evidence.as_gaps,),
        meaning="gaps",
        doubtful=True,
        strict=True,
    )
    if named and not profile.reading.finite and not words & {"elapsed", "start", "midnight"}:
        return [alone, replace(gaps, scorers=())]
    in_text = profile.reading.counted == "line" and profile.reading.finite
    rivals = [gaps] * ((named or in_text) and (profile.number(index) or 0) >= 0)
    if profile.is_serial(index) and unit is None and profile.reading.finite and not date:
        # Nothing in the rows can show this one, so it is only there for `inspect` to mention.
        rivals += [
            Candidate((("serial", index),), prior=-30, meaning="serial", doubtful=True, strict=True)
        ]
    if date:
        return [alone, *shifted(as_clock(profile, date, index), SECOND_CHOICE), *rivals]
    if unit is None and not names.unit_in(profile.names[index]):
        rivals += shifted(compact_forms(profile, (), index), -5)
    return [alone, *rivals]


def _as_asked(profile: Profile, asked: list[int]) -> list[Candidate]:
    """Several columns, each in the role that its value, its name or its place shows."""
    joined = [Candidate(tuple(("text", index) for index in asked))]
    roles: dict[str, int] = {}
    if profile.time_format.pattern is not None and profile.kinds[asked[0]] not in ("day", "date"):
        return joined
    by_kind = {"date": "stamp", "epoch": "stamp", "day": "day", "time of day": "clock"}
    numbers = []
    for index in asked:
        role = by_kind.get(profile.kinds[index] or "")
        if index != asked[0] and profile.kinds[index] == "epoch":
            role = None
        if profile.is_am_pm(index) or (index != asked[0] and profile.is_zone(index, asked[0])):
            role = "half" if profile.is_am_pm(index) else "zone"
        if role is None and (profile.number(index) is not None or profile.fits(index, "month")):
            numbers.append(index)
        elif role is None or roles.setdefault(role, index) != index:
            return joined
    dateless = bool(numbers) and names.names_part(profile.names[numbers[0]], "hour")
    if not roles.keys() & {"stamp", "day"} and numbers and not dateless:
        date = profile.named_date()
        if not (date and {index for _, index in date} <= {*numbers}):
            order = ("year", "month", "dom") if len(numbers) > 2 else ("month", "dom")
            single = (
                "serial"
                if profile.is_serial(numbers[0])
                else "days"
                if "clock" in roles
                else "stamp"
            )
            single = "packed" if profile.is_packed(numbers[0]) else single
            whole = len(numbers) > 2 or ("clock" in roles and len(numbers) == 2)
            date = tuple(zip(order, numbers, strict=False)) if whole else ((single, numbers[0]),)
        roles |= dict(date)
        numbers = [index for index in numbers if index not in roles.values()]
    candidate = Candidate(tuple(roles.items()))
    if not roles.keys() & {"stamp", "clock"} and numbers:
        if (
            profile.time_format.pattern is not None
            and len(numbers) == 1
            and profile.time_format.meaning is None
        ):
            return joined
        if len(numbers) == 1:
            return as_clock(profile, candidate.parts, numbers[0]) or joined
        hhmm = names.names_part(profile.names[numbers[0]], "hhmm")
        order = ("hhmm", "second") if hhmm else ("hour", "minute", "second")
        candidate = adding(candidate, tuple(zip(order, numbers, strict=False)), 0)
        numbers = numbers[len(order) :]
    elif numbers and profile.first[roles.get("clock", roles.get("stamp", 0))].count(":") == 1:
        candidate, numbers = adding(candidate, (("second", numbers[0]),), 0), numbers[1:]
    units = [names.unit_in(profile.names[index]) or "" for index in numbers]
    if all(unit in FRACTIONS for unit in units):
        return [adding(candidate, tuple(zip(units, numbers, strict=True)), 0)]
    if len(numbers) > 1 or not (fractions := as_fractions(profile, candidate, numbers[0])):
        return joined
    return [adding(fraction, (), -3.0 * rank) for rank, fraction in enumerate(fractions)]
