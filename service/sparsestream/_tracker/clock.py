"""From frames' `seq` and `time` to the steps that a filter predicts over."""

import math
from typing import NamedTuple

import numpy as np

from sparsestream._model.errors import bad_frame

_WAITS = 128  # from which the step is learnt
_LONGEST = 2.0**62  # steps
_WHOLE = 1e-4  # steps this near a whole number are one. Unix times are rounded to a fraction of a microsecond


class Clock(NamedTuple):
    time: float | None = None
    """The newest that a frame had."""
    is_current: bool = False
    """Whether that was the newest frame."""
    step_seconds: float | None = None
    waits: tuple[float, ...] = ()
    """The first waits between frames, for a step that is not stated."""

    def check(self, time: float | None) -> None:
        if time is not None and self.time is not None and time < self.time:
            raise bad_frame("time", f"at least {self.time!r}, that of an earlier frame", repr(time))

    def after(self, time: float | None, frames: int, stated: float | None) -> tuple["Clock", float]:
        """With the steps that have passed, for a frame whose `seq` is `frames` past the last."""
        if time is None or self.time is None or not self.is_current:
            return self._replace(time=self.time if time is None else time, is_current=time is not None), frames
        if not (wait := min(time - self.time, 1e300)):
            return self._replace(time=time), 0
        step, waits = stated or self.step_seconds, self.waits
        if step is None or (stated is None and len(waits) < _WAITS):
            waits = (*waits, wait)
            step = _usual(waits)
        steps = min(wait / step, _LONGEST)
        whole = round(steps)
        return Clock(time, True, step, waits), whole if whole and math.isclose(steps, whole, abs_tol=_WHOLE) else steps


def _usual(waits: tuple[float, ...]) -> float:
    """The median, leaving out the short waits within a burst of frames. One long pause does not make bursts."""
    ordered = np.sort(waits)
    long = ordered[ordered >= ordered[: max(len(ordered) - 1, 1)].mean() / 10]
    return float(long[(len(long) - 1) // 2])
