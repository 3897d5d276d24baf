"""What an instrument sends."""

from typing import TypedDict

from numpy.typing import ArrayLike

from sparsestream._protocol.schema import Indices, Message, Natural, Readings, Values


class Frame(Message):
    """One set of measurements. It gets exactly one reply."""

    y: Readings
    """The measurements. NaN marks a missing one; with none at all, the reply is a pure prediction."""
    seq: Natural | None = None
    """By default, the session's `next_seq`. Frames that it jumps over are taken as lost."""
    rows: Indices | None = None
    """Which of the operator's rows were measured."""
    matrix: Values | None = None
    """For `dense`: this frame's own matrix."""
    truth: Readings | None = None
    """The true signal, for the metrics alone. NaN marks an entry that is not known."""
    support: Indices | None = None
    """The true support, read by `genie` alone."""


class FrameOptions(TypedDict, total=False):
    seq: int | None
    rows: ArrayLike | None
    matrix: ArrayLike | None
    truth: ArrayLike | None
    support: ArrayLike | None
