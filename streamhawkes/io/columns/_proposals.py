"""All the recipes for the time that a table's names and first row allow.

A proposal need only be possible: the rows decide. The priors say how much the rows have to show.
A part that is named as one is as good as certain, so a row that lacks it is an error.
"""

import re
from dataclasses import replace

from streamhawkes.io.columns import _names as names
from streamhawkes.io.columns import _witnesses as say
from streamhawkes.io.columns._additions import (
    CERTAIN,
    SECOND_CHOICE,
    adding,
    as_clock,
    as_fractions,
    compact_forms,
    shifted,
    with_fraction,
    with_half,
    with_second,
    with_zone,
)
from streamhawkes.io.columns._recipe import FRACTIONS, Parts, Recipe
from streamhawkes.io.columns._table import Table
from streamhawkes.io.times import COMPACT

_MOST_RIVALS = 6


def propose(table: Table, asked: list[int], bare: bool) -> list[Recipe]:
    """The recipes, of which the first is used if no rows fit any. None if no column is evident.

    Args:
        asked: the columns that the user has named.
        bare: whether the times are numbers in memory, which mean what they say.
    """
    if bare and table.way.sense is None:
        return [Recipe((("stamp", (asked or [0])[0]),))] if asked or table.free else []
    if len(asked) > 1:
        recipes = _as_asked(table, asked)
    elif asked:
        recipes = _around(table, asked[0], asked=True)
    else:
        recipes = _evident(table)
    return [own for recipe in recipes for own in with_zone(table, with_half(table, recipe))]


def _evident(table: Table) -> list[Recipe]:
    anchors = table.anchors()
    if any(table.kinds[i] == "epoch" and not table.names[i] for i in anchors):
        return _among_epochs(table, anchors)
    if len(anchors) != 1:
        return []
    recipes = _around(table, anchors[0], asked=False)
    dates = table.of_kind("date")
    dates = dates or [i for i in table.of_kind("epoch") if table.words(i) & names.TIME_WORDS]
    if recipes[0].is_plain and table.kinds[anchors[0]] == "number" and len(dates) == 1:
        # The number may be how long something took.
        own = [replace(recipes[0], witnesses=(*recipes[0].witnesses, say.no_count))]
        return own + shifted(_around(table, dates[0], asked=False), SECOND_CHOICE)
    return recipes


def _among_epochs(table: Table, anchors: list[int]) -> list[Recipe]:
    """Without names, an id may pass for an epoch, and the time may be a smaller number."""
    epochs = [i for i in anchors if table.kinds[i] == "epoch"]
    written = [i for i in anchors if i not in epochs] or table.of_kind("time of day")[:1]
    if len(epochs) > _MOST_RIVALS or len(written) > 1:
        return []
    priors = {}
    for index in epochs:
        # Ids have no fraction, and seldom have the digits of milliseconds.
        signs = 6 if "." in table.first[index] else 4 * ((table.number(index) or 0) > 1e11)
        priors[index] = 2.5 * (index == 0) + signs * (len(epochs) > 1 or "." in table.first[index])
    for index in written:
        twins = [own for own in epochs if table.agree(own, index)]
        coarse = twins and table.has(index, "fraction") and len(table.first[twins[0]]) <= 10
        priors[twins[0] if twins and not coarse else index] = CERTAIN / (
            1 + (table.kinds[index] != "date")
        )
    recipes = []
    for index in sorted(priors, key=lambda index: -priors[index]):
        # Order alone must not elect a column: ids may be sorted where the times are not.
        doubtful = sum(prior > priors[index] - 1.5 for prior in priors.values()) > 1
        counts = (say.no_count,) * (index in epochs)
        for own in shifted(_around(table, index, asked=False), priors[index]):
            recipes.append(replace(own, doubtful=doubtful, witnesses=(*own.witnesses, *counts)))
    if not written:
        for index in table.of_kind("number")[:_MOST_RIVALS]:
            prior = 2.5 * (index == 0) - (4 if "." in table.first[index] else 14)
            recipes.append(Recipe((("stamp", index),), prior, (say.could_be_time,), doubtful=True))
    return recipes


def _around(table: Table, index: int, *, asked: bool) -> list[Recipe]:
    """The recipes that use one column, with the other parts of its time."""
    kind = table.kinds[index]
    if kind in ("date", "epoch") and table.way.sense not in COMPACT:
        recipe = Recipe((("stamp", index),))
        return with_fraction(table, recipe if asked else with_second(table, recipe), asked=asked)
    if kind == "time of day":
        dated = _dated(table, index, asked=asked)
        return [own for one in dated for own in with_fraction(table, one, asked=asked)]
    if kind == "day" and table.way.sense is None and table.reading.time_unit is None:
        return _from_date(table, (("day", index),), asked=asked)
    if not asked:
        if (clock := table.named_clock()) and clock[0][1] == index:
            return with_fraction(table, with_second(table, Recipe(clock)), asked=False)
        date = table.named_date() or table.unnamed(index, "year", "month", "dom")
        if date and date[0][1] == index:
            return _from_date(table, date, asked=False)
    return _from_number(table, index, asked=asked)


def _from_date(table: Table, date: Parts, *, asked: bool) -> list[Recipe]:
    """A date, and whatever may be its time of day."""
    first, last = date[0][1], max(index for _, index in date)
    alone, used = Recipe(date, witnesses=(say.few_ties,)), [index for _, index in date]
    clocks = table.of_kind("time of day")
    clocks = [i for i in clocks if i == last + 1] or clocks
    stem = names.stem(table.names[first], "year")
    hour = table.part("hour", last, used, stem)
    minute = None if hour is None else table.part("minute", hour, used, stem)
    found: list[Recipe] = []
    if len(clocks) == 1:
        found = [Recipe((*date, ("clock", clocks[0])))]
    elif hour is not None and minute is not None:
        found = [Recipe((*date, ("hour", hour), ("minute", minute)))]
    elif (compact := table.part("hhmm", last, used, stem)) is not None:
        found = [Recipe((*date, ("hhmm", compact)))]
    elif hour is not None and not table.squeezed(hour).endswith("s"):
        found = [Recipe((*date, ("count of h", hour)), options={"time_unit": "h"})]
    if found and asked and table.names[found[0].columns[len(date)]]:
        return [replace(alone, left_out=found[0].columns[len(date)])]
    if found:
        recipe = with_second(table, found[0], stem)
        return with_fraction(table, recipe, asked=False)
    if asked:
        return [alone]
    if clock := table.unnamed(last + 1, "hour", "minute"):
        found = [Recipe((*date, *clock), CERTAIN, strict=True)]
        if second := table.unnamed(last + 3, "second"):
            found += [Recipe((*date, *clock, *second), CERTAIN + 5, (say.as_seconds,), strict=True)]
        return [alone, *found]
    for roles in (("hour", "minute", "second"), ("hour", "minute")):
        if not found and (clock := table.unnamed(last + 1, *roles, named=True)):
            found = [
                Recipe((*date, *clock), -3.5, (say.orders_the_day,), doubtful=True, strict=True)
            ]
    numbers = [i for i in table.of_kind("number") if i not in used]
    named = [i for i in numbers if names.unit_in(table.names[i]) or _is_clock_name(table, i)]
    for index in (named or [i for i in numbers if i == last + 1])[:2]:
        rivals = as_clock(table, date, index)
        if _is_clock_name(table, index):
            found += [adding(own, (), 6, say.fills_the_day) for own in rivals]
        else:
            found += [replace(own, doubtful=own.sense is None) for own in shifted(rivals, -3)]
    return [alone, *found]


def _is_clock_name(table: Table, index: int) -> bool:
    words = table.words(index)
    return bool(words & names.CLOCK_WORDS or ("day" in words and names.unit_in(table.names[index])))


def _date_for(table: Table, index: int) -> Parts:
    """The date that goes with a time of day, if the table has one that can be read."""
    days = table.of_kind("day")
    days = [i for i in days if i == index - 1 or table.squeezed(i) == "date"] or days
    if days:
        return (("day", days[0]),)
    near = [i for i in table.free if table.words(i) & names.DAY_WORDS and i != index]
    near += [i for i in table.free if i == index - 1 and not table.names[i]]
    serial = tuple(("serial", i) for i in near if table.is_serial(i))[:1]
    serial = serial or tuple(("packed", i) for i in near if table.is_packed(i))[:1]
    month_name = index >= 2 and table.first[index - 2][:1].isalpha()
    return (
        table.named_date()
        or serial
        or table.unnamed(index - 3, "year", "month", "dom")
        or (table.unnamed(index - 2, "month", "dom") if month_name else ())
    )


def _dated(table: Table, index: int, *, asked: bool) -> list[Recipe]:
    """A time of day, with its date."""
    alone = with_second(table, Recipe((("clock", index),)))
    if date := _date_for(table, index):
        return [replace(alone, parts=(*date, *alone.parts))]
    whole = [i for i in table.of_kind("date", "epoch") if table.agree(i, index)]
    if whole and not asked and not table.has(index, "fraction"):
        return [Recipe((("stamp", whole[0]),))]
    named = [i for i in table.free if table.words(i) & names.DAY_WORDS and i != index]
    for day in named:
        if table.kinds[day] in ("date", "epoch"):
            return [replace(alone, left_out=day)]
        if table.fits(day, "doy") or table.first[day] == "0":
            counted = Recipe((("days", day), *alone.parts), CERTAIN, (say.days_rise,))
            return [replace(alone, doubtful=not asked, left_out=day), counted]
        if re.search(r"\d", table.first[day]) and table.kinds[day] in (None, "number"):
            # A date that cannot be read is an error, and no reason to do without it.
            dated = replace(alone, parts=(("day", day), *alone.parts))
            return [replace(alone, left_out=day) if asked and not table.way.form else dated]
    return [alone]


def _from_number(table: Table, index: int, *, asked: bool) -> list[Recipe]:
    """A number that is no epoch: itself, gaps, a time of day, a serial day or a decimal year."""
    sense, unit = table.way.sense, table.reading.time_unit
    alone = Recipe((("stamp", index),))
    if sense in ("number", "gaps", "historic") or (table.kinds[index] != "number" and not sense):
        return [alone]
    words = table.words(index)
    named = words & {"date", "datetime", "serial", "excel"} or (
        "day" in words and table.named_clock()
    )
    is_date = named and table.is_serial(index)
    if sense == "serial" or (is_date and not (sense or unit)):
        return _from_date(table, (("serial", index),), asked=asked)
    if sense == "decimal-year" or (table.is_decimal_year(index) and not (sense or unit)):
        return [Recipe((("decimal-year", index),))]
    date = _date_for(table, index)
    if sense is not None:
        return [Recipe((*date, (sense, index)), sense=sense)]
    if table.way.form is not None:
        return [Recipe(tuple(("text", i) for _, i in (*date, ("", index)))) if date else alone]
    return _plain_number(table, index, date, asked=asked)


def _plain_number(table: Table, index: int, date: Parts, *, asked: bool) -> list[Recipe]:
    """A number as it stands, and its rivals: gaps, and a time of day."""
    # Among unnamed numbers, only a date beside it shows that this one is the time.
    unnamed = not (asked or table.names[index]) and len(table.free) > 1
    alone = Recipe((("stamp", index),), -12.0 * unnamed, sense="number", doubtful=unnamed)
    words, unit = table.words(index), table.reading.time_unit
    named = bool(words & names.GAP_WORDS)
    gaps = Recipe(
        alone.parts, 0 if named else -40, (say.as_gaps,), "gaps", doubtful=True, strict=True
    )
    if named and not table.reading.finite and not words & {"elapsed", "start", "midnight"}:
        return [alone, replace(gaps, witnesses=())]
    in_text = table.reading.counted == "line" and table.reading.finite
    rivals = [gaps] * ((named or in_text) and (table.number(index) or 0) >= 0)
    if table.is_serial(index) and unit is None and table.reading.finite and not date:
        # Nothing in the rows can show this one, so it is only there for `inspect` to mention.
        rivals += [Recipe((("serial", index),), -30, sense="serial", doubtful=True, strict=True)]
    if date:
        return [alone, *shifted(as_clock(table, date, index), SECOND_CHOICE), *rivals]
    if unit is None and not names.unit_in(table.names[index]):
        rivals += shifted(compact_forms(table, (), index), -5)
    return [alone, *rivals]


def _as_asked(table: Table, asked: list[int]) -> list[Recipe]:
    """Several columns, each in the role that its value, its name or its place shows."""
    joined = [Recipe(tuple(("text", index) for index in asked))]
    roles: dict[str, int] = {}
    if table.way.form is not None and table.kinds[asked[0]] not in ("day", "date"):
        return joined
    by_kind = {"date": "stamp", "epoch": "stamp", "day": "day", "time of day": "clock"}
    numbers = []
    for index in asked:
        role = by_kind.get(table.kinds[index] or "")
        if index != asked[0] and table.kinds[index] == "epoch":
            role = None
        if table.is_half(index) or (index != asked[0] and table.is_zone(index, asked[0])):
            role = "half" if table.is_half(index) else "zone"
        if role is None and (table.number(index) is not None or table.fits(index, "month")):
            numbers.append(index)
        elif role is None or roles.setdefault(role, index) != index:
            return joined
    dateless = bool(numbers) and names.names_part(table.names[numbers[0]], "hour")
    if not roles.keys() & {"stamp", "day"} and numbers and not dateless:
        date = table.named_date()
        if not (date and {index for _, index in date} <= {*numbers}):
            order = ("year", "month", "dom") if len(numbers) > 2 else ("month", "dom")
            single = (
                "serial" if table.is_serial(numbers[0]) else "days" if "clock" in roles else "stamp"
            )
            single = "packed" if table.is_packed(numbers[0]) else single
            whole = len(numbers) > 2 or ("clock" in roles and len(numbers) == 2)
            date = tuple(zip(order, numbers, strict=False)) if whole else ((single, numbers[0]),)
        roles |= dict(date)
        numbers = [index for index in numbers if index not in roles.values()]
    recipe = Recipe(tuple(roles.items()))
    if not roles.keys() & {"stamp", "clock"} and numbers:
        if table.way.form is not None and len(numbers) == 1 and table.way.sense is None:
            return joined
        if len(numbers) == 1:
            return as_clock(table, recipe.parts, numbers[0]) or joined
        hhmm = names.names_part(table.names[numbers[0]], "hhmm")
        order = ("hhmm", "second") if hhmm else ("hour", "minute", "second")
        recipe = adding(recipe, tuple(zip(order, numbers, strict=False)), 0)
        numbers = numbers[len(order) :]
    elif numbers and table.first[roles.get("clock", roles.get("stamp", 0))].count(":") == 1:
        recipe, numbers = adding(recipe, (("second", numbers[0]),), 0), numbers[1:]
    units = [names.unit_in(table.names[index]) or "" for index in numbers]
    if all(unit in FRACTIONS for unit in units):
        return [adding(recipe, tuple(zip(units, numbers, strict=True)), 0)]
    if len(numbers) > 1 or not (fractions := as_fractions(table, recipe, numbers[0])):
        return joined
    return [adding(own, (), -3.0 * rank) for rank, own in enumerate(fractions)]
