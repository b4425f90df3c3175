"""Reading and writing OpenADR 3's objects."""

import csv
import json
from datetime import UTC, datetime, timedelta

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from openapi3 import assert_valid
from reference import shared, shared_files

from negawatt.schemas import DecodeError, EncodeError, Profile, v3

VERSIONS = (Profile.V3_0, Profile.V3_1)
NOW = datetime(2031, 7, 1, tzinfo=UTC)
KINDS = {
    kind.__name__.lower(): kind
    for kind in (v3.Program, v3.Event, v3.Report, v3.Subscription, v3.Ven, v3.Resource)
}
EVENT = {
    "programID": "p",
    "targets": ["shops"],
    "reportDescriptors": [{"payloadType": "USAGE", "repeat": -1}],
    "payloadDescriptors": [{"payloadType": "PRICE", "units": "KWH", "currency": "EUR"}],
    "intervalPeriod": {"start": "2031-07-01T05:00:00Z", "duration": "PT1H"},
    "intervals": [{"id": 0, "payloads": [{"type": "PRICE", "values": [0.25]}]}],
}


@pytest.mark.parametrize("path", shared_files("openadr3/examples/*/*.json"))
def test_every_example_is_read_and_written_back_validly(path):
    with shared("openadr3/examples/index.tsv").open() as index:
        rows = csv.DictReader(index, delimiter="\t")
        row = next(row for row in rows if row["file"] == f"{path.parent.name}/{path.name}")
    name = row["schema"].removesuffix("[]").removesuffix("Request")
    profile, document = Profile(row["version"][:3]), json.loads(path.read_text())
    if name not in KINDS:
        assert name in ("reportDescriptor", "notifiersResponse")
        return
    for each in document if isinstance(document, list) else [document]:
        thing = v3.read(KINDS[name], each, profile, lenient=True)
        if "'payloadType' is a required" not in row["remarks"] and row["schema"][-1] != "]":
            assert v3.read(KINDS[name], each, profile) == thing
        written = v3.write(thing, profile)
        assert v3.read(KINDS[name], json.dumps(written), profile, lenient=True) == thing
        stored = {"id": "a", "createdDateTime": "2031-07-01T00:00:00Z", "clientID": "c", "venID": "v"}
        stored["modificationDateTime"] = stored["createdDateTime"]
        assert_valid(stored | written, name, profile)


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ({"programID": None}, "programID: is required"),
        ({"programID": "a b"}, "programID: must be 1 to 128 of"),
        ({"priority": True}, "priority: must be a whole number"),
        ({"eventName": "a\0"}, "eventName: holds a NUL"),
        ({"targets": "shops"}, "targets: must be a list"),
        (
            {"intervalPeriod": {"start": "2031-07-01T05:00:00"}},
            "intervalPeriod.start: must be a date and time with",
        ),
        ({"intervalPeriod": {"duration": "PT"}}, "intervalPeriod.duration: must be a duration"),
        ({"intervalPeriod": {"duration": "P9999999999D"}}, "is too long"),
        (
            {"intervals": [{"id": 0, "payloads": [{"type": "A", "values": [float("nan")]}]}]},
            r"intervals\[0\].payloads\[0\].values\[0\]: must be a finite",
        ),
    ],
)
def test_a_bad_member_is_named(change, complaint):
    with pytest.raises(DecodeError, match=complaint):
        v3.read(v3.Event, json.dumps(EVENT | change))


@pytest.mark.parametrize("body", [b"", b"\xff\xfe{", b"[]", b"[" * 100_000, b"9" * 5000])
def test_what_is_no_object_is_refused(body):
    with pytest.raises(DecodeError):
        v3.read(v3.Event, body)


def places(document, path=()):
    yield path
    if isinstance(document, dict | list):
        for key in document if isinstance(document, dict) else range(len(document)):
            yield from places(document[key], (*path, key))


ODD = st.sampled_from(
    [
        None,
        True,
        -1,
        2**70,
        1e308,
        0.5,
        "",
        "P",
        "-P1Y1W",
        "P9999Y",
        "PT0S",
        "\ud800",
        [],
        {},
        [[]],
        [{}],
        "0000-00-00",
        "9999-12-31T23:59:59-10:00",
        "9999-12-31T23:59:59Z",
    ]
)


@settings(max_examples=400)
@given(st.sampled_from(list(places(EVENT))[1:]), ODD)
def test_whatever_is_read_can_be_timed_and_served_in_both_versions(path, value):
    document = inner = json.loads(json.dumps(EVENT))
    for key in path[:-1]:
        inner = inner[key]
    inner[path[-1]] = value
    try:
        event = v3.read(v3.Event, document)
    except DecodeError as error:
        assert error.path.startswith(path[0])
        return
    list(v3.spans(event, anchor=NOW, end=NOW + timedelta(days=2)))
    assert_valid(v3.write(event, request=True), "eventRequest", "3.1")
    assert_valid(v3.write(event, Profile.V3_0), "event", "3.0")


def test_targets_and_program_details_cross_between_the_versions():
    old = {
        "programName": "Summer",
        "retailerName": "Acme",
        "bindingEvents": True,
        "targets": [{"type": "GROUP", "values": ["a", "b"]}, {"type": "RESOURCE_NAME", "values": [1211]}],
    }
    program = v3.read(v3.Program, old, Profile.V3_0)
    assert v3.write(program, Profile.V3_0, request=True) == old
    new = v3.write(program, request=True)
    assert new["targets"] == ["a", "b", "RESOURCE_NAME:1211"]
    assert new["attributes"] == [
        {"type": "RETAILER_NAME", "values": ["Acme"]},
        {"type": "BINDING_EVENTS", "values": [True]},
    ]
    back = v3.write(v3.read(v3.Program, new), Profile.V3_0, request=True)
    assert back == old | {"targets": [old["targets"][0], {"type": "RESOURCE_NAME", "values": ["1211"]}]}


def test_a_request_says_who_writes_and_what_a_version_lacks_is_refused():
    assert_valid(v3.write(v3.Ven(name="a"), request=True), "VenVenRequest", "3.1")
    assert_valid(v3.write(v3.Ven(name="a", client_id="c"), request=True), "BlVenRequest", "3.1")
    with pytest.raises(EncodeError, match="programID: is required in OpenADR 3.0"):
        v3.write(v3.Report(event_id="e", client_name="c", resources=()), Profile.V3_0)
    with pytest.raises(EncodeError, match="duration: is not in OpenADR 3.0"):
        v3.write(v3.Event(program_id="p", duration=timedelta(days=7)), Profile.V3_0)
    with pytest.raises(ValueError, match="2.0b is not a version of OpenADR 3"):
        v3.write(v3.Ven(name="a"), Profile.B)


@pytest.mark.parametrize("number", [0, -1, 2**31, True, 1.0, "1", None])
@pytest.mark.parametrize(
    "values", [[1.5], [2], [True], ["1"], [float("nan")], [1e301], [], "7", {"1": 1}, [[1]]]
)
def test_the_short_cut_for_plain_intervals_changes_no_verdict(number, values):
    def verdict(**unknown):
        interval = {"id": number, "payloads": [{"type": "USAGE", "values": values}], **unknown}
        try:
            return repr(v3.read(v3.Interval, interval))
        except DecodeError as error:
            return str(error)

    assert verdict() == verdict(unknown="makes it take the long way")
