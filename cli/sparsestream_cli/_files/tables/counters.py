"""Tells the columns that count time or rows from those that hold readings, by how their numbers run."""

import re
from collections.abc import Iterator

import numpy as np

from sparsestream._model.arrays import Array
from sparsestream_cli._files.tables.cells import Kind, values_of
from sparsestream_cli._files.tables.columns import TIME_NAME, Columns

# With no unit of time, it is as often a temperature.
LONE_T = re.compile(r"t( ?[(\[](?!(m?s|sec|min|h)[)\]]).*)?", re.IGNORECASE)
_ROW_NUMBERS = re.compile(r"|unnamed: \d+|id|#|no|nr|row|record|index", re.IGNORECASE)
_TIME_WORD = re.compile(r"(?<![a-z])(time(stamp)?|ts|date|elapsed|epoch|unix|year)(?![a-z])|_at$", re.IGNORECASE)
_FEWEST = 4  # rows that show a pattern
_EARLIEST, _LATEST = 1e9, 4e9  # Unix times


def is_row_number(table: Columns, column: int) -> bool:
    if not (table.header and _ROW_NUMBERS.fullmatch(table.header[column])):
        return False
    values = values_in(table, column)
    distinct = _FEWEST <= len(values) == len(set(values[~np.isnan(values)]))  # filtered or sorted rows keep theirs
    return counts(table, column) or (distinct and is_whole(table, column))


def keeps_time(table: Columns, column: int) -> bool:
    """Whether any two of its name, its order and its size say so."""
    name = table.name(column)
    if LONE_T.fullmatch(name):
        return counts(table, column)
    named = bool(TIME_NAME.fullmatch(name) or _TIME_WORD.search(name))
    if not (named or next(_values(table, column), 0) > _EARLIEST):  # which spares parsing every sensor's column
        return False
    values = values_in(table, column)
    if len(values) < _FEWEST or np.isnan(values).any():
        return False
    return named + in_order(values) + is_unix_time(values) > 1


def values_in(table: Columns, column: int) -> Array:
    return np.fromiter(_values(table, column), float)


def _values(table: Columns, column: int) -> Iterator[float]:
    """With NaN for what is no number. Either decimal mark will do to see how they run."""
    values = (values_of(row.cells[column]) for row in table.rows if any(row.cells))
    return (value.get(".", value.get(",", np.nan)) for value in values)


def in_order(values: Array) -> bool:
    steps = np.diff(values[~np.isnan(values)])
    return bool((steps > 0).any() != (steps < 0).any())


def is_even(steps: Array) -> bool:
    """Whether they go up by one amount, perhaps with some left out."""
    return bool(len(steps) and (steps > 0).all() and np.isclose(steps, np.median(steps), rtol=1e-6).mean() > 0.8)


def is_whole(table: Columns, column: int) -> bool:
    return all(cell.isdecimal() for cell in set(table.cells(column)) if cell)


def is_unix_time(values: Array) -> bool:
    """In seconds, or down to nanoseconds, between 2001 and 2096."""
    return any(unit * _EARLIEST < values.min() < values.max() < unit * _LATEST for unit in (1, 1e3, 1e6, 1e9))


def counts(table: Columns, column: int) -> bool:
    """Whether it has no gap, and goes up in equal steps."""
    steps = np.diff(values_in(table, column))
    if len(steps) + 1 < _FEWEST:
        return False
    is_long = len(table.kinds) > column + 2 and (table.kinds[column + 1] is Kind.TEXT or is_whole(table, column + 1))
    return is_even(steps[steps != 0] if is_long and (steps == 0).mean() > 0.4 else steps)
