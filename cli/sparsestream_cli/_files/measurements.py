"""From a file's arrays to streams: which operator they imply, and which way round their axes are."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from sparsestream._model.arrays import Array
from sparsestream._model.errors import SparseStreamError, bad_request
from sparsestream._operators.mri.spokes import Delays
from sparsestream_cli._files.axes import are_spokes, evident_axes, in_order, may_be_volume, named_axes
from sparsestream_cli._files.channels import by_channel
from sparsestream_cli._files.containers import is_bart
from sparsestream_cli._files.messages import note
from sparsestream_cli._files.options import Reading
from sparsestream_cli._files.priors import with_priors
from sparsestream_cli._files.support import supports
from sparsestream_cli._files.variables import Variables, find_variables
from sparsestream_clients._instruments.stream import FrameFields, Stream

_KINDS = "dense", "select", "hadamard", "sinusoid", "fourier"
_ONLY_FOR = {"matrix": "dense", "coil_maps": "fourier", "trajectory": "fourier"}


class _MisfitError(Exception):
    """The arrays' shapes do not agree. Says what was expected."""


@dataclass(frozen=True)
class _Arranged:
    """Every array has time first, or no time axis if it holds for all frames."""

    kind: str
    shape: tuple[int, ...]
    y: Array
    rows: Array | None = None
    matrix: Array | None = None
    mask: Array | None = None
    coil_maps: Array | None = None
    truth: Array | None = None
    trajectory: Array | None = None
    time_last: bool = False
    """How the file had them."""
    channels: int | None = None

    def frames(self) -> Iterator[FrameFields]:
        for t, y in enumerate(self.y):
            frame: FrameFields = {"y": y if self.mask is None else np.where(self.mask[t], y, np.nan)}
            if self.rows is not None:
                frame["rows"] = self.rows[t]
            elif self.trajectory is not None:
                frame["trajectory"] = self.trajectory[t]
            elif self.kind == "fourier":
                frame = _lines_taken(frame["y"])
            if self.matrix is not None and self.matrix.ndim == 3:
                frame["matrix"] = self.matrix[t]
            if self.truth is not None:
                frame["truth"] = self.truth[t]
            yield frame


def read_measurements(path: Path, reading: Reading) -> list[Stream]:
    """One stream, or one for each slice of k-space."""
    variables = find_variables(path, reading)
    if _kind(variables) != "fourier":
        reading.refuse(path, f"the {_kind(variables)} operator", "axes")
    if channels := by_channel(path, variables, reading, _kind(variables)):
        slices = [_stacked(each) for each in zip(*(_slices(path, one, reading) for one in channels), strict=True)]
    else:
        slices = _slices(path, variables, reading)
    streams = with_priors([_stream(path, each, variables, reading) for each in slices], variables.held, path, reading)
    if (support := variables.arrays.get("support")) is None:
        return streams
    basis = streams[0].signal["basis"]
    size = math.prod(slices[0].shape) if isinstance(basis, str) else basis.shape[1]
    first_index = partial(_first_index, "support", variables.arrays, path, reading)
    try:
        each = supports(support, len(slices[0].y), size, slices[0].time_last, first_index)
    except SparseStreamError as error:
        if reading.support:
            raise
        note(f"{path.name}: {error}. It is not used.")  # only genie needs it
        return streams
    return [replace(stream, frames=partial(_with_support, stream, each)) for stream in streams]


def _slices(path: Path, variables: Variables, reading: Reading) -> list[_Arranged]:
    return (
        _scanned(path, variables, reading) if _kind(variables) == "fourier" else [_oriented(path, variables, reading)]
    )


def _stacked(channels: tuple[_Arranged, ...]) -> _Arranged:
    y = np.stack([each.y if each.mask is None else np.where(each.mask, each.y, np.nan) for each in channels], axis=-1)
    truth = None if channels[0].truth is None else np.stack([np.asarray(each.truth) for each in channels], axis=-1)
    return replace(channels[0], y=y, mask=None, truth=truth, channels=len(channels))


def _with_support(stream: Stream, each: list[Array]) -> Iterator[FrameFields]:
    return (frame | {"support": support} for frame, support in zip(stream.frames(), each, strict=True))


def _scanned(path: Path, variables: Variables, reading: Reading) -> list[_Arranged]:
    slices = _kspace(path, variables, reading)
    y, is_cartesian = slices[0].y, slices[0].trajectory is None
    if is_cartesian and slices[0].rows is None and reading.axes is None and are_spokes(y[0]):
        advice = "Pass their --trajectory. If they are Cartesian after all, name the --axes"
        raise bad_request(path, "lines of k-space", "spokes, which all peak alike", advice)
    each = f"{y.shape[2]:,} line(s) of {y.shape[3]:,} samples" if is_cartesian else f"{y[0, 0].size:,} samples"
    found = f"{len(slices)} slice(s), {len(y):,} frame(s), {y.shape[1]} coil(s) and {each}"
    note(f"{path.name}: k-space of shape {variables.arrays['measurements'].shape} is read as {found} (--axes).")
    if is_cartesian and may_be_volume(y):
        note(f"{path.name} may be a 3-D scan, which is not supported: its coils or frames peak in the middle like kz.")
    if not (is_cartesian or reading.no_gradient_delays):
        slices = [_without_delays(path, each) for each in slices]
    return slices


def _kspace(path: Path, variables: Variables, reading: Reading) -> list[_Arranged]:
    arrays = variables.arrays
    y, maps = arrays["measurements"], arrays.get("coil_maps")
    if reading.axes is not None:
        reading.refuse(path, "k-space whose --axes are named", "time_axis")
        names: tuple[str, ...] | None = named_axes(reading.axes, y)
    elif is_bart(path) or arrays.keys() & {"rows", "trajectory"}:
        names = None
    else:
        names = evident_axes(y, None if maps is None else min(maps.shape) if maps.ndim == 3 else 1)
    if names is None:
        return [_oriented(path, variables, reading)]
    if (
        reading.time_axis
        and "time" in names
        and names.index("time") != (0 if reading.time_axis == "first" else y.ndim - 1)
    ):
        got = f"data that looks like {','.join(names)}"
        raise bad_request(path, f"time as the {reading.time_axis} axis", got, "Name the --axes in place of --time-axis")

    ordered = in_order(y, names)
    shape, first_index = _shape(variables.settings.get("shape")), _first_index("rows", arrays, path, reading)
    parts = {role: _beside(role, array, names, ordered.shape) for role, array in arrays.items()}
    try:
        return [
            _arrange("fourier", shape, {role: each[k % len(each)] for role, each in parts.items()}, first_index)
            for k in range(len(ordered))
        ]
    except _MisfitError as misfit:
        raise bad_request(path, str(misfit), f"{_shapes(variables)}, with k-space as {','.join(names)}") from None


def _beside(role: str, array: Array, names: tuple[str, ...], sides: tuple[int, ...]) -> Array:
    """A part of the recording, with slices first. It has k-space's own order of axes, without those that it lacks."""
    lacking = {"coil_maps": ["time"], "truth": ["coil"], "mask": ["coil"], "measurements": []}.get(role)
    if lacking is None:
        return array[None]
    for left_out in [], lacking, [*lacking, "slice"], [*lacking, "slice", "time"], ["slice", "time", "coil"]:
        if len(own := tuple(name for name in names if name not in left_out)) == array.ndim:
            ordered = in_order(array, own)
            fits = all(side in (1, whole) for side, whole in zip(ordered.shape[:3], sides[:3], strict=True))
            if fits and not (role != "mask" and {*lacking} & {*own}):
                return ordered[:, 0] if role == "coil_maps" else ordered[:, :, 0] if role == "truth" else ordered
    return array[None]


def _without_delays(path: Path, arranged: _Arranged) -> _Arranged:
    if arranged.trajectory is None or arranged.y.ndim != 4:
        return arranged
    delays, sides = Delays(), np.array(arranged.shape)
    frames = zip(arranged.y.swapaxes(1, 2), arranged.trajectory / sides, strict=True)
    corrected = np.array([delays.corrected(list(zip(y, points, strict=True))) for y, points in frames]) * sides
    if not delays.matrix.any():
        return arranged
    note(f"{path.name}: {delays}.")
    return replace(arranged, trajectory=np.clip(corrected, -0.55 * sides, 0.55 * sides))


def _shapes(variables: Variables) -> str:
    return ", ".join(f"{name} {array.shape}" for name, array in variables.arrays.items())


def _stream(path: Path, arranged: _Arranged, variables: Variables, reading: Reading) -> Stream:
    unused = [name for name, kind in _ONLY_FOR.items() if kind != arranged.kind]
    reading.refuse(path, f"the {arranged.kind} operator", *unused)
    operator: dict[str, Any] = {"kind": arranged.kind}
    operator |= {name: variables.settings[name] for name in ("order", "patterns") if name in variables.settings}
    if (order := variables.arrays.get("order")) is not None:
        operator["order"] = np.squeeze(order).astype(float) - _first_index("order", variables.arrays, path, reading)
    if arranged.matrix is not None and arranged.matrix.ndim == 2:
        operator["matrix"] = arranged.matrix
    if arranged.kind == "sinusoid" and arranged.rows is not None:
        operator["phases"] = arranged.y.shape[1] // arranged.rows.shape[-1]
    if arranged.kind == "fourier":
        operator |= {"coils": arranged.y.shape[1], "coil_maps": arranged.coil_maps}
    given = [array for array in (arranged.y, arranged.matrix) if array is not None]
    is_complex = arranged.kind == "fourier" or any(map(np.iscomplexobj, given))
    signal = {"shape": arranged.shape, "complex": is_complex} | (
        {"channels": arranged.channels} if arranged.channels else {}
    )
    return Stream(path.name, signal, operator, arranged.frames, length=len(arranged.y))


def _oriented(path: Path, variables: Variables, reading: Reading) -> _Arranged:
    """Tries time as the first axis, and as the last, the way that MATLAB's users keep it."""
    kind = _kind(variables)
    shape = _shape(variables.settings.get("shape"))
    is_matlab = path.suffix.lower() == ".mat"
    fitting = []
    misfits = []
    stated = variables.settings.get("time_axis")
    for axis in [stated] if stated else ["first"] if is_bart(path) else ["first", "last"]:
        try:
            arrays = variables.arrays if axis == "first" else _time_first(variables.arrays, kind)
            arranged = _arrange(kind, shape, arrays, _first_index("rows", arrays, path, reading))
            fitting.append(replace(arranged, time_last=axis == "last"))
        except _MisfitError as misfit:
            misfits.append(misfit)
    shapes = _shapes(variables)
    if not fitting:
        raise bad_request(path, str(misfits[0]), shapes, "--axes names those of k-space" if kind == "fourier" else "")
    if len(fitting) == 2 and not np.array_equal(fitting[0].y, fitting[1].y, equal_nan=True):
        lopsided = kind == "select" and fitting[0].y.ndim == 2 and fitting[0].y.shape[1] > 20 * len(fitting[0].y)
        if is_matlab or lopsided:
            raise bad_request(path, "shapes that show which axis is time", shapes, "Pass --time-axis first or last")
    return fitting[0]


def _kind(variables: Variables) -> str:
    arrays = variables.arrays
    y = variables.arrays["measurements"]
    if (stated := variables.settings.get("operator")) is not None:
        if stated not in _KINDS:
            raise bad_request("operator", " or ".join(_KINDS), repr(stated))
        return stated
    if "matrix" in arrays:
        return "dense"
    if "order" in variables.settings or "patterns" in variables.settings:
        return "hadamard"
    is_kspace = (
        variables.is_kspace or arrays.keys() & {"coil_maps", "trajectory"} or (y.ndim > 2 and y.dtype.kind == "c")
    )
    return "fourier" if is_kspace else "select"


def _shape(text: str | None) -> tuple[int, ...] | None:
    if text is not None and not re.fullmatch(r"[1-9]\d{0,8}([x,× ]+[1-9]\d{0,8}){0,3}", text):
        raise bad_request("--shape", "sides such as 64x64", repr(text))
    return None if text is None else tuple(map(int, re.findall(r"\d+", text)))


def _first_index(role: str, arrays: dict[str, Array], path: Path, reading: Reading) -> int:
    """A 0 among the rows also settles it for the other indices."""
    is_matlab = path.suffix.lower() == ".mat" or (reading.source(role) or "").lower().endswith(".mat")
    is_open = role in arrays and all(arrays[each].all() for each in {role, "rows"} & {*arrays})
    if reading.first_index is None and is_matlab and is_open:
        raise bad_request(role, "a 0 among them, as MATLAB counts from 1", "none", "Pass --first-index 0 or 1")
    return reading.first_index or 0


def _time_first(arrays: dict[str, Array], kind: str) -> dict[str, Array]:
    """From (..., time), or k-space's (lines, readout, coils, time)."""
    moved = dict(arrays)
    for name, array in arrays.items():
        if array.ndim > (2 if name in ("matrix", "coil_maps") or (kind, name) == ("fourier", "mask") else 1):
            moved[name] = np.moveaxis(array, -1, 0)
        if kind == "fourier" and array.ndim == 4:
            moved[name] = np.moveaxis(moved[name], -1, 1)
    return moved


def _arrange(kind: str, shape: tuple[int, ...] | None, arrays: dict[str, Array], first_index: int) -> _Arranged:
    y, matrix, maps, truth = (arrays.get(name) for name in ("measurements", "matrix", "coil_maps", "truth"))
    assert y is not None
    rows = arrays.get("rows")
    mask = arrays.get("mask")
    if y.ndim == 1 and kind == "select" and rows is None and shape in (None, (1,)):  # one node's series
        y = y[:, None]
        mask = None if mask is None else mask.reshape(-1, 1)
    y = y[None] if y.ndim == 1 else y
    if kind == "fourier" and "trajectory" in arrays:
        return _off_the_grid(shape, y, arrays["trajectory"], maps, truth)
    if kind == "fourier":
        y, mask = _as_kspace(y, maps, mask)
    count = y.shape[2] if kind == "fourier" else y.shape[1]
    if kind == "sinusoid" and (rows is None or count not in (3 * rows.shape[-1], 4 * rows.shape[-1])):
        raise _MisfitError("--rows, and 3 or 4 measurements for each of them")
    if rows is not None:
        each = (
            count // rows.shape[-1] if kind == "sinusoid" else 1 + (kind == "hadamard" and count == 2 * rows.shape[-1])
        )
        rows = _spread(rows, (len(y), count // each), "a row for each measurement") - first_index
    if kind == "dense":
        if matrix is not None and _holds_masks(matrix.shape, y.shape, shape):
            shape, matrix = shape or matrix.shape[-2:], matrix.reshape(*matrix.shape[:-2], -1)
        if matrix is None or y.ndim != 2 or matrix.shape[:-2] not in ((), (len(y),)) or matrix.ndim < 2:
            raise _MisfitError("y as (frames, M), and a --matrix as (M, N), (frames, M, N) or masks (M, H, W)")
        if rows is None and matrix.shape[-2] != count:
            raise _MisfitError("as many measurements in a frame as the matrix has rows")
        size = matrix.shape[-1]
        shape = shape or (truth.shape[1:] if truth is not None and math.prod(truth.shape[1:]) == size else (size,))
    elif rows is None and kind != "hadamard":
        shape = shape or (y.shape[2:] if kind == "fourier" else y.shape[1:])
    elif shape is None:
        shape = maps.shape[-2:] if maps is not None else truth.shape[1:] if truth is not None else ()
        if not shape:
            raise _MisfitError("a --shape for the signal")
    if truth is not None:
        if truth.size != len(y) * math.prod(shape) or (len(y) > 1 and len(truth) != len(y)):
            raise _MisfitError(f"a truth of shape {(len(y), *shape)}")
        truth = truth.reshape(len(y), *shape)
    mask = None if mask is None else _spread(mask, y.shape, "a mask of the measurements' shape") != 0
    return _Arranged(kind, shape, y, rows, matrix if kind == "dense" else None, mask, maps, truth)


def _holds_masks(matrix: tuple[int, ...], y: tuple[int, ...], signal: tuple[int, ...] | None) -> bool:
    """By their shapes. Three axes that could also be a matrix for each frame are that, unless the signal's says not."""
    if len(matrix) != 3:
        return len(matrix) == 4
    return matrix[1:] == signal or (matrix[0] == y[-1] and matrix[:2] != y)


def _off_the_grid(
    shape: tuple[int, ...] | None, y: Array, trajectory: Array, maps: Array | None, truth: Array | None
) -> _Arranged:
    expected = (
        "y as (frames, coils, ...), a trajectory as (frames, ..., 2) or (..., 2) in cycles over the field of view"
    )
    shape = shape or next((array.shape[-2:] for array in (maps, truth) if array is not None), None)
    if shape is None and trajectory.shape[-1:] == (2,) and 2 < (reach := np.abs(trajectory).max()) < 2048:
        shape = (2 * math.ceil(reach - 0.01),) * 2
    if shape is None or y.ndim < 3 or (truth is not None and truth.shape != (len(y), *shape)):
        raise _MisfitError(expected)
    trajectory = _spread(trajectory, (len(y), *y.shape[2:], 2), expected)
    return _Arranged("fourier", shape, y, coil_maps=maps, truth=truth, trajectory=trajectory)


def _as_kspace(y: Array, maps: Array | None, mask: Array | None) -> tuple[Array, Array | None]:
    """As (frames, coils, lines, readout)."""
    coils = None if maps is None else len(maps) if maps.ndim == 3 else 1
    if y.ndim == 3:  # one frame of several coils, or several frames of one
        one_frame = coils != 1 if coils else mask is not None and mask.shape == y.shape[1:]
        y = y[None] if one_frame else y[:, None]
    y = y[None, None] if y.ndim == 2 else y
    if y.ndim != 4 or y.shape[1] != (coils or y.shape[1]) or (maps is not None and maps.shape[-1] != y.shape[3]):
        raise _MisfitError("k-space as (frames, coils, lines, readout), and any maps as (coils, height, readout)")
    if mask is not None and mask.shape != y.shape[2:] and mask.ndim < 4:
        mask = mask[:, None] if mask.ndim == 3 else np.atleast_2d(mask)[:, None, :, None]
    return y, mask


def _spread(array: Array, shape: tuple[int, ...], expected: str) -> Array:
    try:
        return np.broadcast_to(array, shape)
    except ValueError:
        raise _MisfitError(expected) from None


def _lines_taken(kspace: Array) -> FrameFields:
    """In a whole k-space, a sample that is 0 in every coil was not taken."""
    taken: Array = np.any(np.nan_to_num(kspace), axis=0)
    rows = np.flatnonzero(taken.reshape(len(taken), -1).any(axis=1))
    return {"y": np.where(taken, kspace, np.nan)[:, rows], "rows": rows}
