"""A message that is read by its shape gets exactly the verdict and the meaning that the parser gives it."""

import random
import re
from datetime import UTC, datetime, timedelta

import pytest

from negawatt import schemas as s
from negawatt.transport import Limits, Peer, Refusal, Wire

T0 = datetime(2031, 5, 4, 9, 0, tzinfo=UTC)
SLOT = timedelta(minutes=5)
INTERVALS = tuple(
    s.Interval(start=T0 + n * SLOT, duration=SLOT, payloads=(s.ReportValue(r_id="m", value=n + 0.5),))
    for n in range(2)
)
REPORT = s.Report(intervals=INTERVALS, report_request_id="q", specifier_id="usage", created_at=T0)
RESPONSE = s.EventResponse(request_id="r", event_id="e", modification_number=0, opt=s.Opt.IN)
MESSAGES = [
    s.Poll(ven_id="ven"),
    s.UpdateReport(request_id="u", reports=(REPORT,), ven_id="ven"),
    s.CreatedEvent(responses=(RESPONSE,), ven_id="ven"),
]
TEXTS = [
    *"a 0 -0 7.25 -1.50 1e3 .5 5. NaN 1_000 --1 METADATA".split(),
    *"a&amp;b a&b a>b a<b a<>b <!--x-->y é ٣ probe-0 0x10".split(),
    *("", " 1", "1\n", "9" * 300, "PT1H", "optOut", "2031-05-04T09:00:00", "2031-05-04T09:00:00+01:00"),
    *(f"{day}T23:59:59.25Z" for day in ("2032-02-29", "2031-02-29", "2031-13-01", "2031-04-00")),
    *(f"2031-05-04T{time}Z" for time in ("24:00:00", "09:00:60", "09:60:00", "09:00:00.1234567")),
]


@pytest.fixture
def parsed(monkeypatch):
    """Grows each time that the decoder runs."""
    calls, decode = [], s.decode
    monkeypatch.setattr(s, "decode", lambda *given, **options: calls.append(1) or decode(*given, **options))
    return calls


async def verdict(wire, xml):
    try:
        message, peer = await wire.read(xml, Peer())
    except Refusal as refusal:
        return refusal.status
    return repr(message), message.invalid_parts, peer.bare


@pytest.mark.parametrize(
    ("message", "envelope"), [(MESSAGES[0], False), *((each, True) for each in MESSAGES)]
)
async def test_other_values_and_damaged_bytes_mean_what_they_mean_to_the_parser(message, envelope, parsed):
    original, dice = s.encode(message, envelope=envelope), random.Random(1)
    gaps = list(re.finditer(rb"(?<=>)[^<]+(?=</)", original))
    variants = [
        original[: gap.start()] + text.encode() + original[gap.end() :] for gap in gaps for text in TEXTS
    ]
    edges = [match.start() for match in re.finditer(rb"[<>]", original)]
    for at in [*edges, *dice.sample(range(len(original)), 50)]:
        variants += [original[:at] + byte + original[at + 1 :] for byte in (b"<", b">", b"")]
    wire, by_shape = Wire(partial=True), 0
    await wire.read(original, Peer())
    for xml in variants:
        expected, before = await verdict(Wire(partial=True), xml), len(parsed)
        assert await verdict(wire, xml) == expected, xml
        by_shape += len(parsed) == before
    assert by_shape >= 5 * original.count(b"ID>") / 2


@pytest.mark.parametrize(
    "inside",
    [
        "<!--<ei:venID>ven</ei:venID>--><ei:venID>&#118;en</ei:venID>",
        "<ei:venID><![CDATA[<ei:venID>ven</ei:venID>]]></ei:venID>",
    ],
)
async def test_a_gap_that_is_not_a_whole_field_is_not_learned(inside):
    xml, wire = s.encode(MESSAGES[0]).replace(b"<ei:venID>ven</ei:venID>", inside.encode()), Wire()
    await wire.read(xml, Peer())
    for other in (xml.replace(b">ven<", b">other<"), xml.replace(b">ven<", b">a--b<")):
        assert await verdict(wire, other) == await verdict(Wire(), other)


async def test_the_limit_on_size_still_holds():
    xml = s.encode(MESSAGES[0])
    wire = Wire(limits=Limits(body_bytes=len(xml) + 20))
    await wire.read(xml, Peer())
    assert await verdict(wire, xml.replace(b">ven<", b">%s<" % (b"v" * 100))) == 413


def test_responses_with_one_outcome_are_written_as_the_encoder_writes_them():
    wire, usual = Wire(), s.Outcome(description="OK")
    for outcome in (usual, s.Outcome(code=452), usual):
        for ven_id in ("a", "bb", "ccc", None, "", "<&>", "é", "d"):
            message = s.Response(outcome=outcome, ven_id=ven_id)
            assert wire.write(message, Peer()) == s.encode(message)
            assert wire.write(message, Peer(bare=True)) == s.encode(message, envelope=False)
