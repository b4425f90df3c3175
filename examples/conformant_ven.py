"""A VEN that passes the conformance suite, and the driver with which the suite makes it act.

negawatt conformance ven --insecure-http --driver examples/conformant_ven.py:ThermostatDriver
"""

from datetime import datetime, timedelta

from negawatt.conformance import Driver
from negawatt.schemas import Opt, OptReason, Period, ResourceStatus, Unit
from negawatt.ven import Ven

EVERY = timedelta(seconds=2)  # the periodic cases wait for several readings


def build_ven(url: str, **options: object) -> Ven:
    ven = Ven(url, name="thermostat", **options)
    wanted: dict[str, float | None] = {}

    # Rule 510 asks for these three signals. With only SIMPLE, the VEN would opt out of the other two.
    @ven.on_signal("SIMPLE")
    def shed(level: float | None) -> None:
        wanted["level"] = level

    @ven.on_signal("ELECTRICITY_PRICE")
    def follow_price(price: float | None) -> None:
        wanted["price"] = price

    @ven.on_signal("LOAD_DISPATCH")
    def follow_setpoint(power: float | None) -> None:
        wanted["setpoint"] = power

    # It also asks for usage and for status, each of a named resource.
    @ven.report("power", unit=Unit.KW, every=EVERY, resource="hvac")
    def power() -> float:
        return 4 - (wanted.get("level") or 0)

    @ven.report_status("hvac", every=EVERY)
    def status() -> ResourceStatus:
        return ResourceStatus(online=True, manual_override=False)

    return ven


class ThermostatDriver(Driver):
    """Does what the thermostat's owner would do on its panel. Over TLS, give it `credentials`."""

    def __init__(self, **options: object) -> None:
        self.options = {"insecure_http": True, "register_again_after": EVERY} | options

    async def start(self, address: str) -> None:
        self.ven = build_ven(address, **self.options)
        await self.ven.start()

    async def stop(self) -> None:
        await self.ven.stop()

    async def opt_out(self, event_id: str) -> None:
        self.ven.opt_out(event_id, reason=OptReason.NOT_PARTICIPATING)

    async def schedule_opt_out(self, start: datetime, duration: timedelta) -> None:
        self.ven.schedule_opt(Opt.OUT, [Period(start=start, duration=duration)])

    async def cancel_opt(self, opt_id: str) -> None:
        self.ven.cancel_opt(opt_id)

    async def reregister(self) -> None:
        self.ven.reregister()

    async def cancel_registration(self, ven_id: str) -> None:
        await self.ven.cancel_registration()
