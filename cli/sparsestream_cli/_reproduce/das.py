"""The simulation of Das and Vaswani (2010), whose filter is `pafimocs`.

The slides give no bound for a "small" coefficient, so the two smallest are the ones removed.
"""

from functools import partial
from itertools import pairwise

import numpy as np

from sparsestream._model.arrays import Array
from sparsestream_cli._reproduce.experiment import Curves, Experiment, Figure, Method, Methods, Quoted, simulate

_N = 200
_S = 20
_CHANGES = 2
_SLIDES = {"sparsity_weight": 0.1, "change_weight": 0.5, "change_off_support": True}
_METHODS = {
    "PaFiMoCS": Method("pafimocs"),
    "PaFiMoCS, the slides' γ and λ": Method("pafimocs", _SLIDES),
    "PF": Method("pf"),
    "PF-MT": Method("pf-mt"),
    "CS": Method("cs", {"refit": False}),
    "mod-CS": Method("mod-cs"),
    "reg-mod-CS": Method("reg-mod-cs"),
    "weighted ℓ1": Method("weighted-l1"),
}
_QUOTED = (
    Quoted("PaFiMoCS", '"attempts to improve upon reg-mod-cs"'),
    *(Quoted(label, '"error is unstable"') for label in ("PF", "PF-MT")),
    *(Quoted(label, '"better but still unstable"') for label in ("mod-CS", "reg-mod-CS", "weighted ℓ1")),
)


def experiments(quick: bool, guests: Methods) -> list[Experiment]:
    frames = 16 if quick else 50
    title = "50×200, 20 non-zeros, 2 changes a frame"
    figure = partial(Figure, title=title, x_label="t", x=range(frames), settling=5)
    missing = tuple(Quoted(label, '"missed support changes accumulate"') for label in ("PF", "PF-MT"))
    figures = (
        figure("nmse", y_label="NMSE", quoted=_QUOTED),
        figure("misses", y_label="misses / support size", log=False, quoted=missing),
        figure("extras", y_label="extras / support size", log=False),
    )
    # NMSE is a ratio of expectations, so every trial is divided by the same mean energy.
    energy = np.mean([np.sum(_signal(np.random.default_rng(k), frames) ** 2, axis=1) for k in range(200)], axis=0)
    return [Experiment(figures, 2 if quick else 50, partial(_trial, _METHODS | guests, frames, energy))]


def _signal(random: np.random.Generator, frames: int) -> Array:
    truth = np.zeros((frames, _N))
    truth[0, 9:105:5] = 5 + np.sqrt(3) * random.standard_normal(_S)
    for last, x in pairwise(truth):
        staying = np.argsort(-np.abs(last))[: _S - _CHANGES]
        support = np.r_[staying, random.choice(np.flatnonzero(last == 0), _CHANGES, replace=False)]
        x[support] = last[support] + random.standard_normal(_S)
    return truth


def _trial(methods: Methods, frames: int, energy: Array, random: np.random.Generator) -> list[Curves]:
    truth = _signal(random, frames)
    matrix = random.standard_normal((50, _N))
    simulation = simulate(random, matrix, truth, 1.0, process_std=1, initial_std=1, initial_mean=truth[0])
    nmse = {}
    misses = {}
    extras = {}
    for label, method in methods.items():
        estimates = simulation.estimates(method)
        supports = [np.flatnonzero(each.x) if each.support is None else each.support for each in estimates]
        hits = np.array([np.count_nonzero(x[support]) for support, x in zip(supports, truth, strict=True)])
        nmse[label] = np.sum(([estimate.x for estimate in estimates] - truth) ** 2, axis=1) / energy
        hits = np.where(np.isnan(nmse[label]), np.nan, hits)
        misses[label] = 1 - hits / _S
        extras[label] = ([len(support) for support in supports] - hits) / _S
    return [nmse, misses, extras]
