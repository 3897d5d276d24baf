"""Fills the gaps of a pandas table. pandas is never imported here: the caller's table brings it."""

from typing import Any

import numpy as np

from sparsestream._model.arrays import Array
from sparsestream._model.errors import bad_request, brief
from sparsestream._tracker.tracker import Tracker


def fill(table: Any, *, std: bool = False, causal: bool = False) -> Any:
    """Fill the gaps of a DataFrame that has a row for each time, and a column for each sensor.

    The readings and the labels stay as they are, and so do columns that hold no numbers. An index of dates, spans or
    periods gives the rows' times, in any order. So does one of rising numbers. With any other, the rows are even steps.

    Args:
        table: A DataFrame, or a Series.
        std: Also return the standard deviation of each estimate, with the same labels.
        causal: Use only the readings up to each time, as a live session would.

    Returns:
        The filled table; with `std`, that and the deviations. Those leave out the columns that were not estimated.

    Raises:
        SparseStreamError: If it is no table, a time is missing, or a reading is infinite.

    Example:
        filled, std = sparsestream.fill(readings, std=True)
    """
    if hasattr(table, "to_frame") and hasattr(table, "iloc"):
        filled, deviations = fill(table.to_frame(), std=True, causal=causal)
        filled, deviations = (each.reindex(columns=filled.columns).iloc[:, 0] for each in (filled, deviations))
        return (filled.rename(table.name), deviations.rename(table.name)) if std else filled.rename(table.name)
    if not hasattr(table, "isetitem"):
        raise bad_request("table", "a pandas DataFrame or Series", f"a {type(table).__name__}", "Use Tracker.smooth")
    sensors = [k for k, (_, each) in enumerate(table.items()) if each.dtype.kind in "fiu" and each.notna().any()]
    readings = table.iloc[:, sensors].to_numpy(float, na_value=np.nan)
    for row, column in np.argwhere(np.isinf(readings))[:1]:
        where = f"{brief(table.columns[sensors[column]])} at {table.index[row]}"
        raise bad_request(where, "a finite reading, or NaN for a gap", readings[row, column])
    if not sensors and table.isna().any(axis=None):
        raise bad_request("table", "a column of numbers", "none", "pandas.to_numeric converts text")

    x, spread = readings.copy(), readings.copy()
    if sensors:
        times = _times(table.index)
        order = np.arange(len(table)) if times is None else np.argsort(times, kind="stable")
        tracker, timed = Tracker(len(sensors), "select"), None if times is None else times[order]
        estimates = (tracker.run if causal else tracker.smooth)(readings[order], time=timed)
        x[order], spread[order] = estimates.x, estimates.std
        if causal:  # before a node's first reading there is nothing to go by
            x[order] = np.where(np.maximum.accumulate(~np.isnan(readings[order])), estimates.x, np.nan)
    filled = table.copy()
    for column, place in enumerate(sensors):
        if (is_gap := np.isnan(readings[:, column])).any():
            kind = table.dtypes.iloc[place]
            whole = type(table)(np.where(is_gap, x[:, column], readings[:, column]), table.index)
            filled.isetitem(place, whole.astype(kind if kind.kind == "f" else "Float64").iloc[:, 0].array)
    return (filled, type(table)(spread, table.index, table.columns[sensors])) if std else filled


def _times(index: Any) -> Array | None:
    """In seconds from the first, or in the index's own unit."""
    index = index.to_timestamp() if hasattr(index, "to_timestamp") else index
    if index.dtype.kind in "mM":
        if index.hasnans:
            raise bad_request("index", "a time in each row", f"NaT in row {np.flatnonzero(index.isna())[0]}")
        return np.asarray((index - index.min()).total_seconds())
    is_timed = index.dtype.kind in "fiu" and index.is_monotonic_increasing and index.is_unique
    return np.asarray(index - index[0], float) if is_timed else None
