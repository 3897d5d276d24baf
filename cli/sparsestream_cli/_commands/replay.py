"""`sparsestream replay`"""

import contextlib
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, BadParameter, Option, echo

from sparsestream_cli._commands import terminal
from sparsestream_cli._commands.options import Model, Name, OwnServer, key_values, spread
from sparsestream_cli._files.options import Reading

_FORMS = "csv; npy, npz, mat, h5 or cfl; for pictures also mp4, mkv, mov, avi, gif, or a folder for PNGs"


@spread
def replay(
    file: Annotated[Path, Argument(help="A table (CSV, TSV, text, xlsx), arrays (npy, npz, mat, h5, cfl) or ISMRMRD.")],
    output: Annotated[Path, Option("--output", "-o", help=f"For the estimates: {_FORMS}.")],
    reading: Reading,
    std: Annotated[Path | None, Option(help="For their standard deviations, in any of those forms.")] = None,
    algorithm: Annotated[str, Option(help="A name from the manual.")] = "auto",
    param: Annotated[list[str] | None, Option(metavar="KEY=VALUE", help="Of the algorithm. May be repeated.")] = None,
    model: Model = None,
    fps: Annotated[float, Option(min=0.1, max=1000, help="Of a video.")] = 20,
    url: OwnServer = None,
    name: Name = None,
) -> None:
    """Stream a recording through a session, and save the estimates. A table comes back with its gaps filled."""
    from sparsestream_cli._commands.connect import connected
    from sparsestream_cli._files.output import check_output, write_output
    from sparsestream_cli._files.recording import read_recording
    from sparsestream_cli._files.staging import staged
    from sparsestream_clients._instruments.run import estimates_of
    from sparsestream_clients._instruments.tally import Tally

    paths = {"x": output} if std is None else {"x": output, "std": std}
    written = {_identity(path) for path in paths.values()}
    if len(written) < len(paths) or written & {_identity(path) for path in (file, *reading.other_files)}:
        raise BadParameter("expected a file of its own, so that nothing is overwritten", param_hint="--output or --std")
    if std is not None and (output.resolve() in std.resolve().parents or std.resolve() in output.resolve().parents):
        raise BadParameter(
            "expected neither inside the other, as a folder is replaced whole", param_hint="--output or --std"
        )
    options: Any = {"algorithm": algorithm, "params": key_values(param, "--param"), "outputs": list(paths)}
    stated = key_values(model, "--model")
    recording = read_recording(file, reading)
    options["model"] = recording.streams[0].options("auto")["model"] | stated
    for path in paths.values():
        check_output(path, recording)
    tally = Tally(recording.table.quantities[0].labels if recording.table else ())
    with contextlib.ExitStack() as stack:
        drafts = {array: stack.enter_context(staged(path)) for array, path in paths.items()}
        results = []
        with connected(url) as client, terminal.progress() as progress:
            for stream in recording.streams:
                title = name or stream.name[:200]
                with client.create_session(stream.signal, stream.operator, name=title, **options) as session:
                    about = terminal.printable(f"{stream.name}: {stream.about}, by {session.algorithm}")
                    frames = progress.track(stream.frames(), stream.length, description=about)
                    results.append(estimates_of(session, frames, list(paths), tally))
        for array, draft in drafts.items():
            write_output(draft, array, [result[array] for result in results], recording, fps)
    echo(terminal.printable(f"Wrote {' and '.join(map(str, paths.values()))}"))
    for line in tally.lines():
        echo(terminal.printable(line), err=True)


def _identity(path: Path) -> Path:
    """BART names a pair of files by either of them, or by neither suffix."""
    from sparsestream_cli._files.containers import is_bart

    path = path.resolve()
    return path.with_suffix("") if is_bart(path) else path
