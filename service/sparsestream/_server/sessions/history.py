"""A session's recent metrics, warnings and refusals, in a fixed amount of memory."""

import math
import time
from typing import Any

import numpy as np

from sparsestream._model.arrays import Array, to_array
from sparsestream._model.estimate import Estimate
from sparsestream._server.sessions.episodes import Log
from sparsestream._server.store.seal import DamagedError

CAPACITY = 2048
METRICS = ("mse", "nmse", "residual", "support_size", "ess", "expected_mse")
STAGES = ("queue", "compute", "total", "journal")
COLUMNS = ("time", *METRICS, *(f"{stage}_ms" for stage in STAGES))
BYTES = 8 * CAPACITY * (1 + len(COLUMNS))

_RATE_SPAN = 5.0  # seconds
_LATELY, _FOR_PACE = 16, 256  # frames


class History:
    """A ring of the last frames' metrics."""

    def __init__(self) -> None:
        self._seqs = np.empty(CAPACITY, np.int64)
        self._rows = np.empty((CAPACITY, len(COLUMNS)))
        self.frames = 0
        self.warnings, self.refusals = Log(), Log()

    def record(self, estimate: Estimate, when: float) -> None:
        metrics = estimate.metrics
        slot = self.frames % CAPACITY
        self._seqs[slot] = estimate.seq
        self._rows[slot] = (when, *map(metrics.get, METRICS), *map(estimate.latency_ms.get, STAGES))
        self.frames += 1

    def columns(self, after: int = -1, limit: int = CAPACITY) -> dict[str, Array]:
        """The newest `limit` frames past seq `after`, oldest first. NaN stands for a missing metric."""
        slots = np.arange(max(self.frames - min(limit, CAPACITY), 0), self.frames) % CAPACITY
        slots = slots[self._seqs[slots] > after]
        return {"seq": self._seqs[slots], **dict(zip(COLUMNS, self._rows[slots].T.copy(), strict=True))}

    @property
    def last_time(self) -> float | None:
        slot = (self.frames - 1) % CAPACITY
        return float(self._rows[slot, 0]) if self.frames and self._seqs[slot] >= 0 else None

    def since(self, frames: int) -> dict[str, Any]:
        """What is still here of the frames after the first `frames`, for `restore`."""
        first = max(frames, self.frames - CAPACITY)
        slots = np.arange(first, self.frames) % CAPACITY
        stretch = {"first": first, "columns": COLUMNS, "seqs": self._seqs[slots], "rows": self._rows[slots]}
        return stretch | {"warnings": self.warnings.episodes}

    def restore(self, frames: int, stretches: list[dict[str, Any]]) -> None:
        """From stretches that have been stored, oldest first. Frames that none of them has are left out."""
        self.frames = frames
        self._seqs[:frames] = -1
        try:
            for stretch in stretches:
                seqs = to_array(stretch["seqs"])
                rows = to_array(stretch["rows"])
                late = max(frames - CAPACITY - stretch["first"], 0)
                slots = (stretch["first"] + np.arange(late, len(seqs))) % CAPACITY
                self._seqs[slots] = seqs[late:]
                stored = dict(zip(stretch["columns"], rows[late:].T, strict=True))  # a later release may have more
                for place, column in enumerate(COLUMNS):
                    self._rows[slots, place] = stored.get(column, np.nan)
                self.warnings = Log(stretch.get("warnings", ()))
        except (LookupError, TypeError, ValueError) as error:
            raise DamagedError(f"its history does not fit ({error})") from None

    def trend(self, limit: int) -> dict[str, Any]:
        """The newest frames' error, by the most telling metric that they have lately had."""
        columns = self.columns(limit=limit)
        known = (name for name in ("mse", "expected_mse") if not np.isnan(columns[name][-_LATELY:]).all())
        metric = next(known, "residual")
        return {"metric": metric, "seq": columns["seq"], "values": columns[metric]}

    def pace(self) -> float:
        """The seconds that may pass between frames: the second longest recent wait, as one may be an outage."""
        longest = np.sort(np.diff(self.columns(limit=_FOR_PACE)["time"]))[-2:]
        return float(longest[0]) if len(longest) else 0.0

    def summary(self) -> dict[str, Any]:
        """Running metrics over the frames that are kept."""
        columns = self.columns()
        times = columns["time"]
        latency = np.sort(columns["total_ms"])
        now = time.time()
        recent = times[times > now - _RATE_SPAN]
        span = (recent[-1] if now - recent[-1] < 1 else now) - recent[0] if len(recent) > 1 else 0.0
        return {
            "frames": self.frames,
            **{name: _mean(columns[name]) for name in ("mse", "nmse", "residual")},
            "latency_ms": {"p50": _percentile(latency, 50), "p99": _percentile(latency, 99)},
            "fps": float((len(recent) - 1) / span) if span > 0 else 0.0,
            "idle_s": float(now - times[-1]) if len(times) else None,
        }


def _mean(values: Array) -> float | None:
    known = values[np.isfinite(values)]
    return float(known.mean()) if len(known) else None


def _percentile(ordered: Array, percent: int) -> float | None:
    return float(ordered[math.ceil(len(ordered) * percent / 100) - 1]) if len(ordered) else None
