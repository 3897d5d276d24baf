"""Reads a user's moving picture: a video, a folder of pictures, or an array."""

import itertools
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps, ImageSequence

from sparsestream._model.arrays import Array
from sparsestream._model.errors import bad_request, needs_extra

MOST_FRAMES = 1000
_PICTURES = {".bmp", ".gif", ".jpeg", ".jpg", ".pgm", ".png", ".tif", ".tiff", ".webp"}


def read_pictures(path: Path, size: int | None = None, colour: bool = False) -> Array:
    """The first frames, as (T, H, W) or (T, H, W, channels). With `size`, each is cut to a square of that side."""
    try:
        frames = [_fitted(frame, size) for frame in itertools.islice(_frames(path, colour), MOST_FRAMES)]
    except (OSError, ValueError, EOFError, Image.DecompressionBombError) as error:
        raise bad_request(
            path, "a video, a folder of pictures or an array", f"something unreadable ({error})"
        ) from None
    shapes = sorted({frame.shape for frame in frames})
    if len(shapes) != 1:
        raise bad_request(path, "pictures of one size (or pass --size)", f"{shapes[:3]}" if shapes else "no pictures")
    if not all(np.isfinite(frame).all() for frame in frames):
        raise bad_request(path, "finite values", "NaN or infinity")
    return np.array(frames)


def _frames(path: Path, colour: bool) -> Iterator[Array]:
    if path.is_dir():
        files = (file for file in path.iterdir() if file.suffix.lower() in _PICTURES and not file.name.startswith("."))
        for file in sorted(files, key=_as_people_count):
            yield from _picture(file, colour)
    elif path.suffix.lower() in _PICTURES:
        yield from _picture(path, colour)
    elif path.suffix.lower() in (".npy", ".npz"):
        yield from _array(path, colour)
    else:
        yield from _video(path, colour)


def _picture(path: Path, colour: bool) -> Iterator[Array]:
    with Image.open(path) as picture:
        for page in ImageSequence.Iterator(picture):
            yield np.asarray(ImageOps.exif_transpose(page).convert("RGB" if colour else "F"))


def _array(path: Path, colour: bool) -> Array:
    from sparsestream_cli._files.containers import read_arrays  # slow to import, and a server lists these streams

    arrays = read_arrays(path)
    stacks = [
        array for array in arrays.values() if array.ndim == 3 + colour and array.size and array.dtype.kind in "biufc"
    ]
    if len(stacks) != 1:
        raise bad_request(
            path,
            f"one array of numbers of shape (T, H, W{', channels' * colour})",
            [array.shape for array in arrays.values()],
        )
    return stacks[0]


def _video(path: Path, colour: bool) -> Iterator[Array]:
    with needs_extra("video", "reading a video"):
        import av
    try:
        with path.open("rb") as file, av.open(file, "r") as container:
            if not container.streams.video:
                raise ValueError("it has no video stream")
            for frame in container.decode(video=0):
                yield np.rot90(frame.to_ndarray(format="rgb24" if colour else "gray"), frame.rotation // 90)
    except av.FFmpegError as error:
        raise ValueError(error.strerror) from None


def _fitted(frame: Array, size: int | None) -> Array:
    if size is None:
        return frame
    if frame.ndim == 3:
        return np.stack([_fitted(each, size) for each in frame.transpose(2, 0, 1)], axis=-1)
    if np.iscomplexobj(frame):
        return np.asarray(_fitted(frame.real, size) + 1j * _fitted(frame.imag, size))
    return np.asarray(ImageOps.fit(Image.fromarray(frame.astype(np.float32)), (size, size), Image.Resampling.BILINEAR))


def _as_people_count(file: Path) -> str:
    """frame2 comes before frame10."""
    return re.sub(r"\d+", lambda digits: digits.group().zfill(24), file.name.lower())
