"""Finds the parts of a recording among a file's arrays, by the names that people give them."""

from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import numpy as np

from sparsestream._model.arrays import Array
from sparsestream._model.errors import bad_request, brief, flag_of
from sparsestream_cli._files.containers import holds_arrays, is_bart, read_arrays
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
}


class Variables(NamedTuple):
    arrays: dict[str, Array]
    """By the keys of `_NAMES`. Only `measurements` is always there."""
    settings: dict[str, str]
    """`operator`, `order`, `patterns` and `shape`: from their flags, or else from the file."""
    is_kspace: bool


def find_variables(path: Path, reading: Reading) -> Variables:
    everything = _read(path, reading)
    numeric = {name: array for name, array in everything.items() if array.dtype.kind in "biufc" and array.size > 1}
    own = reading.measurements or _find(path, "measurements", numeric, None)
    held = _around(own, everything) if own is not None and own in everything else everything
    numeric = {name: array for name, array in numeric.items() if name in held}
    short = {_short(name): array for name, array in reversed(held.items())}
    arrays = {}
    for role in _NAMES:
        if (wanted := getattr(reading, role, None)) is not None:
            arrays[role] = _chosen(role, wanted, everything, path, reading)
        elif (found := own if role == "measurements" else _find(path, role, numeric, own)) is not None:
            arrays[role] = numeric[found]
    if "measurements" not in arrays:
        spare = [array for array in numeric.values() if not any(array is taken for taken in arrays.values())]
        if len(spare) != 1:
            got = {name: array.shape for name, array in held.items()}
            raise bad_request(path, "an array of numbers named y", brief(got), "Name it with --measurements")
        arrays["measurements"] = spare[0]
    if not (arrays.keys() & {"matrix", "rows"} or reading.operator or "operator" in short):
        _refuse_unnamed_matrix(path, arrays, held)
    unused = [
        name for name, array in numeric.items() if array.size > 4 and not any(array is each for each in arrays.values())
    ]
    if unused and "" not in unused:
        note(f"{path.name}: {brief(unused)} not used. A flag such as --coil-maps or --truth gives an array its part.")
    settings = {}
    for name in "operator", "order", "patterns", "shape":
        if (stated := getattr(reading, name)) is not None:
            settings[name] = stated
        elif name in short and short[name].size <= 4 and (name == "shape" or short[name].dtype.kind in "US"):
            settings[name] = "x".join(short[name].astype(int if name == "shape" else str).astype(str).flat)
    is_kspace = is_bart(path) or any(short.get(name) is arrays["measurements"] for name in _KSPACE)
    if holds_arrays(path) or reading.measurements:  # a table's marks may be text, and its reader has seen to them
        arrays["measurements"] = _with_gaps(arrays["measurements"], reading.missing or [])
    return Variables(arrays, settings, is_kspace)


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
            and len(array) in y.shape
            and 1 < len(array) < array.shape[1]
        ):
            advice = f"Pass --matrix {name}, or --operator select if it is none"
            raise bad_request(path, "a matrix by a usual name", f"{name!r} of shape {array.shape}", advice)


def _chosen(role: str, wanted: str, held: dict[str, Array], path: Path, reading: Reading) -> Array:
    flag = flag_of(role)
    if wanted in held:
        array = held[wanted]
    else:
        other = next((file for file in (Path(wanted), Path(f"{wanted}.cfl")) if file.is_file()), None)
        if other is None:
            raise bad_request(flag, f"a file, or one of {brief(list(held))} in {path.name}", repr(wanted))
        # A matrix's first row may well look like a header of numbers, and any of its entries like a gap's mark.
        arrays = _read(other, reading if role == "measurements" else replace(reading, header=False, missing=None))
        fitting = [array for name, array in arrays.items() if len(arrays) == 1 or name.lower() in _NAMES[role]]
        if not fitting:
            raise bad_request(other, f"one array, or one named {_NAMES[role][0]}", brief(list(arrays)))
        array = fitting[0]
        if is_bart(other) and role != "trajectory":  # drop the axes that this part does not have
            array = np.squeeze(array, 1 if role == "truth" else 0) if 1 in array.shape[:2] else array
    if array.dtype.kind not in "biufc":
        raise bad_request(flag, "an array of numbers", f"one of {array.dtype}")
    return array
