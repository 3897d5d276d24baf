"""`sparsestream compare`"""

from pathlib import Path
from typing import Annotated

from typer import Argument, BadParameter, Option, echo

from sparsestream_cli._commands import terminal
from sparsestream_cli._commands.options import Model, OwnServer, Seed, key_values, spread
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
        Option("--algorithms", "--algorithm", "-a", help="Comma-separated.  [default: auto and its usual rivals]"),
    ] = None,
    output: Annotated[Path, Option("--output", "-o", help="For the plot: png, svg or pdf.")] = Path("compare.png"),
    frames: Annotated[int | None, Option(min=1, help="At most this many.  [default: a whole file, or 200]")] = None,
    hold_back: Annotated[
        float, Option(min=0.001, max=0.9, help="With no truth: the share of measurements that is kept for scoring.")
    ] = 0.1,
    model: Model = None,
    seed: Seed = 0,
    url: OwnServer = None,
) -> None:
    """Run several algorithms on the same frames, and show which does best."""
    from sparsestream_cli._catalogue import INSTRUMENTS
    from sparsestream_cli._commands.connect import connected
    from sparsestream_cli._compare.contest import Contest, usual_rivals
    from sparsestream_cli._compare.report import FIGURES, plot, standings
    from sparsestream_cli._files.messages import note
    from sparsestream_cli._files.recording import read_recording
    from sparsestream_cli._files.staging import staged

    if output.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise BadParameter("expected a name that ends in .png, .svg or .pdf", param_hint="--output")
    if source in INSTRUMENTS and not Path(source).is_file():
        stream = INSTRUMENTS[source].open(seed=seed)
        usual = INSTRUMENTS[source].algorithms
    else:
        recording = read_recording(Path(source), reading)
        stream, *others = recording.streams
        usual = usual_rivals(stream)
        if others:
            note(
                f"Only the first of {1 + len(others)} quantities or slices is compared. --value-column picks a table's"
            )
    named = [name.strip() for names in algorithms or [] for name in names.split(",") if name.strip()]
    count = min(frames or stream.length or _BUILT_IN_FRAMES, stream.length or 2**62)
    with staged(output) as draft:
        with connected(url) as client, terminal.progress() as progress:
            contest = Contest(stream, hold_back, seed)
            with contest.entered(client, named or usual, key_values(model, "--model"), lenient=not named):
                label = terminal.printable(stream.name)
                for _ in progress.track(range(count), description=label):
                    contest.send_next()
        rows = standings(contest)
        plot(contest, draft)
    echo(f"Scored against {contest.scored_against}:")
    terminal.console().print(terminal.table(["algorithm"], FIGURES, rows))
    echo(terminal.printable(f"The plot is in {output}"))
    for entrant in contest.entrants:
        for line in filter(None, [entrant.failure, *entrant.tally.lines()]):
            echo(terminal.printable(f"{entrant.label}: {line}"), err=True)
