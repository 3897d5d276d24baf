"""The list of sessions, the form that makes one, and the command that sends to it."""

import json
import os
import subprocess

import numpy as np
import pytest
from playwright.sync_api import expect

from support import http_get, serving

pytestmark = pytest.mark.slow

COLOUR = {"shape": [16, 16], "channels": 3}
KINDS = {
    "select": (5, "select", {}),
    "a matrix in the session": (100, np.ones((7, 100)), {}),
    "a matrix in each frame": (300, "dense", {}),
    "a noise for each row": (4, "dense", {"model": {"noise_std": [1, 2]}}),
    "genie": (4, "dense", {"algorithm": "genie"}),
    "hadamard": ((16, 16), "hadamard", {}),
    "split patterns": ((16, 16), {"kind": "hadamard", "patterns": "split"}, {}),
    "fourier": ((16, 24), "fourier", {}),
    "coils": ((32, 32), {"kind": "fourier", "coils": 4}, {}),
    "sinusoid": ((16, 16), {"kind": "sinusoid", "phases": 3}, {}),
    "sinusoid in colour": (COLOUR, {"kind": "sinusoid", "phases": 4}, {}),
    "hadamard in colour": (COLOUR, "hadamard", {}),
    "dense with channels": ({"shape": [90], "channels": 2}, "dense", {}),
}


def run_the_command(page, **variables):
    expect(command := page.get_by_label("How to send").locator("pre")).to_contain_text("curl")
    environment = os.environ | {"no_proxy": "*"} | variables
    done = subprocess.run(["sh", "-c", command.inner_text()], env=environment, capture_output=True, check=True)
    return json.loads(done.stdout)


def test_each_kinds_command_runs_as_shown_and_stays(page, url, client):
    for kind, (signal, operator, options) in KINDS.items():
        session = client.create_session(signal, operator, name="'; exit 1 #", **options)
        page.goto(f"{url}/#{session.id}")
        expect(page.get_by_label("How to send").locator("pre")).to_contain_text(session.id)
        assert run_the_command(page).get("metrics"), kind
    expect(page.get_by_text("Estimate, frame 0")).to_be_visible()
    assert run_the_command(page)["seq"] == 1


def test_a_networks_command_carries_a_token_and_can_be_copied(tolerant_page):
    page = tolerant_page
    page.context.grant_permissions(["clipboard-read", "clipboard-write"])
    with serving(access={"token": "secret"}) as client:
        page.goto(f"{client.url}/?token=secret#{client.create_network(60).id}")
        page.get_by_role("button", name="Copy").click()
        expect(command := page.get_by_label("How to send").locator("pre")).to_contain_text("$SPARSESTREAM_TOKEN")
        assert page.evaluate("navigator.clipboard.readText()") == command.inner_text()
        assert run_the_command(page, SPARSESTREAM_TOKEN="secret")["taken"] == 1


def test_a_nodes_name_stays_text_in_the_command(page, url, client):
    network, name = client.create_network(60), "it's $(echo) `true` \\ \n é"
    network.send([{"node": name, "time": 1.7e9, "values": {"°C": 20}}])
    page.goto(f"{url}/#{network.id}")
    answer = run_the_command(page)
    assert (answer["taken"] + answer["duplicate"], answer["refused"]) == (1, [])
    assert [each["name"] for each in http_get(f"{url}/v1/sessions/{network.id}/nodes").json()["nodes"]] == [name]


def test_the_list_is_searched_and_sorted_and_a_phone_keeps_its_place(page, url, client):
    for k in range(40):
        client.create_session(1, "select", name=f"{'bench' if k % 10 else 'roof'} {k}")
    page.set_viewport_size({"width": 360, "height": 640})
    page.goto(url)
    page.get_by_label("Search").fill("roof")
    page.get_by_label("Order").select_option("newest")
    expect(page.get_by_label("Sessions").get_by_role("link")).to_have_text(["roof 30", "roof 20", "roof 10", "roof 0"])
    page.get_by_label("Search").fill("bench")
    expect(page.get_by_role("heading", name="36 of 40 sessions")).to_be_visible()
    (link := page.get_by_role("link", name="bench 2", exact=True)).click()
    expect(page.get_by_label("Verdict")).to_be_in_viewport(ratio=1)
    page.go_back()
    expect(link).to_be_in_viewport()
    expect(page.get_by_label("Search")).to_have_value("bench")


def test_a_name_of_spaces_can_be_clicked(page, url, client):
    session = client.create_session(1, "select", name="  \u200b")
    page.goto(url)
    page.get_by_role("link", name=session.id).click()
    expect(page.get_by_role("heading", name=session.id)).to_be_visible()


def test_the_form_puts_a_fault_in_its_own_words_at_its_field(tolerant_page, url, client):
    page = tolerant_page
    page.goto(url)
    page.get_by_role("button", name="New session").click()
    for label, wrong, right in ("Shape", "1,024", "16 x 32"), ("Basis", "dtc", "identity"):
        page.get_by_label(label).fill(wrong)
        page.get_by_role("button", name="Create").click()
        expect(page.get_by_role("dialog").get_by_role("alert")).to_contain_text(f"{label} must be")
        expect(page.get_by_label(label)).to_be_focused()
        page.get_by_label(label).fill(right)
    page.get_by_label("Channels").fill("3")
    page.get_by_role("combobox", name="Operator").select_option("sinusoid")
    page.get_by_label("Phases").select_option("3")
    page.get_by_role("button", name="Create").click()
    expect(page.get_by_text("16×32 · 3 channels · sinusoid")).to_be_visible()
    assert client.session(client.sessions()[0]["id"]).step(np.ones((3, 3)), rows=[0]).x.shape == (16, 32, 3)
