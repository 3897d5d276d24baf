"""`sparsestream demo`"""

from typing import Annotated

from typer import Option, echo

from sparsestream._model.errors import SparseStreamError
from sparsestream._server.settings import Access, Settings
from sparsestream_cli._commands.options import Frames
from sparsestream_cli._commands.serve import LOADING

_RATE = 10.0


def demo(
    frames: Frames = None,
    browser: Annotated[bool, Option(help="Open the dashboard.")] = True,
    port: Annotated[int | None, Option(min=0, max=65535, help="[default: 8000, or any if that is taken]")] = None,
    rate: Annotated[
        float | None,
        Option(min=0, help="Frames a second.  [default: 10; with --frames and --no-browser, no limit]"),
    ] = None,
) -> None:
    """Start a server, and run real and synthetic streams through it, each beside a baseline."""
    import threading
    import webbrowser

    from sparsestream._server.api.server import Server
    from sparsestream_cli._catalogue import INSTRUMENTS
    from sparsestream_cli._commands.status import play
    from sparsestream_clients._client import Client
    from sparsestream_clients._instruments.building import Building
    from sparsestream_clients._instruments.run import Run

    try:
        server = Server(Settings(Access() if port is None else Access(port=port)), INSTRUMENTS)
    except SparseStreamError:
        if port is not None:
            raise
        server = Server(Settings(), INSTRUMENTS)
    echo(LOADING, err=True)
    server.prepare()
    with server.in_background() as url, Client(url) as client:
        streams = [
            (instrument.open(), instrument.algorithms[:2])
            for name, instrument in INSTRUMENTS.items()
            if not name.startswith("camera-")
        ]
        runs = [Run(client, stream, algorithm) for stream, algorithms in streams for algorithm in algorithms]
        echo(f"Dashboard at {url}  (Ctrl-C stops)")
        if browser:  # on a thread, as some browsers do not return until they are closed
            threading.Thread(target=webbrowser.open, args=(url,), daemon=True).start()
        unwatched = frames is not None and not browser
        play(runs, frames, (0 if unwatched else _RATE) if rate is None else rate, Building(client))
