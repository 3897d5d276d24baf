"""The table and the plot of a run against the peers."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from sparsestream_clients._defaults import COLOURS

_OURS, _THEIRS = COLOURS[:2]


class Row(NamedTuple):
    stream: str
    method: str
    is_ours: bool
    signal_to_error: float | None
    """In dB. None for the echo."""
    milliseconds: np.ndarray
    settings: Mapping[str, Any]

    @property
    def median(self) -> float:
        return float(np.median(self.milliseconds))


def table(rows: Sequence[Row]) -> str:
    """In Markdown. The first row of each stream is the one that the others are compared with."""
    lines = ["| Stream | Method | Signal to error, dB | Median ms | Times as long | Settings |", "|---" * 6 + "|"]
    for stream, own in _by_stream(rows).items():
        for row in own:
            cells = (
                stream if row is own[0] else "",
                f"**{row.method}**" if row.is_ours else row.method,
                "" if row.signal_to_error is None else f"{row.signal_to_error:.1f}",
                f"{row.median:.{2 if row.median < 10 else 0}f}",
                f"{(ratio := row.median / own[0].median):.{2 if ratio < 0.1 else 1}f}",
                ", ".join(f"{name} {value}" for name, value in row.settings.items()),
            )
            lines.append(f"| {' | '.join(cells)} |")
    return "\n".join(lines) + "\n"


def plot(rows: Sequence[Row], path: Path) -> None:
    """A panel for each stream that a peer ran on, or for every stream if none did."""
    streams = _by_stream(rows)
    shown = {stream: own for stream, own in streams.items() if any(row.settings for row in own)} or streams
    height = math.ceil(len(shown) / 2)
    figure = Figure(figsize=(9, 3.2 * height + 0.4), layout="constrained")
    figure.suptitle("Error against time for a frame: lower left is better")
    for place, (stream, own) in enumerate(shown.items(), 1):
        axes = figure.add_subplot(height, min(len(shown), 2), place, title=stream, xscale="log")
        axes.set(xlabel="Median time, ms", ylabel="Error to signal, dB")
        for row in own:
            if row.signal_to_error is None:
                axes.axvline(row.median, color="grey", linestyle=":")
                axes.text(row.median, 0.97, " echo", color="grey", va="top", transform=axes.get_xaxis_transform())
                continue
            colour, point = _OURS if row.is_ours else _THEIRS, (row.median, -row.signal_to_error)
            axes.plot(*point, "o" if row.is_ours else "s", color=colour)
            axes.annotate(row.method, point, (0, 7), textcoords="offset points", color=colour, ha="center")
        axes.margins(0.25, 0.2)
        low, high = axes.get_ylim()
        axes.set_ylim(min(low, high - 3), max(high, low + 3))  # so that a small difference looks small
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axes.xaxis.set_minor_formatter(NullFormatter())
        axes.grid(alpha=0.25)
    figure.savefig(path, dpi=110)


def _by_stream(rows: Sequence[Row]) -> dict[str, list[Row]]:
    return {row.stream: [other for other in rows if other.stream == row.stream] for row in rows}
