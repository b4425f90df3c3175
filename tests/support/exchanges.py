"""A recording handler, and HTTP written by hand, for the tests of the transports."""

import asyncio
import contextlib
import ssl
from dataclasses import dataclass

from negawatt.schemas import Outcome, Poll, Response, encode

POLL = Poll(ven_id="ven-1")
REPLY = Response(outcome=Outcome(code=200, request_id="r"), ven_id="ven-1")
POLL_PATH = "/OpenADR2/Simple/2.0b/OadrPoll"


class Recorder:
    def __init__(self, reply=REPLY):
        self.reply = reply
        self.calls = []

    async def __call__(self, message, peer):
        self.calls.append((message, peer))
        if isinstance(self.reply, Exception):
            raise self.reply
        return self.reply


@dataclass
class Reply:
    status: int
    headers: dict
    body: bytes


def request(body=None, *, path=POLL_PATH, method="POST", **headers):
    """A header given as None is left out."""
    body = encode(POLL) if body is None else body
    fields = {"host": "localhost", "content_type": "application/xml", "content_length": len(body)} | headers
    lines = "".join(
        f"{name.replace('_', '-')}: {value}\r\n" for name, value in fields.items() if value is not None
    )
    return f"{method} {path} HTTP/1.1\r\n{lines}\r\n".encode() + body


async def read_reply(reader):
    async with asyncio.timeout(30):
        first, *lines = (await reader.readuntil(b"\r\n\r\n")).decode().strip().split("\r\n")
        headers = {name.lower(): value for name, _, value in (line.partition(": ") for line in lines)}
        return Reply(
            int(first.split()[1]), headers, await reader.readexactly(int(headers.get("content-length", 0)))
        )


@contextlib.asynccontextmanager
async def connection(port, context=None, **options):
    reader, writer = await asyncio.open_connection("127.0.0.1", port, ssl=context, **options)
    try:
        yield reader, writer
    finally:
        writer.transport.abort()


async def exchange(port, data, context=None, **options):
    async with connection(port, context, **options) as (reader, writer):
        writer.write(data)
        return await read_reply(reader)


def plain_context(ca, own=None, ciphers=None):
    """A client's context that owes nothing to Credentials."""
    context = ssl.create_default_context(cafile=ca)
    if own:
        context.load_cert_chain(own.cert, own.key)
    if ciphers:
        context.maximum_version = ssl.TLSVersion.TLSv1_2
        context.set_ciphers(ciphers)
    return context


async def until(condition):
    async with asyncio.timeout(30):
        while not condition():
            await asyncio.sleep(0.01)
