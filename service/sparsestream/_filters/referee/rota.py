"""When each model is next started afresh: a resting one to see if it now does better, a running one as it may be stuck.

Waits double, so a settled stream pays for next to nothing but its leader.
"""

from typing import NamedTuple

LONGEST_WAIT = 128.0  # frames
CALM = 1 / 16  # how fast time passes while the leader has no trouble
_DETERRENT = 25.0  # nats behind the leader, for each of which a wait is as long again
_MOST_DETERRED = 8.0  # times


class Rota(NamedTuple):
    due: tuple[float, ...]
    waits: tuple[float, ...]
    time: float = 0.0

    @classmethod
    def of(cls, models: int) -> "Rota":
        return cls((1.0,) * models, (1.0,) * models)

    def later(self, is_calm: bool) -> "Rota":
        return Rota(self.due, self.waits, self.time + (CALM if is_calm else 1))

    @property
    def next(self) -> int | None:
        """The model whose time has come, if any has."""
        return self.due.index(soonest) if (soonest := min(self.due)) <= self.time else None

    def after_start(self, model: int, behind: float) -> "Rota":
        """`behind` is by how many nats the newcomer trails the leader."""
        wait = min(2 * self.waits[model], LONGEST_WAIT)
        due = self.time + wait * min(1 + behind / _DETERRENT, _MOST_DETERRED)
        return Rota(
            (*self.due[:model], due, *self.due[model + 1 :]),
            (*self.waits[:model], wait, *self.waits[model + 1 :]),
            self.time,
        )
