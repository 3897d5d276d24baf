"""One channel of a frame through one filter: predict, update, and score the result."""

import dataclasses
import math
import traceback
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sparsestream._filters.base import Filter, SelfTuning
from sparsestream._filters.belief import Belief, marginal_variance, signal_std
from sparsestream._filters.defaults import SparseEp
from sparsestream._filters.problem import Variances
from sparsestream._filters.referee.matrices.overflow import NO_ROWS, without_overflow
from sparsestream._filters.referee.verdict import Health, about_rows, review
from sparsestream._filters.settled import Settled
from sparsestream._model.arrays import Array
from sparsestream._model.errors import SparseStreamError, bad_frame
from sparsestream._model.estimate import Estimate, Forecast
from sparsestream._model.frame import Frame
from sparsestream._operators.base import Measurement
from sparsestream._operators.basis import Dictionary
from sparsestream._solvers.linalg import energy
from sparsestream._tracker.clock import Clock
from sparsestream._tracker.setup import Setup

_LEAST_ENERGY = 1e-290  # of a frame that sets the scale: variances learnt from a fainter one would underflow


class Progress(NamedTuple):
    """All that frames change."""

    seq: int = 0
    """The frame that the states describe."""
    state: Any = None
    """None until a frame has set the scale. It may be `Settled`, which holds the health too, or `Channels`."""
    pilot_state: Any = None
    calibration: Any = None
    """What the operator has learnt of itself."""
    health: Health | None = None
    resumed: Array | None = None
    """The coefficients to start from, in a session that was stored by an earlier revision of its filter."""
    clock: Clock = Clock()
    plan: Any = None
    """What the choice of the next rows goes by, in a session that has one."""

    def unfolded(self) -> "Progress":
        """With the state that the filter itself knows."""
        if type(self.state) is not Settled:
            return self
        state, health = self.state.unfolded()
        return self._replace(state=state, health=health)


def filtered(
    setup: Setup, progress: Progress, frame: Frame, seq: int, steps: float, clock: Clock
) -> tuple[Progress, Estimate]:
    done = _settled_frame(setup, progress, frame, seq, clock) if steps == 1 else None
    return done or _any_frame(setup, progress.unfolded(), frame, seq, steps, clock)


def turned(setup: Setup, progress: Progress) -> Progress:
    return progress if progress.state is None else progress._replace(state=setup.filter._turned(progress.state))


def belief_of(setup: Setup, progress: Progress) -> Belief:
    with np.errstate(all="ignore"):
        return _belief(setup, progress.unfolded())


def check(setup: Setup, frame: Frame) -> None:
    if frame.calibration and setup.operator.calibration_type is not None:  # `measure` takes no reference scan
        frame = frame.model_copy(update={"calibration": None})
    with np.errstate(all="ignore"):
        y = _with_stated_noise(setup, setup.operator.measure(frame), frame)[0].y
        if energy(y) == math.inf:
            raise _too_large(y)


def forecast(setup: Setup, progress: Progress, steps: float) -> Forecast:
    if progress.state is None and progress.resumed is None:
        raise SparseStreamError("not_found", "forecast: expected a frame that measured something, got none yet")
    progress = progress.unfolded()
    try:
        with np.errstate(all="ignore"):
            if progress.state is not None and steps:
                pilot_state, stated = progress.pilot_state, setup.problem.stated
                if setup.pilot is not None and pilot_state is not None:
                    pilot_state = setup.pilot.predict(pilot_state, steps, stated)
                state = _predicted(setup.filter, progress.state, steps, _variances(setup, pilot_state, stated))
                progress = progress._replace(state=state)
            belief = _finite(_belief(setup, progress))
            x, basis = _estimate(setup, progress.seq, belief, None, None).x, setup.operator.basis
            return Forecast(x, signal_std(belief, basis).reshape(x.shape) if "std" in setup.filter.outputs else None)
    except Exception as error:
        message = f"{setup.filter.name} failed to predict so far: {_located(error, setup.filter)}"
        raise SparseStreamError("filter_failed", message) from error


def std(setup: Setup, progress: Progress) -> Array:
    with np.errstate(all="ignore"):
        return signal_std(belief_of(setup, progress), setup.operator.basis).reshape(setup.shape)


def describe(setup: Setup, progress: Progress) -> dict[str, Any]:
    if (progress := progress.unfolded()).state is None:
        prior = _belief(setup, progress)
        return {"support": prior.support, "mean": prior.mean, "variance": prior.variance}
    variances = variances_of(setup, progress)
    model = {
        "noise_std": math.sqrt(variances.noise),
        "process_std": np.sqrt(variances.process),
        "initial_std": np.sqrt(variances.initial),
    }
    if step_seconds := setup.spec.model.step_seconds or progress.clock.step_seconds:
        model["step_seconds"] = step_seconds
    return setup.filter._describe(progress.state) | {"model": model}


def variances_of(setup: Setup, progress: Progress) -> Variances:
    """As stated, or learnt so far."""
    progress = progress.unfolded()
    variances = _variances(setup, progress.pilot_state, setup.problem.stated)
    if isinstance(setup.filter, SelfTuning) and progress.state is not None:
        variances = variances._completed(setup.filter.learnt(progress.state))
    return variances


def _settled_frame(
    setup: Setup, progress: Progress, frame: Frame, seq: int, clock: Clock
) -> tuple[Progress, Estimate] | None:
    """The short way, if the stream has settled and this frame holds no surprise."""
    if not (frame.rows is frame.matrix is frame.noise_std is frame.trajectory is None and frame.calibration is None):
        return None
    if type(settled := progress.state) is not Settled:
        if settled is None or type(setup.filter) is not SparseEp:
            return None
        settled = Settled.of(setup.filter, setup.operator, settled, progress.health)
    if not (done := settled and settled.step(frame.y)):
        return None
    settled, belief, residual, expected_mse = done
    estimate = _estimate(setup, seq, belief, frame.truth, residual)
    estimate.metrics["expected_mse"] = _in_the_signal(setup, belief, expected_mse)
    return Progress(seq, settled, None, None, None, None, clock), estimate


def _any_frame(
    setup: Setup, progress: Progress, frame: Frame, seq: int, steps: float, clock: Clock
) -> tuple[Progress, Estimate]:
    try:
        with np.errstate(all="ignore"):  # the result is checked instead
            last = None if progress.state is None else partial(setup.filter._mean, progress.state)
            measurement, calibration = setup.operator.calibrated(frame, progress.calibration, last)
            measurement, stated = _with_stated_noise(setup, measurement, frame)
            wild = NO_ROWS
            if last and not isinstance(setup.filter, SelfTuning):  # a default judges readings for itself
                measurement, wild = without_overflow(measurement, last)
            progress = Progress() if measurement.afresh else progress
            progress, residual = _filter(setup, progress, measurement, stated, seq, steps)
            progress = progress._replace(calibration=calibration, clock=clock)
            belief = _finite(_belief(setup, progress, "std" in setup.outputs))
            estimate = _estimate(setup, progress.seq, belief, frame.truth, residual)
            if len(wild):
                estimate.warnings.append(about_rows("readings_set_aside", wild))
            if isinstance(setup.filter, SelfTuning):
                progress = _reviewed(setup, setup.filter, progress, belief, measurement, estimate)
    except SparseStreamError:
        raise
    except Exception as error:
        message = f"{setup.filter.name} failed on this frame, and keeps its last state: {_located(error, setup.filter)}"
        raise SparseStreamError("filter_failed", f"{message}. If good frames fail too, reset the session") from error
    return progress, estimate


def _with_stated_noise(setup: Setup, measurement: Measurement, frame: Frame) -> tuple[Measurement, Variances]:
    if frame.noise_std is None:
        return measurement, setup.problem.stated
    measurement, noise = setup.operator.with_noise(measurement, frame)
    return measurement, dataclasses.replace(setup.problem.stated, noise=noise) if noise > 0 else setup.problem.stated


def _reviewed(
    setup: Setup,
    default: SelfTuning[Any, Any],
    progress: Progress,
    belief: Belief,
    seen: Measurement,
    estimate: Estimate,
) -> Progress:
    """Adds the filter's verdict to its estimate. Before any frame, only a stated prior says what error to expect."""
    if progress.state is None:
        expected = _in_the_signal(setup, belief, float(marginal_variance(belief).mean()))
        estimate.metrics["expected_mse"] = expected if math.isfinite(expected) else None
        return progress
    diagnosis = default.diagnose(progress.state, belief)
    health, warnings = review(progress.health, diagnosis, setup.spec.operator.kind, setup.operator.doubt(seen.y))
    estimate.metrics["expected_mse"] = _in_the_signal(setup, belief, diagnosis.expected_mse)
    estimate.warnings.extend(warnings)
    return progress._replace(health=health)


def _in_the_signal(setup: Setup, belief: Belief, expected_mse: float) -> float:
    """From that of the coefficients. An orthonormal basis leaves it as it is."""
    basis = setup.operator.basis
    return float(np.mean(signal_std(belief, basis) ** 2)) if type(basis) is Dictionary else expected_mse


def _filter(
    setup: Setup, progress: Progress, measurement: Measurement, stated: Variances, seq: int, steps: float
) -> tuple[Progress, float | None]:
    """Predict, and update. Also gives the prediction's relative error."""
    y = measurement.y
    size = energy(y)
    if size == math.inf:
        raise _too_large(y)
    is_informative = bool(y.size) and measurement.a.gain > 0
    if progress.state is None:
        has_scale = size > _LEAST_ENERGY or (setup.filter.needs and setup.pilot is None) or not stated._unknown
        if not (is_informative and has_scale):
            return Progress(seq, resumed=progress.resumed), None
    steps = seq if progress.state is None and progress.resumed is None else steps

    pilot_state = None
    if (pilot := setup.pilot) is not None and (is_informative or progress.pilot_state is not None):
        pilot_state = _prior(pilot, progress.pilot_state, measurement, steps, stated, progress.resumed)
        if is_informative:
            pilot_state = pilot.update(pilot_state, measurement, stated)
    if setup.pilot is not None and pilot_state is None:  # its own state was not kept, and this frame cannot start it
        return progress, None
    variances = _variances(setup, pilot_state, stated)

    prior = _prior(setup.filter, progress.state, measurement, steps, variances, progress.resumed)
    state = _returned("update", setup.filter.update(prior, measurement, variances)) if is_informative else prior
    residual = math.sqrt(setup.filter._misfit(prior, state, measurement) / size) if size > 0 else None
    return Progress(seq, state, pilot_state, health=progress.health), residual


def _prior(
    algorithm: Filter[Any, Any],
    state: Any,
    measurement: Measurement,
    steps: float,
    variances: Variances,
    resumed: Array | None,
) -> Any:
    if state is None:
        starting = algorithm
        if resumed is not None:
            problem = dataclasses.replace(algorithm.problem, initial_mean=resumed, has_initial_mean=True)
            starting = type(algorithm)(problem, algorithm.params)
        state = _returned("start", starting.start(measurement, variances))
    return _predicted(algorithm, state, steps, variances) if steps else state


def _predicted(algorithm: Filter[Any, Any], state: Any, steps: float, variances: Variances) -> Any:
    return _returned("predict", algorithm.predict(state, steps, variances))


def _returned(method: str, state: Any) -> Any:
    if state is None:
        raise TypeError(f"{method} must return the state, and returned None")
    return state


def _estimate(setup: Setup, seq: int, belief: Belief, truth: Array | None, residual: float | None) -> Estimate:
    basis = setup.operator.basis
    x = basis.synthesise(belief.mean).reshape(basis.shape)
    x = x.copy() if setup.bounds is None else np.clip(x, *setup.bounds)
    std = signal_std(belief, basis).reshape(basis.shape) if "std" in setup.outputs else None
    metrics = {**errors(*comparable(setup, x, truth)), "residual": residual, **belief.metrics}
    support = None
    if belief.support is not None:
        metrics["support_size"] = len(belief.support)
        support = belief.support.copy() if "support" in setup.outputs else None
    return Estimate(seq, x, support, std, metrics)


def _variances(setup: Setup, pilot_state: Any, stated: Variances) -> Variances:
    return stated if setup.pilot is None or pilot_state is None else stated._completed(setup.pilot.learnt(pilot_state))


def _belief(setup: Setup, progress: Progress, with_errors: bool = True) -> Belief:
    if progress.state is not None:
        belief = (setup.filter.belief if with_errors else setup.filter._belief_without_errors)(progress.state)
        if not isinstance(belief, Belief) or np.shape(belief.mean) != (setup.problem.size,):
            got = f"shape {np.shape(belief.mean)}" if isinstance(belief, Belief) else f"a {type(belief).__name__}"
            raise TypeError(f"belief must return a Belief with a mean of shape ({setup.problem.size},), and gave {got}")
        return belief
    problem = setup.problem
    steps = progress.seq
    variance = problem.transition.move_variance(problem.stated.initial, steps)
    if steps:
        variance = variance + problem.transition.drift(steps) * problem.stated.process
    support = problem.initial_support if "support" in setup.filter.outputs else None
    mean = problem.transition.move(problem.initial_mean, steps) if progress.resumed is None else progress.resumed
    return Belief(mean, support, variance)


def _finite(belief: Belief) -> Belief:
    if not math.isfinite(energy(belief.mean)):
        raise FloatingPointError("its estimate is not finite")
    return belief


def _located(error: Exception, algorithm: Filter[Any, Any]) -> str:
    """With the last line of the filter's own module that ran, as a server's user sees no traceback."""
    module = algorithm.update.__module__
    own = [
        (frame.f_code.co_filename, line)
        for frame, line in traceback.walk_tb(error.__traceback__)
        if frame.f_globals.get("__name__") == module
    ]
    where = f" at {Path(own[-1][0]).name}, line {own[-1][1]}" if own else ""
    return f"{error} ({type(error).__name__}{where})"


def _too_large(y: Array) -> SparseStreamError:
    return bad_frame("y", "values below 1e150", f"{np.abs(y).max():g}")


def comparable(setup: Setup, x: Array, truth: Array | None) -> tuple[Array, Array | None]:
    return (np.abs(x), np.abs(truth)) if truth is not None and setup.operator.hides_phase else (x, truth)


def errors(x: Array, truth: Array | None) -> dict[str, float | None]:
    if truth is None:
        return {"mse": None, "nmse": None}
    x = x.ravel()
    truth = truth.ravel().astype(np.result_type(truth, float), copy=False)
    if math.isnan(energy(truth)):
        known = ~np.isnan(truth)
        x = x[known]
        truth = truth[known]
    error = energy(x - truth)
    size = energy(truth)
    return {"mse": error / x.size if x.size else None, "nmse": error / size if size else None}
