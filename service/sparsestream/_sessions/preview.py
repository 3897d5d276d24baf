"""An estimate cut down to what a screen can show, so that watching costs the server little."""

import base64
from typing import Any

import numpy as np

from sparsestream._protocol.arrays import Array
from sparsestream._protocol.estimate import Estimate

_LONGEST_SIDE, _MOST_POINTS, _SMALLEST_PICTURE = 256, 4096, 8


def preview(estimate: Estimate, truth: Array | None) -> dict[str, Any]:
    """Real arrays, as float32 in base64, over `unit`. A complex one gives its magnitude."""
    x = estimate.x
    arrays = {"x": x, "std": estimate.std, "truth": None if truth is None else truth.reshape(x.shape)}
    is_picture = x.ndim == 2 and min(x.shape) >= _SMALLEST_PICTURE
    stride = -(-max(x.shape) // _LONGEST_SIDE) if is_picture else -(-x.size // _MOST_POINTS)
    shown = {
        name: array[::stride, ::stride] if is_picture else array.ravel()[::stride]
        for name, array in arrays.items()
        if array is not None
    }
    if is_picture and "truth" in shown:
        shown["error"] = np.abs(shown["x"] - shown["truth"])
    unit = float(np.abs(shown["x"]).max()) or 1.0  # keeps any scale within single precision
    with np.errstate(over="ignore"):
        singles = {name: ((np.abs(a) if a.dtype.kind == "c" else a) / unit).astype("<f4") for name, a in shown.items()}
    encoded = {name: base64.b64encode(array.tobytes()).decode() for name, array in singles.items()}
    return {"seq": estimate.seq, "shape": shown["x"].shape, "stride": stride, "unit": unit, "arrays": encoded}
