"""What each ingredient of a default filter earns: the dB that every stream loses without it.

An ingredient is taken out by the value of a hyperparameter that switches it off.
"""

import argparse
import math
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

import unfriendly
from sparsestream._filters.image_kf import hyperparameters as image_kf


class Study(NamedTuple):
    constants: ModuleType
    trials: Callable[[int], dict[str, unfriendly.Trial]]
    without: dict[str, dict[str, Any]]


def _for_every_scan(**settings: float) -> dict[str, Any]:
    return {name: getattr(image_kf, name)._replace(**settings) for name in ("ONE_VIEW", "COILS", "MIXED", "PIXELS")}


STUDIES = {
    "image-kf": Study(
        image_kf,
        unfriendly.pictures,
        {
            "total variation": {"EDGE_WEIGHT": 0, "FIRST_EDGE_WEIGHT": 0},
            "sparing strong edges": _for_every_scan(strong_edge=math.inf),
            "steering its weight": _for_every_scan(edge_leeway=1),
            "smooth change": _for_every_scan(smoothness=0),
            "the motion map": {"STILL": 1e9},
            "optical flow": {"LEAST_FLOW": math.inf},
            "return to the average": {"LEAST_KEEP": 1},
            "full noise when averaging": {"AVERAGING": 1e-12},
            "ℓ1 for dark scenes": _for_every_scan(sparsity_weight=0),
            "bounds as a prior": {"BOUND_WEIGHT": 0},
            "setting wild readings aside": {"WILD": math.inf},
            "restart at a cut": {"CUT_SHARE": math.inf},
        },
    ),
}


def report(study: Study, seeds: range) -> None:
    trials = [study.trials(seed) for seed in seeds]
    names = list(trials[0])

    def scores() -> np.ndarray:
        return np.asarray(np.mean([[trial.score()[0] for trial in each.values()] for each in trials], axis=0))

    whole = scores()
    print("| Ingredient | Mean gain, dB | Most | On | Least | On |\n|---|---|---|---|---|---|")
    for ingredient, constants in study.without.items():
        with mock.patch.multiple(study.constants, **constants):
            gains = whole - scores()
        ends = (f"{gains[place]:+.1f} | {names[place]}" for place in (gains.argmax(), gains.argmin()))
        print(f"| {ingredient} | {gains.mean():+.1f} | {' | '.join(ends)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("filters", nargs="*", default=list(STUDIES), help=f"of {', '.join(STUDIES)}")
    parser.add_argument("--seeds", type=int, default=2)
    arguments = parser.parse_args()
    for name in arguments.filters:
        print(f"\n{name}\n")
        report(STUDIES[name], range(arguments.seeds))


if __name__ == "__main__":
    main()
