"""The fields of records, from JSON or from Python, of which one may hold a list of events."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any, NamedTuple, TypeAlias

from streamhawkes._base import InputError
from streamhawkes.events import as_text
from streamhawkes.io._reading import MAX_COLUMNS, Reading, quote
from streamhawkes.io.columns import Choice, as_cell, choose, names_time
from streamhawkes.io.times import kind_of

MAX_DEPTH = 64
SEQUENCE = "sequence"
"""The field that numbers the lists of times from 1, where the records have none of this name."""

FieldPath: TypeAlias = tuple[Any, ...]

_COUNTED: FieldPath = (None,)
_SAMPLE = 1000


class _Leaf(NamedTuple):
    """A field of the first record. `listed` is the path of the list that it is in, if any."""

    path: FieldPath
    value: object
    listed: FieldPath | None

    @property
    def is_cell(self) -> bool:
        return isinstance(self.path[-1], _Index)

    @property
    def name(self) -> str:
        steps = [str(step + 1) if isinstance(step, _Index) else str(step) for step in self.path]
        return "" if isinstance(self.path[0], _Index) else ".".join(steps)


class _Index(int):
    """A step to one value of a list that is a row."""


class NestedFields:
    """The fields to read, resolved against the first record. A bare value is a record's time.

    Args:
        sample: the first records.
        lone: whether the first record is the whole input.

    Attributes:
        listed: whether the first record holds several events.
        paths: for each column that is used, the keys and indices that lead to it in a record.
        lead: which of the paths is the time's.
    """

    def __init__(self, sample: Sequence[object], reading: Reading, lone: bool = False) -> None:
        self._reading, self._lists, first = reading, 0, sample[0]
        lists = [record for record in sample if isinstance(record, list)]
        self._are_rows = isinstance(first, list) and not self._are_sequences(lists, lone)
        leaves = list(islice(self._leaves(self._as_record(first), (), None), MAX_COLUMNS + 1))
        bare = reading.counted == "event" and not isinstance(first, Mapping | list | str)
        choice = self._choose(leaves, lone, bare)
        paths = [leaf.path for leaf in leaves]
        known = {SEQUENCE: _COUNTED} | {leaf.name: leaf.path for leaf in leaves}
        paths += [known.get(name, tuple(name.split("."))) for name in choice.names[len(leaves) :]]
        absent = [i for i in choice.labels if i >= len(leaves) and paths[i] != _COUNTED]
        if absent and reading.tolerant and not (choice.where or isinstance(first, Mapping)):
            raise reading.error(
                f"there is no {choice.title(absent[0])}; give an object that has it"
            )
        self._takes_lists = isinstance(first, list)
        listed = next((leaves[i].listed for i in choice.time[-1:] if i < len(leaves)), None)
        self.listed = listed is not None or self._are_rows
        if choice.carried and not choice.kept:
            carried = [i for i in choice.carried if i < len(leaves)]
            carried = [i for i in carried if leaves[i].listed in (None, listed)]
            choice = replace(choice, carried=carried)
        self.choice, self.lead = choice, choice.used.index(choice.time[-1])
        self.paths = {str(index): paths[index] for index in choice.used}
        if reading.time is None and reading.tolerant and not choice.where:
            if next(self.pick(first), None) is None:
                raise reading.error("it has an empty list where the time would be; pass `time`")
            self._lists = 0

    def cells(self, values: Sequence[Any]) -> list[str | None]:
        """One event's values as text. Those of kept fields come last."""
        count = len(values) - len(self.choice.kept)
        plain = ("" if isinstance(cell, dict | list) else as_text(cell) for cell in values[:count])
        return [*plain, *map(as_cell, values[count:])]

    def pick(self, record: object) -> Iterator[list[Any]]:
        """For each event of a record, its value for each path; None where it has none."""
        if isinstance(record, list) and not self._takes_lists:
            return iter([[record] * len(self.paths)])
        record = self._as_record(record)
        return self._events([_walked(record, path) for path in self.paths.values()], 0)

    def pick_one(self, record: object) -> list[Any] | None:
        """`pick` for a record that is one event; None if a list has a part in it."""
        record, values = record if type(record) is dict else self._as_record(record), []
        for path in self.paths.values():
            value = _walked(record, path)[0]
            if isinstance(value, list) or path == _COUNTED:
                return None
            values.append(value)
        return values

    def _events(self, cursors: list[tuple[Any, FieldPath]], depth: int) -> Iterator[list[Any]]:
        """Go into the list that the time is in, and alike into any other list of its length."""
        lead = cursors[self.lead][0]
        if not isinstance(lead, list) or depth > MAX_DEPTH:
            yield [self._lists if path == _COUNTED else value for value, path in cursors]
            return
        self._lists += not (lead and isinstance(lead[0], list))
        inside = [isinstance(value, list) and len(value) == len(lead) for value, _ in cursors]
        for index in range(len(lead)):
            deeper = [
                _walked(value[index], path) if descends else (value, path)
                for (value, path), descends in zip(cursors, inside, strict=True)
            ]
            yield from self._events(deeper, depth + 1)

    def _as_record(self, value: object) -> Any:
        is_row = self._are_rows and isinstance(value, list)
        return value if is_row or isinstance(value, Mapping) else {"time": value}

    def _choose(self, leaves: list[_Leaf], lone: bool, bare: bool) -> Choice:
        """Choose the time among the record's outer fields, or those of a list of events in it."""
        reading, names = self._reading, [leaf.name for leaf in leaves]
        inner = {index for index, leaf in enumerate(leaves) if leaf.listed is not None}
        short = [str(leaf.path[-1]) if i in inner else names[i] for i, leaf in enumerate(leaves)]
        short = ["" if leaves[i].is_cell else name for i, name in enumerate(short)]
        aliases: dict[str, int] = {}
        for index in sorted(inner, key=lambda index: "properties" not in leaves[index].path):
            steps = names[index].split(".")
            for start in range(1, len(steps)):
                if (alias := ".".join(steps[start:])) not in names or lone:
                    aliases.setdefault(alias, index)
        first = [leaf.value for leaf in leaves]

        among = partial(choose, names, first, reading, open_ended=True, bare=bare, short=short)

        def without(hidden: set[int]) -> Choice:
            if inner:
                reading.choices.clear()
            return among(aliases=aliases, hidden=hidden)

        if reading.time is not None or not inner:
            return without(set())
        outer = {i for i in range(len(leaves)) if i not in inner and kind_of(first[i]) != "day"}
        found = None
        with suppress(InputError):
            found = without(outer)
        try:
            outside = without(inner)
        except InputError:
            if found is None:
                raise
            return found
        if found is None or (index := found.time[-1]) not in inner:
            return outside
        is_time = kind_of(first[index]) not in (None, "number") or names_time(short[index], reading)
        if not is_time:
            return outside
        has_time = kind_of(first[outside.time[-1]]) not in (None, "number")
        if lone or not (has_time or names_time(names[outside.time[-1]], reading)):
            return found
        raise reading.error(
            "its records have a time, and a list with more; pass "
            f"`time={quote(names[index], 200)}` for each event in the list, or "
            f"`time={quote(names[outside.time[-1]], 200)}` for each record"
        )

    def _leaves(self, value: Any, path: FieldPath, listed: FieldPath | None) -> Iterator[_Leaf]:
        if isinstance(value, Mapping) and len(path) < MAX_DEPTH:
            for name, child in value.items():
                yield from self._leaves(child, (*path, name), listed)
        elif not (path or value):
            return
        elif not isinstance(value, list) or not value or len(path) >= MAX_DEPTH:
            yield _Leaf(path, None if isinstance(value, Mapping | list) else value, listed)
        elif not path or (isinstance(value[0], list) and not self._hold_times(value, path)):
            for index, cell in enumerate(value[0] if path else value):
                cell = None if isinstance(cell, list | Mapping) else cell
                yield _Leaf((*path, _Index(index)), cell, path or None)
        else:
            for _ in range(MAX_DEPTH):
                if isinstance(value, list):
                    value = next((item for item in value if item != []), None)
            yield from self._leaves(None if isinstance(value, list) else value, path, path)

    def _hold_times(self, lists: list[Any], path: FieldPath) -> bool:
        """Whether a field's lists are each a sequence of times, and not each a row."""
        lengths = {len(items) for items in lists[:_SAMPLE] if isinstance(items, list)}
        return len(lengths) > 1 or names_time(str(path[-1]), self._reading)

    def _are_sequences(self, lists: list[list[Any]], lone: bool) -> bool:
        """Whether records that are lists are each a sequence of times, and not each a row."""
        reading = self._reading
        if reading.key == SEQUENCE or reading.time is not None:
            return reading.time in (None, "time")
        values = [value for items in lists[:_SAMPLE] for value in items[:16]]
        kinds = {kind_of(value) for value in values}
        if len(kinds) > 1 or None in kinds:
            return False
        if lone or len({len(items) for items in lists}) > 1:
            return True
        raise reading.error(
            f'its lists may be rows or sequences of times; pass `key="{SEQUENCE}"` for sequences, '
            "or `time` with the number of a row's time"
        )


def _walked(value: Any, path: FieldPath) -> tuple[Any, FieldPath]:
    """How far a path leads before a list of events, and what is left of it."""
    if path == _COUNTED:
        return None, path
    for done, step in enumerate(path):
        if type(value) is dict or isinstance(value, Mapping):
            value = value.get(step)
        elif not isinstance(value, list):
            return None, ()
        elif not value or isinstance(value[0], list | dict) or not str(step).isdecimal():
            return value, path[done:]
        else:
            index = step if isinstance(step, _Index) else int(step) - 1
            value = value[index] if 0 <= index < len(value) else None
    return value, ()


def ungrouped(item: object) -> list[Any]:
    """The records that an item of an array stands for: itself, or those that it lists."""
    return item if isinstance(item, list) and item and isinstance(item[0], dict) else [item]


def records_in(value: object, reading: Reading, lone: bool) -> list[Any]:
    """The records of a JSON value: an array's own, or a list of times for each of its names."""
    if isinstance(value, list) and (not value or isinstance(value[0], dict | list)):
        return [record for item in value for record in ungrouped(item)]
    if not (lone and isinstance(value, dict) and value):
        return [value]
    if all(isinstance(column, dict) and "0" in column for column in value.values()):
        # pandas writes each column as an object, by the numbers of its rows.
        rows = next(iter(value.values()))
        return [{name: column.get(row) for name, column in value.items()} for row in rows]
    if isinstance(names := value.get("columns"), list) and isinstance(value.get("data"), list):
        rows = [row for row in value["data"] if isinstance(row, list) and len(row) == len(names)]
        if len(rows) == len(value["data"]):
            return [dict(zip(map(str, names), row, strict=True)) for row in rows]
    lists = all(
        isinstance(column, list) and not any(isinstance(one, dict | list) for one in column[:1])
        for column in value.values()
    )
    nameless = reading.time is None and not any(names_time(name, reading) for name in value)
    if lists and nameless and (reading.key == SEQUENCE or len({*map(len, value.values())}) > 1):
        return [{SEQUENCE: name, "time": times} for name, times in value.items()]
    return [value]


def resolve(
    sample: Sequence[object], reading: Reading, place: int, shown: object, lone: bool = False
) -> NestedFields | None:
    """The fields of the first records. With no evident time, a tolerant reading refuses one."""
    try:
        return NestedFields(sample[:_SAMPLE], reading, lone)
    except InputError as error:
        if not reading.tolerant or lone:
            raise
        reading.refuse(str(error).removeprefix(f"{reading.part or reading.name}: "), place, shown)
        return None
