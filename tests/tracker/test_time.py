import numpy as np
import pytest

from sparsestream import SparseStreamError, Tracker
from support import assert_close

MODEL = {"noise_std": 1, "process_std": 0.5, "initial_std": 2}


def kalman(n=1, **model):
    return Tracker(n, "select", algorithm="kalman", model=MODEL | model, outputs=["x", "std"])


def growth(tracker, **frame):
    """By how much an empty frame's variance exceeds the last, in steps of the model."""
    before = tracker.forecast(0).std[0] ** 2
    return (tracker.step([], **frame).std[0] ** 2 - before) / 0.25


def test_between_two_timed_frames_the_time_counts_and_otherwise_seq_does():
    tracker = kalman(step_seconds=2)
    tracker.step([1.0], time=100)
    frames = {"time": 105, "seq": 50}, {"time": 105}, {"seq": 54}, {"time": 900}, {"time": 900.5}
    assert [growth(tracker, **frame) for frame in frames] == pytest.approx([2.5, 0, 3, 1, 0.25])


def test_the_step_that_is_learnt_is_the_usual_wait():
    tracker = kalman()
    tracker.run(np.ones((7, 1)), time=[0, 30, 60, 90, 5000, 5030, 5060])
    assert tracker.state()["model"]["step_seconds"] == 30
    assert growth(tracker, time=5075) == pytest.approx(0.5)


@pytest.mark.parametrize("transition", [0.8, 0.6 + 0.5j])
def test_two_parts_of_a_step_make_a_whole(transition):
    options = {"algorithm": "kalman", "model": MODEL | {"transition": transition, "step_seconds": 1}}
    tracker = Tracker({"shape": 1, "complex": True}, "select", **options)
    tracker.step([3.0], time=0)
    whole = tracker.forecast(1)
    tracker.step([], time=0.3)
    assert_close(tracker.forecast(0.7).x, whole.x)
    assert_close(tracker.forecast(0.7).std, whole.std)


def test_a_velocity_carries_a_position_through_part_of_a_step():
    tracker = kalman(2, transition=[[1, 1], [0, 1]], noise_std=1e-6)
    tracker.step([10.0, 2.0])
    assert tracker.forecast(2.25).x == pytest.approx([14.5, 2])


@pytest.mark.parametrize("time", [99.5, np.nan, np.inf, "soon"])
def test_a_bad_time_is_refused_and_changes_nothing(time):
    tracker = kalman(step_seconds=1)
    tracker.step([1.0], time=100)
    with pytest.raises(SparseStreamError, match="time: "):
        tracker.step([1.0], time=time)
    assert growth(tracker, time=102) == pytest.approx(2)


@pytest.mark.parametrize("steps", [-1, np.nan, np.inf, "3", None, True])
def test_a_forecast_needs_a_number_of_steps(steps):
    tracker = kalman()
    tracker.step([1.0])
    with pytest.raises(SparseStreamError, match="steps: expected"):
        tracker.forecast(steps)


@pytest.mark.parametrize("wrong", [0, 5])
def test_one_time_far_ahead_does_not_lock_the_stream(wrong):
    tracker, times = kalman(step_seconds=30), 1.8e9 + 30 * np.arange(10)
    times[wrong] *= 1000
    assert tracker.run(np.ones((10, 1)), time=times).x[-1] == pytest.approx(1, abs=0.1)
    assert growth(tracker, time=times[-1] + 60) == pytest.approx(2)


def test_a_long_gap_that_the_stream_bears_out_cannot_be_undone():
    tracker = kalman(step_seconds=30)
    tracker.run(np.ones((20, 1)), time=np.r_[0, 30, 1e6 + 30 * np.arange(18)])
    with pytest.raises(SparseStreamError, match="time: expected at least"):
        tracker.step([1.0], time=60)


@pytest.mark.parametrize("unit", ["ns", "ms", "m", "python"])
def test_a_date_is_read_in_its_own_unit(unit, client):
    dates = np.datetime64("2024-03-01T00:00") + np.arange(3) * np.timedelta64(2, "m")
    dates = dates.astype("datetime64[s]").tolist() if unit == "python" else dates.astype(f"datetime64[{unit}]")
    for each in kalman(), client.create_session(1, "select", algorithm="kalman", model=MODEL):
        each.run(np.ones((3, 1)), time=dates)
        assert each.state()["model"]["step_seconds"] == 120
