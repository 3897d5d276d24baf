"""A Kalman filter on the support alone, with every other coefficient held at zero."""

from typing import NamedTuple

import numpy as np

from sparsestream._filters.belief import Belief
from sparsestream._filters.problem import Problem
from sparsestream._model.arrays import Array
from sparsestream._operators.linear import LinearMap
from sparsestream._solvers.kalman import kalman_update


class Reduced(NamedTuple):
    """A Gaussian on the coefficients in `support`."""

    support: Array  # sorted
    mean: Array
    covariance: Array

    def with_support(self, support: Array, initial: Array) -> "Reduced":
        """Coefficients that leave are dropped. Those that join start at 0, with their `initial` variance."""
        _, in_new, in_old = np.intersect1d(support, self.support, assume_unique=True, return_indices=True)
        mean = np.zeros(len(support), self.mean.dtype)
        covariance = np.diag(initial[support]).astype(self.mean.dtype)
        mean[in_new] = self.mean[in_old]
        covariance[np.ix_(in_new, in_new)] = self.covariance[np.ix_(in_old, in_old)]
        return Reduced(support, mean, covariance)

    def predicted(self, problem: Problem, steps: float, process: Array) -> "Reduced":
        """The prediction `steps` frames ahead. If F is a matrix, the support moves to wherever F sends it."""
        transition = problem.transition
        support = self.support
        if not transition.is_matrix:
            covariance = transition.move_covariance(self.covariance, process[support], steps)
            return Reduced(support, transition.move(self.mean, steps), covariance)
        f = transition.power(steps)[:, support]
        new_support = np.flatnonzero(np.abs(f).max(axis=1, initial=0) > 1e-3 * np.abs(f).max(initial=0))
        if np.array_equal(new_support, support):
            covariance = transition.among(support).move_covariance(self.covariance, process[support], steps)
            return Reduced(support, f[support] @ self.mean, covariance)
        f = f[new_support]
        covariance = f @ self.covariance @ f.conj().T + np.diag(transition.drift(steps) * process[new_support])
        return Reduced(new_support, f @ self.mean, covariance)

    def updated(self, a: LinearMap, y: Array, noise: float) -> tuple["Reduced", float]:
        """The posterior, and the normalised innovation squared."""
        mean, covariance, nis = kalman_update(self.mean, self.covariance, a.columns(self.support), y, noise)
        return Reduced(self.support, mean, covariance), nis

    def belief(self, size: int) -> Belief:
        mean = np.zeros(size, self.mean.dtype)
        mean[self.support] = self.mean
        return Belief(mean, self.support, covariance=self.covariance, tracked=self.support)


def first_prior(problem: Problem, support: Array, initial: Array) -> Reduced:
    return Reduced(support, problem.initial_mean[support], np.diag(initial[support]).astype(problem.dtype))
