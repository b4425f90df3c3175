"""What a VEN makes of OpenADR 3's events, which have no versions, no statuses and no answers."""

import json

import pytest
from reference import shared
from scripted_rest_vtn import ScriptedRestVtn, event, stamp
from scripted_vtn import HOUR, T0, changes_of, follow
from small_box import cut_power

from negawatt import schemas as s
from negawatt.schemas import Opt, Unit, v3

ASKS_FOR_OPT = {"reportDescriptors": [{"payloadType": "x-OPT", "frequency": 0, "repeat": -1}]}


async def test_a_change_of_meaning_is_a_version_and_an_absence_a_cancellation(vtn):
    vtn.events = [event(), event("over", start=-120)]
    ven = vtn.ven()
    calls, changes = follow(ven), changes_of(ven)
    await vtn.start(ven)
    vtn.events[0] = event(duration="P0Y0M0DT1H0M0S", modificationDateTime=stamp(1), eventName="renamed")
    await vtn.until(12)
    vtn.events[0] = event(steps=[{"SIMPLE": 3}])
    await vtn.until(15)
    assert [(each.event.modification_number, each.event.market_context) for each in ven.events] == [
        (1, "peak")
    ]
    del vtn.events[0]
    await vtn.until(17)
    assert calls == [(10, 1), (13, 3), (16, None)]
    assert changes == ["e1 new", "e1 started", "e1 modified", "e1 cancelled", "e1 ended"]
    assert vtn.reports == [] and ven.health.is_ok


async def test_an_event_can_be_cancelled_in_place(vtn):
    vtn.events = [event(start=0)]
    calls = follow(ven := vtn.ven())
    await vtn.start(ven)
    vtn.events = [event(start="0001-01-01", duration="PT0S")]
    await vtn.until(2)
    assert calls == [(0, 1), (1, None)]


async def test_priority_zero_is_the_highest_and_each_type_is_decided_alone(vtn):
    vtn.events = [
        event("none", 0, steps=[{"SIMPLE": 1, "PRICE": 0.2}]),
        event("first", 4, "PT2M", [{"SIMPLE": 3}], priority=0),
        event("second", 2, "PT6M", [{"SIMPLE": 2}], priority=1),
    ]
    ven = vtn.ven()
    levels, prices = follow(ven), follow(ven, "PRICE")
    await vtn.start(ven)
    await vtn.until(9)
    assert (levels, prices) == ([(0, 1), (2, 2), (4, 3), (6, 2), (8, 1)], [(0, 0.2)])


async def test_gaps_loops_and_do_it_now_outlast_a_power_cut_with_no_vtn(vtn31, state):
    vtn = vtn31
    looping = event(
        start="0001-01-01", duration="PT5M", steps=[{"SIMPLE": 1}, {"GHG": 400}, {"SIMPLE": [2, 3]}]
    )
    vtn.events = [looping | {"duration": "P9999Y", "modificationDateTime": None, "createdDateTime": None}]
    calls = follow(ven := vtn.ven(state=state))
    await vtn.start(ven)
    await vtn.until(16)
    assert (calls, ven.events[0].end) == ([(0, 1), (5, None), (10, 2), (12.5, 3), (15, 1)], None)
    await cut_power(ven, state)
    vtn.is_down = True
    ven, asked = vtn.ven(state=state), []
    ven.on_event(asked.append)
    calls = follow(ven)
    await vtn.start(ven)
    await vtn.until(21)
    vtn.is_down = False
    await vtn.until(26)
    assert (calls, asked, ven.registration.ven_id) == ([(16, 1), (20, None), (25, 2)], [], vtn.vens[0]["id"])


async def test_limits_and_prices_come_in_the_handlers_unit_and_the_rest_is_passed_over(vtn):
    vtn.programs[0]["payloadDescriptors"] = [{"payloadType": "PRICE", "units": "KWH", "currency": "EUR"}]
    limit = [{"payloadType": "IMPORT_CAPACITY_LIMIT", "units": "KW"}]
    steps = [{"IMPORT_CAPACITY_LIMIT": 40, "PRICE": 0.3, "GHG": 400, "OURS": "text"}]
    vtn.events = [event(start=0, steps=steps, payloadDescriptors=limit)]
    ven = vtn.ven()
    watts, prices = follow(ven, "IMPORT_CAPACITY_LIMIT", unit=Unit.W), follow(ven, "ELECTRICITY_PRICE")
    await vtn.start(ven)
    assert (watts, prices, str(ven.in_force("PRICE").signal.unit)) == ([(0, 40_000)], [(0, 0.3)], "EUR/kWh")
    assert ven.in_force("x-IMPORT_CAPACITY_LIMIT").value == 40


async def test_a_setpoint_handler_is_never_given_a_relative_one(vtn):
    vtn.events = [event(start=0, steps=[{"DISPATCH_SETPOINT_RELATIVE": -5}])]
    ven = vtn.ven()
    absolute, relative = follow(ven, "DISPATCH_SETPOINT"), follow(ven, "DISPATCH_SETPOINT_RELATIVE")
    await vtn.start(ven)
    assert (absolute, relative, ven.in_force("DISPATCH_SETPOINT")) == ([], [(0, -5)], None)


async def test_text_and_curves_go_to_on_payload(vtn):
    steps = [{"ALERT_GRID_EMERGENCY": "storm", "CURVE": [{"x": 1, "y": 2}]}]
    vtn.events, heard = [event(start=0, duration="PT2M", steps=steps)], []
    follow(ven := vtn.ven())
    ven.on_payload(lambda *change: heard.append(change))
    await vtn.start(ven)
    await vtn.until(3)
    assert heard == [
        *(("ALERT_GRID_EMERGENCY", "storm"), ("CURVE", (v3.Point(x=1, y=2),))),
        *(("ALERT_GRID_EMERGENCY", None), ("CURVE", None)),
    ]


@pytest.mark.parametrize(
    ("targets", "is_ours_in_3_0"),
    [
        ([], True),
        (["VEN_NAME:shop"], True),
        (["VEN_NAME:mill", "north"], False),
        (["north"], True),
        (["granted"], True),
        (["south"], False),
        (["RESOURCE_NAME:pump"], True),
        (["RESOURCE_NAME:kiln"], False),
        (["SERVICE_AREA:coast"], True),
    ],
    ids=str,
)
async def test_under_3_0_the_ven_checks_the_targets_itself(vtn, targets, is_ours_in_3_0):
    vtn.vens = [{"id": "v", "venName": "shop", "targets": vtn.targets("granted")}]
    vtn.events = [event(targets=vtn.targets(*targets))]
    ven = await vtn.start(vtn.ven(groups=["north"], resources=["pump"]))
    assert len(ven.events) == (is_ours_in_3_0 or vtn.version == "3.1")


async def test_targets_pick_resources_and_programs_are_named_either_way(vtn):
    vtn.programs += [{"id": "p2", "programName": "night"}, {"id": "p3", "programName": "other"}]
    vtn.events = [event("a", 0, targets=vtn.targets("RESOURCE_NAME:pump"))]
    vtn.events += [event("b", programID="p2"), event("c", programID="p3")]
    ven = vtn.ven(market_contexts=["peak", "p2"])
    pump, hvac = follow(ven, resource="pump"), follow(ven, resource="hvac")
    await vtn.start(ven)
    assert (pump, hvac, [each.event.event_id for each in ven.events]) == ([(0, 1)], [], ["a", "b"])


async def test_an_event_that_cannot_be_read_costs_no_other_and_is_not_cancelled(vtn, caplog):
    vtn.events = [event(start=0)]
    calls = follow(ven := vtn.ven())
    await vtn.start(ven)
    vtn.events = [
        event(start="yesterday"),
        {"id": "odd", "programID": [5]},
        {},
        event("good"),
        event("7", 0, steps=[{"SIMPLE": 7}]),
    ]
    await vtn.until(3)
    assert (calls, [each.event.event_id for each in ven.events]) == ([(0, 1)], ["e1", "good"])
    assert caplog.text.count("passed over event 'e1'") == 1


@pytest.mark.parametrize("reply", [(200, "<html>Sign in</html>"), (200, {}), (200, ""), 404, 500], ids=str)
async def test_a_reply_that_is_no_list_cancels_nothing(vtn, reply):
    vtn.events = [event(start=0)]
    ven = await vtn.start(vtn.ven())
    vtn.script["GET events"].append(reply)
    await vtn.until(1)
    assert len(ven.events) == 1 and not ven.health.is_ok
    await vtn.until(2)
    assert ven.health.is_ok


async def test_an_opt_acts_on_the_device_and_is_told_only_where_the_event_asks(vtn):
    vtn.events = [
        event("foreign", 0),
        event("asking", 0, **ASKS_FOR_OPT),
        event("odd", steps=[{"X": 1}], **ASKS_FOR_OPT),
    ]
    ven = vtn.ven(resources=["pump"])
    calls = follow(ven)
    await vtn.start(ven)
    ven.opt_out("foreign")
    ven.opt_out("asking", resources=["pump"])
    ven.schedule_opt(Opt.OUT, [s.Period(start=T0 + HOUR, duration=HOUR)])
    await ven.flush()
    vtn.events.append(event("in-the-schedule", 70))
    await vtn.until(5)
    told = [
        (
            each["eventID"],
            each["x-negawatt"]["code"],
            {r["resourceName"]: r["intervals"][0]["payloads"][0]["values"][0] for r in each["resources"]},
        )
        for each in vtn.reports
    ]
    assert sorted(told, key=lambda each: each[0]) == [
        ("asking", 200, {"AGGREGATED_REPORT": "optIn"}),
        ("asking", 200, {"AGGREGATED_REPORT": "optIn", "pump": "optOut"}),
        ("odd", 460, {"AGGREGATED_REPORT": "optOut"}),
    ]
    assert (calls, {each.opt for each in ven.events}) == ([(0, 1), (0, None)], {Opt.OUT})


async def test_every_example_event_is_taken(caplog):
    paths = [path for path in sorted(shared("openadr3/examples").glob("*/*.json")) if "event" in path.name]
    for version in ("3.0", "3.1"):
        documents = [
            json.loads(each.read_text()) for each in paths if ("3.0.1" in each.name) == (version == "3.0")
        ]
        listed = [
            each for document in documents for each in (document if type(document) is list else [document])
        ]
        async with ScriptedRestVtn(version) as vtn:
            vtn.events = [each | {"id": f"e{n}"} for n, each in enumerate(listed) if "programID" in each]
            ven = vtn.ven()
            ven.report("power", unit=Unit.KW, every=HOUR)(lambda: 5)
            await vtn.start(ven)
            await vtn.until(2)
            assert ven.health.is_ok and len(vtn.events) >= 3
    assert "cannot be read" not in caplog.text
