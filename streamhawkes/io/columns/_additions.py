"""The parts that may be added to a recipe: a number for its clock, seconds, a fraction, a zone."""

import re
from dataclasses import replace

from streamhawkes.io._reading import UNITS
from streamhawkes.io.columns import _names as names
from streamhawkes.io.columns import _witnesses as say
from streamhawkes.io.columns._recipe import FRACTIONS, Parts, Recipe
from streamhawkes.io.columns._table import Table
from streamhawkes.io.times import COMPACT

CERTAIN = 20.0
SECOND_CHOICE = -3.2
"""Just clearly behind, so that it counts only once the rows speak against the first."""


def with_second(table: Table, recipe: Recipe, stem: str = "") -> Recipe:
    role, index = recipe.parts[-1]
    to_the_minute = role in ("clock", "stamp") and table.first[index].count(":") == 1
    lacks = role in ("minute", "hhmm") or to_the_minute
    if lacks and (second := table.part("second", index, recipe.columns, stem)) is not None:
        return replace(recipe, parts=(*recipe.parts, ("second", second)))
    return recipe


def as_clock(table: Table, date: Parts, index: int) -> list[Recipe]:
    """A number as the time of day of a date."""
    if table.way.sense in COMPACT:
        return [Recipe((*date, (table.way.sense, index)), sense=table.way.sense)]
    if unit := table.reading.time_unit or names.unit_in(table.names[index]):
        return [Recipe((*date, (f"count of {unit}", index)), options={"time_unit": unit})]
    counts = [
        Recipe(
            (*date, (f"count of {unit}", index)),
            witnesses=(say.fills_the_day, say.has_several_days),
            options={"time_unit": unit},
            doubtful=unit in ("min", "h"),
            strict=True,
        )
        for unit in UNITS
        if 0 <= (table.number(index) or 0) * UNITS[unit] < UNITS["d"]
    ]
    return [*compact_forms(table, date, index), *counts]


def compact_forms(table: Table, date: Parts, index: int) -> list[Recipe]:
    """A number as HHMMSS and the like, in the narrowest forms that its digits allow."""
    whole, point, _ = table.first[index].replace(",", ".").partition(".")
    if not whole.isdecimal() or (point and not date and len(whole) < 3):
        return []
    if not (date or table.reading.finite or len(whole) > 4):
        return []
    senses = [sense for sense, width in COMPACT.items() if width >= len(whole)]
    senses = [own for own in senses if own == "hhmmss"] if point else senses[:3]
    recipes = []
    for sense in senses:
        named = table.squeezed(index) in (sense, "time") and COMPACT[sense] == len(whole) != 8
        prior = 8.0 * (named and bool(date)) + CERTAIN * (sense in table.words(index))
        prior -= {"hhmm": 2, "hhmmssff": 4}.get(sense, 0)
        recipes.append(
            Recipe((*date, (sense, index)), prior, (say.as_compact,), sense, strict=True)
        )
    return recipes


def with_fraction(table: Table, recipe: Recipe, *, asked: bool) -> list[Recipe]:
    """The recipe, and the same with a column that may count the parts of its second."""
    role, index = recipe.parts[-1]
    text, number = table.first[index], table.number(index)
    if number is None:
        whole = table.has(index, "second") and not table.has(index, "fraction")
    else:
        whole = text.isdecimal() and (role == "second" or (role == "stamp" and number < 1e10))
    if not whole or recipe.left_out is not None:
        return [recipe]
    found = [(unit, table.part(unit, index, recipe.columns)) for unit in FRACTIONS]
    parts = tuple((unit, own) for unit, own in found if own is not None)
    if parts and asked:
        return [replace(recipe, left_out=parts[0][1])]
    if parts:
        # A column named ms is as often a latency as a part of the time.
        prior = 5 if table.squeezed(parts[0][1]) in FRACTIONS else CERTAIN
        fuller = [parts, parts[:1], parts[-1:]] if len(parts) > 1 else [parts]
        return [replace(recipe, left_out=parts[0][1])] + [
            adding(recipe, own, prior + 4 * (len(own) - 1), say.as_fraction) for own in fuller
        ]
    after = table.part("fraction", index, recipe.columns)
    if asked or (after is None and not table.unnamed(index + 1, "fraction")):
        return [recipe]
    if after is not None:
        return [replace(recipe, left_out=after), *shifted(as_fractions(table, recipe, after), 14)]
    rivals = as_fractions(table, recipe, index + 1)
    split = table.commas and text[-1].isdecimal() and not re.search("[+-]..:?..$", text)
    return [recipe, *(own for own in rivals if split or own.parts[-1][0] != "digits")]


def as_fractions(table: Table, recipe: Recipe, index: int) -> list[Recipe]:
    """The recipe with a column as the digits after the seconds, or as a count of their parts."""
    # An unquoted decimal comma is rarer in an epoch than in a date, and rarer among more columns.
    in_epoch, among_more = table.kinds[recipe.columns[-1]] == "epoch", len(table.names) > index + 1
    prior = -2.5 if in_epoch or among_more else -0.5
    if among_more and (in_epoch or len(table.first[index]) % 3):
        prior = -8.0
    digits = adding(recipe, (("digits", index),), prior, say.as_unnamed_fraction)
    if not table.first[index].isdecimal():
        return [replace(digits, witnesses=())] if table.names[index] else []
    roles = [unit for unit in FRACTIONS if table.fits(index, unit)]
    return [digits] + [
        adding(recipe, ((unit, index),), -6 - 0.1 * rank, say.as_unnamed_fraction)
        for rank, unit in enumerate(roles)
    ]


def adding(recipe: Recipe, parts: Parts, prior: float, *witnesses: say.Witness) -> Recipe:
    return replace(
        recipe,
        parts=(*recipe.parts, *parts),
        prior=recipe.prior + prior,
        witnesses=(*recipe.witnesses, *witnesses),
    )


def shifted(recipes: list[Recipe], prior: float) -> list[Recipe]:
    return [adding(recipe, (), prior) for recipe in recipes]


def _clock_of(table: Table, recipe: Recipe) -> int | None:
    """The column that has the hours, if the recipe makes a time of day or a date with one."""
    for role, index in recipe.parts:
        if role in ("clock", "hour", *COMPACT) or role.startswith("count"):
            return index
        if role in ("stamp", "text") and table.kinds[index] in ("date", "time of day"):
            return index
    return None


def with_half(table: Table, recipe: Recipe) -> Recipe:
    index = _clock_of(table, recipe)
    if index is None or table.has(index, "half", "utc", "sign"):
        return recipe
    halves = [i for i in table.free if table.is_half(i)]
    if not halves or set(halves) & set(recipe.columns):
        return recipe
    nearest = min(halves, key=lambda own: (own < index, abs(own - index)))
    return adding(recipe, (("half", nearest),), 0)


def with_zone(table: Table, recipe: Recipe) -> list[Recipe]:
    """A column of zones may be the times' own, or say where each event was."""
    index = _clock_of(table, recipe)
    if index is None or table.has(index, "utc", "sign", "zone", "short"):
        return [recipe]
    zones = [i for i in table.free if table.is_zone(i, index)]
    if not zones or set(zones) & set(recipe.columns) or table.words(index) & {"utc", "gmt"}:
        return [recipe]
    if table.way.form is not None and not re.search("%[zZ]", table.way.form):
        return [replace(recipe, left_out=zones[0])]
    zone = table.reading.time_zone
    # A number that is named offset is more often a place in a log.
    weak = table.squeezed(zones[0]) == "offset" and table.number(zones[0]) is not None
    weak = weak and len(table.first[zones[0]]) < 5
    prior = SECOND_CHOICE if zone or weak else -SECOND_CHOICE
    options = {**recipe.options, "time_zone": zone or "UTC"}
    without = replace(recipe, options=options, left_out=None if zone or weak else zones[0])
    return [without, replace(adding(recipe, (("zone", zones[0]),), prior), strict=weak)]
