"""An algorithm as the command line names it."""

import ast
import re
import sys
from importlib import import_module
from pathlib import Path
from typing import Any

from sparsestream._filters.plugins import fault_of
from sparsestream._filters.registry import filters
from sparsestream._model.errors import SparseStreamError, bad_request, suggestion

_ENTRANT = re.compile(r"(?:(?P<module>[\w.]+):)?(?P<name>[\w.-]+)\s*(?P<arguments>\(.*\))?", re.DOTALL)


def parse_entrant(text: str) -> tuple[str, dict[str, Any]]:
    """From `NAME` or `module:Class`, and perhaps `(key=value, ...)`, to a label and the keywords of a `Tracker`."""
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
    elif name != "auto":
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
