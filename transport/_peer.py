"""Who is at the other end."""

import functools
import ssl
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field

from cryptography import x509

from ..certs import fingerprint, names_host
from ..schemas import Message, Profile


@dataclass(frozen=True, slots=True, kw_only=True)
class Peer:
    """The other party, as far as the transport has proved it. Plain, unsigned HTTP proves nothing."""

    address: str = ""
    """Its IP address when it calls us over HTTP, its host when we call it, or its full JID."""
    fingerprint: str | None = None
    """Of the certificate that it showed to us or to a trusted proxy, or else that it signed with."""
    jid: str | None = None
    """Its bare JID (`ven@domain`), which the XMPP server vouches for."""
    profile: Profile = Profile.B
    """Of the message. The reply is written in the same."""
    bare: bool = field(default=False, repr=False, compare=False)
    """Whether its 2.0b message had no envelope. The reply then has none, unless it is signed."""
    certificate: x509.Certificate | None = field(default=None, repr=False, compare=False)

    def is_host(self, host: str) -> bool:
        """Say whether its certificate is for `host`.

        A push VEN tells its VTN from others of one CA by this.
        """
        return self.certificate is not None and names_host(self.certificate, host)

    def __str__(self) -> str:
        return f"{self.address} ({self.fingerprint})" if self.fingerprint else self.address


Handler = Callable[[Message, Peer], Awaitable[Message | None]]
"""Answers one request. None is the empty reply."""


@functools.lru_cache(maxsize=1024)
def identify(address: str, der: bytes | None) -> Peer:
    """Return the peer at an address that showed this certificate, or none."""
    if der is None:
        return Peer(address=address)
    certificate = x509.load_der_x509_certificate(der)
    return Peer(address=address, fingerprint=fingerprint(certificate), certificate=certificate)


def verified_issuers(tls: ssl.SSLObject) -> list[x509.Certificate]:
    """List the CAs above the peer's certificate in a finished handshake. A resumed session has none."""
    # SSLObject itself has this method only from Python 3.13.
    chain = tls._sslobj.get_verified_chain() or []  # type: ignore[attr-defined]
    return [x509.load_pem_x509_certificate(each.public_bytes().encode()) for each in chain[1:]]
