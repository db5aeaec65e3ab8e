"""The HTML page: what it says, what it holds, and that users' text stays text."""

import re
import subprocess
import sys
from dataclasses import replace
from html.parser import HTMLParser

import matplotlib
import numpy as np
import pytest

import streamhawkes as sh
from streamhawkes.model import Traits, traits_of
from streamhawkes.report import write_report

from support import MODELS, first_events, hawkes, real_data, typed

NAMES = ["<script>alert(1)</script>", "=1+1", "$x$", "_a&amp;", r"$\frac$", "約定"]


class Page(HTMLParser):
    """A page as a browser parses it."""

    def __init__(self, source):
        super().__init__()
        self.source, self.elements, self.pieces = source, [], []
        self.feed(source)
        self.text = " ".join(text for owner, text in self.pieces if owner != "style")

    def handle_starttag(self, tag, attrs):
        self.elements.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.pieces.append((self.elements[-1][0] if self.elements else "", data))

    def texts(self, tag):
        return [text for owner, text in self.pieces if owner == tag]


@pytest.fixture
def page_of(tmp_path):
    def write(result, **options):
        write_report(result, tmp_path / "report.html", **options)
        page = Page((tmp_path / "report.html").read_text("utf-8"))
        assert not re.search(r"\bnan\b", page.text, re.IGNORECASE)
        return page

    return write


@pytest.fixture(scope="module")
def fitted():
    return sh.fit(first_events(MODELS["hawkes"], 3000, 1), order=2)


@pytest.mark.slow
def test_a_fits_page_has_every_part_and_needs_nothing_else(fitted, page_of):
    settings = matplotlib.rcParams.copy()
    page = page_of(fitted)
    assert dict.__eq__(matplotlib.rcParams, settings)
    assert page.texts("h2")[0] == "The model passes both tests"
    assert len(page.texts("h3")) == 8
    assert set(fitted.parameters) < set(page.texts("td"))
    assert f"± {fitted.standard_errors['rate']:.2g}" in page.texts("td")
    assert "events per time unit" in page.texts("td")
    assert "script" not in dict(page.elements)
    assert "://" not in page.source
    ids = [attributes["id"] for _, attributes in page.elements if "id" in attributes]
    assert len(ids) == len(set(ids))
    assert set(re.findall(r'(?:url\(|href=")#(\w+)', page.source)) <= set(ids)
    assert all(
        s.startswith(("#", "data:")) for s in re.findall('(?:href|src)="(.*?)"', page.source)
    )


@pytest.mark.parametrize("count", [3, 6], ids=["arrows", "matrix"])
@pytest.mark.slow
def test_names_stay_text(count, page_of):
    model = typed([0.3] * count, 0.5 * np.roll(np.eye(count), 1, axis=0), [3.0])
    events = sh.simulate(model, 150, seed=1)
    result = sh.fit(events.times, types=np.array(NAMES)[events.codes])
    title = "</title><script>$x$\x00\udcff.csv"
    page = page_of(replace(result, warnings=("<img src=x>",)), title=title)
    assert not {"script", "img"} & dict(page.elements).keys()
    assert page.texts("h1") == page.texts("title") == [r"</title><script>$x$\x00\udcff.csv"]
    assert set(NAMES[:count]) < set(page.texts("td"))
    assert set(NAMES[1:count]) < set(page.texts("text"))
    assert any(text.startswith("<script") for text in page.texts("text"))


@pytest.mark.parametrize(
    ("rate", "events", "headline"),
    [
        (1.0, 50, "Not rejected, but on few events"),
        (1.03, 100_000, "Rejected, but the misfit is small"),
        (1.5, 1000, "The tests reject the model; its counts are too high"),
        (0.0, 50, "The model rules out an event that happened"),
    ],
)
@pytest.mark.slow
def test_the_verdict_weighs_the_size_of_the_misfit(rate, events, headline, page_of):
    times = np.cumsum(np.random.default_rng(1).exponential(size=events))
    page = page_of(sh.goodness_of_fit(sh.Model(immigration=sh.Poisson(rate=rate)), times))
    assert page.texts("h2")[0] == headline
    assert "Std. error" not in page.text
    assert "The kernel" not in page.texts("h3")
    assert len(page.source) < 400_000


@pytest.mark.parametrize(
    ("name", "part"),
    [
        ("weibull", "The renewal law"),
        ("contagion", "The burst kernel"),
        ("periodic", "The outside rate"),
    ],
)
@pytest.mark.slow
def test_a_model_brings_its_own_plot(name, part, page_of):
    times = first_events(MODELS[name], 200, 1)
    assert part in page_of(sh.goodness_of_fit(MODELS[name], times, 0)).texts("h3")


def test_the_ranking_and_the_warnings_are_shown(page_of):
    times = np.sqrt(np.sort(np.random.default_rng(1).random(400)))
    result = sh.fit(times, "auto", budget=1e-3)
    page = page_of(result)
    assert result.warnings
    assert all(row.name in page.text for row in result.ranking)
    run_on = "".join(text for _, text in page.pieces)
    assert all(warning[1:].replace("`", "") in run_on for warning in result.warnings)


def test_dated_realisations_are_shown_with_dates_and_seconds(page_of):
    offsets = (first_events(MODELS["hawkes"], 300, 1) * 1e9).astype("timedelta64[ns]")
    days = [np.datetime64(f"2024-03-0{day}T09:30") + offsets - offsets[0] for day in (4, 5)]
    page = page_of(sh.fit(days))
    assert "in 2 realisations" in page.text
    assert "from 2024-03-04 09:30:00 to 2024-03-05 09:3" in page.text
    assert "events per s" in page.texts("td")
    assert "time unit" not in page.text


def test_two_events_are_too_few_to_test_but_not_to_show(page_of):
    page = page_of(sh.fit([1.0, 2.5], order=0, start=0, end=3))
    assert page.texts("h2")[0] == "Too few events to test the model"


def test_an_explosive_model_is_called_so(page_of):
    times = first_events(MODELS["hawkes"], 200, 1)
    page = page_of(sh.goodness_of_fit(hawkes(0.5, [3.0], [1e4]), times))
    assert "no steady state" in page.text
    assert "the forecasts explode" in page.text


@pytest.mark.slow
def test_a_real_catalogue_is_shown_with_its_years(page_of):
    page = page_of(sh.fit(sh.read_events(real_data("usgs_europe.csv"))))
    assert {"2000", "time (UTC)"} < set(page.texts("text"))


def test_a_refusal_says_why_and_keeps_the_old_page(fitted, tmp_path):
    path = tmp_path / "report.html"
    path.write_text("old")
    bursts = sh.ShotNoise(rate=1, kernel=sh.Omori(weight=1, exponent=2, offset=1))
    with pytest.raises(sh.ModelError, match=r"(?i)omori"):
        write_report(replace(fitted, model=sh.Model(immigration=bursts)), path)
    with pytest.raises(sh.InputError, match="goodness_of_fit"):
        write_report(fitted.model, path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


@pytest.mark.slow
def test_matplotlib_is_imported_only_when_used_and_pyplot_never(tmp_path):
    script = """
import sys, streamhawkes as sh, streamhawkes.report as report
assert "matplotlib" not in sys.modules
report.write_report(sh.fit([1.0, 2.5], order=0, start=0), "report.html")
assert "matplotlib.pyplot" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)


class Tide(sh.Poisson):
    depth: float = 7.25


@traits_of.register(Tide)
class Plain(Traits):
    """The defaults, with a family that has a filter."""

    def __init__(self, law):
        super().__init__(law)
        self.family = "hawkes"


def test_a_law_that_the_report_does_not_know_appears_in_it(tmp_path):
    model = sh.Model(immigration=Tide(rate=0.5))
    write_report(sh.goodness_of_fit(model, sh.simulate(model, 100, seed=1)), tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    for words in ("depth", "7.25", "Events arrive from outside, one every 2 time units"):
        assert words in page
