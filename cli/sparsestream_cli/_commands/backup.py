"""`sparsestream backup` and `restore`"""

import os
from collections import deque
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Exit, Option, echo

from sparsestream._model.errors import bad_request
from sparsestream._model.limits import MIB
from sparsestream_cli._commands.options import Url
from sparsestream_cli._commands.terminal import printable
from sparsestream_clients._defaults import DEFAULT_URL

if TYPE_CHECKING:
    from sparsestream._server.store.backup import Reader

_SILENCE = 3600  # seconds. A large session is copied before any of it is sent, and replayed after all of it has come


def backup(path: Annotated[Path, Argument(dir_okay=False, help="The file to write.")], url: Url = DEFAULT_URL) -> None:
    """Save every session that the token reaches, while the server runs. The file is written whole, or not at all."""
    from sparsestream_cli._files.staging import staged
    from sparsestream_clients._client import Client

    with Client(url, timeout=_SILENCE) as client, staged(path) as draft:
        draft.touch(0o600)
        with draft.open("wb") as file:

            def saved() -> Iterator[bytes]:
                for piece in client._download("/v1/backup"):
                    file.write(piece)
                    yield piece

            reader = _checked(saved(), url)
            if not reader.sessions and path.is_file() and path.stat().st_size > file.tell():
                raise bad_request(url, f"a session to save over {path}", "none", "Did you mean `restore`?")
            file.flush()
            os.fsync(file.fileno())
    echo(printable(f"Wrote {_sessions(reader.sessions)} to {path}"))
    _report(reader.lost, "could not be read, and is not in the backup")


def restore(
    path: Annotated[Path, Argument(exists=True, dir_okay=False, help="A file that `backup` wrote.")],
    url: Url = DEFAULT_URL,
    overwrite: Annotated[bool, Option("--overwrite", help="Replace the sessions that exist.")] = False,
) -> None:
    """Put a backup's sessions on a running server, under their own ids. Those that exist are left alone."""
    from sparsestream_clients._client import Client

    if not path.is_file():
        raise bad_request(path, "a file, which can be checked before any of it is sent", "a stream")
    lost = _checked(_pieces(path), path).lost
    with Client(url, timeout=_SILENCE) as client:
        outcome = client._request("POST", "/v1/restore", params={"overwrite": overwrite}, content=_pieces(path))
    echo(f"Restored {_sessions(len(outcome['restored']))}")
    if outcome["skipped"]:
        echo(f"Left {_sessions(len(outcome['skipped']))} that the server has already. --overwrite replaces them")
    _report(lost | {each["id"]: each["message"] for each in outcome["refused"]}, "was not restored")


def _pieces(path: Path) -> Iterator[bytes]:
    with path.open("rb") as file:
        while piece := file.read(MIB):
            yield piece


def _checked(pieces: Iterable[bytes], source: object) -> "Reader":
    from sparsestream._server.store.backup import Reader

    reader = Reader(source)
    for piece in pieces:
        deque(reader.feed(piece), maxlen=0)
    reader.finish()
    return reader


def _report(causes: dict[str, str], what: str) -> None:
    for session_id, cause in causes.items():
        echo(printable(f"Error: session {session_id} {what}: {cause}"), err=True)
    if causes:
        raise Exit(1)


def _sessions(count: int) -> str:
    return f"{count:,} session{'s' * (count != 1)}"
