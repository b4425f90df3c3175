"""The way to the VTN: HTTP pull, HTTP push or XMPP."""

from collections.abc import Awaitable, Callable
from dataclasses import replace
from datetime import datetime
from urllib.parse import urlsplit

from ...certs import Credentials, normalize_fingerprint
from ...schemas import CreatePartyRegistration, Message, Profile, Service, TransportName
from ...transport import HttpClient, HttpEndpoint, Peer, Refusal, XmppAccount, XmppLink
from .._types import Push

_GRACE_S = 2

_Serve = Callable[[Message], Awaitable[Message | None]]


class Link:
    """Sends messages to the VTN, and hears its pushes. Raises ValueError for settings that cannot work."""

    def __init__(
        self,
        url: str | None,
        client: HttpClient,
        *,
        profile: Profile,
        verifies: bool,
        push: Push | None,
        xmpp: XmppAccount | None,
    ) -> None:
        if xmpp and (url or push):
            raise ValueError("a VEN on XMPP finds its VTN by discovery; give it neither a URL nor push")
        self._url = url or ""
        self._wire = wire = client.wire
        self._profile = profile
        self._verifies = verifies
        self._push = push
        self._serve: _Serve | None = None
        self._on_connect: Callable[[], object] = lambda: None
        self._fingerprints = (
            {normalize_fingerprint(each) for each in push.vtn_fingerprints} if push else set()
        )
        self._client = client
        self._xmpp = (
            XmppLink(xmpp, self._pass_on, wire, wire.credentials, on_connect=lambda: self._on_connect())
            if xmpp
            else None
        )
        self._endpoint = None
        if not xmpp:
            if not url:
                raise ValueError("give the VTN's URL, or an XMPP account")
            self._client.check_url(url)
        if push:
            if push.address is None and push.host in ("", "0.0.0.0", "::"):
                raise ValueError(
                    f"the VTN cannot call {push.host!r}; give the push address that reaches this VEN"
                )
            if push.address:
                self._client.check_url(push.address)
            self._endpoint = HttpEndpoint(
                self._from_vtn,
                wire,
                wire.credentials,
                insecure_http=urlsplit(push.address or self._url).scheme == "http",
                prefix=urlsplit(push.address or "").path.partition("/OpenADR2/")[0],
                services=(Service.EVENT, Service.REPORT, Service.REGISTRATION),
            )

    @property
    def vtn(self) -> str:
        """What identifies the other end, so that a stored registration is not taken to another VTN."""
        return self._url.partition("/OpenADR2/")[0].rstrip("/")

    @property
    def address(self) -> str | None:
        if self._xmpp:
            return self._xmpp.jid
        return (self._push.address or self._endpoint.url) if self._push and self._endpoint else None

    def complete(self, registration_request: CreatePartyRegistration) -> CreatePartyRegistration:
        """Return the request with this link's transport and address (rule 402)."""
        if self._xmpp:
            return replace(registration_request, transport=TransportName.XMPP, transport_address=self.address)
        return replace(registration_request, http_pull=self._push is None, transport_address=self.address)

    def use_credentials(self, credentials: Credentials) -> None:
        for part in (self._wire, self._client, self._endpoint, self._xmpp):
            if part is not None:
                part.credentials = credentials

    @property
    def vtn_time(self) -> datetime | None:
        """The time on the VTN's last reply, unless the messages are better protected than their headers."""
        is_unprotected = self._verifies and not self._url.startswith("https:")
        return None if is_unprotected else self._client.peer_time

    async def open(self, serve: _Serve, on_connect: Callable[[], object]) -> None:
        """Listen or log in. `serve` answers the VTN's pushes, and `on_connect` hears of each XMPP login."""
        self._serve, self._on_connect = serve, on_connect
        if self._xmpp:
            await self._xmpp.start()
        elif self._push and self._endpoint:
            await self._endpoint.start(self._push.host, self._push.port)

    async def close(self) -> None:
        if self._xmpp:
            await self._xmpp.stop(grace=_GRACE_S)
        if self._endpoint:
            await self._endpoint.stop(grace=_GRACE_S)
        await self._client.close()

    async def send(self, message: Message) -> Message | None:
        if self._xmpp:
            return await self._xmpp.send_to_service(message)
        return await self._client.send(self._url, message, profile=self._profile)

    async def _from_vtn(self, message: Message, peer: Peer) -> Message | None:
        # Every other VEN holds a certificate from the same CA, so a trusted one is not enough.
        host = urlsplit(self._url).hostname or ""
        if self._fingerprints:
            if peer.fingerprint not in self._fingerprints:
                raise Refusal(403, "this VEN hears only from its VTN, and that is not its certificate")
        elif peer.certificate is not None and not peer.is_host(host):
            raise Refusal(403, f"this VEN hears only from its VTN, and the certificate is not for {host}")
        return await self._pass_on(message, peer)

    async def _pass_on(self, message: Message, _: Peer) -> Message | None:
        assert self._serve is not None
        return await self._serve(message)
