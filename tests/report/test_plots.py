"""The plots, and the figures behind them."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

import streamhawkes as sh
from streamhawkes import report
from streamhawkes.report import _replay
from streamhawkes.report._subject import Subject
from streamhawkes.report._words import length, number
from streamhawkes.report.page._tables import explain, parameters_of
from streamhawkes.report.page._verdict import describe
from streamhawkes.report.plots._axes import clock
from streamhawkes.report.plots._checks import calibration

from support import MODELS, first_events, hawkes, renewal, typed

STEADY = sh.Poisson(rate=0.5)
ALL = MODELS | {
    "histogram": sh.Model(
        immigration=STEADY, kernel=sh.Histogram(edges=[0, 1, 2], weights=[0, 0.5])
    ),
    "spline": sh.Model(immigration=STEADY, kernel=sh.Spline(edges=[0, 1, 2], weights=[0.2, 0.3])),
    "critical": sh.Model(immigration=STEADY, kernel=sh.Critical(weights=[1], decays=[0.2])),
    "smooth": sh.Model(
        immigration=sh.Poisson(rate=sh.SmoothRate(start=0, end=60, rates=[1, 2], bandwidth=5))
    ),
    "marked": sh.Model(
        immigration=STEADY,
        kernel=sh.ExpSum(weights=[0.5], decays=[2]),
        impact=sh.Impact(form="power", coefficient=1, marks=[1, 3]),
    ),
    "clockwork": renewal("weibull", 1000.0, 1.0, None),
    "idle kernel": hawkes(0.5, [0.0], [1.0]),
    "typed": typed([0.3, 0.2], [[0.3, 0.0], [0.4, 0.1]], [3.0]),
    "many types": typed([0.1] * 8, np.full((8, 8), 0.05), [3.0]),
    "unlinked": sh.Model(immigration=sh.MultiPoisson(types=["a", "b"], rates=[0.5, 0.5])),
}
PLOTS = [getattr(report, name) for name in report.__all__ if name.startswith("plot_")]
OPTIONAL = ("plot_kernel", "plot_burst_kernel", "plot_renewal", "plot_rate", "plot_network")


def draw(plot, result, **options):
    ax = Figure().add_subplot()
    plot(ax, result, **options)
    return ax


def checked(model, end=60.0, seed=1):
    return sh.goodness_of_fit(model, sh.simulate(model, end, seed=seed), 0, end)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("name", ALL)
@pytest.mark.slow
def test_every_model_can_be_drawn_and_described(name):
    subject, refused = Subject(checked(ALL[name])), set()
    for plot in PLOTS:
        try:
            ax = draw(plot, subject)
        except sh.ModelError:
            refused.add(plot.__name__)
            continue
        assert ax.has_data()
        assert all(np.isfinite(line.get_xydata()).all() for line in ax.lines)
    assert refused <= set(OPTIONAL)
    assert ("plot_kernel" in refused) == (ALL[name].branching_ratio == 0)
    assert "nan" not in describe(subject)
    assert all(
        any(explain(subject.model, *item, False)) for item in parameters_of(subject.model).items()
    )


@pytest.mark.parametrize("name", ["hawkes", "gamma", "arma", "periodic", "typed"])
def test_the_replay_is_what_a_state_says_event_by_event(name, monkeypatch):
    monkeypatch.setattr(_replay, "CHUNK", 7)
    model, horizon = ALL[name], 2.0
    runs = [sh.simulate(model, 30.0, seed=seed) for seed in (1, 2)]
    windows = sh.goodness_of_fit(model, runs, 0, 30.0)._windows
    probes = np.array([1e-3, 7.0, 19.5, 30.0])
    found = _replay.replay(model, windows, np.repeat([0, 1], 4), np.tile(probes, 2), horizon)
    rows, total = {name: [] for name in vars(found)}, 0.0
    for window in windows:
        state = sh.track(model, 0)
        for k, time in enumerate([*window.times, 30.0]):
            for probe in probes[(probes > state.time) & (probes <= time)]:
                rows["compensator"].append(total + state.compensator(probe))
                rows["intensity"].append(state.intensity(probe))
            total += state.compensator(time)
            if k < len(window.times):
                rows["waits"].append(1 - state.survival(time - state.time))
                state.update(time, window.types[window.codes[k]] if window.types else None)
            if time + horizon <= 30:
                rows["expected"].append(state.expected_count(horizon))
                rows["arrived"].append(sum(time < t <= time + horizon for t in window.times))
    for name, wanted in rows.items():
        assert getattr(found, name) == pytest.approx(wanted, rel=1e-6)


def test_a_long_record_is_forecast_from_evenly_spread_stretches(monkeypatch):
    result = checked(MODELS["hawkes"], 1e4)
    whole = Subject(result).replayed
    monkeypatch.setattr(_replay, "_MOST_FORECASTS", 1000)
    some = Subject(result).replayed
    kept = np.arange(len(whole.expected)) % 4096 < 4096 * 1000 // result.events
    assert some.expected == pytest.approx(whole.expected[kept])
    assert some.waits == pytest.approx(whole.waits)


def test_the_count_intervals_allow_for_overlapping_horizons():
    scores = []
    for seed in range(40):
        replayed = Subject(checked(MODELS["hawkes"], 3000.0, seed)).replayed
        forecast, came, errors = calibration(replayed.expected, replayed.arrived)
        scores.append(((came - forecast) / errors)[4])
    assert np.std(scores) == pytest.approx(1, abs=3 / 80**0.5)


def test_a_wrong_model_is_off_the_calibration_line():
    times = first_events(MODELS["poisson"], 5000, 1)
    result = sh.goodness_of_fit(sh.Model(immigration=sh.Poisson(rate=1.4)), times)
    ((forecast, came),) = (
        draw(report.plot_count_calibration, result, horizon=10).lines[0].get_xydata()
    )
    assert forecast == pytest.approx(14)
    assert came == pytest.approx(7, abs=4 * 7 / 5000**0.5)
    covered = draw(report.plot_wait_coverage, result).lines[-1].get_xydata()[100]
    assert covered == pytest.approx([50, 100 * (1 - 0.5**0.5) - 50], abs=4 * 50 / 5000**0.5)


def test_the_autocorrelations_are_those_of_the_test():
    result = checked(ALL["typed"], 300.0)
    values = np.array(
        [bar.get_height() for bar in draw(report.plot_autocorrelation, result).containers[0]]
    )
    n = len(result.residuals)
    statistic = n * (n + 2) * np.sum(values**2 / (n - np.arange(1, result.lags + 1)))
    assert statistic == pytest.approx(result.ljung_box_statistic)


def test_the_qq_plot_keeps_the_tail_of_many_residuals():
    result = checked(MODELS["poisson"], 1e5)
    wanted, found = draw(report.plot_qq, result).lines[-1].get_xydata().T
    assert len(found) <= 300
    assert found[-10:].tolist() == np.sort(result.residuals)[-10:].tolist()
    assert wanted[-1] == pytest.approx(-np.log(1 - 0.5 ** (1 / len(result.residuals))))


def test_the_renewal_plot_is_the_laws_hazard():
    ages, rates = draw(report.plot_renewal, checked(renewal("gamma", 3.0, 0.5))).lines[0].get_data()
    law = stats.gamma(3.0, scale=0.5)
    assert rates == pytest.approx(law.pdf(ages) / law.sf(ages))


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_kernels_axes_follow_the_time_unit(unit):
    times = first_events(MODELS["hawkes"], 50, 1)
    plain, scaled = (
        draw(report.plot_kernel, sh.goodness_of_fit(hawkes(1 / u, [0.5], [2 / u]), times * u))
        for u in (1.0, unit)
    )
    assert (scaled.get_xscale(), scaled.get_yscale()) == ("log", "log")
    assert np.array(scaled.get_xlim()) / unit == pytest.approx(plain.get_xlim())


@pytest.mark.filterwarnings("error")
def test_a_date_axis_has_a_few_ticks_at_any_span():
    ax = Figure(figsize=(4.7, 3)).add_subplot()
    for span in np.geomspace(2, 3e9, 150):
        (low, high), _ = clock(ax, 1_700_000_000 * 10**9, np.array([0, span]))
        ax.set_xlim(low, high)
        assert 2 <= sum(low <= tick <= high for tick in ax.get_xticks()) <= 6


def test_a_link_runs_from_the_parents_type_to_the_childs():
    result = checked(ALL["typed"])
    assert draw(report.plot_kernel, result).get_legend().get_texts()[0].get_text() == "a → b"
    assert "from “a” to “b”, with 0.4 offspring" in describe(Subject(result))
    ax = draw(report.plot_network, result)
    arrow = max(ax.lines, key=lambda line: line.get_linewidth()).get_xdata()
    a, b = (node.get_xdata()[0] for node in ax.lines[-2:])
    assert np.sign(arrow[-1] - arrow[0]) == np.sign(b - a)


def test_the_matrix_colours_only_real_links_under_names_that_can_be_told_apart():
    names = [f"plant.north.line.sensors.{name}" for name in ("a", "b", "c", "d")]
    weights = 0.4 * np.roll(np.eye(4), 1, axis=0)
    immigration = sh.MultiPoisson(types=names, rates=[0.3] * 4)
    model = sh.Model(immigration=immigration, kernel=sh.MultiExpSum(weights=weights, decays=[3]))
    result = sh.fit(sh.simulate(model, 600, seed=1))
    assert np.count_nonzero(result.model.kernel.branching_matrix) > 4
    ax = draw(report.plot_network, result)
    assert ((ax.images[0].get_array() > 0) == (weights > 0)).all()
    assert [text.get_text() for text in ax.get_yticklabels()] == ["…a", "…b", "…c", "…d"]
    assert "4 of 16 links are real" in report.html_of(result, None)


def test_the_matrix_keeps_names_as_text():
    names = [rf"$\bad{k}$" for k in range(8)]
    immigration = sh.MultiPoisson(types=names, rates=[0.1] * 8)
    ax = draw(
        report.plot_network,
        checked(sh.Model(immigration=immigration, kernel=ALL["many types"].kernel)),
    )
    ax.figure.draw_without_rendering()
    assert [text.get_text() for text in ax.get_xticklabels()] == names


@pytest.mark.parametrize("name", ["hawkes", "typed", "marked"])
def test_a_check_names_the_parameters_as_a_fit_does(name):
    result = sh.fit(sh.simulate(ALL[name], 300.0, seed=1))
    assert parameters_of(result.model) == pytest.approx(result.parameters)


def test_numbers_and_lengths_read_plainly():
    assert [number(x) for x in (0.12345, 999.7, 12345.6, 2e-7, -0.0)] == [
        "0.123",
        "1,000",
        "12,346",
        "2e-7",
        "0",
    ]
    assert [length(x, True) for x in (0.02, 90, 600, 864_000)] == [
        "20 ms",
        "90 s",
        "10 min",
        "10 days",
    ]
