"""Scores with no truth: some measurements are kept from the filters, and each estimate must predict them."""

from typing import Any

import numpy as np

from sparsestream._model.arrays import Array
from sparsestream._model.errors import bad_request
from sparsestream._model.frame import Frame
from sparsestream._model.spec import SessionSpec
from sparsestream._operators.base import Measurement
from sparsestream._operators.basis import Basis
from sparsestream._operators.build import build_operator


class Holdout:
    def __init__(self, spec: SessionSpec, share: float, seed: int) -> None:
        self._operator = build_operator(spec, Basis(tuple(spec.signal.shape)), None)
        if self._operator.hides_phase:
            expected = "a truth or coil maps, to score k-space against the same coils for all"
            raise bad_request("truth", expected, "neither")
        self._kind = spec.operator.kind
        self._in_pairs = getattr(spec.operator, "patterns", None) == "split"
        self._share = share
        self._random = np.random.default_rng(seed)
        self._begun = False

    def split(self, frame: dict[str, Any]) -> tuple[dict[str, Any], Measurement]:
        """The frame to send, and what is held back of it."""
        y = Frame.parse(frame, "bad_frame").y
        held = self._choose(y) & self._begun  # until something is measured, no filter can say anything
        self._begun |= not np.isnan(y).all()
        kept = Frame.parse(frame | {"y": np.where(held, y, np.nan)}, "bad_frame")
        return frame | {"y": np.where(held, np.nan, y)}, self._operator.measure(kept)

    def _choose(self, y: Array) -> Array:
        """Whole k-space lines, and whole pairs of patterns, as an instrument would leave them out."""
        if self._kind not in ("fourier", "hadamard"):
            return self._random.random(y.shape) < self._share
        power = np.abs(np.nan_to_num(y)) ** 2
        units = power.sum(axis=(0, 2)[: y.ndim - 1]) if self._kind == "fourier" else power[:: 1 + self._in_pairs]
        held = self._random.random(len(units)) < self._share
        held[np.argsort(-units)[: len(units) // 8 + 1]] = False  # no sampling plan leaves out the coarsest
        return held.reshape(-1, *[1] * (y.ndim - 2)) if self._kind == "fourier" else held.repeat(1 + self._in_pairs)
