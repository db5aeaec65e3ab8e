"""Calibration, likelihood and simulation, beside the other libraries."""

import Hawkes
import hawkes as hawkes_rs
import hawkesbook
import intensify
import numpy as np
from HawkesPyLib.core.logll import uvhp_expo_logL
from tick.hawkes import HawkesConditionalLaw, ModelHawkesExpKernLogLik, SimuHawkesExpKernels

import streamhawkes as sh

from harness import OURS, agree, hawkes, one_call, race, row

END = 500_000.0
MODEL = hawkes(1.0, [0.5], [2.0])
RUST = hawkes_rs.univariate.Parameters(1.0, 0.5, 2.0)


def no_worse(values):
    """Check that no peer found a higher likelihood, and name those that stopped a nat short."""
    for name, value in values.items():
        if value > values[OURS] + 1e-6:
            raise SystemExit(f"{name} reaches {value}, and {OURS} only {values[OURS]}")
        if value < values[OURS] - 1:
            print(f"{name} stopped {values[OURS] - value:.3g} nats short; its time still counts")


def intensify_model():
    return intensify.Hawkes(mu=1.0, kernel=intensify.ExponentialKernel(alpha=0.5, beta=2.0))


def tick_likelihood(parts, end, decay, rates, weights):
    model = ModelHawkesExpKernLogLik(decay)
    model.fit(parts, end_times=end)
    loss = model.loss(np.r_[rates, np.ravel(weights)])
    return -loss * sum(map(len, parts)) - len(parts) * end


def likelihood():
    times = sh.simulate(MODEL, END, seed=1)
    pair = {
        OURS: lambda: sh.log_likelihood(MODEL, times, 0, END),
        "HawkesPyLib": lambda: -uvhp_expo_logL(np.array([1.0, 0.5, 0.5]), times, END),
    }
    seconds, answers = race(
        {
            **pair,
            "hawkes-rs": lambda: -hawkes_rs.univariate.negative_log_likelihood(RUST, times, END),
            "hawkesbook": lambda: hawkesbook.exp_log_likelihood(times, END, np.array([1.0, 1, 2])),
            "intensify": lambda: intensify_model().log_likelihood(times, END),
            "tick": lambda: tick_likelihood([times], END, 2.0, [1.0], [0.5]),
        },
        rounds=9,
    )
    agree(answers, 1e-10)
    return [
        row("log-likelihood, a million events", 6, seconds, len(times)),
        row("the same in one call, beside HawkesPyLib", 12, one_call(pair), len(times)),
    ]


def fit_one():
    times = sh.simulate(MODEL, END, seed=1)

    def by_intensify():
        start = intensify.Hawkes(mu=0.5, kernel=intensify.ExponentialKernel(alpha=0.3, beta=1.0))
        found = intensify.MLEInference().fit(start, times, END).flat_params()
        return hawkes(found["mu"], [found["alpha"]], [found["beta"]])

    def by_hawkesbook():
        rate, jump, decay = hawkesbook.exp_mle(times, END)
        return hawkes(rate, [jump / decay], [decay])

    def by_rust():
        found = hawkes_rs.univariate.fit(times, END).parameters
        return hawkes(found.baseline, [found.excitation], [found.decay])

    jobs = {"intensify": by_intensify, "hawkesbook": by_hawkesbook, "hawkes-rs": by_rust}
    jobs[OURS] = lambda: sh.fit(times, start=0, end=END).model
    models = {name: job() for name, job in jobs.items()}
    no_worse({name: sh.log_likelihood(model, times, 0, END) for name, model in models.items()})
    return [row("fit with decay, a million events, in one call", 15, one_call(jobs))]


def fit_three():
    end = 75_000.0
    times = sh.simulate(hawkes(1.0, [0.2, 0.3, 0.2], [0.1, 3.0, 100.0]), end, seed=1)

    def by_hawkes():
        model = Hawkes.estimator().set_kernel("exp", num_exp=3).set_baseline("const")
        model.fit(times, [0, end])
        return model.L

    def by_intensify():
        kernel = intensify.SumExponentialKernel([0.2, 0.2, 0.2], [0.3, 3.0, 30.0])
        start = intensify.Hawkes(mu=0.5, kernel=kernel)
        return intensify.MLEInference(tol=1e-10).fit(start, times, end).log_likelihood

    def ours():
        return sh.fit(times, order=3, start=0, end=end).log_likelihood

    seconds, values = race({OURS: ours, "Hawkes": by_hawkes, "intensify": by_intensify}, rounds=2)
    no_worse(values)
    return [row("fit, 3 exponentials, 250,000 events", 10, seconds)]


def fit_ten_types():
    rng, end = np.random.default_rng(0), 13_500.0
    weights = 0.3 * rng.random((10, 10)) * (rng.random((10, 10)) < 0.3)
    immigration = sh.MultiPoisson(types=list("abcdefghij"), rates=[0.5] * 10)
    model = sh.Model(immigration=immigration, kernel=sh.MultiExpSum(weights=weights, decays=[2.0]))
    events = sh.simulate(model, end, seed=1)
    parts = [events.times[events.codes == code] for code in range(10)]
    at_truth = tick_likelihood(parts, end, 2.0, immigration.rates, weights)
    agree({OURS: sh.log_likelihood(model, events, 0, end), "tick": at_truth}, 1e-10)

    def by_intensify():
        kernels = [[intensify.ExponentialKernel(0.05, 2.0) for _ in parts] for _ in parts]
        start = intensify.MultivariateHawkes(n_dims=10, mu=[0.4] * 10, kernel=kernels)
        return (
            intensify.MLEInference(tol=1e-10).fit(start, parts, end, fit_decay=False).log_likelihood
        )

    def ours():
        return sh.fit(events, start=0, end=end, fixed={"decays": 2.0}).log_likelihood

    seconds, values = race({OURS: ours, "intensify": by_intensify})
    no_worse(values)
    return [row("fit, 10 types, decay given, 120,000 events", 5, seconds)]


def simulation():
    def by_tick():
        simulator = SimuHawkesExpKernels([[0.5]], [[2.0]], [1.0], END, seed=1, verbose=False)
        simulator.simulate()
        return len(simulator.timestamps[0])

    seconds, counts = race(
        {
            OURS: lambda: len(sh.simulate(MODEL, END, seed=1)),
            "hawkes-rs": lambda: len(hawkes_rs.univariate.simulate(RUST, END, 1)),
            "intensify": lambda: len(intensify_model().simulate(T=END, seed=1)),
            "hawkesbook": lambda: len(
                hawkesbook.exp_simulate_by_thinning(np.array([1.0, 1, 2]), END)
            ),
            "tick": by_tick,
        }
    )
    agree(counts, 0.015)
    return [row("simulation, a million events", 2, seconds, 1e6)]


def wiener_hopf():
    times, lags = sh.simulate(MODEL, END, seed=1), np.linspace(0, 8, 16_001)

    def by_tick():
        learner = HawkesConditionalLaw(max_lag=5.0, max_support=5.0)
        learner.fit([times])
        return np.interp(lags, *learner.kernels[0][0], right=0.0)

    seconds, kernels = race({OURS: lambda: sh.fit_linear(times, 5.0).kernel(lags), "tick": by_tick})
    errors = {n: np.trapezoid((k - MODEL.kernel(lags)) ** 2, lags) for n, k in kernels.items()}
    if errors[OURS] > errors["tick"]:
        raise SystemExit(f"tick's kernel is the more accurate: the squared errors are {errors}")
    return [row("Wiener-Hopf kernel, a million events", 5, seconds)]


JOBS = [likelihood, fit_one, fit_three, fit_ten_types, simulation, wiener_hopf]
