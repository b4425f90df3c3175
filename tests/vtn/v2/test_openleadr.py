"""openleadr's client against our VTN."""

import asyncio
from datetime import UTC, datetime, timedelta

import pki
import pytest
from openleadr import OpenADRClient

from negawatt.schemas import Opt, Signal, Unit
from negawatt.vtn import Vtn

SECOND = timedelta(seconds=1)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("signed", [False, True], ids=["unsigned", "signed"])
async def test_it_registers_answers_an_event_and_delivers_readings(tmp_path, signed):
    credentials = pki.ven("openleadr-client", key="rsa")
    security = {"credentials": pki.vtn(), "sign": True, "verify": True} if signed else {"insecure_http": True}
    vtn = Vtn(tmp_path / "vtn.db", poll_interval=SECOND, **security)
    answers, readings, events = asyncio.Queue(), asyncio.Queue(), []
    vtn.on_opt(answers.put)
    vtn.on_readings(readings.put)

    async def decide(event):
        events.append(event)
        return "optOut"

    async with vtn, asyncio.timeout(60):
        await vtn.enroll("shop", ven_id="ven-1", fingerprint=credentials.fingerprint if signed else None)
        tls = {"cert": str(credentials.cert), "key": str(credentials.key), "ca_file": str(credentials.ca)}
        client = OpenADRClient(
            ven_name="shop",
            vtn_url=f"{vtn.url}/OpenADR2/Simple/2.0b",
            allow_jitter=False,
            show_fingerprint=False,
            **({**tls, "vtn_fingerprint": pki.vtn().fingerprint} if signed else {}),
        )
        client.add_handler("on_event", decide)
        client.add_report(
            callback=lambda: 1250.5,
            resource_id="meter",
            r_id="power",
            measurement="power_real",
            sampling_rate=SECOND,
            report_duration=timedelta(hours=1),
        )
        await client.run()
        try:
            assert client.ven_id == "ven-1"
            start = datetime.now(UTC) + timedelta(minutes=5)
            event = await vtn.create_event(
                start=start, signals=[Signal.simple(2, 600 * SECOND)], ven_ids=["ven-1"]
            )
            answer, (reading, *_) = await answers.get(), await readings.get()
        finally:
            await client.stop()

    assert events[0]["event_signals"][0]["intervals"][0]["signal_payload"] == 2
    assert (answer.event_id, answer.opt) == (event.event_id, Opt.OUT)
    assert (reading.ven_id, reading.r_id, reading.value, reading.unit) == ("ven-1", "power", 1250.5, Unit.W)
