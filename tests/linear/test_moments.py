import numpy as np
import pytest
from scipy import integrate, stats

import streamhawkes as sh
from streamhawkes.linear import moments
from streamhawkes.linear import renewal as linear_renewal

import naive_linear
from support import hawkes

KERNEL = sh.ExpSum(weights=[0.4], decays=[5.0])
BURST = sh.ExpSum(weights=[2.0], decays=[1.5])
BUMP = sh.Histogram(edges=[0, 0.2, 0.5, 1.0], weights=[0.05, 0.0, 0.45])
POISSON = sh.Poisson(rate=0.7)

MODELS = {
    "poisson": sh.Model(immigration=POISSON),
    "omori": sh.Model(immigration=POISSON, kernel=sh.Omori(weight=0.5, exponent=2.5, offset=0.3)),
    "histogram": sh.Model(immigration=POISSON, kernel=BUMP),
    "spline": sh.Model(
        immigration=POISSON, kernel=sh.Spline(edges=BUMP.edges, weights=BUMP.weights)
    ),
    "impact": sh.Model(
        immigration=sh.ShotNoise(rate=0.3, kernel=BURST),
        kernel=KERNEL,
        impact=sh.Impact(form="power", coefficient=1, marks=[1, 10], frequencies=[5, 1]),
    ),
    "gamma marks": sh.Model(
        immigration=sh.ShotNoise(rate=0.3, kernel=BURST, marks="gamma", mark_shape=0.7),
        kernel=KERNEL,
    ),
    "contagion": sh.Model(
        immigration=sh.ShotNoise(
            rate=0.3, kernel=BURST, marks="exponential", observed=False, background=0.2
        ),
        kernel=KERNEL,
    ),
    "neyman-scott": sh.Model(immigration=sh.ShotNoise(rate=0.5, kernel=BUMP)),
    "bursty": sh.Model(immigration=sh.Renewal(shape=0.5, scale=0.5), kernel=KERNEL),
    "regular": sh.Model(immigration=sh.Renewal(shape=4.0, scale=0.8), kernel=KERNEL),
    "lognormal": sh.Model(immigration=sh.Renewal(law="lognormal", shape=0.9, scale=0.5)),
    "types": naive_linear.TWO_TYPES,
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.slow
def test_the_covariance_matches_simulation(name):
    model, end, edges = MODELS[name], 2e5, np.array([0.02, 0.1, 0.2, 0.5, 1.0, 1.5, 3.0])
    events, size = sh.simulate(model, end=end, seed=1, burn_in=100), max(len(model.types), 1)
    times = np.asarray(events)
    codes = events.codes if model.types else np.zeros(len(times), int)
    seen = naive_linear.rate_after_events(times, codes, size, edges, end)
    exact = moments(model)
    lags = edges[:-1, None] + np.outer(np.diff(edges), (np.arange(100) + 0.5) / 100)
    due = (exact.palm_intensity(lags).mean(axis=1) * exact.mean_rate).reshape(seen.shape[1:])
    errors = seen.std(axis=0) / len(seen) ** 0.5
    assert np.abs((seen.mean(axis=0) - due) / errors).max() < 4
    assert (errors / due).max() < 0.03


def test_the_arma_covariance_equals_its_closed_form():
    model = sh.Model(immigration=sh.ShotNoise(rate=0.7, kernel=BURST), kernel=KERNEL)
    lags = np.array([0, 1e-9, 0.1, 1, 8])
    expected = naive_linear.arma_covariance(0.7, 2, 1.5, 0.4, 5, lags)
    assert moments(model).covariance(lags) == pytest.approx(expected, rel=1e-6)
    assert moments(model).covariance(-0.1) == pytest.approx(15.41, abs=0.005)
    assert moments(model).mean_rate == pytest.approx(3.5)


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
@pytest.mark.parametrize("eta", [0.01, 0.75, 0.9999])
def test_the_hawkes_covariance_is_exact_in_any_unit(unit, eta):
    rate, b = 1 / (1 - eta) / unit, 2 / unit
    lags = np.array([0, 0.3, 5]) / (b * (1 - eta))
    expected = rate * b * eta * (2 - eta) / (2 * (1 - eta)) * np.exp(-b * (1 - eta) * lags)
    found = moments(hawkes(1 / unit, [eta], [b])).covariance(lags)
    assert found == pytest.approx(expected, rel=1e-6, abs=0)


@pytest.mark.parametrize("shape", [0.2, 1.0, 3.0, 200.0, 1e5])
def test_a_gamma_renewal_density_is_the_sum_of_its_convolutions(shape):
    lags = shape * np.array([1e-3, 0.5, 1.0, 4.0])
    expected = stats.gamma.pdf(lags[:, None], shape * np.arange(1, 500)).sum(axis=1)
    model = sh.Model(immigration=sh.Renewal(law="gamma", shape=shape, scale=1.0))
    assert moments(model).palm_intensity(lags) == pytest.approx(expected, rel=1e-6, abs=1e-8)


@pytest.mark.parametrize(
    ("law", "shape"), [("weibull", 0.3), ("weibull", 6.0), ("lognormal", 0.2), ("lognormal", 2.0)]
)
def test_a_renewal_spectrum_starts_at_the_squared_coefficient_of_variation(law, shape):
    gaps = {"weibull": stats.weibull_min, "lognormal": stats.lognorm}[law](shape, scale=2.0)
    found = moments(sh.Model(immigration=sh.Renewal(law=law, shape=shape, scale=2.0)))
    assert found.spectrum(0.0) == pytest.approx(gaps.var() / gaps.mean() ** 3, rel=1e-6)


def test_the_spectrum_is_the_transform_of_the_covariance():
    found, lags = moments(naive_linear.TWO_TYPES), np.linspace(0, 25, 5001)
    for w in (0.0, 1.7, -4.0):
        waves = np.exp(-1j * w * lags)[:, None, None]
        half = integrate.simpson(found.covariance(lags) * waves, x=lags, axis=0)
        expected = np.diag(found.mean_rate) + half + half.conj().T
        assert found.spectrum(w) == pytest.approx(expected, rel=1e-6)
    assert found.covariance(-0.3) == pytest.approx(found.covariance(0.3).T)


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (hawkes(1.0, [1.0], [2.0]), "branching ratio is 1,"),
        (
            sh.Model(immigration=sh.Poisson(rate=sh.PeriodicRate(period=1, rates=[1, 2]))),
            "varies with time",
        ),
    ],
)
def test_a_model_without_stationary_moments_is_refused_by_name(model, reason):
    with pytest.raises(sh.ModelError, match=reason):
        moments(model)


def test_what_cannot_be_computed_is_refused():
    clock = sh.Model(
        immigration=POISSON, kernel=sh.Histogram(edges=[0, 99.999, 100], weights=[0, 0.9])
    )
    with pytest.raises(sh.ModelError, match="fixed clock"):
        moments(clock).covariance(1.0)
    with pytest.raises(sh.InputError, match="lags holds nan"):
        moments(MODELS["omori"]).covariance([np.nan])
    with pytest.raises(sh.ModelError, match="no event"):
        moments(hawkes(0.0, [0.5], [1.0])).palm_intensity(1.0)


@pytest.mark.parametrize("shape", [0.1, 0.7, 1.0, 1.5])
def test_the_weibull_series_is_the_transform_that_the_panels_give(shape, monkeypatch):
    law, w = sh.Renewal(law="weibull", shape=shape, scale=2.0), np.geomspace(1e-3, 1e12, 300)
    by_series = linear_renewal._of_gaps(law).at(w)
    monkeypatch.setattr(linear_renewal, "_MOST_SHAPE", 0.0)
    by_panels = linear_renewal._of_gaps(law).at(w)
    assert (by_series != by_panels).sum() > 100
    np.testing.assert_allclose(by_series, by_panels, rtol=1e-9)
