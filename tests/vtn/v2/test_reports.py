import math
from dataclasses import replace

import pytest
from vtn_rig import HOUR, MINUTE, SECOND, T0, ZERO, data, offer

from negawatt import schemas as s
from negawatt.schemas import Quality, Unit
from negawatt.vtn import RequestState

HISTORY = offer("history", name="HISTORY_USAGE", unit=Unit.KWH)
STATUS = offer("status", ["state"], name="TELEMETRY_STATUS", unit=None, report_type="x-resourceStatus")


async def values(vtn, **filters):
    return [each.value for each in await vtn.readings("ven", **filters)]


async def state_of(vtn, record):
    return next(
        each.state
        for each in await vtn.report_requests("ven")
        if each.report_request_id == record.report_request_id
    )


async def test_every_telemetry_point_is_requested_by_default(rig):
    ven = await rig.joined(await rig.vtn())
    fast = offer("usage", ["fast"], every=10 * SECOND)
    requests = await ven.offer(
        offer("usage", ["a", "b"]), fast, STATUS, HISTORY, offer("soc", name="x-charge")
    )
    assert [(each.specifier_id, [p.r_id for p in each.points], each.granularity) for each in requests] == [
        ("usage", ["a", "b"], MINUTE),
        ("usage", ["fast"], 10 * SECOND),
        ("status", ["state"], MINUTE),
        ("soc", ["power"], MINUTE),
    ]
    assert {each.period for each in requests} == {s.Period(start=T0, duration=ZERO)}
    ven.vtn = await rig.vtn(telemetry_interval=2 * HOUR)
    assert [each.granularity for each in await ven.offer()] == [HOUR]
    ven.vtn = await rig.vtn(request_telemetry=False)
    assert await ven.offer() == ()


async def test_field_fault_22_and_23_readings_keep_all_their_context(any_rig):
    vtn = await any_rig.vtn()
    ven = await any_rig.joined(vtn)
    charge = Unit.custom("StateOfCharge", "%")
    energy, custom, status = await ven.offer(
        offer("007", ["0042"], unit=Unit.KWH, reading_type="Net"),
        offer("soc", name="x-charge", unit=charge),
        STATUS,
    )
    controls = s.LoadControlState(set_point=s.ControlState(current=21.5, maximum=30))
    state = s.ResourceStatus(online=False, manual_override=True, load_control=controls)
    await ven.deliver(
        data(energy, [0.1], duration=MINUTE, quality=Quality.UNCERTAIN, confidence=90, accuracy=0.5),
        data(custom, [80.0, math.nan]),
        data(status, [state, 1.0]),
    )
    first, *rest = await vtn.readings("ven")
    assert (first.ven_id, first.specifier_id, first.r_id, first.start) == ("ven", "007", "0042", T0)
    assert (first.value, first.unit, first.duration, first.reading_type) == (0.1, Unit.KWH, MINUTE, "Net")
    assert (first.quality, first.confidence, first.accuracy) == (Quality.UNCERTAIN, 90, 0.5)
    assert [(each.value, each.unit, each.status) for each in rest] == [
        (80, charge, None),
        (None, charge, None),
        (None, None, state),
        (1, None, None),
    ]
    assert await vtn.latest_readings("ven") == [first, rest[1], rest[3]]


async def test_repeats_change_nothing_and_corrections_replace(any_rig):
    vtn = await any_rig.vtn()
    ven = await any_rig.joined(vtn)
    notices = []
    vtn.on_readings(lambda readings: notices.append([each.value for each in readings]))
    (request,) = await ven.offer()
    for batch in ([1.0, 2.0, 3.0], [1.0, 2.0, 3.0], [1.0, 2.5, 3.0]):
        assert (await ven.deliver(data(request, batch))).outcome.ok
        if len(await vtn.readings_since()) == 3 and batch[1] == 2:
            cursor = (await vtn.readings_since())[-1].sequence
    await ven.deliver(data(request, [0.5], start=T0 - 500 * 24 * HOUR))
    await any_rig.clock.settle()
    assert await values(vtn) == [0.5, 1, 2.5, 3]
    assert notices == [[1, 2, 3], [2.5], [0.5]]
    assert [each.value for each in await vtn.readings_since(cursor)] == [2.5, 0.5]
    assert await values(vtn, start=T0, end=T0 + 2 * MINUTE) == [1, 2.5]


async def test_readings_come_by_page_across_points(any_rig):
    vtn = await any_rig.vtn()
    ven = await any_rig.joined(vtn)
    (request,) = await ven.offer(offer("usage", ["a", "b"]))
    await ven.deliver(data(request, [4.0, 5.0], r_id="b"), data(request, [1.0, 2.0, 3.0], r_id="a"))
    pages = [await vtn.readings("ven", limit=2)]
    while pages[-1].next:
        pages.append(await vtn.readings("ven", limit=2, cursor=pages[-1].next))
    assert [[each.value for each in page] for page in pages] == [[1, 2], [3, 4], [5]]
    assert await values(vtn, r_id="b") == [4, 5]
    assert await values(vtn, r_id="\0") == []


async def test_intervals_may_inherit_their_starts(rig):
    vtn = await rig.vtn()
    ven = await rig.joined(vtn)
    report = data((await ven.offer())[0], [1.0, 2.0], duration=15 * MINUTE)
    await ven.deliver(
        replace(report, intervals=tuple(replace(each, start=None) for each in report.intervals))
    )
    assert [each.start for each in await vtn.readings("ven")] == [T0, T0 + 15 * MINUTE]


async def test_a_bad_report_is_refused_and_the_good_one_beside_it_is_stored(rig):
    vtn = await rig.vtn()
    ven = await rig.joined(vtn)
    (request,) = await ven.offer()
    good = data(request, [1.0])
    for bad, code in [
        (replace(good, report_request_id="unknown"), 452),
        (replace(good, specifier_id="unknown"), 452),
        (data(request, [1.0], r_id="unknown"), 452),
        (data(request, [1.0], duration=-MINUTE), 454),
        (replace(good, start=None, intervals=(replace(good.intervals[0], start=None),)), 454),
    ]:
        outcome = (await ven.deliver(bad, good)).outcome
        assert outcome.code == code and outcome.description.startswith("1 of 2 reports were taken")
    assert await values(vtn) == [1]


async def test_new_metadata_renews_requests_and_old_readings_keep_their_unit(any_rig):
    vtn = await any_rig.vtn()
    ven = await any_rig.joined(vtn)
    metadata = s.RegisterReport(request_id="1", ven_id="ven", reports=(offer(),))
    (old,) = (await ven.send(metadata)).requests
    assert (await ven.send(metadata)).requests == (old,)  # the reply was lost
    wanted = await vtn.request_report("ven", "usage", every=10 * MINUTE)

    new, renewed = await ven.offer(offer(unit=Unit.W))
    assert renewed == replace(wanted.request, report_request_id=renewed.report_request_id) != wanted.request
    assert await ven.is_quiet()
    await ven.deliver(data(old, [1.5]), data(new, [1500.0], start=T0 + MINUTE))  # a backlog, and the present
    assert [(each.value, each.unit) for each in await vtn.readings("ven")] == [(1.5, Unit.KW), (1500, Unit.W)]
    await vtn.cancel_report("ven", wanted.report_request_id)
    assert (await ven.poll()).report_request_ids == (renewed.report_request_id,)


async def test_each_kind_of_request(any_rig):
    vtn = await any_rig.vtn(request_telemetry=False)
    ven = await any_rig.joined(vtn)
    await ven.offer(offer(on_change=True), HISTORY)
    for arguments, expected, afterwards in [
        ({}, (ZERO, ZERO, None), "completed"),
        ({"every": HOUR, "granularity": MINUTE, "end": T0 + 2 * HOUR}, (MINUTE, HOUR, 2 * HOUR), "active"),
        ({"every": HOUR, "granularity": ZERO}, (ZERO, HOUR, ZERO), "active"),
        ({"specifier_id": "history", "start": T0 - HOUR, "end": T0}, (ZERO, ZERO, HOUR), "completed"),
    ]:
        record = await vtn.request_report("ven", **{"specifier_id": "usage"} | arguments)
        (request,) = (message := await ven.poll()).requests
        assert (
            request.granularity,
            request.report_every,
            request.period and request.period.duration,
        ) == expected
        await ven.confirm(message, s.CreatedReport, pending=(request.report_request_id,))
        assert await state_of(vtn, record) == "active"
        await ven.deliver(data(request, [1.0]))
        assert await state_of(vtn, record) == afterwards

    record = await vtn.request_report("ven", "METADATA")
    assert (await ven.poll()).requests[0].points[0].r_id == "0"
    await ven.ask(s.RegisterReport, report_request_id=record.report_request_id)
    assert await state_of(vtn, record) == "completed"
    await any_rig.clock.advance(HOUR)
    assert await ven.is_quiet()


async def test_a_request_beyond_the_offer_fails_at_the_call(rig):
    vtn = await rig.vtn()
    ven = await rig.joined(vtn)
    await ven.offer(offer(), HISTORY)
    for specifier_id, arguments, complaint in [
        ("typo", {}, "no report 'typo' is offered, but 'usage', 'history'"),
        ("usage", {"r_ids": ["typo"]}, "no data point 'typo'"),
        ("usage", {"every": SECOND}, "is sampled every"),
        ("usage", {"every": HOUR, "granularity": ZERO}, "not offered on change"),
        ("usage", {"start": T0}, "give every="),
        ("history", {}, "start="),
        ("history", {"start": T0 - 48 * HOUR, "end": T0}, "holds only"),
    ]:
        with pytest.raises(ValueError, match=complaint):
            await vtn.request_report("ven", specifier_id, **arguments)
    assert await ven.is_quiet()


async def test_field_fault_21_a_request_is_repeated_until_acknowledged_or_honoured(rig):
    vtn = await rig.vtn(request_telemetry=False)
    ven = await rig.joined(vtn)
    await ven.offer()
    refused = await vtn.request_report("ven", "usage", every=MINUTE)
    first = await ven.poll()
    await rig.clock.advance(MINUTE)
    assert await ven.poll() == first
    await ven.confirm(first, s.CreatedReport, code=461)
    assert await state_of(vtn, refused) is RequestState.REFUSED

    honoured = await vtn.request_report("ven", "usage", every=MINUTE)
    await ven.deliver(data((await ven.poll()).requests[0], [1.0]))
    await rig.clock.advance(MINUTE)
    assert await ven.is_quiet() and await state_of(vtn, honoured) is RequestState.ACTIVE


async def test_a_cancellation_rides_on_a_reply_and_is_pressed_if_reports_go_on(any_rig):
    vtn = await any_rig.vtn()
    ven = await any_rig.joined(vtn)
    (request,) = await ven.offer()
    await vtn.cancel_report("ven", request.report_request_id, report_to_follow=True)
    cancel = (await ven.deliver(data(request, [1.0]))).cancel
    assert (cancel.report_request_ids, cancel.report_to_follow) == ((request.report_request_id,), True)
    assert (await ven.deliver(data(request, [2.0], start=T0 + MINUTE))).cancel is None
    assert await ven.is_quiet()

    await ven.deliver(data(request, [3.0], start=T0 + 2 * MINUTE))
    again = await ven.poll()
    assert again.report_request_ids == cancel.report_request_ids
    await ven.confirm(again, s.CanceledReport)
    await any_rig.clock.advance(HOUR)
    assert await ven.is_quiet() and await values(vtn) == [1, 2, 3]
