"""Which frames to send, and what to do after a fault, for both clients. There is no I/O here."""

import math
import time
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any

from sparsestream._model.errors import SparseStreamError
from sparsestream._model.estimate import Estimate
from sparsestream._wire import codec
from sparsestream._wire.estimates import RESEND_WINDOW
from sparsestream_clients import _wire

_FIRST_PAUSE = 0.02  # seconds
_LONGEST_PAUSE = 0.5
_MOST_AHEAD = 2**15  # bytes. The system buffers so many, so a send never waits on replies that are not being read


@dataclass
class _Frame:
    data: bytes
    seq: Any
    """As it stands in `data`. None leaves it to the server."""
    sent_as: int | None = None
    """The seq that it has if the server took it. None until it has been sent."""


class Retries:
    """The pauses between tries of one thing, after passing faults."""

    def __init__(self, retry_for: float) -> None:
        self._retry_for = retry_for
        self._deadline: float | None = None
        self._pause = _FIRST_PAUSE

    def pause_after(self, error: SparseStreamError) -> float:
        """Raises `error` if there is to be no other try."""
        self._deadline = self._deadline or time.monotonic() + self._retry_for
        if not error.retry or isinstance(error.__cause__, TimeoutError) or time.monotonic() >= self._deadline:
            raise error
        self._pause = min(2 * self._pause, _LONGEST_PAUSE)
        return self._pause


class Delivery:
    """Frames on their way, several at a time. After a passing fault those that are unanswered go again.

    They are then numbered, so that none counts twice. No more are in flight than the server would answer again.
    """

    def __init__(self, frames: Iterable[Mapping[str, Any]], retry_for: float, may_send_ahead: bool) -> None:
        self._source = iter(frames)
        self._retry_for = retry_for
        self._most = RESEND_WINDOW if may_send_ahead else 1
        self._unanswered: deque[_Frame] = deque()
        self._in_flight = 0
        self._source_fault: Exception | None = None
        self._retries: Retries | None = None

    def has_more(self) -> bool:
        """Takes in more frames, and says whether any is unanswered. A fault in reading one waits its turn."""
        while self._source_fault is None and len(self._unanswered) < self._most and self._size() < _MOST_AHEAD:
            try:
                fields = next(self._source)
                self._unanswered.append(_Frame(_wire.pack(fields, "bad_frame"), fields.get("seq")))
            except StopIteration:
                break
            except Exception as error:
                self._source_fault = error
        if self._source_fault is not None and not self._unanswered:
            raise self._source_fault
        return bool(self._unanswered)

    @property
    def was_sent(self) -> bool:
        """Whether the server may have taken frames that it has not answered."""
        return self._unanswered[0].sent_as is not None

    def to_send(self, next_seq: int) -> Iterator[bytes]:
        """`next_seq` is the session's, after the frames that have been answered."""
        size = 0
        for place, frame in enumerate(self._unanswered):
            size += len(frame.data)
            if place and size > _MOST_AHEAD:
                return
            if frame.sent_as is None:
                frame.sent_as = next_seq if frame.seq is None else frame.seq
            if place == self._in_flight:
                self._in_flight += 1
                yield frame.data
            if len(self._unanswered) > 1:
                next_seq = _after(frame.sent_as, next_seq)

    def answered(self, estimate: Estimate, next_seq: int) -> int:
        """Gives the session's new `next_seq`. A frame that the caller numbered may be an old one, sent again."""
        frame = self._unanswered.popleft()
        self._in_flight -= 1
        self._retries = None
        return estimate.seq + 1 if frame.seq is None else _after(estimate.seq, next_seq)

    def pause_after(self, error: SparseStreamError) -> float:
        """Seconds to wait before the next try, on a new connection. Raises `error` if there is to be none."""
        self._retries = self._retries or Retries(self._retry_for)
        try:
            pause = self._retries.pause_after(error)
        except SparseStreamError:
            if not error.retry or (seq := self._unanswered[0].sent_as) is None:
                raise
            advice = f"The frame may have been taken: send it again with seq={seq}, so that it is not filtered twice"
            stop = "" if error.message.endswith("?") else "."
            raise SparseStreamError(error.code, f"{error.message}{stop} {advice}") from error
        for frame in self._unanswered:
            if frame.seq is None and frame.sent_as is not None:  # from its bytes, as its arrays may have been refilled
                frame.seq = frame.sent_as
                frame.data = codec.encode(codec.decode(frame.data, "msgpack") | {"seq": frame.seq}, "msgpack")
        self._in_flight = 0
        return pause

    def _size(self) -> int:
        return sum(len(frame.data) for frame in self._unanswered)


def _after(seq: Any, next_seq: int) -> int:
    """A seq that is no number is the server's to refuse."""
    return max(int(seq) + 1, next_seq) if isinstance(seq, Integral | float) and math.isfinite(seq) else next_seq
