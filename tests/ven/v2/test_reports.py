"""Offering, sampling and delivering reports, and asking for the VTN's."""

import itertools
import math

import pytest
from scripted_vtn import DAY, HOUR, LOST, MINUTE, SECOND, T0, ZERO, refusal, request

from negawatt import schemas as s
from negawatt.schemas import Quality, ResourceStatus, Unit
from negawatt.ven import Reading

POWER, ENERGY = "TELEMETRY_USAGE/power", "TELEMETRY_USAGE/energy"


@pytest.fixture(autouse=True)
def slow_polls(vtn):
    vtn.poll_interval = MINUTE


def metered(vtn, **settings):
    """Its power in kW is the number of minutes since T0."""
    ven = vtn.ven(**settings)

    @ven.report("power", unit=Unit.KW, every=MINUTE, resource="main")
    async def power():
        return (vtn.clock.now() - T0) / MINUTE

    return ven


def scripted(ven, r_id, values, **options):
    values = iter(values)

    @ven.report(r_id, every=MINUTE, **options)
    async def read():
        if isinstance(value := next(values), Exception):
            raise value
        return value

    return ven


async def ask(vtn, *requests):
    await vtn.send(s.CreateReport(request_id="asking", requests=requests))
    return vtn.got(s.CreatedReport)[-1]


def values(vtn, r_id=None):
    return [value for _, value, _ in vtn.readings(r_id)]


async def test_field_fault_20_the_metadata_follows_the_rules(vtn):
    ven = metered(vtn, buffer_size=120)
    ven.report_status("hvac", every=5 * MINUTE)(ResourceStatus)
    ven.offer("charge", unit=Unit.custom("StateOfCharge", "%"), every=MINUTE, name="x-BATTERY")
    await vtn.start(ven)
    (message,) = vtn.got(s.RegisterReport)
    names = ["METADATA_TELEMETRY_USAGE", "METADATA_HISTORY_USAGE", "METADATA_TELEMETRY_STATUS", "x-BATTERY"]
    assert [each.name for each in message.reports] == names
    assert message.report_request_id is None
    for report in message.reports:
        (point,) = report.points
        assert (report.report_request_id, report.start, report.intervals) == ("0", None, ())
        assert report.duration == 120 * point.sampling.min_period >= point.sampling.max_period
    usage, _, status, _ = (each.points[0] for each in message.reports)
    assert (usage.report_type, usage.reading_type, usage.source.resource_ids) == (
        "usage",
        "Direct Read",
        ("main",),
    )
    assert (status.report_type, status.reading_type, status.unit) == (
        "x-resourceStatus",
        "x-notApplicable",
        None,
    )
    assert status.source.resource_ids == ("hvac",)


async def test_field_fault_21_piggybacked_and_later_requests_are_acknowledged_with_all_pending(vtn):
    vtn.requests_telemetry = True
    await vtn.start(metered(vtn))
    (first,) = vtn.got(s.CreatedReport)
    assert first.outcome.request_id == vtn.got(s.RegisterReport)[0].request_id
    assert vtn.kinds().index("CreatedReport") < vtn.kinds().index("UpdateReport")
    for _ in range(2):
        created = await ask(vtn, request(POWER, id="0042"))
        assert (created.outcome.request_id, created.pending) == ("asking", (*first.pending, "0042"))


async def test_field_fault_23_periodic_reports_keep_their_ids_period_and_span(vtn):
    await vtn.start(metered(vtn))
    await ask(
        vtn,
        request(
            POWER, granularity=2 * MINUTE, every=6 * MINUTE, start=T0 + 10 * MINUTE, duration=18 * MINUTE
        ),
    )
    await vtn.clock.advance(HOUR)
    assert vtn.times(s.UpdateReport) == [16 * 60, 22 * 60, 28 * 60]
    assert vtn.readings("power") == [(T0 + n * MINUTE, n, None) for n in range(10, 28, 2)]
    for report in vtn.reports():
        assert (report.report_request_id, report.specifier_id, report.name) == (
            "r1",
            POWER,
            "TELEMETRY_USAGE",
        )
        assert report.start == report.intervals[0].start and report.intervals[0].duration is None
    assert (await ask(vtn, request("nothing", "x", id="r2"))).pending == ()


async def test_energy_is_interval_data_and_is_summed_to_the_granularity(vtn):
    await vtn.start(scripted(vtn.ven(), "energy", [1, 2, 3, 4, None, 6, None, None, None, 1], unit=Unit.KWH))
    await ask(vtn, request(ENERGY, granularity=3 * MINUTE, every=3 * MINUTE, start=T0))
    await vtn.clock.advance(9 * MINUTE)
    assert vtn.readings() == [
        (T0, 6, None),
        (T0 + 3 * MINUTE, 10, Quality.UNCERTAIN_SUB_NORMAL),
        (T0 + 6 * MINUTE, 0, Quality.BAD),
    ]
    assert {each.intervals[0].duration for each in vtn.reports()} == {3 * MINUTE}


async def test_a_running_total_is_differenced_across_faults_and_resets(vtn):
    vtn.requests_telemetry = True
    totals = [100, 100.5, OSError("no answer"), 104.5, 0, 2]
    await vtn.start(scripted(vtn.ven(), "energy", totals, unit=Unit.KWH, cumulative=True))
    await vtn.clock.advance(5 * MINUTE)
    latest = {(start - T0) / MINUTE: (value, quality) for start, value, quality in vtn.readings()}
    assert latest == {
        0: (0.5, None),
        1: (2, Quality.UNCERTAIN),
        2: (2, Quality.UNCERTAIN),
        3: (0, Quality.BAD),
        4: (2, None),
    }


async def test_a_missing_value_is_a_placeholder_of_bad_quality(vtn):
    vtn.requests_telemetry = True
    given = [
        1,
        None,
        math.nan,
        OSError(),
        "5",
        Reading(None, Quality.BAD_NOT_CONNECTED),
        Reading(7, Quality.UNCERTAIN),
    ]
    await vtn.start(scripted(vtn.ven(), "power", given, unit=Unit.KW))
    await vtn.clock.advance(6 * MINUTE)
    assert [each[1:] for each in vtn.readings()] == [
        (1, None),
        *[(0, Quality.BAD)] * 2,
        *[(0, Quality.BAD_SENSOR_FAILURE)] * 2,
        (0, Quality.BAD_NOT_CONNECTED),
        (7, Quality.UNCERTAIN),
    ]


async def test_on_change_sends_changes_and_says_when_there_are_none(vtn):
    await vtn.start(
        scripted(vtn.ven(), "power", itertools.chain([5, 5, 5, 6, 7], itertools.repeat(7)), unit=Unit.KW)
    )
    await ask(vtn, request(POWER, granularity=ZERO, every=4 * MINUTE, start=T0))
    await vtn.clock.advance(8 * MINUTE)
    assert [((start - T0) / MINUTE, *rest) for start, *rest in vtn.readings()] == [
        *((0, 5, None), (3, 6, None), (4, 7, None), (8, 7, Quality.NO_NEW_VALUE))
    ]


async def test_field_fault_22_one_shot_reads_afresh_and_history_comes_in_parts(vtn):
    vtn.poll_interval = 90 * SECOND
    ven = metered(vtn)
    ven.offer("energy", unit=Unit.KWH, every=15 * MINUTE)
    ven.record("energy", [(T0 - n * 15 * MINUTE, n) for n in range(1, 1201)])
    await vtn.start(ven)
    await ask(vtn, request(POWER, every=ZERO, start=T0 + DAY), request(ENERGY, id="r2", every=ZERO))
    assert sorted(vtn.readings()) == [(T0 - 15 * MINUTE, 1, None), (T0 + 90 * SECOND, 1.5, None)]

    vtn.accepted.clear()
    span = {"start": T0 - 12 * DAY, "duration": 11 * DAY}
    await ask(vtn, request("HISTORY_USAGE/energy", id="r3", granularity=ZERO, every=ZERO, **span))
    assert values(vtn) == list(range(12 * 96, 96, -1))
    assert [each.name for each in vtn.reports()] == ["HISTORY_USAGE"] * 3

    vtn.accepted.clear()
    await ask(vtn, request("HISTORY_USAGE/energy", id="r4", every=ZERO, start=T0 - 99 * DAY, duration=HOUR))
    assert vtn.readings() == [(T0 - 99 * DAY, 0, Quality.BAD)]


async def test_field_fault_22_status_and_custom_units(vtn):
    vtn.requests_telemetry = True
    ven = scripted(vtn.ven(), "charge", itertools.repeat(80), unit=Unit.PERCENT)
    shed = s.LoadControlState(level_offset=s.ControlState(current=2, maximum=3))
    statuses = [
        ResourceStatus(),
        ResourceStatus(),
        ResourceStatus(manual_override=True, load_control=shed),
        None,
    ]
    ven.report_status("hvac", every=MINUTE)(iter(statuses).__next__)
    await vtn.start(ven)
    vtn.down = True
    await vtn.clock.advance(3 * MINUTE)
    vtn.down = False
    await vtn.clock.advance(59 * SECOND)
    assert values(vtn, "hvac") == [*statuses[:3], ResourceStatus(online=False)]
    assert values(vtn, "charge") == [80] * 4
    assert {each.name for each in vtn.reports()} == {"x-TELEMETRY", "TELEMETRY_STATUS"}
    for report in vtn.reports():  # rule 334
        assert (
            len({bool(getattr(each.payloads[0].value, "load_control", None)) for each in report.intervals})
            == 1
        )


async def test_points_that_share_a_specifier_share_each_interval(vtn):
    vtn.requests_telemetry = True
    ven = vtn.ven()
    for r_id in ("a", "b"):
        scripted(ven, r_id, itertools.count(), unit=Unit.KW, specifier="site")
    await vtn.start(ven)
    await vtn.clock.advance(2 * MINUTE)
    assert [[p.r_id for i in each.intervals for p in i.payloads] for each in vtn.reports()] == [
        ["a", "b"]
    ] * 3


@pytest.mark.parametrize(
    ("asked", "code"),
    [
        (request("unknown", "power"), 452),
        (request(POWER, "unknown"), 452),
        (request(POWER, granularity=SECOND), 454),
        (request(POWER, granularity=2 * MINUTE), 454),
        (request(POWER, every=DAY), 454),
        (request(POWER, every=-MINUTE), 454),
        (request("HISTORY_USAGE/power", start=T0 - HOUR), 454),
        (request("HISTORY_USAGE/power", every=ZERO, start=T0 - DAY, duration=DAY), 454),
    ],
)
async def test_a_request_that_cannot_be_served_is_refused_alone(vtn, asked, code):
    await vtn.start(metered(vtn, buffer_size=100))
    created = await ask(vtn, asked, request(POWER, id="sound"))
    assert (created.outcome.code, created.pending) == (code, ("sound",))


@pytest.mark.parametrize("piggybacked", [False, True])
@pytest.mark.parametrize("follows", [False, True])
async def test_cancellation_with_and_without_a_last_report(vtn, piggybacked, follows):
    await vtn.start(metered(vtn))
    await ask(vtn, request(POWER, granularity=5 * MINUTE, every=5 * MINUTE, start=T0))
    cancel = s.CancelReport(request_id="stop", report_request_ids=("r1",), report_to_follow=follows)
    if piggybacked:
        vtn.script[s.UpdateReport].append(s.UpdatedReport(cancel=cancel))
    else:
        await vtn.send(cancel)
    await vtn.clock.advance(HOUR)
    assert len(vtn.got(s.UpdateReport)) == 1 + piggybacked + follows
    assert [each.pending for each in vtn.got(s.CanceledReport)] == (
        [] if piggybacked else [("r1",) * follows]
    )


async def test_metadata_on_request_once_and_periodically(vtn):
    await vtn.start(metered(vtn))
    await ask(vtn, request(POWER, id="data"))
    await ask(
        vtn, request("METADATA", "0", id="once", every=ZERO), request("METADATA", "0", id="often", every=HOUR)
    )
    await vtn.clock.advance(2 * HOUR)
    assert [each.report_request_id for each in vtn.got(s.RegisterReport)] == [None, "once", *["often"] * 3]
    assert max(vtn.times(s.UpdateReport)) <= 120, "new metadata ends the running requests"


async def test_a_point_offered_while_running_is_announced(vtn):
    vtn.requests_telemetry = True
    ven = await vtn.start(metered(vtn))
    await vtn.clock.advance(2 * MINUTE)
    scripted(ven, "volts", itertools.repeat(230), unit=Unit.VOLT)
    await vtn.clock.advance(2 * MINUTE)
    assert (values(vtn, "power"), values(vtn, "volts")) == ([0, 1, 2, 3, 4], [230] * 3)


@pytest.mark.parametrize(
    "then", ["nothing", "forgets the request", "forgets the VEN", "cancels the VEN", "restart"]
)
async def test_no_reading_is_lost_or_doubled_through_an_outage(vtn, tmp_path, then):
    vtn.requests_telemetry = True
    ven = await vtn.start(metered(vtn, state=tmp_path / "ven.db"))
    await vtn.clock.advance(5 * MINUTE)
    vtn.down = True
    await vtn.clock.advance(30 * MINUTE)
    if then == "forgets the request":
        vtn.script[s.UpdateReport].append(refusal(452))
    elif then == "forgets the VEN":
        vtn.script[s.Poll].append(refusal(463))
        vtn.script[s.CreatePartyRegistration].append(refusal(463))
    elif then == "cancels the VEN":
        vtn.queue.append(s.CancelPartyRegistration(registration_id=ven.registration.registration_id))
    elif then == "restart":
        await ven.stop()
        await vtn.start(metered(vtn, state=tmp_path / "ven.db"))
    vtn.down = False
    await vtn.clock.advance(10 * MINUTE)
    assert values(vtn)[:45] == list(range(45))
    assert len(vtn.got(s.RegisterReport)) == (1 if then in ("nothing", "restart") else 2)


async def test_an_unacknowledged_report_is_sent_again_with_the_same_starts(vtn):
    vtn.requests_telemetry = True
    vtn.script[s.UpdateReport].append(LOST)
    await vtn.start(metered(vtn))
    await vtn.clock.advance(MINUTE)
    assert vtn.readings() == [(T0, 0, None), (T0, 0, None), (T0 + MINUTE, 1, None)]


async def test_recorded_history_streams_at_once_and_corrections_follow(vtn):
    vtn.requests_telemetry = True
    ven = vtn.ven()
    ven.offer("energy", unit=Unit.KWH, every=15 * MINUTE)
    history = [(T0 - n * 15 * MINUTE, float(n)) for n in range(14 * 96, 0, -1)]
    ven.record("energy", history[:1000])
    await ven.start()
    await ven.flush()
    ven.record("energy", history)
    ven.record("energy", {history[3][0]: -1})
    await vtn.clock.settle()
    assert sorted(each[:2] for each in vtn.readings()) == sorted([*history, (history[3][0], -1)])
    assert len(vtn.accepted) <= 4 and vtn.clock.now() == T0


async def test_the_buffer_keeps_the_newest_up_to_its_bound_and_says_so(vtn, caplog):
    vtn.requests_telemetry = True
    ven = vtn.ven(buffer_size=100)
    ven.offer("energy", unit=Unit.KWH, every=MINUTE)
    ven.record("energy", [(T0 - DAY + n * MINUTE, n) for n in range(250)])
    await vtn.start(ven)
    assert values(vtn) == list(range(150, 250))
    assert "the buffer of 'energy' is full" in caplog.text


async def test_one_reading_that_the_vtn_refuses_does_not_block_the_rest(vtn, caplog, monkeypatch):
    vtn.requests_telemetry = True
    usual = vtn._answer

    def picky(message):
        intervals = message.reports[0].intervals if isinstance(message, s.UpdateReport) else ()
        return (
            refusal(454, "unlucky") if any(i.payloads[0].value == 13 for i in intervals) else usual(message)
        )

    monkeypatch.setattr(vtn, "_answer", picky)
    ven = vtn.ven()
    ven.offer("energy", unit=Unit.KWH, every=MINUTE)
    ven.record("energy", [(T0 - DAY + n * MINUTE, n) for n in range(40)])
    await vtn.start(ven)
    await vtn.clock.advance(5 * MINUTE)
    assert values(vtn) == [n for n in range(40) if n != 13]
    assert "unlucky" in caplog.text


async def test_a_failing_report_service_does_not_hold_up_polling(vtn):
    vtn.requests_telemetry = True
    vtn.script[s.UpdateReport].extend([500] * 10)
    await vtn.start(metered(vtn))
    await vtn.clock.advance(10 * MINUTE)
    assert vtn.times(s.Poll) == [60 * n for n in range(11)]
    assert values(vtn) == list(range(11))


async def test_the_ven_asks_for_the_vtns_reports_and_again_after_new_metadata(vtn):
    ven, heard = vtn.ven(), []
    ven.on_report(heard.append)
    key = ven.request_report("prices", ["now"], granularity=HOUR, report_every=HOUR)
    await vtn.start(ven)
    assert not vtn.got(s.CreateReport), "it is not on offer yet"
    offer = s.Report(
        specifier_id="prices", name="x-PRICES", created_at=T0, duration=DAY, points=(s.DataPoint(r_id="now"),)
    )
    await vtn.send(s.RegisterReport(reports=(offer,)))
    await vtn.send(s.RegisterReport(reports=(offer,)))
    assert ven.vtn_reports == (offer,)
    stale, current = (each.requests[0].report_request_id for each in vtn.got(s.CreateReport))

    for wire_id in (stale, current):
        interval = s.Interval(start=T0, payloads=(s.ReportValue(r_id="now", value=0.3),))
        data = s.Report(
            specifier_id="prices", report_request_id=wire_id, created_at=T0, start=T0, intervals=(interval,)
        )
        await vtn.send(s.UpdateReport(reports=(data,)))
    assert [each.outcome.code for each in vtn.got(s.UpdatedReport)] == [452, 200]
    assert [(each.report_request_id, each.intervals) for each in heard] == [(key, (interval,))]

    ven.cancel_report(key)
    await vtn.clock.settle()
    assert vtn.got(s.CancelReport)[0].report_request_ids == (current,)


@pytest.mark.parametrize(
    ("mistake", "cause"),
    [
        (lambda ven: ven.offer("power", unit=Unit.KW, every=MINUTE), "an ID of its own"),
        (lambda ven: ven.offer("p", unit=Unit.KW, every=SECOND / 2), "whole seconds"),
        (lambda ven: ven.offer("p", unit=Unit.VOLT, every=MINUTE, name="TELEMETRY_USAGE"), "start with x-"),
        (lambda ven: ven.offer("p", unit=Unit.KWH, every=MINUTE, specifier=POWER), "cannot share"),
        (lambda ven: ven.offer("p", unit=Unit.KW, every=MINUTE, report_type="guess"), "guess"),
        (lambda ven: ven.report("p", unit=Unit.KW, every=MINUTE, cumulative=True)(float), "not an amount"),
        (lambda ven: ven.record("other", [(T0, 1)]), "call offer"),
        (lambda ven: ven.record("power", [(T0.replace(tzinfo=None), 1)]), "no time zone"),
        (lambda ven: ven.record("power", [(T0, Reading(1, "so-so"))]), "neither a Quality"),
    ],
)
async def test_mistakes_are_found_at_the_call(vtn, mistake, cause):
    with pytest.raises(ValueError, match=cause):
        mistake(metered(vtn))
