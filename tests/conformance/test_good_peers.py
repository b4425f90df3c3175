"""Our own VTN and VEN pass, which also shows that the faults of the other tests are what makes those fail."""

from datetime import timedelta

import pki
import prosody
import pytest
from conformance_rig import (
    case,
    code,
    finish,
    hears,
    lose,
    new_clock,
    our_vtn,
    put,
    run_on_ven,
    run_on_vtn,
    sends,
    settings_for,
    troubles,
)
from reference import SHARED, assert_officially_valid

from negawatt.conformance import judge_vtn, list_cases
from negawatt.schemas import Signal
from negawatt.ven import Push

SIGNED = {f"security.{each}" for each in ("unsigned", "altered", "old-signature", "no-replay-protection")}
TLS = {"ca_key": pki.directory() / "ca.key"}


def check(results, transport, may_skip):
    assert (results.transport, troubles(results)) == (transport, {})
    scenarios = [each for each in results.cases if not each.id.startswith("message.")]
    assert {each.id.partition(".")[2] for each in scenarios if each.outcome == "skip"} == may_skip
    assert all(set(each.rules) == set(each.covers) for each in scenarios)
    assert results.passed
    if (SHARED / "openadr2/xsd").exists():
        for message in results._messages:
            if message.sender != results.role and not message.provoking:
                assert_officially_valid(message.raw)


@pytest.mark.parametrize("transport", ["pull", "push", "xmpp"])
async def test_our_vtn_passes(transport):
    vtn, own = {"credentials": pki.vtn(certification=True)}, {"credentials": pki.ven(), **TLS}
    may_skip = SIGNED
    if transport == "push":
        vtn |= {"sign": True, "verify": True}
        own |= {"sign": True, "push": True}
        may_skip = {"general.profile-a", "event.profile-a"}
    elif transport == "xmpp":
        vtn["xmpp"] = prosody.shared().vtn_account()
        own |= {"xmpp": prosody.shared().account(), "address": "localhost"}
        may_skip = set()
    check(await run_on_vtn(vtn=vtn, strict=True, **own), transport, may_skip)


@pytest.mark.parametrize("transport", ["pull", "push", "xmpp"])
async def test_our_ven_passes(transport):
    own = {"certs": pki.directory(), "credentials": pki.vtn(), "strict": True, **TLS}
    if transport == "xmpp":
        own["xmpp"] = prosody.shared().vtn_account()
    else:
        own |= {"sign": True} if transport == "pull" else {"ven": {"push": Push()}}
    check(await run_on_ven(**own), transport, SIGNED if transport == "push" else set())


async def test_with_no_driver_it_judges_the_events_that_are_there_and_skips_the_rest():
    clock = new_clock()
    async with our_vtn(clock, open_enrollment=False) as vtn:
        await vtn.enroll("shop", ven_id="Shop-1")
        start = clock.now() + timedelta(hours=2)
        await vtn.create_event(
            start=start, signals=[Signal.simple(2, timedelta(hours=1))], ven_ids=["Shop-1"]
        )
        settings = settings_for(name="shop", ven_id="Shop-1")
        results = await finish(clock, judge_vtn(vtn.url, settings, clock=clock))
    assert not troubles(results)
    assert [results.rules[rule] for rule in (103, 506, 4, 101)] == ["pass", "pass", "skip", "skip"]
    assert case(results, "vtn.event.response").outcome == "pass"
    skipped = case(results, "vtn.event.create")
    assert (skipped.outcome, skipped.detail) == ("skip", "needs a driver, to create an event")
    listed = {each.id for each in list_cases() if "VTN" in each.roles}
    other_transports = {"vtn.transport.pushes", "vtn.transport.xmpp-services", "vtn.transport.ping"}
    assert listed - {each.id for each in results.cases} == other_transports


async def test_a_vtn_that_registers_a_ven_only_once_is_blamed_for_that_alone():
    again = hears("oadrCreatePartyRegistration", lose, skip=1) + sends(
        "*", code(463), asked="oadrVenName", skip=1
    )
    results = await run_on_vtn(again, cases=("vtn.registration.start-afresh", "vtn.registration.cancel-by-*"))
    assert list(troubles(results)) == ["vtn.registration.start-afresh"]
    assert case(results, "vtn.registration.cancel-by-ven").outcome == "pass"
    assert "did not register the VEN again" in case(results, "vtn.registration.cancel-by-vtn").detail


async def test_an_error_for_the_whole_list_overrules_an_event_s_own_200():
    taken = hears("oadrDistributeEvent", put("vtnID", "NegawattConformance"))
    results = await run_on_ven(
        taken + sends("oadrCreatedEvent", code(452)), cases=("ven.event.wrong-vtn-id",)
    )
    assert results.passed
