"""Finds the parts of a recording among a file's arrays, by the names that people give them."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from sparsestream._protocol.arrays import Array
from sparsestream._protocol.errors import bad_request, brief
from sparsestream_clients._files.containers import is_bart, read_arrays
from sparsestream_clients._files.options import Reading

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
    held = read_arrays(path)
    short = {name.rsplit("/", 1)[-1].lower(): array for name, array in reversed(held.items())}
    numeric = {name: array for name, array in short.items() if array.dtype.kind in "biufc" and array.size > 1}
    arrays = {}
    for role, names in _NAMES.items():
        if (wanted := getattr(reading, role, None)) is not None:
            arrays[role] = _chosen(role, wanted, held, path)
        elif found := [name for name in names if name in numeric]:
            arrays[role] = numeric[found[0]]
    if "measurements" not in arrays:
        spare = [array for array in numeric.values() if not any(array is taken for taken in arrays.values())]
        if len(spare) != 1:
            got = {name: array.shape for name, array in held.items()}
            raise bad_request(path, "an array of numbers named y", brief(got), "Name it with --measurements")
        arrays["measurements"] = spare[0]
    if not (arrays.keys() & {"matrix", "rows"} or reading.operator or "operator" in short):
        _refuse_unnamed_matrix(path, arrays, held)
    settings = {}
    for name in "operator", "order", "patterns", "shape":
        if (stated := getattr(reading, name)) is not None:
            settings[name] = stated
        elif name in short and short[name].size <= 4 and (name == "shape" or short[name].dtype.kind in "US"):
            settings[name] = "x".join(short[name].astype(int if name == "shape" else str).astype(str).flat)
    is_kspace = is_bart(path) or any(numeric.get(name) is arrays["measurements"] for name in _KSPACE)
    return Variables(arrays, settings, is_kspace)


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


def _chosen(role: str, wanted: str, held: dict[str, Array], path: Path) -> Array:
    flag = f"--{role.replace('_', '-')}"
    if wanted in held:
        array = held[wanted]
    else:
        other = next((file for file in (Path(wanted), Path(f"{wanted}.cfl")) if file.is_file()), None)
        if other is None:
            raise bad_request(flag, f"a file, or one of {brief(list(held))} in {path.name}", repr(wanted))
        arrays = read_arrays(other)
        fitting = [array for name, array in arrays.items() if len(arrays) == 1 or name.lower() in _NAMES[role]]
        if not fitting:
            raise bad_request(other, f"one array, or one named {_NAMES[role][0]}", brief(list(arrays)))
        array = fitting[0]
        if is_bart(other):  # drop the axes that this part does not have
            array = np.squeeze(array, 1 if role == "truth" else 0) if 1 in array.shape[:2] else array
    if array.dtype.kind not in "biufc":
        raise bad_request(flag, "an array of numbers", f"one of {array.dtype}")
    return array
