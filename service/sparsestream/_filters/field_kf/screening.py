"""Sets junk readings aside, such as the 0 °C or 294 °C of a failing thermometer."""

from typing import NamedTuple

import numpy as np

from sparsestream._protocol.arrays import Array
from sparsestream._solvers.compiled import abs2, kernel

_FAR = 4.0  # times the field's spread
_GROSS = 0.5  # times its centre
_UNFORESEEN = 8.0  # standard deviations of the prediction
_QUORUM = 3


class Screen(NamedTuple):
    seen: Array
    """Whether each node has been read."""
    suspect: Array
    """Each node's last reading if that was junk, or else NaN."""

    def judge(self, level: Array, variance: Array, rows: Array, y: Array) -> tuple["Screen", Array, Array]:
        """Says which readings to believe, and which of those are jumps that their node took alone.

        A reading is junk if it is far from both its prediction and the rest of the field, unless
        most of the frame moved too, or the node says so twice.
        """
        centre, spread = typical(level[self.seen] if self.seen.sum() >= len(rows) else y)
        *screen, believed, jumped = _judge(*self, level, variance, rows, y, centre, spread)
        return Screen(*screen), believed, jumped


@kernel
def typical(values: Array) -> tuple[complex, float]:
    """A centre and a variance that a few wild values do not move."""
    centre = values[np.argsort(values.real)[len(values) // 2]]
    return centre, 2.2 * np.sort(abs2(values - centre))[len(values) // 2]


@kernel
def _judge(
    seen: Array,
    suspect: Array,
    level: Array,
    variance: Array,
    rows: Array,
    y: Array,
    centre: complex,
    spread: float,
) -> tuple[Array, Array, Array, Array]:
    error = abs2(y - level[rows])
    far = max(_FAR**2 * spread, _GROSS**2 * abs2(centre))
    wild = error > far + _UNFORESEEN**2 * variance[rows] * seen[rows]
    if len(rows) >= _QUORUM and 2 * wild.sum() > len(rows):
        wild[:] = False
    known = max(seen.sum(), len(rows)) >= _QUORUM
    seen, suspect, believed = seen.copy(), suspect.copy(), np.ones(len(rows), np.bool_)
    for j, i in enumerate(rows):
        if wild[j] and (seen[i] or known) and abs2(y[j] - centre) >= far:
            believed[j] = abs2(y[j] - suspect[i]) < error[j] / 4
        seen[i], suspect[i] = seen[i] or believed[j], np.nan if believed[j] else y[j]
    return seen, suspect, believed, wild & believed
