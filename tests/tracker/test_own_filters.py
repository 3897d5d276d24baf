"""The manual's Kalman filter, as a class and as an installed package."""

import os
import subprocess
import sys
import types

import numpy as np
import pytest

from sparsestream import Belief, Filter, SparseStreamError, Tracker
from sparsestream.testing import check_filter
from sparsestream_clients import Client
from support import COMMAND, ROOT, assert_close, examples, http_post, running, walk

PAGE = ROOT / "docs/how-to/own-algorithm.md"
KALMAN = examples(PAGE)[0]
exec(KALMAN, vars(manual := types.ModuleType("manual")))


@pytest.mark.parametrize("is_complex", [False, True])
def test_it_is_the_kalman_filter(is_complex):
    case = walk(is_complex=is_complex)
    check_filter(manual.MyKalman, complex=is_complex)
    assert_close(case.estimates(manual.MyKalman), case.estimates("kalman"), 1e-6)


class Sound(Filter):
    needs = frozenset()

    def start(self, first, variances):
        return {"mean": self.problem.initial_mean, "seen": [0]}

    def predict(self, state, steps, variances):
        return state | {"mean": 0.9**steps * state["mean"]}

    def update(self, state, measurement, variances):
        return state | {"mean": state["mean"] + 0.1 * measurement.a.adjoint(measurement.y)}

    def belief(self, state):
        return Belief(state["mean"])


def noted_in(place):
    def update(self, state, measurement, variances):
        notes = place(self, state)
        notes.append(1)
        return state | {"mean": len(notes) * measurement.a.adjoint(measurement.y)}

    return update


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ({"shared": [], "update": noted_in(lambda self, _: self.shared)}, "causality"),
        ({"update": noted_in(lambda self, _: vars(self).setdefault("own", []))}, "outside the state"),
        ({"update": noted_in(lambda _, state: state["seen"])}, "changed the state"),
        ({"start": lambda self, *_: {"mean": self.problem.initial_mean, "odd": {1}}}, "snapshots.*set"),
        ({"belief": lambda _, state: Belief(state["mean"] * (abs(state["mean"]) > 0.1))}, "units"),
        ({"predict": lambda _, state, *__: state | {"mean": 0.9 * state["mean"]}}, "gaps"),
        ({"outputs": ("x", "std")}, "no variance"),
        ({"belief": lambda _, state: Belief(state["mean"][1:])}, "does not run"),
        ({"belief": lambda _, state: Belief(state["mean"][:, None])}, r"mean of shape \(64,\)"),
        ({"belief": lambda _, state: state["mean"]}, "must return a Belief"),
        ({"update": lambda *_: None}, "update must return the state"),
        ({"update": lambda *_: 1 / 0}, r"ZeroDivisionError at test_own_filters.py, line \d+"),
        ({"needs": {"noise_std"}}, "needs is"),
        ({"operators": "dense"}, "operators is"),
        ({"params_type": dict}, "sparsestream.Params"),
    ],
    ids=range(15),
)
def test_each_check_can_fail(fault, message):
    check_filter(Sound)
    with pytest.raises(AssertionError, match=message):
        check_filter(type("Faulty", (Sound,), fault))


@pytest.mark.parametrize(("algorithm", "message"), [(dict, "not a subclass"), (Filter, "lacks belief, predict")])
def test_a_class_that_is_no_whole_filter_is_refused(algorithm, message):
    with pytest.raises(SparseStreamError, match=message):
        Tracker(2, "select", algorithm=algorithm)


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """The environment of a process that has the package. One of its entry points is broken."""
    source, site = tmp_path_factory.mktemp("source"), tmp_path_factory.mktemp("site")
    (source / "my_package.py").write_text(KALMAN)
    backend = '[build-system]\nrequires = []\nbuild-backend = "hatchling.build"\n'
    project = '[project]\nname = "my-package"\nversion = "1"\n'
    points = examples(PAGE, "toml")[0] + 'broken = "my_package:Missing"\n'
    (source / "pyproject.toml").write_text(f'{backend}{project}{points}[tool.hatch.build]\ninclude = ["*.py"]\n')
    pip = sys.executable, "-m", "pip", "install", "--quiet", "--no-index", "--no-build-isolation"
    subprocess.run([*pip, "--target", site, source], check=True)
    return os.environ | {"PYTHONPATH": str(site)}


@pytest.mark.slow
def test_an_installed_filter_streams_across_a_crash_and_waits_while_it_is_uninstalled(installed, tmp_path):
    case, serve = walk(), ("serve", "--port", 0, "--data-dir", tmp_path, "--snapshot-every", 4)
    with running(*serve, env=installed) as (server, url), Client(url) as client:
        assert client.algorithms()[-1]["summary"].startswith("The textbook")
        session = client.create_session(case.signal, case.operator, algorithm="my-kalman")
        estimates = [session.step(**frame).x for frame in case.frames[:6]]
        race = {"stream": "walk", "algorithms": ["auto", "my-kalman"], "frames": 2}
        assert http_post(f"{url}/_page/races", json=race).status_code == 201
        with pytest.raises(SparseStreamError, match="algorithm: expected one of"):
            client.create_session(2, "select", algorithm="my_package:MyKalman")
        server.kill()
    with running(*serve) as (_, url), Client(url) as client:
        assert "Install the package" in client.session(session.id).info()["damaged"]
    with running(*serve, env=installed) as (_, url), Client(url) as client, client.session(session.id) as session:
        estimates += [session.step(**frame).x for frame in case.frames[6:]]
    np.testing.assert_array_equal(estimates, case.estimates(manual.MyKalman))


@pytest.mark.slow
def test_compare_takes_it(installed, tmp_path):
    command = [COMMAND, "compare", "walk", "-a", "auto,my-kalman", "--frames", "3"]
    assert "my-kalman" in subprocess.check_output(command, env=installed, cwd=tmp_path, text=True)
