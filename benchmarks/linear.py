"""Linear prediction: the paper's two tables, the solvers' orders, and the cost of streaming.

The tables are those of Aigner and Chavez-Demoulin, "Linear prediction of point process times and
marks". Pass the number of simulated samples for them; the default is the paper's 300.
"""

import math
import sys
from functools import partial
from types import SimpleNamespace

import numpy as np

import streamhawkes as sh
from streamhawkes._numeric.branching import MAX_EVENTS, Budget
from streamhawkes.linear import LinearFit, fit_linear
from streamhawkes.linear._covariance import of_spectrum
from streamhawkes.linear._fit import solve
from streamhawkes.linear._forecast import LinearStream
from streamhawkes.model._predictor import LinearPredictor
from streamhawkes.simulate._draws import Draws
from streamhawkes.simulate._signed import by_signed_thinning

from harness import hawkes, race, table, verdict

SOLVERS = ["direct", "whittle", "forward-euler", "backward-euler", "rk2", "midpoint", "innovations"]
LAGS = np.linspace(0, 8, 16001)
END = 500.0
EXAMPLE = hawkes(1.0, [0.75], [2.0])


def squared_error(values, kernel):
    return np.trapezoid((values - kernel(LAGS)) ** 2, LAGS)


def damped_sine(lags):
    return np.exp(-3 * lags) * np.sin(6 * lags)


def sine_covariance(lags):
    """psi(t) + integral psi(x) psi(t + x) dx. The paper prints the resolvent psi alone."""
    w = math.sqrt(30)
    wave = np.exp((1j * w - 3) * lags)
    values = math.sqrt(6 / 5) * wave.imag + 3 / 5 * (wave / 6 - wave / (6 - 2j * w)).real
    return values[:, None, None]


def paper_table(title, kernel, exact, samples, support, printed):
    """Integrated squared errors with the true covariance and with estimated ones."""

    def mean_error(solver, chosen, steps):
        fits = (fit_linear(t, support, solver, start=0, end=END, steps=steps) for t in chosen)
        return np.mean([squared_error(fit.kernel(LAGS), kernel) for fit in fits])

    fine, coarse, few = round(100 * support), round(10 * support), samples[:20]
    true = [squared_error(exact(solver, support, fine).kernel(LAGS), kernel) for solver in SOLVERS]
    estimated = [mean_error(solver, samples, coarse) for solver in SOLVERS]
    errors = {
        f"estimated, {coarse} steps, {len(samples)} samples": estimated,
        f"estimated and smoothed, {len(few)} samples": [mean_error(s, few, None) for s in SOLVERS],
        "estimated, as printed": printed[0],
        f"true, {fine} steps": true,
        "true, as printed": printed[1],
    }
    rows = [[name, *(f"{error:.2e}" for error in row), ""][:8] for name, row in errors.items()]
    jobs = {s: partial(fit_linear, samples[0], support, s, steps=fine) for s in SOLVERS}
    seconds = race(jobs, rounds=2)[0].values()
    rows.append([f"ms for a sample, {fine} steps", *(f"{1e3 * s:.1f}" for s in seconds)])
    title += f", support {support:g}, simulated on (0, {END:g}]"
    table(title, ["covariance", *SOLVERS], rows)
    return min(true), min(estimated)


def examples(runs):
    true, estimated = paper_table(
        "Table 1: exponential kernel",
        EXAMPLE.kernel,
        lambda solver, support, steps: fit_linear(EXAMPLE, support, solver, steps=steps),
        [sh.simulate(EXAMPLE, end=END, seed=seed) for seed in range(runs)],
        4.0,
        (
            1e-2 * np.array([7.44, 7.44, 7.32, 7.43, 7.58, 7.45]),
            1e-5 * np.array([1.38, 1.38, 17.28, 16.05, 6.44, 2.43]),
        ),
    )
    print(f"\nBest with the true covariance under 1.4e-5: {verdict(true < 1.4e-5)}.", end=" ")
    print(f"Best with an estimated one under 7.3e-2: {verdict(estimated < 7.3e-2)}.")

    signed = LinearPredictor.from_kernel(1.0, damped_sine, 4.0)
    spectrum = SimpleNamespace(rates=np.ones(1), covariance=sine_covariance)
    generators = map(np.random.default_rng, range(runs))
    paper_table(
        "Table 2: inhibitory kernel, with an intercept of 1",
        damped_sine,
        lambda solver, support, steps: solve(of_spectrum(spectrum, support, steps, 1), solver, ()),
        [
            by_signed_thinning(signed, Draws(0, END, rng, Budget(MAX_EVENTS, 0)))[0]
            for rng in generators
        ],
        2.0,
        (
            1e-2 * np.array([2.29, 2.39, 2.37, 2.39, 2.40, 2.39]),
            1e-4 * np.array([1.68, 1.58, 1.65, 1.57, 1.49, 1.54]),
        ),
    )


def orders():
    two_types = sh.Model(
        immigration=sh.MultiPoisson(types=("a", "b"), rates=(0.5, 1.5)),
        kernel=sh.MultiExpSum(weights=[[0.3, 0.05], [0.4, 0.2]], decays=[[2, 3], [4, 2.5]]),
    )

    def order(model, solver):
        fits = (fit_linear(model, 8.0, solver, steps=steps) for steps in (400, 800))
        coarse, fine = (np.abs(fit.kernel(LAGS) - model.kernel(LAGS)).max() for fit in fits)
        return f"{math.log2(coarse / fine):.2f}"

    models = {"one type": EXAMPLE, "two types": two_types}
    rows = [[name, *(order(model, s) for s in SOLVERS)] for name, model in models.items()]
    table("Order of the largest error, from 400 steps to 800", ["model", *SOLVERS], rows)


def streaming():
    model, rows = hawkes(0.5, [0.4, 0.2], [2.0, 50.0]), []
    renewal = sh.Model(immigration=sh.Renewal(shape=0.5, scale=1.0), kernel=model.kernel)
    fits = {
        "fitted, 960 steps": fit_linear(model, 5.0, steps=960),
        "fitted, 60 steps": fit_linear(model, 5.0, steps=60),
        "implied by a Hawkes model": LinearFit(model),
        "implied by a renewal model": LinearFit(renewal),
    }
    gaps = np.random.default_rng(1).exponential(size=200_000)
    for name, fit in fits.items():
        stream = LinearStream(fit.predictor, 1.0)
        jobs = {rate: lambda s=stream, g=gaps / rate: s.take(g) for rate in (1, 1e2, 1e4)}
        rows.append([name, *(f"{1e9 * s / len(gaps):.0f}" for s in race(jobs)[0].values())])
    table("linear_count, in ns an event", ["predictor", "rate 1", "rate 100", "rate 10,000"], rows)


if __name__ == "__main__":
    examples(int(sys.argv[1]) if len(sys.argv) > 1 else 300)
    orders()
    streaming()
