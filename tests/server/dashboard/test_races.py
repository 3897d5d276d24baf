"""A race's whole life, and sessions side by side."""

import re

import pytest
from playwright.sync_api import expect

from browsing import wait_for_points
from support import http_post, until

pytestmark = pytest.mark.slow

EIGHT = ["auto", "sparse-ep", "cs", "ist", "amp", "ls-cs", "kalman", "genie"]


def open_the_form(page, url, frames):
    page.goto(url)
    page.get_by_role("button", name="Start a race").click()
    page.get_by_label("Frames", exact=True).fill(str(frames))


def test_a_race_runs_and_shows_its_winner_beside_a_bound(page, url, client):
    open_the_form(page, url, 30)
    page.get_by_label("kf-cs", exact=True).uncheck()
    page.get_by_label("kalman").check()
    page.get_by_role("button", name="Start", exact=True).click()
    wait_for_points(page, "overlay", 30)
    standings = page.get_by_label("Standings")
    expect(standings.get_by_role("link")).to_have_text(["auto (sparse-ep)", "cs", "kalman", "genie"])
    expect(standings.locator("td.behind")).to_have_text(["best", re.compile("dB"), re.compile("dB"), "a bound"])
    expect(standings).to_contain_text(re.compile("each frame alone.*It is told the true support"))
    expect(page.get_by_text("finished, 30 frames")).to_be_visible()


def test_a_race_of_eight_is_reopened_stopped_and_deleted_whole(page, url, client):
    other = client.create_session(1, "select", name="Sparse random walk")
    race = http_post(f"{url}/_page/races", json={"stream": "walk", "algorithms": EIGHT, "frames": 100_000}).json()
    page.goto(url)
    page.get_by_role("link", name="Race: Sparse random walk").click()
    expect(page.get_by_text(re.compile(r"A race · running, frame \d+ of 100000"))).to_be_visible()
    page.reload()
    expect(page.get_by_label("Standings").get_by_role("link")).to_have_count(8)
    client.session(race["sessions"][2]).delete()
    expect(page.get_by_text(re.compile("running.*since deleted: cs"))).to_be_visible()
    page.get_by_role("button", name="Stop").click()
    expect(page.get_by_text(re.compile(r"cut off at frame \d+ of 100000"))).to_be_visible()
    until(lambda: not any(each["connected"] for each in client.sessions()))
    assert len({each["next_seq"] for each in client.sessions() if each["id"] != other.id}) == 1
    page.once("dialog", lambda dialog: dialog.accept())
    page.get_by_role("button", name="Delete this race").click()
    expect(page.get_by_role("heading", name="1 session")).to_be_visible()
    assert [each["id"] for each in client.sessions()] == [other.id]


def test_cancel_undoes_a_race_that_is_starting(page, url, client):
    held = []
    page.route("**/_page/races", lambda route: held.append(route))
    open_the_form(page, url, 100_000)
    with page.expect_request("**/_page/races"):
        page.get_by_role("button", name="Start", exact=True).click()
    page.get_by_role("button", name="Cancel").click()
    until(lambda: page.evaluate("true") and held)  # a call to the page lets its handlers run
    with page.expect_response(lambda response: response.request.method == "DELETE"):
        held[0].continue_()
    until(lambda: page.evaluate("true") and not client.sessions())
    assert "#" not in page.url


def test_a_race_names_an_entrant_that_cannot_take_its_stream(url, client):
    refusal = http_post(f"{url}/_page/races", json={"stream": "intel", "algorithms": ["auto", "genie"]})
    assert refusal.json()["message"].startswith("genie cannot take this stream: support")
    assert client.sessions() == []


def test_only_the_ticked_go_side_by_side_and_their_deletion_goes_past_one_that_is_gone(tolerant_page, url, client):
    page, asked = tolerant_page, []
    first, _, _, spared = sessions = [client.create_session(1, "select", name=name) for name in "abcd"]
    page.goto(url)
    for session, name in zip(sessions, "abcd", strict=True):
        session.step([1])
        page.get_by_label(f"Plot {name},").set_checked(session is not spared)
    page.get_by_role("link", name="Side by side").click()
    page.once("dialog", lambda dialog: (asked.append(dialog.message), first.delete(), dialog.accept()))
    page.get_by_role("button", name="Delete these sessions").click()
    expect(page.get_by_role("heading", name="1 session")).to_be_visible()
    assert re.findall("“(.)”", asked[0]) == ["a", "b", "c"]
    assert [each["id"] for each in client.sessions()] == [spared.id]


def test_an_expected_error_is_not_ranked_against_a_true_one_and_twins_are_told_apart(page, url, client):
    blind, scored = (client.create_session(2, "select", name="same") for _ in range(2))
    blind.step([1, 2])
    scored.step([1, 2], truth=[9, 9])
    page.goto(f"{url}/#compare={blind.id},{scored.id}")
    standings = page.get_by_label("Standings")
    expect(standings.locator("td.behind")).to_have_text(["best", "–"])
    expect(standings.get_by_role("link")).to_have_text(["field-kf (2)", "field-kf"])
