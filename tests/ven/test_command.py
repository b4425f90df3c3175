"""`negawatt ven run`, against a real Vtn."""

import json
import signal
import socket
import ssl
from datetime import UTC, datetime, timedelta

import pki
import prosody
import pytest
from aiohttp import web
from aiohttp.test_utils import RawTestServer
from click.testing import CliRunner
from processes import Processes
from vtn_rig import LOOPBACK, event, eventually

from negawatt.certs import Authority, Credentials
from negawatt.cli import main
from negawatt.devices._site_file._tables import VenTable
from negawatt.vtn import Vtn

URL = "http://127.0.0.1:1"  # never called: each use fails before the VEN starts
PLAIN = [URL, "--name", "shop", "--insecure-http"]


@pytest.mark.parametrize(("way", "as_json"), [("push", True), ("xmpp", False)])
async def test_it_prints_what_happens_and_releases_on_sigterm(tmp_path, way, as_json):
    own, server = pki.ven("command"), prosody.shared() if way == "xmpp" else None
    settings = {"xmpp": server and server.vtn_account(), "push_to": LOOPBACK, "sign": True, "verify": True}
    async with Vtn(tmp_path / "vtn.db", credentials=pki.vtn(), **settings) as vtn, Processes(tmp_path) as run:
        await vtn.enroll("shop", ven_id="0042", fingerprint=own.fingerprint, jid="command@localhost")
        await event(vtn, datetime.now(UTC), level=2, event_id="e1")
        flags = ["--name", "shop", "--cert", own.cert, "--key", own.key, "--ca", own.ca, "--sign", "--verify"]
        if server:
            flags += ["--xmpp", "command@localhost/a", "--xmpp-host", "127.0.0.1", "--xmpp-port", server.port]
        else:
            flags += [vtn.url, "--push-port", 0]
        ven = await run.python("-m", "negawatt", "ven", "run", *flags, *["--json"] * as_json)
        await ven.prints("signal")
        assert (await vtn.get_ven("0042")).delivery == way
        assert (await ven.end(signal.SIGTERM), ven.errors) == (0, [])
    if as_json:
        lines = [json.loads(line) for line in ven.lines]
        assert (lines[0]["type"], lines[0]["ven_id"], lines[1]["event_id"]) == ("registered", "0042", "e1")
        signals = [(each["name"], each["value"]) for each in lines if each["type"] == "signal"]
        assert signals == [("SIMPLE", 2), ("SIMPLE", None)]
    else:
        texts = [line.split(" ", 2)[2] for line in ven.lines]
        assert texts[0] == "registered as 0042 with NegawattVTN" and texts[1].startswith("event e1 new: from")
        assert [each for each in texts if "signal" in each] == ["signal SIMPLE = 2", "signal SIMPLE released"]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ([URL, "--insecure-http"], "--name"),
        (PLAIN[1:], "the VTN's URL"),
        (PLAIN[:3], "--insecure-http"),
        ([*PLAIN, "--poll-interval", "soon"], "such as PT10S"),
        ([*PLAIN, "--push-host", "127.0.0.1"], "need --push-port"),
        ([*PLAIN, "--profile", "2.0a"], "needs its ven_id"),
        ([*PLAIN, "--basic-user", "shop"], "NEGAWATT_BASIC_PASSWORD"),
        ([*PLAIN, "--http-proxy", "socks5://gateway"], "not the URL of an HTTP proxy"),
        ([*PLAIN, "--save-readings-every", "often"], "--save-readings-every takes a duration"),
        ([*PLAIN, "--sign"], "signing needs credentials"),
        ([*PLAIN, "--signal", "SIMPEL"], "'SIMPEL' is not a signal"),
        ([*PLAIN, "--state", "notes.txt"], "it was left as it is"),
    ],
)
def test_bad_usage_gets_its_cause_and_exit_code_2(arguments, cause, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "notes.txt").write_text("not a database, " * 20)
    result = CliRunner().invoke(main, ["ven", "run", *arguments])
    assert (result.exit_code, cause in result.stderr) == (2, True), result.output


def test_a_push_port_that_is_taken():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        result = CliRunner().invoke(main, ["ven", "run", *PLAIN, "--push-port", str(taken.getsockname()[1])])
    assert (result.exit_code, "choose another --push-port" in result.stderr) == (2, True)


HEATER = """
from pathlib import Path
from negawatt.devices import Load, LoadState

class Heater(Load):
    stages_kw = (6,)
    async def read(self): return LoadState()
    async def shed(self, stage): Path("relay").write_text("shed")
    async def release(self): Path("relay").write_text("released")
"""


@pytest.fixture
def site(tmp_path):
    """The folder of a site whose heater was left shed."""
    (tmp_path / "heater.py").write_text(HEATER)
    (tmp_path / "site.toml").write_text(
        '[ven]\nname = "box"\nstate = "ven.db"\ncert = "box.pem"\nkey = "box.key"\nca = "ca.pem"\n'
        '[loads.heater]\ndriver = "heater:Heater"\n'
    )
    (tmp_path / "relay").write_text("shed")
    return tmp_path


async def test_a_site_outlives_a_bad_certificate_a_damaged_file_and_sighup(site, monkeypatch):
    authority = Authority.create(site)
    authority.issue("box", valid_for=timedelta(days=-1))
    authority.issue("renewed")
    (site / "ven.db").write_bytes(b"\xff" * 8192)
    systemd = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
    systemd.bind(str(site / "notify"))
    monkeypatch.setenv("NOTIFY_SOCKET", str(site / "notify"))

    async def relay_is(position):
        await eventually(lambda: (site / "relay").read_text() == position)

    settings = {"credentials": Credentials.from_directory(site, "vtn"), "open_enrollment": True}
    async with Vtn(site / "vtn.db", **settings) as vtn, Processes(site) as run:
        await event(vtn, datetime.now(UTC), level=2, everyone=True)
        ven = await run.python("-m", "negawatt", "ven", "run", vtn.url, "--config", "site.toml")
        await relay_is("released")
        await ven.until(lambda: any("expired" in line for line in ven.errors))
        assert (site / "ven.db.damaged").exists()

        for suffix in ("pem", "key"):
            (site / f"renewed.{suffix}").replace(site / f"box.{suffix}")
        await relay_is("shed")
        reloads = sum("reloaded" in line for line in ven.errors)
        ven._process.send_signal(signal.SIGHUP)
        await ven.until(lambda: sum("reloaded" in line for line in ven.errors) > reloads)
        assert (site / "relay").read_text() == "shed"
        assert await ven.end(signal.SIGTERM) == 0
    with systemd:
        assert (systemd.recv(999), systemd.recv(999)[:11]) == (b"READY=1", b"WATCHDOG=1\n")
    assert (site / "relay").read_text() == "released"


def test_a_site_is_released_before_a_mistake_ends_the_command(site, monkeypatch):
    monkeypatch.chdir(site)
    result = CliRunner().invoke(main, ["ven", "run", "https://127.0.0.1:1", "--config", "site.toml"])
    assert (result.exit_code, "box.pem" in result.stderr) == (2, True)
    assert (site / "relay").read_text() == "released"


async def test_https_with_basic_and_no_client_certificate(tmp_path, monkeypatch):
    heard, context = [], ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(pki.vtn().cert, pki.vtn().key)

    async def refuse(request):
        heard.append(request.headers["Authorization"])
        return web.Response(status=401, text="wrong password open-sesame")

    monkeypatch.setenv("NEGAWATT_BASIC_PASSWORD", "open-sesame")
    server = RawTestServer(refuse, host="127.0.0.1")
    await server.start_server(ssl=context)
    async with Processes(tmp_path) as run:
        flags = ["--name", "shop", "--ca", pki.vtn().ca, "--basic-user", "shop"]
        ven = await run.python("-m", "negawatt", "ven", "run", f"https://127.0.0.1:{server.port}", *flags)
        await ven.until(lambda: any("401" in line for line in ven.errors))
    await server.close()
    assert heard[0] == "Basic c2hvcDpvcGVuLXNlc2FtZQ==" and "sesame" not in str(ven.errors)


async def test_a_site_file_speaks_openadr_3(site, monkeypatch):
    async with Vtn(site / "vtn.db", credentials=pki.vtn(), rest_port=0) as vtn, Processes(site) as run:
        await vtn.enroll("box", ven_id="box")
        (site / "secret").write_text((await vtn.issue_secret("box")).client_secret)
        monkeypatch.setenv("NEGAWATT_CLIENT_SECRET_FILE", "secret")
        settings = f'url = "{vtn.rest_url}"\nclient_id = "box"\nca = "{pki.vtn().ca}"'
        (site / "site.toml").write_text(f'[ven]\n{settings}\n[loads.heater]\ndriver = "heater:Heater"\n')
        (site / "relay").write_text("released")
        created = await event(vtn, datetime.now(UTC), level=2)
        ven = await run.python("-m", "negawatt", "ven", "run", "--config", "site.toml")
        await ven.prints("signal SIMPLE = 2")
        await eventually(lambda: (site / "relay").read_text() == "shed")
        assert [each.opt for each in await vtn.event_responses(created.event_id)] == ["optIn"]
        assert (await ven.end(signal.SIGTERM), ven.errors) == (0, [])
    assert (site / "relay").read_text() == "released"


async def test_a_client_secret_is_taken_up_when_its_file_is_replaced(tmp_path, monkeypatch):
    (secret := tmp_path / "secret").write_text("withdrawn")
    monkeypatch.setenv("NEGAWATT_CLIENT_SECRET_FILE", str(secret))
    async with Vtn(tmp_path / "vtn.db", insecure_http=True, rest_port=0) as vtn, Processes(tmp_path) as run:
        await vtn.enroll("box", ven_id="box")
        issued = (await vtn.issue_secret("box")).client_secret
        flags = [vtn.rest_url, "--client-id", "box", "--insecure-http"]
        ven = await run.python("-m", "negawatt", "ven", "run", *flags)
        await ven.until(lambda: ven.errors)
        secret.write_text(issued)
        await ven.prints("registered")
    assert issued not in str(ven.errors)


def test_every_key_of_a_site_files_ven_table_reaches_the_ven(tmp_path, monkeypatch):
    def note(url, **settings):
        given.update(settings, url=url)
        raise ValueError("noted")

    given, own = {}, pki.ven("command")
    same = {name: f"the-{name}" for name in ("url", "name", "ven_id", "vtn_id", "http_proxy")}
    same |= {name: f"the-{name}" for name in ("client_id", "token_url", "scope")}
    same |= dict.fromkeys(("insecure_http", "sign", "verify", "report_only", "act_on_test_events"), True)
    same |= {"follow_vtn_time": False, "groups": ["g"], "market_contexts": ["m"], "profile": "2.0a"}
    others = {
        "poll_interval_seconds": 7,
        "save_readings_every_seconds": 0,
        "state": "a.db",
        "basic_user": "u",
    }
    others |= {name: str(getattr(own, name)) for name in ("cert", "key", "ca")}
    assert {*same, *others} == set(VenTable.model_fields)
    lines = (f"ven.{key} = {json.dumps(value)}" for key, value in (same | others).items())
    (tmp_path / "site.toml").write_text("\n".join(lines))
    monkeypatch.setattr("negawatt.ven.Ven", note)
    secrets = {"NEGAWATT_BASIC_PASSWORD": "p", "NEGAWATT_CLIENT_SECRET": "s"}
    assert (
        "noted"
        in CliRunner(env=secrets).invoke(main, ["ven", "run", "--config", tmp_path / "site.toml"]).stderr
    )
    assert {key: given[key] for key in same} == same
    assert (given["poll_interval"].seconds, given["save_readings_every"]) == (7, timedelta(0))
    assert (given["state"], given["basic_auth"]) == (tmp_path / "a.db", ("u", "p"))
    assert (given["credentials"].fingerprint, given["credentials"].ca) == (own.fingerprint, own.ca)
