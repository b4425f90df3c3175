"""The stand-alone HTTP/1.1 server: the listening socket and its connections, for any `Application`."""

import asyncio
import socket
import time
from typing import Any

from ._clock import Clock
from ._connection import Application, Connection, ServerState
from ._limits import Limits


class Server:
    """Listens on one port, and hands each request to `application`."""

    def __init__(self, application: Application[Any], limits: Limits, clock: Clock) -> None:
        self._state = ServerState(application, limits, clock)

    @property
    def connections(self) -> int:
        return len(self._state.connections)

    async def listen(self, host: str, port: int, reuse_port: bool, sock: socket.socket | None) -> None:
        """Begin to accept connections. Raises OSError if the port cannot be had, or CertificateError."""
        state = self._state
        self.tls = state.application.tls_context() is not None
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
        self._listener = await state.loop.create_server(lambda: Connection(state), sock=sock, backlog=4096)
        self._check_deadlines()

    @property
    def origin(self) -> str:
        """The scheme, host and port. Listening on every address, it names loopback."""
        host = {"": "127.0.0.1", "0.0.0.0": "127.0.0.1", "::": "::1"}.get(self.host, self.host)
        return f"{'https' if self.tls else 'http'}://{f'[{host}]' if ':' in host else host}:{self.port}"

    async def close(self, grace: float) -> None:
        """Stop listening, give requests in hand `grace` seconds to be answered, and close all connections."""
        state = self._state
        state.closing = True
        self._listener.close()
        self._timer.cancel()
        for connection in list(state.connections):
            connection.close_if_idle()
        deadline = time.monotonic() + grace
        if tasks := state.tasks - {asyncio.current_task()}:
            _, late = await asyncio.wait(tasks, timeout=grace)
            for task in late:
                task.cancel()
            await asyncio.gather(*late, return_exceptions=True)
        while time.monotonic() < deadline and any(
            each.transport.get_write_buffer_size() for each in state.connections
        ):
            await asyncio.sleep(0.05)
        for connection in list(state.connections):
            connection.transport.abort()
        await asyncio.sleep(0)

    async def _resolve(
        self, host: str, port: int
    ) -> tuple[socket.AddressFamily, int, int, str, tuple[str, int]]:
        try:
            found = await self._state.loop.getaddrinfo(host or "0.0.0.0", port, type=socket.SOCK_STREAM)
        except OSError as error:
            raise OSError(error.errno, f"cannot listen on {host}: {error.strerror}") from None
        return min(found, key=lambda each: each[0] != socket.AF_INET)  # type: ignore[return-value]

    def _check_deadlines(self) -> None:
        """Time out late connections. With one timer for all, a request only has to note its deadline."""
        state = self._state
        interval = min(1, state.stall_seconds / 4, state.idle_seconds / 4)
        self._timer = state.loop.call_later(interval, self._check_deadlines)
        now = time.monotonic()
        for connection in [each for each in state.connections if each.deadline < now]:
            connection.time_out()
