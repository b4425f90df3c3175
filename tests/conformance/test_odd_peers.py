"""Peers that are absent, hung or senseless, and messages that other implementations wrote."""

import asyncio
import contextlib
import csv
import itertools
import socket
from datetime import UTC, datetime

import pki
import pytest
from aiohttp import ClientSession, web
from conformance_rig import (
    SECOND,
    add,
    case,
    finish,
    new_clock,
    run_on_ven,
    run_on_vtn,
    sends,
    settings_for,
    troubles,
)
from lxml import etree
from reference import shared

from negawatt.conformance import Driver, judge_ven, judge_vtn, list_rules
from negawatt.conformance._inspector import Inspector
from negawatt.conformance._message import BOTH, Message
from negawatt.conformance._transcript import Transcript


@contextlib.asynccontextmanager
async def serving(handler):
    runner = web.ServerRunner(web.Server(handler), shutdown_timeout=0.01)
    await runner.setup()
    await web.TCPSite(runner, "127.0.0.1", 0).start()
    try:
        yield f"http://127.0.0.1:{runner.addresses[0][1]}"
    finally:
        await runner.cleanup()


def assert_no_contact(results, cause):
    contact, *others = results.cases
    assert contact.outcome == "fail" and cause in contact.detail
    assert not results.passed
    assert {each.outcome for each in others if not each.id.startswith("message.")} == {"skip"}


async def test_an_absent_vtn_is_named():
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        results = await judge_vtn(f"http://127.0.0.1:{closed.getsockname()[1]}", settings_for())
    assert_no_contact(results, "Connection refused")
    assert set(results.rules.values()) == {"skip"}


async def test_a_hung_vtn_times_out():
    async with serving(lambda request: asyncio.Event().wait()) as url:
        results = await judge_vtn(url, settings_for(timeout=SECOND / 5))
    assert_no_contact(results, "oadrCreatePartyRegistration (message 1)")
    assert "no reply within 0.2 s" in results.cases[0].detail


@pytest.mark.parametrize(
    ("status", "body", "cause"),
    [
        (404, b"no such page", "HTTP 404 ('no such page')"),
        (200, b"<html><script>alert(1)</script></html>", "a body that is not OpenADR"),
        (200, b"\xff\x00\x1b[2J<", "a body that is not OpenADR"),
        (200, b'<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>', "a body that is not OpenADR"),
        (200, b"", "an empty reply"),
    ],
)
async def test_a_server_that_is_no_vtn_is_described_and_its_text_stays_text(status, body, cause):
    async def answer(request):
        return web.Response(status=status, body=body)

    async with serving(answer) as url:
        results = await judge_vtn(url, settings_for())
    assert_no_contact(results, cause)
    assert "Check that this is the address" in results.cases[0].detail
    assert "<script" not in results.to_html()
    assert etree.fromstring(results.to_junit().encode()).get("failures") == str(results.count("fail"))


async def test_a_vtn_from_another_ca_is_explained():
    results = await run_on_vtn(vtn={"credentials": pki.foreign()}, credentials=pki.ven())
    assert_no_contact(results, "cannot connect to https://127.0.0.1")


async def test_an_absent_ven_times_out():
    clock = new_clock()
    assert_no_contact(
        await finish(clock, judge_ven(settings_for(), clock=clock)), "within 20 s, and no request"
    )


@pytest.mark.parametrize(
    ("transport", "address", "cause"),
    [
        ("simpleHttp", "http://127.0.0.1:99999", "is not a URL"),
        ("simpleHttp", "http://[bad", "is not a URL"),
        ("xmpp", "ven@localhost", "came over HTTP but registered for XMPP"),
    ],
)
async def test_a_ven_that_gives_an_unusable_address_is_at_fault(transport, address, cause):
    given = f"""<oadrPayload><oadrSignedObject><oadrCreatePartyRegistration>
    <oadrTransportName>{transport}</oadrTransportName><oadrTransportAddress>{address}</oadrTransportAddress>
    <oadrHttpPullModel>false</oadrHttpPullModel></oadrCreatePartyRegistration></oadrSignedObject></oadrPayload>"""

    class Registers(Driver):
        async def start(self, address):
            async with ClientSession() as client:
                await client.post(address, data=given)

    clock = new_clock()
    assert_no_contact(await finish(clock, judge_ven(settings_for(), driver=Registers(), clock=clock)), cause)


async def test_a_ven_that_stops_midway_fails_one_case_and_skips_the_rest(monkeypatch):
    async def stop(driver):
        await driver.ven.stop()

    monkeypatch.setattr("conformance_rig._Ven.reregister", stop)
    results = await run_on_ven(cases=("ven.registration.reregister", "ven.event.new", "ven.event.never"))
    assert "did not poll for 20 s" in case(results, "ven.event.new").detail
    assert case(results, "ven.event.never").detail == "the VEN is out of reach"


async def test_a_broken_driver_costs_one_case_and_blames_no_rule(monkeypatch):
    async def fail(*_):
        raise OSError("the panel is unplugged")

    monkeypatch.setattr("conformance_rig._Operator.create_event", fail)
    results = await run_on_vtn(cases=("vtn.event.create", "vtn.opt.cancel-unknown"))
    assert "the panel is unplugged" in troubles(results)["vtn.event.create"]
    assert "fail" not in results.rules.values() and results.rules[208] == "pass"


async def test_a_driver_that_cannot_start_is_bad_input():
    class Unplugged(Driver):
        async def start(self, address):
            raise OSError("no serial port")

    with pytest.raises(ValueError, match="the driver could not start: no serial port"):
        await judge_ven(settings_for(), driver=Unplugged())


def inspected(documents, schema=None):
    inspector, past = Inspector(schema), Transcript(skew=SECOND)
    for raw, sender in itertools.product(documents, BOTH):
        earlier = past.messages[-1] if past.messages else None
        message = Message(raw=raw, sender=sender, time=datetime.now(UTC), number=len(past.messages) + 1)
        message.answers = message.reply_to = earlier
        inspector.inspect(message, past)
        past.append(message)
    return inspector


@pytest.mark.parametrize("folder", ["2.0a-valid", "2.0a-invalid", "2.0b-valid", "2.0b-invalid"])
def test_the_schema_check_agrees_with_the_official_verdict(folder):
    for path in sorted(shared(f"openadr2/payloads/{folder}").glob("*.xml")):
        findings = inspected([path.read_bytes()]).findings["message.schema"]
        assert bool(findings) == folder.endswith("invalid"), (path.name, findings)


def test_the_official_schema_can_take_the_place_of_ours():
    good = shared("openadr2/payloads/2.0b-valid/avob-oadrPoll.xml").read_bytes()
    bad = shared("openadr2/payloads/2.0b-invalid/avob-variant-OadrPoll.xml").read_bytes()
    findings = inspected([good, bad], shared("openadr2/xsd")).findings["message.schema"]
    assert {each.message for each in findings} == {3, 4}


@pytest.mark.usefixtures("no_schema")
@pytest.mark.parametrize("text", [None, "", "nonsense", "NaN", "0001-01-01T00:00:00+14:00", "P999999999D"])
def test_no_check_trips_over_a_damaged_message(text):
    """Every third leaf is removed or overwritten, in each of three ways."""
    originals = [each.read_bytes() for each in sorted(shared("openadr2/payloads/2.0b-valid").glob("*.xml"))]
    for offset in range(3):
        damaged = []
        for raw in originals:
            root = etree.fromstring(raw)
            for leaf in [each for each in root.iterdescendants("*") if not len(each)][offset::3]:
                if text is None:
                    leaf.getparent().remove(leaf)
                else:
                    leaf.text = text
            damaged.append(etree.tostring(root))
        assert any(inspected(damaged).findings.values())


async def test_a_signed_message_with_no_canonical_form_is_a_finding():
    vtn = {"credentials": pki.vtn(), "insecure_http": True, "sign": True}
    fault = sends("oadrDistributeEvent", add("oadrDistributeEvent", '<odd xmlns="relative"/>'))
    results = await run_on_vtn(fault, vtn=vtn, cases=("vtn.event.request",))
    assert "no canonical form" in case(results, "message.signature-digests").detail


@pytest.mark.usefixtures("no_schema")
def test_a_digest_with_no_fixed_length_is_a_finding():
    raw = b"""<oadrPayload><Signature><SignedInfo><Reference><DigestMethod Algorithm="x#shake_128"/>
    </Reference></SignedInfo></Signature><oadrSignedObject><oadrPoll/></oadrSignedObject></oadrPayload>"""
    inspector = Inspector(None)
    inspector.inspect(
        Message(raw=raw, sender=BOTH[0], time=datetime.now(UTC), headers={}), Transcript(skew=SECOND)
    )
    assert "shake_128" in inspector.findings["message.signature-algorithms"][0].text


def test_the_rules_are_the_observable_ones_and_those_unchecked_have_a_reason():
    with shared("openadr2/rules.tsv").open(encoding="utf-8") as file:
        rows = csv.DictReader(file, delimiter="\t", quoting=csv.QUOTE_NONE)
        observable = {int(row["rule"]): row["service"] for row in rows if row["observable"] == "yes"}
    rules = list_rules()
    assert {each.number: each.service for each in rules} == observable
    assert all(bool(each.vtn or each.ven) != bool(each.reason) for each in rules)
    assert sum(each.reason is None for each in rules) >= 120
