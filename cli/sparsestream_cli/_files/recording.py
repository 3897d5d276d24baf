"""Any file of measurements, as streams."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from sparsestream._model.errors import bad_request
from sparsestream_cli._files.containers import holds_arrays, is_mrd_stream, raw_data_groups, refuse_vendors_files
from sparsestream_cli._files.measurements import read_measurements
from sparsestream_cli._files.options import ARRAY_FLAGS, LAYOUT_FLAGS, TEXT_FLAGS, Reading
from sparsestream_cli._files.priors import with_priors
from sparsestream_cli._files.tables.table import Quantity, Table, read_table
from sparsestream_clients._instruments.stream import FrameFields, Stream

if TYPE_CHECKING:
    from sparsestream_cli._files.scanner import RawScan


class Recording(NamedTuple):
    streams: list[Stream]
    """One, or one for each of a table's quantities or the slices of k-space."""
    table: Table | None = None
    scan: "RawScan | None" = None


def read_recording(path: Path, reading: Reading) -> Recording:
    if not path.exists() and Path(f"{path}.cfl").exists():  # as BART names its files
        path = Path(f"{path}.cfl")
    try:
        refuse_vendors_files(path)
        if (groups := raw_data_groups(path)) or is_mrd_stream(path):
            from sparsestream_cli._files.scanner import read_scan  # it needs an extra

            unused = (flag for flag in ARRAY_FLAGS if flag != "measurements" or not groups)
            reading.refuse(path, "an ISMRMRD file", *TEXT_FLAGS, *LAYOUT_FLAGS, *unused, "missing")
            scan = read_scan(path, groups, reading.measurements, reading)
            return Recording(with_priors(scan.streams(path.name, reading.basis), {}, path, reading), scan=scan)
        if (holds_arrays(path) or reading.matrix or reading.rows or reading.operator) and path.stat():
            has_text = not all(map(holds_arrays, [path, *filter(Path.is_file, reading.other_files)]))
            reading.refuse(path, "arrays", *LAYOUT_FLAGS, *(() if has_text else TEXT_FLAGS))
            return Recording(read_measurements(path, reading))
        reading.refuse(path, "a sensor table (with no --matrix, --rows or --operator)", *ARRAY_FLAGS)
        table = read_table(path, reading)
        streams = [_stream(path, table, quantity) for quantity in table.quantities]
        return Recording(with_priors(streams, {}, path, reading), table)
    except OSError as error:
        raise bad_request(path, "a file to read", error.strerror or error) from None


def _stream(path: Path, table: Table, quantity: Quantity) -> Stream:
    _, seqs, times, step = table.timeline

    def frames() -> Iterator[FrameFields]:
        for frame, readings in enumerate(quantity.readings):
            rows = np.flatnonzero(~np.isnan(readings))
            timed = {} if times is None else {"time": times.item(frame)}
            yield {"seq": seqs.item(frame), "y": readings[rows], "rows": rows} | timed

    name = f"{path.name}, {quantity.name}" if quantity.name else path.name
    signal = {"shape": quantity.readings.shape[1:]}
    return Stream(name, signal, {"kind": "select"}, frames, length=len(seqs), step_seconds=step)
