"""What other stacks put on the wire, and that tolerating it weakens no signature."""

import logging

import pki
import pytest
from exchanges import POLL, REPLY, exchange, request
from messages import distribute, event

from negawatt.certs import Signer
from negawatt.schemas import CancelOpt, Poll, decode, encode
from negawatt.transport import Peer, Refusal, Wire

CAFE = encode(Poll(ven_id="café")).decode()
CANCEL = CancelOpt(request_id="r", opt_id="o", ven_id="v")
OPT_PATH = "/OpenADR2/Simple/2.0b/EiOpt"


@pytest.mark.parametrize(
    ("content_type", "codec", "quirks"),
    [
        ("text/xml", "utf-8", ["content-type"]),
        ("application/oadr+xml; charset=utf8", "utf-8", ["content-type"]),
        ("text/plain; charset=ISO-8859-1", "latin-1", ["content-type", "charset"]),
        ("application/xml; charset=ISO-8859-1", "utf-8", ["charset"]),
        ('application/xml;charset="Windows-1252"', "cp1252", ["charset"]),
        ("application/xml; charset=UTF-16", "utf-16", ["charset"]),
        ("application/xml", "utf-16", ["charset"]),
    ],
)
async def test_ordinary_types_and_charsets_are_read_unless_strict(serve, caplog, content_type, codec, quirks):
    caplog.set_level(logging.INFO, "negawatt.transport")
    endpoint, data = await serve(), request(CAFE.encode(codec), content_type=content_type)
    assert [(await exchange(endpoint.port, data)).status for _ in range(2)] == [200, 200]
    assert endpoint.handler.calls[0][0].ven_id == "café"
    assert [line.rpartition(" ")[2] for line in caplog.messages] == quirks
    assert (await exchange((await serve(wire=Wire(strict=True))).port, data)).status == 406


@pytest.mark.parametrize(
    ("charset", "codec"), [("utf-16", "utf-16"), ("utf-7", "utf-7"), ("rot13", "latin-1")]
)
async def test_no_charset_hides_a_dtd(serve, charset, codec):
    body = CAFE.replace("?>", '?><!DOCTYPE a [<!ENTITY e "x">]>').encode(codec).replace(b"<!D", b"+ADw-!D")
    assert (
        await exchange((await serve()).port, request(body, content_type=f"text/xml; charset={charset}"))
    ).status == 406


@pytest.mark.parametrize(
    ("settings", "wrapped"), [({}, False), ({"strict": True}, True), ({"sign": True}, True)]
)
async def test_a_bare_request_gets_a_bare_reply_unless_strict_or_signed(serve, settings, wrapped):
    port = (await serve(wire=Wire(pki.vtn(), **settings))).port
    reply = await exchange(port, request(encode(POLL, envelope=False)))
    assert (decode(reply.body, strict=True), b"oadrPayload" in reply.body) == (REPLY, wrapped)
    assert b"oadrPayload" in (await exchange(port, request())).body


def out_of_order(xml):
    return xml.replace(
        b"<ei:optID>o</ei:optID><ei:venID>v</ei:venID>", b"<ei:venID>v</ei:venID><ei:optID>o</ei:optID>"
    )


async def test_a_signature_covers_the_message_as_it_was_sent_not_as_repaired(serve):
    endpoint, signer = await serve(wire=Wire(pki.vtn(), verify=True)), Signer(pki.ven())
    for body, status in [
        (signer.sign(out_of_order(encode(CANCEL))), 200),
        (out_of_order(signer.sign(encode(CANCEL))), 403),
        (encode(CANCEL, envelope=False), 403),
    ]:
        assert (await exchange(endpoint.port, request(body, path=OPT_PATH))).status == status
    assert [message for message, _ in endpoint.handler.calls] == [CANCEL]


async def test_only_a_wire_that_asks_gets_a_message_with_invalid_parts():
    xml = encode(distribute(event(event_id="bad"), event())).replace(b">level<", b">loud<", 1)
    message, _ = await Wire(partial=True).read(xml, Peer())
    assert (message.events, [part.event_id for part in message.invalid_parts]) == ((event(),), ["bad"])
    for wire in (Wire(), Wire(partial=True, strict=True)):
        with pytest.raises(Refusal, match="loud"):
            await wire.read(xml, Peer())
