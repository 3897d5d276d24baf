"""An algorithm as the command line names it."""

import ast
import contextlib
import re
import sys
from collections.abc import Iterator, Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

from sparsestream._bench.comparison import checked, entrant_of
from sparsestream._bench.contest import Entrant
from sparsestream._filters.plugins import fault_of
from sparsestream._filters.registry import filters
from sparsestream._model.errors import SparseStreamError, bad_request, suggestion
from sparsestream_clients._client import Client
from sparsestream_clients._instruments.stream import Stream

_ENTRANT = re.compile(r"(?:(?P<module>[\w.]+):)?(?P<name>[\w.-]+)\s*(?P<arguments>\(.*\))?", re.DOTALL)


def listed(texts: Sequence[str]) -> list[str]:
    """Split at the commas that are not within brackets."""
    found, depth = [""], 0
    for letter in ",".join(texts):
        depth += (letter == "(") - (letter == ")")
        if letter == "," and not depth:
            found.append("")
        else:
            found[-1] += letter
    return [each.strip() for each in found if each.strip()]


@contextlib.contextmanager
def entered(stream: Stream, texts: Sequence[str], model: dict[str, Any], url: str | None) -> Iterator[list[Entrant]]:
    """In this process, or as sessions of the server at `url`, which are deleted afterwards."""
    with contextlib.ExitStack() as stack:
        client, entrants = url and stack.enter_context(Client(url, timeout=None)), []
        for label, keywords in (parse_entrant(text, is_ours=not url) for text in dict.fromkeys(texts)):
            keywords["model"] = stream.options(keywords["algorithm"])["model"] | model
            if not (client and isinstance(keywords["algorithm"], str)):
                entrants.append(entrant_of(stream.signal, stream.operator, label, keywords))
                continue
            try:
                session = client.create_session(stream.signal, stream.operator, name=stream.name[:200], **keywords)
            except SparseStreamError as error:
                if error.code not in ("bad_session", "limit_exceeded"):
                    raise
                entrants.append(Entrant(label, failure=error.message))
            else:
                stack.callback(session.delete)
                entrants.append(Entrant(label, session.algorithm, session.step))
        yield checked(entrants)


def parse_entrant(text: str, is_ours: bool = True) -> tuple[str, dict[str, Any]]:
    """From `NAME` or `module:Class`, and perhaps `(key=value, ...)`, to a label and the keywords of a `Tracker`.

    Unless `is_ours`, an unknown name is left for a server to judge.
    """
    label = text.strip()
    where = f"entrant {label!r}"
    if not (parts := _ENTRANT.fullmatch(label)):
        raise bad_request(where, "NAME or module:Class, and perhaps (key=value, ...)", "something else")
    module, name, arguments = parts.groups()
    params = _params(where, arguments or "()")
    kind = _imported(where, module, name) if module else filters().get(name)
    if kind is not None:
        try:
            kind.params_type.parse(params, "bad_request", "params")
        except SparseStreamError as error:
            raise SparseStreamError(error.code, f"{where}: {error}") from None
    elif is_ours and name != "auto":
        names = ["auto", *filters()]
        raise bad_request(where, f"module:Class or one of {', '.join(names)}", name + suggestion(name, names))
    return label, {"algorithm": kind if module else name, "params": params}


def _params(where: str, arguments: str) -> dict[str, Any]:
    try:
        match ast.parse(f"f{arguments}", mode="eval").body:
            case ast.Call(func=ast.Name(), args=[], keywords=keywords):
                params = {each.arg: ast.literal_eval(each.value) for each in keywords if each.arg}
                if len(params) == len(keywords):
                    return params
    except (SyntaxError, TypeError, ValueError):
        pass
    raise bad_request(where, "(key=value, ...) with each key once, and Python literals such as 3 or 'text'", arguments)


def _imported(where: str, module: str, name: str) -> Any:
    if (here := str(Path.cwd())) not in sys.path:
        sys.path.append(here)  # last, so that a file here cannot stand in for a library that is imported later
    try:
        found = getattr(import_module(module), name)
    except (Exception, SystemExit) as error:  # a user's module may fail in any way
        raise bad_request(where, "a class that can be imported", f"{type(error).__name__}: {error}") from None
    if fault := fault_of(found):
        raise bad_request(where, "a whole sparsestream.Filter", f"{name}, but {fault}")
    return found
