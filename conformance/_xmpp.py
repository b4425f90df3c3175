"""OpenADR in IQ stanzas. Only the login is the stack's; the mapping and discovery are our own.

A server rewrites prefixes and white space, so what is judged here is the XML's content and not its bytes.
"""

import asyncio
import dataclasses
from xml.etree import ElementTree
from xml.sax.saxutils import quoteattr

from lxml import etree

from ..transport import StanzaError, TransportError, XmppSession
from ._link import Packet, PeerLostError, Receiver
from ._settings import Settings
from ._xml import NAMESPACES

SERVICES = ("EiEvent", "EiOpt", "EiReport", "EiRegisterParty")
PING = "<ping xmlns='urn:xmpp:ping'/>"

_INFO = "http://jabber.org/protocol/disco#info"
_ITEMS = "http://jabber.org/protocol/disco#items"
_ERRORS = "urn:ietf:params:xml:ns:xmpp-stanzas"
_FEATURE = "http://openadr.org/openadr2"
_NODE = "http://openadr.org/OpenADR2/"
_MAX_BODY_BYTES = 16 * 1024 * 1024


def _document(payload: ElementTree.Element) -> bytes:
    payload.tail = None
    root = etree.fromstring(ElementTree.tostring(payload))
    etree.cleanup_namespaces(root, top_nsmap=NAMESPACES)  # readable prefixes, for the report
    return etree.tostring(root)


def _embedded(raw: bytes) -> str:
    return raw.decode().rpartition("?>")[2].strip()


class XmppLink:
    def __init__(self, settings: Settings, *, directory: str | None) -> None:
        """As a VEN, `directory` is whom to ask for the VTN's services. A VTN has none."""
        assert settings.xmpp is not None
        self._directory = directory
        self._requests: set[asyncio.Task[None]] = set()
        account = dataclasses.replace(settings.xmpp, timeout=settings.timeout)
        self._session = XmppSession(account, settings.credentials, _MAX_BODY_BYTES, self._receive)
        self.address = account.jid
        self.services: dict[str, str] = {}
        self.discovery_fault = ""

    async def open(self, receiver: Receiver) -> None:
        self._receiver = receiver
        try:
            await self._session.open()
        except TransportError as error:
            raise PeerLostError(f"cannot log in as {self.address}: {error}") from None
        self.address = self._session.jid
        if self._directory:
            await self._discover(self._directory)
            self._session.send("presence")
            for jid in set(self.services.values()):
                self._session.send("presence", to=jid)

    async def _discover(self, directory: str) -> None:
        try:
            info = await self._session.ask(directory, "get", f"<query xmlns='{_INFO}'/>")
            items = await self._session.ask(
                directory, "get", f"<query xmlns='{_ITEMS}' node='{_FEATURE}#services'/>"
            )
        except TransportError as error:
            self.discovery_fault = str(error)
            return
        # The profile's own example mixes the case of these names.
        jids = {each.get("node", "").lower(): each.get("jid", "") for each in items.iter(f"{{{_ITEMS}}}item")}
        self.services = {each: jid for each in SERVICES if (jid := jids.get((_NODE + each).lower()))}
        if missing := [each for each in SERVICES if each not in self.services]:
            self.discovery_fault = f"a list from {directory} without {', '.join(missing)}"
        elif _FEATURE not in [each.get("var", "").lower() for each in info.iter(f"{{{_INFO}}}feature")]:
            self.discovery_fault = f"features from {directory} without {_FEATURE}"

    async def close(self) -> None:
        for request in self._requests:
            request.cancel()
        await self._session.close()

    async def send(self, address: str, service: str, profile: str, raw: bytes) -> Packet:
        return await self.query(self.services.get(service, address), "set", _embedded(raw))

    async def query(self, jid: str, kind: str, content: str) -> Packet:
        try:
            result = await self._session.ask(jid, kind, content)
        except StanzaError as error:
            if kind == "set" and "not connected" in str(error):
                raise PeerLostError(str(error)) from None
            return Packet(failure=f"an XMPP error: {error}")
        except TransportError as error:
            if self._session.ended.is_set():
                raise PeerLostError(str(error)) from None
            return Packet(failure=f"no reply: {error}")
        return Packet(raw=_document(result[0]) if len(result) else b"")

    def _receive(self, session: XmppSession, kind: str, stanza: ElementTree.Element) -> None:
        sender = stanza.get("from") or session.domain
        payload = next((each for each in stanza if each.tag.startswith("{http://openadr.org/")), None)
        if payload is not None and stanza.get("type") != "error":
            request = asyncio.create_task(self._serve(stanza, Packet(raw=_document(payload), source=sender)))
            self._requests.add(request)
            request.add_done_callback(self._requests.discard)
        elif kind == "iq":
            self._answer_query(stanza)

    async def _serve(self, stanza: ElementTree.Element, packet: Packet) -> None:
        self._reply(stanza, _embedded(await self._receiver(packet)))

    def _answer_query(self, stanza: ElementTree.Element) -> None:
        query = stanza[0] if len(stanza) else stanza
        if query.tag == f"{{{_INFO}}}query":
            features = "".join(
                f"<feature var='{each}'/>" for each in (_INFO, _ITEMS, _FEATURE, "urn:xmpp:ping")
            )
            self._reply(
                stanza, f"<query xmlns='{_INFO}'><identity category='client' type='bot'/>{features}</query>"
            )
        elif query.tag == f"{{{_ITEMS}}}query":
            served = () if self._directory else SERVICES
            items = "".join(f"<item jid={quoteattr(self.address)} node='{_NODE}{each}'/>" for each in served)
            self._reply(
                stanza, f"<query xmlns='{_ITEMS}' node={quoteattr(query.get('node', ''))}>{items}</query>"
            )
        elif query.tag == "{urn:xmpp:ping}ping":
            self._reply(stanza, "")
        else:
            self._reply(
                stanza,
                f"<error type='cancel'><feature-not-implemented xmlns='{_ERRORS}'/></error>",
                "error",
            )

    def _reply(self, request: ElementTree.Element, content: str, kind: str = "result") -> None:
        if request.tag.endswith("}iq"):  # a payload in a <message> wants no answer
            self._session.send("iq", content, type=kind, id=request.get("id"), to=request.get("from"))
