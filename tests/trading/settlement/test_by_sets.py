"""Settlement's work does not grow with the sites, and takes effect once."""

import asyncio
import contextlib
from decimal import Decimal

import postgres
import pytest
import sqlalchemy as sa
from aggregator import HOUR, MINUTE, OPERATOR, Aggregator, at
from money_rig import CAPACITY, add_newcomer, add_sites, held, july, load, play

from negawatt.trading._settlement import _orders
from negawatt.trading._settlement._ledger import LedgerChanges


@contextlib.contextmanager
def counting_queries():
    """Only those on trading's tables, since the VTN has background work of its own."""
    queries = []

    def note(connection, cursor, text, *_):
        if "trading_" in text and "trading_jobs" not in text:
            queries.append(text)

    sa.event.listen(sa.Engine, "before_cursor_execute", note)
    try:
        yield queries
    finally:
        sa.event.remove(sa.Engine, "before_cursor_execute", note)


async def count_round_trips(sites):
    async with Aggregator(
        postgres.new_database(), reliability=CAPACITY, settle_after="P30D", sweep="P90D"
    ) as firm:
        names = [f"s{n}" for n in range(sites)]
        await add_sites(firm, *names[::2], share="0.9")
        for name in names[1::2]:
            await add_newcomer(firm, name)
        await firm.register(100 * sites)
        order = await play(firm, dict.fromkeys(names, 410))
        await firm.clock.advance_to(at(24, day=july(31)))
        with counting_queries() as queries:
            assert len(await firm.trading.statements.settle_order(OPERATOR, order.id)) == sites // 2
            await firm.trading.statements.close_month(OPERATOR, "pool", "2017-07")
        assert len(await held(firm, "2017-07")) == sites + 1
        return len(queries)


async def test_an_order_and_its_month_take_the_same_round_trips_for_few_sites_and_for_many():
    few, many = await count_round_trips(2), await count_round_trips(16)
    assert many == pytest.approx(few, abs=4)  # a background loop may wake meanwhile
    assert many < 130


async def test_late_data_measures_one_site_and_stops_if_it_changes_nothing(firm, monkeypatch):
    await add_sites(firm, "a", "b", "c")
    await play(firm, dict.fromkeys("abc", 420), kind="emergency")
    measured, calculate, read = [], _orders._calculate, _orders.read_delivery
    monkeypatch.setattr(_orders, "read_delivery", lambda *given: measured.append(given[-1]) or read(*given))
    monkeypatch.setattr(_orders, "_calculate", lambda *given: measured.append("money") or calculate(*given))
    await load(firm, "b", at(3), 490)
    await firm.clock.advance(HOUR)
    await load(firm, "c", at(14), 410)
    await firm.clock.advance(HOUR)
    assert measured == [{"b"}, {"c"}, "money"]


async def test_settlements_that_race_on_two_nodes_issue_each_statement_once(database):
    async with Aggregator(database, settle_after="P1D") as firm:
        await add_sites(firm, "a", "b")
        order = await play(firm, {"a": 400, "b": 450}, kind="emergency")
        nodes = [firm.node, await firm.another_node()] * 2
        issued = await asyncio.gather(*(n.trading.statements.settle_order(OPERATOR, order.id) for n in nodes))
        assert sorted(map(len, issued)) == [0, 0, 0, 3]

        # The order is already settled, so only the ledger's version keeps these apart.
        await load(firm, "a", at(14), 410)
        await asyncio.gather(*(n.trading.statements.settle_order(OPERATOR, order.id) for n in nodes))
        adjusted = await firm.trading.statements.search(OPERATOR, customer_id="a-co")
        assert [each.total for each in adjusted] == [-20_000, 200_000]


async def test_a_settlement_that_dies_after_its_last_insert_loses_and_doubles_nothing(database, monkeypatch):
    async with Aggregator(database) as firm:
        await add_sites(firm, "a")
        await add_newcomer(firm, "new")
        commit = LedgerChanges.commit

        def die(self, tx):
            commit(self, tx)
            raise MemoryError

        with monkeypatch.context() as patch:
            patch.setattr(LedgerChanges, "commit", die)
            order = await play(firm, {"a": 400, "new": 400}, kind="emergency")
        assert (await firm.owed(order.id), await held(firm)) == ({}, {})
        await firm.restart(MINUTE)
        await firm.clock.advance(HOUR)
        (statement,) = await firm.trading.statements.search(OPERATOR)
        assert (statement.id, statement.total, len(await held(firm))) == ("statement-1", 200_000, 2)


async def test_a_price_that_changes_during_a_settlement_is_the_only_one_stated(firm, monkeypatch):
    await add_sites(firm, "a")
    context, prices = firm.trading._context, [Decimal(7)]
    finish = context.finish

    async def finish_after_a_new_price(job, *work, **options):
        if job.kind == "settle" and prices:
            await firm.trading.orders.set_price(OPERATOR, job.subject, [prices.pop()])
        return await finish(job, *work, **options)

    monkeypatch.setattr(context, "finish", finish_after_a_new_price)
    await play(firm, {"a": 400}, kind="emergency")
    await firm.clock.advance(HOUR)
    statements = await firm.trading.statements.search(OPERATOR, customer_id="a-co")
    assert [each.total for each in statements] == [700]
