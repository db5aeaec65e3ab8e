"""Three weeks of twelve simulated door sensors, with three planted faults. What would page?"""

import asyncio

import numpy as np
import polars as pl

import streamhawkes as sh

MINUTE, HOUR, DAY = 60, 3600, 86_400
START = np.datetime64("2025-03-03T00:00", "ms")

# A door is quiet at night, and one person through it often brings another.
BY_THE_HOUR = np.array([1] * 7 + [20] * 12 + [4] * 5) / HOUR
DOOR = sh.Model(
    immigration=sh.Poisson(rate=sh.PeriodicRate(period=DAY, rates=BY_THE_HOUR)),
    kernel=sh.ExpSum(weights=[0.3], decays=[0.1]),
)
doors = {f"door-{k}": np.asarray(sh.simulate(DOOR, end=21 * DAY, seed=k)) for k in range(12)}

# On 17 March a contact chatters for ten minutes. On the 19th a battery dies.
doors["door-3"] = np.r_[doors["door-3"], 14 * DAY + 15 * HOUR + np.arange(0, 10 * MINUTE, 0.5)]
doors["door-7"] = doors["door-7"][doors["door-7"] < 16 * DAY + 9 * HOUR]
# On the 21st the gateway is down from 10:00 to 11:00.
events = pl.concat(
    pl.DataFrame({"time": START + (1000 * seconds).astype(int), "sensor": name}).filter(
        np.abs(seconds - 18 * DAY - 10.5 * HOUR) > HOUR / 2
    )
    for name, seconds in doors.items()
).sort("time")

# Twelve doors in three weeks are as likely as not to have one false incident on this budget.
pipeline = sh.Pipeline(events, key="sensor", incidents="incidents.jsonl", false_alarms="1/365d")
asyncio.run(pipeline.run(None))  # No records are wanted, only the incidents.

lines = pl.read_ndjson("incidents.jsonl", infer_schema_length=None)
for page in lines.filter(pl.col("part_of").is_null(), status="open").iter_rows(named=True):
    where = page["key"] or "the whole fleet"
    counts = f"{page['observed']} events for {page['expected']:.1f} due"
    print(f"{page['time'][:16]}  {page['kind']} in {where}: {counts} since {page['began'][11:16]}")
print(lines.drop_nulls("part_of")["id"].n_unique(), "more were part of the fleet's incident")
print("still open:", *pipeline.open_incidents()["key"])
