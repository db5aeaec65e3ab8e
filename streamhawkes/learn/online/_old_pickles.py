"""Reads the pickles of `OnlineEM` from before format 1, which hold its attributes."""

import math
from typing import Any

import numpy as np

from streamhawkes._base import nested
from streamhawkes.learn.online._blocks import arrays_of
from streamhawkes.model import ExpSum


def from_attributes(old: dict[str, Any]) -> dict[str, Any]:
    """Format 1. Every name and number here is the old release's, and must not follow the code."""
    old = {name: own for name, own in old.items() if name not in ("_row", "_plan", "_quick")}
    learner = vars(old.pop("_learner"))
    if "row" in learner:
        model, step = vars(learner["shared"])["_given"], learner["shared"].plan[2]
        snapshot = {"row": learner["row"]}
    else:
        model, step = learner["_own"].model, learner["_schedule"].args[0]
        if model.immigration.kind == "shot-noise":
            # The first model is gone, and all that it still decides is the length of a block.
            burst = ExpSum(weights=(learner["_block"] / 16,), decays=(1.0,))
            first = model.immigration.model_copy(update={"kernel": burst})
            model = model.model_copy(update={"immigration": first})
        counts = [learner[name] for name in ("version", "_waiting", "_round", "_lead", "_tried")]
        history = vars(learner["_history"])
        snapshot = {"counts": np.array(counts), "history": history["_table"][: history["_end"]]}
        parts = {n: arrays_of(learner[f"_{n}"]) for n in ("own", "rival") if learner[f"_{n}"]}
        snapshot |= nested({"state": learner["_state"].snapshot(), **parts})
    half_life = math.log(2) / float(step) if step else None
    clock = "_time", "_events", "_last_intensity", "_silence", "_silent_until"
    return {
        "format": 1,
        "arguments": (model, half_life, old.pop("_ties"), old.pop("_origin_ns")),
        "clock": [old.pop(name) for name in clock],
        "snapshot": snapshot,
        "added": old,
    }
