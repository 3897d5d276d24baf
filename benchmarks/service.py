"""The service with durability on: alone, under load, over a long run, and after a crash."""

import argparse
import asyncio
import contextlib
import itertools
import os
import subprocess
import tempfile
import threading
import time
import timeit
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from unittest import mock

import httpx
import numpy as np
from websockets.sync.client import connect

from harness import COMMAND, process, resident_megabytes, serve, serving, take
from senders import Sender, echoing, paced, walkers
from sparsestream._wire import codec
from sparsestream_cli._files.pictures import read_pictures
from sparsestream_clients import AsyncClient, Client
from sparsestream_clients._instruments.imagers import camera, scanner
from sparsestream_clients._instruments.sensors import intel_nodes, random_walk
from sparsestream_clients._instruments.stream import DATA


def steady() -> None:
    """One sender that waits for each reply, in turns with the echo so that both see the same load on the machine.

    With every process held to one core, no time goes to waking another, which is slow in a virtual machine.
    """
    cores = os.sched_getaffinity(0)
    for label, allowed in ("on one core", {min(cores)}), ("on any core", cores):
        os.sched_setaffinity(0, allowed)  # the servers inherit it
        with serving() as (client, url, *_):
            [sender] = walkers(client, url, 1)
            with echoing() as echo:
                both = sender, Sender(echo, "echo", sender.messages)
                seconds = np.array([[[each.round_trip() for _ in range(300)] for each in both] for _ in range(20)])
        ours, floor = (1e3 * np.percentile(seconds[:, k], [50, 99]) for k in range(2))
        print(f"A round trip {label}: p50 {ours[0]:.2f} ms, {ours[0] / floor[0]:.1f} times the echo's {floor[0]:.2f}")
        print(f"  Its p99 is {ours[1] / ours[0]:.1f} times its p50, and the echo's {floor[1] / floor[0]:.1f} times")


def clients() -> None:
    """The Python clients, in turns with a bare socket."""
    stream = random_walk(change_every=0)
    ys = [frame["y"] for frame in take(stream, 2000)]

    def stepped(step: Callable[[np.ndarray], object]) -> float:
        return float(np.median([timeit.timeit(partial(step, y), number=1) for y in ys]))

    async def awaited(url: str) -> float:
        async with AsyncClient(url) as client:
            session, times = await client.create_session(stream.signal, stream.operator), [time.perf_counter()]
            for y in ys:
                await session.step(y)
                times.append(time.perf_counter())
        return float(np.median(np.diff(times)))

    with serving() as (client, url, *_):
        new, [bare] = partial(client.create_session, stream.signal, stream.operator), walkers(client, url, 1)
        ways = {
            "A bare socket": lambda: stepped(lambda _: bare.round_trip()),
            "Session.step": lambda: stepped(new().step),
            "AsyncSession.step": lambda: asyncio.run(awaited(url)),
            "Session.run": lambda: timeit.timeit(partial(new().run, ys), number=1) / len(ys),
        }
        seconds = np.median([[way() for way in ways.values()] for _ in range(5)], axis=0)
    for name, each in zip(ways, seconds, strict=True):
        print(f"{name}: {1e3 * each:.2f} ms a frame, {each / seconds[0]:.1f} times the bare socket's")


def kinds() -> None:
    """Sessions that must take the same short path, and a camera beside its plain method."""
    walk, film = random_walk(change_every=0), camera(read_pictures(DATA / "walker.npz"))
    cases = {
        "72×256": (walk, 600, {}),
        "with params": (walk, 600, {"algorithm": "sparse-ep", "params": {"seed": 1}}),
        "with a viewer": (walk, 600, {}),
        "52 sensors": (intel_nodes(), 600, {}),
        "a 128² camera": (film, 60, {}),
        "that by view-sharing": (film, 60, {"algorithm": "view-sharing"}),
    }
    with serving() as (client, url, *_), contextlib.ExitStack() as viewers:
        for name, (stream, count, options) in cases.items():
            session = client.create_session(stream.signal, stream.operator, **options)
            if "viewer" in name:
                address = f"ws{url[4:]}/v1/sessions/{session.id}/watch?max_fps=30"
                viewers.enter_context(connect(address, proxy=None, max_queue=None))
            frames = ({key: frame.get(key) for key in ("y", "rows")} for frame in take(stream, count))
            sender = Sender(url, session.id, [codec.encode(each, "msgpack") for each in frames])
            whole = 1e3 * np.median([sender.round_trip() for _ in range(count)])
            print(f"{name}: {whole:.2f} ms, of which the filter {np.median(session.history()['compute_ms']):.2f}")


def neighbours() -> None:
    """A small session at 100 frames a second, while another client keeps the server busy."""
    stream = scanner(read_pictures(DATA / "cardiac_cine.npz", 128))
    frames = [codec.encode({"y": each["y"], "rows": each["rows"]}, "msgpack") for each in take(stream, 20)]
    with serving() as (client, url, *_), httpx.Client(base_url=url, trust_env=False, timeout=60) as http:
        [small], scan = walkers(client, url, 1), client.create_session(stream.signal, stream.operator)
        large = client.create_session(10**6, "select", algorithm="ist", model={"noise_std": 0.1})
        large.step(np.random.default_rng(0).standard_normal(10**6))
        works = {
            "alone": partial(time.sleep, 0.1),
            "beside MRI": Sender(url, scan.id, frames).round_trip,
            "beside reads of a million numbers as JSON": partial(http.get, f"/v1/sessions/{large.id}/estimate"),
            "beside exports of them": large.export,
        }
        for name, work in works.items():
            with ThreadPoolExecutor(1) as pool:
                timing = pool.submit(paced, [small], 100, 5)
                while not timing.done():
                    work()
            print(
                "A small frame {}: p50 {:.2f} ms, p99 {:.1f} ms".format(name, *np.percentile(timing.result(), [50, 99]))
            )


def network(nodes: int = 1000, seconds: int = 150) -> None:
    """Nodes that each report every second, on their own clocks: in one batch a second, and in twenty."""
    random = np.random.default_rng(0)
    phases = np.sort(random.random(nodes))
    values = 20 + np.cumsum(
        0.01 * random.standard_normal((seconds, nodes)) + 0.02 * random.normal(size=(seconds, 1)), 0
    )
    with serving() as (client, *_):
        for size in nodes, nodes // 20:
            session, times = client.create_network(1), []
            for second, row in enumerate(values.tolist()):
                batch = [
                    {"node": f"n{k}", "time": 1.7e9 + second + phases[k], "values": {"t": x}} for k, x in enumerate(row)
                ]
                times += [
                    timeit.timeit(partial(session.send, batch[k : k + size]), number=1) for k in range(0, nodes, size)
                ]
            p50, p99 = 1e3 * np.percentile(times, [50, 99])
            busy, look = sum(times) / seconds, 1e3 * timeit.timeit(session.nodes, number=1)
            print(f"{size} readings: p50 {p50:.1f} ms, p99 {p99:.0f} ms; {busy:.0%} busy; /nodes {look:.0f} ms")


def start() -> None:
    """From the command to the first estimate at 72×256, with the kernels' cache empty and then full."""
    stream = random_walk()

    def seconds() -> float:
        began = time.perf_counter()
        with serving() as (client, *_):
            client.create_session(stream.signal, stream.operator).step(**next(stream.frames()))
            return time.perf_counter() - began

    firsts = []
    for _ in range(3):
        with tempfile.TemporaryDirectory() as cache, mock.patch.dict(os.environ, NUMBA_CACHE_DIR=cache):
            firsts.append(seconds())
    first = np.median(firsts)
    later = np.median([seconds() for _ in range(5)])
    print(
        f"The first estimate comes {first:.1f} s after a first start, {first / later:.1f} times a later {later:.1f} s"
    )
    helping = timeit.repeat(partial(subprocess.run, [COMMAND, "--help"], check=True, capture_output=True), number=1)
    print(f"--help answers in {np.median(helping):.2f} s")


def load() -> None:
    with serving() as (client, url, *_):
        senders = walkers(client, url, 500)
        with echoing() as echo:
            echoes = [Sender(echo, "echo", sender.messages) for sender in senders]
            for count in 100, 200, 350, 500:
                ours, floor = (np.percentile(paced(each[:count], 10, 10), [50, 99]) for each in (senders, echoes))
                print(f"{count} sessions at 10 frames/s: p50 {ours[0]:.1f} ms, p99 {ours[1]:.1f} ms;", end=" ")
                print(f"the echo {floor[0]:.1f} and {floor[1]:.1f} ms")


def journal() -> None:
    for flags in [], ["--fsync"]:
        with serving(*flags) as (client, url, *_):
            [sender] = walkers(client, url, 1)
            whole = 1e3 * np.median([sender.round_trip() for _ in range(2000)])
            cost = np.median(client.session(sender.id).history()["journal_ms"])
            print(
                f"The journal {' '.join(flags)}: {cost:.3f} ms of a round trip of {whole:.2f} ms ({cost / whole:.0%})"
            )


def page() -> None:
    """A thread asks for what a page of 50 sessions and a session's page ask for, as often as they do."""

    def watch() -> None:
        own = f"sessions/{senders[0].id}"
        with httpx.Client(base_url=url, trust_env=False) as http:
            for tick in itertools.count():
                if closed.wait(0.1):
                    return
                http.get(f"/_page/{own}/preview")
                for period, path in (5, f"/v1/{own}/metrics?limit=600"), (10, "/_page/overview"):
                    if tick % period == 0:
                        http.get(path)

    with serving() as (client, url, *_):
        senders, alone, watched = walkers(client, url, 50), [], []
        for _ in range(5):
            alone += [senders[0].round_trip() for _ in range(1500)]
            closed = threading.Event()
            (thread := threading.Thread(target=watch)).start()
            watched += [senders[0].round_trip() for _ in range(1500)]
            closed.set()
            thread.join()
    p50, p99 = np.percentile(watched, [50, 99]) / np.percentile(alone, [50, 99])
    print(f"With pages open, a sender's p50 is {p50:.2f} times as long, and its p99 {p99:.2f} times")


def restart() -> None:
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        with process(serve(folder)) as (server, url), Client(url) as client:
            empty = time.perf_counter() - began
            senders = walkers(client, url, 200)
            paced(senders, 2, 10)
            server.kill()
        began = time.perf_counter()
        with process(serve(folder)) as (_, url):
            for sender in senders:
                Sender(url, sender.id, sender.messages, sender.sent).round_trip()
            whole = time.perf_counter() - began
    print(f"After kill -9, 200 sessions have each answered in {whole:.1f} s; an empty server starts in {empty:.1f} s")


def soak(frames: int = 1_000_000) -> None:
    with serving() as (client, url, pid, folder):
        [sender] = walkers(client, url, 1)
        for tenth in range(1, 11):
            for _ in range(frames // 500):
                for _ in range(50):
                    sender.send()
                waiting = 50
                while waiting := waiting - sender.receive():
                    pass
            resident = resident_megabytes(pid)
            stored = sum(file.stat().st_size for file in folder.iterdir()) / 1e6
            print(f"After {tenth * frames // 10:,} frames: {resident:.1f} MB in memory, {stored:.0f} MB on disk")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parts = {
        part.__name__: part
        for part in (steady, clients, kinds, neighbours, network, start, load, journal, page, restart, soak)
    }
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(parts)}; by default all but the soak")
    for name in parser.parse_args().parts or list(parts)[:-1]:
        if name not in parts:
            parser.error(f"expected some of {', '.join(parts)}, got {name}")
        parts[name]()
