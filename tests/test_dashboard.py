import os
import shutil

import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright

from imaging import moving_disc, scanned
from support import walk

pytestmark = pytest.mark.slow
expect.set_options(timeout=30_000)


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=os.environ.get("CHROMIUM") or shutil.which("chromium"))


@pytest.fixture
def page(browser, url):
    """Fails the test on any error in the console, or any request that leaves the server."""
    page, faults = browser.new_page(), []
    page.on("console", lambda message: message.type == "error" and faults.append(message.text))
    page.on("pageerror", lambda error: faults.append(error))
    page.on("request", lambda request: request.url.startswith((url, "data:", "blob:")) or faults.append(request.url))
    yield page
    page.close()
    assert faults == []


def wait_for_points(page, chart, count):
    page.wait_for_function(
        "([id, count]) => document.getElementById(id).data?.at(-1).y.length === count", arg=[chart, count]
    )


def test_the_charts_follow_a_live_stream(page, url, client):
    page.goto(url)
    expect(page.get_by_text("No sessions yet")).to_be_visible()
    case = walk()
    session = client.create_session(case.signal, case.operator, name="<b>x</b>", outputs=["x", "std"])
    expect(page.get_by_role("link", name="<b>x</b>")).to_be_visible()
    for count, (frame, truth) in enumerate(zip(case.frames[:3], case.truth, strict=False), 1):
        estimate = session.step(frame["y"], truth=truth)
        wait_for_points(page, "error", count)
        wait_for_points(page, "latency", count)
    page.wait_for_function("x => document.getElementById('signal').data.at(-1).y.includes(x)", arg=estimate.x.max())
    assert page.locator("main b").count() == 0


def test_choosing_a_session_shows_it(page, url, client):
    client.create_session(3, "select", name="first")
    client.create_session({"shape": [2, 2], "complex": True}, "select", name="second").step([1, 2j, 3, 4])
    page.goto(url)
    page.get_by_role("link", name="second").press("Enter")
    expect(page.get_by_role("heading", name="second · field-kf")).to_be_visible()
    wait_for_points(page, "signal", 4)


def test_pictures_are_drawn_live(page, url, client):
    case = scanned(moving_disc((24, 40), steps=2))
    session = client.create_session(case.signal, case.operator, outputs=["x", "std"])
    session.step(**case.frames[0])
    page.goto(url)
    expect(page.locator("#pictures figcaption")).to_have_text(["Estimate", "Uncertainty ×5"])
    session.step(**case.frames[1], truth=case.truth[1])
    expect(page.locator("#pictures figcaption")).to_have_text(["Truth", "Estimate", "Error ×5", "Uncertainty ×5"])
    grey = page.get_by_role("img", name="Truth").evaluate(
        "canvas => [...canvas.getContext('2d').getImageData(0, 0, 40, 24).data].filter((_, i) => i % 4 === 0)"
    )
    assert np.corrcoef(grey, case.truth[1].ravel())[0, 1] > 0.99


def test_the_api_page_works_with_no_internet(page, url):
    page.goto(f"{url}/docs")
    expect(page.get_by_text("/v1/sessions/{id}/stream")).to_be_visible()
    expect(page.get_by_role("button", name="EstimateReply").first).to_be_visible()
