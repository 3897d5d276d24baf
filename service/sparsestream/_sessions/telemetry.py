"""Counters for Prometheus. Labels are algorithms and error codes, so their number is bounded."""

from collections.abc import Callable
from functools import cache

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector

from sparsestream._sessions.session import Reply

_BUCKETS = (0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1.0, 10.0)


class Telemetry:
    def __init__(self, sessions: Callable[[], int]) -> None:
        self.registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        Gauge("sparsestream_sessions", "Sessions that exist.", registry=registry).set_function(sessions)
        self._errors = Counter("sparsestream_frame_errors", "Frames refused.", ["code"], registry=registry)
        latency = Histogram(
            "sparsestream_frame_seconds",
            "From a frame's arrival to its estimate.",
            ["algorithm"],
            buckets=_BUCKETS,
            registry=registry,
        )
        self._latency = cache(latency.labels)

    def count(self, algorithm: str, reply: Reply) -> None:
        if reply.error is not None:
            self._errors.labels(reply.error.code).inc()
        elif reply.result is not None:
            self._latency(algorithm).observe(reply.result.estimate.latency_ms["total"] / 1e3)
