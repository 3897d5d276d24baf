"""What a cluster adds to a frame, beside one machine in the same run; where the processor's time goes; and failover."""

import sys
import time
from pathlib import Path

import numpy as np

from harness import serving, take
from senders import Sender, walkers
from sparsestream._wire import codec
from sparsestream_cli._files.pictures import read_pictures
from sparsestream_clients import Client
from sparsestream_clients._instruments.imagers import scanner
from sparsestream_clients._instruments.sensors import intel_nodes, random_walk
from sparsestream_clients._instruments.stream import DATA

sys.path.append(str(Path(__file__).parent.parent / "tests"))
from cluster import Cluster, Postgres, session_of


def seconds_used(pids: list[int]) -> float:
    stats = (Path(f"/proc/{pid}/stat") for pid in pids)
    fields = (stat.read_text().rpartition(")")[2].split() for stat in stats if stat.exists())
    return sum(int(each[11]) + int(each[12]) for each in fields) / 100


def costs(client: Client, url: str, parts: dict[str, list[int]], store: str) -> None:
    import psycopg

    streams = (
        (random_walk(change_every=0), 2000),
        (intel_nodes(), 2000),
        (scanner(read_pictures(DATA / "cardiac_cine.npz", 128)), 200),
    )
    with psycopg.connect(store, autocommit=True) as database:
        for stream, count in streams:
            frames = [
                codec.encode({"y": each["y"], "rows": each.get("rows")}, "msgpack") for each in take(stream, count)
            ]
            sender = Sender(url, client.create_session(stream.signal, stream.operator).id, frames)
            logged = "SELECT pg_current_wal_lsn() - '0/0'"
            before, [(start,)] = [seconds_used(pids) for pids in parts.values()], database.execute(logged)
            for _ in range(count):
                sender.round_trip()
            used = [1e3 * (seconds_used(pids) - was) / count for pids, was in zip(parts.values(), before, strict=True)]
            [(end,)] = database.execute(logged)
            shares = ", ".join(f"{name} {ms:.2f}" for name, ms in zip(parts, used, strict=True))
            print(f"{stream.name}: processor ms a frame: {shares}; {float(end - start) / count / 1e3:.1f} kB logged")


def main() -> None:
    with Postgres() as postgres, Cluster(postgres.new_database()) as cluster:
        cluster.start_head()
        nodes = [cluster.start_node() for _ in range(2)]
        server, url = cluster.start_server()
        with serving() as (local, own, *_), Client(url) as client:
            senders = walkers(local, own, 1) + walkers(client, url, 2)
            times = np.array([[[each.round_trip() for _ in range(100)] for each in senders] for _ in range(10)])
            alone, clustered = 1e3 * np.median(times[:, 0]), 1e3 * np.median(times[:, 1:])
            print(f"72×256: {alone:.2f} ms on one machine, {clustered:.2f} ms on the cluster: {clustered - alone:+.2f}")

            hosts = [pid for node in nodes for pid in session_of(node)]
            costs(client, url, {"API": [server.pid], "hosts": hosts, "PostgreSQL": postgres.pids()}, cluster.store)

            sessions = [client.session(each.id) for each in senders[1:]]
            began = time.perf_counter()
            cluster.kill(nodes[0])
            for session in sessions:
                session.step([])
            print(f"A node's sessions answer again {time.perf_counter() - began:.1f} s after it is killed")


if __name__ == "__main__":
    main()
