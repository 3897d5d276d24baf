"""The plain methods that the package does not offer as algorithms."""

from collections.abc import Callable

import numpy as np
from scipy import fft

from sparsestream_clients._instruments.stream import FrameFields

Step = Callable[[FrameFields], np.ndarray]
_BALANCE = 0.5  # between the gradient's penalty and that of high frequencies


def last_value(shape: tuple[int, ...]) -> Step:
    """Each entry's newest reading. One that has had none gets the first frame's mean."""
    x = np.full(shape, np.nan)

    def step(frame: FrameFields) -> np.ndarray:
        if len(frame["y"]):
            x[np.isnan(x)] = np.mean(frame["y"])
            x.flat[frame["rows"]] = frame["y"]
        return x.copy()

    return step


def regularised_inverse(masks: np.ndarray, damping: float) -> Step:
    """The smoothest picture that explains a frame, by one matrix that is computed beforehand for these (M, H, W) masks.

    After Czajkowski, Pastuszczak and Kotyński, "Real-time single-pixel video imaging with Fourier domain
    regularization". `damping` is relative to the median eigenvalue of the matrix that is inverted.
    """
    shape = masks.shape[1:]
    down, across = 2 * np.pi * fft.fftfreq(shape[0])[:, None], 2 * np.pi * fft.rfftfreq(shape[1])
    gradient = np.sin(down) ** 2 + np.sin(across) ** 2
    penalty = (1 - _BALANCE) ** 2 * gradient + _BALANCE**2 * (down**2 + across**2) / (2 * np.pi**2) + 1e-5
    smoothed = fft.irfft2(fft.rfft2(masks.astype(float)) / penalty, shape).reshape(len(masks), -1)
    gram = masks.reshape(len(masks), -1) @ smoothed.T
    gram += damping * np.median(np.linalg.eigvalsh(gram)) * np.eye(len(gram))
    inverse = np.linalg.solve(gram, smoothed).astype(np.float32)
    return lambda frame: (np.float32(frame["y"]) @ inverse).reshape(shape)
