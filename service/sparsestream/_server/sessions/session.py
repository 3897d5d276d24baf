"""One stream's state, and the rules of `seq`. Synchronous: it runs on whichever thread it is given."""

import hashlib
import math
import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from sparsestream._model.arrays import Array
from sparsestream._model.errors import Code, SparseStreamError
from sparsestream._model.estimate import Estimate
from sparsestream._model.frame import Frame
from sparsestream._model.matrices import is_sparse
from sparsestream._server.sessions import history
from sparsestream._server.sessions.history import History
from sparsestream._server.sessions.memory import Allotment
from sparsestream._tracker import engine
from sparsestream._tracker.clock import Clock
from sparsestream._tracker.setup import Setup
from sparsestream._wire import codec
from sparsestream._wire.estimates import RESEND_WINDOW, to_message

_BATCH_SECONDS = 0.003  # the longest that a reply waits for the frames behind it


class Incoming(NamedTuple):
    data: bytes | str
    encoding: codec.Encoding
    arrived: float
    """By `time.perf_counter`."""


class Reply(NamedTuple):
    """The bytes to send, and what the metrics count of them."""

    data: bytes
    error: Code | None = None
    algorithm: str = ""
    latency_ms: dict[str, float] | None = None
    """Of a new estimate."""
    warnings: Sequence[str] = ()
    """Their codes, likewise."""


class Result(NamedTuple):
    estimate: Estimate
    truth: Array | None


class Answered(NamedTuple):
    seq: int
    measured: Frame | bytes
    """The frame, or its `digest`, which is put off as it is seldom needed."""
    estimate: Estimate | None
    """None if the frame was skipped."""


class Outcome(NamedTuple):
    """What came of a message. Nothing of it counts until it has been journalled."""

    incoming: Incoming
    decoded: object
    answer: Answered | SparseStreamError
    taken: Frame | None = None
    """The frame, if it is new."""


class SessionState(NamedTuple):
    """All that frames change. It is replaced whole, so any thread may read it while a frame runs."""

    taken: int = 0
    """The number of frames, the skipped among them."""
    progress: engine.Progress = engine.Progress()
    answered: tuple[Answered, ...] = ()
    latest: Result | None = None

    @property
    def next_seq(self) -> int:
        return self.answered[-1].seq + 1 if self.answered else 0

    def seq_of(self, frame: Frame) -> int:
        return self.next_seq if frame.seq is None else frame.seq

    def after(self, frame: Frame, progress: engine.Progress, estimate: Estimate | None) -> "SessionState":
        """With no `estimate`, the frame was skipped."""
        measured = frame if frame.matrix is None else digest(frame)  # a matrix may be large
        return SessionState(
            taken=self.taken + 1,
            progress=progress,
            answered=(*self.answered, Answered(self.seq_of(frame), measured, estimate))[-RESEND_WINDOW:],
            latest=self.latest if estimate is None else Result(estimate, frame.truth),
        )


class Session:
    """Its owner runs one `answer` at a time."""

    def __init__(self, session_id: str, setup: Setup, created: float, memory: Allotment) -> None:
        self.id = session_id
        self.setup = setup
        self.created = created
        self._memory = memory
        self._largest_frame = 0
        self.state = SessionState()
        self.history = History()
        self.effort = math.inf, math.inf
        """The processor's seconds for a frame, in the last two batches. A clock would count waits for the GIL too."""

    def answer(
        self, batch: Sequence[Incoming], encoding: codec.Encoding, behind: Incoming | None = None
    ) -> tuple[list[Reply], list[Result]]:
        """The replies to the first message, and to as many more as can be filtered in a moment. Also the new estimates.

        Those frames are journalled together, and a refusal ends them. A frame that the message `behind` it supersedes
        takes its seq, unfiltered.
        """
        state = self.state
        outcomes = []
        deadline = time.perf_counter() + _BATCH_SECONDS
        spent = time.thread_time()
        with Allotment(self._memory.budget) as lists:
            for incoming in batch:
                state, outcome = self._consider(state, incoming, behind, lists)
                outcomes.append(outcome)
                if isinstance(outcome.answer, SparseStreamError) or time.perf_counter() > deadline:
                    break
            if outcomes[0].taken is not None:
                self.effort = self.effort[1], (time.thread_time() - spent) / len(outcomes)
            try:
                results = self._commit(state, outcomes)
            except SparseStreamError as error:
                outcomes = [each._replace(answer=error) for each in outcomes]
                results = []
            return [self._reply(each, encoding) for each in outcomes], results

    def newest(self, with_std: bool) -> Result:
        """`with_std` adds one that the session's outputs leave out, if the filter can tell."""
        _, progress, _, latest = self.state
        if latest is None:
            raise SparseStreamError("not_found", "estimate: expected a session with a frame, got one with none yet")
        if with_std and latest.estimate.std is None and "std" in self.setup.filter.outputs:
            return latest._replace(estimate=replace(latest.estimate, std=engine.std(self.setup, progress)))
        return latest

    def describe_state(self) -> dict[str, Any]:
        state = self.state
        about = {"algorithm": self.setup.filter.name, "next_seq": state.next_seq}
        return about | engine.describe(self.setup, state.progress)

    def describe(self) -> dict[str, Any]:
        setup = self.setup
        spec = self.setup.spec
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
            "next_seq": self.state.next_seq,
            "metrics": self.history.summary(),
            "warnings": [] if self.state.latest is None else self.state.latest.estimate.warnings,
        }

    def _journal(self, frames: Sequence[tuple[Incoming, Estimate | None]]) -> None:
        """Called before frames count. If it raises, they change nothing."""

    def _decode(self, incoming: Incoming, lists: Allotment) -> Any:
        return codec.decode(incoming.data, incoming.encoding, "bad_frame", self.setup.limits, lists.grow)

    def _consider(
        self, state: SessionState, incoming: Incoming, behind: Incoming | None, lists: Allotment
    ) -> tuple[SessionState, Outcome]:
        began = time.perf_counter()
        decoded = None
        try:
            decoded = self._decode(incoming, lists)
            frame = Frame.parse(decoded, "bad_frame")
            if frame.seq is not None and frame.seq < state.next_seq:
                return state, Outcome(incoming, decoded, _resent(state, frame.seq, frame))
            self._admit(frame)
            if behind is not None and self._supersedes(behind, frame):
                engine.check(self.setup, state.progress, frame)
                state = state.after(frame, state.progress, None)
            else:
                progress, estimate = engine.advance(self.setup, state.progress, frame, state.seq_of(frame))
                estimate.latency_ms["queue"] = 1e3 * (began - incoming.arrived)
                state = state.after(frame, progress, estimate)
        except SparseStreamError as error:
            return state, Outcome(incoming, decoded, error)
        return state, Outcome(incoming, decoded, state.answered[-1], frame)

    def _commit(self, state: SessionState, outcomes: list[Outcome]) -> list[Result]:
        taken = [
            (incoming, answer.estimate, frame.truth)
            for incoming, _, answer, frame in outcomes
            if frame is not None and isinstance(answer, Answered)
        ]
        if not taken:
            return []
        filtered = time.perf_counter()
        self._journal([(incoming, estimate) for incoming, estimate, _ in taken])
        now = time.perf_counter()
        results = []
        for incoming, estimate, truth in taken:
            if estimate is not None:
                estimate.latency_ms["total"] = 1e3 * (now - incoming.arrived)
                estimate.latency_ms["journal"] = 1e3 * (now - filtered) / len(taken)
                self.history.record(estimate, time.time())
                results.append(Result(estimate, truth))
        self.state = state
        return results

    def _reply(self, outcome: Outcome, encoding: codec.Encoding) -> Reply:
        if isinstance(outcome.answer, SparseStreamError):
            return refusal(outcome.answer, outcome.decoded, self.state.next_seq, encoding)
        seq, _, estimate = outcome.answer
        if estimate is None:
            return Reply(codec.encode({"type": "skipped", "seq": seq}, encoding))
        data = codec.encode(to_message(estimate, self.setup.outputs), encoding)
        if outcome.taken is None:
            return Reply(data)
        codes = [each["code"] for each in estimate.warnings]
        return Reply(data, None, self.setup.filter.name, estimate.latency_ms, codes)

    def _admit(self, frame: Frame) -> None:
        self.setup.admit(frame)
        if frame.y.size > self._largest_frame:
            self._memory.resize(max(self._memory.size, self.setup.memory(frame.y.size) + history.BYTES))
            self._largest_frame = frame.y.size

    def _supersedes(self, behind: Incoming, frame: Frame) -> bool:
        """Only a good frame with a later seq does, or the newest would go unfiltered."""
        try:
            with Allotment(self._memory.budget) as lists:
                self.setup.admit(later := Frame.parse(self._decode(behind, lists), "bad_frame"))
            engine.check(self.setup, self.state.progress, later)
            Clock(frame.time).check(later.time)
        except SparseStreamError:
            return False
        return later.seq is None or later.seq > self.state.seq_of(frame)


def _resent(state: SessionState, seq: int, frame: Frame) -> Answered:
    answered = next((each for each in state.answered if each.seq == seq), None)
    if answered is None:
        expected = f"at least {state.next_seq}, or one of the last {RESEND_WINDOW} frames again"
        raise SparseStreamError("stale_frame", f"seq: expected {expected}, got {seq}")
    if digest(answered.measured) != digest(frame):
        message = f"seq: expected frame {seq} to be sent again as it was, got other measurements"
        raise SparseStreamError("seq_conflict", message)
    return answered


def refusal(error: SparseStreamError, message: object, next_seq: int | None, encoding: codec.Encoding) -> Reply:
    """The reply to a frame that was not taken. `message` is that frame, if it could be decoded."""
    seq = message.get("seq") if isinstance(message, dict) else None
    known = type(seq) is int and 0 <= seq <= 2**62
    body = {"type": "error", "seq": seq if known else next_seq, "next_seq": next_seq, **error.body}
    return Reply(codec.encode(body, encoding), error.code)


def digest(frame: Frame | bytes) -> bytes:
    """Of a frame's measurements, whichever encoding and type of number carried them."""
    if isinstance(frame, bytes):
        return frame
    hashed = hashlib.sha256()
    for name in "y", "rows", "matrix", "trajectory", "time", "noise_std":
        array = getattr(frame, name)
        if is_sparse(array):
            array = np.concatenate([array.shape, array.indptr, array.indices, array.data])
        if array is not None:
            values = np.add(array, 0.0, dtype=np.result_type(array, float), order="C").ravel()  # and -0 becomes 0
            values[np.isnan(values)] = np.nan
            hashed.update(f"{name} {values.nbytes}".encode())
            hashed.update(values.data)
    return hashed.digest()
