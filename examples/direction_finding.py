"""Follow three moving radio sources with a line of 24 antennas, from one complex snapshot in each frame."""

import matplotlib.pyplot as plt
import numpy as np

from sparsestream import Tracker

rng = np.random.default_rng(0)
frames = np.arange(100)
bearings = np.c_[-45 + 0.3 * frames, 10 + 8 * np.sin(frames / 15), 50 - 0.2 * frames]  # degrees


def steering(degrees):
    """A column for each direction: the phases at antennas half a wavelength apart."""
    return np.exp(1j * np.pi * np.arange(24)[:, None] * np.sin(np.radians(degrees)))


grid = np.arange(-60, 61)  # the unknowns are the amplitudes from each whole degree
amplitudes = np.exp(0.1j * rng.standard_normal(bearings.shape).cumsum(axis=0))
ys = np.array([steering(now) @ amplitude for now, amplitude in zip(bearings, amplitudes, strict=True)])
ys += 0.1 * (rng.standard_normal(ys.shape) + 1j * rng.standard_normal(ys.shape))

spectra = {
    "beamforming": np.abs(ys @ steering(grid).conj()) / 24,
    "auto": np.abs(Tracker(len(grid), steering(grid)).run(ys).x),
}

is_near = np.abs(grid[:, None] - bearings[:, None]).min(axis=2) <= 1
figure, panels = plt.subplots(1, 2, figsize=(10, 3.6), sharey=True, layout="constrained")
for axes, (name, spectrum) in zip(panels, spectra.items(), strict=True):
    astray = np.sum(spectrum[~is_near] ** 2) / np.sum(spectrum**2)
    print(f"{name}: {astray:.0%} of the power is over 1° from a source")
    axes.pcolormesh(frames, grid, spectrum.T, cmap="Blues", vmin=0, vmax=1)
    axes.plot(frames, bearings, color="tab:orange", linewidth=0.6)
    axes.set(title=name, xlabel="frame")
panels[0].set_ylabel("bearing, degrees (truth in orange)")
figure.savefig("direction_finding.png")
