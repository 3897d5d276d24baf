"""What a table's columns are for. A wide one has a column for each node, and a long one a row for each reading."""

import re
from typing import NamedTuple

import numpy as np

from sparsestream._model.errors import bad_request, brief
from sparsestream_cli._files.tables.calendar import calendar_of
from sparsestream_cli._files.tables.cells import Kind, values_of
from sparsestream_cli._files.tables.columns import TIME_NAME, Columns
from sparsestream_cli._files.tables.counters import (
    LONE_T,
    counts,
    in_order,
    is_even,
    is_row_number,
    is_unix_time,
    is_whole,
    keeps_time,
    values_in,
)

_NODE_NAME = re.compile(
    r"(node|sensor|mote|device|station|channel|probe|location|site|variable)([ _-]?(id|name|no))?|id|name|.*_id",
    re.IGNORECASE,
)
_CALENDAR = re.compile("year|month|day|hour|minute", re.IGNORECASE)
_PLAINLY_TIME = re.compile("_?time(stamp)?", re.IGNORECASE)
_FLAG_NAME = re.compile(r"flags?|(?<![a-z])(qc|qa|qf|quality|status|valid|code)(?![a-z])", re.IGNORECASE)
_MOST_CODES = 16
_VALUE_NAME = re.compile(r"_?(value|reading|measurement|val)s?( ?[(\[].*)?", re.IGNORECASE)


class Layout(NamedTuple):
    time: list[int]
    """None, one, or the parts of a date and time."""
    node: int | None
    """None for a wide table."""
    values: list[int]


def find_layout(table: Columns) -> Layout:
    time = _time(table)
    node = _node(table, time)
    others = [column for column in range(len(table.kinds)) if column not in (*time, node)]
    if table.reading.value_column:
        values = [table.find(name, "--value-column") for name in dict.fromkeys(table.reading.value_column)]
    else:
        values = [k for k in others if table.kinds[k] is Kind.NUMBER and not (time and _is_index(table, k))]
        values = [k for k in values if not _is_flag(table, k)] or values
        if node is not None or "_value" in (table.header or ()):  # InfluxDB numbers its series in another column
            values = _named(table, _VALUE_NAME, values) or values
    if not values or set(values) - set(others):
        got = "none besides its times and nodes"
        raise bad_request(table.grid.source, "a column of readings", got, "See --time-column and --node-column")
    if node is not None and not time:
        advice = "Name it with --time-column, or pass --node-column none"
        raise bad_request(table.grid.source, f"a time column beside {brief(table.name(node))}", "none", advice)
    return Layout(time, node, values)


def _time(table: Columns) -> list[int]:
    if (wanted := table.reading.time_column) is not None:
        return [] if wanted == "none" else [table.find(wanted, "--time-column")]
    numeric = [k for k, kind in enumerate(table.kinds) if kind is Kind.NUMBER]
    if epochs := _named(table, re.compile("epoch", re.IGNORECASE), numeric):  # nodes share it, and not their clocks
        return epochs[:1]
    if parts := calendar_of(table):
        return list(parts.values())
    times = [k for k, kind in enumerate(table.kinds) if kind is Kind.TIME]
    changing = [k for k in times if len({*table.cells(k)} - {""}) > 1]  # unlike a query's bounds, or a run's start
    if times and (changing or not _named(table, TIME_NAME, numeric)):
        return (_named(table, _PLAINLY_TIME, changing) or changing or times)[:1]
    return _numeric_time(table, numeric) or times[:1]


def _numeric_time(table: Columns, numeric: list[int]) -> list[int]:
    named = _named(table, TIME_NAME, numeric)
    doubted = [k for k in _named(table, LONE_T, named) if not _runs_like_time(table, k)]
    if found := [k for k in named if k not in doubted]:
        return [min(found, key=lambda k: table.name(k).startswith("T") and bool(LONE_T.fullmatch(table.name(k))))]
    if len(numeric) < 2 or _named(table, TIME_NAME, [k for k, kind in enumerate(table.kinds) if kind is Kind.TEXT]):
        return []
    first = values_in(table, 0)
    found = [k for k in numeric if keeps_time(table, k)]
    if numeric[0] == 0 and (counts(table, 0) or is_unix_time(first) or is_row_number(table, 0)):
        found.append(0)
    return found[:1]


def _runs_like_time(table: Columns, column: int) -> bool:
    """In order, or even once sorted, or shared by the nodes of a long table."""
    values = values_in(table, column)
    cells = table.cells(column)
    if len(values) < 2 or in_order(values) or is_even(np.diff(np.sort(values))):
        return True
    texts = [table.cells(k) for k, kind in enumerate(table.kinds) if kind is Kind.TEXT]
    shared = any(len(set(cells)) < 0.9 * len(cells) < len(set(zip(cells, text, strict=True))) for text in texts)
    return shared or bool(_named(table, _NODE_NAME, list(range(len(table.kinds)))))


def _node(table: Columns, time: list[int]) -> int | None:
    if (wanted := table.reading.node_column) is not None:
        return None if wanted == "none" else table.find(wanted, "--node-column")
    others = [k for k in range(len(table.kinds)) if k not in time and table.kinds[k] is not Kind.TIME]
    labels = [k for k in others if table.kinds[k] is not Kind.NUMBER or is_whole(table, k)]
    times = [tuple(row.cells[k] for k in time) for row in table.rows if any(row.cells)]
    times_repeat = bool(time) and len(set(times)) < 0.9 * len(times)
    distinct = {column: len(set(table.cells(column))) for column in labels}
    for column in sorted(_named(table, _NODE_NAME, labels), key=lambda k: not 1 < distinct[k] < len(times)):
        if len(others) > 1 and (times_repeat or distinct[column] < len(times)):
            return column
    if not times_repeat:
        if time and len(others) == 2 and labels == others[:1] and 1 < distinct[labels[0]] <= len(times) / 3:
            return labels[0]
        return None
    for column in labels:  # with no telling name, it is the one that tells the rows of one time apart
        nodes = [row.cells[column] for row in table.rows if any(row.cells)]
        if len(set(nodes)) <= len(nodes) / 2 and len(set(zip(times, nodes, strict=True))) > 0.98 * len(nodes):
            return column
    if len(others) == 1:
        advice = "Pass --node-column none if they are all one node's"
        raise bad_request(table.grid.source, "a column that names the node", "several readings at one time", advice)
    return None


def _named(table: Columns, pattern: re.Pattern[str], among: list[int]) -> list[int]:
    return [column for column in among if pattern.fullmatch(table.name(column))]


def _is_index(table: Columns, column: int) -> bool:
    """A row number, a second clock or a part of the date, as exports add beside the time."""
    return bool(_CALENDAR.fullmatch(table.name(column))) or is_row_number(table, column) or keeps_time(table, column)


def _is_flag(table: Columns, column: int) -> bool:
    """A few whole codes, under a name that says so or that adds a word to a column of real readings."""
    if not (table.header and _holds_codes(table, column)):
        return False
    name = table.name(column)
    words = {name[:at] for at in range(1, len(name)) if name[at] in "_-. " and not name[at + 1 :].isdecimal()}
    bases = [k for k, other in enumerate(table.header) if other in words or name in (f"q{other}", f"Q{other}")]
    return bool(_FLAG_NAME.search(name)) or any(not _holds_codes(table, k) for k in bases)


def _holds_codes(table: Columns, column: int) -> bool:
    cells = set(table.cells(column))
    return len(cells) <= _MOST_CODES and all(value % 1 == 0 for cell in cells for value in values_of(cell).values())
