"""The client, against servers that answer in every wrong way."""

import asyncio
import gzip
import json
import random
import socket
import subprocess
import sys
from datetime import timedelta

import pki
import pytest
from aiohttp import web
from exchanges import POLL, REPLY, exchange, request

from negawatt.schemas import Outcome, Poll, Profile, RequestEvent, Response, Service, decode, encode
from negawatt.transport import AddressPolicy, Backoff, Limits, Trace, TransportError, Wire, service_url


@pytest.fixture
def canned(stack):
    async def start(**response):
        seen = []

        async def answer(incoming):
            seen.append((incoming.path, incoming.headers))
            return web.Response(**response)

        runner = web.ServerRunner(web.Server(answer))
        await runner.setup()
        stack.push_async_callback(runner.cleanup)
        await web.TCPSite(runner, "127.0.0.1", 0).start()
        return f"http://127.0.0.1:{runner.addresses[0][1]}", seen

    return start


@pytest.mark.parametrize(
    "tail", ["", "/", "/OpenADR2/Simple/2.0b", "/OpenADR2/Simple/2.0b/", "/OpenADR2/Simple"]
)
def test_a_base_url_works_with_or_without_the_suffix(tail):
    base = "https://vtn.example:8443/site"
    assert service_url(base + tail, Service.OPT) == f"{base}/OpenADR2/Simple/2.0b/EiOpt"
    assert service_url(base + tail, Service.EVENT, Profile.A) == f"{base}/OpenADR2/Simple/EiEvent"


@pytest.mark.parametrize(
    "url",
    ["vtn.example", "ftp://a", "https://", "https://a:x", "https://u:p@a", "https://a/?q", "https://a/\n"],
)
def test_a_bad_url_is_named(url):
    with pytest.raises(ValueError, match="URL"):
        service_url(url, Service.POLL)


async def test_field_fault_08_a_request_has_the_required_headers(canned, client):
    url, seen = await canned(body=encode(REPLY))
    assert await client().send(url, RequestEvent(ven_id="a"), profile=Profile.A) == REPLY
    [(path, headers)] = seen
    assert (path, headers["Content-Type"]) == ("/OpenADR2/Simple/EiEvent", "application/xml")
    assert set(headers) == {"Host", "Content-Type", "Content-Length", "User-Agent"}


async def test_field_fault_07_errors_in_odd_places_show_the_peers_reason(canned, client):
    refusal = Response(outcome=Outcome(code=463, description="who\nare you?"))
    url, _ = await canned(status=400, body=encode(refusal))
    with pytest.raises(TransportError, match=r"HTTP 400: code 463, who are you\?") as error:
        await client().send(url, POLL)
    assert error.value.reply == refusal
    url, _ = await canned(status=500, text="unknown venID \x1b[2J")
    with pytest.raises(TransportError, match=r"HTTP 500: unknown venID \?\[2J"):
        await client().send(url, POLL)
    assert await client().send((await canned())[0], POLL) is None


@pytest.mark.parametrize(
    ("status", "retryable"),
    [(403, False), (404, False), (406, False), (429, True), (500, True), (501, False), (503, True)],
)
async def test_which_statuses_are_worth_a_retry(canned, client, status, retryable):
    url, _ = await canned(status=status, headers={"Retry-After": "12"})
    with pytest.raises(TransportError) as error:
        await client().send(url, POLL)
    assert (error.value.status, error.value.retryable, error.value.retry_after.seconds) == (
        status,
        retryable,
        12,
    )


async def test_no_redirect_is_followed(canned, client):
    elsewhere, seen = await canned()
    url, _ = await canned(status=307, headers={"Location": elsewhere})
    with pytest.raises(TransportError, match="redirects are not followed"):
        await client().send(url, POLL)
    assert not seen


@pytest.mark.parametrize(
    ("response", "words"),
    [
        ({"body": b" " * 20_000}, "over the limit"),
        (
            {"body": gzip.compress(b" " * 20_000), "headers": {"Content-Encoding": "gzip"}},
            "once decompressed",
        ),
        (
            {"body": gzip.compress(encode(REPLY))[:-9], "headers": {"Content-Encoding": "gzip"}},
            "not one whole",
        ),
        ({"text": "<html>Log in</html>"}, "cannot be used"),
    ],
)
async def test_unusable_replies(canned, client, response, words):
    url, _ = await canned(**response)
    with pytest.raises(TransportError, match=words):
        await client(wire=Wire(limits=Limits(body_bytes=10_000))).send(url, POLL)


async def test_compression_on_request(serve, client):
    assert await client(compress=True).send((await serve()).url, POLL) == REPLY


async def test_a_silent_and_an_absent_server(client):
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        url = f"http://127.0.0.1:{reserved.getsockname()[1]}"
        with pytest.raises(TransportError, match="connection refused") as absent:
            await client().send(url, POLL)
        reserved.listen()
        with pytest.raises(TransportError, match=r"did not answer in 0\.1 s") as silent:
            await client(timeout=timedelta(seconds=0.1)).send(url, POLL)
    assert absent.value.retryable and silent.value.retryable


async def test_an_unknown_name_is_looked_up_once(client, monkeypatch):
    asked = []

    def unknown(host, *_, **__):
        asked.append(host)
        raise socket.gaierror(socket.EAI_NONAME, "unknown")

    monkeypatch.setattr(socket, "getaddrinfo", unknown)
    with pytest.raises(TransportError, match=r"the name vtn\.example cannot be found"):
        await client().send("http://vtn.example", POLL)
    assert asked == ["vtn.example"]


async def test_a_kept_connection_that_has_died_costs_no_failure(stack, client):
    async def once(reader, writer):
        await reader.readuntil(b"oadrPayload>")
        writer.write(b"HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n")
        await reader.read(100)
        writer.close()

    server = await stack.enter_async_context(await asyncio.start_server(once, "127.0.0.1", 0))
    sender = client()
    for _ in range(3):
        assert await sender.send(f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}", POLL) is None


async def test_plain_http_must_be_asked_for(serve, client):
    endpoint = await serve()
    with pytest.raises(TransportError, match="not encrypted"):
        await client(pki.ven()).send(endpoint.url, POLL)
    assert not endpoint.handler.calls


@pytest.mark.parametrize(
    "address",
    "127.0.0.1 10.1.2.3 172.16.0.1 192.168.1.1 169.254.0.1 100.64.0.1 0.0.0.0 "
    "224.0.0.1 255.255.255.255 192.0.0.9 :: ::1 fe80::1 fd00::1 fec0::1 ff0e::1 "
    "::ffff:10.0.0.1 64:ff9b::a00:1 2002:a00:1:: ::a00:1 nonsense".split(),
)
def test_the_default_policy_allows_no_inner_address(address):
    assert not AddressPolicy().allows(address)


def test_the_policys_verdicts():
    policy = AddressPolicy(allow=["10.20.0.0/16"], deny=["10.20.9.0/24", "93.184.0.0/16"])
    allowed = ["10.20.1.1", "::ffff:10.20.1.1", "93.185.0.1", "2600::1"]
    assert list(filter(policy.allows, [*allowed, "10.20.9.1", "10.21.0.1", "93.184.0.1"])) == allowed
    assert not AddressPolicy(public=False).allows("93.185.0.1")
    policy.check_url("https://ven.example/site")
    for host in ("10.21.0.1", "[::1]", "localhost", "a.localhost.", "2130706433", "0x7f.1"):
        with pytest.raises(ValueError, match="policy"):
            policy.check_url(f"https://{host}/")
    with pytest.raises(ValueError, match="not an IP address or a network"):
        AddressPolicy(allow=["10.0.0.1/8"])


async def test_the_policy_holds_after_dns(serve, client, monkeypatch):
    endpoint = await serve()
    resolve = socket.getaddrinfo
    monkeypatch.setattr(
        socket, "getaddrinfo", lambda host, *rest, **more: resolve("127.0.0.1", *rest, **more)
    )
    url = f"http://ven.example:{endpoint.port}"
    with pytest.raises(TransportError, match=r"policy does not allow 127\.0\.0\.1") as error:
        await client(policy=AddressPolicy()).send(url, POLL)
    assert (error.value.retryable, endpoint.connections, endpoint.handler.calls) == (False, 0, [])
    assert await client(policy=AddressPolicy(allow=["127.0.0.1"])).send(url, POLL) == REPLY


def test_field_fault_18_waits_double_with_jitter_up_to_a_cap():
    backoff = Backoff(cap=timedelta(seconds=20), rng=random.Random(1))
    waits = [backoff.next().total_seconds() for _ in range(2000)]
    assert waits[:7] == pytest.approx([1, 2, 4, 8, 16, 20, 20], rel=0.1)
    assert 18 <= min(waits[5:]) < 18.1 and 21.9 < max(waits) <= 22
    backoff.reset()
    assert backoff.next().total_seconds() <= 1.1
    assert 60 < backoff.next(at_least=timedelta(seconds=60)).total_seconds() <= 72


def test_limits_must_be_positive():
    for bad in ({"rate": -1}, {"rate": float("nan")}, {"depth": 0}, {"stall": timedelta(0)}):
        with pytest.raises(ValueError, match=next(iter(bad))):
            Limits(**bad)


def entries(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


async def test_a_trace_holds_both_directions_of_the_chosen_peer_only(serve, client, tmp_path):
    path = tmp_path / "trace.jsonl"
    trace = Trace(path, peers=[pki.ven().fingerprint.lower().replace(":", "")])
    endpoint = await serve(pki.vtn(), wire=Wire(trace=trace))
    await client(pki.ven("other")).send(endpoint.url, Poll(ven_id="other"))
    await client(pki.ven()).send(endpoint.url, POLL)
    assert [(each["direction"], decode(each["xml"].encode())) for each in entries(path)] == [
        ("received", POLL),
        ("sent", REPLY),
    ]
    await exchange(endpoint.port, request(b"<broken \xff"), pki.ven().client_context())
    assert (entries(path)[2]["xml"], "not well-formed" in entries(path)[2]["error"]) == (
        "<broken \\xff",
        True,
    )
    trace.unfollow(pki.ven().fingerprint)
    trace.follow("other")
    await client(pki.ven()).send(endpoint.url, POLL)
    await client(pki.ven("other")).send(endpoint.url, Poll(ven_id="other"))
    assert [each["ven_id"] for each in entries(path)[3:]] == ["other", "other"]
    assert path.stat().st_mode & 0o077 == 0


async def test_a_trace_is_bounded_and_its_failure_stops_nothing(serve, client, tmp_path, caplog):
    path = tmp_path / "trace.jsonl"
    url, sender = (await serve()).url, client(wire=Wire(trace=Trace(path, max_bytes=5000)))
    for _ in range(20):
        await sender.send(url, POLL)
    assert sum(each.stat().st_size for each in tmp_path.iterdir()) < 13_000
    path.unlink(missing_ok=True)
    path.mkdir()
    assert [await sender.send(url, POLL) for _ in range(2)] == [REPLY] * 2
    assert caplog.text.count("cannot write the trace") == 1


def test_importing_loads_no_server_client_or_xmpp_library():
    code = "import sys, negawatt.transport; print({'aiohttp', 'slixmpp', 'xmlschema'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
