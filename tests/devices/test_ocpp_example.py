"""examples/ocpp_limit.py against the `ocpp` package's charge point, which validates every message."""

import asyncio
import contextlib
import runpy
from datetime import datetime
from types import SimpleNamespace

import aiohttp
from aiohttp import web
from ocpp.routing import on
from ocpp.v16 import ChargePoint, call, call_result
from reference import ROOT

from negawatt.schemas import Unit


class Charger(ChargePoint):
    profile = None

    @on("SetChargingProfile")
    def set_profile(self, connector_id, cs_charging_profiles):
        assert (connector_id, cs_charging_profiles["charging_profile_purpose"]) == (
            0,
            "ChargePointMaxProfile",
        )
        self.profile = cs_charging_profiles
        return call_result.SetChargingProfile("Accepted")

    @on("ClearChargingProfile")
    def clear_profile(self, id):
        known, self.profile = self.profile and self.profile["charging_profile_id"] == id, None
        return call_result.ClearChargingProfile("Accepted" if known else "Unknown")

    def limit_w(self, now):
        if self.profile and now < datetime.fromisoformat(self.profile["valid_to"]):
            return self.profile["charging_schedule"]["charging_schedule_period"][0]["limit"]
        return None


async def test_a_limit_is_shared_between_chargers_renewed_and_cleared(rig):
    example, depots = runpy.run_path(ROOT / "examples/ocpp_limit.py"), []
    await rig.start(SimpleNamespace(attach=lambda ven: depots.append(example["Depot"](ven))))
    async with contextlib.AsyncExitStack() as stack:
        runner = web.AppRunner(depots[0].app)
        await runner.setup()
        stack.push_async_callback(runner.cleanup)
        await web.TCPSite(runner, "127.0.0.1", 0).start()
        session = await stack.enter_async_context(aiohttp.ClientSession())

        async def connect(name):
            url = f"ws://127.0.0.1:{runner.addresses[0][1]}/{name}"
            socket = await stack.enter_async_context(session.ws_connect(url, protocols=["ocpp1.6"]))
            charger = Charger(name, SimpleNamespace(recv=socket.receive_str, send=socket.send_str))
            stack.callback(asyncio.create_task(charger.start()).cancel)
            assert (await charger.call(call.BootNotification("model", "vendor"))).status == "Accepted"
            return charger

        first = await connect("first")
        await rig.send("x-IMPORT_CAPACITY_LIMIT", "setpoint", (30, 22), (10, 0), (30, 5), unit=Unit.KW)
        await rig.until(6)
        assert first.limit_w(rig.clock.now()) == 22000
        chargers = [first, await connect("second"), await connect("third")]
        for minute, watts in [(7, 7333), (34, 7333), (35, 0), (45, 1666)]:
            await rig.until(minute)
            assert [each.limit_w(rig.clock.now()) for each in chargers] == [watts] * 3
        await rig.ven.stop()
        assert [each.profile for each in chargers] == [None] * 3
