"""The settings of one XMPP login."""

import ipaddress
import re
from dataclasses import KW_ONLY, dataclass, field
from datetime import timedelta

_JID = re.compile(r"(?:([^\s\"&'/:<>@]+)@)?([^\s\"&'/<>@]+)(?:/([^\x00-\x1f]+))?")


@dataclass(frozen=True, slots=True)
class XmppAccount:
    """The settings of an XMPP login.

    `jid` is `user@domain/resource`, where `user` is the certificate's CN (rule 515). The login is SASL
    EXTERNAL with that certificate, unless there is a `password`. Raises ValueError for a bad setting.
    """

    jid: str
    _: KW_ONLY
    host: str | None = None
    """Where the server is. By default, DNS is asked about the JID's domain."""
    port: int = 5222
    password: str | None = field(default=None, repr=False)
    component_secret: str | None = field(default=None, repr=False)
    """Makes a VTN the service subdomain `jid` (XEP-0114). The server must be on loopback."""
    discover_at: str | None = None
    """Whom a VEN asks for the VTN's services, where the server cannot say: the VTN's full JID."""
    timeout: timedelta = timedelta(seconds=30)
    ping_interval: timedelta = timedelta(minutes=1)

    def __post_init__(self) -> None:
        user = split_jid(self.jid)[0]
        if self.discover_at is not None:
            split_jid(self.discover_at)
        if self.component_secret is None and not user:
            raise ValueError(f"the JID {self.jid!r} has no user; write it as user@domain/resource")
        if self.component_secret is not None and (user or "/" in self.jid or not _is_loopback(self.host)):
            raise ValueError(
                "a component's JID must be a bare domain, and its host loopback: that link has no TLS"
            )
        if not 0 < self.port < 65536 or min(self.timeout, self.ping_interval) <= timedelta(0):
            raise ValueError("port must be 1 to 65535, and timeout and ping_interval above zero")


def split_jid(jid: str) -> tuple[str, str, str]:
    """User, domain and resource. The first two ignore case, and come back in lower case."""
    parts = _JID.fullmatch(jid) if len(jid) < 3072 and jid.isprintable() else None
    if parts is None:
        raise ValueError(f"{jid[:200]!r} is not a JID such as ven@example.com/client")
    return (parts[1] or "").lower(), parts[2].lower(), parts[3] or ""


def bare_jid(jid: str) -> str:
    return jid.partition("/")[0].lower()


def _is_loopback(host: str | None) -> bool:
    try:
        return host == "localhost" or ipaddress.ip_address(host or "").is_loopback
    except ValueError:
        return False
