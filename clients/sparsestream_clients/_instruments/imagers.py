"""Simulated imagers: real pictures, measured as a single-pixel camera or an MRI scanner would measure them."""

import itertools
from collections.abc import Generator, Iterator
from typing import Any, Literal

import numpy as np

from sparsestream._model.arrays import Array
from sparsestream._model.errors import SparseStreamError
from sparsestream._operators.mri.grid import centred
from sparsestream._operators.mri.non_cartesian import Nufft
from sparsestream._operators.plans import line_plan, pattern_plan, sinusoid_plan
from sparsestream._operators.walsh import WalshGrid
from sparsestream_clients._instruments.paths import PATHS
from sparsestream_clients._instruments.stream import FrameFields, Stream, there_and_back

Lab = Literal["planned", "in-turn", "binary", "sinusoids", "masks", "scanning"]
_PHASES = 3


def camera(
    video: Array, share: float = 0.1, noise: float = 0.01, seed: int = 0, lab: Lab = "planned", steered: bool = False
) -> Stream:
    """A single-pixel camera that takes `share` as many readings in a frame as there are pixels.

    `noise` is relative to the RMS. It shows ±1 Hadamard patterns by `pattern_plan` or in turn, 0/1 ones or sinusoids by
    their plans, or the same random 0/1 masks in every frame; or it reads random pixels, as a scanning microscope does.
    A fourth axis of the video is its channels.
    """
    pictures = _at_unit_rms(video)
    shape = height, width = pictures.shape[1:3]
    size = height * width
    count = max(round(share * size / (_PHASES if lab == "sinusoids" else 1)), 1)
    signal: dict[str, Any] = {"shape": shape} | ({"channels": video.shape[3]} if video.ndim == 4 else {})
    operator: dict[str, Any] = {"kind": "hadamard"} | ({"patterns": "binary"} if lab == "binary" else {})
    noise_std = noise * (1 if lab == "scanning" else np.sqrt(size))
    if lab == "scanning":
        operator = {"kind": "select"}
    elif lab == "masks":
        masks = np.random.default_rng([seed, 2]).integers(0, 2, (count, *shape), np.uint8)
        operator = {"kind": "dense", "matrix": masks}
    else:
        signal["basis"], grid = "haar", WalshGrid(shape)
        operator = {"kind": "sinusoid", "phases": _PHASES} if lab == "sinusoids" else operator

    def read(picture: Array, rows: Array) -> Array:
        if lab == "masks":
            return np.tensordot(masks, picture)
        if lab == "scanning":
            return np.asarray(picture.ravel()[rows])
        if lab == "sinusoids":
            turned = np.fft.fft2(picture).ravel()[rows, None].conj() * np.exp(2j * np.pi * np.arange(_PHASES) / _PHASES)
            return np.asarray((picture.sum() + turned.real.ravel()) / 2)
        signed = np.sqrt(size) * grid.transform(picture).ravel()[rows]
        return np.asarray((picture.sum() + signed) / 2 if lab == "binary" else signed)

    def frames() -> Generator[FrameFields, Array | None, None]:
        random, asked = np.random.default_rng([seed, 1]), None
        plan = (sinusoid_plan if lab == "sinusoids" else pattern_plan)(shape, count, seed=seed)
        for t, (place, rows) in enumerate(zip(there_and_back(len(pictures)), plan, strict=True)):
            rows = (t * count + np.arange(count)) % size if lab == "in-turn" else rows
            rows = random.choice(size, count, replace=False) if lab == "scanning" else rows
            rows, truth = rows if asked is None else asked, pictures[place]
            y = (
                np.stack([read(each, rows) for each in truth.transpose(2, 0, 1)], -1)
                if video.ndim == 4
                else read(truth, rows)
            )
            frame = {"y": y + noise_std * random.standard_normal(y.shape), "truth": truth}
            asked = yield frame if lab == "masks" else frame | {"rows": rows}

    traits = {lab: lab != "planned", "colour": video.ndim == 4, "steered": steered}
    name = ", ".join([f"Single-pixel camera, {share:.0%}", *(each for each, holds in traits.items() if holds)])
    return Stream(name, signal, operator, frames, {"noise_std": noise_std or None}, plan=count if steered else None)


def scanner(
    series: Array,
    speedup: float = 8,
    coils: int = 8,
    noise: float = 0.02,
    seed: int = 0,
    path: str = "cartesian",
    tell_maps: bool = True,
) -> Stream:
    """An MRI scanner that takes 1 / `speedup` of the lines, spokes or turns a frame. The series loops, as a cine."""
    pictures = _at_unit_rms(series)
    height, width = pictures.shape[1:]
    across, down = np.meshgrid(np.linspace(-1, 1, width), np.linspace(-1, 1, height))
    if not np.iscomplexobj(pictures):  # magnitude images have lost their phase, so give them a smooth one
        pictures = (pictures * np.exp(1j * (0.8 * across - 0.5 * down**2))).astype(np.complex64)
    maps = _ring_of_coils(across + 1j * down, coils)
    count = max(round(height / speedup), 1)
    if coils == 1 and not tell_maps:  # one coil's map cannot be learnt
        maps = np.ones_like(maps)
    dft = centred(np.eye(height), axis=0).astype(np.complex64)

    def frames() -> Iterator[FrameFields]:
        random = np.random.default_rng([seed, 1])
        plan = line_plan(height, count, seed=seed) if path == "cartesian" else PATHS[path]((height, width), speedup)
        for truth, where in zip(itertools.cycle(pictures), plan, strict=False):
            if path == "cartesian":
                frame = {"y": centred(dft[where] @ (maps * truth), axis=2), "rows": where}
            else:
                y = Nufft(where.reshape(-1, 2), truth.shape, coils).forward(maps * truth)
                frame = {"y": y.reshape(coils, *where.shape[:-1]), "trajectory": where}
            white_noise = random.standard_normal((*frame["y"].shape, 2), np.float32).view(np.complex64)[..., 0]
            yield frame | {"y": frame["y"] + noise / 2**0.5 * white_noise, "truth": truth}

    operator = {"kind": "fourier", "coil_maps": maps} if tell_maps else {"kind": "fourier", "coils": coils}
    name = f"MRI, {coils} coil{'s' * (coils > 1)}, {speedup:g}-fold" + f", {path}" * (path != "cartesian")
    return Stream(name, {"shape": (height, width), "basis": "dct"}, operator, frames, {"noise_std": noise or None})


def _ring_of_coils(position: Array, coils: int) -> Array:
    """Each coil's field falls with the distance from it. Together they have unit sensitivity everywhere."""
    fields = 1 / (position - 1.6 * np.exp(2j * np.pi * np.arange(coils) / coils)[:, None, None])
    return np.asarray(fields / np.linalg.norm(fields, axis=0), np.complex64)


def _at_unit_rms(pictures: Array) -> Array:
    size = float(np.sqrt(np.mean(np.abs(pictures.astype(np.result_type(pictures, float))) ** 2)))
    if not size:
        raise SparseStreamError("bad_request", "pictures: expected something to see, got only black")
    return np.asarray(pictures / size, np.complex64 if np.iscomplexobj(pictures) else np.float32)
