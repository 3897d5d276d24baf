"""Smooths a recording of any length in stretches that overlap, each by the method that suits its filter."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from sparsestream._filters.defaults import FieldKf, ImageKf
from sparsestream._filters.papers.kalman import Kalman
from sparsestream._model.errors import bad_session
from sparsestream._model.estimate import Estimate
from sparsestream._model.limits import MIB
from sparsestream._model.matrices import stored_entries
from sparsestream._tracker import engine, filtering
from sparsestream._tracker.channels.stream import of_channel
from sparsestream._tracker.hindsight.blocks import refined
from sparsestream._tracker.hindsight.lines import with_lines
from sparsestream._tracker.hindsight.passes import Smoothed, Taken, backward, forward, there_and_back, weighed
from sparsestream._tracker.hindsight.rts import MOST_JOINT, rauch_tung_striebel
from sparsestream._tracker.setup import Setup

_MEMORY = 512 * MIB  # for a stretch
_COPIES = 24  # of a signal, for each frame of a stretch
_SHORTEST = 16  # frames
_OVERLAP = 8  # one part in so many of a stretch, at each end, only informs the rest


def smoothed(setup: Setup, causal: Iterable[Taken]) -> Iterator[Estimate]:
    """`setup` has `std` among its outputs, if its filter has any."""
    if _keeps_states(setup) and "std" not in setup.outputs:
        raise bad_session("model.transition", f"none, as {setup.filter.name} has no variances to smooth by", "one")
    if setup.problem.transition.is_matrix and setup.problem.size > MOST_JOINT:
        raise bad_session("model.transition", f"a number, to smooth over {MOST_JOINT} coefficients", "a matrix")
    stretch: list[Taken] = []
    done = held = 0
    for taken in causal:
        if held > _MEMORY and len(stretch) >= _SHORTEST:
            overlap = len(stretch) // _OVERLAP
            yield from _estimates(setup, stretch)[done:-overlap]
            stretch, done = stretch[-2 * overlap :], overlap
            held = sum(_bytes(setup, each) for each in stretch)
        if stretch and not _keeps_states(setup):
            stretch[-1] = stretch[-1]._replace(progress=engine.Progress())
        stretch.append(taken)
        held += _bytes(setup, taken)
    yield from _estimates(setup, stretch)[done:] if stretch else ()


def _keeps_states(setup: Setup) -> bool:
    return type(setup.filter) is Kalman or not setup.problem.transition.is_identity


def _bytes(setup: Setup, taken: Taken) -> int:
    frame = taken.frame
    matrix = 0 if frame.matrix is None else stored_entries(frame.matrix).nbytes
    state = setup.memory(0) if _keeps_states(setup) else 0
    return _COPIES * taken.estimate.x.nbytes + 4 * frame.y.nbytes + 3 * matrix + state + 4096


def _estimates(setup: Setup, stretch: Sequence[Taken]) -> list[Estimate]:
    x, std, warnings = _smoothed(setup, stretch)
    estimates = []
    for place, (frame, _, causal, _) in enumerate(stretch):
        own = x[place] if setup.bounds is None else np.clip(x[place], *setup.bounds)
        metrics = causal.metrics | filtering.errors(*filtering.comparable(setup, own, frame.truth))
        if std is not None and "expected_mse" in metrics:
            metrics["expected_mse"] = float(np.mean(std[place] ** 2))
        own_std = None if std is None else std[place]
        estimates.append(replace(causal, x=own, std=own_std, metrics=metrics, warnings=warnings[place]))
    return estimates


def _smoothed(setup: Setup, stretch: Sequence[Taken]) -> Smoothed:
    last = stretch[-1].progress
    if last.state is None or len(stretch) == 1:
        return Smoothed.of([each.estimate for each in stretch])
    if setup.channels and (_keeps_states(setup) or type(setup.filter) is FieldKf):
        return _by_channel(setup, stretch)
    if _keeps_states(setup):
        return rauch_tung_striebel(setup, stretch)
    if type(setup.filter) is FieldKf:
        return with_lines(setup, stretch)
    return _film(setup, stretch) if type(setup.filter) is ImageKf else there_and_back(setup, last, stretch)


def _by_channel(setup: Setup, stretch: Sequence[Taken]) -> Smoothed:
    def own(taken: Taken, k: int) -> Taken:
        estimate, state = taken.estimate, taken.progress.state
        estimate = replace(estimate, x=estimate.x[..., k], std=np.asarray(estimate.std)[..., k])
        return Taken(of_channel(taken.frame, k), taken.steps, estimate, state.parts[k] if state else taken.progress)

    parts = [_smoothed(setup.of_a_channel, [own(each, k) for each in stretch]) for k in range(setup.channels)]
    x, std = (np.stack(each, axis=-1) for each in zip(*(part[:2] for part in parts), strict=True))
    return Smoothed(x, std, [each.estimate.warnings for each in stretch])


def _film(setup: Setup, stretch: Sequence[Taken]) -> Smoothed:
    """Backward from a cold start. It learns in a few frames, and would take readings that it knew for perfect ones."""
    last, causal = stretch[-1].progress, Smoothed.of([each.estimate for each in stretch])
    last = last.state.parts[0] if setup.channels else last
    cold = engine.Progress(calibration=last.calibration)
    if last.calibration is not None:  # the first pictures had other coil maps, and so another phase
        causal = forward(setup, cold, stretch)[1]
    x, std, warnings = weighed(causal, backward(setup, cold, stretch)[1], power=2)
    assert std is not None
    noise = filtering.variances_of(setup.of_a_channel, last).noise
    # Blocks suit the scenes that the lead suits. They would blur what a challenger has found, such as lone pixels.
    share = setup.filter.standings(last.state)[0]["weight"]  # type: ignore[attr-defined]
    for k in [*range(setup.channels)] or [None]:
        frames = (each.frame if k is None else of_channel(each.frame, k) for each in stretch)
        measurements = [setup.operator.calibrated(each, last.calibration, None)[0] for each in frames]
        own = np.s_[:] if k is None else np.s_[..., k]
        x[own] += share * (refined(x[own], std[own], measurements, noise) - x[own])
    return Smoothed(x, std, warnings)
