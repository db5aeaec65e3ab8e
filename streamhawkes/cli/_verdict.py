"""Whether a check passes, for a script that goes by its exit status."""

import math
from typing import TYPE_CHECKING

from streamhawkes._base import counted

if TYPE_CHECKING:
    from streamhawkes.fit import FleetCheck, GoodnessOfFit

FAILED = 3
"""The exit status. An error has 1, and a wrong command line 2."""


def failures_of(
    result: "GoodnessOfFit | FleetCheck", *, strict: bool, min_gain: float | None
) -> list[str]:
    """Why the check fails what was asked of it; nothing if it passes."""
    from streamhawkes.fit import FleetCheck

    if isinstance(result, FleetCheck):
        rejections, gain = _rejected_keys(result), _mean_gain(result)
    else:
        rejections, gain = ["the residuals reject the model"] * result.rejected, result.gain
    failures = rejections if strict else []
    if min_gain is not None and not gain >= min_gain:
        failures.append(f"the gain is {gain:.4g} nats an event, and --min-gain is {min_gain:g}")
    return failures


def _rejected_keys(result: "FleetCheck") -> list[str]:
    rows = result.ranked()
    faults = {
        "a rejected model": [key for key, row in rows if row.rejected],
        "no model": [key for key, row in rows if row.source == "none"],
    }
    return [
        f"{counted(len(keys), 'key')} with {fault}, such as {keys[0]!r}"
        for fault, keys in faults.items()
        if keys
    ]


def _mean_gain(result: "FleetCheck") -> float:
    """Over the events of all the keys that have a gain, as a small key's own is mostly noise."""
    rows = [row for row in result.keys.values() if not math.isnan(row.gain)]
    return sum(row.gain * row.events for row in rows) / sum(row.events for row in rows)
