"""The models' weights, from their errors on readings that they have not used."""

import math
from typing import NamedTuple

import numpy as np

from sparsestream._filters.referee.stacking import best_weights
from sparsestream._model.arrays import Array

MEMORY = 0.8  # of the products of errors, for each frame
_RISE = 1.5  # the factor by which errors may rise in a frame, before the past is outdated
FAR_BEHIND = 1.4  # times the lead's error
_DECIDED = 3.0  # frames' worth of it
_GRUDGE = 10.0  # the most that a model's past counts for, in frames like the newest
MARGIN = 0.15  # of the lead's error, which a blend must save. A prediction is only a rough test of an estimate
_SURE_NOISE = 0.7  # the share of the lead's noise that is taken to be in every residual
LEAST_ERROR = 0.1  # the share of a residual that is taken to be error, whatever the noise


class Scores(NamedTuple):
    products: Array
    """(models, models): a fading sum, in which each frame counts alike. The lead is first."""
    weights: Array
    noise: float = 0.0
    """The noise's part of each product."""
    unjudged: float = 0.0
    """The same sum of the errors in readings that do not tell the models apart."""
    unit: float = math.inf
    """The least error in the last frame. If the next is far larger, the past counts for as much less."""
    saving: float = 1.0
    """The blend's error, over the lead's."""

    @classmethod
    def untried(cls, models: int) -> "Scores":
        return cls(np.zeros((models, models)), np.eye(models)[0])

    @property
    def is_decided(self) -> bool:
        """Whether every challenger that was judged is far behind the lead."""
        lead, *others = self.products.diagonal().tolist()
        return lead > _DECIDED and not any(0 < each < FAR_BEHIND * lead for each in others)

    def after(self, residuals: dict[int, Array], noise: float, unjudged: float = 0.0, blends: bool = True) -> "Scores":
        """`residuals` are by the models' places in the lineup, and those that have none get no weight.

        `noise` is the energy of their noise, and `unjudged` that of the errors in other readings, which all share.
        """
        places, flat = list(residuals), [each.ravel() for each in residuals.values()]
        seen = np.array([[np.vdot(first, second).real for second in flat] for first in flat], float)
        if not (best := float(seen.diagonal().min())) > 0:
            return self
        among, products = np.ix_(places, places), np.zeros_like(self.products)
        kept = MEMORY * min(_RISE * self.unit / best, 1) * bool(self.products.diagonal()[places].all())
        past = self.products[among]
        relief = np.sqrt(np.minimum(_GRUDGE * seen.diagonal() / best / (past.diagonal() + 1e-30), 1))
        products[among] = errors = kept * relief * past * relief[:, None] + seen / best
        noise = kept * self.noise + _SURE_NOISE * min(noise / best, 1)
        least = best_weights(errors, some := np.empty(len(places)))
        if not blends:
            some, least = np.eye(len(places))[errors.diagonal().argmin()], errors.diagonal().min()
        weights, lead = np.zeros(len(products)), errors[0, 0]
        if lead - least <= MARGIN * (lead - noise) * (blends or bool(kept)):
            some, least = np.eye(len(places))[0], lead
        weights[places], shared = some, kept * self.unjudged + unjudged / best
        saving = (max(least - noise, LEAST_ERROR * least) + shared) / (max(lead - noise, LEAST_ERROR * least) + shared)
        return Scores(products, weights, noise, shared, best, saving)


def importance_of(ages: Array, is_unread: Array, read: Array) -> Array:
    """How many of all the places each one that is `read` stands for: those last read about as long ago."""
    strata = np.where(is_unread, 0, np.frexp(ages)[1] + 1)
    sampled = strata[read]
    return np.asarray(np.bincount(strata)[sampled] / np.bincount(sampled)[sampled])
