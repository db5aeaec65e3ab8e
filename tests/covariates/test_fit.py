"""Covariates offline: the likelihood, the fit and its guards."""

import json
import math

import numpy as np
import polars as pl
import pytest
from covariates.cases import KERNEL, TRUE, mixed_case, one_feed, signal_case
from typer.testing import CliRunner

import streamhawkes as sh
from streamhawkes.cli._app import app

import naive_covariates as naive


@pytest.fixture(scope="module")
def fitted():
    times, table = signal_case()
    return sh.fit(times, covariates=table)


@pytest.mark.parametrize("rate", [0.8, sh.PeriodicRate(period=7, rates=[0.3, 1.5, 0, 0.9])])
def test_the_likelihood_is_that_of_direct_sums(rate):
    model, times, table = mixed_case(rate)
    slow = naive.log_likelihood(model, times, table, 0, 60, rate_edges=np.arange(0, 60, 1.75))
    assert sh.log_likelihood(model, times, 0, 60, covariates=table) == pytest.approx(slow, abs=1e-9)


def test_a_signal_is_not_taken_for_self_excitation(fitted):
    assert sh.fit(signal_case()[0]).model.branching_ratio > 0.6
    assert fitted.model.branching_ratio == pytest.approx(0.3, abs=0.03)
    assert fitted.parameters["effects[signal]"] == pytest.approx(0.8, abs=0.05)
    assert fitted.converged
    assert not fitted.warnings
    assert fitted.goodness_of_fit().ks_p_value > 0.01


def test_rows_that_where_leaves_out_give_the_same_fit_as_a_table(fitted):
    feed = one_feed(*signal_case())
    again = sh.fit(sh.read_events(feed, where={"kind": "trade"}, covariate="signal"))
    assert again.parameters == pytest.approx(fitted.parameters, rel=1e-6)


def test_rows_that_are_no_events_need_no_type_and_no_mark():
    feed = one_feed(
        [1.0, 3.0], pl.DataFrame({"time": [2.0], "x": [1]}), side=["a", "b"], size=[5, 7]
    )
    events = sh.read_events(feed, where={"kind": "trade"}, type="side", mark="size", covariate="x")
    assert (events.types.tolist(), events.marks.tolist()) == (["a", "b"], [5, 7])


def test_an_effect_is_in_the_unit_of_its_column(fitted):
    times, table = signal_case()
    other = sh.fit(times, covariates=table.with_columns(signal=5000 - 100 * pl.col("signal")))
    low, high = fitted.interval("effects[signal]")
    assert other.interval("effects[signal]") == pytest.approx((-high / 100, -low / 100), rel=1e-3)
    assert other.log_likelihood == pytest.approx(fitted.log_likelihood, abs=1e-5)


def test_em_reaches_the_same_optimum_and_a_fixed_effect_stays():
    times, table = signal_case(1500)
    best, em = (sh.fit(times, covariates=table, method=method) for method in ("mle", "em"))
    assert em.log_likelihood == pytest.approx(best.log_likelihood, abs=1e-3)
    held = sh.fit(times, covariates=table, fixed={"effects[signal]": -0.2})
    assert held.parameters["effects[signal]"] == pytest.approx(-0.2)
    assert held.standard_errors["effects[signal]"] == 0


def test_flags_and_categories_have_an_effect_each_beside_a_periodic_rate():
    rng = np.random.default_rng(3)
    table = pl.DataFrame({
        "time": np.arange(0.0, 3000, 7),
        "sky": rng.choice(["clear", "rain", "snow"], 429, p=[0.6, 0.25, 0.15]),
        "holiday": rng.random(429) < 0.3,
    })  # fmt: skip
    truth = {"sky=rain": -0.5, "sky=snow": -1.2, "holiday": 0.4}
    effects = [
        sh.Effect(
            column=name.partition("=")[0],
            category=name[4:] if "=" in name else None,
            coefficient=value,
        )
        for name, value in truth.items()
    ]
    law = sh.Poisson(rate=sh.PeriodicRate(period=24, rates=[0.5, 2]))
    times = sh.simulate(
        sh.Model(immigration=law, kernel=KERNEL, effects=effects), 3000, seed=1, covariates=table
    )
    result = sh.fit(times, covariates=table, period=24, bins=2)
    for name, value in truth.items():
        low, high = result.interval(f"effects[{name}]", 0.999)
        assert low < value < high < low + 0.8


def test_a_value_that_comes_with_an_event_holds_only_after_it():
    model = sh.Model(immigration=sh.Poisson(rate=1), effects=[sh.Effect(column="x", coefficient=1)])
    rows = [{"time": 1.0, "x": 2.0}, {"time": 3.0, "x": None}, {"time": 4.0, "x": 9.0}]
    assert sh.log_likelihood(model, rows, 0) == pytest.approx(2 + 2 - 1 - 3 * math.exp(2))


def test_a_value_far_outside_the_fit_counts_as_the_nearest_seen(fitted):
    (effect,) = fitted.model.effects
    far, near = (
        sh.log_likelihood(fitted.model, [1, 2], 0, covariates={"time": [0.0], "signal": [value]})
        for value in (1e30, effect.high)
    )
    assert far == near


def test_constant_and_collinear_columns_are_named_and_left_out():
    times, table = signal_case(1500)
    result = sh.fit(times, covariates=table.with_columns(still=7, twice=2 * pl.col("signal") + 1))
    assert [effect.name for effect in result.model.effects] == ["signal"]
    assert "'still' never changes" in result.warnings[0]
    assert "'twice' follows from 'signal'" in result.warnings[1]


def test_text_among_numbers_is_refused_by_name():
    times, table = signal_case(1500)
    text = table.with_columns(table["signal"].cast(str).scatter(3, "trace"))
    with pytest.raises(sh.InputError, match="'signal' has 'trace' where it needs a number"):
        sh.fit(times, covariates=text)


def test_a_model_refuses_events_without_its_covariate_by_name(fitted):
    for call in (sh.log_likelihood, sh.goodness_of_fit, sh.decluster):
        for events in ([1.0, 2.0], [{"time": 1.0, "other": 2}], pl.DataFrame({"time": [1.0]})):
            with pytest.raises(sh.InputError, match="covariate 'signal' is needed"):
                call(fitted.model, events)
    with pytest.raises(sh.InputError, match="covariate 'signal' is needed"):
        sh.simulate(fitted.model, 10)
    with pytest.raises(sh.InputError, match="`covariates` cannot go with `lone_state`"):
        sh.track(fitted.model)


def test_a_table_that_ends_early_is_stale(fitted, caplog):
    times, table = signal_case()
    sh.log_likelihood(fitted.model, times, covariates=table.head(len(table) // 2))
    assert "'signal' was stale or not known at" in caplog.text


@pytest.mark.parametrize(
    "keywords", [{"family": "renewal"}, {"rate": "smooth"}, {"ties": "rounded"}]
)
def test_what_cannot_use_them_is_refused(keywords):
    times, table = signal_case(1500)
    with pytest.raises(sh.InputError, match="`covariates` cannot go with"):
        sh.fit(times, covariates=table, **keywords)


def test_only_a_model_with_effects_has_the_new_format(fitted):
    assert sh.Model.from_dict(json.loads(json.dumps(fitted.model.to_dict()))) == fitted.model
    assert fitted.model.to_dict()["format"] == 3
    plain = TRUE.model_copy(update={"effects": ()}).to_dict()
    assert (plain["format"], "effects" in plain) == (1, False)


def test_declustering_finds_the_share_of_immigrants(fitted):
    times, table = signal_case()
    causes = sh.decluster(fitted.model, times, covariates=table)
    assert causes.p_offspring.mean() == pytest.approx(fitted.model.branching_ratio, abs=1e-3)


def test_a_scheduled_moment_has_an_effect_that_fades():
    news = {"time": np.arange(50.0, 4000, 100), "news": np.ones(40)}
    effect = sh.Effect(column="news", coefficient=2.0, half_life=5)
    model = sh.Model(immigration=sh.Poisson(rate=1), kernel=KERNEL, effects=[effect])
    times = sh.simulate(model, 4000, seed=2, covariates=news)
    fits = {h: sh.fit(times, covariates=news, fading={"news": h}) for h in (2, 5, 12)}
    assert min(fits, key=lambda half_life: fits[half_life].aic) == 5
    low, high = fits[5].interval("effects[news]", 0.999)
    assert low < 2 < high


def test_a_value_that_comes_during_a_closure_holds_from_the_opening():
    clock = sh.Clock(unit="s", hours="09:00-10:00")
    effects = [sh.Effect(column="x", coefficient=1)]
    model = sh.Model(immigration=sh.Poisson(rate=0.001), clock=clock, effects=effects)
    events = np.array(["2024-01-02T09:30", "2024-01-03T09:10"], "datetime64[s]")
    table = {"time": ["2024-01-02T00:00", "2024-01-02T20:00"], "x": [0, 1]}
    expected = math.log(0.001 * math.e) - 0.001 * (1800 + 600 * math.e)
    assert sh.log_likelihood(model, events, covariates=table) == pytest.approx(expected)


def test_sparse_keys_share_the_effect_and_each_has_its_own_values():
    tables = {f"k{k}": signal_case(60, seed=k)[1] for k in range(12)}
    times = {
        key: sh.simulate(TRUE, 60, seed=k, covariates=table)
        for k, (key, table) in enumerate(tables.items())
    }
    table = pl.concat(rows.with_columns(key=pl.lit(key)) for key, rows in tables.items())
    fleet = sh.fit(times, covariates=table, per_key=True).models
    (shared,) = fleet.default.effects
    assert shared.coefficient == pytest.approx(0.8, abs=0.4)
    sparsest = min(times, key=lambda key: len(times[key]))
    assert fleet[sparsest].effects == (shared,)
    assert len(sh.check_fleet(fleet, times, covariates=table).keys) == 12


def test_the_commands_fit_check_simulate_and_report(tmp_path):

    def run(*words):
        result = CliRunner().invoke(app, list(map(str, words)))
        assert result.exit_code == 0, result.output
        return result.stdout

    times, table = signal_case(1500)
    feed, known, model = (tmp_path / name for name in ("feed.csv", "table.csv", "model.json"))
    one_feed(times, table).write_csv(feed)
    table.write_csv(known)
    where, page = ("--where", "kind=trade"), tmp_path / "report.html"
    fit = json.loads(
        run("fit", feed, *where, "--covariate", "signal", "-o", model, "--json", "--report", page)
    )
    assert "effects[signal]" in page.read_text()
    for source in ((), ("--covariates", known)):
        check = json.loads(run("check", feed, *where, "-m", model, "--json", *source))
        assert check["log_likelihood"] == pytest.approx(fit["log_likelihood"])
    assert run("simulate", model, "--end", 100, "--covariates", known).count("\n") > 20


def test_a_typed_fit_finds_each_types_effect_and_no_false_link():
    _, table = signal_case(3000)
    model = sh.Model(
        immigration=sh.MultiPoisson(types=["buy", "sell"], rates=[0.6, 0.4]),
        kernel=sh.MultiExpSum(weights=[[[0.3], [0]], [[0], [0.2]]], decays=[[[2.0]] * 2] * 2),
        effects=[sh.Effect(column="signal", coefficient=(0.8, 0.4))],
    )
    events = sh.simulate(model, 3000, seed=4, covariates=table)
    result = sh.fit(events, covariates=table)
    for name, value in {"effects[signal][buy]": 0.8, "effects[signal][sell]": 0.4}.items():
        low, high = result.interval(name, 0.999)
        assert low < value < high < low + 0.3
    assert sh.log_likelihood(result.model, events, covariates=table) == pytest.approx(
        result.log_likelihood
    )
    assert result.links(0.999).filter("is_real")["source"].to_list() == ["buy", "sell"]
    causes = sh.decluster(result.model, events, covariates=table)
    assert causes.p_offspring.mean() == pytest.approx(0.27, abs=0.04)
