import numpy as np
import pytest

from imaging import moving_disc
from sparsestream import SparseStreamError, Tracker, sinusoid_patterns, sinusoid_plan
from sparsestream._model.frame import Frame
from sparsestream.testing import check_operator
from support import Case, assert_close, command, normal


def read(x, rows, phases):
    return np.tensordot(sinusoid_patterns(x.shape, rows, phases), x)


def test_the_patterns_are_as_defined():
    (i, j), patterns = np.indices((6, 10)), sinusoid_patterns((6, 10), [0, 23], 4)
    assert_close(patterns[5], (1 + np.cos(2 * np.pi * (2 * i / 6 + 3 * j / 10 + 1 / 4))) / 2)


@pytest.mark.parametrize("phases", [3, 4])
@pytest.mark.parametrize("shape", [(6, 8), (5, 7)])
@pytest.mark.parametrize("is_complex", [False, True])
def test_half_of_the_rows_give_the_picture_whatever_the_dark_level(shape, phases, is_complex):
    x, operator = normal(np.random.default_rng(0), shape, is_complex), {"kind": "sinusoid", "phases": phases}
    rows, signal = next(sinusoid_plan(shape, 26 if shape == (6, 8) else 18)), {"shape": shape, "complex": is_complex}
    assert_close(Tracker(signal, operator, algorithm="zero-fill").step(read(x, rows, phases) + 9, rows=rows).x, x, 1e-6)
    assert_close(
        Tracker(signal, operator, algorithm="zero-fill").step(read(x, rows[1:], phases), rows=rows[1:]).x, x, 1e-6
    )
    check_operator(signal, operator, frame={"y": np.ones(3 * phases), "rows": [0, 3, 9]})


@pytest.mark.parametrize("phases", [3, 4])
def test_the_noise_keeps_its_variance_and_a_row_that_lacks_a_phase_is_left_out(phases):
    operator = Tracker((64, 64), {"kind": "sinusoid", "phases": phases})._setup.operator
    y = normal(np.random.default_rng(0), 2000 * phases)
    y[phases + 1] = np.nan
    measurement = operator.measure(Frame(y=y, rows=np.arange(2000)))
    assert (len(measurement.y), measurement.y.var()) == (2 * 1999, pytest.approx(1, abs=0.06))


def test_auto_beats_view_sharing_and_replay_reads_the_same(tmp_path):
    truth, random = moving_disc((24, 32), 16), np.random.default_rng(0)
    shown = zip(truth, sinusoid_plan((24, 32), 60), strict=False)
    frames = [{"y": read(x, rows, 3) + 0.1 * normal(random, 180), "rows": rows} for x, rows in shown]
    case = Case({"shape": (24, 32)}, {"kind": "sinusoid", "phases": 3}, frames, truth, {})
    assert case.error(skip=8) < 0.5 * case.error("view-sharing", skip=8)
    np.savez(tmp_path / "in.npz", **{key: [frame[key] for frame in frames] for key in ("y", "rows")})
    command("replay", tmp_path / "in.npz", "--operator", "sinusoid", "--shape", "24x32", "-o", tmp_path / "x.npy")
    assert_close(np.load(tmp_path / "x.npy"), case.estimates(), 1e-4)


def test_a_wrong_number_of_phases_is_refused_with_the_expected_shape():
    with pytest.raises(SparseStreamError, match=r"expected shape \(6,\): 3 phases for each of the 2 rows"):
        Tracker((4, 4), {"kind": "sinusoid", "phases": 3}).step(np.ones(8), rows=[0, 1])
    with pytest.raises(SparseStreamError, match="phases: expected 3 or 4, got 2"):
        Tracker((4, 4), {"kind": "sinusoid", "phases": 2})
