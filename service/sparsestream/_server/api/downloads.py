"""Answers as files."""

import csv
import io
import math
import re

import numpy as np
from fastapi import Response

from sparsestream._model.arrays import Array

MEDIA_TYPES = {"csv": "text/csv", "npz": "application/zip", "sparsestream": "application/octet-stream"}
_FORMULA = re.compile(r"\s*[=+\-@\uff1d\uff0b\uff0d\uff20]|[\t\r]")


def download(content: bytes, stem: str, form: str) -> Response:
    disposition = f'attachment; filename="{stem}.{form}"'
    return Response(content, media_type=MEDIA_TYPES[form], headers={"content-disposition": disposition})


def as_csv(arrays: dict[str, Array]) -> bytes:
    """A column for each array, flattened, and two for a complex one."""
    columns: dict[str, Array] = {}
    for name, array in arrays.items():
        columns |= (
            {f"{name}_real": array.real, f"{name}_imag": array.imag} if array.dtype.kind == "c" else {name: array}
        )
    writer = csv.writer(text := io.StringIO())
    writer.writerow(columns)
    for row in zip(*(column.ravel().tolist() for column in columns.values()), strict=True):
        writer.writerow("" if math.isnan(value) else value for value in row)
    return text.getvalue().encode()


def as_table(page: dict[str, Array], names: list[str] | None) -> bytes:
    """As CSV, with a row for each estimate. A network's has its `names`, and a time that a spreadsheet can read."""
    columns: dict[str, Array] = {key: page[key] for key in ("seq", "time") if key in page}
    if names is not None:
        columns["time"] = np.array([f"{each}Z" for each in (1e3 * page["time"]).round().astype("datetime64[ms]")])
    header, blocks = list(columns), [each[:, None].tolist() for each in columns.values()]
    for key in (key for key in ("x", "std") if key in page):
        values = page[key].reshape(len(page[key]), -1 if page[key].size else len(names or ()))
        labels = [f"{key}{k}" for k in range(values.shape[1])]
        if names is not None:  # a name is never to be taken for a formula
            labels = ["'" * bool(_FORMULA.match(name)) + name + " std" * (key == "std") for name in names]
        if values.dtype.kind == "c":
            values, labels = values.view(float), [f"{label}_{part}" for label in labels for part in ("real", "imag")]
        header += labels
        blocks.append(values.tolist())
    writer = csv.writer(text := io.StringIO())
    writer.writerow(header)
    for parts in zip(*blocks, strict=True):
        writer.writerow("" if cell != cell else cell for part in parts for cell in part)
    return text.getvalue().encode()


def as_npz(arrays: dict[str, Array], names: list[str] | None = None) -> bytes:
    np.savez(file := io.BytesIO(), allow_pickle=False, **arrays | ({"columns": np.array(names)} if names else {}))
    return file.getvalue()
