"""What a table's columns are for. A wide one has a column for each node, and a long one a row for each reading."""

import re
from typing import NamedTuple

import numpy as np

from sparsestream._protocol.errors import bad_request, brief
from sparsestream_clients._files.messages import note
from sparsestream_clients._files.tables.cells import Kind, values_of
from sparsestream_clients._files.tables.columns import TIME_NAME, Columns
from sparsestream_clients._files.tables.times import is_clock

_NODE_NAME = re.compile(
    r"(node|sensor|mote|device|station|channel|probe|location|site|variable)([ _-]?(id|name|no))?|id|name|.*_id",
    re.IGNORECASE,
)
_CALENDAR = re.compile("year|month|day|hour|minute", re.IGNORECASE)
_ROW_NUMBERS = "", "id", "#", "no", "row", "record"
_VALUE_NAME = re.compile(r"(value|reading|measurement|val)s?( ?[(\[].*)?", re.IGNORECASE)


class Layout(NamedTuple):
    time: list[int]
    """None, one, or a date and a clock."""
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
        if node is not None:
            values = _named(table, _VALUE_NAME, values) or values
        if left := [table.name(k) for k in others if k not in values and table.kinds[k] is not Kind.TIME]:
            note(f"{table.grid.source}: no readings are taken from {brief(left)}. Choose with --value-column.")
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
    times = [k for k, kind in enumerate(table.kinds) if kind is Kind.TIME]
    firsts = {k: next(filter(None, table.cells(k))) for k in times}
    days, clocks = [k for k in times if ":" not in firsts[k]], [k for k in times if is_clock(firsts[k])]
    if days and clocks:
        return [days[0], clocks[0]]
    if len(parts := _named(table, _CALENDAR, numeric)) > 1 and not times:
        advice = "Join them into one column, or name one with --time-column and the readings with --value-column"
        raise bad_request(table.grid.source, "the time in one column", [table.name(k) for k in parts], advice)
    if found := times or _named(table, TIME_NAME, numeric):
        return found[:1]
    if named := _named(table, TIME_NAME, [k for k, kind in enumerate(table.kinds) if kind is Kind.TEXT]):
        note(f"{table.grid.source}: {brief(table.name(named[0]))} is not read as times, so rows count as even steps.")
        return []
    if numeric[:1] == [0] and len(numeric) > 1 and (_counts(table, 0) or _is_unix_time(table, 0)):
        note(f"{table.grid.source}: the first column is taken for time. If it is a node, pass --time-column none.")
        return [0]
    return []


def _node(table: Columns, time: list[int]) -> int | None:
    if (wanted := table.reading.node_column) is not None:
        return None if wanted == "none" else table.find(wanted, "--node-column")
    others = [k for k in range(len(table.kinds)) if k not in time and table.kinds[k] is not Kind.TIME]
    labels = [k for k in others if table.kinds[k] is not Kind.NUMBER or _is_whole(table, k)]
    times = [tuple(row.cells[k] for k in time) for row in table.rows if any(row.cells)]
    times_repeat = bool(time) and len(set(times)) < 0.9 * len(times)
    distinct = {column: len(set(table.cells(column))) for column in labels}
    for column in sorted(_named(table, _NODE_NAME, labels), key=lambda k: not 1 < distinct[k] < len(times)):
        if len(others) > 1 and (times_repeat or distinct[column] < len(times)):
            return column
    if not times_repeat:
        if time and len(others) == 2 and labels == others[:1] and 1 < distinct[labels[0]] <= len(times) / 3:
            note(f"{table.grid.source}: {brief(table.name(labels[0]))} is taken to name the nodes. See --node-column.")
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


def _is_whole(table: Columns, column: int) -> bool:
    return all(cell.isdecimal() for cell in set(table.cells(column)) if cell)


def _is_index(table: Columns, column: int) -> bool:
    """A row number or a second clock, as exports add beside the time."""
    named = TIME_NAME.fullmatch(table.name(column)) or (table.header and table.header[column].lower() in _ROW_NUMBERS)
    return bool(named) and _counts(table, column)


def _is_unix_time(table: Columns, column: int) -> bool:
    """In seconds or milliseconds, between 2001 and 2096."""
    values = [values_of(row.cells[column]).get(".", 0) for row in table.rows if any(row.cells)]
    return any(unit * 1e9 < min(values) < max(values) < unit * 4e9 for unit in (1, 1000))


def _counts(table: Columns, column: int) -> bool:
    """Whether it has no gap, and goes up in equal steps, perhaps with some left out."""
    values = [values_of(row.cells[column]) for row in table.rows if any(row.cells)]
    if len(values) < 4 or not all(values):
        return False
    steps = np.diff([value.get(".", value.get(",", 0)) for value in values])
    usual = np.median(steps[steps > 0]) if (steps > 0).any() else np.inf
    is_long = len(table.kinds) > column + 2 and (table.kinds[column + 1] is Kind.TEXT or _is_whole(table, column + 1))
    moves = steps[steps != 0] if is_long and (steps == 0).mean() > 0.4 else steps
    return bool(len(moves) and (moves > 0).all() and np.isclose(moves, usual, rtol=1e-6).mean() > 0.8)
