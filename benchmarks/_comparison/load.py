"""The load generators. Both VTNs get the same requests, and a wrong reply ends the run."""

import asyncio
import functools
import json
import os
import resource
import subprocess
import tempfile
import time
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path
from urllib.parse import urlsplit

from negawatt import schemas
from negawatt.certs import Signer, Verifier

from .fleets import HISTORY_END, METER, SLOT, SPECIFIER, ven_id
from .processes import LOAD_CORE, BenchmarkFailed, Peer, on_load_core

CONNECTIONS = 64


@dataclass(frozen=True)
class Rate:
    count: int
    seconds: float
    cpu_seconds: float
    """The server's, with the work that it put off until after its replies."""
    load_cpu_seconds: float | None = None
    """wrk's own."""

    @property
    def per_second(self):
        return self.count / self.seconds

    @property
    def per_cpu_second(self):
        return self.count / self.cpu_seconds


def run_wrk(server, kind, *, vens, seconds, most=10**9, first=0, skip=0, event_id="", wait_for_quiet=True):
    """Send `kind` (polls, reports or events) for each VEN in turn, going on from turn `skip`."""
    job = {"kind": kind, "vens": vens, "seconds": seconds, "most": most, "first": first, "skip": skip}
    job |= {"event_id": event_id, "start": HISTORY_END.timestamp(), **_templates(event_id)}
    cpu = server.cpu_when_quiet if wait_for_quiet else server.cpu
    with tempfile.NamedTemporaryFile("w", suffix=".lua") as file:
        file.write("return {" + ", ".join(f"{key} = {json.dumps(value)}" for key, value in job.items()) + "}")
        file.flush()
        limit = f"{int(seconds) + 60}s"
        command = ["wrk", "-t1", f"-c{CONNECTIONS}", "-d", limit, "--timeout", "120s"]
        command += ["-s", Path(__file__).with_name("load.lua"), server.url, "--", file.name]
        before, load_before = cpu(), _cpu_of_children()
        wrk = subprocess.run(on_load_core(command), capture_output=True, text=True)
    last = wrk.stdout.strip().rpartition("\n")[2]
    if wrk.returncode or not last.startswith("{"):
        raise BenchmarkFailed(f"{server.name}, {kind}: {wrk.stderr[:3000] or wrk.stdout}\n{server.log()}")
    return Rate(
        **json.loads(last), cpu_seconds=cpu() - before, load_cpu_seconds=_cpu_of_children() - load_before
    )


def _cpu_of_children():
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def build_report(name, hour):
    """Return the report that wrk sends for this VEN in this pass."""
    return _report_of(hour).replace(b"@VEN@", name.encode())


@functools.cache
def _report_of(hour):
    report = _templates("")["report"]
    for slot in range(12):
        report = report.replace(f"@{slot}@", f"{HISTORY_END + (12 * hour + slot) * SLOT:%Y-%m-%dT%H:%M:%SZ}")
    return report.encode()


def _templates(event_id):
    marks = [HISTORY_END - timedelta(days=1) + slot * SLOT for slot in range(12)]
    intervals = tuple(
        schemas.Interval(
            start=start, duration=SLOT, payloads=(schemas.ReportValue(r_id=METER, value=41.5 + slot / 8),)
        )
        for slot, start in enumerate(marks)
    )
    report = schemas.Report(
        start=marks[0],
        intervals=intervals,
        report_id="report",
        report_request_id="request-@VEN@",
        specifier_id=SPECIFIER,
        name="TELEMETRY_USAGE",
        created_at=marks[-1],
    )
    update = schemas.encode(schemas.UpdateReport(request_id="u", reports=(report,), ven_id="@VEN@")).decode()
    for slot, start in enumerate(marks):
        update = update.replace(f"{start:%Y-%m-%dT%H:%M:%SZ}", f"@{slot}@")
    response = schemas.EventResponse(
        request_id="@REQUEST@", event_id=event_id, modification_number=0, opt=schemas.Opt.IN
    )
    return {
        "poll": schemas.encode(schemas.Poll(ven_id="@VEN@")).decode(),
        "report": update,
        "answer": schemas.encode(schemas.CreatedEvent(responses=(response,), ven_id="@VEN@")).decode(),
    }


def run_tls_polls(server, credentials, *, seconds, signed):
    """wrk cannot show a client certificate. Here each VEN has its own, and its own connection."""
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {LOAD_CORE})  # or each reply would wake this process on the server's core
    try:
        return asyncio.run(_tls_polls(server, credentials, seconds, signed))
    finally:
        os.sched_setaffinity(0, cores)


async def _tls_polls(server, credentials, seconds, signed):
    address = urlsplit(server.url)
    links = [
        await asyncio.open_connection(address.hostname, address.port, ssl=each.client_context())
        for each in credentials
    ]
    signers = [Signer(each).sign if signed else bytes for each in credentials]
    polls = [schemas.encode(schemas.Poll(ven_id=ven_id(number))) for number in range(len(links))]
    count, spent, burst, before = 0, 0.0, 1, server.cpu_when_quiet()
    # openleadr refuses a signature after 5 s, so it gets no more polls at once than there are VENs.
    longest_burst = 1 if isinstance(server, Peer) else 1000
    while spent < seconds:  # in bursts, so that signing and checking stay off the clock
        bodies = [[sign(poll) for _ in range(burst)] for sign, poll in zip(signers, polls, strict=True)]
        began = time.perf_counter()
        replies = await asyncio.gather(*map(_exchange, links, bodies))
        took = time.perf_counter() - began
        for number, received in enumerate(replies):
            for head, body in received:
                _check(server, head, body, ven_id(number), signed)
        count, spent = count + burst * len(links), spent + took
        burst = max(1, min(int(burst * min(seconds, 1) / took), longest_burst))
    cpu_seconds = server.cpu_when_quiet() - before
    for _, writer in links:
        writer.transport.abort()
    return Rate(count, spent, cpu_seconds)


async def _exchange(link, bodies):
    reader, writer = link
    replies = []
    for body in bodies:
        writer.write(
            b"POST /OpenADR2/Simple/2.0b/OadrPoll HTTP/1.1\r\nHost: localhost\r\n"
            b"Content-Type: application/xml\r\nContent-Length: %d\r\n\r\n%s" % (len(body), body)
        )
        head = await reader.readuntil(b"\r\n\r\n")
        length = int(head.lower().partition(b"content-length:")[2].split()[0])
        replies.append((head, await reader.readexactly(length)))
    return replies


def _check(server, head, body, expected_ven, signed):
    if head.startswith(b"HTTP/1.1 200"):
        reply = schemas.decode(Verifier().verify(schemas.parse(body)).payload if signed else body)
        if isinstance(reply, schemas.Response) and reply.outcome.ok and reply.ven_id == expected_ven:
            return
    raise BenchmarkFailed(f"{server.name}, polls over TLS: {head[:12]} {body[-1000:]}\n{server.log()}")
