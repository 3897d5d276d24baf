"""From a file to rows of cells, whatever separates them."""

import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from sparsestream._model.errors import bad_request
from sparsestream_cli._files.options import Reading
from sparsestream_cli._files.tables.cells import CLOCK, DATE, Kind, kind_of
from sparsestream_cli._files.tables.text import decoded

INTEL_COLUMNS = ["date", "time", "epoch", "moteid", "temperature", "humidity", "light", "voltage"]
_INTEL_LINE = re.compile(r"\d{4}-\d\d-\d\d \d\d:\d\d:\d\d(\.\d+)? \d+ \d+( [-+.\de]*){0,4} *")
_DELIMITERS = "\t", ";", "|", ","
_BLANKS = re.compile(r'"([^"]*)"|(\S+)')
_BLANKS_BUT_IN_TIMES = re.compile(rf'"([^"]*)"|({DATE} {CLOCK}(?!\S)|\S+)', re.IGNORECASE)
_MARKUP = re.compile(r"(?m)^(?:```|#(?:group|datatype|default),).*$")  # Markdown's, and InfluxDB's above each series
_SAMPLE = 1 << 17  # characters

Splitter = str | re.Pattern[str]


class Row(NamedTuple):
    line: int
    cells: list[str]


class Grid(NamedTuple):
    source: str
    rows: list[Row]
    separator: str = ""
    """`blanks` for runs of them, which cannot mark an empty cell; `intel` for that line format."""

    def at(self, row: Row) -> str:
        return f"{self.source}, line {row.line}"


def read_grid(data: bytes, path: Path, reading: Reading) -> Grid:
    text, stated = _without_remarks(decoded(data, path, reading.encoding))
    sample = text if len(text) <= _SAMPLE else text[: max(text.rfind("\n", 0, _SAMPLE), _SAMPLE // 2)]
    separator = {"tab": "\t", "\\t": "\t", "space": " ", None: stated}.get(reading.separator, reading.separator)
    if separator is not None and (len(separator) != 1 or separator in '"\n\r'):
        raise bad_request("--separator", "one character, tab or space", repr(separator))
    try:
        if separator in (None, " ") and _is_intel(sample):
            rows = [Row(line, cells.rstrip().split(" ")) for line, cells in enumerate(text.split("\n"), 1)]
            return Grid(path.name, [row for row in rows if any(row.cells)], "intel")
        splitter = _for_blanks(sample) if separator == " " else separator or _detect(sample, path, reading)
        rows = list(_split(text, splitter, True))
        # A lone column has no separator to mark a gap, so programs write an empty quote.
        if '""' in text and _usual(rows)[0] == 1:
            rows = list(_split(re.sub(r'(?m)^ *"" *$', "NaN", text), splitter, True))
        return Grid(path.name, rows, splitter if isinstance(splitter, str) else "blanks")
    except csv.Error as error:
        raise bad_request(path.name, "a table", error, "Look for a quote that is never closed") from None


def tidy(cell: str) -> str:
    return cell.strip() if cell.isascii() else unicodedata.normalize("NFC", cell).strip()


def _without_remarks(text: str) -> tuple[str, str | None]:
    """Blanks out what is no part of the table, so that lines keep their numbers. Also gives Excel's `sep=`."""
    stated = re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE)
    text = _MARKUP.sub("", text[stated.end() - 1 :] if stated else text)
    opening = re.match(r"(?:#(?!N/A|\w*[!?/]).*\n)*", text)  # NumPy writes its header as a comment
    assert opening is not None
    body = re.sub(r"(?m)^# .*$", "", text[opening.end() :])
    return re.sub(r"(?m)^#+ ?(?=[^,;\t])", "", opening[0]) + body, stated and stated[1]


def _is_intel(sample: str) -> bool:
    lines = [line for line in sample.split("\n") if line.strip()]
    whole = sum(len(line.split(" ")) >= len(INTEL_COLUMNS) for line in lines)
    return 2 * whole > len(lines) and sum(bool(_INTEL_LINE.fullmatch(line)) for line in lines) > 0.8 * len(lines)


def _split(text: str, splitter: Splitter, strict: bool = False) -> Iterator[Row]:
    """Blank lines are left out."""
    if isinstance(splitter, re.Pattern):
        for line, cells in enumerate(text.split("\n"), 1):
            if found := splitter.findall(cells):
                yield Row(line, [tidy(quoted or bare) for quoted, bare in found])
        return
    reader = csv.reader(io.StringIO(text), delimiter=splitter, skipinitialspace=splitter != " ")
    line = 1
    for values in reader:
        if strict and reader.line_num - line > 2 and any(value.count(splitter) > 2 for value in values):
            raise csv.Error(f"a cell that runs from line {line} to line {reader.line_num}")
        if len(values) > 1 or (values and values[0].strip()):
            yield Row(line, [tidy(value) for value in values])
        line = reader.line_num + 1


def _detect(sample: str, path: Path, reading: Reading) -> Splitter:
    """The first splitter that makes numbers and times of nearly as many digits as any does."""
    lines = [line.strip() for line in sample.split("\n") if line.strip()]
    named = bool(lines) and kind_of(lines[0]) is Kind.TEXT
    if "," in sample and all(re.fullmatch(r"[+-]?\d+(,\d+)?", line) for line in lines[named:]):
        if reading.decimal == "comma" or (named and "," not in lines[0]):
            return ";"
        if not named and reading.decimal is None:
            advice = "Pass --separator , for two columns, or --decimal comma for one"
            raise bad_request(path.name, "a header that shows what its commas are", f"lines like {lines[0]!r}", advice)
    splits: dict[Splitter, list[Row]] = {splitter: list(_split(sample, splitter)) for splitter in _DELIMITERS}
    regular = max((count for width, count in map(_usual, splits.values()) if width > 1), default=0)
    blanks = _for_blanks(sample)
    if _usual(rows := list(_split(sample, blanks)))[1] >= regular:  # or they only cut up dates of an unknown spelling
        splits[blanks] = rows
    digits = {splitter: _digits_understood(rows) for splitter, rows in splits.items()}
    enough = 0.8 * max(digits.values())
    otherwise = "," if named and "," in lines[0] else ";"
    return next((each for each, rows in splits.items() if _usual(rows)[0] > 1 and digits[each] >= enough), otherwise)


def _for_blanks(sample: str) -> Splitter:
    """The way of splitting at blanks that gives the most lines the same number of cells."""
    ways: list[Splitter] = [_BLANKS_BUT_IN_TIMES, _BLANKS, " "]
    return max(ways, key=lambda way: _usual(list(_split(sample, way)))[1])


def _usual(rows: list[Row]) -> tuple[int, int]:
    """The commonest number of cells, and how many rows have it."""
    return max(Counter(len(row.cells) for row in rows).items(), key=lambda pair: pair[::-1], default=(0, 0))


def _digits_understood(rows: list[Row]) -> int:
    understood = (cell for row in rows for cell in row.cells if kind_of(cell) in (Kind.NUMBER, Kind.TIME))
    return sum(map(str.isdigit, "".join(understood)))
