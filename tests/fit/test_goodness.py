import numpy as np
import pytest
from scipy import stats

import streamhawkes as sh

from support import hawkes

MODEL = hawkes(0.5, [0.7], [2.0])


def test_the_statistics_follow_their_definitions():
    times = sh.simulate(MODEL, 200, seed=1)
    report = sh.goodness_of_fit(MODEL, times, 0, 200, lags=3)
    u, n = 1 - np.exp(-report.residuals), len(times)
    rho = [sum((u[k:] - u.mean()) * (u[:-k] - u.mean())) / (n * u.var()) for k in (1, 2, 3)]
    expected = n * (n + 2) * sum(r**2 / (n - k) for k, r in enumerate(rho, 1))
    assert report.ljung_box_statistic == pytest.approx(expected)
    assert report.ks_statistic == pytest.approx(stats.kstest(report.residuals, "expon").statistic)
    poisson = sh.fit(times, order=0, start=0, end=200).log_likelihood
    assert report.gain == pytest.approx((sh.log_likelihood(MODEL, times, 0, 200) - poisson) / n)


def test_p_values_are_uniform_under_the_true_model():
    reports = [sh.goodness_of_fit(MODEL, sh.simulate(MODEL, 500, seed=s), 0) for s in range(150)]
    assert stats.kstest([r.ks_p_value for r in reports], "uniform").pvalue > 0.001
    assert stats.kstest([r.ljung_box_p_value for r in reports], "uniform").pvalue > 0.001


def test_a_poisson_fit_of_clustered_events_fails_both_tests():
    report = sh.fit(sh.simulate(MODEL, 2000, seed=1), order=0).goodness_of_fit()
    assert "are not Exp(1) and are correlated" in report.summary()
