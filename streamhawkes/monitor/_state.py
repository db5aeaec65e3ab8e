"""What the monitor holds for a key, the rules that it goes by, and the lines that it writes."""

from typing import NamedTuple

import numpy as np

from streamhawkes._base import Floats, Ints
from streamhawkes.adaptive import RHYTHM
from streamhawkes.monitor._evidence import PAGE_SUM, SUMS, TALLY
from streamhawkes.monitor._thresholds import HISTORY

KINDS = (None, "surge", "drop", "silence")
NO_INCIDENT, SURGE, DROP, SILENT = range(4)
REASONS = (None, "recovered", "new-normal", "expired")
STILL_OPEN, RECOVERED, NEW_NORMAL, EXPIRED, CONFIRMED = range(5)
FLEET, NO_SLOT = -1, -2
"""What stands for the slot of all keys together, and of a key that has had no event."""

INCIDENT = np.dtype(
    [
        ("kind", "i8"),
        ("opened", "f8"),
        ("onset", TALLY),
        ("lately_count", "f8"),  # These two are decayed sums, whose ratio would be the new normal.
        ("lately_expected", "f8"),
        ("factor", "f8"),  # Recovery is weighed against the rate being so many times the usual.
        ("recovery", "f8"),  # Page's sum for that, and when it was last 0.
        ("calm_since", "f8"),
        ("hold", "f8"),  # How long the calm must last.
        ("rarity", "f8"),
        ("fresh", "f8"),  # Page's sum for the incident since a later time, which may confirm it.
        ("fresh_from", "f8"),
        ("confirmed_from", "f8"),  # The same time of the last confirmation.
        ("closed", "f8"),  # When the last incident did.
    ],
    align=True,
)

BASELINE = np.dtype(
    [
        ("hour", "f8"),  # The length of the rhythm's hour.
        ("events", "f8"),  # These two are decayed sums, and the level is their ratio.
        ("busy_hours", "f8"),
        ("uncapped", "f8"),  # As `events`, but with all of them where the fleet counts only some.
        ("tempered", "f8"),  # As `events`, but tempered.
        ("explained", "f8"),  # The events that came beyond `events`, which covariates account for.
        ("withheld", "u1", 168),  # The hours of the week in which there was last an incident.
        ("last_hour", "i8"),
        ("recurs", "?"),  # Whether that hour had one a week before.
        ("rhythm", RHYTHM),
    ],
    align=True,
)

WATCH = np.dtype(
    [
        ("started", "?"),
        ("paused", "?"),  # By a maintenance window.
        ("spoilt", "?"),  # Whether an incident was open at some time in this step.
        ("slot", "i8"),
        ("now", TALLY),
        ("first_clock", "f8"),  # The feed's clock at the key's first event.
        ("last_event", "f8"),
        ("lag", "f8"),  # How far the feed's clock was ahead of that event.
        ("lull", "f8"),  # The mean of its last few gaps, in expected events.
        ("tempered_share", "f8"),  # What an event usually adds to the tempered count.
        ("scale", "f8"),  # The factor that covariates put on its rate.
        ("back_to_usual", "f8"),  # The share by which the rate would be higher without covariates.
        ("bin_width", "f8"),  # 0 for events.
        ("age", "f8"),  # The time that has been watched.
        # The step that is under way.
        ("rate", "f8"),
        ("cushion", "f8"),  # See the function of that name.
        ("limits", "f8", SUMS),  # The sums at which an incident opens.
        ("step_start", "f8"),
        ("step_end", "f8"),
        ("step_count", "f8"),
        ("step_uncapped", "f8"),
        ("step_tempered", "f8"),
        ("step_excess", "f8"),  # The integral of `scale` - 1.
        # A key's part in the fleet.
        ("census", "i8"),  # The last that counted it.
        ("spent", "f8"),  # How much of its allowance it had used,
        ("allowed_at", "f8"),  # when the fleet had accrued this much.
        ("lately", TALLY),  # Decayed totals, at a time on the feed's clock. The fleet's has all.
        ("others", "f8"),  # Their ratio for the other keys, as of this one's last event.
        # What sets the fleet's watch apart.
        ("accrued", "f8"),  # All that has been expected, of the events that count.
        ("uncapped_share", "f8"),  # The events for each that counts; 1 for a key.
        ("key_share", "f8"),  # The most that one key can be of it; 0 for a key.
        ("caution", "f8"),  # What the thresholds of drops are multiplied by; 1 for a key.
        ("sums", PAGE_SUM, SUMS),
        ("incident", INCIDENT),
        ("history", HISTORY),
        ("baseline", BASELINE),
    ],
    align=True,
)
Watch = np.record
"""One row of an array of `WATCH`. A row of zeros is a key that has not been seen."""

FEED = np.dtype(
    [
        ("started", "?"),
        ("binned", "?"),  # Whether each row is the count of a bin of time.
        ("clock", "f8"),  # The latest time of any key.
        ("next_due", "f8"),  # No key needs attention until the clock passes this.
        ("fleet_due", "f8"),
        ("starts", "i8"),  # How many watches have begun.
        ("census", "i8"),  # Keys are counted anew in each pace; this is its number.
        ("census_end", "f8"),
        ("keys", "f8"),  # How many have reported in it, and in the one before.
        ("keys_before", "f8"),
        ("fleet", WATCH),
    ],
    align=True,
)
Feed = np.record
"""What all keys share: the one row of an array of `FEED`."""


class Line(NamedTuple):
    """An incident's opening, confirmation or closing, as compiled code writes it.

    Attributes:
        clock: the feed's clock at `time`, which is the key's.
        opened: the time of the opening.
        confirmed_from: the evidence from this time on would alone have opened it.
        confirmed_before: what that was before this line.
    """

    slot: int
    kind: int
    reason: int
    clock: float
    time: float
    opened: float
    began: float
    observed: float
    expected: float
    rarity: float
    confirmed_from: float
    confirmed_before: float


class Rules(NamedTuple):
    """The monitor's settings. Times are open time, in the models' unit.

    Attributes:
        between: the mean time between a healthy key's false incidents.
        pace: the unit of all that takes time: settling, closing, and becoming normal.
        day: the length of a day, or 0 if the times have no calendar.
        idle: the silence after which a key expires.
        has_fleet: whether all keys together are watched too.
        shift_from, shifts: from each of these times on, local time is so far ahead of open time.
        pause_slots, pause_from, pause_to: the maintenance windows; `FLEET` is for all keys.
    """

    between: float
    pace: float
    day: float
    idle: float
    has_fleet: bool
    shift_from: Floats
    shifts: Floats
    pause_slots: Ints
    pause_from: Floats
    pause_to: Floats
