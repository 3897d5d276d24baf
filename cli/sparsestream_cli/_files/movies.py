"""Estimates to look at: a video, a GIF or a folder of PNGs. Each takes (time, slices, H, W, channels)."""

from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, PngImagePlugin

from sparsestream._model.arrays import Array
from sparsestream_cli._files.provenance import as_levels, described

_WATCHABLE = 512  # pixels along a picture's longer side
_SCREEN = 1920  # pixels across


def write_video(path: Path, pictures: Array, fps: float, run: dict[str, Any]) -> None:
    import av

    frames, about = _shown(pictures, run, enlarged=True)
    with av.open(str(path), "w") as container:
        container.metadata["comment"] = about
        video = container.add_stream("h264", Fraction(fps).limit_denominator(1001), {"crf": "14"})
        video.pix_fmt = "yuv420p"
        for t, frame in enumerate(frames):
            odd = [(0, side % 2 * (axis < 2)) for axis, side in enumerate(frame.shape)]
            even = np.pad(frame, odd, "edge")  # H.264 needs even sides
            if t == 0:
                video.height, video.width = even.shape[:2]
            container.mux(video.encode(av.VideoFrame.from_ndarray(even, "gray" if even.ndim == 2 else "rgb24")))
        container.mux(video.encode())


def write_gif(path: Path, pictures: Array, fps: float, run: dict[str, Any]) -> None:
    frames, about = _shown(pictures, run, enlarged=True)
    images = map(Image.fromarray, frames)
    next(images).save(path, save_all=True, append_images=images, duration=1000 / fps, loop=0, comment=about)


def write_pngs(folder: Path, pictures: Array, run: dict[str, Any]) -> None:
    frames, about = _shown(pictures, run, enlarged=False)
    texts = PngImagePlugin.PngInfo()
    texts.add_text("Comment", about)
    folder.mkdir()
    for t, frame in enumerate(frames):
        Image.fromarray(frame).save(folder / f"frame-{t:05}.png", pnginfo=texts)


def _shown(pictures: Array, run: dict[str, Any], enlarged: bool) -> tuple[Iterator[Array], str]:
    """Frames of grey or RGB, and their description. Slices stand side by side, as do channels that are not three."""
    levels, scale = as_levels(pictures, np.uint8, clipped=0.002)  # so that a few bright pixels do not set the scale
    count, _, height, width, channels = levels.shape
    order, colour = ((0, 2, 1, 3, 4), [3]) if channels == 3 else ((0, 2, 1, 4, 3), [])
    rows = levels.transpose(order).reshape(count, height, -1, *colour)
    zoom = max(min(_WATCHABLE // max(height, width), _SCREEN // rows.shape[2]), 1) if enlarged else 1
    return (row.repeat(zoom, 0).repeat(zoom, 1) for row in rows), described(run, scale, zoom=zoom)
