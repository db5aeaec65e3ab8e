"""A processor's stages, and how they are stored and taken up again under other settings."""

import logging
from collections.abc import Mapping
from typing import Any

import numpy as np

from streamhawkes._base import nested, part_of
from streamhawkes.io import NO_EVENTS, EventBatch
from streamhawkes.io.formats import FEW_ROWS
from streamhawkes.stream._format_1 import migrated
from streamhawkes.stream._setup import Setup
from streamhawkes.stream.keys import FleetBank, Labels, Roster
from streamhawkes.stream.order import JumpGuard, Reorder, Spreader, Ticks, Watermark
from streamhawkes.stream.records import Recorder
from streamhawkes.stream.store import Keys, Saved, from_plain, keep_in_held_events, plain

_log = logging.getLogger(__name__)


class Stages:
    """All that a processor holds.

    Attributes:
        kind: that of the dtype of the events' times, once one has come.
    """

    def __init__(self, setup: Setup, scoring: bool) -> None:
        self.setup, rules, deployment = setup, setup.rules, setup.deployment
        unsorted = setup.live or rules.lateness is not None
        self.guard = JumpGuard(
            rules.max_jump, deployment.time_scale, setup.timeline, restarts=unsorted
        )
        types = len(setup.labels.types)
        self.keys = Roster(
            types, rules, setup.timeline, merge=setup.ties != "error", tolerant=setup.tolerant
        )
        self.keys.time_scale = deployment.time_scale
        self.refitting = deployment.first.refitting(setup.live)
        self.bank = FleetBank(deployment, self.refitting, types, self.keys.name_of)
        self.recorder = Recorder(self.bank, self.keys, setup.fields, setup.labels, scoring)
        self.recorder.timeline, self.recorder.tolerant = setup.timeline, setup.tolerant
        self.recorder.keep = setup.keep
        self.records = self.dead_letters = 0
        self.kind: str | None = None
        self.start()

    def start(self) -> None:
        """Start the stream anew: no keys, no clock and nothing held."""
        rules = self.setup.rules
        self.bank.drop(self.keys.in_use())
        self.keys.clear()
        shares_a_clock = self.setup.tolerant and (rules.lateness or rules.every or rules.idle)
        self.quorum = self._quorum() if shares_a_clock else None
        self.reorder = Reorder(rules.lateness, rules.reorder_limit) if rules.lateness else None
        self.spreader = Spreader(self.setup.tick) if self.setup.ties == "spread" else None
        self.recorder.ticks = Ticks(rules.every) if rules.every else None

    def is_little(self, batch: EventBatch) -> bool:
        """Whether these are a few live events, of keys that have states, that set off no more."""
        if not self.setup.live or (count := len(batch)) > FEW_ROWS or self.recorder.ticks:
            return False
        if self.spreader or (self.reorder and len(self.reorder.held) > FEW_ROWS):
            return False
        for key in [None] * count if batch.keys is None else batch.keys.to_list():
            if (slot := self.keys.slots.get(key)) is None or slot not in self.bank:
                return False
        return True

    def rewind(self, time: Any) -> EventBatch:
        """Set the feed's clock back, and give the held events that are then in the future."""
        self.keys.rewind(float(self.setup.timeline.elapsed(np.array([time]))[0]))
        if ticks := self.recorder.ticks:
            ticks.latest = None
        return self.reorder.rewind(time) if self.reorder else NO_EVENTS

    def deploy(self, setup: Setup) -> None:
        """Go on under settings that differ only in their models."""
        before, hours, self.setup = self.setup.labels, self.setup.hours, setup
        if hours != setup.hours:
            self._follow_hours()
        self.bank.deploy(setup.deployment, self.keys.in_use())
        for stage in self._guards():
            stage.time_scale = setup.deployment.time_scale
        self.keys.time_scale = setup.deployment.time_scale
        self.recorder.roll_out(setup.fields, setup.labels)
        self._retype(before.types, setup.labels)

    def snapshot(self, notes: Mapping[str, Any], inputs: Mapping[str, Any], since: int) -> Saved:
        """All that is no key's own, and the keys that have changed after a round of the bank's."""
        setup, keys = self.setup, []
        for slots, label, arrays in self.bank.snapshot(self.bank.changed(since)):
            names = [self.keys.name_of(slot) for slot in slots.tolist()]
            if self.spreader:
                arrays["shortest_gaps"] = self.spreader.shortest_gaps(names)
            keys.append(Keys(names, label, self.keys.columns(slots) | arrays))
        parts = nested({name: stage.snapshot() for name, stage in self._shared().items()})
        totals = plain([self.records, self.dead_letters, self.kind, self.recorder.counts])
        settings = {
            **self._fixed(inputs),
            "deployment": setup.deployment.tag,
            "rollouts": self.bank.rollouts,
            "types": setup.labels.types,
            "every": setup.rules.every,
            "hours": setup.hours,
            "keep": setup.keep,
        }
        arrays = {"totals": totals, **{name: own.copy() for name, own in parts.items()}}
        return Saved(settings, dict(notes), arrays, keys)

    def restore(self, saved: Saved, inputs: Mapping[str, Any], name: str, remedy: str) -> None:
        """Take up a state, before any event. Only a change in what an event is is refused."""
        saved.require(self._fixed(inputs), name, remedy)
        state = migrated(saved) if saved.format == 1 else saved
        totals = from_plain(state.arrays["totals"])
        self.records, self.dead_letters, self.kind, self.recorder.counts = totals
        self._restore_shared(state)
        rolled = state.settings["deployment"] != self.setup.deployment.tag
        self.bank.rollouts = state.settings["rollouts"] + rolled
        while state.keys:
            names, label, arrays = state.keys.pop()
            slots = self.keys.add(names, arrays)
            self.bank.restore(slots, label, arrays)
            if self.spreader and "shortest_gaps" in arrays:
                self.spreader.add(names, arrays["times"], arrays["shortest_gaps"])
        if state.settings.get("hours", [None, None, None, []]) != self.setup.hours:
            self._follow_hours()
        if saved.format == 1:
            self.bank.touch(self.keys.in_use())
        if not rolled:
            return
        self.recorder.roll_out(self.setup.fields, self.setup.labels)
        if (types := state.settings["types"]) is None:
            _log.warning(
                "%s has format 1, which keeps no recent past, so each key starts the new model "
                "from its last event, and its first intensities are too low", name,
            )  # fmt: skip
            new, count = self.setup.labels.types, self.keys.types
            types = [*new, *map(str, range(count))][:count] if new else ()
        self._retype(tuple(types), self.setup.labels)

    def _restore_shared(self, state: Saved) -> None:
        rules, ticks = self.setup.rules, self.recorder.ticks
        if self.reorder is None and "reorder/events" in state.arrays:
            self.reorder = Reorder(0.0, rules.reorder_limit)
        if self.quorum is None and "quorum/events" in state.arrays:
            self.quorum = self._quorum()
        if state.settings.get("keep", []) != self.setup.keep:
            keep_in_held_events(state.arrays, self.setup.keep)
        for name, stage in self._shared().items():
            if stored := part_of(state.arrays, name):
                stage.restore(stored)
        if ticks and (every := state.settings["every"]) not in (None, rules.every):
            earlier = Ticks(every)
            earlier.restore(part_of(state.arrays, "ticks"))
            ticks.follow(earlier)

    def _guards(self) -> list[JumpGuard | Watermark]:
        return [self.guard, self.quorum] if self.quorum else [self.guard]

    def _quorum(self) -> Watermark:
        setup = self.setup
        return Watermark(setup.rules.lateness or 0.0, setup.deployment.time_scale, setup.timeline)

    def _follow_hours(self) -> None:
        self.recorder.timeline = timeline = self.setup.timeline
        for stage in self._guards():
            stage.timeline = timeline
            stage.forget()
        self.keys.follow(timeline)
        self.bank.touch(self.keys.in_use())

    def _retype(self, before: tuple[str, ...], labels: Labels) -> None:
        if before == (types := labels.types):
            return
        if lost := [name for name in before if name not in types and types]:
            _log.warning("the new model has no type %s; such events are refused from now on", lost)
        codes = np.array([types.index(own) if own in types else -1 for own in before or [""]])
        codes = codes if before and types else np.zeros_like(codes)
        self.keys.retype(codes, len(types))
        self.bank.past.retype(codes, len(types))
        self.bank.touch(self.keys.in_use())

    def _fixed(self, inputs: Mapping[str, Any]) -> dict[str, Any]:
        return {**inputs, "ties": self.setup.ties, "tick": self.setup.tick}

    def _shared(self) -> dict[str, JumpGuard | Watermark | Reorder | Spreader | Roster | Ticks]:
        stages: dict[str, Any] = {
            "guard": self.guard,
            "quorum": self.quorum,
            "reorder": self.reorder,
            "spreader": self.spreader,
            "keys": self.keys,
            "ticks": self.recorder.ticks,
        }
        return {name: stage for name, stage in stages.items() if stage is not None}
