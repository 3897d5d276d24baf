"""`sparsestream serve`"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option, echo

from sparsestream._protocol.limits import Limits

if TYPE_CHECKING:
    from sparsestream._api.server import Server


def serve(
    host: Annotated[str, Option(help="The address to listen on. There is no authentication.")] = "127.0.0.1",
    port: Annotated[int, Option(min=0, max=65535, help="0 takes any free port.")] = 8000,
    data_dir: Annotated[Path | None, Option(help="Accepted but not used: sessions are held in memory.")] = None,
    max_session_mib: Annotated[int, Option(min=1, help="Refuse a session that needs more.")] = Limits.session_mib,
    max_message_mib: Annotated[int, Option(min=1, help="Refuse a larger message.")] = Limits.message_mib,
) -> None:
    """Run the server, with its dashboard at / and its API described at /docs."""
    from sparsestream._api.server import Server
    from sparsestream_clients._instruments.catalogue import INSTRUMENTS

    server = Server(host, port, Limits(max_session_mib, max_message_mib), INSTRUMENTS)
    prepare(server)
    echo(f"Serving at {server.url}")
    server.run()


def prepare(server: "Server") -> None:
    echo("Loading the filters. The first start compiles them, which takes about a minute.", err=True)
    server.prepare()
