"""Finds the table in a grid: its header, its rows of data, and what each column holds."""

import math
import re
from collections import Counter
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sparsestream._model.arrays import Array
from sparsestream._model.errors import bad_request, brief
from sparsestream_cli._files.messages import note
from sparsestream_cli._files.options import Reading
from sparsestream_cli._files.tables.cells import PLAIN, Kind, decimal_marks, kind_of, values_of
from sparsestream_cli._files.tables.grid import INTEL_COLUMNS, Grid, Row

TIME_NAME = re.compile(
    r"(unix|elapsed|local)?[ _]?(t|ts|time|time_?stamp|date|date[ _/]?time|epoch|seq|frame|step|sample|index|"
    r"millis|micros|ms|uptime|"
    r"seconds?|minutes?|hours?|days?|zeit|datum|temps|fecha)([ _](s|ms|sec|min|utc))?( ?[(\[].*)?",
    re.IGNORECASE,
)
_SUMMARY = re.compile(r"(grand )?(totals?|sum|summe|mean|average|avg|min|max)\b:?", re.IGNORECASE)
_PREAMBLE, _SAMPLED = 100, 2000  # rows


@dataclass(frozen=True)
class Columns:
    grid: Grid
    header: list[str] | None
    rows: list[Row]
    """All of one width. Rows of bare separators are still among them."""
    kinds: list[Kind]
    reading: Reading

    def name(self, column: int) -> str:
        return self.header[column] if self.header and self.header[column] else f"column {column + 1}"

    def cells(self, column: int) -> list[str]:
        return self._by_column[column]

    @cached_property
    def _by_column(self) -> list[list[str]]:
        return [list(cells) for cells in zip(*(row.cells for row in self.rows), strict=True)]

    def find(self, wanted: str, flag: str) -> int:
        names = [self.name(column).casefold() for column in range(len(self.kinds))]
        if wanted.casefold() in names:
            return names.index(wanted.casefold())
        if wanted.isdecimal() and 1 <= int(wanted) <= len(names):
            return int(wanted) - 1
        raise bad_request(flag, f"one of {brief(self.header or [])}, or a number from 1 to {len(names)}", repr(wanted))

    def refuse(self, column: int, cell: str, expected: str, advice: str = "") -> Exception:
        row = next(row for row in self.rows if row.cells[column] == cell)
        return bad_request(f"{self.grid.at(row)}, {brief(self.name(column))}", expected, brief(cell), advice)

    def numbers(self, columns: list[int]) -> Array:
        """(rows, columns), with NaN for a gap."""
        cells = [self.cells(column) for column in columns]
        mark = {"point": ".", "comma": ",", None: None}[self.reading.decimal]
        marks = {mark} if mark else decimal_marks([cell for each in cells for cell in each])
        plain = PLAIN[min(marks)] if len(marks) == 1 else None
        numbers = np.empty((len(self.rows), len(columns)))
        for k, (column, each) in enumerate(zip(columns, cells, strict=True)):
            known = {
                cell: float(cell.replace(",", "."))
                if plain and plain.fullmatch(cell)
                else self._number(column, cell, marks)
                for cell in dict.fromkeys(each)
            }
            numbers[:, k] = [known[cell] for cell in each]
        numbers[np.isin(numbers, [values_of(gap).get(".", math.nan) for gap in self.reading.missing or []])] = math.nan
        return numbers

    def _number(self, column: int, cell: str, marks: set[str]) -> float:
        gaps = self.reading.missing or []
        if cell in gaps or kind_of(cell) is Kind.GAP:
            return math.nan
        values = values_of(cell)
        if not marks:  # programs write 1.234 with a point; semicolons make room for a comma
            marks = {"."} if "." in cell else {","} if self.grid.separator == ";" else {".", ","}
        options = {value for mark, value in values.items() if mark in marks}
        if len(options) > 1:
            raise self.refuse(column, cell, "a number with a clear decimal mark", "Pass --decimal point or comma")
        if not options or not abs(value := options.pop()) < 1e150:
            raise self.refuse(column, cell, "a number", "If it marks a gap, pass it as --missing")
        return value


def find_columns(grid: Grid, reading: Reading) -> Columns:
    top, body = _past_settings(grid.rows, reading)
    kinds = _kinds(grid.rows[body:], reading)
    if Kind.NUMBER not in kinds:
        lines = sum(any(row.cells) for row in grid.rows)
        got = ["an empty file", "only a header", "no column of numbers (see --separator)"][min(lines, 2)]
        raise bad_request(grid.source, "rows of readings", got)
    header, start = _header(grid.rows[top:], kinds, reading.header)
    start += top
    if skipped := [row for row in grid.rows[:start] if row is not header and any(row.cells)]:
        note(f"{grid.source}: skipped {len(skipped)} line(s) above the readings, from {brief(skipped[0].cells)}.")
    names = INTEL_COLUMNS if grid.separator == "intel" else header and header.cells
    rows = _without_footer(grid, [row for row in grid.rows[start:] if row.cells != names], kinds, reading)
    if names and grid.separator and {len(row.cells) for row in rows} == {len(names) + 1} and _are_labels(rows):
        names = ["", *names]  # R does not name its column of row labels
    rows = _of_one_width(grid, rows, names)
    width = len(rows[0].cells)
    names = names and [*names, *[""] * width][:width]
    used = [k for k in range(width) if (names and names[k]) or any(row.cells[k] for row in rows)]
    if not names:  # an empty column between others is a silent node
        used = list(range(used[0], used[-1] + 1))
    if len(used) < width:
        rows = [Row(line, [cells[k] for k in used]) for line, cells in rows]
        names = names and [names[k] for k in used]
    return Columns(grid, names or None, rows, _kinds(rows, reading), reading)


def _kinds(rows: list[Row], reading: Reading) -> list[Kind]:
    """What most of each column's cells are. Only rows with a number or a time have a say."""
    counts: list[Counter[Kind]] = [Counter() for _ in range(max((len(row.cells) for row in rows), default=0))]
    gaps = reading.missing or []
    stride = len(rows) // _SAMPLED + 1
    for row in rows[::stride]:
        kinds = [Kind.GAP if cell in gaps else kind_of(cell) for cell in row.cells]
        if Kind.NUMBER in kinds or Kind.TIME in kinds:
            for count, kind in zip(counts, kinds, strict=False):
                count[kind] += 1
    for column, count in enumerate(counts):  # a node that seldom reports can slip through the sample
        if stride > 1 and count.keys() <= {Kind.GAP}:
            count.update(kind_of(row.cells[column]) for row in rows[_PREAMBLE:] if column < len(row.cells))
    held = Kind.NUMBER, Kind.TIME, Kind.TEXT
    return [max(held, key=count.__getitem__) if count.keys() - {Kind.GAP} else Kind.GAP for count in counts]


def _past_settings(rows: list[Row], reading: Reading) -> tuple[int, int]:
    """Where the table starts, and where its rows become regular. An instrument's settings above it hold numbers too."""
    head = rows[:_SAMPLED]
    kinds = _kinds(head[len(head) // 2 :], reading)
    typed = {k: kind for k, kind in enumerate(kinds) if kind in (Kind.NUMBER, Kind.TIME)}

    def fits(row: Row) -> bool:
        found = {k: kind for k in typed if k < len(row.cells) and (kind := kind_of(row.cells[k])) is not Kind.GAP}
        return bool(found) and found.items() <= typed.items() and not any(row.cells[len(kinds) :])

    def is_names(row: Row) -> bool:
        return len({cell for cell in row.cells if kind_of(cell) is Kind.TEXT}) >= max(len(typed), 2)

    body = next((k for k in range(len(head) - 2) if all(map(fits, head[k : k + 3]))), 0)
    top = max((k + 1 for k in range(body) if {Kind.NUMBER, Kind.TIME} & {*map(kind_of, head[k].cells)}), default=0)
    if top and Kind.NUMBER in typed.values():
        last, above = head[top - 1], [row.cells for row in head[:top]]
        is_apart = head[top].line > last.line + 1 or not any(head[top].cells)
        is_setting = is_apart if fits(last) else not (TIME_NAME.fullmatch(last.cells[0]) and len(last.cells) > 2)
        if is_setting and any(is_names(row) and row.cells not in above for row in head[top:body]):
            return top, body
    return 0, body if Kind.NUMBER in typed.values() else 0


def _header(rows: list[Row], kinds: list[Kind], stated: bool | None) -> tuple[Row | None, int]:
    """The row of names, if there is one, and where the data starts. Titles, groups and units may be around it."""
    typed = [k for k, kind in enumerate(kinds) if kind in (Kind.NUMBER, Kind.TIME)]

    def held(row: Row) -> list[Kind]:
        return [kind_of(row.cells[k]) for k in typed if k < len(row.cells)]

    def is_data(row: Row) -> bool:
        found = held(row)
        if Kind.TEXT not in found:
            return Kind.NUMBER in found or Kind.TIME in found
        if any(TIME_NAME.fullmatch(row.cells[k]) for k in typed if k < len(row.cells)):  # nodes named by depth, say
            return False
        measured = any(kind_of(cell) is Kind.NUMBER and not cell.isdecimal() for cell in row.cells)
        return found.count(Kind.TEXT) == 1 and len(found) == len(typed) > 2 and (measured or Kind.TIME in found)

    def merit(row: Row) -> tuple[int, bool]:
        return len(set(row.cells) - {""}), any(TIME_NAME.fullmatch(cell) for cell in row.cells)

    head = rows[rows[0].cells[:1] == ["TOA5"] : _PREAMBLE]  # a Campbell logger's first line describes itself
    wide = [row for row in head if merit(row)[0] >= max(len(typed) - 1, 1) or merit(row)[1] or not any(row.cells)]
    naming = [row for row in wide if Kind.TEXT in held(row) and not is_data(row)]
    first = next((row for row in wide if is_data(row)), None)
    above = [row for row in naming if first is None or row.line < first.line] or [
        row for row in head if Kind.TEXT in held(row)[1:] and not is_data(row) and (not first or row.line < first.line)
    ]
    header = max(above, key=merit) if above and stated is not False else None
    if header and len(header.cells) == 1 < len(typed):  # a title
        header = None
    after = rows.index(header) + 1 if header else 0
    # Units have no number among them, so a row that has one is data, however dirty.
    start = next(k for k in range(after, len(rows) + 1) if k == len(rows) or _starts(rows[k], held(rows[k]), header))
    if header is None and start < len(rows) and (stated or (stated is None and _numbers_nodes(rows[start:]))):
        return rows[start], start + 1
    return header, start


def _starts(row: Row, held: list[Kind], header: Row | None) -> bool:
    is_units = Kind.TEXT in held or "-" in row.cells
    return Kind.NUMBER in held or Kind.TIME in held or (header is not None and not is_units)


def _numbers_nodes(rows: list[Row]) -> bool:
    """Whether the first row is a header such as 1, 2, 3, and no set of readings."""
    labels = rows[0].cells[1:] if rows[0].cells[:1] == [""] else rows[0].cells
    indexed = rows[0].cells[:1] == [""] and all(row.cells[0] for row in rows[1:] if any(row.cells))
    if indexed and len(rows) > 1 and labels and labels == [str(k) for k in range(len(labels))]:  # as pandas writes
        return True
    if len(labels) < 3 or not all(label.isdecimal() and len(label) < 10 for label in labels):
        return False
    steps = set(np.diff([int(label) for label in labels]).tolist())
    below = [cell for row in rows[1:20] for cell in row.cells if kind_of(cell) is Kind.NUMBER]
    whole = sum(cell.isdecimal() for cell in below) > len(below) / 2
    return (steps == {1} and int(labels[0]) <= 1) if whole else min(steps) > 0


def _are_labels(rows: list[Row]) -> bool:
    labels = {row.cells[0] for row in rows if row.cells[0].isdecimal() or kind_of(row.cells[0]) is not Kind.NUMBER}
    return len(labels) == len(rows) and any(row.cells[-1] for row in rows)


def _without_footer(grid: Grid, rows: list[Row], kinds: list[Kind], reading: Reading) -> list[Row]:
    """A footer is what ends a file and is no row of data: totals, or words where its first number or time belongs."""

    def is_footer(cells: list[str]) -> bool:
        found = [kind_of(cell) for cell in cells if cell not in (reading.missing or [])]
        is_words = Kind.TEXT in found and not {Kind.NUMBER, Kind.TIME} & {*found}
        is_short = found[:1] == [Kind.TEXT] != kinds[:1] and len(cells) < len(kinds)
        return is_words or is_short or not any(cells) or any(map(_SUMMARY.fullmatch, cells))

    while rows and is_footer(rows[-1].cells):
        if any((row := rows.pop()).cells):
            note(f"{grid.at(row)}: skipped a closing line, {brief(row.cells)}.")
    if not rows:
        raise bad_request(grid.source, "rows of readings", "only a header")
    return rows


def _of_one_width(grid: Grid, rows: list[Row], names: list[str] | None) -> list[Row]:
    lengths = Counter(len(row.cells) for row in rows)
    is_text = bool(grid.separator)
    width = len(names) if names and is_text else max(len(names or ()), *lengths)
    for row in rows:
        if any(row.cells[width:]) or (grid.separator == "blanks" and len(row.cells) < width):
            advice = "Mark each gap with NaN" if len(row.cells) < width else "Quote any cell that holds the separator"
            raise bad_request(grid.at(row), f"{width} cells", f"{len(row.cells)}: {brief(row.cells)}", advice)
        if len(row.cells) != width:
            row.cells[:] = [*row.cells, *[""] * (width - len(row.cells))][:width]
    return rows
