"""The imaging operators by their plain definitions, and a moving picture to measure with them."""

import numpy as np
from scipy import fft
from scipy.linalg import hadamard

from sparsestream import line_plan, pattern_plan
from sparsestream._filters.registry import BUILT_IN
from support import Case, field, normal, walk


def kspace(pictures):
    axes = (-2, -1)
    return fft.fftshift(fft.fft2(fft.ifftshift(pictures, axes), norm="ortho"), axes)


def nudft(pictures, points):
    """`kspace`, by its definition, at any (..., 2) points."""
    shape = pictures.shape[-2:]
    down, across = (
        np.exp(-2j * np.pi * points[..., k, None] * (np.arange(n) - n // 2) / n) for k, n in enumerate(shape)
    )
    samples = np.einsum(
        "cij,pi,pj->cp", pictures, down.reshape(-1, shape[0]), across.reshape(-1, shape[1]), optimize=True
    )
    return samples.reshape(-1, *points.shape[:-1]) / np.sqrt(np.prod(shape))


def signed(picture):
    return (hadamard(picture.shape[0]) @ picture @ hadamard(picture.shape[1])).ravel()


def smooth_maps(coils, shape):
    down, across = np.meshgrid(*(np.linspace(-1, 1, side) for side in shape), indexing="ij")
    turns = np.exp(2j * np.pi * np.arange(coils) / coils)[:, None, None]
    return 3 * turns * np.exp(-(np.abs(across + 1j * down - turns) ** 2) / 2)


def moving_disc(shape=(32, 32), steps=20):
    """A disc that circles over a still background."""
    down, across = np.meshgrid(*(np.linspace(-1, 1, side) for side in shape), indexing="ij")
    centres = 0.4 * np.exp(0.08j * np.arange(steps))[:, None, None]
    disc = 1 / (1 + np.exp((np.abs(across + 1j * down - centres) - 0.3) * 30))
    return 1 + 0.3 * across + 0.5 * (down > 0.5) + disc


def filmed(truth, share=0.25, noise=0.01, plan=None, **signal):
    random, size = np.random.default_rng(0), truth[0].size
    plan, noise = plan or pattern_plan(truth.shape[1:], round(share * size)), noise * np.sqrt(size)
    frames = [
        {"y": signed(x)[rows] + noise * normal(random, len(rows), np.iscomplexobj(x)), "rows": rows}
        for x, rows in zip(truth, plan, strict=False)
    ]
    signal |= {"shape": truth.shape[1:], "complex": bool(np.iscomplexobj(truth))}
    return Case(signal, {"kind": "hadamard"}, frames, truth, {"noise_std": noise})


def scanned(truth, share=0.25, coils=1, noise=0.01, plan=None, shading=1, **signal):
    random, height = np.random.default_rng(0), truth.shape[1]
    maps = shading * (smooth_maps(coils, truth.shape[1:]) if coils > 1 else np.ones((1, *truth.shape[1:])))
    frames = []
    for x, rows in zip(truth, plan or line_plan(height, round(share * height)), strict=False):
        y = kspace(maps * x)[:, rows]
        frames.append({"y": y + noise * normal(random, y.shape, True), "rows": rows})
    signal |= {"shape": truth.shape[1:]}
    return Case(signal, {"kind": "fourier", "coil_maps": maps}, frames, truth, {"noise_std": noise})


def case_for(name, **options):
    """An easy stream that this algorithm takes."""
    if "dense" in BUILT_IN[name].operators and name not in ("image-kf", "tv"):
        return walk(**options)
    if BUILT_IN[name].operators == ("select",):
        return field(**options)
    return filmed(moving_disc(steps=12) * (1j if options.get("is_complex") else 1))
