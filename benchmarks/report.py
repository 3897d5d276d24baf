"""The table and the plot of a run against the peers."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from scores import with_spread
from sparsestream_clients._defaults import COLOURS

_OURS, _THEIRS = COLOURS[:2]
_DECIMALS = {"SER": 1, "PSNR": 1, "SSIM": 3, "MAE": 3}


class Row(NamedTuple):
    stream: str
    method: str
    is_ours: bool
    scores: Mapping[str, Sequence[float]]
    """For each measure, a value for each seed. The echo has none."""
    milliseconds: np.ndarray
    settings: Mapping[str, Any]

    @property
    def median(self) -> float:
        return float(np.median(self.milliseconds))


def table(rows: Sequence[Row]) -> str:
    """In Markdown. The first row of each stream is the one that the others are compared with."""
    lines = [f"| Stream | Method | {' | '.join(_DECIMALS)} | Median ms | Times as long | Settings |", "|---" * 9 + "|"]
    for stream, own in _by_stream(rows).items():
        for row in own:
            cells = (
                stream if row is own[0] else "",
                f"**{row.method}**" if row.is_ours else row.method,
                *(
                    with_spread(row.scores[name], decimals) if name in row.scores else ""
                    for name, decimals in _DECIMALS.items()
                ),
                f"{row.median:.{2 if row.median < 10 else 0}f}",
                f"{(ratio := row.median / own[0].median):.{2 if ratio < 0.1 else 1}f}",
                ", ".join(f"{name} {value}" for name, value in row.settings.items()),
            )
            lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines) + "\n"


def plot(rows: Sequence[Row], path: Path) -> None:
    """A panel for each stream that a peer ran on, or for every stream if none did."""
    streams = _by_stream(rows)
    shown = {
        stream: own for stream, own in streams.items() if any(row.scores and not row.is_ours for row in own)
    } or streams
    height = math.ceil(len(shown) / 2)
    figure = Figure(figsize=(9, 3.2 * height + 0.4), layout="constrained")
    figure.suptitle("Error against time for a frame: lower left is better")
    for place, (stream, own) in enumerate(shown.items(), 1):
        axes = figure.add_subplot(height, min(len(shown), 2), place, title=stream, xscale="log")
        axes.set(xlabel="Median time, ms", ylabel="Error to signal, dB")
        for row in own:
            if not row.scores:
                axes.axvline(row.median, color="grey", linestyle=":")
                axes.text(row.median, 0.97, " echo", color="grey", va="top", transform=axes.get_xaxis_transform())
                continue
            colour, point = _OURS if row.is_ours else _THEIRS, (row.median, -np.mean(row.scores["SER"]))
            axes.plot(*point, "o" if row.is_ours else "s", color=colour)
            rise = -15 if "in process" in row.method else 7  # it has the same error as the round trip
            axes.annotate(row.method, point, (0, rise), textcoords="offset points", color=colour, ha="center")
        axes.margins(0.25, 0.2)
        low, high = axes.get_ylim()
        axes.set_ylim(min(low, high - 3), max(high, low + 3))  # so that a small difference looks small
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if np.ptp(np.log10(axes.get_xlim())) < 3 else (1,)))
        axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axes.xaxis.set_minor_formatter(NullFormatter())
        axes.grid(alpha=0.25)
    figure.savefig(path, dpi=110)


def _by_stream(rows: Sequence[Row]) -> dict[str, list[Row]]:
    return {row.stream: [other for other in rows if other.stream == row.stream] for row in rows}
