"""Control works by sets, and outlives the node that began it."""

import asyncio
from collections import Counter
from datetime import UTC, datetime, timedelta

import asyncpg
import postgres
import pytest
import sqlalchemy as sa
from aggregator import HOUR, MINUTE, OPERATOR, Aggregator, at, series
from vtn_process import OPEN, ServerProcess

from negawatt.schemas import Profile
from negawatt.trading import Customer, NewAuction, NewBid, NewContract, NewOrder, NewResource, Site
from negawatt.vtn import DatabaseUnavailable


async def add_fleet(firm, resource_id, count, reserves=0):
    """Sites of 10 kW, whose VENs are registered and never answer."""
    portfolio, history = firm.trading.portfolio, series(at(0) - 8 * 24 * HOUR, [50] * 8 * 24)
    terms = {
        "start": "2017-01-01",
        "end": "2199-01-01",
        "entry_test_waiver": "a test",
        "direct_control": True,
    }
    await portfolio.add_resource(OPERATOR, NewResource(id=resource_id, name=resource_id))

    async def add(name, role):
        await firm.vtn.enroll(name, ven_id=name, registered_as=Profile.B)
        await portfolio.add_customer(OPERATOR, Customer(id=name, name=name, email=f"{name}@example.com"))
        site = Site(id=name, customer_id=name, name=name, ven_id=name, meter_point="m", capacity_kw=10)
        await portfolio.add_site(OPERATOR, site)
        await firm.trading.metering.import_history(OPERATOR, name, history)
        await portfolio.add_contract(
            OPERATOR, NewContract(site_id=name, resource_id=resource_id, capacity_kw=10, role=role, **terms)
        )

    names = [f"{resource_id}{n}" for n in range(count + reserves)]
    await asyncio.gather(*(add(name, "primary" if n < count else "reserve") for n, name in enumerate(names)))
    await firm.clock.settle()
    return names[:count]


def emergency(resource_id, start, **more):
    return NewOrder(kind="emergency", resource_id=resource_id, start=start, end=start + HOUR, **more)


@pytest.fixture
def statements():
    """The statements that touch trading's records. The idle loops and the queues' polls are left out."""
    seen = []

    def note(connection, cursor, text, parameters, context, many):
        if "trading_" in text and not (text.startswith("SELECT") and "trading_jobs" in text):
            seen.extend([text] * (len(parameters) if many else 1))

    sa.event.listen(sa.Engine, "before_cursor_execute", note)
    yield seen
    sa.event.remove(sa.Engine, "before_cursor_execute", note)


async def test_the_statements_do_not_grow_with_the_sites(statements):
    async with Aggregator(postgres.new_database(), sweep="P1D", settle_after="P1D") as firm:
        trading, counts = firm.trading, {}
        await trading.orders.search(OPERATOR)
        for name, size, hour in (("warm", 1, 14), ("few", 2, 16), ("many", 24, 18)):
            sites = await add_fleet(firm, name, size, reserves=size)
            new = NewAuction(
                market="hour-ahead",
                start=at(hour + 24),
                end=at(hour + 25),
                reference_kw=999,
                gate_closure=at(hour - 1),
            )
            auction = await trading.spot.open_auction(OPERATOR, new)
            for site in sites:
                await trading.spot.bid(OPERATOR, auction.id, site, NewBid(offers=[{"kw": 5, "price": 1}]))
            await firm.clock.advance_to(at(hour - 1) - MINUTE)
            counted = counts[name] = {}

            def count(stage, counted=counted):
                counted[stage] = len(statements)
                statements.clear()

            statements.clear()
            await firm.clock.advance(2 * MINUTE)
            count("clearing, dispatch")
            order = await trading.orders.place(OPERATOR, emergency(name, at(hour), kw=size * 10))
            await firm.clock.settle()
            count("placing, dispatch, the first check")
            await firm.clock.advance_to(at(hour - 1, 32))
            count("a check that calls reserves")
            assert Counter(each.role for each in await firm.parts(order)) == {
                "primary": size,
                "reserve": size,
            }
            statements.clear()
            await trading.orders.cancel(OPERATOR, order.id)
            await firm.clock.settle()
            count("cancelling")
            assert all(each.event_cancelled for each in await firm.parts(order))
        assert counts["many"] == counts["few"]
        assert min(counts["few"].values()) > 10


async def test_another_node_finishes_the_dispatch_of_one_that_dies_half_way(database, monkeypatch):
    async with Aggregator(database, sweep="PT10S") as firm:
        await add_fleet(firm, "big", 6)
        other, create_events = await firm.another_node(), firm.vtn.create_events
        await firm.clock.settle()

        async def refuse(work):
            raise DatabaseUnavailable("this node is dead")

        async def die_half_way(events):
            await create_events(events[:3])
            monkeypatch.setattr(firm.vtn.database, "write", refuse)
            monkeypatch.setattr(firm.vtn.database, "write_unlocked", refuse)
            await firm.clock.sleep(HOUR)

        monkeypatch.setattr(firm.vtn, "create_events", die_half_way)
        order = await firm.trading.orders.place(OPERATOR, emergency("big", at(14)))
        await firm.clock.advance(timedelta(seconds=12))
        assert len((await other.vtn.list_events()).items) == 3  # the claim still stands

        await firm.clock.advance(timedelta(seconds=4))
        assignments = await firm.parts(order)
        assert [each.status for each in assignments] == ["sent"] * 6
        events = await other.vtn.list_events()
        assert [(each.event_id, each.event.modification_number) for each in events] == [
            (each.id, 0) for each in assignments
        ]
        monkeypatch.undo()


async def test_orders_that_are_planned_at_once_do_not_share_a_site_or_an_id(database):
    async with Aggregator(database) as firm:
        await add_fleet(firm, "one", 1)
        places = (firm.trading.orders.place(OPERATOR, emergency("one", at(14 + n // 2))) for n in range(12))
        results = await asyncio.gather(*places, return_exceptions=True)
        placed = [each for each in results if not isinstance(each, Exception)]
        assert sorted(each.start for each in placed) == [at(14 + n) for n in range(6)]
        assert sorted(each.id for each in placed) == [f"order-{n}" for n in range(1, 7)]
        assert all("no available site" in str(each) for each in results if each not in placed)


@pytest.mark.long
@pytest.mark.parametrize(("table", "events_left"), [("events", 0), ("trading_assignments", 40)])
async def test_a_node_is_killed_while_it_sends_an_orders_events(tmp_path, table, events_left):
    """It dies in the commit that creates the events, or in the one that records them as sent."""
    url, count, config = postgres.new_database(), 40, tmp_path / "server.toml"
    async with Aggregator(url) as firm:
        await add_fleet(firm, "big", count)
    config.write_text('[trading]\nsweep = "PT1S"\n')
    flags = ("--db", url, "--config", config, *OPEN)
    start = datetime.now(UTC).replace(minute=0, second=0, microsecond=0) + 3 * HOUR
    database = await asyncpg.connect(url)
    try:
        await database.execute(
            "CREATE FUNCTION pause() RETURNS trigger LANGUAGE plpgsql AS "
            "$$ BEGIN PERFORM pg_advisory_xact_lock_shared(1); RETURN NULL; END $$;"
            f"CREATE TRIGGER pause AFTER {'UPDATE' if events_left else 'INSERT'} ON {table} "
            "EXECUTE FUNCTION pause(); SELECT pg_advisory_lock(1)"
        )
        async with ServerProcess(tmp_path, *flags) as doomed, asyncio.timeout(120):
            order = await doomed.call("POST", "/orders", emergency("big", start).model_dump(mode="json"))
            dispatching = "SELECT count(claimed_by), count(*) FROM trading_jobs WHERE kind = 'dispatch'"
            while not await database.fetchval(
                "SELECT count(*) FROM pg_locks WHERE objid = 1 AND NOT granted"
            ):
                await asyncio.sleep(0.05)
        await database.execute("SELECT pg_advisory_unlock(1)")
        assert await database.fetchval("SELECT count(*) FROM events") == events_left
        assert tuple(await database.fetchrow(dispatching)) == (1, 1)
        async with ServerProcess(tmp_path, *flags) as heir, asyncio.timeout(120):
            while (await database.fetchrow(dispatching))[1]:
                await asyncio.sleep(0.2)
            assignments = (await heir.call("GET", f"/orders/{order['id']}/assignments?limit=1000"))["items"]
            events = (await heir.call("GET", "/events?limit=1000"))["items"]
    finally:
        await database.close()
    assert [each["status"] for each in assignments] == ["sent"] * count
    assert [each["event_id"] for each in events] == [each["id"] for each in assignments]
