import shutil
import subprocess
import sys

import pytest
import yaml

from sparsestream._server.api import server, websocket
from sparsestream._server.cluster import hub
from support import ROOT, http_get, running


def run(*command, cwd):
    return subprocess.run(command, cwd=cwd, check=True, stdout=subprocess.PIPE, text=True).stdout


def test_the_shipped_data_is_small_and_credited():
    data = ROOT / "clients/sparsestream_clients/_data"
    assert sum(file.stat().st_size for file in data.iterdir()) < 3e6
    assert all(file.name in (data / "CREDITS.md").read_text() for file in data.glob("*.npz"))


@pytest.mark.slow
def test_the_demo_runs_from_a_wheel_built_from_what_the_image_copies(tmp_path):
    source = tmp_path / "source"
    source.mkdir()
    for line in (ROOT / "Dockerfile").read_text().splitlines():
        for name in line.split()[1:-1] if line.startswith("COPY") else ():
            (shutil.copytree if (ROOT / name).is_dir() else shutil.copy)(ROOT / name, source / name)
    run(sys.executable, "-m", "pip", "wheel", "--quiet", "--no-deps", source, cwd=tmp_path)
    shutil.rmtree(source)
    run(sys.executable, "-m", "venv", "env", cwd=tmp_path)
    wheel = f"{next(tmp_path.glob('*.whl'))}[all]"
    run("env/bin/pip", "install", "--quiet", "--no-compile", "-c", ROOT / "constraints.txt", wheel, cwd=tmp_path)
    assert "sparse-ep" in run("env/bin/sparsestream", "demo", "--frames", "3", "--no-browser", cwd=tmp_path)
    installed = {file.name for file in (tmp_path / "env").glob("lib/*/site-packages/sparsestream/_server/dashboard/*")}
    assert "index.html" in installed


@pytest.mark.slow
def test_the_demo_runs_on_the_lowest_versions_allowed(tmp_path):
    uv = sys.executable, "-m", "uv"
    run(*uv, "venv", "--quiet", "--python", sys.executable, "env", cwd=tmp_path)
    lowest = "--resolution", "lowest-direct", "--python", "env/bin/python"
    run(*uv, "pip", "install", "--quiet", *lowest, f"{ROOT}[all]", cwd=tmp_path)
    assert "sparse-ep" in run("env/bin/sparsestream", "demo", "--frames", "3", "--no-browser", cwd=tmp_path)
    with running("serve", "--port", 0, "--data-dir", "data", executable="env/bin/sparsestream", cwd=tmp_path) as (
        _,
        url,
    ):
        for path in "/", "/docs", "/openapi.json", "/metrics", "/v1/algorithms", "/static/index.html":
            assert http_get(url + path).status_code == 200, path


def compose_services():
    return yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]


@pytest.mark.parametrize("name", ["ray-head", "ray-worker", "api-1", "api-2"])
def test_no_node_of_the_compose_cluster_starts_without_a_secret(name):
    service = compose_services()[name]
    assert service["environment"]["RAY_AUTH_TOKEN"] == "${CLUSTER_SECRET:-}"
    entry = [word.replace("$$", "$") for word in service["entrypoint"]]
    refused, started = (
        subprocess.run([*entry, "echo started"], env={"RAY_AUTH_TOKEN": secret}, capture_output=True, text=True)
        for secret in ("", "secret")
    )
    assert (refused.stdout, "CLUSTER_SECRET" in refused.stderr, started.stdout) == ("", True, "started\n")


@pytest.mark.parametrize("name", ["server", "api-1", "api-2"])
def test_compose_lets_a_server_finish_stopping(name):
    longest = server._DRAIN_TIMEOUT + websocket.GRACE + hub._SAVE_TIMEOUT
    assert int(compose_services()[name]["stop_grace_period"].removesuffix("s")) > longest
