"""`sparsestream mqtt`"""

import contextlib
from typing import Annotated

from typer import Argument, BadParameter, Option, echo

from sparsestream._model.errors import SparseStreamError
from sparsestream_cli._commands.options import NetworkStep, Url
from sparsestream_cli._commands.terminal import printable
from sparsestream_clients._defaults import DEFAULT_URL


def mqtt(
    broker: Annotated[str, Argument(help="mqtt://[USER@]HOST[:PORT], or mqtts. See SPARSESTREAM_MQTT_PASSWORD.")],
    topic: Annotated[list[str], Option(help="Such as 'lab/{node}/{quantity}'. May be repeated.")],
    session: Annotated[str, Option(help="A network's id or name.")],
    step_seconds: NetworkStep = None,
    values: Annotated[str | None, Option(help="Where they are in a JSON payload, as key.key.")] = None,
    only: Annotated[list[str] | None, Option(help="A quantity to take. May be repeated.  [default: all]")] = None,
    publish: Annotated[str | None, Option(help="A topic for the estimates, such as 'estimates/{node}'.")] = None,
    url: Url = DEFAULT_URL,
) -> None:
    """Send the readings that come to an MQTT broker on to a network's session."""
    from sparsestream_cli._commands.connect import network_named
    from sparsestream_cli._mqtt.bridge import Bridge
    from sparsestream_cli._mqtt.messages import Pattern
    from sparsestream_clients._client import Client

    if publish is not None and ("{node}" not in publish or {"+", "#"} & set(publish)):
        raise BadParameter("expected a topic with {node}, and no + or #", param_hint="--publish")
    patterns = [Pattern(each) for each in topic]
    with Client(url, timeout=60, retry_for=0) as client, contextlib.suppress(KeyboardInterrupt):
        network, step = network_named(client, session, step_seconds)
        if publish is not None:
            try:
                network.nodes()
            except SparseStreamError as error:
                raise SparseStreamError(error.code, f"--publish: {error}") from None
        bridge = Bridge(
            broker, network, patterns, values, set(only or ()), lambda line: echo(printable(line), err=True)
        )
        echo(f"Session {network.id}; watch it at {url}  (Ctrl-C stops)")
        bridge.run(publish, max(step, 1))
