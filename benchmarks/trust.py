"""Whether fits are right as often as they claim, or warn; and the sizes and powers of the tests.

    python benchmarks/trust.py [--runs N] [WORD ...]

runs the jobs, or the cells, whose names hold one of the words. All events are simulated.
"""

import argparse
import logging
import math
import time
from collections import Counter
from functools import partial
from statistics import NormalDist

import numpy as np

import streamhawkes as sh
from streamhawkes import counts

from harness import hawkes, table, verdict

DAY = 86_400
Z = NormalDist().inv_cdf(0.975)
PLAIN = hawkes(1.0, [0.5], [2.0])
KERNEL = PLAIN.kernel
STEPS = (np.arange(240) + 0.5) / 240


def poisson(rate, kernel=KERNEL, **more):
    return sh.Model(immigration=sh.Poisson(rate=rate), kernel=kernel, **more)


def renewal(law, shape, scale=1.0, kernel=KERNEL):
    return sh.Model(immigration=sh.Renewal(law=law, shape=shape, scale=scale), kernel=kernel)


def shots(kernel, **more):
    burst = sh.ExpSum(weights=[3.0], decays=[0.5])
    return sh.Model(immigration=sh.ShotNoise(rate=0.1, kernel=burst, **more), kernel=kernel)


def marked(form, coefficient, marks):
    return poisson(1.0, impact=sh.Impact(form=form, coefficient=coefficient, marks=marks))


def wave(mean, period, swing):
    return sh.PeriodicRate(period=period, rates=mean * (1 + swing * np.sin(2 * np.pi * STEPS)))


def dates(seconds):
    """From a Monday's midnight."""
    return np.datetime64("2024-01-08", "us") + (1e6 * seconds).astype(np.int64)


def fit_of(model, events, *, dated=False, **options):
    """A function from a seed to the fit of about so many events."""
    end = events / model.mean_rate if model.branching_ratio < 1 else events

    def fit(seed):
        times = sh.simulate(model, end, seed=seed)
        if dated:
            return sh.fit(dates(times), ties="merge", **options)
        return sh.fit(times, start=0, end=end, seed=seed, **options)

    return fit


def under_a_signal(model, coefficient=0.8, **options):
    """The fit of about 2,000 events, whose rate follows a signal with 100 values."""
    effects, end = (sh.Effect(column="signal", coefficient=coefficient),), 1500 / model.mean_rate

    def fit(seed):
        rng = np.random.default_rng(seed)
        known = {"time": np.arange(100) * end / 100, "signal": rng.standard_normal(100)}
        scaled = model.model_copy(update={"effects": effects})
        times = sh.simulate(scaled, end, seed=rng, covariates=known)
        return sh.fit(times, start=0, end=end, covariates=known, **options)

    return fit


def keys(count, events, ratio, spread=0.0, window=True):
    def fit(seed):
        rng, end = np.random.default_rng(seed), events * (1 - ratio)
        rates = rng.lognormal(-(spread**2) / 2, spread, count)
        streams = [sh.simulate(hawkes(rate, [ratio], [5.0]), end, seed=rng) for rate in rates]
        if window:
            return sh.fit(streams, start=0, end=end)
        return sh.fit([times for times in streams if len(times)])

    return fit


def market(seed, **options):
    """Ten trading days of 300 Poisson events each."""
    rng, days = np.random.default_rng(seed), (0, 1, 2, 3, 4, 7, 8, 9, 10, 11)
    times = [d * DAY + rng.uniform(14.5 * 3600, 21 * 3600, rng.poisson(300)) for d in days]
    return sh.fit(dates(np.sort(np.concatenate(times))), ties="merge", **options)


def series(model, bins, p, q, burn_in):
    return lambda seed: counts.fit(counts.simulate(model, bins, seed=seed, burn_in=burn_in), p, q)


def seasons(seed):
    rates = 10 * (1 + 0.6 * np.sin(2 * np.pi * np.arange(312) / 52))
    return counts.fit(np.random.default_rng(seed).poisson(rates))


def ratio(value=0.5, **others):
    return {"branching_ratio": value, **others}


FAST = sh.ExpSum(weights=[0.5], decays=[10.0])
TWO = hawkes(0.4, [0.3, 0.3], [0.5, 30.0])
OMORI = poisson(1.0, sh.Omori(weight=0.5, exponent=1.8, offset=0.05))
TAPERED = poisson(1.0, sh.TaperedOmori(weight=0.5, exponent=0.9, offset=0.01, taper=2.0))
DAILY = poisson(wave(250 / DAY, DAY, 0.7), None)
HOURLY = poisson(wave(0.02, 3600, 0.7), sh.ExpSum(weights=[0.5], decays=[0.2]))
DRIFTING = poisson(wave(1.5, 600, 0.7), FAST)
TYPES = sh.Model(
    immigration=sh.MultiPoisson(types=["a", "b"], rates=[0.5, 0.3]),
    kernel=sh.MultiExpSum(weights=[[0.3, 0.2], [0.2, 0.3]], decays=[3.0]),
)
EDGES = {"edges": [0, 0.3, 0.7, 1.2], "weights": [0.25, 0.15, 0.1]}
QUANTILES = (np.arange(200_000) + 0.5) / 200_000
STEPPED = {"rates": [0.5, 1.5, 1.0, 2.0]}

# Each cell has its fit, the true values, and by how much to divide the runs, as it is slow.
RIGHT = {
    "Poisson": (fit_of(poisson(1.0, None), 1000, order=0), {"rate": 1}, 1),
    "Hawkes": (fit_of(PLAIN, 1000), ratio(rate=1, **{"decays[0]": 2}), 1),
    "Hawkes, 200 events": (fit_of(PLAIN, 200), ratio(rate=1), 1),
    "Hawkes, 50,000 events": (fit_of(PLAIN, 50_000), ratio(rate=1), 2),
    "Hawkes at 0.85": (fit_of(hawkes(0.3, [0.85], [0.5]), 2000), ratio(0.85), 1),
    "Hawkes, dated": (fit_of(hawkes(0.002, [0.6], [0.01]), 2000, dated=True), ratio(0.6), 1),
    "Hawkes, by EM": (fit_of(PLAIN, 1000, method="em"), ratio(rate=1), 2),
    "two exponentials": (fit_of(TWO, 3000, order=2), ratio(0.6, rate=0.4), 2),
    "critical": (
        fit_of(poisson(0.5, sh.Critical(weights=[1], decays=[1])), 80, kernel="critical"),
        {"decays[0]": 1},
        1,
    ),
    "Omori": (fit_of(OMORI, 3000, kernel="omori"), ratio(rate=1), 3),
    "tapered Omori": (fit_of(TAPERED, 3000, kernel="tapered-omori"), ratio(rate=1), 5),
    "histogram": (
        fit_of(poisson(1.0, sh.Histogram(**EDGES)), 2000, kernel="histogram", edges=EDGES["edges"]),
        ratio(rate=1),
        2,
    ),
    "spline": (
        fit_of(poisson(1.0, sh.Spline(**EDGES)), 2000, kernel="spline", edges=EDGES["edges"]),
        ratio(rate=1),
        2,
    ),
    "piecewise rate": (
        fit_of(
            poisson(sh.PiecewiseRate(edges=[0, 200, 400, 600, 800], **STEPPED)),
            2000,
            rate="piecewise",
            bins=4,
        ),
        ratio(),
        3,
    ),
    "periodic rate": (
        fit_of(
            poisson(sh.PeriodicRate(period=50, **STEPPED)), 2000, rate="periodic", period=50, bins=4
        ),
        ratio(),
        3,
    ),
    "smooth rate": (fit_of(DRIFTING, 1800, rate="smooth"), ratio(), 5),
    "smooth rate, on Hawkes at 0.85": (
        fit_of(hawkes(0.3, [0.85], [0.5]), 2000, rate="smooth"),
        ratio(0.85),
        5,
    ),
    "two types": (fit_of(TYPES, 2000), ratio(**{"rate[a]": 0.5}), 2),
    "marks, linear": (
        fit_of(marked("linear", 1.0, -np.log(QUANTILES[::100])), 1500, impact="linear"),
        ratio(),
        3,
    ),
    "marks, power": (
        fit_of(marked("power", 1.2, 0.1 + 3 * QUANTILES[::100]), 1500, impact="power"),
        ratio(impact=1.2),
        3,
    ),
    "renewal, Weibull": (
        fit_of(renewal("weibull", 0.6, kernel=FAST), 1000, family="renewal"),
        ratio(shape=0.6),
        5,
    ),
    "renewal, gamma": (
        fit_of(renewal("gamma", 2.0, kernel=FAST), 1000, family="renewal", law="gamma"),
        ratio(shape=2),
        5,
    ),
    "renewal, lognormal": (
        fit_of(renewal("lognormal", 1.0, kernel=FAST), 1000, family="renewal", law="lognormal"),
        ratio(shape=1),
        5,
    ),
    "Neyman-Scott": (fit_of(shots(None), 1000, family="neyman-scott"), {"burst_size": 3}, 5),
    "ARMA": (fit_of(shots(FAST), 1000, family="arma"), ratio(burst_size=3), 5),
    "ARMA, by MCEM": (
        fit_of(shots(FAST), 1000, family="arma", method="mcem", samples=5),
        ratio(burst_size=3),
        10,
    ),
    "a covariate": (under_a_signal(PLAIN), ratio(**{"effects[signal]": 0.8}), 1),
    "a covariate, with types": (
        under_a_signal(TYPES, (0.8, -0.3)),
        ratio(**{"effects[signal][a]": 0.8, "effects[signal][b]": -0.3}),
        3,
    ),
    "a covariate, with ARMA": (
        under_a_signal(shots(FAST), family="arma"),
        ratio(burst_size=3, **{"effects[signal]": 0.8}),
        5,
    ),
    "100 equal keys of 20 events": (keys(100, 20, 0.5), ratio(rate=1), 3),
    "counts, INAR(1) from empty": (
        series(counts.INARMA(rate=2, ar=[0.5]), 300, 1, 0, 0),
        {"ar[0]": 0.5},
        1,
    ),
    "counts, running INAR(1)": (
        series(counts.INARMA(rate=20, ar=[0.7]), 300, 1, 0, 100),
        {"ar[0]": 0.7},
        1,
    ),
    "counts, INARMA(1, 1)": (
        series(counts.INARMA(rate=0.4, ar=[0.4], ma=[1.5]), 600, 1, 1, 100),
        {"ar[0]": 0.4, "ma[0]": 1.5},
        3,
    ),
}
HARD = {
    "a daily cycle": (fit_of(DAILY, 3000, dated=True), ratio(0), 2),
    "a weak cycle": (fit_of(poisson(wave(1, 250, 0.3), None), 3000), ratio(0), 2),
    "three cycles": (fit_of(poisson(wave(1, 500, 0.5), None), 1500), ratio(0), 2),
    "Hawkes with an hourly cycle": (fit_of(HOURLY, 3500, dated=True), ratio(), 2),
    "Hawkes with a drift": (fit_of(DRIFTING, 1800), ratio(), 2),
    "nights": (market, ratio(0), 2),
    "100 keys that differ": (keys(100, 50, 0.2, 0.8), ratio(0.2), 5),
    "3 keys that differ": (keys(3, 700, 0.2, 0.8), ratio(0.2), 2),
    "1,500 keys of 4 events, default window": (keys(1500, 4, 0.2, window=False), {"rate": 1}, 20),
    "marks with a heavy impact": (
        fit_of(marked("exponential", 1.5, -np.log(QUANTILES) / 2.3), 1000, impact="exponential"),
        ratio(),
        3,
    ),
    "a narrow bandwidth": (
        fit_of(hawkes(0.3, [0.85], [0.5]), 2000, rate="smooth", bandwidth=20),
        ratio(0.85),
        5,
    ),
    "Hawkes, on renewal events": (fit_of(renewal("weibull", 0.5, kernel=FAST), 1000), ratio(), 2),
    "one exponential, on two": (fit_of(TWO, 3000), ratio(0.6), 2),
    "Hawkes, on ARMA events": (fit_of(shots(FAST), 2000), ratio(), 2),
    "counts with seasons": (seasons, {"ar[0]": 0}, 1),
    "counts with bursts, as INAR(1)": (
        series(counts.INARMA(rate=0.4, ar=[0.4], ma=[1.5]), 600, 1, 0, 100),
        {"ar[0]": 0.4},
        1,
    ),
}


def covers(result, name, true):
    if isinstance(result, counts.CountFit):
        stem, _, lag = name.partition("[")
        value = getattr(result.model, stem)[int(lag[:-1])]
        return abs(value - true) <= Z * result.standard_errors[name]
    low, high = result.interval(name)
    return low <= true <= high


def within(share, low, high, runs):
    """Whether a share of so many runs is within two of its standard errors of a range."""
    nearest = min(max(share, low), high)
    return abs(share - nearest) <= 2 * math.sqrt(nearest * (1 - nearest) / runs)


def cells(title, chosen, runs, right):
    rows = []
    for name, (fit, truth, slowness) in chosen.items():
        count, began = max(runs // slowness, 5), time.process_time()
        results = [fit(seed) for seed in range(count)]
        warned = np.array([bool(result.warnings) for result in results])
        hits = {n: np.array([covers(r, n, true) for r in results]) for n, true in truth.items()}
        misled = np.mean(~next(iter(hits.values())) & ~warned)
        if right:
            met = all(within(covered.mean(), 0.9, 0.98, count) for covered in hits.values())
            met &= within(warned.mean(), 0, 0.1, count)
        else:
            met = within(misled, 0, 0.1, count)
        said = Counter(" ".join(r.warnings[0].split()[:5]) for r in results if r.warnings)
        shown = ", ".join(f"{n} {covered.mean():.0%}" for n, covered in hits.items())
        first = "; ".join(f"{words} ({n})" for words, n in said.most_common(2))
        seconds = f"{time.process_time() - began:.0f} s"
        rows.append(
            [
                name,
                count,
                shown,
                f"{warned.mean():.0%}",
                f"{misled:.0%}",
                verdict(met),
                first,
                seconds,
            ]
        )
    header = [
        "cell",
        "runs",
        "95% intervals cover",
        "warns",
        "wrong, unwarned",
        "verdict",
        "first warning",
        "time",
    ]
    if rows:
        table(title, header, rows)


def sizes(runs):
    def true(model, count, events):
        def test(seed):
            rng, end = np.random.default_rng(seed), events / model.mean_rate
            streams = [sh.simulate(model, end, seed=rng) for _ in range(count)]
            return sh.goodness_of_fit(model, streams, 0, end)

        return test

    def fitted(cell):
        fit, _, slowness = RIGHT[cell]
        return lambda seed: fit(seed).goodness_of_fit(), slowness

    tests = {
        "the true model, 1,000 events": (true(PLAIN, 1, 1000), 1),
        "the true model, 100 realisations of 20": (true(PLAIN, 100, 20), 1),
        "the same, with two types": (true(TYPES, 100, 20), 2),
    }
    names = (
        "Poisson",
        "Hawkes",
        "Hawkes, 200 events",
        "two exponentials",
        "two types",
        "periodic rate",
    )
    names += "100 equal keys of 20 events", "renewal, Weibull", "Neyman-Scott"
    tests |= {f"fitted: {name}": fitted(name) for name in names}
    rows = []
    for name, (test, slowness) in tests.items():
        count = max(2 * runs // slowness, 5)
        found = np.array([(t.ks_p_value, t.ljung_box_p_value) for t in map(test, range(count))])
        shares = (found < 0.05).mean(axis=0)
        met = all(within(share, 0.05, 0.05, count) for share in shares)
        rows.append([name, count, *(f"{share:.1%}" for share in shares), verdict(met)])
    table(
        "Rejections of a right model at 5%", ["events", "runs", "KS", "Ljung-Box", "verdict"], rows
    )


def power(runs):
    """The study of Wheatley, Filimonov and Sornette: can renewal be told from Poisson?"""
    rows, count = [], max(runs // 4, 5)
    for events in (250, 750):
        for shape in (0.5, 0.75, 1.0, 1.25, 1.5):
            kernel = sh.ExpSum(weights=[0.5], decays=[1 / 3])
            model = renewal("weibull", shape, 10 / math.gamma(1 + 1 / shape), kernel)
            found = []
            for seed in range(count):
                result = fit_of(model, events, family="renewal", initial=model)(seed)
                test = sh.likelihood_ratio_test(result)
                ks = test.poisson.goodness_of_fit().ks_p_value
                found.append([test.p_value < 0.05, result.aic < test.poisson.aic, ks < 0.05])
            rows.append([events, shape, *(f"{share:.0%}" for share in np.mean(found, axis=0))])
    header = ["events", "Weibull shape", "likelihood ratio", "AIC", "KS of the Hawkes fit"]
    table(f"Poisson immigration rejected at 5%, in {count} runs", header, rows)


def auto(runs):
    cases = {
        "a daily cycle": (fit_of(DAILY, 3000, dated=True, family="auto"), 0),
        "nights": (partial(market, family="auto"), 0),
        "Hawkes with an hourly cycle": (fit_of(HOURLY, 3500, dated=True, family="auto"), 0.5),
        "three cycles": (fit_of(poisson(wave(1, 500, 0.5), None), 1500, family="auto"), 0),
        "Hawkes with a drift": (fit_of(DRIFTING, 1800, family="auto"), 0.5),
        "Hawkes at 0.85": (fit_of(hawkes(0.3, [0.85], [0.5]), 2000, family="auto"), 0.85),
    }
    rows = []
    for name, (fit, true) in cases.items():
        began = time.process_time()
        results = [fit(seed) for seed in range(max(runs // 40, 2))]
        worst = max(abs(result.model.branching_ratio - true) for result in results)
        chosen = Counter(row.name for result in results for row in result.ranking if row.chosen)
        shown = "; ".join(f"{winner} ({count})" for winner, count in chosen.most_common())
        seconds = f"{(time.process_time() - began) / len(results):.0f} s"
        rows.append([name, true, f"{worst:.3f}", verdict(worst <= 0.1), shown, seconds])
    header = ["events", "true ratio", "largest error", "0.1", "chosen", "time a run"]
    table("The branching ratio that `auto` finds", header, rows)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("words", nargs="*")
    asked = parser.parse_args()

    def wanted(*names):
        return not asked.words or any(word in name for word in asked.words for name in names)

    for job, title, known in (("right", "The model is right", RIGHT), ("hard", "Hard cases", HARD)):
        chosen = {name: cell for name, cell in known.items() if wanted(job, name)}
        cells(title, chosen, asked.runs, known is RIGHT)
    for job in (sizes, power, auto):
        if wanted(job.__name__):
            job(asked.runs)
