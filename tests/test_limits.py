"""What would take hours, or all the memory, is refused at once."""

import numpy as np
import pytest

import streamhawkes as sh

from feeds import MODEL, records_of
from support import hawkes, renewal, varying

TIMES = np.arange(1.0, 86_400, 10)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"every": 1e-9}, "`every=1e-09` would make .* ticks"),
        ({"every": 1e-9, "dead_letter": "-"}, "`every=1e-09` would make .* ticks"),
        ({"every": 1e-5}, "`every=1e-05` would make .* ticks"),
        ({"every": 1e-5, "dead_letter": "-"}, "`every=1e-05` would make .* ticks"),
        ({"model": hawkes(1, [1e-4] * 5000, np.geomspace(0.1, 9, 5000))}, "5,000 exponentials"),
        ({"model": hawkes(1e-320, [0.5], [2])}, "a rate of 1e-320"),
        ({"model": hawkes(1e-320, [0.5], [2]), "learn": "online"}, "a rate of 1e-320"),
        ({"model": hawkes(1, [0.5], [1e200])}, "a decay of 1e.200"),
        ({"model": hawkes(1, [1e200], [2])}, "a weight of 1e.200"),
        ({"model": renewal("weibull", 0.7, 1e-320)}, "1e-100 and 1e.100"),
        ({"model": varying(sh.PeriodicRate(period=1e-6, rates=[1, 2])), "horizon": 60}, "changes"),
        ({"horizon": 1e200}, "horizon is 1e.200"),
    ],
)
async def test_a_run(options, message):
    with pytest.raises(sh.StreamHawkesError, match=message):
        await records_of(TIMES, **{"model": MODEL, **options})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"order": 1000}, "order is 1,000, and the limit is 20"),
        ({"fixed": {"decays[999999999]": 1.0}}, "the limit is 20"),
        ({"kernel": "histogram", "order": 10**6}, "the limit is 200"),
        ({"rate": "piecewise", "bins": 10**9}, "the limit is 10,080"),
        ({"rate": "periodic", "period": 10, "bins": 1e9}, "the limit is 10,080"),
    ],
)
def test_a_fit(options, message):
    with pytest.raises(sh.InputError, match=message):
        sh.fit(TIMES, **options)


@pytest.mark.parametrize("learning", [sh.OnlineLearning, sh.WindowLearning])
def test_a_learner(learning):
    with pytest.raises(sh.InputError, match="the limit is 20"):
        learning(order=1000)
