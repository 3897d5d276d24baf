"""One's own dictionary, and a sparse transition."""

import numpy as np
import pytest
from scipy import fft, linalg, sparse

from sparsestream import SparseStreamError, Tracker
from sparsestream._filters import transition
from sparsestream._filters.registry import BUILT_IN
from support import assert_close, normal

N = 64
ATOMS = np.c_[np.eye(N), fft.idct(np.eye(N), axis=0, norm="ortho")]
STEERING = np.exp(2j * np.pi * np.outer(np.arange(N), np.arange(96)) / 96) / 8


def drawn(atoms, steps=12):
    random, c = np.random.default_rng(0), np.zeros((steps, atoms.shape[1]))
    c[:, [9, 40, 70]] = 4 + 0.2 * normal(random, (steps, 3)).cumsum(0)
    a, truth = normal(random, (32, N)), c @ atoms.T
    return a, truth, truth @ a.T + 0.05 * normal(random, (steps, 32), np.iscomplexobj(atoms))


@pytest.mark.parametrize("atoms", [ATOMS, STEERING], ids=["spikes and cosines", "complex"])
@pytest.mark.parametrize("name", [name for name, each in BUILT_IN.items() if each._uses_basis and name != "genie"])
def test_a_dictionary_gives_what_the_product_with_the_matrix_does(name, atoms):
    a, truth, ys = drawn(atoms, steps=3)
    options = {"algorithm": name, "model": {"noise_std": 0.05, "process_std": 0.2, "initial_std": 4}}
    by_hand = Tracker(atoms.shape[1], a.astype(atoms.dtype) @ atoms, **options).run(ys).x @ atoms.T
    ours = Tracker({"shape": N, "basis": atoms}, a, **options).run(ys, truth=truth)
    assert_close(ours.x, by_hand, 1e-6)
    assert_close(ours.metrics["mse"], np.mean(np.abs(by_hand - truth) ** 2, axis=1), 1e-4)


@pytest.mark.parametrize("kind", ["select", "hadamard", "fourier"])
def test_auto_uses_a_dictionary_under_any_operator_and_its_error_is_the_signals(kind):
    (_, truth, _), random = drawn(ATOMS), np.random.default_rng(1)
    pictures, rows = truth.reshape(-1, 8, 8), [random.permutation(8 if kind == "fourier" else N) for _ in truth]
    whole = {
        "select": truth,
        "hadamard": truth @ linalg.hadamard(N),
        "fourier": np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(pictures, (1, 2)), norm="ortho"), (1, 2)),
    }[kind]
    rows = [each[: 3 * len(each) // 4] for each in rows]
    ys = [y[each] + 0.01 * normal(random, y[each].shape) for y, each in zip(whole, rows, strict=True)]
    found = Tracker({"shape": (8, 8), "basis": sparse.csr_array(ATOMS)}, kind).run(ys, rows=rows, truth=pictures)
    assert np.median(found.metrics["nmse"]) < 1e-4
    assert_close(found.metrics["expected_mse"], np.mean(found.std**2, axis=(1, 2)), 1e-6)


def test_a_session_with_a_dictionary_keeps_its_bounds_and_mean_and_outlasts_an_export(client):
    a, truth, ys = drawn(ATOMS)
    signal, model = {"shape": N, "basis": ATOMS, "bounds": [None, 1]}, {"initial_mean": truth[0]}
    session = client.create_session(signal, a, model=model, keep=3)
    assert_close(session.step([]).x, np.minimum(truth[0], 1))
    session.run(ys[:-1])
    copy = client.import_session(session.export())
    assert_close(copy.step(ys[-1]).x, np.minimum(truth[-1], 1), 0.02)
    assert (copy.info()["signal"]["basis"], copy.state()["mean"].shape) == ("matrix", (2 * N,))


@pytest.mark.parametrize(
    ("signal", "options", "words"),
    [
        ({"basis": ATOMS.T}, {}, r"shape \(64, K\), with an atom in each column"),
        ({"basis": ATOMS[0]}, {}, "a name, or a matrix"),
        ({"basis": STEERING, "complex": False}, {}, "real numbers"),
        ({"basis": ATOMS}, {"algorithm": "field-kf"}, "works on the signal itself"),
        ({"basis": ATOMS}, {"model": {"transition": np.eye(N)}}, r"\(128, 128\)"),
    ],
)
def test_a_dictionary_that_does_not_fit_is_refused(signal, options, words):
    with pytest.raises(SparseStreamError, match=words):
        Tracker({"shape": N} | signal, "select", **options)


@pytest.mark.parametrize("name", ["auto", "kalman", "kf-cs", "pafimocs"])
@pytest.mark.parametrize("most_dense", [0, N])
def test_a_sparse_transition_gives_what_the_dense_one_does(client, monkeypatch, name, most_dense):
    monkeypatch.setattr(transition, "_MOST_DENSE", most_dense)
    shift, (a, _, _) = 0.99 * np.roll(np.eye(N), 1, axis=0), drawn(ATOMS)
    seq, times = [0, 1, 2, 5, 6], [0, 1, 2, 5, 6.5]
    ys = a.T[seq] + 0.01 * normal(np.random.default_rng(0), (5, 32))
    dense = Tracker(N, a, algorithm=name, model={"transition": shift}).run(ys, time=times)
    session = client.create_session(N, a, algorithm=name, model={"transition": sparse.coo_array(shift)})
    assert_close(session.run(ys, time=times).x, dense.x, 1e-6)


def test_a_picture_too_large_for_a_dense_transition_moves_by_a_sparse_one():
    picture = np.outer(np.hanning(256), np.hanning(256))
    tracker = Tracker((256, 256), "hadamard", model={"transition": sparse.eye_array(2**16, k=-256)})
    first = tracker.step((linalg.hadamard(256) @ picture @ linalg.hadamard(256)).ravel()).x
    assert_close(tracker.forecast(20).x[20:], first[:-20], 0.01)
