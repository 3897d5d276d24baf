"""A run's warnings, summed up for its end."""

import re
from collections import Counter
from collections.abc import Sequence

from sparsestream._model.errors import brief
from sparsestream._model.estimate import Estimate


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
            self._newest[warning["code"]] = estimate.seq, self._named(warning["message"])

    def lines(self) -> list[str]:
        """One for each code, with its newest message."""
        return [
            f"Warning: {code} in {self._counts[code]} of {self._frames} frames, last in frame {seq}. {message}."
            for code, (seq, message) in self._newest.items()
        ]

    def _named(self, message: str) -> str:
        def names(rows: re.Match[str]) -> str:
            return ", ".join(brief(self._nodes[int(row)]) for row in rows[1].split(","))

        return re.sub(r"rows? (\d+(?:, \d+)*)", names, message) if self._nodes else message
