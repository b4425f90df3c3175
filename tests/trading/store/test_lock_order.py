"""Writes under the global lock and writes beside it neither deadlock nor lose anything on PostgreSQL."""

import asyncio
import logging
import random

import asyncpg
import postgres
import pytest
from aggregator import HOUR, OPERATOR, SLOT, Aggregator, at, series
from raw_meter import Meter, slot_kw
from vtn_rig import eventually

from negawatt.schemas import Unit
from negawatt.trading import Customer, Site
from negawatt.trading._metering._days import lock_sites, note_rewrite

_HOLD_UP_REPORTS_OF_TWO = """
    CREATE FUNCTION hold_up() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
        PERFORM pg_advisory_xact_lock_shared(1) WHERE length(NEW.packed_values) = 16; RETURN NULL;
    END $$;
    CREATE CONSTRAINT TRIGGER hold_up AFTER INSERT ON readings DEFERRABLE INITIALLY DEFERRED
        FOR EACH ROW EXECUTE FUNCTION hold_up();
    SELECT pg_advisory_lock(1)
"""


@pytest.fixture
def deadlocks(caplog):
    caplog.set_level(logging.DEBUG, "negawatt.vtn")
    return lambda: [each.getMessage() for each in caplog.records if "deadlock" in each.getMessage()]


async def add_site(firm, name):
    await firm.vtn.enroll(name, ven_id=name)
    await firm.trading.portfolio.add_customer(OPERATOR, Customer(id=name, name=name))
    site = Site(id=name, customer_id=name, name=name, ven_id=name, meter_point="meter", capacity_kw=100)
    await firm.trading.portfolio.add_site(OPERATOR, site)


async def until_waiting(session, count):
    async def is_so():
        waiting = "SELECT count(*) FROM pg_stat_activity WHERE wait_event_type = 'Lock' AND datname = "
        return await session.fetchval(waiting + "current_database()") >= count

    await eventually(is_so)


async def test_imports_that_share_a_commit_take_their_sites_in_any_order_beside_intake(deadlocks):
    url = postgres.new_database()
    async with Aggregator(url) as firm:
        for name in "ab":
            await add_site(firm, name)
        await firm.clock.settle()
        database, session = firm.vtn.database, await asyncpg.connect(url)

        def imports(connection):
            note_rewrite(connection, "b")
            connection.exec_driver_sql("SELECT pg_advisory_xact_lock(1)")
            note_rewrite(connection, "a")

        try:
            await session.execute("SELECT pg_advisory_lock(1)")
            importing = asyncio.ensure_future(database.write(imports))
            await until_waiting(session, 1)
            intake = asyncio.ensure_future(database.write_unlocked(lambda c: lock_sites(c, "ab")))
            await until_waiting(session, 2)
        finally:
            await session.close()
        await importing
        assert [state.rewrites for state in (await intake).values()] == [1, 1]
        assert not deadlocks()


async def test_a_report_that_commits_after_a_later_one_reaches_its_sites_series():
    url = postgres.new_database()
    async with Aggregator(url) as firm:
        for name in ("slow", "fast"):
            await add_site(firm, name)
        slow, fast = [await Meter(firm, name).offer(Unit.KWH) for name in ("slow", "fast")]
        for meter in (slow, fast):
            await meter.report({0: 40}, SLOT)
        other, session = await firm.another_node(), await asyncpg.connect(url)
        fast.firm = type("Through", (), {"vtn": other.vtn, "clock": firm.clock})
        follow, has_looked = other.vtn.follow_readings, asyncio.Event()

        async def follow_and_tell(*arguments, **options):
            batch = await follow(*arguments, **options)
            has_looked.set()
            return batch

        try:
            await firm.clock.settle()
            await session.execute(_HOLD_UP_REPORTS_OF_TWO)
            held = asyncio.create_task(slow.report({5: 41, 10: 42}, SLOT, settle=False))
            await until_waiting(session, 1)
            other.vtn.follow_readings = follow_and_tell
            await fast.report({5: 43}, SLOT, settle=False)
            await has_looked.wait()
        finally:
            await session.close()
        await held
        await firm.clock.advance(SLOT)
        assert await slot_kw(firm, at(10), 3, "slow") == [480, 492, 504]
        assert await slot_kw(firm, at(10), 2, "fast") == [480, 516]


@pytest.mark.long
async def test_two_nodes_add_sites_import_and_take_in_reports_all_at_once(deadlocks):
    rounds, chance = 10, random.Random(1)
    async with Aggregator(postgres.new_database()) as firm:
        nodes, names = [firm.node, await firm.another_node()], [f"s{n}" for n in range(24)]
        await asyncio.gather(*(add_site(firm, name) for name in names))
        meters = [await Meter(firm, name).offer(Unit.KWH) for name in names]
        for number, meter in enumerate(meters):
            meter.firm = type("Through", (), {"vtn": nodes[number % 2].vtn, "clock": firm.clock})

        async def report(meter):
            for number in range(rounds):
                await asyncio.sleep(chance.random() / 2)
                await meter.report({5 * number: 40}, SLOT, settle=False)

        async def import_files(node):
            for number in range(rounds):
                day = series(at(0) - (number + 2) * 24 * HOUR, [480] * 24)
                imports = (node.trading.metering.import_history(OPERATOR, name, day) for name in names)
                await asyncio.gather(*chance.sample(list(imports), len(names)))

        async def add_sites():
            for number in range(rounds):
                await asyncio.gather(*(add_site(firm, f"new{number}-{n}") for n in range(4)))

        await asyncio.gather(*map(report, meters), *map(import_files, nodes), add_sites())
        await firm.clock.advance(SLOT)
        assert not deadlocks()
        for name in names:
            assert await slot_kw(firm, at(10), rounds, name) == [480] * rounds
            assert (
                len((await firm.trading.metering.imports(OPERATOR, site_id=name, limit=99)).items)
                == 2 * rounds
            )
