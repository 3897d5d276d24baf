"""The built-in streams, for the demo, `compare` and the dashboard's races."""

from sparsestream._server.api.races import Instrument
from sparsestream_cli._files.pictures import read_pictures
from sparsestream_clients._instruments import imagers, sensors
from sparsestream_clients._instruments.stream import DATA, Stream

_ON_PICTURES = "auto", "view-sharing", "zero-fill"


def _lab(lab: imagers.Lab, title: str, about: str, operator: str, algorithms: tuple[str, ...]) -> Instrument[Stream]:
    def opened(seed: int = 0) -> Stream:
        side, share = (32, 0.25) if lab == "masks" else (64, 0.1)
        return imagers.camera(read_pictures(DATA / "walker.npz", side), share, seed=seed, lab=lab)

    return Instrument(title, about, operator, algorithms, opened)


# Each lists `auto`, then the algorithm that a user would run today, then other rivals.
INSTRUMENTS: dict[str, Instrument[Stream]] = {
    "walk": Instrument(
        "Sparse random walk",
        "8 of 256 entries move, seen through 72 noisy projections.",
        "dense",
        ("auto", "cs", "kf-cs", "genie"),
        sensors.random_walk,
    ),
    "intel": Instrument(
        "Sensor network",
        "52 real thermometers, of which a tenth report each time.",
        "select",
        ("auto", "kalman"),
        sensors.intel_nodes,
    ),
    "intel-projections": Instrument(
        "Compressed sensor logs",
        "1024 real temperatures at a time, from 50 projections.",
        "dense",
        ("auto", "cs", "amp"),
        sensors.intel_projections,
    ),
    "camera": Instrument(
        "Single-pixel camera",
        "A person in a room, from a tenth of the patterns.",
        "hadamard",
        _ON_PICTURES,
        lambda seed=0: imagers.camera(read_pictures(DATA / "walker.npz"), seed=seed),
    ),
    "colour": Instrument(
        "Colour camera",
        "The same room through three detectors.",
        "hadamard",
        _ON_PICTURES,
        lambda seed=0: imagers.camera(read_pictures(DATA / "walker_colour.npz", colour=True), seed=seed, steered=True),
    ),
    "camera-sinusoids": _lab(
        "sinusoids", "Sinusoids", "Fringes, each shown in three phases.", "sinusoid", _ON_PICTURES
    ),
    "camera-in-turn": _lab(
        "in-turn",
        "Patterns in turn",
        "A tenth of the patterns at a time, in their natural order.",
        "hadamard",
        _ON_PICTURES,
    ),
    "camera-binary": _lab(
        "binary", "0/1 patterns", "Mirrors that are on or off, with no complement shown.", "hadamard", _ON_PICTURES
    ),
    "camera-masks": _lab(
        "masks", "Ghost imaging", "The same random masks in every frame, at 32×32.", "dense", ("auto", "amp")
    ),
    "camera-scanning": _lab(
        "scanning", "Scanning microscope", "A random tenth of the pixels in each frame.", "select", ("auto", "field-kf")
    ),
    "mri": Instrument(
        "Cardiac MRI",
        "A beating heart, from an eighth of k-space and 8 coils.",
        "fourier",
        _ON_PICTURES,
        lambda seed=0: imagers.scanner(read_pictures(DATA / "cardiac_cine.npz", 128), seed=seed),
    ),
}
