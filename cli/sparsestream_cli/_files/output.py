"""Writes estimates in the form that a path's suffix asks for."""

import re
from fractions import Fraction
from pathlib import Path

import numpy as np
from PIL import Image

from sparsestream._model.arrays import Array
from sparsestream._model.errors import bad_request, needs_extra
from sparsestream_cli._files.containers import SUFFIXES, write_arrays
from sparsestream_cli._files.recording import Recording

_MRD = ".h5", ".hdf5", ".mrd"
_VIDEOS = ".mp4", ".mkv", ".mov", ".avi"
_OUR_PICTURE = re.compile(r"frame-\d+\.png")


def check_output(path: Path, recording: Recording) -> None:
    """Refuse at the start what could not be written at the end."""
    suffix = _suffix(path)
    is_picture = len(recording.streams[0].signal["shape"]) == 2
    forms = [".csv", *(suffix for suffix in SUFFIXES if suffix != ".hdr")] + [*_VIDEOS, ".gif", ""] * is_picture
    if suffix not in forms:
        expected = f"a name that ends in {', '.join(filter(None, forms))}" + ", or a folder" * is_picture
        raise bad_request(path, expected, repr(suffix) if suffix else "a folder")
    if suffix in _VIDEOS:
        with needs_extra("video", "writing a video"):
            import av  # noqa: F401
    if not suffix and path.exists() and (path.is_file() or not all(map(_is_ours, path.iterdir()))):
        raise bad_request(path, "a new or empty folder", "something that is in the way")


def write_output(path: Path, name: str, estimates: list[Array], recording: Recording, fps: float) -> None:
    """`name` is x or std. `estimates` has an array for each stream, with time first."""
    if recording.table is not None and name == "x":
        estimates = [each.opened(x) for each, x in zip(recording.table.quantities, estimates, strict=True)]
    suffix = _suffix(path)
    frames = estimates[0]
    if recording.scan is not None:
        if suffix in _MRD:
            recording.scan.write(path, estimates)
            return
        estimates = recording.scan.pictures(estimates)
    if recording.table is None and (recording.scan or len(estimates) > 1):
        frames = _of_slices(estimates, side_by_side=suffix not in SUFFIXES or suffix == ".cfl")
    if suffix == ".csv" and recording.table is not None:
        recording.table.write(path, estimates, keep_readings=name == "x")
    elif suffix == ".csv":
        np.savetxt(path, frames.reshape(len(frames), -1), "%.15g", ",")
    elif suffix in SUFFIXES:
        write_arrays(path, name, frames)
    elif suffix in _VIDEOS:
        _write_video(path, _greys(frames), fps)
    elif suffix == ".gif":
        first, *rest = map(Image.fromarray, _greys(frames))
        first.save(path, save_all=True, append_images=rest, duration=1000 / fps, loop=0)
    else:
        path.mkdir()
        for t, grey in enumerate(_greys(frames)):
            Image.fromarray(grey).save(path / f"frame-{t:05}.png")


def _of_slices(slices: list[Array], side_by_side: bool) -> Array:
    """A slice that ends early is filled out with zeros."""
    count = max(map(len, slices))
    slices = [np.pad(each, [(0, count - len(each)), (0, 0), (0, 0)]) for each in slices]
    return np.concatenate(slices, axis=2) if side_by_side or len(slices) == 1 else np.stack(slices, axis=1)


def _suffix(path: Path) -> str:
    return "" if path.is_dir() else path.suffix.lower()


def _is_ours(file: Path) -> bool:
    return file.is_file() and bool(_OUR_PICTURE.fullmatch(file.name))


def _greys(frames: Array) -> Array:
    """On one scale for all frames, which a few bright pixels do not set."""
    values = np.nan_to_num(np.abs(frames) if np.iscomplexobj(frames) else frames)
    black, white = np.quantile(values, [0.002, 0.998])
    black = min(black, 0) if black < 0.5 * white else black
    return np.asarray(np.clip((values - black) * (255 / (white - black or 1)), 0, 255).round(), np.uint8)


def _write_video(path: Path, greys: Array, fps: float) -> None:
    import av

    greys = np.pad(greys, [(0, 0), *((0, side % 2) for side in greys.shape[1:])], "edge")  # H.264 needs even sides
    with av.open(str(path), "w") as container:
        video = container.add_stream("h264", Fraction(fps).limit_denominator(1001), {"crf": "14"})
        video.height = greys.shape[1]
        video.width = greys.shape[2]
        video.pix_fmt = "yuv420p"
        for grey in greys:
            container.mux(video.encode(av.VideoFrame.from_ndarray(grey, "gray")))
        container.mux(video.encode())
