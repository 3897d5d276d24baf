"""`sparsestream sessions`"""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Context, Option, Typer, echo

from sparsestream._model.errors import SparseStreamError, brief
from sparsestream_cli._commands import terminal
from sparsestream_cli._commands.options import Url
from sparsestream_clients._defaults import DEFAULT_URL

if TYPE_CHECKING:
    from sparsestream_clients._client import Client, Session

app = Typer(rich_markup_mode=None)

_WHICH = "An id, or a name that only one session has."
Which = Annotated[str, Argument(metavar="SESSION", help=_WHICH)]
LaterUrl = Annotated[str | None, Option("--url", help="The server.")]
AsJson = Annotated[bool, Option("--json", help="Print JSON.")]


@app.callback(invoke_without_command=True)
def _sessions(context: Context, url: Url = DEFAULT_URL) -> None:
    """List, show, reset, export, import and delete a server's sessions."""
    context.obj = url
    if context.invoked_subcommand is None:
        list_sessions(context)


@app.command("list")
def list_sessions(context: Context, url: LaterUrl = None, as_json: AsJson = False) -> None:
    """Every session, oldest first."""
    sessions = _client(context, url).sessions()
    if as_json or not sessions:
        echo(_as_json(sessions) if as_json else "No sessions.")
        return
    figures = ["frames", "frames/s", "MSE", "p50 ms", "p99 ms"]
    terminal.console().print(terminal.table(["id", "team", "name", "algorithm"], figures, map(_row, sessions)))


@app.command()
def show(context: Context, which: Which, url: LaterUrl = None) -> None:
    """One session and its running metrics, as JSON."""
    echo(_as_json(_find(_client(context, url), which).info()))


@app.command()
def delete(
    context: Context, which: Annotated[list[str], Argument(metavar="SESSION...", help=_WHICH)], url: LaterUrl = None
) -> None:
    """End sessions for good. If one is not found, none is deleted."""
    client = _client(context, url)
    for session in {session.id: session for session in [_find(client, each) for each in which]}.values():
        session.delete()
        echo(f"Deleted {session.id}")


@app.command()
def reset(context: Context, which: Which, url: LaterUrl = None) -> None:
    """Make a session forget every frame."""
    session = _find(_client(context, url), which)
    session.reset()
    echo(f"Reset {session.id}")


@app.command()
def export(
    context: Context,
    which: Which,
    output: Annotated[Path, Option("--output", "-o", dir_okay=False, help="The file to write.")],
    url: LaterUrl = None,
) -> None:
    """Save a session's spec, state and history as one file."""
    from sparsestream_cli._files.staging import staged

    with staged(output) as draft:
        draft.write_bytes(_find(_client(context, url), which).export())
    echo(terminal.printable(f"Wrote {output}"))


@app.command("import")
def import_session(
    context: Context, file: Annotated[Path, Argument(exists=True, dir_okay=False)], url: LaterUrl = None
) -> None:
    """Make a session from an exported one, and print its id."""
    echo(_client(context, url).import_session(file.read_bytes()).id)


def _client(context: Context, url: str | None) -> "Client":
    from sparsestream_clients._client import Client

    return context.with_resource(Client(url or context.obj))


def _find(client: "Client", which: str) -> "Session":
    ids = [info["id"] for info in client.sessions() if which in (info["id"], info["name"])]
    if len(ids) != 1:
        got = f"{brief(which)}, which {len(ids) or 'no'} sessions have" + f": {', '.join(ids[:5])}" * bool(ids)
        raise SparseStreamError("not_found", f"session: expected an id or a name of its own, got {got}")
    return client.session(ids[0])


def _row(info: dict[str, Any]) -> list[str]:
    metrics = info["metrics"]
    figures = metrics["fps"], metrics["mse"], metrics["latency_ms"]["p50"], metrics["latency_ms"]["p99"]
    shown = ["-" if figure is None else f"{figure:.3g}" for figure in figures]
    return [info["id"], info.get("team", ""), info["name"], info["algorithm"], str(metrics["frames"]), *shown]


def _as_json(value: object) -> str:
    return json.dumps(value, indent=2, default=lambda array: array.tolist())
