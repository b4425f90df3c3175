"""OpenADR 3.1 beside 2.0b, on one node. Each VEN has a connection of its own, which wrk cannot give it."""

import contextlib
import json
import os
import select
import socket
import time
import urllib.parse
from concurrent.futures import ThreadPoolExecutor
from statistics import median

from negawatt import schemas

from . import fleets
from .fleets import HISTORY_END, METER, SLOT, query, ven_id
from .load import CONNECTIONS, Rate, build_report
from .processes import LOAD_CORE, BenchmarkFailed, Ours, fetch_json
from .rows import expect, figure, in_turn

_BASE = "/openadr3/3.1.0"
_SIMPLE_HTTP = "/OpenADR2/Simple/2.0b"


class _Fleet:
    """VENs of one version. `ask` has them take turns, with as many requests in flight as wrk keeps."""

    def __init__(self, stack, server, url, count):
        address = urllib.parse.urlsplit(url)
        self._server, self._turn = server, 0
        self._sockets = [
            stack.enter_context(socket.create_connection((address.hostname, address.port)))
            for _ in range(count)
        ]

    def ask(self, build_request, is_right, seconds):
        """Go on until the time is over and every VEN has asked. `build_request` takes a VEN and a pass."""
        count, waiting, first = len(self._sockets), {}, self._turn
        before, began = self._server.cpu_when_quiet(), time.perf_counter()
        with select.epoll() as ready:
            for each in self._sockets:
                ready.register(each, select.EPOLLIN)
            while True:
                goes_on = time.perf_counter() - began < seconds or self._turn - first < count
                while goes_on and len(waiting) < CONNECTIONS:
                    number_of_pass, number = divmod(self._turn, count)
                    if (link := self._sockets[number]).fileno() in waiting:
                        break
                    link.sendall(build_request(number, number_of_pass))
                    waiting[link.fileno()], self._turn = b"", self._turn + 1
                if not waiting:
                    break
                for descriptor, _ in ready.poll():
                    self._receive(descriptor, waiting, is_right)
        took = time.perf_counter() - began
        return Rate(self._turn - first, took, self._server.cpu_when_quiet() - before)

    def _receive(self, descriptor, waiting, is_right):
        if not (data := os.read(descriptor, 65536)):
            raise BenchmarkFailed(f"the node closed a connection\n{self._server.log()}")
        waiting[descriptor] += data
        head, gap, body = waiting[descriptor].partition(b"\r\n\r\n")
        if gap and len(body) >= int(head.partition(b"Content-Length:")[2].partition(b"\r")[0]):
            del waiting[descriptor]
            if not (head.startswith(b"HTTP/1.1 20") and is_right(body)):
                raise BenchmarkFailed(f"the wrong reply: {head} {body[:1000]}\n{self._server.log()}")


def _request(line, header, body=b""):
    return (
        f"{line} HTTP/1.1\r\nHost: localhost\r\n{header}\r\nContent-Length: {len(body)}\r\n\r\n".encode()
        + body
    )


def _post_xml(service, body):
    return _request(f"POST {_SIMPLE_HTTP}/{service}", "Content-Type: application/xml", body)


@contextlib.contextmanager
def _two_fleets(effort, folder):
    """Give the node, its 2.0b fleet, its 3.1 fleet, and each 3.1 VEN's Authorization header."""
    count, cores = effort.vens // 2, os.sched_getaffinity(0)
    database = fleets.build(folder / "vtn.db", 2 * count)
    with Ours(database, flags=["--rest-port", 0]) as node, contextlib.ExitStack() as stack:
        rest_url = node.ready["rest_url"]

        def sign_in(number):
            secret = node.api(f"/vens/{ven_id(count + number)}/secret", {})
            form = {name: secret[name] for name in ("client_id", "client_secret")}
            form = urllib.parse.urlencode(form | {"grant_type": "client_credentials"}).encode()
            return (
                f"Authorization: Bearer {fetch_json(f'{rest_url}{_BASE}/auth/token', form)['access_token']}"
            )

        with ThreadPoolExecutor(16) as threads:
            headers = list(threads.map(sign_in, range(count)))
        os.sched_setaffinity(0, {LOAD_CORE})
        stack.callback(os.sched_setaffinity, 0, cores)
        yield node, _Fleet(stack, node, node.url, count), _Fleet(stack, node, rest_url, count), headers


def _compare_costs(effort, newer, older, at_most):
    """Return the figures, and the count of all requests."""
    first = newer(0), older(0)  # a VEN's first request is not typical
    pairs = in_turn(effort, lambda _: newer(effort.seconds), lambda _: older(effort.seconds))
    costs = [[1e6 / rate.per_cpu_second for rate in pair] for pair in pairs]
    return [
        figure("OpenADR 3.1, CPU for each", median(new for new, _ in costs), "µs"),
        figure("OpenADR 2.0b, CPU for each", median(old for _, old in costs), "µs"),
        figure("Ratio of CPU times", median(new / old for new, old in costs), "×", at_most=at_most),
    ], sum(rate.count for pair in (first, *pairs) for rate in pair)


def v3_polls(effort, folder):
    """An unchanged GET /events, over an empty poll of 2.0b"""
    with _two_fleets(effort, folder) as (_, older, newer, headers):
        lists = [_request(f"GET {_BASE}/events", header) for header in headers]
        polls = [
            _post_xml("OadrPoll", schemas.encode(schemas.Poll(ven_id=ven_id(number))))
            for number in range(len(headers))
        ]
        return _compare_costs(
            effort,
            lambda seconds: newer.ask(lambda n, _: lists[n], lambda body: b'"telemetry"' in body, seconds),
            lambda seconds: older.ask(lambda n, _: polls[n], lambda body: b"Code>200<" in body, seconds),
            at_most=2,
        )[0]


def v3_reports(effort, folder):
    """A twelve-reading report of OpenADR 3.1, over one of 2.0b"""
    resource = {
        "resourceName": METER,
        "intervalPeriod": {"start": "@START@", "duration": "PT5M"},
        "intervals": [
            {"id": n, "payloads": [{"type": "USAGE", "values": [41.5 + n / 8]}]} for n in range(12)
        ],
    }
    descriptor = {"payloadType": "USAGE", "readingType": "DIRECT_READ", "units": "KWH"}
    report = {"eventID": "telemetry", "clientName": "c", "payloadDescriptors": [descriptor]}
    template = json.dumps(report | {"resources": [resource]})

    def post_json(number, hour):
        body = template.replace("@START@", f"{HISTORY_END + hour * 12 * SLOT:%Y-%m-%dT%H:%M:%SZ}")
        header = f"{headers[number]}\r\nContent-Type: application/json"
        return _request(f"POST {_BASE}/reports", header, body.encode())

    def post_xml(number, hour):
        return _post_xml("EiReport", build_report(ven_id(number), hour))

    with _two_fleets(effort, folder) as (node, older, newer, headers):
        figures, sent = _compare_costs(
            effort,
            lambda seconds: newer.ask(post_json, lambda body: b'"REPORT"' in body, seconds),
            lambda seconds: older.ask(post_xml, lambda body: b"Code>200<" in body, seconds),
            at_most=1,
        )
    stored = query(node.database, "SELECT total(length(packed_values)) / 8 FROM readings")
    expect("readings stored", stored, 12 * sent)
    return figures
