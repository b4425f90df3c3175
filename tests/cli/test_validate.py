import json

import pytest
from click.testing import CliRunner
from lxml import etree
from messages import distribute, event
from reference import shared

from negawatt.cli import main
from negawatt.schemas import encode

GOOD = etree.tostring(etree.fromstring(encode(distribute(event(priority=2)))), pretty_print=True)


def validate(xml, *flags):
    return CliRunner().invoke(main, ["validate", "-", *map(str, flags)], input=xml)


def test_every_error_has_its_line_path_and_expectation():
    bad = GOOD.replace(b">2<", b">high<").replace(b">level<", b">levle<")
    result = validate(bad)
    first, second = result.output.splitlines()
    assert result.exit_code == 1
    assert f"line {bad[: bad.index(b'high')].count(10) + 1}: /oadr:oadrPayload/" in first
    assert "/ei:eventDescriptor/ei:priority: expected a whole number" in first
    assert "/ei:signalType: expected one of delta, level" in second


def test_quirks_and_event_rules_warn_and_strict_refuses_quirks():
    odd = GOOD.replace(b"00Z", b"00+00:00").replace(b">1.0<", b">7<")
    result = validate(odd, "--json")
    (verdict,) = json.loads(result.stdout)["files"]
    assert (result.exit_code, verdict["message"]) == (0, "oadrDistributeEvent")
    assert "time-offset" in verdict["warnings"][0] and "rule 104" in verdict["warnings"][1]
    assert validate(odd, "--strict").exit_code == 1


@pytest.mark.parametrize("folder", ["openadr2/xsd", "openadr2/xsd/2.0b"])
def test_the_official_schema_also_judges_opaque_parts(folder):
    unsigned = b'<Signature xmlns="http://www.w3.org/2000/09/xmldsig#"/><oadr:oadrSignedObject>'
    xml = GOOD.replace(b"<oadr:oadrSignedObject>", unsigned)
    assert validate(xml).exit_code == validate(GOOD, "--schema", shared(folder)).exit_code == 0
    assert "expected ds:SignedInfo" in validate(xml, "--schema", shared(folder)).output


def test_bad_usage_exits_with_2(tmp_path):
    assert CliRunner().invoke(main, ["validate", str(tmp_path / "absent.xml")]).exit_code == 2
    result = validate(GOOD, "--schema", tmp_path)
    assert result.exit_code == 2 and "has no oadr_20b.xsd" in result.output
