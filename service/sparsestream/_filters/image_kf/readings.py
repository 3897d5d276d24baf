"""From a frame's readings to its innovation: less the prediction and a detector's offset, and without wild readings."""

import math
from typing import NamedTuple

import numpy as np

from sparsestream._filters.image_kf import hyperparameters as h
from sparsestream._filters.image_kf.variances import Errors, Levels, design_of
from sparsestream._model.arrays import Array
from sparsestream._operators.hadamard import Patterns
from sparsestream._operators.scan import Scan
from sparsestream._solvers.linalg import energy


class Detector(NamedTuple):
    dark: float = 0.0
    """What it reads with every mirror off."""
    doubted: tuple[int, ...] = ()
    """Rows whose last reading was set aside. Their next is believed, as the picture may be what is wrong."""


class Innovation(NamedTuple):
    scan: Scan
    values: Array
    design: Array
    detector: Detector
    surprise: float
    """Its typical power, over what was predicted."""
    missed: float
    """Its energy over the readings'."""
    missed_detail: float
    """The same without the largest reading, which a picture's mean gives whatever the scene."""
    set_aside: Array | None = None

    def mean_ratio(self, levels: Levels) -> float:
        """Of its power to what these levels predict."""
        return float(np.mean(self.scan.power(self.values) / (levels.values @ self.design)))


def innovation_of(
    scan: Scan, readings: Array, picture: Array, errors: Errors, levels: Levels, detector: Detector, is_new: bool
) -> Innovation:
    if isinstance(scan, Patterns) and scan.has_offset:
        scan, readings, dark = _without_offset(scan, readings, picture, errors, levels, detector.dark)
        detector = detector._replace(dark=dark)
    values, design = readings - scan.forward(picture), design_of(scan, errors, is_new)
    power, size = scan.power(values), scan.power(readings)
    if not power.size or not size.any():
        return Innovation(scan, values, design, detector, 1.0, float(bool(energy(values))), 0.0)
    ratio, largest = power / (levels.values @ design), size.argmax()
    return Innovation(
        scan=scan,
        values=values,
        design=design,
        detector=detector,
        surprise=float(np.mean(np.minimum(ratio, 5 * h.CUT))),
        missed=energy(values) / energy(readings),
        missed_detail=float(
            (power.sum(dtype=float) - power[largest]) / (size.sum(dtype=float) - size[largest] + 1e-30)
        ),
    )


def screened(seen: Innovation, levels: Levels, picture: Array) -> Innovation:
    """A few readings that are far beyond both their variance and the others are set aside."""
    if seen.scan.rows is None or len(seen.values) < 16:
        return seen
    power, rows = seen.scan.power(seen.values), seen.scan.rows
    ratio = power / (levels.values @ seen.design)
    # A pixel as bright as the scene's brightest is no surprise, however dark the rest.
    least = max(4, 2 * float(np.abs(picture).max()) ** 2) if seen.scan.is_mixed else 0.003 * picture.size
    is_wild = (ratio > h.WILD) & (power > least)
    if is_wild.any():
        is_wild &= ratio > h.WILD * float(np.quantile(ratio, 0.95)) / 4
    if not (is_wild.any() or seen.detector.doubted):
        return seen
    is_wild &= ~np.isin(rows, seen.detector.doubted)
    doubted = np.union1d(np.setdiff1d(seen.detector.doubted, rows), rows[is_wild]).astype(int)
    kept = np.flatnonzero(~is_wild)
    return seen._replace(
        scan=seen.scan.only(kept) if is_wild.any() else seen.scan,
        values=seen.values[kept],
        design=seen.design[:, kept],
        detector=seen.detector._replace(doubted=tuple(doubted.tolist())),
        set_aside=seen.scan.listed[is_wild],
    )


def _without_offset(
    scan: Patterns, readings: Array, picture: Array, errors: Errors, levels: Levels, dark: float
) -> tuple[Patterns, Array, float]:
    """The signed readings of 0/1 patterns, and the detector's dark level.

    All of them share an offset: half the light, which drifts with the lamp, and the dark level. It is fitted by
    generalised least squares, as a line through the frame. The all-on pattern tells light from dark.
    The first pixel is on in every pattern, so it looks like an offset, and is taken from its neighbours.
    """
    signed = scan.signed()
    others = np.flatnonzero(scan.rows)
    offset = np.zeros(len(readings), readings.dtype)
    if len(others):
        innovation = (readings - signed.forward(picture)[: len(readings)])[others]
        variance = (levels.values @ design_of(signed, errors, True))[others]
        middle = np.median(innovation.real)
        variance = variance * max(float(np.median(np.abs(innovation - middle) ** 2 / variance)) / 0.455, 1e-12)
        weights = 1 / (variance + np.abs(innovation - middle) ** 2 / 25)  # so that a wild reading counts for little
        times = np.arange(len(readings)) - np.average(others, weights=weights)
        level, precision = np.average(innovation, weights=weights), float(weights @ times[others] ** 2)
        slope = weights @ (times[others] * innovation) / (precision + 1e-30)
        is_real = scan.lacks_all_on or abs(level) ** 2 * weights.sum() > 9 or dark != 0
        if picture.size > 1:
            level += (picture[0, 0] - picture[:2, :2].ravel()[1:].mean()) / math.sqrt(picture.size)
        offset = is_real * level + (abs(slope) ** 2 * precision > 16) * slope * times
    if scan.lacks_all_on:
        return signed, np.append(readings - offset, np.mean(offset) - dark).astype(readings.dtype), dark
    return signed, (readings - offset).astype(readings.dtype), 2 * float(np.mean(offset).real)
