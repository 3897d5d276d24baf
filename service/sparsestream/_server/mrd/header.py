"""The scan's geometry, from its XML header. Nothing else is kept or quoted: the header also names the patient."""

import math
import re
from typing import NamedTuple
from xml.etree import ElementTree

from sparsestream._model.errors import bad_request

_LONGEST_SIDE = 4096


class Space(NamedTuple):
    """An MRD encoding space. Each pair is (y, x): along the phase-encode axis, then along the readout."""

    matrix: tuple[int, int]
    field_mm: tuple[float, float]


class Geometry(NamedTuple):
    encoded: Space
    recon: Space
    thickness_mm: float
    is_cartesian: bool
    height: int
    """The number of lines in k-space: the encoded matrix's, or more if partial Fourier has left that too small."""
    centre_line: int
    lines: range
    """Their numbers, as far as the header gives them."""
    separate_reference: bool
    """Whether calibration lines come from a scan of their own, whose contrast may differ."""
    reference_spaces: frozenset[int]
    """The encoding spaces with usable calibration lines: the first, and for a separate scan any of the same FOV."""
    segmented: bool
    """Whether each cardiac phase is gathered over several heartbeats."""
    last_segment: int
    frequency_hz: int
    """The scanner's proton frequency, which the header of any images must state."""


def read_header(xml: bytes) -> Geometry:
    root = _parsed(xml)
    if not (encodings := root.findall("{*}encoding")):
        raise bad_request("header", "an <encoding>", "none")

    def text(path: str, space: int = 0) -> str:
        return (encodings[space].findtext("{*}" + path.replace("/", "/{*}")) or "").strip()

    def field(space: int) -> list[str]:
        return [text(f"encodedSpace/fieldOfView_mm/{axis}", space) for axis in "yx"]

    def number(path: str, least: float, most: float, default: float | None = None) -> float:
        try:
            value = default if default is not None and not text(path) else float(text(path))
        except ValueError:
            value = math.nan
        if not least <= value <= most:
            got = "none" if math.isnan(value) else f"{value:g}"
            raise bad_request(f"header, {path}", f"a number from {least:g} to {most:g}", got)
        return value

    def space(name: str, longest: int) -> Space:
        down, across = (int(number(f"{name}/matrixSize/{axis}", 1, longest)) for axis in "yx")
        tall, wide = (number(f"{name}/fieldOfView_mm/{axis}", 1e-3, 1e5) for axis in "yx")
        return Space((down, across), (tall, wide))

    def limit(name: str, default: float = 0) -> int:
        return int(number(f"encodingLimits/{name}", 0, 65535, default))

    if (trajectory := text("trajectory").lower()) == "epi":
        raise bad_request("header", "a Cartesian, radial or spiral trajectory", "EPI, which is not supported")
    if text("parallelImaging/multiband/multiband_factor") not in ("", "1"):
        raise bad_request("header", "one slice at a time", "simultaneous multi-slice, which is not supported")
    encoded = space("encodedSpace", 65535)
    recon = space("reconSpace", _LONGEST_SIDE)
    is_cartesian = trajectory in ("", "cartesian")
    if is_cartesian and not all(1 / 16 <= a / b <= 16 for a, b in zip(encoded.field_mm, recon.field_mm, strict=True)):
        raise bad_request("header", "fields of view of like size", f"{encoded.field_mm} and {recon.field_mm}")
    lines = encoded.matrix[0]
    centre = limit("kspace_encoding_step_1/center") or lines // 2  # some writers leave it at 0
    first = limit("kspace_encoding_step_1/minimum", centre)
    last = limit("kspace_encoding_step_1/maximum", centre)
    separate = text("parallelImaging/calibrationMode") in ("separate", "external")
    spaces = range(len(encodings) if separate else 1)
    frequency = (root.findtext("{*}experimentalConditions/{*}H1resonanceFrequency_Hz") or "").strip()
    return Geometry(
        encoded=encoded,
        recon=recon,
        thickness_mm=number("reconSpace/fieldOfView_mm/z", 0, 1e5, 1),
        is_cartesian=is_cartesian,
        height=side_for(lines, centre - first, last + 1 - centre),
        centre_line=centre,
        lines=range(first, last + 1),
        separate_reference=separate,
        reference_spaces=frozenset(index for index in spaces if field(index) == field(0)),
        segmented=limit("phase/maximum") > 0 and limit("segment/maximum") > 0,
        last_segment=limit("segment/maximum"),
        frequency_hz=int(frequency) if re.fullmatch(r"[0-9]{1,12}", frequency) else 0,
    )


def side_for(stated: int, before: int, after: int) -> int:
    """The stated side of k-space, enlarged if need be for `before` samples before its centre and `after` from it on."""
    return stated if before <= stated // 2 and after <= stated - stated // 2 else 2 * max(before, after)


def _parsed(xml: bytes) -> ElementTree.Element:
    # The names that are read are ASCII, so the declared encoding does not matter.
    text = re.sub(r"^\s*<\?xml[^>]*\?>", "", xml.decode("utf-8-sig", "replace"))
    if "<!DOCTYPE" in text:
        raise bad_request("header", "XML with no DOCTYPE", "one")
    try:
        return ElementTree.fromstring(text)
    except (ElementTree.ParseError, ValueError) as error:
        raise bad_request(
            "header", "well-formed XML", f"a fault at (line, column) {getattr(error, 'position', '?')}"
        ) from None
