"""A network in this process, with no server."""

import time
from collections.abc import Iterable, Mapping
from typing import Any

from sparsestream._model.errors import bad_request, brief
from sparsestream._model.frame import given
from sparsestream._model.limits import Limits
from sparsestream._model.network import NetworkSpec, NodeSpec
from sparsestream._network import views
from sparsestream._network.state import State, present, take
from sparsestream._solvers.blas import one_blas_thread


class Network:
    """Named nodes that each send their own readings: late, twice, out of order, and several quantities at once.

    Args:
        step_seconds: The usual time between a node's readings.
        lateness_seconds: How much older than the newest a reading may be, and still be used. By default, three steps.
        nodes: Those that have a place, as `{"hall": {"position": [3.5, 12]}}`. Others join with their first reading.

    Example:
        >>> network = Network(step_seconds=60)
        >>> network.send([{"node": "hall", "time": 1700000000, "values": {"temperature": 20.5}}])["taken"]
        1
        >>> [(node["name"], node["x"]) for node in network.nodes()["nodes"]]
        [('hall', {'temperature': 20.5})]
    """

    def __init__(
        self,
        step_seconds: float,
        *,
        lateness_seconds: float | None = None,
        nodes: Mapping[str, Mapping[str, Any]] | None = None,
    ) -> None:
        fields = given(step_seconds=step_seconds, lateness_seconds=lateness_seconds, nodes=nodes)
        self._spec = NetworkSpec.parse(fields, "bad_session")
        self._state = State.of(self._spec)

    def send(self, readings: Iterable[Mapping[str, Any]]) -> dict[str, Any]:
        """Take readings, each with a `node`, its `values` by quantity, and perhaps a `time` and a `position`.

        Returns:
            How many were `taken`, `duplicate` and `late`, and the `index` and `message` of each that was `refused`.
        """
        if isinstance(readings, Mapping):
            raise bad_request("readings", "a list of them", brief(readings))
        with one_blas_thread:
            self._state, answer, _ = take(self._state, list(readings), time.time(), self._spec, Limits())
        return dict(answer)

    def nodes(self) -> dict[str, Any]:
        """The newest reading's `time`, and all `nodes` at that time: each one's `name`, `status`, `x` and `std`."""
        with one_blas_thread:
            return views.nodes(self._state, present(self._state, self._spec), self._spec, time.time())

    def field(self, at: tuple[float, float]) -> dict[str, Any]:
        """`x` and `std` of each quantity at any place, from the nodes that have positions."""
        place = NodeSpec.parse({"position": at}, "bad_request").position
        if place is None:
            raise bad_request("at", "[x, y]", "none")
        with one_blas_thread:
            return views.field(self._state, present(self._state, self._spec), place)
