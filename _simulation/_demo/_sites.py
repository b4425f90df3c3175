"""What runs at each site: a VEN's handlers, and the simulated equipment behind them."""

import math
from dataclasses import dataclass, replace
from datetime import datetime, timedelta

from ...devices import SimulatedBattery, SimulatedBuilding, SimulatedMeter, Site
from ...market import MeterSeries
from ...schemas import Event, Opt, Unit
from ...ven import Ven
from ._replay import HOUR
from ._scenario import DemoSite

_SLOT = timedelta(minutes=5)  # the step of the trading system, and of the sites' controllers
_BATTERY_HOURS = 5
_COOLING_PER_SHED_KW = 7.5  # which makes the building's second stage its whole capacity


@dataclass(frozen=True, slots=True)
class Metering:
    point: str
    """The rID of the site's load."""
    history_file: MeterSeries | None = None
    """History that the aggregator imports, as the VEN has none to report."""


def equip_ven(ven: Ven, demo_site: DemoSite) -> Metering:
    load, usual_kw = demo_site.load, demo_site.load.kw

    def base_kw(moment: datetime) -> float:
        return float(usual_kw[min((moment - load.start) // load.interval, len(load) - 1)])

    if demo_site.behaviour == "battery":
        battery = SimulatedBattery(capacity_kwh=demo_site.capacity_kw * _BATTERY_HOURS, c_rate=0.5, soc=1)
        meter = SimulatedMeter(base_kw, battery)
        ven.attach(Site(meter=meter, battery=battery, every=_SLOT, report_every=load.interval))
        return Metering("energy", _load_before_now(load, ven))
    if demo_site.behaviour == "building":
        building = SimulatedBuilding(
            hvac_kw=demo_site.capacity_kw * _COOLING_PER_SHED_KW, time_constant=2 * HOUR
        )
        meter = SimulatedMeter(base_kw, building)
        ven.attach(Site(meter=meter, loads={"cooling": building}, every=_SLOT, report_every=load.interval))
        cooled = replace(load, kwh=load.kwh + building.power_kw * (load.interval / HOUR))
        return Metering("energy", _load_before_now(cooled, ven))
    _add_handlers(ven, demo_site)
    return Metering("meter")


def _load_before_now(load: MeterSeries, ven: Ven) -> MeterSeries:
    return load.between(load.start, ven.clock.now())


def _add_handlers(ven: Ven, demo_site: DemoSite) -> None:
    """A plant that sheds what it is told to, and whose meter has weeks of readings still to send."""
    load, clock = demo_site.load, ven.clock
    orders: list[tuple[datetime, float]] = []
    ven.offer("meter", unit=Unit.KWH, every=load.interval)

    @ven.on_event
    async def decide(event: Event) -> Opt:
        return Opt.OUT if demo_site.behaviour == "declines" else Opt.IN

    @ven.on_signal("LOAD_DISPATCH")
    async def shed(change_kw: float | None) -> None:
        orders.append((clock.now(), -(change_kw or 0)))

    def metered(index: int) -> tuple[datetime, float]:
        start, usual_kwh = load.time_at(index), float(load.kwh[index])
        middles = (start + (n + 0.5) * _SLOT for n in range(load.interval // _SLOT))
        shed_kw = sum(next((kw for when, kw in reversed(orders) if when < each), 0) for each in middles)
        return start, round(max(usual_kwh - shed_kw * (_SLOT / HOUR), min(usual_kwh, 0)), 9)

    @ven.background
    async def read_meter() -> None:
        sent = 0
        while sent < len(load):
            ended = min(max((clock.now() - load.start) // load.interval, 0), len(load))
            ven.record("meter", [metered(n) for n in range(sent, ended) if not math.isnan(load.kwh[n])])
            sent = ended
            await clock.sleep(load.time_at(ended + 1) - clock.now())
