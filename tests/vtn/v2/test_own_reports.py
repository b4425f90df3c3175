"""Reports that the VTN offers to VENs."""

import pytest
from vtn_rig import HOUR, MINUTE, T0, ZERO

from negawatt import schemas as s
from negawatt.schemas import Quality, Unit


async def serving(rig, power=lambda ven_id: 5.0):
    vtn = rig.build()
    vtn.report("grid", unit=Unit.KW, every=MINUTE)(power)
    vtn.report("metered", unit=Unit.KWH, every=MINUTE)(lambda ven_id: float(len(ven_id)))

    @vtn.report_history("metered", unit=Unit.KWH, every=HOUR, holds=48 * HOUR)
    async def history(ven_id, start, end):
        return [(T0 - n * HOUR, n) for n in range(10)]

    return await rig.joined(await rig.vtn(vtn))


def wish(specifier="TELEMETRY_USAGE/grid", every=ZERO, granularity=ZERO, period=None, key="mine"):
    point = s.RequestedPoint(r_id=specifier.partition("/")[2] or "0")
    return s.ReportRequest(
        report_request_id=key,
        specifier_id=specifier,
        granularity=granularity,
        report_every=every,
        period=period,
        points=(point,),
    )


async def collect(rig, ven, wait=ZERO):
    """Each report that is waiting, as (minute, value, quality) rows."""
    await rig.clock.advance(wait)
    reports = []
    while isinstance(message := await ven.poll(), s.UpdateReport):
        await ven.confirm(message, s.UpdatedReport)
        (report,) = message.reports
        reports.append(
            [((i.start - T0) / MINUTE, i.payloads[0].value, i.payloads[0].quality) for i in report.intervals]
        )
    return reports


async def test_periodic_reports_end_with_their_period(any_rig):
    ven = await serving(any_rig)
    request = wish("TELEMETRY_USAGE/metered", 2 * MINUTE, MINUTE, s.Period(start=T0, duration=4 * MINUTE))
    for _ in range(2):
        assert (await ven.ask(s.CreateReport, requests=(request,))).pending == ("mine",)
    assert await collect(any_rig, ven, HOUR) == [[(0, 3, None), (1, 3, None)], [(2, 3, None), (3, 3, None)]]
    assert (await ven.ask(s.CreateReport, requests=(wish(key="next"),))).pending == ("next",)


async def test_changes_only_and_a_failing_handler(rig):
    readings = iter([1.0, 1.0, 2.0, 2.0, 2.0, 2.0])
    ven = await serving(rig, lambda ven_id: 1 / len(ven_id) * 3 * next(readings, None))
    await ven.ask(s.CreateReport, requests=(wish(every=3 * MINUTE),))
    assert await collect(rig, ven, 8 * MINUTE) == [
        [(0, 1, None), (2, 2, None)],
        [(5, 2, Quality.NO_NEW_VALUE)],
        [(6, 0, Quality.BAD)],
    ]


async def test_one_shot_history_and_metadata(rig):
    ven = await serving(rig)
    history = wish("HISTORY_USAGE/metered", period=s.Period(start=T0 - 2 * HOUR, duration=ZERO), key="past")
    await ven.ask(s.CreateReport, requests=(wish(),))
    assert await collect(rig, ven) == [[(0, 5, None)]]
    await ven.ask(s.CreateReport, requests=(history,))
    assert await collect(rig, ven) == [[(-120, 2, None), (-60, 1, None)]]

    await ven.ask(s.CreateReport, requests=(wish("METADATA", key="again"),))
    await rig.clock.settle()
    metadata = await ven.poll()
    assert metadata.report_request_id == "again"
    assert [(each.name, each.report_request_id, bool(each.duration)) for each in metadata.reports] == [
        ("METADATA_TELEMETRY_USAGE", "0", True),
        ("METADATA_TELEMETRY_USAGE", "0", True),
        ("METADATA_HISTORY_USAGE", "0", True),
    ]


@pytest.mark.parametrize("one_more", [False, True])
async def test_a_piggybacked_request_and_its_cancellation(any_rig, one_more):
    ven = await serving(any_rig)
    await ven.ask(s.RegisteredReport, requests=(wish(every=MINUTE, granularity=MINUTE),))
    assert (await ven.poll()).pending == ("mine",)
    assert len(await collect(any_rig, ven, MINUTE)) == 2
    unknown = await ven.ask(s.CancelReport, report_request_ids=("mine", "unknown"))
    assert (unknown.outcome.code, unknown.pending) == (452, ("mine",))
    reply = await ven.ask(s.CancelReport, report_request_ids=("mine",), report_to_follow=one_more)
    assert reply.pending == ("mine",) * one_more
    assert len(await collect(any_rig, ven, HOUR)) == one_more


async def test_a_cancellation_inside_an_acknowledgement(rig):
    ven = await serving(rig)
    await ven.ask(s.CreateReport, requests=(wish(every=MINUTE, granularity=MINUTE),))
    await rig.clock.settle()
    await ven.confirm(await ven.poll(), s.UpdatedReport, cancel=s.CancelReport(report_request_ids=("mine",)))
    assert await collect(rig, ven, HOUR) == []


async def test_requests_beyond_the_offer_are_rejected_whole(rig):
    ven = await serving(rig)
    for bad, code in [
        (wish("TELEMETRY_USAGE/unknown", key="bad"), 452),
        (wish(every=MINUTE, granularity=MINUTE / 2, key="bad"), 454),
        (wish("HISTORY_USAGE/metered", period=s.Period(start=T0, duration=49 * HOUR), key="bad"), 454),
        (wish(), 452),
    ]:
        reply = await ven.ask(s.CreateReport, requests=(wish(), bad))
        assert (reply.outcome.code, reply.pending) == (code, ())
    with pytest.raises(ValueError, match="x- name"):
        ven.vtn.report("volts", unit=Unit.VOLT, every=MINUTE)
