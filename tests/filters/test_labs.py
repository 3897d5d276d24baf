"""Pictures as labs take them: any order of patterns, 0/1 patterns, masks and scanned pixels."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage
from scipy.linalg import hadamard
from scipy.sparse.linalg import aslinearoperator

from imaging import filmed, moving_disc, scanned, signed
from sparsestream import Tracker, line_plan, pattern_plan
from sparsestream._operators import dense
from sparsestream_cli._files.pictures import read_pictures
from sparsestream_clients._instruments.imagers import camera
from sparsestream_clients._instruments.stream import DATA
from support import Case, normal


def in_turn(order, count):
    return (order[(t * count + np.arange(count)) % len(order)] for t in itertools.count())


def drifting(random, side, steps, speed):
    texture = ndimage.gaussian_filter(normal(random, (side, side)), random.uniform(1, 4), mode="wrap")
    texture = 1 + 0.3 * texture / texture.std()
    return np.array([ndimage.shift(texture, (speed * t, speed * t / 2), mode="grid-wrap") for t in range(steps)])


def as_binary(case, dark=0.0):
    frames = [f | {"y": (f["y"] + x.sum()) / 2 + dark} for f, x in zip(case.frames, case.truth, strict=True)]
    return replace(case, frames=frames, operator={"kind": "hadamard", "patterns": "binary"})


def random_lab(seed, steps=24):
    random = np.random.default_rng(seed)
    disc = moving_disc(steps=steps)
    truth = [disc, disc[:1].repeat(steps, 0), drifting(random, 32, steps, 0.3), disc * (disc > 1.7)][seed % 4]
    share, noise = random.choice([1 / 8, 1 / 4, 1 / 2]), 10 ** random.uniform(-3, -0.8)
    is_camera, size = random.random() < 0.6, 1024
    rows, count = (size, int(share * size)) if is_camera else (32, int(share * 32))
    planned = pattern_plan((32, 32), count) if is_camera else line_plan(32, count)
    plan = [planned, in_turn(np.arange(rows), count), in_turn(random.permutation(rows), count)][random.integers(3)]
    if not is_camera:
        return scanned(truth, coils=random.choice([1, 4]), noise=noise, plan=plan)
    case = filmed(truth, noise=noise, plan=plan)
    return as_binary(case) if random.random() < 0.4 else case


@pytest.mark.slow
@pytest.mark.parametrize("seed", [*range(40), 57, 139, 274])
def test_auto_is_within_1_db_of_view_sharing_unless_it_warns(seed):
    case = random_lab(seed)
    run = case.tracker().run([f["y"] for f in case.frames], rows=[f["rows"] for f in case.frames])
    vouched = [t for t in range(12, 24) if all(each["code"] != "unreliable" for each in run.warnings[t])]
    ours, plain = (np.sum(np.abs(x - case.truth)[vouched] ** 2) for x in (run.x, case.estimates("view-sharing")))
    assert ours <= 10**0.1 * plain


def test_a_bright_line_on_black_keeps_its_contrast():
    truth = np.zeros((24, 48, 48))
    truth[:, 20, 6:42] = 1
    case = scanned(truth, noise=0.05)
    assert np.abs(case.estimates()[-1, 20, 8:40]).mean() > 0.9
    assert case.error(skip=12) < case.error("view-sharing", skip=12) / 5


def test_a_still_scene_averages_down():
    case = filmed(moving_disc(steps=1).repeat(80, 0), noise=0.05, plan=in_turn(np.arange(1024), 256))
    assert case.error(skip=60) < case.error("view-sharing", skip=60) / 8


@pytest.mark.parametrize(("dark", "first"), [(0, 1), (30, 0)], ids=["never all on", "a dark level"])
def test_the_offset_of_binary_patterns_leaves_no_hot_pixel(dark, first):
    case = filmed(moving_disc(steps=16), noise=0.002, plan=(rows[first:] for rows in pattern_plan((32, 32), 256)))
    assert np.abs(as_binary(case, dark).estimates() - case.truth)[8:, 0, 0].max() < 0.2
    assert as_binary(case, dark).nmse(skip=8) < 1e-3


def test_a_missed_trigger_is_set_aside_and_named():
    case = filmed(moving_disc(steps=12))
    ys, rows = [f["y"].copy() for f in case.frames], [f["rows"] for f in case.frames]
    ys[8][100] -= signed(case.truth[8])[0] / 2
    run = case.tracker().run(ys, rows=rows)
    assert np.sum((run.x - case.truth)[8:] ** 2) < 1.1 * case.error(skip=8)
    assert [(t, f"row {rows[8][100]} " in w["message"]) for t, each in enumerate(run.warnings) for w in each] == [
        (8, True)
    ]


def through_masks(truth, count=256, **signal):
    random = np.random.default_rng(0)
    masks = random.choice([0.0, 1.0], (count, truth[0].size))
    frames = [{"y": masks @ x.ravel() + 0.1 * normal(random, count)} for x in truth]
    return Case({"shape": truth.shape[1:]} | signal, {"kind": "dense", "matrix": masks}, frames, truth, {})


@pytest.mark.parametrize("is_operator", [False, True])
def test_masks_give_a_picture(is_operator, monkeypatch):
    case = through_masks(moving_disc(steps=6))
    if is_operator:
        monkeypatch.setattr(dense, "SMALL", 0)
        case = replace(case, operator=aslinearoperator(case.operator["matrix"]))
    assert (case.tracker().algorithm, case.nmse(skip=2) < 2e-3) == ("image-kf", True)


def test_so_do_beads_on_black_and_bounds_help():
    beads = np.zeros((6, 32, 32))
    beads[:, [5, 14, 27], [20, 7, 16]] = 1
    assert through_masks(beads).nmse(skip=3) < 0.1
    disc = np.clip(4 * (moving_disc(steps=6) - 1.7), 0, 1)
    assert through_masks(disc, 100, bounds=[0, 1]).error(skip=3) < through_masks(disc, 100).error(skip=3)


def test_so_do_scanned_pixels():
    random, truth = np.random.default_rng(0), moving_disc((48, 48), 12)
    rows = [random.choice(48 * 48, 300, replace=False) for _ in truth]
    run = Tracker((48, 48), "select").run(
        [x.flat[some] for x, some in zip(truth, rows, strict=True)], rows=rows, truth=truth
    )
    assert run.metrics["nmse"][-4:].max() < 3e-3


def blobs(steps, speed=0.4):
    """Bright spots that drift on black."""
    spots = ndimage.gaussian_filter(1.0 * (np.random.default_rng(2).random((32, 32)) > 0.993), 1.5, mode="wrap")
    return np.array([ndimage.shift(spots / spots.max(), speed * t, mode="grid-wrap") for t in range(steps)])


def pixel_by_pixel(truth, plan, noise=0.01):
    random = np.random.default_rng(0)
    frames = [
        {"y": x.flat[rows] + noise * normal(random, len(rows)), "rows": rows}
        for x, rows in zip(truth, plan, strict=False)
    ]
    return Case({"shape": truth.shape[1:]}, {"kind": "select"}, frames, truth, {})


def through(matrix, truth, noise):
    """`noise` is relative to the readings."""
    y = truth.reshape(len(truth), -1) @ matrix.T
    frames = [{"y": each} for each in y + noise * y.std() * normal(np.random.default_rng(0), y.shape)]
    return Case({"shape": truth.shape[1:]}, {"kind": "dense", "matrix": matrix}, frames, truth, {})


def blur():
    """The matrix that blurs a picture, and reads every other row and column."""
    return ndimage.gaussian_filter(np.eye(1024).reshape(-1, 32, 32), (0, 1.2, 1.2))[:, ::2, ::2].reshape(1024, -1).T


SHUFFLED = np.random.default_rng(1).permutation(1024)


def test_scanned_pixels_of_a_dark_scene_give_that_scene():
    assert pixel_by_pixel(blobs(20), in_turn(SHUFFLED, 256)).nmse(skip=10) < 0.05
    assert through(np.eye(1024)[SHUFFLED[:400]], blobs(12), 0.01).nmse(skip=6) < 0.1


def test_a_high_pedestal_does_not_swamp_scanned_pixels():
    truth = moving_disc(steps=8)
    bare, raised = (pixel_by_pixel(each, itertools.repeat(SHUFFLED[:256])) for each in (truth, truth + 300))
    assert raised.error(skip=4) < 4 * bare.error(skip=4)


def test_a_raster_keeps_the_texture_that_it_is_not_reading():
    random = np.random.default_rng(0)
    truth = random.random((32, 32)) + 0.02 * normal(random, (48, 32, 32)).cumsum(axis=0)
    assert pixel_by_pixel(truth, in_turn(np.arange(1024), 200)).nmse(skip=24) < 0.05


def test_no_artefact_builds_up_under_a_blur():
    case = through(blur(), np.clip(4 * blobs(60) - 1.5, 0, 1), 0.01)
    assert case.nmse(skip=40) < 0.15


def test_a_bright_scene_under_a_blur_is_not_called_unreliable():
    case = through(blur(), moving_disc(steps=1).repeat(12, axis=0), 0.1)
    assert case.nmse(skip=4) < 0.01
    assert not any(case.tracker().run([frame["y"] for frame in case.frames]).warnings)


def test_a_still_dark_scene_in_noise_does_not_fade_to_black():
    case = through(np.random.default_rng(0).choice([-1.0, 1.0], (340, 1024)), blobs(40, speed=0), 0.25)
    assert case.nmse(skip=30) < 0.05


@pytest.mark.parametrize(
    ("signal", "operator", "options", "chosen"),
    [
        ({"shape": [16, 16], "basis": "dct"}, "dense", {}, "sparse-ep"),
        ((16, 16), "dense", {"outputs": ["x", "support"]}, "sparse-ep"),
        ((8, 200), "dense", {}, "sparse-ep"),
        ((20, 20), "select", {}, "field-kf"),
        ((32, 32), "select", {}, "image-kf"),
    ],
)
def test_what_is_taken_for_a_picture(signal, operator, options, chosen):
    assert Tracker(signal, operator, **options).algorithm == chosen


def test_optical_flow_follows_a_pan():
    case = filmed(drifting(np.random.default_rng(1), 64, 24, 1.0), share=0.1)
    assert case.error(skip=12) < 0.7 * case.error(skip=12, params={"follow_motion": False})


def test_readings_of_noise_are_called_unreliable_and_a_healthy_film_is_not():
    random, case = np.random.default_rng(0), filmed(moving_disc(steps=20))
    rows = [f["rows"] for f in case.frames]
    assert not any(case.tracker().run([f["y"] for f in case.frames], rows=rows).warnings)
    run = case.tracker().run(normal(random, (20, 100)), rows=[random.permutation(1024)[:100] for _ in range(20)])
    assert all(any(each["code"] == "unreliable" for each in frame) for frame in run.warnings[10:])


def test_readings_of_zeros_and_ones_that_are_taken_as_signed_get_a_warning():
    scene, walsh = np.pad(np.ones((12, 12)), 10) + 0.2, hadamard(32)
    signed_readings = (walsh @ scene @ walsh).ravel() + np.random.default_rng(0).normal(0, 0.1, 1024)
    assert Tracker((32, 32), "hadamard").step(signed_readings).warnings == []
    [warning] = Tracker((32, 32), "hadamard").step((signed_readings + scene.sum()) / 2).warnings
    assert warning["code"] == "unreliable"
    assert '"binary"' in warning["message"]


@pytest.mark.parametrize("measure", [filmed, scanned, through_masks])
def test_a_lamp_that_flickers_costs_little_under_any_operator(measure):
    steady = moving_disc(steps=20)
    flickering = steady * np.random.default_rng(0).uniform(0.6, 1.4, (20, 1, 1))
    assert measure(flickering).nmse(skip=10) < 1.5 * measure(steady).nmse(skip=10)


def test_a_dark_level_under_masks_is_not_taken_for_light():
    case = through_masks(moving_disc(steps=10))
    lifted = replace(case, frames=[{"y": frame["y"] + 300} for frame in case.frames])
    assert lifted.nmse(skip=5) < 2 * case.nmse(skip=5)


def test_lone_pixels_that_hop_are_found_as_the_lasso_finds_them():
    beads = 1.0 * (np.random.default_rng(0).random((12, 32, 32)) > 0.995)
    case = through_masks(beads)
    assert case.error(skip=6) < case.error("cs", skip=6, model={"noise_std": 0.1})


@pytest.mark.parametrize("measure", [filmed, scanned])
def test_a_still_scene_of_fine_detail_is_as_sharp_as_by_view_sharing(measure):
    card = np.random.default_rng(0).random((1, 32, 32)).repeat(24, 0)
    case = measure(
        card, noise=0.001, plan=in_turn(np.arange(1024), 256) if measure is filmed else in_turn(np.arange(32), 8)
    )
    assert case.error(skip=12) < 10**0.1 * case.error("view-sharing", skip=12)


def test_a_camera_that_goes_dark_sees_again_when_the_light_returns():
    truth = moving_disc(steps=60)
    truth[10:50] = 0
    case = filmed(truth, noise=0)
    assert np.abs(case.estimates()[49]).max() < 0.01
    assert case.nmse(skip=55) < 0.01


@pytest.mark.parametrize("measure", [filmed, scanned])
@pytest.mark.parametrize("noise", [0.01, 0.1])
def test_the_expected_error_is_within_5_db_of_the_true_one(measure, noise):
    case = measure(moving_disc(steps=30), noise=noise)
    tracker = case.tracker()
    metrics = [tracker.step(**frame, truth=x).metrics for frame, x in zip(case.frames, case.truth, strict=True)][15:]
    expected, true = (np.mean([each[name] for each in metrics]) for name in ("expected_mse", "mse"))
    assert abs(10 * np.log10(expected / true)) < 5


def test_a_greater_weight_of_edges_leaves_less_roughness_that_is_not_in_the_scene():
    case = filmed(moving_disc(steps=6), noise=0.1)
    free, flat = (case.estimates("image-kf", params={"edge_weight": weight})[-1] for weight in (0, 20))
    free, flat, true = (np.abs(np.diff(each)).sum() for each in (free, flat, case.truth[-1]))
    assert flat - true < (free - true) / 2


def test_a_pan_is_followed_less_well_if_motion_is_switched_off():
    case = filmed(drifting(np.random.default_rng(0), 64, 20, 1.0), share=0.1)
    assert case.error("image-kf", 10, params={"follow_motion": False}) > 1.2 * case.error("image-kf", 10)


@pytest.mark.slow
def test_a_side_too_long_for_optical_flow_is_filtered_without_it():
    strip = np.sin(np.arange(32768) / 40 + 0.3 * np.arange(7)[:, None, None]) * np.ones((32, 1))
    assert scanned(2 + strip, share=0.5).nmse(skip=5) < 0.01


@pytest.mark.parametrize("measure", [filmed, scanned])
def test_total_variation_on_each_frame_beats_zero_filling_and_keeps_no_past(measure):
    case = measure(moving_disc(steps=3), share=0.4)
    assert case.error("tv") < case.error("zero-fill") / 2
    np.testing.assert_allclose(case.tracker("tv").step(**case.frames[-1]).x, case.estimates("tv")[-1])


def test_a_quieter_detector_gives_no_worse_a_picture():
    room = read_pictures(DATA / "walker.npz", 64)

    def error(noise):
        stream = camera(room, noise=noise)
        tracker = Tracker(stream.signal, stream.operator)
        return sum([tracker.step(**frame).metrics["mse"] for frame in itertools.islice(stream.frames(), 36)][12:])

    assert error(0) < 1.1 * error(0.01)
