import numpy as np
import pytest

import streamhawkes as sh

import naive
from support import hawkes, typed

TYPED = sh.simulate(typed([0.5, 0.3], [[0.3, 0.25], [0.4, 0.15]], [[2, 10], [0.7, 4]]), 800, seed=1)
PLAIN = sh.simulate(hawkes(1.0, [0.5], [4.0]), 500, seed=1)


def inverse_information(likelihood, result):
    point = np.array(list(result.parameters.values())[:-1])
    return np.linalg.inv(-naive.slope(lambda x: naive.slope(likelihood, x, 1e-4), point, 1e-4))


def assert_same_covariance(found, expected):
    scale = np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))
    np.testing.assert_allclose(found / scale, expected / scale, atol=3e-3)


def test_the_covariance_is_the_inverse_of_the_information_in_the_filters_likelihood():
    result = sh.fit(PLAIN)
    expected = inverse_information(
        lambda x: sh.log_likelihood(hawkes(x[0], x[1:2], x[2:]), PLAIN), result
    )
    with_ratio = np.eye(3)[[0, 1, 2, 1]]
    assert_same_covariance(result.covariance, with_ratio @ expected @ with_ratio.T)


def test_types_covary_through_the_decay_that_they_share():
    def model(x):
        return typed(x[[0, 3]], [x[1:3], x[4:6]], x[6:])

    result = sh.fit(TYPED)
    expected = inverse_information(lambda x: sh.log_likelihood(model(x), TYPED), result)
    point = np.array(list(result.parameters.values())[:-1])
    with_ratio = np.vstack(
        [np.eye(7), naive.slope(lambda x: model(x).branching_ratio, point, 1e-6)]
    )
    assert_same_covariance(result.covariance, with_ratio @ expected @ with_ratio.T)


@pytest.mark.parametrize(
    ("events", "keywords"),
    [
        (TYPED, {"decays": "pair"}),
        (TYPED, {"order": 0}),
        (TYPED, {"rate": "piecewise", "bins": 3}),
        (TYPED, {"rate": "smooth", "bandwidth": 200}),
        (TYPED, {"marks": np.random.default_rng(0).lognormal(size=len(TYPED))}),
        (PLAIN, {"marks": np.random.default_rng(0).lognormal(size=len(PLAIN))}),
    ],
)
def test_the_sources_of_error_add_up_to_the_standard_errors(events, keywords):
    result = sh.fit(events, **keywords)
    sums = [{name: 1.0} for name in result.parameters]
    errors = result.errors_of_sums(sums)
    np.testing.assert_allclose(errors, list(result.standard_errors.values()), 1e-9)
    assert np.linalg.eigvalsh(result.covariance).min() > -1e-9


def test_a_fixed_parameter_has_zeros_and_an_undetermined_one_has_no_numbers():
    assert not sh.fit(PLAIN, fixed={"rate": 1.0}).covariance[0].any()
    regular = sh.fit(np.arange(200.0))
    row = regular.covariance[list(regular.parameters).index("decays[0]")]
    assert np.isinf(row[2])
    assert np.isnan(row[0])
