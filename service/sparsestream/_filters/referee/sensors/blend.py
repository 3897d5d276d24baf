"""Blends the models' guesses at each node, and sizes its error bar, by how they predict readings that are left out.

The products of the models' errors are taken to be D C D. The diagonal D holds the models' own deviations at that node,
each corrected by its record there. C is learnt from all nodes, for each *age*: the steps since a node's last reading.
"""

from typing import NamedTuple

import numpy as np

from sparsestream._compiled import kernel
from sparsestream._filters.referee.stacking import best_weights
from sparsestream._model.arrays import Array

_AGES = (1, 2, 4, 10, 30, 100)  # those that keep a C. Others lie between two
_MEMORY = 0.999  # of C, for each frame
_BORROWED = 20.0  # readings that each age's C takes from the others
_ALIKE = 0.5  # the correlation of the models' errors, before any are seen
_RIDGE = 0.02  # on C's diagonal
_PRESUMED = 300.0  # readings at an age, which halve the handicaps there
_OUTAGE = 20  # an age that is too rare to test C
_HEAVIEST = 30.0  # the most that a reading counts for, in the variances of the model that is nearest
_UNPROVEN = 2.0  # the first record of every model but the first, which must need no past
_NODE_RATE = 0.01  # at which a model's record at a node is renewed
_NODE_PULL = 0.1  # of that rate: how fast it returns to 1
_TAILS = 9.0, 1.25  # the most that an error counts for in the error bars, and what makes up for that cut
_BAR_RATE, _BAR_MEMORY = 0.1, 0.97  # of a node's own correction to its error bar
_FRAME_WEIGHT, _FRAME_MEMORY = 30.0, 0.95  # in readings; and the same of the whole network's

_PLACES = np.interp(np.log(np.arange(_AGES[-1] + 1).clip(1)), np.log(_AGES), np.arange(len(_AGES))).clip(0, 4.999)


class Blended(NamedTuple):
    mean: Array
    variance: Array
    weights: Array
    """(nodes, models)."""


class Blend(NamedTuple):
    sums: Array
    """(ages, models, models): fading sums for C."""
    counts: Array
    products: Array
    """C."""
    records: Array
    """(nodes, models): the corrections to D²."""
    readings: Array
    widening: Array
    """Of each node's variance, by the blend's own recent errors there."""
    handicaps: Array
    """Each model's, in an outage."""
    loudness: float = 1.0
    """The same for the last few frames as a whole."""

    @classmethod
    def untried(cls, nodes: int, handicaps: Array) -> "Blend":
        models = len(handicaps)
        sums, counts = np.zeros((len(_AGES), models, models)), np.zeros(len(_AGES))
        records = np.tile([1.0] + [_UNPROVEN] * (models - 1), (nodes, 1))
        return cls(
            sums, counts, _products(sums, counts, handicaps), records, np.zeros(nodes), np.ones(nodes), handicaps
        )

    def forgetting(self, mask: Array) -> "Blend":
        """Without the record of these nodes."""
        records = np.where(mask[:, None], self.untried(1, self.handicaps).records, self.records)
        return self._replace(records=records, readings=self.readings * ~mask)

    def of(self, guesses: Array, age: Array) -> Blended:
        """`guesses` is (models, 2, nodes): the means and the variances."""
        mean, variance, weights = _blended(self.products, self.records, guesses, age)
        return Blended(mean, variance * (self.loudness * self.widening), weights)

    def after(self, z: Array, guesses: Array, age: Array, blended: Blended) -> "Blend":
        """`z` is NaN for the nodes that have no reading to judge by."""
        sums, counts = _MEMORY * self.sums, _MEMORY * self.counts
        by_node = self.records.copy(), self.readings.copy(), self.widening.copy()
        excess = _learn(sums, counts, self.products, *by_node, z, guesses, age, blended.mean, blended.variance)
        products, loudness = _products(sums, counts, self.handicaps), (self.loudness * excess) ** _FRAME_MEMORY
        return Blend(sums, counts, products, *by_node, self.handicaps, loudness)


@kernel
def _blended(products: Array, records: Array, guesses: Array, age: Array) -> tuple[Array, Array, Array]:
    nodes, models = records.shape
    mean, variance, weights = np.zeros(nodes), np.empty(nodes), np.empty((nodes, models))
    errors, deviation = np.empty((models, models)), np.empty(models)
    for node in range(nodes):
        place = _PLACES[int(min(age[node], _AGES[-1]))]
        younger, older, part = products[int(place)], products[int(place) + 1], place % 1
        _deviations(deviation, guesses[:, 1, node], records[node], age[node])
        for i in range(models):
            for j in range(i + 1):
                product = younger[i, j] + part * (older[i, j] - younger[i, j])
                errors[i, j] = errors[j, i] = product * deviation[i] * deviation[j]
        variance[node] = best_weights(errors, weights[node])
        for i in range(models):
            mean[node] += weights[node, i] * guesses[i, 0, node]
        for i in range(models):  # their disagreement is all there is to go by, at an age that readings never test
            variance[node] += weights[node, i] * (guesses[i, 0, node] - mean[node]) ** 2
    return mean, variance, weights


@kernel
def _deviations(out: Array, variances: Array, records: Array, age: float) -> None:
    """D. While readings keep testing C, it is drawn halfway to the models' mean, as their own variances waver."""
    precision, outage = 0.0, min(age / _OUTAGE, 1)
    for i in range(len(out)):
        precision += 1 / (variances[i] * len(out))
    for i in range(len(out)):
        out[i] = np.sqrt(records[i] * np.sqrt(variances[i] * (outage * variances[i] + (1 - outage) / precision)))


@kernel
def _learn(
    sums: Array,
    counts: Array,
    products: Array,
    records: Array,
    readings: Array,
    widening: Array,
    z: Array,
    guesses: Array,
    age: Array,
    mean: Array,
    variance: Array,
) -> float:
    """In place. Gives the blend's squared errors in this frame, over what it expected."""
    errors, total, count = np.empty(len(guesses)), _FRAME_WEIGHT, _FRAME_WEIGHT
    for node in range(len(z)):
        if np.isnan(z[node]):
            continue
        place, nearest = _PLACES[int(min(age[node], _AGES[-1]))], np.inf
        _deviations(errors, guesses[:, 1, node], records[node], age[node])
        for i in range(len(errors)):
            errors[i] = (z[node] - guesses[i, 0, node]) / errors[i]
            nearest = min(nearest, errors[i] ** 2)
        readings[node] += 1
        rate = max(_NODE_RATE, 1 / (readings[node] + 5))
        for i in range(len(errors)):
            errors[i] = max(min(errors[i] / np.sqrt(1 + nearest / _HEAVIEST), 30), -30)
            excess = errors[i] ** 2 / products[int(place + 0.5), i, i]
            records[node, i] = max(records[node, i] * (1 + rate * (min(excess, 25) - 1)), 1e-9) ** (
                1 - rate * _NODE_PULL
            )
        for at, share in (int(place), 1 - place % 1), (int(place) + 1, place % 1):
            counts[at] += share
            for i in range(len(errors)):
                for j in range(len(errors)):
                    sums[at, i, j] += share * errors[i] * errors[j]
        excess = _TAILS[1] * min((z[node] - mean[node]) ** 2 / variance[node], _TAILS[0])
        widening[node] = (widening[node] * (1 + _BAR_RATE * (excess - 1))) ** _BAR_MEMORY
        total, count = total + excess, count + 1
    return total / count


@kernel
def _products(sums: Array, counts: Array, handicaps: Array) -> Array:
    """An age that is seldom read borrows from the others, and most from those that are near it.

    An outage gives one error, at its end, and the few large ones decide. Until there are many, the handicaps hold.
    """
    ages, models, _ = sums.shape
    products = np.empty_like(sums)
    for age in range(ages):
        presumed = (_AGES[age] > 2) * _PRESUMED / (_PRESUMED + counts[age])
        for i in range(models):
            for j in range(models):
                total, count = 3.0 if i == j else 3 * _ALIKE, 3.0
                for other in range(ages):
                    nearness = 0.3 ** abs(other - age)
                    total, count = total + nearness * sums[other, i, j], count + nearness * counts[other]
                own = (sums[age, i, j] + _BORROWED * total / count) / (counts[age] + _BORROWED)
                products[age, i, j] = (
                    own * (1 + _RIDGE * (i == j)) * (1 + presumed * handicaps[i]) * (1 + presumed * handicaps[j])
                )
    return products
