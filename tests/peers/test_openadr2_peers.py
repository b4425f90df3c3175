"""pyoadr-ven and openleadr 0.5.27, each a child process in an environment of its own, in real time."""

import asyncio
import json
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pki
import pytest
from peer_environments import peer_python
from ports import free_port
from processes import Process

from negawatt.schemas import Opt, Signal, Unit
from negawatt.transport import Trace
from negawatt.ven import Ven
from negawatt.vtn import Vtn

pytestmark = pytest.mark.long

SECOND = timedelta(seconds=1)
SUPPORT = Path(__file__).parents[1] / "support"
PYOADR = ("pyoadr_ven_site.py", "pyoadr-ven", "pyoadr-ven==0.6.0")
OPENLEADR = (
    "openleadr_0_5_27.py",
    "openleadr-0.5.27",
    "openleadr==0.5.27",
    "cryptography==36.0.2",
    "pyOpenSSL==22.0.0",
)


@pytest.fixture
async def start_peer(tmp_path):
    started = []

    async def start(peer, *arguments):
        script, *environment = peer
        python = await asyncio.to_thread(peer_python, *environment)
        # -I keeps the script's folder off the path, where our helpers could shadow the peer's modules.
        command = [python, "-I", "-u", SUPPORT / script, *map(str, arguments)]
        started.append(
            Process(await asyncio.create_subprocess_exec(*command, cwd=tmp_path, stdout=-1, stderr=-1))
        )
        return started[-1]

    yield start
    for process in started:
        await process.end()
        print(*process.lines[-20:], *process.errors[-60:], sep="\n")


def shed(vtn, delay):
    signals = [Signal.simple(2, 600 * SECOND)]
    return vtn.create_event(start=datetime.now(UTC) + delay, signals=signals, ven_ids=["ven-1"])


async def test_pyoadr_ven_registers_delivers_readings_and_follows_an_event(tmp_path, start_peer):
    trace = Trace(tmp_path / "trace")
    vtn = Vtn(
        tmp_path / "vtn.db", insecure_http=True, poll_interval=SECOND, redeliver_after=SECOND, trace=trace
    )
    answers, readings = [], []
    vtn.on_opt(answers.append)
    vtn.on_readings(readings.extend)

    def exchanged(direction, words):
        entries = map(json.loads, trace.path.read_text().splitlines())
        return [each for each in entries if each["direction"] == direction and words in each["xml"]]

    async with vtn:
        await vtn.enroll("shop", ven_id="ven-1")
        site = await start_peer(PYOADR, vtn.url)
        await site.until(lambda: readings)
        (offer,) = exchanged("received", "oadrRegisterReport")
        assert "reportRequestID" not in offer["xml"]
        assert (readings[0].r_id, readings[0].value) == ("power", 1250.5)

        event = await shed(vtn, timedelta(0))
        await site.prints(f"{event.event_id} 0 active optIn")
        # It answers with the optType "none" before it decides, and with its decision when it is asked again.
        await site.until(lambda: answers)
        assert exchanged("received", ">none<")
        assert "<ei:responseCode>454<" in exchanged("sent", "found 'none'")[0]["xml"]
        assert [(each.event_id, each.opt) for each in answers] == [(event.event_id, Opt.IN)]

        await vtn.modify_event(event.event_id, priority=1)
        await site.prints(f"{event.event_id} 1 active")
        await vtn.cancel_event(event.event_id)
        await site.until(lambda: exchanged("received", "modificationNumber>2<"))


@pytest.mark.parametrize("signed", [False, True], ids=["unsigned", "signed"])
async def test_the_old_openleadr_client_answers_an_event_and_delivers_readings(tmp_path, start_peer, signed):
    theirs = pki.ven("openleadr-client", key="rsa")
    security = {"credentials": pki.vtn(), "sign": True, "verify": True} if signed else {"insecure_http": True}
    vtn, answers, readings = Vtn(tmp_path / "vtn.db", poll_interval=SECOND, **security), [], []
    vtn.on_opt(answers.append)
    vtn.on_readings(readings.extend)
    async with vtn:
        await vtn.enroll("shop", ven_id="ven-1", fingerprint=theirs.fingerprint if signed else None)
        files = [theirs.cert, theirs.key, theirs.ca, pki.vtn().fingerprint] * signed
        client = await start_peer(OPENLEADR, "ven", f"{vtn.url}/OpenADR2/Simple/2.0b", *files)
        await client.until(lambda: readings)
        event = await shed(vtn, 300 * SECOND)
        await client.prints("level 2")
        await client.until(lambda: answers)
    assert (answers[0].event_id, answers[0].opt) == (event.event_id, Opt.OUT)
    assert (readings[0].value, readings[0].unit) == (1250.5, Unit.W)


@pytest.mark.parametrize("signed", [False, True], ids=["unsigned", "signed"])
async def test_the_old_openleadr_server_gets_an_answer_and_readings(start_peer, signed):
    port = free_port()
    theirs, ours, levels = pki.vtn(), pki.ven("to-openleadr", key="rsa"), []
    files = [theirs.cert, theirs.key, theirs.ca, ours.fingerprint] * signed
    server = await start_peer(OPENLEADR, "vtn", port, *files)
    await server.prints("listening")
    security = {"credentials": ours, "sign": True, "verify": True} if signed else {"insecure_http": True}
    ven = Ven(f"http{'s' * signed}://127.0.0.1:{port}", name="store", **security)
    ven.report("main-meter", unit=Unit.KW, every=SECOND, resource="building")(lambda: 12.5)
    ven.on_signal("SIMPLE")(levels.append)
    async with ven:
        await server.prints("answer optIn")
        await server.prints("reading building k W 12.5")
        await server.until(lambda: 2 in levels)
