"""How well `auto` chooses: on simulated events, and by its forecasts of real ones.

It needs the peers of requirements.txt. With `real` or `simulated` as an argument it runs only that.
"""

import asyncio
import logging
import math
import sys
import time
import warnings
from collections import Counter
from functools import partial

import numpy as np
from scipy import stats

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
REAL = {
    "LOBSTER trades": ("lobster_goog.csv", {"time": 1, "where": {2: [4, 5]}}),
    "Binance trades": ("binance_trades.csv", {"time": "timestamp"}),
    "USGS Europe": ("usgs_europe.csv", {}),
    "grasshopper spikes": ("grasshopper_spikes.txt", {}),
}
ORDERS = (1, 2, 3, 4, 5)
LAST = 500
BUDGET = 3600
"""So that a busy machine does not change the choice."""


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


def peers(times):
    """Each other library's fits, by name. The times start at 0, and their mean gap is 1."""
    import Hawkes
    import hawkes as hawkes_rs
    import hawkesbook
    import intensify
    from HawkesPyLib.inference import (
        ApproxPowerlawHawkesProcessInference,
        SumExpHawkesProcessInference,
    )

    later, end = times[1:], float(times[-1])

    def by_hawkes(order):
        fit = Hawkes.estimator().set_kernel("exp", num_exp=order).set_baseline("const")
        found = fit.fit(later, [0, end]).parameter
        return hawkes(found["mu"], np.ravel(found["alpha"]), np.ravel(found["beta"]))

    def by_power_law():
        # The exact power law of Hawkes takes time that is quadratic in the events.
        fit = ApproxPowerlawHawkesProcessInference("powlaw", 5.0, 12, rng=np.random.default_rng(1))
        mu, ratio, tail, shortest = fit.estimate_grid(later, end, grid_size=5, return_params=True)
        delays = shortest * 5.0 ** np.arange(12)
        return hawkes(mu, ratio * delays**-tail / np.sum(delays**-tail), 1 / delays)

    def by_intensify(order):
        decays = np.geomspace(1, 10.0 ** (order - 1), order).tolist()
        kernel = intensify.SumExponentialKernel([0.5 / order] * order, decays)
        start = intensify.Hawkes(mu=0.5, kernel=kernel)
        found = intensify.MLEInference(tol=1e-10).fit(start, later, end).params
        return hawkes(found["mu"], found["kernel"].alphas, found["kernel"].betas)

    def by_pylib(order):
        fit = SumExpHawkesProcessInference(order, rng=np.random.default_rng(1))
        mu, ratio, delays = fit.estimate_grid(later, end, grid_size=5, return_params=True)
        return hawkes(mu, [ratio / order] * order, 1 / np.ravel(delays))

    def by_hawkesbook():
        rate, jump, decay = hawkesbook.exp_mle(later, end)
        return hawkes(rate, [jump / decay], [decay])

    def by_rust():
        found = hawkes_rs.univariate.fit(later, end).parameters
        return hawkes(found.baseline, [found.excitation], [found.decay])

    def by_scipy(law, gaps):
        shape, _, scale = gaps.fit(np.diff(times), floc=0)
        return sh.Model(immigration=sh.Renewal(law=law, shape=shape, scale=scale))

    fits = {
        "HawkesPyLib, power law": by_power_law,
        "hawkesbook": by_hawkesbook,
        "hawkes-rs": by_rust,
    }
    for name, fit in {
        "Hawkes": by_hawkes,
        "intensify": by_intensify,
        "HawkesPyLib": by_pylib,
    }.items():
        fits |= {f"{name}, order {order}": partial(fit, order) for order in ORDERS}
    laws = {"weibull": stats.weibull_min, "gamma": stats.gamma, "lognormal": stats.lognorm}
    return fits | {f"scipy, {law} gaps": partial(by_scipy, law, gaps) for law, gaps in laws.items()}


def peer_scores(times, cut):
    """Each peer's held-out log scores, by our filter. speed.py checks that likelihoods agree."""
    gap = (times[cut - 1] - times[0]) / (cut - 1)
    scaled, scores = (times - times[0]) / gap, {}
    for name, fit in peers(scaled[:cut]).items():
        try:
            state = sh.track(fit(), max_candidates=None)
        except Exception as error:  # A peer's failure is its result.
            print(f"{name} failed: {type(error).__name__}: {str(error)[:60]!r}")
            continue
        scores[name] = state.update_many(scaled).log_score[cut:] - math.log(gap)
    return scores


def real():
    rows = []
    for name, (file, options) in REAL.items():
        if not (DATA / file).exists():
            print(f"skipped {name}: set STREAMHAWKES_DATA to the folder that holds {file}")
            continue
        times = sh.read_events(DATA / file, **options).times
        cut, began = int(0.6 * len(times)), time.process_time()
        result, rate = (
            sh.fit(times[:cut], "auto", budget=BUDGET, correct=False),
            (cut - 1) / (times[cut - 1] - times[0]),
        )
        seconds = time.process_time() - began
        poisson = math.log(rate) - rate * np.diff(times)[cut - 1 :]
        states = sh.track(result.model, max_candidates=None), sh.OnlineEM(result.model)
        frozen, online = (state.update_many(times).log_score[cut:] for state in states)
        window = learnt_by_refits(times, result.model)[cut:]
        # The best is picked with hindsight, which favours the peers.
        peer, theirs = max(
            peer_scores(times, cut).items(),
            key=lambda peer: np.nan_to_num(peer[1].sum(), nan=-np.inf),
        )
        chosen = next(row.name for row in result.ranking if row.chosen)
        figures = (
            f"{np.mean(scores - poisson):.3f}" for scores in (frozen, online, window, theirs)
        )
        lead = frozen - theirs
        sums = [block.sum() for block in np.array_split(lead, 20)]
        leads = [f"{lead.mean():+.3f} ± {np.std(sums, ddof=1) * 20**0.5 / len(lead):.3f}"]
        leads.append(f"{lead[:-LAST].mean():+.3f}" if len(lead) > 2 * LAST else "")
        rows.append(
            [
                name,
                chosen,
                *figures,
                peer,
                *leads,
                verdict(lead.mean() >= -0.01),
                f"{seconds:.0f} s",
            ]
        )
    header = ["file", "chosen", "frozen", "online EM", "window refits", "best peer", "which"]
    header += ["our lead", f"without the last {LAST}", "reached", "processor time"]
    table("Nats an event over Poisson on the last 40%, fitted on the first 60%", header, rows)


def learnt_by_refits(times, model):
    async def scores():
        pipeline = sh.Pipeline(times, model, learn="window", emit="log_score")
        return [batch.frame["log_score"].to_numpy() async for batch in pipeline.batches()]

    return np.concatenate(asyncio.run(scores()))


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    for job in (real, simulated):
        if job.__name__ in (sys.argv[1:] or [job.__name__]):
            job()
