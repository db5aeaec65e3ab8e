"""Fields of nested records, which JSON Lines and the user's own mappings share."""

from collections.abc import Iterator, Mapping
from typing import Any, TypeAlias

from streamhawkes._base import InputError
from streamhawkes.io._reading import Reading
from streamhawkes.io.formats._columns import choose

MAX_DEPTH = 64

FieldPath: TypeAlias = tuple[Any, ...]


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
