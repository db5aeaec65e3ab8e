"""Which columns hold the time, the key, the type, the mark and the values that `where` tests."""

import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

from streamhawkes._base import InputError
from streamhawkes.io._reading import MAX_COLUMNS, Column, Reading, listing, quote
from streamhawkes.io.times import kind_of

_PLAIN_NAMES = {"time", "timestamp", "datetime"}
_OTHER_NAMES = {"t", "ts", "times", "timestamps", "eventtime", "tsevent", "epoch", "date"}
_TIME_WORDS = _PLAIN_NAMES | {"times", "timestamps", "ts", "epoch", "date"}
MAX_DEPTH = 64

FieldPath: TypeAlias = tuple[Any, ...]


@dataclass(frozen=True)
class Choice:
    """The columns to read, as indices into `names`."""

    names: list[str]
    time: list[int]
    key: int | None
    type: int | None
    mark: int | None
    where: list[int]
    carried: list[int]

    @property
    def used(self) -> list[int]:
        return sorted({*self.time, *self.where, *self.labels, *self.carried})

    @property
    def labels(self) -> list[int]:
        """The columns of the key, the type and the mark, where there are any."""
        return [index for index in (self.key, self.type, self.mark) if index is not None]

    def title(self, index: int) -> str:
        """A column as messages name it."""
        return f"column {quote(self.names[index]) if self.names[index] else index + 1}"

    def describe(self) -> str:
        """All the columns, for a user who has to choose."""
        return _describe(self.names, [])


def fold(name: object) -> str:
    """A column's name without regard to case, padding and the spelling of accents."""
    return " ".join(unicodedata.normalize("NFKC", str(name)).casefold().split())


def names_time(name: str, reading: Reading) -> bool:
    """Whether a line that has this field is evidently a header."""
    time = reading.time
    asked = [time, *time.split(",")] if isinstance(time, str) else _several(time)
    wanted = {fold(column) for column in asked if not str(column).strip().isdigit()}
    return fold(name) in wanted or _squeeze(name) in _PLAIN_NAMES | _OTHER_NAMES - {""}


def choose(
    names: Sequence[str], first: Sequence[object], reading: Reading, *, open_ended: bool = False
) -> Choice:
    """Resolve the user's columns, given the names ("" for none) and the first row's values.

    `open_ended` is for records, where a field that the first one lacks may still come later.
    """
    if len(known := list(names)) > MAX_COLUMNS:
        raise reading.error(f"it has more than the limit of {MAX_COLUMNS:,} fields; leave some out")

    def find(column: Column, keyword: str) -> int:
        matches = _matches(known, column)
        if len(matches) > 1:
            numbers = " and ".join(str(index + 1) for index in matches)
            raise reading.error(
                f"columns {numbers} are named {quote(column)}; give `{keyword}` a number"
            )
        if matches:
            return matches[0]
        if open_ended:
            known.append(str(column).strip())
            return len(known) - 1
        damaged = ", or `encoding` if the names look wrong" if "\ufffd" in "".join(names) else ""
        raise reading.error(
            f"there is no column {quote(column)}; "
            f"pass `{keyword}` with one of {_describe(names, first)}{damaged}"
        )

    labels = {"key": reading.key, "type": reading.type, "mark": reading.mark}
    key, kind, mark = (None if own is None else find(own, name) for name, own in labels.items())
    where = [find(column, "where") for column in reading.where or {}]
    asked = _several(reading.time)
    if isinstance(reading.time, str) and not _matches(known, reading.time):
        asked = list(reading.time.split(","))
    if len(asked) > 2:
        raise reading.error(f"`time` is {reading.time!r}; give one column, or a date and a time")
    kinds = [kind_of(value, reading.time_format) for value in first]
    time = [find(column, "time") for column in asked] or _evident(names, kinds, {key, kind, mark})
    if not time:
        raise reading.error(
            f"no column is clearly the time; pass `time` with one of {_describe(names, first)}"
        )
    if len(time) == 1 and time[0] < len(kinds):
        time = _with_other_half(time[0], names, kinds, asked=bool(asked))
    lists = [index for index, value in enumerate(first) if isinstance(value, list)]
    carried = [index for index in range(len(names) * reading.whole_rows) if index not in lists]
    choice = Choice(known, time, key, kind, mark, where, carried)
    if len(time) > len(asked) and len(known) > 1:
        reading.note(f"the time is {' with '.join(map(choice.title, time))} (see `time`)")
    return choice


def _several(time: Column | Sequence[Column] | None) -> list[Column]:
    return [] if time is None else [time] if isinstance(time, str | int) else list(time)


def _squeeze(name: str) -> str:
    return re.sub(r"[\W_]", "", fold(name))


def _matches(names: Sequence[str], column: Column) -> list[int]:
    """The columns of exactly that name; or else of that name in any case; or else that number."""
    if isinstance(column, str):
        for same in (str, fold):
            if found := [i for i, name in enumerate(names) if name and same(name) == same(column)]:
                return found
    number = str(column).strip()
    return [int(number) - 1] if number.isdecimal() and 1 <= int(number) <= len(names) else []


def _evident(
    names: Sequence[str], kinds: Sequence[str | None], taken: set[int | None]
) -> list[int]:
    """The time column, by the strongest sign that any column has, provided that only one has it."""
    columns = [i for i in range(len(names)) if i not in taken]
    kind = dict(enumerate(kinds)).get

    def words(name: str) -> list[str]:
        return re.findall("[a-z]+", fold(re.sub("(?<=[a-z])(?=[A-Z])", " ", name)))

    signs = (
        [i for i in columns if _squeeze(names[i]) in _PLAIN_NAMES],
        [i for i in columns if _squeeze(names[i]) in _OTHER_NAMES - {"date"} and kind(i)],
        [i for i in columns if _TIME_WORDS & {*words(names[i])} and kind(i) not in (None, "day")],
        [i for i in columns if kind(i) == "date" or (kind(i) == "epoch" and not names[i])],
        [i for i in columns if kind(i) == "time of day"],
        [i for i in columns if kind(i) == "day" and "date" in words(names[i])],
        [i for i in columns if kind(i) == "day" and not names[i]],
        columns,
    )
    found = next(filter(None, signs), [])
    return found if len(found) == 1 else []


def _with_other_half(
    index: int, names: Sequence[str], kinds: Sequence[str | None], *, asked: bool
) -> list[int]:
    """Add the day to a time of day, or the time of day to a day, where that is evident."""
    days = [i for i, kind in enumerate(kinds) if kind == "day"]
    days = [i for i in days if i == index - 1 or _squeeze(names[i]) == "date"] or days
    if kinds[index] == "time of day" and days:
        return [days[0], index]
    if kinds[index] == "number" and not asked and _squeeze(names[index]) == "time":
        # A time such as 093000 beside a date must not be taken for a plain number.
        return [*(i for i in days if _squeeze(names[i]) == "date"), index][-2:]
    follows = kinds[index] == "day" and list(kinds[index + 1 : index + 2]) == ["time of day"]
    return [index, index + 1] if follows and not (asked and names[index + 1]) else [index]


def _describe(names: Sequence[str], first: Sequence[object]) -> str:
    shown = {i: f" (such as {quote(value)})" for i, value in enumerate(first)}
    return listing(
        quote(own) if own else f"{i + 1}{shown.get(i, '')}" for i, own in enumerate(names)
    )


class NestedFields:
    """The fields to read, resolved against the first record. A bare value is a record's time."""

    def __init__(self, first: object, reading: Reading) -> None:
        found = dict(_leaves(_as_record(first), ()))
        names = [".".join(map(str, path)) for path in found]
        self.choice = choose(names, list(found.values()), reading, open_ended=True)
        paths = [*found, *(tuple(name.split(".")) for name in self.choice.names[len(found) :])]
        self.paths = {str(index): paths[index] for index in self.choice.used}

    def pick(self, record: object) -> list[Any]:
        """The record's value for each path; None where it has none."""
        values = []
        record = _as_record(record)
        for path in self.paths.values():
            value: Any = record
            for step in path:
                value = value.get(step) if isinstance(value, Mapping) else None
            values.append(value)
        return values


def resolve(first: object, reading: Reading, place: int, shown: object) -> NestedFields | None:
    """The fields of a first record. If it has no evident time, a tolerant reading refuses it."""
    try:
        return NestedFields(first, reading)
    except InputError as error:
        if not reading.tolerant:
            raise
        reading.refuse(str(error).removeprefix(f"{reading.name}: "), place, shown)
        return None


def _as_record(value: object) -> Mapping[Any, Any]:
    return value if isinstance(value, Mapping) else {"time": value}


def _leaves(record: Mapping[Any, Any], above: FieldPath) -> Iterator[tuple[FieldPath, object]]:
    for name, value in record.items():
        if isinstance(value, Mapping) and len(above) < MAX_DEPTH:
            yield from _leaves(value, (*above, name))
        else:
            yield (*above, name), value
