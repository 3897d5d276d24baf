"""Image a beating phantom with four coils, from a sixth of k-space's lines in each frame. No coil maps are given."""

import matplotlib.pyplot as plt
import numpy as np

from sparsestream import Tracker, line_plan

rng = np.random.default_rng(0)
down, across = np.mgrid[-1:1:96j, -1:1:96j]
coil_maps = np.array([1 / (across + 1j * down - 1.8 * 1j**coil) for coil in range(4)])
coil_maps /= np.linalg.norm(coil_maps, axis=0)


def phantom(t):
    radius = np.hypot(down + 0.1, across - 0.15) / (1 + 0.25 * np.sin(t / 3))
    body = 0.35 * (np.hypot(down / 0.75, across / 0.9) < 1) + 0.4 * (np.hypot(down - 0.5, across + 0.2) < 0.1)
    return np.where(radius < 0.2, 1, np.where(radius < 0.3, 0.15, body))


def kspace(pictures):
    return np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(pictures, (1, 2)), norm="ortho"), (1, 2))


operator = {"kind": "fourier", "coils": 4}
trackers = {name: Tracker((96, 96), operator, algorithm=name) for name in ("view-sharing", "auto")}
for t, rows in zip(range(40), line_plan(96, 16), strict=False):
    truth = phantom(t)
    y = kspace(coil_maps * truth)[:, rows]  # (coils, lines, readout)
    y += 0.01 * (rng.standard_normal(y.shape) + 1j * rng.standard_normal(y.shape))
    pictures = {name: np.abs(tracker.step(y, rows=rows).x) for name, tracker in trackers.items()}

figure, panels = plt.subplots(1, 3, figsize=(9, 3.3), layout="constrained")
for axes, (name, picture) in zip(panels, ({"truth": truth} | pictures).items(), strict=True):
    error = np.linalg.norm(picture - truth) / np.linalg.norm(truth)
    axes.imshow(picture, cmap="gray", vmin=0, vmax=1)
    axes.set(title=f"{name}: {error:.0%} error" if error else name, xticks=[], yticks=[])
    if error:
        print(axes.get_title())
figure.savefig("mri.png")
