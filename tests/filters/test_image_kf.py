import itertools
from dataclasses import replace

import numpy as np
import pytest

from imaging import filmed, moving_disc, scanned, signed
from sparsestream import line_plan, pattern_plan
from sparsestream._filters.models.pictures.stencils import add_penalty, edge_weights
from sparsestream._filters.registry import BUILT_IN
from support import assert_close, normal

INSTRUMENTS = {
    "camera": lambda steps, **options: filmed(moving_disc((32, 64), steps), **options),
    "one coil": lambda steps, **options: scanned(moving_disc((33, 45), steps), **options),
    "four coils": lambda steps, **options: scanned(moving_disc((40, 31), steps), coils=4, **options),
    "real signal": lambda steps, **options: scanned(moving_disc((32, 32), steps), complex=False, **options),
}
each_instrument = pytest.mark.parametrize("make", INSTRUMENTS.values(), ids=INSTRUMENTS)
PAPERS = [
    name for name, algorithm in BUILT_IN.items() if len(algorithm.operators) == 4 and name not in ("genie", "image-kf")
]


def test_the_stencils_are_the_plain_formulas():
    random = np.random.default_rng(0)
    x, weights = normal(random, (5, 7), True).astype(np.complex64), random.random((5, 7), np.float32)
    gradient = [np.diff(x, axis=axis, append=x.take([-1], axis)) for axis in (0, 1)]
    expected = sum(np.roll(weights * part, 1, axis) - weights * part for axis, part in enumerate(gradient))
    assert_close(add_penalty(np.zeros_like(x), x, weights), expected, 1e-6)
    assert_close(edge_weights(x, 0.1), (np.sum(np.abs(gradient) ** 2, axis=0) + 0.01) ** -0.5, 1e-6)


@each_instrument
def test_it_is_well_ahead_of_view_sharing_and_its_error_bars_hold(make):
    case = make(30)
    tracker = case.tracker(outputs=["x", "std"])
    estimates = [tracker.step(**frame) for frame in case.frames][10:]
    errors = np.abs([estimate.x for estimate in estimates] - case.truth[10:])
    assert tracker.algorithm == "image-kf"
    assert np.sum(errors**2) < case.error("view-sharing", skip=10) / 2
    assert np.sqrt(np.mean(errors**2)) < 0.04
    std = np.array([estimate.std for estimate in estimates])
    assert np.mean(errors < 1.96 * std) > 0.9
    assert np.linalg.norm(std) < 5 * np.linalg.norm(errors)  # they are cautious, but of the right size


def test_a_scene_that_is_predicted_to_within_the_noise_keeps_its_error_bars():
    case = filmed(moving_disc((64, 64), 30))
    tracker = case.tracker()
    metrics = [tracker.step(**frame, truth=x).metrics for frame, x in zip(case.frames, case.truth, strict=True)]
    assert min(each["expected_mse"] / each["mse"] for each in metrics[6:]) > 0.5


DOWN, ACROSS = np.meshgrid(*[np.linspace(-1, 1, 64)] * 2, indexing="ij")


@pytest.mark.parametrize(
    ("coils", "shading"),
    [(1, np.exp(0.5j * DOWN)), (2, 1), (2, np.exp(3j * DOWN)), (8, np.hypot(DOWN, ACROSS) < 1)],
    ids=["one coil with a phase", "two", "a shared slope", "masked"],
)
def test_it_is_stable_with_little_noise_whatever_the_maps(coils, shading):
    case = scanned(moving_disc((64, 64), 30) * np.abs(shading), 1 / 8, coils, 0.002, shading=shading)
    assert case.error(skip=15) < case.error("view-sharing", skip=15)


@pytest.mark.parametrize("coils", [1, 4])
def test_whole_frames_of_sharp_edges_are_not_blurred(coils):
    squares = np.kron(np.random.default_rng(0).random((3, 8, 8)), np.ones((1, 8, 8)))
    case = scanned(squares, coils=coils, noise=0.002, plan=itertools.repeat(np.arange(64)))
    assert case.error() < 0.01**2 * np.sum(squares**2)


@each_instrument
def test_it_learns_to_smooth_noisy_frames(make):
    case = make(30, noise=0.2)
    assert case.error(skip=10) < case.error("view-sharing", skip=10) / 2


@each_instrument
@pytest.mark.parametrize("unit", [1e-30, 1e30])
def test_units_beyond_single_precision_do_not_matter(make, unit):
    case = make(8)
    assert_close(case.scaled(unit).estimates() / unit, case.estimates(), 1e-3)


@pytest.mark.parametrize("measure", [filmed, scanned])
@pytest.mark.parametrize("brightness", [1, 1e-3, 1e3])
def test_it_recovers_within_a_few_frames_from_a_cut(measure, brightness):
    after = brightness * moving_disc(steps=8).transpose(0, 2, 1)[:, ::-1, ::-1]
    noise = 0.01 * min(brightness, 1)
    cut, fresh = measure(np.r_[moving_disc(steps=16), after], noise=noise), measure(after, noise=noise)
    assert cut.error(skip=20) < 2 * fresh.error(skip=4)


@pytest.mark.parametrize(
    ("measure", "rows"), [(filmed, next(pattern_plan((32, 32), 256))), (scanned, next(line_plan(32, 10)))]
)
def test_with_the_same_rows_in_every_frame_it_is_no_worse_than_the_baselines(measure, rows):
    case = measure(moving_disc(steps=100), plan=itertools.repeat(rows))
    assert case.error() < case.error("zero-fill")


def test_binary_patterns_serve_nearly_as_well_as_signed_ones():
    case = filmed(moving_disc(steps=20), noise=0.002)
    frames = [f | {"y": (f["y"] + signed(x)[0]) / 2} for f, x in zip(case.frames, case.truth, strict=True)]
    binary = replace(case, frames=frames, operator={"kind": "hadamard", "patterns": "binary"})
    assert binary.error(skip=10) < 2 * case.error(skip=10)


@pytest.mark.slow
@pytest.mark.parametrize("make", list(INSTRUMENTS.values())[:3], ids=list(INSTRUMENTS)[:3])
def test_it_does_not_drift_over_5000_frames(make):
    case = make(5000)
    errors = np.sum(np.abs(case.estimates() - case.truth) ** 2, axis=(1, 2))
    assert errors[-500:].mean() < 1.2 * errors[100:600].mean()


@pytest.mark.slow
@pytest.mark.parametrize("measure", [filmed, scanned])
@pytest.mark.parametrize("name", PAPERS)
def test_the_papers_algorithms_take_pictures(name, measure):
    case = measure(moving_disc(steps=2), share=0.4, basis="haar")
    few = {"particles": 3, "iterations": 50, "max_rounds": 2}
    params = {key: value for key, value in few.items() if key in BUILT_IN[name].params_type.model_fields}
    assert case.nmse(name, params=params) < 0.1


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cs", "ist", "amp", "mod-cs", "reg-mod-cs", "weighted-l1", "pf-mt", "pafimocs", "pf"])
def test_those_with_no_covariance_take_large_pictures(name):
    case = scanned(moving_disc((256, 256), steps=2), basis="db2")
    assert (
        case.nmse(name, params={"particles": 2} if "particles" in BUILT_IN[name].params_type.model_fields else {}) < 0.1
    )
