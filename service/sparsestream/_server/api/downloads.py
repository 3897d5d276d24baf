"""Answers as files."""

import contextlib
import csv
import io
import re
from collections.abc import AsyncGenerator, Callable, Iterator
from typing import Any

import numpy as np
from fastapi import Request, Response
from fastapi.responses import StreamingResponse
from starlette.types import Receive, Scope, Send

from sparsestream._model.arrays import Array
from sparsestream._server.api.http import written

_BINARY = "application/octet-stream"
MEDIA_TYPES = {"csv": "text/csv", "npz": "application/zip", "sparsestream": _BINARY, "backup": _BINARY}
_PIECE = 2**15  # cells
_FORMULA = re.compile(r"\s*[=+\-@\uff1d\uff0b\uff0d\uff20]|[\t\r]")


class StreamedFile(StreamingResponse):
    """Its source is closed as soon as the client has left."""

    def __init__(self, pieces: AsyncGenerator[bytes, None], stem: str, form: str) -> None:
        super().__init__(pieces, headers=_headers(stem, form))
        self._pieces = pieces

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async with contextlib.aclosing(self._pieces):
            await self.stream_response(send)


def as_file(content: bytes, stem: str, form: str) -> Response:
    return Response(content, headers=_headers(stem, form))


def _headers(stem: str, form: str) -> dict[str, str]:
    media_type = MEDIA_TYPES[form] + "; charset=utf-8" * (form == "csv")
    return {"content-type": media_type, "content-disposition": f'attachment; filename="{stem}.{form}"'}


async def download(
    request: Request, stem: str, form: str, write: Callable[..., Iterator[bytes]], arrays: dict[str, Array], *more: Any
) -> Response:
    return as_file(await written(request, arrays, lambda: write(arrays, *more)), stem, form)


def as_csv(arrays: dict[str, Array]) -> Iterator[bytes]:
    """A column for each array, flattened, and two for a complex one."""
    columns: dict[str, Array] = {}
    for name, array in arrays.items():
        columns |= (
            {f"{name}_real": array.real, f"{name}_imag": array.imag} if array.dtype.kind == "c" else {name: array}
        )
    return _rows(list(columns), [column.reshape(-1, 1) for column in columns.values()])


def as_table(page: dict[str, Array], names: list[str] | None) -> Iterator[bytes]:
    """As CSV, with a row for each estimate. A network's has its `names`, and a time that a spreadsheet can read."""
    columns: dict[str, Array] = {key: page[key] for key in ("seq", "time") if key in page}
    if names is not None:
        columns["time"] = np.array([f"{each}Z" for each in (1e3 * page["time"]).round().astype("datetime64[ms]")])
    header, blocks = list(columns), [each[:, None] for each in columns.values()]
    for key in (key for key in ("x", "std") if key in page):
        values = page[key].reshape(len(page[key]), -1 if page[key].size else len(names or ()))
        labels = [f"{key}{k}" for k in range(values.shape[1])]
        if names is not None:  # a name is never to be taken for a formula
            labels = ["'" * bool(_FORMULA.match(name)) + name + " std" * (key == "std") for name in names]
        if values.dtype.kind == "c":
            values, labels = values.view(float), [f"{label}_{part}" for label in labels for part in ("real", "imag")]
        header += labels
        blocks.append(values)
    return _rows(header, blocks)


def as_npz(arrays: dict[str, Array], names: list[str] | None = None) -> Iterator[bytes]:
    np.savez(file := io.BytesIO(), allow_pickle=False, **arrays | ({"columns": np.array(names)} if names else {}))
    yield file.getvalue()


def _rows(header: list[str], blocks: list[Array]) -> Iterator[bytes]:
    """The blocks stand side by side. NaN is an empty cell."""
    step = max(_PIECE // len(header), 1)
    for start in range(0, max(len(blocks[0]), 1), step):
        writer = csv.writer(text := io.StringIO())
        if not start:
            writer.writerow(header)
        for parts in zip(*(block[start : start + step].tolist() for block in blocks), strict=True):
            writer.writerow("" if cell != cell else cell for part in parts for cell in part)
        yield text.getvalue().encode()
