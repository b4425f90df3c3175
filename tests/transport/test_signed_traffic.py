"""Signatures on the wire: who may sign, replays, and openleadr."""

import pki
import pytest
from exchanges import POLL, REPLY, exchange, request
from lxml import etree
from openleadr import OpenADRClient, OpenADRServer, messaging
from ports import free_port

from negawatt.certs import Signer
from negawatt.schemas import Response, encode
from negawatt.transport import Peer, TransportError, Wire


def signing(credentials, **options):
    return Wire(credentials, sign=True, verify=True, **options)


@pytest.mark.parametrize("tls", [False, True])
@pytest.mark.parametrize("sign", [False, True])
async def test_field_fault_25_tls_signing_and_verifying_are_separate(serve, client, sent_messages, tls, sign):
    endpoint = await serve(pki.vtn() if tls else None, wire=Wire(pki.vtn(), verify=sign))
    assert (
        await client(pki.ven() if tls else None, wire=Wire(pki.ven(), sign=sign)).send(endpoint.url, POLL)
        == REPLY
    )
    assert [b"Signature" in xml for xml in sent_messages] == [sign, False]
    assert endpoint.handler.calls[0][1].fingerprint == (pki.ven().fingerprint if tls or sign else None)


@pytest.mark.parametrize("certification", [False, True])
async def test_signed_both_ways_whichever_certificate_tls_chose(serve, client, certification):
    endpoint = await serve(pki.vtn(certification), wire=signing(pki.vtn(certification)))
    sender = client(pki.ven(), wire=signing(pki.ven()))
    assert [await sender.send(endpoint.url, POLL) for _ in range(2)] == [REPLY] * 2


async def test_a_party_that_does_not_verify_reads_signed_messages(serve, client):
    endpoint = await serve(wire=Wire(strict=True))
    assert await client(wire=Wire(pki.ven(), sign=True)).send(endpoint.url, POLL) == REPLY


async def test_unsigned_changed_replayed_and_borrowed_messages_are_refused(serve):
    endpoint = await serve(pki.vtn(), wire=signing(pki.vtn()))
    good = Signer(pki.ven()).sign(encode(POLL))
    assert (await exchange(endpoint.port, request(good), pki.ven().client_context())).status == 200
    for body, words in [
        (good, b"nonce has been used"),
        (encode(POLL), b"not signed"),
        (good.replace(b"ven-1", b"ven-2"), b"changed after signing"),
        (Signer(pki.ven("other")).sign(encode(POLL)), b"sign with the TLS certificate"),
        (Signer(pki.foreign("ven")).sign(encode(POLL)), b"no trusted CA"),
        (Signer(pki.expired()).sign(encode(POLL)), b"expired"),
    ]:
        reply = await exchange(endpoint.port, request(body), pki.ven().client_context())
        assert (reply.status, words in reply.body) == (403, True), reply.body
    assert len(endpoint.handler.calls) == 1


async def test_nodes_that_share_a_nonce_store_refuse_each_others_replays(serve):
    class Shared(set):
        async def claim(self, key, expires):
            return not (key in self or self.add(key))

    nonces = Shared()
    nodes = [await serve(wire=signing(pki.vtn(), nonces=nonces)) for _ in range(2)]
    data = request(Signer(pki.ven()).sign(encode(POLL)))
    assert [(await exchange(node.port, data)).status for node in nodes] == [200, 403]


async def test_a_broken_nonce_store_lets_nothing_through(serve):
    class Broken:
        async def claim(self, key, expires):
            raise ConnectionError

    endpoint = await serve(wire=signing(pki.vtn(), nonces=Broken()))
    assert (await exchange(endpoint.port, request(Signer(pki.ven()).sign(encode(POLL))))).status == 500
    assert not endpoint.handler.calls


async def test_a_reply_must_be_signed_by_the_party_called(serve, client):
    sender = client(wire=signing(pki.ven()))
    with pytest.raises(TransportError, match="not signed"):
        await sender.send((await serve()).url, POLL)
    url = (await serve(wire=signing(pki.ven("other")))).url
    with pytest.raises(TransportError, match="not the party that was called"):
        await sender.send(url, POLL, fingerprint=pki.vtn().fingerprint)


def test_signing_and_verifying_need_credentials():
    for setting in ("sign", "verify"):
        with pytest.raises(ValueError, match="credentials"):
            Wire(**{setting: True})


@pytest.mark.parametrize("kind", ["rsa", "ec"])
async def test_field_fault_28_openleadr_and_we_verify_each_other(kind):
    own = pki.vtn() if kind == "rsa" else pki.ven()
    ours = messaging.validate_xml_schema(signing(own).write(POLL, Peer()))
    messaging.validate_xml_signature(ours, cert_fingerprint=own.fingerprint)
    ours.find(".//{*}venID").text = "changed"
    with pytest.raises(Exception, match="Digest mismatch"):
        messaging.validate_xml_signature(etree.fromstring(etree.tostring(ours)))
    theirs = messaging.create_message(
        "oadrPoll", cert=own.cert.read_bytes(), key=own.key.read_bytes(), ven_id="ven-1"
    )
    message, peer = await signing(pki.vtn()).read(theirs.encode(), Peer())
    assert (message, peer.fingerprint) == (POLL, own.fingerprint)


async def test_openleadrs_client_polls_us_signed_over_tls(serve):
    endpoint, own = await serve(pki.vtn(), wire=signing(pki.vtn())), pki.ven()
    theirs = OpenADRClient(
        "ven",
        f"{endpoint.url}/OpenADR2/Simple/2.0b",
        cert=str(own.cert),
        key=str(own.key),
        ca_file=str(own.ca),
        vtn_fingerprint=pki.vtn().fingerprint,
        ven_id="ven-1",
        show_fingerprint=False,
    )
    try:
        kind, reply = await theirs.poll()
    finally:
        await theirs.client_session.close()
    assert (kind, reply["response"]["response_code"]) == ("oadrResponse", 200)
    assert [(message, peer.fingerprint) for message, peer in endpoint.handler.calls] == [
        (POLL, own.fingerprint)
    ]


async def test_we_poll_openleadrs_server_signed_over_tls(client):
    vtn, own = pki.vtn(), pki.ven()
    port = free_port()
    theirs = OpenADRServer(
        "VTN",
        cert=str(vtn.cert),
        key=str(vtn.key),
        http_cert=str(vtn.cert),
        http_key=str(vtn.key),
        http_ca_file=str(vtn.ca),
        http_host="127.0.0.1",
        http_port=port,
        show_fingerprint=False,
        ven_lookup=lambda ven_id: {"ven_id": ven_id, "fingerprint": own.fingerprint, "registration_id": "r"},
    )
    await theirs.run()
    try:
        reply = await client(own, wire=signing(own)).send(f"https://127.0.0.1:{port}", POLL)
    finally:
        await theirs.stop()
    assert (type(reply), reply.outcome.code) == (Response, 200)
