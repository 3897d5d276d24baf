"""What each ingredient of a default filter earns: the dB that every stream loses without it.

A model is taken out of the lineup, and any other part by the value of a constant that switches it off.
"""

import argparse
import math
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from types import ModuleType
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

import ordinary
import unfriendly
from sparsestream import Tracker
from sparsestream._filters.models.pictures.moving import hyperparameters as image_kf
from sparsestream._filters.referee.matrices import calibration, channels, contest, referee, rival, rota, turn
from sparsestream._filters.referee.pictures import readings, shared
from sparsestream._filters.referee.sensors import health
from sparsestream._operators import linear

Switch = Callable[[], AbstractContextManager[Any]]


class Study(NamedTuple):
    scores: Callable[[int], dict[str, float]]
    """For a seed, each stream's score in dB."""
    without: dict[str, Switch]


def _setting(module: ModuleType, **constants: Any) -> Switch:
    return partial(mock.patch.multiple, module, **constants)


def _without_models(signal: Any, operator: str, first: int = 0) -> dict[str, Switch]:
    """Each model of the session's default, from the `first`."""
    default = Tracker(signal, operator)._setup.filter
    lineup = type(default).lineup

    def without(name: str) -> Switch:
        return partial(mock.patch.object, type(default), "lineup", lambda it: [m for m in lineup(it) if m.name != name])

    return {f"`{model.name}`": without(model.name) for model in default.models[first:]}


def _for_every_scan(**settings: float) -> Switch:
    kinds = "ONE_VIEW", "COILS", "MIXED", "PIXELS"
    return _setting(image_kf, **{name: getattr(image_kf, name)._replace(**settings) for name in kinds})


def _scores(families: list[Callable[[int], dict[str, unfriendly.Trial]]], seed: int) -> dict[str, float]:
    return {name: trial.score()[0] for family in families for name, trial in family(seed).items()}


def _ordinary_scores(seed: int) -> dict[str, float]:
    """Of the error; and for the streams that test them, of how near the expected error comes to it."""
    scores = {}
    for name, make in ordinary.PROBLEMS.items():
        problem = make(np.random.default_rng(seed))
        run = problem.run()
        scores[name] = -10 * math.log10(problem.mse(run.x))
        if name in ("rounding", "understated noise"):
            scores[f"{name}, error bars"] = -abs(problem.bias(run))
    return scores


STUDIES = {
    "sparse-ep": Study(
        _ordinary_scores,
        {
            **_without_models(2, "dense"),
            "setting wild readings aside": _setting(turn, WILD=math.inf),
            "each channel's own noise": _setting(channels, _FEWEST=math.inf),
            "dropping dependent rows": _setting(linear, _CLIFF=(math.inf, 1e-6)),
            "a jump in the noise": _setting(turn, LOUDER_COST=math.inf),
            "credit for noise that repeats": _setting(turn, ECHO_COST=math.inf),
            "the saving under one matrix": _setting(rival, REPEATED=0),
            "restart at a cut": _setting(contest, CUT=math.inf),
            "second tries": _setting(rota, _GROWTH=math.inf, LONGEST_WAIT=math.inf),
            "blending": _setting(referee, NEGLIGIBLE=1),
            "calibration": _setting(calibration, CHANCE=1e9),
        },
    ),
    "field-kf": Study(
        partial(_scores, [unfriendly.sensors]),
        {
            **_without_models(2, "select"),
            "sensor health": _setting(health, WILD=math.inf),
        },
    ),
    "image-kf": Study(
        partial(_scores, [unfriendly.pictures, unfriendly.hard_scans]),
        {
            **_without_models((2, 2), "hadamard", first=1),
            "the lamp's gain": _setting(shared, _AGREEMENT=math.inf),
            "total variation": _setting(image_kf, EDGE_WEIGHT=0, FIRST_EDGE_WEIGHT=0),
            "sparing strong edges": _for_every_scan(strong_edge=math.inf),
            "steering its weight": _for_every_scan(edge_leeway=1),
            "smooth change": _for_every_scan(smoothness=0),
            "the motion map": _setting(image_kf, STILL=1e9),
            "optical flow": _setting(image_kf, LEAST_FLOW=math.inf),
            "return to the average": _setting(image_kf, LEAST_KEEP=1),
            "full noise when averaging": _setting(image_kf, AVERAGING=1e-12),
            "ℓ1 for dark scenes": _for_every_scan(sparsity_weight=0),
            "bounds as a prior": _setting(image_kf, BOUND_WEIGHT=0),
            "setting wild readings aside": _setting(readings, WILD=math.inf),
            "restart at a cut": _setting(readings, CUT_SHARE=math.inf),
        },
    ),
}


def _mean_scores(name: str, seeds: int, ingredient: str | None) -> dict[str, float]:
    study = STUDIES[name]
    with nullcontext() if ingredient is None else study.without[ingredient]():
        drawn = [study.scores(seed) for seed in range(seeds)]
    return {stream: float(np.mean([each[stream] for each in drawn])) for stream in drawn[0]}


def report(name: str, seeds: int) -> None:
    ingredients = list(STUDIES[name].without)
    print(f"\n| `{name}` | Mean gain, dB | Most | On | Least | On |\n|---|---|---|---|---|---|")
    with ProcessPoolExecutor() as pool:
        results = pool.map(partial(_mean_scores, name, seeds), [None, *ingredients])
        whole = next(results)
        streams = list(whole)
        for ingredient, scores in zip(ingredients, results, strict=True):
            gains = np.array([whole[stream] - scores[stream] for stream in streams])
            ends = (f"{gains[place]:+.1f} | {streams[place]}" for place in (gains.argmax(), gains.argmin()))
            print(f"| {ingredient} | {gains.mean():+.1f} | {' | '.join(ends)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("filters", nargs="*", default=list(STUDIES), help=f"of {', '.join(STUDIES)}")
    parser.add_argument("--seeds", type=int, default=2)
    arguments = parser.parse_args()
    for name in arguments.filters:
        report(name, arguments.seeds)


if __name__ == "__main__":
    main()
