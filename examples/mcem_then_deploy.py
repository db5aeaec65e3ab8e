"""Calibrate bursts of an unknown shape by MCEM, convert the fit, and follow new events with it.

The events are simulated: each shock sets off a burst that takes a moment to build up.
"""

import logging

import streamhawkes as sh

logging.disable(logging.WARNING)  # The summary below shows the fit's warnings.

burst = sh.Histogram(edges=[0, 0.5, 1.5, 4], weights=[1.0, 3.0, 1.0])
world = sh.Model(
    immigration=sh.ShotNoise(rate=0.1, kernel=burst),
    kernel=sh.ExpSum(weights=[0.3], decays=[30.0]),
)
times = sh.simulate(world, end=1200, seed=1)
history, live = times[times <= 1000], times[times > 1000]

result = sh.fit(
    history,
    "arma",
    method="mcem",
    burst_kernel="histogram",
    burst_edges=[0, 0.5, 1.5, 4],
    samples=10,
    seed=1,
)
print(result.summary())

# Only exponential bursts can be filtered event by event.
conversion = sh.exponential_bursts(result.model, history, particles=300, seed=1)
print(f"\nTo deploy: {conversion}.\n")

state = sh.track(conversion.model)
state.update_many(history)
print(f"{'time':>9}{'from outside':>14}{'burst':>8}{'self-excited':>14}{'next in':>9}")
for time in live[:12]:
    p_immigrant = state.update_many([time]).p_immigrant[0]
    parts = state.intensity_parts()
    print(
        f"{time:9.2f}{p_immigrant:14.0%}{parts['burst']:8.2f}{parts['self_excited']:14.2f}"
        f"{state.expected_wait():9.2f}"
    )
