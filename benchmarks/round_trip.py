"""A 72×256 frame's whole websocket round trip, against cvxpy solving the same frame in process."""

import numpy as np

from harness import cvxpy_lasso, round_trips, serving, take
from sparsestream_clients._instruments.sensors import random_walk

ALGORITHMS = ("auto", "kf-cs", "cs", "genie")
PEER = "cvxpy lasso"


def main() -> None:
    stream = random_walk(change_every=0)
    frames = take(stream, 200)
    truth = np.array([frame["truth"] for frame in frames])
    runs: dict[str, list[tuple[np.ndarray, np.ndarray]]] = {name: [] for name in (PEER, *ALGORITHMS)}
    with serving() as client:
        for _ in range(5):  # in turns, so that all see the same load on the machine
            runs[PEER].append(cvxpy_lasso(stream, frames))
            for algorithm in ALGORITHMS:
                runs[algorithm].append(round_trips(client, stream, algorithm, frames))
    peer = np.median([seconds for _, seconds in runs[PEER]])
    print(f"{'':14}{'MSE':>9}{'p50 ms':>9}{'p99 ms':>9}{'× cvxpy':>9}")
    for name, results in runs.items():
        p50, p99 = np.percentile([seconds for _, seconds in results], [50, 99])
        print(f"{name:14}{np.mean((results[0][0] - truth) ** 2):9.5f}{1e3 * p50:9.2f}{1e3 * p99:9.1f}{peer / p50:9.1f}")


if __name__ == "__main__":
    main()
