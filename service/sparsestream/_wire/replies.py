"""What the server answers, for the OpenAPI page. Replies are built as plain data, and tests hold them to this."""

from typing import Any, Literal

from pydantic import BaseModel, ConfigDict

from sparsestream._model.errors import Code
from sparsestream._model.schema import Indices, Readings
from sparsestream._model.spec import Output, SignalSpec


class _Reply(BaseModel):
    model_config = ConfigDict(use_attribute_docstrings=True)


class Refusal(_Reply):
    code: Code
    message: str
    """Names the field, what was expected and what came; or the limit that was passed."""
    retry: bool
    """Whether the same request may succeed later."""


class FrameMetrics(_Reply):
    mse: float | None
    """The mean over entries of |x − truth|². Null without a truth."""
    nmse: float | None
    """Σ|x − truth|² / Σ|truth|²."""
    residual: float | None
    """The relative error with which the filter predicted this frame, before using it."""
    expected_mse: float | None = None
    """The `mse` that a default filter expects of its own estimate. It needs no truth."""
    support_size: int | None = None
    ess: float | None = None
    """A particle filter's effective sample size."""


class Latency(_Reply):
    queue: float
    """From the frame's arrival until a worker takes it."""
    compute: float
    journal: float | None = None
    """Writing the frame to the store."""
    total: float
    """From the frame's arrival until its estimate is ready to encode."""


class WarningInfo(_Reply):
    code: str
    """`unreliable`, `degraded`, `readings_set_aside`, or a sensor's fault, such as `stuck_sensor`. More may come."""
    message: str
    """The likely cause, and what to try."""
    rows: list[int] | None = None
    """The sensors or readings that it is about, if it is about any."""


class EstimateReply(_Reply):
    """The answer to a good frame, and what viewers get."""

    type: Literal["estimate"]
    seq: int
    next_rows: Indices | None = None
    """In a session with a `plan`."""
    x: Readings | None = None
    support: Indices | None = None
    std: Readings | None = None
    truth: Readings | None = None
    """Only for a viewer that asks for it."""
    metrics: FrameMetrics
    latency_ms: Latency
    warnings: list[WarningInfo] | None = None


class ForecastReply(_Reply):
    seq: int
    """The newest frame's."""
    steps: float
    x: Readings
    std: Readings | None = None
    """If the filter can tell."""


class SkippedReply(_Reply):
    """With `overflow: latest`, the answer to a frame that a newer one overtook."""

    type: Literal["skipped"]
    seq: int


class ErrorReply(Refusal):
    """The answer to a bad frame. The session's state is untouched, and the socket stays open."""

    type: Literal["error"]
    seq: int | None
    next_seq: int | None
    """Null if the session could not be reached."""


class Reading(_Reply):
    """What a node sends."""

    node: str
    time: float | str | None = None
    """Unix seconds or ISO 8601. By default, the time of its arrival."""
    values: dict[str, float | None]
    """By quantity. Null marks a gap."""
    position: tuple[float, float] | None = None


class RefusedReading(_Reply):
    index: int
    message: str


class ReadingsReply(_Reply):
    taken: int
    duplicate: int
    late: int
    refused: list[RefusedReading]


class NodeInfo(_Reply):
    name: str
    status: str
    """`ok`, `silent`, `erratic`, `stuck` or `stray`. More may come."""
    x: dict[str, float]
    std: dict[str, float]
    faults: dict[str, str]
    """The status of each quantity that is not `ok`."""
    last_time: float | None
    position: tuple[float, float] | None


class NodesReply(_Reply):
    time: float | None
    """That of the newest reading taken."""
    idle_seconds: float | None
    """The real time since a reading was last taken."""
    nodes: list[NodeInfo]


class FieldReply(_Reply):
    time: float
    x: dict[str, float]
    std: dict[str, float]


class Column(_Reply):
    node: str
    quantity: str


class EstimatesReply(_Reply):
    seq: Indices
    time: Readings | None = None
    x: Readings
    std: Readings | None = None
    columns: list[Column] | None = None
    """Of a network: what each entry of `x` is."""
    next: int | None
    """The `from` of the next page."""


class NetworkInfo(_Reply):
    step_seconds: float
    lateness_seconds: float
    nodes: int
    quantities: list[str]
    time: float | None


class RunningMetrics(_Reply):
    """Errors are means, and latencies percentiles, over the frames in the history."""

    frames: int
    mse: float | None
    nmse: float | None
    residual: float | None
    latency_ms: dict[Literal["p50", "p99"], float | None]
    fps: float
    """Over the last five seconds."""
    idle_s: float | None
    """Seconds since the last frame."""


class SenderInfo(_Reply):
    id: str
    algorithm: str
    next_seq: int
    signal: SignalSpec
    outputs: list[Output]
    overflow: Literal["wait", "latest"]
    network: NetworkInfo | None = None


class SessionInfo(_Reply):
    id: str
    team: str
    name: str
    algorithm: str
    """For `auto`, the one that it chose."""
    params: dict[str, Any]
    signal: SignalSpec
    operator: dict[str, Any]
    outputs: list[Output]
    overflow: Literal["wait", "latest"]
    keep: int
    plan: int | None = None
    network: NetworkInfo | None = None
    created: float
    """Unix time."""
    next_seq: int
    metrics: RunningMetrics
    warnings: list[WarningInfo]
    """Those of the newest estimate."""
    connected: bool
    """Whether a sender's websocket is open."""
    viewers: int
    damaged: str | None = None
    """Why the stored session cannot be read, if it is known that it cannot."""
    stale: bool | None = None
    """In a cluster's lists: its host did not answer, so this is what was last stored of it."""


class RefusedSession(_Reply):
    id: str
    message: str


class RestoreReply(_Reply):
    restored: list[str]
    skipped: list[str]
    """They exist, and were left as they are."""
    refused: list[RefusedSession]


class SessionPage(_Reply):
    sessions: list[SessionInfo]
    next: str | None
    """The `after` of the next page."""


class AlgorithmInfo(_Reply):
    name: str
    summary: str
    operators: list[str]
    outputs: list[Output]
    params: dict[str, Any]
    """A JSON Schema, with defaults."""
