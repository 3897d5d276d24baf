"""The flags that settle what a file leaves open. The readers' messages name them."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

from typer import Option

from sparsestream._model.errors import bad_request, flag_of
from sparsestream._server.settings import MrdReading

TEXT_FLAGS = "header", "encoding", "separator", "decimal", "sheet"
LAYOUT_FLAGS = "time_column", "node_column", "value_column", "dates", "step"
_PARTS = "measurements", "matrix", "rows", "trajectory", "coil_maps", "truth", "support"
ARRAY_FLAGS = *_PARTS, "operator", "order", "patterns", "channels", "shape", "time_axis", "axes", "first_index"
_NUMBER = r" *[-+]?((\d+\.?\d*|\.\d+)(e[-+]?\d+)?|inf) *"
_LITERALS = {
    "order": "natural|sequency|cake-cutting",
    "basis": r"identity|dct|haar|dmey|(db|sym|coif|bior|rbio)[\d.]+",
    "transition": _NUMBER,
    "bounds": f"({_NUMBER})?,({_NUMBER})?",
}


def _flag(purpose: str, **settings: Any) -> Any:
    return Option(help=purpose, show_default=False, **settings)


def _part(purpose: str) -> Any:
    return _flag(f"Arrays: {purpose}", metavar="NAME|FILE")


@dataclass(frozen=True)
class Reading(MrdReading):
    time_column: Annotated[str | None, _flag("Tables: by name, by number from 1, or `none`.")] = None
    node_column: Annotated[str | None, _flag("Tables: the one that names each row's node, or `none`.")] = None
    value_column: Annotated[list[str] | None, _flag("Tables: one that holds readings. May be repeated.")] = None
    header: Annotated[bool | None, _flag("Tables: whether the first row holds names.")] = None
    encoding: Annotated[str | None, _flag("Tables: such as cp1251.")] = None
    separator: Annotated[str | None, _flag("Tables: one character, `tab` or `space`.")] = None
    decimal: Annotated[Literal["point", "comma"] | None, _flag("Tables: the decimal mark.")] = None
    dates: Annotated[Literal["day-first", "month-first"] | None, _flag("Tables: how to read 01/02/2024.")] = None
    missing: Annotated[
        list[str] | None, _flag("What marks a gap, such as -200; `none` keeps a -999. May be repeated.")
    ] = None
    step: Annotated[float | None, _flag("Tables: the time that one frame spans; seconds, for dates.", min=1e-9)] = None
    sheet: Annotated[str | None, _flag("Tables: the workbook's sheet.")] = None

    measurements: Annotated[str | None, _part("the frames' y; or an ISMRMRD file's group.")] = None
    matrix: Annotated[str | None, _part("the measurement matrix, or one for each frame.")] = None
    rows: Annotated[str | None, _part("which rows each frame measured.")] = None
    trajectory: Annotated[str | None, _part("each sample's (ky, kx).")] = None
    coil_maps: Annotated[str | None, _part("the coils' sensitivities.")] = None
    truth: Annotated[str | None, _part("the true signal, for the error.")] = None
    support: Annotated[str | None, _part("the true support, as a mask or indices, for genie.")] = None
    operator: Annotated[
        Literal["dense", "select", "hadamard", "sinusoid", "fourier"] | None, _flag("Arrays: its kind.")
    ] = None
    order: Annotated[str | None, _flag("Arrays: hadamard's natural, sequency, cake-cutting, or a NAME|FILE.")] = None
    patterns: Annotated[str | None, _flag("Arrays: hadamard's signed, split or binary.")] = None
    channels: Annotated[int | None, _flag("Arrays: how many colours or bands they have, as a last axis.", min=1)] = None
    shape: Annotated[str | None, _flag("Arrays: the signal's, such as 64x64.")] = None
    time_axis: Annotated[Literal["first", "last"] | None, _flag("Arrays: where the frames are counted.")] = None
    axes: Annotated[str | None, _flag("Arrays: those of k-space, in order, such as line,readout,coil,slice,time.")] = (
        None
    )
    first_index: Annotated[int | None, _flag("Arrays: what indices count from.", min=0, max=1)] = None

    basis: Annotated[
        str, Option(help="Where the signal is sparse: identity, dct, haar, db4, ..., or the NAME|FILE of a matrix.")
    ] = "identity"
    transition: Annotated[str | None, _flag("F in x' = F x: a number or a matrix.", metavar="NUMBER|NAME|FILE")] = None
    bounds: Annotated[
        str | None, _flag("The signal's range. Either end may be empty.", metavar="LOW,HIGH|NAME|FILE")
    ] = None

    def source(self, part: str) -> str | None:
        """The array or file that a flag names, unless its value stands for itself."""
        value: str | None = getattr(self, part, None)
        is_literal = value is None or (part in _LITERALS and re.fullmatch(_LITERALS[part], value, re.IGNORECASE))
        return None if is_literal else value

    @property
    def other_files(self) -> list[Path]:
        """What the parts may name, besides arrays in the recording's own file."""
        parts = [self.source(name) for name in (*_PARTS, *_LITERALS)]
        return [Path(part) for part in parts if part and (Path(part).is_file() or Path(f"{part}.cfl").is_file())]

    def refuse(self, path: Path, what: str, *unused: str) -> None:
        """Stops at a flag that would otherwise be ignored."""
        if given := [flag_of(name) for name in unused if getattr(self, name) not in (None, [])]:
            raise bad_request(path, f"only flags that apply to {what}", " and ".join(given))
