"""Streams as users bring them: slow sweeps, faults, cuts and odd scenes. All measurements are simulated."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

import plain
from harness import take
from scores import signal_to_error
from sparsestream import Tracker
from sparsestream_cli._files.pictures import read_pictures
from sparsestream_clients._instruments.imagers import camera, scanner
from sparsestream_clients._instruments.sensors import intel_nodes, random_walk
from sparsestream_clients._instruments.stream import DATA, FrameFields, Stream, gaussian_matrix


class Trial(NamedTuple):
    stream: Stream
    frames: int
    """The second half of them is scored."""
    plain: str
    """What a user would run otherwise: an algorithm, "last value" or "regularised inverse"."""

    def score(self, method: str = "auto") -> tuple[float, float]:
        """The signal-to-error ratio in dB, and the share of the estimates that were called unreliable."""
        stream = self.stream
        frames = take(stream, self.frames)
        warned = np.zeros(self.frames)
        if method == "last value":
            x = list(map(plain.last_value(stream.signal["shape"]), frames))
        elif method == "regularised inverse":
            x = list(map(plain.regularised_inverse(stream.operator["matrix"], 0.01), frames))
        else:
            tracker = Tracker(stream.signal, stream.operator, **stream.options(method))
            estimates = [tracker.step(**frame) for frame in frames]
            x = [each.x for each in estimates]
            warned[:] = [any(one["code"] == "unreliable" for one in each.warnings) for each in estimates]
        half = self.frames // 2
        truth = np.array([frame["truth"] for frame in frames[half:]])
        return signal_to_error(np.array(x[half:]), truth), float(warned[half:].mean())


def _spoilt(stream: Stream, spoil: Callable[[FrameFields, np.random.Generator], np.ndarray], seed: int) -> Stream:
    def frames() -> Iterator[FrameFields]:
        random = np.random.default_rng([seed, 3])
        return (frame | {"y": spoil(frame, random)} for frame in stream.frames())

    return replace(stream, frames=frames)


def _missed_triggers(frame: FrameFields, random: np.random.Generator) -> np.ndarray:
    return np.asarray(frame["y"] * (random.random(frame["y"].shape) > 1e-3))


def _glitches(frame: FrameFields, random: np.random.Generator) -> np.ndarray:
    y = frame["y"]
    return np.asarray(y + (random.random(y.shape) < 0.01) * 10 * np.abs(y).max(initial=0))


def _through(matrix: np.ndarray, truth: np.ndarray, seed: int) -> Trial:
    """With noise 30 dB below the readings."""
    y = truth @ matrix.T
    noise = 0.03 * float(y.std())
    y += noise * np.random.default_rng([seed, 4]).standard_normal(y.shape)
    frames = [{"y": each, "truth": x} for each, x in zip(y, truth, strict=True)]
    operator = {"kind": "dense", "matrix": matrix}
    return Trial(Stream("", {"shape": truth.shape[1:]}, operator, frames.__iter__, {"noise_std": noise}), len(y), "cs")


def sparse(seed: int) -> dict[str, Trial]:
    random = np.random.default_rng(seed)
    walk = random_walk(change_every=10, seed=seed)
    truth = np.array([frame["truth"] for frame in take(walk, 80)])
    matrix = gaussian_matrix(random, 72, 256)
    blur = np.exp(-(((np.arange(0, 256, 2)[:, None] - np.arange(256)) / 4) ** 2) / 2)
    spikes = np.array([np.roll(np.arange(256) % 50 == 10, t // 2) for t in range(60)], float)
    return {
        "0/1 matrix": _through(1.0 * (matrix > 0), truth, seed),
        "a new support in every frame": _through(matrix, random.permuted(truth, axis=1), seed),
        "1% of readings are glitches": Trial(_spoilt(walk, _glitches, seed), 80, "cs"),
        "spikes that slide under a blur": _through(blur, spikes, seed),
        "like columns": _through(ndimage.gaussian_filter1d(matrix, 1.2, axis=1), truth, seed),
        "too few measurements": _through(matrix[:12], truth, seed),
    }


def _reported(truth: np.ndarray, is_read: np.ndarray) -> Trial:
    frames = [{"y": x[read], "rows": np.flatnonzero(read), "truth": x} for x, read in zip(truth, is_read, strict=True)]
    return Trial(Stream("", {"shape": truth.shape[1:]}, {"kind": "select"}, frames.__iter__), len(truth), "last value")


def sensors(seed: int) -> dict[str, Trial]:
    random = np.random.default_rng(seed)
    steps = np.arange(1200)[:, None]
    half = random.random((1200, 16)) < 0.5
    outages = np.repeat(random.random((30, 16)) < 0.75, 40, axis=0)
    daylight = np.maximum(np.sin(2 * np.pi * steps / 48 + random.uniform(0, 1, 16)), 0)
    walks = random.standard_normal((1200, 16)).cumsum(axis=0)
    set_points = (random.standard_normal((1200, 16)) * (random.random((1200, 16)) < 0.01)).cumsum(axis=0)
    weather = ndimage.gaussian_filter1d(random.standard_normal((1200, 3)), 15, axis=0) @ random.standard_normal((3, 16))
    meters = np.cumsum(random.uniform(1, 3, 16) + weather, axis=0)
    return {
        "thermometers, 1% junk": Trial(_spoilt(intel_nodes(0.25, seed=seed), _glitches, seed), 600, "last value"),
        "daily counts, long outages": _reported(1.0 * random.poisson(100 * daylight), outages),
        "unrelated random walks": _reported(walks, half),
        "set points that jump": _reported(set_points, half),
        "meters that count up": _reported(meters, half),
        "polled in turn": _reported(weather, (steps + np.arange(16)) % 4 == 0),
    }


def hard_scans(seed: int) -> dict[str, Trial]:
    heart = read_pictures(DATA / "cardiac_cine.npz", 64)
    return {
        "still, 4 coils, no noise to speak of": Trial(scanner(heart[:1], 4, 4, 0.001, seed), 24, "view-sharing"),
        "spiral, 1 coil": Trial(scanner(heart, 8, 1, seed=seed, path="spiral"), 30, "view-sharing"),
    }


def pictures(seed: int) -> dict[str, Trial]:
    room, small = (read_pictures(DATA / "walker.npz", side) for side in (64, 32))
    heart = read_pictures(DATA / "cardiac_cine.npz", 128)
    vessel = np.zeros((40, 64, 64))
    vessel[:, 30, 8:56] = np.linspace(1, 1.3, 40)[:, None]
    spots = np.array([np.roll(np.random.default_rng(seed).random((32, 32)) > 0.99, t // 3, axis=1) for t in range(16)])
    glow = np.maximum(0.7 * room.mean() - room, 0)
    cutout = camera(1.0 * (small < 0.7 * small.mean()), 0.15, seed=seed, lab="masks")
    binary = camera(room, seed=seed, lab="binary")
    flicker = np.random.default_rng([seed, 5]).uniform(0.7, 1.3, (40, 1, 1))
    sharing = "view-sharing"
    return {
        "camera": Trial(camera(read_pictures(DATA / "walker.npz"), seed=seed), 30, sharing),
        "patterns in turn": Trial(camera(room, seed=seed, lab="in-turn"), 60, sharing),
        "a still scene": Trial(camera(room[[0, 0]], noise=0.05, seed=seed), 80, sharing),
        "a cut": Trial(camera(np.r_[room[:22], room[:22, ::-1].swapaxes(1, 2)], seed=seed), 40, sharing),
        "a lamp that flickers": Trial(camera(flicker * room[:40], seed=seed), 40, sharing),
        "0/1, missed triggers": Trial(_spoilt(binary, _missed_triggers, seed), 40, sharing),
        "masks": Trial(camera(small, 0.25, seed=seed, lab="masks"), 16, "regularised inverse"),
        "masks, a still scene": Trial(camera(small[[0, 0]], 0.25, seed=seed, lab="masks"), 16, "regularised inverse"),
        "masks, beads": Trial(camera(1.0 * spots, 0.25, seed=seed, lab="masks"), 16, "cs"),
        "masks, bounded": Trial(
            replace(cutout, signal=cutout.signal | {"bounds": [0, None]}), 16, "regularised inverse"
        ),
        "scanned pixels": Trial(camera(room, seed=seed, lab="scanning"), 40, "last value"),
        "scanned pixels, dark": Trial(camera(glow, 0.25, seed=seed, lab="scanning"), 32, "last value"),
        "heart, 1 coil": Trial(scanner(heart, 4, 1, seed=seed), 30, sharing),
        "heart, 8 coils": Trial(scanner(heart, seed=seed), 30, sharing),
        "thin vessel": Trial(scanner(vessel, 4, 1, noise=0.4, seed=seed), 40, sharing),
    }
