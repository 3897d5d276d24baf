"""Whatever a deployment puts in the environment or the database, the server works or says what is wrong."""

import json
import os
import re
import signal
import socket
import subprocess
import sys

import psutil
import pytest
import trustme

from sparsestream import SparseStreamError
from sparsestream_clients import Client
from support import COMMAND, ROOT, http_get, running, serving, until, write_tokens


@pytest.mark.slow
def test_with_the_compiler_turned_off_the_server_says_so(tmp_path):
    command = [COMMAND, "serve", "--port", "0", "--data-dir", tmp_path]
    run = subprocess.run(command, env=os.environ | {"NUMBA_DISABLE_JIT": "1"}, capture_output=True, text=True)
    assert run.stderr.splitlines()[-1].startswith("Error: NUMBA_DISABLE_JIT: expected it unset")


@pytest.mark.slow
def test_a_stop_does_not_wait_for_the_compiler_and_a_call_to_reload_is_no_stop(tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path), "PROMETHEUS_MULTIPROC_DIR": str(tmp_path / "none")}
    flags = "--port", 0, "--data-dir", tmp_path, "--tokens", write_tokens(tmp_path / "tokens.toml")
    with running("serve", *flags, env=environment) as (server, url):
        [compiler] = psutil.Process(server.pid).children()
        compiler.suspend()  # as on a machine that never has time for it
        server.send_signal(signal.SIGHUP)
        assert http_get(f"{url}/healthz").is_success
        server.terminate()
        assert server.wait(60) == 0
    until(lambda: not compiler.is_running() or compiler.status() == psutil.STATUS_ZOMBIE)


@pytest.mark.parametrize("has_tls", [False, True])
def test_the_images_health_check_takes_no_proxy(tmp_path, has_tls):
    _, *check = json.loads(re.search(r"CMD (\[.*\])", (ROOT / "Dockerfile").read_text().replace("\\\n", ""))[1])
    trustme.CA().issue_cert("lab.example").private_key_and_cert_chain_pem.write_to_path(pem := tmp_path / "pem")
    with socket.socket() as proxy, serving(access={"token": "needed", "tls_cert": pem if has_tls else None}) as server:
        proxy.bind(("127.0.0.1", 0))  # and refuses every connection
        environment = dict.fromkeys(["http_proxy", "https_proxy"], f"http://127.0.0.1:{proxy.getsockname()[1]}")
        environment |= {"SPARSESTREAM_PORT": server.url.rpartition(":")[2], "SPARSESTREAM_TLS_CERT": "pem" * has_tls}
        assert subprocess.run([sys.executable, *check], env=environment).returncode == 0
    assert subprocess.run([sys.executable, *check], env=environment, stderr=subprocess.DEVNULL).returncode == 1


@pytest.mark.cluster
@pytest.mark.parametrize("kind", ["SQL_ASCII", "LATIN1", "own schema", "odd defaults", "no rights"])
def test_ordinary_postgresql_setups(postgres, tmp_path, kind):
    import psycopg

    encoding = kind if kind.isupper() else "UTF8"
    url = postgres.new_database(f"TEMPLATE template0 ENCODING '{encoding}'")
    with psycopg.connect(url, autocommit=True) as admin:
        name = admin.info.dbname
        admin.execute(f"CREATE ROLE {name} LOGIN")
        if kind == "own schema":
            admin.execute(f"CREATE SCHEMA sparsestream AUTHORIZATION {name}")
        elif kind != "no rights":
            admin.execute(f"GRANT CREATE ON DATABASE {name} TO {name}")
        for setting in ["default_transaction_isolation = serializable", "search_path = x"] * (kind == "odd defaults"):
            admin.execute(f"ALTER ROLE {name} SET {setting}")
    options = {"store": url.replace("test@", f"{name}@"), "access": {"tokens": tmp_path / "tokens.toml"}}
    (tmp_path / "tokens.toml").write_text('tokens = [{team = "Óptica", role = "admin", token = "a"}]', "utf-8")
    if kind == "no rights":
        with pytest.raises(SparseStreamError, match="must own a schema named sparsestream"), serving(**options):
            pass
        return
    for count in 1, 2:
        with serving(**options) as server, Client(server.url, token="a") as client:
            [known] = client.sessions() or [client.create_session(1, "select").info()]
            assert (known["team"], client.session(known["id"]).step([1]).seq) == ("Óptica", count - 1)
