"""The simulation studies of Wheatley, Filimonov and Sornette, and how renewal fits scale.

With names of jobs as arguments it runs only those.
"""

import logging
import math
import sys

import numpy as np

import streamhawkes as sh

from harness import peak_megabytes, race, table, verdict

RUNS, EM_RUNS = 30, 3


def weibull(shape, mean_gap, weight, decay):
    immigration = sh.Renewal(shape=shape, scale=mean_gap / math.gamma(1 + 1 / shape))
    return sh.Model(immigration=immigration, kernel=sh.ExpSum(weights=[weight], decays=[decay]))


def first(model, count, seed):
    return sh.simulate(model, (5 * count + 5000) / model.mean_rate, seed=seed)[:count]


def recovery():
    rows = []
    for shape in (0.5, 1.0, 1.5):
        for weight in (0.1, 0.5, 0.9):
            model = weibull(shape, 10.0, weight, 1 / 3)
            runs = [first(model, 500, seed) for seed in range(RUNS)]
            fits = [sh.fit(times, "renewal", start=0) for times in runs]
            by_em = [sh.fit(times, "renewal", method="em", start=0) for times in runs[:EM_RUNS]]
            apart = max(abs(em.aic - fit.aic) / 2 for em, fit in zip(by_em, fits, strict=False))
            truth = {"shape": shape, "branching_ratio": weight}
            errors = [[fit.parameters[name] - true for fit in fits] for name, true in truth.items()]
            spans = [np.percentile(misses, [50, 25, 75]) for misses in errors]
            shown = ("{:+.3f} ({:+.2f} to {:+.2f})".format(*span) for span in spans)
            rows.append([shape, weight, *shown, f"{apart:.0e}"])
    header = ["shape", "branching ratio", "error in the shape", "error in the branching ratio"]
    header.append(f"nats between EM and the direct fit, worst of {EM_RUNS}")
    table(f"Recovery from 500 events: median (quartiles) of {RUNS}", header, rows)


def wrong_immigration():
    rows = []
    for shape in (0.5, 1.0, 1.4):
        runs = [first(weibull(shape, 4.0, 0.5, 10.0), 1000, seed) for seed in range(RUNS)]
        options = [{}, {"kernel": "omori"}, {"family": "renewal"}]
        ratios = [[sh.fit(t, start=0, **o).model.branching_ratio for t in runs] for o in options]
        rows.append([shape, *(f"{np.median(found) - 0.5:+.3f}" for found in ratios)])
    header = ["true shape", "Hawkes", "Hawkes, Omori kernel", "renewal"]
    table(
        f"Median bias of a branching ratio of 0.5, over {RUNS} runs of 1,000 events", header, rows
    )


def sinusoidal_rate():
    rate = sh.PeriodicRate(period=250, rates=1.5 + np.sin(2 * np.pi * (np.arange(500) + 0.5) / 500))
    rows = []
    for weight in (0.1, 0.5, 0.9):
        kernel = sh.ExpSum(weights=[weight], decays=[10.0])
        model = sh.Model(immigration=sh.Poisson(rate=rate), kernel=kernel)
        runs = [sh.simulate(model, 250, seed=seed) for seed in range(RUNS)]
        fits = [
            [sh.fit(t, rate=kind, method="em", start=0, end=250) for t in runs]
            for kind in ("constant", "smooth")
        ]
        biases = (np.median([fit.model.branching_ratio for fit in kind]) - weight for kind in fits)
        rows.append([weight, *(f"{bias:+.3f}" for bias in biases)])
    header = ["branching ratio", "constant rate", "smoothed rate"]
    table(f"Median bias under a sinusoidal rate, over {RUNS} runs", header, rows)


def stream(events):
    """Follow so many simulated events, a batch at a time."""
    model = weibull(0.5, 1.0, 0.5, 1.0)
    # The shortest gaps would vanish once they are added to a large time.
    state, gaps = sh.track(model, 0), np.maximum(np.diff(first(model, 50_001, 1)), 1e-6)
    for _ in range(events // len(gaps)):
        state.update_many(state.time + np.cumsum(gaps))


def scaling():
    model = weibull(0.5, 1.0, 0.5, 1.0)
    runs = {count: first(model, count, 1) for count in (20_000, 200_000)}
    rows = []
    for job, work in {
        "likelihood": lambda times: sh.log_likelihood(model, times),
        "filter": lambda times: sh.track(model).update_many(times),
        "fit": lambda times: sh.fit(times, "renewal"),
    }.items():
        jobs = {count: lambda times=times, work=work: work(times) for count, times in runs.items()}
        few, many = race(jobs, rounds=2 if job == "fit" else 9)[0].values()
        figure = f"{few:.3g} s to {many:.3g} s: {many / few:.1f}x"
        rows.append([f"{job}, 20,000 to 200,000 events", figure, "12x", verdict(many <= 12 * few)])
    code = f"import sys; sys.path.insert(0, {sys.path[0]!r}); import renewal; renewal.stream"
    few, many = (peak_megabytes("-c", f"{code}({count})") for count in (300_000, 3_000_000))
    figure = f"{few:.0f} MB to {many:.0f} MB"
    rows.append(["memory, 0.3 to 3 million events", figure, "flat", verdict(many < 1.05 * few)])
    model = weibull(0.5, 1.0, 0.9, 1.0)
    times = first(model, 100_000, 1)
    capped = sh.track(model, 0).update_many(times).log_score.sum()
    loss = (sh.log_likelihood(model, times, 0) - capped) / len(times)
    job = "the cap's cost at shape 0.5, branching ratio 0.9"
    rows.append([job, f"{loss:.1e} nats an event", "1e-4", verdict(abs(loss) < 1e-4)])
    table("Scaling under renewal immigration", ["job", "measured", "limit", "verdict"], rows)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    jobs = {job.__name__: job for job in (recovery, wrong_immigration, sinusoidal_rate, scaling)}
    for name in sys.argv[1:] or jobs:
        jobs[name]()
