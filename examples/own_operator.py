"""Bring an instrument as two functions: here, tomography from the sums along rows, columns and both diagonals."""

import matplotlib.pyplot as plt
import numpy as np
from scipy.sparse.linalg import LinearOperator, lsqr

from sparsestream import Tracker
from sparsestream.testing import check_operator

rng = np.random.default_rng(0)
down, across = np.mgrid[:32, :32]
# For each of the four directions, the ray that passes through each pixel.
rays = np.array([down, 32 + across, 64 + down + across, 158 + down - across]).reshape(4, -1)


def project(picture):
    return np.bincount(rays.ravel(), np.tile(picture.ravel(), 4))


def backproject(sums):
    return sums.ravel()[rays].sum(axis=0)


projector = LinearOperator((190, 32 * 32), matvec=project, rmatvec=backproject, dtype=float)
check_operator((32, 32), projector)  # raises unless backproject is the adjoint of project

tracker = Tracker({"shape": (32, 32), "bounds": [0, None]}, projector)
for t in range(30):
    truth = 0.4 * (np.hypot(down - 16, across - 16) < 13) + 0.6 * (np.hypot(down - 13, across - 10 - t / 3) < 4)
    y = project(truth) + 0.05 * rng.standard_normal(190)
    estimate = tracker.step(y)

pictures = {"truth": truth, "least squares": lsqr(projector, y, damp=0.5)[0].reshape(32, 32), "auto": estimate.x}
figure, panels = plt.subplots(1, 3, figsize=(9, 3.3), layout="constrained")
for axes, (name, picture) in zip(panels, pictures.items(), strict=True):
    error = np.linalg.norm(picture - truth) / np.linalg.norm(truth)
    axes.imshow(picture, cmap="gray", vmin=0, vmax=1)
    axes.set(title=f"{name}: {error:.0%} error" if error else name, xticks=[], yticks=[])
    if error:
        print(axes.get_title())
figure.savefig("own_operator.png")
