"""Shortcuts for tests of the US programs in the server."""

from datetime import UTC, datetime, timedelta
from decimal import Decimal
from zoneinfo import ZoneInfo

from aggregator import HOUR, OPERATOR, series

from negawatt.trading import NewNomination, NewProgram

WEST, EAST, DAY = ZoneInfo("America/Los_Angeles"), ZoneInfo("America/New_York"), timedelta(days=1)
QUIET = {"sweep": "P300D", "monitoring": {"lead": "PT0S", "call_below": 0}}


def local(month, day, hour=0, zone=WEST):
    return datetime(2017, month, day, hour, tzinfo=zone).astimezone(UTC)


async def create(firm, id, preset, **terms):
    return await firm.trading.programs.create(OPERATOR, NewProgram(id=id, preset=preset, **terms))


async def nominate(firm, program_id, month, **amounts):
    return await firm.trading.nominations.submit(
        OPERATOR, program_id, month, "pool", NewNomination(**amounts)
    )


async def skip_to(firm, moment):
    """As after an outage, which costs far less than living through the days."""
    await firm.clock.settle()
    await firm.restart(moment - firm.clock.now())


async def meter(firm, start, usual_kw=500, **loads_kw):
    """Go to just after an event, and give each site three usual weeks and then its load in each hour."""
    await skip_to(firm, start + len(next(iter(loads_kw.values()))) * HOUR)
    for site, kw in loads_kw.items():
        await firm.trading.metering.import_history(
            OPERATOR, site, series(start - 21 * DAY, [usual_kw] * 21 * 24 + kw)
        )
    await skip_to(firm, firm.clock.now() + 2 * HOUR)


def dollars(whole, **parts):
    return {None: Decimal(whole)} | {f"{site}-co": Decimal(amount) for site, amount in parts.items()}
