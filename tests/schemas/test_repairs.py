"""Whole kinds of quirk, over every message type, and messages with one invalid part."""

import copy
import random
import time
from dataclasses import replace

import pytest
from lxml import etree
from messages import HOUR, KINDS, START, distribute, draw, event
from reference import assert_officially_valid

from negawatt import schemas as s
from negawatt.schemas import DecodeError, Quirk, decode, encode

CARRIED = {"feed", "FeatureCollection", "components"}
ONE_LIST = {"oadrReportPayload", "signalPayload", "oadrGBPayload"}
REPORT = s.Report(specifier_id="s", created_at=START)
REQUEST = s.ReportRequest(
    report_request_id="q",
    specifier_id="s",
    granularity=HOUR,
    report_every=HOUR,
    points=(s.RequestedPoint(r_id="0"),),
)
ANSWER = s.EventResponse(request_id="r", event_id="e1", modification_number=3, opt=s.Opt.IN)
OPT = s.CreateOpt(opt_id="o", opt=s.Opt.OUT, reason="economic", ven_id="v", created_at=START)


def local(element):
    return etree.QName(element).localname


def own_elements(root):
    return [e for e in root.iter() if not CARRIED & {local(outer) for outer in e.iterancestors()}]


def shuffle(root, chance):
    """Interleave every element's children at random. The items of one list stay in their order."""
    for element in own_elements(root):
        if local(element) not in CARRIED:
            keys = ["payload" if local(child) in ONE_LIST else child.tag for child in element]
            queues = {key: [c for c, k in zip(element, keys, strict=True) if k == key] for key in keys}
            element[:] = [queues[key].pop(0) for key in chance.sample(keys, len(keys))]


def edited(message, name, text=None, *, index=0, profile=s.Profile.B):
    """The message's XML without one element, or with another text in it."""
    root = etree.fromstring(encode(message, profile=profile))
    element = root.findall(f".//{{*}}{name}")[index]
    if text is None:
        element.getparent().remove(element)
    else:
        element.clear()
        element.text = text
    return etree.tostring(root)


@pytest.mark.parametrize("kind", KINDS, ids=lambda kind: kind.__name__)
def test_shuffled_children_and_dropped_empty_elements_mean_the_same_or_are_refused_by_name(kind):
    for seed in range(8):
        chance = random.Random(seed)
        xml = encode(draw(kind, chance))
        root, seen = etree.fromstring(xml), []
        root[:] = list(root)  # as in any move, lxml respells the prefixes of XML that is only carried
        meaning = decode(root)
        shuffle(root, chance)
        assert decode(etree.tostring(root), on_quirk=seen.append) == meaning
        assert seen == ([Quirk.CHILD_ORDER] if s.validate(etree.tostring(root), strict=True) else [])
        for position in chance.sample(range(1, count := len(own_elements(root))), min(count - 1, 8)):
            damaged = copy.deepcopy(root)
            element = own_elements(damaged)[position]
            held_nothing = not "".join(element.itertext()) and not len(element)
            element.getparent().remove(element)
            try:
                read = decode(damaged)
            except DecodeError as error:
                assert error.path and error.reason
                continue
            assert_officially_valid(encode(read))
            assert read == meaning or not held_nothing
            assert getattr(read, "ven_id", None) in (getattr(meaning, "ven_id", None), None)


METADATA_REQUEST = s.CreateReport(requests=(replace(REQUEST, specifier_id="METADATA"),))
IMPLIED = [
    (distribute(), "eiTarget", None),
    (distribute(), "components", None),
    (OPT, "eiTarget", None),
    (s.CreatedReport(), "oadrPendingReports", None),
    (s.Response(), "requestID", None),
    (s.RegisterReport(reports=(REPORT,)), "reportRequestID", None),
    (METADATA_REQUEST, "specifierPayload", None),
    (METADATA_REQUEST, "specifierPayload", ""),
    (s.CancelPartyRegistration(registration_id="", ven_id="v"), "registrationID", None),
]


@pytest.mark.parametrize(("message", "name", "text"), IMPLIED)
def test_a_required_element_with_one_meaning_may_be_missing_unless_strict(message, name, text):
    xml, seen = edited(message, name, text), []
    assert (decode(xml, on_quirk=seen.append), seen) == (message, [Quirk.MISSING_REQUIRED])
    assert s.validate(xml) == []
    with pytest.raises(DecodeError):
        decode(xml, strict=True)


@pytest.mark.parametrize(
    ("message", "name"),
    [
        (s.Poll(ven_id="v"), "venID"),
        (OPT, "venID"),
        (OPT, "optType"),
        (s.Response(), "responseCode"),
        (s.Response(), "eiResponse"),
        (s.UpdateReport(reports=(REPORT,)), "reportRequestID"),
        (s.CreateReport(requests=(REQUEST,)), "specifierPayload"),
        (s.CreateReport(requests=(REQUEST,)), "oadrReportRequest"),
        (s.CancelPartyRegistration(registration_id="r"), "registrationID"),
        (s.CreatePartyRegistration(), "oadrXmlSignature"),
        *((distribute(), name) for name in ("modificationNumber", "eventStatus", "oadrResponseRequired")),
    ],
)
def test_nothing_else_is_made_up(message, name):
    with pytest.raises(DecodeError, match=name):
        decode(edited(message, name))


def test_a_misspelt_or_blank_target_is_not_taken_for_the_whole_ven():
    xml = encode(distribute(event(target=s.Target(meters=("m",)))))
    for damaged in (
        xml.replace(b"ei:eiTarget", b"ei:eiTargets"),
        xml.replace(b"<power:mrid>m</power:mrid>", b""),
    ):
        with pytest.raises(DecodeError):
            decode(damaged)


def test_a_name_in_another_of_openadrs_namespaces_is_read_but_never_a_ven_id():
    interval = s.Interval(payloads=(s.ReportValue(r_id="m", value=1.5),))
    message, seen = s.UpdateReport(reports=(replace(REPORT, intervals=(interval,)),), ven_id="v"), []
    xml = encode(message)
    swapped = xml.replace(b"oadr:oadrReportPayload", b"ei:oadrReportPayload").replace(
        b"ei:payloadF", b"oadr:payloadF"
    )
    assert (decode(swapped, on_quirk=seen.append), seen) == (message, [Quirk.WRONG_NAMESPACE])
    for refused in (xml.replace(b"ei:venID", b"oadr:venID"), xml.replace(b"ei:rID", b"rID")):
        with pytest.raises(DecodeError, match="cannot stand here"):
            decode(refused)


def test_two_ven_ids_are_refused_in_any_order():
    xml = encode(OPT).replace(b"<ei:optID>", b"<ei:venID>other</ei:venID><ei:optID>")
    with pytest.raises(DecodeError, match="venID"):
        decode(xml)


@pytest.mark.parametrize("profile", [s.Profile.A, s.Profile.B])
@pytest.mark.parametrize(("name", "text"), [("value", ""), ("payloadFloat", None), ("currentValue", None)])
def test_a_blank_current_value_is_an_absent_one(profile, name, text):
    message = distribute(event(replace(s.Signal.simple(1, HOUR), current_value=2.0)))
    (read,) = decode(edited(message, name, text, index=-1, profile=profile)).events
    assert read.signals == (s.Signal.simple(1, HOUR),)


@pytest.mark.parametrize(
    ("codec", "declared", "name"),
    [
        ("latin-1", "ISO-8859-1", "Café"),
        ("utf-16", "UTF-16", "수요"),
        ("euc-kr", "EUC-KR", "처"),
        ("utf-8", "utf-16", "é"),
    ],
)
def test_a_declared_character_set_is_read(codec, declared, name):
    xml, seen = encode(s.Poll(ven_id=name)).decode().replace("UTF-8", declared).encode(codec), []
    assert (decode(xml, on_quirk=seen.append).ven_id, seen) == (name, [Quirk.CHARSET])


THREE_EVENTS = distribute(
    event(event_id="a"), event(event_id="b", modification_number=4), event(event_id="c")
)


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("interval", None, "a child is missing"),
        ("signalType", "loud", "found 'loud'"),
        ("date-time", "-2031-05-04T09:30:00Z", "years 1 and 9999"),
    ],
)
def test_an_invalid_event_is_left_out_and_named(name, text, cause):
    xml = edited(THREE_EVENTS, name, text, index=1)
    message = decode(xml, partial=True)
    (part,) = message.invalid_parts
    assert message.events == THREE_EVENTS.events[::2]
    assert (part.kind, part.event_id, part.modification_number) == (s.Event, "b", 4)
    assert (part.status, part.response_required, cause in part.reason) == ("far", True, True)
    with pytest.raises(DecodeError, match=cause):
        decode(xml)


def test_what_cannot_be_read_of_an_invalid_part_is_none():
    (part,) = decode(edited(THREE_EVENTS, "modificationNumber", "-1"), partial=True).invalid_parts
    assert (part.event_id, part.modification_number) == ("a", None)
    (part,) = decode(edited(THREE_EVENTS, "oadrEvent", ""), partial=True).invalid_parts
    assert (part.event_id, part.status, part.response_required) == (None, None, None)


@pytest.mark.parametrize("count", [1, 2])
def test_answers_reports_and_requests_are_judged_alone_too(count):
    answers = s.CreatedEvent(ven_id="v", responses=(ANSWER,) * count)
    read = decode(edited(answers, "optType", "none"), partial=True)
    assert read.responses == answers.responses[1:]
    assert [(p.event_id, p.modification_number, p.request_id) for p in read.invalid_parts] == [("e1", 3, "r")]
    read = decode(edited(s.UpdateReport(reports=(REPORT,) * count), "createdDateTime", "now"), partial=True)
    assert (len(read.reports), read.invalid_parts[0].specifier_id) == (count - 1, "s")
    read = decode(
        edited(s.CreateReport(requests=(REQUEST,) * count, ven_id="v"), "granularity"), partial=True
    )
    assert (read.requests, read.invalid_parts[0].report_request_id) == ((REQUEST,) * (count - 1), "q")


def test_a_fault_outside_the_parts_refuses_the_whole_message():
    with pytest.raises(DecodeError, match="vtnID"):
        decode(edited(THREE_EVENTS, "vtnID"), partial=True)


def test_a_large_message_is_read_and_its_one_error_is_found():
    message = distribute(*(event(event_id=str(n)) for n in range(150)))
    assert decode(encode(message)) == message
    with pytest.raises(DecodeError, match=r"oadrEvent\[121\].*found 'soon'"):
        decode(edited(message, "eventStatus", "soon", index=120))


@pytest.mark.parametrize("partial", [False, True])
def test_many_bad_siblings_cost_linear_time(partial):
    def cpu_seconds(count):
        xml = encode(s.UpdateReport()).replace(
            b"</pyld:requestID>", b"</pyld:requestID>" + b"<oadr:oadrReport/>" * count
        )
        began = time.process_time()
        with pytest.raises(DecodeError, match="a child is missing"):
            decode(xml, partial=partial)
        return time.process_time() - began

    assert cpu_seconds(64_000) < 60 * cpu_seconds(4000)  # the square would be 256
