"""Seeded differential tests: a wire that has learned shapes and signatures, against one that only parses.

Each round disguises a message, teaches it to the first wire, and then gives both wires variants of it. They
must agree on the verdict, the message and the sender.
"""

import random
import re
from datetime import UTC, datetime, timedelta

import pki
import pytest
from lxml import etree

from negawatt import schemas as s
from negawatt.certs import SignatureError, Signer
from negawatt.transport import Peer, Refusal, Wire
from negawatt.transport._content_types import PLAIN_XML, request_format

T0 = datetime(2031, 5, 4, 9, 0, tzinfo=UTC)
SLOT = timedelta(minutes=5)
VALUES = (
    s.ReportValue(r_id="m", value=0.5),
    s.ReportValue(r_id="n", value=2.0, confidence=9, accuracy=0.5, quality="x-mine"),
)
INTERVALS = tuple(s.Interval(start=T0, duration=SLOT, uid="1", payloads=(each,)) for each in VALUES)
REPORT = s.Report(intervals=INTERVALS, report_request_id="q", specifier_id="u", name="x-a", created_at=T0)
ANSWER = s.EventResponse(request_id="r", event_id="e", modification_number=0, opt=s.Opt.IN, description="d")
MESSAGES = [
    s.Poll(ven_id="ven"),
    s.UpdateReport(request_id="u", reports=(REPORT,), ven_id="ven"),
    s.CreatedEvent(responses=(ANSWER, ANSWER), ven_id="ven"),
]
FORMATS = [PLAIN_XML] * 6 + [
    request_format({"content-type": f"application/xml; charset={name}"}, strict=False)
    for name in ("utf-8", "iso-8859-1")
]
LEAF = re.compile(rb"<([\w:]+)>([^<]+)</\1>")
# Each makes a text look like another kind of gap, hides a second one, or is only another make's habit.
DISGUISES = [
    b"<%(tag)s><!--<a:%(other)s -->%(text)s</%(tag)s>",
    b"<%(tag)s><?a <a:%(other)s ?>%(text)s</%(tag)s>",
    b'<%(tag)s\nxmlns:%(other)s ="urn:a">%(text)s</%(tag)s>',
    b'<%(tag)s xmlns:a="urn:a:b">%(text)s</%(tag)s>',
    b"<!--<ei:%(other)s>decoy</ei:%(other)s>--><%(tag)s>%(text)s</%(tag)s>",
    b"<%(tag)s><![CDATA[%(text)s]]></%(tag)s>",
    b"<%(tag)s> <!--<a:%(other)s -->%(text)s</%(tag)s>",
    b"<%(tag)s>a>%(text)s</%(tag)s>",
    b"<%(tag)s>probe-0</%(tag)s>",
    b"\r\n <%(tag)s >%(text)s</%(tag)s >\n",
]
ODD_TEXTS = [
    *b"a&amp;b &#118;en a&b a>b a<b a<>b <!--x-->y ]]> \xc3\xa9 \xff probe-1 NaN -INF 1e400".split(),
    *(b"+1", b"optOut", b"%s"),
    *(b"", b" ", b" a", b"a\n", b"a\rb", b"a\0", b"a" * 255, b"a" * 256, b"a</ei:venID><ei:venID>b"),
]


def disguise(xml, dice):
    for _ in range(dice.randrange(3)):
        if leaves := [leaf for leaf in LEAF.finditer(xml) if leaf[2] != b"decoy"]:
            leaf, other = dice.choice(leaves), dice.choice([b"venID", b"value", b"date-time"])
            new = dice.choice(DISGUISES) % {b"tag": leaf[1], b"text": leaf[2], b"other": other}
            xml = xml[: leaf.start()] + new + xml[leaf.end() :]
    return xml


def text_like(old, dice):
    def digits(most):
        return "".join(dice.choices("0123456789", k=dice.randint(1, most)))

    if dice.random() < 0.15:
        return dice.choice(ODD_TEXTS)
    if old.endswith(b"Z"):
        numbers = map(dice.randrange, (3200, 14, 33, 25, 61, 62))
        return "{:04}-{:02}-{:02}T{:02}:{:02}:{:02}{}Z".format(
            *numbers, dice.choice(["", f".{digits(8)}"])
        ).encode()
    if old[:1].isdigit():
        return f"{dice.choice(['', '-'])}{digits(22)}{dice.choice(['', f'.{digits(32)}'])}".encode()
    return bytes(dice.choices(b"aZ09_.:@/x------", k=dice.randint(1, 6)))


def vary(xml, dice):
    """Change some texts, and sometimes any byte or a stretch of them."""
    for _ in range(dice.randint(1, 2)):
        if texts := list(re.finditer(rb"(?<=>)[^<>]+(?=</)", xml)):
            text = dice.choice(texts)
            xml = xml[: text.start()] + text_like(text[0], dice) + xml[text.end() :]
    if dice.random() < 0.2:
        at, source = dice.randrange(len(xml)), dice.randrange(len(xml))
        xml = xml[:at] + xml[source : source + dice.choice([0, 1, 40])] + xml[at + dice.choice([0, 1, 40]) :]
    return xml


class AnyNonce:
    """Takes each nonce as new, and keeps the last."""

    async def claim(self, key, expires):
        self.last = key, expires
        return True


class Pair:
    def __init__(self, monkeypatch, credentials=None, **options):
        monkeypatch.setattr("negawatt.transport._shapes._SECONDS_BETWEEN_EXPERIMENTS", 0)
        monkeypatch.setattr("negawatt.certs._known_signatures._SECONDS_BETWEEN_LESSONS", 0)
        self.parses, self.short_cuts, decode = 0, 0, s.decode
        self.quick, self.slow = (Wire(credentials, nonces=AnyNonce(), **options) for _ in range(2))
        self.slow._shapes.learn = lambda *_: None
        self.slow._known_signatures = None

        def counted(*given, **named):
            self.parses += 1
            return decode(*given, **named)

        monkeypatch.setattr(s, "decode", counted)

    async def compare(self, xml, peer=None, body_format=PLAIN_XML):
        expected, before = await self._read(self.slow, xml, peer or Peer(), body_format), self.parses
        assert await self._read(self.quick, xml, peer or Peer(), body_format) == expected, xml
        self.short_cuts += self.parses == before and isinstance(expected, tuple)
        return expected

    async def _read(self, wire, xml, peer, body_format):
        try:
            message, sender = await wire.read(xml, peer, body_format=body_format)
        except Refusal as refusal:
            return refusal.status
        return repr(message), message.invalid_parts, sender, sender.bare, getattr(wire._nonces, "last", None)


def rounds(usual):
    return pytest.mark.parametrize("rounds", [usual, pytest.param(20 * usual, marks=pytest.mark.long)])


@rounds(40)
@pytest.mark.parametrize("strict", [False, True])
async def test_a_shape_accepts_and_attributes_nothing_that_the_parser_would_not(rounds, strict, monkeypatch):
    dice, pair = random.Random(rounds + strict), Pair(monkeypatch, strict=strict, partial=True)
    for _ in range(rounds):
        xml = disguise(s.encode(dice.choice(MESSAGES), envelope=dice.random() < 0.8), dice)
        body_format = dice.choice(FORMATS)
        await pair.compare(xml, body_format=body_format)
        for _ in range(12):
            await pair.compare(vary(xml, dice), body_format=dice.choice([body_format] * 30 + FORMATS))
    assert pair.short_cuts > rounds


@rounds(12)
async def test_a_known_signature_passes_nothing_that_the_verifier_would_not(rounds, monkeypatch):
    dice, pair = random.Random(rounds), Pair(monkeypatch, pki.vtn(), verify=True, partial=True)
    parties = [pki.ven(), pki.ven(), pki.ven("another"), pki.foreign()]
    peers = [
        None,
        None,
        *(Peer(fingerprint=each.fingerprint, certificate=each.certificate) for each in parties),
    ]
    signers, verdicts = [Signer(each) for each in parties], set()
    for _ in range(rounds):
        xml = disguise(s.encode(dice.choice(MESSAGES)), dice)
        for _ in range(3):
            await pair.compare(first := signers[0].sign(xml))
        for _ in range(10):
            sent = datetime.now(UTC) + dice.choice([0, 0, 0, 0, -2, 2]) * SLOT
            try:
                signed = dice.choice(signers).sign(vary(xml, dice), now=sent)
            except (SignatureError, etree.XMLSyntaxError):
                continue
            verdict = await pair.compare(signed, dice.choice(peers))
            verdicts.add(verdict if isinstance(verdict, int) else 200)
            await pair.compare(vary(signed, random.Random(dice.random())))  # its own: signatures differ
            # One part of a true message, such as its nonce or its certificate, in another true message
            ours, theirs = (list(LEAF.finditer(each)) for each in (signed, first))
            part = dice.randrange(min(len(ours), len(theirs)))
            await pair.compare(signed[: ours[part].start()] + theirs[part][0] + signed[ours[part].end() :])
    assert pair.short_cuts > rounds and verdicts >= {200, 403}


@pytest.mark.parametrize("message", MESSAGES)
async def test_no_text_of_a_known_signed_message_can_be_changed(message, monkeypatch):
    pair, signer = Pair(monkeypatch, pki.vtn(), verify=True), Signer(pki.ven())
    for _ in range(3):
        await pair.compare(signed := signer.sign(s.encode(message)))
    assert pair.short_cuts == 1
    for leaf in LEAF.finditer(signed):
        at = leaf.end(2) - 8 if len(leaf[2]) > 20 else leaf.start(2)
        other = b"2" if signed[at : at + 1] == b"1" else b"1"
        assert await pair.compare(signed[:at] + other + signed[at + 1 :]) == 403, leaf[1]


async def test_a_known_signed_message_is_still_accepted_only_once():
    wire, signer = Wire(pki.vtn(), verify=True), Signer(pki.ven())
    for _ in range(4):
        await wire.read(signed := signer.sign(s.encode(MESSAGES[0])), Peer())
        with pytest.raises(Refusal, match="used before"):
            await wire.read(signed, Peer())
