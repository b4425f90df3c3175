"""Each rule of each scenario fails on a good peer that is given that one fault."""

import ssl

import pki
import prosody
import pytest
from conformance_rig import (
    SECOND,
    add,
    case,
    code,
    double,
    drop,
    hears,
    http,
    lose,
    put,
    rename,
    run_on_ven,
    run_on_vtn,
    sends,
    shift,
    tls,
    weak_identity,
)

from negawatt.conformance import list_cases
from negawatt.transport import XmppSession
from negawatt.ven import Push

EVENTS, ANSWER = "oadrDistributeEvent", "oadrCreatedEvent"
REGISTER, REGISTERED = "oadrCreatePartyRegistration", "oadrCreatedPartyRegistration"
UPDATE, POLL = "oadrUpdateReport", "oadrPoll"
ECC_SUITE, MODERN = "ECDHE-ECDSA-AES128-SHA256", "ECDHE+AESGCM"


def answers(number, **choice):
    return sends(ANSWER, put("eventResponse/responseCode", number), **choice)


def is_refusal(doc):
    return doc.text("responseCode") != "200"


# Some faults are in the set-up and not in a message. Those are functions, which give the run's arguments.


def vtn_behind_tls(weak=False, **options):
    def arguments(_):
        identities = pki.vtn().alternate, weak_identity() if weak else pki.vtn()
        context = tls(ssl.PROTOCOL_TLS_SERVER, *identities, **options)
        return {"listen_tls": context, "credentials": pki.ven(), "ca_key": pki.directory() / "ca.key"}

    return arguments


def ven_behind_tls(weak=False, **options):
    def arguments(_):
        context = tls(ssl.PROTOCOL_TLS_CLIENT, weak_identity() if weak else pki.ven(), **options)
        return {"connect_tls": context, "credentials": pki.vtn(), "ca_key": pki.directory() / "ca.key"}

    return arguments


def vtn_that_does_not_verify(_):
    return {"vtn": {"credentials": pki.vtn(), "sign": True}, "credentials": pki.ven(), "sign": True}


def ven_that_does_not_verify(_):
    return {"ven": {"verify": False}, "certs": pki.directory(), "credentials": pki.vtn(), "sign": True}


def ven_that_prefers_modern_suites(_):
    return {"ven": {"push": Push(), "credentials": pki.ven()}, "credentials": pki.vtn()}


def over_xmpp(peer, edit):
    """`edit(content, attributes)` gives the content of each stanza that the peer sends."""

    def arguments(monkeypatch):
        server, send = prosody.shared(), XmppSession.send

        def faulty(session, kind, content="", **attributes):
            if session.jid.startswith(f"{peer}@") and attributes.get("type") == "result":
                content = edit(content, attributes)
            send(session, kind, content, **attributes)

        monkeypatch.setattr(XmppSession, "send", faulty)
        if peer == "ven":
            return {"certs": pki.directory(), "credentials": pki.vtn(), "xmpp": server.vtn_account()}
        vtn = {"credentials": pki.vtn(), "xmpp": server.vtn_account()}
        own = {"credentials": pki.ven(), "xmpp": server.account()}
        return {"vtn": vtn, "address": "vtn@localhost/openadr", **own}

    return arguments


def no_ping(content, attributes):
    if not content:
        attributes["type"] = "error"
    return content or "<error type='cancel'><feature-not-implemented xmlns='urn:example'/></error>"


def no_opt_service(content, _):
    return content.replace("OpenADR2/EiOpt", "OpenADR2/EiFeedback")


def no_events(content, _):
    return content.replace(">200<", ">459<") if EVENTS in content else content


SIGNATURES = ("unsigned", "altered", "old-signature", "no-replay-protection")
EITHER = {
    ("report.metadata-at-start", 301): sends("oadrRegisterReport", lose),
    ("report.metadata-on-request", 327): sends("oadrCreatedReport", code(452)),
    ("report.metadata-on-request", 301): sends("oadrRegisterReport", lose, skip=1),
    ("report.metadata-on-request", 311): sends("*", drop("oadrRegisterReport/reportRequestID")),
    ("report.empty-request-id", 303): sends(
        "oadrCreatedReport", code(459), when=lambda doc: not doc.text("requestID")
    ),
    ("report.unknown-report", 48): sends("oadrCreatedReport", code(200)),
    ("report.unknown-report", 304): sends("oadrCreatedReport", code(459)),
    ("report.cancel-unknown", 336): sends("oadrCanceledReport", code(200)),
}
VTN = {
    ("registration.query", 404): sends(REGISTERED, code(459), asked="oadrQueryRegistration"),
    ("registration.reregister", 402): sends(REGISTERED, code(452), asked="registrationID"),
    ("registration.start-afresh", 406): sends(REGISTERED, code(452), skip=1),
    ("registration.wrong-registration-id", 400): sends(REGISTERED, code(200)),
    ("registration.push-without-address", 48): hears(REGISTER, put("oadrHttpPullModel", "true")),
    ("registration.request-reregistration", 401): sends("oadrRequestReregistration", lose),
    ("registration.cancel-by-ven", 407): hears("oadrCancelPartyRegistration", lose),
    ("registration.cancel-by-ven", 517): sends(EVENTS, code(459), when=is_refusal),
    ("registration.cancel-by-ven", 404): sends(
        REGISTERED, add(REGISTERED, "<ei:venID>old</ei:venID>"), asked="oadrQueryRegistration"
    ),
    ("registration.cancel-by-vtn", 401): sends("oadrCancelPartyRegistration", put("registrationID", "other")),
    ("poll.empty-queue", 501): sends("*", http(status=404), asked=POLL),
    ("poll.empty-queue", 500): sends("oadrResponse", rename(EVENTS), asked=POLL),
    ("poll.wrong-ven-id", 500): sends("oadrResponse", code(200)),
    ("transport.pushes", 38): lambda _: {
        "fault": hears(REGISTER, put("oadrHttpPullModel", "true")),
        "push": True,
    },
    ("transport.charset", 53): sends("*", http(status=415), when=lambda doc: "charset" in doc.request.kind),
    ("transport.equivalent-url", 511): sends("*", http(status=404), when=lambda doc: "%" in doc.request.path),
    ("transport.xmpp-services", 515): over_xmpp("vtn", no_opt_service),
    ("transport.xmpp-services", 507): over_xmpp("vtn", no_events),
    ("transport.ping", 515): over_xmpp("vtn", no_ping),
    ("general.wrong-ven-id-in-request", 517): sends(EVENTS, rename("oadrResponse"), when=is_refusal),
    ("general.ven-id-case", 512): hears("oadrRequestEvent", put("venID", str.lower)),
    ("general.empty-optional-element", 46): sends("oadrRegisteredReport", code(452), asked="RequestID/>"),
    ("general.unexpected-payload", 33): hears("oadrRequestReregistration", lose),
    ("general.invalid-payload", 33): hears("oadrRequestEvent", drop("replyLimit")),
    ("general.profile-a", 506): sends("*", http(status=404), asked="oadr-2.0a"),
    ("event.request", 40): sends(EVENTS, code(459)),
    ("event.create", 502): sends(EVENTS, lose, asked=POLL),
    ("event.create", 4): sends(EVENTS, put("modificationNumber", 1)),
    ("event.modify", 5): sends(EVENTS, put("modificationNumber", lambda number: 2 * int(number))),
    ("event.cancel", 10): sends(EVENTS, put("modificationNumber", 0)),
    ("event.cancel", 52): sends(EVENTS, drop("oadrEvent"), holding="cancelled", skip=1),
    ("event.cancel", 50): hears(ANSWER, lose),
    ("event.complete-list", 50): sends(EVENTS, drop("oadrEvent", at=slice(1, None))),
    ("event.reply-limit", 27): hears("oadrRequestEvent", drop("replyLimit")),
    ("event.minimum-signals", 510): sends(EVENTS, drop("eiEventSignal", at=slice(2, None))),
    ("event.timeline", 13): sends(EVENTS, put("eventStatus", "far"), holding=">near<"),
    ("event.timeline", 66): sends(EVENTS, drop("oadrEvent"), holding=">completed<"),
    ("event.priority-zero", 15): sends(EVENTS, put("priority", lambda number: 1 - int(number))),
    ("event.open-ended", 47): sends(EVENTS, put("eventStatus", "completed"), holding=">active<"),
    ("event.response", 48): hears(ANSWER, put("modificationNumber", 0)),
    ("event.response-to-unknown-event", 21): hears(ANSWER, lose),
    ("event.response-to-unknown-event", 48): sends("oadrResponse", code(459), asked=ANSWER),
    ("event.profile-a", 506): sends("oadrResponse", code(459), asked="oadr-2.0a"),
    ("opt.service", 511): sends("oadrCreatedOpt", http(status=404)),
    ("opt.empty-request-id", 207): sends("oadrCreatedOpt", code(459), asked="requestID/>"),
    ("opt.cancel-superseded", 211): sends("oadrCanceledOpt", code(452)),
    ("opt.cancel-unknown", 208): sends("oadrCanceledOpt", code(200)),
    ("opt.event-resources", 510): sends(EVENTS, drop("resourceID")),
    ("opt.event-resources", 206): hears("oadrCreateOpt", drop("resourceID")),
    ("report.take-metadata", 510): sends("oadrRegisteredReport", code(459)),
    ("report.take-metadata", 339): sends("oadrRegisteredReport", code(452), asked="eiReportID"),
    ("report.take-readings", 300): hears(UPDATE, put("reportRequestID", "forgotten")),
    ("report.unrequested-readings", 304): hears(UPDATE, lose),
    ("report.replace-metadata", 306): sends("*", lose, holding=">usage-"),
    ("report.cancel-request", 335): sends("oadrCancelReport", lose),
    ("report.one-shot", 324): sends(UPDATE, lose),
    ("security.standard-suites", 67): vtn_behind_tls(suites=f"{MODERN}:{ECC_SUITE}"),
    ("security.standard-suites", 68): vtn_behind_tls(weak=True, suites=f"{ECC_SUITE}:AES128-SHA256"),
    ("security.preferred-suite", 67): vtn_behind_tls(suites=f"{MODERN}:{ECC_SUITE}"),
    ("security.no-certificate", 517): vtn_behind_tls(verify=False),
    ("security.untrusted-certificate", 517): vtn_behind_tls(verify=False),
    ("security.expired-client", 516): vtn_behind_tls(verify=False),
    **{(f"security.{each}", 514): vtn_that_does_not_verify for each in SIGNATURES},
}
VEN = {
    ("registration.register-first", 405): sends(REGISTER, rename(POLL), times=1),
    ("registration.request-events", 405): sends("oadrRequestEvent", lose),
    ("registration.reregister-on-request", 500): sends("oadrResponse", lose),
    ("registration.reregister-on-request", 402): sends(REGISTER, drop("registrationID")),
    ("registration.reregister", 402): sends(REGISTER, drop("venID")),
    ("registration.wrong-registration-id", 400): sends("oadrCanceledPartyRegistration", code(459)),
    ("registration.cancel-by-vtn", 407): hears("oadrCancelPartyRegistration", put("registrationID", "other"))
    + sends("oadrCanceledPartyRegistration", code(200)),
    ("registration.cancel-by-ven", 401): sends("oadrCancelPartyRegistration", put("registrationID", "other")),
    ("poll.polls", 37): sends(POLL, lose),
    ("poll.polls", 501): sends(POLL, lose),
    ("poll.rate", 500): lambda _: {"ven": {"poll_interval": SECOND / 5}},
    ("transport.ping", 515): over_xmpp("ven", no_ping),
    ("event.new", 12): sends(ANSWER, lose),
    ("event.new", 56): answers(460),
    ("event.repeated", 62): sends(ANSWER, lose, skip=1),
    ("event.same-request-id", 43): hears(EVENTS, lose, holding="constant", skip=1),
    ("event.never", 12): hears(EVENTS, put("oadrResponseRequired", "always")),
    ("event.modified", 20): answers(451, skip=1),
    ("event.modified", 57): sends(ANSWER, put("modificationNumber", 0)),
    ("event.out-of-sequence", 58): answers(200),
    ("event.cancelled", 36): hears(EVENTS, lose, holding="cancelled"),
    ("event.cancelled-unknown", 60): sends(ANSWER, lose),
    ("event.cancelled-unknown", 21): answers(452),
    ("event.open-ended", 47): answers(454, skip=1),
    ("event.optional-parts", 46): hears(EVENTS, lose, holding="eiEventBaseline"),
    ("event.minimum-signals", 510): hears(EVENTS, put("signalName", "x-unknown", at=slice(2, 3))),
    ("event.minimum-signals", 106): hears(EVENTS, lose, holding="signal-2"),
    ("event.unsupported-signal-name", 48): hears(EVENTS, put("signalName", "SIMPLE")),
    ("event.unsupported-signal-name", 19): answers(460, skip=1),
    ("event.unsupported-signal-type", 109): hears(EVENTS, drop("eiEventSignal", at=slice(1, None))),
    ("event.targets", 22): answers(462, skip=1),
    ("event.other-target", 48): hears(EVENTS, drop("eiTarget/venID")),
    ("event.market-context", 48): answers(200),
    ("event.market-context", 512): hears(EVENTS, put("marketContext", "urn:other"), holding="HTTP:"),
    ("event.in-the-past", 33): answers(200),
    ("event.intervals-too-short", 33): hears(EVENTS, put("interval/duration/duration", "PT1H")),
    ("event.wrong-vtn-id", 21): hears(EVENTS, put("vtnID", "NegawattConformance")),
    ("event.wrong-vtn-id", 33): sends(ANSWER, code(459)),
    ("event.vtn-id-case", 512): hears(EVENTS, put("vtnID", str.swapcase), holding="nEGAWATT"),
    ("event.any-signal-type", 69): lambda _: {"profile": "2.0a", "fault": answers(460, skip=1)},
    ("event.answers-before-asking", 64): lambda _: {"profile": "2.0a", "fault": sends(ANSWER, lose, times=1)},
    ("opt.event", 510): sends("oadrCreateOpt", put("optType", "optIn")),
    ("opt.schedule", 208): sends("oadrCancelOpt", put("optID", "other")),
    ("report.take-metadata", 301): sends("oadrRegisteredReport", code(459)),
    ("report.one-shot-usage", 324): sends(UPDATE, double("interval")),
    ("report.one-shot-status", 510): sends(UPDATE, lose),
    ("report.piggyback", 344): hears("oadrRegisteredReport", drop("oadrReportRequest")),
    ("report.pending", 329): hears("oadrCancelReport", put("reportRequestID", "other"))
    + sends("oadrCanceledReport", code(200)),
    ("report.periodic", 324): sends(UPDATE, lose, skip=1),
    ("report.periodic", 341): sends(UPDATE, put("date-time", shift(-3600))),
    ("report.periodic", 317): sends(UPDATE, double("interval")),
    ("report.periodic", 346): sends(UPDATE, double("interval"), double("interval"), skip=1, times=1),
    ("report.span", 325): hears("oadrCreateReport", put("reportInterval//duration/duration", "PT0S")),
    ("report.report-to-follow", 345): hears("oadrCancelReport", put("reportToFollow", "false")),
    ("report.embedded-cancellation", 328): hears("oadrUpdatedReport", drop("oadrCancelReport")),
    ("report.history", 325): sends(UPDATE, put("date-time", shift(-86400))),
    ("report.more-than-offered", 340): sends("oadrCreatedReport", code(200)),
    ("security.preferred-suite", 67): ven_that_prefers_modern_suites,
    ("security.client-handshake", 67): ven_behind_tls(suites=MODERN),
    ("security.client-handshake", 68): ven_behind_tls(weak=True),
    ("security.expired-server", 516): ven_behind_tls(verify=False),
    **{(f"security.{each}", 514): ven_that_does_not_verify for each in SIGNATURES},
}
FAULTS = {
    (f"{role}.{name}", rule): fault
    for role, table in (("vtn", EITHER | VTN), ("ven", EITHER | VEN))
    for (name, rule), fault in table.items()
}


def test_every_rule_of_every_scenario_has_a_fault():
    scenarios = [each for each in list_cases() if not each.id.startswith("message.")]
    assert all(each.rules for each in scenarios)
    assert {(each.id, rule) for each in scenarios for rule in each.rules} == FAULTS.keys()


@pytest.mark.parametrize(("case_id", "rule"), FAULTS)
@pytest.mark.usefixtures("no_schema")
async def test_the_fault_is_reported_under_its_rule(case_id, rule, monkeypatch):
    fault = FAULTS[case_id, rule]
    arguments = fault(monkeypatch) if callable(fault) else {"fault": fault}
    run = run_on_vtn if case_id.startswith("vtn.") else run_on_ven
    results = await run(cases=(case_id,), strict=True, **arguments)

    result = case(results, case_id)
    assert result.outcome == "fail", result.detail
    assert result.rules == ((37, 501) if case_id == "ven.poll.polls" else (rule,)), result.detail
    assert results.rules[rule] == "fail" and not results.passed
