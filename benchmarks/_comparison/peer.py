"""openleadr's VTN at its best: on uvloop, with VENs in a dict, storing nothing.

    python peer.py VENS [CERTS]

Each line of JSON on standard input may add an event, and is answered with the count of readings so far.
"""

import asyncio
import contextlib
import json
import sys
from datetime import UTC, datetime, timedelta
from pathlib import Path

import uvloop
from openleadr import OpenADRServer
from openleadr.utils import certificate_fingerprint


async def serve(count, certs):
    vens, security, readings = {}, {}, 0
    for name in (f"ven-{number:06d}" for number in range(count)):
        vens[name] = {"ven_id": name, "ven_name": name, "registration_id": name}
        if certs:
            vens[name]["fingerprint"] = certificate_fingerprint((certs / f"{name}.pem").read_text())
    if certs:
        security = {"cert": certs / "vtn.pem", "key": certs / "vtn.key", "http_ca_file": certs / "ca.pem"}
        security |= {"http_cert": security["cert"], "http_key": security["key"]}

    def count_readings(report):
        nonlocal readings
        readings += len(report["intervals"])

    with contextlib.redirect_stdout(sys.stderr):
        server = OpenADRServer("VTN", http_port=0, ven_lookup=lambda ven_id: vens.get(ven_id), **security)
        server.add_handler("on_update_report", count_readings)
        await server.run()
    port = server.app_runner.addresses[0][1]
    print(json.dumps({"url": f"{'https' if certs else 'http'}://127.0.0.1:{port}"}), flush=True)
    while line := await asyncio.to_thread(sys.stdin.readline):
        order, hour = json.loads(line), timedelta(hours=1)
        for name in order.get("ven_ids", ()):
            interval = {"dtstart": datetime.now(UTC) + hour, "duration": hour, "signal_payload": 1}
            server.add_event(name, "SIMPLE", "level", [interval], ignore_answer, event_id=order["event_id"])
        print(json.dumps({"readings": readings}), flush=True)


def ignore_answer(ven_id, event_id, opt_type):
    pass


if __name__ == "__main__":
    uvloop.run(serve(int(sys.argv[1]), Path(sys.argv[2]) if sys.argv[2:] else None))
