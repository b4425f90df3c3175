"""aiohttp's connection pool, made to check whom it has reached before anything is sent."""

import socket
import ssl
import time
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import aiohttp
from aiohttp.connector import Connection
from cryptography import x509

from ..certs import CertificateError, Credentials
from ._addresses import AddressPolicy
from ._errors import TransportError
from ._peer import Peer, identify, verified_issuers


@dataclass(slots=True)
class Call:
    """One attempt at a request: what is expected of the other end, and what was found."""

    peer: Peer
    pinned: str | None
    credentials: Credentials | None
    proxy: str | None = None
    dialled: bool = False
    reused: bool = False
    denied: str | None = None


current_call: ContextVar[Call] = ContextVar("current_call")


class Connector(aiohttp.TCPConnector):
    def __init__(self, policy: AddressPolicy | None, connections: int) -> None:
        self._policy = policy
        super().__init__(
            limit=connections,
            keepalive_timeout=90,
            resolver=aiohttp.ThreadedResolver(),
            socket_factory=self._open_socket,
        )

    def _open_socket(self, target: Any) -> socket.socket:
        family, kind, protocol, _, (address, *_) = target
        call = current_call.get()
        # This is the very address to be dialled, so no second DNS answer can get round the verdict.
        if self._policy is not None and not self._policy.allows(address):
            call.denied = address
            raise PermissionError(address)
        call.dialled = True
        return socket.socket(family, kind, protocol)

    async def connect(self, req: aiohttp.ClientRequest, *args: Any, **kwargs: Any) -> Connection:
        call = current_call.get()
        while True:
            connection = await super().connect(req, *args, **kwargs)
            call.reused = not call.dialled
            tls = connection.transport and connection.transport.get_extra_info("ssl_object")
            if not tls or not req.is_ssl():  # in the second case, the TLS is that of a proxy
                return connection
            peer = identify(call.peer.address, tls.getpeercert(True))
            if peer.certificate is None or time.time() > peer.certificate.not_valid_after_utc.timestamp():
                fault = "its certificate has expired; it has to be replaced"  # rule 516
            elif call.pinned not in (None, peer.fingerprint):
                fault = (
                    f"its certificate has the fingerprint {peer.fingerprint}, not the expected {call.pinned}"
                )
            elif not (fault := _revocation(call.credentials, peer.certificate, tls)):
                call.peer = peer
                return connection
            connection.close()
            call.reused = False
            if call.dialled:  # else the peer may have a new certificate by now
                raise TransportError(f"nothing was sent to {peer.address}: {fault}", retryable=False)


def _revocation(credentials: Credentials | None, certificate: x509.Certificate, tls: ssl.SSLObject) -> str:
    """Return why the certificate is revoked, or nothing if it is not."""
    try:
        if credentials is not None and credentials.crl:
            credentials.check_revocation(certificate, verified_issuers(tls))
    except CertificateError as error:
        return str(error)
    return ""
