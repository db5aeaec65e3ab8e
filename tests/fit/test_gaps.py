"""The M-step of a renewal law, beside scipy's densities and its search."""

import numpy as np
import pytest
from scipy import optimize, stats

from streamhawkes._numeric.laws import Law
from streamhawkes.fit.renewal._gaps import climb

LAWS = {"weibull": stats.weibull_min, "gamma": stats.gamma, "lognormal": stats.lognorm}


@pytest.mark.parametrize("name", LAWS)
@pytest.mark.parametrize("reach", [(3, 3), (0.1, 3), (0, 3), (3, 0), (0.05, 0.05)])
@pytest.mark.parametrize("start", [(0.4, 5.0), (1.5, 0.7)])
def test_the_climb_ends_at_the_best_point_within_its_bounds(name, reach, start):
    rng, law = np.random.default_rng(1), LAWS[name]
    lengths = law.rvs(0.8, scale=2, size=200, random_state=rng)
    ended, cut_off = rng.random(200), rng.random(200) * (np.arange(200) < 20)

    def loss(point):
        frozen = law(np.exp(point[0]), scale=np.exp(point[1]))
        return -(ended @ frozen.logpdf(lengths) + cut_off[:20] @ frozen.logsf(lengths[:20]))

    lower, upper = np.log(start) - reach, np.log(start) + reach
    found = climb(Law.named(name, *start, tabulated=False), (lengths, ended, cut_off), lower, upper)
    inside = np.clip(np.log([0.8, 2]), lower, upper)
    best = optimize.minimize(loss, inside, bounds=np.c_[lower, upper], tol=1e-13)
    np.testing.assert_allclose(found, best.x, atol=1e-5)
