"""What a session is made from."""

import math
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Literal, TypeAlias, get_args

import numpy as np
from pydantic import BeforeValidator, Field, PlainValidator, StrictBool, TypeAdapter

from sparsestream._model.arrays import Array
from sparsestream._model.errors import brief
from sparsestream._model.matrices import MatrixLike, is_sparse
from sparsestream._model.schema import (
    AnyMatrix,
    Count,
    Deviations,
    Finite,
    Indices,
    Message,
    NameOrMatrix,
    Natural,
    NumberOrMatrix,
    Positive,
    Values,
)

Output = Literal["x", "support", "std"]
OrderName = Literal["natural", "sequency", "cake-cutting"]
_INDICES = TypeAdapter[Array](Indices)


def _order(value: object) -> object:
    if isinstance(value, str) and value not in get_args(OrderName):
        raise ValueError(f"expected {', '.join(get_args(OrderName))} or a list of indices, got {brief(value)}")
    return value if isinstance(value, str) else _INDICES.validate_python(value)


def _open_ends(bounds: Any) -> object:
    """An infinite bound is none."""
    match bounds.tolist() if isinstance(bounds, np.ndarray) else bounds:
        case [low, high]:
            return None if low == -np.inf else low, None if high == np.inf else high
    raise ValueError(f"expected [low, high], got {brief(bounds)}")


Order = Annotated[OrderName | Array, PlainValidator(_order, json_schema_input_type=OrderName | list[int])]


class SignalSpec(Message):
    """The unknown, x."""

    shape: Annotated[list[Count], Field(min_length=1, max_length=4)]
    complex: StrictBool | None = None
    """By default, true if the operator is complex."""
    basis: NameOrMatrix = "identity"
    """Where x is sparse: `identity`, `dct`, an orthogonal wavelet (`haar`, `db4`, ...), or a matrix (N, K)."""
    levels: Count | None = None
    """Wavelet levels. By default, as many as fit."""
    bounds: Annotated[tuple[Finite | None, Finite | None], BeforeValidator(_open_ends)] | None = None
    """[low, high] for a real signal, either of which may be null. No estimate leaves them."""
    channels: Count | None = None
    """Colours, bands or vectors that one operator measures. They are a last axis of `y`, `x`, `std` and `truth`."""

    @property
    def basis_name(self) -> str:
        return self.basis if isinstance(self.basis, str) else "matrix"

    @property
    def coefficients(self) -> int:
        return math.prod(self.shape) if isinstance(self.basis, str) else int(self.basis.shape[1])


class DenseSpec(Message):
    """y = matrix @ x.ravel()"""

    kind: Literal["dense"]
    matrix: AnyMatrix | None = None
    """Of shape (M, N) and perhaps sparse, or masks of shape (M, *signal.shape). Frames may bring their own."""


class SelectSpec(Message):
    """y = x.ravel()[rows]"""

    kind: Literal["select"]


class HadamardSpec(Message):
    """y = (H @ x @ H).ravel()[rows], with H Sylvester's ±1 matrix"""

    kind: Literal["hadamard"]
    order: Order = "natural"
    """What `rows` counts in: `natural`, `sequency`, `cake-cutting`, or a list of natural indices."""
    patterns: Literal["signed", "split", "binary"] = "signed"
    """±1; the 0/1 pattern and then its complement; or the 0/1 pattern alone."""


class FourierSpec(Message):
    """y = fftshift(fft2(ifftshift(map * x), norm="ortho"))[rows], for each coil"""

    kind: Literal["fourier"]
    coil_maps: Values | None = None
    """Of shape (C, H, W). Without them, one coil is equally sensitive everywhere, and several have theirs learnt."""
    coils: Count | None = None


class SinusoidSpec(Message):
    """For each row (u, v) and phase k, y = Σ x (1 + cos(2π (u i / H + v j / W + k / phases))) / 2"""

    kind: Literal["sinusoid"]
    phases: Literal[3, 4]


OperatorSpec: TypeAlias = DenseSpec | SelectSpec | HadamardSpec | FourierSpec | SinusoidSpec


class ModelSpec(Message):
    """x_t = F x_{t-1} + w_t and y_t = A_t x_t + v_t. What is left out is learnt from the stream."""

    noise_std: Deviations | None = None
    """Of v: a number, or one for each row of the operator."""
    process_std: Deviations | None = None
    """Of w: a number, or one for each coefficient."""
    initial_std: Deviations | None = None
    """Of a coefficient in frame 0, or when it joins the support: a number, or one for each."""
    initial_mean: Values | None = None
    """Of x in frame 0, in the signal's own domain and shape."""
    transition: NumberOrMatrix | None = None
    """F, on the coefficients: a number or an (N, N) matrix, which may be sparse. By default, 1."""
    step_seconds: Positive | None = None
    """For frames with a `time`: the step to which `process_std` and `transition` refer."""


class SessionSpec(Message):
    """The body of `POST /v1/sessions`."""

    name: Annotated[str, Field(max_length=200)] = ""
    algorithm: str = "auto"
    """A name from `GET /v1/algorithms`."""
    params: dict[str, Any] = Field(default_factory=dict)
    """The algorithm's parameters. Each has a default."""
    signal: SignalSpec
    operator: Annotated[OperatorSpec, Field(discriminator="kind")]
    model: ModelSpec = Field(default_factory=ModelSpec)
    outputs: list[Output] | None = None
    """The arrays in each reply. By default x, with support where the filter has one."""
    overflow: Literal["wait", "latest"] = "wait"
    """When frames come faster than they are filtered: slow the sender, or skip to the newest."""
    keep: Natural = 0
    """How many of the newest estimates are stored for `/estimates`."""
    plan: Count | None = None
    """Each reply then has `next_rows`: so many rows, which the filter would most like to be measured next."""


SignalLike: TypeAlias = int | Sequence[int] | Mapping[str, Any]
OperatorLike: TypeAlias = MatrixLike | str | Mapping[str, Any]


def session_body(signal: SignalLike, operator: OperatorLike, options: Mapping[str, Any]) -> dict[str, Any]:
    """Expand Python's short forms: a size or shape for the signal, a matrix or kind for the operator."""
    signal = dict(signal) if isinstance(signal, Mapping) else {"shape": signal}
    if "shape" in signal:
        signal["shape"] = np.atleast_1d(signal["shape"]).tolist()
    if isinstance(operator, str):
        operator = {"kind": operator}
    elif is_sparse(operator) or not isinstance(operator, Mapping) or "format" in operator:  # SciPy's DOK is a dict
        operator = {"kind": "dense", "matrix": operator}
    return {"signal": signal, "operator": dict(operator), **options}
