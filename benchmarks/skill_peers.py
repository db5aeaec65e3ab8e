"""Other forecasters of binned counts, for skill.py.

Each takes a `Series`, and gives for each of its sampled bins the quantiles at `LEVELS`, from the
bins before that one alone.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

LEVELS = np.array([0.1, 0.3, 0.5, 0.7, 0.9])
DAY = 86_400


class Series(NamedTuple):
    """Counts by key and bin; the first bin that is scored; and the sample's keys and bins."""

    counts: np.ndarray
    width: int
    split: int
    keys: np.ndarray
    bins: np.ndarray

    @property
    def cycles(self):
        """The bins in a day and in a week, where the training part has three of them."""
        lengths = (DAY // self.width, 7 * DAY // self.width)
        return [length for length in lengths if 1 < length <= self.split // 3]


def pinball(came, quantiles):
    excess = came[:, None] - quantiles
    return np.maximum(LEVELS * excess, (LEVELS - 1) * excess).mean(axis=1)


def rolling_quantiles(series):
    """Of the latest bins, or of the same bin of earlier days or weeks: the best in training."""

    def forecast(keys, bins, window):
        stride, size = window
        earlier = (
            series.counts[key, bin - stride :: -stride] for key, bin in zip(keys, bins, strict=True)
        )
        return np.array(
            [np.quantile(past[:size], LEVELS, method="inverted_cdf") for past in earlier]
        )

    rng = np.random.default_rng(0)
    keys = rng.integers(len(series.counts), size=500)
    bins = rng.integers(series.split // 2, series.split, size=500)
    windows = [(stride, size) for stride in (1, *series.cycles) for size in (4, 8, 16, 32, 64, 256)]
    came = series.counts[keys, bins]
    best = min(windows, key=lambda window: pinball(came, forecast(keys, bins, window)).mean())
    return forecast(series.keys, series.bins, best)


def lightgbm(series, refits=4):
    """The quantile objective, on all keys together, refitted as the scored part goes by.

    Trees cannot follow a level that they have not seen, so counts are relative to a slow average.
    """
    import lightgbm

    counts = series.counts.astype(float)
    bins = np.broadcast_to(np.arange(counts.shape[1]), counts.shape)

    def before(values, lag=1):
        return np.pad(values, ((0, 0), (lag, 0)), constant_values=np.nan)[:, :-lag]

    def average(span):
        sums = (lfilter([1], [1, 1 / span - 1], x) for x in (counts, np.ones_like(counts)))
        return before(np.divide(*sums))

    level = average(max([28, *series.cycles])) + 0.5
    history = [before(counts, lag) for lag in (1, 2, 3, 4)] + [average(n) for n in (3, 8, 24, 200)]
    for cycle in series.cycles:
        same = np.array([before(counts, k * cycle) for k in (1, 2, 3)])
        history += [same[0], same.mean(axis=0)]
    keys = np.broadcast_to(np.arange(len(counts))[:, None], counts.shape)
    plain = [level, keys, *(bins % cycle for cycle in series.cycles)]
    features = np.stack([*(values / level for values in history), *plain], axis=-1)
    settings = {"objective": "quantile", "learning_rate": 0.08, "num_leaves": 15, "max_bin": 63}
    settings |= {"num_threads": 1, "deterministic": True, "seed": 0, "verbose": -1}
    quantiles = np.empty((len(series.bins), len(LEVELS)))
    for start in np.linspace(series.split, counts.shape[1], refits, endpoint=False).astype(int):
        known, later = (bins > 0) & (bins < start), series.bins >= start
        data = lightgbm.Dataset(features[known], (counts / level)[known], weight=level[known])
        at = series.keys[later], series.bins[later]
        for column, alpha in enumerate(LEVELS):
            trees = lightgbm.train(settings | {"alpha": alpha}, data, num_boost_round=100)
            quantiles[later, column] = trees.predict(features[at], num_threads=1) * level[at]
    return np.sort(quantiles, axis=1)


def chronos_bolt(series, context=1024):
    """Chronos-Bolt small, as published, on each key's latest bins."""
    import torch

    pasts = [
        torch.tensor(series.counts[key, max(bin - context, 0) : bin], dtype=torch.float32)
        for key, bin in zip(series.keys, series.bins, strict=True)
    ]
    parts = [
        _chronos().predict_quantiles(pasts[first : first + 32], 1, LEVELS.tolist())[0][:, 0]
        for first in range(0, len(pasts), 32)
    ]
    return torch.cat(parts).numpy()


@cache
def _chronos():
    from chronos import BaseChronosPipeline

    return BaseChronosPipeline.from_pretrained("amazon/chronos-bolt-small", device_map="cpu")


PEERS = {"LightGBM": lightgbm, "rolling quantiles": rolling_quantiles, "Chronos-Bolt": chronos_bolt}
