import shutil
import subprocess
import sys

import pytest

from support import ROOT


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
    installed = {file.name for file in (tmp_path / "env").glob("lib/*/site-packages/sparsestream/_dashboard/*")}
    assert "index.html" in installed
