import tracemalloc

import numpy as np
import pytest
from scipy import linalg, ndimage

from imaging import case_for, filmed, moving_disc, scanned
from sparsestream import SparseStreamError, Tracker
from sparsestream._filters.registry import BUILT_IN
from sparsestream._tracker.hindsight import smoother
from support import assert_close, field, normal, sampled, walk


def both(case, algorithm="auto", **options):
    """The causal estimates, and the smoothed."""
    fields = {name: [frame[name] for frame in case.frames] for name in case.frames[0]}
    ys = fields.pop("y")
    trackers = (case.tracker(algorithm, **options) for _ in range(2))
    return next(trackers).run(ys, **fields), next(trackers).smooth(ys, **fields, truth=case.truth)


def error(x, case):
    return np.sum(np.abs(x - case.truth) ** 2)


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("f", [None, 0.8, [[0.9, 0.3], [-0.2, 0.8]]], ids=["a walk", "a decay", "a matrix"])
def test_the_kalman_filters_is_the_joint_posterior(f, is_complex):
    random, steps = np.random.default_rng(0), 6
    a, ys = normal(random, (1, 2), is_complex), normal(random, (steps, 1), is_complex)
    ys[3] = np.nan
    model = {"noise_std": 0.3, "process_std": 0.5, "initial_std": 2} | ({} if f is None else {"transition": f})
    found = Tracker(2, a, algorithm="kalman", model=model).smooth(ys)

    f = np.array(f) if np.ndim(f) else (f or 1) * np.eye(2)
    states = np.block([[np.linalg.matrix_power(f, abs(t - k)) * (k <= t) for k in range(steps)] for t in range(steps)])
    states = states * np.r_[2, 2, np.full(2 * steps - 2, 0.5)]
    prior, seen = states @ states.T, np.delete(linalg.block_diag(*[a] * steps), 3, axis=0)
    gain = prior @ seen.conj().T @ np.linalg.inv(seen @ prior @ seen.conj().T + 0.09 * np.eye(steps - 1))
    assert_close(found.x.ravel(), gain @ np.delete(ys, 3), 1e-7)
    assert_close(found.std.ravel() ** 2, np.diag(prior - gain @ seen @ prior).real, 1e-7)


@pytest.mark.parametrize(
    "case",
    [
        field(steps=150, share=0.2),
        field(n=6, steps=150, share=0.2, is_complex=True),
        walk(m=17, steps=30, noise=0.3),
        filmed(moving_disc(steps=16)),
        scanned(moving_disc(steps=16), coils=2),
    ],
    ids=["sensors", "complex sensors", "a sparse walk", "a camera", "a scanner"],
)
def test_each_default_gains_and_its_error_bars_hold(case):
    causal, whole = both(case)
    assert error(whole.x, case) < 0.8 * error(causal.x, case)
    assert np.mean((np.abs(whole.x - case.truth) <= 2 * whole.std)[case.truth != 0]) > 0.85
    assert_close(whole.metrics["mse"].sum() * case.truth[0].size, error(whole.x, case), 1e-6)


@pytest.mark.slow
def test_lone_pixels_are_not_blurred_in_hindsight():
    random = np.random.default_rng(0)
    beads = 1.0 * (random.random((32, 32)) > 0.99)
    truth = np.array([np.roll(beads, t // 3, axis=1) for t in range(12)])
    masks = random.choice([0.0, 1.0], (256, 32, 32))
    ys = np.tensordot(truth, masks, [(1, 2), (1, 2)]) + 0.03 * normal(random, (12, 256))
    causal, whole = (getattr(Tracker((32, 32), masks), method)(ys).x for method in ("run", "smooth"))
    assert np.sum((whole - truth) ** 2) < 1.05 * np.sum((causal - truth) ** 2)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["walks", "smooth"])
def test_unrelated_sensors_are_within_half_a_db_of_straight_lines(kind):
    steps = normal(np.random.default_rng(0), (400, 8))
    case = sampled(steps.cumsum(0) if kind == "walks" else ndimage.gaussian_filter1d(steps, 8, axis=0), 0.3, 0)
    is_read = np.array([np.isin(np.arange(8), frame["rows"]) for frame in case.frames])
    lines = [
        np.interp(range(400), np.flatnonzero(read), x[read]) for x, read in zip(case.truth.T, is_read.T, strict=True)
    ]
    assert error(both(case)[1].x, case) < 1.12 * error(np.transpose(lines), case)


@pytest.mark.slow
@pytest.mark.parametrize("name", BUILT_IN)
def test_every_algorithm_can_smooth_and_then_goes_on_as_after_a_run(name):
    case = case_for(name)
    fields = {key: [frame[key] for frame in case.frames[:5]] for key in case.frames[0]}
    tracker = case.tracker(name)
    assert np.isfinite(tracker.smooth(fields.pop("y"), **fields).x).all()
    np.testing.assert_array_equal(tracker.step(**case.frames[5]).x, case.estimates(name)[5])


def test_a_stated_transition_is_obeyed_in_hindsight_too():
    random, shift = np.random.default_rng(0), np.roll(np.eye(12), 1, axis=0)
    truth = np.array([np.roll(np.sin(np.arange(12)), t) for t in range(24)])
    case = sampled(truth, 0.3, 0.05)
    causal, whole = both(case, model={"transition": shift, "process_std": 0.001, "noise_std": 0.05})
    assert error(whole.x, case) < 0.1 * error(causal.x, case)
    with pytest.raises(SparseStreamError, match="no variances to smooth by"):
        Tracker(12, normal(random, (6, 12)), algorithm="ist", model={"transition": 0.5}).smooth(np.ones((3, 6)))


def test_uneven_times_weigh_the_nearer_reading_more():
    ys, times = np.arange(41.0)[:, None], np.arange(41.0)
    ys[20], times[20] = np.nan, 19.1
    x = Tracker(1, "select", algorithm="kalman", model={"noise_std": 1e-3, "process_std": 1, "initial_std": 9})
    assert x.smooth(ys, time=times).x[20, 0] == pytest.approx(19.1, abs=1e-3)
    assert Tracker(1, "select").smooth(ys, time=times).x[20, 0] == pytest.approx(19.1, abs=0.5)


def test_a_long_recording_is_smoothed_in_stretches_that_bound_its_memory(monkeypatch):
    model, peaks, found = {"noise_std": 1, "process_std": 1, "initial_std": 1}, [], []
    ys = normal(np.random.default_rng(0), (400, 40))

    def refilled(buffer):
        for y in ys:
            buffer[:] = y
            yield buffer

    for memory in 2**40, 8 * 2**20:
        monkeypatch.setattr(smoother, "_MEMORY", memory)
        tracemalloc.start()
        found.append(Tracker(40, "select", algorithm="kalman", model=model).smooth(refilled(np.empty(40))).x)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert_close(*found, 1e-3)
    assert peaks[1] < 0.5 * peaks[0]


@pytest.mark.parametrize("ys", [[], [[1, 2]], [[np.nan] * 2] * 3, [[np.nan] * 2, [1, 2], [1, 2]]])
def test_a_recording_may_be_empty_or_start_late(ys):
    whole = Tracker(2, "select").smooth(ys)
    assert whole.x.shape == (len(ys), 2)
    if [1, 2] in ys:
        assert_close(whole.x, [[1, 2]] * len(ys), 1e-3)
