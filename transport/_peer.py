"""Who is at the other end."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field

from cryptography import x509

from ..certs import names_host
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
    certificate: x509.Certificate | None = field(default=None, repr=False, compare=False)

    def is_host(self, host: str) -> bool:
        """Whether its certificate is for `host`: how a push VEN tells its VTN from others of one CA."""
        return self.certificate is not None and names_host(self.certificate, host)

    def __str__(self) -> str:
        return f"{self.address} ({self.fingerprint})" if self.fingerprint else self.address


Handler = Callable[[Message, Peer], Awaitable[Message | None]]
"""Answers one request. None is the empty reply."""
