"""A law that says nothing about itself is described by default, and refused by name."""

from typing import Literal

import pytest

import streamhawkes as sh
from streamhawkes.linear import needs_predictor
from streamhawkes.model import Parameters, family_of, traits_of

from support import MODELS


class Clock(Parameters):
    kind: Literal["clock"] = "clock"
    period: float

    @property
    def mean_rate(self):
        return 1 / self.period


# It is no member of the union, so validation would refuse it.
TICKING = sh.Model.model_construct(immigration=Clock(period=2.0))


def test_the_four_families_have_their_names():
    found = {family_of(model.immigration) for model in MODELS.values()}
    assert found == {"hawkes", "renewal", "arma"}
    assert family_of(sh.MultiPoisson(types=["a"], rates=[1])) == "typed"


def test_a_new_law_is_described_by_its_kind_and_its_numbers():
    traits = traits_of(TICKING.immigration)
    assert (traits.family, traits.names) == ("clock", ("Clock", "Clock Hawkes"))
    assert traits.parameters() == {"period": 2.0}
    assert not any([traits.rate, traits.varies, traits.steady_rates, traits.burst, traits.gaps])


@pytest.mark.parametrize("method", ["branching", "inverse"])
def test_simulation_refuses_a_law_that_it_has_no_module_for(method):
    with pytest.raises(sh.ModelError, match="clock immigration cannot be simulated"):
        sh.simulate(TICKING, 10, method=method)


def test_a_law_with_unknown_moments_streams_without_a_predictor():
    assert not needs_predictor(TICKING)
    with pytest.raises(sh.ModelError, match="moments of clock immigration"):
        sh.moments(TICKING)
