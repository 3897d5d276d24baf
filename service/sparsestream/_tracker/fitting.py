"""The model's deviations by maximum likelihood, from training frames whose truth is known."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from sparsestream._model.arrays import Array
from sparsestream._model.errors import bad_frame, bad_session
from sparsestream._model.frame import Frame
from sparsestream._model.spec import OperatorLike, SessionSpec, SignalLike, session_body
from sparsestream._operators.build import build_basis, build_operator


def fit_model(
    signal: SignalLike,
    operator: OperatorLike,
    frames: Iterable[Mapping[str, Any]],
    *,
    threshold: float | None = None,
    per_coefficient: bool = False,
) -> dict[str, Any]:
    """A session's `model` for F = 1, from consecutive frames that each carry a `truth`.

    As Vaswani suggests, coefficients no larger than `threshold` (by default, a millionth of the largest) are taken
    to be off. `initial_std` comes from those that switch on, `process_std` from the steps of those that stay on, and
    `noise_std` from each `y`, which may be left out. A deviation that the frames say nothing about is left out too.

    Args:
        signal, operator: As in `Tracker`.
        frames: A dict for each frame, with the arguments of `Tracker.step`.
        threshold: In the units of the coefficients.
        per_coefficient: Give `process_std` and `initial_std` as arrays of shape (N,), not as one number each.

    Example:
        >>> fit_model(2, "select", [{"truth": [3.0, 0.0]}, {"truth": [3.5, 0.0]}])
        {'process_std': 0.5, 'initial_std': 3.0}
    """
    spec = SessionSpec.parse(session_body(signal, operator, {}), "bad_session")
    if spec.signal.channels:
        raise bad_session("signal.channels", "none: fit the model on one channel", spec.signal.channels)
    basis = build_basis(spec.signal)
    measuring = build_operator(spec, basis, None)
    rows = []
    errors = [np.empty(0)]
    if measuring.hides_phase:
        raise bad_session("operator.coil_maps", "the coils' maps, to compare each y with its truth", "none")
    for fields in frames:
        frame = Frame.parse({"y": [], **fields}, "bad_frame")
        if frame.truth is None or frame.truth.size != basis.entries or np.isnan(frame.truth).any():
            got = "none" if frame.truth is None else f"{np.isfinite(frame.truth).sum()} values"
            raise bad_frame("truth", f"all {basis.entries} values in each training frame", got)
        rows.append(basis.coefficients_of(frame.truth.ravel().astype(np.result_type(frame.truth, measuring.dtype))))
        y, a, *_ = measuring.measure(frame)
        errors.append(y - a.forward(rows[-1]))
    if not rows:
        raise bad_frame("frames", "at least one", "none")

    coefficients = np.array(rows)
    noise = np.concatenate(errors)
    on = np.abs(coefficients) > (1e-6 * np.abs(coefficients).max() if threshold is None else threshold)
    born = on & ~np.vstack([np.zeros_like(on[0]), on[:-1]])
    model = {
        "noise_std": _deviation(noise, np.full(len(noise), noise.any()), False),
        "process_std": _deviation(np.diff(coefficients, axis=0), on[1:] & on[:-1], per_coefficient),
        "initial_std": _deviation(coefficients, born, per_coefficient),
    }
    return {name: value for name, value in model.items() if value is not None}


def _deviation(values: Array, counted: Array, per_coefficient: bool) -> Array | float | None:
    """The root mean square of the counted values. A coefficient with none of its own gets the pooled one."""
    if not counted.any():
        return None
    squares = np.abs(values) ** 2 * counted
    pooled = float(np.sqrt(squares.sum() / counted.sum()))
    if not per_coefficient:
        return pooled
    counts = counted.sum(axis=0)
    return np.where(counts > 0, np.sqrt(squares.sum(axis=0) / np.maximum(counts, 1)), pooled)
