"""Draws the README's film: the truth, view sharing and `auto`, on the two simulated imagers."""

from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw

from harness import take
from sparsestream import Tracker
from sparsestream_cli._files.pictures import read_pictures
from sparsestream_clients._instruments.imagers import camera, scanner
from sparsestream_clients._instruments.stream import DATA, Stream

SETTLING = 10  # frames that are not shown
SHOWN = 40
SIDE = 128
LABEL = 16  # pixels


def panels(stream: Stream, crop: tuple[slice, slice]) -> dict[str, np.ndarray]:
    frames = take(stream, SETTLING + SHOWN)
    films = {"truth": np.array([frame["truth"] for frame in frames])}
    for label, algorithm in ("view sharing", "view-sharing"), ("sparsestream", "auto"):
        tracker = Tracker(stream.signal, stream.operator, algorithm=algorithm)
        films[label] = np.array([tracker.step(**frame).x for frame in frames])
    films = {label: np.abs(film[SETTLING:, *crop]) for label, film in films.items()}
    white = np.percentile(films["truth"], 99.5)
    return {label: np.uint8(63 * np.minimum(film / white, 1) + 0.5) * 4 for label, film in films.items()}


def main() -> None:
    shown = [
        *panels(camera(read_pictures(DATA / "walker.npz")), np.s_[:, :]).items(),
        *panels(scanner(read_pictures(DATA / "cardiac_cine.npz")), np.s_[64:192, 64:192]).items(),
    ]
    pages = [Image.new("L", ((SIDE + 2) * len(shown), LABEL + SIDE), 252) for _ in range(SHOWN)]
    for t, page in enumerate(pages):
        for place, (label, film) in enumerate(shown):
            page.paste(Image.fromarray(film[t]), ((SIDE + 2) * place, LABEL))
            ImageDraw.Draw(page).text(((SIDE + 2) * place + SIDE / 2, 1), label, 0, anchor="ma", font_size=12)
    path = Path(__file__).parent.parent / "docs/figures/film.gif"
    pages[0].save(path, save_all=True, append_images=pages[1:], duration=100, loop=0)


if __name__ == "__main__":
    main()
