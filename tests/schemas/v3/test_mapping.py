"""Events and readings keep their meaning between OpenADR 2.0b and 3."""

import json
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from openapi3 import FILES, assert_valid
from reference import shared

from negawatt.schemas import Event, Opt, Profile, Quality, ResourceStatus, Signal, Unit, check_event, v3
from negawatt.schemas.v3._event_mapping import flatten_event, map_event, render_event
from negawatt.schemas.v3._report_mapping import (
    DataPoint,
    OptAnswer,
    Sample,
    build_opt_report,
    build_reports,
    read_opts,
    read_samples,
)
from negawatt.schemas.v3._timing import Schedule

START, MINUTE = datetime(2031, 7, 1, 5, tzinfo=UTC), timedelta(minutes=1)
VERSIONS = (Profile.V3_0, Profile.V3_1)
WON, DOLLARS = Unit.parse("KRW/kWh"), Unit.parse("USD/kW")

# A signal's name, type and unit, and its payload type in 3.0 and in 3.1.
SIGNALS = [
    ("SIMPLE", "level", None, "SIMPLE", "SIMPLE"),
    ("ELECTRICITY_PRICE", "price", WON, "PRICE", "PRICE"),
    ("ENERGY_PRICE", "price", WON, "PRICE", "PRICE"),
    ("ELECTRICITY_PRICE", "priceRelative", WON, *["x-ELECTRICITY_PRICE-priceRelative"] * 2),
    ("DEMAND_CHARGE", "price", DOLLARS, *["x-DEMAND_CHARGE-price"] * 2),
    ("LOAD_DISPATCH", "setpoint", Unit.MW, *["DISPATCH_SETPOINT"] * 2),
    ("LOAD_DISPATCH", "delta", Unit.W, *["DISPATCH_SETPOINT_RELATIVE"] * 2),
    ("LOAD_DISPATCH", "setpoint", Unit.KVAR, *["x-LOAD_DISPATCH-setpoint"] * 2),
    ("LOAD_DISPATCH", "level", None, *["x-LOAD_DISPATCH-level"] * 2),
    ("CHARGE_STATE", "setpoint", Unit.KWH, *["CHARGE_STATE_SETPOINT"] * 2),
    ("CHARGE_STATE", "multiplier", None, "x-CHARGE_STATE-multiplier", "CHARGE_STATE_SETPOINT"),
    (
        "LOAD_CONTROL",
        "x-loadControlLevelOffset",
        None,
        "x-LOAD_CONTROL-x-loadControlLevelOffset",
        "CONTROL_LEVEL_OFFSET",
    ),
    (
        "LOAD_CONTROL",
        "x-loadControlPercentOffset",
        None,
        "x-LOAD_CONTROL-x-loadControlPercentOffset",
        "CONTROL_LEVEL_OFFSET_PERCENT",
    ),
    ("x-IMPORT_CAPACITY_LIMIT", "setpoint", Unit.KW, *["IMPORT_CAPACITY_LIMIT"] * 2),
    ("x-IMPORT_CAPACITY_LIMIT", "delta", Unit.KW, *["x-IMPORT_CAPACITY_LIMIT-delta"] * 2),
    ("x-humidity", "delta", Unit.PERCENT, *["x-humidity"] * 2),
]


def event_of(*signals, **more):
    fields = {"event_id": "e", "market_context": "urn:p", "created_at": START, "notification": 120 * MINUTE}
    return Event(start=START, duration=signals[0].duration, signals=signals, **fields | more)


def over_the_wire(event, profile):
    document = v3.write(render_event(event, profile, program_id="p"), profile)
    assert_valid(document, "event", profile)
    return v3.read(v3.Event, json.dumps(document), profile)


@pytest.mark.parametrize("profile", VERSIONS)
def test_an_order_is_rendered_as_in_the_worked_example(profile):
    shed = Signal.of("LOAD_DISPATCH", "delta", [(30 * MINUTE, -50_000), (30 * MINUTE, -35_500)], unit=Unit.W)
    order = event_of(
        Signal.simple(2, 60 * MINUTE),
        shed,
        event_id="order-1-part-1",
        priority=2,
        created_at=START - 120 * MINUTE,
    )
    rendered = render_event(order, profile, program_id="program-1", targets=["VEN_NAME:store-12"])
    example = shared(f"openadr3/examples/mapping/order-event-{FILES[profile]}.json")
    assert v3.write(rendered, profile) == json.loads(example.read_text())


@pytest.mark.parametrize(("name", "kind", "unit", "in_3_0", "in_3_1"), SIGNALS)
def test_only_a_signal_of_the_same_meaning_gets_a_standard_type(name, kind, unit, in_3_0, in_3_1):
    event = event_of(Signal.of(name, kind, [(MINUTE, 1)], unit=unit))
    assert [over_the_wire(event, each).intervals[0].payloads[0].type for each in VERSIONS] == [in_3_0, in_3_1]
    test = replace(event, test_event="true")
    assert over_the_wire(test, Profile.V3_1).intervals[0].payloads[0].type == f"x-TEST-{in_3_1}"


@settings(max_examples=120)
@given(
    forms=st.lists(st.sampled_from(SIGNALS), min_size=1, max_size=3, unique_by=lambda form: form[0]),
    cuts=st.lists(st.integers(1, 59), min_size=3, max_size=3),
    profile=st.sampled_from(VERSIONS),
    endless=st.booleans(),
    more=st.fixed_dictionaries(
        {
            "event_id": st.sampled_from(["e", "a.b:c d", "저녁"]),
            "priority": st.sampled_from([None, 1, 7]),
            "start_after": st.sampled_from([None, timedelta(seconds=5), 10 * MINUTE]),
            "test_event": st.sampled_from([None, "drill"]),
            "modification_number": st.integers(0, 3),
            "response_required": st.booleans(),
        }
    ),
)
def test_an_event_survives_the_round_trip(forms, cuts, profile, endless, more):
    signals = [
        Signal.of(name, kind, [(cut * MINUTE, 1), ((60 - cut) * MINUTE, 0)], unit=unit)
        for (name, kind, unit, *_), cut in zip(forms, cuts, strict=False)
    ]
    sent = event_of(*signals, **more)
    sent = replace(sent, duration=timedelta(0)) if endless else sent
    got = flatten_event(map_event(over_the_wire(sent, profile), profile, program=v3.Program(name="urn:p")))
    assert replace(got, signals=(), modified_at=None) == replace(sent, signals=())
    assert not [fault for fault in check_event(got) if fault.code]
    for old, new in zip(sent.signals, got.signals, strict=True):
        assert (new.name, new.type, new.signal_id) == (old.name, old.type, old.signal_id)
        values = [new.value_at(n * MINUTE) for n in range(70)]
        values = [new.unit.convert(value, old.unit) for value in values] if old.unit else values
        assert values == pytest.approx([old.value_at(n * MINUTE) for n in range(70)])


def foreign_event(*payloads, **more):
    intervals = [
        {"id": n, "payloads": [{"type": t, "values": [v]} for t, v in each.items()]}
        for n, each in enumerate(payloads)
    ]
    period = {"start": "2031-07-01T05:00:00Z", "duration": "PT30M"}
    return v3.read(
        v3.Event, {"id": "e", "programID": "p", "intervalPeriod": period, "intervals": intervals} | more
    )


def test_a_foreign_event_keeps_its_meaning_with_no_private_member():
    event = foreign_event({"PRICE": 0.2, "GHG": 410, "ALERT_FIRE": "smoke"}, priority=0)
    mapped = map_event(event, Profile.V3_1)
    assert (mapped.event.priority, mapped.other_types) == (1, ("ALERT_FIRE",))
    assert [(s.name, s.unit) for s in mapped.event.signals] == [("ELECTRICITY_PRICE", None), ("x-GHG", None)]
    price = v3.EventPayloadDescriptor(payload_type="PRICE", units="KWH", currency="EUR")
    mapped = map_event(event, Profile.V3_1, program=v3.Program(name="tariff", payload_descriptors=(price,)))
    assert mapped.event.signals[0].unit == Unit.parse("EUR/kWh")


def test_what_the_other_version_cannot_say_is_refused():
    gap = foreign_event({"IMPORT_CAPACITY_LIMIT": 40}, {}, {"IMPORT_CAPACITY_LIMIT": 50})
    for event, cause in ((gap, "has a gap"), (foreign_event({"SIMPLE": 1}, duration="P9999Y"), "for ever")):
        with pytest.raises(ValueError, match=cause):
            flatten_event(map_event(event, Profile.V3_1))
    aimed = Signal.of("SIMPLE", "level", [(MINUTE, 1)], device_classes=["Sauna"])
    with pytest.raises(ValueError, match="device classes"):
        render_event(event_of(aimed), Profile.V3_1, program_id="p")


def samples_of(descriptors, resource, event=None):
    document = {"eventID": "e", "clientName": "c", "payloadDescriptors": descriptors}
    report = v3.read(v3.Report, document | {"resources": [{"resourceName": "meter"} | resource]})
    schedule = event and Schedule(event, Profile.V3_1)
    return list(read_samples(report, Profile.V3_1, now=START + 45 * MINUTE, event=event, schedule=schedule))


def test_only_measured_usage_gets_the_resources_bare_name():
    kinds = ("USAGE", "DEMAND", "READING", "BASELINE", "VOLTAGE")
    intervals = [{"id": n, "payloads": [{"type": kind, "values": [1]} for kind in kinds]} for n in range(2)]
    period = {"start": "2031-07-01T05:00:00Z", "duration": "PT1H"}
    samples = samples_of(
        [{"payloadType": "READING", "units": "KWH"}], {"intervalPeriod": period, "intervals": intervals}
    )
    others = ["meter/DEMAND", "meter/READING/KWH", "meter/BASELINE", "meter/VOLTAGE"]
    assert [each.point.r_id for each in samples] == ["meter", *others, "meter/USAGE/FORECAST", *others]
    assert samples[0].point.unit is None


def test_a_report_with_no_times_is_placed_by_the_events_intervals_and_a_placeholder_is_no_value():
    event = foreign_event({}, {}, reportDescriptors=[{"payloadType": "USAGE", "units": "KWH"}])
    rows = [(0, 5, "OK"), (0, 0, "MISSING"), (1, 7, "ODD"), (9, 8, "OK")]
    intervals = [
        {
            "id": n,
            "payloads": [{"type": "USAGE", "values": [kwh]}, {"type": "DATA_QUALITY", "values": [quality]}],
        }
        for n, kwh, quality in rows
    ]
    samples = samples_of([], {"intervals": intervals}, event)
    assert [((s.start - START) / MINUTE, s.duration / MINUTE, s.value, s.quality) for s in samples] == [
        (0, 15, 5, None),
        (15, 15, None, Quality.NO_VALUE),
        (30, 30, 7, Quality.BAD),
    ]
    assert {each.point.unit for each in samples} == {Unit.KWH}


@pytest.mark.parametrize("profile", VERSIONS)
def test_readings_and_opts_survive_the_round_trip(profile):
    event = foreign_event({})
    values = {
        DataPoint("meter", "usage", Unit.WH, "usage", "Direct Read"): (1500, Unit.KWH, 1.5),
        DataPoint("kw", "usage", Unit.KW, "usage", "Mean", "meter"): (18, Unit.KW, 18),
        DataPoint("volts", "usage", Unit.VOLT, "usage", "x-RMS"): (230, Unit.VOLT, 230),
        DataPoint("soc", "usage", Unit.PERCENT, "storedEnergy", "Direct Read"): (57, Unit.PERCENT, 57),
        DataPoint("state", "status", None, "x-resourceStatus", "x-notApplicable"): (
            off := ResourceStatus(online=False),
            None,
            off,
        ),
    }
    sent = [Sample(point, START, 5 * MINUTE, value) for point, (value, _, _) in values.items()]
    got, types = {}, set()
    for report in build_reports(sent, profile, event=event, client_name="site", name_points=True):
        document = v3.write(report, profile, request=True)
        assert_valid(document, "reportRequest" if profile is Profile.V3_1 else "report", profile)
        types |= {each["payloadType"] for each in document["payloadDescriptors"]}
        for sample in read_samples(v3.read(v3.Report, document, profile), profile, now=START):
            got[sample.point[:2] + sample.point[3:5]] = sample.point.unit, sample.value
    assert got == {point[:2] + point[3:5]: expected[1:] for point, expected in values.items()}
    assert types == {"USAGE", "DEMAND", "x-usage", "x-storedEnergy", "OPERATING_STATE"}

    answer = OptAnswer(Opt.OUT, "freezer", 2, 200, "mustRun")
    document = v3.write(build_opt_report(answer, event=event, client_name="site"), profile, request=True)
    assert read_opts(v3.read(v3.Report, document, profile)) == [answer]
