"""`sparsestream compare`"""

import contextlib
from itertools import islice
from pathlib import Path
from typing import Annotated

from typer import Argument, BadParameter, Option, echo

from sparsestream_cli._commands import terminal
from sparsestream_cli._commands.options import Model, OwnServer, Seed, key_values, spread
from sparsestream_cli._commands.terminal import printable
from sparsestream_cli._files.options import Reading

_BUILT_IN_FRAMES = 200


@spread
def compare(
    reading: Reading,
    source: Annotated[
        str, Argument(help="A file that `replay` reads, or walk, intel, intel-projections, camera or mri.")
    ] = "walk",
    algorithms: Annotated[
        list[str] | None,
        Option(
            "--algorithms",
            "--algorithm",
            "-a",
            help="Each NAME or module:Class, perhaps with (key=value, ...), and commas between.  [default: the usual]",
        ),
    ] = None,
    output: Annotated[Path, Option("--output", "-o", help="For the plot: png, svg or pdf.")] = Path("compare.png"),
    csv: Annotated[Path | None, Option(dir_okay=False, help="Write the table here too.")] = None,
    burn_in: Annotated[int, Option(min=0, help="So many of the first frames are not scored.")] = 0,
    frames: Annotated[int | None, Option(min=1, help="At most this many.  [default: a whole file, or 200]")] = None,
    hold_back: Annotated[
        float, Option(min=0.001, max=0.9, help="With no truth: the share of measurements that is kept for scoring.")
    ] = 0.1,
    model: Model = None,
    seed: Seed = 0,
    url: OwnServer = None,
) -> None:
    """Run several algorithms on the same frames, and show which does best."""
    from sparsestream._bench.comparison import Comparison, usual_rivals
    from sparsestream._bench.contest import Contest
    from sparsestream._model.spec import SessionSpec, session_body
    from sparsestream_cli._catalogue import INSTRUMENTS
    from sparsestream_cli._compare.entrants import entered, listed
    from sparsestream_cli._compare.report import plot, write_csv
    from sparsestream_cli._files.messages import note
    from sparsestream_cli._files.recording import read_recording
    from sparsestream_cli._files.staging import staged
    from sparsestream_clients._instruments.tally import Tally

    if output.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise BadParameter("expected a name that ends in .png, .svg or .pdf", param_hint="--output")
    if csv is not None and csv.resolve() in map(Path.resolve, [Path(source), output, *reading.other_files]):
        raise BadParameter("expected a file of its own, so that nothing is overwritten", param_hint="--csv")
    is_built_in = source in INSTRUMENTS and not Path(source).is_file()
    stream, *others = [INSTRUMENTS[source].open(seed=seed)] if is_built_in else read_recording(Path(source), reading)[0]
    if others:
        note(f"Only the first of {1 + len(others)} quantities or slices is compared. --value-column picks a table's")
    spec = SessionSpec.parse(session_body(stream.signal, stream.operator, {}), "bad_session")
    named = listed(algorithms or []) or (INSTRUMENTS[source].algorithms if is_built_in else usual_rivals(spec))
    count = min(frames or stream.length or _BUILT_IN_FRAMES, stream.length or 2**62)
    if burn_in >= count:
        raise BadParameter(f"expected fewer than the {count} frames", param_hint="--burn-in")
    with contextlib.ExitStack() as drafts:
        plotted, tabled = drafts.enter_context(staged(output)), csv and drafts.enter_context(staged(csv))
        with entered(stream, named, key_values(model, "--model"), url) as entrants, terminal.progress() as progress:
            contest, tallies = Contest(spec, entrants, hold_back, seed), [Tally() for _ in entrants]
            for frame in progress.track(islice(stream.frames(), count), count, description=printable(stream.name)):
                contest.send(frame)
                for entrant, tally in zip(entrants, tallies, strict=True):
                    if entrant.newest is not None:
                        tally.add(entrant.newest)
        comparison = Comparison(contest.rows(burn_in))
        plot(contest, comparison, stream.name, plotted)
        if tabled is not None:
            write_csv(comparison, tabled)
    (label, *figures), *rows = comparison._cells()
    echo(f"Scored against {contest.scored_against}:")
    terminal.console().print(terminal.table([label], figures, rows))
    echo(printable(f"The plot is in {output}"))
    for entrant, tally in zip(entrants, tallies, strict=True):
        for line in filter(None, [entrant.failure, *tally.lines()]):
            echo(printable(f"{entrant.label}: {line}"), err=True)
