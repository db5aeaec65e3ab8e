"""MCEM, the particle likelihood and the conversion, against the exact filter and enumeration."""

import json
import math

import numpy as np
import pytest

import streamhawkes as sh
from streamhawkes.fit.arma._particle import exponential_bursts, particle_likelihood

from naive_arma import TABLE_2, VARIANTS, arma, enumerate_causes, smoothed, truth
from support import CHECK_EVENTS, assert_mean, hawkes

BURSTS = {
    "omori": sh.Omori(weight=3.0, exponent=2.2, offset=0.6),
    "histogram": sh.Histogram(edges=[0, 0.3, 1, 2.5], weights=[0.5, 2.0, 0.5]),
    "spline": sh.Spline(edges=[0, 0.5, 1.5, 3], weights=[0.5, 1.5, 1.0]),
}


def held(model, times, start, end, **options):
    """MCEM with every parameter fixed, which only samples."""
    rate, fixed = model.immigration.rate, truth(model)
    if isinstance(rate, sh.PiecewiseRate):
        options |= {"rate": "piecewise", "bins": rate.edges}
    order = len(model.kernel.decays) if model.kernel else 0
    options |= {"method": "mcem", "initial": model, "fixed": fixed, "order": order}
    return sh.fit(times, "arma", start=start, end=end, **options)


@pytest.mark.parametrize(
    "name",
    ["arma", "neyman-scott", "exponential marks", "piecewise", "contagion", "hidden piecewise"],
)
@pytest.mark.parametrize("start", [0.0, None])
@pytest.mark.slow
def test_immigrant_probabilities_match_the_exact_smoother(name, start):
    model = VARIANTS[name]
    times = sh.simulate(model, end=40, seed=1)
    exact = smoothed(model, times, times[0] if start is None else start, 40).p_immigrant
    runs = np.array([held(model, times, start, 40, seed=s).p_immigrant for s in range(8)])
    errors = runs.std(axis=0, ddof=1) / len(runs) ** 0.5
    # The error is itself estimated from 8 runs, and is 0 for an event that never changed.
    assert (np.abs(runs.mean(axis=0) - exact) < 7 * errors + 2e-3).all()
    assert errors.max() < 0.03
    assert_mean(runs.sum(axis=1), exact.sum(), errors=5)


@pytest.mark.parametrize("kind", BURSTS)
@pytest.mark.slow
def test_immigrant_probabilities_under_other_kernels_match_enumeration(kind):
    model, times = arma(burst=BURSTS[kind], marks="gamma", mark_shape=2.0), CHECK_EVENTS[:7]
    exact = enumerate_causes(model, times, 0, 4.0)[1]["immigrant"]
    result = held(model, times, 0, 4.0, burst_kernel=kind, samples=300, seed=1)
    # 9,000 samples, which are worth at least 2,500 independent ones.
    np.testing.assert_allclose(result.p_immigrant, exact, atol=4 * 0.5 / 2500**0.5)


@pytest.mark.parametrize(
    "model",
    [
        TABLE_2,
        arma(0.1, 4, 10, [0.5], [1], marks="exponential"),
        arma(0.2, 4, 2, [0.3], [20], marks="gamma", mark_shape=2.0),
        arma(0.1, 6, 1, [0.3], [20], observed=False, background=0.1),
    ],
)
@pytest.mark.slow
def test_estimates_match_the_exact_fit_within_monte_carlo_error(model):
    times = sh.simulate(model, end=500, seed=1)
    exact = sh.fit(times, "arma", initial=model)
    burst = sh.ExpSum(weights=[2.5], decays=[0.6 * model.immigration.kernel.decays[0]])
    far = model.immigration.model_copy(update={"rate": 0.3, "kernel": burst})
    initial = model.model_copy(update={"immigration": far})
    result = sh.fit(times, "arma", method="mcem", initial=initial, seed=1)
    assert result.converged
    for name, value in exact.parameters.items():
        noise = result.monte_carlo_errors[name]
        assert result.parameters[name] == pytest.approx(value, abs=4 * noise)
        assert noise < 0.3 * exact.standard_errors[name]
    assert result.traces["burst_size"][0] == pytest.approx(2.5)
    assert len(result.traces["rate"]) == result.iterations + 1
    assert all(0.01 < rate < 0.95 for rate in result.acceptance_rates.values())


def test_a_fit_is_seeded_reports_progress_and_says_if_it_stopped_early():
    times, said = sh.simulate(TABLE_2, end=200, seed=1), []
    first, again, other = (
        sh.fit(times, "arma", method="mcem", max_iterations=5, seed=seed, progress=said.append)
        for seed in (1, 1, 2)
    )
    assert first.parameters == again.parameters != other.parameters
    assert "MCEM iteration 5" in said
    assert not first.converged
    assert "max_iterations" in first.summary()
    assert json.loads(json.dumps(first.to_dict()))["acceptance_rates"]["birth"] > 0


@pytest.mark.parametrize(
    ("burst", "kernel", "options"),
    [
        ("omori", sh.ExpSum(weights=[0.3], decays=[30]), {}),
        (
            "histogram",
            sh.Omori(weight=0.3, exponent=2.5, offset=0.03),
            {"burst_edges": [0, 0.3, 1, 2.5], "kernel": "omori"},
        ),
        (
            "spline",
            sh.Histogram(edges=[0, 0.02, 0.1], weights=[0.2, 0.1]),
            {"burst_edges": [0, 0.5, 1.5, 3], "kernel": "histogram", "edges": [0, 0.02, 0.1]},
        ),
    ],
    ids=BURSTS,
)
@pytest.mark.slow
def test_other_kernels_on_both_sides_are_recovered(burst, kernel, options):
    model = arma(0.1, burst=BURSTS[burst], kernel=kernel)
    times = sh.simulate(model, end=1500, seed=1)
    result = sh.fit(times, "arma", method="mcem", burst_kernel=burst, samples=6, seed=1, **options)
    assert result.converged
    for name, value in truth(model).items():
        assert result.parameters[name] == pytest.approx(value, abs=4 * result.standard_errors[name])
    assert result.standard_errors["burst_size"] < 0.5
    assert 0 < result.log_likelihood_error < 3


@pytest.mark.slow
def test_a_smooth_rate_follows_a_trend():
    rate = sh.PiecewiseRate(edges=[0, 500, 1000], rates=[0.05, 0.25])
    times = sh.simulate(arma(rate, 4, 2, [0.3], [20]), end=1000, seed=1)
    options = {"rate": "smooth", "bandwidth": 100, "initial": arma(0.1, 3, 1, [0.3], [10])}
    exact = sh.fit(times, "arma", **options)
    found = sh.fit(times, "arma", method="mcem", seed=1, **options)
    for time in (200, 800):
        expected = exact.model.immigration.rate(time)
        assert found.model.immigration.rate(time) == pytest.approx(expected, rel=0.05)
    assert found.free_parameters == pytest.approx(exact.free_parameters)


@pytest.mark.parametrize("marks", ["none", "observed", "hidden"])
@pytest.mark.slow
def test_known_immigrants_are_the_simple_case(marks):
    rng, end = np.random.default_rng(1), 3000
    heads = np.sort(rng.uniform(0, end, 300))
    sizes = np.full(300, 5.0) if marks == "none" else rng.gamma(2.0, 2.5, 300)
    parents = np.repeat(heads, rng.poisson(sizes))
    times = np.r_[heads, parents + rng.exponential(2.0, len(parents))]
    order = np.argsort(times)[: (times <= end).sum()]
    options = {"immigrants": order < 300, "burst_marks": None if marks == "none" else "gamma"}
    if marks == "observed":
        options["immigrant_marks"] = np.r_[sizes, np.full(len(parents), math.nan)][order]
    result = sh.fit(times[order], "neyman-scott", method="em", start=0, end=end, seed=1, **options)
    assert result.converged
    assert result.parameters["rate"] == pytest.approx(0.1)
    assert result.standard_errors["rate"] == pytest.approx(0.1 / 300**0.5, rel=0.02)
    assert list(result.acceptance_rates) == (["mark"] if marks == "hidden" else [])
    expected = {"burst_size": 5, "burst_decay": 0.5} | (
        {} if marks == "none" else {"mark_shape": 2}
    )
    for name, value in expected.items():
        assert result.parameters[name] == pytest.approx(value, abs=4 * result.standard_errors[name])
        assert result.standard_errors[name] < 0.2 * value


@pytest.mark.parametrize(
    "model",
    [
        *VARIANTS.values(),
        *(arma(burst=burst) for burst in BURSTS.values()),
        arma(burst=BURSTS["omori"], observed=False, background=0.1, marks="exponential"),
    ],
)
@pytest.mark.parametrize("start", [0.0, 0.4])
def test_particles_estimate_the_enumerated_likelihood(model, start):
    exact = enumerate_causes(model, CHECK_EVENTS[:5], start, 4.0)[0]
    found = particle_likelihood(model, CHECK_EVENTS[:5], start, 4.0, runs=30, seed=1)
    assert found.value == pytest.approx(exact, abs=4 * found.standard_error)
    assert found.standard_error < 0.05


def test_particles_follow_a_long_stream():
    times = sh.simulate(TABLE_2, end=800, seed=1)
    found = particle_likelihood(TABLE_2, times, seed=1)
    assert found.value == pytest.approx(
        sh.log_likelihood(TABLE_2, times), abs=4 * found.standard_error
    )
    assert found.standard_error < 0.5


@pytest.mark.slow
def test_a_conversion_deploys_and_reports_its_cost():
    near = exponential_bursts(arma(0.1, burst=sh.Omori(weight=3, exponent=20, offset=19)), seed=1)
    far = exponential_bursts(arma(0.1, burst=BURSTS["histogram"]), seed=1)
    assert near.model.immigration.kernel.decays[0] == pytest.approx(1, rel=0.2)
    assert near.area_error < 0.15 < 0.4 < far.area_error
    assert abs(near.loss) < 2e-3 < far.loss - 4 * far.standard_error
    assert far.model.mean_rate == pytest.approx(0.1 * 4 / 0.6)
    assert sh.track(far.model).update(1.0) == pytest.approx(0.1)
    assert "nats an event" in str(far)
    assert exponential_bursts(TABLE_2).model == TABLE_2
    with pytest.raises(sh.ModelError, match="no bursts"):
        exponential_bursts(hawkes(1, [0.5], [1]))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("start", "limit", "converged"),
    [
        ((1e-3, 50, 0.8, 1), 500, True),
        ((0.5, 10, 0.5, 0.5), 500, True),
        ((1e-9, 50, 0.8, 1), 70, False),
    ],
    ids=["no bursts", "time scales swapped", "on a plateau"],
)
def test_from_a_poor_start_converged_means_the_exact_maximum(start, limit, converged):
    def model(size, decay, weight, fast):
        burst, kernel = (
            sh.ExpSum(weights=[w], decays=[b]) for w, b in ((size, decay), (weight, fast))
        )
        return sh.Model(immigration=sh.ShotNoise(rate=0.1, kernel=burst), kernel=kernel)

    times = sh.simulate(model(5, 0.5, 0.5, 10), 600, seed=1)
    options = {"initial": model(*start), "samples": 8, "max_iterations": limit, "seed": 1}
    result = sh.fit(times, "arma", method="mcem", **options)
    shortfall = sh.fit(times, "arma").log_likelihood - result.log_likelihood
    assert result.converged == (shortfall < 0.5) == converged
