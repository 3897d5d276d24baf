"""Error and time for a frame, beside the peers on the same frames. Writes one table and one plot."""

import argparse
import itertools
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage
from threadpoolctl import threadpool_limits
from websockets.sync.client import connect

import peers
import scores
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
SEEDS = 3
IN_PROCESS = "auto, in process"


class Contest(NamedTuple):
    title: str
    make: Callable[..., Stream]
    """Takes a `seed`."""
    frames: int
    first: int
    """The first frame that is scored."""
    ours: Sequence[str]
    peers: Sequence[Peer] = ()
    tuning: int | None = None
    """The frames on which slow peers are tuned, if not all."""
    is_small: bool = False
    """Whether the wire takes much of the time, so that it is also run in process and through the echo."""


def free_breathing(side: int, frames: int, seed: int) -> np.ndarray:
    """The shipped heartbeat at an uneven rate, and moved by a simulated breath, so that no frame repeats."""
    cine = read_pictures(DATA / "cardiac_cine.npz", side)
    random = np.random.default_rng([seed, 5])
    phases = np.cumsum(np.repeat(random.uniform(0.8, 1.2, frames), len(cine))[:frames])
    breath = side / 64 * np.sin(2 * np.pi * (np.arange(frames) / (4.3 * len(cine)) + random.random()))
    before, after = (cine[(phases.astype(int) + k) % len(cine)] for k in (0, 1))
    between = before + (phases % 1)[:, None, None] * (after.astype(float) - before)
    return np.array([ndimage.shift(each, (up, 0), mode="nearest") for each, up in zip(between, breath, strict=True)])


def contests() -> Iterator[Contest]:
    def heart(side: int, seed: int, **options: Any) -> Stream:
        return scanner(free_breathing(side, 60, seed), seed=seed, **options)

    walk = partial(random_walk, change_every=10)
    on_matrices = peers.CVXPY, peers.LASSO, peers.KALMAN
    yield Contest("Sparse walk, 72×256", walk, 300, 20, ("auto",), on_matrices, 100, is_small=True)
    on_nodes = peers.FIELD_KALMAN, peers.LAST_VALUE
    yield Contest("52 sensors, 10% report", intel_nodes, 3000, 100, ("auto",), on_nodes, is_small=True)
    both = "auto", "view-sharing"
    room = partial(camera, read_pictures(DATA / "walker.npz"))
    yield Contest("Camera 128², 10%", room, 150, 20, both, (peers.INVERSE,))
    yield Contest("MRI 128², 8 coils, 8-fold", partial(heart, 128), 60, 16, both, (peers.SIGPY, peers.BART), 24)
    spokes = partial(heart, 128, speedup=15.5, path="golden-angle", tell_maps=False)
    yield Contest("MRI 128², 13 spokes, no maps", spokes, 40, 16, both, (peers.REAL_TIME_BART,), 20)
    yield Contest("MRI 256², 8 coils, 8-fold", partial(heart, 256), 60, 16, both)
    yield Contest("MRI 128², 32 coils, no maps", partial(heart, 128, coils=32, tell_maps=False), 60, 20, both)


def compared(stream: Stream, frames: Sequence[FrameFields], first: int, run: Run) -> tuple[np.ndarray, np.ndarray]:
    """The estimates that are scored, and their truth."""
    truth = np.array([frame["truth"] for frame in frames[first:]])
    x = run.estimates[-len(truth) :]
    return (np.abs(x), np.abs(truth)) if "coils" in stream.operator else (x, truth)


def measures(stream: Stream, x: np.ndarray, truth: np.ndarray) -> dict[str, float]:
    found = {"SER": scores.signal_to_error(x, truth)}
    if stream.operator["kind"] == "select":
        found["MAE"] = float(np.abs(x - truth).mean())
    return found | (scores.of_pictures(x, truth) if truth.ndim == 3 else {})


def best_settings(peer: Peer, contest: Contest) -> dict[str, Any]:
    """A search against the truth of the first seed, which is more than a real user would know.

    It tries every combination if they are few, and else one setting at a time. Of those that come within `AS_GOOD` of
    the least error, it takes the fastest.
    """
    stream = contest.make(seed=0)
    frames = take(stream, contest.tuning or contest.frames)
    tried: dict[tuple[Any, ...], tuple[float, float]] = {}

    def quality(values: tuple[Any, ...]) -> float:
        if values not in tried:
            run = peer.run(stream, frames, contest.first, **dict(zip(peer.choices, values, strict=True)))
            ratio = scores.signal_to_error(*compared(stream, frames, contest.first, run))
            tried[values] = ratio, float(np.median(run.seconds))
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
    """The methods take turns on each seed, so that all see a like load on the machine."""
    first = contest.first
    settings = {peer.name: best_settings(peer, contest) for peer in contest.peers if peer.is_installed}
    milliseconds: dict[str, list[float]] = {}
    measured: dict[str, dict[str, list[float]]] = {}
    for seed in range(SEEDS):
        stream = contest.make(seed=seed)
        frames = take(stream, contest.frames)
        runs = {algorithm: round_trips(client, stream, algorithm, frames) for algorithm in contest.ours}
        for peer in contest.peers:
            if peer.is_installed:
                runs[peer.name] = peer.run(stream, frames, first, **settings[peer.name])
        if contest.is_small:
            runs |= {IN_PROCESS: in_process(stream, frames), "echo": echoes(echo, frames)}
        for name, run in runs.items():
            milliseconds.setdefault(name, []).extend(1e3 * run.seconds[first - len(frames) :])
            found = {} if name == "echo" else measures(stream, *compared(stream, frames, first, run))
            for measure, value in found.items():
                measured.setdefault(name, {}).setdefault(measure, []).append(value)
    for name, times in milliseconds.items():
        is_ours = name in (*contest.ours, IN_PROCESS)
        yield Row(contest.title, name, is_ours, measured.get(name, {}), np.array(times), settings.get(name, {}))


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
            results += (found := list(rows(contest, client, echo)))
            print(table(found), flush=True)
    text = table(results) + "".join(f"\n{name} is not installed, and was skipped.\n" for name in sorted(missing))
    arguments.output.mkdir(parents=True, exist_ok=True)
    (arguments.output / "peers.md").write_text(text, "utf-8")
    plot(results, arguments.output / "peers.png")
    print(*(f"{name} is not installed, and was skipped." for name in sorted(missing)), sep="\n")
    print(f"The table and its plot are in {arguments.output}")


if __name__ == "__main__":
    main()
