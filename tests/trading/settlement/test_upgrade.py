"""Statements that the first release issued. tests/fixtures/write_settled_month.py tells what they hold."""

import gzip
from datetime import date
from pathlib import Path

import pytest
from aggregator import HOUR, MINUTE, OPERATOR, SETTINGS, Node, at, series
from money_rig import july

from negawatt.vtn import SimulatedClock

KEPT = Path(__file__).parents[2] / "fixtures" / "settled_month.sqlite.gz"


@pytest.fixture
async def node(sqlite):
    sqlite.write_bytes(gzip.decompress(KEPT.read_bytes()))
    clock = SimulatedClock(at(2, day=date(2017, 8, 4)), patience=MINUTE)
    terms = {"price": 100, "changes": {"capacity": {"prices": {"2017-07": 1000}}}}
    node = await Node(sqlite, clock, SETTINGS | {"reliability": terms}).start()
    yield node
    await node.stop()


async def import_hour(node, site, start, kw):
    """Returns the statements that follow from it."""
    before = len((await node.trading.statements.search(OPERATOR)).items)
    await node.trading.metering.import_history(OPERATOR, site, series(start, [kw]))
    await node.vtn.clock.advance(2 * HOUR)
    return (await node.trading.statements.search(OPERATOR)).items[:-before]


async def test_the_upgrade_alone_adjusts_nothing(node):
    statements = node.trading.statements
    assert len((await statements.search(OPERATOR)).items) == 7
    assert await statements.settle_order(OPERATOR, "order-1") == []
    assert await statements.close_month(OPERATOR, "pool", "2017-07") == []
    assert await import_hour(node, "gappy", at(3, day=july(18)), 501) == ()
    assert await node.trading.review.count_held(OPERATOR) == 0
    settled = (await statements.settlement(OPERATOR, "order-1")).total.overall
    assert (settled.reduction_kwh, settled.delivery_rate) == (100, 0.5)


async def test_late_data_still_adjusts_its_own_site(node):
    issued = await import_hour(node, "gappy", at(14), 400)
    assert {(each.subject, each.customer_id): each.total for each in issued} == {
        ("order-1", None): 10_000,
        ("order-1", "gappy-co"): 10_000,
        ("2017-07", None): 37_600,
        ("2017-07", "gappy-co"): 29_140,
        ("2017-07", "left-co"): 8_460,
    }
