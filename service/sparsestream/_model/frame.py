"""What an instrument sends."""

from typing import Any

from pydantic import StrictBool

from sparsestream._model.schema import AnyMatrix, Deviations, Indices, Message, Natural, Readings, Seconds, Values


class Frame(Message):
    """One set of measurements. It gets exactly one reply."""

    y: Readings
    """The measurements. NaN marks a missing one; with none at all, the reply is a pure prediction."""
    seq: Natural | None = None
    """By default, the session's `next_seq`. Frames that it jumps over are taken as lost."""
    time: Seconds | None = None
    """Seconds from any origin, never going back. Between two frames that have it, the time sets the step, not `seq`."""
    rows: Indices | None = None
    """Which of the operator's rows were measured."""
    matrix: AnyMatrix | None = None
    """For `dense`: this frame's own matrix."""
    trajectory: Values | None = None
    """For `fourier`, in place of rows: (..., 2), each sample's (ky, kx) in cycles over the field of view."""
    calibration: StrictBool | None = None
    """For `fourier` with coils and no maps: this is a reference scan, to learn the maps from and no more."""
    noise_std: Deviations | None = None
    """A number, or one for each entry of `y`. It holds for this frame alone, in place of the session's."""
    truth: Readings | None = None
    """The true signal, for the metrics alone. NaN marks an entry that is not known."""
    support: Indices | None = None
    """The true support, read by `genie` alone."""


def given(**fields: Any) -> dict[str, Any]:
    """The keyword arguments that a caller has given, for a message."""
    return {name: value for name, value in fields.items() if value is not None}
