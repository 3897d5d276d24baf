"""One model's turn at a frame. If the frame is a surprise, the evidence chooses among the explanations.

A few readings may be wild, the model may need its costlier fit, or the noise may have grown.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sparsestream._compiled import abs2, kernel, shared
from sparsestream._filters.models.base import Account, MatrixModel, Readings
from sparsestream._filters.referee.matrices.noise import Misfit, Noise, excess
from sparsestream._model.arrays import Array
from sparsestream._solvers.linalg import log_weight, robust_variance

SURPRISE = 3.5  # standard deviations of the misfit
WILD = 4.5  # standard deviations of one reading
_MOST_WILD = 0.05  # of a frame's readings, and one more. Beyond that it is the signal that has changed
_ROUNDS = 3  # of setting aside, as a gross error hides smaller ones
_FEWEST_TO_ECHO = 8  # readings

# What each explanation costs, in nats.
_WILD_COST = 6.0  # for each reading: about one in 400 is expected to be wild
LOUDER_COST = 5.0
ECHO_COST = 3.0


class Turn(NamedTuple):
    account: Account
    readings: Readings
    """Those that were not set aside."""
    noise: Noise
    """As the account assumed it."""
    misfit: Misfit
    log_evidence: float
    """Of the whole frame, with the cost of each explanation."""
    residual: Array
    """Of the whole frame, with 0 for a reading that was set aside."""
    kept: Array | None = None
    """The places of the readings, unless they are all."""
    wild_cost: float = 0.0
    """The nats that it takes to describe the others."""
    is_routine: bool = True
    is_louder: bool = False
    echo: float = 0.0
    """The residual's correlation with that of the frame before."""

    @classmethod
    def of(cls, account: Account, readings: Readings, noise: Noise) -> "Turn":
        misfit = Misfit.of(account, noise.variance)
        log_evidence = credible(account.log_evidence, misfit, noise, len(readings.y), readings.w)
        return cls(account, readings, noise, misfit, log_evidence, account.residual)

    @property
    def is_surprise(self) -> bool:
        return self.log_evidence == -math.inf or not excess(self.noise, self.misfit) < SURPRISE

    def within(self, count: int, kept: Array | None, wild_cost: float) -> "Turn":
        """As a turn at a frame of `count` readings, of which it has fitted those `kept`."""
        if kept is None:
            return self
        residual = np.zeros(count, self.residual.dtype)
        residual[kept] = self.residual
        return self._replace(
            log_evidence=self.log_evidence - wild_cost, residual=residual, kept=kept, wild_cost=wild_cost
        )


@shared
def credible(log_evidence: float, misfit: Misfit, noise: Noise, count: int, w: float) -> float:
    """No prediction beats the fit itself, though an approximation that has diverged may claim to."""
    variance = noise.variance + 1e-300
    fitted = -w * (count * math.log(variance) + misfit.energy / variance)
    return min(log_evidence, fitted) if math.isfinite(log_evidence + fitted) else -math.inf


def take_turn(
    model: MatrixModel[Any], prior: Any, readings: Readings, noise: Noise, last_residual: Array | None
) -> Turn:
    turn = screened(lambda some: (model.update(prior, some, noise.variance), noise), readings)
    if turn.is_surprise:
        turns = [turn]
        if model.can_refit:
            turns.append(screened(lambda some: (model.refit(prior, some, noise.variance), noise), readings))
        seen = turn.misfit.energy / turn.misfit.freedom
        if noise.freedom < math.inf and noise.variance < seen < math.inf:
            louder = Turn.of(model.update(prior, turn.readings, seen), turn.readings, Noise(seen, 1.0))
            louder = louder._replace(log_evidence=louder.log_evidence - LOUDER_COST, is_louder=True)
            turns.append(louder.within(len(readings.y), turn.kept, turn.wild_cost))
        turn = max(turns, key=lambda each: each.log_evidence)._replace(is_routine=False)
    return _with_echo(turn, last_residual) if readings.is_repeat else turn


def screened(fit: Callable[[Readings], tuple[Account, Noise]], readings: Readings) -> Turn:
    """The fit without the readings that the others predict far worse than most, if that is the likelier story."""
    account, noise = fit(readings)
    best = turn = Turn.of(account, readings, noise)
    if not turn.misfit.worst > WILD**2:
        return turn
    count, dtype = len(readings.y), readings.y.dtype
    kept = np.arange(count)
    for _ in range(_ROUNDS):
        squares = np.abs(turn.account.residual) ** 2
        ratios = squares / turn.account.variance
        typical = max(robust_variance(ratios, dtype.kind == "c"), 1)
        ratios *= readings.a.checked_rows[kept]
        is_wild = ratios > max(WILD**2 * typical, ratios.max() / 4)
        kept = kept[~is_wild]
        if not is_wild.any() or count - len(kept) > 1 + _MOST_WILD * count:
            break
        cost = turn.wild_cost + float(np.sum(_WILD_COST + log_weight(dtype) * np.log(squares[is_wild])))
        account, noise = fit(some := readings.only(kept))
        turn = Turn.of(account, some, noise).within(count, kept, cost)
        best = max(best, turn, key=lambda each: each.log_evidence)
    return best


def _with_echo(turn: Turn, last: Array | None) -> Turn:
    if last is None:
        return turn
    echo = echo_of(last, turn.residual)
    return turn._replace(log_evidence=turn.log_evidence + echo_credit(echo, turn.misfit, turn.readings.w), echo=echo)


@shared
def echo_credit(echo: float, misfit: Misfit, w: float) -> float:
    """Noise that repeats itself, as a converter's rounding does, is no less predictable for being called noise.

    With no credit for that, a model would gain by fitting it with coefficients that are not there.
    """
    return max(-w * misfit.freedom * math.log1p(-(echo**2)) - ECHO_COST, 0) if echo > 0 else 0.0


@kernel
def echo_of(first: Array, second: Array) -> float:
    """The correlation of two frames' residuals."""
    product = first_energy = second_energy = 0.0
    for i in range(len(first)):
        product += (np.conj(first[i]) * second[i]).real
        first_energy += abs2(first[i])
        second_energy += abs2(second[i])
    size = np.sqrt(first_energy) * np.sqrt(second_energy)
    return min(product / size, 0.999) if 0 < size < np.inf and len(first) >= _FEWEST_TO_ECHO else 0.0
