"""The `[[upstream]]` VENs. Each has one registration and one state file, so one process runs them."""

import asyncio
import contextlib
import logging
from collections.abc import Iterable, Sequence
from datetime import datetime, timedelta

from ..schemas import Profile
from ..trading import Trading
from ..ven import StateError, Ven
from ..vtn import DatabaseUnavailable, Vtn
from ._config import UpstreamTable
from ._credentials import load_credentials
from ._secrets import read_secret

_log = logging.getLogger("negawatt.vtn")

_LOOK_EVERY = timedelta(seconds=1)
_HELD_FOR = timedelta(days=1)


class StandbyVen:
    """An upstream VEN that runs only in the process with the lease. Others hold its totals in reserve."""

    def __init__(self, table: UpstreamTable, trading: Trading) -> None:
        if not table.state.parent.is_dir():
            raise ValueError(
                f"upstream {table.name!r}: there is no folder {table.state.parent} for its state"
            )
        if table.cert is None and not (table.insecure_http or table.client_id):
            raise ValueError(
                f"upstream {table.name!r} needs cert, key and ca, a client_id, or insecure_http = true"
            )
        secret = read_secret(table.client_secret_variable) if table.client_id else None
        if table.client_id and not secret:
            raise ValueError(
                f"upstream {table.name!r} needs its client secret in {table.client_secret_variable}"
            )
        has_no_certificate = table.client_id is not None and table.cert is None
        self._ven = ven = Ven(
            table.url,
            name=table.name,
            ven_id=table.ven_id,
            state=table.state,
            credentials=None
            if has_no_certificate
            else load_credentials(table.cert, table.key, table.ca, table.insecure_http),
            ca=table.ca if has_no_certificate else None,
            profile=Profile(table.profile) if table.profile else None,
            client_id=table.client_id,
            client_secret=secret,
            token_url=table.token_url,
            scope=table.scope,
            insecure_http=table.insecure_http,
            sign=table.sign,
            verify=table.verify,
        )
        self.on_event, self.on_event_change, self.offer = ven.on_event, ven.on_event_change, ven.offer
        self.profile = ven.profile
        self._held: dict[str, dict[datetime, float]] = {}
        self._is_running = False
        self._complaint = ""
        trading.follow(self, resource_id=table.resource_id, kind=table.kind, program_id=table.program_id)

    def record(self, r_id: str, readings: Iterable[tuple[datetime, float]], /) -> None:
        if self._is_running:
            self._ven.record(r_id, readings)
        elif held := self._held.get(r_id, {}) | dict(readings):
            oldest = max(held) - _HELD_FOR
            self._held[r_id] = {start: value for start, value in held.items() if start > oldest}

    async def take_over(self) -> None:
        if self._is_running:
            return
        try:
            await self._ven.start()
            for r_id, held in self._held.items():
                self._ven.record(r_id, held)
        except StateError as error:  # the last holder may not have let go of the file yet
            if str(error) != self._complaint:
                _log.error("cannot be the upstream VEN %r, and will keep trying: %s", self._ven.name, error)
            self._complaint = str(error)
            await self._ven.stop()
        else:
            self._held.clear()
            self._is_running, self._complaint = True, ""
            _log.info("this process is now the upstream VEN %r", self._ven.name)

    async def stand_by(self) -> None:
        self._is_running = False
        await self._ven.stop()


async def follow_upstreams(vtn: Vtn, vens: Sequence[StandbyVen]) -> None:
    try:
        while True:
            leads = False
            with contextlib.suppress(DatabaseUnavailable):
                leads = await vtn.hold_lease("upstream")
            await asyncio.gather(*(ven.take_over() if leads else ven.stand_by() for ven in vens))
            await vtn.clock.sleep(_LOOK_EVERY)
    finally:
        await asyncio.gather(*(ven.stand_by() for ven in vens))
