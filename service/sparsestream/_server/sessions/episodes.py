"""A log of a session's warnings, or of its refusals, in a fixed amount of memory."""

from typing import Any, TypedDict

import msgspec

from sparsestream._model.estimate import Estimate

_LULL = 20  # frames without it, after which an episode is over
_PATIENCE = 3  # of an episode's usual gaps, for which it still stands
_MOST_EPISODES = 50
_MOST_ROWS = 64


class Episode(TypedDict):
    """One trouble, for as long as it keeps coming: from seq `first` to `last`, and from time `since` to `until`."""

    code: str
    message: str
    rows: list[int]
    count: int
    first: int
    last: int
    since: float
    until: float


class Log:
    """`episodes` is replaced whole, so any thread may read it. The one that was last added to comes last."""

    def __init__(self, stored: Any = ()) -> None:
        self.episodes = msgspec.convert(stored, list[Episode])[-_MOST_EPISODES:]

    def standing(self, seq: int) -> list[Episode]:
        """Those that came with this seq, and those that come and go and are due again."""

        def usual_gap(episode: Episode) -> float:
            return max((episode["last"] - episode["first"] + 1) / max(episode["count"], 1) - 1, 0)

        return [each for each in self.episodes if seq - each["last"] <= _PATIENCE * usual_gap(each)]

    def add_warnings(self, estimate: Estimate, when: float) -> list[str]:
        """Gives their codes. Each set of faulty sensors has its own episode; readings set aside differ every time."""
        for each in estimate.warnings:
            rows = each.get("rows", [])[:_MOST_ROWS] if each["code"].endswith("_sensor") else []
            self.add(each["code"], each["message"], estimate.seq, when, rows)
        return [each["code"] for each in estimate.warnings]

    def add(self, code: str, message: str, seq: int, when: float, rows: list[int], count: int = 1) -> None:
        new = Episode(code=code, message=message, rows=rows, count=count, first=seq, last=seq, since=when, until=when)
        episodes = self.episodes.copy()
        for old in reversed(episodes):
            if old["code"] == code and old["rows"] == rows and seq - old["last"] <= _LULL:
                new["count"], new["first"], new["since"] = old["count"] + count, old["first"], old["since"]
                episodes.remove(old)
                break
        self.episodes = [*episodes[1 - _MOST_EPISODES :], new]
