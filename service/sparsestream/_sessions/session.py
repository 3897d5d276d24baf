"""One stream's state, and the rules of `seq`. Synchronous: it runs on whichever thread it is given."""

import hashlib
import time
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from sparsestream._protocol import codec
from sparsestream._protocol.arrays import Array
from sparsestream._protocol.errors import SparseStreamError
from sparsestream._protocol.estimate import Estimate, to_message
from sparsestream._protocol.frame import Frame
from sparsestream._sessions import engine
from sparsestream._sessions.history import History
from sparsestream._sessions.setup import Setup

RESEND_WINDOW = 8
_Fingerprint = tuple[Array, Array | None, bytes | None]


class Incoming(NamedTuple):
    data: bytes | str
    encoding: codec.Encoding
    arrived: float
    """By `time.perf_counter`."""


class Result(NamedTuple):
    """A new estimate, as viewers get it."""

    estimate: Estimate
    truth: Array | None


class Reply(NamedTuple):
    data: bytes
    result: Result | None = None
    error: SparseStreamError | None = None


class _Answered(NamedTuple):
    fingerprint: _Fingerprint
    message: dict[str, Any]


class Session:
    """Not thread-safe: its owner runs one call at a time."""

    def __init__(self, session_id: str, setup: Setup) -> None:
        self.id = session_id
        self.setup = setup
        self.created = time.time()
        self.next_seq = 0
        self.history = History()
        self.latest: Result | None = None
        self._progress = engine.Progress()
        self._answered: dict[int, _Answered] = {}

    def answer(self, incoming: Incoming, encoding: codec.Encoding, skip: bool = False) -> Reply:
        """The one reply to a message. With `skip`, a new frame takes its seq but is not filtered."""
        began, data = time.perf_counter(), None
        try:
            data = codec.decode(incoming.data, incoming.encoding, "bad_frame")
            message, result = self._take(Frame.parse(data, "bad_frame"), incoming.arrived, began, skip)
        except SparseStreamError as error:
            return Reply(codec.encode(self._refusal(error, data), encoding), error=error)
        return Reply(codec.encode(message, encoding), result)

    def newest(self, with_std: bool) -> Result:
        """Safe to call while a frame runs. `with_std` adds one that the session's outputs leave out."""
        progress, latest = self._progress, self.latest
        if latest is None:
            raise SparseStreamError("not_found", "estimate: expected a session with a frame, got one with none yet")
        if with_std and latest.estimate.std is None and "std" in self.setup.filter.outputs:
            return latest._replace(estimate=replace(latest.estimate, std=engine.std(self.setup, progress)))
        return latest

    def state(self) -> dict[str, Any]:
        about = {"algorithm": self.setup.filter.name, "next_seq": self.next_seq}
        return about | engine.describe(self.setup, self._progress)

    def describe(self) -> dict[str, Any]:
        """Safe to call while a frame runs."""
        setup, spec = self.setup, self.setup.spec
        return {
            "id": self.id,
            "name": spec.name,
            "algorithm": setup.filter.name,
            "params": dict(setup.filter.params),
            "signal": spec.signal.model_dump() | {"complex": setup.problem.dtype.kind == "c"},
            "operator": {"kind": spec.operator.kind},
            "outputs": setup.outputs,
            "overflow": spec.overflow,
            "created": self.created,
            "next_seq": self.next_seq,
            "metrics": self.history.summary(),
        }

    def _take(self, frame: Frame, arrived: float, began: float, skip: bool) -> tuple[dict[str, Any], Result | None]:
        seq, fingerprint = self.next_seq if frame.seq is None else frame.seq, _fingerprint(frame)
        if seq < self.next_seq:
            return self._resend(seq, fingerprint), None
        message: dict[str, Any] = {"type": "skipped", "seq": seq}
        result = None
        if not skip:
            self._progress, estimate = engine.advance(self.setup, self._progress, frame, seq)
            queue, total = 1e3 * (began - arrived), 1e3 * (time.perf_counter() - arrived)
            estimate.latency_ms.update(queue=queue, total=total)
            self.history.record(estimate)
            message = to_message(estimate, self.setup.outputs)
            self.latest = result = Result(estimate, frame.truth)
        self._answered[seq], self.next_seq = _Answered(fingerprint, message), seq + 1
        if len(self._answered) > RESEND_WINDOW:
            del self._answered[next(iter(self._answered))]
        return message, result

    def _resend(self, seq: int, fingerprint: _Fingerprint) -> dict[str, Any]:
        if seq not in self._answered:
            expected = f"at least {self.next_seq}, or one of the last {RESEND_WINDOW} frames again"
            raise SparseStreamError("stale_frame", f"seq: expected {expected}, got {seq}")
        if not _same(self._answered[seq].fingerprint, fingerprint):
            message = f"seq: expected frame {seq} to be sent again as it was, got other measurements"
            raise SparseStreamError("seq_conflict", message)
        return self._answered[seq].message

    def _refusal(self, error: SparseStreamError, data: object) -> dict[str, Any]:
        seq = data.get("seq") if isinstance(data, dict) else None
        known = type(seq) is int and 0 <= seq <= 2**62
        return {
            "type": "error",
            "seq": seq if known else self.next_seq,
            "next_seq": self.next_seq,
            **error.body,
        }


def _fingerprint(frame: Frame) -> _Fingerprint:
    """A frame's measurements. Of a matrix, which may be large, only a digest is kept."""
    digest = None
    if frame.matrix is not None:
        digest = hashlib.sha256(frame.matrix.astype(np.result_type(frame.matrix, float), order="C").data).digest()
    return frame.y, frame.rows, digest


def _same(first: _Fingerprint, second: _Fingerprint) -> bool:
    """Whichever encoding carried them."""
    (y, rows, digest), (other_y, other_rows, other_digest) = first, second
    same_rows = rows is other_rows if rows is None or other_rows is None else np.array_equal(rows, other_rows)
    return same_rows and digest == other_digest and np.array_equal(y.ravel(), other_y.ravel(), equal_nan=True)
