"""What every simulated instrument and every recording produces."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from sparsestream._model.arrays import Array
from sparsestream._model.frame import given

DATA = Path(__file__).parent.parent / "_data"
FrameFields = dict[str, Any]


@dataclass(frozen=True)
class Stream:
    name: str
    signal: dict[str, Any]
    operator: dict[str, Any]
    frames: Callable[[], Iterator[FrameFields]]
    """Starts the stream. Every call yields the same frames."""
    model: dict[str, Any] = field(default_factory=dict)
    """The model's known parameters. Every algorithm but `auto` is given them."""
    length: int | None = None
    """The number of frames, or None for an endless stream."""
    step_seconds: float | None = None
    """The usual wait, if the frames have times."""
    stated: dict[str, Any] = field(default_factory=dict)
    """The model's parameters that the user has given, which `auto` gets too."""
    plan: int | None = None
    """If it can be steered: the number of rows that its generator of frames takes by `send`."""

    @property
    def about(self) -> str:
        sides = "×".join(map(str, [*self.signal["shape"], *filter(None, [self.signal.get("channels")])]))
        return f"{sides} {'nodes' if self.operator['kind'] == 'select' else 'unknowns, ' + self.operator['kind']}"

    def options(self, algorithm: str) -> Any:
        model = given(step_seconds=self.step_seconds) | ({} if algorithm == "auto" else self.model) | self.stated
        return {"algorithm": algorithm, "model": model}


def shipped(name: str, key: str) -> Array:
    """An array from the package's data; `_data/CREDITS.md` says whose each is."""
    with np.load(DATA / name) as archive:
        return np.asarray(archive[key])


def there_and_back(count: int) -> Iterator[int]:
    """0, 1, ... count - 1, ... 1, 0, 1, ...: a recording replayed for ever, with no jump."""
    while True:
        yield from range(count)
        yield from range(count - 2, 0, -1)


def gaussian_matrix(random: np.random.Generator, m: int, n: int) -> Array:
    matrix = random.standard_normal((m, n))
    return np.asarray(matrix / np.linalg.norm(matrix, axis=0))
