"""A frame in, an estimate out. It keeps the clock and the plan, and leaves the rest to `filtering` or to `channels`."""

import numbers
import time
from dataclasses import replace
from typing import Any

from sparsestream._model.arrays import Array
from sparsestream._model.errors import bad_frame, bad_request, brief
from sparsestream._model.estimate import Estimate, Forecast
from sparsestream._model.frame import Frame
from sparsestream._operators.base import check_indices
from sparsestream._tracker import filtering, steering
from sparsestream._tracker.channels import stream as channels
from sparsestream._tracker.clock import Clock
from sparsestream._tracker.filtering import Progress as Progress
from sparsestream._tracker.setup import Setup


def advance(setup: Setup, progress: Progress, frame: Frame, seq: int) -> tuple[Progress, Estimate]:
    """Filter frame `seq`. Raises SparseStreamError if the frame is bad, or the filter fails on it."""
    began = time.perf_counter()
    if frame.truth is not None or frame.support is not None:
        _check_extras(setup, frame)
    clock, steps = elapsed(setup, progress, frame, seq)
    after, estimate = (channels if setup.channels else filtering).filtered(setup, progress, frame, seq, steps, clock)
    if setup.spec.plan:
        plan, rows = steering.planned(
            setup, progress.plan, frame, estimate.x, lambda: std(setup, after) if estimate.std is None else estimate.std
        )
        after, estimate = after._replace(plan=plan), replace(estimate, next_rows=rows)
    compute = 1e3 * (time.perf_counter() - began)
    estimate.latency_ms.update(queue=0.0, compute=compute, total=compute)
    return after, estimate


def elapsed(setup: Setup, progress: Progress, frame: Frame, seq: int) -> tuple[Clock, float]:
    """The clock after this frame, and the steps since the last."""
    if frame.time is None and not progress.clock.is_current:
        return progress.clock, seq - progress.seq
    progress.clock.check(frame.time)
    return progress.clock.after(frame.time, seq - progress.seq, setup.spec.model.step_seconds)


def revisit(setup: Setup, progress: Progress, frame: Frame, steps: float) -> tuple[Progress, Estimate]:
    """Filter a frame that was taken before, as if it came `steps` after the newest."""
    run = channels.filtered if setup.channels else filtering.filtered
    return run(setup, progress, frame, progress.seq, steps, progress.clock)


def turned(setup: Setup, progress: Progress) -> Progress:
    """For time that runs the other way from here."""
    run = channels.turned if setup.channels else filtering.turned
    return run(setup, progress)


def check(setup: Setup, progress: Progress, frame: Frame) -> None:
    """Refuses the bad frames that `advance` would, with no filtering."""
    progress.clock.check(frame.time)
    _check_extras(setup, frame)
    (channels if setup.channels else filtering).check(setup, frame)


def forecast(setup: Setup, progress: Progress, steps: float) -> Forecast:
    """What an empty frame, `steps` after the newest, would get."""
    if isinstance(steps, bool) or not (isinstance(steps, numbers.Real) and 0 <= steps <= 2**62):
        raise bad_request("steps", "a number from 0 to 2⁶²", brief(steps))
    steps = int(steps) if steps == int(steps) else float(steps)
    run = channels.forecast if setup.channels else filtering.forecast
    return run(setup, progress, steps)


def std(setup: Setup, progress: Progress) -> Array:
    run = channels.std if setup.channels else filtering.std
    return run(setup, progress)


def describe(setup: Setup, progress: Progress) -> dict[str, Any]:
    """What the filter holds, and the model's standard deviations as stated or learnt."""
    run = channels.describe if setup.channels else filtering.describe
    return run(setup, progress)


def _check_extras(setup: Setup, frame: Frame) -> None:
    flat = (setup.operator.basis.entries, *setup.shape[len(setup.operator.basis.shape) :])
    if frame.truth is not None and frame.truth.shape not in (setup.shape, flat):
        raise bad_frame("truth", f"shape {setup.shape}", f"shape {frame.truth.shape}")
    if frame.support is not None:
        check_indices("support", frame.support, setup.problem.size)
