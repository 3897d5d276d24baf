"""The compiled step of a settled stream, against the referee that states the algorithm."""

from dataclasses import replace

import numpy as np
import pytest

from sparsestream import SparseStreamError
from sparsestream._compiled import decay
from sparsestream._filters.settled import Settled
from sparsestream._tracker import filtering
from sparsestream._tracker.plain import state_from_plain, to_plain
from support import assert_close, measured, normal, walk

WALK = walk(steps=200)


def spoilt(change):
    return replace(WALK, frames=[frame | change(t, frame["y"]) for t, frame in enumerate(WALK.frames)])


def with_births():
    truth = WALK.truth.copy()
    truth[60:, 0], truth[120:160, 1] = 4, -0.3
    return measured(truth, 40, 0.05)


NOISE = normal(np.random.default_rng(5), (200, 40))
STREAMS = {
    "a walk": (WALK, {}),
    "stated noise": (WALK, {"model": {"noise_std": 0.05}}),
    "all stated": (WALK, {"model": WALK.model}),
    "not negative": (measured(np.abs(WALK.truth), 40, 0.05, bounds=[0, None]), {}),
    "births and deaths": (with_births(), {}),
    "glitches": (spoilt(lambda t, y: {"y": y + 50 * (np.arange(40) == t - 70)}), {}),
    "louder noise": (spoilt(lambda t, y: {"y": y + 0.5 * NOISE[t] * (t > 100)}), {}),
    "a channel grows noisy": (spoilt(lambda t, y: {"y": y + 0.15 * NOISE[t] * (np.arange(40) < 9) * (t > 90)}), {}),
    "missing readings": (spoilt(lambda t, y: {"y": np.where((t % 17 == 0) & (NOISE[t] > 1), np.nan, y)}), {}),
    "lost frames and times": (spoilt(lambda t, y: {"time": t + t // 30}), {}),
    "single precision": (spoilt(lambda t, y: {"y": y.astype(np.float32)}), {}),
    "a frame of zeros": (spoilt(lambda t, y: {"y": y * (t != 130)}), {}),
}


def leaves(plain):
    if isinstance(plain, dict) and "dtype" in plain:
        return [np.frombuffer(plain["data"], plain["dtype"])]
    if isinstance(plain, dict | list):
        return [leaf for each in (plain.values() if isinstance(plain, dict) else plain) for leaf in leaves(each)]
    return [np.array([np.nan if plain is None else plain], float)]


@pytest.mark.slow
@pytest.mark.parametrize(("case", "options"), STREAMS.values(), ids=STREAMS)
def test_each_compiled_frame_gives_the_referees_own_estimate_and_state(case, options, monkeypatch):
    settled_frame, compiled = filtering._settled_frame, []

    def both(setup, progress, frame, seq, clock):
        if done := settled_frame(setup, progress, frame, seq, clock):
            compiled.append((done, filtering._any_frame(setup, progress.unfolded(), frame, seq, 1, clock)))
        return done

    monkeypatch.setattr(filtering, "_settled_frame", both)
    case.estimates(outputs=["x", "std", "support"], **options)
    assert len(compiled) > 40
    for (ours, estimate), (theirs, expected) in compiled:
        assert (estimate.support.tolist(), estimate.warnings) == (expected.support.tolist(), expected.warnings)
        assert list(estimate.metrics) == list(expected.metrics)
        np.testing.assert_allclose(*(np.array([*each.metrics.values()], float) for each in (estimate, expected)), 1e-6)
        assert_close([estimate.x, estimate.std], [expected.x, expected.std], 1e-9)
        pairs = zip(leaves(to_plain(ours.unfolded())), leaves(to_plain(theirs)), strict=True)
        for found, wanted in pairs:
            np.testing.assert_allclose(found, wanted, 1e-5, 1e-9 * np.abs(np.nan_to_num(wanted)).max(initial=0))


@pytest.mark.parametrize("name", ["a walk", "all stated", "a channel grows noisy"])
def test_a_stream_that_is_stored_and_read_at_every_frame_gives_the_same_bits(name):
    case, options = STREAMS[name]
    tracker, estimates = case.tracker(**options), []
    default, whole = tracker._setup.filter, tracker._setup.operator.whole
    for frame in case.frames:
        estimates.append(tracker.step(**frame).x)
        progress = tracker._progress.unfolded()
        tracker._progress = progress._replace(state=state_from_plain(to_plain(progress.state, whole), default, whole))
    np.testing.assert_array_equal(estimates, case.estimates(**options))


@pytest.mark.parametrize("bad", [np.full(40, 1e200), np.ones(39), np.ones((40, 1)), np.ones(40) * 1j])
def test_a_bad_frame_leaves_a_settled_stream_as_it_was(bad):
    tracker = WALK.tracker()
    for frame in WALK.frames[:50]:
        tracker.step(**frame)
    assert type(tracker._progress.state) is Settled
    with pytest.raises(SparseStreamError, match="y: expected"):
        tracker.step(bad)
    assert tracker.forecast().x.any()
    assert tracker.state()["models"][0]["name"] == "spike-and-slab"
    np.testing.assert_array_equal(tracker.step(**WALK.frames[50]).x, WALK.estimates()[50])


def test_the_vectorised_decay_is_the_exponential():
    nats = np.linspace(0, 30, 301)
    np.testing.assert_allclose([decay(each) for each in nats], np.exp(-nats), 1e-9)
    assert (decay(199.0), decay(200.0), decay(np.inf)) == (pytest.approx(np.exp(-199), 0.01), 0, 0)
