"""A real PostgreSQL, a Ray cluster and API servers, all on loopback. It ends only the processes that it started."""

import contextlib
import os
import secrets
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

BIN = Path(sys.executable).parent
_LOOPBACK = "127.0.0.2"  # Ray would swap 127.0.0.1 for the machine's outside address
_HEALTH = {"initial_delay_ms": 1000, "period_ms": 500, "timeout_ms": 5000, "failure_threshold": 3}


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as held:
        return held.getsockname()[1]


class Postgres(contextlib.ExitStack):
    def __enter__(self):
        self._folder, self._port = Path(self.enter_context(tempfile.TemporaryDirectory())), free_port()
        self._user = "nobody" if os.geteuid() == 0 else None  # it refuses to run as root
        debian = sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"))
        self._bin = (debian[-1] if debian else Path(shutil.which("initdb"))).parent
        if self._user:
            shutil.chown(self._folder, self._user)
        self._run("initdb", "--auth=trust", "--username=test", "--no-sync", "--encoding=UTF8", "--locale=C")
        self.start()
        self.callback(self.crash)
        return self

    def start(self):
        options = f"-p {self._port} -c listen_addresses=127.0.0.1 -c unix_socket_directories=''"
        self._run("pg_ctl", "start", "--log", self._folder / "log", "--options", options)

    def crash(self):
        if (self._folder / "data/postmaster.pid").exists():
            self._run("pg_ctl", "stop", "--mode=immediate")

    @contextlib.contextmanager
    def outage(self):
        """Ends even if the test fails, as other tests share this server."""
        self.crash()
        try:
            yield
        finally:
            self.start()

    def pids(self):
        leader = (self._folder / "data/postmaster.pid").read_text().split()[0]
        return [int(pid) for pid in [leader, *Path(f"/proc/{leader}/task/{leader}/children").read_text().split()]]

    def new_database(self, options=""):
        import psycopg

        name, server = f"test{secrets.token_hex(4)}", f"postgresql://test@127.0.0.1:{self._port}"
        with psycopg.connect(f"{server}/postgres", autocommit=True) as connection:
            connection.execute(f"CREATE DATABASE {name} {options}")
        return f"{server}/{name}"

    def _run(self, program, *arguments):
        command = [self._bin / program, *arguments, "--pgdata", self._folder / "data"]
        subprocess.run(command, user=self._user, cwd=self._folder, check=True, stdout=subprocess.DEVNULL)


class Cluster(contextlib.ExitStack):
    """A head with no CPU, and nodes of one CPU each."""

    def __init__(self, store):
        super().__init__()
        self.store, self.address = store, f"{_LOOPBACK}:{free_port()}"
        self._folder = Path(self.enter_context(tempfile.TemporaryDirectory(prefix="ray", ignore_cleanup_errors=True)))
        # Even with usage reporting off, Ray's head asks cloud metadata servers where it is, unless this file says.
        (self._folder / "ray_bootstrap_config.yaml").write_text("provider: {type: local}\n")
        # Any web request would come here instead of leaving the machine.
        self._trap = self.enter_context(socket.create_server(("127.0.0.1", 0)))
        self._trap.setblocking(False)
        proxy = f"http://127.0.0.1:{self._trap.getsockname()[1]}"
        self._environment = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()} | {
            "HOME": str(self._folder),
            "http_proxy": proxy,
            "https_proxy": proxy,
            "no_proxy": f"127.0.0.1,{_LOOPBACK},localhost",
            "RAY_TMPDIR": str(self._folder),
            "RAY_USAGE_STATS_ENABLED": "0",
            "RAY_USAGE_STATS_REPORT_URL": "off",  # or it reports that reporting is off
            "RAY_AUTH_MODE": "token",
            "RAY_AUTH_TOKEN": secrets.token_hex(16),
            **{f"RAY_health_check_{name}": str(value) for name, value in _HEALTH.items()},
        }

    def start_head(self):
        port = self.address.rsplit(":", 1)[1]
        self._start_ray(
            "--head", f"--port={port}", "--num-cpus=0", "--include-dashboard=false", "--disable-usage-stats"
        )

    def start_node(self, cpus=1):
        return self._start_ray(f"--address={self.address}", f"--num-cpus={cpus}")

    def start_server(self, port=0, *more):
        """Returns the process and its URL."""
        flags = "--port", port, "--ray", self.address, "--store", self.store, "--log-level", "warning", *more
        process = self._start([BIN / "sparsestream", "serve", *flags])
        return process, self._wait_for(process, "Serving at").split()[-1]

    def web_requests(self):
        """The first line of each that any process has tried to make."""
        lines = []
        with contextlib.suppress(BlockingIOError):
            while True:
                with self._trap.accept()[0] as caller:
                    lines.append(caller.recv(200).partition(b"\r")[0])
        return lines

    @staticmethod
    def kill(process):
        """With all that it started, as when a machine loses power."""
        for pid in session_of(process):
            with contextlib.suppress(ProcessLookupError):
                os.kill(pid, signal.SIGKILL)
        process.wait()

    def _start_ray(self, *flags):
        small = "--object-store-memory=150000000", "--min-worker-port=0", "--max-worker-port=0"
        agents = "--dashboard-agent-listen-port=0", f"--node-ip-address={_LOOPBACK}"
        process = self._start([BIN / "ray", "start", "--block", *small, *agents, *flags])
        self._wait_for(process, "Ray runtime started")
        return process

    def _start(self, command):
        with (log := self._folder / f"{secrets.token_hex(4)}.log").open("w") as file:
            environment = self._environment | {"PYTHONUNBUFFERED": "1"}
            process = subprocess.Popen(
                list(map(str, command)), env=environment, stdout=file, stderr=file, start_new_session=True
            )
        process.log = log
        self.callback(self.kill, process)
        return process

    @staticmethod
    def _wait_for(process, words):
        while not (lines := [line for line in process.log.read_text().splitlines() if words in line]):
            assert process.poll() is None, process.log.read_text()
            time.sleep(0.05)
        return lines[0]


def session_of(process):
    """The ids of a process that was started in a session of its own, and of all in that session."""
    members = []
    for entry in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError):
            if os.getsid(int(entry.name)) == process.pid:
                members.append(int(entry.name))
    return members
