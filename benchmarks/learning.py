"""Learning on the stream: the cost of an update, latency during refits, and memory.

With names of jobs as arguments it runs only those; `accuracy` runs only when it is named.
`update` needs the peers' environment.
"""

import asyncio
import sys
import time
from itertools import count, islice

import numpy as np
import polars as pl

import streamhawkes as sh
from streamhawkes.io import EventBatch
from streamhawkes.learn import OnlineEM, WindowLearning
from streamhawkes.stream import Processor

from harness import OURS, hawkes, peak_megabytes, race, table, verdict

MODEL = hawkes(1.0, [0.5], [2.0])
RATE = 5000
BATCH = 50_000


def endless(seed=1):
    """Simulated times in batches, for as long as they are asked for."""
    for number in count():
        yield number * BATCH / 2 + sh.simulate(MODEL, end=BATCH / 2, seed=seed + number)


def batch_of(times, keys=None):
    places = np.arange(len(times))
    return EventBatch(times=times, written=pl.Series(times), places=places, keys=keys)


def update():
    import intensify

    times = sh.simulate(MODEL, end=60_000, seed=1).tolist()
    # The peer's cost grows until its window of 10,000 events is full, so it is timed from there.
    peer = intensify.OnlineInference(min_events=10_000)
    process = intensify.Hawkes(mu=1.0, kernel=intensify.ExponentialKernel(alpha=0.5, beta=2.0))
    for moment in times[:10_000]:
        peer.update(process, moment)
    later = iter(times[10_000:])

    def by_intensify():
        for moment in islice(later, 50):
            peer.update(process, moment)

    def by_us():
        learner = OnlineEM(MODEL)
        for moment in times:
            learner.update(moment)

    def frozen():
        state = sh.track(MODEL)
        for moment in times:
            state.update(moment)

    seconds, _ = race({OURS: by_us, "frozen": frozen, "intensify": by_intensify})
    ours, plain = (seconds[name] / len(times) for name in (OURS, "frozen"))
    figures = (
        f"{ours * 1e6:.2f} us",
        f"{plain * 1e6:.2f} us",
        f"{seconds['intensify'] / 50 * 1e6:,.0f} us",
    )
    # The peer does another job, so a ratio would measure the methods and not the code.
    header = [
        "online EM",
        "without learning",
        "intensify: a gradient step on its last 10,000 events",
    ]
    table("One learning update from Python", header, [figures])


def throughput():
    batches = list(islice(endless(), 10))
    names = pl.Series(np.random.default_rng(1).integers(10_000, size=2 * BATCH)).cast(pl.String)

    def job(learn, keyed):
        made = [batch_of(times, names[: len(times)] if keyed else None) for times in batches]

        def run():
            processor = Processor(MODEL, learn=learn)
            return sum(len(out.frame) for batch in made for out in processor.process(batch))

        return run

    rows = []
    for keyed in (False, True):
        seconds, events = race({learn: job(learn, keyed) for learn in ("off", "online")}, 3)
        costs = [f"{seconds[learn] / events[learn] * 1e9:.0f} ns" for learn in seconds]
        ratio = seconds["off"] / seconds["online"]
        rows.append([f"{10_000 if keyed else 1:,}", *costs, f"{ratio:.2f}x", verdict(ratio >= 0.5)])
    header = ["keys", "frozen", "online EM", "speed", "target 0.5x"]
    table("An event through the processor, with the default fields", header, rows)


async def delays(learn, seconds):
    """The seconds from when each event was due to its record, and the swaps among those events.

    The measurement begins when the stream has settled and, if it refits, has had its first swap.
    """
    times = np.concatenate(list(islice(endless(), 10))).tolist()
    began = []

    async def feed():
        began.append(time.perf_counter())
        for number, moment in enumerate(times):
            if (early := began[0] + number / RATE - time.perf_counter()) > 0:
                await asyncio.sleep(early)
            yield moment

    pipeline, late, versions = sh.Pipeline(feed(), MODEL, learn=learn), [], []
    async for records in pipeline.batches():
        now, frame = time.perf_counter(), records.frame
        if not len(frame) or frame["seq"][0] < 2 * RATE or len(late) >= seconds * RATE:
            continue
        if learn == "off" or frame["model_version"][0] > 2:
            late += (now - began[0] - (frame["seq"].to_numpy() - 1) / RATE).tolist()
            versions.append(frame["model_version"][-1])
            if len(late) >= seconds * RATE:
                pipeline.stop()
    return late, versions[-1] - versions[0]


def latency():
    ways = {"off": "off", "window": WindowLearning(every=500)}
    late, swaps = {name: [] for name in ways}, 0
    for _ in range(2):
        for name, learn in ways.items():
            found = asyncio.run(delays(learn, 4))
            late[name] += found[0]
            swaps += found[1]
    without, during = (np.quantile(late[name], 0.99) for name in ways)
    figures = f"{without * 1e3:.2f} ms", f"{during * 1e3:.2f} ms", swaps, f"{during / without:.2f}x"
    table(
        f"p99 latency at {RATE:,} events a second",
        ["no refits", "during refits", "swaps", "ratio", "target 3x"],
        [[*figures, verdict(during <= 3 * without)]],
    )


def stream(learn, events):
    settings = WindowLearning(every=100_000) if learn == "window" else learn
    processor = Processor(MODEL, learn=settings, emit="intensity")
    for times in endless():
        list(processor.process(batch_of(times)))
        if processor.totals.records >= events:
            return


def memory():
    rows = []
    for learn in ("online", "window"):
        # Compiling takes memory of its own, so it is done before.
        stream(learn, 200_000)
        few, many = (peak_megabytes(__file__, "stream", learn, n) for n in (10**6, 5 * 10**7))
        figures = f"{few:.0f} MB", f"{many:.0f} MB", f"{many / few:.2f}x"
        rows.append([learn, *figures, verdict(many <= 1.05 * few)])
    table("Peak memory", ["learning", "1 million events", "50 million", "ratio", "flat"], rows)


def accuracy():
    def of(immigration, weight, decay):
        return sh.Model(immigration=immigration, kernel=sh.ExpSum(weights=[weight], decays=[decay]))

    def arma(rate, size, decay, *kernel):
        burst = sh.ExpSum(weights=[size], decays=[decay])
        return of(sh.ShotNoise(rate=rate, kernel=burst), *kernel)

    def events(model, seed):
        return sh.simulate(model, end=130_000 / model.mean_rate, seed=seed)[:100_000]

    def losses(truth, learner, times):
        return sh.track(truth).update_many(times).log_score - learner.update_many(times).log_score

    weibull, regular = sh.Renewal(shape=0.5, scale=1.0), sh.Renewal(shape=2.0, scale=10.0)
    poor_starts = {
        "Hawkes": (MODEL, hawkes(5.0, [0.1], [100.0]), 0.001),
        "renewal": (of(weibull, 0.5, 3.0), of(regular, 0.1, 50.0), 0.005),
        "ARMA": (arma(0.2, 3.0, 0.7, 0.3, 8.0), arma(1.0, 0.5, 5.0, 0.1, 1.0), 0.005),
    }
    old, new, found = hawkes(1.0, [0.3], [2.0]), hawkes(0.5, [0.8], [10.0]), {}
    for seed in range(5):
        for name, (truth, start, most) in poor_starts.items():
            loss = losses(truth, OnlineEM(start), events(truth, seed))[50_000:].mean()
            found.setdefault((f"{name}, from a poor start", most), []).append(loss)
        learner = OnlineEM(old)
        learner.update_many(events(old, seed))
        loss = losses(new, learner, learner.time + events(new, 10 + seed)).mean()
        found.setdefault(("Hawkes, after a switch", 0.01), []).append(loss)
    rows = [
        [name, f"{np.mean(loss):.4f}", f"{max(loss):.4f}", most, verdict(max(loss) <= most)]
        for (name, most), loss in found.items()
    ]
    table("Nats an event lost to the truth, 5 seeds", ["case", "mean", "worst", "target", ""], rows)


if __name__ == "__main__":
    if sys.argv[1:2] == ["stream"]:
        stream(sys.argv[2], int(sys.argv[3]))
    else:
        jobs = {job.__name__: job for job in (update, throughput, latency, memory, accuracy)}
        for name in sys.argv[1:] or ["update", "throughput", "latency", "memory"]:
            jobs[name]()
