"""Runs a filter for each channel, or for each of their principal axes, and puts the estimates together.

`image-kf` runs along `axes` if the channels are alike, and the first tells the others how the scene has moved.
`sparse-ep` has a rival that gives all channels one support. Any other algorithm takes each channel alone.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from sparsestream._filters.defaults import ImageKf, SparseEp
from sparsestream._filters.diagnosis import Diagnosis
from sparsestream._filters.referee.verdict import review
from sparsestream._model.arrays import Array
from sparsestream._model.errors import bad_frame
from sparsestream._model.estimate import Estimate, Forecast, Notice
from sparsestream._model.frame import Frame
from sparsestream._operators.base import as_dtype
from sparsestream._solvers.linalg import energy
from sparsestream._tracker import filtering
from sparsestream._tracker.channels import shared_support
from sparsestream._tracker.channels.axes import Axes, are_alike
from sparsestream._tracker.clock import Clock
from sparsestream._tracker.filtering import Progress
from sparsestream._tracker.setup import Setup

_WORTH_AN_AXIS = 0.02  # of the expected error
_NOISE_LEEWAY = 4.0  # on the noise that the first axis has learnt, once it has seen a few frames
_LARGEST_SHARED = 2**18  # entries of a matrix, for a shared support to be tried
_RETRY = 8  # frames between tries of one that does not lead
_MARGIN = 0.8  # of the others' error, which it must reach, as it was fitted to the readings that judge it


class Channels(NamedTuple):
    parts: tuple[Progress, ...]
    axes: Axes | None = None
    """None if the parts are the channels themselves."""
    shared: shared_support.Fit | None = None
    """If it leads."""
    frames: int = 0


def filtered(
    setup: Setup, progress: Progress, frame: Frame, seq: int, steps: float, clock: Clock
) -> tuple[Progress, Estimate]:
    y, state = _readings(setup, frame), _state(setup, progress)
    is_whole = np.asarray(~np.isnan(y).any(axis=-1))
    if state.axes is None and _can_mix(setup, state) and y[is_whole].any():
        first = _for_axes(setup, y[is_whole])
        state = Channels((), Axes.of(first)) if are_alike(first) else state

    def step(part: Progress, own: Frame, inner: Setup) -> tuple[Progress, Estimate]:
        return filtering.filtered(inner, part, own, seq, steps, clock)

    if state.axes is not None:
        state, estimates = _along_axes(setup, state, frame, y, step)
    else:
        frames = (of_channel(frame, k) for k in range(setup.channels))
        parts, estimates = zip(
            *(step(*each, setup.of_a_channel) for each in zip(state.parts, frames, strict=True)), strict=True
        )
        state = _with_shared_support(setup, state._replace(parts=parts), frame, y, is_whole)
    after = Progress(seq, state._replace(frames=state.frames + 1), health=progress.health, clock=clock)
    return _estimate(setup, after, frame, estimates)


def of_channel(frame: Frame, channel: int) -> Frame:
    noise = frame.noise_std
    noise = noise[..., channel] if noise is not None and noise.size and noise.shape == frame.y.shape else noise
    y = frame.y[..., channel] if frame.y.size else frame.y.ravel()
    return frame.model_copy(update={"y": y, "noise_std": noise, "truth": None})


def check(setup: Setup, frame: Frame) -> None:
    _readings(setup, frame)
    for channel in range(setup.channels):
        filtering.check(setup.of_a_channel, of_channel(frame, channel))


def turned(setup: Setup, progress: Progress) -> Progress:
    state = _state(setup, progress)
    return progress._replace(state=state._replace(parts=tuple(filtering.turned(setup, each) for each in state.parts)))


def forecast(setup: Setup, progress: Progress, steps: float) -> Forecast:
    state = _state(setup, progress)
    ahead = [filtering.forecast(_inner(setup, state), each, steps) for each in state.parts]
    spreads = None if ahead[0].std is None else [each.std for each in ahead]
    whole = Forecast(_mean(setup, state, [each.x for each in ahead]), _std(setup, state, spreads) if spreads else None)
    if state.shared is None or whole.std is None or not steps:
        return whole
    reach = np.sqrt(setup.operator.basis.spread(state.shared.sizes)).reshape(*setup.shape[:-1], 1)
    return Forecast(whole.x, whole.std + math.sqrt(2) * reach)  # it knows nothing of time


def std(setup: Setup, progress: Progress) -> Array:
    state = _state(setup, progress)
    return _std(setup, state, [filtering.std(_inner(setup, state), each) for each in state.parts])


def describe(setup: Setup, progress: Progress) -> dict[str, Any]:
    state = _state(setup, progress)
    parts = [filtering.describe(_inner(setup, state), each) for each in state.parts]
    mean = np.stack([each["mean"] for each in parts], axis=-1)
    if state.axes is not None:
        return {"mean": mean @ state.axes.vectors.T, "axes": state.axes.vectors, "parts": parts}
    if state.shared is not None:
        return {"mean": state.shared.mean, "shared_support": np.flatnonzero(state.shared.sizes), "parts": parts}
    return {"mean": mean, "parts": parts}


def _state(setup: Setup, progress: Progress) -> Channels:
    if progress.state is not None:
        return Channels._make(progress.state)
    means = setup.initial_means if progress.resumed is None else progress.resumed
    starts = [None] * setup.channels if means is None else means
    return Channels(tuple(Progress(calibration=progress.calibration, resumed=each) for each in starts))


def _inner(setup: Setup, state: Channels) -> Setup:
    return setup.of_a_channel if state.axes is None else setup.of_an_axis


def _readings(setup: Setup, frame: Frame) -> Array:
    if not frame.y.size:
        return np.empty((0, setup.channels))
    if frame.y.ndim < 2 or frame.y.shape[-1] != setup.channels:
        rows = (
            "M"
            if frame.rows is None or setup.spec.operator.kind == "fourier"
            else setup.operator.readings_of(frame.rows)
        )
        expected = f"shape ({'..., ' * (setup.spec.operator.kind == 'fourier')}{rows}, {setup.channels})"
        raise bad_frame("y", f"{expected}, as signal.channels is {setup.channels}", f"shape {frame.y.shape}")
    y = as_dtype("y", frame.y, np.result_type(frame.y, float))
    if np.nanmax(np.abs(y), initial=0) > 1e150:
        raise bad_frame("y", "values below 1e150", f"{np.nanmax(np.abs(y)):g}")
    return y


def _can_mix(setup: Setup, state: Channels) -> bool:
    """Only from the start. Learnt coil maps would give each axis a phase of its own."""
    is_new = all(each.state is None and each.resumed is None for each in state.parts)
    is_free = setup.problem.transition.is_identity and not (
        setup.operator.hides_phase or setup.problem.has_initial_mean
    )
    return type(setup.filter) is ImageKf and is_new and is_free


def _for_axes(setup: Setup, readings: Array) -> Array:
    """A real signal has real axes, though its readings be complex."""
    is_split = readings.dtype.kind == "c" and setup.problem.dtype.kind != "c"
    return np.concatenate([readings.real, readings.imag]) if is_split else readings


_Step = Callable[[Progress, Frame, Setup], tuple[Progress, Estimate]]


def _along_axes(
    setup: Setup, state: Channels, frame: Frame, y: Array, step: _Step
) -> tuple[Channels, Sequence[Estimate]]:
    axes, inner, flat = state.axes, setup.of_an_axis, y.reshape(-1, setup.channels)
    assert axes is not None
    readings = _for_axes(setup, flat[~np.isnan(flat).any(axis=1)])
    axes = axes.after(readings) if len(readings) else axes
    y, noise = axes.completed(flat).reshape(y.shape) if len(readings) < len(flat) else y, frame.noise_std
    if noise is not None and noise.size and noise.shape == frame.y.shape:
        noise = np.sqrt(np.mean(noise**2, axis=-1))

    def along(vector: Array) -> Frame:
        return frame.model_copy(update={"y": y @ vector.conj(), "noise_std": noise, "truth": None})

    before = [*state.parts, *[Progress()] * (axes.vectors.shape[1] - len(state.parts))]
    done = [step(before[0], along(axes.vectors[:, 0]), inner)]
    guide = before[0].state and inner.filter._guide(before[0].state, done[0][0].state)
    for part, vector in zip(before[1:], axes.vectors.T[1:], strict=True):
        part = part._replace(state=inner.filter._guided(part.state, guide)) if guide and part.state else part
        done.append(step(part, along(vector), inner))

    if len(readings) and len(done) < setup.channels:
        learnt = filtering.variances_of(inner, done[0][0]).noise if state.frames > 3 else math.inf
        vectors, excess, is_real = axes.candidates(readings, _NOISE_LEEWAY * learnt)
        sizes, added = excess * _pixel_share(inner, along(vectors[:, 0])), 0
        error = sum(estimate.metrics["expected_mse"] or 0 for _, estimate in done)
        while added < len(sizes) and is_real[added] and sizes[added] > _WORTH_AN_AXIS * error:
            done.append(step(Progress(), along(vectors[:, added]), inner))
            added += 1
        left_out = np.abs(vectors[:, added:]) ** 2 @ sizes[added:]
        axes = axes._replace(vectors=np.c_[axes.vectors, vectors[:, :added]], left_out=left_out)
    elif len(done) == setup.channels:
        axes = axes._replace(left_out=0 * axes.left_out)
    parts, estimates = zip(*done, strict=True)
    return state._replace(parts=parts, axes=axes), estimates


def _pixel_share(setup: Setup, frame: Frame) -> float:
    """The mean square of the least picture that gives these readings, over their own."""
    y, a, *_ = setup.operator.measure(frame)
    power = float(np.nanmean(np.abs(frame.y) ** 2))
    return energy(y) * len(y) / (a.gain * setup.size**2 * power) if power and a.gain else 0.0


def _with_shared_support(setup: Setup, state: Channels, frame: Frame, y: Array, is_whole: Array) -> Channels:
    """It leads while it predicts left-out readings better than the channels' own filters do."""
    if type(setup.filter) is not SparseEp or setup.channels < 2 or setup.problem.has_stated_dynamics:
        return state
    if not y[is_whole].any() or (state.shared is None and state.frames > 2 and state.frames % _RETRY):
        return state
    y = np.where(is_whole[..., None], y, np.nan)
    frames = (of_channel(frame.model_copy(update={"y": y}), k) for k in range(setup.channels))
    measurements = [setup.operator.measure(each) for each in frames]
    a, own = measurements[0].a, [each.unfolded().state for each in state.parts]
    if a.shape[0] * max(a.shape) > _LARGEST_SHARED or not a.gain:
        return state._replace(shared=None)
    with np.errstate(all="ignore"):
        fit = shared_support.fitted(
            a.matrix, np.transpose([each.y for each in measurements]), state.shared, setup.problem.stated.noise
        )
    missed = np.mean([0 if each is None else setup.filter.missed(each) for each in own])
    return state._replace(shared=fit if fit.missed < _MARGIN * missed else None)


def _mean(setup: Setup, state: Channels, parts: Sequence[Array]) -> Array:
    x = np.stack(parts, axis=-1)
    if state.shared is not None:
        x = setup.operator.basis.synthesise(state.shared.mean.T).T.reshape(setup.shape)
    elif state.axes is not None:
        x = x @ state.axes.vectors.T
    return x if setup.bounds is None else np.clip(x, *setup.bounds)


def _std(setup: Setup, state: Channels, parts: Sequence[Any]) -> Array:
    if state.shared is not None:
        spread = np.sqrt(setup.operator.basis.spread(state.shared.variance))
        return np.repeat(spread, setup.channels).reshape(setup.shape)
    spreads = np.stack(parts, axis=-1)
    if state.axes is None:
        return spreads
    return np.asarray(np.sqrt(spreads**2 @ np.abs(state.axes.vectors.T) ** 2 + state.axes.left_out))


def _estimate(setup: Setup, progress: Progress, frame: Frame, parts: Sequence[Estimate]) -> tuple[Progress, Estimate]:
    state: Channels = progress.state
    x = _mean(setup, state, [each.x for each in parts])
    spread = _std(setup, state, [each.std for each in parts]) if "std" in setup.outputs else None
    known: dict[str, list[Any]] = {
        name: [each.metrics[name] for each in parts if each.metrics.get(name) is not None] for name in parts[0].metrics
    }
    metrics: dict[str, Any] = {name: float(np.mean(each)) if each else None for name, each in known.items()}
    metrics |= filtering.errors(*filtering.comparable(setup, x, frame.truth))
    support = None if parts[0].support is None else np.unique(np.concatenate([each.support for each in parts]))
    warnings = _of_channels(parts)
    if state.shared is not None:
        metrics["expected_mse"] = float(setup.operator.basis.spread(state.shared.variance).mean())
        support, warnings = None if support is None else np.flatnonzero(state.shared.sizes), []
    elif state.axes is not None and known["expected_mse"]:  # a faint axis may be all noise, and do no harm
        metrics["expected_mse"] = float(sum(known["expected_mse"]) + state.axes.left_out.sum()) / setup.channels
        metrics["residual"] = parts[0].metrics["residual"]
        diagnosis = Diagnosis.of_blend(x.ravel(), metrics["expected_mse"])
        health, warnings = review(progress.health, diagnosis, setup.spec.operator.kind, None)
        first = parts[0].warnings
        warnings = first + [each for each in warnings if each["code"] not in {one["code"] for one in first}]
        progress = progress._replace(health=health)
    if support is not None:
        metrics["support_size"] = len(support)
    return progress, Estimate(progress.seq, x, support, spread, metrics, warnings=warnings)


def _of_channels(parts: Sequence[Estimate]) -> list[Notice]:
    """One of each code, which names its channels, and has the rows of all of them."""
    merged = []
    for code in dict.fromkeys(each["code"] for part in parts for each in part.warnings):
        found = {k: each for k, part in enumerate(parts) for each in part.warnings if each["code"] == code}
        rows = sorted({row for each in found.values() for row in each.get("rows", [])})
        first, *others = found
        message = f"Channel {first}{f' and {len(others)} more' * bool(others)}: {found[first]['message']}"
        merged.append(Notice(code=code, message=message, rows=rows) if rows else Notice(code=code, message=message))
    return merged
