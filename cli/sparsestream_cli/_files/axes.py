"""Which axis of a k-space array is which: as `--axes` names them, or as the data shows."""

import itertools
import re

import numpy as np

from sparsestream._model.arrays import Array
from sparsestream._model.errors import bad_request

ORDER = "slice", "time", "coil", "line", "readout"
_SPELLINGS = {"t": "time", "frame": "time", "c": "coil", "y": "line", "ky": "line", "spoke": "line", "z": "slice"}
_SPELLINGS |= {"x": "readout", "kx": "readout", "sample": "readout"}
_PEAKED = 4.0  # the power in the middle of an axis of k-space, over that in the rest
_ALIKE, _UNLIKE = 0.3, 0.45  # the relative distance between successive frames is below one, and coils' above the other


def named_axes(text: str, y: Array) -> tuple[str, ...]:
    words = [word.removesuffix("s") for word in re.findall(r"\w+", text.lower())]
    names = tuple(_SPELLINGS.get(word, word) for word in words)
    if len(names) != y.ndim or len({*names} & {*ORDER}) != y.ndim or "readout" not in names:
        expected = f"a different one of {', '.join(ORDER)} for each axis of {y.shape}, with the readout among them"
        raise bad_request("--axes", expected, repr(text))
    return names


def evident_axes(y: Array, coils: int | None) -> tuple[str, ...] | None:
    """None unless the data is clear. K-space peaks in its middle, and frames resemble each other as coils do not."""
    if y.ndim not in (3, 4):
        return None
    power = np.nan_to_num(np.abs(y).astype(np.float64)) ** 2
    peaks = np.array([_peakedness(power, axis) for axis in range(y.ndim)])
    ranked = np.argsort(-peaks)
    if peaks[ranked[1]] < max(_PEAKED, 2 * peaks[ranked[2]]):
        return None
    distance = {axis: _distance(y, axis) for axis in ranked[2:].tolist()}
    others = sorted(distance, key=distance.__getitem__)
    distances = sorted(distance.values())
    if coils and sum(y.shape[axis] == coils for axis in others) == 1 and (y.ndim == 4 or coils > 1):
        roles = ["coil" if y.shape[axis] == coils else "time" for axis in others]
    elif y.ndim == 3 and not _ALIKE <= distances[0] <= _UNLIKE:
        roles = ["time" if distances[0] < _ALIKE or coils == 1 else "coil"]
    elif y.ndim == 4 and distances[1] > max(2 * distances[0], _ALIKE):
        roles = ["time", "coil"]
    else:
        return None
    names = dict(zip([*others, *sorted(ranked[:2].tolist())], [*roles, "line", "readout"], strict=True))
    return tuple(names[axis] for axis in range(y.ndim))


def in_order(array: Array, names: tuple[str, ...]) -> Array:
    """With every axis of `ORDER`."""
    moved = array.transpose([names.index(name) for name in ORDER if name in names])
    return np.expand_dims(moved, [place for place, name in enumerate(ORDER) if name not in names])


def are_spokes(frame: Array) -> bool:
    """Whether each line of (coils, lines, readout) passes through the centre of k-space, as no Cartesian lines can."""
    power = np.sum(np.nan_to_num(np.abs(frame).astype(np.float64)) ** 2, axis=0)
    peaks = power.max(axis=1)
    are_alike = len(peaks) >= 5 and peaks.all() and np.quantile(peaks, 0.2) > 0.3 * peaks.max()
    return bool(are_alike and np.median(peaks / (np.median(power, axis=1) + 1e-300)) > 100)


def may_be_volume(y: Array) -> bool:
    """Whether the frames or the coils of (frames, coils, lines, readout) peak in their middle, as planes of kz do."""
    power = np.array([np.nansum(np.abs(frame).astype(np.float64) ** 2, axis=(1, 2)) for frame in y])
    return any(
        len(profile) > 3 and abs(profile.argmax() - len(profile) / 2) <= 1 and profile.max() > 10 * np.median(profile)
        for profile in (power.sum(axis=0), power.sum(axis=1))
    )


def _peakedness(power: Array, axis: int) -> float:
    profile = power.sum(axis=tuple(other for other in range(power.ndim) if other != axis))
    taken = profile[profile > 0]
    is_inner = len(profile) >= 8 and len(profile) / 5 < profile.argmax() < 4 * len(profile) / 5
    return float(taken.max() / np.median(taken)) if is_inner else 0.0


def _distance(y: Array, axis: int) -> float:
    """Between neighbours along an axis, where both were sampled. 0 if they never are, as frames take turns."""
    distances = []
    for one, other in itertools.islice(itertools.pairwise(np.moveaxis(y, axis, 0)), 8):
        one, other = (np.nan_to_num(each).astype(complex) for each in (one, other))
        both = (one != 0) & (other != 0)
        size = np.linalg.norm(one[both]) + np.linalg.norm(other[both])
        distances.append(
            2 * np.linalg.norm((one - other)[both]) / size if both.sum() > np.count_nonzero(one) * 0.9 else 0
        )
    return float(np.median(distances)) if distances else 0.0
