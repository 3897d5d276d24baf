"""Section 5 of Kanevsky et al. (2010), whose filter is `cskf-krylov`: one frame of a constant signal.

The paper gives no amplitudes, noise or P₀. The first two are from Carmi et al., whom it follows. Only P₀ / σ²
matters, and P₀ is made wide enough for 1000 iterations to converge at σ = 800.
"""

from functools import partial

import numpy as np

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
)

_NOISE = 0.01
_PRIOR_STD = 15.0
_SIGMAS = (100, 200, 300, 400, 500, 600, 700, 800)
_INDICES = (0.25, 0.5, 1.0, 1.5, 2.0)
_INDEX_AXES = "recovery index, s log(n) / m", "|z − estimate|² / |z|²"
_IDEAL = "ideal normalised error (22)"
_METHODS = {
    "CSKF, Cholesky": Method("cskf", {"iterations": 1000}),
    "CSKF, Krylov": Method("cskf-krylov", {"iterations": 1000}),
}


def experiments(quick: bool, guests: Methods) -> list[Experiment]:
    quoted = (Quoted("CSKF", "443", 100), Quoted("CSKF", "15", 800))
    faster = (Quoted("CSKF, Krylov", 'a "prominent advantage"'),)
    alike = (Quoted("CSKF, Krylov", '"does not significantly affect" it'),)
    sigma = Figure("sigma", "72×256, 1000 pseudo-measurements", "σ", _IDEAL, _SIGMAS, quoted=quoted)
    sizes = (128, 256, 512) if quick else (256, 512, 1024, 2048, 4096, 6144)
    timing = Figure("time", "One frame, with m = n / 2 and s = n / 12", "n", "seconds", sizes, quoted=faster)
    found = [Experiment((sigma,), 2 if quick else 20, partial(_over_sigma, guests))]
    for n, trials in [(256, 1)] if quick else [(1024, 5), (6144, 1)]:
        figure = Figure(f"index-{n}", f"{n // 2}×{n}", *_INDEX_AXES, _INDICES, quoted=alike)
        found.append(Experiment((figure,), trials, partial(_over_index, _METHODS | guests, n)))
    return [*found, Experiment((timing,), 1, partial(_over_size, _METHODS | guests, sizes))]


def _frame(random: np.random.Generator, m: int, n: int, s: int) -> Simulation:
    truth = np.zeros((1, n))
    truth[0, random.choice(n, s, replace=False)] = random.uniform(-10, 10, s)
    matrix = random.standard_normal((m, n)) / np.sqrt(m)
    return simulate(random, matrix, truth, _NOISE, process_std=0, initial_std=_PRIOR_STD)


def _over_sigma(guests: Methods, random: np.random.Generator) -> list[Curves]:
    frame = _frame(random, 72, 256, 10)
    ideal = np.minimum(frame.truth**2, _NOISE**2).sum()
    cskf = [frame.errors(Method("cskf", {"iterations": 1000, "pseudo_noise_std": sigma}))[0] for sigma in _SIGMAS]
    level = {label: np.full(len(_SIGMAS), error / ideal) for label, error in frame.errors_of(guests).items()}
    return [{"CSKF": np.array(cskf) / ideal} | level]


def _over_index(methods: Methods, n: int, random: np.random.Generator) -> list[Curves]:
    points = []
    for index in _INDICES:
        frame = _frame(random, n // 2, n, round(index * (n // 2) / np.log(n)))
        points.append({label: error[0] / np.sum(frame.truth**2) for label, error in frame.errors_of(methods).items()})
    return [sweep(points)]


def _over_size(methods: Methods, sizes: tuple[int, ...], random: np.random.Generator) -> list[Curves]:
    points = []
    for n in sizes[0], *sizes:  # the first run only loads the kernels
        frame = _frame(random, n // 2, n, n // 12)
        points.append({label: frame.estimates(m)[0].latency_ms["compute"] / 1e3 for label, m in methods.items()})
    return [sweep(points[1:])]
