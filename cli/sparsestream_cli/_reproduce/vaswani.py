"""Section 4 of Vaswani (2008), whose filter is `kf-cs`. The paper's MSE is a sum over entries."""

from functools import partial

import numpy as np

from sparsestream_cli._reproduce.experiment import Curves, Experiment, Figure, Method, Methods, Quoted, simulate, walks
from sparsestream_clients._instruments.stream import gaussian_matrix

_FRAMES = 10
_UNKNOWN_START = {8: '"almost equally well" as a known one', 16: "", 25: '"degraded more" than a known one'}
_QUOTED = (
    Quoted("CS", '"much higher MSE than KF-CS"'),
    Quoted("full Kalman filter", '"its error blows up"'),
    Quoted("genie", '"the MMSE estimate"'),
)


def experiments(quick: bool, guests: Methods) -> list[Experiment]:
    return [
        Experiment(
            (
                Figure(
                    f"s{s}",
                    f"{s} non-zeros, of which two join at t = 5",
                    "t",
                    "E |x − estimate|²",
                    range(1, _FRAMES + 1),
                    quoted=(Quoted("KF-CS, unknown first support", unknown), *_QUOTED),
                ),
            ),
            4 if quick else 100,
            partial(_trial, guests, s),
        )
        for s, unknown in _UNKNOWN_START.items()
    ]


def _trial(guests: Methods, s: int, random: np.random.Generator) -> list[Curves]:
    matrix = gaussian_matrix(np.random.default_rng(0), 72, 256)  # the paper keeps one matrix for all trials
    truth = walks(random, 3 * random.standard_normal(s), [0] * (s - 2) + [4, 4], _FRAMES)
    simulation = simulate(random, matrix, truth, np.sqrt(s / 72) / 3, process_std=1, initial_std=3)
    dantzig = {"program": "dantzig", "penalty": np.sqrt(2 * np.log(256)) * simulation.model["noise_std"]}
    methods = {
        "KF-CS, unknown first support": Method("kf-cs"),
        "KF-CS, known first support": Method("kf-cs", {"initial_support": np.flatnonzero(truth[0])}),
        "CS": Method("cs", dantzig),
        "full Kalman filter": Method("kalman"),
        "genie": Method("genie"),
    }
    return [simulation.errors_of(methods | guests)]
