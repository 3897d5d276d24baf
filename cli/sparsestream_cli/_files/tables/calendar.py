"""A time that is spread over several columns, such as a year, a month, a day and an hour."""

import re
from datetime import date, timedelta

import numpy as np
from dateutil import parser

from sparsestream._model.arrays import Array
from sparsestream._model.errors import bad_request, brief
from sparsestream_cli._files.tables.cells import Kind, is_clock
from sparsestream_cli._files.tables.columns import Columns
from sparsestream_cli._files.tables.counters import is_whole, values_in

_NAMES = {
    "date": "date|datum|fecha|yyyymmdd",
    "year": "year|yr|yy|yyyy|jahr|año|année",
    "month": "month|mon?|mm|monat|mes|mois",
    "day": "day|d[dy]|tag|d[ií]a|jour|doy|[jy]day|day.?of.?year|julian.?day",
    "hour": "hour|h[hr]?|hhmm|hrmn|hour.?ending|stunde|hora|heure",
    "minute": "minute|min|m[imn]?",
    "second": "second|sec|ss?",
    "unclear": "time|hours|minutes?",
}
_ALSO_READINGS = "mm", "min", "h", "m", "s"
_MOST = {"month": 12, "hour": 24, "minute": 60, "second": 61}
_MONTHS = parser.parserinfo()
_DOTTED_CLOCK = re.compile(r"[0-2]?\d\.[0-5]\d\.[0-5]\d")


def calendar_of(table: Columns) -> dict[str, int]:
    """The column of each unit, largest first. Empty unless it takes several to tell the time."""
    firsts = {k: next(filter(None, table.cells(k))) for k, kind in enumerate(table.kinds) if kind is Kind.TIME}
    days = [k for k, cell in firsts.items() if ":" not in cell] or _named(table, "date")
    clocks = [k for k, cell in firsts.items() if is_clock(cell)]
    clocks += [k for k in days[1:] if all(map(_DOTTED_CLOCK.fullmatch, filter(None, table.cells(k))))]
    if days and clocks and (days[0] in firsts or len(table.cells(days[0])[0]) == len("20240131")):
        return {"date": days[0], "clock": clocks[0]}
    if min(firsts, default=None) not in (None, *days, *clocks):
        return {}
    if days and len(set(table.cells(days[0]))) >= 0.9 * len(table.rows):  # the dates alone tell the rows apart
        return {}
    parts = {"date": days[0]} if days else _chain(table, {}, "year", "month", "day")
    if parts.keys() == {"year"}:
        parts = _chain(table, parts, "day")
    if parts.keys() & {"date", "day"}:
        parts = parts | {"clock": clocks[0]} if clocks else _chain(table, parts, "hour", "minute", "second")
    if not (clocks or "hour" in parts):
        units = ("hour", "unclear") if days or len(parts) > 1 else ("year", "month", "day", "hour", "minute")
        loose = {k for unit in units for k in _named(table, unit) if len(table.name(k)) > 1} - {*parts.values()}
        if (loose and len(found := loose | {*parts.values()}) > 1) or (found := _unnamed_date(table)):
            advice = "Name them year, month, day, hour and minute, or pass --time-column and --value-column"
            names = [table.name(k) for k in sorted(found)]
            raise bad_request(
                table.grid.source, "the time in one column, or in parts from the year down", names, advice
            )
    return parts if len(parts) > 1 else {}


def texts_of(table: Columns, parts: dict[str, int]) -> list[str]:
    """Each row's date, with its clock if it has one."""
    days = _days(table, parts)
    if "clock" not in parts:
        return days
    clocks = (cell if ":" in cell else cell.replace(".", ":") for cell in table.cells(parts["clock"]))
    return [f"{day} {clock}" for day, clock in zip(days, clocks, strict=True)]


def _days(table: Columns, parts: dict[str, int]) -> list[str]:
    """With no month, the day is that of the year."""
    columns = [parts[unit] for unit in ("date", "year", "month", "day") if unit in parts]
    if table.kinds[columns[0]] is Kind.TIME:
        return table.cells(columns[0])
    days: dict[tuple[str, ...], str] = {}
    keys = list(zip(*map(table.cells, columns), strict=True))
    for row, key in zip(table.rows, keys, strict=True):
        try:
            days[key] = days.get(key) or str(_day(key, "month" in parts))
        except (ValueError, OverflowError):
            raise bad_request(table.grid.at(row), "a date", brief(key), "If it is none, pass --time-column") from None
    return [days[key] for key in keys]


def seconds_into_day(table: Columns, parts: dict[str, int]) -> Array:
    seconds = np.zeros(len(table.rows))
    for unit, length in ("hour", 3600), ("minute", 60), ("second", 1):
        if unit in parts:
            values, most = table.numbers([parts[unit]])[:, 0], _MOST[unit]
            if unit == "hour" and "minute" not in parts and values.max() >= 100:  # loggers write 13:30 as 1330
                values = np.where(values % 100 < 60, values // 100 + values % 100 / 60, np.nan)
            if len(wrong := np.flatnonzero(~((values >= 0) & (values <= most)))):
                raise table.refuse(parts[unit], table.cells(parts[unit])[wrong[0]], f"the {unit}, from 0 to {most}")
            seconds += np.round(length * values, 6)
    return seconds


def _day(cells: tuple[str, ...], has_month: bool) -> date:
    numbers = [_MONTHS.month(cell) or int(re.sub(r"[.,]0*$", "", cell)) for cell in cells]
    if len(numbers) == 1:
        return date.fromisoformat(str(numbers[0]))
    year = numbers[0] + (0 if numbers[0] > 99 else 1900 if numbers[0] > 68 else 2000)  # as POSIX has it
    if has_month:
        return date(year, *[*numbers, 1][1:3])
    if (day := date(year, 1, 1) + timedelta(numbers[1] - 1)).year != year:
        raise ValueError(day)
    return day


def _named(table: Columns, unit: str) -> list[int]:
    name = re.compile(rf"#?(?:utc_|local_)?(?:{_NAMES[unit]})(?:[ _]?utc| ?[(\[].*)?", re.IGNORECASE)
    kinds = (Kind.NUMBER, Kind.TEXT) if unit == "month" else (Kind.NUMBER,)
    found = [k for k, kind in enumerate(table.kinds) if kind in kinds and name.fullmatch(table.name(k))]
    return [k for k in found if table.name(k).lower() not in _ALSO_READINGS or _is_within(table, k, 0, _MOST[unit])]


def _chain(table: Columns, parts: dict[str, int], *units: str) -> dict[str, int]:
    """With these units added, up to the first that has no column."""
    for unit in units:
        if not (free := [k for k in _named(table, unit) if k not in parts.values()]):
            break
        parts = parts | {unit: free[0]}
    return parts


def _unnamed_date(table: Columns) -> set[int]:
    ranges = (1900, 2100), (1, 12), (1, 31)
    is_date = not table.header and len(table.kinds) > 3 and all(_is_within(table, k, *ranges[k]) for k in range(3))
    return {0, 1, 2} if is_date else set()


def _is_within(table: Columns, column: int, low: int, high: int) -> bool:
    return is_whole(table, column) and all(low <= value <= high for value in values_in(table, column))
