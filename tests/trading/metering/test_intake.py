"""Intake works by sets, outside the global lock, and takes each reading in once on any number of nodes."""

import asyncio
import contextlib
import itertools

import pytest
import sqlalchemy as sa
from aggregator import OPERATOR, SLOT, Aggregator, at
from raw_meter import Meter, metered_site, open_flags, qualities, slot_kw

from negawatt.schemas import Unit
from negawatt.trading._metering import _ingest, intake_lag
from negawatt.vtn import DatabaseUnavailable


@contextlib.contextmanager
def statements():
    """The SQL that is sent about trading's tables."""
    sent = []

    def note(connection, cursor, statement, *_):
        if "trading_" in statement:
            sent.append(statement)

    sa.event.listen(sa.Engine, "before_cursor_execute", note)
    try:
        yield sent
    finally:
        sa.event.remove(sa.Engine, "before_cursor_execute", note)


async def import_sites(firm, names):
    await asyncio.gather(*(firm.vtn.enroll(name, ven_id=name) for name in names))
    rows = "".join(f"{name},{name},{name},{name},meter,100,{name}\n" for name in names)
    file = f"id,customer_id,name,ven_id,meter_point,capacity_kw,customer_name\n{rows}".encode()
    with statements() as sent:
        await firm.trading.portfolio.import_sites(OPERATOR, file)
        await firm.clock.settle()
    return len(sent)


async def report_while_intake_waits(firm, monkeypatch, meters, values, duration):
    with monkeypatch.context() as patch:
        patch.setattr(firm.trading.metering._intake._wake, "set", lambda: None)
        await asyncio.gather(*(meter.report(values, duration, settle=False) for meter in meters))


@pytest.mark.parametrize(("report_type", "duration"), [("usage", SLOT), ("reading", None)])
async def test_statements_do_not_grow_with_the_sites_and_none_takes_the_lock(
    database, monkeypatch, report_type, duration
):
    async with Aggregator(database) as firm:
        counts = []
        for names in ([f"few{n}" for n in range(2)], [f"many{n}" for n in range(12)]):
            imported = await import_sites(firm, names)
            meters = await asyncio.gather(*(Meter(firm, name).offer(Unit.KWH, report_type) for name in names))
            await report_while_intake_waits(firm, monkeypatch, meters, {0: 10, 5: 20, 10: 30}, duration)
            with statements() as sent, monkeypatch.context() as patch:
                patch.setattr(firm.trading._context, "write", None)
                firm.trading.metering._intake._wake.set()
                await firm.clock.settle()
            assert await slot_kw(firm, at(10), 1, names[-1]) == [120]
            counts.append((imported, len(sent)))
        assert counts[0] == counts[1]
        assert counts[0][1] <= 10


async def test_the_lag_is_the_time_since_intake_last_had_everything(firm, monkeypatch):
    meter, context = await metered_site(firm), firm.trading._context
    await meter.report_kw(at(10), [500])
    await firm.clock.advance(SLOT)
    assert not await intake_lag(context)
    await report_while_intake_waits(firm, monkeypatch, [meter], {5: 40}, SLOT)
    assert await intake_lag(context) == SLOT


async def test_busy_nodes_share_the_shards_and_take_each_reading_in_once(database, monkeypatch):
    monkeypatch.setattr(_ingest, "_SHARDING_REPORTS", 1)
    async with Aggregator(database) as firm:
        nodes, names = [firm.node, await firm.another_node()], [f"s{n}" for n in range(8)]
        await import_sites(firm, names)
        meters = [await Meter(firm, name).offer(Unit.KWH) for name in names]
        for meter, node in zip(meters, itertools.cycle(nodes)):
            meter.firm = type("Through", (), {"vtn": node.vtn, "clock": firm.clock})
        for values in ({0: 10}, {5: 20}, {0: 11}):
            await asyncio.gather(*(meter.report(values, SLOT, settle=False) for meter in meters))
            await firm.clock.advance(SLOT / 30)
        assert [await slot_kw(firm, at(10), 2, name) for name in names] == [[132, 240]] * len(names)
        log = await firm.trading.accounts.audit_log(OPERATOR)
        assert sorted(entry.subject for entry in log if entry.action == "meter.revised") == names


async def test_a_batch_whose_cursor_has_moved_is_not_written(firm, monkeypatch):
    """A slow node must not put back a value that a quicker one has since corrected."""
    meter, other = await metered_site(firm), await firm.another_node()
    await meter.report_kw(at(10), [500])
    slow, write, go_on = firm.vtn.database, firm.vtn.database.write_unlocked, asyncio.Event()

    async def write_late(work):
        if work.__module__ == _ingest.__name__:
            await firm.clock.wait(go_on, None)
        return await write(work)

    monkeypatch.setattr(slow, "write_unlocked", write_late)
    await meter.report_kw(at(10), [480])
    meter.firm = type("Through", (), {"vtn": other.vtn, "clock": firm.clock})
    await meter.report_kw(at(10), [460])
    go_on.set()
    await firm.clock.settle()
    assert await slot_kw(firm, at(10), 1) == [460]


async def test_a_flag_is_raised_though_the_node_stops_between_the_value_and_the_flag(firm, monkeypatch):
    meter = await metered_site(firm)

    async def fail(caller, work):
        raise DatabaseUnavailable("lost")

    with monkeypatch.context() as patch:
        patch.setattr(firm.trading._context, "write", fail)
        await meter.report_kw(at(10), [50_000])
    assert (await qualities(firm, at(10), 1), await open_flags(firm)) == ("s", [])
    await firm.restart()
    assert [flag.reason for flag in await open_flags(firm)] == ["spike"]
