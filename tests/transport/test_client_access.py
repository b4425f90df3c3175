"""Outgoing proxies, Basic and bearer authentication, and HTTPS with no client certificate."""

import asyncio
import base64
import contextlib
import ssl
import traceback
from types import SimpleNamespace

import pki
import pytest
from aiohttp import web
from exchanges import POLL, REPLY

from negawatt.schemas import Outcome, Response, encode
from negawatt.transport import AddressPolicy, Trace, TransportError, Wire

PROXY_LOGIN = "Basic " + base64.b64encode(b"gate:p@ss word").decode()


@pytest.fixture(autouse=True)
def no_proxy_of_the_machine(monkeypatch):
    for name in ("http_proxy", "https_proxy", "no_proxy"):
        monkeypatch.delenv(name, raising=False)
        monkeypatch.delenv(name.upper(), raising=False)


@pytest.fixture
async def proxy(stack):
    """A forward proxy that wants a login, and reaches loopback only. `heads` has what it was sent."""
    heads = []

    async def pipe(reader, writer):
        with contextlib.closing(writer), contextlib.suppress(ConnectionError):
            while data := await reader.read(65536):
                writer.write(data)

    async def relay(reader, writer):
        heads.append(head := (await reader.readuntil(b"\r\n\r\n")).decode())
        if f"Proxy-Authorization: {PROXY_LOGIN}" not in head:
            writer.write(b"HTTP/1.1 407 No\r\nContent-Length: 0\r\n\r\n")
            return writer.close()
        method, target, _ = head.split(" ", 2)
        far_reader, far_writer = await asyncio.open_connection(
            "127.0.0.1", target.split(":")[-1].split("/")[0]
        )
        if method == "CONNECT":
            writer.write(b"HTTP/1.1 200 OK\r\n\r\n")
        else:
            far_writer.write(head.encode())
        await asyncio.gather(pipe(reader, far_writer), pipe(far_reader, writer))

    server = await asyncio.start_server(relay, "127.0.0.1", 0)
    stack.callback(server.close)
    address = f"127.0.0.1:{server.sockets[0].getsockname()[1]}"
    return SimpleNamespace(url=f"http://gate:p%40ss%20word@{address}", address=address, heads=heads)


@pytest.fixture
async def utility(stack):
    """A VTN on TLS that asks for no certificate. It answers with `reply(headers)`."""
    found = SimpleNamespace(headers=[], reply=lambda headers: web.Response(body=encode(REPLY)))

    async def answer(request):
        found.headers.append(request.headers)
        return found.reply(request.headers)

    app, context = web.Application(), ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    app.router.add_post("/{rest:.*}", answer)
    context.load_cert_chain(pki.vtn().cert, pki.vtn().key)
    await (runner := web.AppRunner(app, shutdown_timeout=0.1)).setup()
    stack.push_async_callback(runner.cleanup)
    await web.TCPSite(runner, "127.0.0.1", 0, ssl_context=context).start()
    found.url = f"https://127.0.0.1:{runner.addresses[0][1]}"
    return found


@pytest.mark.parametrize(
    ("login", "header"),
    [
        ({}, None),
        ({"basic_auth": ("site", "pä:ss")}, "Basic c2l0ZTpww6Q6c3M="),
        ({"bearer_token": "t.k"}, "Bearer t.k"),
    ],
)
async def test_https_with_no_certificate_and_with_a_login(utility, client, login, header):
    assert await client(ca=pki.vtn().ca, **login).send(utility.url, POLL) == REPLY
    assert utility.headers[0].get("Authorization") == header


async def test_the_server_is_still_verified_before_a_secret_is_sent(utility, client):
    with pytest.raises(TransportError, match="not trusted here"):
        await client(bearer_token="t").send(utility.url, POLL)
    assert not utility.headers


async def test_mutual_tls_and_plain_http_pass_through_a_proxy(serve, client, proxy):
    secure, plain = await serve(pki.vtn()), await serve()
    http = client(pki.ven(), insecure_http=True, http_proxy=proxy.url)
    assert [await http.send(url, POLL) for url in (secure.url, secure.url, plain.url)] == [REPLY] * 3
    assert [head.split()[0] for head in proxy.heads] == ["CONNECT", "POST"]
    assert secure.handler.calls[0][1].fingerprint == pki.ven().fingerprint


async def test_the_proxy_and_the_server_each_get_only_their_own_secret(utility, client, proxy):
    await client(ca=pki.vtn().ca, bearer_token="for-the-vtn", http_proxy=proxy.url).send(utility.url, POLL)
    assert "for-the-vtn" not in proxy.heads[0]
    assert "Proxy-Authorization" not in utility.headers[0]


@pytest.mark.parametrize(
    ("exempt", "options", "used"),
    [
        ("example.com", {}, True),
        ("example.com, 127.0.0.1", {}, False),
        ("127.0.0.0/8", {}, False),
        ("", {"http_proxy": ""}, False),
        ("", {"policy": AddressPolicy(allow=["127.0.0.1"])}, False),
    ],
)
async def test_the_environment_names_the_proxy(serve, client, proxy, monkeypatch, exempt, options, used):
    monkeypatch.setenv("HTTPS_PROXY", proxy.url)
    monkeypatch.setenv("NO_PROXY", exempt)
    assert await client(pki.ven(), **options).send((await serve(pki.vtn())).url, POLL) == REPLY
    assert bool(proxy.heads) == used


async def test_a_proxy_that_refuses_is_named_and_its_password_is_not(utility, client, proxy):
    http = client(http_proxy=f"http://gate:hunter2@{proxy.address}")
    with pytest.raises(TransportError, match="the proxy answered HTTP 407") as caught:
        await http.send(utility.url, POLL)
    assert (caught.value.retryable, caught.value.__cause__) == (False, None)
    assert "hunter2" not in "".join(traceback.format_exception(caught.value, limit=0))


@pytest.mark.parametrize("status", [200, 401])
@pytest.mark.parametrize("as_message", [False, True])
async def test_a_secret_that_the_server_echoes_reaches_no_error_or_trace(
    utility, client, tmp_path, status, as_message
):
    def echo(headers):
        words = f"who is {headers['Authorization']}?"
        body = (
            encode(Response(outcome=Outcome(code=463, description=words))) if as_message else words.encode()
        )
        return web.Response(status=status, body=body)

    utility.reply, wire = echo, Wire(trace=Trace(tmp_path / "trace"))
    try:
        shown = repr(
            await client(wire=wire, ca=pki.vtn().ca, bearer_token="a&b-token").send(utility.url, POLL)
        )
    except TransportError as error:
        shown = f"{error} {error.reply}"
    shown += (tmp_path / "trace").read_text()
    assert "who is Bearer [secret]?" in shown
    assert "b-token" not in shown


@pytest.mark.parametrize(
    "echo",
    [
        """<![CDATA[sesame"&'/<ü]]>""",
        "sesame&quot;&amp;&apos;/&lt;ü",
        "sesame&#34;&#38;&#x27;&#x2F;&#60;&#252;",
        "sesame%22%26%27%2F%3C%C3%BC",
        r"sesame\"\u0026'\/\u003c\u00fc",
    ],
)
async def test_an_echoed_secret_is_hidden_however_it_is_escaped(utility, client, tmp_path, echo):
    body = encode(Response(outcome=Outcome(code=463, description="bad ECHO"))).replace(b"ECHO", echo.encode())
    utility.reply, wire = lambda headers: web.Response(body=body), Wire(trace=Trace(tmp_path / "trace"))
    login = ("shop", """sesame"&'/<ü""")
    reply = await client(wire=wire, ca=pki.vtn().ca, basic_auth=login).send(utility.url, POLL)
    assert reply.outcome.description == "bad [secret]"
    assert "sesame" not in (tmp_path / "trace").read_text()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"bearer_token": "hunter2\r\nX: 1"}, "printable ASCII"),
        ({"basic_auth": ("a:b", "hunter2")}, "colon"),
        ({"basic_auth": "a:hunter2"}, "a pair"),
        ({"basic_auth": ("a", "hunter2"), "bearer_token": "t"}, "not both"),
        ({"http_proxy": "socks5://a:hunter2@127.0.0.1"}, "not the URL of an HTTP proxy"),
        ({"http_proxy": "http://a:hunter2/x@127.0.0.1"}, "percent-encode"),
        ({"http_proxy": "127.0.0.1:1", "policy": AddressPolicy()}, "address policy"),
    ],
)
def test_a_bad_setting_is_named_without_its_secret(client, options, cause):
    with pytest.raises(ValueError, match=cause) as caught:
        client(**options)
    assert "hunter2" not in str(caught.value)


@pytest.mark.parametrize(
    "url", ["https://a:hunter2@localhost", "htps://a:hunter2@localhost", "a:hunter2@localhost"]
)
def test_a_password_in_a_url_is_not_quoted(client, url):
    with pytest.raises(ValueError, match="URL") as caught:
        client().check_url(url)
    assert "hunter2" not in str(caught.value)
