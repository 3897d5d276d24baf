"""What the benchmarks share: servers in their own processes, timed round trips, and the peer."""

import contextlib
import itertools
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import cvxpy as cp
import numpy as np

from sparsestream_clients import Client
from sparsestream_clients._instruments.stream import FrameFields, Stream

COMMAND = Path(sys.executable).with_name("sparsestream")


@contextlib.contextmanager
def process(command: Sequence[object]) -> Iterator[tuple[subprocess.Popen[str], str]]:
    """Yields it, and the URL that ends its first line."""
    with subprocess.Popen(list(map(str, command)), stdout=subprocess.PIPE, text=True) as started:
        try:
            assert started.stdout is not None
            yield started, started.stdout.readline().split()[-1]
        finally:
            started.terminate()


def serve(folder: object, *flags: object) -> list[object]:
    return [COMMAND, "serve", "--port", 0, "--data-dir", folder, "--log-level", "warning", *flags]


@contextlib.contextmanager
def serving(*flags: object) -> Iterator[Client]:
    with tempfile.TemporaryDirectory() as folder, process(serve(folder, *flags)) as (_, url), Client(url) as client:
        yield client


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
