"""What an output says of itself: how it was made, and what its stored numbers mean."""

import json
from importlib.metadata import version
from typing import Any, NamedTuple

import numpy as np

from sparsestream._model.arrays import Array
from sparsestream._model.errors import brief

_LONGEST_SETTING = 1000  # characters. A DICOM comment holds 10,240 in all.


class Scale(NamedTuple):
    """A stored number times `slope`, plus `intercept`, is the signal's value or its magnitude."""

    of: str = "value"
    slope: float = 1.0
    intercept: float = 0.0


def described(run: dict[str, Any], scale: Scale, **more: Any) -> str:
    """As JSON in ASCII, which every format can carry."""
    settings = {
        part: {key: brief(value) if len(str(value)) > _LONGEST_SETTING else value for key, value in run[part].items()}
        for part in run.keys() & {"params", "model"}
    }
    return json.dumps({"version": version("sparsestream"), **run, **settings, "scale": scale._asdict(), **more})


def as_real(frames: Array) -> tuple[Array, Scale]:
    return (np.abs(frames), Scale("magnitude")) if np.iscomplexobj(frames) else (frames, Scale())


def as_levels(frames: Array, dtype: type[np.uint8 | np.uint16], clipped: float = 0) -> tuple[Array, Scale]:
    """On one scale for all frames, which leaves out the share `clipped` at each end. NaN is black."""
    values, scale = as_real(frames)
    known = values[np.isfinite(values)]
    black, white = map(float, np.quantile(known, [clipped, 1 - clipped])) if known.size else (0.0, 1.0)
    black = min(black, 0) if black < 0.5 * white else black
    top = np.iinfo(dtype).max
    slope = (white - black or 1) / top
    return np.nan_to_num((values - black) / slope).clip(0, top).round().astype(dtype), Scale(scale.of, slope, black)
