"""Ordinary linear problems from many fields, each with its textbook method. All are simulated.

Few are sparse. The textbook method is given its best setting, found with the truth, as no user could find it.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, optimize, signal

from sparsestream import Estimates, Tracker

Random = np.random.Generator
Method = Callable[[np.ndarray, np.ndarray], Iterator[np.ndarray]]
"""From the matrix, or one for each frame, and the readings, to the estimates at each of several settings."""


class Problem(NamedTuple):
    matrix: np.ndarray
    """(M, N), or (T, M, N) with one for each frame."""
    ys: np.ndarray
    truth: np.ndarray
    textbook: Method
    options: dict[str, Any] | None = None

    def tracker(self) -> Tracker:
        operator = self.matrix if self.matrix.ndim == 2 else "dense"
        return Tracker(self.truth.shape[1], operator, **self.options or {})

    def run(self, tracker: Tracker | None = None) -> Estimates:
        own = self.matrix if self.matrix.ndim == 3 else None
        return (tracker or self.tracker()).run(self.ys, matrix=own, truth=self.truth)

    def mse(self, x: np.ndarray) -> float:
        """Over the second half of the frames."""
        return float(np.mean((x - self.truth)[len(x) // 2 :] ** 2))

    def gain(self, run: Estimates) -> float:
        """In dB, over the textbook method."""
        return float(10 * np.log10(min(map(self.mse, self.textbook(self.matrix, self.ys))) / self.mse(run.x)))

    def bias(self, run: Estimates) -> float:
        """In dB, of the expected error over the true one."""
        return float(10 * np.log10(run.metrics["expected_mse"][len(run.x) // 2 :].mean() / self.mse(run.x)))


def unreliable_share(run: Estimates) -> float:
    """Of the second half of the estimates."""
    late = run.warnings[len(run.x) // 2 :]
    return float(np.mean([any(each["code"] == "unreliable" for each in frame) for frame in late]))


def _running_means(x: np.ndarray) -> Iterator[np.ndarray]:
    for keep in 0, 0.5, 0.8:
        yield x[0] + signal.lfilter([1 - keep], [1, -keep], x - x[0], axis=0)


def tikhonov(a: np.ndarray, ys: np.ndarray) -> Iterator[np.ndarray]:
    """Each frame alone, with a penalty on the entries, their differences or their curvature; and running means."""
    gram, right = a.mT @ a, (ys[:, None] @ a).mT
    for order in range(3):
        rough = np.diff(np.eye(a.shape[-1]), order, axis=0)
        for weight in np.mean(gram.diagonal(0, -1, -2)) * 10.0 ** np.arange(-5, 4):
            yield from _running_means((np.linalg.inv(gram + weight * rough.T @ rough) @ right)[..., 0])


def kalman(a: np.ndarray, ys: np.ndarray) -> Iterator[np.ndarray]:
    """A random walk with equal steps, in the information form, at each ratio of step to noise."""
    identity = np.eye(a.shape[-1]) / np.mean(a**2)
    for step in 10.0 ** np.arange(-7, 4):
        x, covariance = np.zeros((len(ys) + 1, a.shape[-1])), 1e6 * identity
        for t, y in enumerate(ys):
            rows = a if a.ndim == 2 else a[t]
            covariance = np.linalg.inv(np.linalg.inv(covariance + step * identity) + rows.T @ rows)
            x[t + 1] = x[t] + covariance @ rows.T @ (y - rows @ x[t])
        yield x[1:]


def non_negative(a: np.ndarray, ys: np.ndarray) -> Iterator[np.ndarray]:
    return _running_means(np.array([optimize.nnls(a, y, maxiter=50 * a.shape[1])[0] for y in ys]))


def lasso(a: np.ndarray, ys: np.ndarray) -> Iterator[np.ndarray]:
    for share in 0.1, 0.02, 0.004:
        params = {"penalty": share * float(np.median(np.abs(ys @ a).max(axis=1))), "refit": False}
        tracker = Tracker(a.shape[1], a, algorithm="cs", params=params, model={"noise_std": 1})
        yield from _running_means(tracker.run(ys).x)


def with_intercept(method: Method) -> Method:
    return lambda a, ys: method(a - a.mean(axis=0), ys - ys.mean(axis=1, keepdims=True))


def _drift(random: Random, frames: int, count: int, keep: float = 0.99) -> np.ndarray:
    """Autoregressions of unit variance."""
    steps = random.standard_normal((frames, count))
    steps[1:] *= np.sqrt(1 - keep**2)
    return np.asarray(signal.lfilter([1], [1, -keep], steps, axis=0))


def _read(random: Random, a: np.ndarray, truth: np.ndarray, snr_db: float, textbook: Method) -> Problem:
    clean = (a @ truth[..., None])[..., 0]
    noise = np.sqrt(np.mean(clean**2)) / 10 ** (snr_db / 20)
    return Problem(a, clean + noise * random.standard_normal(clean.shape), truth, textbook)


def _bells(places: np.ndarray, centres: np.ndarray, width: float | np.ndarray) -> np.ndarray:
    return np.asarray(np.exp(-0.5 * ((places[:, None] - centres) / width) ** 2))


def _peaks(random: Random, frames: int, n: int, count: int, keep: float = 0.99) -> np.ndarray:
    truth = np.zeros((frames, n))
    truth[:, random.choice(n, count, replace=False)] = _drift(random, frames, count, keep)
    return truth


def _sparse(random: Random, frames: int = 50) -> Problem:
    return _read(random, random.standard_normal((48, 128)), _peaks(random, frames, 128, 5), 35, lasso)


def unmixing(random: Random) -> Problem:
    """Eight overlapping spectra, whose amounts rise and decay as in a chain of reactions."""
    places, t = np.linspace(0, 1, 200), np.linspace(0, 4, 120)[:, None]
    a = sum(random.uniform(0.3, 1, 8) * _bells(places, random.random(8), random.uniform(0.05, 0.15, 8)) for _ in "abc")
    rising = np.exp(-t * random.uniform(1, 3, 8)) * (random.random(8) < 0.5)
    return _read(random, np.asarray(a), np.abs(np.exp(-t * random.uniform(0.1, 1, 8)) - rising), 35, non_negative)


def echo_path(random: Random) -> Problem:
    """A room's 32 decaying taps, from 8 samples of a coloured sound in each frame."""
    sound = _drift(random, 8 * 200 + 31, 1, 0.8)[:, 0]
    a = np.lib.stride_tricks.sliding_window_view(sound, 32)[:, ::-1].reshape(200, 8, 32)
    return _read(random, a, _drift(random, 200, 32, 0.9998) * np.exp(-np.arange(32) / 10), 30, kalman)


def power_grid(random: Random) -> Problem:
    """29 bus angles from 45 line flows and 15 injections, while the loads swell and ebb together."""
    ends = [(bus, random.integers(bus)) for bus in range(1, 30)] + [random.choice(30, 2, False) for _ in range(16)]
    lines = np.array([np.eye(30)[start] - np.eye(30)[end] for start, end in ends])[:, 1:]
    flows = random.uniform(2, 20, (45, 1)) * lines
    injections = lines.T @ flows
    loads = np.outer(1 + 0.3 * np.sin(np.arange(200) / 30), random.standard_normal(29))
    angles = np.linalg.solve(injections, (loads + 0.05 * _drift(random, 200, 29, 0.9)).T).T
    return _read(random, np.vstack([flows, injections[:15]]), angles, 30, kalman)


def tides(random: Random) -> Problem:
    """A mean level and six constituents that never change, from one reading an hour."""
    phases = 2 * np.pi * np.arange(800)[:, None] / [12.42, 12, 12.66, 23.93, 25.82, 6.21]
    a = np.c_[np.ones(800), np.cos(phases), np.sin(phases)][:, None]
    sizes = np.r_[4, random.standard_normal(12) * np.tile([1, 0.35, 0.2, 0.15, 0.1, 0.05], 2)]
    return _read(random, a, np.tile(sizes, (800, 1)), 32, kalman)


def drifting_weights(random: Random) -> Problem:
    """A regression on eight inputs, from one example in each frame."""
    return _read(random, random.standard_normal((600, 1, 8)), _drift(random, 600, 8, 0.9997), 22, kalman)


def traffic(random: Random) -> Problem:
    """90 flows from the counts on 36 links. They leave most of it open."""
    a = 1.0 * (random.random((36, 90)) < 0.12)
    a[random.integers(36, size=90), np.arange(90)] = 1
    return _read(random, a, np.exp(0.6 * random.standard_normal(90) + 0.15 * _drift(random, 60, 90, 0.9)), 40, tikhonov)


def gravity(random: Random) -> Problem:
    """Two buried blocks, from 40 stations on the surface."""
    places = np.linspace(0, 1, 120)
    a = (0.12**2 + (np.linspace(0, 1, 40)[:, None] - places) ** 2) ** -1.5
    blocks = np.array([np.abs(places - 0.3) < 0.1, np.abs(places - 0.7) < 0.15])
    return _read(random, a, ([1, 0.6] + 0.2 * _drift(random, 60, 2)) @ blocks, 45, tikhonov)


def calcium(random: Random) -> Problem:
    """A neuron's spikes under a slow decay, with a new stretch of time in each frame."""
    a = linalg.toeplitz(0.92 ** np.arange(100), np.eye(100)[0])
    return _read(random, a, (random.random((40, 100)) < 0.04) * random.uniform(0.5, 1.5, (40, 100)), 17, non_negative)


def ranging(random: Random) -> Problem:
    """A car's place and its clock, from seven satellites."""
    turn, rise = random.uniform(0, 2 * np.pi, 7) + np.arange(200)[:, None] / 1000, random.uniform(0.2, 1.3, 7)
    a = np.stack(np.broadcast_arrays(np.cos(rise) * np.cos(turn), np.cos(rise) * np.sin(turn), np.sin(rise), 1.0), -1)
    velocity = [15, 5, 0.2, 30] + _drift(random, 200, 4) * [4, 4, 0.3, 0.1]
    return _read(random, a, velocity.cumsum(axis=0) + np.array([0, 0, 100, 3e4]), 80, kalman)


def yield_curve(random: Random) -> Problem:
    """60 forward rates, from 12 swaps a day of changing maturities."""
    years, months = np.arange(60) / 12 + 0.1, random.integers(1, 61, (100, 12, 1))
    slope = (1 - np.exp(-years)) / years
    rates = ([4, -2, 1] + 0.4 * _drift(random, 100, 3)) @ [np.ones(60), slope, slope - np.exp(-years)]
    return _read(random, (np.arange(60) < months) / months, rates, 44, tikhonov)


def unrelated_curves(random: Random) -> Problem:
    """A smooth curve under a blur, which owes nothing to the one before."""
    places = np.linspace(0, 1, 80)
    curves = random.standard_normal((60, 12)) / np.arange(1, 13) @ np.cos(np.pi * np.outer(range(12), places))
    return _read(random, _bells(np.linspace(0, 1, 30), places, 0.05), curves, 25, tikhonov)


def peaks_on_a_background(random: Random) -> Problem:
    background = 1 + _bells(np.linspace(0, 1, 128), 0.3 + 0.1 * _drift(random, 50, 1)[:, 0], 0.2).T
    return _read(random, random.standard_normal((56, 128)), 3 * _peaks(random, 50, 128, 4) + background, 40, tikhonov)


def sliding_on_a_background(random: Random) -> Problem:
    return (problem := sliding_peaks(random))._replace(
        ys=problem.ys + problem.matrix.sum(axis=1), truth=problem.truth + 1, textbook=tikhonov
    )


def sliding_peaks(random: Random) -> Problem:
    """Three peaks under a blur, each shared between the two cells that it lies between."""
    places = np.array([20, 50, 85]) + np.outer(range(50), random.uniform(0.2, 0.5, 3))
    truth = np.maximum(1 - np.abs(np.arange(120) - places[..., None]), 0).sum(axis=1)
    return _read(random, _bells(np.arange(0, 120, 2), np.arange(120), 2.5), truth, 35, lasso)


def compressible(random: Random) -> Problem:
    """Sizes that fall as a power law, in no order, with new values in each frame."""
    truth = random.standard_normal((30, 128)) * random.permutation(np.arange(1, 129) ** -1.0)
    return _read(random, random.standard_normal((48, 128)), truth, 40, lasso)


def dark_level(random: Random) -> Problem:
    """A sparse signal, with the same offset in every reading."""
    return (problem := _sparse(random))._replace(ys=problem.ys + 0.7, textbook=with_intercept(lasso))


def shared_drift(random: Random) -> Problem:
    """Ten forces through 24 bridges, whose common zero wanders."""
    problem = _read(random, random.standard_normal((24, 10)), _drift(random, 80, 10), 40, with_intercept(kalman))
    return problem._replace(ys=problem.ys + 2 * _drift(random, 80, 1, 0.5))


def flicker(random: Random) -> Problem:
    """A slow signal under a lamp that wavers by a fifth, from 8 new readings of its 40 entries in each frame."""
    truth = _drift(random, 120, 40, 0.9995) * (1 + 0.2 * random.standard_normal((120, 1)))
    return _read(random, random.standard_normal((120, 8, 40)), truth, 30, kalman)


def glitches(random: Random) -> Problem:
    return (problem := _sparse(random))._replace(ys=problem.ys + 10 * (random.random(problem.ys.shape) < 0.01))


def uneven_channels(random: Random) -> Problem:
    problem = _sparse(random, 80)
    return problem._replace(ys=problem.ys + np.geomspace(0.01, 1, 48) * random.standard_normal(problem.ys.shape))


def interpolated_channels(random: Random) -> Problem:
    """Two dead channels are replaced by the mean of their neighbours, in the matrix and the readings alike."""
    problem = _read(random, random.standard_normal((20, 64)), _peaks(random, 60, 64, 3), 25, lasso)
    mending = np.eye(20)
    mending[[3, 11]] = (mending[[2, 10]] + mending[[4, 12]]) / 2
    return problem._replace(matrix=mending @ problem.matrix, ys=problem.ys @ mending.T)


def rounding(random: Random) -> Problem:
    """A sparse signal that hardly moves, through a converter whose error is therefore nearly the same in each frame."""
    truth = _peaks(random, 60, 128, 5, 0.99999)
    problem = _read(random, random.standard_normal((48, 128)), truth, 50, lasso)
    step = problem.ys.std() / 6
    return problem._replace(ys=np.round(problem.ys / step) * step)


def louder(random: Random) -> Problem:
    """The noise grows tenfold in the middle."""
    problem = _sparse(random)
    return problem._replace(ys=problem.ys + np.outer(np.arange(50) >= 25, 0.4) * random.standard_normal((50, 48)))


def cut(random: Random) -> Problem:
    """A smooth signal gives way to a sparse one in the middle."""
    truth = _peaks(random, 50, 128, 5)
    truth[:25] = _drift(random, 25, 3) @ np.cos(np.outer(range(3), np.linspace(0, 3, 128)))
    return _read(random, random.standard_normal((48, 128)), truth, 50, lasso)


def understated_noise(random: Random) -> Problem:
    """The session states a third of the noise that there is."""
    problem = _read(random, random.standard_normal((40, 8)), _drift(random, 60, 8), 20, kalman)
    return problem._replace(options={"model": {"noise_std": problem.ys.std() / 30}})


PROBLEMS = {
    make.__name__.replace("_", " "): make
    for make in (
        *(unmixing, echo_path, power_grid, tides, drifting_weights, traffic, gravity, calcium, ranging, yield_curve),
        *(unrelated_curves, peaks_on_a_background, sliding_peaks, sliding_on_a_background, compressible),
        *(dark_level, shared_drift, flicker, glitches, uneven_channels, interpolated_channels, rounding, louder, cut),
        understated_noise,
    )
}
