import itertools
import os
import subprocess
import sys
import threading

import numpy as np
import pytest

from sparsestream._operators.linear import Matrix
from sparsestream._solvers.active_set import fit_active_set
from sparsestream._solvers.cavities import Isotropic, Narrow, Wide
from sparsestream._solvers.convex import solve_dantzig, solve_lasso
from sparsestream._solvers.ep import Propagation
from sparsestream._solvers.kalman import kalman_update
from sparsestream._solvers.lasso import Penalty
from sparsestream._solvers.linalg import log_determinant, log_weight, whitener
from sparsestream._solvers.mixture import Mixture
from sparsestream._solvers.second_core import side_by_side
from support import assert_close, normal, walk

both_fields = pytest.mark.parametrize("is_complex", [False, True], ids=["real", "complex"])


def system(seed, is_complex, **sizes):
    case = walk(seed=seed, is_complex=is_complex, **({"n": 60, "m": 24} | sizes))
    return case.operator["matrix"], case.frames[0]["y"], case.truth[0]


@both_fields
@pytest.mark.parametrize("n", [1, 7, 200])
def test_whitener_whitens(n, is_complex):
    root = normal(np.random.default_rng(0), (n, 2 * n), is_complex)
    covariance = root @ root.conj().T
    white = whitener(covariance)
    assert_close(white @ covariance @ white.conj().T, np.eye(n))
    assert_close(log_determinant(white), np.linalg.slogdet(covariance)[1])


@both_fields
@pytest.mark.parametrize(("m", "n"), [(9, 4), (4, 9)])
def test_kalman_update_is_the_textbook_formula(m, n, is_complex):
    random = np.random.default_rng(0)
    a, root, mean, y = (normal(random, shape, is_complex) for shape in ((m, n), (n, n), n, m))
    prior, error = root @ root.conj().T, y - a @ mean
    inverse = np.linalg.inv(a @ prior @ a.conj().T + 0.3 * np.eye(m))
    gain, update = prior @ a.conj().T @ inverse, kalman_update(mean, prior, a, y, 0.3)
    assert_close(update.mean, mean + gain @ error)
    assert_close(update.covariance, prior - gain @ a @ prior)
    assert_close(update.nis, np.vdot(error, inverse @ error).real)


@both_fields
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("few_columns", [0, 60], ids=["residual", "projected"])
def test_lasso_agrees_with_cvxpy(seed, is_complex, few_columns, monkeypatch):
    monkeypatch.setattr("sparsestream._solvers.lasso._FEW_COLUMNS", few_columns)
    a, y, x = system(seed, is_complex)
    known = x != 0
    for penalty in Penalty.l1(np.full(60, 0.1), y.dtype), Penalty(0.1 * ~known, 0.5 * known, x + 0.3):
        assert_close(solve_lasso("fast", Matrix(a), y, penalty), solve_lasso("cvxpy", Matrix(a), y, penalty), 1e-3)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@both_fields
@pytest.mark.parametrize(("seed", "s", "bound"), [(0, 3, 0.2), (1, 8, 0.05), (2, 15, 0.5), (3, 5, 100.0)])
def test_dantzig_selector_agrees_with_cvxpy(seed, s, bound, is_complex):
    a, y, _ = system(seed, is_complex, s=s)
    fast, oracle = solve_dantzig("fast", a, y, bound), solve_dantzig("cvxpy", a, y, bound)
    assert np.abs(a.conj().T @ (y - a @ fast)).max() <= 1.001 * bound
    assert_close(fast, oracle, 1e-2 if is_complex else 1e-5)


@both_fields
def test_cavity_solvers_agree_with_leaving_each_site_out(is_complex):
    a, y, _ = system(0, is_complex, n=10, m=7)
    random = np.random.default_rng(0)
    mean, variance = normal(random, 10, is_complex), 0.5 + random.random(10)
    for solver in Narrow(a, y), Wide(a, y):
        cavities = solver(mean, variance, 0.1)
        for i in range(10):
            others = np.arange(10) != i
            inverse = np.linalg.inv((a * variance * others) @ a.conj().T + 0.1 * np.eye(7))
            precision = (a[:, i].conj() @ inverse @ a[:, i]).real
            assert_close(cavities.variance[i], 1 / precision)
            assert_close(cavities.mean[i], a[:, i].conj() @ inverse @ (y - a @ (mean * others)) / precision)
    sites = Isotropic(Matrix(a), y).pooled(np.ones(10))
    exact, pooled = Wide(a, y)(mean, sites, 0.1), Isotropic(Matrix(a), y)(mean, sites, 0.1)
    for name in "residual", "freedom", "cost":
        assert_close(getattr(pooled, name), getattr(exact, name))


def enumerated(a, y, prior, noise):
    """The exact posterior mean and log evidence, by trying every support."""
    every, log_joints, means = np.arange(a.shape[1]), [], []
    for components in map(list, itertools.product((0, 1), repeat=len(every))):
        centre, spread = prior.centre[components, 0, every], prior.spread[components, 0, every]
        covariance, error = (a * spread) @ a.conj().T + noise * np.eye(len(y)), y - a @ centre
        solved = np.linalg.solve(covariance, error)
        cost = np.linalg.slogdet(covariance)[1] + np.vdot(error, solved).real
        log_joints.append(np.log(prior.weight[components, every]).sum() - log_weight(y.dtype) * cost)
        means.append(centre + spread * (a.conj().T @ solved))
    log_evidence = np.logaddexp.reduce(log_joints)
    return np.exp(log_joints - log_evidence) @ np.array(means), log_evidence


@both_fields
def test_every_mixture_solver_approaches_the_exact_posterior(is_complex):
    a, y, x = system(2, is_complex, n=10, m=12, s=2, noise=0.2)
    on = np.where(x != 0, 0.9, 0.02)
    prior = Mixture(np.array([1 - on, on]), np.array([[0 * x], [0.8 * x]]), np.array([[0 * on], [1 + 0 * on]]))
    mean, log_evidence = enumerated(a, y, prior, 0.04)
    propagation = Propagation([Wide(a, y)], prior)
    fits = {
        "propagation": [propagation.sweep(prior, 0.04)[0] for _ in range(30)][-1],
        "active set": fit_active_set(prior, Matrix(a), y, 0.04),
    }
    for name, fit in fits.items():
        assert np.abs(fit.mean.ravel() - mean).max() < 0.02, name
        assert fit.log_evidence == pytest.approx(log_evidence, abs=0.3), name


def test_blas_is_held_to_one_thread_from_any_thread():
    probe = """
import threading, threadpoolctl
from sparsestream._solvers.blas import one_blas_thread
def look():
    with one_blas_thread:
        print(max(each["num_threads"] for each in threadpoolctl.threadpool_info()))
look()
threading.Thread(target=look).start()
"""
    settings = os.environ | {"OPENBLAS_NUM_THREADS": "2"}
    assert subprocess.check_output([sys.executable, "-c", probe], env=settings).split() == [b"1", b"1"]


def test_two_jobs_run_side_by_side_or_in_turn_if_the_helper_is_taken():
    here = threading.get_ident()
    (nested, other) = side_by_side(lambda: side_by_side(threading.get_ident, threading.get_ident), threading.get_ident)
    assert nested == (here, here)
    assert other != here
