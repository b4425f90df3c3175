"""The examples as an operator deploys them: the unit's command with vtn.toml, and nginx before two nodes."""

import configparser
import os
import re
import shutil
import signal
import socket
import subprocess
import tomllib
from datetime import UTC, datetime
from types import SimpleNamespace
from unittest.mock import ANY

import pki
import pytest
from ports import free_port
from reference import ROOT, system_program
from vtn_process import TOKEN, ServerProcess, fetch, metric, stored_readings
from vtn_rig import HOUR, SECOND, Rig, data, event, eventually

from negawatt import schemas as s
from negawatt._server._config import UpstreamTable
from negawatt._server._upstream import StandbyVen
from negawatt.trading import Trading
from negawatt.vtn import TrustedProxy, Vtn

EXAMPLES = ROOT / "examples"


@pytest.fixture
async def rig(tmp_path):
    async with Rig(tmp_path) as rig:
        yield rig


def example_config(folder, upstream_url):
    """With its upstream switched on, and its files in `folder`."""
    text = re.sub(r"^# (?=\[\[|\w+ = )", "", (EXAMPLES / "vtn.toml").read_text(), flags=re.M)
    text = text.replace("/var/lib/negawatt/", "").replace("https://vtn.operator.example", upstream_url)
    (folder / "vtn.toml").write_text(text.replace("0.0.0.0", "127.0.0.1"))
    pki.ven()
    for name in ("certs", "upstream"):
        shutil.copytree(pki.directory(), folder / name)
    return folder / "vtn.toml"


async def test_the_unit_runs_the_example_with_its_workers_and_upstream(rig, tmp_path):
    unit = configparser.ConfigParser(interpolation=None)
    unit.read(EXAMPLES / "negawatt.service")
    assert unit["Service"]["ExecStart"].split()[1:] == ["vtn", "serve", "--config", "/etc/negawatt/vtn.toml"]
    state = f"/var/lib/{unit['Service']['StateDirectory']}/"  # the one folder that it may write to
    assert tomllib.loads((EXAMPLES / "vtn.toml").read_text())["db"].startswith(state)

    upstream = await rig.vtn(Vtn(tmp_path / "operator.db", credentials=pki.vtn(), poll_interval=SECOND))
    await upstream.enroll("example-aggregator", ven_id="us", fingerprint=pki.ven().fingerprint)
    systemd = rig.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
    systemd.bind(f"\0{tmp_path}")
    systemd.settimeout(30)
    flags = ("--config", example_config(tmp_path, upstream.url), "-v")
    server = ServerProcess(tmp_path, *flags, environment={"NOTIFY_SOCKET": f"@{tmp_path}"})
    await rig.enter_async_context(server)
    assert systemd.recv(100) == b"READY=1"
    assert (await fetch(f"{server.api_url}/readyz"))[0] == 200

    # Both workers serve, and any scrape shows both.
    await server.call(
        "POST", "/vens", {"name": "shop", "ven_id": "shop", "fingerprint": pki.ven().fingerprint}
    )
    await rig.device(server, "shop", pki.ven()).join()
    for _ in range(30):
        assert await rig.device(server, "shop", pki.ven()).is_quiet()

    async def all_polls_are_counted():
        counts = await metric(server.api_url, "negawatt_message_seconds_count", type="oadrPoll")
        return len(counts) == 2 and sum(counts) == 31

    await eventually(all_polls_are_counted)

    # One worker is the upstream's VEN. It declines, since this server has no such resource.
    order = await event(upstream, datetime.now(UTC) + 2 * HOUR)

    async def answer():
        return (await upstream.event_responses(order.event_id)).items[0].opt

    assert await eventually(answer) is s.Opt.OUT
    assert "order.declined" in [each["action"] for each in (await server.call("GET", "/audit"))["items"]]

    def upstream_vens():
        return [entry["pid"] for entry in server.entries if "is now the upstream VEN" in entry["message"]]

    # When that worker ends, another takes the state file, and the registration with it.
    (first,), registration_id = upstream_vens(), (await upstream.get_ven("us")).registration_id
    os.kill(first, signal.SIGTERM)
    await eventually(lambda: len(upstream_vens()) == 2 and first not in server.workers.values())
    moved = datetime.now(UTC)

    async def is_heard_from():
        ven = await upstream.get_ven("us")
        return ven.last_seen > moved and ven.registration_id

    assert await eventually(is_heard_from) == registration_id

    # Reloading reaches every worker.
    renewed = pki.ven("renewed", "rsa")
    for kind, source in (("pem", renewed.cert), ("key", renewed.key)):
        shutil.copy(source, tmp_path / f"certs/vtn.{kind}")
    server.process.send_signal(signal.SIGHUP)
    await eventually(lambda: server.log.count('"message": "read the certificates') == 2)

    server.process.terminate()
    assert await server.ended() == 0
    assert [entry["message"] for entry in server.entries if entry["level"] == "error"] == [
        f"declined the upstream event {order.event_id!r}: resource_id: there is no resource 'pool'",
        ANY,
    ]
    assert "ended with code 0; starting another" in server.log
    assert {"method": "POST", "path": "/api/v1/vens", "status": 201}.items() <= next(
        entry for entry in server.entries if entry["logger"] == "negawatt.vtn.api"
    ).items()
    assert TOKEN not in server.log
    assert not list(tmp_path.glob("negawatt-metrics-*"))


async def test_a_standby_leaves_the_state_file_alone_and_sends_its_totals_when_it_takes_over(rig, tmp_path):
    upstream = await rig.vtn(Vtn(rig.db, insecure_http=True, open_enrollment=True, poll_interval=SECOND))
    state, hour = tmp_path / "upstream.db", datetime.now(UTC).replace(minute=0, second=0, microsecond=0)
    table = UpstreamTable(url=upstream.url, name="us", resource_id="pool", state=state, insecure_http=True)
    standby = StandbyVen(table, Trading())
    standby.record("load", [(hour - 30 * HOUR, 1.0), (hour - 2 * HOUR, 2.0)])
    standby.record("load", [(hour - 2 * HOUR, 2.5), (hour - HOUR, 3.0)])
    assert not state.exists()
    rig.push_async_callback(standby.stand_by)
    await standby.take_over()
    assert {value for _, _, value in await eventually(lambda: stored_readings(upstream))} == {2.5, 3.0}


async def test_workers_that_cannot_start_end_the_server_with_the_cause(tmp_path):
    server = ServerProcess(tmp_path, "--workers", 2, "--insecure-http", "--db", tmp_path / "absent/vtn.db")
    await server.launch()
    try:
        assert await server.ended() == 2
    finally:
        await server.kill()
    assert server.log.count("there is no folder") == 1 and "Traceback" not in server.log


async def test_nginx_shares_requests_among_nodes_and_hides_the_loss_of_one(rig, tmp_path):
    nginx = system_program("nginx")
    nodes = [await rig.vtn(insecure_http=False, proxy=TrustedProxy(["127.0.0.1"])) for _ in range(2)]
    port = free_port()
    site = (EXAMPLES / "nginx.conf").read_text().replace("/etc/negawatt/certs", str(pki.directory()))
    site = site.replace("listen 443", f"listen 127.0.0.1:{port}")
    assert re.findall(r"^\s*listen (\S+)", site, re.M) == [f"127.0.0.1:{port}"]
    for node, address in zip(nodes, ("127.0.0.1:8080", "127.0.0.1:8090"), strict=True):
        assert f"server {address}" in site
        site = site.replace(f"server {address}", f"server {node.url.removeprefix('http://')}")
    kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    folders = "".join(f"{kind}_temp_path {tmp_path}/{kind};" for kind in kinds)
    (tmp_path / "nginx.conf").write_text(
        f"daemon off; master_process off; pid {tmp_path}/pid; events {{}} "
        f"http {{ access_log off; {folders}\n{site}}}"
    )

    with subprocess.Popen([nginx, "-e", "stderr", "-c", tmp_path / "nginx.conf"]) as process:
        try:
            await eventually(lambda: (tmp_path / "pid").exists() or process.poll())
            device = await rig.enrolled(nodes[0], credentials=pki.ven())
            device.vtn = front = SimpleNamespace(url=f"https://127.0.0.1:{port}")
            await device.join()
            (request,) = await device.offer()
            assert all([(await node.get_ven("ven")).last_seen for node in nodes])
            assert (await rig.device(front, "ven", pki.ven("other")).poll()).outcome.code == 463

            await nodes[0].stop()
            for size in (1, 2, 500):
                assert (await device.deliver(data(request, range(size)))).outcome.ok
            assert len(await stored_readings(nodes[1])) == 500
        finally:
            process.kill()


async def test_an_upstream_vtn_can_speak_openadr_3(rig, tmp_path, monkeypatch):
    upstream = await rig.vtn(Vtn(rig.db, credentials=pki.vtn(), rest_port=0))
    await upstream.enroll("us", ven_id="us")
    login = {"client_id": "us", "client_secret_variable": "KPX_SECRET", "profile": "3.0", "ca": pki.vtn().ca}
    table = UpstreamTable(
        url=upstream.rest_url, name="us", resource_id="pool", state=tmp_path / "up.db", **login
    )
    with pytest.raises(ValueError, match="needs its client secret in KPX_SECRET"):
        StandbyVen(table, Trading())
    monkeypatch.setenv("KPX_SECRET", (await upstream.issue_secret("us")).client_secret)
    standby = StandbyVen(table, Trading())
    standby.record("load", [(datetime.now(UTC) - 2 * HOUR, 7.5)])
    rig.push_async_callback(standby.stand_by)
    await standby.take_over()
    assert [each.value for each in await eventually(upstream.readings_since)] == [7.5]
    assert (await upstream.get_ven("us")).profile == "3.0"
