"""What the shot-noise filter and its forecasts cost."""

import numpy as np
from families import arma

import streamhawkes as sh
from streamhawkes.filters._updates import Arrivals

from harness import race, table


def forecasts(options):
    model = arma(**options)
    times = sh.simulate(model, end=1e4, seed=1)[:4096]
    arrivals = Arrivals(np.diff(times, prepend=0), times)
    outlook = sh.track(model, 0).take(arrivals)[1]
    jobs = {
        "filter": lambda: sh.track(model, 0).take(arrivals),
        "wait": outlook.expected_wait,
        "count": lambda: sh.track(model, 0).take(arrivals)[1].expected_count(1.0),
    }
    return [f"{seconds / len(times) * 1e6:.2f}" for seconds in race(jobs)[0].values()]


if __name__ == "__main__":
    variants = {
        "no marks": {},
        "exponential marks": {"marks": "exponential"},
        "gamma marks, shape 2": {"marks": "gamma", "mark_shape": 2},
        "hidden immigrants": {"observed": False},
    }
    table(
        "Streaming, in microseconds an event",
        ["model", "filter", "expected_wait", "filter and expected_count"],
        [[name, *forecasts(options)] for name, options in variants.items()],
    )
