"""OpenADR over XMPP, for either role: requests as IQs, discovery, presence, ping and reconnection."""

import asyncio
import contextlib
import logging
from collections.abc import Callable, Iterable
from datetime import timedelta
from typing import TYPE_CHECKING, Self
from xml.etree.ElementTree import Element, tostring

from ..certs import Credentials
from ..schemas import Message, Poll, Service
from ._backoff import Backoff
from ._dispatcher import Dispatcher
from ._errors import Refusal, TransportError, printable
from ._peer import Handler, Peer
from ._wire import Wire
from ._xmpp_account import XmppAccount, bare_jid, split_jid

if TYPE_CHECKING:
    from ._xmpp_session import Session

_log = logging.getLogger("negawatt.transport")

_INFO = "http://jabber.org/protocol/disco#info"
_ITEMS = "http://jabber.org/protocol/disco#items"
_PING = "urn:xmpp:ping"
_FEATURE = "http://openadr.org/openadr2"
_SERVICES_NODE = f"{_FEATURE}#services"
_SERVICE_NODES = {each: f"http://openadr.org/OpenADR2/{each}" for each in Service if each is not Service.POLL}
_ERRORS = {
    403: ("auth", "forbidden"),  # rule 517
    404: ("cancel", "feature-not-implemented"),
    406: ("modify", "bad-request"),
    413: ("modify", "not-acceptable"),  # policy-violation is too new for some libraries
    501: ("cancel", "service-unavailable"),
    503: ("wait", "resource-constraint"),
}
_NO_POLLING = "oadrPoll is not used over XMPP"  # rule 507
_SECONDS_TO_BE_STABLE = 10


class XmppLink:
    """A connection to an XMPP server that is kept up, in real time, from `start` to `stop`.

    A VTN gives the services that it `serves`, and hears from anyone. A VEN gives none: it discovers the VTN's
    JIDs and hears from those alone. `on_presence(full_jid, available)` tells of peers that come and go, and
    `on_connect()` of each login.
    """

    def __init__(
        self,
        account: XmppAccount,
        handler: Handler,
        wire: Wire,
        credentials: Credentials | None = None,
        *,
        serves: Iterable[Service] = (),
        on_presence: Callable[[str, bool], object] | None = None,
        on_connect: Callable[[], object] | None = None,
    ) -> None:
        if account.component_secret is None:
            if credentials is None:
                raise ValueError("XMPP always runs over TLS, and needs credentials")
            if account.password is None and split_jid(account.jid)[0] != credentials.name.lower():  # rule 515
                raise ValueError(
                    f"the user in {account.jid} must be the certificate's CN, {credentials.name!r}"
                )
        self.account = account
        self.wire = wire
        self.credentials = credentials
        """Assign new ones to have them used from the next login."""
        self._dispatcher = Dispatcher(self._handle, wire)
        self._handler = handler
        self._serves = [each for each in serves if each is not Service.POLL]
        self._on_presence = on_presence
        self._on_connect = on_connect
        self._services: dict[Service, str] = {}
        self._online: set[str] = set()
        self._session: Session | None = None
        self._cause = "the link is not started"
        self._attempted = asyncio.Event()
        self._attempted.set()
        self._connection_task: asyncio.Task[None] | None = None
        self._requests: set[asyncio.Task[None]] = set()

    async def __aenter__(self) -> Self:
        await self.start()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.stop()

    @property
    def connected(self) -> bool:
        """Whether the link is logged in now."""
        return self._session is not None and not self._session.ended.is_set()

    @property
    def jid(self) -> str:
        """Our full JID: as the server bound it, or as it will be asked for."""
        if self._session is not None:
            return self._session.jid
        jid = self.account.jid
        return jid if "/" in jid or self.account.component_secret else f"{jid}/openadr"

    async def start(self) -> None:
        """Begin connecting, and return at once."""
        from . import _xmpp_session  # noqa: F401  (a missing extra must fail here, not in the background)

        if self._connection_task is None:
            self._attempted.clear()
            self._connection_task = asyncio.create_task(self._keep_connected(), name="xmpp")

    async def stop(self, *, grace: float = 10) -> None:
        """Give requests in hand `grace` seconds to be answered, and sign off."""
        connection_task, self._connection_task = self._connection_task, None
        if connection_task is None:
            return
        if requests := self._requests - {asyncio.current_task()}:
            await asyncio.wait(requests, timeout=grace)
        tasks = {connection_task, *self._requests} - {asyncio.current_task()}
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)
        self._cause = "the link was stopped"
        self._attempted.set()

    async def wait_connected(self) -> None:
        """Wait out a login in progress. Raises TransportError, with the cause, if the link is down."""
        await self._live_session()

    async def discover(self) -> dict[Service, str]:
        """Return the JID of each of the VTN's services. Raises TransportError if the link is down."""
        await self._live_session()
        return dict(self._services)

    async def send_to_service(self, message: Message) -> Message | None:
        """As a VEN, send `message` to the discovered JID of its service. Raises TransportError."""
        if isinstance(message, Poll):
            raise TransportError(_NO_POLLING, retryable=False)
        jid = (await self.discover()).get(message.service)
        if jid is None:
            raise TransportError(f"the VTN lists no {message.service} service", retryable=False)
        return await self.send(jid, message)

    async def send(self, jid: str, message: Message) -> Message | None:
        """Send a request to a full JID and return the reply, None if it is empty. Raises TransportError."""
        try:
            split_jid(jid)
        except ValueError as error:
            raise TransportError(str(error), retryable=False) from None
        if isinstance(message, Poll):
            raise TransportError(_NO_POLLING, retryable=False)
        session = await self._live_session()
        peer = Peer(address=jid, jid=bare_jid(jid))
        xml = self.wire.write(message, peer)
        if len(xml) > self.wire.limits.body_bytes:  # a server would answer by closing the whole stream
            cause = f"the message has {len(xml)} bytes, over the limit of {self.wire.limits.body_bytes}"
            raise TransportError(cause, retryable=False, status=413)
        result = await session.ask(jid, "set", _embeddable(xml))
        if not len(result):
            return None
        try:
            return (await self.wire.read(_document(result[0]), peer, answering=message))[0]
        except Refusal as refusal:
            cause = f"the reply of {jid} cannot be used: {printable(refusal.reason, 500)}"
            raise TransportError(cause, retryable=False) from None

    async def _live_session(self) -> "Session":
        await self._attempted.wait()
        if self._session is None or self._session.ended.is_set():
            cause = self._session.cause if self._session else self._cause
            raise TransportError(f"{self.account.jid} is not connected to XMPP: {cause}", retryable=True)
        return self._session

    async def _keep_connected(self) -> None:
        backoff = Backoff(first=timedelta(seconds=0.5), cap=timedelta(minutes=1), jitter=0.3)
        loop = asyncio.get_running_loop()
        while True:
            began, previous = loop.time(), self._cause
            try:
                await self._run_session()
            except (TransportError, ValueError) as error:
                self._cause = str(error)
            except Exception as error:
                _log.exception("the XMPP link of %s failed", self.account.jid)
                self._cause = repr(error)
            self._attempted.set()
            # Two logins with one JID evict each other, and must not do so at full speed.
            if loop.time() - began > _SECONDS_TO_BE_STABLE + self.account.timeout.total_seconds():
                backoff.reset()
            level = logging.DEBUG if self._cause == previous else logging.WARNING
            _log.log(level, "%s is not connected to XMPP, and will retry: %s", self.account.jid, self._cause)
            await asyncio.sleep(backoff.next().total_seconds())
            self._attempted.clear()

    async def _run_session(self) -> None:
        from ._xmpp_session import Session

        session = Session(self.account, self.credentials, self.wire.limits.body_bytes, self._receive)
        try:
            await session.open()
            if not self._serves:
                self._services = await self._discover(session)  # rule 515
            self._session = session
            self._attempted.set()
            if not self._serves:
                session.send("presence")
                for jid in set(self._services.values()):
                    session.send("presence", to=jid)  # so that the VTN needs no roster
            _log.info("%s is connected to XMPP", session.jid)
            _notify(self._on_connect)
            while not session.ended.is_set():
                if self.credentials is not None:
                    self.credentials.check_expiry()
                await session.ping()
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(self.account.ping_interval.total_seconds()):
                        await session.ended.wait()
            self._cause = session.cause
        finally:
            self._session, self._cause = None, session.cause or self._cause
            for jid in list(self._online):
                self._set_presence(jid, False)
            await session.close()

    async def _discover(self, session: "Session") -> dict[Service, str]:
        directory = self.account.discover_at or session.domain
        info = await session.ask(directory, "get", f"<query xmlns='{_INFO}'/>")
        services: dict[Service, str] = {}
        if any(each.get("var", "").lower() == _FEATURE for each in info.iter(f"{{{_INFO}}}feature")):
            items = await session.ask(directory, "get", f"<query xmlns='{_ITEMS}' node='{_SERVICES_NODE}'/>")
            jids = {each.get("node", "").lower(): each.get("jid") for each in items.iter(f"{{{_ITEMS}}}item")}
            services = {each: jid for each, node in _SERVICE_NODES.items() if (jid := jids.get(node.lower()))}
        if not services:
            raise TransportError(
                f"{directory} lists no OpenADR services; set the server up to, or give discover_at",
                retryable=True,
            )
        return services

    def _receive(self, session: "Session", kind: str, stanza: Element) -> None:
        sender, type_ = stanza.get("from") or session.domain, stanza.get("type")
        if kind == "presence":
            if type_ in (None, "unavailable") and self._accepts_sender(sender) and sender != session.jid:
                self._set_presence(sender, type_ is None)
            return
        payload = next((each for each in stanza if each.tag.startswith("{http://openadr.org/")), None)
        try:
            if kind == "iq" and (type_ == "get" or payload is None):
                _reply(session, stanza, self._answer_query(session, sender, stanza))
            elif payload is not None and type_ != "error":
                if not self._accepts_sender(sender):  # rule 515
                    discovering = not self._services
                    raise Refusal(503 if discovering else 403, "this VEN hears only from its discovered VTN")
                request = asyncio.create_task(self._serve(session, stanza, sender, _document(payload)))
                self._requests.add(request)
                request.add_done_callback(self._requests.discard)
        except Refusal as refusal:
            self._refuse(session, stanza, sender, refusal)

    def _accepts_sender(self, sender: str) -> bool:
        return bool(self._serves) or bare_jid(sender) in map(bare_jid, self._services.values())

    def _answer_query(self, session: "Session", sender: str, stanza: Element) -> str:
        from xml.sax.saxutils import quoteattr

        query = stanza[0] if len(stanza) else Element("none")
        if self._accepts_sender(sender) or sender == session.domain:
            if query.tag == f"{{{_PING}}}ping":  # rule 515
                return ""
            if query.tag == f"{{{_INFO}}}query":
                features = "".join(f"<feature var='{each}'/>" for each in (_INFO, _ITEMS, _PING, _FEATURE))
                identity = (
                    "category='component' type='generic'" if self._serves else "category='client' type='bot'"
                )
                return f"<query xmlns='{_INFO}'><identity {identity}/>{features}</query>"
            if query.tag == f"{{{_ITEMS}}}query":
                node = query.get("node", "")
                listed = self._serves if node.lower() == _SERVICES_NODE else []
                items = "".join(
                    f"<item jid={quoteattr(session.jid)} node='{_SERVICE_NODES[each]}'/>" for each in listed
                )
                return f"<query xmlns='{_ITEMS}'{f' node={quoteattr(node)}' if node else ''}>{items}</query>"
        raise Refusal(501, "only OpenADR, ping and discovery are served here")

    async def _handle(self, message: Message, peer: Peer) -> Message | None:
        if isinstance(message, Poll):
            raise Refusal(404, _NO_POLLING)
        return await self._handler(message, peer)

    async def _serve(self, session: "Session", stanza: Element, sender: str, body: bytes) -> None:
        try:
            reply = await self._dispatcher.answer(body, Peer(address=sender, jid=bare_jid(sender)))
        except Refusal as refusal:
            self._refuse(session, stanza, sender, refusal)
        else:
            _reply(session, stanza, _embeddable(reply))

    def _refuse(self, session: "Session", stanza: Element, sender: str, refusal: Refusal) -> None:
        from xml.sax.saxutils import escape

        from ._xmpp_session import STANZA_ERRORS

        type_, condition = _ERRORS.get(refusal.status, ("wait", "internal-server-error"))
        self._dispatcher.log_refusal(printable(sender), f"{condition}, {refusal.reason}")
        error = (
            f"<error type='{type_}'><{condition} xmlns='{STANZA_ERRORS}'/>"
            f"<text xmlns='{STANZA_ERRORS}'>{escape(printable(refusal.reason, 500))}</text></error>"
        )
        _reply(session, stanza, error, "error")

    def _set_presence(self, jid: str, available: bool) -> None:
        if available != (jid in self._online):
            self._online ^= {jid}
            _notify(self._on_presence, jid, available)


def _reply(session: "Session", request: Element, content: str, type_: str = "result") -> None:
    if request.tag.endswith("}iq"):  # a payload in a <message> gets no answer
        session.send("iq", content, type=type_, id=request.get("id"), to=request.get("from"))


def _notify(callback: Callable[..., object] | None, *arguments: object) -> None:
    try:
        if callback is not None:
            callback(*arguments)
    except Exception:
        _log.exception("the XMPP callback %r failed", callback)


def _embeddable(xml: bytes) -> str:
    text = xml.decode()
    return text.partition("?>")[2].strip() if text.startswith("<?xml") else text


def _document(payload: Element) -> bytes:
    payload.tail = None
    try:
        return tostring(payload, encoding="unicode").replace("\r", "&#13;").encode()
    except RecursionError:
        raise Refusal(413, "elements are nested too deep") from None
