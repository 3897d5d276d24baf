"""Faults of sensors, each kept up for hundreds of frames, and real changes that must not be taken for them."""

import numpy as np
import pytest
from scipy import ndimage

from sparsestream import Tracker

STEPS, NODES, ONSET, END = 900, 12, 300, 700


@pytest.fixture(scope="module")
def truth():
    random = np.random.default_rng(0)
    shared, own = (ndimage.gaussian_filter1d(random.normal(size=(STEPS, n)), 20, axis=0) for n in (1, NODES))
    return 20 + random.normal(size=NODES) + 20 * shared + 2 * own


def sent(truth, share=0.5):
    random = np.random.default_rng(1)
    return np.where(random.random(truth.shape) < share, truth + random.normal(0, 0.02, truth.shape), np.nan)


def run(y):
    return Tracker(y.shape[1], "select", outputs=["x", "std"]).run(y)


def named(warnings):
    return {(each["code"], row) for each in warnings for row in each.get("rows", [])}


def spoilt(y, values, nodes=3, frames=slice(ONSET, END)):
    y = y.copy()
    y[frames, nodes] = values + 0 * y[frames, nodes]
    return y


JUNK = np.random.default_rng(2).uniform(-100, 200, (END - ONSET, NODES))


@pytest.mark.slow
@pytest.mark.parametrize("kelvin", [0, 273.15])
@pytest.mark.parametrize(
    ("values", "code"),
    [(JUNK[:, 0], "erratic_sensor"), (85, "stuck_sensor"), (2**32 - 1, "stuck_sensor"), (np.nan, "silent_sensor")],
    ids=["junk", "85", "overflow", "dead"],
)
def test_a_faulty_sensor_is_named_and_filled_while_it_lasts_and_then_taken_back(truth, values, code, kelvin):
    clean, found = run(sent(truth)), run(kelvin + spoilt(sent(truth), values))
    errors = np.abs(found.x - kelvin - truth)
    assert all(named(each) == {(code, 3)} for each in found.warnings[ONSET + 60 : END])
    assert errors[ONSET:END, 3].max() < 1.5
    assert np.mean(errors[ONSET:END, 3] < 2 * found.std[ONSET:END, 3]) > 0.8
    assert not any(found.warnings[END + 30 :])
    assert errors[END + 30 :, 3].max() < 0.2
    others = np.arange(NODES) != 3
    assert np.sum(errors[ONSET:, others] ** 2) < 1.26 * np.sum((clean.x - truth)[ONSET:, others] ** 2)


def test_a_steady_sensor_far_from_the_rest_is_named_and_shown_in_doubt(truth):
    found = run(spoilt(sent(truth), 122 + JUNK[:, 0] / 100))
    assert all(("stray_sensor", 3) in named(each) for each in found.warnings[ONSET + 20 : END])
    assert np.abs(found.x[END - 1, 3] - 122) < 3 < np.abs(found.x - truth)[END - 1, 3] < 2.1 * found.std[END - 1, 3]
    assert np.delete(np.abs(found.x - truth), 3, axis=1)[ONSET:].max() < 0.3
    assert not any(found.warnings[END + 30 :])


@pytest.mark.parametrize("values", [JUNK, np.nan], ids=["junk", "silent"])
def test_if_all_sensors_fail_there_is_a_warning_until_they_recover(truth, values):
    found = run(spoilt(sent(truth), values, slice(None)))
    assert all(found.warnings[ONSET + 60 : END])
    assert np.abs(found.x - truth)[-50:].mean() < 0.1


def test_a_step_that_the_neighbours_share_is_followed_and_accuses_none(truth):
    moved = truth + 100 * (np.arange(STEPS)[:, None] >= ONSET)
    found = run(sent(moved))
    assert np.abs(found.x - moved)[ONSET + 20 :].max() < 0.5
    assert not any(map(named, found.warnings[ONSET + 20 :]))


@pytest.mark.slow
@pytest.mark.parametrize("nodes", [1, 2, 4])
@pytest.mark.parametrize("start", [0, 1, 4, 30])
@pytest.mark.parametrize("wild", [65535, -(2.0**32), 9.9e37, 1e-300, 1e140])
def test_no_finite_reading_jams_the_filter(truth, nodes, start, wild):
    x = truth[:250, :nodes]
    y = spoilt(sent(x, 0.9), wild, 0, slice(start, start + 5))
    errors = np.abs(run(y).x - x)
    assert errors[150:].max() < 0.5
    assert errors[start + 5 :, 1:].max(initial=0) < 1


def test_gauges_that_read_zero_for_long_are_believed_once_it_rains():
    rain = np.zeros((1300, 4))
    rain[:5], rain[1200:] = 1, np.random.default_rng(0).gamma(2, 3, (100, 4))
    found = run(rain)
    assert np.abs(found.x - rain)[20:1200].max() < 1e-3
    assert np.abs(found.x - rain)[1210:].mean() < 0.5 * rain[1200:].mean()


def last_values(y):
    rows = np.maximum.accumulate(np.where(np.isnan(y), 0, np.arange(len(y))[:, None]))
    return np.take_along_axis(y, rows, 0)


def test_meters_that_count_up_are_carried_along_their_slope_even_among_thermometers(truth):
    x = truth.copy()
    x[:, :4] = 1e4 + np.cumsum(np.exp(truth[:, :4] / 5), axis=0)
    y = sent(x, 0.3)
    ours, plain = (np.mean((each - x)[300:] ** 2, axis=0) for each in (run(y).x, last_values(y)))
    assert (ours < plain * np.where(np.arange(NODES) < 4, 0.05, 1)).all()


@pytest.mark.parametrize("heartbeat", [np.inf, 40])
def test_a_sensor_that_reports_on_change_is_known_to_be_near_its_last_reading(truth, heartbeat):
    y, last, age = np.full(truth.shape, np.nan), np.full(NODES, np.inf), np.zeros(NODES)
    for t, x in enumerate(truth):
        reports = (np.abs(x - last) > 0.3) | (age >= heartbeat)
        y[t, reports], last[reports], age = x[reports], x[reports], np.where(reports, 1, age + 1)
    ours, plain = (np.abs(each - truth)[300:] for each in (run(y).x, last_values(y)))
    assert np.sum(ours**2) < np.sum(plain**2)


def test_readings_that_grow_by_many_orders_do_not_jam_the_filter():
    truth = np.exp(0.05 * np.arange(600)[:, None]) * np.arange(1, 7)
    found = run(sent(truth))
    assert np.median(np.abs(found.x / truth - 1)[-100:]) < 0.05
    assert np.mean(np.abs(found.x - truth) < 3 * found.std + 0.01 * truth) > 0.9


def test_a_long_lull_does_not_leave_the_filter_deaf(truth):
    lulled = np.r_[20 + 1e-3 * (truth[:400] - 20), 20 + truth[400:] - truth[400]]
    errors = [np.mean((run(sent(each)).x - each)[-200:] ** 2) for each in (lulled, truth)]
    assert errors[0] < 2 * errors[1]
