"""Whole recordings: `fill` beside pandas' interpolation, and `smooth` beside BART with a penalty along time."""

import itertools
import shutil
import time
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd

import peers
import unfriendly
from against_peers import SEEDS, free_breathing
from harness import take
from scores import signal_to_error, with_spread
from sparsestream import Tracker, fill
from sparsestream_cli._files.pictures import read_pictures
from sparsestream_clients._instruments.imagers import camera, scanner
from sparsestream_clients._instruments.sensors import intel_nodes
from sparsestream_clients._instruments.stream import DATA, Stream

Methods = dict[str, Callable[[], np.ndarray]]
Recording = tuple[str, np.ndarray, Methods]
"""Its title, its truth, and the methods that take it. The others are compared with the first."""


def table(title: str, stream: Stream, length: int) -> Recording:
    frames = take(stream, length)
    truth = np.array([frame["truth"] for frame in frames])
    readings = np.full(truth.shape, np.nan)
    for row, frame in zip(readings, frames, strict=True):
        row[frame["rows"]] = frame["y"]
    gaps = pd.DataFrame(readings)
    methods = {
        "`fill`": lambda: fill(gaps).to_numpy(),
        "`fill`, causal": lambda: fill(gaps, causal=True).bfill().to_numpy(),
        "pandas, linear": lambda: gaps.interpolate(limit_direction="both").to_numpy(),
        "pandas, pchip": lambda: gaps.interpolate("pchip", limit_area="inside").ffill().bfill().to_numpy(),
    }
    return title, truth, methods


def film(title: str, stream: Stream, length: int, bart_weight: float | None = None) -> Recording:
    frames = take(stream, length)
    ys, rows, truth = ([frame[key] for frame in frames] for key in ("y", "rows", "truth"))
    methods: Methods = {
        "`smooth`": lambda: Tracker(stream.signal, stream.operator).smooth(ys, rows=rows).x,
        "`run`": lambda: Tracker(stream.signal, stream.operator).run(ys, rows=rows).x,
    }
    if bart_weight is not None:
        methods[f"BART, weight {bart_weight}"] = partial(peers.offline_bart, stream, frames, bart_weight)
    return title, np.array(truth), methods


def heart(seed: int) -> Stream:
    return scanner(free_breathing(128, 40, seed), seed=seed)


def best_bart_weight() -> float:
    """Searched against the first seed's truth."""
    frames = take(stream := heart(0), 40)
    truth = np.array([frame["truth"] for frame in frames])
    return max(
        (0.01, 0.03, 0.1, 0.3), key=lambda weight: signal_to_error(peers.offline_bart(stream, frames, weight), truth)
    )


def recordings(seed: int, bart_weight: float | None) -> Iterator[Recording]:
    yield table("52 thermometers, 10% report", intel_nodes(seed=seed), 1500)
    for title in "daily counts, long outages", "unrelated random walks":
        yield table(title.capitalize(), unfriendly.sensors(seed)[title].stream, 1200)
    yield film("Camera 64², 10%", camera(read_pictures(DATA / "walker.npz", 64), seed=seed), 50)
    yield film("MRI 128², 8 coils, 8-fold", heart(seed), 40, bart_weight)


def scored(method: Callable[[], np.ndarray], truth: np.ndarray) -> tuple[float, float]:
    began = time.perf_counter()
    return signal_to_error(method(), truth), time.perf_counter() - began


def main() -> None:
    weight = best_bart_weight() if shutil.which("bart") else None
    print("| Recording | Method | SER | Times as long |\n|---|---|---|---|")
    for draws in zip(*(recordings(seed, weight) for seed in range(SEEDS)), strict=True):
        title, _, methods = draws[0]
        results = np.array([[scored(own[name], truth) for _, truth, own in draws] for name in methods])
        seconds = np.median(results[..., 1], axis=1)
        titles = itertools.chain([title], itertools.repeat(""))
        for first, name, errors, ratio in zip(titles, methods, results[..., 0], seconds / seconds[0], strict=False):
            print(f"| {first} | {name} | {with_spread(errors, 1)} | {ratio:.2g} |", flush=True)
    if weight is None:
        print("BART is not installed, and was skipped.")


if __name__ == "__main__":
    main()
