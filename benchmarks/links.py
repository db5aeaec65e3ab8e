"""How often `links` and `leads` are wrong on simulated events, and what they say of a follower.

`python benchmarks/links.py [networks] [leads] [follower]` runs those parts, or by default all.
"""

import logging
import sys

import numpy as np
import polars as pl

import streamhawkes as sh

from harness import DATA, table

TYPES = [f"t{k:02}" for k in range(20)]
FITS = {
    "shared decay": (60, {}),
    "`order=2`": (5, {"order": 2}),
    '`decays="pair"`': (5, {"decays": "pair"}),
    '`kernel="delayed"`': (5, {"kernel": "delayed"}),
}


def network(seed):
    """About 15,000 events of 20 types. A tenth of the pairs have a link, of weight 0.1 to 0.3."""
    rng = np.random.default_rng(seed)
    weights = rng.uniform(0.1, 0.3, (20, 20)) * (rng.random((20, 20)) < 0.1)
    immigration = sh.MultiPoisson(types=TYPES, rates=rng.uniform(0.05, 0.4, 20))
    model = sh.Model(immigration=immigration, kernel=sh.MultiExpSum(weights=weights, decays=[3]))
    return weights, sh.simulate(model, 2000, seed=seed)


def networks():
    rows = []
    for name, (count, keywords) in FITS.items():
        frames = []
        for seed in range(count):
            weights, events = network(seed)
            links = sh.fit(events, **keywords).links().sort("target", "source")
            frames.append(links.with_columns(true=weights.ravel(), seed=seed))
        links = pl.concat(frames)
        absent, present = links.filter(pl.col("true") == 0), links.filter(pl.col("true") > 0)
        covered = (present["low"] <= present["true"]) & (present["true"] <= present["high"])
        shares = (absent["p_value"] < 0.05, absent["p_value"] < 0.01, present["is_real"], covered)
        wrong = absent.filter("is_real")["seed"].n_unique()
        rows.append([name, f"{wrong} of {count}", *(f"{share.mean():.1%}" for share in shares)])
    header = ["fit", "networks with a false link", "absent, p < 0.05", "absent, p < 0.01"]
    table("Networks of 20 types", [*header, "real, found", "real, in the interval"], rows)


def leads(count=300):
    """One type is three times as busy as the other, and each sets off as many of the other."""
    kernel = sh.MultiExpSum(weights=[[0.3, 0.3], [0.1, 0.3]], decays=[3])
    rates = (np.eye(2) - kernel.branching_matrix) @ [1.5, 0.5]
    model = sh.Model(immigration=sh.MultiPoisson(types=["a", "b"], rates=rates), kernel=kernel)
    fits = (sh.fit(sh.simulate(model, 2000, seed=seed)) for seed in range(count))
    clear = sum(result.leads()["is_clear"].item() for result in fits)
    table("Two types of which neither leads", ["called clear"], [[f"{clear} of {count}"]])


def follower():
    """A simulated follower copies 30% of GOOG's real trades, each 8 ms later."""
    trades = sh.read_events(DATA / "lobster_goog.csv", time=1, where={2: [4, 5]}).times
    copies = trades[np.random.default_rng(0).random(len(trades)) < 0.3] + 0.008
    times = np.r_[trades, copies]
    types = np.repeat(["leader", "follower"], [len(trades), len(copies)])[np.argsort(times)]
    rows = []
    for kernel in ("exp-sum", "delayed"):
        for keywords in ({}, {"decays": "pair"}, {"order": 3}, {"order": 3, "decays": "pair"}):
            result = sh.fit(np.sort(times), types=types, kernel=kernel, **keywords)
            links = result.links().filter(pl.col("source") != pl.col("target"))
            back, forth = links.sort("source").rows(named=True)
            figures = f"{forth['weight']:.3f}", f"{1e3 * forth['delay']:.1f} ms"
            reverse = f"{back['weight']:.3f}", f"{back['adjusted_p_value']:.2g}"
            rows.append([kernel, keywords, *figures, *reverse, f"{result.aic:.0f}"])
    header = ["kernel", "options", "weight", "delay", "reverse weight", "its adjusted p", "AIC"]
    table("A follower", header, rows)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    for part in (networks, leads, follower):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
