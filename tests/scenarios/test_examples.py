"""The programs in examples/, as they are."""

import runpy
import signal
from datetime import UTC, datetime

import pki
import pytest
from fleet_rig import Fleet, at, follow
from processes import Processes
from reference import ROOT
from vtn_rig import HOUR, MINUTE, SECOND, event, eventually

from negawatt.schemas import Quality, Signal, Unit
from negawatt.ven import Ven
from negawatt.vtn import Vtn

EXAMPLES = ROOT / "examples"


@pytest.fixture
async def processes(tmp_path):
    (tmp_path / "certs").symlink_to(pki.directory())
    async with Processes(tmp_path) as processes:
        yield processes


async def test_field_fault_29_the_minimal_ven_and_vtn_run_together(processes):
    pki.ven("store-12")
    vtn = await processes.python(EXAMPLES / "minimal_vtn.py", 0)
    url = (await vtn.prints("serving")).split()[-1]
    ven = await processes.python(EXAMPLES / "minimal_ven.py", url)
    await ven.prints("shedding at level 2")
    await vtn.prints("answered optIn")
    await vtn.prints("main-meter is 60.0 kW")
    assert ven.errors == vtn.errors == []
    await ven.end(signal.SIGINT)
    assert ven.lines[-1] == "back to normal"
    for name in ("minimal_ven.py", "minimal_vtn.py"):
        assert len((EXAMPLES / name).read_text().splitlines()) < 30


async def test_the_gateway_runs_as_a_program(processes, tmp_path):
    async with Vtn(tmp_path / "utility.db", credentials=pki.vtn(), poll_interval=SECOND) as utility:
        await utility.enroll("gateway", fingerprint=pki.ven("gateway").fingerprint)
        await event(utility, datetime.now(UTC), level=3)
        flags = ["--utility-certs", "certs", "--site-certs", "certs", "--port", 0]
        gateway = await processes.python(EXAMPLES / "gateway.py", utility.url, *flags)
        url = (await gateway.prints("serving")).split()[-1]
        site = Ven(url, name="shop", credentials=pki.ven("shop"), poll_interval=SECOND / 5)
        async with site:
            assert (await eventually(lambda: site.in_force("SIMPLE"))).value == 3
        assert gateway.errors == []


@pytest.fixture
async def tiers(tmp_path):
    """The utility's fleet, the gateway's own, and a function that starts the gateway."""
    (tmp_path / "sites").mkdir()
    gateway = runpy.run_path(EXAMPLES / "gateway.py")["Gateway"]
    async with Fleet("push", tmp_path) as utility, Fleet("push", tmp_path / "sites") as sites:
        sites.clock = utility.clock
        await utility.start_vtn()
        await sites.start_vtn()
        await utility.enroll("gateway")

        async def start_gateway():
            ven = utility.build("gateway")
            ven.attach(gateway(sites.vtn))
            await utility.start(ven)
            sites.push_async_callback(ven.stop)
            return ven

        yield utility, sites, start_gateway


async def test_the_gateway_relays_events_and_what_it_missed_while_down(tiers):
    utility, sites, start_gateway = tiers
    gateway = await start_gateway()
    calls = follow(shop := await sites.site())
    await sites.start(shop)
    first = await event(utility.vtn, at(2), level=1)
    await utility.until(4)
    await utility.vtn.modify_event(first.event_id, signals=[Signal.simple(2, HOUR)])
    await utility.until(8)
    assert (await sites.vtn.get_event(first.event_id)).modification_number == 1
    await gateway.stop()
    await utility.vtn.cancel_event(first.event_id)
    second = await event(utility.vtn, at(12), level=3, duration=2 * MINUTE)
    await utility.until(10)
    await start_gateway()
    await utility.until(16)
    assert calls == [(2, 1), (4, 2), (10, None), (12, 3), (14, None)]
    assert (await sites.vtn.get_event(second.event_id)).status == "completed"


async def test_the_gateway_relays_an_event_again_after_a_new_registration(tiers):
    utility, sites, start_gateway = tiers
    await start_gateway()
    calls = follow(shop := await sites.site())
    await sites.start(shop)
    await event(utility.vtn, at(2), level=1)
    await utility.until(4)
    await utility.vtn.cancel_registration("gateway")
    await utility.until(8)
    assert calls == [(2, 1), (4, None), (5, 1)]


async def test_the_gateway_sums_energy_and_corrects_a_total_for_a_late_site(tiers):
    utility, sites, start_gateway = tiers
    await start_gateway()
    shop, mill = await sites.site("shop"), await sites.site("mill")
    shop.offer("energy", unit=Unit.KWH, every=15 * MINUTE)
    mill.offer("energy", unit=Unit.WH, every=15 * MINUTE)
    await sites.start(shop, mill)

    async def totals():
        await utility.clock.advance(2 * MINUTE)
        return [(each.value, each.quality) for each in await utility.vtn.readings("gateway")]

    shop.record("energy", {at(-45): 10, at(-30): 20})
    mill.record("energy", {at(-45): 1500})
    assert await totals() == [(11.5, None), (20, Quality.UNCERTAIN)]
    mill.record("energy", {at(-30): 2500})
    assert await totals() == [(11.5, None), (22.5, None)]
