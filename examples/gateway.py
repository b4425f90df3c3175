"""A gateway: a VEN to a utility and a VTN to its own sites. Events go down, and summed energy goes up.

    python gateway.py https://vtn.utility.example --utility-certs utility --site-certs certs

Each site reports a point called `energy`, every 15 minutes. Both directions compare what is stored on the two
sides and mend the difference, so that a crash or an outage at any moment loses nothing.
"""

import argparse
import asyncio
import logging
from collections import defaultdict
from dataclasses import replace
from datetime import datetime, timedelta
from typing import Any

from negawatt.schemas import Event, EventStatus, Quality, Unit
from negawatt.ven import Credentials, Reading, Ven
from negawatt.vtn import Conflict, EventRecord, NotFound, Vtn

INTERVAL = timedelta(minutes=15)
LATEST_READING = timedelta(days=1)  # a site's reading that comes later than this corrects no total
RETRY = timedelta(minutes=1)
OVER = (EventStatus.COMPLETED, EventStatus.CANCELLED)

log = logging.getLogger("gateway")


class Gateway:
    def __init__(self, sites: Vtn) -> None:
        self._sites = sites
        self._news = asyncio.Event()

    def attach(self, utility: Ven) -> None:
        self._utility = utility
        utility.offer("energy", unit=Unit.KWH, every=INTERVAL)
        utility.on_event_change(self._wake)
        utility.background(self._relay_events)
        utility.background(self._sum_readings)

    async def _wake(self, *_: object) -> None:
        self._news.set()

    async def _relay_events(self) -> None:
        while True:
            self._news.clear()
            events = [each.event for each in self._utility.events]
            wanted = [await self._relay(each) for each in events if each.status is not EventStatus.CANCELLED]
            for relayed in await self._sites.list_events(start=self._sites.clock.now(), limit=1000):
                if relayed.event_id not in wanted and relayed.status not in OVER:
                    await self._sites.cancel_event(relayed.event_id)
            await self._utility.clock.wait(self._news, RETRY)

    async def _relay(self, event: Event) -> str:
        """Create or update the sites' copy of the event, and return its ID."""
        terms: dict[str, Any] = {
            "start": event.start,
            "signals": [replace(each, current_value=None) for each in event.signals],
            "market_context": event.market_context,
            "priority": event.priority,
            "ramp_up": event.ramp_up,
            "recovery": event.recovery,
            "start_after": event.start_after,  # each site draws its own offset
            "test": event.is_test,
            "comment": f"modification {event.modification_number} of the utility's event",
        }
        copy_id = event.event_id
        while (copy := await self._find(copy_id)) and copy.status is EventStatus.CANCELLED:
            copy_id += "+"  # it has come back, as after a new registration, and a cancellation is final
        try:
            if copy is None:
                await self._sites.create_event(event_id=copy_id, everyone=True, **terms)
            elif copy.event.comment != terms["comment"]:
                await self._sites.modify_event(copy_id, **terms)
        except (Conflict, ValueError) as error:
            log.error("cannot relay event %r: %s", event.event_id, error)
        return copy_id

    async def _find(self, event_id: str) -> EventRecord | None:
        try:
            return await self._sites.get_event(event_id)
        except NotFound:
            return None

    async def _sum_readings(self) -> None:
        while True:
            sites = [each for each in await self._sites.list_vens() if each.registered]
            since = self._sites.clock.now() - LATEST_READING
            kwh: dict[datetime, dict[str, float]] = defaultdict(dict)
            for site in sites:
                for each in await self._sites.readings(site.ven_id, r_id="energy", start=since):
                    is_bad = (each.quality or "").startswith("Quality Bad")
                    if each.value is not None and each.unit and each.duration == INTERVAL and not is_bad:
                        kwh[each.start][site.ven_id] = each.unit.convert(each.value, Unit.KWH)
            # A total that lacks a site says so, and is corrected later. The same total again sends nothing.
            totals = {
                start: Reading(sum(parts.values()), None if len(parts) == len(sites) else Quality.UNCERTAIN)
                for start, parts in kwh.items()
            }
            self._utility.record("energy", totals)
            await self._utility.clock.sleep(RETRY)


async def main() -> None:
    parser = argparse.ArgumentParser(description="Relay a utility's events to sites, and their energy back.")
    parser.add_argument("url", help="the utility's VTN")
    parser.add_argument("--utility-certs", required=True, help="with gateway.pem, gateway.key and ca.pem")
    parser.add_argument("--site-certs", required=True, help="from `negawatt certs init`; its CA admits sites")
    parser.add_argument("--host", default="127.0.0.1")
    parser.add_argument("--port", type=int, default=8444)
    given = parser.parse_args()
    sites = Vtn(
        "gateway-sites.db",
        credentials=Credentials.from_directory(given.site_certs, "vtn"),
        host=given.host,
        port=given.port,
        open_enrollment=True,
    )
    credentials = Credentials.from_directory(given.utility_certs, "gateway")
    utility = Ven(given.url, name="gateway", credentials=credentials, state="gateway-utility.db")
    utility.attach(Gateway(sites))
    async with sites:
        print(f"serving {sites.url}")
        await utility.run()


if __name__ == "__main__":
    asyncio.run(main())
