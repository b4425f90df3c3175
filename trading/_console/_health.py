"""Which VENs are being heard from."""

import asyncio
import time
from collections import Counter
from datetime import datetime, timedelta
from typing import Any, Literal, get_args

from ...vtn import Delivery, VenRecord, Vtn
from .._model._fields import Model

Health = Literal["online", "silent", "idle", "unregistered", "revoked"]
HEALTHS: tuple[Health, ...] = get_args(Health)

_MISSED_POLLS = 3
_SHORTEST_SILENCE = timedelta(minutes=3)  # another node's sightings take a minute or two to be stored
_SLOW_SURVEY_SECONDS = 0.05
_REST_FACTOR = 20


class FleetHealth(Model):
    at: datetime
    silent_before: datetime
    """A registered VEN last seen before this is `silent` if it polls, and `idle` if it is pushed to."""
    counts: dict[Health, int]


class Surveyor:
    def __init__(self, vtn: Vtn) -> None:
        self._vtn = vtn
        self._surveying = asyncio.Lock()
        self._kept: tuple[float, FleetHealth, list[dict[str, Any]]] | None = None

    def silent_before(self) -> datetime:
        return self._vtn.clock.now() - max(_MISSED_POLLS * self._vtn.poll_interval, _SHORTEST_SILENCE)

    async def count(self) -> FleetHealth:
        now, before = self._vtn.clock.now(), self.silent_before()
        counts = await self._vtn.count_vens(before)
        return FleetHealth(at=now, silent_before=before, counts={each: counts[each] for each in HEALTHS})

    async def survey(self) -> tuple[FleetHealth, list[dict[str, Any]]]:
        """Return the counts, and a row for each VEN. A slow survey is reused, to spare a large fleet."""
        async with self._surveying:
            began = time.monotonic()
            if self._kept and began < self._kept[0]:
                return self._kept[1:]
            now, before = self._vtn.clock.now(), self.silent_before()
            vens: list[dict[str, Any]] = []
            cursor = None
            while True:
                page = await self._vtn.list_vens(limit=1000, cursor=cursor)
                vens += [_as_row(ven, before) for ven in page]
                if (cursor := page.next) is None:
                    break
            counts = Counter(ven["health"] for ven in vens)
            summary = FleetHealth(at=now, silent_before=before, counts={h: counts[h] for h in HEALTHS})
            took = time.monotonic() - began
            slow = took > _SLOW_SURVEY_SECONDS and len(vens) > 1000
            self._kept = (began + _REST_FACTOR * took, summary, vens) if slow else None
            return summary, vens


def health_of(ven: VenRecord, silent_before: datetime) -> Health:
    if ven.revoked:
        return "revoked"
    if not ven.registered:
        return "unregistered"
    if ven.last_seen and ven.last_seen >= silent_before:
        return "online"
    return "silent" if ven.delivery is Delivery.PULL else "idle"


def _as_row(ven: VenRecord, silent_before: datetime) -> dict[str, Any]:
    return {
        "name": ven.name,
        "ven_id": ven.ven_id,
        "health": health_of(ven, silent_before),
        "last_seen": ven.last_seen,
        "protocol": ven.profile and f"{ven.profile} {ven.delivery}",
        "groups": ", ".join(ven.groups),
    }
