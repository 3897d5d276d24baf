"""An estimate as a message, and back."""

from collections.abc import Collection, Mapping
from typing import Any

from sparsestream._model.arrays import Array, to_array
from sparsestream._model.estimate import Estimate

ARRAYS = ("x", "support", "std")
RESEND_WINDOW = 8
"""How many of its last frames a session answers again."""


def to_message(estimate: Estimate, outputs: Collection[str], truth: Array | None = None) -> dict[str, Any]:
    message: dict[str, Any] = {"type": "estimate", "seq": estimate.seq}
    for name in ARRAYS:
        array = getattr(estimate, name)
        if name in outputs and array is not None:
            message[name] = array
    if estimate.next_rows is not None:
        message["next_rows"] = estimate.next_rows
    if truth is not None:
        message["truth"] = truth.reshape(estimate.x.shape)
    message["metrics"], message["latency_ms"] = estimate.metrics, estimate.latency_ms
    if estimate.warnings:
        message["warnings"] = estimate.warnings
    return message


def from_message(message: Mapping[str, Any]) -> Estimate:
    arrays = {name: to_array(message[name]).copy() for name in (*ARRAYS, "next_rows") if name in message}
    return Estimate(
        message["seq"],
        metrics=message["metrics"],
        latency_ms=message["latency_ms"],
        warnings=message.get("warnings", []),
        **arrays,
    )
