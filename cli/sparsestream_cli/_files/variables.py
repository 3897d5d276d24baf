"""Finds the parts of a recording among a file's arrays, by the names that people give them."""

import math
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import numpy as np

from sparsestream._model.arrays import Array
from sparsestream._model.errors import bad_request, brief, flag_of
from sparsestream_cli._files.containers import dense, holds_arrays, is_bart, read_arrays
from sparsestream_cli._files.messages import note
from sparsestream_cli._files.options import Reading
from sparsestream_cli._files.tables.table import read_numbers

_KSPACE = "kspace", "ksp", "k_space", "kdata"
_NAMES = {
    "measurements": ("y", "measurements", "readings", *_KSPACE, "data", "b"),
    "matrix": ("matrix", "a", "phi", "h", "operator"),
    "rows": ("rows", "indices", "lines"),
    "trajectory": ("trajectory", "traj"),
    "mask": ("mask",),
    "coil_maps": ("coil_maps", "maps", "sens", "csm", "sensitivities", "smaps"),
    "truth": ("truth", "x", "x_true"),
    "support": ("support",),
    "order": ("order",),
}
_PRIORS = "basis", "transition", "bounds"
_LITERALLY = {
    "order": "natural, sequency, cake-cutting, ",
    "basis": "identity, dct, a wavelet such as db4, ",
    "transition": "a number, ",
    "bounds": "LOW,HIGH, ",
}


class Variables(NamedTuple):
    arrays: dict[str, Array]
    """By the keys of `_NAMES`. Only `measurements` is always there."""
    settings: dict[str, str]
    """`operator`, `order`, `patterns`, `shape` and `time_axis`: from their flags, or else from the file."""
    is_kspace: bool
    held: dict[str, Array]
    """All that the file holds, by name."""


def find_variables(path: Path, reading: Reading) -> Variables:
    everything = _read(path, reading)
    free = {name: array for name, array in everything.items() if name not in map(reading.source, _PRIORS)}
    numeric = {
        name: array for name, array in free.items() if array.dtype.kind in "biufc" and math.prod(array.shape) > 1
    }
    numeric = {name: array for name, array in numeric.items() if _short(name) != "shape"}
    own = reading.measurements or _find(path, "measurements", numeric, None)
    held = _around(own, free) if own is not None and own in free else free
    numeric = {name: array for name, array in numeric.items() if name in held}
    arrays = {}
    for role in _NAMES:
        if reading.source(role) is not None:
            arrays[role] = chosen(role, everything, path, reading)
        elif (found := own if role == "measurements" else _find(path, role, numeric, own)) is not None:
            arrays[role] = numeric[found]
    if "measurements" not in arrays:
        spare = [array for array in numeric.values() if not any(array is taken for taken in arrays.values())]
        if len(spare) != 1 or any(held[name].dtype == object and _short(name) == "y" for name in held):
            got = {name: "an object" if array.dtype == object else array.shape for name, array in held.items()}
            raise bad_request(path, "an array of numbers named y", brief(got), "Name it with --measurements")
        arrays["measurements"] = spare[0]
    # The attributes of another array say nothing of the measurements.
    y = arrays["measurements"]
    short = {_short(name): array for name, array in reversed(held.items()) if held.get(str(_group(name)), y) is y}
    settings = {}
    for name in "operator", "order", "patterns", "shape", "time_axis":
        if (stated := getattr(reading, name)) is not None:
            settings[name] = stated
        elif name in short and 0 < short[name].size <= 4 and (name == "shape" or short[name].dtype.kind in "US"):
            kind = int if short[name].dtype.kind in "iuf" else str
            settings[name] = "x".join(short[name].astype(kind).astype(str).flat)
    is_camera = settings.get("operator") == "hadamard" or "patterns" in settings
    if reading.source("order") is None and (reading.order or not is_camera):
        arrays.pop("order", None)
    if not (arrays.keys() & {"matrix", "rows"} or reading.operator or "operator" in short):
        _refuse_unnamed_matrix(path, arrays, held)
    unused = [name for name, array in numeric.items() if array.size > 4] + [n for n in held if _short(n) in _PRIORS]
    unused = [name for name in dict.fromkeys(unused) if not any(held[name] is each for each in arrays.values())]
    if unused and "" not in unused:
        note(f"{path.name}: {brief(unused)} not used. A flag such as --truth or --basis gives an array its part.")
    is_kspace = is_bart(path) or any(short.get(name) is arrays["measurements"] for name in _KSPACE)
    arrays = {role: dense(array, path) for role, array in arrays.items()}
    if holds_arrays(path) or reading.measurements:  # a table's marks may be text, and its reader has seen to them
        arrays["measurements"] = _with_gaps(arrays["measurements"], reading.missing or [])
    return Variables(arrays, settings, is_kspace, everything)


def _read(path: Path, reading: Reading) -> dict[str, Array]:
    return read_arrays(path) if holds_arrays(path) else {"": read_numbers(path, reading)}


def _short(name: str) -> str:
    return PurePosixPath(name).name.lower()


def _group(name: str) -> PurePosixPath:
    return PurePosixPath(name).parent


def _distance(name: str, own: str) -> int:
    """How many groups up from the measurements it is. Any other group is farther than the top."""
    groups = list(PurePosixPath(own).parents)
    return groups.index(_group(name)) if _group(name) in groups else len(groups)


def _around(own: str, held: dict[str, Array]) -> dict[str, Array]:
    """The arrays that may go with these measurements, nearest first. Those of other runs do not."""
    runs = {_group(name) for name in held if _short(name) == _short(own)} - {*PurePosixPath(own).parents}
    names = sorted((name for name in held if _group(name) not in runs), key=lambda name: _distance(name, own))
    return {name: held[name] for name in names}


def _find(path: Path, role: str, numeric: dict[str, Array], own: str | None) -> str | None:
    """The array of a usual name for this part that is nearest to the measurements, `own`."""
    ranks = {
        name: (_distance(name, own) if own else 0, _NAMES[role].index(_short(name)))
        for name in numeric
        if _short(name) in _NAMES[role]
    }
    best = [name for name, rank in ranks.items() if rank == min(ranks.values())]
    if len({*map(_group, best)}) > 1:
        advice = "Keep one beside the measurements" if role == "mask" else f"Choose with {flag_of(role)}"
        raise bad_request(path, f"one array for the {role.replace('_', ' ')}", brief(best), advice)
    return best[0] if best else None


def _with_gaps(y: Array, marks: list[str]) -> Array:
    for mark in marks:
        try:
            y = np.where(y == float(mark), np.nan, y)
        except ValueError:
            raise bad_request("--missing", "a number, as arrays hold no text", repr(mark)) from None
    return y


def _refuse_unnamed_matrix(path: Path, arrays: dict[str, Array], held: dict[str, Array]) -> None:
    y = arrays["measurements"]
    for name, array in held.items():
        unused = array.dtype.kind in "biufc" and not any(array is taken for taken in arrays.values())
        if (
            unused
            and array.ndim == 2 >= y.ndim
            and array.shape != y.shape
            and array.shape[0] in y.shape
            and 1 < array.shape[0] < array.shape[1]
        ):
            advice = f"Pass --matrix {name}, or --operator select if it is none"
            raise bad_request(path, "a matrix by a usual name", f"{name!r} of shape {array.shape}", advice)


def chosen(role: str, held: dict[str, Array], path: Path, reading: Reading) -> Array:
    """The array that this part's flag names: one of those held, or another file's."""
    flag, wanted, names = flag_of(role), getattr(reading, role), _NAMES.get(role, (role,))
    if wanted in held:
        array = held[wanted]
    else:
        other = next((file for file in (Path(wanted), Path(f"{wanted}.cfl")) if file.is_file()), None)
        if other is None:
            within = f", or one of {brief(list(held))} in {path.name}" if any(held) else ""
            raise bad_request(flag, f"{_LITERALLY.get(role, '')}a file{within}", repr(wanted))
        # A matrix's first row may well look like a header of numbers, and any of its entries like a gap's mark.
        arrays = _read(other, reading if role == "measurements" else replace(reading, header=False, missing=None))
        arrays = {
            name: array for name, array in arrays.items() if array.dtype != object and str(_group(name)) not in arrays
        }
        fitting = [array for name, array in arrays.items() if len(arrays) == 1 or name.lower() in names]
        if not fitting:
            raise bad_request(other, f"one array, or one named {names[0]}", brief(list(arrays)))
        array = fitting[0]
        if is_bart(other) and role != "trajectory":  # drop the axes that this part does not have
            array = np.squeeze(array, 1 if role == "truth" else 0) if 1 in array.shape[:2] else array
    if array.dtype.kind not in "biufc":
        raise bad_request(flag, "an array of numbers", f"one of {array.dtype}")
    return array
