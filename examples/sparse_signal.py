"""Track 256 unknowns, of which a few move and now and then switch, from 40 noisy measurements in each frame."""

import matplotlib.pyplot as plt
import numpy as np

from sparsestream import Tracker

rng = np.random.default_rng(0)
matrix = rng.standard_normal((40, 256)) / np.sqrt(40)

# Each of 12 entries is on for 50 frames, and walks at random while it is.
truth = np.zeros((120, 256))
for entry, start in zip(rng.permutation(256), range(-40, 120, 13), strict=False):
    alive = truth[max(start, 0) : start + 50, entry]
    alive[:] = 3 * rng.choice([-1, 1]) + 0.2 * rng.standard_normal(len(alive)).cumsum()
ys = truth @ matrix.T + 0.3 * rng.standard_normal((120, 40))

estimates = {
    "the lasso on each frame alone": Tracker(256, matrix, algorithm="cs", model={"noise_std": 0.3}).run(ys).x,
    "auto, told nothing": Tracker(256, matrix).run(ys).x,
}

figure, panels = plt.subplots(1, 2, figsize=(10, 3.4), sharey=True, layout="constrained")
for axes, (name, x) in zip(panels, estimates.items(), strict=True):
    error = np.linalg.norm(x - truth) / np.linalg.norm(truth)
    print(f"{name}: {error:.0%} error")
    axes.plot(truth, color="black", linewidth=0.6)
    axes.plot(x, color="tab:blue", alpha=0.6, linewidth=1)
    axes.set(title=f"{name}: {error:.0%} error", xlabel="frame")
panels[0].set_ylabel("each entry (truth in black)")
figure.savefig("sparse_signal.png")
