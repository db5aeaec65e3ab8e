"""A service that forecasts on its own simulated feed, beside its other work, and stops cleanly."""

import asyncio
from datetime import UTC, datetime

import streamhawkes as sh

MODEL = sh.Model(immigration=sh.Poisson(rate=10.0), kernel=sh.ExpSum(weights=[0.6], decays=[50.0]))


async def feed():
    """Stands for a websocket or a queue: any async iterable will do."""
    before = 0.0
    for time in sh.simulate(MODEL, end=60, seed=1):
        await asyncio.sleep(time - before)
        before = time
        yield {"time": datetime.now(UTC), "symbol": "ABC"}


async def main():
    pipeline = sh.Pipeline(feed(), MODEL, key="symbol", horizon=1.0, emit="default,wait_q90")
    async for record in pipeline:
        print(f"{record['key']} #{record['seq']}: {record['expected_count']:.1f} events due in 1 s")
        if record["seq"] == 20:
            # The events that were already read still get their records.
            pipeline.stop()
    print(pipeline.totals)


asyncio.run(main())
