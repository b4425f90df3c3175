"""Mutual TLS on real sockets: suites, refusals and their explanations, and proxies."""

import asyncio
import base64
import socket
import ssl
import subprocess
import time
from datetime import timedelta
from urllib.parse import quote

import pki
import pytest
from cryptography.hazmat.primitives.serialization import Encoding
from exchanges import POLL, REPLY, connection, exchange, plain_context, read_reply, request, until
from ports import free_port
from reference import system_program

from negawatt.certs import Credentials, fingerprint
from negawatt.schemas import Response
from negawatt.transport import TransportError, TrustedProxy, Wire

RSA_SUITE, ECC_SUITE = "AES128-SHA256", "ECDHE-ECDSA-AES128-SHA256"


async def negotiated(endpoint, ciphers=None):
    async with connection(endpoint.port, plain_context(pki.vtn().ca, pki.ven(), ciphers)) as (reader, writer):
        writer.write(request())
        assert (await read_reply(reader)).status == 200
        tls = writer.get_extra_info("ssl_object")
        return tls.version(), tls.cipher()[0], fingerprint(tls.getpeercert(True))


@pytest.fixture
def tls_server(stack):
    """A server that owes nothing to Credentials, and records what it is sent."""

    async def start(own, ciphers=None):
        context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
        context.load_cert_chain(own.cert, own.key)
        if ciphers:
            context.maximum_version = ssl.TLSVersion.TLSv1_2
            context.set_ciphers(ciphers)

        async def answer(reader, writer):
            await reader.read(65536)
            writer.write(b"HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n")
            writer.close()

        server = await stack.enter_async_context(
            await asyncio.start_server(answer, "127.0.0.1", 0, ssl=context)
        )
        return f"https://127.0.0.1:{server.sockets[0].getsockname()[1]}"

    return start


@pytest.mark.parametrize("certification", [False, True])
async def test_field_fault_26_one_server_has_both_mandated_suites(serve, certification):
    vtn = pki.vtn(certification)
    endpoint = await serve(vtn)
    assert await negotiated(endpoint, RSA_SUITE) == ("TLSv1.2", RSA_SUITE, vtn.fingerprint)
    assert await negotiated(endpoint, ECC_SUITE) == ("TLSv1.2", ECC_SUITE, vtn.alternate.fingerprint)


@pytest.mark.parametrize(("suite", "key"), [(RSA_SUITE, "rsa"), (ECC_SUITE, "ec")])
async def test_field_fault_26_the_client_reaches_a_strict_server(tls_server, client, suite, key):
    url = await tls_server(pki.vtn() if key == "rsa" else pki.vtn().alternate, suite)
    assert await client(pki.ven()).send(url, POLL) is None


async def test_modern_suites_come_first_except_for_certification(serve):
    modern, strict = await serve(pki.vtn()), await serve(pki.vtn(True))
    assert (await negotiated(modern))[0] == "TLSv1.3"
    assert "GCM" in (await negotiated(modern, f"{RSA_SUITE}:ECDHE+AESGCM"))[1]
    assert (await negotiated(strict))[:2] == ("TLSv1.2", ECC_SUITE)
    assert (await negotiated(strict, f"ECDHE+AESGCM:{RSA_SUITE}"))[1] == RSA_SUITE
    offered = pki.vtn(True).client_context()
    assert offered.maximum_version == ssl.TLSVersion.TLSv1_2
    assert [each["name"] for each in offered.get_ciphers() if each["protocol"] != "TLSv1.3"] == [
        ECC_SUITE,
        RSA_SUITE,
    ]


async def test_large_messages_cross_tls_both_ways(serve, client):
    async def echo(message, peer):
        return message

    large = Response(ven_id="v" * 900_000)
    assert await client(pki.ven()).send((await serve(pki.vtn(), handler=echo)).url, large) == large


@pytest.mark.parametrize("ciphers", [None, ECC_SUITE], ids=["TLS 1.3", "TLS 1.2"])
@pytest.mark.parametrize(
    ("own", "words"),
    [
        (lambda: None, "sent no certificate"),
        (pki.foreign, "CA that is not trusted"),
        (pki.expired, "has expired"),
    ],
    ids=["none", "foreign", "expired"],
)
async def test_the_server_refuses_and_logs_why(serve, caplog, own, words, ciphers):
    endpoint = await serve(pki.vtn())
    with pytest.raises(ssl.SSLError, match="ALERT"):
        await exchange(endpoint.port, request(), plain_context(pki.vtn().ca, own(), ciphers))
    assert (words in caplog.text, endpoint.statuses, endpoint.handler.calls) == (True, {0: 1}, [])


async def test_the_server_explains_no_common_cipher_and_plain_http(serve, client, caplog):
    endpoint = await serve(pki.vtn(True))
    with pytest.raises(ssl.SSLError):
        await negotiated(endpoint, "ECDHE+AESGCM")
    with pytest.raises(TransportError, match="use https://"):
        await client().send(endpoint.url.replace("https", "http"), POLL)
    assert "no cipher suite in common" in caplog.text
    assert "plain HTTP to a TLS port" in caplog.text


async def test_field_fault_26_the_client_explains_each_failure(serve, client, tls_server, monkeypatch):
    url, plain = (await serve(pki.vtn())).url, (await serve()).url
    own = pki.ven()
    resolve = socket.getaddrinfo
    monkeypatch.setattr(
        socket, "getaddrinfo", lambda host, *rest, **more: resolve("127.0.0.1", *rest, **more)
    )
    for credentials, target, words in [
        (pki.foreign(), url, "does not trust the CA that issued our certificate"),
        (own, await tls_server(pki.foreign()), "comes from a CA that is not trusted here"),
        (own, url.replace("127.0.0.1", "vtn.example"), "not for the host name"),
        (own, await tls_server(pki.expired()), "peer's certificate, or that of its CA, has expired"),
        (pki.expired(), url, r"expired\.pem: the certificate of 'expired' expired on"),
        (pki.vtn(True), await tls_server(own, "ECDHE+AESGCM"), "no cipher suite in common"),
        (own, plain.replace("http", "https"), "does not speak TLS"),
    ]:
        with pytest.raises(TransportError, match=words):
            await client(credentials).send(target, POLL)


async def test_a_certificate_that_expires_on_an_open_connection(serve, client, monkeypatch):
    brief = pki.authority().issue("brief", key="ec", valid_for=timedelta(hours=1), replace=True)
    vtn, ven = await serve(pki.vtn()), await serve(brief)
    pusher = client(pki.vtn())
    async with connection(vtn.port, plain_context(brief.ca, brief)) as (reader, writer):
        writer.write(request())
        assert (await read_reply(reader)).status == 200
        assert await pusher.send(ven.url, POLL) == REPLY
        real = time.time
        monkeypatch.setattr(time, "time", lambda: real() + 7200)
        writer.write(request())
        reply = await read_reply(reader)
        assert (reply.status, b"expired" in reply.body, await reader.read()) == (403, True, b"")
        with pytest.raises(TransportError, match=r"nothing was sent.*expired"):
            await pusher.send(ven.url, POLL)
    assert len(vtn.handler.calls) == len(ven.handler.calls) == 1


async def test_a_push_goes_to_the_pinned_certificate_only(serve, client, monkeypatch):
    ven = await serve(pki.ven())
    resolve = socket.getaddrinfo
    monkeypatch.setattr(
        socket, "getaddrinfo", lambda host, *rest, **more: resolve("127.0.0.1", *rest, **more)
    )
    url, pusher = ven.url.replace("127.0.0.1", "device.example"), client(pki.vtn())
    assert await pusher.send(url, POLL, fingerprint=pki.ven().fingerprint) == REPLY
    with pytest.raises(TransportError, match="not the expected"):
        await pusher.send(url, POLL, fingerprint=pki.ven("other").fingerprint)
    [(_, peer)] = ven.handler.calls
    assert (peer.fingerprint, peer.is_host("localhost"), peer.is_host("vtn.example")) == (
        pki.vtn().fingerprint,
        True,
        False,
    )


async def test_credentials_are_renewed_with_no_restart(serve, client):
    endpoint, sender = await serve(pki.ven()), client(pki.ven())
    await sender.send(endpoint.url, POLL)
    endpoint.credentials = sender.credentials = pki.ven("other")
    assert (await negotiated(endpoint))[2] == pki.ven("other").fingerprint
    await sender.send(endpoint.url, POLL)
    assert endpoint.handler.calls[-1][1].fingerprint == pki.ven("other").fingerprint


def as_nginx(credentials):
    return quote(credentials.cert.read_text())


def as_rfc_9440(credentials):
    return f":{base64.b64encode(credentials.certificate.public_bytes(Encoding.DER)).decode()}:"


@pytest.mark.parametrize("form", [as_nginx, as_rfc_9440])
async def test_field_fault_25_a_trusted_proxy_passes_on_each_clients_certificate(serve, form):
    endpoint = await serve(proxy=TrustedProxy(["127.0.0.1"]))
    async with connection(endpoint.port) as (reader, writer):
        for name in ("ven", "other"):
            writer.write(request(x_client_cert=form(pki.ven(name)), x_forwarded_for="made.up, 192.0.2.7"))
            assert (await read_reply(reader)).status == 200
    assert [(peer.fingerprint, peer.address) for _, peer in endpoint.handler.calls] == [
        (pki.ven(name).fingerprint, "192.0.2.7") for name in ("ven", "other")
    ]


async def test_nobody_else_can_pass_on_a_certificate(serve):
    header = request(x_client_cert=as_nginx(pki.ven()))
    behind = await serve(proxy=TrustedProxy(["127.0.0.2"]))
    direct = await serve(pki.vtn())
    replies = [
        await exchange(behind.port, header),
        await exchange(behind.port, request(x_forwarded_for="127.0.0.2")),
        await exchange(direct.port, header, pki.ven("other").client_context()),
    ]
    assert [reply.status for reply in replies] == [403] * 3
    assert behind.handler.calls == direct.handler.calls == []
    with pytest.raises(ValueError, match="pose as any VEN"):
        TrustedProxy(["0.0.0.0/0"])


async def test_what_a_proxy_passes_on_is_checked(serve):
    endpoint = await serve(pki.vtn(), insecure_http=True, proxy=TrustedProxy(["127.0.0.1"]))
    good = as_nginx(pki.ven())
    for value in (None, "junk", as_nginx(pki.expired()), as_nginx(pki.foreign()), f"{good},{good}"):
        assert (await exchange(endpoint.port, request(x_client_cert=value))).status == 403
    assert not endpoint.handler.calls


async def test_behind_nginx(serve, client, tmp_path):
    nginx = system_program("nginx")
    endpoint, vtn = await serve(proxy=TrustedProxy(["127.0.0.1"])), pki.vtn()
    port = free_port()
    folders = "".join(
        f"{each}_temp_path {tmp_path};" for each in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    )
    (tmp_path / "nginx.conf").write_text(f"""
        daemon off; master_process off; pid {tmp_path}/pid; events {{}}
        http {{ access_log off; {folders} server {{
            listen 127.0.0.1:{port} ssl; ssl_certificate {vtn.cert}; ssl_certificate_key {vtn.key};
            ssl_client_certificate {vtn.ca}; ssl_verify_client on;
            proxy_set_header X-Client-Cert $ssl_client_escaped_cert;
            location / {{ proxy_pass {endpoint.url}; }}
        }} }}""")
    with subprocess.Popen([nginx, "-e", "stderr", "-c", tmp_path / "nginx.conf"]) as process:
        try:
            await until((tmp_path / "pid").exists)
            assert await client(pki.ven()).send(f"https://127.0.0.1:{port}", POLL) == REPLY
        finally:
            process.kill()
    assert endpoint.handler.calls[0][1].fingerprint == pki.ven().fingerprint


def openssl_chain(folder):
    """A certificate below an intermediate below our CA, with an encrypted key, all made by openssl."""
    openssl = system_program("openssl")
    for name, issuer, extension in [
        ("middle", pki.directory() / "ca", "basicConstraints=critical,CA:TRUE"),
        ("leaf", folder / "middle", "subjectAltName=IP:127.0.0.1"),
    ]:
        command = f"req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-384 -subj /CN={name} -days 90"
        passwords = "-passin pass:word -passout pass:word"
        files = f"-keyout {name}.key -out {name}.pem -CA {issuer}.pem -CAkey {issuer}.key"
        arguments = f"{command} {passwords} {files} -addext {extension}".split()
        subprocess.run([openssl, *arguments], cwd=folder, check=True, capture_output=True)
    (folder / "chain.pem").write_text((folder / "leaf.pem").read_text() + (folder / "middle.pem").read_text())
    return [
        Credentials(folder / each, folder / "leaf.key", pki.vtn().ca, password="word")
        for each in ("chain.pem", "leaf.pem")
    ]


async def test_field_fault_26_intermediates_are_sent_in_tls_and_in_signatures(serve, client, tmp_path):
    chained, alone = openssl_chain(tmp_path)
    assert await client(chained).send((await serve(chained)).url, POLL) == REPLY
    with pytest.raises(TransportError, match="put any intermediates after our certificate"):
        await client(alone).send((await serve(pki.vtn())).url, POLL)
    url = (await serve(wire=Wire(pki.vtn(), verify=True))).url
    assert await client(wire=Wire(chained, sign=True)).send(url, POLL) == REPLY
    with pytest.raises(TransportError, match="leads to no trusted CA"):
        await client(wire=Wire(alone, sign=True)).send(url, POLL)
