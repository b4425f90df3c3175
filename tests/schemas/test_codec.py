import copy
import pickle
import re
from dataclasses import replace
from datetime import UTC, datetime, timedelta, timezone

import pytest
from lxml import etree
from messages import HOUR, START, distribute, event
from reference import ROOT, assert_officially_valid

from negawatt import schemas as s
from negawatt.schemas import DecodeError, EncodeError, LimitError, Quirk, decode, encode

EVENTS = encode(distribute(event(priority=2)))
POLL = encode(s.Poll(ven_id="v"))
REGISTRATION = encode(s.CreatePartyRegistration(registration_id="R", http_pull=True))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2031-05-04T09:30:00", START),
        ("2031-05-04T09:30:00.250Z", START.replace(microsecond=250000)),
        ("2031-05-04T09:30:00.250000999Z", START.replace(microsecond=250000)),
        ("2031-05-04T24:00:00Z", datetime(2031, 5, 5, tzinfo=UTC)),
    ],
)
def test_field_fault_01_every_time_form_is_read(text, expected):
    xml = EVENTS.replace(b"2031-05-04T09:30:00Z", text.encode())
    assert decode(xml, strict=True).events[0].start == expected


@pytest.mark.parametrize(
    ("text", "seconds", "written"),
    [
        ("PT120M", 7200, "PT2H"),
        ("P", 0, "PT0S"),
        ("P1H", 3600, "PT1H"),
        ("1W", 604800, "P7D"),
        ("-PT90S", -90, "-PT1M30S"),
        ("P1Y2M", 425 * 86400, "P1Y2M"),
    ],
)
def test_field_fault_01_every_duration_form_is_read(text, seconds, written):
    duration = s.parse_duration(text)
    assert duration == timedelta(seconds=seconds)
    assert s.format_duration(pickle.loads(pickle.dumps(copy.deepcopy(duration)))) == written


def test_times_are_written_in_utc():
    seoul = START.astimezone(timezone(timedelta(hours=9)))
    assert encode(distribute(event(priority=2, start=seoul))) == EVENTS


def test_field_fault_02_empty_means_absent():
    assert decode(REGISTRATION.replace(b">R<", b"><"), strict=True).registration_id is None
    signal = replace(s.Signal.simple(1, HOUR), target=s.Target())
    assert encode(distribute(event(signal, priority=2, comment=""))) == EVENTS
    priced = encode(distribute(event(s.Signal.of("BID_LOAD", "setpoint", [(HOUR, 5)], unit=s.Unit.KW))))
    assert decode(priced.replace(b"RealPower", b""), strict=True).events[0].signals[0].unit == s.Unit.KW


def test_field_fault_03_prefixes_do_not_matter():
    xml = (
        b'<p:oadrPayload xmlns="http://www.w3.org/2000/09/xmldsig#" xmlns:p="http://openadr.org/oadr-2.0b/2012/07">'
        b'<p:oadrSignedObject><p:oadrPoll><p:venID xmlns:p="http://docs.oasis-open.org/ns/energyinterop/201110">'
        b"v</p:venID></p:oadrPoll></p:oadrSignedObject></p:oadrPayload>"
    )
    assert decode(xml, strict=True) == s.Poll(ven_id="v")
    (error,) = s.validate(xml.replace(b">v<", b"><p:x/><"))
    assert error.path == "/oadr:oadrPayload/oadr:oadrSignedObject/oadr:oadrPoll/ei:venID"


@pytest.mark.parametrize("ven_id", ["0042", "1e3", "true", " Ab ", "</ei:venID>&\r\n"])
def test_field_fault_04_ids_stay_text(ven_id):
    assert decode(encode(s.Poll(ven_id=ven_id))).ven_id == ven_id


def test_field_fault_05_the_envelope_is_optional_and_2a_is_known_by_its_namespace():
    assert decode(etree.tostring(s.parse(POLL)[0][0]), strict=True) == s.Poll(ven_id="v")
    old = encode(s.Response(ven_id="v"), profile=s.Profile.A)
    assert_officially_valid(old)
    assert s.profile_of(s.parse(old)) is s.Profile.A
    assert decode(old) == s.Response()


def test_a_comment_cannot_cut_an_id_short_and_the_callers_tree_is_left_alone():
    root = s.parse(POLL.replace(b">v<", b">ven<!-- -->-2<?x?>0<"))
    before = etree.tostring(root)
    assert decode(root, strict=True).ven_id == "ven-20"
    assert etree.tostring(root) == before


def test_xsi_type_with_an_official_name_is_accepted():
    typed = b'<ei:eiTarget xmlns:i="http://www.w3.org/2001/XMLSchema-instance" i:type="ei:EiTargetType">'
    xml = EVENTS.replace(b"<ei:eiTarget>", typed)
    assert xml != EVENTS
    assert_officially_valid(xml)
    assert decode(xml, strict=True) == decode(EVENTS)


QUIRKS = [
    (Quirk.TIME_OFFSET, EVENTS, b"09:30:00Z", b"18:30:00+0900"),
    (Quirk.TIME_OFFSET, EVENTS, b"09:30:00Z", b"09:30:00+00:00"),
    (Quirk.DURATION_FORM, EVENTS, b"PT1H", b"PT3600.0S"),
    (Quirk.DURATION_FORM, EVENTS.replace(b"PT1H", b"P7D"), b"P7D", b"P1W"),
    (Quirk.CAPITALIZED_BOOLEAN, REGISTRATION, b"true", b"True"),
    (Quirk.PADDED_VALUE, EVENTS, b"always", b"\n  always\n"),
    (Quirk.EMPTY_OPTIONAL, EVENTS, b"</ei:signalID>", b"</ei:signalID><ei:currentValue/>"),
    (Quirk.UNQUALIFIED_ATTRIBUTE, POLL, b"ei:schemaVersion", b"schemaVersion"),
    (Quirk.UNQUALIFIED_ATTRIBUTE, POLL, b"<oadr:oadrSignedObject>", b'<oadr:oadrSignedObject Id="o">'),
    (
        Quirk.SIGNATURE_LAST,
        POLL,
        b"</oadr:oadrPayload>",
        b'<Signature xmlns="http://www.w3.org/2000/09/xmldsig#"/></oadr:oadrPayload>',
    ),
]


@pytest.mark.parametrize(("quirk", "good", "old", "new"), QUIRKS, ids=[row[0] for row in QUIRKS])
def test_a_quirk_is_tolerated_and_named_unless_strict(quirk, good, old, new):
    seen = []
    assert decode(good.replace(old, new), on_quirk=seen.append) == decode(good)
    assert seen == [quirk]
    with pytest.raises(DecodeError):
        decode(good.replace(old, new), strict=True)


def test_every_quirk_is_documented():
    manual = (ROOT / "docs/messages.md").read_text()
    assert [quirk for quirk in Quirk if f"`{quirk}`" not in manual] == []


BOMB = b"<!DOCTYPE a [<!ENTITY a 'aaaa'><!ENTITY b '&a;&a;&a;'>]><a>&b;</a>"


@pytest.mark.parametrize(
    ("xml", "cause"),
    [
        (b"", "empty"),
        (POLL[:-5], "not well-formed"),
        (b'{"json": 1}', "not well-formed"),
        (BOMB, "DTD"),
        (b"\xef\xbb\xbf<?xml version='1.0'?>\n<!-- c --> " + BOMB, "line 2: a DTD"),
        (BOMB.decode().encode("utf-16"), "UTF-8"),
        (b"<?xml version='1.0' encoding='UTF-7'?>+ADw-!DOCTYPE a+AD4-<a/>", "not well-formed"),
        (POLL.replace(b">v<", b">&x;<"), "not well-formed"),
        (POLL.replace(b">v<", b">\xe9<"), "not well-formed"),
        (b"<html/>", "not an OpenADR message"),
        (b'<venID xmlns="http://docs.oasis-open.org/ns/energyinterop/201110"/>', "not an OpenADR message"),
        (
            EVENTS.replace(b">2<", b">high<"),
            "ei:priority: expected a whole number from 0 to 4294967295, found 'high'",
        ),
        (EVENTS.replace(b"PT1H", b"PT0.5S"), "whole units"),
        (EVENTS.replace(b"PT1H", b"P99999999999D"), "too long"),
        (EVENTS.replace(b"2031-", b"-2031-"), "years 1 and 9999"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_names_its_cause(xml, cause):
    with pytest.raises(DecodeError, match=re.escape(cause)):
        decode(xml)
    assert cause in str(s.validate(xml)[0])


def test_the_word_doctype_in_text_is_text():
    assert decode(POLL.replace(b">v<", b"><![CDATA[<!DOCTYPE]]><")).ven_id == "<!DOCTYPE"


@pytest.mark.parametrize(
    ("xml", "limits", "cause"),
    [
        (EVENTS, s.XmlLimits(max_bytes=100), "bytes"),
        (EVENTS, s.XmlLimits(max_elements=10), "elements"),
        (b"<a>" * 33 + b"</a>" * 33, s.XmlLimits(), "nested"),
        (b"<a>" * 32 + b"<a/>" + b"</a>" * 32, s.XmlLimits(), "nested"),
        (b"<a>" * 5000 + b"</a>" * 5000, s.XmlLimits(), "nested"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_limits(xml, limits, cause):
    with pytest.raises(LimitError, match=cause):
        decode(xml, limits=limits)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"start": datetime(2031, 1, 1)}, r"events\[0\]\.start: .* no time zone"),
        ({"ramp_up": timedelta(milliseconds=5)}, "ramp_up: .* fraction"),
        ({"event_id": 42}, "event_id: expected text, not 42"),
        ({"event_id": None}, "event_id: expected text"),
        ({"comment": "a\x00"}, "comment: XML cannot carry"),
        ({"priority": -1}, "priority: -1 is outside"),
        ({"priority": 1.5}, "priority: expected a whole number"),
        ({"market_context": "50%"}, "market_context: .* not a URI"),
        ({"signals": ()}, "signals: needs at least one"),
        (
            {"signals": (s.Signal.of("SIMPEL", "level", [(HOUR, 1)]),)},
            r"signals\[0\]\.name: 'SIMPEL' is not one of",
        ),
        ({"signals": (s.Signal.of("x-a", "level", [(HOUR, 1)], unit="kW"),)}, "unit: 'kW' cannot stand here"),
        ({"target": s.Target(ven_ids="ven-1")}, "ven_ids: expected a tuple"),
        ({"target": s.Target(service_areas=("<a/>",))}, "gml:FeatureCollection"),
    ],
)
def test_what_cannot_be_valid_is_not_encoded(changes, cause):
    with pytest.raises(EncodeError, match=cause):
        encode(distribute(event(**changes)))


def test_2a_has_four_messages_and_needs_a_current_value():
    with pytest.raises(EncodeError, match="not a message of OpenADR"):
        encode(s.Poll(ven_id="v"), profile=s.Profile.A)
    with pytest.raises(EncodeError, match="current_value"):
        encode(distribute(), profile=s.Profile.A)


def test_report_intervals_inherit_their_start():
    interval = s.Interval(duration=HOUR, payloads=(s.ReportValue(r_id="m", value=1.0),))
    report = s.Report(start=START, intervals=(interval, interval), specifier_id="s", created_at=START)
    assert [start for start, _ in report.timed_intervals()] == [START, START + HOUR]
    with pytest.raises(ValueError, match="interval 0 of report 's' has no start"):
        list(replace(report, start=None).timed_intervals())
