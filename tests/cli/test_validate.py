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


EVENT = {
    "programID": "p",
    "targets": ["shops"],
    "intervalPeriod": {"start": "2031-07-01T05:00:00Z", "duration": "PT1H"},
    "intervals": [{"id": 0, "payloads": [{"type": "SIMPLE", "values": [1]}]}],
}


def test_json_is_told_by_its_kind_and_version():
    assert validate(json.dumps(EVENT)).output == "-: valid OpenADR 3.1 event\n"
    typed = json.dumps([EVENT | {"targets": [{"type": "GROUP", "values": ["shops"]}]}])
    assert validate(typed).output == "-: valid OpenADR 3.0 event list\n"
    assert validate(typed, "--profile", "3.1").exit_code == 1


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (json.dumps(EVENT).replace("PT1H", "1h"), "/intervalPeriod/duration: expected an ISO 8601 duration"),
        (json.dumps(EVENT).replace("[1]", "[NaN]"), "NaN is not JSON"),
        ('{\n"programID": ', "line 2: not JSON"),
        ("[" * 100_000, "not JSON"),
        ('{"colour": "red"}', "no OpenADR 3 object"),
    ],
    ids=range(5),
)
def test_bad_json_is_refused_with_its_cause(text, cause):
    result = validate(text)
    assert result.exit_code == 1 and cause in result.output


def test_a_null_and_a_value_out_of_range_warn_unless_strict():
    odd = json.dumps(EVENT | {"duration": None}).replace("[1]", "[7]")
    result = validate(odd, "--profile", "3.1")
    assert result.exit_code == 0 and "null is not allowed" in result.output and "cannot be 7" in result.output
    assert validate(odd, "--strict").exit_code == 1
