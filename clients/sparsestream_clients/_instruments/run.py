"""Sends streams to sessions."""

import itertools
import math
import time
from collections import deque
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from sparsestream._model.arrays import Array
from sparsestream._model.errors import SparseStreamError
from sparsestream._model.recording import at_frame
from sparsestream_clients._client import Client, Session
from sparsestream_clients._instruments.building import Building
from sparsestream_clients._instruments.stream import FrameFields, Stream
from sparsestream_clients._instruments.tally import Tally

_KEPT = 10_000  # frames that `figures` covers


class Run:
    """One stream through one algorithm. Its figures may be read from another thread while it plays."""

    def __init__(self, client: Client, stream: Stream, algorithm: str, name: str | None = None) -> None:
        self.stream = stream
        outputs = next((entry["outputs"] for entry in client.algorithms() if entry["name"] == algorithm), None)
        options = stream.options(algorithm) | {"name": name or stream.name, "outputs": outputs}
        options["plan"] = stream.plan if algorithm == "auto" else None
        self.session = client.create_session(stream.signal, stream.operator, **options)
        self.frames = 0
        self._source: Any = stream.frames()
        self._asked: Array | None = None
        self._recent: deque[tuple[float, float, float]] = deque(maxlen=_KEPT)

    def send_next(self) -> None:
        frame = next(self._source) if self._asked is None else self._source.send(self._asked)
        sent = time.perf_counter()
        estimate = self.session.step(**frame)
        metrics, self._asked = estimate.metrics, estimate.next_rows
        self._recent.append((metrics["mse"] or 0.0, metrics["nmse"] or 0.0, time.perf_counter() - sent))
        self.frames += 1

    def figures(self) -> tuple[float, float, float, float]:
        """MSE, NMSE, and the round trip's p50 and p99 in milliseconds, over the recent frames."""
        if not self._recent:
            return math.nan, math.nan, math.nan, math.nan
        mse, nmse, seconds = np.array(self._recent.copy()).T
        p50, p99 = 1e3 * np.percentile(seconds, [50, 99])
        return float(mse.mean()), float(nmse.mean()), float(p50), float(p99)


def take_turns(runs: Sequence[Run | Building], frames: int | None, rate: float) -> None:
    """Send `frames` of each run (None: for ever), `rate` a second (0: as fast as they are answered).

    The runs take turns, since in parallel they would compete for the processor and distort each other's latency.
    """
    due = time.monotonic()
    for _ in itertools.islice(itertools.count(), frames):
        time.sleep(max(due - time.monotonic(), 0))
        for run in runs:
            run.send_next()
        due = max(due + 1 / rate, time.monotonic()) if rate else 0


def estimates_of(
    session: Session, frames: Iterable[FrameFields], names: Sequence[str], tally: Tally
) -> dict[str, Array]:
    """The arrays of these names, with time first. They are NaN until a frame has measured something."""
    gathered: dict[str, list[Array]] = {name: [] for name in names}
    frames, sent = itertools.tee(frames)
    begun = False
    done = 0
    try:
        for estimate, frame in zip(session._stream(frames), sent, strict=True):
            tally.add(estimate)
            begun = begun or not np.isnan(frame["y"]).all()
            for name, arrays in gathered.items():
                arrays.append(getattr(estimate, name) * (1 if begun else np.nan))
            done += 1
    except SparseStreamError as error:
        raise at_frame(done, error) from None
    return {name: np.array(arrays) for name, arrays in gathered.items()}
