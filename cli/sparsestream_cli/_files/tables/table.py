"""A sensor table as frames, and the way back from estimates to its rows."""

import csv
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sparsestream._model.arrays import Array
from sparsestream._model.errors import bad_request, brief
from sparsestream_cli._files.messages import check_size, note
from sparsestream_cli._files.options import Reading
from sparsestream_cli._files.tables.cells import Kind, kind_of, spelt
from sparsestream_cli._files.tables.columns import Columns, find_columns
from sparsestream_cli._files.tables.grid import read_grid
from sparsestream_cli._files.tables.layout import Layout, find_layout
from sparsestream_cli._files.tables.sentinels import find_sentinels
from sparsestream_cli._files.tables.text import read_bytes
from sparsestream_cli._files.tables.times import Timeline, timeline
from sparsestream_cli._files.tables.workbook import read_workbook

_MOST_ENTRIES = 20_000_000  # frames times nodes
_FORMULA = re.compile(r"[=+\-@\t\r\uff1d\uff0b\uff0d\uff20].", re.DOTALL)
_DIGITS = 8
_NAMED = 6  # columns in a message


class Quantity(NamedTuple):
    """What one session estimates: a wide table's nodes, or one column of a long one."""

    name: str
    readings: Array
    """(frames, nodes), with NaN for a gap."""
    cells: Array
    """Where each is in the table: its row, column, frame and node."""
    given: Array
    """What each of those cells held."""
    labels: list[str]
    """The nodes' names."""

    def opened(self, estimates: Array) -> Array:
        """Before its first reading, a filter takes a node to be like the rest. If it is not, that reading stands in."""
        estimates = estimates.real  # a complex basis leaves the readings real
        heard = np.logical_or.accumulate(~np.isnan(self.readings), axis=0)
        ranked, last = np.sort(self.readings, axis=0), np.maximum(np.sum(~np.isnan(self.readings), axis=0) - 1, 0)
        # The range leaves out a twentieth at each end, so that a few wild readings do not widen it.
        low, high = np.take_along_axis(ranked, np.array([last // 20, last - last // 20]), axis=0)
        is_unlike = ~heard & (np.abs(estimates - (low + high) / 2) > high - low + np.abs(low + high) / 8)
        return np.where(is_unlike, self.readings[heard.argmax(axis=0), np.arange(len(low))], estimates)


@dataclass(frozen=True)
class Table:
    header: list[str] | None
    rows: list[list[str]]
    timeline: Timeline
    quantities: list[Quantity]

    def write(self, path: Path, estimates: list[Array], keep_readings: bool) -> None:
        """As comma-separated UTF-8, with each quantity's cells taken from its (frames, nodes) estimates."""
        rows = [[_inert(cell) for cell in row] for row in self.rows]
        for quantity, estimate in zip(self.quantities, estimates, strict=True):
            at_row, at_column, frames, nodes = quantity.cells.T
            given = quantity.given if keep_readings else np.full(len(frames), np.nan)
            cells = zip(
                at_row.tolist(), at_column.tolist(), given.tolist(), estimate[frames, nodes].tolist(), strict=True
            )
            digits: dict[int, int] = defaultdict(lambda: _DIGITS)  # a filled value is as fine as its column's readings
            gaps = []
            for row, column, reading, value in cells:
                rows[row][column] = text = spelt(reading)
                if not text:
                    gaps.append((row, column, value))
                elif len(text) > digits[column]:
                    digits[column] = max(digits[column], len(text.partition("e")[0].replace(".", "").lstrip("-0")))
            for row, column, value in gaps:
                rows[row][column] = spelt(value, digits[column])
        with path.open("w", encoding="utf-8", newline="") as file:
            header = [[_inert(name) for name in self.header]] if self.header else []
            csv.writer(file, lineterminator="\n").writerows(header + rows)


def read_numbers(path: Path, reading: Reading) -> Array:
    """A table that is no more than an array: (rows, columns), with NaN for a gap."""
    table = _read_columns(path, reading)
    return table.numbers(list(range(len(table.kinds))))


def _read_columns(path: Path, reading: Reading) -> Columns:
    data = read_bytes(path)
    grid = read_workbook(data, path, reading.sheet) if data.startswith(b"PK\3\4") else read_grid(data, path, reading)
    return find_columns(grid, reading)


def read_readings(path: Path, reading: Reading) -> tuple[list[int], list[dict[str, Any]]]:
    """As a network takes them, in order of time, and the line of each. A wide table's quantity is called `value`."""
    reading.refuse(path, "a network's readings", "support", "transition", "bounds")
    try:
        columns = _read_columns(path, reading)
    except OSError as error:
        raise bad_request(path, "a file to read", error.strerror or error) from None
    columns = _without_spacing(columns, layout := find_layout(columns))
    columns = columns if layout.node is None else _without_strays(columns, layout.node)
    frames, _, times, _ = timeline(columns, layout.time, shared=True)
    if times is None:
        raise bad_request(columns.grid.source, "a column of times", "none", "Name it with --time-column")
    names, given, found = list(map(columns.name, layout.values)), _readings(columns, layout).tolist(), []
    for place in np.argsort(frames, kind="stable").tolist():
        row, values = columns.rows[place], {k: x for k, x in zip(names, given[place], strict=True) if x == x}
        by_node = (
            {k: {"value": x} for k, x in values.items()} if layout.node is None else {row.cells[layout.node]: values}
        )
        time = times.item(frames[place])
        found += [(row.line, {"node": node, "time": time, "values": each}) for node, each in by_node.items() if each]
    if not found:
        raise bad_request(columns.grid.source, "some readings", "only gaps")
    return [line for line, _ in found], [each for _, each in found]


def read_table(path: Path, reading: Reading) -> Table:
    columns = _read_columns(path, reading)
    layout = find_layout(columns)
    columns = _without_spacing(columns, layout)
    table = _wide(columns, layout) if layout.node is None else _long(columns, layout, layout.node)
    if np.isnan(table.quantities[0].readings).all():
        raise bad_request(columns.grid.source, "some readings", "only gaps")
    note(_account(columns, layout, table))
    return table


def _account(columns: Columns, layout: Layout, table: Table) -> str:
    """How the file was read, in a line, with the flag that overrules each guess."""

    def named(some: Iterable[int]) -> str:
        names = [brief(columns.name(column)) for column in some]
        return ", ".join(names if len(names) <= _NAMED else [*names[: _NAMED - 2], "…", names[-1]])

    frames, nodes = table.quantities[0].readings.shape
    others = [k for k in range(len(columns.kinds)) if k not in (*layout.time, layout.node, *layout.values)]
    parts = [
        f"{frames:,} frame(s) of {nodes:,} node(s)",
        "a header (--no-header)" if table.header else "no header (--header)",
        f"time from {named(layout.time) or 'the order of the rows'} (--time-column)",
        f"{'a node in each column' if layout.node is None else f'nodes from {named([layout.node])}'} (--node-column)",
        f"readings from {named(layout.values)}{f', and not {named(others)}' if others else ''} (--value-column)",
    ]
    return f"{columns.grid.source}: {'; '.join(parts)}."


def _readings(table: Columns, layout: Layout) -> Array:
    given = table.numbers(layout.values)
    if "none" in (table.reading.missing or []):
        return given
    sure, suspect = find_sentinels(given)
    if sure.any():
        found = ", ".join(map(spelt, np.unique(given[sure]).tolist()))
        note(f"{table.grid.source}: {sure.sum():,} cell(s) of {found} are taken as gaps. --missing none keeps them.")
    if suspect:
        found = ", ".join(map(spelt, sorted(suspect)[:_NAMED]))
        note(f"{table.grid.source}: {found} recurs, far from all other readings. If it marks a gap, pass --missing.")
    return np.where(sure, np.nan, given)


def _without_spacing(table: Columns, layout: Layout) -> Columns:
    """Drops the empty rows, unless they can be frames in which no node happened to report."""
    if layout.time:
        return replace(
            table, rows=[row for row in table.rows if any(kind_of(cell) is not Kind.GAP for cell in row.cells)]
        )
    rows = [row for row in table.rows if any(row.cells)]
    # The grid has no blank lines, which in a lone column may have been meant as gaps.
    lines = table.rows[-1].line - table.rows[0].line + 1 if len(table.kinds) == 1 else len(table.rows)
    if empty := lines - len(rows):
        silent = [np.mean([not cell for cell in table.cells(column)]) for column in layout.values]
        if len(silent) > 1 and len(table.rows) * np.prod(silent) >= empty / 10:
            return table
        note(f"{table.grid.source}: skipped {empty} empty row(s). To keep one as a frame, write NaN in it.")
    return replace(table, rows=rows)


def _wide(table: Columns, layout: Layout) -> Table:
    check_size(table.grid.source, len(table.rows) * len(layout.values), _MOST_ENTRIES, "frames times nodes")
    given, line = _readings(table, layout), timeline(table, layout.time, shared=False)
    frames = line.frames
    if line.times is not None and table.reading.step is None and len(set(line.times.tolist())) < len(frames) / 2:
        note(f"{table.grid.source}: most rows share their time with others. Is the rest of it in another column?")
    rows, nodes = (index.ravel() for index in np.indices(given.shape))
    cells = np.c_[rows, np.array(layout.values)[nodes], frames[rows], nodes]
    quantity = Quantity("", given[np.argsort(frames)], cells, given.ravel(), list(map(table.name, layout.values)))
    return Table(table.header, [row.cells for row in table.rows], line, [quantity])


def _long(table: Columns, layout: Layout, node_column: int) -> Table:
    table = _without_strays(table, node_column)
    labels = sorted(set(table.cells(node_column)), key=lambda label: (len(label), label))
    plain = {label: unicodedata.normalize("NFKC", label).casefold().rstrip(".") for label in labels}
    spellings = Counter(plain.values())
    if alike := [label for label in labels if spellings[plain[label]] > 1]:
        note(f"{table.grid.source}: {brief(alike)} are taken as different nodes. If they are not, spell them alike.")
    index = {label: node for node, label in enumerate(labels)}
    nodes = np.array([index[label] for label in table.cells(node_column)])
    given, line = _readings(table, layout), timeline(table, layout.time, shared=True)
    frames, seqs = line.frames, line.seqs
    if len(labels) > 2 and len(nodes) < 1.2 * len(seqs) and table.reading.step is None:
        note(f"{table.grid.source}: the nodes seldom share a time. --step gathers their readings into frames.")
    check_size(f"{table.grid.source} (see --step)", len(seqs) * len(labels), _MOST_ENTRIES, "frames times nodes")
    _check_repeats(table, layout, frames * len(labels) + nodes)

    # A reading that is absent gets a row, with the times of another in its frame.
    heard = np.zeros((len(seqs), len(labels)), bool)
    heard[frames, nodes] = True
    absent_frames, absent_nodes = np.nonzero(~heard)
    timed = [k in layout.time or kind is Kind.TIME for k, kind in enumerate(table.kinds)]
    rows = [row.cells for row in table.rows]
    models = np.unique(frames, return_index=True)[1].tolist()
    for frame, node in zip(absent_frames.tolist(), absent_nodes.tolist(), strict=True):
        rows.append([cell * is_time for cell, is_time in zip(rows[models[frame]], timed, strict=True)])
        rows[-1][node_column] = labels[node]
    order = _interleaved(frames, nodes, absent_frames, absent_nodes)

    quantities = []
    for values, column in zip(given.T, layout.values, strict=True):
        where = np.c_[np.r_[frames, absent_frames], np.r_[nodes, absent_nodes]][order]
        cells = np.c_[np.arange(len(rows)), np.full(len(rows), column), where]
        held = np.r_[values, np.full(len(absent_nodes), np.nan)][order]
        readings = _averaged(values, frames, nodes, heard.shape)
        quantities.append(Quantity(table.name(column), readings, cells, held, labels))
    return Table(table.header, [rows[k] for k in order], line, quantities)


def _check_repeats(table: Columns, layout: Layout, places: Array) -> None:
    """Readings of one node in one frame are averaged, unless another column shows them to be of different things."""
    if not (repeats := len(places) - len(set(places.tolist()))):
        return
    for column, kind in enumerate(table.kinds):
        if kind is Kind.TEXT and column != layout.node and repeats > len(places) / 4 and table.reading.step is None:
            cells = table.cells(column)
            if len(set(zip(places.tolist(), cells, strict=True))) > len(places) - repeats / 10:
                got = f"several, which {brief(table.name(column))} tells apart"
                advice = "Give each quantity a column or a file of its own"
                raise bad_request(table.grid.source, "one reading of a node at a time", got, advice)
    note(f"{table.grid.source}: {repeats} reading(s) are averaged with another of the same node and frame.")


def _without_strays(table: Columns, node_column: int) -> Columns:
    counts = Counter(table.cells(node_column))
    if table.grid.separator != "intel":
        if "" in counts:
            raise table.refuse(node_column, "", "a node's name")
        return table
    # The motes' radios now and then garble a whole line, its id included.
    usual = np.median(list(counts.values()))
    if strays := {label for label, count in counts.items() if not label or count <= usual / 100}:
        note(f"{table.grid.source}: left out mote(s) {brief(sorted(strays))}, heard so seldom as to be garbled.")
    return replace(table, rows=[row for row in table.rows if row.cells[node_column] not in strays])


def _interleaved(frames: Array, nodes: Array, absent_frames: Array, absent_nodes: Array) -> Array:
    """An order for the given rows and then the added ones. The former keep theirs, and each addition joins its like."""
    by_node = np.count_nonzero(np.diff(nodes)) < np.count_nonzero(np.diff(frames))
    given = (nodes, frames) if by_node else (frames, nodes)
    added = (absent_nodes, absent_frames) if by_node else (absent_frames, absent_nodes)
    span = int(max(frames.max(), nodes.max())) + 1
    keys, new = (major * span + minor for major, minor in (given, added))
    ranked = np.argsort(keys, kind="stable")
    before = np.searchsorted(keys[ranked], new) - 1
    follows = (before >= 0) & (given[0][ranked[before]] == added[0])
    places = np.where(follows, ranked[before] + 0.3, ranked[np.minimum(before + 1, len(keys) - 1)] - 0.3)
    return np.lexsort((np.r_[keys, new], np.r_[np.arange(len(keys)), places]))


def _averaged(values: Array, frames: Array, nodes: Array, shape: tuple[int, ...]) -> Array:
    known = ~np.isnan(values)
    flat = (frames * shape[1] + nodes)[known]
    size = shape[0] * shape[1]
    with np.errstate(invalid="ignore"):
        return np.asarray(np.bincount(flat, values[known], size) / np.bincount(flat, minlength=size)).reshape(shape)


def _inert(cell: str) -> str:
    """A spreadsheet would run text that starts like a formula. An apostrophe marks it as text."""
    return f"'{cell}" if _FORMULA.match(cell) and kind_of(cell) is not Kind.NUMBER else cell
