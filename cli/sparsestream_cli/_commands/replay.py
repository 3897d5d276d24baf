"""`sparsestream replay`"""

import contextlib
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, cast

from typer import Argument, BadParameter, Exit, Option, echo

from sparsestream_cli._commands import terminal
from sparsestream_cli._commands.options import Model, Name, NetworkStep, OwnServer, key_values, spread
from sparsestream_cli._files.options import Reading

if TYPE_CHECKING:
    from sparsestream_clients._instruments.stream import Stream
    from sparsestream_clients._instruments.tally import Tally

_FORMS = "csv, npy, npz, mat, h5, mrd, cfl; for pictures also tif, nii, nii.gz, dcm, mp4, mkv, mov, avi, gif, a folder"
_BATCH = 2000  # readings in a request
_NAMED = 10  # refusals


@spread
def replay(
    file: Annotated[Path, Argument(help="A table (CSV, TSV, text, xlsx), arrays (npy, npz, mat, h5, cfl) or ISMRMRD.")],
    reading: Reading,
    output: Annotated[Path | None, Option("--output", "-o", help=f"For the estimates: {_FORMS}.")] = None,
    std: Annotated[Path | None, Option(help="For their standard deviations, in any of those forms.")] = None,
    algorithm: Annotated[str, Option(help="A name from the manual.")] = "auto",
    param: Annotated[list[str] | None, Option(metavar="KEY=VALUE", help="Of the algorithm. May be repeated.")] = None,
    model: Model = None,
    smooth: Annotated[bool, Option("--smooth", help="Let each estimate use the frames after it too.")] = False,
    fps: Annotated[float, Option(min=0.1, max=1000, help="Of a video.")] = 20,
    url: OwnServer = None,
    name: Name = None,
    session: Annotated[str | None, Option(help="A network at --url, by id or name, to send a table to.")] = None,
    step_seconds: NetworkStep = None,
) -> None:
    """Stream a recording through a session, and save the estimates. A table comes back with its gaps filled."""
    from sparsestream_cli._files.output import check_output, write_output
    from sparsestream_cli._files.recording import read_recording
    from sparsestream_cli._files.staging import staged
    from sparsestream_clients._instruments.tally import Tally

    if session is not None:
        if url is None or output or std or param or model or name or smooth or algorithm != "auto":
            advice = "Its filled table is at /v1/sessions/ID/estimates?format=csv"
            raise BadParameter(f"expected it with --url, and no output or algorithm. {advice}", param_hint="--session")
        return _send_table(file, reading, url, session, step_seconds)
    if output is None or step_seconds is not None:
        raise BadParameter("expected a file for the estimates, or else a --session", param_hint="--output")
    if smooth and (url or name):
        raise BadParameter("expected no --url or --name, as it runs in this process", param_hint="--smooth")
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
        chosen, results = _estimates(recording.streams, options, tally, url, name, smooth)
        run = {"algorithm": chosen, "params": options["params"], "model": options["model"], "smooth": smooth}
        run["warnings"] = tally.lines()
        for array, draft in drafts.items():
            write_output(draft, array, [result[array] for result in results], recording, fps, run)
    echo(terminal.printable(f"Wrote {' and '.join(map(str, paths.values()))}"))
    for line in tally.lines():
        echo(terminal.printable(line), err=True)
    if recording.table is not None and not smooth:
        echo("Each gap is filled from the readings before it. --smooth uses those after it too", err=True)
    return None


def _estimates(
    streams: list["Stream"], options: Any, tally: "Tally", url: str | None, name: str | None, smooth: bool
) -> tuple[str, list[dict[str, Any]]]:
    """The algorithm that ran, and each stream's `outputs`."""
    import numpy as np

    from sparsestream._tracker.tracker import Tracker
    from sparsestream_cli._commands.connect import connected
    from sparsestream_clients._instruments.run import estimates_of

    results, made = [], cast(Any, None)
    with contextlib.nullcontext() if smooth else connected(url) as client, terminal.progress() as progress:
        for stream in streams:
            if client is None:
                made = Tracker(stream.signal, stream.operator, **options)
            else:
                made = client.create_session(stream.signal, stream.operator, name=name or stream.name[:200], **options)
            about = terminal.printable(f"{stream.name}: {stream.about}, by {made.algorithm}")
            frames = progress.track(stream.frames(), stream.length, description=about)
            if client is None:
                for each in (estimates := made._smooth(frames)):
                    tally.add(each)
                results.append(
                    {key: np.array([getattr(each, key) for each in estimates]) for key in options["outputs"]}
                )
            else:
                results.append(estimates_of(made, frames, options["outputs"], tally))
    return made.algorithm, results


def _send_table(file: Path, reading: Reading, url: str, name: str, step_seconds: float | None) -> None:
    from sparsestream_cli._commands.connect import connected, network_named
    from sparsestream_cli._files.tables.table import read_readings

    lines, readings = read_readings(file, reading)
    counts = Counter[str]()
    with connected(url) as client, terminal.progress() as progress:
        network, _ = network_named(client, name, step_seconds)
        for start in progress.track(range(0, len(readings), _BATCH), description=terminal.printable(file.name)):
            answer = network.send(readings[start : start + _BATCH])
            for each in answer["refused"][: max(_NAMED - counts["refused"], 0)]:
                echo(
                    terminal.printable(f"{file.name}, line {lines[start + each['index']]}: {each['message']}"), err=True
                )
            counts.update(answer | {"refused": len(answer["refused"])})
    outcome = ", ".join(f"{counts[key]} {key}" for key in ("taken", "duplicate", "late", "refused"))
    echo(f"Session {network.id}: {outcome}")
    if counts["late"]:
        echo("Late readings are older than the session's time, and are not used. Send them to a new session", err=True)
    if readings and not (counts["taken"] or counts["duplicate"]):
        raise Exit(1)


def _identity(path: Path) -> Path:
    """BART names a pair of files by either of them, or by neither suffix."""
    from sparsestream_cli._files.containers import is_bart

    path = path.resolve()
    return path.with_suffix("") if is_bart(path) else path
