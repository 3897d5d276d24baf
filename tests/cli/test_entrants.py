"""Algorithms that the command line names, and their place in `reproduce`."""

import csv
import re
import sys

import pytest
from typer.testing import CliRunner

from sparsestream import SparseStreamError
from sparsestream_cli import app
from sparsestream_cli._compare.entrants import parse_entrant

MINE = """
from sparsestream import Belief, Filter, Params

class Steps(Params):
    step: float = 0.001

class Landweber(Filter):
    needs = frozenset()
    params_type = Steps
    def start(self, first, variances):
        return self.problem.initial_mean
    def predict(self, state, steps, variances):
        return state
    def update(self, state, measurement, variances):
        return state + self.params.step * measurement.a.adjoint(measurement.y - measurement.a.forward(state))
    def belief(self, state):
        return Belief(state)

class Broken(Landweber):
    def update(self, state, measurement, variances):
        raise RuntimeError("out of ideas")
"""


@pytest.fixture(autouse=True)
def _beside_a_module(tmp_path, monkeypatch):
    (tmp_path / "mine.py").write_text(MINE)
    (tmp_path / "faulty.py").write_text("1 / 0")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    yield
    sys.modules.pop("mine", None)


def test_a_name_or_a_class_is_taken_with_its_params():
    assert parse_entrant("auto") == ("auto", {"algorithm": "auto", "params": {}})
    text = "kf-cs(initial_support=[1, 2])"
    assert parse_entrant(f" {text} ") == (text, {"algorithm": "kf-cs", "params": {"initial_support": [1, 2]}})
    _, keywords = parse_entrant("mine:Landweber(step=1e-2)")
    assert keywords == {"algorithm": sys.modules["mine"].Landweber, "params": {"step": 0.01}}


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("kfcs", "did you mean 'kf-cs'"),
        ("cs(", "NAME or module:Class"),
        *((f"cs({inside})", "Python literals") for inside in ("1", "a=b", "a=1, a=2", "**{}", "a=1)(b=2", "a=")),
        ("mine:Landweber(stride=1)", "stride"),
        ("absent:Landweber", "No module named 'absent'"),
        ("mine:Absent", "no attribute 'Absent'"),
        ("faulty:Landweber", "ZeroDivisionError"),
        ("mine:Steps", "not a subclass of sparsestream.Filter"),
    ],
)
def test_a_bad_entrant_is_refused_with_its_cause(text, words):
    with pytest.raises(SparseStreamError, match=f"{re.escape(text)}.*{words}"):
        parse_entrant(text)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("paper", "quoted"),
    [
        ("vaswani", "its error blows up"),
        *(
            pytest.param(*each, marks=pytest.mark.slow)
            for each in [("carmi", "useless"), ("das", "error is unstable"), ("kanevsky", "443"), ("ding", "0.0073")]
        ),
    ],
)
def test_entrants_join_every_figure_and_a_failure_is_named(paper, quoted, tmp_path):
    entrants = ["--entrant", "mine:Broken", "--entrant", "mine:Landweber", "--entrant", "kalman"]
    result = CliRunner().invoke(
        app, ["reproduce", paper, "--quick", "--trials", "1", *entrants], catch_exceptions=False
    )
    assert result.exit_code == 0
    assert quoted in result.stdout
    assert re.search(f"mine:Broken failed in {paper}-.*out of ideas", result.stderr)
    figures = list(tmp_path.glob("reproduced/*.csv"))
    assert len(figures) >= 3
    for figure in figures:
        assert "entrant mine:Landweber" in next(csv.reader(figure.read_text("utf-8").splitlines()))
        for label, value in ("mine:Broken", "failed"), ("mine:Landweber", r"\d"), ("kalman", r"\d"):
            assert re.search(rf"{figure.stem.partition('-')[2]}, .* entrant {label} +{value}", result.stdout)
