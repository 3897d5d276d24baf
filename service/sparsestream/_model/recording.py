"""What `run` does in a tracker and in a client: a recording into frames, and their estimates into arrays."""

from collections.abc import Iterable, Iterator, Mapping, Sequence, Sized
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sparsestream._model.errors import SparseStreamError, bad_frame
from sparsestream._model.estimate import Estimate, Estimates
from sparsestream._model.frame import given
from sparsestream._model.matrices import is_sparse


def frames_of(ys: Iterable[ArrayLike], title: str | None, **fields: Any) -> Iterator[dict[str, Any]]:
    """Takes `run`'s own keywords. With a `title`, a progress bar follows the frames."""
    frames = _split(_by_row(ys), {name: _by_row(each) for name, each in given(**fields).items()})
    return frames if title is None else _with_progress_bar(frames, ys, title)


def _by_row(values: Any) -> Any:
    """Iterating over a DataFrame gives its column labels, and over an np.matrix more matrices."""
    return np.asarray(values) if isinstance(values, np.matrix) or hasattr(values, "columns") else values


def _split(ys: Iterable[ArrayLike], fields: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    """The frames of a recording, whose fields have an entry for each. A field may be endless, as a sampling plan is."""
    for name, values in fields.items():
        if (
            not isinstance(values, Iterable)
            or is_sparse(values)
            or (name == "matrix" and getattr(values, "ndim", 0) == 2)
        ):
            raise bad_frame(name, "one for each frame", f"a single {type(values).__name__}")
        if isinstance(ys, Sized) and isinstance(values, Sequence | np.ndarray) and len(values) != len(ys):
            raise bad_frame(name, f"one for each of the {len(ys)} frames", len(values))
    sources = {name: iter(values) for name, values in fields.items()}
    for place, y in enumerate(ys):
        frame = {"y": y}
        for name, source in sources.items():
            try:
                frame[name] = next(source)
            except StopIteration:
                raise bad_frame(name, "one for each frame", f"only {place}") from None
        yield frame


def _with_progress_bar(frames: Iterator[dict[str, Any]], ys: object, title: str) -> Iterator[dict[str, Any]]:
    from rich.console import Console
    from rich.progress import track

    total = len(ys) if isinstance(ys, Sized) else None
    return iter(track(frames, title, total, console=Console(stderr=True)))


def at_frame(place: int, error: SparseStreamError) -> SparseStreamError:
    return SparseStreamError(error.code, f"frame {place}: {error}")


def stacked(estimates: Sequence[Estimate], shape: Sequence[int], has_std: bool) -> Estimates:
    """`shape` is that of each `x`."""
    whole = (len(estimates), *shape)
    names = dict.fromkeys(name for each in estimates for name in each.metrics)
    return Estimates(
        x=np.reshape([each.x for each in estimates], whole),
        std=np.reshape([each.std for each in estimates], whole) if has_std else None,
        metrics={name: np.array([each.metrics.get(name) for each in estimates], float) for name in names},
        warnings=[each.warnings for each in estimates],
    )
