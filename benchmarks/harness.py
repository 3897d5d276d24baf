"""What the benchmarks share: servers in their own processes, and timed runs."""

import contextlib
import itertools
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from sparsestream_clients import Client
from sparsestream_clients._instruments.stream import FrameFields, Stream

COMMAND = Path(sys.executable).with_name("sparsestream")


class Serving(NamedTuple):
    client: Client
    url: str
    pid: int
    folder: Path


class Run(NamedTuple):
    estimates: np.ndarray
    seconds: np.ndarray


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
def serving(*flags: object) -> Iterator[Serving]:
    """A server with an empty store of its own."""
    with (
        tempfile.TemporaryDirectory() as folder,
        process(serve(folder, *flags)) as (server, url),
        Client(url) as client,
    ):
        yield Serving(client, url, server.pid, Path(folder))


def take(stream: Stream, count: int) -> list[FrameFields]:
    return list(itertools.islice(stream.frames(), count))


def timed(step: Callable[[FrameFields], np.ndarray], frames: Sequence[FrameFields]) -> Run:
    estimates, seconds = [], []
    for frame in frames:
        began = time.perf_counter()
        estimate = step(frame)
        seconds.append(time.perf_counter() - began)
        estimates.append(np.array(estimate))
    return Run(np.array(estimates), np.array(seconds))


def round_trips(client: Client, stream: Stream, algorithm: str, frames: Sequence[FrameFields]) -> Run:
    """Sent as an instrument would send them: with no truth."""
    session = client.create_session(stream.signal, stream.operator, **stream.options(algorithm))
    sent = [{key: value for key, value in frame.items() if key not in ("truth", "support")} for frame in frames]
    run = timed(lambda frame: session.step(**frame).x, sent)
    session.delete()
    return run


def resident_megabytes(pid: int) -> float:
    line = next(line for line in Path(f"/proc/{pid}/status").read_text().splitlines() if line.startswith("VmRSS"))
    return int(line.split()[1]) * 1024 / 1e6
