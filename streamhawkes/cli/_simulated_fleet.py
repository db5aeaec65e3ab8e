"""The feed of ``demo --serve``: simulated sensors, with a fast clock and planted incidents."""

import asyncio
import time
from collections.abc import AsyncGenerator
from itertools import product
from typing import NamedTuple

import numpy as np
import polars as pl

from streamhawkes._base import Floats, Ints
from streamhawkes.io import Decoder, EventBatch

_HOUR, _DAY = 3600.0, 86_400.0
_SITES = ("harbour", "mill", "airport", "depot")
_DEVICES = ("door-1", "door-2", "gate", "lift", "pump-1", "pump-2", "scanner", "turnstile")
_KEYS = [f"{site}/{device}" for site, device in product(_SITES, _DEVICES)]
# The monitor has settled on so much history, which comes at once. After it come small steps.
_HISTORY, _STEP, SECONDS_AN_HOUR = 16 * _DAY, 300.0, 3
# An event sets off so many more, after this mean delay.
_BRANCHING_RATIO, _DELAY = 0.25, 40.0


class _Fault(NamedTuple):
    """A factor on one key's rate, or with None on all; in hours from the end of the history."""

    key: str | None
    factor: float
    start: float
    end: float


_FIRST_FAULTS = (
    _Fault("depot/gate", 3.0, -30, -27),
    _Fault("airport/lift", 0.0, -19, -15),
    _Fault("harbour/pump-2", 3.0, 1, 9),
    _Fault("mill/scanner", 0.0, 2.5, 13),
    _Fault("airport/door-1", 0.3, 4, 18),
)
# Later ones are drawn from these, and one in so many is of all keys.
_FACTORS, _ONE_IN = (0.0, 0.3, 2.5, 4.0), 10


class SimulatedFleet:
    """A `Source` without an end. Each key has a daily rhythm, and its events cluster."""

    def __init__(self, seed: int | None) -> None:
        self._random = random = np.random.default_rng(seed)
        self._hourly_rates = random.uniform(30, 80, len(_KEYS))
        self._swings = random.uniform(0.35, 0.65, len(_KEYS))
        self._peak_hours = random.uniform(10, 16, len(_KEYS))
        self._faults, self._live_from = list(_FIRST_FAULTS), time.time() // _HOUR * _HOUR
        self._later: tuple[Ints, Floats] = np.zeros(0, np.int64), np.zeros(0)

    async def batches(self) -> AsyncGenerator[EventBatch, None]:
        decoder = Decoder("the simulated fleet", "event", time="time", key="key")
        now = self._live_from - _HISTORY
        while True:
            is_live = now >= self._live_from
            end = now + (_STEP if is_live else _DAY)
            keys, times = self._events(now, end)
            stamps = pl.Series((times * 1e6).astype(np.int64)).cast(pl.Datetime("us"))
            yield decoder.rows(pl.DataFrame({"time": stamps, "key": pl.Series(_KEYS)[keys]}))
            await asyncio.sleep(SECONDS_AN_HOUR * _STEP / _HOUR if is_live else 0)
            now = end

    def _events(self, start: float, end: float) -> tuple[Ints, Floats]:
        """In order. Offspring that come after the end are kept for the next call."""
        random, steps = self._random, np.arange(start, end, _STEP)
        counts = random.poisson(self._rates(steps) * _STEP / _HOUR)
        keys, places = (np.repeat(index, counts[counts > 0]) for index in np.nonzero(counts))
        generations = [self._later, (keys, steps[places] + random.uniform(0, _STEP, len(keys)))]
        while len(generations[-1][0]):
            keys, times = generations[-1]
            parents = np.repeat(np.arange(len(keys)), random.poisson(_BRANCHING_RATIO, len(keys)))
            delays = random.exponential(_DELAY, len(parents))
            generations.append((keys[parents], times[parents] + delays))
        keys, times = map(np.concatenate, zip(*generations, strict=True))
        due, later = np.split(np.argsort(times), [np.count_nonzero(times < end)])
        self._later = keys[later], times[later]
        return keys[due], times[due]

    def _rates(self, times: Floats) -> Floats:
        """The immigrants an hour, with a row for each key."""
        angles = 2 * np.pi * (times / _HOUR - self._peak_hours[:, None]) / 24
        rates = self._hourly_rates[:, None] * (1 + self._swings[:, None] * np.cos(angles))
        hours = (times - self._live_from) / _HOUR
        self._plan_faults(hours[0])
        for key, factor, start, end in self._faults:
            rows = slice(None) if key is None else _KEYS.index(key)
            rates[rows, (start <= hours) & (hours < end)] *= factor
        return np.asarray(rates)

    def _plan_faults(self, hour: float) -> None:
        random = self._random
        self._faults = [fault for fault in self._faults if fault.end > hour]
        if all(fault.start < hour for fault in self._faults):
            key = None if random.integers(_ONE_IN) == 0 else str(random.choice(_KEYS))
            start, length = hour + random.uniform(8, 20), random.uniform(3, 10)
            factor = 0.3 if key is None else random.choice(_FACTORS)
            self._faults.append(_Fault(key, factor, start, start + length))
