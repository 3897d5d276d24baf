"""What a user would run in place of the service: in process, set up once, and warm-started where that is offered."""

import importlib.util
import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import hadamard

import plain
from harness import Run, timed
from sparsestream_clients._instruments.stream import FrameFields, Stream

Frames = Sequence[FrameFields]
_BART_PENALTIES = {"wavelets": "W", "variation": "T"}


class Peer(NamedTuple):
    name: str
    needs: str
    """A module, or a program."""
    run: Callable[..., Run]
    """Takes the stream, its frames, the first of them that is scored, and the settings. It may leave out the others."""
    choices: Mapping[str, Sequence[Any]]
    """For each setting. A search of many starts from the first of each."""

    @property
    def is_installed(self) -> bool:
        return bool(importlib.util.find_spec(self.needs) or shutil.which(self.needs))


def _refitted(matrix: np.ndarray, y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Takes the lasso's bias out, by least squares on its support."""
    on, refitted = np.flatnonzero(np.abs(x) > 1e-3 * np.abs(x).max()), np.zeros_like(x)
    refitted[on] = np.linalg.solve(matrix[:, on].T @ matrix[:, on], y @ matrix[:, on])
    return refitted


def _cvxpy(stream: Stream, frames: Frames, first: int, weight: float, solver: str, refit: bool) -> Run:
    import cvxpy as cp

    matrix = stream.operator["matrix"]
    x, y = cp.Variable(matrix.shape[1]), cp.Parameter(len(matrix))
    cost = cp.sum_squares(matrix @ x - y) / 2 + weight * stream.model["noise_std"] * cp.norm1(x)
    problem = cp.Problem(cp.Minimize(cost))

    def step(frame: FrameFields) -> np.ndarray:
        y.value = frame["y"]
        problem.solve(solver=solver, warm_start=True)
        return _refitted(matrix, frame["y"], x.value) if refit else x.value

    return timed(step, frames[first - 1 :])


def _scikit_learn(stream: Stream, frames: Frames, first: int, weight: float, tolerance: float, refit: bool) -> Run:
    from sklearn import config_context
    from sklearn.linear_model import Lasso

    matrix = np.asfortranarray(stream.operator["matrix"])
    alpha = weight * stream.model["noise_std"] / len(matrix)
    lasso = Lasso(alpha, fit_intercept=False, warm_start=True, tol=tolerance)

    def step(frame: FrameFields) -> np.ndarray:
        x = lasso.fit(matrix, frame["y"], check_input=False).coef_
        return _refitted(matrix, frame["y"], x) if refit else x

    with config_context(assume_finite=True, skip_parameter_validation=True):
        return timed(step, frames)


def _filterpy(stream: Stream, frames: Frames, first: int, process: float, shared: float = 0) -> Run:
    """A Kalman filter on every unknown. `shared` is the part of a step's variance that all of them take together."""
    from filterpy.kalman import predict, update

    [n], model = stream.signal["shape"], stream.model
    x, covariance = np.full(n, model.get("initial_mean", 0.0)), model["initial_std"] ** 2 * np.eye(n)
    steps = (process * model["process_std"]) ** 2 * ((1 - shared) * np.eye(n) + shared)
    matrix = stream.operator.get("matrix", np.eye(n))

    def step(frame: FrameFields) -> np.ndarray:
        nonlocal x, covariance
        x, covariance = predict(x, covariance, Q=steps)
        if len(y := frame["y"]):
            noise, rows = model["noise_std"] ** 2 * np.eye(len(y)), frame.get("rows", slice(None))
            x, covariance = update(x, covariance, y, noise, matrix[rows])
        return x

    return timed(step, frames)


def _last_value(stream: Stream, frames: Frames, first: int) -> Run:
    return timed(plain.last_value(stream.signal["shape"]), frames)


def _regularised_inverse(stream: Stream, frames: Frames, first: int, damping: float) -> Run:
    """It needs the same patterns in every frame. So it measures for itself: as many, the coarsest, with like noise."""
    shape = stream.signal["shape"]
    down, across = (hadamard(side, np.int8) for side in shape)
    pieces = np.outer(*(1 + np.count_nonzero(np.diff(each), axis=1) for each in (down, across)))
    rows, columns = np.unravel_index(np.argsort(pieces, axis=None, kind="stable")[: len(frames[0]["y"])], shape)
    masks = down[rows, :, None] * across[columns, None, :]
    ys = np.array([(down @ frame["truth"] @ across)[rows, columns] for frame in frames[first:]])
    ys += stream.model["noise_std"] * np.random.default_rng(frames[0]["rows"]).standard_normal(ys.shape)
    return timed(plain.regularised_inverse(masks, damping), [{"y": y} for y in ys])


def _kspaces(stream: Stream, frames: Frames, window: int) -> Iterator[np.ndarray]:
    """For each frame, the newest copy of every line that the last `window` frames hold."""
    for t in range(len(frames)):
        kspace = np.zeros_like(stream.operator["coil_maps"])
        for frame in frames[max(t + 1 - window, 0) : t + 1]:
            kspace[:, frame["rows"]] = frame["y"]
        yield kspace


def _sigpy(stream: Stream, frames: Frames, first: int, window: int, weight: float, iterations: int) -> Run:
    """Each frame starts from the last one's picture. The step size is given, which saves a power iteration."""
    from sigpy.mri.app import L1WaveletRecon

    maps = stream.operator["coil_maps"]
    picture = np.zeros_like(maps[0])

    def step(frame: FrameFields) -> np.ndarray:
        nonlocal picture
        picture = L1WaveletRecon(
            frame["y"], maps, weight, x=picture, max_iter=iterations, alpha=1, show_pbar=False
        ).run()
        return picture

    return timed(step, [{"y": kspace} for kspace in _kspaces(stream, frames, window)])


def _bart(stream: Stream, frames: Frames, first: int, window: int, penalty: str, weight: float, iterations: int) -> Run:
    """`pics` on every frame in one process, so that they share the cost of starting it."""
    maps, kspace = stream.operator["coil_maps"], np.array(list(_kspaces(stream, frames, window))[first:])
    command = f"bart pics -d0 -w1 -i{iterations} -R {_BART_PENALTIES[penalty]}:3:0:{weight} k maps x"
    with tempfile.TemporaryDirectory() as folder:
        for name, array in ("k", kspace[:, :, None]), ("maps", maps[None, :, None]):
            _write_cfl(Path(folder, name), array)
        x, seconds = _run_bart(command, folder)
    return Run(x.reshape(-1, *maps.shape[1:]), np.full(len(kspace), seconds / len(kspace)))


def offline_bart(stream: Stream, frames: Frames, weight: float) -> np.ndarray:
    """`pics` on the whole recording, with total variation along time, and a tenth as much across each picture."""
    maps, kspace = stream.operator["coil_maps"], np.array(list(_kspaces(stream, frames, 1)))
    command = f"bart pics -d0 -w1 -i100 -R T:1024:0:{weight} -R T:3:0:{weight / 10} k maps x"
    with tempfile.TemporaryDirectory() as folder:
        for name, array in ("k", kspace[:, :, None]), ("maps", maps[None, :, None]):
            _write_cfl(Path(folder, name), array)
        return _run_bart(command, folder)[0].reshape(-1, *maps.shape[1:])


def _real_time_bart(stream: Stream, frames: Frames, first: int, iterations: int, damping: float) -> Run:
    """`rtnlinv`, which learns the maps too. Its pictures have a scale of their own, which is fitted to the truth."""
    side = stream.signal["shape"][0]
    points = np.array([np.pad(frame["trajectory"][..., ::-1], [(0, 0), (0, 0), (0, 1)]) for frame in frames])
    command = f"bart rtnlinv -d0 -S -i{iterations} -T{damping} -x {2 * side}:{2 * side}:1 -t traj k x"
    with tempfile.TemporaryDirectory() as folder:
        _write_cfl(Path(folder, "k"), np.array([frame["y"] for frame in frames])[..., None])
        _write_cfl(Path(folder, "traj"), points[:, None])
        x, seconds = _run_bart(command, folder)
    x, truth = np.abs(x.reshape(-1, side, side))[first:], np.abs([frame["truth"] for frame in frames[first:]])
    scales = np.sum(x * truth, axis=(1, 2), keepdims=True) / np.sum(x**2, axis=(1, 2), keepdims=True)
    return Run(scales * x, np.full(len(x), seconds / len(frames)))


def _write_cfl(path: Path, array: np.ndarray) -> None:
    """`array` is time, and then BART's first four axes backwards. BART counts time along its axis 10."""
    sides = [*array.shape[:0:-1], *[1] * 6, len(array)]
    path.with_suffix(".hdr").write_text(f"# Dimensions\n{' '.join(map(str, sides))}\n")
    array.astype(np.complex64).tofile(path.with_suffix(".cfl"))


def _run_bart(command: str, folder: str) -> tuple[np.ndarray, float]:
    """Its output x, flat, and the seconds that it took."""
    began = time.perf_counter()
    subprocess.run(command.split(), cwd=folder, check=True, capture_output=True)
    seconds = time.perf_counter() - began
    return np.fromfile(Path(folder, "x.cfl"), np.complex64), seconds


_WEIGHTS = 1, 1.5, 2, 3, 4, 6  # times the noise
_WINDOWS, _PICTURE_WEIGHTS = (8, 1, 2, 4, 16), (0.003, 0.0003, 0.001, 0.01, 0.03)
_PROCESS = 0.03, 0.1, 0.3, 1, 3, 10  # times the model's

CVXPY = Peer(
    "cvxpy", "cvxpy", _cvxpy, {"solver": ("OSQP", "CLARABEL", "SCS"), "weight": _WEIGHTS, "refit": (True, False)}
)
LASSO = Peer(
    "scikit-learn",
    "sklearn",
    _scikit_learn,
    {"refit": (True, False), "weight": _WEIGHTS, "tolerance": (1e-4, 1e-3, 1e-2)},
)
KALMAN = Peer("filterpy", "filterpy", _filterpy, {"process": _PROCESS})
FIELD_KALMAN = KALMAN._replace(choices={"shared": (0, 0.2, 0.5, 0.8, 0.95), "process": _PROCESS})
LAST_VALUE = Peer("last value", "numpy", _last_value, {})
INVERSE = Peer("regularised inverse", "scipy", _regularised_inverse, {"damping": (0.01, 0.1)})
SIGPY = Peer("SigPy", "sigpy", _sigpy, {"window": _WINDOWS, "weight": _PICTURE_WEIGHTS, "iterations": (5, 2, 10, 20)})
BART = Peer(
    "BART",
    "bart",
    _bart,
    {"window": _WINDOWS, "penalty": tuple(_BART_PENALTIES), "weight": _PICTURE_WEIGHTS, "iterations": (30, 10, 60)},
)
REAL_TIME_BART = Peer("BART rtnlinv", "bart", _real_time_bart, {"iterations": (6, 8, 10), "damping": (0.9, 1)})
