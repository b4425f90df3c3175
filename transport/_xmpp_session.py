"""One connection to an XMPP server. slixmpp negotiates the stream; after that, stanzas pass as plain XML."""

import asyncio
import contextlib
import os
import secrets
import ssl
import time
from collections.abc import Callable
from typing import Any
from xml.etree.ElementTree import Element
from xml.sax.saxutils import quoteattr

import slixmpp

from ..certs import Credentials, explain_handshake
from ._errors import TransportError, printable
from ._xmpp_account import XmppAccount, bare_jid, split_jid

STANZA_ERRORS = "urn:ietf:params:xml:ns:xmpp-stanzas"

_PASSING = {
    "service-unavailable",
    "internal-server-error",
    "remote-server-not-found",
    "remote-server-timeout",
}
_MOST_UNSENT_BYTES = 64 * 2**20


class Session:
    """One login, with no OpenADR in it. `on_stanza(session, kind, element)` gets all that is not a reply."""

    def __init__(
        self,
        account: XmppAccount,
        credentials: Credentials | None,
        most_bytes: int,
        on_stanza: Callable[["Session", str, Element], None],
    ) -> None:
        self._account = account
        self._on_stanza = on_stanza
        self._most_bytes = most_bytes
        self._unparsed = 0
        self._waiting: dict[tuple[str, str], asyncio.Future[Element | None]] = {}
        self._settled = asyncio.Event()
        self._valid_until = float("inf")
        self.ended = asyncio.Event()
        self.cause = ""
        self.jid = ""
        user, self.domain, resource = split_jid(account.jid)
        self._stream: Any
        if account.component_secret is not None:
            self._stream = slixmpp.ComponentXMPP(self.domain, account.component_secret)  # type: ignore[no-untyped-call]
            self.domain = self.domain.partition(".")[2]
        else:
            assert credentials is not None
            credentials.check_expiry()
            self._stream = slixmpp.ClientXMPP(
                f"{user}@{self.domain}/{resource or 'openadr'}",
                account.password or "",
                sasl_mech=None if account.password else "EXTERNAL",
                ssl_context=credentials.client_context(),
            )
        self._wire_up()

    async def open(self) -> None:
        """Connect and log in. Raises TransportError if that fails."""
        account = self._account
        self._stream.connect(account.host, account.port if account.host else None)
        try:
            async with asyncio.timeout(account.timeout.total_seconds()):
                await self._settled.wait()
        except TimeoutError:
            self.end(f"no login within {account.timeout.total_seconds():g} s")
        if self.ended.is_set():
            raise TransportError(self.cause, retryable=True)

    def end(self, cause: str) -> None:
        """Drop the connection for this cause, and fail the requests that await a reply."""
        if self.ended.is_set():
            return
        self.cause = cause
        self.ended.set()
        self._settled.set()
        for waiter in self._waiting.values():
            if not waiter.done():
                waiter.set_result(None)
        self._stream.cancel_connection_attempt()
        self._stream.abort()

    async def close(self) -> None:
        """Sign off, and close the connection."""
        if self.jid and not self.ended.is_set():
            if not self._stream.is_component:
                self.send("presence", type="unavailable")  # rule 515
            self._stream.send_raw(self._stream.stream_footer)
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(2):
                    await self.ended.wait()
        self.end("the link was stopped")
        # slixmpp leaves its sending task for the garbage collector.
        if (sender := getattr(self._stream, "_run_out_filters", None)) is not None:
            sender.cancel()
            await asyncio.gather(sender, return_exceptions=True)

    def send(self, kind: str, content: str = "", **attributes: str | None) -> None:
        """Send a stanza with this XML content and these attributes, without waiting for a reply."""
        transport = self._stream.transport
        if time.time() > self._valid_until:  # rule 516
            self.end("the server's certificate has expired")
        elif transport is not None and transport.get_write_buffer_size() > _MOST_UNSENT_BYTES:
            self.end("the server has stopped reading")
        if self.ended.is_set() or transport is None:
            return
        if self._stream.is_component:
            attributes["from"] = self.jid
        written = "".join(f" {name}={quoteattr(value)}" for name, value in attributes.items() if value)
        self._stream.send_raw(f"<{kind}{written}>{content}</{kind}>")

    async def ask(self, to: str, kind: str, content: str) -> Element:
        """Send an IQ and return its result, which only `to` can give.

        Raises StanzaError if the answer is an error, and TransportError if none comes.
        """
        key = (secrets.token_hex(12), bare_jid(to))
        waiter: asyncio.Future[Element | None] = asyncio.get_running_loop().create_future()
        self._waiting[key] = waiter
        timeout = self._account.timeout.total_seconds()
        try:
            self.send("iq", content, type=kind, id=key[0], to=to)
            async with asyncio.timeout(timeout):
                answer = None if self.ended.is_set() else await waiter
        except TimeoutError:
            raise TransportError(f"{to} did not answer in {timeout:g} s", retryable=True) from None
        finally:
            del self._waiting[key]
        if answer is None:
            raise TransportError(f"the XMPP connection was lost: {self.cause}", retryable=True)
        if answer.get("type") == "error":
            raise _stanza_error(to, answer)
        return answer

    async def ping(self) -> None:
        """End the session if the server is silent. An error is an answer too."""
        try:
            await self.ask(self.domain, "get", "<ping xmlns='urn:xmpp:ping'/>")
        except StanzaError:
            pass
        except TransportError:
            self.end("the server did not answer a ping")

    def _wire_up(self) -> None:
        stream = self._stream
        stream.enable_direct_tls = False
        stream.add_filter("in", self._intercept)
        handlers: dict[str, Callable[[Any], None]] = {
            "session_start": self._started,
            "connection_failed": self._not_connected,
            "reconnect_delay": lambda _: self.end(self.cause or "no address of the server answers"),
            "ssl_invalid_chain": lambda error: self.end(f"TLS failed: {explain_handshake(error)}"),
            "failed_all_auth": self._not_logged_in,
            "stream_error": lambda error: self.end(
                f"the server ended the stream: {printable(error['condition'] + ' ' + error['text'])}"
            ),
            "disconnected": self._disconnected,
        }
        for event, handler in handlers.items():
            stream.add_event_handler(event, handler)
        feed = stream.data_received

        def bounded_feed(data: bytes) -> None:
            self._unparsed += len(data)
            # Servers repeat namespaces on every element, so a stanza grows on its way.
            if self._unparsed > 4 * self._most_bytes + 2**20:
                self.end(f"the server sent a stanza far over the limit of {self._most_bytes} bytes")
            else:
                feed(data)

        stream.data_received = bounded_feed

    def _started(self, _: object) -> None:
        stream = self._stream
        if not stream.is_component:
            if not isinstance(stream.socket, ssl.SSLObject | ssl.SSLSocket):
                return self.end("the server offers no TLS")
            certificate: Any = stream.socket.getpeercert()
            self._valid_until = ssl.cert_time_to_seconds(certificate["notAfter"])
        self.jid = str(stream.boundjid)
        self._settled.set()

    def _not_connected(self, error: object) -> None:
        number = getattr(error, "errno", None)
        self.cause = os.strerror(number).lower() if number and number > 0 else str(error)
        if self._account.host:  # else DNS may have named more addresses to try
            self.end(self.cause)

    def _not_logged_in(self, _: object) -> None:
        if self._account.password:
            self.end("the server refused the user name or password, or offers no TLS")
        else:
            self.end("the server refused the certificate, or offers no SASL EXTERNAL over TLS")

    def _disconnected(self, reason: object) -> None:
        if isinstance(reason, ssl.SSLError):
            self.end(f"TLS failed: {explain_handshake(reason)}")
        elif self.jid or self._stream.is_component:
            self.end("the server closed the connection")
        else:
            self.end(explain_handshake(ConnectionResetError()))

    def _intercept(self, stanza: Any) -> Any:
        self._unparsed = 0
        xml: Element = stanza.xml
        kind = xml.tag.rpartition("}")[2]
        if kind not in ("iq", "message", "presence"):
            return stanza
        if not self.jid:
            if kind == "iq" and xml.get("type") in ("result", "error"):
                return stanza  # part of the login
        elif time.time() > self._valid_until:
            self.end("the server's certificate has expired")
        elif kind == "iq" and xml.get("type") in ("result", "error"):
            waiter = self._waiting.get((xml.get("id", ""), bare_jid(xml.get("from") or self.domain)))
            if waiter is not None and not waiter.done():
                waiter.set_result(xml)
        else:
            self._on_stanza(self, kind, xml)
        return None


class StanzaError(TransportError):
    """The peer, or the server on its behalf, answered with an error."""


def _stanza_error(to: str, answer: Element) -> StanzaError:
    error = answer.find("{*}error")
    parts = {} if error is None else {each.tag.rpartition("}")[2]: each.text or "" for each in error}
    words = parts.pop("text", "")
    condition = next(iter(parts), "undefined-condition")
    if condition in ("service-unavailable", "recipient-unavailable") and not words:
        words = "it is not connected"
    return StanzaError(
        printable(f"{to} answered {condition}{': ' if words else ''}{words}", 600),
        retryable=condition in _PASSING or (error is not None and error.get("type") == "wait"),
    )
