"""Runs experiments, and writes each figure as a picture and as CSV."""

import csv
import itertools
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure as Picture

from sparsestream_cli._reproduce.experiment import AUTO, ENTRANT, Curves, Experiment, Figure
from sparsestream_clients._defaults import COLOURS

_MARKERS = "osD^v<>P"


def averaged(experiment: Experiment, seed: int, tick: Callable[[], None]) -> Iterator[tuple[Figure, Curves]]:
    trials = []
    for trial in range(experiment.trials):
        trials.append(experiment.trial(np.random.default_rng([seed, trial, 1])))
        tick()
    for figure, curves in zip(experiment.figures, zip(*trials, strict=True), strict=True):
        yield figure, {label: np.mean([trial[label] for trial in curves], axis=0) for label in curves[0]}


def beside_the_paper(figure: Figure, curves: Curves) -> Iterator[tuple[str, str, str, str]]:
    """For each curve, wherever the paper quotes one: the place, the curve's label, the paper's value, and ours."""
    said = {(label, x): paper for label, paper, x in figure.quoted}
    for x in dict.fromkeys([x for _, x in said] or [None]):
        span = f"{figure.x[figure.settling]} to {figure.x[-1]}, mean" if x is None else x
        for label, curve in curves.items():
            ours = curve[figure.settling :].mean() if x is None else curve[figure.x.index(x)]
            place = f"{figure.name}, {figure.x_label.partition(',')[0]} = {span}"
            yield place, label, said.get((label, x), ""), "failed" if np.isnan(ours) else f"{ours:.3g}"


def save(figure: Figure, curves: Curves, stem: Path) -> None:
    with stem.with_suffix(".csv").open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([[figure.x_label, *curves], *zip(figure.x, *curves.values(), strict=True)])
    picture = Picture(figsize=(8.5, 4.4), layout="constrained")
    axes = picture.subplots()
    for (label, values), colour, marker in zip(curves.items(), itertools.cycle(COLOURS), itertools.cycle(_MARKERS)):
        if label in AUTO:
            axes.plot(figure.x, values, "k--", label=label)
        else:
            every = max(len(values) // 12, 1)
            line = ":" if label.startswith(ENTRANT) else "-"
            axes.plot(figure.x, values, line, label=label, color=colour, marker=marker, markersize=4, markevery=every)
    axes.set(
        title=figure.title,
        xlabel=figure.x_label,
        ylabel=figure.y_label,
    )
    if figure.log:
        axes.set_yscale("log", nonpositive="mask")
    axes.grid(alpha=0.3)
    picture.legend(loc="outside right upper", frameon=False, fontsize="small")
    picture.savefig(stem.with_suffix(".png"), dpi=130)
