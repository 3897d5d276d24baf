"""From frames' `seq` and `time` to the steps that a filter predicts over."""

import math
from typing import NamedTuple

import numpy as np

from sparsestream._model.errors import bad_frame

_WAITS = 128  # from which the step is learnt
_LONGEST = 2.0**62  # steps
_LEAP, _LEAST_LEAP = 50.0, 1800.0  # steps, and seconds
_DOUBTED = 16  # frames that must follow a leap, before it is beyond doubt
_WHOLE = 1e-4  # steps this near a whole number are one. Unix times are rounded to a fraction of a microsecond


class Clock(NamedTuple):
    time: float | None = None
    """The newest that a frame had."""
    is_current: bool = False
    """Whether that was the newest frame."""
    step_seconds: float | None = None
    waits: tuple[float, ...] = ()
    """The first waits between frames, for a step that is not stated."""
    before_leap: float | None = None
    """The time before the last leap ahead, while that may still have been a wrong clock's."""
    since_leap: int = 0

    def check(self, time: float | None) -> None:
        if time is not None and self.time is not None and time < self.time and not self._returns(time):
            raise bad_frame("time", f"at least {self.time!r}, that of an earlier frame", repr(time))

    def after(self, time: float | None, frames: int, stated: float | None) -> tuple["Clock", float]:
        """With the steps that have passed, for a frame whose `seq` is `frames` past the last."""
        if time is None:
            return self._replace(is_current=False), frames
        if self.time is None:  # the first may be wrong too
            return Clock(time, True, before_leap=-math.inf), frames
        if time < self.time:
            return self._replace(time=time, is_current=True, before_leap=None), frames
        wait = min(time - self.time, 1e300)
        is_leap = wait > _LEAP * (stated or self.step_seconds or 0) and wait > _LEAST_LEAP
        leap = (self.time, 0) if is_leap else (self.before_leap, self.since_leap + 1)
        if not (wait and self.is_current):
            return Clock(time, True, self.step_seconds, self.waits, *leap), 0 if self.is_current else frames
        step, waits = stated or self.step_seconds, self.waits
        if step is None or (stated is None and len(waits) < _WAITS):
            waits = (*waits, wait)
            step = _usual(waits)
        steps = min(wait / step, _LONGEST)
        whole = round(steps)
        is_whole = whole and math.isclose(steps, whole, abs_tol=_WHOLE)
        return Clock(time, True, step, waits, *leap), whole if is_whole else steps

    def _returns(self, time: float) -> bool:
        """Whether this goes on from before a leap, which was then a wrong clock's."""
        if self.before_leap is None or self.time is None or self.since_leap >= _DOUBTED:
            return False
        return self.before_leap <= time < self.time - _LEAST_LEAP / 2


def _usual(waits: tuple[float, ...]) -> float:
    """The median, leaving out the short waits within a burst of frames. One long pause does not make bursts."""
    ordered = np.sort(waits)
    long = ordered[ordered >= ordered[: max(len(ordered) - 1, 1)].mean() / 10]
    return float(long[(len(long) - 1) // 2])
