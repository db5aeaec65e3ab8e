import json
import re
import subprocess
import sys

import numpy as np
import pytest

import streamhawkes as sh

from support import MODELS, cli, real_data, typed


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A model file, and events that the command line simulated from it."""
    folder = tmp_path_factory.mktemp("cli")
    MODELS["hawkes"].save(folder / "m.json")
    done = cli("simulate", "m.json", "--end", 3000, "--seed", 1, "-o", "e.csv", cwd=folder)
    assert (done.returncode, done.stdout) == (0, "")
    (folder / "broken.json").write_text('{"format": 1, ')
    (folder / "few.csv").write_text("time\n1\n2\n")
    (folder / "nan.csv").write_text("time\n1\n2\nNaN\n4\n")
    (folder / "boom.json").write_text((folder / "m.json").read_text().replace("0.4", "4"))
    return folder


def test_simulate_writes_the_librarys_events_exactly(folder):
    written = np.loadtxt(folder / "e.csv", skiprows=1)
    assert written.tolist() == sh.simulate(MODELS["hawkes"], 3000, seed=1).tolist()


@pytest.mark.slow
def test_fit_prints_one_object_and_saves_the_model(folder):
    flags = ["--fix", "decays=,50", "--start", 0, "--end", 3000, "--json", "-o", "fit.json"]
    printed = json.loads(cli("fit", "e.csv", *flags, cwd=folder).stdout)
    times = sh.read_events(folder / "e.csv")
    expected = sh.fit(times, fixed={"decays": [None, 50]}, start=0, end=3000)
    assert printed["aic"] == pytest.approx(expected.aic)
    assert (printed["events"], printed["converged"]) == (len(times), True)
    assert printed["model"] == sh.load(folder / "fit.json").to_dict()


@pytest.mark.slow
def test_check_accepts_the_true_model(folder):
    assert "Neither test rejects" in cli("check", "e.csv", "--model", "m.json", cwd=folder).stdout


@pytest.mark.slow
def test_binance_trades_are_calibrated_and_streamed(tmp_path):
    file, model = real_data("binance_trades.csv"), tmp_path / "m.json"
    fitted = cli("fit", file, "--time", "timestamp", "--order", 3, "-o", model)
    assert "5,648 events over 2.1 h: converged" in fitted.stdout
    ran = cli("run", file, "--time", "timestamp", "--model", model)
    records = [json.loads(line) for line in ran.stdout.splitlines()]
    assert len(records) == 5648
    assert np.mean([record["residual"] for record in records[1:]]) == pytest.approx(1, abs=1e-5)
    assert "horizon of" in ran.stderr
    assert "merged 4351" in ran.stderr.replace(",", "")


@pytest.mark.parametrize(
    ("file", "reading", "fitting", "count"),
    [
        ("grasshopper_spikes.txt", "", "--family renewal", 929),
        ("usgs_landers.csv", "", "--family arma", 3065),
        ("usgs_landers.csv", "--mark mag", "", 3065),
        ("binance_trades.csv", "--time timestamp --type side", "--order 2 --linear", None),
    ],
)
@pytest.mark.slow
def test_real_files_are_fitted_and_streamed(file, reading, fitting, count, tmp_path):
    common = [real_data(file), *reading.split()]
    fitted = cli("fit", *common, *fitting.split(), "--json", "-o", "m.json", cwd=tmp_path)
    events = json.loads(fitted.stdout)["events"]
    ran = cli("run", *common, "--model", "m.json", cwd=tmp_path)
    records = [json.loads(line) for line in ran.stdout.splitlines()]
    assert len(records) == events == (count or events)
    assert np.mean([r["residual"] for r in records[1:]]) == pytest.approx(1, abs=0.05)
    for name in ("expected_wait", "expected_count", "linear_count"):
        assert None not in [record[name] for record in records]


@pytest.mark.slow
def test_a_typed_model_is_simulated_to_a_file_and_fitted_back(tmp_path):
    typed([0.5, 0.3], [[0.3, 0.0], [0.4, 0.15]], [2]).save(tmp_path / "m.json")
    cli("simulate", "m.json", "--end", 2000, "--seed", 1, "-o", "e.csv", cwd=tmp_path)
    flags = "--type", "type", "--link", "a=a,b", "--link", "b=b", "--json"
    printed = json.loads(cli("fit", "e.csv", *flags, cwd=tmp_path).stdout)
    assert printed["parameters"]["weights[a<-b][0]"] == 0
    error = printed["standard_errors"]["weights[b<-a][0]"]
    assert printed["parameters"]["weights[b<-a][0]"] == pytest.approx(0.4, abs=4 * error)


@pytest.mark.slow
def test_an_mcem_fit_is_converted_so_that_it_can_be_streamed(tmp_path):
    MODELS["arma"].save(tmp_path / "m.json")
    cli("simulate", "m.json", "--end", 250, "--seed", 1, "-o", "e.csv", cwd=tmp_path)
    flags = "--family arma --method mcem --burst-kernel histogram --burst-order 3 --samples 3"
    fitted = cli(
        "fit", "e.csv", *flags.split(), "--exponential-bursts", "-o", "f.json", cwd=tmp_path
    )
    assert "nats an event" in fitted.stderr
    assert len(sh.load(tmp_path / "f.json").immigration.kernel.decays) == 1


@pytest.mark.slow
def test_the_demo_recovers_its_model_and_beats_poisson(tmp_path):
    shown = cli("demo", cwd=tmp_path).stdout
    true, recovered, error = re.search(r"branching_ratio +(\S+) +(\S+) +(\S+)", shown).groups()
    assert float(recovered) == pytest.approx(float(true), abs=4 * float(error))
    times = sh.simulate(MODELS["hawkes"], 40_000, seed=1)
    ideal = sh.goodness_of_fit(MODELS["hawkes"], times[times > 20_000]).gain
    gain = float(re.search(r"Gain over a Poisson forecast: (\S+)", shown)[1])
    assert gain == pytest.approx(ideal, abs=0.002)


@pytest.mark.parametrize(
    ("args", "message"),
    [
        ("fit absent.csv", "absent.csv"),
        ("fit e.csv --time when", "when"),
        ("fit few.csv", "too few events"),
        ("fit nan.csv", "line 4"),
        ("fit e.csv --fix decays=fast", "give a number"),
        ("fit e.csv -o nowhere/m.json", "nowhere/m.json: there is no folder"),
        ("check e.csv --model broken.json", "broken.json line 1"),
        ("run e.csv --model m.json --emit speed", "unknown field 'speed'"),
        ("run e.csv --model m.json --to e.csv", "the source itself"),
        ("simulate boom.json --end 100 --max-events 1000", "explosive"),
    ],
)
@pytest.mark.slow
def test_bad_input_gets_one_line_and_no_traceback(folder, args, message):
    done = cli(*args.split(), cwd=folder)
    assert (done.returncode, done.stdout) == (1, "")
    assert "Traceback" not in done.stderr
    assert re.fullmatch(f"error: .*{re.escape(message)}.*", done.stderr.splitlines()[-1])


def test_help_loads_nothing_slow():
    args = [sys.executable, "-X", "importtime", "-m", "streamhawkes", "run", "--help"]
    done = subprocess.run(args, capture_output=True, text=True)
    assert "horizon" in done.stdout
    assert not re.search(r"\| +(numba|numpy|polars|scipy)$", done.stderr, re.MULTILINE)


@pytest.mark.parametrize(("name", "flag"), [("fit", "--family"), ("run", "--checkpoint")])
def test_help_shows_the_few_options_that_matter_before_the_groups(name, flag):
    text = cli(name, "--help").stdout
    first = re.findall(r"^│ (--[\w-]+)", text[: text.index("─ Input ─")].split("╰")[1], re.M)
    assert {flag, "--time", "--key"} <= set(first)
    assert len(first) < 10
