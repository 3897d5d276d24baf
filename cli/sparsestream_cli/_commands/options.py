"""Options that several commands take."""

import dataclasses
import functools
import inspect
import json
from collections.abc import Callable
from typing import Annotated, Any, get_args

from typer import BadParameter, Option

from sparsestream._model.errors import flag_of
from sparsestream._model.limits import About

Url = Annotated[str, Option(envvar="SPARSESTREAM_URL", help="The server.")]
OwnServer = Annotated[str | None, Option(help="A running server to use.  [default: one in this process]")]
Algorithm = Annotated[str, Option(help="Any but `auto` is told the stream's model.")]
Frames = Annotated[int | None, Option(min=1, help="Stop after this many frames.  [default: never]")]
Rate = Annotated[float, Option(min=0, help="Frames a second; 0 sends each as soon as the last is answered.")]
Seed = Annotated[int, Option(min=0, help="Seeds the sampling and the noise.")]
Name = Annotated[str | None, Option(help="The session's name on the dashboard.")]
NetworkStep = Annotated[
    float | None, Option(help="The usual time between a node's readings, to make that --session if there is none.")
]
Model = Annotated[
    list[str] | None, Option(metavar="KEY=VALUE", help="What is known, such as noise_std=0.1. May be repeated.")
]


def key_values(pairs: list[str] | None, flag: str) -> dict[str, Any]:
    """Each value is JSON if it can be, and text if not."""
    found = {}
    for pair in pairs or []:
        key, equals, text = pair.partition("=")
        if not equals:
            raise BadParameter(f"expected KEY=VALUE, got {pair!r}", param_hint=flag)
        try:
            found[key] = json.loads(text)
        except ValueError:
            found[key] = text
    return found


def spread(command: Callable[..., None]) -> Callable[..., None]:
    """Gives a command a flag for each field of its dataclass parameters, and gathers them up again."""
    own = []
    groups = {}
    flags: list[inspect.Parameter] = []
    for name, parameter in inspect.signature(command).parameters.items():
        if dataclasses.is_dataclass(parameter.annotation):
            groups[name] = parameter.annotation
            flags += map(_as_flag, inspect.signature(groups[name]).parameters.values())  # type: ignore[arg-type]
        else:
            own.append(parameter)

    @functools.wraps(command)
    def gathering(**given: Any) -> None:
        for name, group in groups.items():
            given[name] = group(**{field.name: given.pop(field.name) for field in dataclasses.fields(group)})  # type: ignore[operator]
        command(**given)

    parameters = [each.replace(kind=each.KEYWORD_ONLY) for each in (*own, *flags)]
    gathering.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    gathering.__annotations__ = {each.name: each.annotation for each in parameters}
    return gathering


def _as_flag(field: inspect.Parameter) -> inspect.Parameter:
    """A server's setting can also come from the environment."""
    kind, about = get_args(field.annotation)
    if not isinstance(about, About):
        return field
    flag = flag_of(field.name)
    variable = f"SPARSESTREAM_{field.name.upper()}"
    option = Option(flag, help=about.help, min=about.least, max=about.most, envvar=variable)
    return field.replace(annotation=Annotated[kind, option])
