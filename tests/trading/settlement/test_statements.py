import asyncio
import csv
import io
from datetime import date

import pytest
import sqlalchemy as sa
from aggregator import HOUR, OPERATOR, Aggregator, at, series

from negawatt.vtn import Conflict


async def settled(firm, loads):
    """An order of 100 kW a site from 14:00 to 15:00, settled on these loads against a baseline of 500 kW."""
    order = await firm.order()
    await firm.clock.advance_to(at(13))
    await firm.stop_plants()
    for site, kw in loads.items():
        await firm.trading.metering.import_history(OPERATOR, site, series(at(14), [kw]))
    await firm.clock.advance_to(at(16))
    return order


async def test_late_data_makes_an_adjustment_and_the_statement_never_changes(database):
    async with Aggregator(database) as firm:
        await firm.add_site("a", share="0.9")
        await firm.add_site("late")
        await firm.register(200)
        order = await settled(firm, {"a": 400})
        statements = firm.trading.statements
        first = list(await statements.search(OPERATOR))
        assert await firm.owed(order.id) == {None: 10_000, "a-co": 9_000, "late-co": 0}
        assert "late lacks a reading" in first[-1].notes[0]

        await firm.trading.metering.import_history(OPERATOR, "late", series(at(14), [420]))
        await firm.clock.advance(HOUR)
        late, resource, *unchanged = await statements.search(OPERATOR)
        assert unchanged == first
        assert (resource.total, resource.adjusts, resource.revision) == (8_000, first[-1].id, 1)
        assert (late.customer_id, late.total) == ("late-co", 8_000)

        # A correction to a reference day moves the baseline: (500 × 3 + 540) / 4.
        await firm.trading.metering.import_history(OPERATOR, "a", series(at(14 - 24), [540]))
        await firm.clock.advance(HOUR)
        assert await firm.owed(order.id) == {None: 19_000, "a-co": 9_900, "late-co": 8_000}
        assert await statements.settle_order(OPERATOR, order.id) == []

        for change in ("UPDATE trading_statements SET document = ''", "DELETE FROM trading_audit"):
            with pytest.raises(sa.exc.IntegrityError, match="never change"):
                await firm.vtn.database.write(lambda connection, sql=change: connection.execute(sa.text(sql)))


async def test_a_statement_is_paid_once(firm):
    await firm.add_site("a")
    await firm.register(100)
    await settled(firm, {"a": 400})
    statements = firm.trading.statements
    mine, _ = await statements.search(OPERATOR)
    outcomes = await asyncio.gather(
        *(statements.record_payment(OPERATOR, mine.id, each) for each in ("T1", "T1", "T2")),
        return_exceptions=True,
    )
    assert outcomes[0] == outcomes[1] == await statements.get(OPERATOR, mine.id)
    assert (outcomes[0].status, outcomes[0].payment.recorded_by) == ("paid", "olive")
    assert isinstance(outcomes[2], Conflict)
    balances = await statements.balances(OPERATOR, "2017-07")
    assert [(each.customer_id, each.paid, each.unpaid) for each in balances] == [
        (None, 0, 10_000),
        ("a-co", 10_000, 0),
    ]

    rows = list(csv.DictReader(io.StringIO((await statements.csv(OPERATOR, mine.id)).decode("utf-8-sig"))))
    assert [(row["label"], row["amount"]) for row in rows] == [
        ("Reduction at SMP", "10000"),
        ("Total", "10000"),
    ]
    assert "site_reduction_kwh=100" in rows[0]["inputs"]


async def test_a_penalty_falls_on_who_fell_short_is_carried_over_and_follows_late_data(sqlite):
    prices = {"2017-07": 1000, "2017-08": 1000}
    changes = {"capacity": {"prices": prices, "penalty_factor": 20}}
    async with Aggregator(sqlite, reliability={"price": 100, "changes": changes}, sweep="P90D") as firm:
        await firm.add_site("good")
        await firm.add_site("bad")
        await firm.register(200, end="2017-10-01")
        await settled(firm, {"good": 400, "bad": 500})
        with pytest.raises(Conflict, match="has not ended"):
            await firm.trading.statements.close_month(OPERATOR, "pool", "2017-07")
        await firm.clock.advance_to(at(1, day=date(2017, 9, 4)))

        # 94 kWh short × 20 × 1,000 / 5 = 376,000, of which July's basic payment takes 200,000.
        assert await firm.owed("2017-07") == {None: 0, "good-co": 100_000, "bad-co": -100_000}
        assert (await firm.owed("2017-08"))[None] == 200_000 - 176_000

        await firm.trading.metering.import_history(OPERATOR, "bad", series(at(14), [400]))
        await firm.clock.advance(HOUR)
        for month in prices:
            assert await firm.owed(month) == {None: 200_000, "good-co": 100_000, "bad-co": 100_000}

        await firm.clock.advance_to(at(1, day=date(2017, 10, 1)))
        with pytest.raises(Conflict, match="no capacity price for 2017-09"):
            await firm.trading.statements.close_month(OPERATOR, "pool", "2017-09")
