"""What a client sees of the server, stand-alone and mounted in an aiohttp application."""

import asyncio
import gzip
import logging
import socket
import zlib
from datetime import timedelta

import pki
import pytest
from aiohttp import web
from exchanges import POLL, POLL_PATH, REPLY, Recorder, connection, exchange, read_reply, request, until
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from negawatt.schemas import Profile, RequestEvent, Response, Service, decode, encode
from negawatt.transport import HttpEndpoint, Limits, Refusal, Wire

XML = encode(POLL)


@pytest.fixture(params=["stand-alone", "mounted"])
def either(request, serve, stack):
    async def start(*, handler=None, limits=None, **options):
        handler, wire = handler or Recorder(), Wire(limits=limits)
        if request.param == "stand-alone":
            return (await serve(handler=handler, wire=wire, **options)).port, handler
        app = web.Application()
        HttpEndpoint(handler, wire, insecure_http=True, **options).mount(app)
        return await run(app, stack), handler

    return start


async def run(app, stack, context=None):
    runner = web.AppRunner(app, shutdown_timeout=0.1, lingering_time=0.05)
    await runner.setup()
    stack.push_async_callback(runner.cleanup)
    await web.TCPSite(runner, "127.0.0.1", 0, ssl_context=context).start()
    return runner.addresses[0][1]


async def test_field_fault_08_a_reply_has_its_type_and_length_and_is_not_chunked(either):
    port, handler = await either()
    reply = await exchange(port, request())
    assert (reply.status, reply.headers["content-type"]) == (200, "application/xml")
    assert "transfer-encoding" not in reply.headers
    assert decode(reply.body) == REPLY
    assert [(message, peer.address, peer.fingerprint) for message, peer in handler.calls] == [
        (POLL, "127.0.0.1", None)
    ]


async def test_no_reply_is_an_empty_200(either):
    port, _ = await either(handler=Recorder(None))
    reply = await exchange(port, request())
    assert (reply.status, reply.headers["content-length"]) == (200, "0")


REFUSED = {
    "GET": (request(b"", method="GET"), 501),
    "PUT": (request(method="PUT"), 501),
    "unknown service": (request(path="/OpenADR2/Simple/2.0b/EiQuote"), 404),
    "wrong case": (request(path=POLL_PATH.replace("OadrPoll", "oadrPoll")), 404),
    "no 2.0a poll": (request(path="/OpenADR2/Simple/OadrPoll"), 404),
    "wrong service": (request(path="/OpenADR2/Simple/2.0b/EiOpt"), 404),
    "JSON": (request(content_type="application/json"), 406),
    "no type": (request(content_type=None), 406),
    "other charset": (request(content_type="application/xml; charset=utf-16"), 406),
    "empty": (request(b""), 406),
    "malformed": (request(XML[:-9]), 406),
    "invalid": (request(XML.replace(b"venID", b"venId")), 406),
    "DTD": (request(b'<!DOCTYPE a [<!ENTITY e "x">]><a>&e;</a>'), 406),
    "no length": (request(b"", content_length=None), 411),
    "text from a web page": (request(content_type="text/plain", origin="https://example.com"), 406),
    "announced too large": (request(content_length=10**9), 413),
    "too large inflated": (request(gzip.compress(b" " * 9_000_000), content_encoding="gzip"), 413),
    "too deep": (request(b"<a>" * 100 + b"</a>" * 100), 413),
}


@pytest.mark.parametrize(("data", "status"), REFUSED.values(), ids=REFUSED)
async def test_a_bad_request_gets_its_status_and_the_server_goes_on(either, data, status):
    port, handler = await either()
    reply = await exchange(port, data)
    assert (reply.status, bool(reply.body), handler.calls) == (status, True, [])
    assert (await exchange(port, request())).status == 200


MALFORMED = {
    "not HTTP": (b"hello\r\n\r\n", 400),
    "no host": (request(host=None), 400),
    "two hosts": (request(Host="other"), 400),
    "two lengths": (request(**{"Content-Length": 5}), 400),
    "signed length": (request(content_length="+5"), 400),
    "length and chunks": (request(transfer_encoding="chunked"), 400),
    "space before colon": (request(**{"Transfer-Encoding ": "chunked"}), 400),
    "folded line": (request(x="a\r\n b"), 400),
    "bare line feed": (request(x="a\nTransfer-Encoding: chunked"), 400),
    "long head": (request(x="a" * 40_000), 431),
    "huge length": (request(content_length="9" * 5000), 413),
}


@pytest.mark.parametrize(("data", "status"), MALFORMED.values(), ids=MALFORMED)
async def test_doubtful_framing_ends_the_connection(serve, data, status):
    endpoint = await serve()
    async with connection(endpoint.port) as (reader, writer):
        writer.write(data + request())
        assert (await read_reply(reader)).status == status
        assert await reader.read() == b""
    assert not endpoint.handler.calls


@settings(max_examples=60, suppress_health_check=list(HealthCheck))
@given(cuts=st.lists(st.integers(0, 3 * len(request())), max_size=6))
async def test_pipelined_requests_are_answered_in_order_however_they_are_cut(serve, cuts):
    async def echo(message, peer):
        await asyncio.sleep(0)
        return Response(ven_id=message.ven_id)

    endpoint = await serve(handler=echo)
    data = b"".join(request(XML.replace(b"ven-1", b"ven-%d" % n)) for n in range(3))
    async with connection(endpoint.port) as (reader, writer):
        for start, end in zip([0, *sorted(cuts)], [*sorted(cuts), None], strict=True):
            writer.write(data[start:end])
            await asyncio.sleep(0)
        assert [decode((await read_reply(reader)).body).ven_id for _ in range(3)] == [
            "ven-0",
            "ven-1",
            "ven-2",
        ]


@pytest.mark.parametrize(
    "path",
    [
        "/site/OpenADR2/Simple/2.0b/OadrPoll",
        "/site/OpenADR2/Simple/2%2e0b/%4FadrPoll",
        "/site/OpenADR2/./Simple/x/../2.0b/OadrPoll",
        "http://localhost/site/OpenADR2/Simple/2.0b/OadrPoll",
    ],
)
async def test_equivalent_urls_are_accepted(either, path):
    port, _ = await either(prefix="site/")
    assert (
        await exchange(port, request(path=path, content_type="Application/XML; charset=UTF-8"))
    ).status == 200
    assert (await exchange(port, request())).status == 404


async def test_a_ven_serves_no_poll(either):
    port, _ = await either(services=[Service.EVENT])
    assert (await exchange(port, request())).status == 404


async def test_field_fault_05_2_0a_is_answered_in_2_0a(either):
    port, handler = await either()
    body = encode(RequestEvent(ven_id="old"), profile=Profile.A)
    reply = await exchange(port, request(body, path="/OpenADR2/Simple/EiEvent"))
    assert b"oadr-2.0a" in reply.body
    assert b"oadrPayload" not in reply.body
    assert handler.calls[0][1].profile is Profile.A


@pytest.mark.parametrize(
    ("accepted", "coding"),
    [
        ("gzip", "gzip"),
        ("deflate", "deflate"),
        ("gzip;q=0.2, deflate", "deflate"),
        ("br", None),
        ("gzip;q=0", None),
    ],
)
async def test_replies_are_compressed_as_asked(either, accepted, coding):
    port, _ = await either()
    reply = await exchange(port, request(accept_encoding=accepted))
    assert reply.headers.get("content-encoding") == coding
    assert (
        decode({"gzip": gzip.decompress, "deflate": zlib.decompress, None: bytes}[coding](reply.body))
        == REPLY
    )


async def test_compressed_requests_are_read(either):
    port, handler = await either()
    for coding, body in [("gzip", gzip.compress(XML)), ("deflate", zlib.compress(XML, wbits=-15))]:
        assert (await exchange(port, request(body, content_encoding=coding))).status == 200
    assert (await exchange(port, request(b"not gzip", content_encoding="gzip"))).status in (400, 406)
    assert [message for message, _ in handler.calls] == [POLL, POLL]


async def test_expect_100_continue(either):
    port, _ = await either()
    async with connection(port) as (reader, writer):
        writer.write(request(expect="100-continue")[: -len(XML)])
        assert (await read_reply(reader)).status == 100
        writer.write(XML)
        assert (await read_reply(reader)).status == 200


async def test_a_failing_handler_is_a_500_that_tells_the_peer_nothing(either, caplog):
    port, _ = await either(handler=Recorder(KeyError("secret")))
    reply = await exchange(port, request())
    assert (reply.status, b"secret" in reply.body, "secret" in caplog.text) == (500, False, True)


async def test_a_handler_can_refuse(either):
    port, _ = await either(handler=Recorder(Refusal(503, "no database", retry_after=timedelta(seconds=7))))
    reply = await exchange(port, request())
    assert (reply.status, reply.headers["retry-after"], reply.body) == (503, "7", b"no database\n")


async def test_too_many_items(either):
    port, _ = await either(limits=Limits(items=3))
    reply = await exchange(port, request())
    assert (reply.status, b"more than 3 elements" in reply.body) == (413, True)


async def test_the_rate_limit_is_per_ven_even_from_one_address(either):
    port, _ = await either(limits=Limits(rate=0.01, burst=timedelta(seconds=301)))
    replies = [await exchange(port, request()) for _ in range(4)]
    assert [reply.status for reply in replies] == [200, 200, 200, 503]
    assert 1 <= int(replies[3].headers["retry-after"]) <= 100
    assert (await exchange(port, request(XML.replace(b"ven-1", b"ven-2")))).status == 200


async def test_overload_is_a_503_and_passes(either):
    release, waiting = asyncio.Event(), []

    async def slow(message, peer):
        waiting.append(message)
        await release.wait()

    port, _ = await either(handler=slow, limits=Limits(in_flight=2))
    held = asyncio.gather(exchange(port, request()), exchange(port, request()))
    await until(lambda: len(waiting) == 2)
    reply = await exchange(port, request())
    assert (reply.status, "retry-after" in reply.headers, len(waiting)) == (503, True, 2)
    release.set()
    assert [each.status for each in [*await held, await exchange(port, request())]] == [200] * 3


async def test_a_stalled_body_is_dropped(either):
    port, handler = await either(limits=Limits(stall=timedelta(seconds=0.6)))
    assert (await exchange(port, request()[:-5])).status == 408
    assert not handler.calls


async def test_trickling_silent_and_idle_clients_are_dropped(serve):
    brief = timedelta(seconds=0.6)
    endpoint = await serve(wire=Wire(limits=Limits(stall=brief, idle=brief)))
    secure = await serve(pki.vtn(), wire=endpoint.wire)
    async with connection(endpoint.port) as (reader, writer), connection(secure.port) as (silent, _):
        answer = asyncio.ensure_future(read_reply(reader))
        writer.write(b"POST / HTTP/1.1\r\nx: ")
        await until(lambda: answer.done() or writer.write(b"a"))
        assert answer.result().status == 408
        await until(lambda: secure.connections == 0)
        assert await silent.read() == b""
    async with connection(endpoint.port) as (reader, writer):
        writer.write(request())
        await read_reply(reader)
        assert await asyncio.wait_for(reader.read(), 30) == b""


async def test_a_client_that_never_reads_is_dropped_and_costs_little(serve):
    handler = Recorder(Response(ven_id="v" * 1_000_000))
    endpoint = await serve(handler=handler, wire=Wire(limits=Limits(stall=timedelta(seconds=0.6))))
    with socket.create_connection(("127.0.0.1", endpoint.port)) as deaf:
        deaf.sendall(request() * 90)
        await until(lambda: handler.calls and endpoint.connections == 0)
    assert len(handler.calls) < 45


async def test_connections_and_half_sent_bodies_are_bounded(serve, stack):
    endpoint = await serve(wire=Wire(limits=Limits(connections=40, body_bytes=50_000)))
    links = [await stack.enter_async_context(connection(endpoint.port)) for _ in range(40)]
    await until(lambda: endpoint.connections == 40)
    with pytest.raises((ConnectionError, asyncio.IncompleteReadError)):
        await exchange(endpoint.port, request())
    for _, writer in links:
        writer.write(request(b" " * 50_000)[:-1])
    await until(lambda: endpoint.statuses[503] == 8)


async def test_stopping_answers_what_is_in_hand(serve):
    release = asyncio.Event()

    async def slow(message, peer):
        await release.wait()
        return REPLY

    endpoint = await serve(handler=slow)
    port = endpoint.port
    pending = asyncio.ensure_future(exchange(port, request()))
    await until(lambda: endpoint.in_flight)
    stopping = asyncio.ensure_future(endpoint.stop())
    await asyncio.sleep(0.01)
    with pytest.raises(ConnectionError):
        await exchange(port, request())
    release.set()
    assert decode((await pending).body) == REPLY
    await stopping


async def test_a_handler_finishes_though_its_client_has_gone(serve):
    release, finished = asyncio.Event(), []

    async def slow(message, peer):
        finished.append(await release.wait())

    endpoint = await serve(handler=slow)
    async with connection(endpoint.port) as (_, writer):
        writer.write(request())
        await until(lambda: endpoint.in_flight)
    await asyncio.sleep(0.01)
    release.set()
    await until(lambda: finished)


async def test_mounted_under_tls_the_certificate_reaches_the_handler(stack, client):
    handler, inner, app = Recorder(), web.Application(), web.Application()
    HttpEndpoint(handler, Wire()).mount(inner)
    app.add_subapp("/grid", inner)
    port = await run(app, stack, pki.vtn().server_context())
    assert await client(pki.ven()).send(f"https://127.0.0.1:{port}/grid", POLL) == REPLY
    assert handler.calls[0][1].fingerprint == pki.ven().fingerprint


async def test_mounted_without_tls_nobody_is_served_unless_told_so(stack):
    app = web.Application()
    HttpEndpoint(Recorder(), Wire()).mount(app)
    assert (await exchange(await run(app, stack), request())).status == 403


async def test_starting_says_what_is_missing(serve):
    with pytest.raises(ValueError, match="needs credentials"):
        await HttpEndpoint(Recorder(), Wire()).start()
    port = (await serve()).port
    with pytest.raises(OSError, match=rf"cannot listen on 127\.0\.0\.1 port {port}"):
        await HttpEndpoint(Recorder(), Wire(), insecure_http=True).start(port=port)


async def test_a_quirk_is_logged_once_per_peer_or_refused_if_strict(serve, caplog):
    quirky = XML.replace(b"ei:schemaVersion", b"schemaVersion")
    caplog.set_level(logging.INFO, "negawatt.transport")
    port = (await serve()).port
    for body in (quirky, quirky, quirky.replace(b"ven-1", b"ven-2")):
        assert (await exchange(port, request(body))).status == 200
    assert caplog.text.count("unqualified-attribute") == 2
    assert (await exchange((await serve(wire=Wire(strict=True))).port, request(quirky))).status == 406
