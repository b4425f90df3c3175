"""What a session needs of a transport, and the three ways in which a case ends early."""

from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass
from typing import Protocol


class PeerLostError(Exception):
    """The peer cannot be reached, or has stopped answering. The text says why."""


class SkipError(Exception):
    """The case cannot go on, through no proven fault of the peer's. The text says why."""


class StopError(Exception):
    """The case has found a fault that leaves nothing further to test."""


@dataclass(frozen=True, kw_only=True)
class Packet:
    """Bytes from the peer, with what the transport knows about them."""

    raw: bytes = b""
    path: str | None = None
    headers: Mapping[str, str] | None = None
    failure: str = ""
    source: str = ""  # the sender's JID


Receiver = Callable[[Packet], Awaitable[bytes]]


class Link(Protocol):
    address: str  # at which the peer reaches the suite

    async def open(self, receiver: Receiver) -> None: ...

    async def send(self, address: str, service: str, profile: str, raw: bytes) -> Packet:
        """Raises PeerLostError if there is no connection. Silence is a Packet's failure."""
        ...

    async def close(self) -> None: ...
