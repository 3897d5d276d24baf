"""Options that several commands take."""

from typing import Annotated

from typer import Option

DEFAULT_URL = "http://127.0.0.1:8000"

Url = Annotated[str, Option(envvar="SPARSESTREAM_URL", help="The server.")]
Algorithm = Annotated[str, Option(help="Any but `auto` is told the stream's model.")]
Frames = Annotated[int | None, Option(min=1, help="Stop after this many frames.  [default: never]")]
Rate = Annotated[float, Option(min=0, help="Frames a second; 0 sends each as soon as the last is answered.")]
Seed = Annotated[int, Option(min=0, help="Seeds the sampling and the noise.")]
Name = Annotated[str | None, Option(help="The session's name on the dashboard.")]
