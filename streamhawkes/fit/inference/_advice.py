"""Signs that a fit which has converged should still not be taken at its word."""

import math
from collections.abc import Iterator, Mapping

import numpy as np

from streamhawkes.fit._request import Request
from streamhawkes.fit._sample import Sample
from streamhawkes.model import Critical, ExpSum, Model, MultiExpSum, Omori

_NEAR_CRITICAL = 0.95
_HEAVY_TIES = 0.1
_PARTS = 4


def advice(request: Request, model: Model, errors: Mapping[str, float]) -> Iterator[str]:
    """Each sign, with its remedy."""
    ratio, sample = model.branching_ratio, request.sample
    meant = ratio >= _NEAR_CRITICAL and errors.get("branching_ratio") == 0
    if ratio >= _NEAR_CRITICAL and not meant:
        state = "not stationary" if ratio >= 1 else "near-critical, and long forecasts are unsure"
        yield (
            f"the branching ratio is {ratio:.4g}, so the model is {state}; a trend or a daily "
            'pattern also does this, so try `rate="smooth"`, `rate="periodic"` or '
            '`family="renewal"`'
        )
    if request.rate == "constant" and not meant and (change := _trend(sample)):
        yield (
            f"the events have a trend: the busiest quarter of the window has {change:.3g} times "
            'the events of the quietest; try `rate="smooth"` or a shorter window, or deploy with '
            '`learn="online"`'
        )
    merged, kept = sum(window.merged for window in sample.windows), len(sample)
    if merged > _HEAVY_TIES * (merged + kept):
        yield (
            f"{merged / (merged + kept):.0%} of the rows were ties and were merged, so the model "
            'counts distinct times; use a finer clock, or `ties="spread"`, to count rows'
        )
    if _fastest_decay(model) * (tick := sample.shortest_gap) > 0.2 and _on_a_clock(sample):
        yield (
            f"a decay is at the clock's resolution of {tick:.3g}, so it describes the clock as "
            "much as the events; lower `order`, or fix the decays"
        )


def _fastest_decay(model: Model) -> float:
    kernel = model.kernel
    if isinstance(kernel, ExpSum | Critical | MultiExpSum):
        return float(np.max(kernel.decays, where=np.array(kernel.weights) > 1e-3, initial=0))
    return 1 / kernel.offset if isinstance(kernel, Omori) else 0.0


def _on_a_clock(sample: Sample) -> bool:
    """Whether the shortest gap recurs, as the tick of a clock does."""
    return int(np.count_nonzero(np.abs(sample.gaps / sample.shortest_gap - 1) < 0.01)) >= 5


def _trend(sample: Sample) -> float | None:
    """The busiest quarter's events over the quietest's, unless brief clusters explain it."""
    window = max(sample.windows, key=lambda window: len(window.times))
    if len(window.times) < 200:
        return None
    edges = np.linspace(window.start, window.end, 16 * _PARTS + 1)
    counts = np.diff(np.searchsorted(window.times, edges, "right"))
    quarters = counts.reshape(_PARTS, -1).sum(axis=1)
    # Differences of neighbours measure the noise of a count, and are blind to a slow change.
    noise = math.sqrt(16 * max(np.mean(np.diff(np.sqrt(counts)) ** 2) / 2, 0.25))
    spread = np.ptp(np.sqrt(counts).reshape(_PARTS, -1).sum(axis=1)) / noise
    change = quarters.max() / max(quarters.min(), 1)
    return float(change) if spread > 7 and change > 1.5 else None
