"""Turn an import limit into OCPP 1.6 charging profiles. Needs `pip install ocpp`.

Run `negawatt certs issue certs depot`, then `ocpp_limit.py [URL]`, and point chargers at
ws://127.0.0.1:9000/NAME. It takes any charger, with no password, and starts no transactions: in production,
send the same two calls from your own central system.
"""

import asyncio
import contextlib
import math
import sys
from datetime import timedelta
from types import SimpleNamespace

from aiohttp import web
from ocpp.routing import after, on
from ocpp.v16 import ChargePoint, call, call_result

from negawatt.schemas import Unit
from negawatt.ven import Credentials, Ven

PROFILE_ID = 7001
RENEW, VALID = timedelta(minutes=5), timedelta(minutes=15)  # if this program dies, the limit runs out


class Charger(ChargePoint):
    def __init__(self, name: str, socket: web.WebSocketResponse, depot: "Depot") -> None:
        connection = SimpleNamespace(recv=socket.receive_str, send=socket.send_str)
        super().__init__(name, connection, response_timeout=5)
        self.depot, self.ven = depot, depot.ven

    @after("BootNotification")
    def booted(self, **_):
        self.depot.changed.set()  # it may have forgotten its profile

    @on("BootNotification")
    def boot(self, **_):
        return call_result.BootNotification(self.ven.clock.now().isoformat(), 300, "Accepted")

    @on("Heartbeat")
    def heartbeat(self, **_):
        return call_result.Heartbeat(self.ven.clock.now().isoformat())

    @on("StatusNotification")
    def status(self, **_):
        return call_result.StatusNotification()

    async def limit(self, watts: int | None) -> None:
        if watts is None:
            await self.call(call.ClearChargingProfile(id=PROFILE_ID), suppress=False)
            return
        now = self.ven.clock.now()
        profile = {
            "charging_profile_id": PROFILE_ID,
            "stack_level": 0,
            "charging_profile_purpose": "ChargePointMaxProfile",
            "charging_profile_kind": "Absolute",
            "valid_to": (now + VALID).isoformat(),
            "charging_schedule": {
                "start_schedule": (now - RENEW).isoformat(),  # its clock may be behind ours
                "charging_rate_unit": "W",
                "charging_schedule_period": [{"start_period": 0, "limit": watts}],
            },
        }
        answer = await self.call(call.SetChargingProfile(0, profile), suppress=False)
        if answer.status != "Accepted":
            raise RuntimeError(f"it answers {answer.status}")


class Depot:
    """Shares the limit equally between the chargers seen so far, as one that is offline may still draw."""

    def __init__(self, ven: Ven) -> None:
        self.ven, self.chargers, self.limit_kw = ven, {}, None
        self.changed = asyncio.Event()
        self.app = web.Application()
        self.app.router.add_get("/{name}", self.serve_charger)
        ven.on_signal("x-IMPORT_CAPACITY_LIMIT", unit=Unit.KW)(self.take_limit)
        ven.background(self.keep_profiles_fresh)
        ven.on_stop(self.send_profiles)

    async def take_limit(self, limit_kw: float | None) -> None:
        self.limit_kw = limit_kw
        self.changed.set()

    async def keep_profiles_fresh(self) -> None:
        while True:
            self.changed.clear()
            await self.send_profiles()
            await self.ven.clock.wait(self.changed, RENEW)

    async def send_profiles(self) -> None:
        chargers = list(self.chargers.values())
        share = None if self.limit_kw is None else math.floor(self.limit_kw * 1000 / max(len(chargers), 1))
        results = await asyncio.gather(*(each.limit(share) for each in chargers), return_exceptions=True)
        for charger, fault in zip(chargers, results, strict=True):
            if fault is not None:
                print(f"cannot limit {charger.id}: {fault!r}", file=sys.stderr)

    async def serve_charger(self, request: web.Request) -> web.WebSocketResponse:
        socket = web.WebSocketResponse(protocols=["ocpp1.6"])
        await socket.prepare(request)
        charger = Charger(request.match_info["name"], socket, self)
        self.chargers[charger.id] = charger
        self.changed.set()
        with contextlib.suppress(TypeError, ConnectionError):  # `receive_str` raises TypeError at the close
            await charger.start()
        return socket


async def main() -> None:
    url = sys.argv[1] if sys.argv[1:] else "https://127.0.0.1:8443"
    ven = Ven(url, name="depot", credentials=Credentials.from_directory("certs", "depot"), state="depot.db")
    runner = web.AppRunner(Depot(ven).app)
    await runner.setup()
    await web.TCPSite(runner, "127.0.0.1", 9000).start()
    await ven.run()


if __name__ == "__main__":
    asyncio.run(main())
