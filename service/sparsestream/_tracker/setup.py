"""From a session's spec to its operator and filter, refusing what cannot work before allocating it."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from sparsestream._filters import registry
from sparsestream._filters.base import Filter, Params, SelfTuning
from sparsestream._filters.defaults import ImageKf
from sparsestream._filters.problem import Problem, build_problem
from sparsestream._model.arrays import Array
from sparsestream._model.errors import bad_session
from sparsestream._model.frame import Frame
from sparsestream._model.limits import MIB, Limits
from sparsestream._model.matrices import is_sparse
from sparsestream._model.spec import Output, SessionSpec
from sparsestream._operators.base import Operator
from sparsestream._operators.basis import Basis
from sparsestream._operators.build import (
    build_basis,
    build_operator,
    coil_count,
    matrix_entries,
    matrix_rows,
    signal_dtype,
)
from sparsestream._operators.mri.lanes import LANES

_FEW = 256  # measurements, which need no check of their memory
_OF_A_CHANNEL = 4096  # numbers' worth of Python's own objects
_SIGNALS_HELD = 96  # working copies, and the replies kept for resends and viewers


@dataclass(frozen=True)
class Setup:
    """Everything about a session that its frames do not change."""

    spec: SessionSpec
    limits: Limits
    problem: Problem
    operator: Operator
    filter: Filter[Any, Any]
    pilot: SelfTuning[Any, Any] | None
    """Runs beside `filter` to learn the variances that it needs and the spec leaves out."""
    outputs: tuple[Output, ...]
    channels: int = 0
    """If it has any. All above is then of one channel."""
    initial_means: Array | None = None
    """(channels, coefficients), if each has its own."""

    @property
    def shape(self) -> tuple[int, ...]:
        """Of an estimate."""
        return (*self.operator.basis.shape, *[self.channels] * bool(self.channels))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @cached_property
    def bounds(self) -> tuple[float | None, float | None] | None:
        """Of an estimate, if there are any."""
        return None if self.spec.signal.bounds == (None, None) else self.spec.signal.bounds

    @cached_property
    def of_a_channel(self) -> "Setup":
        return replace(self, channels=0)

    @cached_property
    def of_an_axis(self) -> "Setup":
        """A mixture of the channels has no bounds."""
        problem = replace(self.problem, bounds=(-math.inf, math.inf))
        spec = self.spec.model_copy(update={"signal": self.spec.signal.model_copy(update={"bounds": None})})
        return replace(
            self, spec=spec, problem=problem, filter=type(self.filter)(problem, self.filter.params), channels=0
        )

    @property
    def cost(self) -> float:
        """For spreading sessions over a cluster. A filter's work grows as the numbers that it holds do."""
        return (
            self.memory((matrix_rows(self.spec) or self.operator.basis.entries // 8) * (self.channels or 1)) / MIB + 1
        )

    def memory(self, measurements: int) -> int:
        """About how many bytes it takes, with frames of that size."""
        return _memory(self.spec, type(self.filter), self.filter.params, measurements // (self.channels or 1))

    def admit(self, frame: Frame) -> None:
        """Refuses a frame that is past a limit."""
        self.limits.check("measurements", "the size of y", frame.y.size)
        if (each := frame.y.size // (self.channels or 1)) > _FEW or self.spec.operator.kind == "fourier":
            _check_memory(self.spec, type(self.filter), self.filter.params, each, self.limits)


def admit(spec: SessionSpec, limits: Limits, own: type[Filter[Any, Any]] | None = None) -> None:
    """Refuses a session that is past a limit, before anything is allocated for it."""
    kind = registry.choose(spec, own)
    params = kind.params_type.parse(spec.params, "bad_session", "params")
    limits.check("unknowns", "the size of signal.shape", math.prod(spec.signal.shape) * (spec.signal.channels or 1))
    limits.check("unknowns", "the number of atoms in signal.basis", spec.signal.coefficients)
    limits.check("measurements", "the number of rows in operator.matrix", matrix_rows(spec))
    for name, value in params:
        for limit in "particles", "iterations":
            if name.endswith(limit) and isinstance(value, int):
                limits.check(limit, f"params.{name}", value)
    _check_memory(spec, kind, params, matrix_rows(spec), limits)


def memory_to_set_up(spec: SessionSpec) -> int:
    kind = registry.choose(spec)
    return _memory(spec, kind, kind.params_type.parse(spec.params, "bad_session", "params"), matrix_rows(spec))


def set_up(spec: SessionSpec, limits: Limits, own: type[Filter[Any, Any]] | None = None) -> Setup:
    kind = registry.choose(spec, own)
    params = kind.params_type.parse(spec.params, "bad_session", "params")
    outputs = _outputs(spec, kind)
    basis = build_basis(spec.signal)
    if not kind._uses_basis and spec.signal.basis != "identity":
        _refuse_model_of_coefficients(spec, kind)
        basis = Basis(basis.shape)
    problems = [build_problem(each, basis, signal_dtype(spec)) for each in _by_channel(spec)]
    problem, means = problems[0], np.array([each.initial_mean for each in problems]) if len(problems) > 1 else None
    operator = build_operator(spec, basis, problem.row_weights)
    default = registry.default(spec)
    pilot = default(problem, default.params_type()) if set(kind.needs) & problem.stated._unknown else None
    if spec.plan:
        _check_plan(spec, kind, operator)
    return Setup(
        spec, limits, problem, operator, kind(problem, params), pilot, outputs, spec.signal.channels or 0, means
    )


def _by_channel(spec: SessionSpec) -> list[SessionSpec]:
    """One for each channel, if each has its own initial mean."""
    mean, count, shape = spec.model.initial_mean, spec.signal.channels, spec.signal.shape
    if not count or mean is None or not mean.ndim:
        return [spec]
    if mean.shape not in ((*shape, count), (math.prod(shape), count)):
        raise bad_session("model.initial_mean", f"a number or shape {(*shape, count)}", f"shape {mean.shape}")
    models = (spec.model.model_copy(update={"initial_mean": mean[..., k]}) for k in range(count))
    return [spec.model_copy(update={"model": each}) for each in models]


def _check_plan(spec: SessionSpec, kind: type[Filter[Any, Any]], operator: Operator) -> None:
    if not issubclass(kind, SelfTuning):
        raise bad_session("plan", f"none, as {kind.name} cannot choose its rows. auto can", spec.plan)
    if not 1 <= (spec.plan or 0) <= (count := len(operator.choices)):
        expected = f"at most the operator's {count:,} rows" if count else "none, as the session has no matrix"
        raise bad_session("plan", expected, spec.plan)


def _outputs(spec: SessionSpec, kind: type[Filter[Any, Any]]) -> tuple[Output, ...]:
    if spec.outputs is None:
        return tuple(output for output in kind.outputs if output != "std")
    for output in spec.outputs:
        if output not in kind.outputs:
            others = [other.name for other in registry.serving(spec) if output in other.outputs]
            expected = f"some of {', '.join(kind.outputs)} from {kind.name}"
            raise bad_session("outputs", expected, output + (f" (which {others[0]} gives)" if others else ""))
    return tuple(spec.outputs)


def _check_memory(
    spec: SessionSpec, kind: type[Filter[Any, Any]], params: Params, measurements: int, limits: Limits
) -> None:
    needed = _memory(spec, kind, params, measurements)
    if limits.allows_memory(needed):
        return
    fitting = (
        other.name
        for other in registry.serving(spec)
        if limits.allows_memory(_memory(spec, other, other.params_type(), measurements))
    )
    what = f"{kind.name} with signal.shape {spec.signal.shape}"
    what += f", {spec.signal.channels} channels" if spec.signal.channels else ""
    what += f" and {measurements} measurements" if measurements else ""
    advice = next((f"; {name} would fit" for name in fitting), "")
    if spec.operator.kind == "dense" and matrix_entries(spec, measurements) < measurements * math.prod(
        spec.signal.shape
    ):
        advice += ". An algorithm that works on the matrix's entries has to make it dense"
    raise limits.refusal("session_mib", f"{what} needs about {needed // MIB:,} MiB, which", advice)


def _memory(spec: SessionSpec, kind: type[Filter[Any, Any]], params: Params, measurements: int) -> int:
    entries, n = math.prod(spec.signal.shape), spec.signal.coefficients
    numbers = _SIGNALS_HELD * max(entries, n) + kind.footprint(n, measurements, params)
    if coils := coil_count(spec):  # their maps, in whole strips, and the k-space that is shared
        numbers += 8 * coils * spec.signal.shape[0] * max(spec.signal.shape[-1], LANES)
    if any(getattr(spec.model, f"{variance}_std") is None for variance in kind.needs):
        default = registry.default(spec)
        numbers += default.footprint(n, measurements, default.params_type())
    if channels := spec.signal.channels:
        numbers = channels * (numbers + _OF_A_CHANNEL + 8 * channels)
    numbers += 3 * matrix_entries(spec, measurements)
    if not isinstance(spec.signal.basis, str):
        numbers += 4 * entries * n
    if is_sparse(spec.model.transition) and kind is not ImageKf:  # the others need its entries
        numbers += 4 * n**2
    return numbers * signal_dtype(spec).itemsize


def _refuse_model_of_coefficients(spec: SessionSpec, kind: type[Filter[Any, Any]]) -> None:
    for field in "process_std", "initial_std", "transition":
        if getattr(getattr(spec.model, field), "ndim", 0):
            expected = f"a number, as {kind.name} works on the signal and not in its {spec.signal.basis} basis"
            raise bad_session(f"model.{field}", expected, "an array")
