"""When each model is next started afresh: a resting one to see if it now does better, a running one as it may be stuck.

All are tried early in a stream, one in a frame. Each wait is then twice the last, and the rota's time passes slowly
while the leader does well. So a settled stream pays for next to nothing but its leader.
"""

from typing import NamedTuple

from sparsestream._compiled import shared

LONGEST_WAIT = 128.0  # in the rota's own time
_GROWTH = 2.0  # of a wait, at each start
_DETERRENT = 25.0  # nats behind the leader, for each of which a wait is as long again
_STEADY, _CONVINCING = 1 / 4, 1 / 256  # the time that a frame with no surprise counts for. Any other counts for 1
_HOLDING = 0.75  # of the leader's best saving of late. With less it may be going stale, though nothing surprises it
_MEMORY = 0.995  # of that best


class Rota(NamedTuple):
    due: tuple[float, ...]
    waits: tuple[float, ...]
    time: float = 0.0
    best_saving: float = 0.0

    @classmethod
    def of(cls, models: int) -> "Rota":
        return cls((0.0,) * models, (1.0,) * models)

    def later(self, saving: float, is_checked: bool, is_convincing: bool) -> "Rota":
        """After a frame in which the leader had this saving."""
        return Rota(self.due, self.waits, *paced(self.time, self.best_saving, saving, is_checked, is_convincing))

    @property
    def next(self) -> int | None:
        """The first model whose time has come, if any has."""
        return None if min(self.due) > self.time else [due <= self.time for due in self.due].index(True)

    def after_start(self, model: int, behind: float) -> "Rota":
        """`behind` is by how many nats the newcomer trails the leader."""
        wait = min(_GROWTH * self.waits[model], LONGEST_WAIT)
        return self._with(model, min(wait * (1 + behind / _DETERRENT), LONGEST_WAIT), wait)

    def after_shock(self) -> "Rota":
        """How far behind each model was says little now."""
        return self._replace(
            due=tuple(min(due, self.time + wait) for due, wait in zip(self.due, self.waits, strict=True))
        )

    def after_fall(self, model: int) -> "Rota":
        """A beaten leader may only have been stuck, so it is started afresh. So is the first model, to meet the new."""
        return self._with(model, 0.0, self.waits[model])._with(0, 0.0, 1.0)

    def _with(self, model: int, delay: float, wait: float) -> "Rota":
        due, waits = list(self.due), list(self.waits)
        due[model], waits[model] = self.time + delay, wait
        return self._replace(due=tuple(due), waits=tuple(waits))


@shared
def paced(time: float, best_saving: float, saving: float, is_checked: bool, is_convincing: bool) -> tuple[float, float]:
    """The first two, a frame later."""
    pace = 1.0
    if is_checked and not is_convincing:
        pace = _STEADY
    elif is_checked and saving > _HOLDING * best_saving:
        pace = _CONVINCING
    return time + pace, max(saving, _MEMORY * best_saving)
