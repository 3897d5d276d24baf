"""The manual's examples run, and its links lead somewhere."""

import json
import re
import runpy
import subprocess
from typing import get_args

import matplotlib.pyplot as plt
import pytest

from sparsestream import Tracker
from sparsestream._filters.registry import BUILT_IN
from sparsestream._model.errors import Code
from sparsestream._model.estimate import WarningCode
from support import ROOT, examples

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
TUTORIAL = ROOT / "docs/tutorial.md"


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.fixture
def printed_by(url, client, capsys):
    def run(page):
        names = {}
        for example in examples(page):
            exec(example.replace("http://127.0.0.1:8000", url), names)
        return capsys.readouterr().out

    return run


@pytest.mark.parametrize("page", [each for each in PAGES if examples(each) and each != TUTORIAL], ids=lambda p: p.name)
def test_the_python_examples_run(page, printed_by):
    assert printed_by(page)


def test_the_tutorial_prints_what_it_says(printed_by):
    tracked, failed, streamed = printed_by(TUTORIAL).splitlines()
    *support, noise = map(float, re.findall(r"[\d.]+", tracked))
    assert support == [20, 60, 90, 111, 140, 200, 230]
    assert noise == pytest.approx(0.2, rel=0.1)
    assert "'unreliable'" in failed
    assert float(streamed.split()[0]) < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=lambda script: script.stem)
def test_an_example_beats_its_plain_method_and_saves_the_figure_that_the_manual_shows(script, tmp_path, capsys):
    runpy.run_path(str(script))
    printed = capsys.readouterr().out
    ranked = re.findall(r"^(?:auto \S+|ringing) +(\S+)", printed, re.MULTILINE) if "ringing" in printed else None
    plain, better = map(float, ranked[::-1] if ranked else re.findall(r": \D*([\d.]+)", printed))
    assert not ranked or printed.index("ringing") < printed.index("auto")
    assert better < plain
    assert plt.imread(tmp_path / f"{script.stem}.png").std() > 0
    assert any(f"figures/{script.stem}.png" in page.read_text() for page in PAGES)


@pytest.mark.parametrize(
    ("shape", "operator", "model"),
    [(2, [[1, 2]], {}), (2, "select", {}), (2, "select", {"process_std": 1}), ((2, 2), "hadamard", {})],
)
def test_the_manual_describes_every_model_that_state_can_name(shape, operator, model):
    (tracker := Tracker(shape, operator, model=model)).step([1], rows=[0])
    page = (ROOT / "docs/explanation/defaults.md").read_text()
    assert [each["name"] for each in tracker.state()["models"] if f"`{each['name']}`" not in page] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_algorithm_and_code_is_documented():
    for names, page in (BUILT_IN, "algorithms.md"), (get_args(Code) + get_args(WarningCode), "protocol.md"):
        assert [name for name in names if f"`{name}`" not in (ROOT / "docs/reference" / page).read_text()] == []


def test_the_page_of_parameters_is_what_the_code_says():
    script = runpy.run_path(str(ROOT / "docs/parameters.py"))
    assert script["PAGE"].read_text("utf-8") == script["page"](), "run docs/parameters.py"


def test_the_curl_example_runs(url, client):
    [script] = examples(ROOT / "docs/how-to/own-client.md", "sh")
    printed = subprocess.check_output(["sh", "-ec", script.replace("http://127.0.0.1:8000", url)], text=True)
    assert json.loads(printed.splitlines()[0])["x"][0] == pytest.approx(20.1, abs=0.1)
    assert client.sessions() == []
