"""Weighs models that are all somewhat wrong: by the blend that would have predicted held-out readings best.

After Bates and Granger, "The Combination of Forecasts". The weights are not negative, and add up to 1.
"""

import numpy as np

from sparsestream._compiled import kernel
from sparsestream._model.arrays import Array


@kernel
def best_weights(errors: Array, weights: Array) -> float:
    """Sets the `weights` w that minimise wᵀ E w, and gives that minimum. E is the mean products of the models' errors.

    It starts from the best model, and each step moves weight between the pair for which that gains most.
    """
    count, first = len(weights), 0
    for k in range(count):
        weights[k] = 0
        if errors[k, k] < errors[first, first]:
            first = k
    weights[first], least = 1, errors[first, first]
    slopes = np.empty(count)
    for k in range(count):
        slopes[k] = errors[first, k]
    for _ in range(3 * count):
        gain, amount, giver, taker = 1e-4 * least, 0.0, 0, 0
        for i in range(count):
            for j in range(count if weights[i] > 0 else 0):
                fall = slopes[i] - slopes[j]
                if fall > 0:
                    curvature = max(errors[i, i] + errors[j, j] - 2 * errors[i, j], 1e-12 * fall)
                    step = min(fall / curvature, weights[i])
                    saved = step * (2 * fall - step * curvature)
                    if saved > gain:
                        gain, amount, giver, taker = saved, step, i, j
        if amount == 0:
            break
        weights[giver] -= amount
        weights[taker] += amount
        least -= gain
        for k in range(count):
            slopes[k] += amount * (errors[taker, k] - errors[giver, k])
    return float(least)
