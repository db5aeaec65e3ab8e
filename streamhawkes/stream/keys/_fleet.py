"""The filters of all keys, whichever model each follows, through rollouts and restarts."""

import itertools
import threading
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamhawkes._base import Arrays, Floats, InputError, Ints, nested, part_of, record
from streamhawkes.filters import Arrivals, State, new_state
from streamhawkes.learn import NO_MODEL_YET
from streamhawkes.model import Model
from streamhawkes.stream.keys._bank import Rows, Step, Steps, View
from streamhawkes.stream.keys._deployment import Deployment
from streamhawkes.stream.keys._plan import BankPlan, tag_numbers
from streamhawkes.stream.layers import Past, SlotArray, runs_of

if TYPE_CHECKING:
    from streamhawkes.learn.window import Refitting

_NEW, _DORMANT = -1, -2
"""What a key that is in no group has in place of its group's number. Those count from 1."""

_BLANK = record(
    group=_NEW,
    place=0,  # Its slot in that group's bank.
    model=0,  # The number of its model in that group's plan.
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

    def reserve(self, models: Ints) -> Ints:
        """Places for keys that start from the plan's models with these numbers."""
        count = len(models)
        used = [self._free.pop() for _ in range(min(count, len(self._free)))]
        first, self._size = self._size, self._size + count - len(used)
        places = np.concatenate([np.array(used, np.int64), np.arange(first, self._size)])
        self.bank.assign(places, models)
        return places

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

    def peek(self, slots: Ints, waits: Floats) -> Steps:
        """As `look` for one key. A dormant key stays so, as waking shows in its later versions."""
        if (slot := slots.item()) in self:
            yield from self.look(slots, waits)
        elif (found := self._deployment.place_of(self._name_of(slot))) and found[0].models:
            plan, first = found[0].alone(found[1]), np.zeros(1, np.int64)
            bank = plan.bank(plan.refitting(live=False))
            bank.assign(first, first)
            for owners, events in self._past.events(slots, plan.models):
                bank.warm(owners, events)
                bank.warm_linear(owners, events)
            earlier = np.maximum(self._keys[slots]["earlier_versions"], self.rollouts)
            yield from _placed(bank.look(first, waits), slice(None), earlier)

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
                group, members = self._groups[number], slots[rows]
                places, leaves = keys["place"][members], np.ones(len(members), np.bool_)
                tags = group.plan.tags[keys["model"][members]]
                for plan, same, models in self._unchanged(members, tags):
                    leaves[same] = False
                    if plan.tag != group.plan.tag:  # Other models of its form have changed.
                        self._join(members[same], plan, models, group.bank.snapshot(places[same]))
                        group.release(places[same])
                leaving = members[leaves]
                keys["earlier_versions"][leaving] += group.bank.versions(places[leaves])
                keys["group"][leaving] = _DORMANT
                group.release(places[leaves])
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
            if (model := self._given(key)) is None:
                can_learn = self._deployment.plan_for(key)
                raise InputError(NO_MODEL_YET if can_learn else f"the key {key!r} has no model now")
            ((_, events),) = self._past.events(np.array([slot]), [model])
        state = new_state(model)
        state.run_over(events)
        return state

    def model(self, find: Callable[[], int | None], key: str | None) -> Model | None:
        """That key's model now, if it has one."""
        with self._lock:
            if (slot := find()) is None or (found := self._view(slot)) is None:
                return None
            view, place = found
            return self._given(key) if view is None else view.model(place)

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
                keys, arrays, label = self._keys[piece[rows]], {}, ""
                earlier = latest = keys["earlier_versions"]
                if group := self._groups.get(number):
                    places = keys["place"].copy()
                    arrays, label = nested({"model": group.bank.snapshot(places)}), group.plan.label
                    arrays |= {} if label else {"tags": group.plan.tags[keys["model"]]}
                    latest = earlier + group.bank.versions(places)
                yield piece[rows], label, {"versions": np.c_[earlier, latest], **arrays}

    def restore(self, slots: Ints, label: str, arrays: Arrays) -> Ints:
        """Take up a piece. The keys whose model is another now are dormant; gives their slots."""
        keys, (earlier, latest) = self._keys.holding(slots), arrays["versions"].T
        keys["group"][slots], keys["earlier_versions"][slots] = _DORMANT, latest
        tags = arrays.get("tags", tag_numbers([label.partition(" ")[0]]).repeat(len(slots)))
        for plan, same, models in self._unchanged(slots, tags):
            stored, staying = part_of(arrays, "model"), slots[same]
            if other_horizons := label != plan.label:
                stored = {name: stored[name] for name in stored if not name.startswith("linear/")}
            group = self._join(staying, plan, models, stored, same, len(slots))
            keys["earlier_versions"][staying] = earlier[same]
            if other_horizons and plan.linear and len(plan.models) == 1:
                for owners, events in self._past.events(staying, plan.models):
                    group.bank.warm_linear(keys["place"][staying[owners]], events)
        keys["has_begun"][slots] = True
        return np.asarray(slots[keys["group"][slots] == _DORMANT])

    def _join(
        self,
        slots: Ints,
        plan: BankPlan,
        models: Ints,
        stored: Arrays,
        rows: Rows = slice(None),
        count: int = 0,
    ) -> _Group:
        """Put keys into a plan's group. Their filters are `stored`, or these rows of so many."""
        number, keys = self._number(plan), self._keys.rows
        group, numbers = self._groups[number], np.zeros(count or len(slots), np.int64)
        numbers[rows] = models
        group.bank.restore(places := group.reserve(numbers), stored)
        group.release(np.delete(places, rows))
        keys["place"][slots], keys["model"][slots] = places[rows], models
        keys["group"][slots] = number
        return group

    def _wake(self, slots: Ints) -> NDArray[Any]:
        """Give each new or dormant key a place in its model's bank. Returns all keys' rows."""
        keys = self._keys.holding(slots)
        if not len(waiting := slots[keys["group"][slots] < 0]):
            return keys
        for plan, rows, models in self._by_plan(waiting := np.unique(waiting)):
            group = self._groups[number := self._number(plan)]
            joining, places = waiting[rows], group.reserve(models)
            dormant = np.flatnonzero(keys["group"][joining] == _DORMANT)
            given = (
                [plan.models[model] for model in models[dormant].tolist()] if plan.models else []
            )
            for owners, events in self._past.events(joining[dormant], given):
                group.bank.warm(places[dormant][owners], events)
                group.bank.warm_linear(places[dormant][owners], events)
            earlier = np.maximum(keys["earlier_versions"][joining], self.rollouts)
            with self._lock:
                keys["earlier_versions"][joining], keys["changed"][joining] = earlier, self.round
                keys["model"][joining], keys["place"][joining] = models, places
                keys["group"][joining] = number
        return keys

    def _by_plan(self, slots: Ints) -> Iterator[tuple[BankPlan, Ints, Ints]]:
        """The plans of these keys now, each with its keys' rows and their models' numbers."""
        if not self._deployment.fleet:
            yield self._deployment.first, np.arange(len(slots)), np.zeros(len(slots), np.int64)
            return
        members: dict[BankPlan, list[tuple[int, int]]] = defaultdict(list)
        for row, slot in enumerate(slots.tolist()):
            if found := self._deployment.place_of(self._name_of(slot)):
                members[found[0]].append((row, found[1]))
        for plan, pairs in members.items():
            rows, models = np.array(pairs).T.copy()
            yield plan, rows, models

    def _unchanged(
        self, slots: Ints, tags: NDArray[np.uint64]
    ) -> Iterator[tuple[BankPlan, Ints, Ints]]:
        """The same, for those whose model still has the tag that it had."""
        for plan, rows, models in self._by_plan(slots):
            if (same := plan.tags[models] == tags[rows]).any():
                yield plan, rows[same], models[same]

    def _given(self, key: str | None) -> Model | None:
        """The model that a key starts from."""
        found = self._deployment.place_of(key)
        return found[0].models[found[1]] if found and found[0].models else None

    def _number(self, plan: BankPlan) -> int:
        if plan.tag not in self._numbers:
            number = next(self._new_numbers)
            self._groups[number], self._numbers[plan.tag] = _Group(plan, self.refitting), number
        return self._numbers[plan.tag]

    def _by_group(self, slots: Ints) -> Iterator[tuple[int, Rows]]:
        """The rows of each group; those of keys without one are left out."""
        numbers = self._keys.holding(slots)["group"][slots]
        if len(numbers) and numbers[0] > 0 and not np.count_nonzero(numbers != numbers[0]):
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
    is_dense = places[places.argmax()] < 4 * len(places)
    return np.bincount(places).nonzero()[0] if is_dense else np.unique(places)


def _placed(steps: Steps, rows: Rows, earlier_versions: Ints) -> Steps:
    """A group's steps with the rows of the whole batch, and with the keys' whole versions."""
    any_earlier = np.count_nonzero(earlier_versions)
    for part, step in steps:
        if any_earlier:
            step = replace(step, model_version=step.model_version + earlier_versions[part])
        yield part if isinstance(rows, slice) else rows[part], step
