"""The reports that OpenADR 3's events ask for, from the log of readings."""

from scripted_rest_vtn import STANDING, event, stamp
from scripted_vtn import MINUTE, T0
from small_box import cut_power

from negawatt.schemas import ResourceStatus, Unit

EACH = {"numIntervals": 1, "frequency": 1, "repeat": -1, "startInterval": 0}


def asking(*descriptors, steps=3, start=10):
    return event(
        start=start, duration="PT5M", steps=[{"SIMPLE": 1}] * steps, reportDescriptors=list(descriptors)
    )


def metered(vtn, r_id="main", ven=None, fails=(), resource=None, **settings):
    """Its power is 12 kW times the minute, in watts."""
    ven = ven or vtn.ven(**settings)

    @ven.report(r_id, unit=Unit.W, every=MINUTE, resource=resource)
    async def power():
        minute = (vtn.clock.now() - T0) / MINUTE
        return None if minute in fails else 12_000 * minute

    return ven


def values(vtn, payload_type="USAGE"):
    return [(each[1], *each[4:]) for each in vtn.reported(payload_type)]


async def test_by_default_one_report_follows_the_last_interval_and_bears_the_events_ids(vtn):
    vtn.events = [asking({"payloadType": "USAGE"}, {"payloadType": "DEMAND", "readingType": "PEAK"})]
    await vtn.start(metered(vtn))
    await vtn.until(40)
    assert vtn.reported("USAGE") == [
        ("main", 7 + n, stamp(10 + 5 * n), "PT5M", 12 + 5 * n, None) for n in range(3)
    ]
    assert values(vtn, "DEMAND") == [(7, 168, None), (8, 228, None), (9, 288, None)]
    assert [25 <= each <= 25.5 for each in vtn.times("POST reports")] == [True, True]
    assert [each["payloadDescriptors"][0]["units"] for each in vtn.reports] == ["KWH", "KW"]


async def test_holes_are_marked_and_a_ven_that_comes_late_skips_earlier_reports(vtn):
    await vtn.start(metered(vtn, fails=(16, 21, 22, 23)))
    await vtn.until(20.6)
    vtn.events = [asking({"payloadType": "USAGE", **EACH}, steps=4)]
    await vtn.until(40)
    assert values(vtn) == [(8, 17.25, "ESTIMATED"), (9, 0, "MISSING"), (10, 27, None)]


async def test_an_outage_and_a_restart_lose_no_report(vtn, state):
    vtn.events = [asking({"payloadType": "USAGE", **EACH}, steps=6)]
    ven = await vtn.start(metered(vtn, state=state))
    await vtn.until(16)
    vtn.is_down = True
    await vtn.until(33)
    await ven.stop()
    await vtn.start(metered(vtn, state=state))
    await vtn.until(50)
    vtn.is_down = False
    await vtn.until(52)
    assert values(vtn) == [(7 + n, 12 + 5 * n, None) for n in range(6)]


async def test_resources_are_picked_and_summed_and_measured_energy_goes_before_derived(vtn):
    picked = {"payloadType": "USAGE", "targets": vtn.targets("RESOURCE_NAME:pump")}
    vtn.events = [asking(picked, {"payloadType": "USAGE", "aggregate": True}, steps=1)]
    ven = metered(vtn, "pump-kw", metered(vtn, "hvac-kw", resource="hvac"), resource="pump")
    ven.report("pump-wh", unit=Unit.WH, every=MINUTE, resource="pump")(lambda: 500)
    await vtn.start(ven)
    await vtn.until(16)
    assert [(each[0], each[4]) for each in vtn.reported("USAGE")] == [
        ("pump", 2.5),
        ("AGGREGATED_REPORT", 14.5),
    ]


async def test_a_reading_that_comes_late_corrects_its_interval(vtn):
    vtn.events = [asking({"payloadType": "USAGE", **EACH}, steps=2)]
    ven = vtn.ven()
    ven.offer("load", unit=Unit.KWH, every=5 * MINUTE)
    ven.offer("reduction", unit=Unit.KWH, every=5 * MINUTE, report_type="deltaUsage")
    await vtn.start(ven)
    await vtn.until(22)
    for r_id in ("load", "reduction"):
        ven.record(r_id, {T0 + 15 * MINUTE: 4})
    await ven.flush()
    assert values(vtn) == [(7, 0, "MISSING"), (8, 0, "MISSING"), (8, 4, None)]


async def test_implied_and_open_intervals_and_states(vtn):
    descriptors = [{"payloadType": "OPERATING_STATE", **EACH}, {"payloadType": "x-none"}]
    vtn.events = [
        event("implied", 0, "PT10M", steps=[], reportDescriptors=descriptors),
        {"id": "open", "programID": "p1", "intervals": [], "reportDescriptors": [{"payloadType": "DEMAND"}]},
    ]
    ven = metered(vtn)
    ven.report_status("pump", every=MINUTE)(lambda: ResourceStatus(online=vtn.clock.now() < T0 + 15 * MINUTE))
    await vtn.start(ven)
    await vtn.until(21)
    assert values(vtn, "OPERATING_STATE") == [(0, "NORMAL", None), (1, "ERROR", None)]
    assert [each[2:5] for each in vtn.reported("DEMAND")] == [
        (stamp(n), "PT5M", 12 * (n + 2)) for n in (0, 5, 10, 15)
    ]
    assert ven.events == ()


async def test_a_refused_report_blocks_no_other_and_a_failed_one_is_sent_again(vtn):
    vtn.events = [asking({"payloadType": "USAGE", **EACH})]
    vtn.script["POST reports"].extend([400, 500, 500])
    await vtn.start(metered(vtn))
    await vtn.until(26)
    assert [each[0] for each in values(vtn)] == [8, 9]
    assert vtn.times("GET events")[-26:] == list(range(1, 27))


async def test_negawatts_standing_event_gets_every_reading_through_refusals_and_a_power_cut(vtn, state):
    vtn.events = [STANDING]
    ven = await vtn.start(metered(vtn, state=state))
    await vtn.until(6)
    assert 5 < vtn.times("POST reports")[-1] <= 5.5, "a fleet must not report at one instant"
    vtn.is_down = True
    await vtn.until(15.5)
    await cut_power(ven, state)
    vtn.is_down = False
    vtn.script["POST reports"].extend([413, 404])
    ven = await vtn.start(metered(vtn, state=state))
    await vtn.until(21)
    assert {each[4] for each in vtn.reported("DEMAND")} >= {12 * n for n in range(21) if n != 15}
    assert vtn.reports[-1]["x-negawatt"]["points"]["main"][:2] == ["main", "TELEMETRY_USAGE/main"]
