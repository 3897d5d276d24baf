"""Write a filter that knows more than the default can: that each entry of the signal rings at one known frequency."""

from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np

from sparsestream import Belief, Filter, Tracker, compare
from sparsestream.testing import check_filter

TURN = 0.4  # radians in a frame


class Gaussian(NamedTuple):
    """Over the N entries, followed by their N quadratures."""

    mean: np.ndarray
    covariance: np.ndarray


class Ringing(Filter):
    """A Kalman filter for oscillators."""

    outputs = ("x", "std")

    def start(self, first, variances):
        return Gaussian(np.zeros(2 * self.problem.size, self.problem.dtype), np.diag(np.tile(variances.initial, 2)))

    def predict(self, state, steps, variances):
        cos, sin = np.cos(TURN * steps), np.sin(TURN * steps)
        rotation = np.kron([[cos, sin], [-sin, cos]], np.eye(self.problem.size))
        drift = steps * np.diag(np.tile(variances.process, 2))
        return Gaussian(rotation @ state.mean, rotation @ state.covariance @ rotation.T + drift)

    def update(self, state, measurement, variances):
        a = np.hstack([measurement.a.matrix, np.zeros(measurement.a.shape)])
        cross = a @ state.covariance
        gain = np.linalg.solve(cross @ a.conj().T + variances.noise * np.eye(len(a)), cross).conj().T
        return Gaussian(state.mean + gain @ (measurement.y - a @ state.mean), state.covariance - gain @ cross)

    def belief(self, state):
        n = self.problem.size
        return Belief(state.mean[:n], covariance=state.covariance[:n, :n])


check_filter(Ringing)

rng = np.random.default_rng(0)
truth = np.sin(TURN * np.arange(100)[:, None] + rng.uniform(0, 2 * np.pi, 16))
matrices = rng.standard_normal((100, 2, 16))  # two new random views of the 16 entries in each frame
ys = np.einsum("tmn,tn->tm", matrices, truth) + 0.1 * rng.standard_normal((100, 2))

ringing = {"algorithm": Ringing, "model": {"noise_std": 0.1, "process_std": 0.01, "initial_std": 1}}
entrants = {"auto": {}, "ringing": ringing}
figure, axes = plt.subplots(figsize=(10, 3.2), layout="constrained")
axes.plot(truth[:, 0], color="black", linewidth=0.6, label="truth")
for name, keywords in entrants.items():
    axes.plot(Tracker(16, "dense", **keywords).run(ys, matrix=matrices).x[:, 0], label=name)
axes.set(xlabel="frame", ylabel="first entry")
figure.legend(loc="outside upper center", ncols=3)
figure.savefig("own_filter.png")

print(compare(16, "dense", ys, matrix=matrices, truth=truth, algorithms=entrants, burn_in=50))
