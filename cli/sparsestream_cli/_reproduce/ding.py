"""Section IV of Ding, Chen and Wassell (2015), whose filter is `sf-kf`."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from sparsestream import fit_model
from sparsestream_cli._reproduce.experiment import (
    Curves,
    Experiment,
    Figure,
    Method,
    Methods,
    Quoted,
    Simulation,
    simulate,
    sweep,
    walks,
)
from sparsestream_clients._instruments.stream import gaussian_matrix, shipped

_NODES = 20
_EPOCHS = 1024


def experiments(quick: bool, guests: Methods) -> list[Experiment]:
    frames = 30 if quick else 130
    short = 8 if quick else 130  # frames at each point of a sweep
    trials = 1 if quick else 100
    rounds = (1, 3, 15) if quick else range(1, 16)
    counts = (30, 72) if quick else (20, 30, 40, 50, 60, 72, 90, 110)
    noises = (0.1, 0.4) if quick else (0.05, 0.1, 0.2, 0.3, 0.4, 0.5)
    projections = (50, 150) if quick else (50, 100, 150, 200, 250, 300)
    walk = (Quoted("SF-KF", "0.006"), *(Quoted(label, "above 0.014") for label in ("CSKF", "CS", "IST")))
    intel = (Quoted("SF-KF", "0.0073", 50), *(Quoted(label, "above 0.01", 50) for label in ("CSKF", "CS")))
    lowest, superior, robust = (
        (Quoted("SF-KF", words),) for words in ('"always the lowest"', '"superior to the others"', '"more robust"')
    )
    plans = [
        (
            Figure("walk", "72×256, σ₀ = 0.2", "t", "MSE", range(1, frames + 1), quoted=walk),
            partial(_over_time, guests, frames),
        ),
        (
            Figure("iterations", "72×256, σ₀ = 0.2", "iterations", "MSE", rounds, quoted=lowest),
            partial(_over_rounds, guests, short, rounds),
        ),
        (
            Figure("measurements", "σ₀² M = 3", "M", "MSE", counts, quoted=superior),
            partial(_over_settings, guests, short, [(m, np.sqrt(3 / m)) for m in counts]),
        ),
        (
            Figure("noise", "72×256", "σ₀", "MSE", noises, quoted=robust),
            partial(_over_settings, guests, short, [(72, s) for s in noises]),
        ),
        (
            Figure("intel", "Intel Lab temperatures, σ₀² M = 6", "M", "NSE", projections, quoted=intel),
            partial(_intel, guests, 5 if quick else _NODES, projections),
        ),
    ]
    return [Experiment((figure,), trials, trial) for figure, trial in plans]


def _methods(iterations: int = 100) -> Methods:
    return {
        "SF-KF": Method("sf-kf", {"iterations": iterations}),
        "CSKF": Method("cskf", {"iterations": iterations, "pseudo_noise_std": 200}),
        "CS": Method("cs", {"refit": False}),
        "IST": Method("ist", {"iterations": iterations}),
    }


def _walk(random: np.random.Generator, frames: int, m: int = 72, noise: float = 0.2) -> Simulation:
    truth = walks(random, 3 * random.standard_normal(8), [0] * 8, frames)
    return simulate(random, gaussian_matrix(random, m, 256), truth, noise, process_std=1, initial_std=3)


def _mse(simulation: Simulation, methods: Methods) -> Curves:
    return {label: errors.mean() / 256 for label, errors in simulation.errors_of(methods).items()}


def _over_time(guests: Methods, frames: int, random: np.random.Generator) -> list[Curves]:
    methods = _methods() | {"SF-KF, our default of 5 iterations": Method("sf-kf")} | guests
    return [{label: errors / 256 for label, errors in _walk(random, frames).errors_of(methods).items()}]


def _over_rounds(guests: Methods, frames: int, rounds: Sequence[int], random: np.random.Generator) -> list[Curves]:
    walk = _walk(random, frames)
    points = []
    level = _mse(walk, guests)
    for count in rounds:
        methods = {label: method for label, method in _methods(count).items() if label != "CS"}
        points.append(_mse(walk, methods | {"AMP": Method("amp", {"iterations": count})}) | level)
    return [sweep(points)]


def _over_settings(
    guests: Methods, frames: int, settings: Sequence[tuple[int, float]], random: np.random.Generator
) -> list[Curves]:
    return [sweep([_mse(_walk(random, frames, m, noise), _methods() | guests) for m, noise in settings])]


def _intel(guests: Methods, nodes: int, counts: Sequence[int], random: np.random.Generator) -> list[Curves]:
    """A node is a frame. Q is fitted on the other nodes; the filters start from CS, with P₀ = 100 Q."""
    readings = shipped("intel_lab.npz", "centidegrees")[:, :_EPOCHS] / 100
    points = []
    training = [{"truth": truth} for truth in readings[_NODES:]]
    fitted = fit_model({"shape": _EPOCHS, "basis": "dct"}, "dense", training, threshold=0, per_coefficient=True)
    process = fitted["process_std"]
    for m in counts:
        matrix = gaussian_matrix(random, m, _EPOCHS)
        network = replace(simulate(random, matrix, readings[:nodes], np.sqrt(6 / m)), basis="dct")
        first = network.tracker(_methods()["CS"]).step(network.y[0]).x
        network.model.update(initial_mean=first, process_std=process, initial_std=10 * process)
        energy = np.sum(network.truth**2, axis=1)
        points.append(
            {label: np.mean(errors / energy) for label, errors in network.errors_of(_methods() | guests).items()}
        )
    return [sweep(points)]
