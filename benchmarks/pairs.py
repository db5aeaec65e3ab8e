"""Every pair of a run's features that may go together, by the processor time of a record.

It prints the dearest, in units of a frozen run with one constant-rate model. Each run has the 200
simulated keys of `deployments.py`, and takes events from memory until it has had a second or so.
The time that reading takes in the unit is added to each.
"""

import logging
import sys
import time
from itertools import combinations

import numpy as np
import polars as pl
from deployments import DAY, HOUR, KEYS, STEADY, daily, events, seconds_a_record

import streamhawkes as sh
from streamhawkes.io import EventBatch
from streamhawkes.stream import Processor

from harness import table

BATCH, PATIENCE, SHOWN = 10_000, 1.0, 50
FAMILIES, KERNELS = ("renewal", "arma", "types"), ("omori", "critical", "histogram")
OF_MODELS = (*FAMILIES, *KERNELS, "periodic", "marks", "correction", "per key")
OF_RUNS = {
    "online": {"learn": "online"},
    "window": {"learn": "window"},
    "ticks": {"every": 600},
    "count quantile": {"emit": "default,count_q90"},
    "wait quantile": {"emit": "default,wait_q90"},
    "adaptive": {"forecast": "adaptive"},
    "horizons": {"horizon": [HOUR / 6, HOUR, DAY]},
    "incidents": {"false_alarms": "1/30d"},
    "alerts": {"alert_rate": 0.001},
    "hours": {"hours": "Mon-Fri 01:00-23:00"},
    "spread ties": {"ties": "spread", "tick": 1e-6},
}


def model_with(features, pace=1.0):
    rate = daily(0).immigration.rate if "periodic" in features else 2 / HOUR
    immigration, kernel = (
        sh.Poisson(rate=rate),
        STEADY.kernel.model_copy(update={"decays": (pace / 60, 1 / 1200)}),
    )
    if "renewal" in features:
        immigration = sh.Renewal(law="weibull", shape=0.8, scale=HOUR / 2)
    if "arma" in features:
        immigration = sh.ShotNoise(rate=rate, kernel=sh.ExpSum(weights=[0.5], decays=[1 / 300]))
    if "types" in features:
        immigration = sh.MultiPoisson(types=("a", "b"), rates=(rate, rate))
        kernel = sh.MultiExpSum(weights=[[0.3, 0.1], [0.1, 0.3]], decays=[pace / 60])
    if "omori" in features:
        kernel = sh.Omori(weight=0.5, exponent=1.5, offset=30 / pace)
    if "critical" in features:
        kernel = sh.Critical(weights=[0.5, 0.5], decays=[pace / 60, 1 / DAY])
    if "histogram" in features:
        kernel = sh.Histogram(edges=[0, 60, 600], weights=[0.3, 0.2 * pace])
    impact = (
        sh.Impact(form="power", coefficient=1, marks=[1, 2, 5]) if "marks" in features else None
    )
    model = sh.Model(immigration=immigration, kernel=kernel, impact=impact)
    return corrected(model) if "correction" in features else model


def corrected(model):
    """Under a small correction. What it costs does not depend on its weights."""
    types, signals = len(model.types), 2 + bool(model.impact)
    width = 17 + 8 * signals + 4 * (signals - 2) + (10 * types + 1 if types else 0)
    correction = sh.Correction(
        edges=[0.05, 0.3, 0.7, 1.2, 2.5],
        centres=[-0.6, -7.0, 0.5][:signals],
        scales=[1.3, 1.8, 0.7][:signals],
        level=(-7.0, 0.9),
        weights=np.full((6, width), -1e-3).tolist(),
        type_weights=np.zeros((4 * bool(types), types, width)).tolist(),
    )
    return model.with_correction(correction)


def batch_with(features):
    frame, random = events(), np.random.default_rng(0)
    return EventBatch(
        times=frame["time"].dt.epoch("ns").to_numpy(writable=True),
        written=frame["time"],
        places=np.arange(len(frame)),
        keys=frame["key"],
        types=pl.Series(random.choice(["a", "b"], len(frame))) if "types" in features else None,
        marks=random.choice([1.0, 2.0, 5.0], len(frame)) if "marks" in features else None,
    )


def in_memory(*features):
    """The seconds of a record. The first events, on which code is loaded, are not timed."""
    options, whole = {"horizon": HOUR}, batch_with(features)
    for name in features:
        options |= OF_RUNS.get(name, {})
    models = model_with(features)
    if "per key" in features:
        models = {f"k{key}": model_with(features, 1 + key / KEYS / 10) for key in range(KEYS)}
    processor, spent = Processor(models, **options), 0.0
    list(processor.process(whole.take(slice(5 * KEYS))))
    before, size, first = processor.totals.records, 2 * KEYS, 5 * KEYS
    while spent < PATIENCE and first < 6 * BATCH:
        began = time.process_time()
        list(processor.process(whole.take(slice(first, first + size))))
        spent, first, size = spent + time.process_time() - began, first + size, min(5 * size, BATCH)
    return spent / (processor.totals.records - before)


def can_be_built(pair):
    """A model has one family and one kernel, renewal has no rate, and a run has one learner."""
    groups = FAMILIES, (*KERNELS, "types"), ("renewal", "periodic"), ("online", "window")
    return not any(
        set(pair) <= set(group) for group in (*groups, ("count quantile", "wait quantile"))
    )


def main(wanted):
    unit = min(seconds_a_record(STEADY) for _ in range(3))
    reading, costs = unit - min(in_memory() for _ in range(3)), {}
    for pair in filter(can_be_built, combinations([*OF_MODELS, *OF_RUNS], 2)):
        if set(wanted) <= set(pair):
            try:
                costs[pair] = (in_memory(*pair) + reading) / unit
            except sh.StreamHawkesError as refusal:
                print(f"{pair}: {refusal}", file=sys.stderr)
    dearest = sorted(costs, key=costs.get, reverse=True)
    rows = [[*pair, f"{costs[pair]:,.0f}"] for pair in dearest if costs[pair] > SHOWN or wanted]
    dear = sum(cost > SHOWN for cost in costs.values())
    title = f"Of {len(costs)} pairs, {dear} cost over {SHOWN} units"
    table(title, ["feature", "with", "units"], rows)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    main(sys.argv[1:])
