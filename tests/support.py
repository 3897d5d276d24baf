"""Streams and helpers that several test files share."""

import contextlib
import re
import subprocess
import sys
import time
from dataclasses import dataclass, replace
from pathlib import Path
from signal import SIGKILL

import httpx
import numpy as np
from typer.testing import CliRunner
from websockets.exceptions import InvalidStatus
from websockets.sync.client import connect

from sparsestream import Tracker
from sparsestream._model.limits import Limits
from sparsestream._server.api.server import Server
from sparsestream._server.settings import Access, Settings, Storage
from sparsestream_cli import app
from sparsestream_clients import Client

ROOT = Path(__file__).parent.parent
SPEC = {"signal": {"shape": [1]}, "operator": {"kind": "select"}}
COMMAND = str(Path(sys.executable).with_name("sparsestream"))


@dataclass(frozen=True)
class Case:
    signal: dict
    operator: dict
    frames: list
    truth: np.ndarray
    model: dict

    def tracker(self, algorithm="auto", **options):
        return Tracker(self.signal, self.operator, algorithm=algorithm, **options)

    def estimates(self, algorithm="auto", **options):
        tracker = self.tracker(algorithm, **options)
        return np.array([tracker.step(**frame).x for frame in self.frames])

    def error(self, algorithm="auto", skip=0, **options):
        """The squared error, summed over entries and frames."""
        return np.sum(np.abs(self.estimates(algorithm, **options) - self.truth)[skip:] ** 2)

    def nmse(self, algorithm="auto", skip=0, **options):
        return self.error(algorithm, skip, **options) / np.sum(np.abs(self.truth[skip:]) ** 2)

    def scaled(self, unit):
        frames = [frame | {"y": unit * frame["y"]} for frame in self.frames]
        model = {name: unit * value for name, value in self.model.items()}
        return replace(self, frames=frames, truth=unit * self.truth, model=model)


def normal(random, shape, is_complex=False):
    values = random.standard_normal(shape)
    return (values + 1j * random.standard_normal(shape)) / np.sqrt(2) if is_complex else values


def measured(truth, m, noise, seed=0, model=None, **signal):
    """`truth` through one Gaussian matrix."""
    random, is_complex = np.random.default_rng([seed, 1]), np.iscomplexobj(truth)
    matrix = normal(random, (m, truth[0].size), is_complex) / np.sqrt(m)
    frames = [
        {"y": matrix @ x.ravel() + noise * normal(random, m, is_complex), "support": np.flatnonzero(x)} for x in truth
    ]
    signal, operator = {"shape": list(truth.shape[1:]), **signal}, {"kind": "dense", "matrix": matrix}
    return Case(signal, operator, frames, truth, {"noise_std": noise, **(model or {})})


def walk(n=96, m=40, s=5, steps=12, noise=0.05, process=1.0, seed=0, is_complex=False):
    """`s` coefficients that start at a deviation of 3, and walk."""
    random = np.random.default_rng(seed)
    truth = np.zeros((steps, n), complex if is_complex else float)
    moves = np.r_[3.0, np.full(steps - 1, process)][:, None] * normal(random, (steps, s), is_complex)
    truth[:, random.choice(n, s, replace=False)] = moves.cumsum(axis=0)
    return measured(truth, m, noise, seed, {"process_std": process, "initial_std": 3.0})


def sampled(truth, share, noise, seed=0):
    """`truth` from nodes that each report with probability `share`."""
    random, frames = np.random.default_rng(seed), []
    for x in truth:
        rows = np.flatnonzero(random.random(len(x)) < share)
        frames.append({"y": x[rows] + noise * normal(random, len(rows), np.iscomplexobj(x)), "rows": rows})
    signal = {"shape": [truth.shape[1]], "complex": bool(np.iscomplexobj(truth))}
    return Case(signal, {"kind": "select"}, frames, truth, {"noise_std": noise})


def field(n=20, steps=60, share=0.4, noise=0.02, seed=0, is_complex=False):
    """Nodes that mostly drift together."""
    random = np.random.default_rng(seed)
    moves = 0.1 * normal(random, (steps, 1), is_complex) + 0.02 * normal(random, (steps, n), is_complex)
    return sampled(20 + normal(random, n, is_complex) + moves.cumsum(axis=0), share, noise, seed)


def assert_close(actual, expected, tolerance=1e-9):
    assert np.shape(actual) == np.shape(expected)
    assert np.linalg.norm(np.subtract(actual, expected)) <= tolerance * np.linalg.norm(expected)


def command(*arguments):
    """The command in this process, which saves its start-up. Returns what it printed; a refusal is raised."""
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


@contextlib.contextmanager
def serving(folder=None, access=None, limits=None, instruments=None, **storage):
    """A server on a thread of this process. Yields a client of it, which does not retry."""
    settings = Settings(Access(port=0, **access or {}), Storage(folder, **storage), Limits(**limits or {}))
    with (
        (server := Server(settings, instruments)).in_background() as url,
        Client(url, token=settings.access.token, retry_for=0) as client,
    ):
        client.url, client.mrd_port = url, server.mrd_port
        yield client


# httpx gives up after 5 s by default, which a busy machine or a server's own timeout can outlast.
PATIENT = {"timeout": 120, "trust_env": False}


def http_get(url, **options):
    return httpx.get(url, **PATIENT, **options)


def http_post(url, **options):
    return httpx.post(url, **PATIENT, **options)


def until(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return result


def examples(page, language="python"):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


@contextlib.contextmanager
def running(*arguments, **options):
    """The command in its own process. Yields the process, and the URL in its first line."""
    with subprocess.Popen([COMMAND, *map(str, arguments)], stdout=subprocess.PIPE, text=True, **options) as process:
        try:
            yield process, next(word for word in process.stdout.readline().split() if word.startswith("http"))
        finally:
            process.terminate()


def metric(url, name):
    lines = http_get(f"{url}/metrics").text.splitlines()
    return next(float(line.split()[1]) for line in lines if line.startswith(f"sparsestream_{name} "))


START = 1_700_000_000


def rooms(when):
    """Six temperatures at that time."""
    return 20 + np.arange(6) + np.sin((when - START) / 1500 + np.arange(6) / 3)


def readings(steps):
    """A list for each minute, from rooms on their own clocks. A fifth are lost."""
    random = np.random.default_rng(0)
    times = START + 60 * (np.arange(steps)[:, None] + random.random(6))
    return [
        [
            {"node": f"room {k}", "time": when, "values": {"temperature": rooms(when)[k] + random.normal(0, 0.003)}}
            for k, when in enumerate(row.tolist())
            if random.random() > 0.2
        ]
        for row in times
    ]


def status(url, route, headers=None, body=None):
    """`route` is a method, or WS, and a path."""
    method, path = route.split()
    if method != "WS":
        return httpx.request(method, url + path, json=body or SPEC, headers=headers, **PATIENT).status_code
    try:
        with connect(f"ws{url.removeprefix('http')}{path}", additional_headers=headers, proxy=None):
            return 101
    except InvalidStatus as refused:
        return refused.response.status_code


def bearer(token):
    return {"authorization": f"Bearer {token}"}


def write_tokens(file, teams=("optics", "biology"), roles=("admin", "read", "send"), more=""):
    """Each token is its team and its role, as in optics-read."""
    entries = (f'[[tokens]]\nteam = "{t}"\nrole = "{r}"\ntoken = "{t}-{r}"\n' for t in teams for r in roles)
    file.write_text("".join(entries) + more)
    return file


@contextlib.contextmanager
def client_of(server, token):
    with Client(server.url, token=token, retry_for=0) as client:
        yield client


class Restartable(contextlib.ExitStack):
    """A server in its own process, which keeps its port."""

    def __init__(self, folder, *flags):
        super().__init__()
        self._flags, self.url = ("--data-dir", folder, *flags), ":0"

    def start(self):
        self.process, self.url = self.enter_context(running("serve", "--port", self.url.split(":")[-1], *self._flags))
        return self.url

    def restart(self, how=SIGKILL):
        self.process.send_signal(how)
        self.process.wait()
        self.start()
