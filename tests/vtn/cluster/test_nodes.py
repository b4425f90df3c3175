"""Several nodes on one PostgreSQL. tests/trading/store/test_exactly_once.py does auctions and statements."""

import asyncio
import contextlib
import itertools

import aiohttp
import pki
import postgres
import pytest
import sqlalchemy as sa
from relay import Relay
from vtn_process import TOKEN, fetch, metric
from vtn_rig import T0, Rig, data, event, eventually

from negawatt import schemas as s
from negawatt.transport import Peer, TransportError, Wire
from negawatt.vtn import OperatorApi, Vtn


@pytest.fixture
async def rig(tmp_path):
    async with Rig(tmp_path, "postgresql") as rig:
        yield rig


async def behind_a_relay(rig):
    relay = await rig.enter_async_context(Relay(rig.db))
    return relay, await rig.vtn(Vtn(relay.url, insecure_http=True, clock=rig.clock))


async def first_reply(device):
    async def reply():
        try:
            return await device.poll()
        except TransportError as error:
            assert error.status == 503

    return await eventually(reply)


async def test_any_node_serves_any_message_and_an_event_within_a_second(rig):
    nodes = await asyncio.gather(*(rig.vtn() for _ in range(3)))  # they race to make the tables
    device, turns = await rig.enrolled(nodes[0]), itertools.cycle(nodes)
    send = device.send

    async def send_to_the_next_node(message):
        device.vtn = next(turns)
        return await send(message)

    device.send = send_to_the_next_node
    await device.join()
    (request,) = await device.offer()
    assert (await device.deliver(data(request, [1, 2]))).outcome.ok
    created = await event(nodes[0])
    await asyncio.sleep(1)
    served = [(await device.poll()).events for _ in nodes]
    assert [[each.event_id for each in events] for events in served] == [[created.event_id]] * 3
    assert await device.answer(served[0], s.Opt.OUT) == 200
    await rig.clock.advance(nodes[0].poll_interval * 10)
    for node in nodes:
        assert await device.is_quiet()  # none sends again what another has the answer to
        assert [each.opt for each in await node.event_responses(created.event_id)] == [s.Opt.OUT]
        assert [each.value for each in await node.readings("ven")] == [1, 2]


@pytest.mark.parametrize("asks", ["by polling", "outright"])
async def test_a_node_that_is_a_moment_behind_never_sends_an_older_list(rig, asks, monkeypatch):
    """The VEN would take an event that is missing from the list as cancelled."""
    monkeypatch.setattr("negawatt.vtn._cluster._replica._FOLLOW_SECONDS", 600)
    monkeypatch.setattr("negawatt.vtn._cluster._replica._FRESH_SECONDS", 600)
    ahead, behind = await rig.vtn(), await rig.vtn()
    device = await rig.joined(behind)
    if asks == "by polling":
        await event(behind, event_id="notice", response_required=False)
    await event(ahead, T0.replace(hour=15), event_id="new")
    device.vtn = ahead
    newer = (await device.poll()).events
    assert await device.answer(newer[-1:]) == 200
    device.vtn = behind
    events = (await device.poll()).events if asks == "by polling" else await device.events()
    assert [each.event_id for each in events] == [each.event_id for each in newer]


async def test_a_node_that_is_cut_off_refuses_and_then_serves_what_it_missed(rig):
    healthy, (relay, cut_off) = await rig.vtn(), await behind_a_relay(rig)
    api = await rig.enter_async_context(OperatorApi(cut_off, token=TOKEN, port=0))
    device, revoked = await rig.joined(cut_off), await rig.joined(cut_off, "revoked")
    assert (await fetch(f"{api.url}/readyz"))[0] == 200

    relay.go_down()
    created = await event(healthy)
    await healthy.revoke("revoked")
    await asyncio.sleep(1)
    with pytest.raises(TransportError) as refused:
        await device.poll()
    assert refused.value.status == 503 and refused.value.retry_after
    statuses = [(await fetch(api.url + path))[0] for path in ("/healthz", "/readyz", "/api/v1/events")]
    assert statuses == [200, 503, 503]
    assert (await metric(api.url, "negawatt_database_lag_seconds"))[0] > 1

    relay.is_down = False
    assert [each.event_id for each in (await first_reply(device)).events] == [created.event_id]
    assert (await revoked.poll()).outcome.code == 463
    await eventually(cut_off.is_ready)


async def test_connections_that_go_silent_are_replaced(rig):
    healthy, (relay, node) = await rig.vtn(), await behind_a_relay(rig)
    device = await rig.joined(node)
    # A transaction that is under way has a longer time limit, so pick a moment between two.
    async with node._node._following:
        await node.database._writes.drain()
        relay.silence()
    created = await event(healthy)
    await asyncio.sleep(1)
    async with asyncio.timeout(18):
        reply, _ = await asyncio.gather(first_reply(device), node.enroll("written"))
    assert [each.event_id for each in reply.events] == [created.event_id]


async def test_a_database_that_turns_read_only_gives_503_until_it_takes_writes_again(rig):
    server, name = postgres.shared_server(), rig.db.rpartition("/")[2]
    node = await rig.vtn()
    device = await rig.joined(node)
    (request,) = await device.offer()

    def session(connection):
        return connection.exec_driver_sql("SELECT pg_backend_pid()").scalar()

    writer = await node.database.write(session)
    reader = await node.database.read(session)
    server.execute(f"ALTER DATABASE {name} SET default_transaction_read_only = on")
    await asyncio.to_thread(server.execute, f"SELECT pg_terminate_backend({writer}, 10000)")
    with pytest.raises(TransportError) as refused:
        await device.deliver(data(request, [1, 2]))
    assert refused.value.status == 503 and not await node.is_ready()
    assert await device.is_quiet()

    server.execute(f"ALTER DATABASE {name} RESET default_transaction_read_only")
    await node.database._writes.drain()
    assert (await device.deliver(data(request, [1, 2]))).outcome.ok
    assert [each.value for each in await node.readings("ven")] == [1, 2]
    assert reader not in [await node.database.read(session) for _ in range(4)]
    await eventually(node.is_ready)


async def test_leases_are_renewed_again_after_an_error_that_is_no_outage(rig, monkeypatch, caplog):
    monkeypatch.setattr("negawatt.vtn._cluster._leases._RENEWAL_SECONDS", 0.05)
    node = await rig.vtn()

    async def run(statement):
        await node.database.write(lambda connection: connection.exec_driver_sql(statement).close())

    await run("ALTER TABLE leases RENAME TO hidden")
    await eventually(lambda: "cannot renew the leases" in caplog.text)
    await run("DELETE FROM hidden")
    await run("ALTER TABLE hidden RENAME TO leases")
    await eventually(lambda: node.database.read(lambda c: c.exec_driver_sql("TABLE leases").all()))


async def test_a_revocation_holds_on_another_node_and_on_its_open_connections(rig):
    one, other = [await rig.vtn(credentials=pki.vtn(), open_enrollment=True) for _ in range(2)]
    device = await rig.joined(other, credentials=pki.ven())
    await one.revoke("ven")
    await asyncio.sleep(1)
    assert (await device.poll()).outcome.code == 463
    assert (await device.register(ven_id="another-name")).outcome.code == 463


async def test_a_signed_message_is_accepted_once_among_all_nodes(rig):
    settings = {"credentials": pki.vtn(), "insecure_http": True, "verify": True}
    nodes = [await rig.vtn(**settings) for _ in range(2)]
    wire = Wire(pki.ven(), sign=True)

    async def post(node, xml):
        url = f"{node.url}/OpenADR2/Simple/2.0b/EiRegisterParty"
        async with aiohttp.request(
            "POST", url, data=xml, headers={"Content-Type": "application/xml"}
        ) as reply:
            return reply.status

    for _ in range(10):
        xml = wire.write(s.QueryRegistration(request_id="q"), Peer())
        assert sorted(await asyncio.gather(*(post(node, xml) for node in nodes * 2))) == [200, 403, 403, 403]
    assert await post(await rig.vtn(**settings), xml) == 403


async def test_one_node_pushes_and_another_goes_on_when_it_stops(rig):
    leader, *others = [await rig.vtn() for _ in range(3)]
    device = await rig.pushed_to(leader)

    async def pushed_and_answered(node, event_id):
        await event(node, event_id=event_id, start=T0.replace(hour=12 + len(device.pushed)))
        await eventually(lambda: any(event_id in str(message) for message in device.pushed))
        device.vtn = node
        assert await device.answer(device.pushed[-1].events) == 200

    await pushed_and_answered(others[0], "first-event")
    await leader.stop()
    await pushed_and_answered(others[1], "second-event")
    await asyncio.sleep(0.5)
    await rig.clock.advance(leader.poll_interval * 10)
    lists = [message for message in device.pushed if isinstance(message, s.DistributeEvent)]
    assert [[each.event_id for each in message.events] for message in lists] == [
        ["first-event"],
        ["first-event", "second-event"],
    ]


async def test_a_write_that_hides_a_failed_statement_is_not_called_durable_and_harms_no_other(rig):
    database = (await rig.vtn(port=None)).database
    await database.write(lambda c: c.exec_driver_sql("CREATE TABLE notes (n int PRIMARY KEY)").close())

    def insert_twice(n, *, nested):
        def work(connection):
            connection.exec_driver_sql(f"INSERT INTO notes VALUES ({n})")
            guard = connection.begin_nested() if nested else contextlib.nullcontext()
            with contextlib.suppress(sa.exc.IntegrityError), guard:
                connection.exec_driver_sql(f"INSERT INTO notes VALUES ({n})")

        return database.write(work)

    with pytest.raises(sa.exc.DBAPIError, match="aborted"):
        await insert_twice(1, nested=False)
    await insert_twice(2, nested=True)
    together = insert_twice(3, nested=False), insert_twice(4, nested=True)
    failed, stored = await asyncio.gather(*together, return_exceptions=True)
    assert isinstance(failed, sa.exc.DBAPIError) and stored is None
    assert await database.read(lambda c: c.exec_driver_sql("TABLE notes").scalars().all()) == [2, 4]
