"""The numerical study of Carmi, Gurfil and Kanevsky (2008), whose filter is `cskf`."""

from functools import partial

import numpy as np

from sparsestream_cli._reproduce.experiment import Curves, Experiment, Figure, Method, Methods, Quoted, simulate, walks
from sparsestream_clients._instruments.stream import gaussian_matrix

_COUNTS = 50, 100, 200, 300
_UNIFORM_STD = 10 / np.sqrt(3)  # the paper gives no P₀, so it is that of the signal's first values


def experiments(quick: bool, guests: Methods) -> list[Experiment]:
    frames = 16 if quick else 50
    trials = 2 if quick else 50
    kalman = {"plain Kalman filter": Method("kalman")}
    falling = tuple(map(Quoted, _cskf(*_COUNTS), ("highest", "second", "third", "lowest")))
    moving = (*falling[:-1], Quoted(falling[-1].label, 'lowest; "slightly higher" than static'))
    adapting = tuple(Quoted(label, '"adapts to changes in the support"') for label in _cskf(100, 200))
    useless = (Quoted("plain Kalman filter", '"useless"'),)
    cases = [
        ("static", "A constant signal", 0.0, 0.001, 0, _cskf(*_COUNTS), falling),
        ("dynamic", "A random walk", 1.0, 0.01, 0, _cskf(*_COUNTS), moving),
        ("sudden", "Four coefficients join at k = 10", 1.0, 0.01, 4, _cskf(100, 200), adapting),
        ("kalman", "Without pseudo-measurements", 1.0, 0.01, 0, kalman | _cskf(200), useless),
    ]
    return [
        Experiment(
            (Figure(name, title, "k", "E |z − estimate|²", range(frames), quoted=quoted, settling=5),),
            trials,
            partial(_trial, frames, step, noise, added, methods | guests),
        )
        for name, title, step, noise, added, methods, quoted in cases
    ]


def _cskf(*counts: int) -> Methods:
    return {f"CSKF, {n} iterations": Method("cskf", {"iterations": n, "pseudo_noise_std": 200}) for n in counts}


def _trial(
    frames: int, step: float, noise: float, added: int, methods: Methods, random: np.random.Generator
) -> list[Curves]:
    truth = walks(random, random.uniform(-10, 10, 10 + added), [0] * 10 + [10] * added, frames, step)
    matrix = gaussian_matrix(random, 72, 256)
    return [simulate(random, matrix, truth, noise, process_std=step, initial_std=_UNIFORM_STD).errors_of(methods)]
