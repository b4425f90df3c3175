"""One connection of the stand-alone server: TLS, then requests and their answers, one at a time.

    handshake -> idle -> receiving a request -> handling it -> idle -> ... -> closed

Any state leads to `closed` on a refusal, a missed deadline or the client's leaving. Nothing here knows
OpenADR. TLS runs on memory buffers instead of in asyncio, which neither sends the alert of a failed handshake
nor reports its cause, and sets aside 256 KB for each connection.
"""

import asyncio
import contextlib
import email.utils
import socket
import ssl
import time
from collections.abc import Mapping
from datetime import timedelta
from http import HTTPStatus
from typing import Any, Protocol, TypeVar, cast

from ..certs import CertificateError, explain_handshake
from ._clock import Clock
from ._errors import Refusal
from ._http_parser import LONGEST_HEAD, ChunkedBody, RequestHead, parse_head, take_head
from ._limits import Limits
from ._peer import Peer, identify

_BODIES_IN_TRANSIT = 32  # of the largest size, over all connections
_HEADS_CACHED = 4
_LINGER_SECONDS = 2
_REQUESTS_FOR_A_BURST = 20  # being handled at once
_NEVER = float("inf")
_STATUS_LINES = {each.value: f"HTTP/1.1 {each.value} {each.phrase}\r\n" for each in HTTPStatus}
_WITHOUT_CONTENT = (204, 304)

Answer = tuple[int, Mapping[str, str], bytes]
"""A response's status, header fields and content."""
_Admission = TypeVar("_Admission")


class Application(Protocol[_Admission]):
    """What the server serves."""

    def tls_context(self) -> ssl.SSLContext | None:
        """Return the context for a new connection, or None for plain HTTP. Raises CertificateError."""

    def accept(self, peer: Peer, tls: ssl.SSLObject) -> None:
        """Take note of a finished handshake."""

    def admit(self, head: RequestHead, peer: Peer) -> _Admission:
        """Judge a head before its body is read, and return what `answer` needs. Raises Refusal.

        The result is reused when the connection repeats the head, so whatever can change with time, such as
        whether a certificate or a token is still good, is for `answer` to check.
        """

    async def answer(self, admission: _Admission, body: bytes) -> Answer:
        """Answer a whole request. The server leaves out the content of an answer to HEAD."""

    def refuse(self, refusal: Refusal, peer: Peer) -> Answer:
        """Word a refusal by the parser, the limits or `admit`. The connection is closed after it."""

    def note_failed_connection(self, peer: Peer, cause: str, *, in_handshake: bool) -> None:
        """Take note of a connection that ended before HTTP could begin."""


class ServerState:
    """What the connections of one server share."""

    def __init__(self, application: Application[Any], limits: Limits, clock: Clock) -> None:
        self.application = application
        self.limits = limits
        self.stall_seconds = limits.stall.total_seconds()
        self.idle_seconds = limits.idle.total_seconds()
        self.loop = asyncio.get_running_loop()
        self.connections: set[Connection] = set()
        self.tasks: set[asyncio.Task[None]] = set()
        self.buffered_bytes = 0
        self.closing = False
        self._clock = clock
        self._dated_from = self._dated_until = clock.now()
        self._date_line = ""
        self._last_head: tuple[int, Mapping[str, str], bytes] = 0, {}, b""

    def begin_head(self, status: int, headers: Mapping[str, str]) -> bytes:
        """Return a response's head up to its length. The last one serves again within the clock's second."""
        if not self._dated_from <= (now := self._clock.now()) < self._dated_until:
            self._dated_from = now.replace(microsecond=0)
            self._dated_until = self._dated_from + timedelta(seconds=1)
            self._date_line = f"Date: {http_date(self._clock)}\r\n"
        elif status == (last := self._last_head)[0] and headers == last[1]:
            return last[2]
        head = (_STATUS_LINES.get(status) or f"HTTP/1.1 {status} Error\r\n") + self._date_line
        for name, value in headers.items():
            head += f"{name}: {value}\r\n"
        self._last_head = status, dict(headers), head.encode()
        return self._last_head[2]


def http_date(clock: Clock) -> str:
    return email.utils.formatdate(clock.now().timestamp(), usegmt=True)


class Connection(asyncio.Protocol):
    """Takes one request at a time. Pipelined ones wait in the buffer, and then in the socket."""

    def __init__(self, server: ServerState) -> None:
        self._server = server
        self._application = server.application
        self._buffer = bytearray()
        self._counted_bytes = 0
        self._tls: ssl.SSLObject | None = None
        self._in_handshake = self._request_started = self._handling = self._closed = False
        self._read_paused = self._write_paused = self._client_finished = False
        self._answers_head = False
        self._header_cache: dict[bytes, tuple[RequestHead, object]] = {}
        self._awaiting_body: tuple[RequestHead, object] | None = None
        self._chunked_body: ChunkedBody | None = None
        self.deadline = time.monotonic() + server.stall_seconds

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        server = self._server
        self.transport = cast(asyncio.Transport, transport)
        self._peer = identify((transport.get_extra_info("peername") or [""])[0], None)
        try:
            context = self._application.tls_context()
        except CertificateError as error:
            return self._reject_connection(str(error))
        most = server.limits.connections
        if server.closing or len(server.connections) >= most:
            return self._reject_connection(f"stopping, or at the limit of {most} connections")
        server.connections.add(self)
        with contextlib.suppress(OSError):
            transport.get_extra_info("socket").setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if context is not None:
            self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
            self._tls = context.wrap_bio(self._incoming, self._outgoing, server_side=True)
            self._in_handshake = True

    def connection_lost(self, exc: Exception | None) -> None:
        # A handler in progress runs on: cancelling it could leave its work half done.
        self._server.connections.discard(self)
        self._stop_reading()

    def eof_received(self) -> bool:
        self._client_finished = True
        return self._handling  # a client that has only finished sending still gets its reply

    def pause_writing(self) -> None:
        self._write_paused = True

    def resume_writing(self) -> None:
        self._write_paused = False
        self._read_request()

    def data_received(self, data: bytes) -> None:
        if self._closed or self._client_finished:
            return
        if self._tls is not None:
            data = self._decrypt(self._tls, data)
        if not self._take_repeat(data):
            self._buffer += data
            self._read_request()
        if self._client_finished and not self._handling and not self._closed:
            self._close()

    def time_out(self) -> None:
        if self._closed or self._in_handshake or self.transport.get_write_buffer_size():
            self.transport.abort()
        elif self._request_started:
            self._refuse(Refusal(408, "the request did not arrive in time"))
        else:
            self._close()

    def close_if_idle(self) -> None:
        if not self._handling:
            self._close()

    def _decrypt(self, tls: ssl.SSLObject, data: bytes) -> bytes:
        self._incoming.write(data)
        plain = []
        try:
            if self._in_handshake:
                tls.do_handshake()
                self._peer = identify(self._peer.address, tls.getpeercert(True))
                self._application.accept(self._peer, tls)
                self._in_handshake = False
            while self._incoming.pending:
                record = tls.read(16384)  # the most that a record holds
                if not record:  # the client's close_notify
                    self._client_finished = True
                    break
                plain.append(record)
        except ssl.SSLWantReadError:
            pass
        except (OSError, ValueError) as error:
            if self._in_handshake:
                cause = explain_handshake(error) if isinstance(error, OSError) else str(error)
                self._application.note_failed_connection(
                    self._peer, f"TLS handshake failed: {cause}", in_handshake=True
                )
            self.transport.write(self._outgoing.read())
            self._linger()
            return b""
        if self._outgoing.pending:
            self.transport.write(self._outgoing.read())
        return b"".join(plain)

    def _take_repeat(self, data: bytes) -> bool:
        """Start to handle `data` if it is one whole request, with a head that this connection has had."""
        if self._buffer or self._handling or self._request_started or self._write_paused or self._closed:
            return False
        raw, gap, body = data.partition(b"\r\n\r\n")
        admitted = self._header_cache.get(raw)
        if admitted is None or not gap or admitted[0].chunked or len(body) != (admitted[0].length or 0):
            return False
        self._handle(*admitted, body)
        return True

    def _read_request(self) -> None:
        """Start to handle the next request, if the last is answered and the buffer has all of this one."""
        if self._closed:
            return
        buffer = self._buffer
        if self._handling or self._write_paused:
            if buffer and not self._read_paused:
                self._read_paused = True
                self.transport.pause_reading()
            return
        if self._read_paused:
            self._read_paused = False
            self.transport.resume_reading()
        if not buffer:
            return
        try:
            admitted = self._awaiting_body or self._take_head()
            if admitted is None or (body := self._take_body(admitted[0])) is None:
                return self._wait_for_more(admitted)
        except Refusal as refusal:
            return self._refuse(refusal)
        if self._request_started:
            self._request_started, self._awaiting_body = False, None
            self._count_buffer()
        self._handle(*admitted, body)

    def _handle(self, head: RequestHead, admission: object, body: bytes) -> None:
        self._handling, self.deadline = True, _NEVER
        self._task = self._server.loop.create_task(self._respond(head, admission, body))
        self._server.tasks.add(self._task)

    def _take_head(self) -> tuple[RequestHead, object] | None:
        self._answers_head = self._buffer.startswith(b"HEAD ")
        raw = take_head(self._buffer)
        if raw is None:
            return None
        # A client repeats its few heads byte for byte, so each is parsed and judged once.
        admitted = self._header_cache.get(raw)
        if admitted is None:
            head = parse_head(raw)
            self._answers_head = head.method == "HEAD"
            admitted = head, self._application.admit(head, self._peer)
            if (head.length or 0) > (most := self._server.limits.body_bytes):
                raise Refusal(413, f"the body is over the limit of {most} bytes")
            if len(self._header_cache) >= _HEADS_CACHED or len(raw) > LONGEST_HEAD // _HEADS_CACHED:
                self._header_cache.clear()
            self._header_cache[raw] = admitted
        return admitted

    def _take_body(self, head: RequestHead) -> bytes | None:
        buffer = self._buffer
        if head.chunked:
            self._chunked_body = self._chunked_body or ChunkedBody(self._server.limits.body_bytes)
            if (body := self._chunked_body.take(buffer)) is not None:
                self._chunked_body = None
            return body
        length = head.length or 0
        if len(buffer) < length:
            return None
        body = bytes(buffer[:length])
        del buffer[:length]
        return body

    def _wait_for_more(self, admitted: tuple[RequestHead, object] | None) -> None:
        server = self._server
        if not self._request_started:  # the deadline does not move, however the rest trickles in
            self._request_started, self.deadline = True, time.monotonic() + server.stall_seconds
        if admitted is not None and self._awaiting_body is None and admitted[0].expects_continue:
            self._write(b"HTTP/1.1 100 Continue\r\n\r\n")
        self._awaiting_body = admitted
        self._count_buffer()
        crowded = server.buffered_bytes > _BODIES_IN_TRANSIT * server.limits.body_bytes
        if crowded and self._counted_bytes > LONGEST_HEAD:
            raise Refusal(
                503, "too many large requests are arriving at once", retry_after=timedelta(seconds=5)
            )

    def _count_buffer(self) -> None:
        held = len(self._buffer) + (len(self._chunked_body.data) if self._chunked_body else 0)
        self._server.buffered_bytes += held - self._counted_bytes
        self._counted_bytes = held

    async def _respond(self, head: RequestHead, admission: object, body: bytes) -> None:
        server = self._server
        self._answers_head = head.method == "HEAD"
        try:
            status, headers, content = await self._application.answer(admission, body)
            # Replies then leave together. A write that has to wake a reader on this host, such as a proxy,
            # costs half as much as a whole poll, and in a burst only the first does.
            if len(server.tasks) >= _REQUESTS_FOR_A_BURST:
                await asyncio.sleep(0)
        except BaseException:
            self.transport.abort()
            raise
        finally:
            server.tasks.discard(self._task)
            self._handling = False
        if self._closed:
            return
        if not head.keep_alive or self._client_finished or server.closing or status == 403:
            self._send(status, {**headers, "Connection": "close"}, content)
            return self._close()
        self._send(status, headers, content)
        self.deadline = time.monotonic() + (
            server.stall_seconds if self._write_paused else server.idle_seconds
        )
        if self._buffer or self._read_paused:
            self._read_request()

    def _send(self, status: int, headers: Mapping[str, str], content: bytes) -> None:
        head = self._server.begin_head(status, headers)
        if status in _WITHOUT_CONTENT:
            return self._write(head + b"\r\n")
        shown = b"" if self._answers_head else content
        self._write(b"%sContent-Length: %d\r\n\r\n%s" % (head, len(content), shown))

    def _write(self, data: bytes) -> None:
        if self._tls is not None:
            try:
                self._tls.write(data)
            except ssl.SSLError:
                return self.transport.abort()
            data = self._outgoing.read()
        if not self.transport.is_closing():
            self.transport.write(data)

    def _refuse(self, refusal: Refusal) -> None:
        status, headers, content = self._application.refuse(refusal, self._peer)
        self._send(status, {**headers, "Connection": "close"}, content)
        self._send_close_notify()
        self._linger()

    def _stop_reading(self) -> None:
        self._closed = True
        self._buffer.clear()
        self._chunked_body = None
        self._count_buffer()

    def _linger(self) -> None:
        """Close our side only. Closing on unread data resets the connection, and our answer would be lost."""
        self._stop_reading()
        self.deadline = time.monotonic() + _LINGER_SECONDS
        if not self.transport.is_closing():
            with contextlib.suppress(OSError):
                self.transport.write_eof()

    def _send_close_notify(self) -> None:
        if self._tls is not None and not self._in_handshake and not self.transport.is_closing():
            with contextlib.suppress(ssl.SSLError):
                self._tls.unwrap()
            self.transport.write(self._outgoing.read())

    def _close(self) -> None:
        if not self._closed:
            self._send_close_notify()
        self._closed = True
        self.deadline = time.monotonic() + self._server.stall_seconds
        self.transport.close()

    def _reject_connection(self, cause: str) -> None:
        self._closed = True
        self._application.note_failed_connection(self._peer, cause, in_handshake=False)
        self.transport.abort()
