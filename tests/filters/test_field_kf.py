import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from sparsestream import Tracker
from sparsestream._filters.models.sensors import dynamics
from sparsestream._filters.models.sensors.autoregression import Autoregression
from sparsestream._filters.models.sensors.cycle import _period
from sparsestream._filters.models.sensors.smoother import Move, smoothed
from sparsestream_clients._instruments.stream import shipped
from support import assert_close, field, normal, sampled


def last_value_error(case, skip):
    held, error = np.zeros(case.truth.shape[1]), 0
    for t, (frame, x) in enumerate(zip(case.frames, case.truth, strict=True)):
        held[frame["rows"]] = frame["y"]
        error += (t >= skip) * np.sum((held - x) ** 2)
    return error


@pytest.fixture(scope="module")
def intel():
    return sampled(shipped("intel_lab.npz", "centidegrees").T[2200:3400] / 100, share=0.15, noise=0.02)


def daily(steps=460, n=8, seed=0):
    """The truth, and readings of it."""
    random = np.random.default_rng(seed)
    x = 20 + 3 * np.sin(np.arange(steps) * 2 * np.pi / 288)[:, None] + random.normal(0, 1, n)
    return x, x + random.normal(0, 0.05, x.shape)


def run(y, **options):
    return Tracker(y.shape[1], "select").run(y, **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    "periods", [[2], [4], [1, 10, 3, 1]], ids=["in two turns", "in four turns", "each at its own rate"]
)
@pytest.mark.parametrize("is_shared", [False, True])
def test_nodes_that_are_polled_on_a_schedule_are_filled_within_1_db_of_their_last_value(periods, is_shared):
    random, n, steps = np.random.default_rng(0), 16, np.arange(400)[:, None]
    truth = ndimage.gaussian_filter1d(normal(random, (400, n)), 15, axis=0)
    truth = truth[:, :3] @ normal(random, (3, n)) + 0.1 * truth if is_shared else truth
    ages = (steps + np.arange(n)) % np.resize(periods, n)
    filled = Tracker(n, "select", outputs=["x", "std"]).run(np.where(ages == 0, truth, np.nan))
    ours, plain = (np.abs(x - truth)[200:] for x in (filled.x, truth[steps - ages, np.arange(n)]))
    assert np.sum(ours**2) < (0.7 if is_shared else 1.26) * np.sum(plain**2)
    assert np.mean((ours < 2 * filled.std[200:])[ages[200:] > 0]) > 0.85


def test_a_polling_schedule_is_not_taken_for_a_daily_cycle():
    steps, walks = np.arange(300)[:, None], normal(np.random.default_rng(0), (300, 8)).cumsum(axis=0)
    polled = (steps + np.arange(8)) % 8 == 0
    assert _period(np.where(polled, walks, np.nan)) == 0
    days = np.sin(2 * np.pi * steps / 48) + 0.01 * walks
    assert _period(np.where(polled, days, np.nan)) == _period(days) > 0


def test_the_smoother_gives_the_moments_of_the_joint_posterior():
    random, n, steps = np.random.default_rng(0), 2, 4
    model = Autoregression(n).start().dynamics._replace(white=np.array([[0.3, 0.1]]))
    y = np.where(random.random((steps, 1, n)) < 0.3, np.nan, normal(random, (steps, 1, n)))
    field, records = dynamics.Gaussian(np.zeros((1, 2 * n)), np.eye(2 * n)[None]), []
    for readings in y:
        move = Move(*field, np.zeros((1, 2, n)))
        field, correction, *_ = dynamics.corrected(dynamics.moved(field, model, move.inputs), readings, model.white)
        records += [move, correction]
    products = smoothed(tuple(records), model, np.ones(1), phase=None).products[0]

    # Every state as a linear map of independent unit normals, which are then conditioned on all readings at once.
    states = [np.eye(2 * n, 2 * n + steps * n)]
    for step in range(steps):
        states.append(model.transition[0] @ states[-1])
        states[-1][:n, (2 + step) * n : (3 + step) * n] = np.linalg.cholesky(model.process[0])
    read = ~np.isnan(y.ravel())
    deviations = np.tile(np.sqrt(model.white[0]), steps)[read]
    seen = np.vstack([each[:n] for each in states[1:]])[read] / deviations[:, None]
    covariance = np.linalg.inv(np.eye(seen.shape[1]) + seen.T @ seen)
    mean = covariance @ seen.T @ (y.ravel()[read] / deviations)
    pairs = [np.vstack([before, np.zeros_like(before), after[:n]]) for before, after in itertools.pairwise(states)]
    assert_close(products, sum(each @ (covariance + np.outer(mean, mean)) @ each.T for each in pairs))


def test_on_real_readings_it_beats_the_last_value_with_honest_error_bars(intel):
    tracker = intel.tracker(outputs=["x", "std"])
    assert tracker.algorithm == "field-kf"
    estimates = [tracker.step(**frame) for frame in intel.frames][100:]
    errors = np.array([estimate.x for estimate in estimates]) - intel.truth[100:]
    assert np.sum(errors**2) < last_value_error(intel, 100) / 1.7
    assert 0.9 < np.mean(np.abs(errors) < 1.96 * np.array([estimate.std for estimate in estimates])) < 0.98


@pytest.mark.slow
def test_junk_readings_are_set_aside(intel):
    random, frames = np.random.default_rng(0), []
    for frame in intel.frames:
        junk = random.random(len(frame["y"])) < 0.01
        frames.append(frame | {"y": np.where(junk, random.choice([0.0, 294.0], len(junk)), frame["y"])})
    assert replace(intel, frames=frames).error(skip=100) < 1.1 * intel.error(skip=100)


def test_a_node_that_really_jumps_is_believed_and_drags_no_other():
    truth = field(steps=100).truth
    truth[60:, 3] += 100
    errors = np.abs(sampled(truth, 0.5, 0.02).estimates() - truth)
    assert errors[75:].max() < 0.5
    assert np.delete(errors[60:], 3, axis=1).max() < 0.5


def test_a_jump_of_the_whole_field_is_followed():
    truth = field(steps=100).truth
    truth[60:] += 100
    assert np.abs(sampled(truth, 0.5, 0.02).estimates() - truth)[80:].max() < 1


def test_it_learns_to_smooth_noisy_sensors():
    case = field(steps=400, share=1.0, noise=0.5)
    assert case.error(skip=100) < last_value_error(case, 100) / 4


def test_repeated_readings_are_averaged_by_their_noise():
    tracker = Tracker(2, "select", model={"noise_std": [0.1, 0.2], "initial_std": 100})
    assert tracker.step([5.0, 1.0, 3.0], rows=[1, 0, 0]).x == pytest.approx([2, 5], abs=0.01)


@pytest.mark.slow
def test_it_takes_thousands_of_nodes():
    case = field(n=5000, steps=150, share=0.1)
    assert case.error(skip=100) < last_value_error(case, 100) / 5


def test_an_outage_is_filled_from_the_daily_cycle_even_if_every_node_is_out():
    random = np.random.default_rng(0)
    x = 50 + np.tile(random.normal(0, 3, (24, 6)).cumsum(axis=0), (25, 1))
    y = x + random.normal(0, 0.2, x.shape)
    y[560:] = np.nan
    assert np.abs(run(y).x - x)[560:].mean() < np.abs(x[559] - x[560:]).mean() / 5


def test_an_outage_is_filled_from_a_node_that_leads():
    source = np.convolve(np.random.default_rng(0).normal(0, 1, 606), np.full(4, 0.5), "valid")
    x = np.c_[source[1:-2], source[:-3], source[3:]]
    y = x.copy()
    y[560:, 1] = np.nan
    assert np.abs(run(y).x - x)[560:, 1].mean() < 0.4


def test_each_node_may_have_its_own_units():
    case, units = field(n=6, steps=300, share=0.5), 10.0 ** np.array([-6, -2, 0, 0, 3, 7])
    frames = [frame | {"y": frame["y"] * units[frame["rows"]]} for frame in case.frames]
    errors = replace(case, frames=frames).estimates() / units - case.truth
    assert np.sum(errors[100:] ** 2) < last_value_error(case, 100) / 2


@pytest.mark.parametrize("size", [3, -8, 200])
def test_a_spike_does_not_grow_or_move_the_neighbours(size):
    x, y = daily()
    y[400, 0] += size
    y[401:420, 0] = y[395:420, 1] = np.nan
    assert np.abs(run(y).x - x)[401:420].max() < 0.4


def test_a_leap_that_is_believed_at_once_is_in_doubt_until_the_next_reading():
    x, y = daily()
    y[300:310, 0] += 8  # two leaps that prove real
    y[400, 0] += 9
    y[401, 0] = np.nan
    found = run(y)
    assert found.x[401, 0] - x[401, 0] > 8
    assert found.std[401, 0] > 4
    assert found.std[405, 0] < 1


@pytest.mark.parametrize("offset", [15, -1000])
def test_a_late_nodes_first_reading_is_believed_and_it_then_follows_the_field(offset):
    x, y = daily()
    x[:, 0] += offset
    y[:, 0] = np.nan
    y[400, 0] = x[400, 0]
    assert np.abs(run(y).x - x)[400:430, 0].max() < 0.5


def test_where_leaps_prove_real_they_are_believed_at_once():
    x, y = daily()
    for node in range(5):
        leap = 3.0**node * (np.arange(len(x)) >= 200 + 50 * node)
        x[:, node] += leap
        y[:, node] += leap
    y[401:, 4] = np.nan
    assert np.abs(run(y).x - x)[401:410, 4].max() < 0.5


def test_a_stuck_sensor_is_named_and_not_followed_until_it_moves_again():
    x, y = daily()
    y[250:400, 2] = y[249, 2]
    estimates = run(y)
    warned = [t for t, each in enumerate(estimates.warnings) for one in each if one["code"] == "stuck_sensor"]
    assert warned == list(range(257, 400))
    assert "row 2 " in estimates.warnings[300][0]["message"]
    assert np.abs(estimates.x - x)[360, 2] < 1 < estimates.std[360, 2]
    assert np.abs(estimates.x - x)[403:].max() < 0.3


@pytest.mark.parametrize("value", [0, 85, -127])
def test_a_sensor_that_fails_to_a_round_value_is_named(value):
    _, y = daily()
    y[400:, 2] = value
    assert [each["code"] for each in run(y).warnings[-1]] == ["stuck_sensor"]


def test_a_sensor_at_its_limit_or_with_coarse_steps_is_not_called_stuck():
    _, y = daily()
    y[:, 0], y[:, 1], y[:, 2] = np.minimum(5 * y[:, 0], 105), y[:, 1].round(), np.maximum(y[:, 2] - 20, 0)
    assert not any(run(y).warnings)


def test_counts_are_not_filled_with_negatives_but_a_temperature_may_fall_below_zero():
    random = np.random.default_rng(0)
    counts = random.poisson(np.maximum(np.sin(np.arange(300) / 4), 0)[:, None] * random.uniform(50, 500, 8))
    assert run(np.where(random.random(counts.shape) < 0.25, counts, np.nan)).x[50:].min() >= 0
    x = np.linspace(12, -4, 300)[:, None] + np.array([0, 5, 6, 7])
    y = x + random.normal(0, 0.02, x.shape)
    y[200:, 0] = np.nan
    assert run(y).x[-1, 0] < -1


def test_readings_that_come_one_by_one_in_bursts_do_as_well_as_whole_frames():
    case, errors = field(n=8, steps=200, share=0.6), []
    tracker = case.tracker()
    for step, (frame, x) in enumerate(zip(case.frames, case.truth, strict=True)):
        for k, (row, y) in enumerate(zip(frame["rows"], frame["y"], strict=True)):
            estimate = tracker.step([y], rows=[row], time=60 * step + 0.01 * k)
        errors.append(estimate.x - x)
    assert tracker.state()["model"]["step_seconds"] == pytest.approx(60, rel=0.01)
    assert np.sum(np.square(errors[100:])) < 1.5 * case.error(skip=100)
