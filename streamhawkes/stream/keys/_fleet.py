"""The states of all keys, whichever model each follows, through rollouts and restarts."""

import threading
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from streamhawkes._base import Arrays, Floats, InputError, Ints, nested, part_of
from streamhawkes.filters import Arrivals, State, new_state
from streamhawkes.learn import NO_MODEL_YET
from streamhawkes.model import Model
from streamhawkes.stream.keys._bank import Rows, Step, Steps, Table, View, runs_of
from streamhawkes.stream.keys._choose import BankPlan
from streamhawkes.stream.keys._deployment import Deployment
from streamhawkes.stream.keys._past import Past

if TYPE_CHECKING:
    from streamhawkes.learn.window import Refitting

# A key's group, its slot in that group's bank, what its versions are counted on from, the round in
# which it last changed, and whether it has taken an event.
_GROUP, _PLACE, _BASE, _CHANGED, _BEGUN = range(5)
_NONE, _DORMANT = -1, -2
_KEYS_A_PIECE = 1 << 14
# A model's rows for an event count as so many events, until a key has had so many of its own.
_TRUSTED, _MEMORY = 500, 2000


class _Group:
    """The bank of the keys that follow one plan."""

    def __init__(self, plan: BankPlan, refitting: "Refitting | None") -> None:
        self.plan, self.bank = plan, plan.bank(refitting)
        self._free: list[int] = []
        self._size = 0

    def reserve(self, count: int) -> Ints:
        used = [self._free.pop() for _ in range(min(count, len(self._free)))]
        first, self._size = self._size, self._size + count - len(used)
        return np.concatenate([np.array(used, np.int64), np.arange(first, self._size)])

    def release(self, places: Ints) -> None:
        self.bank.drop(places)
        self._free += places.tolist()


class FleetBank:
    """Sends each key to the bank of its model, and keeps its recent past.

    A key whose model has been replaced is dormant: it has only its past, from which the new model's
    state is built when it is next needed. So a rollout takes little time, and changes nothing that
    is stored.

    One thread works on it. Any other may call `state` and `model`, which wait for no work.

    Attributes:
        rollouts: how many times the deployment has changed.
        round: it rises with each snapshot, so that the keys that have changed since can be told.
        is_quick: set it while a lone event is known to take so little time that those may wait.
    """

    def __init__(
        self,
        deployment: Deployment,
        refitting: "Refitting | None",
        types: int,
        name_of: Callable[[int], str | None],
    ) -> None:
        self._deployment, self._refitting, self._name_of = deployment, refitting, name_of
        self._keys, self.past = Table(np.array([_NONE, 0, 0, 0, 0])), Past(types)
        self._groups: dict[int, _Group] = {}
        self._numbers: dict[str, int] = {}
        self.rollouts, self.round = 0, 1
        self._lock, self.is_quick = threading.Lock(), False
        # The group that is at work, the places that it is changing, and those as they were.
        self._before: tuple[int, Ints, View] | None = None

    def take(self, slots: Ints, arrivals: Arrivals) -> Steps:
        """As `Bank.take`."""
        if self.is_quick and len(slots) == 1 and (slot := slots.item()) in self:
            return iter(self._take_one(slot, slots, arrivals))
        return self._take(slots, arrivals)

    def __contains__(self, slot: int) -> bool:
        """Whether the key has its state, so that an event of it is little work."""
        keys = self._keys.rows
        return slot < len(keys) and keys.item(slot, _GROUP) > 0

    def _take_one(self, slot: int, slots: Ints, arrivals: Arrivals) -> list[tuple[Rows, Step]]:
        """A reader can wait for so little work, which spares a copy of the state for it."""
        own = self._keys.rows[slot]
        group = self._groups[own.item(_GROUP)]
        with self._lock:
            self.past.add(slots, arrivals)
            if arrivals.marks is not None and not group.plan.marked:
                arrivals = replace(arrivals, marks=None)
            own[_BEGUN], own[_CHANGED] = 1, self.round
            steps = group.bank.take(own[_PLACE : _PLACE + 1].copy(), arrivals)
            if own.item(_BASE):
                steps = _placed(steps, slice(None), own[_BASE : _BASE + 1])
            return list(steps)

    def _take(self, slots: Ints, arrivals: Arrivals) -> Steps:
        keys = self._ready(slots)
        with self._lock:
            self.past.add(slots, arrivals)
        for number, rows in self._by_group(slots):
            group, own = self._groups[number], slots[rows]
            places, base = keys[own, _PLACE], keys[own, _BASE]
            events = arrivals[rows] if group.plan.marked else replace(arrivals[rows], marks=None)
            changing = (
                np.flatnonzero(np.bincount(places)) if _is_dense(places) else np.unique(places)
            )
            view = group.bank.view(changing)
            with self._lock:
                self._before = number, changing, view
            try:
                yield from _placed(group.bank.take(places, events), rows, base)
            finally:
                keys[own, _BEGUN], keys[own, _CHANGED], self._before = 1, self.round, None

    def look(self, slots: Ints, waits: Floats) -> Steps:
        """As `Bank.look`."""
        keys = self._ready(slots)
        for number, rows in self._by_group(slots):
            steps = self._groups[number].bank.look(keys[slots[rows], _PLACE], waits[rows])
            yield from _placed(steps, rows, keys[slots[rows], _BASE])

    def drop(self, slots: Ints) -> None:
        """Forget these keys."""
        with self._lock:
            for number, rows in self._by_group(slots):
                self._groups[number].release(self._keys[slots[rows]][:, _PLACE])
            self._keys.clear(slots)
            self.past.drop(slots)

    def deploy(self, deployment: Deployment, slots: Ints) -> None:
        """Put those of the keys in use whose model changes to sleep."""
        keys, before = self._keys.holding(slots), self._deployment
        with self._lock:
            self.rollouts += deployment.tag != before.tag
            self._deployment = deployment
            for number, rows in list(self._by_group(slots)):
                group, own = self._groups[number], slots[rows]
                plans = self._plans(own)
                own = own[[plan is None or plan.tag != group.plan.tag for plan in plans]]
                keys[own, _BASE] += group.bank.versions(keys[own, _PLACE])
                keys[own, _GROUP] = _DORMANT
                group.release(keys[own, _PLACE])
            for tag in self._numbers.keys() - deployment.plans.keys():
                del self._groups[self._numbers.pop(tag)]

    def state(self, find: Callable[[], int | None], key: str | None) -> State | None:
        """A copy of the state of the key whose slot `find` gives; None if it has had no event."""
        with self._lock:
            if (slot := find()) is None or (found := self._view(slot)) is None:
                return None
            if found[0] is not None:
                return found[0].state(found[1])
            plan = self._deployment.plan_for(key)
            if plan is None or plan.model is None:
                raise InputError(NO_MODEL_YET if plan else f"the key {key!r} has no model now")
            ((_, events),) = self.past.events(np.array([slot]), plan.model)
        state = new_state(plan.model)
        state.run_over(events)
        return state

    def model(self, find: Callable[[], int | None], key: str | None) -> Model | None:
        """That key's model now, if it has one."""
        with self._lock:
            if (slot := find()) is None or (found := self._view(slot)) is None:
                return None
            if found[0] is not None:
                return found[0].model(found[1])
            plan = self._deployment.plan_for(key)
            return None if plan is None else plan.model

    def rows_per_event(self, slots: Ints, tallies: Floats) -> Floats:
        """A frozen model's own figure. Without one, or in learning, it follows the tallies."""
        fleet, (ties, events) = self._deployment.fleet, tallies.T
        distinct, places = np.unique(slots if fleet else slots[:1], return_inverse=True)
        models = [
            None if fleet is None else fleet.model_for(self._name_of(s)) for s in distinct.tolist()
        ]
        given = np.array([(own and own.rows_per_event) or np.nan for own in models])[places]
        trust = np.where(given > 0, _TRUSTED * np.maximum(1 - events / _MEMORY, 0), 1.0)
        followed = 1 + (ties + trust * (np.nan_to_num(given, nan=1) - 1)) / (events + trust)
        return followed if self._deployment.first.learning else np.where(given > 0, given, followed)

    def changed(self, since: int) -> Ints:
        """The slots of the keys that have changed after a round; after -1, of all."""
        keys = self._keys.holding(0)
        slots = np.flatnonzero(keys[:, _CHANGED] > since)
        return np.asarray(slots[keys[slots, _BEGUN] > 0])

    def touch(self, slots: Ints) -> None:
        """Count these keys as changed."""
        self._keys.holding(slots)[slots, _CHANGED] = self.round

    def snapshot(self, slots: Ints) -> Iterator[tuple[Ints, str, Arrays]]:
        """These keys in pieces: their slots, the label of their plan, and their columns."""
        for first in range(0, len(slots), _KEYS_A_PIECE):
            piece = slots[first : first + _KEYS_A_PIECE]
            for number, rows in runs_of(self._keys[piece][:, _GROUP]):
                keys, parts, label = self._keys[piece[rows]], {}, ""
                versions = keys[:, [_BASE, _BASE]]
                if group := self._groups.get(number):
                    parts["model"], label = group.bank.snapshot(keys[:, _PLACE]), group.plan.label
                    versions[:, 1] += group.bank.versions(keys[:, _PLACE])
                parts["past"] = self.past.snapshot(piece[rows])
                yield piece[rows], label, {"versions": versions, **nested(parts)}

    def restore(self, slots: Ints, label: str, arrays: Arrays) -> None:
        """Take up a piece. A key whose model is another now is dormant."""
        keys, (base, last) = self._keys.holding(slots), arrays["versions"].T
        with self._lock:
            self.past.restore(slots, part_of(arrays, "past"))
        keys[slots, _GROUP], keys[slots, _BASE] = _DORMANT, last
        tag = label.partition(" ")[0]
        kept = np.array([plan is not None and plan.tag == tag for plan in self._plans(slots)])
        if kept.any():
            number = self._number(self._deployment.plans[tag])
            group, stored = self._groups[number], part_of(arrays, "model")
            if retrace := label != group.plan.label:
                stored = {name: own for name, own in stored.items() if name[:7] != "linear/"}
            places = group.reserve(len(slots))
            group.bank.restore(places, stored)
            group.release(places[~kept])
            if retrace and group.plan.linear:
                for rows, events in self.past.events(slots[kept], group.plan.model):
                    group.bank.trace(places[kept][rows], events)
            own = slots[kept]
            keys[own, _PLACE], keys[own, _BASE], keys[own, _GROUP] = (
                places[kept],
                base[kept],
                number,
            )
        keys[slots, _BEGUN] = 1

    def _ready(self, slots: Ints) -> Ints:
        """Give each new or dormant key a place in its model's bank. Returns the table of keys."""
        keys = self._keys.holding(slots)
        if not len(waiting := np.unique(slots[keys[slots, _GROUP] < 0])):
            return keys
        numbers = [_DORMANT if own is None else self._number(own) for own in self._plans(waiting)]
        for number, rows in runs_of(np.array(numbers)):
            if group := self._groups.get(number):
                own, places = waiting[rows], group.reserve(len(rows))
                dormant = keys[own, _GROUP] == _DORMANT
                for owners, events in self.past.events(own[dormant], group.plan.model):
                    group.bank.warm(places[dormant][owners], events)
                    group.bank.trace(places[dormant][owners], events)
                with self._lock:
                    keys[own, _BASE] = np.maximum(keys[own, _BASE], self.rollouts)
                    keys[own, _PLACE], keys[own, _GROUP] = places, number
                    keys[own, _CHANGED] = self.round
        return keys

    def _plans(self, slots: Ints) -> list[BankPlan | None]:
        if not self._deployment.fleet:
            return [self._deployment.first] * len(slots)
        return [self._deployment.plan_for(self._name_of(slot)) for slot in slots.tolist()]

    def _number(self, plan: BankPlan) -> int:
        if plan.tag not in self._numbers:
            number = next(reversed(self._groups), 0) + 1
            self._groups[number], self._numbers[plan.tag] = _Group(plan, self._refitting), number
        return self._numbers[plan.tag]

    def _by_group(self, slots: Ints) -> Iterator[tuple[int, Rows]]:
        """The rows of each group; those of keys without one are left out."""
        numbers = self._keys.holding(slots)[slots, _GROUP]
        if len(numbers) and numbers.min() == numbers.max() > 0:
            return iter([(int(numbers[0]), slice(None))])
        return ((number, rows) for number, rows in runs_of(numbers) if number > 0)

    def _view(self, slot: int) -> tuple[View | None, int] | None:
        """Where a key's state can be read now. A dormant key has no such place."""
        number, place, _, _, begun = self._keys.peek(slot).tolist()
        before = self._before
        if begun and before and before[0] == number:
            at = int(np.searchsorted(before[1], place))
            if place in before[1][at : at + 1]:
                return before[2], at
        return (self._groups[number].bank if number > 0 else None, place) if begun else None


def _is_dense(places: Ints) -> bool:
    return bool(places.max() < 4 * len(places))


def _placed(steps: Steps, rows: Rows, base: Ints) -> Iterator[tuple[Rows, Step]]:
    """A group's steps with the rows of the whole batch, and versions counted on from the keys'."""
    risen = base.any()
    for own, step in steps:
        if risen:
            step = replace(step, model_version=step.model_version + base[own])
        yield own if isinstance(rows, slice) else rows[own], step
