"""A contest's plot, and its table as a file."""

import csv
import warnings
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure, FigureBase

from sparsestream._bench.comparison import Comparison
from sparsestream._bench.contest import Contest
from sparsestream._model.arrays import Array
from sparsestream_clients._defaults import COLOURS

_DASHES = "-", "--", "-.", ":"
_POINTS = 200


def write_csv(comparison: Comparison, path: Path) -> None:
    """No text in it can start as a formula does: a name is an entrant's, and a failure begins with a field's."""
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(dict.fromkeys(key for row in comparison for key in row)))
        writer.writeheader()
        writer.writerows(comparison)


def plot(contest: Contest, comparison: Comparison, title: str, path: Path) -> None:
    has_pictures = contest.is_picture and any(each.newest for each in contest.entrants)
    rows = has_pictures * (1 + (contest.truth is not None))
    figure = Figure((10, 4 + 2.3 * rows), 130, layout="constrained")
    figure.suptitle(title, parse_math=False)
    with warnings.catch_warnings(action="ignore"):  # of an error of 0 on a log axis, and letters that the font lacks
        if rows:
            grid = figure.add_gridspec(2, height_ratios=[4, 2.3 * rows])
            curves, pictures = figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])
            _draw_pictures(pictures, contest, rows)
        _draw_errors(curves if rows else figure, contest, comparison)
        figure.savefig(path)


def _draw_errors(figure: FigureBase, contest: Contest, comparison: Comparison) -> None:
    over_time, over_cost = figure.subplots(1, 2, width_ratios=[2, 1], sharey=True)
    for k, (entrant, row) in enumerate(zip(contest.entrants, comparison, strict=True)):
        if not entrant.scores:
            continue
        starts = np.arange(0, len(entrant.scores), -(-len(entrant.scores) // _POINTS))
        errors, counts = (np.add.reduceat(entrant.column(name), starts) for name in ("error", "count"))
        scored, colour, style = counts > 0, COLOURS[k % len(COLOURS)], _DASHES[k % len(_DASHES)]
        over_time.plot(starts[scored], errors[scored] / counts[scored], style, color=colour, label=entrant.label)
        if np.isfinite(row["mse"]):
            over_cost.plot(row["ms"], row["mse"], "o", color=colour)
            over_cost.annotate(entrant.label, (row["ms"], row["mse"]), (0, 6), textcoords="offset points")
    over_time.set(xlabel="frame", ylabel=f"MSE against {contest.scored_against}", yscale="log")
    over_cost.set(xlabel="median time in the filter, ms", xscale="log")
    over_cost.margins(x=0.4)
    over_cost.tick_params("x", which="minor", labelbottom=False)
    figure.legend(loc="outside lower center", ncols=min(len(contest.entrants), 6), frameon=False)
    for axes in over_time, over_cost:
        axes.grid(alpha=0.3)


def _draw_pictures(figure: FigureBase, contest: Contest, rows: int) -> None:
    """The last frame's, on one scale; and below them their errors, on another."""
    pictures = {each.label: _seen(each.newest.x) for each in contest.entrants if each.newest}
    pictures = pictures if contest.truth is None else {"truth": _seen(contest.truth)} | pictures
    first, grid = next(iter(pictures.values())), figure.subplots(rows, len(pictures), squeeze=False)
    errors = [np.abs(each - first) for each in pictures.values()]
    low, high = np.nanquantile(first, [0.002, 0.998])
    for column, (label, picture), error in zip(grid.T, pictures.items(), errors, strict=True):
        column[0].imshow(picture, "gray", vmin=low, vmax=high)
        column[0].set_title(label, fontsize="medium", parse_math=False)
        if rows > 1 and label != "truth":
            shown = column[1].imshow(error, "magma", vmin=0, vmax=np.nanquantile(errors[1:], 0.995))
    if rows > 1:
        figure.colorbar(shown, grid[1, 0].inset_axes((0.8, 0, 0.06, 1)), label="|error|", location="left")
    for axes in grid.flat:
        axes.set_axis_off()


def _seen(x: Array) -> Array:
    """The mean of any channels."""
    return np.asarray(np.atleast_3d(np.abs(x) if np.iscomplexobj(x) else x).mean(axis=2))
