import csv

import numpy as np
import pandas as pd
import pytest
from PIL import Image

from imaging import filmed, moving_disc
from sparsestream import Belief, Filter, SparseStreamError, compare
from sparsestream._bench.similarity import structural_similarity
from support import command, normal, walk

CASE = walk()
YS = [frame["y"] for frame in CASE.frames]


class Brittle(Filter):
    """Finds nothing, and breaks on its third frame."""

    needs = frozenset()

    def start(self, first, variances):
        return 0

    def predict(self, state, steps, variances):
        return state + steps

    def update(self, state, measurement, variances):
        return state if state != 2 else 1 / 0

    def belief(self, state):
        return Belief(np.zeros(self.problem.size))


def test_the_figures_are_those_of_the_runs_and_an_entrant_that_fails_stops_no_other():
    lasso = {"algorithm": "cs", "model": {"noise_std": 0.05}, "params": {"refit": False}}
    entrants = {"mine": Brittle, "auto": "auto", "lasso": lasso, "bound": "genie", "unfit": "view-sharing"}
    rows = compare(CASE.signal, CASE.operator, YS, truth=CASE.truth, algorithms=entrants, burn_in=2)
    table = pd.DataFrame(rows).set_index("name")
    assert table.nmse["auto"] == pytest.approx(CASE.nmse(skip=2))
    assert table.nmse["lasso"] == pytest.approx(CASE.nmse(skip=2, **lasso))
    assert table.nmse["bound"] == pytest.approx(CASE.nmse("genie", skip=2))
    assert (table.misses["bound"], table.extras["bound"], table.extras["lasso"] > 0) == (0, 0, True)
    assert table.nmse["mine"] == table.nmse["unfit"] == np.inf
    assert ("frame 2: brittle failed" in table.failure["mine"], "operator.kind" in table.failure["unfit"]) == (
        True,
        True,
    )
    header, *lines = str(rows).splitlines()
    assert ("misses" in header, "PSNR" in header, lines[2].split()[0]) == (True, False, "lasso")


def test_pictures_get_psnr_and_ssim():
    case = filmed(moving_disc(steps=6))
    ys, rows = ([frame[key] for frame in case.frames] for key in ("y", "rows"))
    auto, _, plain = compare(case.signal, case.operator, ys, rows=rows, truth=case.truth)
    errors = np.mean((case.estimates() - case.truth) ** 2, axis=(1, 2))
    assert auto["psnr"] == pytest.approx(np.mean(10 * np.log10(case.truth.max() ** 2 / errors)))
    assert 0 < plain["ssim"] < auto["ssim"] < 1


def test_ssim_is_the_papers_formula_in_each_window():
    x, y = normal(np.random.default_rng(0), (2, 7, 7)) + np.arange(7)
    (vx, covariance), (_, vy) = np.cov(x.ravel(), y.ravel())
    light = (2 * x.mean() * y.mean() + 0.1**2) / (x.mean() ** 2 + y.mean() ** 2 + 0.1**2)
    assert structural_similarity(x, y, 10) == pytest.approx(light * (2 * covariance + 0.3**2) / (vx + vy + 0.3**2))


def test_with_no_truth_it_scores_on_measurements_that_are_held_back():
    auto, kalman = compare(CASE.signal, CASE.operator, YS, algorithms=["auto", "kalman"])
    assert auto["nmse"] < 0.1 * kalman["nmse"]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"algorithms": ["atuo"]}, "did you mean 'auto'"),
        ({"algorithms": []}, "at least one"),
        ({"burn_in": 12}, "fewer than the 12 frames"),
        ({"truth": CASE.truth[:, :5]}, "frame 0: truth"),
        ({"row": YS}, "did you mean 'rows'"),
    ],
)
def test_a_comparison_that_cannot_be_made_is_refused(options, words):
    with pytest.raises(SparseStreamError, match=words):
        compare(CASE.signal, CASE.operator, YS, **{"truth": CASE.truth, "algorithms": ["ist"]} | options)


@pytest.mark.slow
def test_the_command_takes_settings_and_a_class_and_writes_the_table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(__file__.rpartition("/")[0])
    np.savez("walk.npz", y=YS, matrix=CASE.operator["matrix"], truth=CASE.truth, support=CASE.truth != 0)
    names = ["ist(iterations=2, seed=1)", "genie", "test_compare:Brittle", "tv(seed=0)"]
    command("compare", "walk.npz", "-a", ",".join(names), "--csv", "table.csv", "--burn-in", 4)
    rows = list(csv.DictReader((tmp_path / "table.csv").read_text().splitlines()))
    assert [row["name"] for row in rows] == names
    assert float(rows[0]["nmse"]) == pytest.approx(CASE.nmse("ist", 4, params={"iterations": 2}))
    assert (float(rows[1]["nmse"]) < 0.001, "ZeroDivisionError" in rows[2]["failure"]) == (True, True)
    command("compare", "camera-binary", "--frames", 2, "-o", "pictures.png")
    with Image.open("pictures.png") as pictures, Image.open("compare.png") as curves:
        assert pictures.height > 2 * curves.height


def test_replay_smooths_a_table_when_asked(tmp_path):
    ramp = pd.DataFrame({"time": range(60), "level": np.abs(np.arange(60) - 25.0)})
    ramp.assign(level=ramp.level.where(ramp.level > 2)).to_csv(tmp_path / "in.csv", index=False)
    lowest = []
    for flags in [], ["--smooth"]:
        command("replay", tmp_path / "in.csv", "-o", tmp_path / "out.csv", "--std", tmp_path / "std.npy", *flags)
        lowest.append(pd.read_csv(tmp_path / "out.csv").level[27])
    assert abs(lowest[1] - 2) < 0.5 * abs(lowest[0] - 2)
