"""`negawatt ven run`, against a real Vtn."""

import json
import signal
import socket
from datetime import UTC, datetime

import pki
import prosody
import pytest
from click.testing import CliRunner
from processes import Processes
from vtn_rig import LOOPBACK, event

from negawatt.cli import main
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
