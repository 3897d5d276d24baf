"""The estimates that a session keeps on disk, each at the number of those before it."""

import bisect
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from sparsestream._model.arrays import Array, to_array
from sparsestream._model.errors import SparseStreamError, bad_request
from sparsestream._model.estimate import Estimate
from sparsestream._model.limits import MIB
from sparsestream._server.store.seal import DamagedError, seal, unseal
from sparsestream._server.store.store import Kind, Lease, Store

OVERHEAD = 200  # bytes of a record, beside its arrays
_MOST_BYTES = 16 * MIB  # of a page
_BATCH = 64  # records in one statement


class Query(NamedTuple):
    """Each end is included."""

    first: int | None
    last: int | None
    since: float | None
    until: float | None
    limit: int


def record(estimate: Estimate, time: float | None) -> bytes:
    return seal([estimate.seq, time, estimate.x, estimate.std], is_long=estimate.x.nbytes > MIB)


def put(store: Store, lease: Lease, first: int, records: Sequence[bytes]) -> None:
    step = _BATCH if records and _BATCH * len(records[-1]) < MIB else 1
    for start in range(0, len(records), step):
        store.put_all(lease, Kind.KEPT, first + start, records[start : start + step])


class Kept(Sequence[list[Any]]):
    """Those at some places, each as its seq, time, x and std."""

    def __init__(self, store: Store, session_id: str, places: range) -> None:
        self._store, self._id, self._places = store, session_id, places

    def __len__(self) -> int:
        return len(self._places)

    def __getitem__(self, index: Any) -> Any:
        return next(self._read(self._places[index : index + 1]))

    def sealed(self) -> list[bytes]:
        return list(self._store.get(self._id, Kind.KEPT, self._places.start, self._places.stop - 1).values())

    def page(self, query: Query, bytes_each: int) -> dict[str, Any]:
        """`next` is the seq to go on from, if the page is full. Arrays that grew are padded with NaN."""
        start, stop = 0, len(self)
        for column, low, high in (0, query.first, query.last), (1, query.since, query.until):
            if low is not None:
                start = max(start, bisect.bisect_left(self, low, key=lambda each: _key(each, column)))
            if high is not None:
                stop = min(stop, bisect.bisect_right(self, high, key=lambda each: _key(each, column)))
        end = min(stop, start + min(query.limit, max(_MOST_BYTES // bytes_each, 1)))
        found = list(self._read(self._places[start:end]))
        page: dict[str, Any] = {"seq": np.array([each[0] for each in found], np.int64)}
        if not found or any(each[1] is not None for each in found):
            page["time"] = np.array([each[1] for each in found], float)
        for column, name in (2, "x"), (3, "std"):
            if all(each[column] is not None for each in found):
                page[name] = _stacked([to_array(each[column]) for each in found])
        return page | {"next": self[end][0] if end < stop else None}

    def _read(self, places: range) -> Iterator[list[Any]]:
        records = self._store.get(self._id, Kind.KEPT, places.start, places.stop - 1)
        if len(records) < len(places):  # the oldest were pruned, or the session was reset, while they were being read
            raise SparseStreamError("unavailable", "the kept estimates changed while they were read. Try again")
        try:
            yield from map(unseal, records.values())
        except DamagedError as error:
            raise SparseStreamError("unreadable", f"a kept estimate is damaged: {error}. Ask for others") from None


def _key(each: list[Any], column: int) -> float:
    if each[column] is None:
        raise bad_request("since and until", "a session whose frames all have a time", "one with none. Use from and to")
    return float(each[column])


def _stacked(arrays: list[Array]) -> Array:
    if not arrays or arrays[0].shape == arrays[-1].shape:
        return np.array(arrays)
    return np.array([np.pad(each, (0, len(arrays[-1]) - len(each)), constant_values=np.nan) for each in arrays])
