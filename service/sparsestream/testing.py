"""Checks for your own filter or operator. The built-in ones pass the same."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from sparsestream._filters import registry
from sparsestream._filters.base import Filter
from sparsestream._filters.plugins import fault_of
from sparsestream._model.arrays import Array
from sparsestream._model.errors import SparseStreamError
from sparsestream._model.frame import Frame
from sparsestream._model.spec import DenseSpec, OperatorLike, SessionSpec, SignalLike, session_body
from sparsestream._operators.build import build_basis, build_operator, signal_dtype
from sparsestream._operators.linear import LinearMap
from sparsestream._operators.matrix_free import MatrixFree, adjoint_mismatch
from sparsestream._tracker.plain import state_from_plain, to_plain
from sparsestream._tracker.tracker import Tracker

__all__ = ["check_filter", "check_operator"]

_Frames = list[dict[str, Any]]


def check_filter(
    algorithm: type[Filter[Any, Any]] | str, *, params: Mapping[str, Any] | None = None, complex: bool = False
) -> None:
    """Run a filter on a small, easy stream, and check what every filter must do. Accuracy is not checked.

    - Causality: an estimate depends on earlier frames of its own stream alone, and is the same in every run.
    - No step changes the state that it is given.
    - Units: scaling the measurements and the model scales the estimates.
    - Gaps: a jump in `seq` is as many empty frames, and a gap of any length ends in finite estimates.
    - Snapshots: a state that is stored and read back goes on to the same bits.
    - Each of its `outputs` is there.

    Args:
        algorithm: A subclass of `Filter`, or an algorithm's name.
        params: The parameters to run it with.
        complex: Use a complex signal.

    Raises:
        AssertionError: At the first check that fails. The message says which.

    Example:
        >>> check_filter("kalman")
    """
    kind = registry.filters().get(algorithm) if isinstance(algorithm, str) else algorithm
    if kind is None or fault_of(kind):
        raise AssertionError(fault_of(kind or algorithm))
    stream = _easy_stream(kind, params or {}, complex)
    for check in _check_causality, _check_snapshots, _check_units, _check_gaps, _check_outputs:
        try:
            check(stream)
        except SparseStreamError as error:
            raise AssertionError(f"the filter does not run: {error}") from error


def check_operator(
    signal: SignalLike, operator: OperatorLike, *, frame: Mapping[str, Any] | None = None, tolerance: float = 1e-5
) -> None:
    """Check that an operator A is linear, and that its adjoint Aᴴ matches it: ⟨A x, y⟩ = ⟨x, Aᴴ y⟩ (the dot test).

    Args:
        signal, operator: As in `Tracker`.
        frame: A frame's fields, such as `y` and `rows`. Only the shape of `y` matters. A matrix needs none.
        tolerance: The relative error allowed. The default suits single precision.

    Raises:
        AssertionError: If a check fails. The message says which, and by how much.

    Example:
        >>> from scipy.sparse.linalg import LinearOperator
        >>> running_sum = LinearOperator((8, 8), np.cumsum, lambda y: np.cumsum(y[::-1])[::-1], dtype=float)
        >>> check_operator(8, running_sum)
    """
    try:
        a = _linear_map(SessionSpec.parse(session_body(signal, operator, {}), "bad_session"), frame)
        first, second = _draw(np.random.default_rng(1), a.dtype.kind == "c", 2, a.shape[1])
        error = _distance(a.forward(first - 2 * second), a.forward(first) - 2 * a.forward(second))
        _expect(error <= tolerance, f"linearity: A(x − 2z) is {error:.2g} from Ax − 2Az")
    except SparseStreamError as refusal:
        raise AssertionError(str(refusal)) from refusal
    try:
        mismatch = adjoint_mismatch(a)
    except (NotImplementedError, TypeError) as fault:
        raise AssertionError("adjoint: the operator has no working rmatvec") from fault
    _expect(mismatch <= tolerance, f"adjoint: ⟨Ax, y⟩ and ⟨x, Aᴴy⟩ differ by {mismatch:.2g} of their size")


def _linear_map(spec: SessionSpec, frame: Mapping[str, Any] | None) -> LinearMap:
    """A user's own products, where a session might turn them into an array."""
    basis = build_basis(spec.signal)
    matrix = spec.operator.matrix if isinstance(spec.operator, DenseSpec) else None
    operator = build_operator(spec, basis, None)
    if matrix is not None and not isinstance(matrix, np.ndarray):
        return MatrixFree(matrix, basis, signal_dtype(spec), None)
    ones = {"y": np.ones(basis.entries if matrix is None else len(matrix))}
    return operator.measure(Frame.parse(ones | dict(frame or {}), "bad_frame")).a


@dataclasses.dataclass(frozen=True)
class _Stream:
    tracker: Callable[..., Tracker]
    """Takes the unit in which the model is stated."""
    frames: _Frames

    def estimates(self, frames: _Frames, unit: float = 1.0) -> Array:
        tracker = self.tracker(unit)
        return np.array([tracker.step(**frame | {"y": unit * np.asarray(frame["y"])}).x for frame in frames])


def _easy_stream(kind: type[Filter[Any, Any]], params: Mapping[str, Any], is_complex: bool) -> _Stream:
    """Three of 64 entries walk, and are measured by the first kind of operator that the filter takes."""
    random = np.random.default_rng(0)
    matrix = _draw(random, is_complex, 32, 64) / np.sqrt(32)
    operator = {"kind": kind.operators[0]} | ({"matrix": matrix} if kind.operators[0] == "dense" else {})
    signal = {"shape": [8, 8], "complex": is_complex}

    def frames() -> Iterator[dict[str, Any]]:
        x = np.zeros(64, matrix.dtype)
        support = np.array([5, 27, 50])
        x[support] = 3, -4, 5
        spec = SessionSpec.parse(session_body(signal, operator, {}), "bad_session")
        measuring = build_operator(spec, build_basis(spec.signal), None)
        for _ in range(10):
            x[support] += 0.3 * _draw(random, is_complex, 3)
            count, shape = {"dense": (32, (32,)), "fourier": (8, (6, 8))}.get(kind.operators[0], (64, (48,)))
            rows = np.sort(random.choice(count, shape[0], replace=False))
            if kind.operators[0] == "fourier":
                y = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(x.reshape(8, 8)), norm="ortho"))[rows]
            else:
                a = measuring.measure(Frame.parse({"y": np.ones(shape), "rows": rows}, "bad_frame")).a
                y = a.forward(x)
            yield {"y": y + 0.05 * _draw(random, is_complex, *shape), "rows": rows, "support": support}

    def tracker(unit: float = 1.0) -> Tracker:
        model = {"noise_std": 0.05 * unit, "process_std": 0.3 * unit, "initial_std": 4 * unit} if kind.needs else {}
        return Tracker(signal, operator, algorithm=kind, params=params, model=model, outputs=kind.outputs)

    return _Stream(tracker, list(frames()))


def _check_causality(stream: _Stream) -> None:
    """Two trackers take turns, so that anything which they share would show."""
    own = stream.tracker()
    other = stream.tracker()
    estimates = []
    for frame, later in zip(stream.frames, stream.frames[::-1], strict=True):
        other.step(**later)
        estimates.append(own.step(**frame).x)
    message = "causality: an estimate changed with frames that were not its past. Is something kept in the class?"
    _expect(np.array_equal(estimates[:6], stream.estimates(stream.frames[:6])), f"{message} Is a draw unseeded?")


def _check_snapshots(stream: _Stream) -> None:
    tracker = stream.tracker()
    for frame, expected in zip(stream.frames, stream.estimates(stream.frames), strict=True):
        tracker._progress = tracker._progress.unfolded()
        state = tracker._progress.state
        try:
            stored = to_plain(state)
            restored = state_from_plain(stored, tracker._setup.filter)
        except (TypeError, ValueError) as error:
            raise AssertionError(f"snapshots: {error}") from error
        revived = stream.tracker()
        revived._progress = tracker._progress._replace(state=restored)
        revived._next_seq = tracker._next_seq
        tracker.step(**frame)
        _expect(repr(to_plain(state)) == repr(stored), "snapshots: a step changed the state that it was given")
        message = "snapshots: a stored state went on to another estimate. Is something kept outside the state?"
        _expect(np.array_equal(revived.step(**frame).x, expected), message)


def _check_units(stream: _Stream) -> None:
    expected = stream.estimates(stream.frames)
    for unit in 2.0**-20, 2.0**20:  # powers of two change no rounding, which an iteration might amplify
        error = _distance(stream.estimates(stream.frames, unit) / unit, expected)
        message = f"units: with all in units of {unit:g}, estimates differ by {error:.2g}. Is there a fixed threshold?"
        _expect(error < 1e-4, message)


def _check_gaps(stream: _Stream) -> None:
    before = stream.frames[:6]
    last = stream.frames[9]
    jumping = stream.estimates([*before, last | {"seq": 9}])
    waiting = stream.estimates([*before, *[{"y": []}] * 3, last])
    error = _distance(jumping[-1], waiting[-1])
    _expect(error < 0.05, f"gaps: a jump over 3 frames and 3 empty ones differ by {error:.2g}. Does predict use steps?")
    stream.estimates([*before, last | {"seq": 10**6}])


def _check_outputs(stream: _Stream) -> None:
    tracker = stream.tracker()
    last = [tracker.step(**frame) for frame in stream.frames][-1]
    outputs = tracker._setup.outputs
    _expect("support" not in outputs or last.support is not None, "outputs: its belief has no support")
    _expect(last.std is None or bool(np.isfinite(last.std).all()), "outputs: its std is not finite")
    _expect(last.std is None or bool(last.std.any()), "outputs: its belief has no variance or covariance, for std")


def _draw(random: np.random.Generator, is_complex: bool, *shape: int) -> Array:
    values = random.standard_normal((*shape, 2))
    return values.view(np.complex128)[..., 0] / np.sqrt(2) if is_complex else values[..., 0].copy()


def _distance(actual: Array, expected: Array) -> float:
    return float(np.linalg.norm(actual - expected) / (np.linalg.norm(expected) or 1))


def _expect(holds: bool, failure: str) -> None:
    """`assert` would vanish under python -O."""
    if not holds:
        raise AssertionError(failure)
