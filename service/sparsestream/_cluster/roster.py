"""Which hosts there are, and which one has a session. Ray knows the first and the database the second.

There is a host for each CPU of each living node. A session whose host is gone moves to the least loaded, when it is
next asked for. These calls block.
"""

import logging
import os
import threading
import time
from collections import Counter
from typing import Any

from sparsestream._cluster.host import Host
from sparsestream._log import log
from sparsestream._protocol.errors import SparseStreamError, needs_extra, no_session
from sparsestream._protocol.limits import Limits
from sparsestream._settings import Storage
from sparsestream._store.store import Store

os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")
with needs_extra("cluster", "Ray"):
    import ray as ray
    from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy


class Roster:
    def __init__(self, store: Store, limits: Limits, storage: Storage) -> None:
        self._store, self._settings, self._turn = store, (limits, storage), threading.RLock()
        self._hosts: dict[str, Any] = {}
        self._reserved: Counter[str] = Counter()
        if storage.ray is None or storage.ray == "local" or storage.ray.startswith("ray://"):
            raise SparseStreamError("bad_request", "--ray: expected a running cluster's HOST:PORT, or auto")
        try:
            ray.init(storage.ray, namespace="sparsestream", log_to_driver=False, configure_logging=False)
        except (ConnectionError, RuntimeError, ValueError) as error:
            message = f"cannot join Ray at {storage.ray}: {error}. This machine must be one of its nodes"
            raise SparseStreamError("unavailable", message) from None

    def wait_for_hosts(self) -> None:
        while not self.refresh():
            log(logging.WARNING, "waiting_for_ray", note="no node has a CPU yet")
            time.sleep(2)
        ray.get([host.call.remote("address") for host in self._hosts.values()])

    def reserve(self) -> tuple[str, Any]:
        """The name and handle of a host for a new session, whose cost is not yet known. `release` it after."""
        with self._turn:
            self.refresh()
            self._reserved[name := self._least_loaded()] += 1
            return name, self._hosts[name]

    def release(self, name: str) -> None:
        with self._turn:
            self._reserved[name] -= 1

    def hosts(self) -> list[Any]:
        return list(self._hosts.values())

    def host_of(self, session_id: str) -> Any:
        while True:
            listed = next(iter(self._store.page("", 1, [session_id])), None)
            if listed is None:
                raise no_session(session_id)
            with self._turn:
                if listed.home not in self._hosts:
                    self.refresh()
                if listed.home in self._hosts:
                    return self._hosts[listed.home]
                if self._store.move(session_id, listed.home, name := self._least_loaded()):
                    log(logging.INFO, "session_moved", session=session_id, host=name)

    def known(self, name: str) -> Any:
        """None if it has not been seen alive. Does not block."""
        return self._hosts.get(name)

    def refresh(self) -> dict[str, Any]:
        with self._turn:
            nodes = [node for node in ray.nodes() if node["Alive"]]  # type: ignore[no-untyped-call]
            places = {
                f"{node['NodeID'][:12]}-{k}": node
                for node in nodes
                for k in range(int(node["Resources"].get("CPU", 0)))
            }
            self._hosts = {name: self._hosts.get(name) or self._start(name, node) for name, node in places.items()}
            return self._hosts

    def _least_loaded(self) -> str:
        if not self._hosts:
            raise SparseStreamError("unavailable", "the cluster has no node with a CPU")
        costs = self._store.costs()
        return min(self._hosts, key=lambda name: (self._reserved[name], costs.get(name, 0), name[::-1]))

    def _start(self, name: str, node: dict[str, Any]) -> Any:
        """Or finds it, if another server has. Ray starts it again if its process dies."""
        on_its_node = NodeAffinitySchedulingStrategy(node["NodeID"], soft=False)
        lasting = {"name": name, "get_if_exists": True, "lifetime": "detached", "max_restarts": -1}
        options = {"num_cpus": 0, "max_concurrency": 100_000, "enable_task_events": False}
        actor: Any = ray.remote(Host)
        placed = actor.options(**lasting, **options, scheduling_strategy=on_its_node)
        return placed.remote(name, node["NodeManagerAddress"], *self._settings)
