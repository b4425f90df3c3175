"""What a run is told."""

from dataclasses import dataclass, field
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING

from ..certs import Credentials

if TYPE_CHECKING:
    from ..transport import XmppAccount


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Who the suite is, how it reaches its peer, and what it runs. The fields mirror the command's flags."""

    credentials: Credentials | None = None
    """The suite's own certificate, and the CAs that it trusts."""
    key_password: str | None = field(default=None, repr=False)
    """The password of that certificate's key, which some TLS cases load again."""
    insecure_http: bool = False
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
    push: bool = False
    """Register with the VTN for HTTP push."""
    host: str = "127.0.0.1"
    port: int = 0
    address: str | None = None
    """The URL at which the peer reaches `host` and `port`, if that is not the obvious one."""
    xmpp: "XmppAccount | None" = None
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
    services: tuple[str, ...] = ()
    cases: tuple[str, ...] = ()
    """With any of these three, only what matches one of them runs. Case IDs may have shell wildcards."""
    strict: bool = False
    """Fail on a broken "should" too."""
