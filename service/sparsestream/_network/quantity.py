"""One quantity of a network: `field-kf` over the nodes that report it.

A filter's size is fixed, so it has spare places for nodes to come. When those run out, a larger one learns again from
the recent frames, which are kept for that.
"""

import contextlib
import functools
import math
from typing import Any, NamedTuple

import numpy as np

from sparsestream._model.arrays import Array
from sparsestream._model.errors import SparseStreamError
from sparsestream._model.estimate import Estimate
from sparsestream._model.frame import Frame
from sparsestream._model.limits import Limits
from sparsestream._model.spec import SessionSpec, session_body
from sparsestream._tracker import engine
from sparsestream._tracker.plain import from_plain, state_from_plain, to_plain
from sparsestream._tracker.setup import Setup, set_up

_SPARE = 1.25  # places for each node
_YOUNG = 16  # frames, which are so quickly filtered again that no place need be spare
_MOST_FRAMES, _MOST_READINGS = 2048, 2**16  # that are kept
Past = tuple[int, Array, Array]
"""A frame's bin, rows and readings."""


@functools.lru_cache(maxsize=64)
def setup_of(places: int) -> Setup:
    body = session_body(places, "select", {"algorithm": "field-kf", "outputs": ["x", "std"]})
    return set_up(SessionSpec.parse(body, "bad_session"), Limits())


class Quantity(NamedTuple):
    rows: dict[str, int] = {}  # noqa: RUF012
    """Each node's place. It is never changed in place."""
    places: int = 0
    progress: engine.Progress = engine.Progress()
    origin: int | None = None
    """The bin of the filter's frame 0."""
    past: tuple[Past, ...] = ()
    readings: int = 0
    """In that past."""

    def places_for(self, nodes: int) -> int:
        if nodes <= self.places:
            return self.places
        return nodes if len(self.past) < _YOUNG else math.ceil(_SPARE * nodes)

    def with_nodes(self, names: list[str]) -> "Quantity":
        rows = self.rows | {name: row for row, name in enumerate(names, len(self.rows))}
        places = self.places_for(len(rows))
        return self._replace(rows=rows) if places == self.places else Quantity(rows, places).taught(self.past)

    def taught(self, past: tuple[Past, ...]) -> "Quantity":
        for frame in past:
            self, _ = self.after(*frame)
        return self

    def after(self, number: int, rows: Array, y: Array) -> tuple["Quantity", Estimate | None]:
        """With the readings of that bin. A frame that the filter fails on is left out, and has no estimate."""
        origin, past, readings = number if self.origin is None else self.origin, self.past, self.readings + len(y)
        with contextlib.suppress(SparseStreamError):
            frame = Frame.model_construct(y=y, rows=rows)
            progress, estimate = engine.advance(setup_of(self.places), self.progress, frame, number - origin)
            past = (*past, (number, rows, y)) if len(y) else past
            while len(past) > _MOST_FRAMES or (readings > _MOST_READINGS and len(past) > _YOUNG):
                past, readings = past[1:], readings - len(past[0][2])
            return Quantity(self.rows, self.places, progress, origin, past, readings), estimate
        return self, None

    def plain(self) -> dict[str, Any]:
        numbers, rows, ys = zip(*self.past, strict=True) if self.past else ((), (), ())
        return {
            "nodes": list(self.rows),
            "places": self.places,
            "origin": self.origin,
            "revision": setup_of(self.places).filter._revision,
            "state": to_plain(self.progress.state),
            "progress": to_plain(self.progress._replace(state=None)),
            "bins": numbers,
            "sizes": list(map(len, ys)),
            "past": to_plain((np.concatenate([np.empty(0, np.intp), *rows]), np.concatenate([np.empty(0), *ys]))),
        }

    @classmethod
    def from_plain(cls, data: dict[str, Any]) -> "Quantity":
        """One that another revision of the filter stored learns again from its past."""
        ends, default = np.cumsum(data["sizes"], dtype=int), setup_of(data["places"]).filter
        rows, ys = (np.split(each, ends)[:-1] for each in from_plain(data["past"], Any))
        past = tuple(zip(data["bins"], rows, ys, strict=True))
        blank = cls({name: row for row, name in enumerate(data["nodes"])}, data["places"])
        if data["revision"] != default._revision:
            return blank.taught(past)
        progress = from_plain(data["progress"], engine.Progress)._replace(
            state=state_from_plain(data["state"], default)
        )
        return blank._replace(progress=progress, origin=data["origin"], past=past, readings=sum(data["sizes"]))
