"""`conformance ven --driver negawatt`: runs a Negawatt VEN in this process, and makes it act."""

import dataclasses
import secrets
from datetime import datetime, timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from ..conformance import ClientCredentials, Driver, Settings
from ..schemas import Opt, OptReason, Period, Profile, ResourceStatus, Unit
from ..ven import Credentials, Push, Ven

if TYPE_CHECKING:
    from ..devices import SiteConfig

_SECOND = timedelta(seconds=1)
# What a site file says of its VEN, apart from how it reaches its real VTN and where it keeps that state.
_SITE_KEYS = (
    "name",
    "groups",
    "resources",
    "market_contexts",
    "signals",
    "act_on_test_events",
    "report_only",
)


def _site_options(site: "SiteConfig | None") -> dict[str, Any]:
    return {key: site.ven[key] for key in _SITE_KEYS if key in site.ven} if site else {}


def _rest_options(
    settings: Settings, certs: Path | None, push: bool | Push, site: "SiteConfig | None"
) -> dict[str, Any]:
    client = next(iter(settings.ven_clients), None) or ClientCredentials("negawatt", secrets.token_urlsafe())
    options: dict[str, Any] = {
        "name": "negawatt",
        "profile": settings.profile,
        "client_id": client.id,
        "client_secret": client.secret,
        "insecure_http": settings.insecure_http,
        "poll_interval": _SECOND,
        "longest_backoff": 4 * _SECOND,
        "push": Push() if push is True else push or None,
    }
    if certs and push:  # its callback needs a certificate
        options["credentials"] = Credentials.from_directory(certs, "ven", password=settings.key_password)
    elif certs:
        options["ca"] = certs / "ca.pem"
    return options | _site_options(site)


class ReferenceVenDriver(Driver):
    """A VEN with one metered resource, which follows the three mandatory signals.

    With `site`, it has that site's devices instead. `options` go to `Ven`.
    """

    def __init__(self, site: "SiteConfig | None" = None, **options: Any) -> None:
        self._site = site
        self._options = options
        self._ven: Ven | None = None

    @classmethod
    def for_run(
        cls,
        settings: Settings,
        certs: Path | None,
        *,
        push: bool | Push = False,
        site: "SiteConfig | None" = None,
        **options: Any,
    ) -> Self:
        """With `certs`, the VEN shows `ven.pem` from that folder."""
        if settings.profile in ("3.0", "3.1"):
            return cls(site, **_rest_options(settings, certs, push, site) | options)
        if certs and not any((certs / name).exists() for name in ("ven.pem", "ven.p12")):
            raise ValueError(f"--driver negawatt needs a certificate; run `negawatt certs issue {certs} ven`")
        credentials = certs and Credentials.from_directory(
            certs, "ven", password=settings.key_password, certification=True
        )
        xmpp = settings.xmpp and dataclasses.replace(
            settings.xmpp, jid=f"ven@{settings.xmpp.jid.rpartition('@')[2].partition('/')[0]}", password=None
        )
        usual: dict[str, Any] = {
            "name": "negawatt",
            "credentials": credentials,
            "insecure_http": settings.insecure_http,
            "sign": settings.sign,
            "verify": settings.sign,
            "push": Push() if push is True else push or None,
            "xmpp": xmpp,
            "market_contexts": settings.market_context or (),
        }
        if settings.profile == "2.0a":  # what registration would have told it
            usual |= {
                "profile": Profile.A,
                "ven_id": settings.ven_id or "negawatt",
                "vtn_id": settings.vtn_id,
            }
            usual["poll_interval"] = _SECOND
        return cls(site, **usual | _site_options(site) | options)

    @property
    def ven(self) -> Ven:
        assert self._ven is not None
        return self._ven

    async def start(self, address: str) -> None:
        url = None if self._options.get("xmpp") else address
        ven = self._ven = Ven(url, register_again_after=_SECOND, **self._options)
        if self._site:
            ven.attach(self._site)
        else:
            self._add_handlers(ven)
        await ven.start()

    def _add_handlers(self, ven: Ven) -> None:
        async def follow(value: float | None) -> None:
            """There is no load to shed."""

        for name in ("SIMPLE", "ELECTRICITY_PRICE", "LOAD_DISPATCH"):
            ven.on_signal(name)(follow)
        if self._options.get("profile") == Profile.A:
            return

        @ven.report("power", unit=Unit.KW, every=_SECOND, resource="building")
        async def power() -> float:
            return 36.0

        @ven.report("energy", unit=Unit.KWH, every=_SECOND, resource="building")
        async def energy() -> float:
            return 0.01

        @ven.report_status("building", every=_SECOND)
        async def status() -> ResourceStatus:
            return ResourceStatus()

    async def stop(self) -> None:
        if self._ven:
            await self._ven.stop()

    async def opt_out(self, event_id: str) -> None:
        self.ven.opt_out(event_id, reason=OptReason.ECONOMIC)

    async def schedule_opt_out(self, start: datetime, duration: timedelta) -> None:
        self.ven.schedule_opt(Opt.OUT, [Period(start=start, duration=duration)])

    async def cancel_opt(self, opt_id: str) -> None:
        self.ven.cancel_opt(opt_id)

    async def reregister(self) -> None:
        self.ven.reregister()

    async def cancel_registration(self, ven_id: str) -> None:
        await self.ven.cancel_registration()

    async def reconfigure(self, address: str, credentials: ClientCredentials | None) -> None:
        if self._site:  # a site is attached once
            raise NotImplementedError
        await self.stop()
        self._options |= {
            "client_id": credentials and credentials.id,
            "client_secret": credentials and credentials.secret,
        }
        await self.start(address)

    async def simple_level(self) -> float | None:
        if self._site:  # real loads would move
            raise NotImplementedError
        in_force = self.ven.in_force("SIMPLE")
        return in_force.value if in_force else None
