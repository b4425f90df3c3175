"""`conformance ven --driver negawatt`: runs a Negawatt VEN in this process, and makes it act."""

import dataclasses
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any, Self

from ..conformance import Driver, Settings
from ..schemas import Opt, OptReason, Period, ResourceStatus, Unit
from ..ven import Credentials, Push, Ven

_SECOND = timedelta(seconds=1)


class ReferenceVenDriver(Driver):
    """A VEN with one metered resource, which follows the three mandatory signals. `options` go to `Ven`."""

    def __init__(self, **options: Any) -> None:
        self._options = options
        self._ven: Ven | None = None

    @classmethod
    def for_run(cls, settings: Settings, certs: Path | None, *, push: bool = False, **options: Any) -> Self:
        """With `certs`, the VEN shows `ven.pem` from that folder."""
        if certs and not (certs / "ven.pem").exists():
            raise ValueError(f"--driver negawatt needs a certificate; run `negawatt certs issue {certs} ven`")
        credentials = certs and Credentials.from_directory(
            certs, "ven", password=settings.key_password, certification=True
        )
        xmpp = settings.xmpp and dataclasses.replace(
            settings.xmpp, jid=f"ven@{settings.xmpp.jid.rpartition('@')[2].partition('/')[0]}", password=None
        )
        usual = {
            "credentials": credentials,
            "insecure_http": settings.insecure_http,
            "sign": settings.sign,
            "verify": settings.sign,
            "push": Push() if push else None,
            "xmpp": xmpp,
            "market_contexts": settings.market_context or (),
        }
        return cls(**usual | options)

    @property
    def ven(self) -> Ven:
        assert self._ven is not None
        return self._ven

    async def start(self, address: str) -> None:
        url = None if self._options.get("xmpp") else address
        ven = self._ven = Ven(url, name="negawatt", register_again_after=_SECOND, **self._options)

        async def follow(value: float | None) -> None:
            """There is no load to shed."""

        for name in ("SIMPLE", "ELECTRICITY_PRICE", "LOAD_DISPATCH"):
            ven.on_signal(name)(follow)

        @ven.report("power", unit=Unit.KW, every=_SECOND, resource="building")
        async def power() -> float:
            return 36.0

        @ven.report("energy", unit=Unit.KWH, every=_SECOND, resource="building")
        async def energy() -> float:
            return 0.01

        @ven.report_status("building", every=_SECOND)
        async def status() -> ResourceStatus:
            return ResourceStatus()

        await ven.start()

    async def stop(self) -> None:
        if self._ven:
            await self._ven.stop()

    async def opt_out(self, event_id: str) -> None:
        self.ven.opt_out(event_id, reason=OptReason.ECONOMIC)  # with no reason, it would use oadrCreatedEvent

    async def schedule_opt_out(self, start: datetime, duration: timedelta) -> None:
        self.ven.schedule_opt(Opt.OUT, [Period(start=start, duration=duration)])

    async def cancel_opt(self, opt_id: str) -> None:
        self.ven.cancel_opt(opt_id)

    async def reregister(self) -> None:
        self.ven.reregister()

    async def cancel_registration(self, ven_id: str) -> None:
        await self.ven.cancel_registration()
