"""The filters of all keys, whichever model each follows, through rollouts and restarts."""

import itertools
import threading
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamhawkes._base import Arrays, Floats, InputError, Ints, nested, part_of
from streamhawkes.filters import Arrivals, State, new_state
from streamhawkes.learn import NO_MODEL_YET
from streamhawkes.model import Model
from streamhawkes.stream.keys._bank import Rows, Step, Steps, View
from streamhawkes.stream.keys._deployment import Deployment
from streamhawkes.stream.keys._plan import BankPlan
from streamhawkes.stream.layers import Past, SlotArray, record, runs_of

if TYPE_CHECKING:
    from streamhawkes.learn.window import Refitting

_NEW, _DORMANT = -1, -2
"""What a key that is in no group has in place of its group's number. Those count from 1."""

_BLANK = record(
    group=_NEW,
    place=0,  # Its slot in that group's bank.
    earlier_versions=0,  # Those of its models before the last rollout.
    changed=0,  # The round in which it last changed.
    has_begun=False,  # Whether it has taken an event.
)
_KEYS_A_PIECE = 1 << 14


class _Busy(NamedTuple):
    """The group that is at work, the places that it is changing, and those as they were."""

    group: int
    places: Ints
    view: View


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

    def take(self, places: Ints, arrivals: Arrivals) -> Steps:
        """In a fleet, only some of the models may take the events' marks."""
        if arrivals.marks is not None and not self.plan.marked:
            arrivals = replace(arrivals, marks=None)
        return self.bank.take(places, arrivals)

    def release(self, places: Ints) -> None:
        self.bank.drop(places)
        self._free += places.tolist()


class FleetBank:
    """Sends each key to the bank of its model.

    A key whose model has been replaced is dormant: it has only its recent past, from which the new
    model's filter is built when it is next needed. So a rollout takes little time, and changes
    nothing that is stored.

    One thread works on it. Any other may call `state` and `model`, which wait for no work.

    Attributes:
        refitting: what the keys share if they learn by window refits.
        rollouts: how many times the deployment has changed.
        round: it rises with each snapshot, so that the keys that have changed since can be told.
        is_quick: set it while a lone event is known to take so little time that readers may wait.
    """

    def __init__(
        self,
        deployment: Deployment,
        refitting: "Refitting | None",
        past: Past,
        name_of: Callable[[int], str | None],
    ) -> None:
        self._deployment, self.refitting, self._name_of = deployment, refitting, name_of
        self._keys, self._past = SlotArray(_BLANK), past
        self._groups: dict[int, _Group] = {}
        self._numbers: dict[str, int] = {}
        self._new_numbers = itertools.count(1)
        self.rollouts, self.round = 0, 1
        self._lock, self.is_quick = threading.Lock(), False
        self._busy: _Busy | None = None

    def take(self, slots: Ints, arrivals: Arrivals) -> Steps:
        """As `Bank.take`."""
        if self.is_quick and len(slots) == 1 and (slot := slots.item()) in self:
            return iter(self._take_one(slot, arrivals))
        return self._take(slots, arrivals)

    def __contains__(self, slot: int) -> bool:
        """Whether the key has its filter, so that an event of it is little work."""
        keys = self._keys.rows
        return slot < len(keys) and keys["group"].item(slot) > 0

    def _take_one(self, slot: int, arrivals: Arrivals) -> list[tuple[Rows, Step]]:
        """A reader can wait for so little work, which spares a copy of the state for it."""
        key = self._keys.rows[slot : slot + 1]
        group = self._groups[key["group"].item()]
        with self._lock:
            key["has_begun"], key["changed"] = True, self.round
            steps = group.take(key["place"].copy(), arrivals)
            return list(_placed(steps, slice(None), key["earlier_versions"]))

    def _take(self, slots: Ints, arrivals: Arrivals) -> Steps:
        keys = self._wake(slots)
        for number, rows in self._by_group(slots):
            group, members = self._groups[number], slots[rows]
            places, earlier = keys["place"][members], keys["earlier_versions"][members]
            changing = _distinct(places)
            view = group.bank.view(changing)
            with self._lock:
                self._busy = _Busy(number, changing, view)
            try:
                yield from _placed(group.take(places, arrivals[rows]), rows, earlier)
            finally:
                keys["has_begun"][members], keys["changed"][members] = True, self.round
                self._busy = None

    def look(self, slots: Ints, waits: Floats) -> Steps:
        """As `Bank.look`."""
        keys = self._wake(slots)
        for number, rows in self._by_group(slots):
            steps = self._groups[number].bank.look(keys["place"][slots[rows]], waits[rows])
            yield from _placed(steps, rows, keys["earlier_versions"][slots[rows]])

    def drop(self, slots: Ints) -> None:
        """Forget these keys."""
        with self._lock:
            for number, rows in self._by_group(slots):
                self._groups[number].release(self._keys.rows["place"][slots[rows]])
            self._keys.clear(slots)

    def deploy(self, deployment: Deployment, slots: Ints) -> Ints:
        """Of the keys in use, make those dormant whose model changes. Gives their slots."""
        keys, changed = self._keys.holding(slots), [slots[:0]]
        with self._lock:
            self.rollouts += deployment.tag != self._deployment.tag
            self._deployment = deployment
            for number, rows in list(self._by_group(slots)):
                group, plans = self._groups[number], self._plans(slots[rows])
                leaving = slots[rows][
                    [plan is None or plan.tag != group.plan.tag for plan in plans]
                ]
                keys["earlier_versions"][leaving] += group.bank.versions(keys["place"][leaving])
                keys["group"][leaving] = _DORMANT
                group.release(keys["place"][leaving])
                changed.append(leaving)
            for tag in self._numbers.keys() - deployment.plans.keys():
                del self._groups[self._numbers.pop(tag)]
        return np.concatenate(changed)

    def state(self, find: Callable[[], int | None], key: str | None) -> State | None:
        """A copy of the state of the key whose slot `find` gives; None if it has had no event."""
        with self._lock:
            if (slot := find()) is None or (found := self._view(slot)) is None:
                return None
            view, place = found
            if view is not None:
                return view.state(place)
            plan = self._deployment.plan_for(key)
            if plan is None or plan.model is None:
                raise InputError(NO_MODEL_YET if plan else f"the key {key!r} has no model now")
            ((_, events),) = self._past.events(np.array([slot]), plan.model)
        state = new_state(plan.model)
        state.run_over(events)
        return state

    def model(self, find: Callable[[], int | None], key: str | None) -> Model | None:
        """That key's model now, if it has one."""
        with self._lock:
            if (slot := find()) is None or (found := self._view(slot)) is None:
                return None
            view, place = found
            if view is not None:
                return view.model(place)
            plan = self._deployment.plan_for(key)
            return None if plan is None else plan.model

    def changed(self, since: int) -> Ints:
        """The slots of the keys that have changed after a round; after -1, of all."""
        keys = self._keys.rows
        return np.flatnonzero((keys["changed"] > since) & keys["has_begun"])

    def touch(self, slots: Ints) -> None:
        """Count these keys as changed."""
        self._keys.holding(slots)["changed"][slots] = self.round

    def snapshot(self, slots: Ints) -> Iterator[tuple[Ints, str, Arrays]]:
        """These keys in pieces: their slots, the label of their plan, and their columns."""
        for first in range(0, len(slots), _KEYS_A_PIECE):
            piece = slots[first : first + _KEYS_A_PIECE]
            for number, rows in runs_of(self._keys[piece]["group"]):
                keys, filters, label = self._keys[piece[rows]], {}, ""
                earlier = latest = keys["earlier_versions"]
                if group := self._groups.get(number):
                    places = keys["place"].copy()
                    filters, label = group.bank.snapshot(places), group.plan.label
                    latest = earlier + group.bank.versions(places)
                arrays = {"versions": np.c_[earlier, latest], **nested({"model": filters})}
                yield piece[rows], label, arrays

    def restore(self, slots: Ints, label: str, arrays: Arrays) -> Ints:
        """Take up a piece. The keys whose model is another now are dormant; gives their slots."""
        keys, (earlier, latest) = self._keys.holding(slots), arrays["versions"].T
        keys["group"][slots], keys["earlier_versions"][slots] = _DORMANT, latest
        tag = label.partition(" ")[0]
        same = np.array([plan is not None and plan.tag == tag for plan in self._plans(slots)])
        if same.any():
            number, staying = self._number(self._deployment.plans[tag]), slots[same]
            group, stored = self._groups[number], part_of(arrays, "model")
            if other_horizons := label != group.plan.label:
                stored = {name: stored[name] for name in stored if not name.startswith("linear/")}
            places = group.reserve(len(slots))
            group.bank.restore(places, stored)
            group.release(places[~same])
            if other_horizons and group.plan.linear:
                for owners, events in self._past.events(staying, group.plan.model):
                    group.bank.warm_linear(places[same][owners], events)
            keys["place"][staying], keys["earlier_versions"][staying] = places[same], earlier[same]
            keys["group"][staying] = number
        keys["has_begun"][slots] = True
        return np.asarray(slots[~same])

    def _wake(self, slots: Ints) -> NDArray[Any]:
        """Give each new or dormant key a place in its model's bank. Returns all keys' rows."""
        keys = self._keys.holding(slots)
        if not len(waiting := np.unique(slots[keys["group"][slots] < 0])):
            return keys
        numbers = [self._number(plan) if plan else _DORMANT for plan in self._plans(waiting)]
        for number, rows in runs_of(np.array(numbers)):
            if group := self._groups.get(number):
                joining, places = waiting[rows], group.reserve(len(rows))
                dormant = keys["group"][joining] == _DORMANT
                for owners, events in self._past.events(joining[dormant], group.plan.model):
                    group.bank.warm(places[dormant][owners], events)
                    group.bank.warm_linear(places[dormant][owners], events)
                earlier = np.maximum(keys["earlier_versions"][joining], self.rollouts)
                with self._lock:
                    keys["earlier_versions"][joining], keys["changed"][joining] = (
                        earlier,
                        self.round,
                    )
                    keys["place"][joining], keys["group"][joining] = places, number
        return keys

    def _plans(self, slots: Ints) -> list[BankPlan | None]:
        if not self._deployment.fleet:
            return [self._deployment.first] * len(slots)
        return [self._deployment.plan_for(self._name_of(slot)) for slot in slots.tolist()]

    def _number(self, plan: BankPlan) -> int:
        if plan.tag not in self._numbers:
            number = next(self._new_numbers)
            self._groups[number], self._numbers[plan.tag] = _Group(plan, self.refitting), number
        return self._numbers[plan.tag]

    def _by_group(self, slots: Ints) -> Iterator[tuple[int, Rows]]:
        """The rows of each group; those of keys without one are left out."""
        numbers = self._keys.holding(slots)["group"][slots]
        if len(numbers) and numbers.min() == numbers.max() > 0:
            return iter([(int(numbers[0]), slice(None))])
        return ((number, rows) for number, rows in runs_of(numbers) if number > 0)

    def _view(self, slot: int) -> tuple[View | None, int] | None:
        """Where a key's state can be read now, if it has begun. A dormant key has no view."""
        key, busy = self._keys.peek(slot), self._busy
        number, place = int(key["group"]), int(key["place"])
        if not key["has_begun"]:
            return None
        if busy and busy.group == number:
            at = int(np.searchsorted(busy.places, place))
            if place in busy.places[at : at + 1]:
                return busy.view, at
        return self._groups[number].bank if number > 0 else None, place


def _distinct(places: Ints) -> Ints:
    """In rising order. Counting is quicker than sorting, unless they are few and far apart."""
    is_dense = places.max() < 4 * len(places)
    return np.flatnonzero(np.bincount(places)) if is_dense else np.unique(places)


def _placed(steps: Steps, rows: Rows, earlier_versions: Ints) -> Steps:
    """A group's steps with the rows of the whole batch, and with the keys' whole versions."""
    any_earlier = np.count_nonzero(earlier_versions)
    for part, step in steps:
        if any_earlier:
            step = replace(step, model_version=step.model_version + earlier_versions[part])
        yield part if isinstance(rows, slice) else rows[part], step
