from dataclasses import replace

import numpy as np
import pytest
from scipy import fft

from sparsestream import Tracker
from sparsestream._filters.models.scale_mixture import model as scale_mixture
from support import measured, normal, walk


def over_genie(case, skip=0):
    return case.error(skip=skip) / case.error("genie", skip, model=case.model)


@pytest.mark.parametrize("is_complex", [False, True], ids=["real", "complex"])
def test_told_nothing_it_is_near_the_genie_and_learns_the_model(is_complex):
    case = walk(steps=60, noise=0.1, is_complex=is_complex)
    assert over_genie(case) < 1.25
    tracker = case.tracker(outputs=["x", "std"])
    estimates = [tracker.step(frame["y"]) for frame in case.frames]
    model, on = tracker.state()["model"], case.truth[0] != 0
    assert model["noise_std"] == pytest.approx(0.1, rel=0.15)
    assert model["process_std"][on] == pytest.approx(1, rel=0.4)
    scores = np.array([(e.x - x)[on] / e.std[on] for e, x in zip(estimates, case.truth, strict=True)])
    assert np.mean(np.abs(scores) ** 2) == pytest.approx(1, rel=0.3)


def test_it_recovers_from_a_start_that_no_single_frame_can_solve():
    case = walk(n=128, m=24, s=13, steps=30, noise=0.1)
    assert case.nmse("cs", model=case.model) > 0.1
    assert over_genie(case, skip=15) < 1.5


def test_its_step_size_reaches_zero_on_a_static_signal():
    case = walk(steps=60, process=0.0)
    assert case.error(skip=40) < case.error("cs", skip=40, model=case.model) / 8


@pytest.mark.parametrize("unit", [1.0, 1e5])
def test_it_follows_a_cut_to_another_signal(unit):
    truth = np.r_[walk(seed=1).truth, unit * walk(seed=2).truth]
    case = measured(truth, 40, 0.05, model={"process_std": unit, "initial_std": 3 * unit})
    assert over_genie(case, skip=12) < 2


def test_it_gathers_frames_whose_own_matrices_are_each_too_small():
    random, truth = np.random.default_rng(0), walk(steps=80, process=0.01).truth
    tracker = Tracker(96, "dense")
    for x in truth:
        matrix = normal(random, (6, 96))
        estimate = tracker.step(matrix @ x + 0.05 * normal(random, 6), matrix=matrix, truth=x)
    assert estimate.metrics["nmse"] < 1e-3


def test_a_compressible_signal_is_tracked_far_better_than_by_the_lasso():
    random = np.random.default_rng(0)
    spectrum = (normal(random, 256) + 0.2 * normal(random, (16, 256)).cumsum(axis=0)) / np.arange(1, 257) ** 1.3
    case = measured(fft.idct(spectrum, norm="ortho"), 32, 0.003, basis="dct")
    assert case.error() < case.error("cs", model=case.model) / 2.5


@pytest.mark.slow
@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("noise", [0, 0.003])
def test_one_matrix_used_again_does_not_narrow_the_error_bars_of_a_still_signal(is_complex, noise, monkeypatch):
    monkeypatch.setattr(scale_mixture, "HEAD", 24)
    spectrum = normal(np.random.default_rng(0), 256, is_complex) / np.arange(1, 257)
    case = measured(np.tile(fft.idct(spectrum, norm="ortho"), (20, 1)), 48, noise, basis="dct")
    run = case.tracker(outputs=["x", "std"]).run([frame["y"] for frame in case.frames])
    assert np.linalg.norm(run.std[-1]) > 0.75 * np.linalg.norm(run.std[0])


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_a_still_compressible_signal_is_not_given_over_to_a_support_that_happens_to_fit(seed):
    spectrum = normal(np.random.default_rng(seed), 256) / np.arange(1, 257)
    case = measured(np.tile(fft.idct(spectrum, norm="ortho"), (16, 1)), 48, 0.003, seed, basis="dct")
    errors = np.sum((case.estimates() - case.truth) ** 2, axis=1)
    assert errors.mean() < 1.25 * errors[0]


@pytest.mark.parametrize(("process", "is_vouched_for"), [(0, False), (1, True)])
def test_a_crowded_support_is_borne_out_only_if_the_signal_moves(process, is_vouched_for):
    case = walk(n=128, m=24, s=13, steps=40, noise=0.1, process=process)
    run = case.tracker().run([frame["y"] for frame in case.frames], truth=case.truth)
    assert {not each for each in run.warnings[30:]} == {is_vouched_for}
    assert (run.metrics["nmse"][30:].mean() < 0.01) == is_vouched_for


@pytest.mark.parametrize("is_given", [True, False], ids=["given", "grown by degrees"])
def test_a_crowded_still_support_is_trusted_if_it_was_not_found_all_at_once(is_given):
    random, truth = np.random.default_rng(0), np.zeros((110, 256))
    births = np.zeros(28) if is_given else 3 * (np.arange(28) - 5)
    truth[:, random.choice(256, 28, replace=False)] = random.uniform(1, 3, 28) * (np.arange(110)[:, None] >= births)
    case = measured(truth, 48, 0.05)
    run = case.tracker(model={"initial_mean": truth[0]} if is_given else {}).run([frame["y"] for frame in case.frames])
    assert np.sum((run.x - truth)[90:] ** 2) < 1e-3 * np.sum(truth[90:] ** 2)
    assert not any(run.warnings[90:])


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_too_few_measurements_of_a_growing_signal_stay_unreliable(seed):
    case = walk(n=256, m=12, s=10, steps=80, noise=0.1, seed=seed)
    case = measured(case.truth * np.linspace(0.03, 1, 80)[:, None], 12, 0.03, seed)
    run = case.tracker().run([frame["y"] for frame in case.frames])
    assert np.mean([bool(each) for each in run.warnings[40:]]) > 0.9


@pytest.mark.parametrize("noise", [0.003, 0.1])
@pytest.mark.parametrize("seed", range(3))
def test_a_still_signal_that_is_not_sparse_at_all_is_called_unreliable(seed, noise):
    case = measured(np.tile(normal(np.random.default_rng(seed), 256), (16, 1)), 48, noise, seed)
    run = case.tracker().run([frame["y"] for frame in case.frames])
    assert all(any(each["code"] == "unreliable" for each in frame) for frame in run.warnings[4:])


def test_a_transition_matrix_carries_the_support_along():
    still = walk(m=20, s=6, steps=20).truth
    case = measured(np.array([np.roll(x, t) for t, x in enumerate(still)]), 20, 0.05)
    model = {"transition": np.roll(np.eye(96), 1, axis=0), "initial_mean": still[0]}
    assert case.nmse(model=model) < 1e-3
    assert case.nmse("kf-cs", model=model) < 1e-3


def test_a_wrong_initial_mean_is_overruled():
    case = walk()
    assert case.nmse(skip=2, model={"initial_mean": walk(seed=5).truth[0]}) < 1e-3


def test_noiseless_frames_are_recovered_to_many_digits():
    assert walk(noise=0.0).nmse() < 1e-10


def test_a_signal_that_stops_and_starts_again():
    case = walk(steps=24)
    truth = case.truth * (np.arange(24) // 8 != 1)[:, None]
    frames = [{"y": frame["y"] * x.any()} for frame, x in zip(case.frames, truth, strict=True)]
    assert replace(case, frames=frames, truth=truth).nmse() < 1e-3


def test_a_large_problem_takes_the_matrix_free_sweeps():
    assert over_genie(walk(n=1500, m=400, s=40, steps=4)) < 1.5


def test_a_first_frame_that_shows_nothing_teaches_no_wild_scale():
    case = walk(n=12, m=9, s=2, steps=1)
    (tracker := case.tracker()).step(**case.frames[0])
    assert tracker.state()["model"]["initial_std"].max() < 100
