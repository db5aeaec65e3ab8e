"""How well `auto` chooses: on simulated events, and by its forecasts of real ones."""

import asyncio
import math
import time
from collections import Counter

import numpy as np

import streamhawkes as sh

from harness import DATA, hawkes, table, verdict

RUNS = 10
KERNEL = sh.ExpSum(weights=[0.5], decays=[10.0])
SIMULATED = {
    "poisson": sh.Model(immigration=sh.Poisson(rate=1.0)),
    "hawkes": hawkes(1.0, [0.5], [2.0]),
    "renewal": sh.Model(immigration=sh.Renewal(shape=0.5, scale=1.0), kernel=KERNEL),
    "arma": sh.Model(
        immigration=sh.ShotNoise(rate=0.1, kernel=sh.ExpSum(weights=[5.0], decays=[0.5])),
        kernel=KERNEL,
    ),
}
# The last entry is the best held-out gain of the other libraries, in nats an event.
REAL = {
    "LOBSTER trades": ("lobster_goog.csv", {"time": 1, "where": {2: [4, 5]}}, 3.175),
    "Binance trades": ("binance_trades.csv", {"time": "timestamp"}, 0.472),
    "USGS Europe": ("usgs_europe.csv", {}, 1.378),
    "grasshopper spikes": ("grasshopper_spikes.txt", {}, 0.0),
}


def simulated():
    rows = []
    for family, model in SIMULATED.items():
        chosen, began = Counter(), time.process_time()
        for seed in range(RUNS):
            times = sh.simulate(model, 10_000 / model.mean_rate, seed=seed)[:5000]
            result = sh.fit(times, "auto")
            chosen["poisson" if result.free_parameters == 1 else result.family] += 1
        shown = ", ".join(f"{name} {count}" for name, count in chosen.most_common())
        seconds = (time.process_time() - began) / RUNS
        rows.append([family, shown, verdict(chosen[family] >= 0.8 * RUNS), f"{seconds:.0f} s"])
    table(
        f"The family chosen in {RUNS} runs of 5,000 simulated events",
        ["true", "chosen", "80%", "processor time a run"],
        rows,
    )


def real():
    rows = []
    for name, (file, options, peer) in REAL.items():
        if not (DATA / file).exists():
            print(f"skipped {name}: set STREAMHAWKES_DATA to the folder that holds {file}")
            continue
        times = sh.read_events(DATA / file, **options).times
        cut, began = int(0.6 * len(times)), time.process_time()
        result, rate = sh.fit(times[:cut], "auto"), (cut - 1) / (times[cut - 1] - times[0])
        seconds = time.process_time() - began
        poisson = math.log(rate) - rate * np.diff(times)[cut - 1 :].mean()
        states = sh.track(result.model, max_candidates=None), sh.OnlineEM(result.model)
        frozen, online = (s.update_many(times).log_score[cut:].mean() - poisson for s in states)
        window = learnt_by_refits(times, result.model)[cut:].mean() - poisson
        chosen = next(row.name for row in result.ranking if row.chosen)
        figures = (f"{gain:.3f}" for gain in (frozen, online, window, peer))
        rows.append([name, chosen, *figures, verdict(frozen >= peer - 0.01), f"{seconds:.0f} s"])
    header = [
        "file",
        "chosen",
        "frozen",
        "online EM",
        "window refits",
        "best peer",
        "reached",
        "processor time",
    ]
    table("Nats an event over Poisson on the last 40%, fitted on the first 60%", header, rows)


def learnt_by_refits(times, model):
    async def scores():
        pipeline = sh.Pipeline(times, model, learn="window", emit="log_score")
        return [batch.frame["log_score"].to_numpy() async for batch in pipeline.batches()]

    return np.concatenate(asyncio.run(scores()))


if __name__ == "__main__":
    real()
    simulated()
