"""What the attributes in an HDF5 or NetCDF file say: what the stored numbers mean, and how they were measured."""

from collections.abc import Mapping, Sequence
from typing import Any, get_args

import numpy as np

from sparsestream._model.arrays import Array
from sparsestream._model.spec import OrderName

_CODING = "_FillValue", "missing_value", "valid_range", "valid_min", "valid_max", "scale_factor", "add_offset"
_NEVER_WRITTEN = {"f4": 9.969209968386869e36, "f8": 9.969209968386869e36, "i2": -32767, "i4": -2147483647, "u2": 65535}
_WORDS = {"dense", "select", "hadamard", "sinusoid", "fourier", "signed", "split", "binary", *get_args(OrderName)}


def unpacked(stored: Array, attributes: Mapping[str, Any], is_netcdf: bool) -> Array:
    """By NetCDF's conventions, in which gaps and valid ranges refer to the numbers as they are stored."""
    if stored.dtype.kind not in "iuf":
        return stored
    coding = {name: np.ravel(attributes[name]) for name in _CODING if name in attributes}
    scale, offset = (float(coding.pop(*each)[0]) for each in (("scale_factor", [1]), ("add_offset", [0])))
    if is_netcdf:
        coding.setdefault("_FillValue", np.ravel(_NEVER_WRITTEN.get(stored.dtype.str[1:], [])))
    # A mark may be text, or a double that the stored floats only round to.
    coding = {name: each.astype(stored.dtype if stored.dtype.kind == "f" else float) for name, each in coding.items()}
    if stored.dtype.kind == "i" and np.asarray(attributes.get("_Unsigned", ""), str).item().lower() == "true":
        coding = {name: each % 256**stored.itemsize for name, each in coding.items()}
        stored = stored.view(stored.dtype.str.replace("i", "u"))
    low, high = coding.get("valid_range", [*coding.get("valid_min", [-np.inf]), *coding.get("valid_max", [np.inf])])
    if not coding and (scale, offset) == (1, 0):
        return stored
    gaps = np.isin(stored, [*coding.get("_FillValue", []), *coding.get("missing_value", [])])
    return np.where(gaps | (stored < low) | (stored > high), np.nan, stored.astype(float) * scale + offset)


def settings(attributes: Mapping[str, Any], shape: tuple[int, ...], dimensions: Sequence[str]) -> dict[str, Array]:
    """Those that are meant for us. An `operator` may also be a person, and a `shape` the array's own."""
    found = {}
    for name in {"operator", "order", "patterns", "shape"} & {*attributes}:
        value = np.asarray(attributes[name])
        is_list = value.dtype.kind in "iu" and value.size > 1 and tuple(value.flat) != shape
        if is_list or (value.size == 1 and (value := value.astype(str)).item() in _WORDS):
            found[name] = value
    if len(dimensions) > 1 and dimensions[-1].rpartition("/")[2].lower() == "time":
        found["time_axis"] = np.asarray("last")
    return found
