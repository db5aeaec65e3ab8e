"""Fits that could be sure and wrong are right, or say what is wrong; and tests have their level."""

import math

import numpy as np
import pytest
from scipy import stats

import streamhawkes as sh
from streamhawkes import counts

from support import assert_recovers, hawkes, real_data, renewal, typed

DAY = 86_400
PLAIN = hawkes(1.0, [0.5], [2.0])
SLOW = hawkes(0.3, [0.85], [0.5])


def cyclic(mean, period, kernel=None, swing=0.7):
    rates = mean * (1 + swing * np.sin(np.linspace(0, 2 * np.pi, 100, endpoint=False)))
    rate = sh.PeriodicRate(period=period, rates=rates)
    return sh.Model(immigration=sh.Poisson(rate=rate), kernel=kernel)


def dates(seconds):
    """From a Monday's midnight."""
    return np.datetime64("2024-01-08", "us") + (1e6 * seconds).astype(np.int64)


def market(days=(0, 1, 2, 3, 4, 7, 8, 9, 10, 11), each=200):
    rng = np.random.default_rng(1)
    times = [d * DAY + rng.uniform(14.5 * 3600, 21 * 3600, rng.poisson(each)) for d in days]
    return np.sort(np.concatenate(times))


def keys(count, end, spread, seed=1):
    rng = np.random.default_rng(seed)
    rates = rng.lognormal(0, spread, count)
    return [sh.simulate(hawkes(rate, [0.2], [5.0]), end, seed=rng) for rate in rates]


def chosen(result):
    return next(row.name for row in result.ranking if row.chosen)


def assert_uniform(p_values):
    assert stats.kstest(p_values, "uniform").pvalue > 0.001


@pytest.mark.parametrize("unit", [1e-3, 1, 1e6])
def test_a_cycle_is_named_in_any_unit(unit):
    times = sh.simulate(cyclic(1, 137, swing=0.4), 3000, seed=1) * unit
    warning = sh.fit(times).warnings[0]
    assert "cycle" in warning
    assert float(warning.split("period=")[1].split("`")[0]) == pytest.approx(137 * unit, rel=0.01)


def test_a_daily_cycle_is_named_until_it_is_fitted():
    times = dates(sh.simulate(cyclic(250 / DAY, DAY), 12 * DAY, seed=1))
    assert '`period="day"`' in sh.fit(times).warnings[0]
    assert sh.fit(times, rate="periodic", order=0).warnings == ()


def test_a_cycle_that_is_seen_only_five_times_is_no_trend_as_well():
    times = dates(sh.simulate(cyclic(400 / DAY, DAY, swing=0.5), 5 * DAY, seed=12))
    assert sh.fit(times, rate="periodic", order=0).warnings == ()


def test_bursts_must_clearly_beat_a_kernel_to_call_the_ratio_zero():
    from streamhawkes.fit._auto import Validated, _simplest_of_the_best
    from streamhawkes.fit._request import Candidate

    plain, bursts = Candidate("hawkes", 1), Candidate("neyman-scott", 0)
    for lead, best in ((1.5, plain), (5.0, bursts)):
        scores = {plain: np.zeros(60), bursts: np.full(60, lead / 60)}
        assert _simplest_of_the_best({c: Validated(s, None, 3) for c, s in scores.items()}) == best


def test_a_week_is_told_from_the_days_in_it():
    day = np.array([0.2, 1.0, 2.0, 1.0])
    rates = np.outer([1, 1, 1, 1, 1, 0.3, 0.3], day).ravel() * 100 / DAY
    model = sh.Model(immigration=sh.Poisson(rate=sh.PeriodicRate(period=7 * DAY, rates=rates)))
    assert '"week"' in sh.fit(dates(sh.simulate(model, 70 * DAY, seed=1))).warnings[0]


def test_nights_are_named_until_they_are_cut_out():
    times = dates(market())
    assert '`hours="14:30-21:00"`' in sh.fit(times).warnings[0]
    assert sh.fit(sh.split_events(times, gap=4 * 3600), order=0).warnings == ()


@pytest.mark.slow
def test_auto_finds_a_daily_cycle():
    times = dates(sh.simulate(cyclic(250 / DAY, DAY), 12 * DAY, seed=2))
    result = sh.fit(times, "auto", budget=0)
    assert chosen(result) == "poisson, periodic rate"
    assert result.model.immigration.rate.period == DAY


@pytest.mark.slow
def test_auto_keeps_the_clusters_within_an_hourly_cycle():
    model = cyclic(0.02, 3600, sh.ExpSum(weights=[0.5], decays=[0.2]))
    result = sh.fit(dates(sh.simulate(model, DAY, seed=1)), "auto", budget=0)
    assert result.model.immigration.rate.period == 3600
    assert_recovers(result, weights=0.5, decays=0.2)


@pytest.mark.parametrize("clock", [dates, lambda seconds: seconds / 3600], ids=["dates", "hours"])
def test_auto_leaves_out_nights_weekends_and_holidays(clock):
    times = market(days=(0, 1, 3, 4, 7, 8, 9, 10, 11, 14, 15))
    result = sh.fit(clock(times), "auto", budget=0)
    assert (chosen(result), result.events) == ("poisson", len(times))
    hour = 3600 if clock is dates else 1
    assert_recovers(result, rate=200 / (6.5 * hour))


def test_auto_gives_the_model_the_hours_that_it_finds():
    result = sh.fit(dates(market()), "auto", budget=0, time_zone="America/New_York")
    assert result.model.clock.hours == "Mon-Fri 09:30-16:00"


@pytest.mark.slow
def test_a_shape_within_the_hours_keeps_its_place_in_later_days():
    def days(numbers):
        times = market(numbers, 500)
        share = (times % DAY / 3600 - 14.5) / 6.5
        return dates(times[np.random.default_rng(2).random(len(times)) > 0.8 * share])

    model = sh.fit(days((1, 2, 3, 4, 7, 8, 9, 10, 11, 14)), "auto", budget=0).model
    assert (model.branching_ratio, model.immigration.rate.period) == (0, 6.5 * 3600)
    assert sh.goodness_of_fit(model, days((29, 30, 31))).gain > 0.04


def test_a_cycle_that_keys_share_is_named_when_each_has_its_model():
    streams = {key: sh.simulate(cyclic(0.2, 100), 1500, seed=key) for key in range(6)}
    assert "cycle of 100" in sh.fit(streams, per_key=True).warnings[0]


def test_a_change_of_the_ratio_is_told_from_one_of_the_rate():
    first = sh.simulate(hawkes(1, [0.3], [5]), 1400, seed=1)
    for later, ratios in ((hawkes(1, [0.7], [5]), [0.3, 0.7]), (hawkes(3, [0.3], [5]), [0.3, 0.3])):
        second = sh.simulate(later, 3000, seed=2)[: len(first)]
        found = sh.branching_over_time(sh.fit(np.r_[first, 1400 + second], fixed={"decays": 5}), 2)
        assert (abs(found.ratios - ratios) < 4 * found.standard_errors).all()
        assert (found.p_value < 0.001) == (ratios[0] != ratios[1])
        assert found.ends[0] == found.starts[1] == pytest.approx(1400, abs=3)


@pytest.mark.slow
def test_auto_prefers_a_drift_to_a_slow_kernel():
    times = sh.simulate(cyclic(1, 700, swing=0.6), 800, seed=1)
    assert sh.fit(times).model.branching_ratio > 0.5
    assert chosen(sh.fit(times, "auto")) == "poisson, smooth rate"


@pytest.mark.parametrize(("count", "end"), [(100, 40), (3, 500), (600, 4)])
def test_pooled_keys_that_differ_are_noticed(count, end):
    assert "`per_key=True`" in sh.fit(keys(count, end, 0.8), start=0, end=end).warnings[0]
    assert sh.fit(keys(count, end, 0.0), start=0, end=end).warnings == ()


def test_many_short_keys_need_their_window():
    streams = keys(500, 3.2, 0.0)
    assert "`start` and `end`" in sh.fit([t for t in streams if len(t)]).warnings[0]
    assert_recovers(sh.fit(streams, start=0, end=3.2), rate=1, weights=0.2)


@pytest.mark.slow
def test_a_smoothed_rate_leaves_slow_clusters_to_the_kernel():
    times = sh.simulate(SLOW, 1000, seed=1)
    plain, smooth = (sh.fit(times, rate=r, start=0, end=1000) for r in ("constant", "smooth"))
    assert smooth.parameters["branching_ratio"] == pytest.approx(plain.model.branching_ratio, 0.01)
    errors = (fitted.standard_errors["branching_ratio"] for fitted in (smooth, plain))
    assert next(errors) == pytest.approx(next(errors), rel=0.05)
    narrow = sh.fit(times, rate="smooth", bandwidth=10, start=0, end=1000)
    assert "too low" in narrow.warnings[0]


def test_the_error_has_that_of_the_marks_mean_impact():
    marks = -np.log((np.arange(20_000) + 0.5) / 20_000) / 2.3

    def fit(coefficient, **options):
        impact = sh.Impact(form="exponential", coefficient=coefficient, marks=marks)
        events = sh.simulate(PLAIN.model_copy(update={"impact": impact}), 500, seed=3)
        return events, sh.fit(events, impact="exponential", **options)

    events, heavy = fit(1.5)
    sizes = heavy.model.impact(events.marks)
    assert heavy.standard_errors["branching_ratio"] > math.hypot(
        0.03, heavy.model.branching_ratio * sizes.std() / len(sizes) ** 0.5
    )
    assert "of the marks" in heavy.warnings[0]
    assert fit(0.4)[1].warnings == ()


def test_a_wrong_family_is_noticed():
    times = sh.simulate(renewal("weibull", 0.5, 1.0, [0.5], [10]), 2000, seed=1)
    assert "does not describe" in sh.fit(times).warnings[0]


def test_few_sound_fits_warn():
    fits = [sh.fit(sh.simulate(PLAIN, 500, seed=seed), start=0) for seed in range(60)]
    assert sum(bool(fit.warnings) for fit in fits) <= 6
    low, high = np.transpose([fit.interval() for fit in fits])
    assert np.count_nonzero((low < 0.5) & (high > 0.5)) >= stats.binom.ppf(0.001, 60, 0.95)


def test_a_coarse_clock_is_no_cycle():
    times = np.unique(np.cumsum(np.random.default_rng(1).exponential(2.3, 100_000)).round())
    assert not any("cycle" in warning for warning in sh.fit(times, order=0).warnings)


def test_a_ratio_from_beyond_the_window_is_set_apart():
    kernel = sh.Omori(weight=0.9, exponent=1.08, offset=0.001)
    times = sh.simulate(sh.Model(immigration=sh.Poisson(rate=1), kernel=kernel), 2000, seed=1)
    result = sh.fit(times, kernel="omori", start=0, end=2000)
    assert_recovers(result, branching_ratio_in_window=kernel.integral(2000))
    assert any("extrapolated" in warning for warning in result.warnings)


@pytest.mark.slow
def test_the_san_jacinto_catalogue_has_a_ratio_below_one():
    events = sh.read_events(real_data("san_jacinto.csv"))
    plain, tapered = (sh.fit(events, kernel=kernel) for kernel in ("omori", "tapered-omori"))
    assert plain.parameters["branching_ratio_in_window"] < 1 < plain.model.branching_ratio
    assert (tapered.converged, tapered.aic < plain.aic) == (True, True)
    assert tapered.interval()[1] < 1


@pytest.mark.parametrize("exponent", [0.05, 1.0, 4.0])
@pytest.mark.parametrize("offset", [1e-7, 3.0])
def test_a_tapered_kernel_follows_its_formula(exponent, offset):
    kernel = sh.TaperedOmori(weight=0.6, exponent=exponent, offset=offset, taper=2.0)
    lags = np.geomspace(1e-10, 40, 200)
    scaled = kernel(lags) * (1 + lags / offset) ** exponent * np.exp(lags / 2)
    np.testing.assert_allclose(scaled, scaled.mean(), rtol=1e-4)
    assert kernel.integral(1e3) == pytest.approx(0.6)


def test_a_tapered_kernel_is_recovered_saved_and_followed(tmp_path):
    kernel = sh.TaperedOmori(weight=0.6, exponent=0.9, offset=0.01, taper=2.0)
    times = sh.simulate(sh.Model(immigration=sh.Poisson(rate=1), kernel=kernel), 2500, seed=1)
    result = sh.fit(times, kernel="tapered-omori")
    assert_recovers(result, rate=1, weight=0.6, exponent=0.9, offset=0.01, taper=2)
    result.model.save(tmp_path / "model.json")
    scores = sh.track(sh.load(tmp_path / "model.json")).update_many(times).log_score
    assert scores.sum() == pytest.approx(result.log_likelihood)


@pytest.mark.slow
@pytest.mark.parametrize("order", [0, 1])
def test_p_values_are_uniform_on_the_fitted_events(order):
    truth = PLAIN if order else sh.Model(immigration=sh.Poisson(rate=2))
    samples = (sh.simulate(truth, 250, seed=seed) for seed in range(120))
    tests = [sh.fit(t, order=order, initial=truth, start=0).goodness_of_fit() for t in samples]
    assert_uniform([test.ks_p_value for test in tests])
    assert_uniform([test.ljung_box_p_value for test in tests])


def test_the_law_for_a_fitted_rate_is_lilliefors():
    """The 5% point of sqrt(n) D for exponential gaps with an estimated mean is 1.09."""
    from streamhawkes.fit.inference._residuals import FittedLaws

    result = sh.fit(np.cumsum(np.random.default_rng(1).exponential(size=4000)), order=0)
    laws = FittedLaws(result.model, result.request.windows, ())
    assert laws.ks(1.09 / 1e3, 10**6) == pytest.approx(0.05, abs=0.012)


def test_a_check_on_the_fitted_events_knows_them():
    times, other = (sh.simulate(PLAIN, 300, seed=seed) for seed in (1, 2))
    result = sh.fit(times)
    same = sh.goodness_of_fit(result.model, times)
    assert (same.fitted, same.ks_p_value) == (True, result.goodness_of_fit().ks_p_value)
    assert not sh.goodness_of_fit(result.model, other).fitted


@pytest.mark.parametrize("model", [PLAIN, typed([0.6, 0.4], [[0.3, 0.2], [0.2, 0.3]], [3.0])])
@pytest.mark.slow
def test_the_gaps_that_many_short_windows_cut_off_are_kept(model):
    rng = np.random.default_rng(1)
    streams = [sh.simulate(model, 3, seed=rng) for _ in range(600)]
    test = sh.goodness_of_fit(model, streams, 0, 3)
    assert test.ks_p_value > 0.001
    assert test.residuals.mean() == pytest.approx(1, abs=4 / len(test.residuals) ** 0.5)
    assert "`end`" in sh.goodness_of_fit(model, [s for s in streams if len(s)], 0).warnings[0]


def test_the_summary_has_intervals_units_and_half_lives():
    result = sh.fit(dates(sh.simulate(hawkes(0.01, [0.5], [0.1]), 1e5, seed=1)))
    value, error = result.parameters["decays[0]"], result.standard_errors["decays[0]"]
    assert result.interval("decays[0]", 0.6827)[1] == pytest.approx(value + error, rel=0.01)
    assert f"per s; a half-life of {math.log(2) / value:.3g} s" in result.summary()
    assert "{:.4g} to {:.4g}".format(*result.interval()) in result.summary()


def test_counts_that_were_already_running_are_seen_to_be():
    model = counts.INARMA(rate=20, ar=[0.7])
    running, fresh = (counts.simulate(model, 300, seed=1, burn_in=b) for b in (100, 0))
    for series, past in ((running, "mean"), (fresh, "empty")):
        result = counts.fit(series)
        assert (result.past, result.warnings) == (past, ())
        assert result.model.ar[0] == pytest.approx(0.7, abs=3 * result.standard_errors["ar[0]"])
    assert "`past`" in counts.fit(running, check_past=False).warnings[0]


def test_seasons_and_bursts_in_counts_are_noticed():
    rng = np.random.default_rng(1)
    seasonal = rng.poisson(10 + 6 * np.sin(2 * np.pi * np.arange(520) / 52))
    assert "cycle of 52" in counts.fit(seasonal).warnings[0].replace("51.9", "52")
    assert "vary" in counts.fit(rng.negative_binomial(3, 0.3, 300)).warnings[0]
