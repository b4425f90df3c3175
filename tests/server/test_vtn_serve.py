"""`negawatt vtn serve` and `negawatt ven run` as real processes, over mutual TLS."""

import json
import os
import signal
import socket
import subprocess
import sys
import urllib.request
from contextlib import contextmanager
from datetime import UTC, datetime

import pki
import pytest
from click.testing import CliRunner

from negawatt.cli import main


@contextmanager
def running(*arguments):
    environment = {name: value for name, value in os.environ.items() if name != "NEGAWATT_API_TOKEN"}
    command = [sys.executable, "-m", "negawatt", *map(str, arguments), "--json"]
    with subprocess.Popen(command, stdout=-1, stderr=-1, text=True, env=environment) as process:
        try:
            yield process
        finally:
            process.kill()


def test_an_operator_enrols_a_ven_and_sends_it_an_event(tmp_path):
    certs, fingerprint = pki.directory(), pki.ven("store").fingerprint
    (tmp_path / "vtn.toml").write_text(
        'db = "data.db"\nvtn_id = "FromFile"\npoll_interval = "PT1S"\napi_port = 0\n'
    )
    flags = ["--config", tmp_path / "vtn.toml", "--certs", certs, "--port", 0, "--vtn-id", "FromFlag"]
    with running("vtn", "serve", *flags) as server:
        ready = json.loads(server.stdout.readline() or pytest.fail(server.stderr.read()))
        token = next(line for line in server.stderr if "API token" in line).split()[-1]

        def post(path, body):
            headers = {"Authorization": f"Bearer {token}"}
            request = urllib.request.Request(
                f"{ready['api_url']}/api/v1{path}", json.dumps(body).encode(), headers
            )
            with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request) as reply:
                return json.load(reply)

        post("/vens", {"name": "store", "fingerprint": fingerprint, "groups": ["shops"]})
        simple = {"name": "SIMPLE", "type": "level", "intervals": [{"duration": "PT1H", "value": 2}]}
        now = datetime.now(UTC).isoformat()
        event = post("/events", {"targets": {"groups": ["shops"]}, "start": now, "signals": [simple]})
        server.send_signal(signal.SIGHUP)
        tls = ["--cert", certs / "store.pem", "--key", certs / "store.key", "--ca", certs / "ca.pem"]
        with running("ven", "run", ready["url"], "--name", "store", *tls) as ven:
            lines = {}
            while not {"registered", "event", "signal"} <= lines.keys():
                line = json.loads(ven.stdout.readline() or pytest.fail(ven.stderr.read()))
                lines[line["type"]] = line
        server.terminate()
        assert server.wait(60) == 0
    assert lines["registered"]["vtn_id"] == "FromFlag"
    assert (lines["event"]["event_id"], lines["signal"]["value"]) == (event["event_id"], 2)
    assert (tmp_path / "data.db").exists()


@pytest.mark.parametrize(
    ("flags", "config", "cause"),
    [
        ("", "", "--certs DIR"),
        ("--insecure-http --poll-interval soon", "", "--poll-interval: 'soon' is not an ISO 8601 duration"),
        ("--insecure-http --sign", "", "sign"),
        ("--insecure-http --push-allow nowhere", "", "nowhere"),
        ("--insecure-http --db absent/vtn.db", "", "absent"),
        ("--insecure-http --db vtn.toml", "# not a database" * 50, "database"),
        ("--insecure-http --api-cert absent.pem", "", "--api-cert"),
        ("--insecure-http", "[limits]\ndepht = 3", "vtn.toml: limits.depht: there is no such setting"),
        ("--insecure-http", "[trading]\nnonsense = 1", "nonsense"),
        ("--insecure-http", "port = ", "vtn.toml: "),
    ],
)
def test_a_wrong_setting_is_named(flags, config, cause, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "vtn.toml").write_text(config)
    result = CliRunner().invoke(main, f"vtn serve --config vtn.toml --port 0 --api-port 0 {flags}")
    assert result.exit_code == 2, result.output
    assert cause in result.output


def test_a_port_in_use_is_named(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        flags = [
            "--insecure-http",
            "--db",
            tmp_path / "vtn.db",
            "--port",
            0,
            "--api-port",
            taken.getsockname()[1],
        ]
        result = CliRunner().invoke(main, ["vtn", "serve", *map(str, flags)])
    assert result.exit_code == 2 and "cannot listen" in result.output
