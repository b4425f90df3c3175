"""What the suite concludes from odd but real devices: no false alarm, no miss, and no green without proof."""

import runpy
import shutil
from pathlib import Path

import pki
import pytest
from conformance_rig import (
    PROGRAM,
    SECOND,
    case,
    finish,
    new_clock,
    our_vtn,
    put,
    run_on_ven,
    run_on_vtn,
    sends,
    settings_for,
    troubles,
)
from cryptography import x509
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.serialization import pkcs12
from ports import free_port
from reference import SHARED, assert_officially_valid
from rich.console import Console

from negawatt.certs import Credentials
from negawatt.cli._conformance_output import show_summary
from negawatt.cli._conformance_ven import ReferenceVenDriver
from negawatt.conformance import judge_ven, judge_vtn
from negawatt.devices import load_site
from negawatt.ven import Push

ANSWER = "oadrCreatedEvent"
EXAMPLES = Path(__file__).parents[2] / "examples"


def unprefixed_version(doc):
    doc.body.attrib.clear()
    doc.body.set("schemaVersion", "2.0b")


async def test_a_ven_that_is_set_to_one_program_fails_nothing_without_market_context():
    results = await run_on_ven(services=("event",), market_context=None, ven={"market_contexts": PROGRAM})
    assert troubles(results) == {}
    assert "give --market-context" in case(results, "ven.event.minimum-signals").detail
    # It refuses every event, so these refusals would prove nothing.
    for name in ("other-target", "in-the-past", "intervals-too-short", "unsupported-signal-type"):
        assert case(results, f"ven.event.{name}").outcome == "skip"


async def test_a_frequent_schema_fault_hides_no_rare_one():
    fault = sends("*", unprefixed_version) + sends(ANSWER, put("optType", "none"), skip=25)
    results = await run_on_ven(fault, services=("event",))
    findings = case(results, "message.schema").findings
    [rare] = [each for each in findings if each.path.endswith("/eventResponse/optType")]
    assert max(each.count for each in findings) > 20 and rare.count < 20
    assert "/eventResponse/optType" in results.to_html()
    assert case(results, "ven.event.new").outcome == "skip"
    assert "invalid by the schema" in case(results, "ven.event.new").detail


async def test_a_scenario_fails_on_an_answer_with_invalid_content():
    results = await run_on_ven(sends(ANSWER, put("optType", "none")), cases=("ven.event.new",))
    result = case(results, "ven.event.new")
    assert (result.outcome, result.rules, results.rules[56]) == ("fail", (), "skip")
    assert result.findings[0].path.endswith("/optType")


@pytest.mark.parametrize(("opt", "status"), [("optOut", "warn"), ("optIn", "fail")])
async def test_another_error_code_in_place_of_462_is_advice_if_it_opts_out(opt, status):
    fault = sends(ANSWER, put("eventResponse/responseCode", 452), put("optType", opt))
    results = await run_on_ven(fault, cases=("ven.event.other-target",))
    assert (case(results, "ven.event.other-target").status, results.rules[48]) == (status, status)


async def test_a_rule_whose_scenario_was_skipped_is_not_green_and_each_skip_is_explained():
    results = await run_on_vtn(driven=False, services=("report", "event"))
    assert case(results, "vtn.report.take-metadata").outcome == "pass"
    assert case(results, "vtn.event.minimum-signals").outcome == "skip"
    assert results.rules[510] == "skip" and 510 in results.partly_tested
    screen = Console(record=True)
    show_summary(screen, results)
    text = screen.export_text()
    reasons = [line.split() for line in text.splitlines() if " skipped: " in line]
    assert sum(int(each[0]) for each in reasons) == results.count("skip")
    assert "message.interval-start" in text


async def test_the_report_names_the_device_as_it_registered():
    results = await run_on_ven(ven={"name": "Boiler <7>"}, cases=("ven.event.new",))
    assert results.to_json()["name"] == results.peer == "Boiler <7>"
    assert "Boiler &lt;7&gt;" in results.to_html()


@pytest.mark.parametrize("transport", ["pull", "push"])
async def test_a_2a_ven_is_judged_by_the_rules_of_2a(transport):
    own = {"ven": {"profile": "2.0a", "ven_id": "Old-1", "vtn_id": "NegawattConformance"}}
    own["ven"]["poll_interval"] = SECOND
    if transport == "push":
        port = free_port()
        own = {"profile": "2.0a", "ven_id": "Old-1", "ven_url": f"http://127.0.0.1:{port}"}
        own["ven"] = {"push": Push(port=port)}
    results = await run_on_ven(strict=True, **own)
    assert (results.profile, results.transport, results.peer) == ("2.0a", transport, "Old-1")
    assert troubles(results) == {} and max(results.rules) <= 70
    assert (results.rules[69], results.rules[64]) == ("pass", "pass" if transport == "pull" else "skip")
    if (SHARED / "openadr2/xsd").exists():
        for message in results._messages:
            if message.sender == "VTN":
                assert message.profile == "2.0a"
                assert_officially_valid(message.raw)


async def test_the_example_fails_nothing():
    clock = new_clock()
    driver = runpy.run_path(EXAMPLES / "conformant_ven.py")["ThermostatDriver"](clock=clock, seed=1)
    results = await finish(clock, judge_ven(settings_for(strict=True), driver=driver, clock=clock))
    assert troubles(results) == {} and results.rules[510] == "pass"


async def test_a_site_file_is_judged_with_no_driver(tmp_path):
    clock, settings = new_clock(), settings_for(services=("event", "opt"), rules=(510,))
    site = load_site(shutil.copy(EXAMPLES / "site.toml", tmp_path))
    driver = ReferenceVenDriver.for_run(settings, None, site=site, clock=clock)
    results = await finish(clock, judge_ven(settings, driver=driver, clock=clock))
    assert (troubles(results), results.name, results.rules[510]) == ({}, "simulated-site", "pass")


@pytest.mark.parametrize("form", ["p12", "der"])
async def test_the_tls_and_signature_cases_take_pkcs12_and_der(form, tmp_path):
    own, der = pki.ven(), serialization.Encoding.DER
    key = serialization.load_pem_private_key(own.key.read_bytes(), None)
    (tmp_path / "ca").write_bytes(x509.load_pem_x509_certificate(own.ca.read_bytes()).public_bytes(der))
    if form == "p12":
        lock = serialization.BestAvailableEncryption(b"open")
        cert = secret = pkcs12.serialize_key_and_certificates(b"ven", key, own.certificate, None, lock)
    else:
        cert = own.certificate.public_bytes(der)
        secret = key.private_bytes(der, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    (tmp_path / "cert").write_bytes(cert)
    (tmp_path / "key").write_bytes(secret)
    credentials = Credentials(tmp_path / "cert", tmp_path / "key", tmp_path / "ca", password="open")
    settings = settings_for(
        credentials=credentials, sign=True, ca_key=pki.directory() / "ca.key", services=("security",)
    )
    async with our_vtn(credentials=pki.vtn(certification=True), sign=True, verify=True) as vtn:
        results = await judge_vtn(vtn.url, settings)
    assert {each.status for each in results.cases if each.id.startswith("vtn.")} == {"pass"}
