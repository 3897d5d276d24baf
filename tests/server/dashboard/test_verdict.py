"""Is each stream good? If not, which sensor, since when, and what is to be done?"""

import re
import time

import numpy as np
import pytest
from playwright.sync_api import expect

from browsing import wait_for_points
from support import field, http_post, walk

pytestmark = pytest.mark.slow


def tile(page, name):
    return page.locator(".tiles > div", has_text=name).locator("dd")


def test_with_no_truth_a_good_stream_is_told_from_a_lost_one_and_from_an_unchecked_one(page, url, client):
    case, random = walk(steps=40), np.random.default_rng(0)
    good, lost = (client.create_session(case.signal, case.operator) for _ in range(2))
    unchecked = client.create_session(case.signal, case.operator, algorithm="cs")
    for frame in case.frames:
        newest = good.step(frame["y"])
        lost.step(random.standard_normal(40))
    unchecked.step(case.frames[0]["y"])
    page.route("**/_page/overview*", lambda route: route.fulfill(json=idle_for(0, route.fetch().json())))
    for session, words in (lost, "Unreliable since frame"), (unchecked, "cs does not check"), (good, "All is well"):
        page.goto(f"{url}/#{session.id}")
        expect(page.get_by_label("Verdict")).to_contain_text(words)
    wait_for_points(page, "error", 40)
    [curve] = page.locator("#error").evaluate("chart => chart.data")
    assert (curve["name"], curve["y"][-1]) == ("Expected MSE", newest.metrics["expected_mse"])


def idle_for(seconds, overview, **vitals):
    """So that no test depends on how long it takes."""
    for session in overview["sessions"]:
        session["metrics"]["idle_s"] = seconds
        session["vitals"] |= vitals
    return overview


@pytest.mark.parametrize(("pace", "activity"), [(0.1, "idle"), (30, "live")])
def test_a_stream_is_idle_only_by_its_own_pace(page, url, client, pace, activity):
    (session := client.create_session(2, "select")).step([1, 2])
    page.route("**/_page/overview*", lambda route: route.fulfill(json=idle_for(40, route.fetch().json(), pace=pace)))
    page.goto(f"{url}/#{session.id}")
    expect(page.get_by_text(f"field-kf · 2 · select · {activity}")).to_be_visible()


def test_no_error_outlives_its_truth_and_no_estimate_a_reset(page, url, client):
    (session := client.create_session(2, "select")).step([1, 2], truth=[3, 4])
    page.goto(f"{url}/#{session.id}")
    expect(tile(page, "True MSE")).to_have_text(["4", ""])
    wait_for_points(page, "estimate", 2)
    session.reset()
    session.step([50, 60], truth=[50, 60])  # the same seq as before
    page.wait_for_function("() => document.getElementById('estimate').data.at(-1).y[0] > 40")
    session.step([50, 60])
    expect(tile(page, "True MSE")).to_have_text(["–", "no truth after 0"])
    session.reset()
    expect(page.get_by_label("Verdict")).to_contain_text("Waiting for the first frame")
    expect(page.locator("#estimate")).to_be_hidden()
    expect(page.get_by_label("Sensors")).to_be_hidden()


def test_a_sensors_past_does_not_reach_back_across_a_reset_that_the_page_missed(page, url, client):
    (session := client.create_session(2, "select")).step([1, 2])
    page.goto(f"{url}/#{session.id}")
    wait_for_points(page, "series", 1)
    page.evaluate("Object.defineProperty(document, 'hidden', { value: true, configurable: true })")
    session.reset()
    session.run([[50, 60]] * 3)
    page.evaluate("delete document.hidden")
    page.wait_for_function("() => document.getElementById('series').data.at(-1).y[0] > 40")


def test_an_estimate_that_the_truth_belies_is_not_called_good(page, url, client):
    session = client.create_session(2, "select", model={"noise_std": 0.01})
    session.step([50, 60], truth=[9, 9])
    page.goto(f"{url}/#{session.id}")
    expect(page.get_by_label("Verdict")).to_contain_text("Far from the truth")


def test_a_lasting_fault_is_named_dated_and_still_logged_once_it_is_mended(page, url, client):
    frames = [frame["y"] for frame in field(steps=220, share=1).frames]
    client.create_session(1, "select", name="older")
    session = client.create_session(20, "select", name="greenhouse", keep=500)
    replies = [session.step(np.where((np.arange(20) == 3) & (k >= 90), 85, y)) for k, y in enumerate(frames[:130])]
    stuck = [each.seq for each in replies if "stuck_sensor" in [warning["code"] for warning in each.warnings]]
    page.goto(url)
    expect(page.get_by_text("1 in trouble")).to_be_visible()
    expect(page.locator("tbody tr").first).to_contain_text(re.compile("greenhouse.*stuck sensor"))
    page.get_by_role("link", name="greenhouse").click()
    verdict = page.get_by_label("Verdict")
    expect(verdict).to_contain_text(re.compile(f"Stuck sensor since frame {stuck[0]},.*row 3.*Check the sensor"))
    expect(page.get_by_label("Sensors").locator("tbody tr").first).to_contain_text(f"row 3stuckframe {stuck[0]},")
    wait_for_points(page, "series", 130)
    height = verdict.bounding_box()["height"]

    replies = [session.step(y) for y in frames[130:]]
    stuck += [each.seq for each in replies if "stuck_sensor" in [warning["code"] for warning in each.warnings]]
    page.reload()
    expect(page.get_by_label("Log").get_by_role("row").filter(has_text="stuck")).to_contain_text(f"{len(stuck)}×")
    expect(verdict).not_to_contain_text("Stuck")
    assert verdict.bounding_box()["height"] == height
    marks = page.locator("#error").evaluate("chart => chart.layout.shapes.map(({ x0, x1 }) => [x0, x1])")
    assert [stuck[0], stuck[-1]] in marks


def test_refused_frames_are_counted_with_the_last_reason(page, url, client):
    session = client.create_session(2, "select")
    for frame in {"y": [1, 2, 3]}, {"y": [1], "rows": [9]}, {"y": [1], "<b>x</b>": 0}:
        reason = http_post(f"{url}/v1/sessions/{session.id}/frames", json=frame).json()["message"]
    page.goto(url)
    expect(page.get_by_text("3 refused")).to_be_visible()
    page.get_by_role("link", name=session.id).click()
    expect(page.get_by_label("Verdict")).to_contain_text(re.compile(f"3 frames refused.*{re.escape(reason)}"))
    session.step([1, 2])
    expect(page.get_by_label("Verdict")).not_to_contain_text("refused")
    expect(page.get_by_label("Log")).to_contain_text(reason)


def test_a_networks_refused_readings_are_counted_too(page, url, client):
    network = client.create_network(60)
    network.send([{"node": "hall", "time": time.time(), "values": {"t": "warm"}}] * 2)
    page.goto(f"{url}/#{network.id}")
    expect(page.get_by_label("Verdict")).to_contain_text(re.compile("2 readings refused.*values.t"))
