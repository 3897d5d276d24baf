"""The service with durability on: alone, under load, over a long run, and after a crash."""

import argparse
import itertools
import os
import subprocess
import tempfile
import threading
import time
import timeit
from functools import partial
from unittest import mock

import httpx
import numpy as np

from harness import COMMAND, process, resident_megabytes, serve, serving, take
from senders import Sender, echoing, paced, walkers
from sparsestream_clients import Client
from sparsestream_clients._instruments.sensors import random_walk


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


def pipelined() -> None:
    """Through the Python client."""
    stream = random_walk(change_every=0)
    ys = [frame["y"] for frame in take(stream, 4000)]
    with serving() as (client, *_):
        ways = {"step": lambda session: [session.step(y) for y in ys], "run": lambda session: session.run(ys)}
        seconds = {name: [] for name in ways}
        for name, way in 3 * list(ways.items()):
            with client.create_session(stream.signal, stream.operator) as session:
                seconds[name].append(timeit.timeit(partial(way, session), number=1))
    step, run = (len(ys) / np.median(seconds[name]) for name in ways)
    print(f"Session.run sends {run:.0f} frames a second, {run / step:.1f} times as many as step")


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
        senders = walkers(client, url, 200)
        with echoing() as echo:
            echoes = [Sender(echo, "echo", sender.messages) for sender in senders]
            for count in 20, 100, 150, 200:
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
    parts = {part.__name__: part for part in (steady, pipelined, start, load, journal, page, restart, soak)}
    parser.add_argument("parts", nargs="*", help=f"of {', '.join(parts)}; by default all but the soak")
    for name in parser.parse_args().parts or list(parts)[:-1]:
        if name not in parts:
            parser.error(f"expected some of {', '.join(parts)}, got {name}")
        parts[name]()
