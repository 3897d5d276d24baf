"""`sparsestream reproduce`"""

from enum import StrEnum, auto
from pathlib import Path
from typing import Annotated

from typer import Argument, BadParameter, Option

from sparsestream_cli._commands import terminal
from sparsestream_cli._commands.options import Seed


class Paper(StrEnum):
    VASWANI = auto()
    CARMI = auto()
    KANEVSKY = auto()
    DING = auto()
    DAS = auto()


def reproduce(
    paper: Annotated[Paper | None, Argument(help="By its first author.  [default: all five]")] = None,
    quick: Annotated[bool, Option("--quick", help="Few trials and small sizes: a minute or two for all.")] = False,
    trials: Annotated[int | None, Option(min=1, help="At most this many for each figure.")] = None,
    output: Annotated[Path, Option(file_okay=False, help="The folder for pictures and CSV.")] = Path("reproduced"),
    seed: Seed = 0,
    entrant: Annotated[
        list[str] | None,
        Option(help="An algorithm to add: NAME or module:Class, and perhaps (key=value, ...). May be repeated."),
    ] = None,
) -> None:
    """Run the papers' experiments. With the papers' own numbers of trials, that takes many hours."""
    from dataclasses import replace
    from functools import partial
    from importlib import import_module

    from sparsestream_cli._compare.entrants import parse_entrant
    from sparsestream_cli._reproduce import report
    from sparsestream_cli._reproduce.experiment import AUTO, ENTRANT, Method

    failures: dict[str, Exception] = {}  # in the experiment under way
    guests = AUTO | {
        ENTRANT + label: Method(**keywords, on_failure=partial(failures.__setitem__, label))
        for label, keywords in map(parse_entrant, entrant or [])
    }
    try:
        output.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise BadParameter(f"cannot make {output}: {error.strerror}", param_hint="--output") from None
    table = terminal.table(["paper", "figure", "method", "in the paper", "ours"], [], [])
    with terminal.progress() as progress:
        for name in Paper if paper is None else [paper]:
            planned = import_module(f"sparsestream_cli._reproduce.{name}").experiments(quick, guests)
            experiments = [replace(each, trials=min(each.trials, trials or each.trials)) for each in planned]
            task = progress.add_task(name.title(), total=sum(each.trials for each in experiments))
            for experiment in experiments:
                for figure, curves in report.averaged(experiment, seed, partial(progress.advance, task)):
                    report.save(figure, curves, output / f"{name}-{figure.name}")
                    for row in report.beside_the_paper(figure, curves):
                        table.add_row(name.title(), *map(terminal.printable, row))
                for label, cause in failures.items():
                    line = f"{label} failed in {name}-{experiment.figures[0].name}. {type(cause).__name__}: {cause}"
                    progress.console.print(terminal.printable(line), soft_wrap=True)
                failures.clear()
    terminal.console().print(table)
    print(f"The pictures and CSV files are in {output}")
