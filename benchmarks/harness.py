"""What the benchmarks share: servers in their own processes, timed round trips, and the peer."""

import contextlib
import itertools
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import cvxpy as cp
import numpy as np

from sparsestream_clients import Client
from sparsestream_clients._instruments.stream import FrameFields, Stream


@contextlib.contextmanager
def serving() -> Iterator[Client]:
    with tempfile.TemporaryDirectory() as data:
        command = [str(Path(sys.executable).with_name("sparsestream")), "serve", "--port", "0", "--data-dir", data]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
            try:
                assert process.stdout is not None
                with Client(process.stdout.readline().split()[-1]) as client:
                    yield client
            finally:
                process.terminate()


def take(stream: Stream, count: int) -> list[FrameFields]:
    return list(itertools.islice(stream.frames(), count))


def round_trips(client: Client, stream: Stream, algorithm: str, frames: list[FrameFields]) -> tuple[Any, Any]:
    """The estimates and the seconds that each took, sent as an instrument would: with no truth."""
    session = client.create_session(stream.signal, stream.operator, **stream.options(algorithm))
    withheld = ("truth",) if algorithm == "genie" else ("truth", "support")
    estimates, seconds = [], []
    for frame in frames:
        sent = {key: value for key, value in frame.items() if key not in withheld}
        began = time.perf_counter()
        estimates.append(session.step(**sent).x)
        seconds.append(time.perf_counter() - began)
    session.delete()
    return np.array(estimates), np.array(seconds)


def cvxpy_lasso(stream: Stream, frames: list[FrameFields]) -> tuple[Any, Any]:
    """The lasso on each frame alone, in process, compiled once and warm-started."""
    matrix = stream.operator["matrix"]
    x, y = cp.Variable(matrix.shape[1]), cp.Parameter(len(matrix))
    cost = cp.sum_squares(matrix @ x - y) / 2 + 1.5 * stream.model["noise_std"] * cp.norm1(x)
    problem, estimates, seconds = cp.Problem(cp.Minimize(cost)), [], []
    for frame in frames:
        began, y.value = time.perf_counter(), frame["y"]
        problem.solve(solver=cp.CLARABEL, warm_start=True)
        seconds.append(time.perf_counter() - began)
        estimates.append(x.value)
    return np.array(estimates), np.array(seconds)
