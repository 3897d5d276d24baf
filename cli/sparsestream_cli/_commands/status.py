"""Plays runs, and shows their figures in the terminal as they go."""

import contextlib
from collections.abc import Sequence

from rich.live import Live
from rich.table import Table

from sparsestream_cli._commands import terminal
from sparsestream_clients._client import Client
from sparsestream_clients._instruments.building import Building
from sparsestream_clients._instruments.run import Run, take_turns
from sparsestream_clients._instruments.stream import Stream


def play_one(url: str, stream: Stream, algorithm: str, name: str | None, frames: int | None, rate: float) -> None:
    with Client(url) as client:
        run = Run(client, stream, algorithm, name)
        print(f"Session {run.session.id}; watch it at {url}  (Ctrl-C stops)", flush=True)
        play([run], frames, rate)


def play(runs: Sequence[Run], frames: int | None, rate: float, *beside: Building) -> None:
    """Returns when all have sent `frames`, or on Ctrl-C. The last figures stay on the screen."""
    live = Live(console=terminal.console(), get_renderable=lambda: _figures(runs), refresh_per_second=2)
    with live, contextlib.suppress(KeyboardInterrupt):
        take_turns([*runs, *beside], frames, rate)


def _figures(runs: Sequence[Run]) -> Table:
    rows = []
    for run in runs:
        mse, nmse, p50, p99 = run.figures()
        figures = f"{run.frames}", f"{mse:.3g}", f"{nmse:.2e}", f"{p50:.2f}", f"{p99:.1f}"
        rows.append((run.stream.name, run.session.algorithm, *figures))
    return terminal.table(["stream", "algorithm"], ["frames", "MSE", "NMSE", "p50 ms", "p99 ms"], rows)
