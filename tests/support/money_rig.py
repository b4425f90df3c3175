"""Shortcuts for tests of settlement, whose sites have meter files and no running VEN."""

from datetime import date

from aggregator import HOUR, OPERATOR, at, series

PRICES = {f"2017-{month:02}": 1000 for month in range(1, 13)}
# A site of 100 kW earns 100,000 a month, and each kWh short costs 400.
CAPACITY = {"price": 100, "changes": {"capacity": {"prices": PRICES}}}


def july(day):
    return date(2017, 7, day)


async def add_sites(firm, *names, **more):
    for name in names:
        await firm.add_site(name, live=False, registered=True, direct_control=True, **more)


async def add_newcomer(firm, name, **more):
    """A site with two days of history, which is too few for a baseline."""
    await firm.add_site(
        name, live=False, registered=True, history=series(at(-48), [500] * 48), direct_control=True, **more
    )


async def load(firm, site, start, *kw):
    return await firm.trading.metering.import_history(OPERATOR, site, series(start, kw))


async def play(firm, loads, start=None, **order):
    """Place an order for an hour, give each site its load in kW against 500, and wait for the settlement."""
    start = start or at(14)
    placed = await firm.order(start, **order)
    await firm.clock.advance_to(start + HOUR)
    for site, kw in loads.items():
        await load(firm, site, start, kw)
    await firm.clock.advance_to(start + 2 * HOUR)
    return placed


async def held(firm, subject=None):
    """The held drafts by party."""
    return {each.customer_id: each for each in await firm.trading.review.drafts(OPERATOR, subject=subject)}


async def latest(firm, customer_id):
    return (await firm.trading.statements.search(OPERATOR, customer_id=customer_id)).items[0]


def codes(draft):
    return [reason.code for reason in draft.reasons]
