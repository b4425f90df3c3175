"""Each check on messages fails on a good peer whose messages are given that one fault."""

import pki
import pytest
from conformance_rig import (
    add,
    case,
    code,
    double,
    drop,
    hears,
    http,
    put,
    rename,
    run_on_ven,
    run_on_vtn,
    sends,
    shift,
)
from lxml import etree

from negawatt.conformance import list_cases

EVENTS, ANSWER, OPT = "oadrDistributeEvent", "oadrCreatedEvent", "oadrCreateOpt"
REGISTER, REGISTERED = "oadrCreatePartyRegistration", "oadrCreatedPartyRegistration"
METADATA, REQUESTS, UPDATE = "oadrRegisterReport", "oadrRegisteredReport", "oadrUpdateReport"
FIRST, SECOND, REST = slice(1), slice(1, 2), slice(1, None)
START = "<xcal:dtstart><xcal:date-time>2030-01-01T00:00:00Z</xcal:date-time></xcal:dtstart>"
DURATION = "<xcal:duration><xcal:duration>PT1M</xcal:duration></xcal:duration>"
RAMP_UP = "<ei:x-eiRampUp><xcal:duration>PT1M</xcal:duration></ei:x-eiRampUp>"
TOASTER = "<power:endDeviceAsset><power:mrid>Toaster</power:mrid></power:endDeviceAsset>"
LOAD_CONTROL = "<oadr:oadrLoadControlState><oadr:oadrCapacity/></oadr:oadrLoadControlState>"
VALUE = "signalPayload/payloadFloat/value"


def unwrap(doc):
    doc.root = etree.fromstring(etree.tostring(doc.body))


def locate_schema(doc):
    doc.root.set("{http://www.w3.org/2001/XMLSchema-instance}schemaLocation", "urn:x oadr_20b.xsd")


def unversion(doc):
    doc.body.attrib.clear()


def reverse(path):
    def edit(doc):
        for each in reversed(doc.all(path)):
            each.getparent().append(each)

    return edit


def algorithm(path, uri):
    return lambda doc: doc.all(path)[0].set("Algorithm", uri)


def repeat_answers():
    """Each oadrCreatedEvent also holds the responses of the one before."""
    earlier = []

    def edit(doc):
        doc.all("eventResponses")[0].extend(earlier)
        earlier[:] = etree.fromstring(doc.original).iter("{*}eventResponse")

    return edit


def opt_for_the_never_event():
    event_ids = []
    return hears(EVENTS, lambda doc: event_ids.append(doc.text("eventID")), holding=">never<") + sends(
        OPT, put("eventID", lambda _: event_ids[-1])
    )


def cancel_opt_as_event_opt():
    """The schedule's opt names the live event instead, so that cancelling it is cancelling an event's opt."""
    event = []
    return sends(OPT, lambda doc: event.extend(doc.all("qualifiedEventID"))) + sends(
        OPT, lambda doc: doc.body.extend(event)
    )


# The check, the rules that it must report, the scenario that makes the traffic, and the fault.
FAULTS = [
    ("schema", (), "vtn.event.create", sends(EVENTS, put("eventStatus", "soon"))),
    ("envelope", (), "vtn.event.request", sends(EVENTS, unwrap)),
    ("reply-type", (), "vtn.opt.cancel-superseded", sends("oadrCanceledOpt", rename("oadrResponse"))),
    ("utc-times", 1, "vtn.event.create", sends(EVENTS, put("date-time", lambda text: text[:-1] + "+00:00"))),
    ("whole-durations", 1, "vtn.event.create", sends(EVENTS, put("x-eiNotification/duration", "PT1.5S"))),
    ("iso-durations", 1, "vtn.event.create", sends(EVENTS, put("x-eiNotification/duration", "P"))),
    ("no-schema-location", 45, "ven.poll.polls", sends("oadrPoll", locate_schema)),
    ("schema-version", 509, "vtn.event.request", sends(EVENTS, unversion)),
    ("content-type", 53, "vtn.event.request", sends(EVENTS, http(kind="text/xml"))),
    ("content-length", 53, "ven.poll.polls", sends("oadrPoll", http(chunked=True))),
    ("endpoint", 511, "ven.poll.polls", sends("oadrPoll", http(path="/OpenADR2/Simple/2.0b/oadrPoll"))),
    (
        "poll-reply",
        51,
        "vtn.event.request",
        sends("oadrResponse", rename("oadrCreatedOpt"), asked="oadrPoll"),
    ),
    ("vtn-asks-for-no-events", 23, "vtn.event.request", sends(METADATA, rename("oadrRequestEvent"))),
    ("registration-direction", 401, "vtn.event.request", sends(METADATA, rename("oadrQueryRegistration"))),
    ("only-pull-polls", (51, 500), "vtn.event.request", sends(METADATA, rename("oadrPoll"))),
    ("ven-names-itself", 508, "ven.poll.polls", sends(METADATA, drop("venID"))),
    ("vtn-keeps-ids", 21, "vtn.event.request", sends(EVENTS, put("vtnID", "another"))),
    ("opt-request-id", 207, "vtn.opt.cancel-superseded", sends("oadrCreatedOpt", put("requestID", "x"))),
    ("report-request-id", 303, "vtn.event.request", sends(REQUESTS, put("requestID", "x"))),
    ("registration-transport", 402, "ven.poll.polls", sends(REGISTER, drop("oadrHttpPullModel"))),
    ("reregistration-ids", 402, "ven.registration.reregister", sends(REGISTER, drop("venID"))),
    ("registration-ids", 403, "vtn.event.request", sends(REGISTERED, drop("registrationID"))),
    ("poll-rate", 403, "vtn.event.request", sends(REGISTERED, drop("oadrRequestedOadrPollFreq"))),
    ("registration-profiles", 403, "vtn.event.request", sends(REGISTERED, put("oadrProfileName", "2.0a"))),
    ("query-profiles", 404, "vtn.registration.query", sends(REGISTERED, put("oadrTransportName", "xmpp"))),
    ("metadata-first", 309, "vtn.event.create", sends(METADATA, rename("oadrResponse"))),
    # Events
    ("events-response", 40, "vtn.event.request", sends(EVENTS, drop("eiResponse"))),
    ("events-request-id", 41, "vtn.event.request", sends(EVENTS, put(f"{EVENTS}/requestID", ""))),
    ("reply-limit", 27, "vtn.event.reply-limit", hears("oadrRequestEvent", drop("replyLimit"))),
    ("distinct-events", 70, "vtn.event.create", sends(EVENTS, double("oadrEvent"))),
    ("event-order", 15, "vtn.event.open-ended", sends(EVENTS, reverse("oadrEvent"), holding=">active<")),
    ("signal-uids", 2, "vtn.event.create", sends(EVENTS, put("uid/text", 1))),
    ("baseline-uids", 101, "vtn.event.complete-list", sends(EVENTS, put("eiEventBaseline//text", 0))),
    ("signal-length", 8, "vtn.event.create", sends(EVENTS, put("interval/duration/duration", "PT59M"))),
    (
        "baseline-length",
        102,
        "vtn.event.complete-list",
        sends(EVENTS, put("eiEventBaseline/duration/duration", "PT2H")),
    ),
    ("interval-duration", 102, "vtn.event.create", sends(EVENTS, drop("interval/duration"))),
    ("interval-start", 103, "vtn.event.create", sends(EVENTS, add("interval", START))),
    ("interval-payload", 100, "vtn.event.create", sends(EVENTS, double("signalPayload"))),
    ("simple-values", 9, "vtn.event.create", sends(EVENTS, put(VALUE, 4))),
    ("simple-type", 116, "vtn.event.create", sends(EVENTS, put("signalType", "delta"))),
    ("signal-type-and-unit", 104, "vtn.event.minimum-signals", sends(EVENTS, drop("powerReal"))),
    (
        "signal-range",
        104,
        "vtn.event.minimum-signals",
        sends(EVENTS, put("signalType", "level", at=slice(2, 3))),
    ),
    ("notification", 105, "vtn.event.create", sends(EVENTS, drop("x-eiNotification"))),
    ("distinct-signals", 107, "vtn.event.minimum-signals", sends(EVENTS, put("signalID", "same"))),
    (
        "signal-target",
        111,
        "vtn.event.create",
        sends(EVENTS, add("eiEventSignal", f"<ei:eiTarget>{TOASTER}</ei:eiTarget>")),
    ),
    (
        "one-ven-targeted",
        63,
        "vtn.event.create",
        sends(EVENTS, add("eiTarget", "<ei:venID>a</ei:venID>" * 2)),
    ),
    ("profile-a-signal", 7, "vtn.event.profile-a", sends(EVENTS, double("eiEventSignal"), holding="2.0a/")),
    ("profile-a-current-value", 113, "vtn.event.profile-a", sends(EVENTS, drop("currentValue"))),
    ("idle-value", 14, "vtn.event.create", sends(EVENTS, put("currentValue//value", 1))),
    ("running-value", 29, "vtn.event.open-ended", sends(EVENTS, put("currentValue//value", 0))),
    ("status-not-early", 13, "vtn.event.create", sends(EVENTS, put("eventStatus", "active"))),
    ("status-not-stale", 115, "vtn.event.open-ended", sends(EVENTS, put("eventStatus", "far"))),
    (
        "one-creation-time",
        115,
        "vtn.event.complete-list",
        sends(EVENTS, put("createdDateTime", shift(-5), at=SECOND)),
    ),
    (
        "creation-time-refreshed",
        115,
        "vtn.event.modify",
        sends(EVENTS, put("createdDateTime", "2020-01-01T00:00:00Z")),
    ),
    ("changes-are-numbered", 5, "vtn.event.modify", sends(EVENTS, put("modificationNumber", 0))),
    ("cancellation-is-numbered", 10, "vtn.event.cancel", sends(EVENTS, put("modificationNumber", 0))),
    (
        "past-is-kept",
        20,
        "vtn.event.open-ended",
        sends(EVENTS, put(VALUE, 0), holding=">active<", asked="oadrRequestEvent", skip=1),
    ),
    # A VEN's answers and opts
    ("responses-present", 35, "ven.event.new", sends(ANSWER, drop("eventResponses"))),
    ("outer-request-id", 42, "ven.event.new", sends(ANSWER, put("eiResponse/requestID", "x"))),
    ("response-request-id", 42, "ven.event.new", sends(ANSWER, put("eventResponse/requestID", "x"))),
    (
        "never-is-not-answered",
        (12, 62),
        "ven.event.never",
        hears(EVENTS, put("oadrResponseRequired", "always")),
    ),
    ("cancellation-answered-once", 36, "ven.event.cancelled", sends(ANSWER, repeat_answers())),
    ("faulty-event-opts-out", 48, "ven.event.other-target", sends(ANSWER, put("optType", "optIn"))),
    ("availability-properties", 200, "ven.opt.schedule", sends(OPT, add("properties", RAMP_UP))),
    ("opt-has-id", 204, "ven.opt.event", sends(OPT, put("optID", ""))),
    ("opt-cancellation-has-id", 208, "ven.opt.schedule", sends("oadrCancelOpt", put("optID", ""))),
    ("opt-shape", 206, "ven.opt.schedule", sends(OPT, drop("vavailability"))),
    ("opt-for-answerable-event", 206, "ven.event.never ven.opt.event", opt_for_the_never_event()),
    (
        "opt-device-class",
        209,
        "ven.opt.event",
        sends(OPT, add(OPT, "<oadr:oadrDeviceClass/>")),
    ),
    ("event-opt-is-not-cancelled", 211, "ven.opt.event ven.opt.schedule", cancel_opt_as_event_opt()),
    # Metadata and requests
    ("metadata-content", 305, "ven.poll.polls", sends(METADATA, add("oadrReport", START))),
    (
        "report-subject",
        307,
        "ven.poll.polls",
        sends(METADATA, add("oadrReportDescription", f"<ei:reportSubject>{TOASTER}</ei:reportSubject>")),
    ),
    ("distinct-data-points", 308, "ven.poll.polls", sends(METADATA, double("oadrReportDescription"))),
    ("metadata-inner-id", 311, "ven.poll.polls", sends(METADATA, put("oadrReport/reportRequestID", "1"))),
    (
        "metadata-outer-id",
        311,
        "ven.poll.polls",
        sends(METADATA, add(METADATA, "<ei:reportRequestID>0</ei:reportRequestID>")),
    ),
    ("metadata-duration", 312, "ven.poll.polls", sends(METADATA, drop("oadrReport/duration"))),
    ("metadata-name", 331, "ven.poll.polls", sends(METADATA, put("reportName", lambda name: name[9:]))),
    ("standard-data-points", 331, "ven.poll.polls", sends(METADATA, put("reportType", "reading"))),
    ("sampling-rate", 333, "ven.poll.polls", sends(METADATA, drop("oadrSamplingRate"))),
    ("request-within-offer", 300, "vtn.event.request", sends(REQUESTS, put("rID", "other"))),
    (
        "request-within-latest-offer",
        306,
        "vtn.report.replace-metadata",
        sends(REQUESTS, put("reportSpecifierID", "conformance-usage"), holding=">usage-"),
    ),
    ("metadata-request-rid", 308, "vtn.event.request", sends(REQUESTS, put("reportSpecifierID", "METADATA"))),
    ("request-granularity", 317, "vtn.event.request", sends(REQUESTS, put("granularity/duration", "PT1S"))),
    ("request-properties", 321, "vtn.event.request", sends(REQUESTS, add("properties", RAMP_UP))),
    ("distinct-requests", 322, "vtn.event.request", sends(REQUESTS, put("reportRequestID", "same"))),
    ("request-interval", 324, "vtn.event.request", sends(REQUESTS, drop("reportInterval"))),
    ("request-reading-type", 338, "vtn.event.request", sends(REQUESTS, put("readingType", "Direct Read"))),
    (
        "embedded-cancellation",
        328,
        "vtn.report.cancel-request",
        sends("oadrUpdatedReport", put("reportRequestID", "other")),
    ),
    (
        "pending-reports",
        329,
        "ven.report.pending",
        sends("oadrCreatedReport", drop("reportRequestID", at=REST)),
    ),
    # Readings
    ("data-content", 313, "ven.report.one-shot-usage", sends(UPDATE, drop("oadrReport/dtstart"))),
    (
        "data-name",
        313,
        "vtn.report.one-shot",
        sends(UPDATE, put("reportName", "METADATA_TELEMETRY_USAGE")),
    ),
    ("data-starts", 314, "ven.report.periodic", sends(UPDATE, put("oadrReport/dtstart/date-time", shift(1)))),
    ("data-order", 314, "ven.report.periodic", sends(UPDATE, reverse("interval"))),
    (
        "data-durations",
        315,
        "ven.report.periodic",
        sends(UPDATE, drop("interval/duration"), add("interval", DURATION, at=FIRST)),
    ),
    ("data-uids", 316, "ven.report.periodic", sends(UPDATE, drop("interval/dtstart"), drop("uid"))),
    (
        "data-was-requested",
        300,
        "ven.report.one-shot-usage",
        sends(UPDATE, put("reportSpecifierID", "other")),
    ),
    ("data-is-complete", (300, 318), "ven.report.one-shot-usage", sends(UPDATE, put("rID", "other"))),
    (
        "standard-values",
        331,
        "ven.report.one-shot-status",
        sends(UPDATE, drop("oadrPayloadResourceStatus")),
    ),
    (
        "steady-load-control",
        334,
        "ven.report.one-shot-status",
        sends(UPDATE, double("interval"), add("oadrPayloadResourceStatus", LOAD_CONTROL, at=SECOND)),
    ),
    ("data-timing", 342, "ven.report.one-shot-status", sends(UPDATE, add("interval", DURATION))),
    (
        "one-shot-span",
        337,
        "ven.report.one-shot-usage",
        sends(UPDATE, drop("interval/duration")),
    ),
    # Signatures
    ("signature-present", 514, "vtn.event.request", sends(EVENTS, drop("Signature"))),
    (
        "signature-algorithms",
        514,
        "vtn.event.request",
        sends(EVENTS, algorithm("CanonicalizationMethod", "http://www.w3.org/2001/10/xml-exc-c14n#")),
    ),
    ("signature-digests", 514, "vtn.event.request", sends(EVENTS, code(201))),
    ("signature-value", 514, "vtn.event.request", sends(EVENTS, put("SignatureValue", str.swapcase))),
    ("replay-protection", 514, "vtn.event.request", sends("*", put("nonce", "constant"))),
]


def test_every_check_has_a_fault():
    checks = [each.id for each in list_cases() if each.id.startswith("message.")]
    assert sorted(checks) == sorted(f"message.{name}" for name, *_ in FAULTS)


@pytest.mark.parametrize(("name", "rules", "scenarios", "fault"), FAULTS, ids=[each[0] for each in FAULTS])
async def test_the_fault_is_reported_under_its_rule(name, rules, scenarios, fault, request):
    if name != "schema":
        request.getfixturevalue("no_schema")
    signed = {}
    if rules == 514:
        vtn = {"credentials": pki.vtn(), "insecure_http": True, "sign": True}
        signed = {"vtn": vtn, "credentials": pki.ven(), "insecure_http": True, "sign": True}
    run = run_on_vtn if scenarios.startswith("vtn.") else run_on_ven
    results = await run(fault, cases=tuple(scenarios.split()), strict=True, **signed)

    result = case(results, f"message.{name}")
    assert result.outcome == "fail", result.detail
    assert result.rules == ((rules,) if isinstance(rules, int) else rules)
    cited = {each["number"]: each for each in results.to_json()["messages"]}
    assert cited[result.findings[0].message]["sender"] == results.role
