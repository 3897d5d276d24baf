"""`kf-cs`: Algorithm 1 of the paper below. Steps, and numbers in brackets, are the paper's.

The paper offers two tests, on the innovation (IEN) and on the filtering error (FEN). The second is
an invertible map of the first, so each weighted by its own covariance they are the same number.

N. Vaswani, "Kalman filtered compressed sensing", IEEE International Conference on Image Processing, 2008.
arXiv:0804.0819
"""

from typing import Annotated, Literal, NamedTuple

import numpy as np
from pydantic import Field

from sparsestream._compiled import abs2, kernel
from sparsestream._filters.base import Filter
from sparsestream._filters.belief import Belief
from sparsestream._filters.papers.additions import SupportParams, error_threshold, find_additions, first_support
from sparsestream._filters.papers.reduced import Reduced, first_prior
from sparsestream._filters.problem import Problem, Variances
from sparsestream._model.arrays import Array
from sparsestream._model.schema import Count
from sparsestream._operators.base import Measurement
from sparsestream._operators.linear import LinearMap
from sparsestream._solvers.linalg import energy, plus_diagonal, whitener

Window = Annotated[Count, Field(le=1000)]


class KfCsParams(SupportParams):
    deletion_window: Window = 3
    """k: a coefficient is deleted when its mean square over this many frames is below α²."""
    constant_coefficients: Literal["track", "refine", "subtract"] = "track"
    """A coefficient that stops changing is tracked as before, refined with no process noise, or subtracted from y."""
    constant_window: Window = 8
    """The frames for which a coefficient must stay within its own error to count as constant."""


class State(NamedTuple):
    gaussian: Reduced
    recent: Array
    """The latest estimates on the support, oldest first. NaN before a coefficient joined."""
    constant: Array
    """(N,): which coefficients take no process noise."""


class KfCs(Filter[KfCsParams, State]):
    name = "kf-cs"
    summary = "Vaswani's KF-CS: a Kalman filter on the support, and CS on its error to find additions."
    params_type = KfCsParams
    outputs = ("x", "support", "std")

    def __init__(self, problem: Problem, params: KfCsParams) -> None:
        super().__init__(problem, params)
        self._first_support = first_support(problem, params)
        self._watches_constants = params.constant_coefficients != "track"
        self._history_length = max(params.deletion_window, params.constant_window if self._watches_constants else 1)

    @classmethod
    def footprint(cls, n: int, m: int, params: KfCsParams) -> int:
        return 3 * n * n + 4 * m * n + 6 * m * m

    def start(self, first: Measurement, variances: Variances) -> State:
        gaussian = first_prior(self.problem, self._first_support, variances.initial)
        recent = np.full((self._history_length, len(gaussian.support)), np.nan, self.problem.dtype)
        return State(gaussian=gaussian, recent=recent, constant=np.zeros(self.problem.size, bool))

    def predict(self, state: State, steps: float, variances: Variances) -> State:
        """Step 2, the prediction (4)."""
        process = variances.process * ~state.constant if self._watches_constants else variances.process
        gaussian = state.gaussian.predicted(self.problem, steps, process)
        recent = _realign(state.recent, state.gaussian.support, gaussian.support)
        return state._replace(gaussian=gaussian, recent=recent)

    def update(self, state: State, measurement: Measurement, variances: Variances) -> State:
        a = measurement.a
        y = measurement.y
        noise = variances.noise
        params = self.params
        prior = state.gaussian
        constant = state.constant
        threshold = error_threshold(measurement, params)
        posterior, nis = prior.updated(a, y, noise)  # step 3: (5)
        if nis > threshold and constant.any():  # a coefficient held constant may have moved
            withheld_noise = np.diag((variances.process * constant)[prior.support])
            prior = prior._replace(covariance=prior.covariance + withheld_noise)
            constant = np.zeros_like(constant)
            posterior, nis = prior.updated(a, y, noise)
        for _ in range(params.max_rounds):  # step 4
            if nis <= threshold:
                break
            added = self._additions(prior, a, y, noise)
            if not len(added):
                break
            prior = prior.with_support(np.union1d(prior.support, added), variances.initial)
            posterior, nis = prior.updated(a, y, noise)
        return self._with_deletions(state._replace(constant=constant), prior, posterior, measurement, variances)

    def belief(self, state: State) -> Belief:
        return state.gaussian.belief(self.problem.size)

    def _misfit(self, prior: State, updated: State, measurement: Measurement) -> float:
        return energy(measurement.y - measurement.a.columns(prior.gaussian.support).dot(prior.gaussian.mean))

    def _with_deletions(
        self, state: State, prior: Reduced, posterior: Reduced, measurement: Measurement, variances: Variances
    ) -> State:
        constant = state.constant
        recent = _realign(state.recent, state.gaussian.support, prior.support)
        recent = np.concatenate([recent[1:], posterior.mean[None]])
        kept = self._far_from_zero(recent, posterior)  # step 5
        if len(kept) < len(prior.support):
            prior = prior.with_support(prior.support[kept], variances.initial)
            recent = recent[:, kept]
            posterior, _ = prior.updated(measurement.a, measurement.y, variances.noise)  # step 6
            recent[-1] = posterior.mean
        if self._watches_constants:
            posterior, constant = self._mark_constants(posterior, recent, constant)
        return State(gaussian=posterior, recent=recent, constant=constant)

    def _additions(self, prior: Reduced, a: LinearMap, y: Array, noise: float) -> Array:
        """Steps 4a and 4b. Whitening (8) cancels I - A K, which leaves (7) whitened by Σ_ie."""
        columns = a.columns(prior.support)
        white = whitener(plus_diagonal(columns @ prior.covariance @ columns.conj().T, noise))
        return find_additions(a, white, y - columns @ prior.mean, prior.support, self.params)

    def _far_from_zero(self, recent: Array, posterior: Reduced) -> Array:
        """The positions in the support of the coefficients that are not to be deleted."""
        window = self.params.deletion_window
        alpha = self.params.deletion_threshold
        variance = posterior.covariance.diagonal().real
        threshold = 3**2 * variance if alpha is None else np.full(recent.shape[1], alpha**2)
        return _above_threshold(np.ascontiguousarray(recent[-window:]), threshold)

    def _mark_constants(self, posterior: Reduced, recent: Array, constant: Array) -> tuple[Reduced, Array]:
        """Find the coefficients that have stopped changing, for the paper's "Deleting Constant Coefficients"."""
        variance = posterior.covariance.diagonal().real
        unchanged = recent[-self.params.constant_window :].var(axis=0) < 2 * variance
        is_constant = np.zeros_like(constant)
        is_constant[posterior.support] = unchanged | constant[posterior.support]
        if self.params.constant_coefficients == "subtract":  # with no variance, the update subtracts it from y
            moving = ~is_constant[posterior.support]
            posterior = posterior._replace(covariance=posterior.covariance * np.outer(moving, moving))
        return posterior, is_constant


@kernel
def _above_threshold(recent: Array, threshold: Array) -> Array:
    """The columns whose mean square is at least their threshold. NaN, from before a coefficient joined, is skipped."""
    excess = np.zeros(len(threshold))
    for row in recent:
        for i in range(len(threshold)):
            excess[i] += 0 if np.isnan(row[i]) else abs2(row[i]) - threshold[i]
    return np.flatnonzero(excess >= 0)


def _realign(recent: Array, old: Array, new: Array) -> Array:
    """Move the columns of `recent` from the support `old` to `new`. Coefficients that join get NaN."""
    if new is old:
        return recent
    _, in_new, in_old = np.intersect1d(new, old, assume_unique=True, return_indices=True)
    realigned = np.full((len(recent), len(new)), np.nan, recent.dtype)
    realigned[:, in_new] = recent[:, in_old]
    return realigned
