"""All that programs may rely on, as public_surface.txt lists it. A line may be added, and never changed or removed."""

import dataclasses
import doctest
import inspect
import subprocess
import sys
import typing

import pytest
from typer.main import get_command

import sparsestream
import sparsestream.testing
import sparsestream_clients
from sparsestream._filters.registry import BUILT_IN
from sparsestream._model.errors import Code
from sparsestream._server.api import sockets
from sparsestream_cli import app
from support import ROOT, http_get


def calls(name, function):
    yield f"python {name}"
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        if parameter.kind is parameter.KEYWORD_ONLY:
            yield f"python {name}({parameter.name}=)"
        elif parameter.name not in ("self", "unknown"):
            yield f"python {name}({place}: {parameter.name})"


PACKAGES = sparsestream, sparsestream.testing, sparsestream_clients
THINGS = {getattr(package, name) for package in PACKAGES for name in package.__all__}


def python():
    for thing in THINGS:
        if thing.__name__ == "Filter":
            yield from (f"python Filter.{name}" for name in thing.__annotations__ if name[0] != "_")
        if thing.__name__ == "Measurement":  # a filter is given one, and never makes one
            yield from ("python Measurement.y", "python Measurement.a")
            continue
        if dataclasses.is_dataclass(thing):
            yield from (f"python {thing.__name__}.{field.name}" for field in dataclasses.fields(thing))
        yield from calls(thing.__name__, thing)
        for name, member in vars(thing).items():
            if name[0] != "_" and inspect.isfunction(member):
                yield from calls(f"{thing.__name__}.{name}", member)
            elif name[0] != "_" and isinstance(member, property):
                yield f"python {thing.__name__}.{name}"
    for package in PACKAGES:
        yield from (f"import {package.__name__}.{name}" for name in package.__all__)


def flags(name, command):
    yield name
    yield from (f"{name} {flag}" for each in command.params for flag in (*each.opts, *each.secondary_opts))
    for child, subcommand in getattr(command, "commands", {}).items():
        yield from flags(f"{name} {child}", subcommand)


def wire(document):
    for path, methods in document["paths"].items():
        for method, operation in methods.items():
            yield f"route {method.upper()} {path}"
            queries = (each["name"] for each in operation.get("parameters", []) if each["in"] == "query")
            yield from (f"route {method.upper()} {path}?{name}" for name in queries)
    yield from (f"route WS {route.path}" for route in sockets.router.routes)
    for name, schema in document["components"]["schemas"].items():
        yield from (f"field {name}.{field}" for field in schema.get("properties", {}))
    yield from (f"error {code}" for code in typing.get_args(Code))
    yield from (f"algorithm {name} {key}" for name, each in BUILT_IN.items() for key in each.params_type.model_fields)


def test_the_public_surface_is_as_listed(url):
    document = http_get(f"{url}/openapi.json").json()
    found = {*python(), *flags("sparsestream", get_command(app)), *wire(document)}
    listed = set((ROOT / "tests/public_surface.txt").read_text().splitlines())
    assert sorted(listed - found) == [], "these would break users' programs"
    assert sorted(found - listed) == [], "list these, if they are to be kept for ever"


@pytest.mark.parametrize("thing", sorted(THINGS, key=lambda thing: thing.__name__), ids=lambda thing: thing.__name__)
def test_each_public_name_is_explained_and_its_examples_run(thing):
    methods = [each for name, each in vars(thing).items() if name[0] != "_" and inspect.isfunction(each)]
    assert all(each.__doc__ for each in [thing, *methods])
    runner = doctest.DocTestRunner()
    for example in doctest.DocTestFinder().find(thing):
        assert runner.run(example).failed == 0


def test_a_tracker_loads_nothing_of_the_server_or_of_plotting():
    probe = "import sys, sparsestream; sparsestream.Tracker(2, [[1, 2]]).run([[1]]); print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", probe], text=True).split())
    assert not loaded & {"fastapi", "plotly", "matplotlib", "cvxpy", "sparsestream._server", "sparsestream._wire"}
