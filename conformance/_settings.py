"""What a run is told."""

from dataclasses import dataclass, field
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING

from ..certs import Credentials

if TYPE_CHECKING:
    from ..transport import XmppAccount

REST_PROFILES = ("3.0", "3.1")
PROFILES = ("2.0a", "2.0b", *REST_PROFILES)


@dataclass(frozen=True)
class ClientCredentials:
    """The ID and secret of an OpenADR 3 client."""

    id: str
    secret: str = field(repr=False)


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Who the suite is, how it reaches its peer, and what it runs. The fields mirror the command's flags.

    Raises ValueError for an unknown profile.
    """

    profile: str | None = None
    """The version to judge: "2.0a", "2.0b", "3.0" or "3.1". With none, it is 2.0b unless a 2.0a VEN comes."""
    business_client: ClientCredentials | None = None
    """OpenADR 3: the business logic as which the suite calls a VTN."""
    ven_clients: tuple[ClientCredentials, ...] = ()
    """OpenADR 3: the two VENs as which it calls a VTN, or the only client that it admits as a VEN."""
    token_url: str | None = None
    """OpenADR 3: where the VTN's tokens are issued, if not on its own server."""
    public: bool = False
    """OpenADR 3: the VTN asks for no token."""
    ca: Path | None = None
    """OpenADR 3: the CA of the VTN's certificate, if not that of `credentials` or one of the system's."""
    report_type: str = "USAGE"
    """OpenADR 3: a payload type that the VEN can report."""
    credentials: Credentials | None = None
    """The suite's own certificate, and the CAs that it trusts."""
    key_password: str | None = field(default=None, repr=False)
    """The password of `ca_key`, if it is encrypted."""
    insecure_http: bool = False
    """Allow http://, and listen without TLS."""
    ca_key: Path | None = None
    """The key of a test CA, with which the suite issues itself an expired certificate."""
    sign: bool = False
    """The peer is set to high security: sign every payload, and demand the same of it."""
    name: str = "negawatt-conformance"
    """The oadrVenName with which the suite registers."""
    ven_id: str | None = None
    """The venID that the suite registers with, or gives to the VEN."""
    vtn_id: str = "NegawattConformance"
    """The suite's vtnID when it judges a VEN."""
    ven_url: str | None = None
    """The URL of a 2.0a push VEN, which has no way to register it."""
    push: bool = False
    """Register with the VTN for HTTP push."""
    host: str = "127.0.0.1"
    """The address on which the suite listens."""
    port: int = 0
    """The port on which it listens; 0 is any."""
    address: str | None = None
    """The URL at which the peer reaches `host` and `port`, if that is not the obvious one."""
    xmpp: "XmppAccount | None" = None
    """The suite's account, to run over XMPP."""
    market_context: str | None = None
    """The only market context that the VEN is set to accept."""
    schema: Path | None = None
    """A folder with the official XSDs, to use in place of Negawatt's."""
    timeout: timedelta = timedelta(seconds=10)
    """How long any one answer may take."""
    wait: timedelta = timedelta(seconds=60)
    """How long a VEN may take to make contact, and then to poll again."""
    skew: timedelta = timedelta(seconds=2)
    """How far the peer's clock may be from the suite's."""
    rules: tuple[int, ...] = ()
    """Run only what checks these rules, or matches `services` or `cases`."""
    services: tuple[str, ...] = ()
    """Run only these services, or what matches `rules` or `cases`."""
    cases: tuple[str, ...] = ()
    """Run only these case IDs, which may have shell wildcards, or what matches `rules` or `services`."""
    strict: bool = False
    """Fail on a broken "should" too."""

    def __post_init__(self) -> None:
        if self.profile is not None and self.profile not in PROFILES:
            raise ValueError(f"there is no profile {self.profile!r}; choose from {', '.join(PROFILES)}")
