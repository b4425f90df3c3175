"""Our VEN against openleadr's server, in real time."""

import asyncio
from datetime import UTC, datetime, timedelta

import openleadr
import pki
import pytest
from ports import free_port

from negawatt.certs import Credentials
from negawatt.schemas import Opt, ResourceStatus, Unit
from negawatt.ven import Ven

SECOND = timedelta(seconds=1)


@pytest.mark.parametrize("signed", [False, True], ids=["unsigned", "signed"])
async def test_registers_gets_an_event_answers_it_and_delivers_readings(signed, caplog):
    port = free_port()
    theirs, ours = pki.vtn(), pki.ven("to-openleadr", key="rsa")
    security = {}
    if signed:
        files = {"cert": str(theirs.cert), "key": str(theirs.key)}
        security = (
            files | {f"http_{name}": path for name, path in files.items()} | {"http_ca_file": str(theirs.ca)}
        )
    server = openleadr.OpenADRServer(
        vtn_id="TheirVTN",
        http_port=port,
        requested_poll_freq=SECOND,
        show_fingerprint=False,
        verify_message_signatures=signed,
        ven_lookup=lambda ven_id: {
            "ven_id": ven_id,
            "ven_name": "store",
            "fingerprint": ours.fingerprint,
            "registration_id": "reg-1",
        },
        **security,
    )
    applications, readings, answers, levels = [], asyncio.Queue(), asyncio.Queue(), asyncio.Queue()

    def on_registration(registration_info):
        applications.append(registration_info)
        return "ven-1", "reg-1"

    def on_report(
        ven_id, resource_id, measurement, unit, scale, min_sampling_interval, max_sampling_interval
    ):
        if measurement == "RealPower":
            return lambda data: readings.put_nowait((resource_id, unit, scale, data)), min_sampling_interval

    server.add_handler("on_create_party_registration", on_registration)
    server.add_handler("on_register_report", on_report)
    await server.run()

    ven = Ven(
        f"http{'s' * signed}://127.0.0.1:{port}/OpenADR2/Simple/2.0b",
        name="store",
        credentials=Credentials(ours.cert, ours.key, ours.ca) if signed else None,
        insecure_http=not signed,
        sign=signed,
        verify=signed,
    )
    ven.report("main-meter", unit=Unit.KW, every=SECOND, resource="building")(lambda: 12.5)
    ven.report_status("building", every=SECOND)(ResourceStatus)
    ven.on_event(lambda event: Opt.IN)

    @ven.on_signal("SIMPLE")
    async def shed(level):
        levels.put_nowait(level)

    try:
        async with asyncio.timeout(60), ven:
            registration = await ven.wait_registered()
            assert (registration.ven_id, registration.vtn_id) == ("ven-1", "TheirVTN")
            event_id = server.add_event(
                ven_id="ven-1",
                signal_name="simple",
                signal_type="level",
                intervals=[{"dtstart": datetime.now(UTC), "duration": 600 * SECOND, "signal_payload": 2}],
                callback=lambda ven_id, event_id, opt_type: answers.put_nowait((ven_id, event_id, opt_type)),
            )
            assert await levels.get() == 2
            assert await answers.get() == ("ven-1", event_id, "optIn")
            first, second = await readings.get(), await readings.get()
            assert first[:3] == ("building", "W", "k")
            assert first[3][0][1] == second[3][0][1] == 12.5 and first[3][-1][0] < second[3][0][0]
            server.cancel_event("ven-1", event_id)
            assert await levels.get() is None
            await ven.flush()
    finally:
        await server.stop()
    assert [each["ven_name"] for each in applications] == ["store"]
    assert not [
        each for each in caplog.records if each.name.startswith("negawatt") and each.levelname != "INFO"
    ]
