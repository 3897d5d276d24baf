"""From a table's time columns to frames."""

import re
import unicodedata
import warnings
from datetime import UTC, datetime, timedelta, timezone
from typing import NamedTuple

import numpy as np
from dateutil import parser

from sparsestream._model.arrays import Array
from sparsestream_cli._files.tables.calendar import calendar_of, seconds_into_day, texts_of
from sparsestream_cli._files.tables.cells import ZONES, Kind, is_clock, kind_of, spelt
from sparsestream_cli._files.tables.columns import Columns

_DAY = 86_400.0
_EITHER_WAY = re.compile(r"(\d\d?)([-/.])(\d\d?)\2\d{2,4}")
_ISO = re.compile(r"\d{4}-\d\d(-\d\d|$)")
_PACKED_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(([01]\d|2[0-3])([0-5]\d){0,2})?")
_DAYS_END = re.compile(r"(?<![\d:+-])24(?=:00(?!:0*[1-9]))")
_ORIGIN = datetime(1970, 1, 1, tzinfo=UTC)


class Timeline(NamedTuple):
    frames: Array
    """Each row's frame."""
    seqs: Array
    """Each frame's `seq`. It jumps where time does."""
    times: Array | None = None
    """Each frame's: in seconds for dates, and otherwise in the column's own unit."""
    step: float | None = None
    """The usual wait between them."""


def timeline(table: Columns, columns: list[int], shared: bool) -> Timeline:
    """With `shared`, rows of one time are one frame. Also respells the rows' times in the one usual way.

    `columns` is none, one, or the parts of a date and time.
    """
    if not columns:
        return Timeline(np.arange(len(table.rows)), np.arange(len(table.rows)))
    step = table.reading.step
    first = columns[0]
    parts = calendar_of(table) if len(columns) > 1 else {}
    if not parts and all(_PACKED_DATE.fullmatch(cell) for cell in table.cells(first)):
        dates = {cell: _unpacked(table, first, cell) for cell in set(table.cells(first))}
        return _framed(_seconds(table.cells(first), dates), step, shared)
    if not parts and table.kinds[first] is Kind.NUMBER:
        times = table.numbers([first])[:, 0]
        for row, time in zip(table.rows, times.tolist(), strict=True):
            if np.isnan(time):
                raise table.refuse(first, row.cells[first], "a time")
            row.cells[first] = row.cells[first] if row.cells[first].isdecimal() else spelt(time)
        return _framed(times, step, shared)
    texts = texts_of(table, parts) if parts else table.cells(first)
    readings = [_dates(table, first, texts, day_first) for day_first in _day_first(table, texts)]
    timelines = [_framed(_seconds(texts, dates) + seconds_into_day(table, parts), step, shared) for dates in readings]
    if len(readings) == 1:
        _respell(table, columns, texts, readings[0])
    elif not all(map(np.array_equal, *(each[:2] for each in timelines))):
        advice = "Pass --dates day-first or month-first"
        raise table.refuse(first, table.rows[-1].cells[first], "dates that show which part is the month", advice)
    return timelines[0]


def _framed(times: Array, step: float | None, shared: bool) -> Timeline:
    if step is not None:
        times = np.floor((times - times.min()) / step + 1e-6)
    if shared:
        ticks, frames = np.unique(times, return_inverse=True)
    else:
        order = np.argsort(times, kind="stable")
        ticks = times[order]
        frames = np.argsort(order)
    waits = np.diff(ticks)
    usual = 1 if step is not None or not waits.any() else np.quantile(waits[waits > 0], 0.5, method="lower")
    jumps = np.clip(np.floor(waits / usual + 0.501), 1, 2**20).astype(np.int64)
    return Timeline(frames, np.r_[0, jumps.cumsum()], ticks * (step or 1), float(step or usual))


def _unpacked(table: Columns, column: int, cell: str) -> datetime:
    try:
        return datetime.fromisoformat(f"{cell[:8]}T{cell[8:]:0<6}")
    except ValueError:
        raise table.refuse(column, cell, "a date like the others") from None


def _day_first(table: Columns, texts: list[str]) -> list[bool]:
    """The ways of reading 01/02/2024 that the column allows."""
    parts = {found.groups() for text in set(texts) if (found := _EITHER_WAY.match(text))}
    if table.reading.dates is not None or not parts:
        return [table.reading.dates == "day-first"]
    if any(int(second) > 12 for _, _, second in parts):
        return [False]
    return [True] if any(int(first) > 12 or mark == "." for first, mark, _ in parts) else [True, False]


def _dates(table: Columns, column: int, texts: list[str], day_first: bool) -> dict[str, datetime]:
    dates = {}
    for row, text in zip(table.rows, texts, strict=True):
        if text not in dates:
            try:
                dates[text] = _date(unicodedata.normalize("NFKC", text), day_first)
            except (ValueError, OverflowError):
                advice = "If this is no time column, pass --time-column"
                if table.header is None and row is table.rows[0]:
                    advice = "If this row holds the columns' names, pass --header"
                raise table.refuse(column, row.cells[column], "a time like the others", advice) from None
    return dates


def _date(text: str, day_first: bool) -> datetime:
    if kind_of(text) is not Kind.TIME:
        raise ValueError(text)
    if _DAYS_END.search(text):
        return _date(_DAYS_END.sub("00", text), day_first) + timedelta(days=1)
    local, _, zone = text.rpartition(" ")
    if (hours := ZONES.get(zone.upper())) is not None:
        return _date(local, day_first).replace(tzinfo=timezone(timedelta(hours=hours)))
    try:
        return datetime.fromisoformat(text)
    except ValueError:
        either = _EITHER_WAY.match(text)
    if either and int(either[3 if day_first else 1]) > 12:  # dateutil would swap the two, and say nothing
        raise ValueError(text)
    with warnings.catch_warnings(action="ignore"):
        date: datetime = parser.parse(text, default=datetime(1970, 1, 1), dayfirst=day_first and bool(either))
    return date


def _seconds(texts: list[str], dates: dict[str, datetime]) -> Array:
    since = {text: (date.replace(tzinfo=date.tzinfo or UTC) - _ORIGIN).total_seconds() for text, date in dates.items()}
    seconds = np.array([since[text] for text in texts])
    return np.asarray(np.unwrap(seconds, period=_DAY)) if is_clock(texts[0]) else seconds


def _respell(table: Columns, columns: list[int], texts: list[str], dates: dict[str, datetime]) -> None:
    """As ISO 8601, unless they are already."""
    if is_clock(texts[0]):
        return
    only_days = len(columns) > 1 or not any(
        ":" in text or date.hour or date.minute or date.second for text, date in dates.items()
    )
    for row, text in zip(table.rows, texts, strict=True):
        if not _ISO.match(text):
            is_days_end = only_days and bool(_DAYS_END.search(text))  # its clock's column still says 24:00
            row.cells[columns[0]] = str(dates[text].date() - timedelta(is_days_end) if only_days else dates[text])
