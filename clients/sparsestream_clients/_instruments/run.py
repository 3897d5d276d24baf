"""Sends a stream to a session at a steady rate, and keeps the score."""

import itertools
import math
import threading
import time
from collections import deque

import numpy as np

from sparsestream._protocol.estimate import Estimate
from sparsestream_clients._client import Client
from sparsestream_clients._instruments.stream import Stream

_KEPT = 10_000


class Run:
    """One stream through one algorithm. Its figures may be read from another thread while it plays."""

    def __init__(self, client: Client, stream: Stream, algorithm: str, name: str | None = None) -> None:
        self.stream = stream
        outputs = next((entry["outputs"] for entry in client.algorithms() if entry["name"] == algorithm), None)
        options = stream.options(algorithm) | {"name": name or stream.name, "outputs": outputs}
        self.session = client.create_session(stream.signal, stream.operator, **options)
        self.frames = 0
        self._recent: deque[tuple[float, float, float]] = deque(maxlen=_KEPT)

    def play(self, frames: int | None, rate: float, stop: threading.Event, phase: float = 0.0) -> None:
        """Send `frames` (None: until `stop`), `rate` a second (0: as fast as they are answered).

        Each is sent `phase` of a period late, so that runs side by side take turns.
        """
        due = time.monotonic() + (phase / rate if rate else 0)
        with self.session:
            for frame in itertools.islice(self.stream.frames(), frames):
                if stop.wait(max(due - time.monotonic(), 0)):
                    return
                sent = time.monotonic()
                self._record(self.session.step(**frame), time.monotonic() - sent)
                due = max(due + 1 / rate, sent - 1) if rate else 0  # makes up for a second's delay at most

    def figures(self) -> tuple[float, float, float, float]:
        """MSE, NMSE, and the round trip's p50 and p99 in milliseconds, over the recent frames."""
        if not self._recent:
            return math.nan, math.nan, math.nan, math.nan
        mse, nmse, seconds = np.array(self._recent.copy()).T
        p50, p99 = 1e3 * np.percentile(seconds, [50, 99])
        return float(mse.mean()), float(nmse.mean()), float(p50), float(p99)

    def _record(self, estimate: Estimate, seconds: float) -> None:
        self._recent.append((estimate.metrics["mse"] or 0.0, estimate.metrics["nmse"] or 0.0, seconds))
        self.frames += 1
