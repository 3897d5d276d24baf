"""One model's turn at a frame. If the frame is a surprise, the evidence chooses among the explanations.

A few readings may be wild, the model may need its costlier fit, or the noise may have grown.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sparsestream._filters.models.base import Account, Model, Readings
from sparsestream._filters.referee.noise import Misfit, Noise, robust_variance
from sparsestream._solvers.linalg import log_weight

SURPRISE = 3.5  # standard deviations of the misfit
WILD = 4.5  # standard deviations of one reading
WILD_COST = 6.0  # nats: about one reading in 400 is expected to be wild
LOUDER_COST = 5.0  # nats
_MOST_WILD = 0.05  # of a frame's readings, and one more. Beyond that it is the signal that has changed
_ROUNDS = 3  # of setting aside, as a gross error hides smaller ones


class Turn(NamedTuple):
    account: Account
    readings: Readings
    """Those that were not set aside."""
    noise: Noise
    """As the account assumed it."""
    misfit: Misfit
    cost: float = 0.0
    """The nats that its explanation takes."""
    is_routine: bool = True

    @classmethod
    def of(cls, account: Account, readings: Readings, noise: Noise, cost: float = 0.0) -> "Turn":
        return cls(account, readings, noise, Misfit.of(account, noise.variance), cost)

    @property
    def log_evidence(self) -> float:
        return self.account.log_evidence - self.cost if math.isfinite(self.account.log_evidence) else -math.inf

    @property
    def is_surprise(self) -> bool:
        return self.log_evidence == -math.inf or not self.noise.excess(self.misfit) < SURPRISE


def take_turn(model: Model[Any], prior: Any, readings: Readings, noise: Noise) -> Turn:
    def updated(some: Readings) -> tuple[Account, Noise]:
        return model.update(prior, some, noise.variance), noise

    def refitted(some: Readings) -> tuple[Account, Noise]:
        return model.refit(prior, some, noise.variance), noise

    plain = screened(updated, readings)
    if not plain.is_surprise:
        return plain
    turns = [plain]
    if model.can_refit:
        turns.append(screened(refitted, readings))
    seen = plain.misfit.energy / plain.misfit.freedom
    if noise.freedom < math.inf and noise.variance < seen < math.inf:
        account = model.update(prior, plain.readings, seen)
        turns.append(Turn.of(account, plain.readings, Noise(seen, 1.0), plain.cost + LOUDER_COST))
    return max(turns, key=lambda turn: turn.log_evidence)._replace(is_routine=False)


def screened(fit: Callable[[Readings], tuple[Account, Noise]], readings: Readings) -> Turn:
    """The fit without the readings that the others predict far worse than most, if that is the likelier story."""
    account, noise = fit(readings)
    best = turn = Turn.of(account, readings, noise)
    if not turn.misfit.worst > WILD**2:
        return turn
    kept, checked = np.arange(len(readings.y)), readings.a.checked_rows
    for _ in range(_ROUNDS):
        squares = np.abs(turn.account.residual) ** 2
        ratios = squares / turn.account.variance
        typical = max(robust_variance(ratios, readings.y.dtype.kind == "c"), 1)
        ratios *= checked[kept]
        is_wild = ratios > max(WILD**2 * typical, ratios.max() / 4)
        kept = kept[~is_wild]
        if not is_wild.any() or len(readings.y) - len(kept) > 1 + _MOST_WILD * len(readings.y):
            break
        cost = turn.cost + float(np.sum(WILD_COST + log_weight(readings.y.dtype) * np.log(squares[is_wild])))
        account, noise = fit(some := readings.only(kept))
        turn = Turn.of(account, some, noise, cost)
        best = max(best, turn, key=lambda each: each.log_evidence)
    return best
