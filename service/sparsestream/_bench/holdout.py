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
from sparsestream._tracker.channels.stream import of_channel


class Holdout:
    def __init__(self, spec: SessionSpec, share: float, seed: int) -> None:
        self._operator = build_operator(spec, Basis(tuple(spec.signal.shape)), None)
        if self._operator.hides_phase:
            expected = "a truth or coil maps, to score k-space against the same coils for all"
            raise bad_request("truth", expected, "neither")
        self._kind = spec.operator.kind
        self._share, self._channels = share, spec.signal.channels
        self._random = np.random.default_rng(seed)
        self._begun = False

    def split(self, fields: dict[str, Any]) -> tuple[dict[str, Any], list[Measurement]]:
        """The frame to send, and what is held back of each of its channels."""
        frame = Frame.parse(fields, "bad_frame")
        held = self._choose(np.abs(frame.y).sum(axis=-1) if self._channels else frame.y) & self._begun
        held = held[..., None] if self._channels else held
        self._begun |= not np.isnan(frame.y).all()  # until something is measured, no filter can say anything
        kept = frame.model_copy(update={"y": np.where(held, frame.y, np.nan)})
        each = [of_channel(kept, k) for k in range(self._channels)] if self._channels else [kept]
        return fields | {"y": np.where(held, np.nan, frame.y)}, list(map(self._operator.measure, each))

    def _choose(self, y: Array) -> Array:
        """Whole k-space lines, and all of a pattern's readings, as an instrument would leave them out."""
        if self._operator.fineness is None:
            return self._random.random(y.shape) < self._share
        power, each = np.abs(np.nan_to_num(y)) ** 2, self._operator.readings_of(np.zeros(1))
        if self._kind == "fourier":
            units = power.sum(axis=(0, 2)[: y.ndim - 1])
        else:
            units = np.nan_to_num(y).reshape(-1, each).var(axis=1) if self._kind == "sinusoid" else power[::each]
        held = self._random.random(len(units)) < self._share
        held[np.argsort(-units)[: len(units) // 8 + 1]] = False  # no sampling plan leaves out the coarsest
        return held.reshape(-1, *[1] * (y.ndim - 2)) if self._kind == "fourier" else held.repeat(each)
