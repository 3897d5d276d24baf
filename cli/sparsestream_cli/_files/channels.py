"""Splits a file's arrays by colour or band, so that each is arranged as a grey recording is."""

from pathlib import Path

import numpy as np

from sparsestream._model.errors import bad_request
from sparsestream_cli._files.messages import note
from sparsestream_cli._files.options import Reading
from sparsestream_cli._files.variables import Variables


def by_channel(path: Path, variables: Variables, reading: Reading, kind: str) -> list[Variables]:
    """None at all, if it has no channels. They are the last axis, or the one before it if time is last."""
    y, count = variables.arrays["measurements"], reading.channels
    is_time_last = variables.settings.get("time_axis") == "last"
    if count is None and y.ndim == 3 and kind in ("dense", "hadamard", "sinusoid"):  # whose frames are flat
        count = y.shape[-1 - is_time_last]
        note(f"{path.name}: measurements of shape {y.shape} are read as {count} channels (--channels).")
    if count is None:
        return []
    fitting = [axis for axis in ((-2,) if is_time_last else (-1, -2)) if y.ndim > 2 and y.shape[axis] == count]
    if not fitting:
        raise bad_request(path, f"measurements of shape (frames, ..., {count}), by --channels", f"shape {y.shape}")
    split = {"measurements", "truth"} | ({"mask"} if np.shape(variables.arrays.get("mask", ())) == y.shape else set())
    arrays = {name: each for name, each in variables.arrays.items() if name in split}
    if (truth := arrays.get("truth")) is not None and (truth.ndim < 3 or truth.shape[fitting[0]] != count):
        raise bad_request(path, f"a truth with {count} channels, as the measurements have", f"shape {truth.shape}")
    if fitting[0] == -2:
        variables = variables._replace(settings={"time_axis": "last"} | variables.settings)
    return [
        variables._replace(arrays=variables.arrays | {name: each.take(k, fitting[0]) for name, each in arrays.items()})
        for k in range(count)
    ]
