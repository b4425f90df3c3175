"""A TCP relay on loopback, which fails in the ways that networks do."""

import asyncio
import contextlib
from urllib.parse import urlsplit


class Relay:
    """`url` is the given one, by way of the relay. Use as `async with`."""

    def __init__(self, url):
        self._target = url
        self._port = urlsplit(url).port
        self._tasks = set()
        self._silenced = set()
        self.is_down = False
        self.loses_reply_to = lambda request: False

    async def __aenter__(self):
        self._server = await asyncio.start_server(self._accept, "127.0.0.1", 0)
        self.url = self._target.replace(f":{self._port}", f":{self._server.sockets[0].getsockname()[1]}")
        return self

    async def __aexit__(self, *_):
        self._server.close()
        self.go_down()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    def go_down(self):
        """Reset the connections, and new ones too until `is_down` is cleared."""
        self.is_down = True
        for task in self._tasks:
            task.cancel()

    def silence(self):
        """The present connections stay open and carry nothing more. New ones work."""
        self._silenced |= self._tasks

    def _accept(self, reader, writer):
        if self.is_down:
            writer.transport.abort()
            return
        self._tasks.add(task := asyncio.create_task(self._join(reader, writer)))
        task.add_done_callback(self._tasks.discard)
        task.add_done_callback(lambda _: writer.transport.abort())

    async def _join(self, client, to_client):
        me, request = asyncio.current_task(), bytearray()

        async def carry(source, sink):
            while data := await source.read(65536):
                if sink is not to_client:
                    request.extend(data)
                elif request and self.loses_reply_to(bytes(request)):
                    return
                else:
                    request.clear()
                if me not in self._silenced:
                    sink.write(data)

        with contextlib.suppress(OSError):
            server, to_server = await asyncio.open_connection("127.0.0.1", self._port)
            ways = [asyncio.create_task(carry(*ends)) for ends in ((client, to_server), (server, to_client))]
            try:
                await asyncio.wait(ways, return_when=asyncio.FIRST_COMPLETED)
            finally:
                to_server.transport.abort()
                for way in ways:
                    way.cancel()
                await asyncio.gather(*ways, return_exceptions=True)
