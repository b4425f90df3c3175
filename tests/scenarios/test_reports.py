"""Reports in both directions between our Ven and our Vtn, over every transport."""

import pytest
from fleet_rig import at, minutes
from vtn_rig import HOUR, MINUTE, T0, ZERO, event

from negawatt.schemas import Period, Quality, ResourceStatus, Unit
from negawatt.ven import Reading

POWER = "TELEMETRY_USAGE/power"


def meter(ven):
    """Its value is the minute at which it was read."""
    ven.report("power", unit=Unit.KW, every=MINUTE)(lambda: minutes(ven.clock.now()))
    return ven


def each_minute(*span):
    return [(minute, minute) for minute in range(*span)]


async def test_telemetry_of_every_kind_flows_unasked(fleet):
    ven, heard = meter(await fleet.site()), []
    fleet.vtn.on_readings(heard.extend)
    status, humidity = ResourceStatus(online=True, manual_override=True), Unit.custom("Humidity", "%RH")
    ven.report("energy", unit=Unit.KWH, every=2 * MINUTE, cumulative=True)(
        lambda: 1000 + 3 * minutes(fleet.clock.now())
    )
    ven.report("0042", unit=humidity, every=2 * MINUTE)(lambda: Reading(55, Quality.UNCERTAIN))
    ven.report_status("chiller", every=2 * MINUTE)(lambda: status)
    await fleet.start(ven)
    await fleet.until(4)
    assert await fleet.readings("power") == each_minute(5)
    assert await fleet.readings("energy") == [(0, 6), (2, 6)]
    latest = {each.r_id: each for each in await fleet.vtn.latest_readings("shop")}
    assert (latest["energy"].duration, latest["energy"].unit) == (2 * MINUTE, Unit.KWH)
    assert (latest["0042"].value, latest["0042"].unit) == (55, humidity)
    assert (latest["0042"].quality, latest["chiller"].status) == (Quality.UNCERTAIN, status)
    assert heard == await fleet.vtn.readings_since()


async def test_one_shot_and_history(fleet):
    await fleet.start_vtn(request_telemetry=False)
    await fleet.start(meter(await fleet.site()))
    await fleet.until(6)
    assert await fleet.readings("power") == []
    await fleet.vtn.request_report("shop", "HISTORY_USAGE/power", start=at(2), end=at(5))
    await fleet.vtn.request_report("shop", POWER)
    await fleet.deliver()
    now = minutes(fleet.clock.now())
    assert await fleet.readings("power", specifier_id="HISTORY_USAGE/power") == each_minute(2, 5)
    assert await fleet.readings("power", specifier_id=POWER) == [(now, now)]
    assert [each.state for each in await fleet.vtn.report_requests("shop")] == ["completed"] * 2


@pytest.mark.parametrize("report_to_follow", [False, True])
async def test_a_periodic_request_and_its_cancellation(fleet, report_to_follow):
    await fleet.start_vtn(request_telemetry=False)
    await fleet.start(meter(await fleet.site()))
    request = await fleet.vtn.request_report("shop", POWER, every=5 * MINUTE, granularity=MINUTE, start=at(4))
    await fleet.until(11.5)
    assert await fleet.readings("power") == each_minute(4, 10)
    await fleet.vtn.cancel_report("shop", request.report_request_id, report_to_follow=report_to_follow)
    await fleet.until(22)
    expected = [each_minute(4, 12), each_minute(4, 13)] if report_to_follow else [each_minute(4, 10)]
    assert await fleet.readings("power") in expected  # a pull VEN hears of it as minute 12 is read
    assert [each.state for each in await fleet.vtn.report_requests("shop")] == ["cancelled"]


async def test_on_change(fleet):
    await fleet.start_vtn(request_telemetry=False)
    ven = await fleet.site()
    ven.report("power", unit=Unit.KW, every=MINUTE)(lambda: 5 if fleet.clock.now() < at(7) else 9)
    await fleet.start(ven)
    await fleet.vtn.request_report("shop", POWER, every=6 * MINUTE, granularity=ZERO, start=at(4))
    await fleet.until(10)
    assert await fleet.readings("power") == [(4, 5), (7, 9)]


async def test_readings_wait_on_disk_through_an_outage_and_a_restart_of_the_ven(fleet):
    await fleet.start(ven := meter(await fleet.site()))
    await fleet.until(2.5)
    await fleet.vtn.stop()
    await fleet.until(6.5)
    await ven.stop()
    await fleet.start_vtn()
    await fleet.start(meter(fleet.build()))
    await fleet.until(9)
    assert [(minutes(each.start), each.value) for each in await fleet.vtn.readings_since()] == each_minute(10)


async def test_a_point_that_is_added_later_loses_no_reading_of_the_others(fleet):
    await fleet.start(ven := meter(await fleet.site()))
    await fleet.until(2.5)
    ven.offer("energy", unit=Unit.KWH, every=15 * MINUTE)
    history = {T0 - HOUR + step * 15 * MINUTE: step for step in range(4)}
    ven.record("energy", history)
    await ven.flush()
    assert await fleet.readings("energy") == [(-60, 0), (-45, 1), (-30, 2), (-15, 3)]
    ven.record("energy", {T0 - HOUR: 8})
    await fleet.until(5.9)
    assert (await fleet.readings("energy"))[0] == (-60, 8)
    assert await fleet.readings("power") == each_minute(6)


async def test_weeks_of_history_cross_in_parts(fleet):
    ven = await fleet.site()
    ven.offer("energy", unit=Unit.KWH, every=15 * MINUTE)
    ven.record("energy", [(T0 - step * 15 * MINUTE, step) for step in range(1, 1345)])
    await fleet.start(ven)
    await ven.flush()
    assert await fleet.readings("energy") == [(-15 * step, step) for step in range(1344, 0, -1)]


async def test_a_report_only_ven_gets_no_events(fleet):
    await fleet.start(ven := meter(await fleet.site(report_only=True)))
    created = await event(fleet.vtn, T0)
    await fleet.until(3)
    assert (ven.events, list(await fleet.vtn.event_responses(created.event_id))) == ((), [])
    assert await fleet.readings("power") == each_minute(4)


async def test_the_ven_asks_for_the_vtns_reports(fleet):
    fleet.vtn.report("feeder", unit=Unit.KW, every=MINUTE)(lambda ven_id: minutes(fleet.clock.now()))
    fleet.vtn.report_history("billed", unit=Unit.KWH, every=HOUR)(lambda ven_id, start, end: [(start, 42)])
    ven, got = await fleet.site(), {"feeder": [], "billed": []}

    @ven.on_report
    async def note(report):
        for start, interval in report.timed_intervals():
            for each in interval.payloads:
                got[each.r_id].append((minutes(start), each.value))

    await fleet.start(ven)
    specifiers = {each.points[0].r_id: each.specifier_id for each in ven.vtn_reports}
    ven.request_report(specifiers["billed"], ["billed"], period=Period(start=T0 - HOUR, duration=HOUR))
    request_id = ven.request_report(specifiers["feeder"], "feeder", granularity=MINUTE, report_every=MINUTE)
    await fleet.until(4.5)
    ven.cancel_report(request_id)
    await fleet.until(10)
    assert got["billed"] == [(-60, 42)]
    assert got["feeder"] in (each_minute(4), each_minute(5))  # minute 4's may just miss that minute's poll
