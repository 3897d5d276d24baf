"""`kf-cs`: Algorithm 1 of Vaswani, "Kalman Filtered Compressed Sensing". Numbers in brackets are its equations.

The paper offers two tests, on the innovation (IEN) and on the filtering error (FEN). The second is
an invertible map of the first, so each weighted by its own covariance they are the same number.
"""

import math
from typing import Annotated, Literal, NamedTuple

import numpy as np
from pydantic import Field
from scipy.special import gammainccinv

from sparsestream._filters.base import Filter, Params
from sparsestream._filters.belief import Belief
from sparsestream._filters.pointwise import largest, universal_threshold
from sparsestream._filters.problem import Problem, Variances
from sparsestream._filters.reduced import Reduced, first_prior
from sparsestream._operators.base import Measurement
from sparsestream._operators.linear import LinearMap
from sparsestream._protocol.arrays import Array
from sparsestream._protocol.errors import bad_session
from sparsestream._protocol.schema import Count, Indices, NonNegative, Positive, Probability
from sparsestream._solvers.convex import SolverName, solve_dantzig
from sparsestream._solvers.linalg import energy, log_weight, plus_diagonal, whitener

Window = Annotated[Count, Field(le=1000)]


class SupportParams(Params):
    """What `kf-cs` and `ls-cs` share."""

    initial_support: Indices | None = None
    """T₀, known or roughly known. By default, where `model.initial_mean` is not zero."""
    false_alarm_rate: Probability = 0.02
    """Sets the test's threshold: how often it fails when the support is right."""
    dantzig_bound: Positive | None = None
    """λ in (9), on the whitened error. By default 0.4 √(2 log N) times a whitened column's norm."""
    addition_threshold: NonNegative | None = None
    """α, for additions. By default, 1.5 times the deviation that noise gives a lone coefficient."""
    deletion_threshold: NonNegative | None = None
    """α, for deletions. By default, 3 times each coefficient's own deviation."""
    max_additions: Count | None = None
    """The most that one round of CS may add, largest first. By default M / 8."""
    max_support: Count | None = None
    """By default 0.7 M, so that the support stays observable."""
    max_rounds: Annotated[Count, Field(le=100)] = 10
    """Of CS and update, while the test fails."""
    solver: SolverName = "fast"
    """`cvxpy` solves the Dantzig selector as it is written, much more slowly."""


class KfCsParams(SupportParams):
    deletion_window: Window = 3
    """k: a coefficient is deleted when its mean square over this many frames is below α²."""
    constant_coefficients: Literal["track", "refine", "subtract"] = "track"
    """One that stops changing is tracked as before, refined with no process noise, or subtracted from y."""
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

    def __init__(self, problem: Problem, params: KfCsParams) -> None:
        super().__init__(problem, params)
        self._first_support = first_support(problem, params)
        watches_constants = params.constant_coefficients != "track"
        self._memory = max(params.deletion_window, params.constant_window if watches_constants else 1)

    @classmethod
    def footprint(cls, n: int, m: int, params: KfCsParams) -> int:
        return 3 * n * n + 4 * m * n + 6 * m * m

    def start(self, first: Measurement, variances: Variances) -> State:
        gaussian = first_prior(self.problem, self._first_support, variances.initial)
        recent = np.full((self._memory, len(gaussian.support)), np.nan, self.problem.dtype)
        return State(gaussian, recent, np.zeros(self.problem.size, bool))

    def predict(self, state: State, steps: int, variances: Variances) -> State:
        """Step 2: (4)."""
        gaussian = state.gaussian.predicted(self.problem, steps, variances.process * ~state.constant)
        return State(gaussian, _realign(state.recent, state.gaussian.support, gaussian.support), state.constant)

    def update(self, state: State, measurement: Measurement, variances: Variances) -> State:
        a, y, noise, params = measurement.a, measurement.y, variances.noise, self.params
        prior, constant = state.gaussian, state.constant
        threshold = error_threshold(measurement, params)
        posterior, error_norm = prior.updated(a, y, noise)  # step 3: (5)
        if error_norm > threshold and constant.any():  # one of them may have moved
            woken = np.diag((variances.process * constant)[prior.support])
            prior, constant = prior._replace(covariance=prior.covariance + woken), np.zeros_like(constant)
            posterior, error_norm = prior.updated(a, y, noise)
        for _ in range(params.max_rounds):  # step 4
            if error_norm <= threshold:
                break
            added = self._additions(prior, a, y, noise)
            if not len(added):
                break
            prior = prior.with_support(np.union1d(prior.support, added), variances.initial)
            posterior, error_norm = prior.updated(a, y, noise)

        recent = _realign(state.recent, state.gaussian.support, prior.support)
        recent = np.concatenate([recent[1:], posterior.mean[None]])
        kept = ~self._near_zero(recent, posterior)  # step 5
        if not kept.all():
            prior, recent = prior.with_support(prior.support[kept], variances.initial), recent[:, kept]
            posterior, _ = prior.updated(a, y, noise)  # step 6
            recent[-1] = posterior.mean
        if params.constant_coefficients != "track":
            posterior, constant = self._settle_constants(posterior, recent, constant)
        return State(posterior, recent, constant)

    def belief(self, state: State) -> Belief:
        return state.gaussian.belief(self.problem.size)

    def _additions(self, prior: Reduced, a: LinearMap, y: Array, noise: float) -> Array:
        """Steps 4a and 4b. Whitening (8) cancels I - A K, which leaves (7) whitened by Σ_ie."""
        on = a.columns(prior.support)
        white = whitener(plus_diagonal(on @ prior.covariance @ on.conj().T, noise))
        return find_additions(a, white, y - on @ prior.mean, prior.support, self.params)

    def _near_zero(self, recent: Array, posterior: Reduced) -> Array:
        """A coefficient newer than the window is judged on the frames that it has."""
        window, alpha = self.params.deletion_window, self.params.deletion_threshold
        bar = 3**2 * posterior.covariance.diagonal().real if alpha is None else alpha**2
        excess = np.abs(recent[-window:]) ** 2 - bar
        return np.asarray(excess.sum(axis=0, where=~np.isnan(excess)) < 0)

    def _settle_constants(self, posterior: Reduced, recent: Array, constant: Array) -> tuple[Reduced, Array]:
        """The paper's two ways with a coefficient that has stopped changing."""
        variance = posterior.covariance.diagonal().real
        still = recent[-self.params.constant_window :].var(axis=0) < 2 * variance
        now = np.zeros_like(constant)
        now[posterior.support] = still | constant[posterior.support]
        if self.params.constant_coefficients == "subtract":  # with no variance, the update subtracts it from y
            moving = ~now[posterior.support]
            posterior = posterior._replace(covariance=posterior.covariance * np.outer(moving, moving))
        return posterior, now


def first_support(problem: Problem, params: SupportParams) -> Array:
    if params.initial_support is None:
        return problem.initial_support
    if params.initial_support.max(initial=0) >= problem.size:
        expected = f"indices from 0 to {problem.size - 1}"
        raise bad_session("params.initial_support", expected, params.initial_support.max())
    return np.unique(params.initial_support)


def error_threshold(measurement: Measurement, params: SupportParams, fitted: int = 0) -> float:
    """The quantile of χ² that a whitened error's energy passes at the false alarm rate."""
    weight = log_weight(measurement.y.dtype)
    return float(gammainccinv(weight * max(len(measurement.y) - fitted, 1), params.false_alarm_rate)) / weight


def find_additions(a: LinearMap, white: Array, error: Array, support: Array, params: SupportParams) -> Array:
    """(9): the Dantzig selector off the support, for an error that `white` whitens. Keeps the largest."""
    m, n = a.shape
    others = np.setdiff1d(np.arange(n), support, assume_unique=True)
    room = min(params.max_additions or math.ceil(m / 8), (params.max_support or math.ceil(0.7 * m)) - len(support))
    if room <= 0 or not len(others):
        return others[:0]
    columns = white @ a.columns(others)
    norm = math.sqrt(energy(columns) / len(others))
    bound = params.dantzig_bound or 0.4 * universal_threshold(a) * norm
    found = solve_dantzig(params.solver, columns, white @ error, bound)
    alpha = 1.5 / norm if params.addition_threshold is None else params.addition_threshold
    return np.asarray(others[largest(found, alpha, room)])


def _realign(recent: Array, old: Array, new: Array) -> Array:
    if new is old:
        return recent
    _, now, before = np.intersect1d(new, old, assume_unique=True, return_indices=True)
    realigned = np.full((len(recent), len(new)), np.nan, recent.dtype)
    realigned[:, now] = recent[:, before]
    return realigned
