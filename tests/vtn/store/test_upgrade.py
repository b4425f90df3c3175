"""Upgrading a database of version 0.1.0, and the rule by which later upgrades roll from node to node."""

import asyncio
import json
import threading
import time
from datetime import UTC, datetime, timedelta

import pytest
import sqlalchemy as sa
from alembic.operations import Operations
from alembic.runtime.migration import MigrationContext
from click.testing import CliRunner
from vtn_rig import HOUR, MINUTE, T0, data

from negawatt import schemas as s
from negawatt.cli import main
from negawatt.vtn import Database, DatabaseUnavailable
from negawatt.vtn._store._revisions import _0001_first
from negawatt.vtn._store._sql import insert_rows

MICROS = int(T0.timestamp()) * 10**6
STEP = 300 * 10**6


def old_readings(count):
    """Rows of three points, with late corrections, gaps, uneven times, bad values and shared messages."""
    for n in range(count):
        point, index = n // 12 % 3 + 1, n // 36 * 12 + n % 12
        start = MICROS - (index + 1) * STEP if point == 3 else MICROS - (count - index) * STEP
        sequence = count + n + 1 if n % 101 == 0 else n + 1
        quality = "Quality Bad - Non Specific" if n % 50 < 2 else None
        details = '{"confidence": 9}' if n % 77 == 0 else None
        yield (
            point,
            start + 7 * (n % 31 == 0),
            sequence,
            1,
            STEP,
            None if n % 40 == 0 else n / 8,
            quality,
            details,
        )


async def write_old_database(rig, readings, events, *, is_served=False):
    """Make the tables of the first revision, and fill them as that version did."""
    point = s.DataPoint(r_id="", unit=s.Unit.KWH)
    quantity = s.RegisterReport(reports=(s.Report(points=(point,), specifier_id="", created_at=T0),))

    def event_row(n):
        event = s.Event(
            event_id=f"e{n}",
            market_context="urn:x",
            created_at=T0,
            start=T0 + HOUR,
            duration=HOUR,
            notification=HOUR,
            ramp_up=2 * HOUR if n % 10 == 0 else None,
            signals=(s.Signal.simple(1, HOUR),),
        )
        targets = {"ven_ids": ["ven"] * (n % 2), "groups": ["other"], "resources": [], "everyone": n == 4}
        xml = s.encode(s.DistributeEvent(request_id="", vtn_id="", events=(event,)))
        return (
            f"e{n}",
            "",
            False,
            MICROS + 12 * STEP,
            MICROS + 24 * STEP,
            MICROS + 24 * STEP,
            xml,
            json.dumps(targets),
        )

    def fill(connection):
        def insert(name, columns, rows):
            table = sa.Table(name, sa.MetaData(), autoload_with=connection)
            insert_rows(connection, table, tuple(columns.split()), list(rows))

        ven = ("ven", "ven", False, "[]", "[]", False, "enrolled", False)
        insert("vens", "ven_id name revoked groups resources trace state report_only", [ven])
        insert("points", "ven r_id specifier_id", [(1, f"p{n}", "usage") for n in (1, 2, 3)])
        insert("quantities", "digest xml", [("", s.encode(quantity))])
        insert(
            "readings", "point start sequence quantity duration value quality details", old_readings(readings)
        )
        insert(
            "events",
            "event_id digest cancelled starts_at ends_at live_until xml targets",
            map(event_row, range(events)),
        )
        connection.exec_driver_sql(f"UPDATE counters SET value = {2 * readings} WHERE name = 'readings'")
        if is_served:
            insert(
                "leases", "name holder expires_at", [("vtn.outreach", "old", int(time.time() + 50) * 10**6)]
            )

    def create(connection):
        with Operations.context(MigrationContext.configure(connection)):
            _0001_first.upgrade()
        connection.exec_driver_sql("CREATE TABLE vtn_version (version_num VARCHAR(32) NOT NULL PRIMARY KEY)")
        connection.exec_driver_sql("INSERT INTO vtn_version VALUES ('0001')")
        fill(connection)

    database = Database(rig.db)
    database._revisions = {}
    await database._open()
    await database.write(create)
    await database._close()


@pytest.mark.parametrize(
    ("readings", "events"), [(4000, 20), pytest.param(600_000, 12_000, marks=pytest.mark.long)]
)
async def test_every_reading_keeps_its_value_and_its_number(any_rig, readings, events):
    await write_old_database(any_rig, readings, events)
    command = ["vtn", "migrate", "--db", str(any_rig.db), "--json"]
    first, second = [await asyncio.to_thread(CliRunner().invoke, main, command) for _ in range(2)]
    assert json.loads(first.stdout)["applied"][:2] == ["vtn 0002", "vtn 0003"], first.output
    assert f"packed {readings:,} of {readings:,} readings" in first.stderr
    assert json.loads(second.stdout) == {"applied": []}

    vtn, epoch = await any_rig.vtn(), datetime.fromtimestamp(0, UTC)
    expected, cursor = sorted(old_readings(readings), key=lambda row: row[2]), 0
    for at in range(0, readings, size := readings // 8 + 5):  # so that cursors fall inside runs
        found = await vtn.readings_since(cursor, limit=size)
        assert [
            (each.r_id, each.start, each.sequence, each.value, each.quality, each.confidence)
            for each in found
        ] == [
            (f"p{point}", epoch + timedelta(microseconds=start), sequence, value, quality, details and 9)
            for point, start, sequence, _, _, value, quality, details in expected[at : at + size]
        ]
        cursor = found[-1].sequence
    assert {(each.unit, each.duration) for each in found} == {(s.Unit.KWH, 5 * MINUTE)}
    ven = await any_rig.device(vtn).join()
    await ven.deliver(data((await ven.offer())[0], [1.5]))
    assert [each.value for each in await vtn.readings_since(cursor)] == [1.5]
    assert [each.event_id for each in await vtn.list_events(ven_id="ven", limit=4)] == [
        "e1",
        "e3",
        "e4",
        "e5",
    ]
    assert [each.event_id for each in await ven.events(reply_limit=2)] == ["e1", "e3"]
    assert (await vtn.modify_event("e1", priority=2)) == await vtn.get_event("e1")
    assert [each.event_id for each in await vtn.list_events(status="near", limit=2)] == ["e0", "e10"]


async def test_a_migration_that_is_cancelled_changes_nothing(rig):
    await write_old_database(rig, 100, 1)
    database, loop, is_cancelled = Database(rig.db), asyncio.get_running_loop(), threading.Event()

    async def cancel():
        migration.cancel()
        for _ in range(5):  # until the cancellation has reached the task
            await asyncio.sleep(0)
        is_cancelled.set()

    def cancel_at_the_first_step(_):
        if not is_cancelled.is_set():
            asyncio.run_coroutine_threadsafe(cancel(), loop).result()

    migration = asyncio.create_task(database.migrate(cancel_at_the_first_step))
    with pytest.raises(asyncio.CancelledError):
        await migration
    assert (await database.migrate())[0] == "vtn 0002"


async def test_a_breaking_revision_is_refused_while_an_older_node_runs(rig, monkeypatch):
    monkeypatch.setattr("negawatt.vtn._store._database._LEASE_EXPIRY_SECONDS", 0)
    await write_old_database(rig, 10, 0, is_served=True)
    with pytest.raises(DatabaseUnavailable, match="vtn 0002 would break the nodes that are running"):
        await rig.build().start()


async def test_an_interrupted_upgrade_changes_nothing(any_rig):
    def interrupt(step):
        if step.startswith("packed"):
            raise InterruptedError

    await write_old_database(any_rig, 100, 1)
    with pytest.raises(InterruptedError):
        await Database(any_rig.db).migrate(interrupt)
    assert "vtn 0002" in await Database(any_rig.db).migrate()
    assert len(await (await any_rig.vtn()).readings_since()) == 100


async def test_an_older_version_starts_on_newer_tables_only_if_all_that_it_lacks_is_rolling(rig, tmp_path):
    async def start(version):
        """An extension whose revisions 2 and 4 are rolling."""
        (folder := tmp_path / f"version{version}").mkdir(exist_ok=True)
        for n in range(1, version + 1):
            earlier = repr(str(n - 1)) if n > 1 else None
            source = f"revision, down_revision = '{n}', {earlier}\n{'rolling = True' * (n % 2 == 0)}\n"
            (folder / f"_{n}.py").write_text(source + "def upgrade(): pass\n")
        vtn = rig.build(port=None)
        vtn.database.add_migrations("mine", folder)
        async with vtn:
            return True

    for newest, works, refused in [(1, 1, None), (2, 1, None), (3, 3, 2), (4, 3, 2)]:
        assert await start(newest) and await start(works)
        if refused:
            with pytest.raises(DatabaseUnavailable, match="from a newer version"):
                await start(refused)
