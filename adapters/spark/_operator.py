"""After the shuffle: what an executor does with one group's parcels."""

import json
import pickle
import zlib
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import replace
from typing import Any

import pandas as pd
import polars as pl

from streamhawkes import Fleet, InputError, Model
from streamhawkes.io import DeadLetter, Decoder, RecordBatch
from streamhawkes.stream import Processor

from ._groups import GROUP, Packer, group_of, in_order, unpack

# The other groups' latest events count as those of these keys, which have no records. So they move
# the clock by the rules of any feed, under which one key's wrong time moves nothing.
_CLOCKS = [f"streamhawkes: other groups' clock {k}" for k in range(8)]
# A folder of models abridges a key that is longer, so its group cannot be told.
_LONGEST_KEY = 190
_NAME, _REMEDY = "the state in Spark's checkpoint", "use a new checkpointLocation"


class Operator:
    """A call opens only its own group's models, which travel pickled."""

    def __init__(self, fleet: Fleet | None, packer: Packer, options: dict[str, Any]) -> None:
        self._packer, self._read, self._options = packer, packer.read, options
        if packer.clocked and options.get("max_keys"):
            self._options = options | {"max_keys": options["max_keys"] + len(_CLOCKS)}
        self._default = None if fleet is None else fleet.default
        shares: dict[str | None, dict[str, Model]] = defaultdict(dict)
        for key, model in (fleet or {}).items():
            shares[None if len(key) > _LONGEST_KEY else group_of(key, packer.groups)][key] = model
        self._common = shares.pop(None, {})
        if fleet:  # They also keep a share that has no other key a fleet.
            any_model = fleet.default or min(
                fleet.values(), key=lambda model: model.impact is not None
            )
            self._common |= dict.fromkeys(_CLOCKS, any_model)
        self._shares = {group: pickle.dumps(share) for group, share in shares.items()}

    def on_stream(self, key: Any, parts: Iterable[Any], state: Any) -> Iterator[Any]:
        if (made := self.run(pd.concat(list(parts)), state)) is not None:
            yield made

    def run(self, parcels: Any, state: Any = None) -> Any:
        """The records, if there can be any. `state` is None for a static frame."""
        group, stored = parcels["group"].iloc[0], state is not None and state.exists
        group = group if isinstance(group, str) else None
        grouped = group is not None and group.startswith(GROUP)
        if any(isinstance(latest, bytes) and not latest for latest in parcels["latest"]):
            if stored:
                raise InputError(f"{_NAME} has lost the mark of its groups of keys; {_REMEDY}")
            return None
        frames = unpack(parcels["events"])
        if not (frames or stored or (state is not None and group == f"{GROUP}0")):
            return None
        with closing(Processor(self._models(group), tolerant=True, **self._options)) as processor:
            notes, groups = {}, self._packer.groups
            if stored:
                notes = processor.restore(bytes(state.get[0]), self._packer.inputs, _NAME, _REMEDY)
            if grouped and notes.get("groups", groups) != groups:
                raise InputError(
                    f"{_NAME} was made with `groups={notes['groups']}` (now {groups}); "
                    f"go back to that, or {_REMEDY}"
                )
            if (frames or notes.get("begun")) and (latest := unpack(parcels["latest"])):
                frames.append(self._clock_events(pl.concat(latest), group))
            if stored and not frames:
                return None
            decoder = Decoder("", "row", notes.get("clock"), **self._read)
            made = (
                self._process(processor, decoder, pl.concat(frames), state, group)
                if frames
                else None
            )
            if state is not None:
                notes = {"clock": decoder.settled(), "groups": groups, "begun": bool(frames)}
                state.update((processor.save(notes, self._packer.inputs),))
        return made

    def _models(self, group: str | None) -> Fleet | Model | None:
        if not self._common:
            return self._default
        hashed = (
            group if group and group.startswith(GROUP) else group_of(group, self._packer.groups)
        )
        share = pickle.loads(self._shares[hashed]) if hashed in self._shares else {}
        if group != hashed:
            share = {key: model for key, model in share.items() if key == group}
        return Fleet(share | self._common, self._default)

    def _clock_events(self, latest: pl.DataFrame, group: str | None) -> pl.DataFrame:
        """The other groups' latest events, under the keys of `_CLOCKS`."""
        latest, groups = self._packer.latest(latest), self._packer.groups
        foreign = [group_of(key, groups) != group for key in latest["group"]]
        names = [_CLOCKS[zlib.crc32(key.encode()[::-1]) % len(_CLOCKS)] for key in latest["group"]]
        latest = latest.with_columns(group=pl.Series(names, dtype=pl.String))
        return latest.filter(pl.Series(foreign, dtype=pl.Boolean))

    def _process(
        self, processor: Processor, decoder: Decoder, rows: Any, state: Any, group: str | None
    ) -> Any:
        batch = decoder.rows(rows)
        made = list(processor.process(replace(batch.take(in_order(batch)), dead_letters=())))
        if state is None:
            made += processor.finish()
        elif self._packer.clocked:
            made += processor.advance(0.0)
        letters = [(rows["group"][letter.place - 1], letter) for letter in batch.dead_letters]
        letters += [
            (json.loads(letter.record).get("key"), letter)
            for r in made
            for letter in r.dead_letters
        ]
        letters = [(key if self._read["key"] else None, letter) for key, letter in letters]
        is_watched = self._options.get("false_alarms") is not None
        return _as_pandas(made, letters, self._incidents(made, group) if is_watched else None)

    def _incidents(self, made: list[RecordBatch], group: str | None) -> pl.Series:
        """Each line as JSON. A group may await keys of others, as it has some of their models."""
        lines = [
            line
            for records in made
            if records.incidents is not None
            for line in records.incidents.cast(
                dict.fromkeys(["time", "began"], pl.String)
            ).to_dicts()
            if line["key"] not in _CLOCKS
            and (
                line["key"] is None
                or group in (line["key"], group_of(line["key"], self._packer.groups))
            )
        ]
        return pl.Series("incident", map(json.dumps, lines), pl.String)


def _as_pandas(
    made: list[RecordBatch],
    letters: list[tuple[str | None, DeadLetter]],
    incidents: pl.Series | None,
) -> Any:
    frames = []
    for records in made:
        assert records.identity is not None
        frame = records.frame.filter(~records.identity["key"].fill_null("").is_in(_CLOCKS))
        frames.append(frame.with_columns(pl.col("^time$").cast(pl.String)))
    refused = pl.DataFrame(
        [
            (key, f"{letter.reason}: {letter.problem}: {letter.record}")
            for key, letter in letters
            if key not in _CLOCKS
        ],
        dict.fromkeys(["key", "dead_letter"], pl.String),
        orient="row",
    )
    others = [refused] if incidents is None else [incidents.to_frame(), refused]
    whole = pl.concat([*frames, *others], how="diagonal")
    columns = [whole[name].alias(f"c{k}") for k, name in enumerate(frames[0].columns)]
    return pl.DataFrame([*columns, *(whole[other.columns[-1]] for other in others)]).to_pandas()
