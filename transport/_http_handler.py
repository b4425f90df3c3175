"""OpenADR 2.0's Simple HTTP binding: who is calling, for which service, and the answer.

The stand-alone server and an endpoint that is mounted in aiohttp both serve this.
"""

import math
import ssl
import time
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

from cryptography import x509

from ..certs import CertificateError, Credentials, fingerprint
from ..schemas import Service
from ._addresses import TrustedProxy
from ._compression import choose_coding, compress
from ._connection import Answer
from ._content_types import BodyFormat, request_format
from ._dispatcher import Dispatcher
from ._errors import Refusal
from ._forwarded import forwarded_chain
from ._http_parser import RequestHead
from ._peer import Handler, Peer, verified_issuers
from ._trust import TrustCache
from ._urls import normalize_path, routes
from ._wire import Wire

_XML = {"Content-Type": "application/xml"}  # rule 53
_TEXT = {"Content-Type": "text/plain; charset=utf-8", "X-Content-Type-Options": "nosniff"}
_HEALTHY: Answer = 200, {**_TEXT, "Cache-Control": "no-store"}, b"ok\n"


@dataclass(frozen=True, slots=True)
class Admission:
    """A request for a service whose head has passed every check."""

    service: Service
    body_format: BodyFormat
    reply_coding: str | None
    peer: Peer
    valid_until: float


class HttpHandler:
    """The `Application` that serves the OpenADR paths below `prefix`.

    An admission of None is a health check.
    """

    def __init__(
        self,
        handler: Handler,
        wire: Wire,
        credentials: Credentials | None,
        *,
        insecure_http: bool,
        prefix: str,
        proxy: TrustedProxy | None,
        services: Iterable[Service],
    ) -> None:
        self.wire = wire
        self.credentials = credentials
        self.dispatcher = Dispatcher(handler, wire)
        self.statuses: Counter[int] = Counter()
        self.uses_tls = False
        self._insecure = insecure_http
        self._proxy = proxy
        self._trust_cache = TrustCache()
        served = set(services)
        self._routes = {path: each for path, each in routes(prefix).items() if each in served}
        self._health_paths = {"/healthz", f"{prefix}/healthz"}

    def tls_context(self) -> ssl.SSLContext | None:
        if not self.uses_tls:
            return None
        if self.credentials is None:
            raise CertificateError("the endpoint's credentials were taken away")
        self.credentials.check_expiry()
        return self.credentials.server_context()

    def accept(self, peer: Peer, tls: ssl.SSLObject) -> None:
        if peer.certificate is not None and self.credentials is not None and self.credentials.crl:
            try:
                self.credentials.check_revocation(peer.certificate, verified_issuers(tls))
            except CertificateError:
                return  # `answer` refuses the first request, which tells the client why

    def note_failed_connection(self, peer: Peer, cause: str, *, in_handshake: bool) -> None:
        if in_handshake:
            self.statuses[0] += 1
        self.dispatcher.log_refusal(peer, cause)

    def admit(self, head: RequestHead, peer: Peer) -> Admission | None:
        headers = head.headers
        # A load balancer's probe speaks for no VEN, so it forwards no certificate.
        is_probe = head.method in ("GET", "HEAD") and not head.length and not head.chunked
        if is_probe and normalize_path(head.target) in self._health_paths:
            return None
        peer = self._authenticate(peer, head)
        if head.method != "POST":
            raise Refusal(501, "OpenADR uses POST only")
        service = self._routes.get(head.target) or self._routes.get(normalize_path(head.target))  # rule 511
        if service is None:
            raise Refusal(404, f"no such service; the paths here are {', '.join(self._routes)}")
        if head.length is None and not head.chunked:
            raise Refusal(411, "OpenADR requires Content-Length")
        if (head.length or 0) > self.wire.limits.body_bytes:
            raise Refusal(413, f"the body is over the limit of {self.wire.limits.body_bytes} bytes")
        accepted = headers.get("accept-encoding")
        return Admission(
            service,
            request_format(headers, strict=self.wire.strict),
            choose_coding(accepted[:200]) if accepted else None,
            peer,
            peer.certificate.not_valid_after_utc.timestamp() if peer.certificate else math.inf,
        )

    async def answer(self, admission: Admission | None, body: bytes) -> Answer:
        if admission is None:
            return _HEALTHY
        peer = admission.peer
        try:
            # A kept-alive connection or a resumed session can outlive its certificate.
            if time.time() > admission.valid_until:  # rule 516
                raise Refusal(403, "the client certificate has expired; it has to be replaced")
            if peer.certificate is not None and self.credentials is not None and self.credentials.crl:
                try:
                    self.credentials.check_revocation(peer.certificate)
                except CertificateError as error:
                    raise Refusal(403, str(error)) from None
            reply = await self.dispatcher.answer(body, peer, admission.service, admission.body_format)
        except Refusal as refusal:
            return self.refuse(refusal, peer)
        self.statuses[200] += 1
        if reply and (coding := admission.reply_coding):
            return 200, {**_XML, "Content-Encoding": coding}, compress(reply, coding)
        return 200, _XML, reply

    def refuse(self, refusal: Refusal, peer: Peer) -> Answer:
        self.statuses[refusal.status] += 1
        self.dispatcher.log_refusal(peer, f"HTTP {refusal.status}, {refusal.reason}")
        headers = dict(_TEXT)
        if refusal.retry_after is not None:
            headers["Retry-After"] = str(math.ceil(refusal.retry_after.total_seconds()))
        return refusal.status, headers, f"{refusal.reason}\n".encode(errors="replace")

    def _authenticate(self, peer: Peer, head: RequestHead) -> Peer:
        proxy = self._proxy
        if proxy is not None and proxy.includes(peer.address):
            return self._forwarded_peer(proxy, peer, head)
        header = proxy.header if proxy else "X-Client-Cert"
        if header.lower() in head.headers:
            raise Refusal(
                403, f"{header} is accepted from a trusted proxy only, and {peer.address} is not one"
            )
        if peer.certificate is None and (proxy is not None or not self._insecure):
            raise Refusal(403, "a client certificate is required")  # rule 517
        return peer

    def _forwarded_peer(self, proxy: TrustedProxy, peer: Peer, head: RequestHead) -> Peer:
        name = proxy.header.lower()
        if not head.headers.get(name):
            raise Refusal(403, f"the proxy passed on no client certificate in {proxy.header}")
        try:
            # Two lines mean that the proxy added its own to one that the client made up.
            if name in head.repeated:
                raise ValueError("it has more than one value")
            chain = forwarded_chain(name, head.headers[name])
            if self.credentials is not None:
                self._trust_cache.check(chain, self.credentials)
        except (ValueError, x509.InvalidVersion) as error:
            raise Refusal(403, f"the certificate in {proxy.header} cannot be used: {error}") from None
        address = head.headers.get("x-forwarded-for", "").rpartition(",")[2].strip()[:45] or peer.address
        return Peer(address=address, fingerprint=fingerprint(chain[0]), certificate=chain[0])
