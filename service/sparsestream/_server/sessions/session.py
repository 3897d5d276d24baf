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
from sparsestream._model.estimate import Estimate, Forecast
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
from sparsestream._wire.piecewise import LARGE
from sparsestream._wire.usual import NESTING, usual_frame

_BATCH_SECONDS = 0.003  # the longest that a reply waits for the frames behind it
_RISE = 0.1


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


class Order(NamedTuple):
    """Messages of one sender that wait for their replies."""

    session_id: str
    batch: Sequence[Incoming]
    encoding: codec.Encoding
    behind: Incoming | None = None
    """The message that waits after a lone frame, if that frame may be skipped for it."""


class Refused(NamedTuple):
    error: SparseStreamError
    seq: int | None
    """As the message had it."""


class Considered(NamedTuple):
    incoming: Incoming
    answer: Answered | Refused
    taken: Frame | None = None
    """The frame, if it is new."""


class Draft(NamedTuple):
    """What came of some messages. Nothing of it counts until it has been journalled."""

    state: "SessionState"
    considered: list[Considered]
    reply: Reply | None = None
    steps: Sequence[tuple[Estimate, float | None]] = ()
    """With `reply`, a network's: the estimates that its readings have made final, and their times."""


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

    def after(self, seq: int, frame: Frame, progress: engine.Progress, estimate: Estimate | None) -> "SessionState":
        """With no `estimate`, the frame was skipped."""
        measured = frame if frame.matrix is None else digest(frame)  # a matrix may be large
        answered = *self.answered[1 - RESEND_WINDOW :], Answered(seq, measured, estimate)
        latest = self.latest if estimate is None else Result(estimate, frame.truth)
        return SessionState(self.taken + 1, progress, answered, latest)


class Session:
    """Its owner has one draft of it at a time."""

    def __init__(self, session_id: str, setup: Setup, created: float, memory: Allotment) -> None:
        self.id = session_id
        self.setup = setup
        self.created = created
        self._memory = memory
        self._largest_frame = -1
        self.state = SessionState()
        self.history = History()
        self.race: dict[str, Any] | None = None
        """The dashboard's race that it was made for."""
        self.effort = math.inf
        """The processor's seconds for a frame. It falls at once, and rises slowly. A clock would count waits too."""
        self.is_large = setup.size > LARGE
        self._encode = codec.encode_long if self.is_large else codec.encode

    @property
    def last_used(self) -> float:
        return self.history.last_time or 0

    def consider(self, order: Order) -> Draft:
        """The first message, and as many more as can be filtered in a moment. A refusal ends them.

        A frame that the message `behind` it supersedes takes its seq, unfiltered.
        """
        state, considered, deadline = self.state, [], time.perf_counter() + _BATCH_SECONDS
        spent = time.thread_time()
        for incoming in order.batch:
            state, each = self._consider(state, incoming, order.behind)
            considered.append(each)
            if type(each.answer) is Refused or time.perf_counter() > deadline:
                break
        if considered[0].taken is not None:
            effort = (time.thread_time() - spent) / len(considered)
            self.effort = min(effort, (1 - _RISE) * self.effort + _RISE * effort)
        return Draft(state, considered)

    def commit(self, draft: Draft, encoding: codec.Encoding, journal_ms: float) -> tuple[list[Reply], list[Result]]:
        """Once its frames are journalled, at that cost for each. Gives the replies, and the new estimates."""
        self.state, replies, results = draft.state, [], []
        now, when = time.perf_counter(), time.time()
        for incoming, answer, frame in draft.considered:
            if isinstance(answer, Refused):
                self._log_refusal(answer.error, when)
                replies.append(refusal(*answer, draft.state.next_seq, encoding))
            elif (estimate := answer.estimate) is None:
                replies.append(Reply(codec.encode({"type": "skipped", "seq": answer.seq}, encoding)))
            elif frame is None:
                replies.append(Reply(self._encode(to_message(estimate, self.setup.outputs), encoding)))
            else:
                latency = estimate.latency_ms
                latency["total"], latency["journal"] = 1e3 * (now - incoming.arrived), journal_ms
                self.history.record(estimate, when)
                results.append(Result(estimate, frame.truth))
                data = self._encode(to_message(estimate, self.setup.outputs), encoding)
                codes = self.history.warnings.add_warnings(estimate, when) if estimate.warnings else ()
                replies.append(Reply(data, None, self.setup.filter.name, latency, codes))
        return replies, results

    def refuse(self, draft: Draft, encoding: codec.Encoding, error: SparseStreamError) -> list[Reply]:
        """If its frames could not be journalled."""
        self._log_refusal(error, time.time(), len(draft.considered))
        seqs = (answer.seq if frame is None else frame.seq for _, answer, frame in draft.considered)
        return [refusal(error, seq, self.state.next_seq, encoding) for seq in seqs]

    def newest(self, with_std: bool) -> Result:
        """`with_std` adds one that the session's outputs leave out, if the filter can tell."""
        _, progress, _, latest = self.state
        if latest is None:
            raise SparseStreamError("not_found", "estimate: expected a session with a frame, got one with none yet")
        if with_std and latest.estimate.std is None and "std" in self.setup.filter.outputs:
            return latest._replace(estimate=replace(latest.estimate, std=engine.std(self.setup, progress)))
        return latest

    def forecast(self, progress: engine.Progress, steps: float) -> Forecast:
        return engine.forecast(self.setup, progress, steps)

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
            "signal": dict(spec.signal) | {"complex": setup.problem.dtype.kind == "c", "basis": spec.signal.basis_name},
            "operator": {"kind": spec.operator.kind},
            "outputs": setup.outputs,
            "overflow": spec.overflow,
            "keep": spec.keep,
            "plan": spec.plan,
            "created": self.created,
            "next_seq": self.state.next_seq,
            "metrics": self.history.summary(),
            "warnings": [] if self.state.latest is None else self.state.latest.estimate.warnings,
        }

    def _log_refusal(self, error: SparseStreamError, when: float, count: int = 1) -> None:
        seq = self.state.next_seq or self.history.frames  # a network counts its steps
        self.history.refusals.add(error.code, error.message, seq, when, [], count)

    def _read(self, incoming: Incoming) -> Frame | Refused:
        data, encoding, _ = incoming
        limits, decoded = self.setup.limits, None
        if limits.max_nesting >= NESTING and (frame := usual_frame(data, encoding)):
            return frame
        try:
            with Allotment(self._memory.budget) as lists:
                decoded = codec.decode(data, encoding, "bad_frame", limits, lists.grow)
                return Frame.parse(decoded, "bad_frame")
        except SparseStreamError as error:
            return Refused(error, seq_in(decoded))

    def _consider(
        self, state: SessionState, incoming: Incoming, behind: Incoming | None
    ) -> tuple[SessionState, Considered]:
        began = time.perf_counter()
        if isinstance(frame := self._read(incoming), Refused):
            return state, Considered(incoming, frame)
        try:
            if (seq := frame.seq) is None:
                seq = state.next_seq
            elif seq < state.next_seq:
                return state, Considered(incoming, _resent(state, seq, frame))
            self._admit(frame)
            if behind is not None and self._supersedes(behind, frame):
                engine.check(self.setup, state.progress, frame)
                state = state.after(seq, frame, state.progress, None)
            else:
                progress, estimate = engine.advance(self.setup, state.progress, frame, seq)
                estimate.latency_ms["queue"] = 1e3 * (began - incoming.arrived)
                state = state.after(seq, frame, progress, estimate)
        except SparseStreamError as error:
            return state, Considered(incoming, Refused(error, frame.seq))
        return state, Considered(incoming, state.answered[-1], frame)

    def _admit(self, frame: Frame) -> None:
        if frame.y.size > self._largest_frame:  # which was within the limits
            self.setup.admit(frame)
            self._memory.resize(max(self._memory.size, self.setup.memory(frame.y.size) + history.BYTES))
            self._largest_frame = frame.y.size

    def _supersedes(self, behind: Incoming, frame: Frame) -> bool:
        """Only a good frame with a later seq does, or the newest would go unfiltered."""
        if isinstance(later := self._read(behind), Refused):
            return False
        try:
            self.setup.admit(later)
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


def seq_in(message: object) -> int | None:
    """Of a decoded message that may be no frame at all."""
    seq = message.get("seq") if isinstance(message, dict) else None
    return seq if type(seq) is int and 0 <= seq <= 2**62 else None


def refusal(error: SparseStreamError, seq: int | None, next_seq: int | None, encoding: codec.Encoding) -> Reply:
    """The reply to a frame that was not taken."""
    body = {"type": "error", "seq": next_seq if seq is None else seq, "next_seq": next_seq, **error.body}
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
