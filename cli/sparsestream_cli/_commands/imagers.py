"""`sparsestream camera` and `sparsestream mri`"""

from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, BadParameter, Option

from sparsestream_cli._commands.options import Algorithm, Frames, Name, Rate, Seed, Url
from sparsestream_clients._defaults import DEFAULT_URL

_SOURCES = "A video, a folder of pictures, or a (T, H, W) array in .npy or .npz."
Noise = Annotated[float, Option(min=0, help="Its deviation, relative to the pictures' root mean square.")]


def camera(
    video: Annotated[Path | None, Argument(exists=True, help=f"{_SOURCES}  [default: a person in a room]")] = None,
    url: Url = DEFAULT_URL,
    algorithm: Algorithm = "auto",
    rate: Rate = 20,
    frames: Frames = None,
    share: Annotated[float, Option(min=0, max=1, help="Of the patterns, in each frame.")] = 0.1,
    noise: Noise = 0.01,
    size: Annotated[
        int | None,
        Option(min=2, max=1024, help="The side, a power of two, of the centre square.  [default: 128; masks: 32]"),
    ] = None,
    seed: Seed = 0,
    name: Name = None,
    lab: Annotated[
        Literal["planned", "in-turn", "binary", "sinusoids", "masks", "scanning"],
        Option(help="±1 patterns by a plan or in turn, 0/1 patterns, sinusoids, fixed masks, or scanned pixels."),
    ] = "planned",
    colour: Annotated[bool, Option("--colour", help="Keep the colours, as three channels.")] = False,
    steered: Annotated[bool, Option("--steered", help="Let `auto` choose each frame's patterns.")] = False,
) -> None:
    """Stream a simulated single-pixel camera to a running server."""
    from sparsestream_cli._commands.status import play_one
    from sparsestream_cli._files.pictures import read_pictures
    from sparsestream_clients._instruments import imagers
    from sparsestream_clients._instruments.stream import DATA

    size = size or (32 if lab == "masks" else 64 if colour and not video else 128)
    if lab == "masks" and size > 128:
        raise BadParameter(
            "expected at most 128 for masks, whose matrix grows as its fourth power", param_hint="--size"
        )
    if steered and (lab == "masks" or algorithm != "auto"):
        raise BadParameter("expected the algorithm auto, and a --lab that has rows to choose", param_hint="--steered")
    if size & (size - 1):
        lower = 1 << (size.bit_length() - 1)
        raise BadParameter(f"expected a power of two, such as {lower} or {2 * lower}", param_hint="--size")
    pictures = read_pictures(video or DATA / ("walker_colour.npz" if colour else "walker.npz"), size, colour)
    play_one(url, imagers.camera(pictures, share, noise, seed, lab, steered), algorithm, name, frames, rate)


def mri(
    series: Annotated[Path | None, Argument(exists=True, help=f"{_SOURCES}  [default: a beating heart]")] = None,
    url: Url = DEFAULT_URL,
    algorithm: Algorithm = "auto",
    rate: Rate = 20,
    frames: Frames = None,
    speedup: Annotated[float, Option(min=1, help="Each frame takes one in this many lines, spokes or turns.")] = 8,
    trajectory: Annotated[
        Literal["cartesian", "radial", "golden-angle", "spiral"], Option(help="Through k-space.")
    ] = "cartesian",
    coils: Annotated[int, Option(min=1, max=64)] = 8,
    maps: Annotated[bool, Option(help="Give the server the coils' maps, or leave it to learn them.")] = True,
    noise: Noise = 0.02,
    size: Annotated[int | None, Option(min=2, max=1024, help="Scale the centre square to this side.")] = None,
    seed: Seed = 0,
    name: Name = None,
) -> None:
    """Stream a simulated MRI scanner to a running server."""
    from sparsestream_cli._commands.status import play_one
    from sparsestream_cli._files.pictures import read_pictures
    from sparsestream_clients._instruments import imagers
    from sparsestream_clients._instruments.stream import DATA

    pictures = read_pictures(series or DATA / "cardiac_cine.npz", size)
    play_one(
        url, imagers.scanner(pictures, speedup, coils, noise, seed, trajectory, maps), algorithm, name, frames, rate
    )
