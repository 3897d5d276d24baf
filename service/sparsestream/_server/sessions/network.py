"""A network's session. Its journal holds lists of readings, and its estimates are those of the steps that are final.

Its `setup` is a stand-in of one node, which holds its name, outputs and limits. Its own state stands in the filter's
place, and the `seq` of an estimate is the number of steps before it.
"""

import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from sparsestream._model.errors import SparseStreamError, bad_request
from sparsestream._model.estimate import Estimate, Forecast
from sparsestream._model.network import NetworkSpec, Position
from sparsestream._network import views
from sparsestream._network.state import State, present, take
from sparsestream._server.sessions import history, kept
from sparsestream._server.sessions.memory import Allotment
from sparsestream._server.sessions.session import Draft, Order, Reply, Result, SessionState, refusal
from sparsestream._server.sessions.stored import StoredSession
from sparsestream._server.store.seal import DamagedError, seal, unseal
from sparsestream._tracker import engine
from sparsestream._tracker.plain import from_plain, to_plain
from sparsestream._wire import codec

_LATE = SparseStreamError("stale_frame", "time: expected one within lateness_seconds of the newest, got an older one")


class NetworkSession(StoredSession):
    def __init__(self, spec: NetworkSpec, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.spec, self.is_large = spec, True
        self.state = SessionState(progress=engine.Progress(state=State.of(spec)))
        self._present: tuple[State | None, dict[str, Estimate]] = None, {}

    @property
    def network(self) -> State:
        network: State = self.state.progress.state
        return network

    @property
    def bytes_to_keep(self) -> int:
        return kept.OVERHEAD + 16 * len(self.network.series)

    @property
    def last_used(self) -> float:
        return self.network.intake.arrived

    def nodes(self) -> dict[str, Any]:
        return views.nodes(*self._now(), self.spec, time.time())

    def field(self, at: Position) -> dict[str, Any]:
        return views.field(*self._now(), at)

    def estimates(self, query: kept.Query) -> dict[str, Any]:
        page = super().estimates(query)
        series = self.network.series[: page["x"].shape[-1] if len(page["x"]) else None]
        return page | {"columns": [{"node": node, "quantity": quantity} for node, quantity in series]}

    def describe(self) -> dict[str, Any]:
        described, network = super().describe(), self.network
        about: dict[str, Any] = {"step_seconds": self.spec.step_seconds, "lateness_seconds": self.spec.lateness}
        about |= {"nodes": len(network.positions), "quantities": list(network.quantities), "time": network.intake.time}
        described["signal"]["shape"] = [max(len(network.series), 1)]
        if network.heard:
            described["metrics"]["idle_s"] = max(time.time() - network.intake.arrived, 0.0)
        return described | {"network": about, "keep": self.keep, "next_seq": self.history.frames}

    def describe_state(self) -> dict[str, Any]:
        raise _only_for_frames()

    def forecast(self, progress: engine.Progress, steps: float) -> Forecast:
        raise _only_for_frames()

    def drafted(self, order: Order) -> tuple[Draft, list[bytes]]:
        """One message at a time. One that changes nothing is not journalled."""
        (data, encoding, arrived), began, now = order.batch[0], time.perf_counter(), time.time()
        try:
            with Allotment(self._memory.budget) as lists:
                message = codec.decode(data, encoding, "bad_frame", self.setup.limits, lists.grow)
                state, answer, new = self._after(message, now)
        except SparseStreamError as error:
            self._log_refusal(error, now)
            return Draft(self.state, [], refusal(error, None, None, order.encoding)), []
        if refused := answer["refused"]:
            self._log_refusal(SparseStreamError("bad_frame", refused[-1]["message"]), now, len(refused))
        if answer["late"]:
            self._log_refusal(_LATE, now, answer["late"])
        reply = Reply(codec.encode(answer, order.encoding))
        if state.progress.state.intake == self.network.intake:
            return Draft(self.state, [], reply), []
        latency = {"queue": 1e3 * (began - arrived), "compute": 1e3 * (time.perf_counter() - began)}
        self._count(data, latency["compute"])
        return Draft(state, [], reply, _timed(new, latency)), [seal((data, encoding, now, latency))]

    def commit(self, draft: Draft, encoding: codec.Encoding, journal_ms: float) -> tuple[list[Reply], list[Result]]:
        assert draft.reply is not None
        self.state = draft.state
        self._record(draft.steps, time.time())
        return [draft.reply], [Result(estimate, None) for estimate, _ in draft.steps]

    def refuse(self, draft: Draft, encoding: codec.Encoding, error: SparseStreamError) -> list[Reply]:
        return [refusal(error, None, None, encoding)]

    def _after(self, message: object, now: float) -> tuple[SessionState, Any, list[tuple[Estimate, float | None]]]:
        network, answer, steps = take(self.network, message, now, self.spec, self.setup.limits)
        self._memory.resize(network.memory + history.BYTES)
        new: list[tuple[Estimate, float | None]] = []
        for seq, step in enumerate(steps, self.history.frames):
            known = step.std[~np.isnan(step.std)]
            expected = float(np.mean(known**2)) if len(known) else None
            metrics = {"mse": None, "nmse": None, "residual": step.residual, "expected_mse": expected}
            new.append((Estimate(seq, step.x, None, step.std, metrics, {}, step.warnings), step.time))
        latest = Result(new[-1][0], None) if new else self.state.latest
        return SessionState(self.state.taken + 1, engine.Progress(state=network), (), latest), answer, new

    def _now(self) -> tuple[State, dict[str, Estimate]]:
        network, (known, estimates) = self.network, self._present
        if known is not network:
            self._present = _, estimates = network, present(network, self.spec)
        return network, estimates

    def _to_keep(self, draft: Draft) -> list[tuple[Estimate, float | None]]:
        return list(draft.steps)

    def _to_snapshot(self, state: SessionState, frames: int) -> dict[str, Any]:
        network = state.progress.state.plain()
        return {"taken": state.taken, "frames": frames, "network": network, "latest": to_plain(state.latest)}

    def _from_snapshot(self, snapshot: Any) -> tuple[SessionState, int]:
        try:
            network, latest = State.from_plain(snapshot["network"]), from_plain(snapshot["latest"], Result)
            state = SessionState(int(snapshot["taken"]), engine.Progress(state=network), (), latest)
            self._memory.resize(network.memory + history.BYTES)
            return state, int(snapshot["frames"])
        except (AttributeError, LookupError, TypeError, ValueError) as error:
            raise DamagedError(f"it holds no state of a network ({error})") from None

    def _replay(self, entry: bytes) -> None:
        data, encoding, when, latency = unseal(entry)
        try:
            self.state, _, new = self._after(codec.decode(data, encoding), when)
        except SparseStreamError as error:
            if error.retry:
                raise
            raise DamagedError(f"journalled readings are now refused ({error})") from None
        self._count(data, latency["compute"])
        self._record(_timed(new, latency), when)

    def _record(self, steps: Sequence[tuple[Estimate, float | None]], when: float) -> None:
        """A warning is logged at its step's own time, which the nodes' histories go by."""
        for estimate, own_time in steps:
            self.history.record(estimate, when)
            self.history.warnings.add_warnings(estimate, when if own_time is None else own_time)


def _timed(new: list[tuple[Estimate, float | None]], latency: dict[str, float]) -> list[tuple[Estimate, float | None]]:
    """Each step gets the times of the request that closed it."""
    for estimate, _ in new:
        estimate.latency_ms.update(latency, total=sum(latency.values()))
    return new


def _only_for_frames() -> SparseStreamError:
    return bad_request("session", "one of frames", "a network. Ask for its /nodes")
