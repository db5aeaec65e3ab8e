"""A processor's stages, and how they are stored and taken up again under other settings."""

import logging
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from streamhawkes._base import Ints, nested, part_of
from streamhawkes.io import NO_EVENTS, EventBatch
from streamhawkes.io.formats import FEW_ROWS
from streamhawkes.stream._old_formats import migrated
from streamhawkes.stream._setup import Setup
from streamhawkes.stream.covariates import PresentValues
from streamhawkes.stream.keys import Keys, Labels, Roster
from streamhawkes.stream.order import MarkSummer, Reorder, Spreader, Ticks, Watermark
from streamhawkes.stream.records import Recorder
from streamhawkes.stream.store import Saved, StoredKeys, from_plain, keep_in_held_events, plain

_log = logging.getLogger(__name__)


class Stages:
    """All that a processor holds. An event goes through them in this order:

    1. `watermark` holds back a time that is far ahead of the feed, until it is confirmed;
    2. `reorder` waits for late events;
    3. `spreader` moves tied events apart, or `summer` adds up their marks;
    4. `recorder` gives it to its key among the `keys`, and makes the record.

    A stage that the options do not call for is None.

    Attributes:
        kind: that of the dtype of the events' times, once one has come.
    """

    def __init__(self, setup: Setup, *, scoring: bool = False) -> None:
        self.setup, rules, deployment = setup, setup.rules, setup.deployment
        watched = setup.options.false_alarms is not None or setup.options.total
        self.watermark = Watermark(
            rules, deployment.time_scale, setup.timeline, live=setup.live, watched=watched
        )
        self.roster = Roster(
            len(setup.labels.types),
            rules,
            setup.timeline,
            merge=setup.ties != "error",
            tolerant=setup.tolerant,
        )
        self.roster.time_scale = deployment.time_scale
        self.keys = Keys(self.roster, deployment, setup.run)
        self.recorder = Recorder(
            self.keys,
            setup.fields,
            setup.labels,
            setup.timeline,
            keep=setup.keep,
            carried=setup.carried,
            tolerant=setup.tolerant,
            scoring=scoring,
            sums_marks=setup.ties == "sum",
        )
        self.records = self.dead_letters = 0
        self.kind: str | None = None
        self.start()

    def start(self) -> None:
        """Start the stream anew: no keys, and nothing held after the watermark."""
        rules = self.setup.rules
        self.keys.clear()
        self.reorder = Reorder(rules.lateness, rules.reorder_limit) if rules.lateness else None
        self.spreader = Spreader(self.setup.tick) if self.setup.ties == "spread" else None
        amounts = self.setup.carried.amounts if self.setup.run.is_binned else []
        self.summer = MarkSummer(amounts) if self.setup.ties == "sum" else None
        self.recorder.ticks = Ticks(rules.every) if rules.every else None
        plan = self.setup.covariates
        self.recorder.present = PresentValues(plan, self.setup.run, rules) if plan else None

    def is_little(self, batch: EventBatch) -> bool:
        """Whether these are a few live events, of keys that have states, that set off no more."""
        if not self.setup.live or (count := len(batch)) > FEW_ROWS or self.recorder.ticks:
            return False
        held = len(self.watermark) + (len(self.reorder.held) if self.reorder else 0)
        if self.spreader or self.summer or held > FEW_ROWS:
            return False
        for key in [None] * count if batch.keys is None else batch.keys.to_list():
            if (slot := self.roster.slots.get(key)) is None or slot not in self.keys.bank:
                return False
        return True

    def rewind(self, time: Any) -> EventBatch:
        """Set the feed's clock back, and give the held events that are then in the future."""
        self.roster.rewind(clock := float(self.setup.timeline.elapsed(np.array([time]))[0]))
        if self.keys.incidents:
            self.keys.incidents.rewind(clock)
        if self.recorder.present:
            self.recorder.present.changes.start_anew()
        if self.keys.total:
            self.keys.total.rewind()
        if ticks := self.recorder.ticks:
            ticks.latest = None
        return self.reorder.rewind(time) if self.reorder else NO_EVENTS

    def deploy(self, setup: Setup) -> None:
        """Go on under settings that differ only in their models."""
        before, hours, self.setup = self.setup.labels, self.setup.hours, setup
        if hours != setup.hours:
            self._follow_hours()
        self.keys.deploy(setup.deployment, setup.run)
        self.watermark.time_scale = self.roster.time_scale = setup.deployment.time_scale
        self.recorder.roll_out(setup.fields, setup.labels)
        self._retype(before.types, setup.labels)
        if self.recorder.present and setup.covariates:
            self.recorder.present.deploy(setup.covariates, setup.run)

    def changed(self, since: int) -> Ints:
        """The slots of the keys that have changed after a round; after -1, of all."""
        return self.keys.bank.changed(since)

    def end_round(self) -> int:
        self.keys.bank.round += 1
        return self.keys.bank.round - 1

    def snapshot_keys(self, slots: Ints) -> Iterator[StoredKeys]:
        for piece in self.keys.snapshot(slots):
            if self.spreader:
                piece.arrays["shortest_gaps"] = self.spreader.shortest_gaps(piece.names)
            yield piece

    def head(self, notes: Mapping[str, Any], inputs: Mapping[str, Any]) -> Saved:
        """All that is no key's own."""
        setup = self.setup
        parts = nested({name: stage.snapshot() for name, stage in self._shared().items()})
        parts |= nested({layer.name: layer.snapshot_shared() for layer in self.keys.layers})
        totals = plain([self.records, self.dead_letters, self.kind, self.recorder.counts])
        settings = {
            **self._fixed(inputs),
            "deployment": setup.deployment.tag,
            "rollouts": self.keys.bank.rollouts,
            "types": setup.labels.types,
            "every": setup.rules.every,
            "hours": setup.hours,
            "keep": setup.carried.names,
        }
        arrays = {"totals": totals, **{name: part.copy() for name, part in parts.items()}}
        return Saved(settings, dict(notes), arrays)

    def snapshot(self, notes: Mapping[str, Any], inputs: Mapping[str, Any]) -> Saved:
        """The head, with every key."""
        saved = self.head(notes, inputs)
        saved.keys.extend(self.snapshot_keys(self.changed(-1)))
        return saved

    def restore(self, saved: Saved, inputs: Mapping[str, Any], name: str, remedy: str) -> None:
        """Take up a state, before any event. Only a change in what an event is is refused."""
        saved.require(self._fixed(inputs), name, remedy)
        state = migrated(saved)
        totals = from_plain(state.arrays["totals"])
        self.records, self.dead_letters, self.kind, self.recorder.counts = totals
        self._restore_shared(state)
        rolled = state.settings["deployment"] != self.setup.deployment.tag
        self.keys.bank.rollouts = state.settings["rollouts"] + rolled
        while state.keys:
            names, _, arrays = piece = state.keys.pop()
            self.keys.restore(piece)
            if self.spreader and "shortest_gaps" in arrays:
                self.spreader.add(names, arrays["roster/time"], arrays["shortest_gaps"])
        if state.settings.get("hours", [None, None, None, []]) != self.setup.hours:
            self._follow_hours()
        for layer in self.keys.layers:
            layer.on_new_run()
        if saved.format == 1:
            self.keys.touch_all()
        if not rolled:
            return
        self.recorder.roll_out(self.setup.fields, self.setup.labels)
        if (types := state.settings["types"]) is None:
            _log.warning(
                "%s has format 1, which keeps no recent past, so each key starts the new model "
                "from its last event, and its first intensities are too low", name,
            )  # fmt: skip
            new, count = self.setup.labels.types, self.roster.types
            types = [*new, *map(str, range(count))][:count] if new else ()
        self._retype(tuple(types), self.setup.labels)

    def _restore_shared(self, state: Saved) -> None:
        rules, ticks = self.setup.rules, self.recorder.ticks
        if self.reorder is None and "reorder/events" in state.arrays:
            self.reorder = Reorder(0.0, rules.reorder_limit)
        if state.settings.get("keep", []) != self.setup.carried.names:
            keep_in_held_events(state.arrays, self.setup.carried.names)
        for name, stage in self._shared().items():
            if stored := part_of(state.arrays, name):
                stage.restore(stored)
        for layer in self.keys.layers:
            if stored := part_of(state.arrays, layer.name):
                layer.restore_shared(stored)
        if ticks and (every := state.settings["every"]) not in (None, rules.every):
            earlier = Ticks(every)
            earlier.restore(part_of(state.arrays, "ticks"))
            ticks.follow(earlier)

    def _follow_hours(self) -> None:
        self.recorder.timeline = timeline = self.setup.timeline
        self.watermark.follow(timeline)
        self.roster.follow(timeline)
        self.keys.touch_all()

    def _retype(self, before: tuple[str, ...], labels: Labels) -> None:
        if before == (types := labels.types):
            return
        if lost := [name for name in before if name not in types and types]:
            _log.warning("the new model has no type %s; such events are refused from now on", lost)
        codes = np.array([types.index(name) if name in types else -1 for name in before or [""]])
        codes = codes if before and types else np.zeros_like(codes)
        self.keys.retype(codes, len(types))

    def _fixed(self, inputs: Mapping[str, Any]) -> dict[str, Any]:
        setup, options = self.setup, self.setup.options
        bins = {"count": options.count, "running_total": options.running_total or None}
        return {**inputs, "ties": setup.ties, "tick": setup.tick, **bins}

    def _shared(
        self,
    ) -> dict[str, Watermark | Reorder | Spreader | MarkSummer | Roster | Ticks | PresentValues]:
        """The stages whose state belongs to no one key, by the names that they are stored under."""
        stages: dict[str, Any] = {
            "watermark": self.watermark,
            "reorder": self.reorder,
            "spreader": self.spreader,
            "summer": self.summer,
            "keys": self.roster,
            "ticks": self.recorder.ticks,
            "covariates": self.recorder.present,
        }
        return {name: stage for name, stage in stages.items() if stage is not None}
