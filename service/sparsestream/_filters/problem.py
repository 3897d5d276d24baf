"""What a filter is told about a stream before its first frame."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sparsestream._filters.transition import Transition
from sparsestream._model.arrays import Array
from sparsestream._model.errors import bad_session
from sparsestream._model.spec import SessionSpec
from sparsestream._operators.basis import Basis, Dictionary

_UNBOUNDED = (-math.inf, math.inf)


@dataclass(frozen=True, slots=True)
class Variances:
    """The model's variances, as stated or learnt so far. One that a filter's `needs` leaves out may be NaN.

    Attributes:
        noise: Of each reading, in the squared units of y.
        process: Of each coefficient's step from one frame to the next, of shape (N,).
        initial: Of each coefficient in frame 0, or when it joins the support, of shape (N,).

    Example:
        The first covariance of a Kalman filter, in `Filter.start`:

            np.diag(variances.initial)
    """

    noise: float
    process: Array
    initial: Array

    @property
    def _unknown(self) -> set[str]:
        values = {"noise": self.noise, "process": self.process[0], "initial": self.initial[0]}
        return {name for name, value in values.items() if math.isnan(value)}

    def _completed(self, learnt: "Variances") -> "Variances":
        """These where they are known, and `learnt` for the rest."""
        return Variances(
            learnt.noise if math.isnan(self.noise) else self.noise,
            learnt.process if math.isnan(self.process[0]) else self.process,
            learnt.initial if math.isnan(self.initial[0]) else self.initial,
        )


@dataclass(frozen=True)
class Problem:
    """The session's `signal` and `model`, on the coefficients."""

    basis: Basis
    dtype: np.dtype
    initial_mean: Array
    has_initial_mean: bool
    transition: Transition
    stated: Variances
    row_weights: Array | None
    """What makes the noise the same in every row, if it is not."""
    bounds: tuple[float, float] = _UNBOUNDED
    """Of the signal's entries."""

    @property
    def is_bounded(self) -> bool:
        return self.bounds != _UNBOUNDED

    @property
    def has_bounded_coefficients(self) -> bool:
        return self.is_bounded and self.basis.is_identity

    @cached_property
    def has_stated_steps(self) -> bool:
        return not math.isnan(self.stated.process[0])

    @property
    def has_stated_dynamics(self) -> bool:
        return self.has_stated_steps or not self.transition.is_identity

    @cached_property
    def sign(self) -> float:
        """1 if no coefficient is negative, −1 if none is positive, and otherwise 0."""
        return float((self.bounds[0] >= 0) - (self.bounds[1] <= 0)) if self.basis.is_identity else 0.0

    @property
    def size(self) -> int:
        return self.basis.size

    @property
    def initial_support(self) -> Array:
        """Where the initial mean is more than the rounding of its transform."""
        size = np.abs(self.initial_mean)
        return np.flatnonzero(size > 1e-6 * size.max())


def build_problem(spec: SessionSpec, basis: Basis, dtype: np.dtype) -> Problem:
    """A filter knows a user's own atoms only through the operator. To it, their coefficients are the signal."""
    model, given_basis, bounds = spec.model, basis, _bounds(spec.signal.bounds, dtype)
    if isinstance(basis, Dictionary):
        basis, bounds = Basis((basis.size,)), _UNBOUNDED
    noise, row_weights = _noise(model.noise_std)
    stated = Variances(
        noise,
        _per_coefficient("process_std", model.process_std, basis),
        _per_coefficient("initial_std", model.initial_std, basis),
    )
    mean = np.zeros(basis.size, dtype)
    if model.initial_mean is not None:
        given = _in_dtype("initial_mean", model.initial_mean, dtype)
        mean = given_basis.coefficients_of(_per_entry("initial_mean", given, Basis(given_basis.shape)))
    f = np.ones((), dtype) if model.transition is None else _in_dtype("transition", model.transition, dtype)
    if f.shape not in ((), (basis.size, basis.size)):
        raise bad_session("model.transition", f"a number or shape {(basis.size,) * 2}", f"shape {f.shape}")
    return Problem(
        basis,
        dtype,
        mean,
        model.initial_mean is not None,
        Transition(f),
        stated,
        row_weights,
        bounds,
    )


def _bounds(given: tuple[float | None, float | None] | None, dtype: np.dtype) -> tuple[float, float]:
    low, high = given or (None, None)
    bounds = -math.inf if low is None else low, math.inf if high is None else high
    if bounds != _UNBOUNDED and dtype.kind == "c":
        raise bad_session("signal.bounds", "none, as the signal is complex (see signal.complex)", [low, high])
    if not bounds[0] < bounds[1]:
        raise bad_session("signal.bounds", "[low, high] with low below high", [low, high])
    return bounds


def _noise(std: Array | None) -> tuple[float, Array | None]:
    if std is None:
        return math.nan, None
    std = std.astype(float)
    if not std.size or std.min() < 1e-150:
        expected = "positive numbers (leave it out to have it learnt)"
        raise bad_session("model.noise_std", expected, f"{std.min():g}" if std.size else "none")
    variance = float(np.mean(std**2))
    return variance, math.sqrt(variance) / std.ravel() if std.ndim else None


def _per_coefficient(field: str, std: Array | None, basis: Basis) -> Array:
    return np.full(basis.size, np.nan) if std is None else _per_entry(field, std.astype(float), basis) ** 2


def _per_entry(field: str, values: Array, basis: Basis) -> Array:
    if values.shape not in ((), (basis.size,), basis.shape):
        raise bad_session(f"model.{field}", f"a number or shape {basis.shape}", f"shape {values.shape}")
    return np.broadcast_to(values.ravel(), basis.size).copy()


def _in_dtype(field: str, values: Array, dtype: np.dtype) -> Array:
    if values.dtype.kind == "c" and dtype.kind != "c":
        raise bad_session(f"model.{field}", "real numbers, as signal.complex is false", "complex ones")
    return values.astype(dtype)
