"""Our own FFT beside the libraries, in the two jobs that an MRI frame gives it. All use one thread, and complex64."""

import importlib
import timeit
from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.fft

from sparsestream._operators.mri.cartesian import CartesianSense
from sparsestream._operators.mri.convolution import convolution
from sparsestream._operators.mri.grid import FourierGrid

Transform = Callable[[np.ndarray], np.ndarray]
COILS = 8


def with_scipy(shape: tuple[int, ...], axes: tuple[int, ...]) -> tuple[Transform, Transform]:
    return partial(scipy.fft.fftn, axes=axes, overwrite_x=True), partial(scipy.fft.ifftn, axes=axes, overwrite_x=True)


def with_ducc(shape: tuple[int, ...], axes: tuple[int, ...]) -> tuple[Transform, Transform]:
    c2c = importlib.import_module("ducc0").fft.c2c
    return lambda x: c2c(x, axes, True, 0, x), lambda x: c2c(x, axes, False, 2, x)


def with_fftw(shape: tuple[int, ...], axes: tuple[int, ...]) -> tuple[Transform, Transform]:
    builders = importlib.import_module("pyfftw.builders")
    options = {"axes": axes, "overwrite_input": True, "planner_effort": "FFTW_MEASURE", "threads": 1}
    return tuple(plan(np.zeros(shape, np.complex64), **options) for plan in (builders.fftn, builders.ifftn))


def jobs(side: int) -> dict[str, tuple[Callable[[], np.ndarray], Callable[..., Callable[[], np.ndarray]]]]:
    """For each job, ours, and a function that makes the same from a library."""
    random = np.random.default_rng(0)
    picture, *coils = random.standard_normal((1 + COILS, side, side, 2), np.float32).view(np.complex64)[..., 0]
    maps = np.array(coils)
    conjugates = maps.conj()
    gains, mask = random.random((2, side, side), np.float32)
    rows = np.arange(0, side, 8)
    sampled = np.fft.ifftshift(np.isin(np.arange(side), rows))[:, None].astype(np.float32)
    scan = CartesianSense(FourierGrid(maps), rows, np.ones((len(rows), COILS, side), bool), 1)

    def filtering(library: Callable[..., tuple[Transform, Transform]]) -> Callable[[], np.ndarray]:
        forward, inverse = library(picture.shape, (0, 1))
        return lambda: mask * inverse(gains * forward(mask * picture))

    def normal(library: Callable[..., tuple[Transform, Transform]]) -> Callable[[], np.ndarray]:
        forward, inverse = library(maps.shape, (1,))
        return lambda: (conjugates * inverse(sampled * forward(maps * picture))).sum(axis=0)

    return {
        "A masked convolution": (partial(convolution(gains, mask[None]), picture), filtering),
        f"AᴴA with {COILS} coils": (partial(scan.normal, picture), normal),
    }


if __name__ == "__main__":
    libraries = {"SciPy": with_scipy, "ducc0": with_ducc, "pyFFTW": with_fftw}
    for side in 68, 128, 256:
        for job, (ours, made_from) in jobs(side).items():
            calls = {"ours": ours}
            for name, library in libraries.items():
                try:
                    calls[name] = made_from(library)
                except ImportError:
                    print(f"{name} is not installed")
                    continue
                np.testing.assert_allclose(calls[name](), ours(), atol=1e-3 * np.abs(ours()).max())
            own, *others = np.median([[timeit.timeit(call, number=5) for call in calls.values()] for _ in range(30)], 0)
            ratios = ", ".join(f"{name} {other / own:.1f}" for name, other in zip(list(calls)[1:], others, strict=True))
            print(f"{job} at {side}²: ours takes {200 * own:.2f} ms. Times as long: {ratios}")
