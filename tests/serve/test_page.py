"""The live page, in headless Chromium."""

import asyncio
import re
import shutil
import signal
import subprocess
import threading

import numpy as np
import pytest

import streamhawkes as sh
from streamhawkes.stream import _run

from incidents import DAY, RARELY, STEADY, feed, poisson, without
from served import TOKEN, Served
from support import command

pytestmark = pytest.mark.browser

MARKUP = "<img src=x>"
FLAGS = [
    "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking",
    "--disable-component-update", "--disable-sync",
]  # fmt: skip
WATCHED = {"false_alarms": RARELY, "horizon": DAY / 24}


@pytest.fixture
def expect():
    from playwright.async_api import expect

    expect.set_options(timeout=60_000)
    return expect


@pytest.fixture
async def page():
    """It fails a test in which a script raises, or anything is asked of another place."""
    from playwright.async_api import async_playwright

    chromium = shutil.which("chromium")
    assert chromium, "these tests need Chromium on the PATH"
    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=chromium, args=FLAGS)
        page, faults, urls = await browser.new_page(), [], []
        page.on("pageerror", lambda error: faults.append(error))
        page.on(
            "console", lambda line: "Content Security" in line.text and faults.append(line.text)
        )
        page.on("request", lambda request: urls.append(request.url))
        yield page
        await browser.close()
    assert faults == []
    assert {url.split("/")[2] for url in urls} == {urls[0].split("/")[2]}
    assert not [url for url in urls if url.endswith("/x") or TOKEN in url]


def home(served):
    return f"http://127.0.0.1:{served.port}/"


def days(start, end, **keys):
    """Some days of a simulated fleet, in which these keys have these times."""
    healthy = {f"pump-{k}": poisson(k, 200, 0, 12) for k in range(5)}
    within = {
        key: without(without(times, 0, start), end, 99) for key, times in (healthy | keys).items()
    }
    return feed(**{key: times for key, times in within.items() if len(times)}).to_dicts()


def panel(page, title):
    return page.get_by_role("region", name=title, exact=True)


async def test_an_incident_opens_and_closes_without_a_reload(page, expect):
    broken = {"valve": np.r_[poisson(9, 200, 0, 12), poisson(10, 1000, 8.9, 9)]}
    async with Served(sh.Model(immigration=sh.Poisson(rate=200 / DAY)), **WATCHED) as served:
        await served.give(days(0, 8.5, **broken))
        await page.goto(home(served))
        await expect(page.locator("h1")).to_have_text("All is quiet")
        await served.give(days(8.5, 9, **broken))
        await expect(page.locator("h1")).to_have_text("1 incident is open")
        await expect(page).to_have_title("(1) streamhawkes")
        await expect(panel(page, "Open incidents")).to_contain_text(
            re.compile("surgevalve.*events where")
        )
        await expect(page.locator("tbody a").first).to_have_text("valve")
        await served.give(days(9, 10, **broken))
        await expect(page.locator("h1")).to_have_text("All is quiet")
        await expect(panel(page, "Recently closed")).to_contain_text(re.compile("valve.*Recovered"))
        await panel(page, "Recently closed").get_by_role("link", name="valve").click()
        await expect(page.locator(".chart .marked.surge")).to_be_visible()


async def test_a_key_is_searched_for_and_opened(page, expect):
    async with Served(STEADY, **WATCHED) as served:
        await served.give(days(0, 3, **{f"door-{k}": poisson(k, 20, 0, 3) for k in range(30)}))
        await page.goto(home(served) + "#/keys")
        await page.get_by_role("link", name="Next").click()
        await expect(page.locator("tbody tr")).to_have_count(10)
        await page.keyboard.press("/")
        await page.keyboard.type("PUMP-3")
        await expect(page.locator("tbody a")).to_have_text(["pump-3"])
        await page.locator("tbody a").click()
        await expect(page.locator("h1")).to_have_text("pump-3")
        await expect(panel(page, "Forecast as of now")).to_contain_text("expected_count3,600")
        await expect(panel(page, "Model")).to_contain_text("immigration.rate1")
        await page.locator(".plot").hover()
        await expect(page.locator(".tooltip")).to_contain_text("Forecast3,600")
        await page.go_back()
        await expect(page.get_by_role("searchbox")).to_have_value("PUMP-3")


async def test_a_key_stays_text_wherever_it_is_shown(page, expect):
    odd = {
        MARKUP: poisson(9, 200, 0, 8),
        "..": poisson(10, 200, 0, 9),
        "a&key=b#?%/": poisson(11, 9, 8, 9),
    }
    async with Served(STEADY, **WATCHED) as served:
        await served.give(days(0, 9, **odd))
        for path in ("#/", "#/incidents", "#/keys"):
            await page.goto(home(served) + path)
            await expect(page.get_by_role("link", name=MARKUP).first).to_have_text(MARKUP)
            await expect(page.locator("main img")).to_have_count(0)
        for key in odd:
            await page.get_by_role("searchbox").fill(key)
            await expect(panel(page, f"Keys with “{key}”")).to_be_visible()
            await page.get_by_role("link", name=key).click()
            await expect(page.locator("h1 span").first).to_have_text(key)
            await expect(page.locator("main img")).to_have_count(0)


async def test_it_says_when_the_service_starts_is_empty_and_is_gone(page, expect, monkeypatch):
    loaded, warm_up = threading.Event(), _run.warm_up
    monkeypatch.setattr(_run, "warm_up", lambda *given: (loaded.wait(120), warm_up(*given)))
    served = Served()
    async with asyncio.TaskGroup() as group:
        group.create_task(served.__aenter__())
        await asyncio.sleep(0.1)
        await page.goto(home(served))
        await expect(page.locator("main")).to_contain_text("loading its code")
        loaded.set()
    await expect(page.locator("h1")).to_have_text("Waiting for the first event")
    await served.give([(1.0, "a")])
    await expect(page.get_by_role("status")).to_have_text("Live")
    await served.__aexit__(None)
    await expect(page.get_by_role("status")).to_have_text("Disconnected")
    await expect(page.get_by_role("alert")).to_contain_text("does not answer")
    async with Served(serve=served.port) as again:
        await page.goto(home(again) + "#/key?key=a")
        await expect(page.locator("main")).to_contain_text("There is no key 'a'")
        await expect(page.get_by_role("alert")).to_have_text("")


async def test_it_asks_for_the_token(page, expect):
    async with Served(serve_token=TOKEN) as served:
        await served.give([(1.0, "a")])
        await page.goto(home(served))
        for token, outcome in (("wrong", "That token was refused"), (TOKEN, "Following 1 key")):
            await page.get_by_label("Token", exact=True).fill(token)
            await page.keyboard.press("Enter")
            await expect(page.locator("main")).to_contain_text(outcome)


async def test_each_page_fits_a_phone_and_follows_the_theme(page, expect):
    long, shades = "a-very-long-name/" * 12, {}
    async with Served(STEADY, **WATCHED) as served:
        await served.give(days(0, 9, **{long: poisson(9, 200, 0, 8.5)}))
        await page.set_viewport_size({"width": 360, "height": 740})
        for path in ("#/", "#/keys", "#/incidents", f"#/key?key={long}"):
            await page.goto(home(served) + path)
            await page.reload()
            await expect(page.locator("main")).to_contain_text(long)
            assert await page.evaluate("document.documentElement.scrollWidth") == 360
        shade = "getComputedStyle(document.body).backgroundColor"
        for scheme in ("light", "dark"):
            await page.emulate_media(color_scheme=scheme)
            shades[scheme] = await page.evaluate(shade)
        await page.get_by_role("button", name="Switch between light and dark").click()
        await page.reload()
        assert await page.evaluate(shade) == shades["light"] != shades["dark"]


async def test_something_soon_goes_wrong_in_the_demo(page, expect, tmp_path):
    arguments = command("demo", "--serve", "--port", 0)
    with subprocess.Popen(arguments, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as demo:
        try:
            await page.goto(
                next(url for line in demo.stderr for url in re.findall(r"http\S+", line))
            )
            surge = panel(page, "Open incidents").locator(".surge", has_text="harbour/pump-2")
            await expect(surge).to_be_visible(timeout=400_000)
            await expect(page.locator(".headline")).to_contain_text("simulated")
        finally:
            demo.send_signal(signal.SIGINT)
        assert (demo.wait(60), "Traceback" in demo.stderr.read()) == (0, False)
