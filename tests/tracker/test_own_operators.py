"""Every form of a matrix gives the estimates of the plain array."""

import json
import tracemalloc

import numpy as np
import pylops
import pytest
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from sparsestream import SparseStreamError, Tracker
from sparsestream._operators import dense
from sparsestream.testing import check_operator
from support import assert_close, http_post, normal

MODEL = {"noise_std": 0.1, "process_std": 1, "initial_std": 1}
FORMS = {
    "csr": sparse.csr_array,
    "coo_matrix": sparse.coo_matrix,
    "dok": sparse.dok_array,
    "operator": aslinearoperator,
    "pylops": lambda matrix: pylops.MatrixMult(matrix, dtype=matrix.dtype),
    "masks": lambda matrix: matrix.reshape(-1, 4, 8),
}


def problem(is_complex=False):
    random = np.random.default_rng(0)
    matrix = normal(random, (12, 32), is_complex) * (random.random((12, 32)) < 0.4)
    return matrix, normal(random, (3, 12), is_complex)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("is_large", [False, True])
@pytest.mark.parametrize(
    ("is_complex", "signal"), [(False, {}), (True, {}), (True, {"complex": False}), (False, {"complex": True})]
)
def test_each_form_gives_the_arrays_estimates(form, is_large, is_complex, signal, monkeypatch):
    monkeypatch.setattr(dense, "SMALL", 0 if is_large else dense.SMALL)
    matrix, ys = problem(is_complex)
    ys[1, 3] = np.nan
    signal = {"shape": [4, 8], "basis": "dct"} | signal
    options = {"algorithm": "kalman", "model": MODEL | {"noise_std": np.linspace(0.1, 0.3, 12)}}
    expected, own = Tracker(signal, matrix, **options).run(ys).x, FORMS[form](matrix)
    assert_close(Tracker(signal, own, **options).run(ys).x, expected)
    assert_close(Tracker(signal, matrix, **options).run(ys, matrix=[own] * 3).x, expected)
    assert check_operator(signal, own) is None


@pytest.mark.slow
@pytest.mark.parametrize("form", [lambda matrix: matrix, aslinearoperator], ids=["sparse", "operator"])
@pytest.mark.parametrize("algorithm", ["cs", "amp", "ist", "mod-cs"])
def test_a_large_one_is_not_made_dense(form, algorithm):
    random, x = np.random.default_rng(0), np.zeros(20_000)
    matrix = sparse.random_array((4000, 20_000), density=0.01, rng=random, data_sampler=random.standard_normal)
    x[::1000] = 5
    tracker = Tracker(20_000, form(matrix), algorithm=algorithm, model=MODEL)
    tracemalloc.start()
    estimate = tracker.step(matrix @ x, truth=x)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (estimate.metrics["nmse"] < 0.05, peak < 4000 * 20_000) == (True, True)


def test_an_algorithm_that_would_need_it_dense_says_so():
    with pytest.raises(SparseStreamError, match=r"would fit.*make it dense"):
        Tracker(10**6, sparse.eye_array(10**5, 10**6), algorithm="kf-cs", model=MODEL)


@pytest.mark.parametrize(
    ("matvec", "rmatvec", "fault"),
    [(np.cumsum, np.cumsum, "adjoint"), (np.cumsum, None, "rmatvec"), (np.abs, np.abs, "linearity")],
)
def test_a_wrong_operator_is_found_out(matvec, rmatvec, fault):
    with pytest.raises(AssertionError, match=fault):
        check_operator(9, LinearOperator((9, 9), matvec, rmatvec, dtype=float))
    with pytest.raises(SparseStreamError, match="rmatvec"):
        Tracker(2000, LinearOperator((2000, 2000), matvec, rmatvec, dtype=float), algorithm="ist")


@pytest.mark.parametrize("basis", ["identity", "dct", "db2"])
@pytest.mark.parametrize(
    ("operator", "frame"),
    [
        ("select", {"y": np.ones(3), "rows": [1, 5, 5]}),
        ({"kind": "hadamard", "patterns": "binary"}, {"y": np.ones(20)}),
        ("fourier", {"y": np.ones((3, 16)), "rows": [2, 8, 9]}),
        ("fourier", {"y": np.ones(30), "trajectory": np.random.default_rng(0).uniform(-8, 8, (30, 2))}),
    ],
)
def test_our_own_operators_pass_the_same_check(basis, operator, frame):
    assert check_operator({"shape": [16, 16], "basis": basis}, operator, frame=frame, tolerance=1e-3) is None


@pytest.mark.parametrize("form", ["csr", "dok", "masks"])
def test_sparse_matrices_and_masks_cross_the_wire(client, form):
    (matrix, ys), options = problem(), {"algorithm": "kalman", "model": MODEL}
    session, own = client.create_session((4, 8), FORMS[form](matrix), **options), FORMS[form](2 * matrix)
    expected = Tracker((4, 8), matrix, **options).run(ys[:2], matrix=[None, 2 * matrix]).x
    assert_close([session.step(ys[0]).x, session.step(ys[1], matrix=own).x], expected)
    assert_close(client.import_session(session.export()).step(ys[1], matrix=own, seq=1).x, expected[1])
    with pytest.raises(SparseStreamError, match="other measurements"):
        session.step(ys[1], matrix=FORMS[form](matrix), seq=1)


def test_an_operator_cannot(client):
    with pytest.raises(SparseStreamError, match="only a Tracker"):
        client.create_session(32, aslinearoperator(problem()[0]))


@pytest.mark.parametrize(
    "fault",
    [
        {"format": "csc"},
        {"shape": [2]},
        {"shape": [2, 4]},
        {"indptr": [0, 3, 2]},
        {"indptr": [0, 2]},
        {"indptr": []},
        {"indices": [0, 3]},
        {"indices": [0, -1]},
        {"indices": [0, 0.5]},
        {"data": [1]},
        {"data": [1, None]},
    ],
    ids=json.dumps,
)
def test_a_broken_sparse_matrix_is_refused(url, fault):
    matrix = {"format": "csr", "shape": [2, 3], "indptr": [0, 1, 2], "indices": [0, 2], "data": [1, 2]} | fault
    body = {"signal": {"shape": [3]}, "operator": {"kind": "dense", "matrix": matrix}}
    answer = http_post(f"{url}/v1/sessions", json=body)
    assert (answer.status_code, "matrix: expected" in answer.json()["message"]) == (422, True)
