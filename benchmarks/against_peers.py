"""Error and time for a frame, beside the peers on the same frames. Writes one table and one plot."""

import argparse
import itertools
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits
from websockets.sync.client import connect

import peers
from harness import Run, round_trips, serving, take, timed
from peers import Peer
from report import Row, plot, table
from senders import echoing
from sparsestream import Tracker
from sparsestream._wire import codec
from sparsestream_cli._files.pictures import read_pictures
from sparsestream_clients import Client
from sparsestream_clients._instruments.imagers import camera, scanner
from sparsestream_clients._instruments.sensors import intel_nodes, random_walk
from sparsestream_clients._instruments.stream import DATA, FrameFields, Stream

AS_GOOD = 0.1  # dB
FEW = 40  # combinations of settings
IN_PROCESS = "auto, in process"


class Contest(NamedTuple):
    title: str
    stream: Stream
    frames: int
    first: int
    """The first frame that is scored."""
    ours: Sequence[str]
    peers: Sequence[Peer] = ()
    turns: int = 1
    """Short frames are timed several times, in turns, so that all see the same load on the machine."""


def contests() -> Iterator[Contest]:
    on_matrices, on_pictures = (peers.CVXPY, peers.LASSO, peers.KALMAN), (peers.SIGPY, peers.BART)
    yield Contest("Sparse walk, 72×256", random_walk(change_every=0), 150, 20, ("auto",), on_matrices, 5)
    yield Contest("52 sensors, 10% report", intel_nodes(), 1000, 100, ("auto",), (peers.FIELD_KALMAN,), 3)
    both = "auto", "view-sharing"
    for side in 128, 256:
        heart = read_pictures(DATA / "cardiac_cine.npz", side)
        yield Contest(f"MRI {side}², 8 coils, 8-fold", scanner(heart), 24, 16, both, on_pictures)
    heart = read_pictures(DATA / "cardiac_cine.npz", 128)
    yield Contest("MRI 128², 32 coils, no maps", scanner(heart, coils=32, tell_maps=False), 60, 20, ("auto",))
    yield Contest("MRI 128², 8 coils, 13 spokes", scanner(heart, 15.5, path="golden-angle"), 60, 20, both)
    unmapped = scanner(heart, 15.5, path="golden-angle", tell_maps=False)
    yield Contest("MRI 128², 13 spokes, no maps", unmapped, 24, 16, both, (peers.REAL_TIME_BART,))
    yield Contest("Camera 128², 10%", camera(read_pictures(DATA / "walker.npz")), 60, 20, both)


def signal_to_error(contest: Contest, frames: Sequence[FrameFields], run: Run) -> float:
    truth = np.array([frame["truth"] for frame in frames[contest.first :]])
    scored = run.estimates[-len(truth) :]
    if contest.stream.hides_phase:
        scored, truth = np.abs(scored), np.abs(truth)
    return float(np.nan_to_num(20 * np.log10(np.linalg.norm(truth) / np.linalg.norm(scored - truth)), nan=-np.inf))


def best_settings(peer: Peer, contest: Contest, frames: Sequence[FrameFields]) -> dict[str, Any]:
    """A search against the truth of the scored frames, which is more than a real user would know.

    It tries every combination if they are few, and else one setting at a time. Of those that come within `AS_GOOD` of
    the least error, it takes the fastest.
    """
    tried: dict[tuple[Any, ...], tuple[float, float]] = {}

    def quality(values: tuple[Any, ...]) -> float:
        if values not in tried:
            run = peer.run(contest.stream, frames, contest.first, **dict(zip(peer.choices, values, strict=True)))
            tried[values] = signal_to_error(contest, frames, run), float(np.median(run.seconds))
        return tried[values][0]

    every = list(itertools.product(*peer.choices.values()))
    best, before = max(every, key=quality) if len(every) <= FEW else every[0], None
    while best != before:
        before = best
        for k, choices in enumerate(peer.choices.values()):
            best = max([best, *((*best[:k], choice, *best[k + 1 :]) for choice in choices)], key=quality)
    good = [values for values in tried if quality(values) > quality(best) - AS_GOOD]
    return dict(zip(peer.choices, min(good, key=lambda values: tried[values][1]), strict=True))


def echoes(url: str, frames: Sequence[FrameFields]) -> Run:
    with connect(f"ws{url[4:]}/v1/sessions/echo/stream", compression=None, proxy=None) as socket:

        def step(frame: FrameFields) -> np.ndarray:
            socket.send(codec.encode({"y": frame["y"]}, "msgpack"))
            return np.frombuffer(socket.recv(decode=False))

        return timed(step, frames)


def in_process(stream: Stream, frames: Sequence[FrameFields]) -> Run:
    tracker = Tracker(stream.signal, stream.operator)
    return timed(lambda frame: tracker.step(frame["y"], rows=frame.get("rows")).x, frames)


def rows(contest: Contest, client: Client, echo: str) -> Iterator[Row]:
    stream, frames, first = contest.stream, take(contest.stream, contest.frames), contest.first
    settings = {peer.name: best_settings(peer, contest, frames) for peer in contest.peers if peer.is_installed}
    runs: dict[str, list[Run]] = {}
    for _ in range(contest.turns):
        for algorithm in contest.ours:
            runs.setdefault(algorithm, []).append(round_trips(client, stream, algorithm, frames))
        for peer in contest.peers:
            if peer.is_installed:
                runs.setdefault(peer.name, []).append(peer.run(stream, frames, first, **settings[peer.name]))
        if contest.turns > 1:
            runs.setdefault(IN_PROCESS, []).append(in_process(stream, frames))
            runs.setdefault("echo", []).append(echoes(echo, frames))
    for name, turns in runs.items():
        milliseconds = 1e3 * np.concatenate([run.seconds[first - len(frames) :] for run in turns])
        quality = None if name == "echo" else signal_to_error(contest, frames, turns[0])
        yield Row(
            contest.title, name, name in (*contest.ours, IN_PROCESS), quality, milliseconds, settings.get(name, {})
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="the streams whose title holds this")
    parser.add_argument("--output", type=Path, default=Path(__file__).with_name("results"), help="a folder")
    arguments = parser.parse_args()
    chosen = [contest for contest in contests() if arguments.only in contest.title]
    if not chosen:
        parser.error(f"no stream's title holds {arguments.only!r}")
    missing = {peer.name for contest in chosen for peer in contest.peers if not peer.is_installed}
    results: list[Row] = []
    # As in the server, more BLAS threads only slow matrices this small. BART uses every core.
    with (
        serving() as (client, *_),
        echoing() as echo,
        threadpool_limits(1, "blas"),
        warnings.catch_warnings(action="ignore"),  # a search passes through settings that do not converge
    ):
        for contest in chosen:
            print(f"{contest.title}...", flush=True)
            results += rows(contest, client, echo)
    text = table(results) + "".join(f"\n{name} is not installed, and was skipped.\n" for name in sorted(missing))
    arguments.output.mkdir(parents=True, exist_ok=True)
    (arguments.output / "peers.md").write_text(text, "utf-8")
    plot(results, arguments.output / "peers.png")
    print(f"\n{text}\nThe table and its plot are in {arguments.output}")


if __name__ == "__main__":
    main()
