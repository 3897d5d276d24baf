import numpy as np
import pytest

from imaging import case_for, moving_disc, scanned, signed
from sparsestream import SparseStreamError, Tracker, compare, pattern_plan
from sparsestream._filters.registry import BUILT_IN
from support import Case, assert_close, command, field, normal, serving

SCENE = moving_disc(steps=14)
DISC = SCENE - SCENE.min(axis=0)


def together(cases):
    """Cases with the same rows, as the channels of one."""
    frames = [
        each[0] | {"y": np.stack([one["y"] for one in each], -1)}
        for each in zip(*(c.frames for c in cases), strict=True)
    ]
    signal, truth = cases[0].signal | {"channels": len(cases)}, np.stack([each.truth for each in cases], -1)
    return Case(signal, cases[0].operator, frames, truth, cases[0].model)


def film(truth, noise=0.02):
    """`truth` has its channels last."""
    random, plan = np.random.default_rng(0), pattern_plan(truth.shape[1:3], 200)
    frames = []
    for x, rows in zip(truth, plan, strict=False):
        y = np.transpose([signed(each)[rows] for each in x.transpose(2, 0, 1)])
        frames.append({"y": y + 32 * noise * normal(random, y.shape), "rows": rows})
    return Case({"shape": truth.shape[1:3], "channels": truth.shape[3]}, {"kind": "hadamard"}, frames, truth, {})


def spectra(count=12):
    bands = np.linspace(0, 1, count)
    return SCENE[..., None] * (1 + bands) + DISC[..., None] * np.sin(4 * bands)


def run(case, method="run", **options):
    tracker = case.tracker(**options)
    fields = {key: [frame[key] for frame in case.frames] for key in case.frames[0]}
    return tracker, getattr(tracker, method)(fields.pop("y"), **fields, truth=case.truth)


def error(estimates, case):
    return np.sum(np.abs(estimates.x - case.truth)[len(case.truth) // 2 :] ** 2)


def alone(case):
    """The error of filtering each channel by itself."""
    signal, total = {key: value for key, value in case.signal.items() if key != "channels"}, 0
    for k in range(case.truth.shape[-1]):
        own = Case(signal, case.operator, [f | {"y": f["y"][..., k]} for f in case.frames], case.truth[..., k], {})
        total += error(run(own)[1], own)
    return total


@pytest.mark.parametrize("name", [name for name in BUILT_IN if name not in ("image-kf", "sparse-ep")])
def test_an_algorithm_that_shares_nothing_takes_each_channel_alone(name):
    first = case_for(name)
    cases = [
        Case(first.signal, first.operator, each.frames[:4], each.truth[:4], {}) for each in (first, first.scaled(-2))
    ]
    assert_close(together(cases).estimates(name), np.stack([each.estimates(name) for each in cases], -1))


def test_a_spectrum_is_filtered_along_a_few_axes_and_does_better_than_its_bands_alone():
    tracker, found = run(case := film(spectra()))
    assert tracker.state()["axes"].shape == (12, 2)
    assert error(found, case) < 0.75 * alone(case)
    assert np.mean(np.abs(found.x - case.truth) < 2 * found.std) > 0.85
    assert_close(found.metrics["expected_mse"], np.mean(found.std**2, axis=(1, 2, 3)), 0.01)
    assert_close(tracker.forecast(0).x, found.x[-1], 1e-6)
    assert not any(found.warnings[3:])


def test_a_colour_that_appears_later_gets_an_axis():
    truth = spectra()
    truth[6:, 4:12, 4:12, 5] += 2
    tracker, found = run(film(truth))
    assert tracker.state()["axes"].shape == (12, 3)
    assert found.x[-1, 6:10, 6:10, 5].mean() == pytest.approx(truth[-1, 6:10, 6:10, 5].mean(), abs=0.2)


def test_channels_that_have_nothing_in_common_lose_little():
    scenes = [SCENE, SCENE[:, ::-1], SCENE[::-1].swapaxes(1, 2), 3 - SCENE[:, :, ::-1], np.roll(SCENE, 9, 1), DISC]
    case = film(np.stack(scenes, -1))
    assert error(run(case)[1], case) < 1.1 * alone(case)
    assert error(run(case)[1], case) < error(run(case, algorithm="view-sharing")[1], case)


def test_a_band_that_goes_dead_is_filled_from_the_others():
    case = film(spectra())
    for frame in case.frames[5:]:
        frame["y"][:, 3] = np.nan
    assert_close(run(case)[1].x[-1, ..., 3], case.truth[-1, ..., 3], 0.06)


@pytest.mark.parametrize("is_complex", [False, True])
def test_a_support_too_crowded_for_one_vector_is_found_from_several(is_complex):
    random, truth = np.random.default_rng(0), np.zeros((4, 80, 6), complex if is_complex else float)
    a, truth[:, :15] = normal(random, (22, 80), is_complex), normal(random, (4, 15, 6), is_complex)
    ys = a @ truth + 0.02 * normal(random, (4, 22, 6), is_complex)
    tracker = Tracker({"shape": 80, "channels": 6}, a)
    found = tracker.run(ys)
    assert np.linalg.norm(found.x - truth) < 1.2 * np.linalg.norm(np.linalg.pinv(a[:, :15]) @ ys - truth[:, :15])
    assert tracker.state()["shared_support"].tolist() == list(range(15))
    assert np.mean((np.abs(found.x - truth) < 2 * found.std)[:, :15]) > 0.85


def test_supports_that_differ_are_not_forced_together():
    random, truth = np.random.default_rng(0), np.zeros((8, 80, 6))
    for k in range(6):
        truth[:, 4 * k : 4 * k + 4, k] = 3 + 0.1 * normal(random, (8, 4)).cumsum(axis=0)
    a = normal(random, (26, 80))
    found = Tracker({"shape": 80, "channels": 6}, a).run(a @ truth + 0.02 * normal(random, (8, 26, 6)))
    assert_close(found.x[4:], truth[4:], 0.005)


CASES = {
    "colour": film(spectra(3)),
    "bands": film(spectra(6)),
    "sensors": together([field(steps=40), field(steps=40).scaled(3)]),
    "coils": together([scanned(SCENE, coils=2), scanned(1j * DISC, coils=2)]),
    "matrix": together([case_for("cs"), case_for("cs").scaled(2)]),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", CASES)
def test_a_session_with_channels_goes_on_exactly_after_a_restart(kind, tmp_path):
    case = CASES[kind]
    with serving(tmp_path) as client:
        session = client.create_session(case.signal, case.operator, keep=2, plan=4)
        for frame in case.frames[:6]:
            asked = session.step(**frame).next_rows
    with serving(tmp_path) as client:
        session = client.session(session.id)
        np.testing.assert_array_equal(session.step(**case.frames[5], seq=5).next_rows, asked)
        np.testing.assert_array_equal(session.step(**case.frames[6]).x, case.estimates()[6])
        assert session.estimates()["x"].shape == session.run([[], []]).x.shape == (2, *case.truth.shape[1:])


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["colour", "sensors", "coils"])
def test_channels_are_smoothed(kind):
    case = CASES[kind]
    causal, whole = (run(case, method)[1] for method in ("run", "smooth"))
    assert whole.metrics["mse"].sum() < 0.85 * causal.metrics["mse"].sum()


def test_channels_are_compared_with_or_without_a_truth_and_replayed(tmp_path):
    case = CASES["colour"]
    ys, rows = (np.array([frame[key] for frame in case.frames]) for key in ("y", "rows"))
    for truth in case.truth, None:
        auto, _, plain = compare(case.signal, case.operator, ys, rows=rows, truth=truth, burn_in=4)
        assert auto["nmse"] < 0.7 * plain["nmse"]
    np.savez(tmp_path / "first.npz", y=ys, rows=rows)
    np.savez(tmp_path / "last.npz", y=np.moveaxis(ys, 0, -1), rows=rows.T)
    for name, flags in ("first", []), ("last", ["--channels", 3]):
        command(
            "replay",
            tmp_path / f"{name}.npz",
            "--operator",
            "hadamard",
            "--shape",
            "32x32",
            "-o",
            tmp_path / "x.npy",
            *flags,
        )
        assert_close(np.load(tmp_path / "x.npy"), case.estimates(), 1e-4)


def test_each_channel_has_its_own_prior_and_warnings_name_the_channel():
    signal, mean = {"shape": 2, "channels": 3, "bounds": [0, 4]}, [[1, 2, 3], [4, 5, 6]]
    assert Tracker(signal, "select", model={"initial_mean": mean}).step([]).x.tolist() == [[1, 2, 3], [4, 4, 4]]
    case = together([field(steps=120, share=1)] * 2)
    for frame in case.frames[60:]:
        frame["y"][7, 1] = 85
    [warning] = run(case)[1].warnings[-1]
    assert (warning["message"][:10], warning["rows"]) == ("Channel 1:", [7])


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"y": np.ones(5), "rows": range(5)}, r"y: expected shape \(5, 3\), as signal.channels is 3, got shape \(5,\)"),
        ({"y": np.ones((3, 5))}, r"shape \(M, 3\)"),
        ({"y": np.ones((5, 3)), "truth": np.ones((4, 4))}, r"truth: expected shape \(4, 4, 3\)"),
    ],
)
def test_a_wrong_number_of_channels_is_refused_with_the_expected_shape(fields, words):
    with pytest.raises(SparseStreamError, match=words):
        Tracker({"shape": (4, 4), "channels": 3}, "hadamard").step(**fields)


def test_channels_count_towards_the_limits():
    Tracker((512, 512), "hadamard")
    for signal, flag in (
        ({"shape": (512, 512), "channels": 60}, "session-mib"),
        ({"shape": 1, "channels": 10**6}, "session"),
    ):
        with pytest.raises(SparseStreamError, match=f"channels needs.*--max-{flag}"):
            Tracker(signal, "select")
