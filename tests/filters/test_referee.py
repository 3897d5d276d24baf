"""What the referee promises, whatever model leads: obedience, a verdict, and a cost that follows the smaller side."""

import numpy as np
import pytest
from scipy.sparse import random_array

from imaging import case_for
from sparsestream import SparseStreamError, Tracker
from sparsestream._filters.models.base import Account, MatrixModel
from sparsestream._filters.models.gaussian_process.model import GaussianProcess
from sparsestream._filters.referee.matrices.referee import MatrixReferee
from sparsestream._solvers import linalg
from support import assert_close, measured, normal, walk

DEFAULTS = ["sparse-ep", "field-kf", "image-kf"]


def codes(warnings):
    return {each["code"] for frame in warnings for each in frame}


@pytest.mark.parametrize("operator", ["dense", "select"])
def test_a_stated_model_gives_the_kalman_filter(operator):
    """Only the position is read. The speed follows from the model."""
    ys = np.c_[np.arange(60) + 0.5 * normal(np.random.default_rng(0), 60), np.full(60, np.nan)]
    model = {"transition": [[1, 1], [0, 1]], "noise_std": 0.5, "process_std": 0.01, "initial_std": 10}
    given = np.eye(2) if operator == "dense" else operator
    auto, kalman = (Tracker(2, given, algorithm=name, model=model).run(ys) for name in ("auto", "kalman"))
    assert_close(auto.x[20:, 1], kalman.x[20:, 1], 0.01)
    assert_close(auto.std[20:], kalman.std[20:], 0.1)


def test_stated_steps_are_obeyed_even_if_the_frames_disagree():
    a, truth = normal(np.random.default_rng(0), (6, 3)), np.repeat([[1.0, 2, 3], [2, 3, 4]], 15, axis=0)
    model = {"noise_std": 1, "process_std": 0, "initial_std": 10}
    auto, kalman = (Tracker(3, a, algorithm=name, model=model).run(truth @ a.T) for name in ("auto", "kalman"))
    assert_close(auto.x[-1], kalman.x[-1], 0.05)


@pytest.mark.parametrize("wide", [1e3, 1e6, 1e10])
@pytest.mark.parametrize("algorithm", ["kalman", "auto"])
def test_a_very_wide_prior_gives_least_squares(algorithm, wide):
    y = 10 + 2 * np.arange(6) + 0.05 * normal(np.random.default_rng(0), 6)
    model = {"transition": [[1, 1], [0, 1]], "process_std": 0, "noise_std": 0.05, "initial_std": wide}
    run = Tracker(2, [[1.0, 0]], algorithm=algorithm, model=model).run(y[:, None])
    assert run.x[-1, 1] == pytest.approx(np.polyfit(range(6), y, 1)[0], abs=1e-3)
    assert run.std[-1, 1] == pytest.approx(0.05 / np.sqrt(17.5), rel=0.02)


@pytest.mark.parametrize("operator", [np.eye(3), "select"], ids=["dense", "select"])
@pytest.mark.parametrize("session_noise", [9, [9, 1, 5]])
def test_a_frames_noise_replaces_the_sessions_for_that_frame_alone(operator, session_noise):
    model = {"noise_std": session_noise, "process_std": 0, "initial_std": 2}
    tracker = Tracker(3, operator, algorithm="kalman", model=model)
    assert_close(tracker.step([10, np.nan, 10], noise_std=[1, 0, 2]).x, [8, 0, 5])
    assert_close(tracker.step([0], rows=[0]).x[0], 8 * 81 / 81.8)


def test_a_large_sparse_matrix_is_weighted_as_its_array_would_be():
    random = np.random.default_rng(0)
    matrix, std = random_array((300, 4000), density=0.02, rng=random), random.uniform(0.01, 0.1, 300)
    y, options = matrix @ np.eye(4000)[7] + std * normal(random, 300), {"algorithm": "ist"}
    ours, plain = (Tracker(4000, each, **options).step(y, noise_std=std).x for each in (matrix, matrix.toarray()))
    assert abs(ours[7] - plain[7]) < 0.05


@pytest.mark.parametrize("name", DEFAULTS)
def test_a_default_all_but_ignores_a_frame_that_says_it_is_noise(name):
    case = case_for(name)
    errors = []
    for says_so in True, False:
        tracker, last = case.tracker(name), case.frames[-1]
        for frame in case.frames[:-1]:
            tracker.step(**frame)
        size = float(np.abs(last["y"]).std())
        spoilt = last | {"y": last["y"] + size * normal(np.random.default_rng(0), last["y"].shape)}
        x = tracker.step(**spoilt, noise_std=size if says_so else size / 100).x
        errors.append(np.linalg.norm(x - case.truth[-1]))
    assert errors[0] < errors[1] / 1.5


@pytest.mark.parametrize(
    ("operator", "noise_std", "message"),
    [
        ("select", [1, 2], r"a number, or shape \(4,\)"),
        ("select", 0, "positive numbers"),
        ("select", -1, "standard deviations"),
        ("hadamard", [1, 1, 1, 1], "one number"),
    ],
)
def test_a_bad_noise_std_is_refused_by_name(operator, noise_std, message):
    with pytest.raises(SparseStreamError, match=f"noise_std: expected {message}"):
        Tracker((2, 2), operator).step([1, 2, 3, 4], noise_std=noise_std)


def test_noise_std_and_the_expected_error_cross_the_wire(client):
    case = walk()
    session, ys = client.create_session(case.signal, case.operator), [frame["y"] for frame in case.frames]
    stds = np.full(len(ys), 0.05)
    run = session.run(ys, noise_std=stds)
    assert_close(run.x, case.tracker().run(ys, noise_std=stds).x, 1e-6)
    assert_close(session.history()["expected_mse"], run.metrics["expected_mse"])
    assert session.state()["models"][0]["name"] == "spike-and-slab"
    with pytest.raises(SparseStreamError, match="other measurements"):
        session.step(ys[-1], seq=len(ys) - 1, noise_std=0.5)


@pytest.mark.parametrize("name", DEFAULTS)
def test_every_reply_of_a_default_has_the_error_that_its_std_implies(name):
    case = case_for(name)
    tracker = case.tracker(name, outputs=["x", "std"])
    for frame in *case.frames, {"y": []}:
        estimate = tracker.step(**frame)
        assert estimate.metrics["expected_mse"] == pytest.approx(np.mean(estimate.std**2), rel=1e-3)


@pytest.mark.parametrize("level", [0, 20, 293])
def test_the_verdict_is_the_same_at_any_level(level):
    case = measured(np.tile(level + normal(np.random.default_rng(0), 60), (20, 1)), 20, 0.01)
    run = case.tracker().run(frame["y"] for frame in case.frames)
    assert all("unreliable" in codes([frame]) for frame in run.warnings[10:])


@pytest.mark.parametrize("is_stated", [False, True])
def test_an_empty_band_is_not_unreliable_once_its_noise_is_known(is_stated):
    truth = walk(steps=60).truth * (not is_stated) * (np.arange(60) < 8)[:, None]
    case = measured(truth, 40, 0.05)
    run = case.tracker(model={"noise_std": 0.05} if is_stated else {}).run(frame["y"] for frame in case.frames)
    assert "unreliable" not in codes(run.warnings[15:])


def test_an_error_that_grows_is_warned_of_before_it_is_large():
    case = walk(steps=24, noise=0.01, process=0.5)
    tracker = case.tracker()
    warnings = [
        tracker.step(f["y"] if t < 20 else f["y"][:2], rows=range(40 if t < 20 else 2)).warnings
        for t, f in enumerate(case.frames)
    ]
    assert not codes(warnings[:20])
    assert "degraded" in codes(warnings[20:])


@pytest.mark.parametrize("mixing", [[1, 0], [0.5, 0.5], [0, 0]], ids=["repeated", "interpolated", "zero"])
def test_rows_that_only_repeat_others_do_not_make_the_noise_collapse(mixing):
    case, mending = walk(n=64, m=24, s=4, steps=50, process=0.2), np.eye(24)
    mending[[1, 5]] = 0
    mending[1, [0, 2]] = mending[5, [4, 6]] = mixing
    tracker = Tracker(64, mending @ case.operator["matrix"])
    run = tracker.run([mending @ frame["y"] for frame in case.frames], truth=case.truth)
    assert tracker.state()["model"]["noise_std"] == pytest.approx(0.05, rel=0.25)
    assert run.metrics["mse"][25:].mean() * 64 < 3 * 4 * 0.05**2


def test_a_tall_matrix_is_never_factored_along_its_long_side(monkeypatch):
    sides, factor = [], linalg._small_whitener
    monkeypatch.setattr(linalg, "_small_whitener", lambda each: sides.append(len(each)) or factor(each))
    random, x = np.random.default_rng(0), np.arange(10.0)
    a = normal(random, (20_000, 10))
    run = Tracker(10, a).run(x @ a.T + normal(random, (12, 20_000)))
    assert_close(run.x[-1], x, 0.002)
    assert 0 < max(sides) <= 10


def test_a_settled_sparse_stream_runs_one_model():
    case = walk(steps=40)
    (tracker := case.tracker()).run(frame["y"] for frame in case.frames)
    assert [each["name"] for each in tracker.state()["models"] if "noise_std" in each] == ["spike-and-slab"]


def test_the_referee_takes_any_lineup_and_outlives_a_model_that_breaks():
    class Broken(GaussianProcess):
        name = "broken"

        def update(self, state, readings, noise):
            return Account(state, np.nan * readings.y, np.nan * readings.y, np.nan)

        refit = update

    class Pair(MatrixReferee):
        outputs = ("x", "std")

        def lineup(self) -> list[MatrixModel]:
            return [Broken(self.problem), GaussianProcess(self.problem)]

    case = measured(np.ones((8, 5)), 12, 0.01)
    tracker = case.tracker(Pair)
    assert_close(tracker.run(frame["y"] for frame in case.frames).x[-1], np.ones(5), 0.02)
    assert [(each["name"], each["weight"]) for each in tracker.state()["models"]] == [
        ("gaussian-process", 1),
        ("broken", 0),
    ]


@pytest.mark.slow
@pytest.mark.parametrize(("m", "n", "loudness"), [(40, 256, 1), (30, 200, 3), (10, 16, 1)])
def test_a_signal_that_gives_way_to_loud_noise_stays_unreliable(m, n, loudness):
    random = np.random.default_rng(0)
    matrix, x = random.standard_normal((m, n)) / np.sqrt(m), 3.0 * (np.arange(n) < 4)
    tracker = Tracker(n, matrix)
    for _ in range(60):
        x[:4] += 0.1 * random.standard_normal(4)
        tracker.step(matrix @ x + 0.05 * random.standard_normal(m))
    warnings = tracker.run(loudness * random.standard_normal((80, m))).warnings
    assert all(any(each["code"] == "unreliable" for each in own) for own in warnings[3:])


@pytest.mark.parametrize("seed", range(4))
def test_a_model_that_starts_after_a_burst_is_not_scaled_by_it(seed):
    random = np.random.default_rng(seed)
    matrix, truth = random.standard_normal((40, 100)), np.zeros((120, 100))
    for frame in range(0, 120, 12):
        truth[frame : frame + 3, random.choice(100, 3, replace=False)] = random.standard_normal((3, 3))
    ys = truth @ matrix.T + 0.1 * random.standard_normal((120, 40))
    metrics = Tracker(100, matrix).run(ys, truth=truth).metrics
    assert metrics["expected_mse"][30:].mean() < 2 * metrics["mse"][30:].mean()
