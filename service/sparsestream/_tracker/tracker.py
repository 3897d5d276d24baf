"""The filters as a library, with no server."""

import copy
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, Never

import numpy as np
from numpy.typing import ArrayLike

from sparsestream._filters.base import Filter
from sparsestream._model.errors import SparseStreamError
from sparsestream._model.estimate import Estimate, Estimates, Forecast
from sparsestream._model.frame import Frame, given
from sparsestream._model.limits import Limits
from sparsestream._model.matrices import MatrixLike
from sparsestream._model.recording import at_frame, frames_of, stacked
from sparsestream._model.spec import OperatorLike, Output, SessionSpec, SignalLike, session_body
from sparsestream._solvers.blas import one_blas_thread
from sparsestream._tracker import engine
from sparsestream._tracker.hindsight.passes import Taken
from sparsestream._tracker.hindsight.smoother import smoothed
from sparsestream._tracker.setup import Setup, admit, set_up


class Tracker:
    """A filter in this process. It gives the same estimates as a session on a server.

    Args:
        signal: The unknown x: its length, its shape, or a dict with `shape` and any of `complex`, `basis`, `levels`,
            `bounds` and `channels`. A `basis` is a name, or an (N, K) matrix of atoms.
        operator: How x is measured. One of:
            a matrix of shape (M, N), as an array, a SciPy sparse matrix, or anything that SciPy's `aslinearoperator`
            takes; a stack of masks of shape `(M, *shape)`; a kind, which is "dense", "select", "hadamard" or "fourier";
            or a dict with `kind` and that kind's settings, as "sinusoid" needs.
        algorithm: An algorithm's name, or a subclass of `Filter`. "auto" needs no parameters and no model.
        params: The algorithm's parameters. Each has a default.
        model: Any of `noise_std` (in the units of y), `process_std`, `initial_std`, `initial_mean` (in those of x),
            `transition` and `step_seconds`. What is left out is learnt from the stream.
        outputs: Which of "x", "support" and "std" each estimate has. By default x, with support if the filter has one.
        plan: Each estimate then has `next_rows`: so many rows, which the filter would most like to be measured next.

    Raises:
        SparseStreamError: If an argument is wrong or unknown. The message names it.

    Example:
        >>> import numpy as np
        >>> matrix = np.random.default_rng(0).standard_normal((20, 50))
        >>> tracker = Tracker(50, matrix)
        >>> tracker.step(3 * matrix[:, 7]).support
        array([7])
    """

    def __init__(
        self,
        signal: SignalLike,
        operator: OperatorLike,
        *,
        algorithm: str | type[Filter[Any, Any]] = "auto",
        params: Mapping[str, Any] | None = None,
        model: Mapping[str, Any] | None = None,
        outputs: Sequence[Output] | None = None,
        plan: int | None = None,
        **unknown: Never,
    ) -> None:
        own = algorithm if isinstance(algorithm, type) else None
        options = given(algorithm=None if own else algorithm, params=params, model=model, outputs=outputs, plan=plan)
        spec = SessionSpec.parse(session_body(signal, operator, options | unknown), "bad_session")
        admit(spec, limits := Limits(), own)
        self._setup = set_up(spec, limits, own)
        self._progress = engine.Progress()
        self._next_seq = 0

    @property
    def algorithm(self) -> str:
        """The algorithm's name; for "auto", the one that it chose."""
        return self._setup.filter.name

    def step(
        self,
        y: ArrayLike,
        *,
        seq: int | None = None,
        time: float | None = None,
        rows: ArrayLike | None = None,
        matrix: MatrixLike | None = None,
        trajectory: ArrayLike | None = None,
        calibration: bool | None = None,
        noise_std: ArrayLike | None = None,
        truth: ArrayLike | None = None,
        support: ArrayLike | None = None,
        **unknown: Never,
    ) -> Estimate:
        """Filter one frame.

        Args:
            y: The measurements, of shape (M,); for "fourier", (coils, lines, width) or `(coils, *samples)`. NaN marks a
                missing one. With none at all, the estimate is a prediction.
            seq: The frame's number, by default the next. Frames that it jumps over are taken as lost.
            time: For uneven streams: seconds from any origin, or a `datetime64` or `datetime`, never going back.
                Between two frames that have it, the filter predicts over the time that passed, whatever their `seq`.
            rows: Which of the operator's rows were measured, of shape (M,). By default all.
            matrix: For "dense", this frame's own matrix, in any form that `operator` takes.
            trajectory: For "fourier", in place of `rows`: each sample's (ky, kx) in cycles over the field of view, of
                shape `(*samples, 2)`.
            calibration: For "fourier" with coils and no maps: the frame is a reference scan, to learn the maps from.
            noise_std: Of this frame's readings, in place of the session's: a number, or for "dense" and "select" one
                for each entry of `y`.
            truth: The true signal, for the metrics alone.
            support: The true support, which only the "genie" algorithm reads.

        Raises:
            SparseStreamError: If the frame is bad, or the filter fails on it. The tracker is then unchanged.

        Example:
            >>> tracker = Tracker(4, "select", outputs=["x", "std"])
            >>> tracker.step([20.1, 20.7], rows=[0, 2]).std.shape
            (4,)
        """
        fields = given(seq=seq, time=time, rows=rows, matrix=matrix, trajectory=trajectory, calibration=calibration)
        fields |= given(noise_std=noise_std, truth=truth, support=support)
        return self._take(self._setup, {"y": y} | fields | unknown).estimate

    def run(
        self,
        ys: Iterable[ArrayLike],
        *,
        seq: Iterable[int] | None = None,
        time: Iterable[float] | None = None,
        rows: Iterable[ArrayLike] | None = None,
        matrix: Iterable[MatrixLike] | None = None,
        trajectory: Iterable[ArrayLike] | None = None,
        noise_std: Iterable[ArrayLike] | None = None,
        truth: Iterable[ArrayLike] | None = None,
        support: Iterable[ArrayLike] | None = None,
        progress: bool = False,
    ) -> Estimates:
        """Filter a whole recording, as `step` would frame by frame. It goes on from any frames before.

        Args:
            ys: The T frames' measurements, such as an array of shape (T, M).
            seq, time, rows, matrix, trajectory, noise_std, truth, support: As in `step`, but one for each frame.
            progress: Show a progress bar on standard error.

        Returns:
            The stacked estimates. They have `std` if the filter can tell, unless `outputs` was given without it.

        Raises:
            SparseStreamError: If a frame is bad. The message gives its place, and those before it have been taken.

        Example:
            >>> Tracker(3, "select").run([[20.1, 20.5], [19.9]], rows=[[0, 1], [2]]).x.shape
            (2, 3)
        """
        fields = given(seq=seq, time=time, rows=rows, matrix=matrix, trajectory=trajectory, noise_std=noise_std)
        frames = frames_of(ys, self.algorithm if progress else None, truth=truth, support=support, **fields)
        setup = replace(self._setup, outputs=("x", "std") if self._has_std else ("x",))
        return stacked([taken.estimate for taken in self._take_all(setup, frames)], setup.shape, self._has_std)

    def smooth(
        self,
        ys: Iterable[ArrayLike],
        *,
        seq: Iterable[int] | None = None,
        time: Iterable[float] | None = None,
        rows: Iterable[ArrayLike] | None = None,
        matrix: Iterable[MatrixLike] | None = None,
        trajectory: Iterable[ArrayLike] | None = None,
        noise_std: Iterable[ArrayLike] | None = None,
        truth: Iterable[ArrayLike] | None = None,
        support: Iterable[ArrayLike] | None = None,
        progress: bool = False,
    ) -> Estimates:
        """Like `run`, but each estimate also uses the frames after it. It leaves the tracker as `run` would.

        It takes three to eight times as long. Besides what it returns it holds about 512 MiB, or 16 frames if those
        need more, as a long recording is smoothed in stretches that overlap.

        Example:
            >>> nan = float("nan")
            >>> model = {"noise_std": 0.01, "process_std": 1, "initial_std": 10}
            >>> Tracker(1, "select", algorithm="kalman", model=model).smooth([[1], [nan], [3]]).x.round(1).ravel()
            array([1., 2., 3.])
        """
        fields = given(seq=seq, time=time, rows=rows, matrix=matrix, trajectory=trajectory, noise_std=noise_std)
        frames = frames_of(ys, self.algorithm if progress else None, truth=truth, support=support, **fields)
        return stacked(self._smooth(frames), self._setup.shape, self._has_std)

    def forecast(self, steps: float = 1) -> Forecast:
        """Predict the signal `steps` frames after the newest, or so many times `step_seconds`. It changes nothing.

        Raises:
            SparseStreamError: If `steps` is negative, or no frame has measured anything yet.

        Example:
            >>> tracker = Tracker(2, "select")
            >>> _ = tracker.step([20.1, 20.7])
            >>> bool((tracker.forecast(10).std > tracker.forecast(1).std).all())
            True
        """
        with one_blas_thread:
            return engine.forecast(self._setup, self._progress, steps)

    def state(self) -> dict[str, Any]:
        """A copy of what the filter holds, on the N coefficients.

        Returns:
            `mean` of shape (N,), and whichever of `support`, `variance`, `covariance`, `particles` and `weights` the
            filter has. After the first frame, `model` holds the standard deviations as stated or learnt. For a
            default filter, `models` lists its rivals, the leader first: each `name`, `weight` and what it has learnt.

        Example:
            >>> tracker = Tracker(2, "select", model={"noise_std": 0.5})
            >>> _ = tracker.step([1.0, 2.0])
            >>> tracker.state()["model"]["noise_std"]
            0.5
        """
        return copy.deepcopy(engine.describe(self._setup, self._progress))

    @property
    def _has_std(self) -> bool:
        return "std" in (self._setup.spec.outputs or self._setup.filter.outputs)

    def _smooth(self, frames: Iterable[Mapping[str, Any]]) -> list[Estimate]:
        setup = replace(self._setup, outputs=("x", "std") if "std" in self._setup.filter.outputs else ("x",))
        with one_blas_thread:
            return list(smoothed(setup, self._take_all(setup, map(_copied, frames))))

    def _take_all(self, setup: Setup, frames: Iterable[Mapping[str, Any]]) -> Iterator[Taken]:
        for place, fields in enumerate(frames):
            try:
                taken = self._take(setup, fields)
            except SparseStreamError as error:
                raise at_frame(place, error) from error
            yield taken

    def _take(self, setup: Setup, fields: Mapping[str, Any]) -> Taken:
        frame, before = Frame.parse(fields, "bad_frame"), self._progress
        seq = self._next_seq if frame.seq is None else frame.seq
        if seq < self._next_seq:
            raise SparseStreamError("stale_frame", f"seq: expected at least {self._next_seq}, got {seq}")
        setup.admit(frame)
        with one_blas_thread:
            self._progress, estimate = engine.advance(setup, before, frame, seq)
        self._next_seq = seq + 1
        return Taken(frame, engine.elapsed(setup, before, frame, seq)[1], estimate, self._progress)


def _copied(fields: Mapping[str, Any]) -> dict[str, Any]:
    """A caller may refill its buffers while their frames are still held."""
    return {name: each.copy() if isinstance(each, np.ndarray) else each for name, each in fields.items()}
