"""The stand-alone server's HTTP: chunked bodies, the RFCs' small print, and what a body may cost."""

import asyncio
import gzip
import random
import socket
import threading
from datetime import UTC, datetime, timedelta

import h11
import pki
import pytest
from exchanges import POLL, REPLY, connection, exchange, plain_context, read_reply, request

from negawatt import schemas
from negawatt.schemas import decode, encode
from negawatt.transport import Limits, Refusal, SimulatedClock, TrustedProxy, Wire
from negawatt.transport._http_parser import ChunkedBody, parse_head, take_head

XML = encode(POLL)


def chunked(body, **headers):
    return request(body, **{"content_length": None, "transfer_encoding": "chunked"} | headers)


def in_chunks(data, size, extension=b"", trailers=b""):
    pieces = [data[start : start + size] for start in range(0, len(data), size)]
    return (
        b"".join(b"%X%s\r\n%s\r\n" % (len(each), extension, each) for each in pieces)
        + b"0\r\n%s\r\n" % trailers
    )


@pytest.mark.parametrize("step", [1, 7, 100_000])
async def test_chunked_requests_are_read_however_they_arrive(serve, step):
    endpoint = await serve()
    data = chunked(in_chunks(XML, 90, b';a=b;c="d;e"', b"Checksum: 1\r\n")) + request()
    data += chunked(in_chunks(gzip.compress(XML), 1), content_encoding="gzip", transfer_encoding="Chunked")
    async with connection(endpoint.port) as (reader, writer):
        for start in range(0, len(data), step):
            writer.write(data[start : start + step])
            await asyncio.sleep(0)
        assert [decode((await read_reply(reader)).body) for _ in range(3)] == [REPLY] * 3


BAD_CHUNKS = {
    "bare line feed": (chunked(b"1\na\r\n0\r\n\r\n"), 400),
    "line feed in an extension": (chunked(b"1;a\nb\r\na\r\n0\r\n\r\n"), 400),
    "longer than its size": (chunked(b"1\r\nabc0\r\n\r\n"), 400),
    **{
        f"size {size}": (chunked(size.encode() + b"\r\na\r\n0\r\n\r\n"), 400)
        for size in ("0x1", "+1", " 1", "1_0", "")
    },
    "request as a trailer": (chunked(b"0\r\n"), 400),
    "another coding": (chunked(b"0\r\n\r\n", transfer_encoding="gzip, chunked"), 400),
    "chunked twice": (chunked(b"0\r\n\r\n", **{"Transfer-Encoding": "chunked"}), 400),
    "HTTP/1.0": (chunked(b"0\r\n\r\n").replace(b"HTTP/1.1", b"HTTP/1.0"), 400),
    "one huge chunk": (chunked(b"FFFFFFFFFFFFFFFF\r\n"), 413),
    "too large in all": (chunked(in_chunks(b" " * 50_001, 1000)), 413),
    "endless tiny chunks": (chunked(in_chunks(b" " * 20_000, 1)), 413),
    "endless trailers": (chunked(b"0\r\n" + b"a: bbbbbbb\r\n" * 4000), 431),
}


@pytest.mark.parametrize(("data", "status"), BAD_CHUNKS.values(), ids=BAD_CHUNKS)
async def test_doubtful_chunks_end_the_connection_and_smuggle_nothing(serve, data, status):
    endpoint = await serve(wire=Wire(limits=Limits(body_bytes=50_000)))
    async with connection(endpoint.port) as (reader, writer):
        writer.write(data + request())
        assert (await read_reply(reader)).status == status
        assert await reader.read() == b""
    assert not endpoint.handler.calls


def read_by_us(data):
    buffer, found = bytearray(data), []
    try:
        while buffer and (raw := take_head(buffer)) is not None:
            head = parse_head(raw)
            if head.chunked:
                body = ChunkedBody(10_000).take(buffer)
            else:
                length = head.length or 0
                body = bytes(buffer[:length]) if len(buffer) >= length else None
                del buffer[:length]
            if body is None:
                break
            found.append((head.method.encode(), head.target.encode(), body, len(buffer)))
    except Refusal:
        pass
    return found


def read_by_h11(data):
    found = []
    try:
        while data := data.lstrip(b"\r\n"):  # RFC 9112 2.2 lets a server skip these, and h11 does not
            parser, body = h11.Connection(h11.SERVER), b""
            parser.receive_data(data)
            head = parser.next_event()
            while isinstance(event := parser.next_event(), h11.Data):
                body += event.data
            if not isinstance(event, h11.EndOfMessage):
                break
            data = parser.trailing_data[0]
            found.append((head.method, head.target, body, len(data)))
    except h11.RemoteProtocolError:
        pass
    return found


def test_whatever_the_parser_accepts_h11_reads_the_same():
    requests = [
        request(b"hello", path="/a"),
        request(b"", method="GET", path="/b?c=1", content_length=None),
        chunked(in_chunks(b"hello world", 4), path="/c"),
        chunked(in_chunks(b"0\r\n\r\nGET /", 16, b';x="y"', b"T: 1\r\n"), method="PUT", path="/d"),
    ]
    noise = [bytes([each]) for each in b'\r\n \t\0\x0b\x0c\x7f\x85\xa0:;,"+-_05aF']
    noise += [
        b"",
        b"\r\n",
        b"Content-Length: 3\r\n",
        b"Transfer-Encoding: chunked\r\n",
        b"Host: b\r\n",
        b"0\r\n\r\n",
    ]
    chance, whole = random.Random(0), 0
    for _ in range(5000):
        data = bytearray(b"".join(chance.choices(requests, k=2)))
        for _ in range(chance.randrange(3)):
            at = chance.randrange(len(data))
            at = data.find(b"\n", at) + chance.randint(-1, 1) if chance.random() < 0.5 else at
            data[at : at + chance.randrange(2)] = chance.choice(noise)
        ours = read_by_us(data)
        assert ours == read_by_h11(bytes(data))[: len(ours)], data
        whole += len(ours) == 2
    assert 2000 < whole < 4000


async def test_a_reply_to_head_has_no_content_and_http_1_0_gets_no_100_continue(serve):
    port = (await serve()).port
    for path, status in (("/", b"501"), ("/healthz", b"200")):
        async with connection(port) as (reader, writer):
            writer.write(request(b"", method="HEAD", path=path, connection="close"))
            reply = await reader.read()
            assert (reply.split()[1], reply.endswith(b"\r\n\r\n")) == (status, True)
    async with connection(port) as (reader, writer):
        writer.write(request(expect="100-continue").replace(b"HTTP/1.1", b"HTTP/1.0")[: -len(XML)])
        await exchange(port, request())  # by now the head has been read
        writer.write(XML)
        assert (await read_reply(reader)).status == 200


@pytest.mark.parametrize("suites", [None, "AES128-SHA256"], ids=["TLS 1.3", "TLS 1.2"])
async def test_close_notify_is_answered(serve, suites):
    port = (await serve(pki.vtn())).port

    def poll_and_close():
        context = plain_context(pki.vtn().ca, pki.ven(), suites)
        with context.wrap_socket(
            socket.create_connection(("127.0.0.1", port), 20), server_hostname="localhost"
        ) as link:
            link.sendall(request())
            assert b" 200 " in link.recv(65536)
            with link.unwrap() as plain:
                return plain.recv(1)

    assert await asyncio.to_thread(poll_and_close) == b""


async def test_the_health_check_needs_no_forwarded_certificate_and_opens_nothing_else(serve):
    endpoint = await serve(proxy=TrustedProxy(["127.0.0.1"]), prefix="/grid")
    async with connection(endpoint.port) as (reader, writer):
        for path, status in (("/healthz", 200), ("/grid/healthz?probe", 200), ("/grid/healthz/x", 403)):
            writer.write(request(b"", method="GET", path=path, content_length=None))
            assert (await read_reply(reader)).status == status
    assert (await exchange(endpoint.port, request(path="/healthz"))).status == 403


async def test_the_date_comes_from_the_clock_and_reaches_the_client(serve, client):
    clock = SimulatedClock(datetime(2031, 5, 4, tzinfo=UTC))
    endpoint, http = await serve(clock=clock), client()
    assert http.peer_time is None
    await clock.advance(timedelta(hours=5))
    await http.send(endpoint.url, POLL)
    assert http.peer_time == datetime(2031, 5, 4, 5, tzinfo=UTC)


def padded(count):
    return XML.replace(b"</ei:venID>", b"</ei:venID>" + b"<a/>" * count)


async def test_too_many_elements_are_refused_before_parsing(serve):
    body = gzip.compress(padded(1_000_000)[:-5])  # a parser would call it malformed
    assert (await exchange((await serve()).port, request(body, content_encoding="gzip"))).status == 413


async def test_polls_are_answered_while_a_large_body_is_read(serve, monkeypatch):
    reading, release = threading.Event(), threading.Event()

    def slow_decode(root, **options):
        if len(root[0][0]) > 1:
            reading.set()
            assert release.wait(20)
        return decode(root, **options)

    monkeypatch.setattr(schemas, "decode", slow_decode)
    port = (await serve()).port
    large = asyncio.ensure_future(
        exchange(port, request(gzip.compress(padded(5000)), content_encoding="gzip"))
    )
    await asyncio.to_thread(reading.wait, 20)
    assert (await exchange(port, request())).status == 200
    release.set()
    assert (await large).status == 406


async def test_a_peer_whose_bodies_take_too_much_cpu_time_waits_and_nobody_else_does(serve, monkeypatch):
    seconds = iter(range(10**6))
    monkeypatch.setattr("time.thread_time", lambda: 5 * next(seconds))
    port = (await serve(pki.vtn())).port
    greedy, other = pki.ven().client_context(), pki.ven("mill").client_context()
    large = request(padded(5000))
    first, second = await exchange(port, large, greedy), await exchange(port, large, greedy)
    assert (first.status, second.status, int(second.headers["retry-after"]) <= 12) == (406, 503, True)
    assert (await exchange(port, request(), greedy)).status == 200
    assert (await exchange(port, large, other)).status == 406
