"""Which columns hold the time, the key, the type, the mark and the values that `where` tests."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import cast

from streamhawkes.events import missing_covariate
from streamhawkes.io._reading import MAX_COLUMNS, Column, Reading, listing, quote
from streamhawkes.io.columns._candidate import Candidate
from streamhawkes.io.columns._head import TableHead
from streamhawkes.io.columns._names import fold, several
from streamhawkes.io.columns._proposals import propose
from streamhawkes.io.times import COMPACT

AMOUNT = "amounts,sum"
"""The column of a batch that has the numbers for `sum`. None that is kept has a comma."""

_MOST_WATCHED = 6
_MOST_PARTS = 10


@dataclass(frozen=True, eq=False)
class Choice:
    """The columns to read, as indices into `names`.

    Attributes:
        names: the header, with "" for a column that has no name.
        candidates: the sets of columns that may hold the time; the rows decide among them.
        amount: in a table, the column that `sum` adds up.
        where: the columns that `where` tests.
        covariates: the column of each covariate.
        carried: the columns that are passed on as they are, for `keep` or a replay.
        kept: for JSON, the carried columns by name: copies of fields that keep their types.
        watched: columns that may hold a symbol or a station. Where one changes, times of day
            may start again without having passed midnight.
        whole_numbers: the columns without a role whose first value is a whole number.
        asked: how many columns the user has named for the time.
    """

    names: list[str]
    candidates: list[Candidate]
    key: int | None
    type: int | None
    mark: int | None
    amount: int | None
    where: list[int]
    covariates: dict[str, int]
    carried: list[int]
    kept: dict[str, int]
    watched: list[int]
    whole_numbers: list[int]
    asked: int

    @property
    def time(self) -> list[int]:
        """The columns of the first candidate."""
        return self.candidates[0].columns

    @cached_property
    def needed(self) -> list[int]:
        """The columns that every row must have a plain value in, whatever the candidate."""
        return sorted({*self.time, *self.where, *self.labels})

    @cached_property
    def used(self) -> list[int]:
        proposed = (index for candidate in self.candidates for index in candidate.columns)
        others = *self.carried, *self.covariates.values(), *self.watched
        amount = [] if self.amount is None else [self.amount]
        return sorted({*self.needed, *proposed, *others, *amount})

    @cached_property
    def labels(self) -> list[int]:
        """The columns of the key, the type and the mark, where there are any."""
        return [index for index in (self.key, self.type, self.mark) if index is not None]

    def title(self, index: int) -> str:
        """A column as messages name it."""
        return f"column {quote(self.names[index]) if self.names[index] else index + 1}"

    def describe(self) -> str:
        """All the columns, for a user who has to choose."""
        return _describe(self.names, [])


def choose(
    names: Sequence[str],
    first: Sequence[object],
    reading: Reading,
    *,
    open_ended: bool = False,
    commas: bool = False,
    bare: bool = False,
    short: Sequence[str] = (),
    aliases: Mapping[str, int] | None = None,
    hidden: Iterable[int] = (),
    hint: str = "",
) -> Choice:
    """Resolve the user's columns, given the names ("" for none) and the first row's values.

    Args:
        open_ended: whether a field that the first record lacks may still come later.
        commas: whether commas part the fields.
        bare: whether the row is a number in memory.
        short: what each name says of its column, where the rest is a path.
        aliases: other names by which the user may ask for a column.
        hidden: columns that are not to be taken for the time.
        hint: added to the error for a column that is not there.
    """
    if len(known := list(names)) > MAX_COLUMNS:
        raise reading.error(f"it has more than the limit of {MAX_COLUMNS:,} fields; leave some out")

    def find(column: Column, keyword: str) -> int:
        if aliases and column in aliases:
            return aliases[str(column)]
        found = _matches(known, column)
        if len(found) > 1:
            numbers = " and ".join(str(index + 1) for index in found)
            raise reading.error(
                f"columns {numbers} are named {quote(column)}; give `{keyword}` a number"
            )
        if found:
            return found[0]
        if open_ended:
            known.append(str(column).strip())
            return len(known) - 1
        if keyword == "covariate":
            raise reading.error(
                f"{missing_covariate(str(column))}; it has {_describe(names, first)}"
            )
        damaged = ", or `encoding` if the names look wrong" if "\ufffd" in "".join(names) else ""
        raise reading.error(
            f"there is no column {quote(column)}; "
            f"pass `{keyword}` with one of {_describe(names, first)}{damaged}{hint}"
        )

    labels = {"key": reading.key, "type": reading.type, reading.mark_keyword: reading.mark}
    key, kind, mark = (
        None if column is None else find(column, name) for name, column in labels.items()
    )
    amount = None if open_ended or reading.amount is None else find(reading.amount, "sum")
    where = [find(column, "where") for column in reading.where or {}]
    covariates = {name: find(name, "covariate") for name in reading.covariate}
    asked = several(reading.time)
    if isinstance(reading.time, str) and not _matches(known, reading.time):
        asked = list(reading.time.split(","))
    if len(asked) > _MOST_PARTS:
        raise reading.error(f"`time` is {reading.time!r}; give the columns of one time")
    time = [find(column, "time") for column in asked]
    amounts = [] if reading.amount is None else [reading.amount]
    copied = dict.fromkeys([*reading.keep, *amounts]) if open_ended and reading.keep else ()
    kept = {name: len(known) + i for i, name in enumerate(copied)}
    known += kept
    taken = {key, kind, mark, amount, *covariates.values(), *hidden, *range(len(names), len(known))}
    taken -= {*time}
    head = TableHead([*short, *known[len(short) :]], first, reading, taken, commas)
    # The files of one feed are read alike, though their first rows differ.
    earlier, kinds = reading.choices.get(tuple(known), (None, []))
    if earlier and any(kinds) and all(kinds[i] == head.kinds[i] for i in earlier.time):
        return cast(Choice, earlier)
    if not (candidates := propose(head, time, bare)):
        raise reading.error(
            f"no column is clearly the time; pass `time` with one of {_describe(names, first)}"
        )
    finer = None if time else head.finer_than(candidates[0].columns[-1])
    if finer is not None and all(finer not in candidate.columns for candidate in candidates):
        name = quote(known[finer] or finer + 1)
        reading.warn(f"column {name} seems to have finer times; to use it, pass `time={name}`")
    watched = []
    if candidates[0].parts[0][0] in ("clock", *COMPACT):
        watched = [i for i in head.of_kind(None, "number") if head.first[i]]
        watched = sorted(watched, key=lambda i: bool(head.kinds[i]))[:_MOST_WATCHED]
    carried = list(kept.values() or range(len(names) * reading.whole_rows))
    choice = Choice(
        names=known,
        candidates=candidates,
        key=key,
        type=kind,
        mark=mark,
        amount=amount,
        where=where,
        covariates=covariates,
        carried=carried,
        kept=kept,
        watched=watched,
        whole_numbers=[i for i in head.free if re.fullmatch(r"\d+([.,]0+)?", head.first[i])],
        asked=len(time),
    )
    reading.choices = {tuple(known): (choice, head.kinds)}
    return choice


def _matches(names: Sequence[str], column: Column) -> list[int]:
    """The columns of exactly that name; or else of that name in any case; or else that number."""
    if isinstance(column, str):
        for same in (str, fold):
            if found := [i for i, name in enumerate(names) if name and same(name) == same(column)]:
                return found
    number = str(column).strip()
    return [int(number) - 1] if number.isdecimal() and 1 <= int(number) <= len(names) else []


def _describe(names: Sequence[str], first: Sequence[object]) -> str:
    shown = {i: f" (such as {quote(value)})" for i, value in enumerate(first)}
    return listing(
        quote(name) if name else f"{i + 1}{shown.get(i, '')}" for i, name in enumerate(names)
    )
