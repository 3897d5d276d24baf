"""From an xlsx workbook to rows of cells."""

import datetime
import io
import warnings
import zipfile
from pathlib import Path
from typing import Any

import openpyxl

from sparsestream._model.errors import SparseStreamError, bad_request
from sparsestream_cli._files.messages import check_size
from sparsestream_cli._files.tables.cells import Kind, kind_of, values_of
from sparsestream_cli._files.tables.grid import Grid, Row, tidy
from sparsestream_cli._files.tables.text import MOST_BYTES

_MOST_CELLS = 20_000_000


def read_workbook(data: bytes, path: Path, sheet: str | None) -> Grid:
    """The sheet that is named, or the only one with numbers in it. A formula gives its saved result."""
    try:
        grids = _sheets(io.BytesIO(data), path)
    except SparseStreamError:
        raise
    except Exception as error:  # a damaged workbook fails in openpyxl in many ways
        raise bad_request(
            path, "an xlsx workbook", f"something unreadable ({error})", "Save it as xlsx or CSV"
        ) from None
    if sheet is not None:
        if sheet not in grids:
            raise bad_request("--sheet", f"one of {list(grids)}", repr(sheet))
        return grids[sheet]
    tables = [name for name, grid in grids.items() if _has_numbers(grid)] or list(grids)[:1]
    if len(tables) != 1:
        raise bad_request(path, "one sheet of readings", tables, "Choose with --sheet")
    return grids[tables[0]]


def _sheets(file: io.BytesIO, path: Path) -> dict[str, Grid]:
    with zipfile.ZipFile(file) as archive:
        check_size(f"{path}, unzipped,", sum(part.file_size for part in archive.infolist()), MOST_BYTES, "bytes")
    grids = {}
    count = 0
    with warnings.catch_warnings(action="ignore"):  # of styles, which are not read
        for sheet in openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets:
            sheet.reset_dimensions()  # some programs state them wrongly
            grids[sheet.title] = grid = Grid(f"{path.name}, sheet {sheet.title!r}", [])
            for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
                check_size(path, count := count + len(values) + 1, _MOST_CELLS, "cells")
                grid.rows.append(Row(line, [_as_text(value) for value in values]))
    return grids


def _as_text(value: Any) -> str:
    if isinstance(value, datetime.timedelta):
        value = value.total_seconds()
    if isinstance(value, float):  # a fourth decimal keeps 1.234 from passing for a thousand
        text = repr(value).removesuffix(".0")
        return text + "0" if len(set(values_of(text).values())) > 1 else text
    return "" if value is None else tidy(str(value))


def _has_numbers(grid: Grid) -> bool:
    return sum(any(kind_of(cell) is Kind.NUMBER for cell in row.cells) for row in grid.rows[:200]) > 1
