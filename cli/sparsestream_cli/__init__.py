"""The `sparsestream` command. Each command imports what it needs when it runs, so `--help` is quick.

The command and its flags are public. No Python name in this package is.
"""

import io
import sys
from typing import Annotated

import typer

from sparsestream._model.errors import SparseStreamError
from sparsestream_cli._commands import sessions
from sparsestream_cli._commands.backup import backup, restore
from sparsestream_cli._commands.compare import compare
from sparsestream_cli._commands.demo import demo
from sparsestream_cli._commands.imagers import camera, mri
from sparsestream_cli._commands.mqtt import mqtt
from sparsestream_cli._commands.replay import replay
from sparsestream_cli._commands.reproduce import reproduce
from sparsestream_cli._commands.sensor import sensor
from sparsestream_cli._commands.serve import serve
from sparsestream_cli._commands.terminal import printable

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
for command in demo, serve, replay, mqtt, compare, sensor, camera, mri, reproduce, backup, restore:
    app.command()(command)
app.add_typer(sessions.app, name="sessions")


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        typer.echo(version("sparsestream"))
        raise typer.Exit


@app.callback()
def _about(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Reconstruct a changing signal, frame by frame, from far fewer measurements than unknowns."""


def main() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):  # redirected on Windows, its encoding lacks most symbols and scripts
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app()
    except SparseStreamError as error:
        sys.exit(f"Error: {printable(str(error))}")
