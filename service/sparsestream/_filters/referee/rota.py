"""When each model is next started afresh: a resting one to see if it now does better, a running one as it may be stuck.

Waits double, so a settled stream pays for next to nothing but its leader.
"""

from typing import NamedTuple

LONGEST_WAIT = 128.0  # frames
CALM = 1 / 16  # how fast time passes while the leader has no trouble
_DETERRENT = 25.0  # nats behind the leader, for each of which a wait is as long again
_HOLDING = 0.9  # of the leader's best saving
_MEMORY = 0.995  # of that best


class Rota(NamedTuple):
    due: tuple[float, ...]
    waits: tuple[float, ...]
    time: float = 0.0
    saving: float = 0.0
    """The leader's best of late."""

    @classmethod
    def of(cls, models: int) -> "Rota":
        return cls((1.0,) * models, (1.0,) * models)

    def later(self, saving: float, is_calm: bool) -> "Rota":
        """A leader whose saving has fallen may be going stale, though nothing has surprised it."""
        is_calm &= saving > _HOLDING * self.saving
        return Rota(self.due, self.waits, self.time + (CALM if is_calm else 1), max(saving, _MEMORY * self.saving))

    @property
    def next(self) -> int | None:
        """The model whose time has come, if any has."""
        return self.due.index(soonest) if (soonest := min(self.due)) <= self.time else None

    def after_start(self, model: int, behind: float) -> "Rota":
        """`behind` is by how many nats the newcomer trails the leader."""
        due, waits = list(self.due), list(self.waits)
        waits[model] = min(2 * waits[model], LONGEST_WAIT)
        due[model] = self.time + min(waits[model] * (1 + behind / _DETERRENT), LONGEST_WAIT)
        return self._replace(due=tuple(due), waits=tuple(waits))
