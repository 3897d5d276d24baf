"""`auto` beside the plain method, on ordinary problems and unfriendly streams, losses included. Prints two tables."""

import argparse

import numpy as np

import ordinary
import unfriendly
from scores import with_spread

FAMILIES = {
    each.__name__: each for each in (unfriendly.sparse, unfriendly.sensors, unfriendly.pictures, unfriendly.hard_scans)
}


def report_ordinary(seeds: range) -> None:
    print("| Problem | Gain, dB | Expected error over true, dB | Called unreliable |\n|---|---|---|---|")
    for name, make in ordinary.PROBLEMS.items():
        problems = [make(np.random.default_rng(seed)) for seed in seeds]
        runs = [(problem, problem.run()) for problem in problems]
        gains, biases = np.transpose([(problem.gain(run), problem.bias(run)) for problem, run in runs])
        warned = np.mean([ordinary.unreliable_share(run) for _, run in runs])
        print(f"| {name} | {with_spread(gains, 1)} | {with_spread(biases, 1)} | {warned:.0%} |", flush=True)


def report_unfriendly(families: list[str], seeds: range) -> None:
    print("| Stream | Plain method | Its dB | `auto`, dB | Gain | Called unreliable |\n|---|---|---|---|---|---|")
    for family in families:
        drawn = [FAMILIES[family](seed) for seed in seeds]
        for name, first in drawn[0].items():
            ours, warned = np.transpose([trials[name].score() for trials in drawn])
            plain = np.array([trials[name].score(first.plain)[0] for trials in drawn])
            figures = f"{plain.mean():.1f} | {ours.mean():.1f} | {with_spread(ours - plain, 1)} | {warned.mean():.0%}"
            print(f"| {name} | {first.plain} | {figures} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "families", nargs="*", default=["ordinary", *FAMILIES], help=f"of ordinary, {', '.join(FAMILIES)}"
    )
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    if "ordinary" in arguments.families:
        report_ordinary(range(arguments.seeds))
    if families := [name for name in FAMILIES if name in arguments.families]:
        report_unfriendly(families, range(arguments.seeds))


if __name__ == "__main__":
    main()
