"""The stand-alone server: as much of HTTP/1.1 as OpenADR uses, and no more.

Every request is a POST with a Content-Length, so the parser is short and refuses whatever it does not know.
TLS runs on memory buffers here instead of in asyncio, which neither sends the alert of a failed handshake nor
reports its cause, and sets aside 256 KB for each connection.
"""

import asyncio
import contextlib
import email.utils
import re
import socket
import ssl
import time
from collections.abc import Mapping
from datetime import timedelta
from http import HTTPStatus
from typing import cast

from ..certs import CertificateError, explain_handshake
from ._endpoint import Admission, HttpEndpoint, identify
from ._errors import Refusal

_LONGEST_HEAD = 32 * 1024
_BODIES_IN_TRANSIT = 32  # of the largest size, over all connections
_HEADS_KEPT = 4
_LINGER_SECONDS = 2
_NEVER = float("inf")
_REQUEST_LINE = re.compile(r"([!-~]+) ([!-~]+) HTTP/1\.([01])")
_FIELD = re.compile(r"([!#$%&'*+.^_`|~0-9A-Za-z-]+):([^\x00\r\n]*)")
_STATUS_LINES = {each.value: f"HTTP/1.1 {each.value} {each.phrase}\r\n" for each in HTTPStatus}


class Server:
    def __init__(self, endpoint: HttpEndpoint, *, tls: bool) -> None:
        self.endpoint = endpoint
        self.tls = tls
        self.limits = endpoint.wire.limits
        self.stall = self.limits.stall.total_seconds()
        self.idle = self.limits.idle.total_seconds()
        self.loop = asyncio.get_running_loop()
        self.connections: set[_Connection] = set()
        self.tasks: set[asyncio.Task[None]] = set()
        self.buffered = 0
        self.closing = False
        self.date = ""

    async def listen(self, host: str, port: int, reuse_port: bool, sock: socket.socket | None) -> None:
        self.context()
        if sock is None:
            family, _, _, _, address = await self._resolve(host, port)
            try:
                sock = socket.create_server(
                    address,
                    family=family,
                    reuse_port=reuse_port,
                    dualstack_ipv6=host == "::" and socket.has_dualstack_ipv6(),
                )
            except OSError as error:
                cause = (error.strerror or "").partition(" (while")[0]
                raise OSError(error.errno, f"cannot listen on {host} port {port}: {cause}") from None
        else:
            host = sock.getsockname()[0]
        self.host = host
        self.port: int = sock.getsockname()[1]
        self._listener = await self.loop.create_server(lambda: _Connection(self), sock=sock, backlog=4096)
        self._sweep()

    def context(self) -> ssl.SSLContext | None:
        credentials = self.endpoint.credentials
        if not self.tls:
            return None
        if credentials is None:
            raise CertificateError("the endpoint's credentials were taken away")
        credentials.check_expiry()
        return credentials.server_context()

    async def close(self, grace: float) -> None:
        self.closing = True
        self._listener.close()
        self._timer.cancel()
        for connection in list(self.connections):
            connection.close_if_idle()
        deadline = time.monotonic() + grace
        if tasks := self.tasks - {asyncio.current_task()}:
            _, late = await asyncio.wait(tasks, timeout=grace)
            for task in late:
                task.cancel()
            await asyncio.gather(*late, return_exceptions=True)
        while time.monotonic() < deadline and any(
            each.transport.get_write_buffer_size() for each in self.connections
        ):
            await asyncio.sleep(0.05)
        for connection in list(self.connections):
            connection.transport.abort()
        await asyncio.sleep(0)

    async def _resolve(
        self, host: str, port: int
    ) -> tuple[socket.AddressFamily, int, int, str, tuple[str, int]]:
        try:
            found = await self.loop.getaddrinfo(host or "0.0.0.0", port, type=socket.SOCK_STREAM)
        except OSError as error:
            raise OSError(error.errno, f"cannot listen on {host}: {error.strerror}") from None
        return min(found, key=lambda each: each[0] != socket.AF_INET)  # type: ignore[return-value]

    def _sweep(self) -> None:
        """One timer for all connections costs a request nothing but noting its deadline."""
        self._timer = self.loop.call_later(min(1, self.stall / 4, self.idle / 4), self._sweep)
        self.date = f"Date: {email.utils.formatdate(usegmt=True)}\r\n"
        now = time.monotonic()
        for connection in [each for each in self.connections if each.deadline < now]:
            connection.time_out()


class _Connection(asyncio.Protocol):
    """Takes one request at a time. Pipelined ones wait in the buffer, and then in the socket."""

    def __init__(self, server: Server) -> None:
        self._server = server
        self._endpoint = server.endpoint
        self._buffer = bytearray()
        self._counted = 0
        self._tls: ssl.SSLObject | None = None
        self._shaking = self._busy = self._closed = self._paused = self._clogged = self._begun = False
        self._keep_alive = True
        self._expects_continue = False
        self._verdicts: dict[bytes, tuple[Admission, bool]] = {}
        self._awaited: Admission | None = None
        self.deadline = time.monotonic() + server.stall

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        server = self._server
        self.transport = cast(asyncio.Transport, transport)
        self._peer = identify((transport.get_extra_info("peername") or [""])[0], None)
        try:
            context = server.context()
        except CertificateError as error:
            return self._turn_away(str(error))
        if server.closing or len(server.connections) >= server.limits.connections:
            return self._turn_away(f"stopping, or at the limit of {server.limits.connections} connections")
        server.connections.add(self)
        with contextlib.suppress(OSError):
            transport.get_extra_info("socket").setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if context is not None:
            self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
            self._tls = context.wrap_bio(self._incoming, self._outgoing, server_side=True)
            self._shaking = True

    def connection_lost(self, exc: Exception | None) -> None:
        # A handler in progress runs on: cancelling it could leave its work half done.
        self._closed = True
        self._server.connections.discard(self)
        self._buffer.clear()
        self._count_buffer()

    def eof_received(self) -> bool:
        self._keep_alive = False
        return self._busy  # a client that has only finished sending still gets its reply

    def pause_writing(self) -> None:
        self._clogged = True

    def resume_writing(self) -> None:
        self._clogged = False
        self._advance()

    def data_received(self, data: bytes) -> None:
        if self._closed:
            return
        self._buffer += data if self._tls is None else self._decrypt(self._tls, data)
        self._advance()

    def time_out(self) -> None:
        if self._closed or self._shaking or self.transport.get_write_buffer_size():
            self.transport.abort()
        elif self._begun:
            self._refuse(Refusal(408, "the request did not arrive in time"))
        else:
            self._close()

    def close_if_idle(self) -> None:
        if not self._busy:
            self._close()

    def _decrypt(self, tls: ssl.SSLObject, data: bytes) -> bytes:
        self._incoming.write(data)
        plain = []
        try:
            if self._shaking:
                tls.do_handshake()
                self._peer = identify(self._peer.address, tls.getpeercert(True))
                self._shaking = False
            while self._incoming.pending and (record := tls.read(16384)):  # the most that a record holds
                plain.append(record)
        except ssl.SSLWantReadError:
            pass
        except (OSError, ValueError) as error:
            if self._shaking:
                cause = explain_handshake(error) if isinstance(error, OSError) else str(error)
                self._endpoint.statuses[0] += 1
                self._endpoint._dispatcher.complain(self._peer, f"TLS handshake failed: {cause}")
            self.transport.write(self._outgoing.read())
            self._linger()
            return b""
        if self._outgoing.pending:
            self.transport.write(self._outgoing.read())
        return b"".join(plain)

    def _advance(self) -> None:
        if self._closed:
            return
        buffer = self._buffer
        if self._busy or self._clogged:
            if buffer and not self._paused:
                self._paused = True
                self.transport.pause_reading()
            return
        if self._paused:
            self._paused = False
            self.transport.resume_reading()
        if not buffer:
            return
        try:
            admission = self._awaited or self._take_head()
            if admission is None or len(buffer) < admission.length:
                return self._wait_for_more(admission)
        except Refusal as refusal:
            return self._refuse(refusal)
        body = bytes(buffer[: admission.length])
        del buffer[: admission.length]
        if self._begun:
            self._begun, self._awaited = False, None
            self._count_buffer()
        self._busy, self.deadline = True, _NEVER
        self._task = self._server.loop.create_task(self._respond(admission, body))
        self._server.tasks.add(self._task)

    def _take_head(self) -> Admission | None:
        buffer = self._buffer
        end = buffer.find(b"\r\n\r\n", 0, _LONGEST_HEAD)
        if end < 0:
            if len(buffer) >= _LONGEST_HEAD:
                raise Refusal(431, f"the request's head is over {_LONGEST_HEAD} bytes")
            if buffer[0] == 0x16:
                raise Refusal(
                    400, "the client spoke TLS to a plain HTTP port; its URL must start with http://"
                )
            return None
        head = bytes(buffer[:end])
        del buffer[: end + 4]
        # A client repeats its few heads byte for byte, so the verdicts on them are kept.
        verdict = self._verdicts.get(head)
        if verdict is None:
            verdict = self._admit(head.decode("latin-1"))
            if len(self._verdicts) >= _HEADS_KEPT or len(head) > _LONGEST_HEAD // _HEADS_KEPT:
                self._verdicts.clear()
            self._verdicts[head] = verdict
        admission, self._expects_continue = verdict
        return admission

    def _admit(self, head: str) -> tuple[Admission, bool]:
        """Also says whether the client waits for `100 Continue`."""
        first, *lines = head.lstrip("\r\n").split("\r\n")
        request = _REQUEST_LINE.fullmatch(first)
        if request is None:
            raise Refusal(400, "this is not an HTTP/1.1 request")
        fields = []
        for line in lines:
            if (field := _FIELD.fullmatch(line)) is None:
                raise Refusal(400, f"the header line {line[:80]!r} is malformed")
            fields.append((field[1].lower(), field[2].strip(" \t")))
        named = dict(fields)
        if request[3] == "0" or "close" in named.get("connection", "").lower():
            self._keep_alive = False
        if request[3] == "1" and "host" not in named:
            raise Refusal(400, "the Host header is missing")  # rule 53
        expects_continue = named.get("expect", "").lower() == "100-continue"
        return self._endpoint._admit(request[1], request[2], fields, self._peer), expects_continue

    def _wait_for_more(self, admission: Admission | None) -> None:
        server = self._server
        if not self._begun:  # the deadline does not move, however the rest trickles in
            self._begun, self.deadline = True, time.monotonic() + server.stall
        if admission is not None and self._awaited is None and self._expects_continue:
            self._write(b"HTTP/1.1 100 Continue\r\n\r\n")
        self._awaited = admission
        self._count_buffer()
        if server.buffered > _BODIES_IN_TRANSIT * server.limits.body_bytes and self._counted > _LONGEST_HEAD:
            raise Refusal(
                503, "too many large requests are arriving at once", retry_after=timedelta(seconds=5)
            )

    def _count_buffer(self) -> None:
        self._server.buffered += len(self._buffer) - self._counted
        self._counted = len(self._buffer)

    async def _respond(self, admission: Admission, body: bytes) -> None:
        server = self._server
        try:
            status, headers, reply = await self._endpoint._answer(admission, body)
        except BaseException:
            self.transport.abort()
            raise
        finally:
            server.tasks.discard(self._task)
            self._busy = False
        if self._closed:
            return
        if not self._keep_alive or server.closing or status == 403:
            self._send(status, {**headers, "Connection": "close"}, reply)
            return self._close()
        self._send(status, headers, reply)
        self.deadline = time.monotonic() + (server.stall if self._clogged else server.idle)
        if self._buffer or self._paused:
            self._advance()

    def _send(self, status: int, headers: Mapping[str, str], body: bytes) -> None:
        head = (_STATUS_LINES.get(status) or f"HTTP/1.1 {status} Error\r\n") + self._server.date
        for name, value in headers.items():
            head += f"{name}: {value}\r\n"
        self._write(f"{head}Content-Length: {len(body)}\r\n\r\n".encode() + body)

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
        status, headers, body = self._endpoint._refuse(refusal, self._peer)
        self._send(status, {**headers, "Connection": "close"}, body)
        self._notify_close()
        self._linger()

    def _linger(self) -> None:
        """Closing on unread data resets the connection, and the client would lose our last words."""
        self._closed = True
        self._buffer.clear()
        self._count_buffer()
        self.deadline = time.monotonic() + _LINGER_SECONDS
        if not self.transport.is_closing():
            with contextlib.suppress(OSError):
                self.transport.write_eof()

    def _notify_close(self) -> None:
        if self._tls is not None and not self._shaking and not self.transport.is_closing():
            with contextlib.suppress(ssl.SSLError):
                self._tls.unwrap()
            self.transport.write(self._outgoing.read())

    def _close(self) -> None:
        if not self._closed:
            self._notify_close()
        self._closed = True
        self.deadline = time.monotonic() + self._server.stall
        self.transport.close()

    def _turn_away(self, cause: str) -> None:
        self._closed = True
        self._endpoint._dispatcher.complain(self._peer, cause)
        self.transport.abort()
