"""Streams as users bring them: slow sweeps, faults, cuts and odd scenes. All are simulated from the shipped data."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sparsestream import Tracker
from sparsestream_cli._files.pictures import read_pictures
from sparsestream_clients._instruments.imagers import camera, scanner
from sparsestream_clients._instruments.stream import DATA, FrameFields, Stream


class Trial(NamedTuple):
    stream: Stream
    frames: int
    """The second half of them is scored."""
    plain: str
    """The algorithm that a user would run otherwise."""

    def estimates(self, algorithm: str = "auto") -> tuple[np.ndarray, np.ndarray]:
        """With the truth."""
        tracker = Tracker(self.stream.signal, self.stream.operator, **self.stream.options(algorithm))
        frames = list(itertools.islice(self.stream.frames(), self.frames))
        return np.array([tracker.step(**frame).x for frame in frames]), np.array([frame["truth"] for frame in frames])

    def signal_to_error(self, algorithm: str = "auto") -> float:
        """In dB."""
        x, truth = (each[self.frames // 2 :] for each in self.estimates(algorithm))
        return float(20 * np.log10(np.linalg.norm(truth) / np.linalg.norm(x - truth)))


def _spoilt(stream: Stream, spoil: Callable[[FrameFields, np.random.Generator], np.ndarray], seed: int) -> Stream:
    def frames() -> Iterator[FrameFields]:
        random = np.random.default_rng([seed, 3])
        return (frame | {"y": spoil(frame, random)} for frame in stream.frames())

    return replace(stream, frames=frames)


def _missed_triggers(frame: FrameFields, random: np.random.Generator) -> np.ndarray:
    return np.asarray(frame["y"] * (random.random(frame["y"].shape) > 1e-3))


def pictures(seed: int) -> dict[str, Trial]:
    room, small = (read_pictures(DATA / "walker.npz", side) for side in (64, 32))
    heart = read_pictures(DATA / "cardiac_cine.npz", 128)
    vessel = np.zeros((40, 64, 64))
    vessel[:, 30, 8:56] = np.linspace(1, 1.3, 40)[:, None]
    spots = np.array([np.roll(np.random.default_rng(seed).random((32, 32)) > 0.99, t // 3, axis=1) for t in range(16)])
    cutout = camera(1.0 * (small < 0.7 * small.mean()), 0.15, seed=seed, lab="masks")
    binary = camera(room, seed=seed, lab="binary")
    sharing = "view-sharing"
    return {
        "camera": Trial(camera(read_pictures(DATA / "walker.npz"), seed=seed), 30, sharing),
        "patterns in turn": Trial(camera(room, seed=seed, lab="in-turn"), 60, sharing),
        "a still scene": Trial(camera(room[[0, 0]], noise=0.05, seed=seed), 80, sharing),
        "a cut": Trial(camera(np.r_[room[:22], room[:22, ::-1].swapaxes(1, 2)], seed=seed), 40, sharing),
        "0/1, missed triggers": Trial(_spoilt(binary, _missed_triggers, seed), 40, sharing),
        "masks": Trial(camera(small, 0.25, seed=seed, lab="masks"), 16, "amp"),
        "masks, beads": Trial(camera(1.0 * spots, 0.25, seed=seed, lab="masks"), 16, "cs"),
        "masks, bounded": Trial(replace(cutout, signal=cutout.signal | {"bounds": [0, None]}), 16, "cs"),
        "scanned pixels": Trial(camera(room, seed=seed, lab="scanning"), 40, "ls-cs"),
        "heart, 1 coil": Trial(scanner(heart, 4, 1, seed=seed), 30, sharing),
        "heart, 8 coils": Trial(scanner(heart, seed=seed), 30, sharing),
        "thin vessel": Trial(scanner(vessel, 4, 1, noise=0.4, seed=seed), 40, sharing),
    }
