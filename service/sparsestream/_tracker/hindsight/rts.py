"""The Rauch–Tung–Striebel smoother, on a filter's beliefs. Unlike a backward pass, it holds under any F.

    G = P Fᴴ (F P Fᴴ + Q)⁻¹,    m ← m + G (m′ − F m),    P ← P + G (P′ − F P Fᴴ − Q) Gᴴ,

where m′ and P′ are the next frame's, already smoothed. For the Kalman filter it is exact.
"""

from collections.abc import Sequence

import numpy as np

from sparsestream._filters.belief import Belief, marginal_variance, signal_std
from sparsestream._filters.transition import Transition
from sparsestream._model.arrays import Array
from sparsestream._tracker import filtering
from sparsestream._tracker.hindsight.passes import Smoothed, Taken
from sparsestream._tracker.setup import Setup

MOST_JOINT = 1024  # coefficients whose covariance is carried. More are each smoothed alone


def rauch_tung_striebel(setup: Setup, stretch: Sequence[Taken]) -> Smoothed:
    smoothed, basis, transition = (
        Smoothed.of([each.estimate for each in stretch]),
        setup.operator.basis,
        setup.problem.transition,
    )
    assert smoothed.std is not None
    later = filtering.belief_of(setup, stretch[-1].progress)
    for place in reversed(range(len(stretch) - 1)):
        belief, following = filtering.belief_of(setup, stretch[place].progress), stretch[place + 1]
        if not np.isfinite(marginal_variance(belief)).all():  # nothing had been measured, nor stated
            break
        process = np.nan_to_num(filtering.variances_of(setup, following.progress).process)
        is_joint = len(process) <= MOST_JOINT and (transition.is_matrix or belief.covariance is not None)
        if following.steps:
            later = (_jointly if is_joint else _each_alone)(belief, later, transition, process, following.steps)
        smoothed.x[place] = basis.synthesise(later.mean).reshape(basis.shape)
        smoothed.std[place] = signal_std(later, basis).reshape(basis.shape)
    return smoothed


def _jointly(belief: Belief, later: Belief, transition: Transition, process: Array, steps: float) -> Belief:
    covariance = _covariance(belief)
    predicted = transition.move_covariance(covariance, process, steps)
    unit = np.sqrt(predicted.diagonal().real)[:, None] + 1e-150  # so that the coefficients' own units do not matter
    inverse = np.linalg.pinv(predicted / unit / unit.T, rtol=1e-12, hermitian=True)
    gain = (inverse @ (transition.move(covariance, steps) / unit) / unit).conj().T
    mean = belief.mean + gain @ (later.mean - transition.move(belief.mean, steps))
    return Belief(mean, covariance=covariance + gain @ (_covariance(later) - predicted) @ gain.conj().T)


def _each_alone(belief: Belief, later: Belief, transition: Transition, process: Array, steps: float) -> Belief:
    variance = marginal_variance(belief)
    predicted = transition.move_variance(variance, steps) + transition.drift(steps) * process
    gain = variance * np.conj(transition.power(steps)) / (predicted + 1e-300)
    mean = belief.mean + gain * (later.mean - transition.move(belief.mean, steps))
    return Belief(mean, variance=variance + np.abs(gain) ** 2 * (marginal_variance(later) - predicted))


def _covariance(belief: Belief) -> Array:
    size = len(belief.mean)
    covariance = np.diag(np.zeros(size) if belief.variance is None else belief.variance).astype(belief.mean.dtype)
    if belief.covariance is not None:
        tracked = np.arange(size) if belief.tracked is None else belief.tracked
        covariance[np.ix_(tracked, tracked)] += belief.covariance
    return covariance
