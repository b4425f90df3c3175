"""Each OpenADR 3 rule is reported for a peer that breaks it, and none for a peer that breaks nothing."""

import csv
import json
import ssl

import pki
import pytest
from conformance_rig import SECOND, finish, new_clock, settings_for, tls, troubles
from faulty_ven3 import FaultyVen
from faulty_vtn3 import OTHER_READINGS, FaultyVtn
from openapi3 import assert_valid
from reference import SHARED, shared

from negawatt.conformance import ClientCredentials, judge_ven, judge_vtn, list_cases, list_rules
from negawatt.conformance._v3._tls import limit_to_old_versions

BUSINESS, *VENS = (ClientCredentials(name, f"secret-of-{name}") for name in ("bl", "a", "b"))
# For a message check, a scenario that brings a message with the fault.
TRAFFIC = {
    "VTN": {
        3010: "*.unknown-path",
        3011: "*.unknown-path",
        3032: "*.forged",
        3123: "*.entries",
        3124: "*.entries",
    },
    "VEN": {},
}
USUAL_TRAFFIC = {"VTN": "*.own-events", "VEN": "*.names-its-event"}
FAULTS = {
    (role, rule, each.id): profile
    for profile in ("3.0", "3.1")
    for each in list_cases(profile)
    for role in each.roles
    for rule in each.rules
}


async def run_on_vtn(profile, fault=None, **fields):
    clock, context = new_clock(), None
    if fault in (3001, 3002, 3133) or "cases" not in fields:
        context = tls(ssl.PROTOCOL_TLS_SERVER, pki.ven(), verify=fault == 3002)
        fields["credentials"] = pki.ven()
        if fault == 3001:
            limit_to_old_versions(context).maximum_version = ssl.TLSVersion.TLSv1_3
    vtn = FaultyVtn(profile, clock, fault)
    settings = settings_for(profile=profile, business_client=BUSINESS, ven_clients=tuple(VENS), **fields)
    async with vtn.serving(context) as url:
        return await finish(clock, judge_vtn(url, settings, clock=clock)), vtn


async def run_on_ven(profile, fault=None, **fields):
    clock = new_clock()
    if fault in (3003, 3004, 3141) or "cases" not in fields:
        fields |= {"credentials": pki.vtn(), "ca_key": pki.directory() / "ca.key"}
    ven = FaultyVen(profile, clock, fault)
    return await finish(
        clock, judge_ven(settings_for(profile=profile, **fields), driver=ven, clock=clock)
    ), ven


RUNS = {"VTN": run_on_vtn, "VEN": run_on_ven}


@pytest.mark.parametrize(("role", "rule", "case_id"), FAULTS)
async def test_the_fault_is_reported_under_its_rule_and_at_its_level(role, rule, case_id):
    profile = FAULTS[role, rule, case_id]
    scenario = case_id
    if case_id.startswith("message."):
        scenario = TRAFFIC[role].get(rule, "*.every-operation" if rule == 3122 else USUAL_TRAFFIC[role])
    results, _ = await RUNS[role](
        profile, rule, cases=(scenario,), timeout=(2 if rule == 3140 else 10) * SECOND
    )

    [result] = [each for each in results.cases if each.id == case_id]
    assert (rule,) in [each.rules for each in result.findings], result.detail
    is_must = next(each.level for each in list_rules(profile) if each.number == rule) == "must"
    assert (result.status, results.rules[rule]) == (("fail", "fail") if is_must else ("warn", "warn")), (
        result.detail
    )


@pytest.mark.parametrize("reading", [pytest.param(None, marks=pytest.mark.long), OTHER_READINGS])
@pytest.mark.parametrize("profile", ["3.0", "3.1"])
@pytest.mark.parametrize("role", RUNS)
async def test_a_sound_peer_passes_every_rule_under_either_reading(role, profile, reading):
    results, peer = await RUNS[role](profile, reading, strict=True)
    assert troubles(results) == {}
    # The other readings have no 401 in 3.0, and no times in reports.
    untested = {rule for rule, outcome in results.rules.items() if outcome != "pass"}
    assert untested <= ({3032, 3008, 3009} if reading else set()), [each.detail for each in results.cases]
    if role == "VTN":
        assert list(peer.objects) == ["own"]
        changes = [each for each in results._messages if each.method in ("PUT", "PATCH", "DELETE")]
        assert changes and not any(each.path.endswith(("/own", "s")) for each in changes)
    shown = b" ".join(each.raw for each in results._messages).decode()
    assert "secret-of-" not in shown and "small-secret" not in shown
    assert not any(token in shown for token in (set(peer.tokens) - {"seen"} if role == "VTN" else ()))
    if (SHARED / "openadr3").exists() and role == "VTN":
        for reply in results._messages:
            if reply.status == 201 and not reply.provoking and reply.shape in ("program", "event", "report"):
                assert_valid(reply.answers.document, reply.shape + "Request" * (profile == "3.1"), profile)


async def test_the_reports_mark_the_json_and_say_that_the_rules_are_model_labelled():
    results, _ = await run_on_vtn("3.1", 3009, cases=("*.own-events",))
    assert "<mark>      &#34;duration&#34;: &#34;PT&#34;</mark>" in results.to_html()
    for report in (results.to_html(), results.to_junit(), json.dumps(results.to_json())):
        assert "model-labelled" in report


@pytest.mark.parametrize("profile", ["3.0", "3.1"])
def test_every_rule_is_checked_for_its_party_unless_it_needs_a_broker_or_multicast(profile):
    with shared("openadr3/rules.tsv").open() as file:
        rows = [each for each in csv.DictReader(file, delimiter="\t") if each["version"] in ("both", profile)]
    listed = {each.number: each for each in list_rules(profile)}
    assert list(listed) == [int(each["id"]) for each in rows]
    for row in rows:
        rule = listed[int(row["id"])]
        is_checkable = not (3150 <= rule.number <= 3156 or rule.number >= 3190)
        expected = [is_checkable and row["role"] in ("both", role) for role in ("VTN", "VEN")]
        assert (rule.level, bool(rule.vtn), bool(rule.ven), rule.reason is None) == (
            row["level"],
            *expected,
            is_checkable,
        )
