"""Reading the stored states of earlier releases, one format at a time."""

from dataclasses import replace

import numpy as np

from streamhawkes._base import Arrays, nested, part_of
from streamhawkes.events import NANOSECONDS
from streamhawkes.io import EventBatch
from streamhawkes.stream.keys import label_of, tag_of
from streamhawkes.stream.store import (
    Saved,
    StoredKeys,
    from_held_events,
    from_plain,
    held_events,
    plain,
)

# What format 2 had in the unnamed columns of a key's "notes".
_NOTES = (
    "roster/key.first_time", "roster/key.leap_start", "roster/key.leap_end", "roster/key.strays",
    "roster/key.last_stray", "ties/counts.ties", "ties/counts.events",
)  # fmt: skip
_RENAMED = {
    "counts": "roster/key.count",
    "offsets": "roster/key.offset",
    "touched": "roster/key.touched",
    "times": "roster/time",
    "seen": "roster/seen",
    "model/alerts/recent": "alerts/recent",
}


def migrated(saved: Saved) -> Saved:
    """The same state in the present format.

    A commit writes only the keys that have changed, so a head of the present format may come with
    keys of format 2.
    """
    saved = _from_format_1(saved) if saved.format == 1 else saved
    if saved.format <= 2:
        saved = replace(saved, arrays=_head_from_format_2(saved.arrays))
    saved.keys[:] = [_keys_from_format_2(piece) for piece in saved.keys]
    return saved


def _head_from_format_2(arrays: Arrays) -> Arrays:
    replaced = ("keys/", "guard/", "quorum/")
    head = {name: arrays[name] for name in arrays if not name.startswith(replaced)}
    newest, oldest, keys, *last = arrays["keys/stream"]
    _, last_time, other_time = last or (-1, np.nan, np.nan)
    stream = {
        "newest": newest,
        "oldest": oldest,
        "keys": keys,
        "recent_times": np.array([last_time, other_time, np.nan]),
        "recent_keys": plain([from_plain(arrays["keys/last"])] if "keys/last" in arrays else []),
    }
    return head | nested({"keys": stream, "watermark": _watermark_from_format_2(arrays)})


def _watermark_from_format_2(arrays: Arrays) -> Arrays:
    """It had two stages: a guard against absurd steps, and then a vote, if keys shared a clock."""
    newest, count, span, steps = arrays["guard/state"]
    time = newest if count else np.nan
    feed = {"time": time, "first_time": time, "steps": steps, "span": span}
    feed |= {"gap": span / max(steps, 1), "leap_start": time, "leap_end": time}
    held = [from_held_events(part_of(arrays, name)) for name in ("quorum", "guard/suspects")]
    opposed = (
        np.r_[arrays.get("quorum/waiting", np.zeros((0, 3)))[:, 2], arrays["guard/passed"]] > 0
    )
    if "quorum/state" in arrays:
        names = "time", "first_time", "leap_start", "leap_end", "gap"
        feed |= dict(zip(names, arrays["quorum/state"], strict=False))
        keys, times, heard = arrays["quorum/voters"].T
        feed |= {"keys": keys, "times": times, "heard": heard - heard.max(initial=0)}
    numbers = int(count) + 1 + np.arange(len(opposed))
    feed |= {"events": count + len(opposed), "last_at": numbers[opposed].max(initial=0)}
    parts = {"feed": feed}
    if "guard/first/events" in arrays:
        parts["first"] = part_of(arrays, "guard/first") | {"numbers": [1], "turns": [0]}
    if any(held):
        events = EventBatch.concat([batch for batch in held if batch])
        parts["ahead"] = held_events(events) | {"numbers": numbers, "turns": 0 * numbers}
    return {name: np.asarray(value) for name, value in nested(parts).items()}


def _keys_from_format_2(stored: StoredKeys) -> StoredKeys:
    if "notes" not in stored.arrays:
        return stored
    arrays = {_RENAMED.get(name, name): array for name, array in stored.arrays.items()}
    notes = dict(zip(_NOTES, arrays.pop("notes").T, strict=True))
    return stored._replace(arrays=arrays | notes)


def _from_format_1(saved: Saved) -> Saved:
    """Format 1 held all keys together, and no recent past. Each key's past is its last event."""
    old, columns = saved.settings, part_of(saved.arrays, "keys")
    names, stream = from_plain(columns.pop("names")), columns.pop("stream")
    tag = tag_of([old["model"], {name: old[name] for name in old if name.startswith("learn")}])
    settings = {**old, "deployment": tag_of([["", tag]]), "rollouts": 0, "types": None}
    head = {name: part for name, part in saved.arrays.items() if name[:5] not in ("keys/", "bank/")}
    bank = {
        name.removeprefix("model/"): part for name, part in part_of(saved.arrays, "bank").items()
    }
    saved = replace(saved, settings=settings, arrays={**head, "keys/stream": stream})
    if not (count := len(names)):
        return saved
    versions = np.c_[np.zeros(count, int), _versions(bank, old["learn"], count)]
    notes = np.tile([-np.inf, 0, 0, 0, 0, 0, 0], (count, 1))
    parts = nested({"model": bank, "past": _last_events(columns)})
    linear = any(name.startswith("linear_count") for name in old["emit"])
    arrays = {**columns, "versions": versions, "notes": notes, **parts}
    return replace(saved, keys=[StoredKeys(names, label_of(tag, linear, old["horizon"]), arrays)])


def _last_events(columns: Arrays) -> Arrays:
    """A past with one group for each key: a time of 0, one event, no variance, a type, no mark."""
    times, (count, types) = columns["times"], columns["seen"].shape
    groups = np.c_[np.tile([0, 1, 0], (count, 1)), columns["seen"].argmax(axis=1), [np.nan] * count]
    width = 5 if types > 1 else 3
    return {
        "clock": times / (NANOSECONDS if times.dtype.kind == "i" else 1) + columns["offsets"],
        "groups:values": groups[:, :width].ravel(),
        "groups:shapes": np.c_[np.arange(count), np.ones(count, int), np.full(count, width)],
    }


def _versions(bank: Arrays, learn: str, count: int) -> np.ndarray:
    if learn == "off":
        return np.ones(count, int)
    if "rows" in bank:
        return bank["rows"][:, 3].astype(int)
    return bank["learner/counts:values"].reshape(count, -1)[:, 0].astype(int)
