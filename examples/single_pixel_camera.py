"""Film a moving ball with one detector, which reads one Hadamard pattern for every ten pixels in a frame."""

import matplotlib.pyplot as plt
import numpy as np
from scipy.linalg import hadamard

from sparsestream import Tracker, pattern_plan

rng = np.random.default_rng(0)
down, across = np.mgrid[:64, :64]
shelf = 0.3 + 0.2 * (down > 44) + 0.3 * ((across % 16 < 6) & (down < 14))
walsh = hadamard(64)

trackers = {name: Tracker((64, 64), "hadamard", algorithm=name) for name in ("view-sharing", "auto")}
for t, rows in zip(range(40), pattern_plan((64, 64), 410), strict=False):
    scene = np.where(np.hypot(down - 30 - 6 * np.sin(t / 5), across - 10 - t) < 8, 1, shelf)
    y = (walsh @ scene @ walsh).ravel()[rows] + 0.3 * rng.standard_normal(len(rows))  # the instrument's part
    pictures = {name: tracker.step(y, rows=rows).x for name, tracker in trackers.items()}

figure, panels = plt.subplots(1, 3, figsize=(9, 3.3), layout="constrained")
for axes, (name, picture) in zip(panels, ({"truth": scene} | pictures).items(), strict=True):
    error = np.linalg.norm(picture - scene) / np.linalg.norm(scene)
    axes.imshow(picture, cmap="gray", vmin=0, vmax=1)
    axes.set(title=f"{name}: {error:.0%} error" if error else name, xticks=[], yticks=[])
    if error:
        print(axes.get_title())
figure.savefig("single_pixel_camera.png")
