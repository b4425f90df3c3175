"""The callbacks that the suite gives a VTN, each of which can misbehave in one way."""

import asyncio
import contextlib
from collections.abc import AsyncIterator
from dataclasses import dataclass, field, replace
from typing import Literal

from aiohttp import web

from .._json_message import Json, JsonMessage
from ._http import Listener, drop_connection, read_request
from ._session import Session, new_name
from ._tls import server_context
from ._values import operation_word

Echo = Literal["right", "wrong", "404", "close"]


@dataclass(kw_only=True)
class Callback:
    url: str
    echo: Echo = "right"
    status: int = 200
    redirect_to: str = ""
    release: asyncio.Event | None = None  # if given, a notification is held until it is set
    challenges: list[JsonMessage] = field(default_factory=list)
    notifications: list[JsonMessage] = field(default_factory=list)

    def about(self, object_id: str, operation: str | None = None) -> list[JsonMessage]:
        return [
            each
            for each in self.notifications
            if notified_object(each).get("id") == object_id
            and operation in (None, operation_word(each.members.get("operation")))
        ]


def notified_object(notification: JsonMessage) -> dict[str, Json]:
    content = notification.members.get("object")
    return content if isinstance(content, dict) else {}


class Callbacks:
    def __init__(self, session: Session) -> None:
        self._session = session
        self._by_name: dict[str, Callback] = {}
        self.listener = Listener(session.settings, self._serve)

    async def open(self) -> None:
        settings = self._session.settings
        await self.listener.open(server_context(settings) if settings.credentials else None)

    def add(self, *, echo: Echo = "right", status: int = 200) -> Callback:
        name = new_name("callback")
        self._by_name[name] = Callback(url=f"{self.listener.address}/{name}", echo=echo, status=status)
        return self._by_name[name]

    @contextlib.asynccontextmanager
    async def plain(self) -> AsyncIterator[Callback]:
        """Provide a callback without TLS, on a port of its own."""
        listener = Listener(replace(self._session.settings, port=0, address=None), self._serve)
        try:
            await listener.open(None)
            callback = self.add()
            callback.url = callback.url.replace(self.listener.address, listener.address)
            yield callback
        finally:
            await listener.close()

    async def _serve(self, request: web.BaseRequest) -> web.Response:
        callback = self._by_name.get(request.path.rpartition("/")[2])
        if callback is None:
            return web.Response(status=404)
        is_notification = request.method == "POST"
        message = await read_request(self._session, request, "notification" if is_notification else "")
        (callback.notifications if is_notification else callback.challenges).append(message)
        self._session.record(message)
        if not is_notification:
            if callback.echo == "close":
                return drop_connection(request)
            value = "another value" if callback.echo == "wrong" else request.query.get("echo", "")
            return web.Response(text=value, status=404 if callback.echo == "404" else 200)
        if callback.release:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(min(self._session.settings.timeout.total_seconds() / 2, 5)):
                    await callback.release.wait()
            callback.release.set()
        headers = {"Location": callback.redirect_to} if callback.redirect_to else {}
        return web.Response(status=callback.status, headers=headers)
