"""A site whose VEN follows another stack's OpenADR 3 VTN."""

import pytest
from scripted_rest_vtn import ScriptedRestVtn, event
from scripted_vtn import MINUTE, T0

from negawatt.devices import EventPolicy, SimulatedBattery, SimulatedBuilding, SimulatedMeter, Site
from negawatt.schemas import Opt


class Display:
    """An output, as a PLC's or MQTT's link is."""

    signals, opted_out = (), False

    async def start(self, ven, status, step_now):
        self.status = status

    def refresh(self):
        pass

    async def stop(self):
        pass


@pytest.fixture
async def vtn(request):
    async with ScriptedRestVtn(getattr(request, "param", "3.1")) as scripted:
        yield scripted


async def start(vtn, site):
    ven = vtn.ven(poll_interval=5 * MINUTE)
    ven.attach(site)
    return await vtn.start(ven)


def in_kw(payload_type):
    return [{"payloadType": payload_type, "units": "KW"}]


@pytest.mark.parametrize("vtn", ["3.0", "3.1"], indirect=True)
@pytest.mark.parametrize("descriptors", [in_kw("IMPORT_CAPACITY_LIMIT"), []], ids=["kW", "no-unit"])
async def test_an_import_limit_is_held_until_the_event_is_deleted(vtn, descriptors):
    battery = SimulatedBattery(capacity_kwh=100, soc=1)
    meter = SimulatedMeter(200, battery)
    steps = [{"IMPORT_CAPACITY_LIMIT": kw} for kw in (250, 160, 150)]
    vtn.events = [event(start=0, duration="PT5M", steps=steps, payloadDescriptors=descriptors)]
    await start(vtn, Site(meter=meter, battery=battery))
    for minute, grid_kw in (3, 200), (7, 160):
        await vtn.until(minute)
        assert (await meter.read()).power_kw == pytest.approx(grid_kw)
    vtn.events = []
    await vtn.until(11)
    assert battery.commanded_kw is None


@pytest.mark.parametrize("whole", ["P9999Y", "P30D"])
async def test_prices_that_repeat_shed_and_are_foreseen_in_every_pass(vtn, whole):
    vtn.programs[0]["payloadDescriptors"] = [{"payloadType": "PRICE", "units": "KWH", "currency": "EUR"}]
    steps = [{"PRICE": 0.1}, {"PRICE": 0.5}]
    vtn.events = [event(start=-1440, duration="PT5M", steps=steps) | {"duration": whole}]
    hvac = SimulatedBuilding(hvac_kw=50)
    site = Site(loads={"hvac": hvac}, event_policy=EventPolicy(price_levels=[0.3]))
    site._add_output(display := Display())
    await start(vtn, site)
    for minute, stage, price, coming in (2, 0, 0.1, 0.5), (7, 1, 0.5, 0.1), (12, 0, 0.1, 0.5):
        await vtn.until(minute)
        shown = display.status()
        assert (hvac.stage, shown.price, shown.next_price) == (stage, price, coming)
        assert shown.next_price_at == T0 + (minute + 3) * MINUTE


async def test_a_dispatch_that_repeats_is_judged_and_served_by_its_true_intervals(vtn):
    battery = SimulatedBattery(capacity_kwh=100, soc=1)
    name = "DISPATCH_SETPOINT_RELATIVE"
    steps = [{name: 0}] * 11 + [{name: -60}]  # 15 kWh in all, but 125 if the last value ran to the end
    looping = event(start=-50, duration="PT5M", steps=steps, payloadDescriptors=in_kw(name))
    vtn.events = [looping | {"duration": "PT3H"}]
    ven = await start(vtn, Site(meter=SimulatedMeter(200, battery), battery=battery))
    for minute, battery_kw in (7, 60), (12, 0), (67, 60):
        await vtn.until(minute)
        assert (ven.events[0].opt, max(battery.power_kw, 0)) == (Opt.IN, pytest.approx(battery_kw))
