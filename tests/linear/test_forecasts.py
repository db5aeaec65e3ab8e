import numpy as np
import pydantic
import pytest
from scipy import integrate, stats

import streamhawkes as sh
from streamhawkes.linear import LinearFit, fit_linear, moments
from streamhawkes.linear._forecast import LinearStream
from streamhawkes.linear._moments import implied_predictor
from streamhawkes.model._predictor import LinearPredictor

import naive_linear
from support import assert_mean, hawkes, real_data

HAWKES = hawkes(0.5, [0.4, 0.2], [2.0, 50.0])
TYPED = naive_linear.TWO_TYPES
ARMA = sh.Model(
    immigration=sh.ShotNoise(rate=0.3, kernel=sh.ExpSum(weights=[3.0], decays=[0.5])),
    kernel=sh.ExpSum(weights=[0.3, 0.2], decays=[5.0, 1000.0]),
)
REGULAR = sh.Model(immigration=sh.Renewal(law="gamma", shape=8.0, scale=0.1))
TABLE = LinearPredictor.from_kernel((0.5, 1.5), TYPED.kernel, 8.0, types=TYPED.types, steps=2000)


def expected_counts(model, times, horizon):
    state, counts = sh.track(model, start=0), []
    for time in times:
        state.update(time)
        counts.append(state.expected_count(horizon))
    return np.array(counts)


def streamed(predictor, horizon, times, codes=None):
    return LinearStream(predictor, horizon).take(np.diff(times, prepend=times[0]), codes)


@pytest.mark.parametrize("horizon", [0.0, 1e-4, 1.0, 1e6])
@pytest.mark.parametrize("model", [HAWKES, hawkes(0.5, [0.3, 0.3, 0.39], [1e-5, 1.0, 1e6])])
def test_a_hawkes_models_linear_count_is_its_expected_count(model, horizon):
    times = sh.simulate(model, end=100, seed=1)
    found = streamed(implied_predictor(model), horizon, times)[:, 0]
    assert found == pytest.approx(expected_counts(model, times, horizon), rel=1e-8)


@pytest.mark.parametrize("horizon", [0.1, 1.0, 10.0])
@pytest.mark.slow
def test_a_fitted_linear_count_is_within_three_percent_of_the_models(horizon):
    fit, times = fit_linear(sh.simulate(HAWKES, end=2e4, seed=2)), sh.simulate(HAWKES, 2e4, seed=3)
    seen = naive_linear.counts_after(times, times, horizon)[:-100]
    linear, exact = (
        np.mean((seen - streamed(predictor, horizon, times)[:-100, 0]) ** 2)
        for predictor in (fit.predictor, implied_predictor(HAWKES))
    )
    assert linear < 1.03 * exact


@pytest.mark.parametrize("ahead", [0.001, 0.3, 20.0, 1e9])
@pytest.mark.slow
def test_a_table_forecasts_as_the_exponentials_that_it_tabulates(ahead):
    events, at = sh.simulate(TYPED, end=30, seed=4), np.array([20.0, 3.0, 29.5])
    table, terms = LinearFit(TABLE), LinearFit(TYPED)
    for forecast in ("count", "intensity"):
        found, exact = (getattr(fit, forecast)(events, at, ahead) for fit in (table, terms))
        assert found == pytest.approx(exact, rel=1e-4)
    variance = terms.count_variance(ahead)
    assert table.count_variance(ahead) == pytest.approx(variance, abs=2e-4 * variance.max())
    assert table.moving_average(0.4) == pytest.approx(terms.moving_average(0.4), rel=1e-4)


@pytest.mark.parametrize("predictor", [TABLE, TYPED], ids=["table", "terms"])
def test_the_intensity_is_the_direct_sum_and_the_count_is_its_integral(predictor):
    events, fit = sh.simulate(TYPED, end=10, seed=5), LinearFit(predictor)
    now, past = events.times[-1], events[:-1]
    effects = fit.kernel(now - past.times)[np.arange(len(past)), :, past.codes]
    assert fit.intensity(events, now) == pytest.approx(fit.intercept + effects.sum(axis=0))
    leads = np.linspace(0, 0.5, 11)
    path = [fit.intensity(past, now, lead) for lead in leads]
    assert fit.count(past, now, 0.5) == pytest.approx(
        integrate.simpson(path, x=leads, axis=0), 1e-4
    )


@pytest.mark.parametrize("from_grid", [False, True])
@pytest.mark.parametrize("model", [ARMA, REGULAR], ids=["arma", "regular"])
def test_the_count_is_unbiased_and_has_its_stated_error(model, from_grid):
    fit = fit_linear(model, 15.0, steps=960) if from_grid else LinearFit(model)
    times, at = sh.simulate(model, end=2e5, seed=6), np.arange(100, 2e5 - 10, 4.0)
    errors = naive_linear.counts_after(times, at, 2.0) - fit.count(times, at, 2.0)
    assert_mean(errors, 0.0)
    assert_mean(errors**2, fit.count_variance(2.0))
    # The best linear forecast leaves nothing that the recent count could explain.
    recent = naive_linear.counts_after(times, at - 0.5, 0.5)
    assert_mean(errors * (recent - recent.mean()), 0.0)
    blind = naive_linear.count_variance(moments(model).covariance, model.mean_rate, 2.0)
    assert fit.count_variance(2.0) < 0.95 * blind


@pytest.mark.parametrize(
    "immigration",
    [
        sh.Renewal(shape=0.3, scale=20.0),
        sh.Renewal(law="lognormal", shape=2.0, scale=0.1),
        sh.ShotNoise(
            rate=0.01, kernel=sh.ExpSum(weights=[1000], decays=[0.5]), marks="exponential"
        ),
    ],
)
@pytest.mark.parametrize(
    "kernel",
    [
        sh.ExpSum(weights=[0.3, 0.3, 0.3], decays=[0.01, 3.0, 1000.0]),
        sh.Omori(weight=0.9, exponent=1.5, offset=0.01),
    ],
)
def test_an_implied_predictor_whitens_the_spectrum_over_many_decades(immigration, kernel):
    model, w = sh.Model(immigration=immigration, kernel=kernel), np.geomspace(1e-7, 1e5, 50)
    form = implied_predictor(model).form
    response = form.heights[0] @ (1 / np.add.outer(form.decays, 1j * w))
    assert moments(model).spectrum(w) * np.abs(1 - response) ** 2 == pytest.approx(
        model.mean_rate, rel=5e-3
    )
    assert implied_predictor(model).mean_rates == pytest.approx(model.mean_rate)


def test_a_model_with_no_events_forecasts_none():
    predictor = implied_predictor(sh.Model(immigration=sh.Poisson(rate=0.0)))
    assert streamed(predictor, 1.0, np.array([0.0, 1.0])).tolist() == [[0.0], [0.0]]


@pytest.mark.parametrize("model", [TABLE, TYPED], ids=["table", "terms"])
def test_a_stream_equals_direct_sums_and_ignores_how_it_is_cut(model):
    events, fit = sh.simulate(TYPED, end=300, seed=7), LinearFit(model)
    times = events.times + 7.9 * (events.times > 100) + 1e9 * (events.times > 200)
    gaps, whole = (
        np.diff(times, prepend=times[0]),
        streamed(fit.predictor, 2.0, times, events.codes),
    )
    assert whole == pytest.approx(fit.count(times, times, 2.0, types=events.types), rel=1e-4)
    stream, parts = LinearStream(fit.predictor, 2.0), []
    for part in np.split(np.arange(len(gaps)), [0, 1, 2, 50, 51, 700]):
        parts.append(stream.take(gaps[part], events.codes[part]))
        stream.after(np.array([0.5]))
        snapshot, stream = stream.snapshot(), LinearStream(fit.predictor, 2.0)
        stream.restore(snapshot)
    assert np.array_equal(np.concatenate(parts), whole)
    silences = np.array([0.0, 0.25, 100.0])
    later = fit.count(times, times[-1] + silences, 2.0, types=events.types)
    assert stream.after(silences) == pytest.approx(later, rel=1e-4)


def test_a_stream_refuses_what_would_corrupt_it():
    stream = LinearStream(TABLE, 1.0)
    for gap, code in [(-1.0, 0), (np.nan, 0), (1.0, 2)]:
        with pytest.raises(sh.InputError):
            stream.take(np.array([gap]), np.array([code]))
    with pytest.raises(sh.InputError, match="another linear predictor"):
        stream.restore(LinearStream(implied_predictor(HAWKES), 1.0).snapshot())


@pytest.mark.parametrize("model", [TABLE, ARMA], ids=["table", "terms"])
def test_a_predictor_survives_json(model):
    predictor = LinearFit(model).predictor
    assert LinearPredictor.model_validate_json(predictor.model_dump_json()) == predictor
    with pytest.raises(pydantic.ValidationError, match="one intercept"):
        LinearPredictor.model_validate({**predictor.model_dump(), "intercepts": [1, 2, 3]})


def test_an_explosive_predictor_is_refused_by_name():
    predictor = LinearPredictor.from_kernel(1.0, [2.0, 2.0], 1.0)
    with pytest.raises(sh.ModelError, match="not stationary"):
        LinearFit(predictor).count_variance(1.0)
    with pytest.raises(sh.EventLimitError):
        naive_linear.simulate_signed(predictor, 1e3, seed=1, limit=2000)


@pytest.mark.parametrize(
    "predictor",
    [
        LinearPredictor.from_kernel(2.0, lambda u: 8 * naive_linear.damped_sine(u - 0.5) / 9, 3.0),
        LinearPredictor.from_kernel(
            (1.0, -0.1),
            lambda u: np.exp(-u)[:, None, None] * [[0.3, -2], [0.8, 0]],
            5.0,
            types="ab",
        ),
        REGULAR,
    ],
    ids=["table", "types", "terms"],
)
def test_signed_simulation_follows_the_positive_part_of_the_intensity(predictor):
    fit, grid = LinearFit(predictor), np.linspace(0, 3000, 600_001)
    times, codes = naive_linear.simulate_signed(fit.predictor, 3000, seed=8)
    types = np.array(fit.types)[codes] if fit.types else None
    rates = fit.intensity(times, grid, types=types).reshape(len(grid), -1)
    assert rates.min() < 0
    totals = integrate.cumulative_trapezoid(np.maximum(rates, 0), grid, axis=0, initial=0)
    for code, total in enumerate(totals.T):
        residuals = np.diff(np.interp(times[codes == code], grid, total))
        assert stats.kstest(residuals, "expon").pvalue > 1e-3
    assert np.array_equal(times, naive_linear.simulate_signed(fit.predictor, 3000, seed=8)[0])


@pytest.mark.slow
@pytest.mark.parametrize("share", [0.5, 0.6])
def test_on_bursty_trades_the_default_predictor_beats_a_constant(share):
    times = sh.read_events(real_data("lobster_goog.csv"), time=1, where={2: [4, 5]}).times
    cut = int(share * len(times))
    model = sh.fit(times[:cut]).model.with_linear(fit_linear(times[:cut]).predictor)
    horizon = 10 * np.diff(times[:cut]).mean()
    earlier, at = times[:cut], times[cut:][times[cut:] + horizon <= times[-1]]
    usual, came = (
        np.searchsorted(times, now + horizon, "right") - np.searchsorted(times, now, "right")
        for now in (earlier, at)
    )
    misses = LinearFit(model.linear).count(times, at, horizon) - came
    assert np.mean(misses**2) < 0.8 * np.mean((usual.mean() - came) ** 2)


def test_a_check_shows_the_skill_of_both_count_forecasts():
    times = sh.simulate(HAWKES, end=1500, seed=4)
    model = HAWKES.with_linear(fit_linear(times, support=3.0).predictor)
    test = sh.goodness_of_fit(model, times)
    at, state, expected = times[times + 2 <= times[-1]], sh.track(HAWKES), []
    for time in at:
        state.update(time)
        expected.append(state.expected_count(2.0))
    came = np.array([np.count_nonzero((times > t) & (times <= t + 2)) for t in at])
    forecasts = {
        "expected_count": expected,
        "linear_count": LinearFit(model.linear).count(times, at, 2),
    }
    skills = {
        name: 1 - np.mean((came - mean) ** 2) / came.var() for name, mean in forecasts.items()
    }
    assert test.count_skill(2.0).skills == pytest.approx(skills, abs=1e-3)
    assert "linear_count has" in test.summary()
    assert test.to_dict()["count_skill"]["horizon"] == pytest.approx(10 * np.diff(times).mean())


def test_marks_in_classes_give_each_its_own_kernel_and_better_counts():
    impact = sh.Impact(form="power", coefficient=1, marks=np.linspace(0.01, 2, 400))
    model = hawkes(1.0, [0.6], [2.0]).model_copy(update={"impact": impact})
    events, later = (sh.simulate(model, end, seed=seed) for seed, end in ((1, 30_000), (2, 3000)))
    fit = fit_linear(events.times, 3.0, marks=events.marks, classes=3)
    areas = fit.predictor.form.area.sum(axis=0)
    np.testing.assert_allclose(areas, 0.6 * np.array([1, 3, 5]) / 3, atol=0.08)
    times, classes = later.times, LinearFit(fit.predictor).classes_of(later.marks)
    came = np.searchsorted(times, times + 1, "right") - np.arange(1, len(times) + 1)
    marked = fit.count(times, times, 1.0, types=classes).sum(axis=1)
    plain = fit_linear(events.times, 3.0)
    assert np.mean((marked - came) ** 2) < np.mean((plain.count(times, times, 1.0) - came) ** 2)
    with pytest.raises(sh.InputError, match="without marks"):
        plain.classes_of([1.0])
