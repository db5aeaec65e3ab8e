"""Reading the states of format 1, which held all keys together, and no recent past."""

from dataclasses import replace

import numpy as np

from streamhawkes._base import Arrays, nested, part_of
from streamhawkes.events import NANOSECONDS
from streamhawkes.stream.keys import label_of, tag_of
from streamhawkes.stream.store import Keys, Saved, from_plain


def migrated(saved: Saved) -> Saved:
    """The same state in the present form. Each key's past is its last event."""
    old, columns = saved.settings, part_of(saved.arrays, "keys")
    names, stream = from_plain(columns.pop("names")), columns.pop("stream")
    tag = tag_of([old["model"], {name: own for name, own in old.items() if name[:5] == "learn"}])
    settings = {**old, "deployment": tag_of([["", tag]]), "rollouts": 0, "types": None}
    head = {name: own for name, own in saved.arrays.items() if name[:5] not in ("keys/", "bank/")}
    bank = {name.removeprefix("model/"): own for name, own in part_of(saved.arrays, "bank").items()}
    saved = replace(saved, settings=settings, arrays={**head, "keys/stream": stream})
    if not (count := len(names)):
        return saved
    last = np.zeros((count, 5))
    last[:, 1], last[:, 3], last[:, 4] = 1, columns["seen"].argmax(axis=1), np.nan
    width = 5 if columns["seen"].shape[1] > 1 else 3
    units = NANOSECONDS if columns["times"].dtype.kind == "i" else 1
    past = {
        "clock": columns["times"] / units + columns["offsets"],
        "groups:values": last[:, :width].ravel(),
        "groups:shapes": np.c_[np.arange(count), np.ones(count, int), np.full(count, width)],
    }
    versions = np.c_[np.zeros(count, int), _versions(bank, old["learn"], count)]
    arrays = {**columns, "versions": versions, **nested({"model": bank, "past": past})}
    linear = any(name.startswith("linear_count") for name in old["emit"])
    return replace(saved, keys=[Keys(names, label_of(tag, linear, old["horizon"]), arrays)])


def _versions(bank: Arrays, learn: str, count: int) -> np.ndarray:
    if learn == "off":
        return np.ones(count, int)
    if "rows" in bank:
        return bank["rows"][:, 3].astype(int)
    return bank["learner/counts:values"].reshape(count, -1)[:, 0].astype(int)
