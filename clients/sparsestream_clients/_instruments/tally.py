"""A run's warnings, summed up for its end."""

from collections import Counter
from collections.abc import Sequence

from sparsestream._model.errors import brief
from sparsestream._model.estimate import Estimate

_NAMED = 8  # nodes in a line


class Tally:
    def __init__(self, nodes: Sequence[str] = ()) -> None:
        """A table's user knows its `nodes` by name, and not as the operator's rows."""
        self._nodes = nodes
        self._frames = 0
        self._counts: Counter[str] = Counter()
        self._newest: dict[str, tuple[int, str]] = {}

    def add(self, estimate: Estimate) -> None:
        self._frames += 1
        for warning in estimate.warnings:
            self._counts[warning["code"]] += 1
            self._newest[warning["code"]] = estimate.seq, warning["message"] + self._names(warning.get("rows", []))

    def lines(self) -> list[str]:
        """One for each code, with its newest message."""
        return [
            f"Warning: {code} in {self._counts[code]} of {self._frames} frames, last in frame {seq}. {message}."
            for code, (seq, message) in self._newest.items()
        ]

    def _names(self, rows: Sequence[int]) -> str:
        if not (rows and self._nodes):
            return ""
        more = f" and {len(rows) - _NAMED} more" if len(rows) > _NAMED else ""
        return f". That is {', '.join(brief(self._nodes[row]) for row in rows[:_NAMED])}{more}"
