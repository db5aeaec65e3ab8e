"""The examples and the docs' snippets run, and the docs' links lead somewhere."""

import re
import subprocess
import sys

import pytest

import streamhawkes as sh

from support import ROOT, snippets

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# What needs a broker or Spark is run by the tests that have one.
PLAIN = [page for page in PAGES if snippets(page) and page.name != "spark.md"]
EXAMPLES = [path for path in sorted((ROOT / "examples").glob("*.py")) if "kafka" not in path.name]


def run(script, folder):
    done = subprocess.run([sys.executable, script], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: path.name)
@pytest.mark.slow
def test_an_example_runs(example, tmp_path):
    assert run(example, tmp_path).strip()


@pytest.mark.parametrize("page", PLAIN, ids=lambda path: path.name)
@pytest.mark.slow
def test_a_pages_snippets_run(page, tmp_path):
    (tmp_path / "page.py").write_text(snippets(page))
    run("page.py", tmp_path)


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_a_pages_links_lead_somewhere(page):
    text = re.sub(r"```.*?```|`.*?`", "", page.read_text(), flags=re.DOTALL)
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_the_api_page_names_all_that_is_public():
    page = (ROOT / "docs" / "api.md").read_text()
    assert [name for name in sh.__all__ if not re.search(rf"`{name}\b", page)] == []
    assert all(getattr(sh, name).__doc__ for name in sh.__all__)
