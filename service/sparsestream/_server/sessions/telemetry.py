"""Counters for Prometheus. Labels are algorithms and error codes, so their number is bounded."""

from functools import cache
from typing import NamedTuple, get_args

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector, generate_latest

from sparsestream._model.errors import Code
from sparsestream._model.estimate import WarningCode
from sparsestream._model.limits import MIB
from sparsestream._server.sessions.session import Reply

_BUCKETS = (0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1.0, 10.0)


class Holdings(NamedTuple):
    """What one team's limits count."""

    sessions: int
    mib: float
    connections: int

    def exposition(self) -> bytes:
        registry = CollectorRegistry()
        Gauge("sparsestream_sessions", "The team's sessions.", registry=registry).set(self.sessions)
        Gauge("sparsestream_memory_bytes", "Their estimated size.", registry=registry).set(MIB * self.mib)
        Gauge("sparsestream_connections", "Its websockets and requests.", registry=registry).set(self.connections)
        return generate_latest(registry)


class Telemetry:
    def __init__(self) -> None:
        self.registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)

        def gauge(name: str, about: str) -> Gauge:
            return Gauge(f"sparsestream_{name}", about, registry=registry)

        def counter(name: str, about: str, *labels: str) -> Counter:
            return Counter(f"sparsestream_{name}", about, labels, registry=registry)

        self.sessions = gauge("sessions", "Sessions that exist.")
        self.awake = gauge("sessions_in_memory", "Sessions in this process's memory.")
        self.connections = gauge("connections", "Websockets and requests.")
        self.memory = gauge("memory_bytes", "The part of --max-memory-mib that is in use.")
        self.turned_away = counter("turned_away", "Requests refused for their token, origin or number.", "code")
        self.store_faults = counter("store_faults", "Snapshots and clean-ups that the store refused.")
        self._errors = counter("frame_errors", "Frames refused.", "code")
        self._warnings = counter("warnings", "Estimates that came with a warning.", "code")
        self._unfiltered = counter("frames_unfiltered", "Frames that were skipped, or sent again.")
        self._journal = counter("journal_seconds", "Time spent journalling frames.")
        about = "From a frame's arrival to its estimate."
        latency = Histogram("sparsestream_frame_seconds", about, ["algorithm"], buckets=_BUCKETS, registry=registry)
        self._latency = cache(latency.labels)
        # An alert on a counter's increase would miss the first error, if that made the series.
        for code in get_args(Code):
            self._errors.labels(code)
        for code in get_args(WarningCode):
            self._warnings.labels(code)
        for code in "unauthorized", "forbidden", "limit_exceeded":
            self.turned_away.labels(code)

    def exposition(self) -> bytes:
        return generate_latest(self.registry)

    def count(self, replies: list[Reply]) -> None:
        for reply in replies:
            self._count(reply)

    def _count(self, reply: Reply) -> None:
        if reply.error is not None:
            self._errors.labels(reply.error).inc()
        elif reply.latency_ms is None:
            self._unfiltered.inc()
        else:
            self._latency(reply.algorithm).observe(reply.latency_ms["total"] / 1e3)
            self._journal.inc(reply.latency_ms["journal"] / 1e3)
            for code in reply.warnings:
                self._warnings.labels(code).inc()
