"""Sends each frame to every entrant in turn, and keeps the score."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sparsestream._bench.holdout import Holdout
from sparsestream._bench.similarity import structural_similarity
from sparsestream._model.arrays import Array, to_array
from sparsestream._model.errors import SparseStreamError, bad_frame, bad_request
from sparsestream._model.estimate import Estimate
from sparsestream._model.spec import SessionSpec
from sparsestream._operators.base import Measurement
from sparsestream._operators.build import hides_phase
from sparsestream._solvers.linalg import energy

_SMALLEST_PICTURE = 7  # pixels on a side, as SSIM's window has


def label_of(name: str, algorithm: str) -> str:
    return f"{name} ({algorithm})" if name == "auto" and algorithm else name


@dataclass
class Entrant:
    name: str
    algorithm: str = ""
    step: Callable[..., Estimate] | None = None
    """None if it could not start."""
    failure: str | None = None
    scores: list[dict[str, float]] = field(default_factory=list)
    """For each frame: its `ms`, the summed squares of the `error` and of the `reference`, their `count`, and so on."""
    newest: Estimate | None = None

    @property
    def label(self) -> str:
        return label_of(self.name, self.algorithm)

    def column(self, name: str) -> Array:
        return np.array([each.get(name, math.nan) for each in self.scores])


class Contest:
    """With no truth in its first frame, it scores by measurements that are held back."""

    def __init__(self, spec: SessionSpec, entrants: list[Entrant], hold_back: float, seed: int) -> None:
        self.entrants = entrants
        self.truth: Array | None = None
        """Of the newest frame."""
        self._spec, self._hold_back, self._seed = spec, hold_back, seed
        self._shape = (*spec.signal.shape, *filter(None, [spec.signal.channels]))
        self.is_picture = len(spec.signal.shape) == 2 and min(spec.signal.shape) >= _SMALLEST_PICTURE
        self._holdout: Holdout | None = None
        self._frames = 0
        self._peak = 0.0

    @property
    def scored_against(self) -> str:
        return "the truth" if self._holdout is None else f"{self._hold_back:.0%} of the measurements, held back"

    def send(self, frame: dict[str, Any]) -> None:
        """An entrant that fails on a frame gets an infinite error, and goes on. A frame that all refuse is raised."""
        if not self._frames and "truth" not in frame:
            self._holdout = Holdout(self._spec, self._hold_back, self._seed)
        self._frames += 1
        held = None
        if self._holdout is None:
            frame = self._with_truth(frame)
        else:
            frame, held = self._holdout.split(frame)
        running, refusals = [(each, each.step) for each in self.entrants if each.step], []
        for entrant, step in running:
            try:
                entrant.newest = estimate = step(**frame)
            except SparseStreamError as error:
                refusals += [error] * (error.code != "filter_failed")
                entrant.failure, entrant.newest = entrant.failure or f"frame {self._frames - 1}: {error}", None
                entrant.scores.append({"error": math.inf, "reference": 0, "count": 1})
            else:
                entrant.scores.append(self._scores(estimate, frame.get("support"), held))
        if refusals and len(refusals) == len(running):
            raise refusals[0]

    def rows(self, burn_in: int) -> list[dict[str, Any]]:
        if not 0 <= burn_in < self._frames:
            raise bad_request("burn_in", f"fewer than the {self._frames} frames", burn_in)
        return [self._row(each, burn_in) for each in self.entrants]

    def _with_truth(self, frame: dict[str, Any]) -> dict[str, Any]:
        """A truth that is mostly zeros is its own support."""
        truth = to_array(frame["truth"])
        if truth.size != math.prod(self._shape):
            raise bad_frame("truth", f"shape {self._shape}", f"shape {truth.shape}")
        self.truth = truth = truth.astype(np.result_type(truth, float)).reshape(self._shape)
        self._peak = max(self._peak, float(np.nan_to_num(np.abs(truth)).max()))
        is_sparse = self._spec.signal.basis_name == "identity" and 2 * np.count_nonzero(truth) <= truth.size
        support = np.flatnonzero(truth.reshape(-1, self._spec.signal.channels or 1).any(axis=1))
        return {"support": support} | frame if is_sparse else frame

    def _scores(self, estimate: Estimate, support: Any, held: list[Measurement] | None) -> dict[str, float]:
        x, scores = estimate.x, {"ms": estimate.latency_ms["compute"]}
        if held is not None:
            guesses = [
                each.a.forward(own) for each, own in zip(held, x.reshape(-1, len(held)).T, strict=True) if each.y.size
            ]
            x, reference = np.concatenate([[], *guesses]), np.concatenate([each.y for each in held])
        else:
            assert self.truth is not None
            x, reference = (np.abs(x), np.abs(self.truth)) if hides_phase(self._spec) else (x, self.truth)
            if self.is_picture and not np.isnan(reference).any():
                seen, true = (np.abs(each) if np.iscomplexobj(x) else each.real for each in (x, reference))
                scores["seen_error"] = float(np.mean((seen - true) ** 2))
                scores["ssim"] = structural_similarity(seen, true, max(true.max(), 0) - min(true.min(), 0) or 1)
            x, reference = x[~np.isnan(reference)], reference[~np.isnan(reference)]
        if support is not None and estimate.support is not None:
            scores["misses"] = len(np.setdiff1d(support, estimate.support))
            scores["extras"] = len(np.setdiff1d(estimate.support, support))
        return scores | {"error": energy(x - reference), "reference": energy(reference), "count": reference.size}

    def _row(self, entrant: Entrant, burn_in: int) -> dict[str, Any]:
        def scored(name: str) -> Array:
            values = entrant.column(name)[burn_in:]
            return np.asarray(values[~np.isnan(values)])

        error, times = np.float64(scored("error").sum() if entrant.step else math.inf), scored("ms")
        if entrant.step and not scored("count").any():
            raise bad_request("frames", "something to score on", "nothing", "Use more frames, or hold back more")
        row: dict[str, Any] = {"name": entrant.name, "algorithm": entrant.algorithm}
        with np.errstate(all="ignore"):
            row |= {"mse": float(error / scored("count").sum()), "nmse": float(error / scored("reference").sum())}
            if (seen := scored("seen_error")).size:
                row["psnr"] = float(np.mean(10 * np.log10(self._peak**2 / seen)))
        row |= {name: float(scored(name).mean()) for name in ("ssim", "misses", "extras") if scored(name).size}
        median, slow = np.percentile(times, [50, 99]).tolist() if times.size else (math.nan, math.nan)
        return row | {"ms": median, "p99_ms": slow, "failure": entrant.failure}
