"""What one cell holds: nothing, a number, a time, or text."""

import math
import re
import unicodedata
from collections.abc import Collection
from enum import Enum, auto
from functools import lru_cache

_GAPS = {"", "na", "n/a", "n.a.", "nan", "-nan", "null", "none", "nil", "missing", "-", "--", "–", "—", "?", "."}
_GAPS |= {"unavailable", "unknown", "undefined", "offline", "no data", "nodata", "n/d", "<na>", "\\n"}
_SHEET_ERROR = re.compile(r"#[\w/]+[!?]|#n/?[avd]|#+")
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
CLOCK = r"\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[ap]m)?(?: ?(?:z|utc|gmt|[+-]\d\d(?::?\d\d)?))?"
DATE = (
    r"(?:\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/]\d\d?[-/]\d{2,4}|\d\d?\.\d\d?\.\d{2,4}|\d{4}-\d\d"
    rf"|(?:[a-z]{{3,9}},? )?(?:\d\d?\.?[ -]{_MONTH}[ -]\d{{2,4}}|{_MONTH} \d\d?,? \d{{4}}))"
)
# Hours east of UTC. A name that is also used elsewhere does no harm, as only the waits between times count.
ZONES = {"WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3, "JST": 9, "AEST": 10, "AEDT": 11}
ZONES |= {"EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}
_ZONED = rf"\d{{4}}-\d\d-\d\d[t ]{CLOCK} (?:{'|'.join(ZONES)})"
_CTIME = rf"[a-z]{{3}} {_MONTH} +\d\d? {CLOCK} \d{{4}}"
_TIME = re.compile(rf"{DATE}(?:(?:t|,? +){CLOCK})?|{CLOCK}|\d{{8}}t\d{{4,6}}z?|{_ZONED}|{_CTIME}", re.IGNORECASE)
_SPELLINGS = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} '\u2019]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[+-]?\d+)?"
    )
    for mark, group in (".,", ",.")
}
# Most cells are these, which `float` can read once the mark is a point.
PLAIN = {mark: re.compile(rf"-?\d{{1,40}}(?:[{mark}]\d+)?(?:[eE][+-]?\d\d?)?", re.ASCII) for mark in ".,"}
_REMEMBERED = 1 << 16


class Kind(Enum):
    GAP = auto()
    NUMBER = auto()
    TIME = auto()
    TEXT = auto()


@lru_cache(_REMEMBERED)
def kind_of(cell: str) -> Kind:
    if PLAIN["."].fullmatch(cell):
        return Kind.NUMBER
    if cell.lower() in _GAPS or _SHEET_ERROR.fullmatch(cell.lower()):
        return Kind.GAP
    if values_of(cell):
        return Kind.NUMBER
    return Kind.TIME if _TIME.fullmatch(unicodedata.normalize("NFKC", cell)) else Kind.TEXT


@lru_cache(_REMEMBERED)
def values_of(cell: str) -> dict[str, float]:
    """The number that a cell spells, for each decimal mark that it may have: 1,234 gives two."""
    if len(cell) > 400:
        return {}
    text = unicodedata.normalize("NFKC", cell).lower().replace("−", "-")
    if negative := re.fullmatch(r"\((.+)\)|(.+)-", text):  # as accountants write them
        text = "-" + (negative[1] or negative[2])
    return {
        mark: float(re.sub(rf"[^\de+\-{mark}]", "", text).replace(",", "."))
        for mark, spelling in _SPELLINGS.items()
        if spelling.fullmatch(text)
    }


def decimal_marks(cells: Collection[str]) -> set[str]:
    """The marks that these cells prove to be in use. With no comma anywhere, it is the point."""
    text = "\n".join(cells)
    if "," not in text and text.isascii():
        return {"."}
    marks = set()
    for mark, other in ".,", ",.":  # a cell can prove it only with that mark, or with the other one twice
        telling = re.finditer(rf"(?m)^.*(?:[{mark}]|[{other}].*[{other}]|[^\0-\x7f]).*$", text)
        if any(values_of(cell[0]).keys() == {mark} for cell in telling):
            marks.add(mark)
    return marks


def is_clock(cell: str) -> bool:
    return bool(re.fullmatch(CLOCK, cell, re.IGNORECASE))


def spelt(value: float, digits: int | None = None) -> str:
    """As it is written out: exactly, or to so many digits."""
    if math.isnan(value):
        return ""
    return f"{value:.{digits}g}" if digits else repr(value).removesuffix(".0")
