"""One model's turn at a frame. If the frame is a surprise, the evidence chooses among the explanations.

A few readings may be wild, the model may need its costlier fit, or the noise may have grown.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sparsestream._filters.models.base import Account, Model, Readings
from sparsestream._filters.referee.noise import Misfit, Noise, robust_variance
from sparsestream._model.arrays import Array
from sparsestream._solvers.linalg import energy, log_weight

SURPRISE = 3.5  # standard deviations of the misfit
WILD = 4.5  # standard deviations of one reading
WILD_COST = 6.0  # nats: about one reading in 400 is expected to be wild
LOUDER_COST = 5.0  # nats
ECHO_COST = 3.0  # nats
_FEWEST_TO_ECHO = 8  # readings
_MOST_WILD = 0.05  # of a frame's readings, and one more. Beyond that it is the signal that has changed
_ROUNDS = 3  # of setting aside, as a gross error hides smaller ones


class Turn(NamedTuple):
    account: Account
    readings: Readings
    """Those that were not set aside."""
    noise: Noise
    """As the account assumed it."""
    misfit: Misfit
    kept: Array | None = None
    """Their places, unless they are all."""
    wild_cost: float = 0.0
    """The nats that it takes to describe the others."""
    is_routine: bool = True
    is_louder: bool = False
    residual: Array | None = None
    """Of every reading, and 0 for those set aside."""
    echo: float = 0.0
    """Its correlation with that of the frame before."""

    @classmethod
    def of(cls, account: Account, readings: Readings, noise: Noise) -> "Turn":
        return cls(account, readings, noise, Misfit.of(account, noise.variance))

    @property
    def log_evidence(self) -> float:
        """Noise that repeats itself, as a converter's rounding does, is no less predictable for being called noise.

        With no credit for that, a model would gain by fitting it with coefficients that are not there.
        """
        if not math.isfinite(self.account.log_evidence):
            return -math.inf
        w = log_weight(self.readings.y.dtype)
        # No prediction beats a perfect one, though an approximation that has diverged may claim to.
        log_evidence = min(self.account.log_evidence, -w * len(self.readings.y) * math.log(self.noise.variance))
        log_evidence -= self.wild_cost + LOUDER_COST * self.is_louder
        if self.echo > 0:
            credit = -w * self.misfit.freedom * math.log1p(-(self.echo**2))
            log_evidence += max(credit - ECHO_COST, 0)
        return log_evidence

    def with_echo(self, readings: Readings, last: Array | None) -> "Turn":
        residual = self.account.residual
        if self.kept is not None:
            residual = np.zeros_like(readings.y)
            residual[self.kept] = self.account.residual
        echo = 0.0
        if last is not None and len(last) >= _FEWEST_TO_ECHO:
            echo = min(np.vdot(last, residual).real / math.sqrt(energy(last) * energy(residual) + 1e-300), 0.999)
        return self._replace(residual=residual, echo=echo)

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
        turns.append(
            plain._replace(account=account, noise=Noise(seen, 1.0), misfit=Misfit.of(account, seen), is_louder=True)
        )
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
        cost = turn.wild_cost + float(np.sum(WILD_COST + log_weight(readings.y.dtype) * np.log(squares[is_wild])))
        account, noise = fit(some := readings.only(kept))
        turn = Turn.of(account, some, noise)._replace(kept=kept, wild_cost=cost)
        best = max(best, turn, key=lambda each: each.log_evidence)
    return best
