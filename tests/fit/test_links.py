import numpy as np
import polars as pl
import pytest
from scipy import stats

import streamhawkes as sh

from support import assert_recovers, real_data, typed

ONE_WAY = typed([0.5, 0.3], [[0.3, 0.0], [0.1, 0.15]], [2])
EVENTS = sh.simulate(ONE_WAY, 600, seed=2)
FAINT = sh.simulate(typed([0.5, 0.3], [[0.3, 0.03], [0.1, 0.15]], [2]), 600, seed=2)
MARKS = np.random.default_rng(0).uniform(1, 2, len(FAINT))


def link(result, source, target):
    return result.links().filter(source=source, target=target).row(0, named=True)


def delayed(rates, weights, decays):
    kernel = sh.DelayedExpSum(weights=weights, decays=decays)
    return sh.Model(
        immigration=typed(rates, np.zeros((len(rates),) * 2), [1]).immigration, kernel=kernel
    )


@pytest.mark.parametrize("keywords", [{}, {"period": 7, "bins": 4, "marks": MARKS}])
def test_a_faint_links_p_value_is_half_that_of_a_fit_without_it(keywords):
    keywords = {"fixed": {"decays": 2} | ({"impact": 0.7} if keywords else {}), **keywords}
    result, without = (sh.fit(FAINT, mask=[[1, on], [1, 1]], **keywords) for on in (1, 0))
    statistic = 2 * (result.log_likelihood - without.log_likelihood)
    assert 0.01 < statistic < 2
    expected = stats.chi2.sf(statistic, 1) / 2
    assert link(result, "b", "a")["p_value"] == pytest.approx(expected, rel=1e-4)
    assert link(without, "b", "a")["p_value"] is None


def test_an_echo_that_stands_in_for_a_missing_time_scale_is_no_cause():
    weights = [[[0.5, 0.3], [0, 0]], [[0.5, 0], [0, 0]]]
    model = typed([0.02, 0.001], weights, [[[100, 0.5], [1, 1]], [[20, 1], [1, 1]]])
    result = sh.fit(sh.simulate(model, 20_000, seed=1), decays="pair")
    reverse = link(result, "b", "a")
    assert reverse["low"] > 0.2
    assert not reverse["is_real"]
    assert link(result, "a", "b")["is_real"]


def test_an_echo_with_the_larger_weight_does_not_lead():
    weights = [[[0.3, 0.55], [0, 0]], [[0.2, 0], [0, 0]]]
    model = typed([0.02, 0.001], weights, [[[100, 0.5], [1, 1]], [[20, 1], [1, 1]]])
    events = sh.simulate(model, 20_000, seed=1)
    result = sh.fit(events, decays="pair", fixed={"decays[a<-a][0]": 100, "decays[a<-b][0]": 0.5})
    lead = result.leads().row(0, named=True)
    assert (lead["leader"], lead["low"] > 0, lead["is_clear"]) == ("b", True, False)


def test_a_links_figures_are_those_of_the_fit():
    result = sh.fit(EVENTS)
    found, name = link(result, "a", "b"), "weights[b<-a][0]"
    assert found["weight"] == result.parameters[name]
    assert (found["low"], found["high"]) == pytest.approx(result.interval(name))
    assert found["delay"] == pytest.approx(np.log(2) / result.parameters["decays[0]"])
    ranked = result.links().sort("p_value")
    holm = np.maximum.accumulate(np.minimum(ranked["p_value"].to_numpy() * [4, 3, 2, 1], 1))
    np.testing.assert_allclose(ranked["adjusted_p_value"], holm)


def test_a_total_is_determined_where_its_parts_are_not():
    one, two = (sh.fit(EVENTS, fixed={"decays": [2.0] * order}) for order in (1, 2))
    assert two.standard_errors["weights[a<-a][0]"] == np.inf
    assert link(two, "a", "a")["high"] == pytest.approx(link(one, "a", "a")["high"], rel=1e-3)


def test_absent_links_among_twenty_types_are_called_real_at_the_stated_rate():
    frames = []
    for seed in range(2):
        rng = np.random.default_rng(seed)
        weights = rng.uniform(0.2, 0.3, (20, 20)) * (rng.random((20, 20)) < 0.08)
        immigration = sh.MultiPoisson(types=[f"t{k:02}" for k in range(20)], rates=[0.2] * 20)
        kernel = sh.MultiExpSum(weights=weights, decays=[3])
        events = sh.simulate(sh.Model(immigration=immigration, kernel=kernel), 2000, seed=seed)
        links = sh.fit(events, fixed={"decays": 3}).links().sort("target", "source")
        frames.append(links.with_columns(exists=weights.ravel() > 0))
    links = pl.concat(frames)
    absent = links.filter(exists=False)["p_value"]
    assert (absent < 0.05).mean() == pytest.approx(0.05, abs=3 * (0.05 / len(absent)) ** 0.5)
    assert (links["is_real"] == links["exists"]).all()


@pytest.mark.parametrize(
    "keywords",
    [
        {"decays": "pair"},
        {"order": 2},
        {"penalty": 20},
        {"method": "em"},
        {"rate": "smooth", "bandwidth": 500},
        {"family": "auto", "budget": 0},
        {"ties": "rounded", "seed": 1, "max_iterations": 3},
    ],
    ids=lambda keywords: next(iter(keywords)),
)
def test_each_kind_of_fit_finds_the_links_and_the_leader(keywords):
    events = sh.simulate(typed([0.5, 0.3], [[0.3, 0.0], [0.4, 0.25]], [2]), 800, seed=2)
    times = np.floor(events.times * 10) / 10 if "ties" in keywords else events.times
    result = sh.fit(times, types=events.types, **keywords)
    real = result.links().filter("is_real").select("source", "target").rows()
    assert sorted(real) == [("a", "a"), ("a", "b"), ("b", "b")]
    assert result.leads().select("leader", "follower", "is_clear").rows() == [("a", "b", True)]


def test_a_rare_type_does_not_lead_just_because_its_weight_is_larger():
    weights = np.array([[0.2, 0.6], [0.06, 0.2]])
    events = sh.simulate(typed((np.eye(2) - weights) @ [2, 0.2], weights, [5]), 4000, seed=1)
    result = sh.fit(events)
    assert link(result, "b", "a")["low"] > 5 * link(result, "a", "b")["high"]
    lead = result.leads().row(0, named=True)
    assert lead["low"] < 0 < lead["high"]
    assert lead["forward"] == pytest.approx(0.12 * 4000, rel=0.15)


def test_links_need_types_and_a_level():
    with pytest.raises(sh.ModelError, match="`types`"):
        sh.fit(EVENTS.times).links()
    with pytest.raises(sh.InputError, match="level is 5"):
        sh.fit(EVENTS).leads(5)
    assert sh.fit(EVENTS.times, types=["a"] * len(EVENTS)).leads().is_empty()


def test_a_delay_is_recovered_with_the_errors_of_the_filters_likelihood():
    def model(x):
        return delayed(x[[0, 5]], np.r_[x[1:5], x[6:10]].reshape(2, 2, 2), x[10:])

    true = np.array([0.5, 0.2, 0.1, 0.1, 0.1, 0.3, 0.1, 0.3, 0.1, 0.1, 1, 20])
    events = sh.simulate(model(true), 4000, seed=1)
    result = sh.fit(events, kernel="delayed")
    assert_recovers(result, rate=true[[0, 5]], decays=true[10:])
    assert result.log_likelihood == pytest.approx(sh.log_likelihood(result.model, events))
    point = np.array(list(result.parameters.values())[:-1])
    steps = np.linalg.cholesky(result.covariance[:-1, :-1]).T / 10
    losses = [result.log_likelihood - sh.log_likelihood(model(point + s), events) for s in steps]
    np.testing.assert_allclose(losses, 0.1**2 / 2, rtol=0.03)
    assert "a mean delay of 0.05" in result.summary().replace("0.049", "0.05")
    assert sh.fit(events, initial=result.model).model.kernel.kind == "delayed"


def test_each_pair_finds_its_own_delay_however_far_from_the_others():
    weights, decays = np.zeros((3, 3, 1)), np.ones((3, 3, 1))
    weights[1, 0], weights[2, 1], decays[1, 0], decays[2, 1] = 0.5, 0.5, 1000, 2
    events = sh.simulate(delayed([0.3, 0.1, 0.1], weights, decays), 3000, seed=1)
    real = sh.fit(events, kernel="delayed", decays="pair").links().filter("is_real").sort("source")
    assert real.select("source", "target").rows() == [("a", "b"), ("b", "c")]
    np.testing.assert_allclose(real["delay"], [0.92e-3, 0.46], rtol=0.15)


def test_a_follower_of_real_trades_has_its_delay_and_no_reverse_link():
    trades = sh.read_events(real_data("lobster_goog.csv"), time=1, where={2: [4, 5]}).times
    copies = trades[np.random.default_rng(0).random(len(trades)) < 0.3] + 0.008
    times = np.r_[trades, copies]
    types = np.repeat(["leader", "follower"], [len(trades), len(copies)])[np.argsort(times)]
    result = sh.fit(np.sort(times), types=types, kernel="delayed", order=3)
    assert link(result, "leader", "follower")["delay"] == pytest.approx(0.008, rel=0.25)
    assert not link(result, "follower", "leader")["is_real"]
