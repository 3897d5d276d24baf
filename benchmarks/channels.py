"""What `auto` gains from channels, sinusoids and steering, and what they cost. All measurements are simulated."""

import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from harness import take
from scores import signal_to_error, with_spread
from sparsestream import Tracker, line_plan
from sparsestream_cli._files.pictures import read_pictures
from sparsestream_clients._instruments.imagers import camera
from sparsestream_clients._instruments.sensors import intel_nodes
from sparsestream_clients._instruments.stream import DATA, Stream, gaussian_matrix

SEEDS = 3
FRAMES = 50


class Score(NamedTuple):
    ser: float
    seconds: float
    """For the median frame."""


def scored(estimates: list[Any], truth: Any, seconds: list[float]) -> Score:
    """The first third is left out."""
    first = len(estimates) // 3
    return Score(signal_to_error(np.array(estimates[first:]), np.array(truth[first:])), np.median(seconds[first:]))


def played(stream: Stream, algorithm: str = "auto", length: int = FRAMES) -> Score:
    tracker = Tracker(stream.signal, stream.operator, algorithm=algorithm, plan=stream.plan)
    source: Any = stream.frames()
    asked, estimates, truth, seconds = None, [], [], []
    for _ in range(length):
        frame = next(source) if asked is None else source.send(asked)
        truth.append(frame["truth"])
        began = time.perf_counter()
        estimate = tracker.step(frame["y"], rows=frame.get("rows"))
        seconds.append(time.perf_counter() - began)
        estimates.append(estimate.x)
        asked = estimate.next_rows
    return scored(estimates, truth, seconds)


def channel(stream: Stream, k: int) -> Stream:
    signal = {key: value for key, value in stream.signal.items() if key != "channels"}
    frames = [frame | {key: frame[key][..., k] for key in ("y", "truth")} for frame in take(stream, FRAMES)]
    return replace(stream, signal=signal, frames=frames.__iter__)


def each_alone(stream: Stream) -> Score:
    """Its time is that of one channel."""
    parts = [channel(stream, k) for k in range(stream.signal["channels"])]
    sers, seconds = np.transpose([played(part) for part in parts])
    energies = [np.sum(np.square([each["truth"] for each in take(part, FRAMES)[FRAMES // 3 :]])) for part in parts]
    return Score(-10 * np.log10(np.average(10 ** (-sers / 10), weights=energies)), seconds.mean())


def bands(colour: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Each pixel's 33 bands mix six smooth spectra, by its colours and their squares."""
    spectra = np.abs(ndimage.gaussian_filter1d(random.standard_normal((6, 33)), 3))
    return np.asarray(np.concatenate([colour / 255, (colour / 255) ** 2], axis=-1) @ spectra)


def shared_support(random: np.random.Generator) -> Stream:
    """Six vectors with the same 15 of 80 entries, drawn anew in each frame, through 22 rows."""
    matrix, truth = gaussian_matrix(random, 22, 80), np.zeros((FRAMES, 80, 6))
    truth[:, random.choice(80, 15, replace=False)] = random.standard_normal((FRAMES, 15, 6))
    frames = [{"y": matrix @ x + 0.01 * random.standard_normal((22, 6)), "truth": x} for x in truth]
    return Stream("", {"shape": (80,), "channels": 6}, {"kind": "dense", "matrix": matrix}, frames.__iter__)


def steerable(signal: Any, kind: str, truth: np.ndarray, read: Callable[..., Any], plan: Callable[[], Any]) -> Stream:
    def frames() -> Any:
        asked = None
        for x, fixed in zip(truth, plan(), strict=False):
            rows = fixed if asked is None else asked
            asked = yield {"y": read(x, rows), "rows": rows, "truth": x}

    return Stream("", signal, {"kind": kind}, frames)


def thermometers(seed: int) -> Stream:
    """Polled five at a time, in turn."""
    truth = np.array([frame["truth"] for frame in take(intel_nodes(seed=seed), 3000)])[700 * seed :]
    turns = np.arange(5 * len(truth)).reshape(-1, 5) % truth.shape[1]
    return steerable({"shape": truth.shape[1:]}, "select", truth, lambda x, rows: x[rows], turns.__iter__)


def heart(seed: int) -> Stream:
    cine, random = read_pictures(DATA / "cardiac_cine.npz", 96), np.random.default_rng(seed)
    truth = cine[np.arange(FRAMES) % len(cine)] / np.sqrt(np.mean(np.square(cine)))

    def read(x: np.ndarray, rows: np.ndarray) -> np.ndarray:
        y = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(x), norm="ortho"))[rows]
        return np.asarray(y + 0.014 * random.standard_normal((*y.shape, 2)) @ [1, 1j])

    return steerable({"shape": (96, 96)}, "fourier", truth, read, lambda: line_plan(96, 16, seed=seed))


def rows(seed: int) -> Iterator[tuple[str, str, Score, Score]]:
    """Each stream, what it is set beside, and the two scores."""
    random = np.random.default_rng(seed)
    grey, colour = read_pictures(DATA / "walker.npz", 64), read_pictures(DATA / "walker_colour.npz", 64, colour=True)
    for title, video in ("Colour", colour), ("33 bands", bands(colour, random)):
        ours = played(stream := camera(video, seed=seed))
        yield f"{title}, 64²", "View sharing", ours, played(stream, "view-sharing")
        yield "", "`auto` on each channel alone", ours, each_alone(stream)
    stream = shared_support(random)
    yield "6 vectors on one support", "`auto` on each channel alone", played(stream), each_alone(stream)
    stream = camera(grey, 0.2, seed=seed, lab="sinusoids")
    yield "Sinusoids in 3 phases", "View sharing", played(stream), played(stream, "view-sharing")
    for title, stream, count, length, fixed in (
        ("Steered camera", camera(grey, seed=seed), 410, FRAMES, "`pattern_plan`"),
        ("Steered MRI, 96²", heart(seed), 16, FRAMES, "`line_plan`"),
        ("Steered thermometers", thermometers(seed), 5, 1500, "Each in turn"),
    ):
        yield title, fixed, played(replace(stream, plan=count), length=length), played(stream, length=length)


def main() -> None:
    print("| Stream | Beside | Gain, dB | Times as long |\n|---|---|---|---|")
    for draws in zip(*map(rows, range(SEEDS)), strict=True):
        gains = [ours.ser - theirs.ser for *_, ours, theirs in draws]
        cost = np.median([ours.seconds / theirs.seconds for *_, ours, theirs in draws])
        print(f"| {draws[0][0]} | {draws[0][1]} | {with_spread(gains, 1)} | {cost:.1f} |", flush=True)


if __name__ == "__main__":
    main()
