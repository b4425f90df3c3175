"""What happens to a request between either transport and the handler."""

import logging
import time
from datetime import timedelta

from ..schemas import Message, Response, Service
from ._content_types import PLAIN_XML, BodyFormat
from ._errors import Refusal, printable
from ._limits import RateLimiter
from ._peer import Handler, Peer
from ._wire import Wire

_log = logging.getLogger("negawatt.transport")

_WARNINGS_A_SECOND = 5


class RefusalLog:
    """Logs refusals, but not so often that peers could fill the disk."""

    def __init__(self) -> None:
        self._second = self._count = 0

    def add(self, who: object, what: str) -> None:
        second = int(time.monotonic())
        self._count = self._count + 1 if second == self._second else 1
        self._second = second
        level = logging.WARNING if self._count <= _WARNINGS_A_SECOND else logging.DEBUG
        _log.log(level, "refused %s: %s", who, printable(what, 500))


class Dispatcher:
    """Admits a request under the limits, decodes it, calls the handler and encodes the reply."""

    def __init__(self, handler: Handler, wire: Wire) -> None:
        self._handler = handler
        self._wire = wire
        self._rate = RateLimiter(wire.limits) if wire.limits.rate else None
        self.log_refusal = RefusalLog().add
        self.in_flight = 0

    async def answer(
        self, body: bytes, peer: Peer, service: Service | None = None, body_format: BodyFormat = PLAIN_XML
    ) -> bytes:
        """Return the reply's bytes, empty for no reply. Every failure is a Refusal."""
        wire = self._wire
        if self.in_flight >= wire.limits.in_flight:
            raise Refusal(503, "the server is overloaded; try again later", retry_after=timedelta(seconds=5))
        identity = peer.fingerprint or peer.jid
        if self._rate and identity:
            self._count_request(self._rate, identity)
        self.in_flight += 1
        try:
            try:
                message, peer = await wire.read(body, peer, body_format=body_format)
            except Refusal:
                if self._rate and not identity:
                    self._count_request(self._rate, peer.address)
                raise
            if self._rate and not identity:
                self._count_request(self._rate, peer.fingerprint or _claimed_identity(message, peer))
            # oadrResponse has no endpoint of its own.
            if service is not message.service and service and not isinstance(message, Response):
                raise Refusal(
                    404,
                    f"oadr{type(message).__name__} is not an operation of {service.value}; "
                    f"post it to {message.service.value}",
                )
            reply = await self._handler(message, peer)
            return b"" if reply is None else wire.write(reply, peer, answering=message)
        except Refusal:
            raise
        except Exception:
            _log.exception("failed to answer a request from %s", peer)
            raise Refusal(500, "the server failed; its log has the cause") from None
        finally:
            self.in_flight -= 1

    def _count_request(self, rate: RateLimiter, identity: str) -> None:
        if wait := rate.wait(identity):
            raise Refusal(
                503,
                f"over the limit of {self._wire.limits.rate:g} requests a second; slow down",
                retry_after=timedelta(seconds=wait),
            )


def _claimed_identity(message: Message, peer: Peer) -> str:
    """Without certificates a whole fleet may share one address, so the VEN's own word has to do."""
    claim = getattr(message, "ven_id", None) or getattr(message, "ven_name", None) or ""
    return f"{peer.address} {claim[:256]}"
