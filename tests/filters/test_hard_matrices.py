"""Matrices and faults as engineers bring them."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg, ndimage

from sparsestream import SparseStreamError, Tracker
from sparsestream._solvers.cavities import Wide
from sparsestream._solvers.truncation import truncated_moments
from support import assert_close, normal, walk


def with_matrix(case, matrix, truth, noise):
    random = np.random.default_rng(5)
    frames = [{"y": matrix @ x + noise * normal(random, len(matrix), np.iscomplexobj(matrix))} for x in truth]
    return replace(case, operator={"kind": "dense", "matrix": matrix}, frames=frames, truth=truth)


def lassos(matrix, ys):
    """Each frame alone, by FISTA on unit columns, at six weights."""
    norms = np.linalg.norm(matrix, axis=0)
    a, x = matrix / norms, np.zeros((len(ys), matrix.shape[1]), ys.dtype)
    step = 1 / np.linalg.norm(a, 2) ** 2
    for weight in np.median(np.abs(ys @ a.conj()).max(axis=1)) * np.geomspace(0.3, 1e-3, 6):
        ahead = x
        for k in range(200):
            moved = ahead + step * (ys - ahead @ a.T) @ a.conj()
            shrunk = moved * np.maximum(1 - step * weight / (np.abs(moved) + 1e-300), 0)
            x, ahead = shrunk, shrunk + k / (k + 3) * (shrunk - x)
        yield x / norms


def random_stream(seed, steps=24):
    random = np.random.default_rng(seed)
    m, n = random.choice([24, 40, 60]), random.choice([80, 128])
    matrix = [
        lambda: normal(random, (m, n)),
        lambda: normal(random, (m, n), is_complex=True),
        lambda: random.choice([0.0, 1.0], (m, n)),
        lambda: normal(random, (m, n)) * (random.random((m, n)) < 0.25) + 1e-3,
        lambda: np.exp(-0.5 * ((np.linspace(0, n - 1, m)[:, None] - np.arange(n)) * m / n / 1.2) ** 2),
        lambda: np.exp(-2j * np.pi * np.outer(random.choice(n, m, replace=False), np.arange(n)) / n),
    ][seed % 6]()
    matrix = matrix * 10 ** (random.choice([0, 2]) * random.uniform(-1, 1, n))
    count, keep = random.integers(1, m // 4), random.choice([0, 0.9, 0.999])
    values = normal(random, (steps, count), np.iscomplexobj(matrix))
    for t in range(1, steps):
        values[t] = keep * values[t - 1] + np.sqrt(1 - keep**2) * values[t]
    places = random.choice(n, count, replace=False) + (random.choice([0, 0.3]) * np.arange(steps)[:, None]).astype(int)
    truth = np.zeros((steps, n), matrix.dtype)
    np.put_along_axis(truth, places % n, values, axis=1)
    truth /= np.linalg.norm(matrix, axis=0)
    clean = truth @ matrix.T
    noise = np.sqrt(np.mean(np.abs(clean) ** 2)) * 10 ** -random.uniform(0.5, 2.5)
    wild = np.where(random.random(clean.shape) < random.choice([0, 0.01]), 100, 1)
    return matrix, clean + noise * wild * normal(random, clean.shape, np.iscomplexobj(matrix)), truth


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(30))
def test_auto_is_within_3_db_of_the_best_lasso_unless_it_warns(seed):
    matrix, ys, truth = random_stream(seed)
    run, norms = Tracker(matrix.shape[1], matrix).run(ys), np.linalg.norm(matrix, axis=0)
    vouched = [t for t in range(8, len(ys)) if all(each["code"] != "unreliable" for each in run.warnings[t])]

    def error(x):
        return np.sum(np.abs(norms * (x - truth))[vouched] ** 2)

    assert error(run.x) <= 2 * min(map(error, lassos(matrix, ys)))


@pytest.mark.parametrize(
    "name", ["auto", "cs", "ist", "amp", "kf-cs", "ls-cs", "sf-kf", "mod-cs", "reg-mod-cs", "pafimocs"]
)
def test_the_units_of_a_column_do_not_matter(name):
    case, units = walk(), 2.0 ** np.random.default_rng(0).integers(-7, 8, 96)
    other = replace(case, operator={"kind": "dense", "matrix": case.operator["matrix"] * units})
    stated = {name: value / units if name != "noise_std" else value for name, value in case.model.items()}
    ours = other.estimates(name, model={} if name == "auto" else stated) * units
    assert np.sum((ours - case.truth) ** 2) == pytest.approx(
        case.error(name, model={} if name == "auto" else case.model), rel=0.2
    )


def test_nor_does_a_mean_that_all_columns_share():
    case = walk(steps=20)
    assert with_matrix(case, case.operator["matrix"] + 5, case.truth, 0.05).error(skip=4) < 1.3 * case.error(skip=4)


@pytest.mark.parametrize("size", [5, 1e4, 1e12])
@pytest.mark.parametrize("when", [0, 10])
def test_a_wild_reading_is_set_aside_and_named(size, when):
    clean = walk(steps=14)
    frames = [
        frame | {"y": frame["y"] + size * (t == when) * (np.arange(40) == 3)} for t, frame in enumerate(clean.frames)
    ]
    run = clean.tracker().run(frame["y"] for frame in frames)
    assert np.sum((run.x - clean.truth)[1:] ** 2) < 1.5 * clean.error(skip=1)
    assert not when or [(t, "row 3 " in each["message"]) for t, all_ in enumerate(run.warnings) for each in all_] == [
        (10, True)
    ]


@pytest.mark.parametrize("name", ["mod-cs", "weighted-l1", "reg-mod-cs", "pafimocs", "kf-cs", "sf-kf"])
@pytest.mark.parametrize("size", [50, 1e9])
def test_the_papers_filters_recover_from_one(name, size):
    case = walk(steps=30)
    case.frames[5]["y"][3] += size
    assert case.nmse(name, skip=25, model=case.model) < 0.01


def test_each_channel_gets_its_own_noise_level():
    case = walk(steps=60)
    levels = 0.02 * 30 ** np.linspace(0, 1, 40)
    uneven = with_matrix(case, case.operator["matrix"], case.truth, levels)
    assert uneven.error(skip=40) < 1.6 * uneven.error(skip=40, model={"noise_std": levels})


def test_a_jump_in_the_noise_is_not_taken_for_births():
    case = walk(steps=24, noise=0.01)
    for frame, more in zip(case.frames[12:], normal(np.random.default_rng(1), (12, 40)), strict=True):
        frame["y"] += 0.1 * more
    tracker = case.tracker()
    assert max(len(tracker.step(**frame).support) for frame in case.frames) <= 6


def test_a_source_that_moves_under_a_blur_is_followed():
    blur = linalg.toeplitz(np.exp(-0.5 * (np.arange(96) / 2.5) ** 2))[::2]
    truth = np.maximum(1 - np.abs(np.arange(96) - (20.2 + 0.4 * np.arange(40))[:, None]), 0)
    case = with_matrix(walk(), blur, truth + truth[:, ::-1], 0.01)
    assert replace(case, signal={"shape": [96], "bounds": [0, None]}).nmse(skip=5) < 0.02


@pytest.mark.parametrize("seed", range(4))
def test_sources_that_stay_put_under_like_columns_are_found_exactly(seed):
    random = np.random.default_rng(seed)
    matrix = ndimage.gaussian_filter1d(normal(random, (64, 200)), 1.2, axis=1)
    case = walk(n=200, s=14, steps=20, process=0.05, seed=seed)
    assert with_matrix(case, matrix, case.truth, 0.03).nmse(skip=10) < 1e-3


def test_a_lone_source_that_few_readings_see_is_not_taken_for_wild_readings():
    matrix = 1.0 * (np.random.default_rng(0).random((96, 64)).argsort(axis=1) < 4).T
    case = walk(s=1, process=0.1)
    assert with_matrix(case, matrix, case.truth, 1e-3).nmse() < 1e-5


def test_many_masks_in_a_basis_give_a_picture_that_explains_them():
    random, (down, across) = np.random.default_rng(0), np.indices((64, 64)) / 64
    masks, picture = random.choice([0.0, 1.0], (260, 4096)), (2 + np.sin(5 * down) * across).ravel()
    x = Tracker({"shape": [64, 64], "basis": "dct"}, masks).step(masks @ picture + normal(random, 260)).x
    assert_close(x.ravel(), picture, 0.05)


def test_no_frame_takes_more_than_a_fixed_number_of_sweeps(monkeypatch):
    sweeps, solve = [], Wide.__call__
    monkeypatch.setattr(Wide, "__call__", lambda *given: sweeps.append(sweeps.pop() + 1) or solve(*given))
    tracker = (case := walk(n=128, m=30, s=14, steps=20)).tracker()
    for frame in case.frames:
        sweeps.append(0)
        tracker.step(**frame)
    assert 0 < max(sweeps) <= 72


def test_frames_of_noise_are_called_unreliable_and_a_healthy_stream_never_is(client):
    case = walk(steps=30)
    assert not any(case.tracker().run(frame["y"] for frame in case.frames).warnings)
    session = client.create_session(case.signal, case.operator)
    warnings = [session.step(y).warnings for y in normal(np.random.default_rng(0), (20, 40))]
    assert np.mean([any(each["code"] == "unreliable" for each in frame) for frame in warnings[5:]]) > 0.8
    assert session.info()["warnings"] == warnings[-1]


@pytest.mark.parametrize("signal", [{"bounds": [2, 1]}, {"bounds": [0]}, {"bounds": [0, 1], "complex": True}])
def test_bounds_that_cannot_hold_are_refused(signal):
    with pytest.raises(SparseStreamError, match=r"signal\.bounds"):
        Tracker({"shape": [2]} | signal, "select")


@pytest.mark.parametrize(("low", "high"), [(0, np.inf), (-np.inf, -3), (-1, 0.5), (40, 41)])
def test_truncated_moments_are_scipys(low, high):
    from scipy.stats import truncnorm

    mean = np.array([-2.0, 0.3, 5])
    expected = truncnorm.stats((low - mean) / 2, (high - mean) / 2, mean, 2)
    np.testing.assert_allclose(truncated_moments(mean, np.full(3, 4.0), low, high)[:2], expected, rtol=1e-5)


def test_a_source_that_another_column_explains_as_well_is_called_unreliable():
    """A decay that is read at every fourth place cannot tell the places between apart."""
    decay = linalg.toeplitz(np.exp(-np.arange(256) / 5), np.eye(256)[0])
    x = np.zeros(256)
    x[[31, 90, 150, 201]] = 3, 5, 2, 4
    for matrix, is_ambiguous in (decay[::4], True), (decay, False):
        random, tracker = np.random.default_rng(0), Tracker(256, matrix)
        estimates = [tracker.step(matrix @ x + 0.03 * random.standard_normal(len(matrix))) for _ in range(12)]
        codes = {"unreliable" in [warning["code"] for warning in each.warnings] for each in estimates[6:]}
        assert codes == {is_ambiguous}
