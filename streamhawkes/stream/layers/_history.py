"""Each key's last forecasts beside what then came, and how far the key is from normal.

A *span* is one horizon that begins at a record, and the next begins at the first record after it.
So the forecasts here are some of those that the records gave. With ticks at each horizon the spans
join up; after events there is a silence between two.

A span's band is the record's own if the run has the fields ``count_q05`` and ``count_q95``. A
model's quantiles can cost more than all the rest of a record, so no run is made to have them.
Without them, the band comes from the forecast and from how widely the key's counts have scattered.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streamhawkes._base import Arrays, Floats, Ints, record
from streamhawkes._numeric.jit import jit, jit_inlined
from streamhawkes.adaptive import Law, possible_dispersion, score_of, totals_at
from streamhawkes.events import NANOSECONDS
from streamhawkes.stream.layers._layer import Columns, Layer, Moments, RunSettings

_SPANS = 48
_SPAN = np.dtype(
    [("start", "f8"), ("count", "f4"), ("expected", "f4"), ("low", "f4"), ("high", "f4")]
)
_BLANK = record(
    horizon=0.0,
    spans=0,  # How many have begun.
    is_open=False,  # Whether the last is going by,
    ends=0.0,  # and how long after the key's last event it ends.
    count=0.0,  # These three are of that span.
    expected=0.0,
    high=0.0,
    last_count=math.nan,  # These two are of the last one that has ended.
    last_expected=math.nan,
    dispersion=1.0,  # The counts' variance around their forecasts, over their mean.
    scores=0.0,  # A fading sum of the spans' normal scores, and the variance that it should have.
    variance=0.0,
    gaps=0.0,  # A fading count of the key's gaps, their sum, and the sum of their squares.
    gap_sum=0.0,
    gap_squares=0.0,
)
_BAND_FIELDS, _BAND_SCORE = ("count_q05", "count_q95"), 1.6449
# A deviation remembers about ten spans, and a key's usual silence about a thousand gaps.
_SCORES_FADE, _GAPS_FADE, _LEAST_GAPS = 0.85, 0.999, 5
# No span counts for more in a deviation, and for more than the second in the dispersion.
_MOST_SCORE, _MOST_SURPRISE = 7.0, 9.0
_DISPERSION_STEP = 0.03
# Sums of gaps are rounded, so a moment this near to a span's end, in horizons, is on it.
_SLACK = 1e-6
_LEAST_MEAN, _MOST_MEAN = 1e-12, 1e18
_GOLDEN = (5**0.5 - 1) / 2
_NONE = np.zeros(0)


class Deviations(NamedTuple):
    """How far some keys are from normal now; nan where that is not known.

    Attributes:
        deviation: in standard deviations; below 0 for too few events, or too long a silence.
        observed, expected: the count and the forecast of the last span that has ended.
    """

    deviation: Floats
    observed: Floats
    expected: Floats


class Spans(NamedTuple):
    """One key's spans, oldest first. Their starts are in seconds if the times are dates."""

    rows: NDArray[Any]
    horizon: float
    is_last_open: bool


class History(Layer):
    """It writes no field. Any thread may call `deviations` and `spans`."""

    name = "history"
    changes_on_ticks = True

    @classmethod
    def is_wanted(cls, run: RunSettings) -> bool:
        return run.options.serve is not None

    @classmethod
    def needs(cls, run: RunSettings, *, recorded: bool) -> tuple[str, ...]:
        return ("expected_count", *["horizon"] * (not run.horizons)) if recorded else ()

    def blank_rows(self) -> Arrays:
        return {"key": _BLANK, "spans": np.zeros(_SPANS, _SPAN)}

    def step(self, moments: Moments, columns: Columns) -> None:
        run, slots, times = self.run, moments.slots, moments.times
        expected = horizons = low = high = _NONE
        if moments.are_recorded:
            expected = columns.of("expected_count")[0]
            horizons = (
                np.full(len(slots), float(run.horizons[0]))
                if run.horizons
                else columns.of("horizon")[0]
            )
            if all(name in run.fields for name in _BAND_FIELDS):
                low, high = (columns.of(name)[0] for name in _BAND_FIELDS)
        _follow(
            self.arrays["key"].holding(slots),
            self.arrays["spans"].holding(slots),
            (slots, times / (NANOSECONDS if times.dtype.kind == "i" else 1.0), moments.gaps),
            _NONE if moments.arrivals is None else moments.events_per_row,
            _NONE if moments.widths is None else moments.widths,
            run.is_binned,
            (expected, horizons, low, high),
        )

    def deviations(self, slots: Ints, silences: Floats) -> Deviations:
        """Those of these keys, after so long without an event."""
        found = Deviations(*np.full((3, len(slots)), math.nan))
        _measure(self.arrays["key"].rows, slots, silences, self.run.is_binned, found)
        return found

    def spans(self, slot: int, silence: float) -> Spans:
        key, rows = self.arrays["key"].peek(slot), self.arrays["spans"].peek(slot)
        begun = int(key["spans"])
        is_open = bool(key["is_open"] and (self.run.is_binned or silence < key["ends"]))
        in_order = np.arange(max(begun - _SPANS, 0), begun) % _SPANS
        return Spans(rows[in_order], float(key["horizon"]) or math.nan, is_open)


@jit
def _follow(
    keys: NDArray[Any],
    rings: NDArray[Any],
    moments: tuple[Ints, Floats, Floats],
    counts: Floats,
    widths: Floats,
    is_binned: bool,
    forecasts: tuple[Floats, Floats, Floats, Floats],
) -> None:
    """`counts` is empty for ticks, `widths` for all but bins, and a forecast if there is none."""
    (slots, times, gaps), (expected, horizons, lows, highs) = moments, forecasts
    band = np.empty(2)
    for row, slot in enumerate(slots):
        key, gap = keys[slot], gaps[row]
        if key.is_open:
            span, slack = rings[slot, (key.spans - 1) % _SPANS], _SLACK * key.horizon
            if len(widths):
                key.count += counts[row] * min(key.ends / widths[row], 1.0)
                key.ends -= widths[row]
                if gap > 1.5 * widths[row]:  # Less is only a clock's jitter.
                    key.count, key.ends = math.nan, 0.0
                has_ended = key.ends <= slack
            elif len(counts):
                key.ends -= gap
                key.count += counts[row] * (key.ends >= -slack)
                has_ended = key.ends <= slack
            else:
                has_ended = not is_binned and key.ends - gap <= slack
            span.count = key.count
            if has_ended:
                _end_span(key)
        if len(counts) and gap > 0:
            key.gaps = _GAPS_FADE * key.gaps + 1
            key.gap_sum = _GAPS_FADE * key.gap_sum + gap
            key.gap_squares = _GAPS_FADE * key.gap_squares + gap**2
        if key.is_open or not (len(expected) and expected[row] < _MOST_MEAN and horizons[row] > 0):
            continue
        if abs(horizons[row] - key.horizon) > _SLACK * key.horizon:
            key.horizon, key.spans, key.scores, key.variance = horizons[row], 0, 0.0, 0.0
        key.is_open, key.count, key.expected = True, 0.0, expected[row]
        key.ends = key.horizon + (0.0 if len(counts) or is_binned else gap)
        if len(lows):
            band[0], band[1] = lows[row], highs[row]
        else:
            band[0], band[1] = -_BAND_SCORE, _BAND_SCORE
            totals_at(_law_of(key), band)
        span = rings[slot, key.spans % _SPANS]
        span.start, span.count, span.expected = times[row], 0.0, key.expected
        span.low, span.high, key.high = band[0], band[1], band[1]
        key.spans += 1


@jit
def _end_span(key: Any) -> None:
    key.is_open = False
    if math.isnan(key.count):
        return
    law, key.last_count, key.last_expected = _law_of(key), key.count, key.expected
    key.scores, key.variance = _with_this_span(key)
    # Squared scores should be 1 on average. A count that was all but sure to be 0 says nothing.
    square = min(score_of(law, key.count, key.spans * _GOLDEN % 1) ** 2, _MOST_SURPRISE)
    step = max(_DISPERSION_STEP, 2 / (key.spans + 4)) * min(law.mean, 1.0)
    key.dispersion = law.dispersion * (1 + step * (square - 1))


@jit_inlined
def _law_of(key: Any) -> Law:
    mean = max(key.expected, _LEAST_MEAN)
    return Law(mean, possible_dispersion(mean, key.dispersion), True)


@jit_inlined
def _with_this_span(key: Any) -> tuple[float, float]:
    """The key's `scores` and `variance`, if its open span ended with the count that it has."""
    score = min(max(score_of(_law_of(key), key.count, 0.5), -_MOST_SCORE), _MOST_SCORE)
    return _SCORES_FADE * key.scores + score, _SCORES_FADE**2 * key.variance + 1


@jit
def _measure(
    keys: NDArray[Any], slots: Ints, silences: Floats, is_binned: bool, out: Deviations
) -> None:
    for row, slot in enumerate(slots):
        if slot >= len(keys):
            continue
        key, silence = keys[slot], silences[row]
        scores, variance = key.scores, key.variance
        has_ended = key.is_open and not is_binned and silence >= key.ends
        if has_ended or (key.is_open and key.count > key.high):  # A surge shows at once.
            scores, variance = _with_this_span(key)
        out.observed[row] = key.count if has_ended else key.last_count
        out.expected[row] = key.expected if has_ended else key.last_expected
        if variance > 0:
            out.deviation[row] = scores / math.sqrt(variance)
        if key.gaps >= _LEAST_GAPS:
            quiet = _score_of_silence(key, silence)
            if quiet > 1 and not abs(out.deviation[row]) > quiet:
                out.deviation[row] = -quiet


@jit_inlined
def _score_of_silence(key: Any, silence: float) -> float:
    """Roughly the normal score that is as rare, or 0 for a silence of a usual length.

    The usual one is the mean wait from a moment picked at random, so that the gaps within a burst
    count for little. It is known only from so many gaps, which lengthens the tail.
    """
    usual = key.gap_squares / (2 * key.gap_sum)
    known = key.gap_sum / usual
    twice = 2 * known * math.log1p(silence / usual / known)  # Minus twice the log of the chance.
    return math.sqrt(twice - math.log(2 * math.pi * twice)) if twice > 3 else 0.0
