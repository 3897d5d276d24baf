"""What holds for every algorithm in the registry."""

import contextlib
from dataclasses import replace

import numpy as np
import pytest

from imaging import case_for
from sparsestream import SparseStreamError
from sparsestream._filters.registry import BUILT_IN
from sparsestream._model.frame import Frame
from sparsestream._server.sessions.session import SessionState
from sparsestream._server.sessions.snapshot import from_snapshot, to_snapshot
from sparsestream._server.store.seal import seal, unseal
from sparsestream._solvers.blas import one_blas_thread
from sparsestream._tracker import engine
from sparsestream.testing import check_filter
from support import assert_close

pytestmark = pytest.mark.parametrize("name", BUILT_IN)

# The papers show these failing, so they are held to everything but accuracy.
FAILING = {"kalman", "pf"}


def told(name, case):
    """The true model, for the algorithms that would otherwise have a default filter learn it."""
    return {"model": case.model if BUILT_IN[name].needs else {}}


@pytest.mark.parametrize("is_complex", [False, True], ids=["real", "complex"])
@pytest.mark.parametrize("knows_model", [False, True], ids=["learnt", "stated"])
def test_it_tracks_an_easy_stream(name, is_complex, knows_model):
    case = case_for(name, is_complex=is_complex)
    bound = 1 if name in FAILING else 0.02
    assert case.nmse(name, skip=4, model=case.model if knows_model else {}) < bound


@pytest.mark.parametrize("is_complex", [False, True], ids=["real", "complex"])
def test_it_passes_the_public_checks(name, is_complex):
    assert check_filter(name, complex=is_complex) is None


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1e-6, 1e6])
@pytest.mark.parametrize("knows_model", [False, True], ids=["learnt", "stated"])
def test_units_do_not_matter(name, unit, knows_model):
    case = case_for(name)
    scaled = case.scaled(unit)
    expected = case.estimates(name, model=case.model if knows_model else {})
    assert_close(scaled.estimates(name, model=scaled.model if knows_model else {}) / unit, expected, 1e-4)


def test_a_missing_measurement_is_one_not_taken(name):
    case, holed, kept = case_for(name), [], []
    for frame in case.frames:
        y, rows = frame["y"], frame.get("rows", np.arange(len(frame["y"])))
        holed.append(frame | {"y": np.r_[np.nan, y[1:]]})
        kept.append(frame | {"y": y[1:], "rows": rows[1:]})
    first, second = (replace(case, frames=frames).estimates(name, **told(name, case)) for frames in (holed, kept))
    assert_close(first, second)


def test_a_gap_in_seq_is_as_many_empty_frames(name):
    case = case_for(name)
    jumping, waiting = (case.tracker(name, **told(name, case)) for _ in range(2))
    for frame in case.frames[:6]:
        jumping.step(**frame), waiting.step(**frame)
    for _ in range(3):
        waiting.step([])
    assert_close(jumping.step(**case.frames[9], seq=9).x, waiting.step(**case.frames[9]).x, 1e-2)


def test_a_forecast_is_an_empty_frame_that_changes_nothing(name):
    case = case_for(name)
    tracker = case.tracker(name, outputs=BUILT_IN[name].outputs)
    for frame in case.frames[:6]:
        tracker.step(**frame)
    ahead, empty = tracker.forecast(3), tracker.step([], seq=8)
    np.testing.assert_array_equal(ahead.x, empty.x)
    np.testing.assert_array_equal(ahead.std, empty.std)


@pytest.mark.slow
def test_even_times_are_as_none_and_uneven_ones_are_followed(name):
    case = case_for(name)

    def timed(times):
        return replace(case, frames=[frame | {"time": t} for frame, t in zip(case.frames, times, strict=True)])

    even = 1.7e9 + 0.1 * np.arange(len(case.frames))
    np.testing.assert_array_equal(timed(even).estimates(name), case.estimates(name))
    uneven = timed(np.resize([0.6, 0, 1.7, 1, 1.3, 0.8, 1.5, 1.1, 0.7, 1, 1.4, 0.9], len(even)).cumsum())
    model = told(name, case)["model"] | {"step_seconds": 1}
    assert uneven.nmse(name, skip=4, model=model) < (1 if name in FAILING else 0.1)


@pytest.mark.slow
@pytest.mark.parametrize("transition", [None, 0.9, 1.1])
def test_it_recovers_from_a_gap_of_any_length(name, transition):
    case = case_for(name)
    tracker = case.tracker(name, model=told(name, case)["model"] | {"transition": transition})
    tracker.step(**case.frames[0])
    tracker.step([], seq=10**15)
    last = [tracker.step(**frame).x for frame in case.frames][-1]
    assert np.isfinite(last).all()
    if transition is None and name not in FAILING:
        assert_close(last, case.truth[-1], 0.15)


def test_it_waits_out_a_silent_start(name):
    case = case_for(name)
    tracker, first = case.tracker(name, outputs=BUILT_IN[name].outputs), case.frames[0]
    for y in [], 0 * first["y"], np.nan * first["y"]:
        assert not tracker.step(**first | {"y": y}).x.any()
    last = [tracker.step(**frame).x for frame in case.frames][-1]
    assert_close(last, case.truth[-1], 1 if name in FAILING else 0.15)


def test_a_bad_frame_changes_nothing(name):
    case = case_for(name)
    tracker, estimates = case.tracker(name, **told(name, case)), []
    for frame in case.frames:
        with pytest.raises(SparseStreamError):
            tracker.step(**frame | {"y": 1e200 * frame["y"]})
        estimates.append(tracker.step(**frame).x)
    np.testing.assert_array_equal(estimates, case.estimates(name, **told(name, case)))


def test_the_caller_may_reuse_its_arrays(name):
    case = case_for(name)
    tracker, estimates = case.tracker(name, **told(name, case)), []
    for frame in case.frames:
        mine = {key: value.copy() for key, value in frame.items()}
        estimate = tracker.step(**mine)
        estimates.append(estimate.x.copy())
        for array in *mine.values(), estimate.x, estimate.support, tracker.state()["mean"]:
            if array is not None:
                array[...] = 0
    np.testing.assert_array_equal(estimates, case.estimates(name, **told(name, case)))


def test_it_gives_the_outputs_and_state_that_it_lists(name):
    case = case_for(name)
    tracker = case.tracker(name, outputs=BUILT_IN[name].outputs, **told(name, case))
    last = [tracker.step(**frame) for frame in case.frames][-1]
    assert (last.support is not None) == ("support" in BUILT_IN[name].outputs)
    assert (last.std is not None) == ("std" in BUILT_IN[name].outputs)
    assert last.std is None or (last.std.shape == last.x.shape and np.isfinite(last.std).all())
    assert_close(tracker.state()["mean"], last.x.ravel())


def test_every_parameter_is_described_and_has_a_default(name):
    schema = BUILT_IN[name].params_type.model_json_schema()
    assert all({"description", "default"} <= entry.keys() for entry in schema["properties"].values())


@pytest.mark.slow
@pytest.mark.parametrize("is_complex", [False, True], ids=["real", "complex"])
def test_a_stored_snapshot_changes_no_bit(name, is_complex):
    case = case_for(name, is_complex=is_complex)
    unbroken, progress = case.tracker(name), engine.Progress()
    for seq, frame in enumerate(case.frames):
        frame = frame | {"y": np.r_[np.nan, frame["y"][1:]]} if seq % 4 == 3 else frame
        with one_blas_thread:
            progress, estimate = engine.advance(unbroken._setup, progress, Frame(**frame), seq)
        np.testing.assert_array_equal(estimate.x, unbroken.step(**frame).x)
        stored = unseal(seal(to_snapshot(unbroken._setup, SessionState(progress=progress), 0)))
        progress = from_snapshot(unbroken._setup, stored)[0].progress


@pytest.mark.parametrize("size", [1e-140, 1e140])
def test_no_frame_leaves_it_unable_to_go_on(name, size):
    case = case_for(name)
    tracker = case.tracker(name, **told(name, case))
    for frame in case.frames[:3]:
        tracker.step(**frame)
    with contextlib.suppress(SparseStreamError):
        tracker.step(**case.frames[3] | {"y": size * case.frames[3]["y"]})
    assert all(np.isfinite(tracker.step(**frame).x).all() for frame in case.frames[4:7])


def test_no_estimate_leaves_the_bounds(name):
    case = case_for(name)
    low, high = np.quantile(case.truth.real, [0.02, 0.98]) + np.array([-1e-3, 1e-3])
    bounded = replace(case, signal=case.signal | {"bounds": [low, high], "complex": False})
    estimates = bounded.estimates(name, **told(name, case))
    assert low <= estimates.min() < estimates.max() <= high
