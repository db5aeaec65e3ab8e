"""All the keys of a processor, with all that each of them carries."""

import math
from collections.abc import Iterator
from functools import partial

import polars as pl

from streamhawkes._base import Ints, nested, part_of
from streamhawkes.filters import State
from streamhawkes.model import Model
from streamhawkes.stream.keys._deployment import Deployment
from streamhawkes.stream.keys._fleet import FleetBank
from streamhawkes.stream.keys._roster import Roster
from streamhawkes.stream.layers import Incidents, Past, RunSettings, Stack, TieCounts, Total
from streamhawkes.stream.store import StoredKeys


class Keys:
    """Keeps the three parts of each key together as it is stored, rolled out and forgotten.

    Attributes:
        roster: each key's slot and clock.
        bank: its filter, which may learn.
        layers: all else.
        incidents, total: those layers, if the run has them.
    """

    def __init__(self, roster: Roster, deployment: Deployment, run: RunSettings) -> None:
        self.roster, self.layers, self._run = roster, Stack(run, roster.name_of), run
        self.incidents = next((top for top in self.layers if isinstance(top, Incidents)), None)
        if self.incidents:
            self.incidents.slot_of = lambda key: roster.slots.get(key)
        self.total = self.layers.find(Total) if run.options.total else None
        refitting = deployment.first.refitting(run.options.live)
        self.bank = FleetBank(deployment, refitting, self.layers.find(Past), roster.name_of)

    def state(self, key: str | None) -> State | None:
        """A copy of one key's state; None if it has had no event. Any thread may ask."""
        return self.bank.state(partial(self.roster.slots.get, key), key)

    def model(self, key: str | None) -> Model | None:
        """One key's model now, if it has had an event and has one. Any thread may ask."""
        run, model = self._run, self.bank.model(partial(self.roster.slots.get, key), key)
        if model is None or (slot := self.roster.slots.get(key)) is None:
            return model
        given = None if run.fleet is None else run.fleet.model_for(key)
        if run.fleet is not None and not run.is_learning:
            return given
        # A learner knows nothing of hours or ties, and of effects only the factors that they make.
        rows = self.layers.find(TieCounts).rows_per_event(slot)
        rest = {"clock": run.clock, "rows_per_event": rows if rows > 1 else None}
        return model.model_copy(update=rest | {"effects": given.effects if given else ()})

    def drop(self, slots: Ints) -> None:
        """Forget what these keys carry. They keep their slots."""
        self.bank.drop(slots)
        for layer in self.layers:
            layer.drop(slots)

    def expire(self) -> None:
        """Forget the keys that have been silent for too long."""
        if len(slots := self.roster.expire()):
            self.drop(slots)

    def clear(self) -> None:
        """Forget every key, and the stream's clock."""
        self.drop(self.roster.in_use())
        self.roster.clear()
        if self.total:
            self.total.rewind()
        if self.incidents:
            self.incidents.rewind(-math.inf)

    def start_anew(self, slots: Ints) -> None:
        """These keys had expired, and have events again."""
        self.bank.drop(slots)
        for layer in self.layers:
            layer.on_return(slots)

    def restart_clocks(self, slots: Ints) -> None:
        """These keys' clocks were wrong, so their filters start anew."""
        self.bank.drop(slots)
        for layer in self.layers:
            layer.on_new_clock(slots)

    def deploy(self, deployment: Deployment, run: RunSettings) -> None:
        """Go on under other models."""
        changed, self._run = self.bank.deploy(deployment, self.roster.in_use()), run
        for layer in self.layers:
            layer.run = run
            layer.on_new_run()
            layer.on_new_model(changed)

    def retype(self, codes: Ints, count: int) -> None:
        """The type k is now number ``codes[k]`` of `count`, or is gone if that is -1."""
        self.roster.retype(codes, count)
        for layer in self.layers:
            layer.on_new_types(codes, count)
        self.touch_all()

    def new_incidents(self) -> pl.DataFrame | None:
        """The openings and closings that are due, if any. Their keys have then to be stored."""
        if self.incidents is None:
            return None
        if len(slots := self.incidents.changed()):
            self.bank.touch(slots)
        return self.incidents.release()

    def touch_all(self) -> None:
        """Have the next commit write every key."""
        self.bank.touch(self.roster.in_use())

    def snapshot(self, wanted: Ints) -> Iterator[StoredKeys]:
        """The keys in these slots, in pieces."""
        for slots, label, filters in self.bank.snapshot(wanted):
            names = [self.roster.name_of(slot) for slot in slots.tolist()]
            clocks = nested({"roster": self.roster.snapshot_keys(slots)})
            yield StoredKeys(names, label, clocks | filters | self.layers.snapshot(slots))

    def restore(self, stored: StoredKeys) -> None:
        """Take up one such piece."""
        slots = self.roster.restore_keys(stored.names, part_of(stored.arrays, "roster"))
        self.layers.restore(slots, stored.arrays)
        changed = self.bank.restore(slots, stored.label, stored.arrays)
        for layer in self.layers:
            layer.on_new_model(changed)
