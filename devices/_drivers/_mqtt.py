"""MQTT, on aiomqtt: a connection to a broker that mends itself, and points that are read from its topics."""

import asyncio
import contextlib
import json
import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from .._interfaces import DeviceError
from .._log import log
from ._journal import Journal
from ._points import (
    DeviceProtocol,
    EnvironmentVariable,
    LinkContext,
    Point,
    PointTable,
    Port,
    Positive,
    Table,
)

if TYPE_CHECKING:
    from aiomqtt import Client

_FIRST_PAUSE_S, _LONGEST_PAUSE_S = 0.5, 30.0
_LARGEST_MESSAGE = 1 << 16
_TRUTHS = {"on": True, "true": True, "1": True, "off": False, "false": False, "0": False}


def _check_topic(topic: str) -> str:
    if not topic or not topic.isprintable() or {"#", "+"} & set(topic):
        raise ValueError("must be one topic, with no wildcard")
    return topic


Topic = Annotated[str, AfterValidator(_check_topic)]
Listener = Callable[[str, bool], None]
"""Is given a message's text, and whether the broker had retained it from earlier."""


def parse_switch(text: str) -> bool | None:
    """Read ON, true or 1, and their opposites. Anything else gives None."""
    return _TRUTHS.get(text.strip().lower())


class MqttLinkTable(Table):
    protocol: Literal["mqtt"]
    host: Annotated[str, Field(min_length=1)]
    port: Port | None = None
    tls: bool = False
    ca: str | None = None
    username: str | None = None
    password_env: EnvironmentVariable | None = None
    client_id: str | None = None
    timeout_seconds: Positive = 3.0

    @model_validator(mode="after")
    def _has_user_for_password(self) -> Self:
        if self.password_env and not self.username:
            raise ValueError("password_env needs a username")
        return self


class MqttPointTable(PointTable):
    topic: Topic
    field: str | None = None
    max_age_seconds: Annotated[float, Field(ge=0)] = 180.0


class MqttLink:
    """One connection to a broker. After each reconnection it subscribes and publishes everything again.

    All that it publishes is retained state, so only the latest text of each topic waits for a broker that is
    away.
    """

    def __init__(self, table: MqttLinkTable, context: LinkContext) -> None:
        import aiomqtt  # noqa: F401 (a missing extra must show when the file is loaded)

        self._tls = context.tls_context(table.ca) if table.tls or table.ca else None
        self._port = table.port or (8883 if self._tls else 1883)
        self.name = f"mqtt://{table.host}:{self._port}"
        self.last_will: tuple[str, str] | None = None
        """The topic and text that the broker publishes if we vanish, and that we publish on closing."""
        self.connected = False
        self._table = table
        self._listeners: dict[str, list[Listener]] = {}
        self._retained: dict[str, str] = {}
        self._wake = asyncio.Event()
        self._closing = False
        self._task: asyncio.Task[None] | None = None

    def subscribe(self, topic: str, listener: Listener) -> None:
        """Listen to a topic. Call it before `start`."""
        self._listeners.setdefault(topic, []).append(listener)

    def publish(self, topic: str, text: str) -> None:
        """Set a topic's retained text. The same text again sends nothing."""
        if self._retained.get(topic) != text:
            self._retained[topic] = text
            self._wake.set()

    def start(self) -> None:
        """Connect in the background, unless that has begun."""
        if self._task is None:
            self._closing, self._wake = False, asyncio.Event()
            self._task = asyncio.create_task(self._stay_connected(), name=self.name)

    async def close(self) -> None:
        if (task := self._task) is None:
            return
        self._task, self._closing = None, True
        self._wake.set()
        try:
            await asyncio.wait([task], timeout=self._table.timeout_seconds)  # for the last messages
        finally:
            task.cancel()

    async def _stay_connected(self) -> None:
        pause_s, last_fault = _FIRST_PAUSE_S, None
        while not self._closing:
            try:
                async with self._new_client() as client:
                    for topic in self._listeners:
                        await client.subscribe(topic, qos=1)
                    if last_fault is not None:
                        log.info("%s: connected again", self.name)
                    self.connected, pause_s, last_fault = True, _FIRST_PAUSE_S, None
                    await self._serve(client)
            except Exception as error:
                if str(error) != last_fault:
                    log.warning("%s: %s; trying again", self.name, last_fault := str(error))
            finally:
                self.connected = False
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(pause_s):
                    while not self._closing:
                        self._wake.clear()
                        await self._wake.wait()
            pause_s = min(2 * pause_s, _LONGEST_PAUSE_S)

    def _new_client(self) -> "Client":
        from aiomqtt import Client, Will

        table = self._table
        return Client(
            table.host,
            self._port,
            username=table.username,
            password=os.environ[table.password_env] if table.password_env else None,
            identifier=table.client_id,
            will=Will(*self.last_will, qos=1, retain=True) if self.last_will else None,
            tls_context=self._tls,
            timeout=table.timeout_seconds,
            keepalive=30,
            max_queued_incoming_messages=1000,
        )

    async def _serve(self, client: "Client") -> None:
        tasks = [asyncio.create_task(self._receive(client)), asyncio.create_task(self._send(client))]
        try:
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            await asyncio.gather(*done)
        finally:
            for task in tasks:
                task.cancel()

    async def _receive(self, client: "Client") -> None:
        async for message in client.messages:
            payload = message.payload
            if isinstance(payload, bytes | bytearray) and len(payload) <= _LARGEST_MESSAGE:
                for listener in self._listeners.get(message.topic.value, ()):
                    listener(payload.decode("utf-8", "replace"), message.retain)

    async def _send(self, client: "Client") -> None:
        sent: dict[str, str] = {}
        while True:
            self._wake.clear()
            if (closing := self._closing) and self.last_will:  # a broker drops the will of a clean leaver
                self._retained[self.last_will[0]] = self.last_will[1]
            for topic, text in list(self._retained.items()):
                if sent.get(topic) != text:
                    await client.publish(topic, text, qos=1, retain=True)
                    sent[topic] = text
            if closing:
                return
            await self._wake.wait()


class MqttPoint(Point):
    """The last message on a topic: a number, ON or OFF, or a field of a JSON document. It is only read."""

    def __init__(self, link: MqttLink, table: MqttPointTable, journal: Journal) -> None:
        super().__init__(f"{link.name}/{table.topic}", link, table, journal)
        self._link, self._table = link, table
        self._last: tuple[str, float] | None = None
        link.subscribe(table.topic, self._take_message)

    def check_writable(self, *values: float) -> None:
        raise ValueError("an MQTT point is only read; [mqtt] publishes the signals for others to act on")

    def _take_message(self, text: str, retained: bool) -> None:
        if not retained or not self._table.max_age_seconds:  # nothing tells a retained message's age
            self._last = (text, self.clock.monotonic())

    async def _read(self) -> float:
        self._link.start()
        if self._last is None:
            raise DeviceError(f"{self.key} has had no message yet")
        text, received_at = self._last
        if 0 < self._table.max_age_seconds < self.clock.monotonic() - received_at:
            raise DeviceError(f"{self.key} has had no message for {self._table.max_age_seconds:g} s")
        if not self._table.max_age_seconds and not self._link.connected:
            raise DeviceError(f"{self.key} cannot be trusted while the broker is away")
        if self._table.field is not None:
            text = self._pick_field(text, self._table.field)
        try:
            return float(text if (switch := parse_switch(text)) is None else switch)
        except ValueError:
            raise DeviceError(f"{self.key} holds no number but {text[:40]!r}") from None

    def _pick_field(self, text: str, field: str) -> str:
        try:
            value: Any = json.loads(text)
            for key in field.split("."):
                value = value[int(key) if isinstance(value, list) else key]
        except (ValueError, LookupError, TypeError, RecursionError):
            raise DeviceError(f"{self.key} holds no JSON with the field {field}") from None
        return str(value)

    async def _write(self, raw: float) -> None:
        raise DeviceError(f"{self.key} is only read")


MQTT = DeviceProtocol(MqttLinkTable, MqttLink, MqttPointTable, MqttPoint)
