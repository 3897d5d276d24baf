"""Several algorithms on one recording, in one call."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

from numpy.typing import ArrayLike

from sparsestream._bench.contest import Contest, Entrant, label_of
from sparsestream._model.errors import SparseStreamError, bad_request
from sparsestream._model.recording import at_frame, frames_of
from sparsestream._model.spec import OperatorLike, SessionSpec, SignalLike, session_body
from sparsestream._tracker.tracker import Tracker

_RIVALS = {"dense": ("cs", "kf-cs"), "select": ("kalman",)}
_COLUMNS = {
    "mse": ("MSE", ".3g"),
    "nmse": ("NMSE", ".2e"),
    "behind": ("dB behind", ".1f"),
    "psnr": ("PSNR", ".1f"),
    "ssim": ("SSIM", ".3f"),
    "misses": ("misses", ".2f"),
    "extras": ("extras", ".2f"),
    "ms": ("p50 ms", ".2f"),
    "p99_ms": ("p99 ms", ".1f"),
}


class Comparison(list[dict[str, Any]]):
    """What `compare` gives: a dict for each entrant, in their order. `pandas.DataFrame` takes it as it is.

    It prints as a table, the best first. The keys are:

    - `name`, and the `algorithm` that ran.
    - `mse`, and `nmse`, which is the sum of the squared errors over that of the truth's squares.
    - `psnr` and `ssim` for pictures: the frames' means, of magnitudes if they are complex. PSNR's peak is the
      recording's, and SSIM's range is each frame's own.
    - `misses` and `extras` where the true support is known: its coefficients that are lacking in a mean frame, and the
      false ones.
    - `ms` and `p99_ms`: the median time in the filter, and that which 99 frames in 100 keep within.
    - `failure`: None, or why it failed. Its error is then infinite, unless that was in the burn-in.
    """

    def __repr__(self) -> str:
        header, *rows = self._cells()
        widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
        lines = [
            "  ".join([name.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]) for name, *cells in (header, *rows)
        ]
        return "\n".join(lines + [f"{row['name']}: {row['failure']}" for row in self if row["failure"]])

    def _cells(self) -> list[list[str]]:
        ranked = sorted(self, key=lambda row: row["mse"])
        ranked = [row | {"behind": _decibels(row["mse"], ranked[0]["mse"])} for row in ranked]
        shown = {key: each for key, each in _COLUMNS.items() if any(key in row for row in ranked)}
        return [["algorithm", *(title for title, _ in shown.values())]] + [
            [label_of(row["name"], row["algorithm"])]
            + [format(row[key], form) if key in row else "-" for key, (_, form) in shown.items()]
            for row in ranked
        ]


def compare(
    signal: SignalLike,
    operator: OperatorLike,
    ys: Iterable[ArrayLike],
    *,
    truth: Iterable[ArrayLike] | None = None,
    algorithms: Mapping[str, Any] | Iterable[Any] | None = None,
    burn_in: int = 0,
    hold_back: float = 0.1,
    progress: bool = False,
    **fields: Iterable[Any],
) -> Comparison:
    """Run several algorithms on one recording, and score their causal estimates. One that fails does not stop the rest.

    Args:
        signal, operator: As in `Tracker`.
        ys, truth, progress: As in `Tracker.run`, whose other keywords are taken too, such as `rows` and `support`. A
            truth that is mostly zeros is its own `support`, in the identity basis.
        algorithms: By name: each an algorithm's name, a `Filter` class, or a dict of `Tracker`'s keywords. In a list,
            they name themselves. By default, "auto" and its usual rivals.
        burn_in: So many of the first frames are not scored.
        hold_back: With no truth, this share of the measurements is kept from the filters, and must be predicted.

    Raises:
        SparseStreamError: If no entrant can start, or all refuse a frame.

    Example:
        >>> import numpy as np
        >>> matrix, truth = np.random.default_rng(0).standard_normal((20, 50)), np.eye(50)[[7] * 5]
        >>> rows = compare(50, matrix, truth @ matrix.T, truth=truth, algorithms=["auto", "kalman"])
        >>> [row["nmse"] < 0.01 for row in rows]
        [True, False]
    """
    spec = SessionSpec.parse(session_body(signal, operator, {}), "bad_session")
    if not 0 < hold_back < 1:
        raise bad_request("hold_back", "a share between 0 and 1", hold_back)
    given = usual_rivals(spec) if algorithms is None else [algorithms] if isinstance(algorithms, str) else algorithms
    named = given.items() if isinstance(given, Mapping) else [(None, each) for each in given]
    entrants = [
        entrant_of(signal, operator, name, each if isinstance(each, Mapping) else {"algorithm": each})
        for name, each in named
    ]
    contest = Contest(spec, checked(entrants), hold_back, seed=0)
    for place, frame in enumerate(frames_of(ys, "compare" if progress else None, truth=truth, **fields)):
        try:
            contest.send(frame)
        except SparseStreamError as error:
            raise at_frame(place, error) from error
    return Comparison(contest.rows(burn_in))


def usual_rivals(spec: SessionSpec) -> tuple[str, ...]:
    return "auto", *_RIVALS.get(spec.operator.kind, ("view-sharing", "zero-fill"))


def entrant_of(signal: SignalLike, operator: OperatorLike, name: str | None, keywords: Mapping[str, Any]) -> Entrant:
    algorithm = keywords.get("algorithm", "auto")
    name = str(getattr(algorithm, "name", algorithm) if name is None else name)
    try:
        tracker = Tracker(signal, operator, **keywords)
    except SparseStreamError as error:
        return Entrant(name, failure=error.message)
    return Entrant(name, tracker.algorithm, tracker.step)


def checked(entrants: list[Entrant]) -> list[Entrant]:
    if not any(each.step for each in entrants):
        causes = "; ".join(f"{each.name}: {each.failure}" for each in entrants)
        raise SparseStreamError("bad_session", causes or "algorithms: expected at least one, got none")
    return entrants


def _decibels(error: float, least: float) -> float:
    return 0.0 if error == least else 10 * math.log10(error / least) if least else math.inf
