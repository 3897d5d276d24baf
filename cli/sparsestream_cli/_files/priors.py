"""What the flags say of the signal, whatever kind of file measured it: its basis, its transition and its bounds."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from sparsestream._model.arrays import Array
from sparsestream._model.errors import bad_request
from sparsestream_cli._files.containers import dense
from sparsestream_cli._files.options import Reading
from sparsestream_cli._files.variables import chosen
from sparsestream_clients._instruments.stream import Stream


def with_priors(streams: list[Stream], held: dict[str, Array], path: Path, reading: Reading) -> list[Stream]:
    """`held` has the arrays of the recording's own file, which the flags may name."""
    signal: dict[str, Any] = {"basis": reading.basis}
    stated: dict[str, Any] = {}
    size = math.prod(streams[0].signal["shape"])
    if reading.source("basis"):
        signal["basis"] = basis = dense(chosen("basis", held, path, reading), path)
        if basis.ndim != 2 or len(basis) != size:
            raise bad_request("--basis", f"a matrix of shape ({size}, K), with an atom in each column", basis.shape)
        signal |= {"complex": True} if np.iscomplexobj(basis) else {}
    if reading.source("transition"):
        matrix = chosen("transition", held, path, reading)
        if math.prod(matrix.shape) > 1 and matrix.shape != matrix.shape[:1] * 2:
            raise bad_request("--transition", "a number or a square matrix", f"shape {matrix.shape}")
        stated["transition"] = matrix if math.prod(matrix.shape) > 1 else dense(matrix, path).item()
    elif reading.transition is not None:
        stated["transition"] = float(reading.transition)
    if reading.source("bounds"):
        ends = dense(chosen("bounds", held, path, replace(reading, decimal=reading.decimal or "point")), path)
        if ends.size != 2 or np.iscomplexobj(ends):
            raise bad_request(
                "--bounds", "two real numbers, for the whole signal", f"{ends.dtype} of shape {ends.shape}"
            )
        signal["bounds"] = [float(end) if np.isfinite(end) else None for end in ends.flat]
    elif reading.bounds is not None:
        signal["bounds"] = [float(end) if end else None for end in reading.bounds.split(",")]
    return [replace(stream, signal=stream.signal | signal, stated=stated) for stream in streams]
