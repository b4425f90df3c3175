"""Several writers on PostgreSQL at once, with commits out of order."""

import asyncio
import contextlib

import asyncpg
import postgres
import pytest
import sqlalchemy as sa
from vtn_process import TOKEN, Load, metric, stored_readings
from vtn_rig import HOUR, MINUTE, T0, Rig, data, event, eventually

from negawatt import schemas as s
from negawatt.vtn import Clock, Limits, OperatorApi

DAY = 24 * HOUR


@pytest.fixture
async def rig(tmp_path):
    async with Rig(tmp_path, "postgresql") as rig:
        yield rig


@pytest.fixture
async def session(rig):
    connection = await asyncpg.connect(rig.db)
    yield connection
    await connection.close()


async def before_commit(session, table, statement):
    """Have each transaction that adds a row to `table` run `statement` just before it commits."""
    await session.execute(
        f"CREATE FUNCTION slow_{table}() RETURNS trigger LANGUAGE plpgsql "
        f"AS $$ BEGIN {statement}; RETURN NULL; END $$;"
        f"CREATE CONSTRAINT TRIGGER slow AFTER INSERT ON {table} DEFERRABLE INITIALLY DEFERRED "
        f"FOR EACH ROW EXECUTE FUNCTION slow_{table}()"
    )


async def someone_waits(session, count=1):
    async def waits():
        return await session.fetchval("SELECT count(*) FROM pg_locks WHERE NOT granted") >= count

    await eventually(waits)


async def reporting(rig, vtn, name):
    ven = await rig.joined(vtn, name)
    (request,) = await ven.offer()
    await ven.deliver(data(request, [0], start=T0 - HOUR))
    return ven, request


async def test_a_follower_does_not_pass_a_reading_that_is_yet_to_commit(rig, session):
    one, other = await rig.vtn(), await rig.vtn()
    (slow, slow_request), (fast, fast_request) = (
        await reporting(rig, one, "slow"),
        await reporting(rig, other, "fast"),
    )
    cursor = (await one.follow_readings()).sequence
    await before_commit(
        session, "readings", "PERFORM pg_advisory_xact_lock_shared(1) WHERE length(NEW.packed_values) = 16"
    )
    await session.execute("SELECT pg_advisory_lock(1)")
    held = asyncio.create_task(slow.deliver(data(slow_request, [1, 2])))
    await someone_waits(session)
    assert (await fast.deliver(data(fast_request, [3]))).outcome.ok

    early = await other.follow_readings(cursor)
    assert (early.runs, early.more) == ((), True)
    await session.execute("SELECT pg_advisory_unlock(1)")
    assert (await held).outcome.ok
    assert [each.value for each in await other.readings_since(early.sequence)] == [1, 2, 3]


async def test_a_follower_sees_each_reading_once_while_three_nodes_commit_in_any_order(rig, session):
    nodes = [await rig.vtn(open_enrollment=True, clock=Clock(), limits=Limits(rate=0)) for _ in range(3)]
    await before_commit(session, "readings", "PERFORM pg_sleep(random() ^ 3 / 10)")
    seen = []

    async def follow():
        seen.extend(await nodes[0].readings_since(seen[-1].sequence if seen else 0, limit=20))

    async with Load(rig, *nodes, vens=9) as load:
        while len(load.acknowledged) < 150:
            await follow()
    seen += await nodes[0].readings_since(seen[-1].sequence)
    assert not load.failures
    await load.assert_all_stored()
    assert sorted((each.ven_id, each.start, each.value) for each in seen) == sorted(
        await stored_readings(nodes[1])
    )


async def test_one_report_and_two_opts_that_reach_several_nodes_at_once(rig, session):
    nodes, told = [await rig.vtn() for _ in range(3)], []
    for node in nodes:
        node.on_readings(told.extend)
    ven = await rig.joined(nodes[0], resources=["a", "b", "c"])
    (request,) = await ven.offer()
    version = s.EventVersion(event_id=(await event(nodes[0])).event_id, modification_number=0)
    for table in ("readings", "answers"):
        await before_commit(session, table, "PERFORM pg_sleep(0.3)")
    twins = [rig.device(node) for node in nodes]
    await asyncio.gather(*(eventually(twin.events) for twin in twins))
    replies = await asyncio.gather(*(twin.deliver(data(request, [1, 2])) for twin in twins))
    opts = (
        twin.opt(s.Opt.OUT, resources=(name,), event=version) for twin, name in zip(twins, "abc", strict=True)
    )
    assert [each.outcome.code for each in replies] == await asyncio.gather(*opts) == [200] * 3
    await rig.clock.settle()
    assert len(told) == 2 and told == await nodes[0].readings_since()
    (answer,) = await nodes[0].event_responses(version.event_id)
    assert answer.resource_opts == dict.fromkeys("abc", s.Opt.OUT)


async def test_vens_are_served_while_another_node_holds_the_write_lock(rig, session):
    vtn = await rig.vtn()
    api = await rig.enter_async_context(OperatorApi(vtn, token=TOKEN, port=0))
    ven, request = await reporting(rig, vtn, "ven")
    await event(vtn)
    await session.execute(f"SELECT pg_advisory_lock({int.from_bytes(b'negawatt')})")
    control = asyncio.create_task(vtn.enroll("later"))
    await someone_waits(session)
    async with asyncio.timeout(20):
        assert (await ven.deliver(data(request, [1]))).outcome.ok
        assert await ven.answer((await ven.poll()).events) == 200
        assert await vtn.hold_lease("new") and await vtn.hold_shards("parts", 2) == {0, 1}
        await (await rig.vtn()).stop()
    assert not control.done()
    await session.execute("SELECT pg_advisory_unlock_all()")
    await control
    assert (await metric(api.url, "negawatt_database_lock_wait_seconds_total"))[0] > 0


async def test_reports_that_arrive_together_share_their_few_statements(rig):
    vtn, statements = await rig.vtn(), []
    fleet = await asyncio.gather(*(reporting(rig, vtn, f"ven{n}") for n in range(12)))
    await asyncio.gather(*(ven.deliver(data(request, [1])) for ven, request in fleet))

    def note(_connection, _cursor, statement, *_):
        if any(table in statement for table in ("readings", "points", "report_requests")):
            statements.append(statement)

    sa.event.listen(sa.Engine, "before_cursor_execute", note)
    rig.callback(sa.event.remove, sa.Engine, "before_cursor_execute", note)
    commits = vtn.database._stats.commits
    await asyncio.gather(*(ven.deliver(data(request, range(12), start=T0 + HOUR)) for ven, request in fleet))
    assert 0 < len(statements) <= 3 * (vtn.database._stats.commits - commits) < 3 * len(fleet)


async def test_unlocked_writes_run_side_by_side_and_the_loser_of_a_deadlock_runs_again(rig, session):
    database = (await rig.vtn(port=None)).database
    await session.execute("CREATE TABLE counts AS SELECT id, 0 AS n FROM generate_series(1, 2) AS id")
    await session.execute("SELECT pg_advisory_lock(1)")
    runs = []

    def count(*order):
        def work(connection):
            runs.append(order)
            for key in order:
                connection.exec_driver_sql(f"UPDATE counts SET n = n + 1 WHERE id = {key}")
                connection.exec_driver_sql("SELECT pg_advisory_xact_lock_shared(1)")

        return database.write_unlocked(work)

    both = asyncio.gather(count(1, 2), count(2, 1))
    await someone_waits(session, 2)
    await session.execute("SELECT pg_advisory_unlock(1)")
    await both
    assert len(runs) == 3 and [row["n"] for row in await session.fetch("TABLE counts")] == [2, 2]


@pytest.mark.parametrize("state", ["40P01", "40001"])
@pytest.mark.parametrize("names", [["loser"], ["loser", "after"], ["before", "loser", "after"]])
async def test_a_write_that_loses_a_deadlock_runs_again_and_no_other_does(rig, session, names, state):
    vtn, runs = await rig.vtn(port=None), []
    await session.execute("CREATE TABLE notes (n serial, name text)")

    def note(name):
        def work(connection):
            runs.append(name)
            connection.exec_driver_sql(f"INSERT INTO notes (name) VALUES ('{name}')")
            if name == "loser" and runs.count(name) < 4:
                connection.exec_driver_sql(f"DO $$ BEGIN RAISE SQLSTATE '{state}'; END $$")
            return name

        return vtn.database.write(work)

    assert await asyncio.gather(*map(note, names)) == names
    assert [row["name"] for row in await session.fetch("TABLE notes ORDER BY n")] == names
    assert sorted(runs) == sorted(names + 3 * ["loser"])
    assert not vtn.database._stats.failures["write"]


async def test_a_deadlock_in_the_commit_itself_is_no_outage(rig, session):
    database = (await rig.vtn(port=None)).database
    await session.execute("CREATE TABLE notes (n int); CREATE SEQUENCE tries")
    await before_commit(session, "notes", "IF nextval('tries') = 1 THEN RAISE SQLSTATE '40P01'; END IF")
    await database.write(
        lambda connection: connection.exec_driver_sql("INSERT INTO notes VALUES (1)").close()
    )
    assert await session.fetchval("SELECT count(*) FROM notes") == 1


async def test_a_cancelled_write_leaves_no_open_transaction_for_the_next(rig, session):
    database = (await rig.vtn(port=None)).database
    await session.execute("CREATE TABLE notes (n int); SELECT pg_advisory_lock(1)")

    def note(n, then="SELECT"):
        return database.write_unlocked(
            lambda c: [c.exec_driver_sql(each).close() for each in (f"INSERT INTO notes VALUES ({n})", then)]
        )

    doomed = asyncio.create_task(note(1, "SELECT pg_advisory_xact_lock(1)"))
    await someone_waits(session)
    doomed.cancel()
    with contextlib.suppress(asyncio.CancelledError):
        await doomed
    await session.execute("SELECT pg_advisory_unlock(1)")
    await note(2)
    assert [row["n"] for row in await session.fetch("TABLE notes")] == [2]


async def test_shards_are_spread_over_the_nodes_and_never_held_twice(any_rig, monkeypatch):
    for name, seconds in (("TERM", 1.5), ("MARGIN", 0.3), ("RENEWAL", 0.1)):
        monkeypatch.setattr(f"negawatt.vtn._cluster._leases._{name}_SECONDS", seconds)
    nodes = [await any_rig.vtn(port=None) for _ in range(3)]

    async def are_spread(sizes):
        await asyncio.gather(*(node.hold_shards("work", 8) for node in nodes))
        held = [node._leases.held_shards("work") for node in nodes]  # at one moment
        assert sum(map(len, held)) == len(frozenset().union(*held))
        return sorted(map(len, held)) == sizes

    assert await nodes[0].hold_shards("work", 8) == set(range(8))
    await eventually(lambda: are_spread([2, 3, 3]))
    await nodes.pop().stop()
    await eventually(lambda: are_spread([4, 4]))
    with pytest.raises(ValueError, match="has 8 shards"):
        await nodes[0].hold_shards("work", 9)


async def test_retention_drops_an_old_month_but_not_while_it_has_a_reading_that_is_new(rig, session):
    async def months():
        rows = await session.fetch(
            "SELECT relid::text FROM pg_partition_tree('readings') WHERE isleaf ORDER BY 1"
        )
        return [row[0].removeprefix("readings_") for row in rows]

    async with rig.build() as vtn:
        ven, request = await reporting(rig, vtn, "ven")
        await ven.deliver(data(request, [1, 2], start=T0 + 100 * DAY))  # a month with no partition yet
    rig.clock.step(100 * DAY)
    ven.vtn = vtn = await rig.vtn(keep_readings=20 * DAY)
    assert await months() == ["2031_05", "2031_06", "2031_08", "2031_09", "other"]
    assert await session.fetchval("SELECT count(*) FROM readings_2031_08") == 1
    await rig.clock.advance(MINUTE)
    await ven.deliver(data(request, [3], start=T0 + 30 * DAY))
    await rig.clock.advance(5 * MINUTE)
    assert await months() == ["2031_06", "2031_08", "2031_09", "other"]
    assert [each.value for each in await vtn.readings_since()] == [1, 2, 3]
    await rig.clock.advance(HOUR)
    assert await months() == ["2031_08", "2031_09", "other"]


async def test_everything_works_through_pgbouncer_in_transaction_mode(tmp_path):
    def settings(connection):
        names = ("synchronous_commit", "lock_timeout", "idle_in_transaction_session_timeout")
        return [connection.exec_driver_sql(f"SHOW {name}").scalar() for name in names]

    async with Rig(tmp_path, "postgresql") as rig:
        postgres.shared_server().execute(
            f"ALTER DATABASE {rig.db.rpartition('/')[2]} SET synchronous_commit = off"
        )
        rig.db = rig.enter_context(postgres.pgbouncer(rig.db, connections=3))
        options = {"open_enrollment": True, "clock": Clock(), "limits": Limits(rate=0)}
        nodes = await asyncio.gather(*(rig.vtn(**options) for _ in range(2)))
        async with Load(rig, *nodes) as load:
            assert (await nodes[0].database.backup(tmp_path / "backup.db"))["readings"]
        assert not load.failures
        await load.assert_all_stored()
        for write in (nodes[0].database.write, nodes[0].database.write_unlocked):
            assert await write(settings) == ["on", "30s", "20s"]
        assert await nodes[0].database.read(settings, snapshot=False) == ["off", "0", "0"]  # none leaks
