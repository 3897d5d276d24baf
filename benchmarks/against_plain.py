"""`auto` beside the plain method on the unfriendly streams, losses included. Prints a table."""

import argparse

import numpy as np

import unfriendly
from scores import with_spread


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    seeds = range(parser.parse_args().seeds)
    print("| Stream | Plain method | Its dB | `auto`, dB | Gain | Called unreliable |\n|---|---|---|---|---|---|")
    for family in unfriendly.sparse, unfriendly.sensors, unfriendly.pictures, unfriendly.hard_scans:
        drawn = [family(seed) for seed in seeds]
        for name, first in drawn[0].items():
            ours, warned = np.transpose([trials[name].score() for trials in drawn])
            plain = np.array([trials[name].score(first.plain)[0] for trials in drawn])
            figures = f"{plain.mean():.1f} | {ours.mean():.1f} | {with_spread(ours - plain, 1)} | {warned.mean():.0%}"
            print(f"| {name} | {first.plain} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
