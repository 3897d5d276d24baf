"""Imaging over the websocket: frames a second, error and a session's memory, beside view sharing and BART's `pics`."""

import shutil
import subprocess
import tempfile
import time
import tracemalloc
from collections import deque
from pathlib import Path

import numpy as np

from harness import round_trips, serving, take
from sparsestream import Tracker
from sparsestream._sessions.session import RESEND_WINDOW
from sparsestream_clients._files.pictures import read_pictures
from sparsestream_clients._instruments.imagers import camera, scanner
from sparsestream_clients._instruments.stream import DATA, FrameFields, Stream

SETTLING = 10


def bart_pics(stream: Stream, frames: list[FrameFields]) -> tuple[np.ndarray, np.ndarray]:
    """Each frame alone, with a wavelet penalty and 50 iterations, all in one process."""
    maps = stream.operator["coil_maps"]
    kspace = np.zeros((len(frames), *maps.shape), np.complex64)
    for full, frame in zip(kspace, frames, strict=True):
        full[:, frame["rows"]] = frame["y"]
    with tempfile.TemporaryDirectory() as folder:
        for name, array, count in ("kspace", kspace, len(frames)), ("maps", maps, 1):
            sides = [*maps.shape[:0:-1], 1, len(maps), *[1] * 6, count]  # BART counts time along axis 10
            Path(folder, f"{name}.hdr").write_text(f"# Dimensions\n{' '.join(map(str, sides))}\n")
            array.tofile(Path(folder, f"{name}.cfl"))
        began = time.perf_counter()
        command = "bart pics -d0 -w1 -i50 -R W:3:0:0.005 kspace maps x"
        subprocess.run(command.split(), cwd=folder, check=True, capture_output=True)
        seconds = np.full(len(frames), (time.perf_counter() - began) / len(frames))
        return np.fromfile(Path(folder, "x.cfl"), np.complex64).reshape(-1, *maps.shape[1:]), seconds


def peak_megabytes(stream: Stream, frames: list[FrameFields]) -> float:
    """Of a filter's arrays, with as many replies kept as a session keeps."""
    Tracker(stream.signal, stream.operator).step(**frames[0])
    tracemalloc.start()
    tracker = Tracker(stream.signal, stream.operator)
    deque((tracker.step(**frame) for frame in frames[:16]), maxlen=RESEND_WINDOW)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def main() -> None:
    streams = [camera(read_pictures(DATA / "walker.npz"))]
    streams += [scanner(read_pictures(DATA / "cardiac_cine.npz", side)) for side in (128, 256)]
    heart = read_pictures(DATA / "cardiac_cine.npz", 128)
    streams += [scanner(heart, tell_maps=False), scanner(heart, coils=32, tell_maps=False)]
    streams += [scanner(heart, 15.5, path="golden-angle")]  # 13 spokes
    with serving() as client:
        for stream in streams:
            frames = take(stream, 60)
            truth = np.array([frame["truth"] for frame in frames])[SETTLING:]
            maps = ", maps learnt" * ("coils" in stream.operator)
            print(f"{stream.name}, {truth.shape[1]}²{maps}: {peak_megabytes(stream, frames):.0f} MB")
            results = {name: round_trips(client, stream, name, frames) for name in ("auto", "view-sharing")}
            if "coil_maps" in stream.operator and "rows" in frames[0]:
                if shutil.which("bart"):
                    results["BART pics"] = bart_pics(stream, frames[: SETTLING + 4])
                else:
                    print("  BART is not installed, so it is skipped")
            for name, (estimates, seconds) in results.items():
                scored = estimates[SETTLING:]
                if "coils" in stream.operator:  # learnt maps leave the phase open
                    scored = np.abs(scored) * np.exp(1j * np.angle(truth))
                ser = 20 * np.log10(
                    np.linalg.norm(truth[: len(scored)]) / np.linalg.norm(scored - truth[: len(scored)])
                )
                median, ours = np.median(seconds), np.median(results["auto"][1])
                print(f"  {name:13}{ser:6.1f} dB{1e3 * median:9.1f} ms{1 / median:7.0f} /s{median / ours:7.1f} × auto")


if __name__ == "__main__":
    main()
