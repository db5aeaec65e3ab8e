"""Tables 1 to 3 of Wheatley, Schatz and Sornette (2018), on simulated data: exact fit and MCEM.

    python benchmarks/arma_tables.py [FACTOR]

FACTOR multiplies the replications. The exact fit starts by itself. MCEM would start from that fit,
which would leave it nothing to do, so here it starts from a guess that is off by half or more.
"""

import logging
import sys

import numpy as np

import streamhawkes as sh

from harness import table, verdict

FACTOR = float(sys.argv[1]) if len(sys.argv) > 1 else 1.0
COLUMNS = ["mu", "gamma", "burst delay", "eta", "kernel delay"]

TABLE_1 = {0: "0.979 4.21 - 0.51", 5: "0.0995 4.27 - 0.50", 20: "0.1019 4.03 - 0.50"}
TABLE_1 |= {3: "0.0999 4.27 - 0.51", 10: "0.1010 4.16 - 0.50", 15: "0.1014 4.13 - 0.51"}
TABLE_2 = {
    "ARMA": ("0.095 5.52 2.03 0.47 0.097", "0.21 4.84 0.67", "0.27 - - 0.77 0.22"),
    "MA": ("0.10 6.98 1.96 0.01 2.06", "0.10 7.06 1.98", "0.16 - - 0.81 0.83"),
    "AR": ("0.09 0.13 5.58 0.79 0.099", "0.13 2.73 0.18", "0.10 - - 0.79 0.10"),
}
TABLE_3 = {
    0.10: "0.10 6.17 0.54 0.39 0.24",
    0.31: "0.32 5.97 0.54 0.39 0.24",
    0.52: "0.57 5.76 0.52 0.40 0.25",
    0.73: "0.78 5.19 0.47 0.47 0.28",
    0.94: "1.05 4.76 0.44 0.47 0.29",
    1.16: "1.33 4.36 0.42 0.49 0.31",
    1.37: "1.62 4.21 0.40 0.49 0.31",
    1.58: "1.80 4.23 0.40 0.54 0.31",
    1.79: "2.04 3.89 0.37 0.55 0.31",
    2.00: "2.23 3.74 0.34 0.60 0.30",
}


def arma(mu, gamma, burst_delay, eta, delay, marks=None):
    burst = sh.ExpSum(weights=[gamma], decays=[1 / burst_delay])
    kernel = sh.ExpSum(weights=[eta], decays=[1 / delay]) if eta else None
    return sh.Model(immigration=sh.ShotNoise(rate=mu, kernel=burst, marks=marks), kernel=kernel)


def figures(result):
    named, nothing = result.parameters, np.nan
    rate = result.model.immigration.rate
    return [
        getattr(rate, "mean", rate),
        named.get("burst_size", nothing),
        1 / named.get("burst_decay", nothing),
        named.get("branching_ratio", nothing),
        1 / named.get("decays[0]", nothing),
    ]


def study(true, events, replications, family="arma", mcem=False, marks=None, **options):
    """One row an estimate, each from the first so many events of its own simulation."""
    model, rows = arma(*true, marks), []
    for seed in range(max(1, round(replications * FACTOR))):
        times = sh.simulate(model, end=4 * events / model.mean_rate, seed=seed)[:events]
        if marks:
            options["burst_marks"] = marks
        if mcem:
            guess = 1.5 * true[0], max(true[1] / 2, 1), 1.5 * true[2], 0.3, 1.5 * true[4]
            options |= {"method": "mcem", "initial": arma(*guess), "seed": seed}
            options |= {"samples": 8, "max_iterations": 100}
        rows.append(figures(sh.fit(times, family, start=0, **options)))
    return np.array(rows)


def row(name, method, estimates):
    cells = [
        "-"
        if np.isnan(x[0])
        else f"{x.mean():.3g}" + (f" ({x.std(ddof=1):.2g})" if len(x) > 1 else "")
        for x in estimates.T
    ]
    return [name, f"{method}, {len(estimates)}", *cells]


def printed(name, text, replications):
    return [name, f"paper, {replications}", *[*text.split(), "-", "-"][:5]]


def first_table():
    rows, true = [], (0.1, 4, 0.1, 0.5, 1)
    for freedom, text in sorted(TABLE_1.items()):
        options = {"marks": "exponential"}
        if freedom:
            options |= {"rate": "piecewise", "bins": freedom}
        # The search over starts is that of the first row; the rate's freedom is what is tested.
        start = {"initial": arma(0.15, 2, 0.15, 0.3, 1.5)} if freedom else {}
        rows.append(printed(freedom, text, 300))
        rows.append(row(freedom, "exact", study(true, 2000, 4, **options, **start)))
        rows.append(row(freedom, "MCEM", study(true, 2000, 1, mcem=True, **options)))
    title = "Table 1: exponential marks, true 0.1, 4, 0.1, 0.5, 1 (0.979 is a misprint)"
    table(title, ["steps in the rate", "fit, replications", *COLUMNS], rows)


def second_table():
    rows = []
    truths = (0.1, 5, 2, 0.5, 0.1), (0.1, 7, 2, 0, 0.1), (0.1, 0, 2, 0.8, 0.1)
    for (source, texts), true in zip(TABLE_2.items(), truths, strict=True):
        for family, text in zip(("arma", "neyman-scott", "hawkes"), texts, strict=True):
            name = f"{family} on {source}"
            rows += [printed(name, text, 100), row(name, "exact", study(true, 500, 4, family))]
            if family != "hawkes":
                rows.append(row(name, "MCEM", study(true, 500, 2, family, mcem=True)))
    table("Table 2: submodels, 500 events", ["fitted", "fit, replications", *COLUMNS], rows)


def third_table():
    rows = []
    for mu, text in TABLE_3.items():
        true, name = (mu, 5, 0.5, 0.5, 0.25), f"{mu:.2f}"
        exact = study(true, 1000, 100 if mu == 0.1 else 3)
        rows += [printed(name, text, 500), row(name, "exact", exact)]
        rows.append(row(name, "MCEM", study(true, 1000, 5 if mu == 0.1 else 1, mcem=True)))
        if mu == 0.1:
            _, gamma, _, eta, _ = exact.mean(axis=0)
    title = "Table 3: overlapping bursts, 1,000 events, true mu, 5, 0.5, 0.5, 0.25"
    table(title, ["true mu", "fit, replications", *COLUMNS], rows)
    met = verdict(abs(gamma - 5) < 0.25 and abs(eta - 0.5) < 0.03)
    print(f"\nAt mu = 0.1, gamma is {gamma:.3f} and eta {eta:.3f}; within 0.25 and 0.03: {met}.")


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    print("Means, with standard deviations in brackets.")
    first_table()
    second_table()
    third_table()
