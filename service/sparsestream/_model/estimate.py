"""The answer to a frame, to a recording, and to a call for a forecast."""

from dataclasses import dataclass, field
from typing import Literal, NotRequired, TypedDict

import numpy as np

from sparsestream._model.arrays import Array

WarningCode = Literal[
    "unreliable", "degraded", "readings_set_aside", "erratic_sensor", "stuck_sensor", "stray_sensor", "silent_sensor"
]


class Notice(TypedDict):
    code: WarningCode
    message: str
    rows: NotRequired[list[int]]


@dataclass(frozen=True, eq=False)
class Estimate:
    """The estimate of one frame, from that frame and those before it.

    Attributes:
        seq: The frame's number, from 0.
        x: The signal, in its own units and shape. Empty if `outputs` leaves it out.
        support: The flat indices of the coefficients taken to be non-zero, if `outputs` has it.
        std: The standard deviation of each entry of `x`, in the same units and shape, if `outputs` has it.
        metrics: `mse` and `nmse` against the frame's `truth` (None without one), and what the filter adds.
            `residual` needs no truth: it is the relative error with which the frame was predicted.
        latency_ms: The milliseconds spent in the `queue`, in `compute`, and in `total`.
        warnings: Dicts with a `code`, a `message`, and `rows` if it is about certain sensors or readings. The code
            "unreliable" means that the filter cannot vouch for this estimate. Only the default filters can tell that.
        next_rows: With a `plan`, the rows that the filter would most like to be measured next.

    Example:
        >>> from sparsestream import Tracker
        >>> estimate = Tracker(3, "select").step([20.0, 21.0], rows=[0, 2])
        >>> estimate.seq, estimate.x.shape
        (0, (3,))
    """

    seq: int
    x: Array = field(default_factory=lambda: np.empty(0))
    support: Array | None = None
    std: Array | None = None
    metrics: dict[str, float | None] = field(default_factory=dict)
    latency_ms: dict[str, float] = field(default_factory=dict)
    warnings: list[Notice] = field(default_factory=list)
    next_rows: Array | None = None


@dataclass(frozen=True, eq=False)
class Estimates:
    """The estimates of T frames, stacked with time first, as `Tracker.run` gives them.

    Attributes:
        x: Of shape `(T, *signal.shape)`.
        std: The standard deviation of each entry of `x`, or None if the filter or its `outputs` has none.
        metrics: An array of shape (T,) for each of an `Estimate`'s metrics. NaN stands for None.
        warnings: Each frame's list of warnings.

    Example:
        >>> from sparsestream import Tracker
        >>> estimates = Tracker(2, "select").run([[1.0, 2.0], [1.1, 2.1], [1.2, 2.2]])
        >>> estimates.x.shape, estimates.metrics["residual"].shape
        ((3, 2), (3,))
    """

    x: Array
    std: Array | None
    metrics: dict[str, Array]
    warnings: list[list[Notice]] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class Forecast:
    """The signal as it is predicted some steps after the newest frame.

    Attributes:
        x: In the signal's own units and shape.
        std: The standard deviation of each entry of `x`, or None if the filter cannot tell.

    Example:
        >>> from sparsestream import Tracker
        >>> tracker = Tracker(1, "select", model={"transition": 0.5})
        >>> _ = tracker.step([8.0])
        >>> tracker.forecast(2).x.round(1)
        array([2.])
    """

    x: Array
    std: Array | None = None
