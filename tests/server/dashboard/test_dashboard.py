import re

import numpy as np
import pytest
from playwright.sync_api import expect

from browsing import greys, pixels, wait_for_points
from imaging import moving_disc, scanned
from sparsestream_clients import Client
from sparsestream_clients._instruments.building import Building
from support import ROOT, examples, http_get, running, walk

pytestmark = pytest.mark.slow


def fill_new_session(page, url, algorithm, parameter, value):
    page.goto(url)
    page.get_by_role("button", name="New session").click()
    page.get_by_label("Shape").fill("6")
    page.get_by_role("combobox", name="Algorithm").select_option(algorithm)
    page.locator("label", has_text=re.compile(f"^{parameter}")).locator("input").fill(value)


def test_the_charts_follow_a_live_stream_and_a_name_stays_text(page, url, client):
    page.goto(url)
    expect(page.get_by_text("No sessions yet")).to_be_visible()
    case = walk()
    session = client.create_session(case.signal, case.operator, name="<b>x</b>")
    other = client.create_session(3, "select", name="<i>y</i>")
    other.step([1, 2, 3])
    expect(page.get_by_role("link", name="<i>y</i>")).to_be_visible()
    page.get_by_label("Plot all").check()
    expect(page.locator("#overlay .legend")).to_contain_text("<i>y</i> · field-kf")
    page.get_by_role("link", name="<b>x</b>").press("Enter")
    expect(page.get_by_text("Waiting for the first frame")).to_be_visible()
    for count, (frame, truth) in enumerate(zip(case.frames[:3], case.truth, strict=False), 1):
        estimate = session.step(frame["y"], truth=truth)
        for chart in "error", "latency", "support_size":
            wait_for_points(page, chart, count)
    expect(page.get_by_text("Estimate and truth, frame 2")).to_be_visible()
    drawn = page.locator("#estimate").evaluate("chart => chart.data.at(-1)")
    assert max(drawn["y"]) == pytest.approx(estimate.x.max(), 1e-6)
    assert max(drawn["error_y"]["array"]) > 0  # though the session's outputs have no std
    assert page.locator("main b, main i").count() == 0


def test_nodes_are_followed_over_time_and_can_be_downloaded(page, url, client):
    session = client.create_session({"shape": [2, 2], "complex": True}, "select", name="bench / 2")
    page.goto(f"{url}/#{session.id}")
    page.set_viewport_size({"width": 360, "height": 700})
    for count in 1, 2:
        session.step([1, 2j, 3, 4])
        wait_for_points(page, "series", count)
    forecast = "() => document.getElementById('series').data.find((t) => t.name === 'forecast' && t.x[0] === 1)?.y[1]"
    assert page.wait_for_function(forecast).json_value() == pytest.approx(abs(session.forecast(1).x[0, 0]))
    expect(page.get_by_text("the frames carry no truth")).to_be_visible()
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    for button, name, first_line in (
        ("Estimate", "estimate-1", "x_real,x_imag,std"),
        ("Metrics", "metrics", "seq,time,mse"),
    ):
        with page.expect_download() as download:
            page.get_by_role("button", name=f"{button} CSV").click()
        assert download.value.suggested_filename == f"bench-2-field-kf-{name}.csv"
        assert download.value.path().read_text().startswith(first_line)


def test_pictures_are_drawn_live(page, url, client):
    case = scanned(moving_disc((24, 40), steps=2))
    session = client.create_session(case.signal, case.operator)
    session.step(**case.frames[0])
    page.goto(f"{url}/#{session.id}")
    expect(page.locator("#estimate figcaption")).to_have_text(["Estimate", "Uncertainty"])
    session.step(**case.frames[1], truth=case.truth[1])
    expect(page.locator("#estimate figcaption")).to_have_text(["Truth", "Estimate", "Error", "Uncertainty"])
    grey = greys(page, "Truth", 40, 24)
    assert np.corrcoef(grey, case.truth[1].ravel())[0, 1] > 0.99


def test_a_few_stars_set_the_grey_scale(page, url, client):
    truth = np.zeros((32, 32))
    truth[3, 4] = 1
    model = {"noise_std": 0.01, "process_std": 1, "initial_std": 1}
    session = client.create_session((32, 32), "select", algorithm="kalman", model=model)
    session.step(truth.ravel() + 0.01, truth=truth)
    page.goto(f"{url}/#{session.id}")
    expect(page.locator("#estimate figcaption")).to_have_count(4)
    grey = greys(page, "Estimate", 32, 32)
    assert np.flatnonzero(np.array(grey) > 10).tolist() == [100]


def test_a_hot_spot_on_a_warm_grid_is_seen_against_its_colour_bar(page, url, client):
    truth = np.full((32, 32), 293.0)
    truth[8:12, 8:12] += 4
    (session := client.create_session((32, 32), "select")).step(truth.ravel(), truth=truth)
    page.goto(f"{url}/#{session.id}")
    expect(page.locator(".colour-bar").first.locator("span")).to_have_text(["293.0", "297.0"])
    assert greys(page, "Truth", 32, 32) == (255 * (truth > 293)).ravel().tolist()


def test_three_channels_are_drawn_as_colours(page, url, client):
    truth = np.zeros((16, 16, 3))
    truth[:8, :, 0] = truth[8:, :, 2] = 1
    session = client.create_session({"shape": [16, 16], "channels": 3}, "select")
    session.step(truth.reshape(-1, 3), truth=truth)
    page.goto(f"{url}/#{session.id}")
    assert pixels(page, "Truth", 16, 16)[..., :3].tolist() == (255 * truth).tolist()
    expect(page.get_by_label("Band")).to_be_hidden()


def test_other_channels_show_a_chosen_band_and_a_pixels_spectrum(page, url, client):
    truth = np.random.default_rng(0).random((8, 16, 5)) + 10 * np.arange(5)
    session = client.create_session({"shape": [8, 16], "channels": 5}, "select")
    estimate = session.step(truth.reshape(-1, 5), truth=truth)
    page.goto(f"{url}/#{session.id}")
    page.get_by_label("Band").fill("4")
    expect(page.locator(".colour-bar span").first).to_have_text(f"{truth[..., 4].min():.2f}")
    (picture := page.get_by_role("img", name="Estimate")).scroll_into_view_if_needed()
    side = picture.bounding_box()["width"] / 16
    picture.click(position={"x": 12.5 * side, "y": 2.5 * side})
    expect(page.get_by_text("Spectrum of pixel (2, 12)")).to_be_visible()
    assert page.locator("#spectrum").evaluate("chart => chart.data.at(-1).y") == pytest.approx(estimate.x[2, 12])


def test_a_long_signal_keeps_its_spikes(page, url, client):
    matrix, truth = np.random.default_rng(0).standard_normal((60, 9001)), np.zeros(9001)
    truth[[4, 9000]] = 5
    session = client.create_session(9001, matrix)
    session.step(matrix @ truth, truth=truth)
    page.goto(f"{url}/#{session.id}")
    wait_for_points(page, "estimate", 2)
    assert page.locator("#estimate").evaluate("chart => chart.data.at(-1).x") == [4, 9000]


def test_a_session_is_made_from_its_algorithms_schema(page, url, client):
    fill_new_session(page, url, "pf", "particles", "37")
    page.get_by_label("noise_std").fill("0.1")
    page.get_by_role("button", name="Create").click()
    expect(page.get_by_text("Waiting for the first frame")).to_be_visible()
    [made] = client.sessions()
    assert (made["algorithm"], made["params"]["particles"], made["signal"]["shape"]) == ("pf", 37, [6])
    client.session(made["id"]).step([1, 2, 3, 4, 5, 6])
    wait_for_points(page, "ess", 1)


def test_the_form_takes_a_list(page, url, client):
    fill_new_session(page, url, "kf-cs", "initial_support", "[1, 2]")
    page.get_by_role("button", name="Create").click()
    expect(page.get_by_text("Waiting for the first frame")).to_be_visible()
    assert http_get(f"{url}/v1/sessions").json()["sessions"][0]["params"]["initial_support"] == [1, 2]


def test_the_page_recovers_from_a_restart(tolerant_page, tmp_path):
    page = tolerant_page
    with running("serve", "--port", "0", "--data-dir", tmp_path) as (_, url):
        page.goto(url)
        expect(page.get_by_role("status")).to_have_text("Connected")
    page.evaluate("document.body.style.height = '5000px'; scrollTo(0, 3000)")
    expect(page.get_by_text("The server does not answer")).to_be_in_viewport()
    with running("serve", "--port", url.rsplit(":", 1)[1], "--data-dir", tmp_path), Client(url) as client:
        client.create_session(2, "select", name="after").step([1, 2])
        expect(page.get_by_role("link", name="after")).to_be_visible()
        expect(page.get_by_text("The server does not answer")).to_be_hidden()


def test_the_javascript_example_runs(page, url, client):
    [example] = examples(ROOT / "docs/how-to/own-client.md", "js")
    page.goto(url)
    with page.expect_console_message(lambda message: message.type == "log") as printed:
        page.evaluate(f"async () => {{ {example.replace('http://127.0.0.1:8000', url)} }}")
    assert float(printed.value.text.split()[0]) == pytest.approx(20.1, abs=0.1)
    assert client.sessions()[0]["next_seq"] == 2


def test_the_api_page_works_with_no_internet(page, url):
    page.goto(f"{url}/docs")
    expect(page.get_by_text("/v1/sessions/{id}/stream")).to_be_visible()
    expect(page.get_by_role("button", name="EstimateReply").first).to_be_visible()


def test_a_network_shows_its_nodes_by_name_on_a_map_and_the_one_that_fails(page, url, client):
    building = Building(client)
    for _ in range(170):
        building.send_next()
    name = "<img src=x>"
    building.session.send(
        [{"node": name, "time": 1.7e9 + 120 * 170, "values": {"temperature": 20}, "position": [5, 5]}]
    )
    page.goto(url)
    page.get_by_role("link", name="A simulated building").click()
    expect(page.get_by_label("Sensors").get_by_role("row").filter(has_text="boiler room")).to_contain_text("stuck")
    expect(page.get_by_label("Verdict")).to_contain_text(re.compile("Stuck sensor since .*boiler room"))
    expect(page.get_by_role("cell", name=name)).to_be_visible()
    expect(page.locator("#map")).to_contain_text("boiler room: stuck")
    expect(page.locator("#map")).to_contain_text(name)
    page.get_by_role("button", name="kitchen").click()
    kept = http_get(f"{url}/v1/sessions/{building.session.id}/estimates").json()
    column = kept["columns"].index({"node": "kitchen", "quantity": "temperature"})
    drawn = "(past) => String(document.getElementById('series').data.at(-1).y) === String(past)"
    page.wait_for_function(drawn, arg=[x[column] for x in kept["x"]])
