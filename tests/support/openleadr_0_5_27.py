"""openleadr 0.5.27 in its own environment, which prints what it hears.

`ven URL [CERT KEY CA VTN_FINGERPRINT]` runs its client, and `vtn PORT [CERT KEY CA VEN_FINGERPRINT]` its
server.
"""

import asyncio
import sys
from datetime import UTC, datetime, timedelta

import openleadr

SECOND = timedelta(seconds=1)


async def run_ven(url, cert=None, key=None, ca=None, fingerprint=None):
    async def decide(event):
        print("level", event["event_signals"][0]["intervals"][0]["signal_payload"])
        return "optOut"

    client = openleadr.OpenADRClient(
        "shop", url, cert=cert, key=key, ca_file=ca, vtn_fingerprint=fingerprint, allow_jitter=False
    )
    client.add_handler("on_event", decide)
    client.add_report(
        callback=lambda: 1250.5,
        resource_id="meter",
        measurement="power_real",
        sampling_rate=SECOND,
        report_duration=timedelta(hours=1),
    )
    await client.run()
    await asyncio.Event().wait()


async def run_vtn(port, cert=None, key=None, ca=None, fingerprint=None):
    known = {"ven_id": "ven-1", "ven_name": "store", "fingerprint": fingerprint, "registration_id": "reg-1"}
    server = openleadr.OpenADRServer(
        "TheirVTN",
        http_port=int(port),
        requested_poll_freq=SECOND,
        ven_lookup=lambda ven_id: known,
        cert=cert,
        key=key,
        http_cert=cert,
        http_key=key,
        http_ca_file=ca,
    )

    def on_report(
        ven_id, resource_id, measurement, unit, scale, min_sampling_interval, max_sampling_interval
    ):
        return lambda data: print("reading", resource_id, scale, unit, data[0][1]), min_sampling_interval

    server.add_handler("on_create_party_registration", lambda registration_info: ("ven-1", "reg-1"))
    server.add_handler("on_register_report", on_report)
    server.add_event(
        ven_id="ven-1",
        signal_name="simple",
        signal_type="level",
        intervals=[{"dtstart": datetime.now(UTC), "duration": 600 * SECOND, "signal_payload": 2}],
        callback=lambda ven_id, event_id, opt_type: print("answer", opt_type),
    )
    await server.run()
    print("listening")
    await asyncio.Event().wait()


if __name__ == "__main__":
    asyncio.run({"ven": run_ven, "vtn": run_vtn}[sys.argv[1]](*sys.argv[2:]))
