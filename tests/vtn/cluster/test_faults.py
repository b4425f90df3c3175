"""Each test causes one fault, and counts what was acknowledged against what is stored."""

import asyncio
import os
import resource
import signal
import time
from collections import Counter
from datetime import UTC, datetime
from urllib.parse import urlsplit

import postgres
import pytest
from relay import Relay
from vtn_process import OPEN, TALKATIVE, Load, ServerProcess, fetch, metric, stored_readings
from vtn_rig import HOUR, MINUTE, SECOND, T0, Rig, data, event, eventually

from negawatt import schemas as s
from negawatt.transport import TransportError
from negawatt.ven import Ven
from negawatt.vtn import Clock, Limits

DAY = 24 * HOUR
EVENT = {
    "targets": {"everyone": True},
    "start": "2099-01-05T05:00:00Z",
    "signals": [{"name": "SIMPLE", "type": "level", "intervals": [{"duration": "PT1H", "value": 1}]}],
}


@pytest.mark.long
async def test_kill_9_under_load_again_and_again(rig, tmp_path):
    """Every process that has the database open dies at once, so SQLite has to recover each time."""
    flags = ("--db", rig.db, "--workers", 2, *OPEN, *TALKATIVE)
    async with ServerProcess(tmp_path, *flags) as server, Load(rig, server) as load:
        for reports in (15, 40, 70):
            await server.call("POST", "/events", EVENT | {"event_id": f"before-{reports}"})
            for pid in (killed := set(server.workers.values())):
                os.kill(pid, signal.SIGKILL)
            await eventually(lambda killed=killed: killed.isdisjoint(server.workers.values()))
            await load.progress(reports)
        server.process.kill()  # the parent alone, whose workers must not stay behind
        await server.ended()
    assert load.failures[None]
    stored = await (await rig.vtn(port=None)).list_events()
    assert [each.event_id for each in stored][1:] == ["before-15", "before-40", "before-70"]
    await load.assert_all_stored()


@pytest.mark.long
async def test_postgresql_crashes_and_restarts_under_load(tmp_path):
    server = postgres.shared_server()
    async with Rig(tmp_path, "postgresql") as rig:
        nodes = [await rig.vtn(open_enrollment=True, clock=Clock(), limits=Limits(rate=0)) for _ in range(2)]
        async with Load(rig, *nodes) as load:
            for _ in range(2):
                refused = load.failures[503]
                try:
                    await asyncio.to_thread(server.stop)
                    await eventually(lambda before=refused: load.failures[503] > before + 8)
                finally:
                    await asyncio.to_thread(server.start)
                await load.progress()
        assert set(load.failures) == {503}
        await load.assert_all_stored()


@pytest.mark.long
async def test_one_of_two_nodes_is_killed_and_the_other_takes_over_its_pushes(tmp_path):
    async with Rig(tmp_path, "postgresql") as rig:
        async with ServerProcess(tmp_path, "--db", rig.db, *OPEN, "--push-allow", "127.0.0.1") as doomed:
            survivor = await rig.vtn(open_enrollment=True, clock=Clock(), limits=Limits(rate=0))
            listener = await rig.pushed_to(survivor, "listener")
            assert await metric(doomed.api_url, "negawatt_lease_held", name="vtn.outreach") == [1]
            async with Load(rig, doomed, survivor) as load:
                await doomed.kill()
                await event(survivor, datetime.now(UTC) + DAY, event_id="afterwards", ven_ids=["listener"])
                await load.progress()
        await load.assert_all_stored()
        assert set(load.failures) == {None}
        await eventually(lambda: any("afterwards" in str(message) for message in listener.pushed))


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs Linux, to limit another process's files")
async def test_a_full_disk_gives_503_until_there_is_room(rig, tmp_path):
    async with ServerProcess(tmp_path, "--db", rig.db, *OPEN) as server, Load(rig, server) as load:
        pid, log = server.process.pid, tmp_path / "vtn.db-wal"
        await server.call("POST", "/events", EVENT | {"event_id": "repeated"})
        unlimited = resource.prlimit(pid, resource.RLIMIT_FSIZE)
        resource.prlimit(pid, resource.RLIMIT_FSIZE, (log.stat().st_size + 100_000, unlimited[1]))
        await eventually(lambda: load.failures[503] > 20)
        resource.prlimit(pid, resource.RLIMIT_FSIZE, (50_000, unlimited[1]))  # not even a small write fits

        async def is_unready():
            return (await fetch(f"{server.api_url}/readyz"))[0] == 503

        await eventually(is_unready)
        for _ in range(5):  # a write that needs no room succeeds, and must not make the node look well
            await fetch(f"{server.api_url}/api/v1/events", "POST", EVENT | {"event_id": "repeated"})
            assert await is_unready() and (await fetch(f"{server.api_url}/readyz/reads"))[0] == 200
        assert (await fetch(f"{server.api_url}/api/v1/vens", "POST", {"name": "refused"}))[0] == 503
        assert len(await rig.device(server, "ven0").events()) == 2  # what is stored is still served
        assert "vtn.db: disk I/O error" in server.log
        resource.prlimit(pid, resource.RLIMIT_FSIZE, unlimited)
        await load.progress()
        assert not await is_unready()
    assert set(load.failures) == {503}
    await load.assert_all_stored()


async def test_every_other_reply_is_lost_so_each_message_comes_twice(any_rig):
    rig, heard, lost, last = any_rig, Counter(), Counter(), [None]
    vtn = rig.build(poll_interval=MINUTE)
    vtn.on_opt(lambda answer: heard.update([answer.opt]))
    vtn.on_opt_schedule(lambda schedule: heard.update([schedule.reason]))
    vtn.on_readings(lambda readings: heard.update(each.value for each in readings))
    await rig.vtn(vtn)
    await vtn.enroll("ven", ven_id="ven")

    def unless_just_lost(request):
        kind = type(s.decode(request.partition(b"\r\n\r\n")[2]))
        lost[kind] += (loses := last[0] is not kind and kind is not s.Poll)
        last[0] = kind if loses else None if kind is last[0] else last[0]
        return loses

    relay = await rig.enter_async_context(Relay(vtn.url))
    relay.loses_reply_to = unless_just_lost
    ven = Ven(relay.url, name="ven", ven_id="ven", insecure_http=True, clock=rig.clock, seed=1)
    ven.offer("meter", unit=s.Unit.KW, every=MINUTE)
    ven.on_event(lambda _: s.Opt.OUT)
    async with ven:
        await event(vtn)
        await rig.clock.advance(3 * MINUTE)
        ven.schedule_opt(s.Opt.OUT, [s.Period(start=T0 + DAY, duration=HOUR)], reason="economic")
        for n in range(8):
            ven.record("meter", [(T0 + (3 + n) * MINUTE, n + 0.5)])
            await rig.clock.advance(MINUTE)
        await rig.clock.advance(3 * MINUTE)
    assert all(
        lost[kind] for kind in (s.CreatePartyRegistration, s.RegisterReport, s.CreatedEvent, s.CreateOpt)
    )
    assert lost[s.UpdateReport] >= 4
    assert heard == Counter([s.Opt.OUT, "economic", *(n + 0.5 for n in range(8))])
    assert await stored_readings(vtn) == {("ven", T0 + (3 + n) * MINUTE, n + 0.5) for n in range(8)}
    assert len(await vtn.opt_schedules("ven")) == len(await vtn.report_requests("ven")) == 1


@pytest.mark.parametrize("step", [400 * DAY, -400 * DAY], ids=["forward", "back"])
async def test_a_clock_that_steps_and_is_put_right(rig, step, monkeypatch):
    monkeypatch.setattr("negawatt.vtn._cluster._replica._MAINTENANCE_SECONDS", 0.05)
    vtn = await rig.vtn(keep_readings=30 * DAY)
    answered, late = await rig.joined(vtn, "answered"), await rig.joined(vtn, "late")
    (request,) = await answered.offer()
    created = await event(vtn, T0 + DAY)
    assert await answered.answer((await answered.poll()).events) == 200
    assert (await answered.deliver(data(request, [1]))).outcome.ok

    rig.clock.step(step)
    await rig.clock.advance(2 * HOUR)  # retention runs
    await asyncio.sleep(0.3)  # and so does the housekeeping that forgets events which seem over
    await late.poll()
    assert (await answered.deliver(data(request, [2], start=T0 + MINUTE))).outcome.ok
    rig.clock.step(-step)
    await rig.clock.advance(MINUTE)

    events = await eventually(lambda: _polled_events(late))
    assert [(each.event_id, each.status) for each in events] == [(created.event_id, s.EventStatus.FAR)]
    assert await answered.is_quiet()
    assert await stored_readings(vtn) == {("answered", T0, 1), ("answered", T0 + MINUTE, 2)}
    assert [each.opt for each in await vtn.event_responses(created.event_id)] == [s.Opt.IN, None]


async def _polled_events(device):
    return getattr(await device.poll(), "events", ())


async def test_a_lease_from_before_the_clock_was_set_back_does_not_block_the_others(rig, monkeypatch):
    holder, other = await rig.vtn(port=None), await rig.vtn(port=None)
    assert await holder.hold_lease("work") and not await other.hold_lease("work")
    monkeypatch.setattr("negawatt.vtn._cluster._leases.database_seconds", lambda _: time.time() - 3600)
    monkeypatch.setattr(holder._leases, "_held_until", {})  # it has died, and renews nothing
    assert await other.hold_lease("work")


async def test_slow_and_stalled_clients_hold_up_nobody_and_are_dropped(rig):
    vtn = await rig.vtn(
        open_enrollment=True, clock=Clock(), limits=Limits(rate=0, stall=2 * SECOND, in_flight=10)
    )
    slow = await rig.joined(vtn, "slow")
    (request,) = await slow.offer()
    xml = s.encode(s.UpdateReport(request_id="r", ven_id="slow", reports=(data(request, [7]),)))
    whole = (
        "POST /OpenADR2/Simple/2.0b/EiReport HTTP/1.1\r\nHost: vtn\r\nContent-Type: application/xml\r\n"
        f"Content-Length: {len(xml)}\r\n\r\n"
    ).encode() + xml

    async def stall(sent, *, trickles):
        reader, writer = await asyncio.open_connection("127.0.0.1", urlsplit(vtn.url).port)
        writer.write(whole[:sent])
        dropped = asyncio.create_task(reader.read())
        while trickles and not (await asyncio.wait([dropped], timeout=0.2))[0]:
            writer.write(whole[sent : (sent := sent + 1)])
        try:
            return (await asyncio.wait_for(dropped, 60))[:12]
        finally:
            writer.close()

    async with Load(rig, vtn) as load:
        stalled = [stall(sent, trickles=False) for sent in (0, 20, len(whole) - 1) * 20]
        stalled += [stall(sent, trickles=True) for sent in (1, 200) * 10]
        endings, _ = await asyncio.gather(asyncio.gather(*stalled), load.progress())
    assert Counter(endings) == {b"": 20, b"HTTP/1.1 408": 60}
    assert not load.failures
    await load.assert_all_stored()


async def test_the_whole_fleet_reconnects_at_once(rig):
    vtn = await rig.vtn(open_enrollment=True)
    fleet = [rig.device(vtn, f"ven{n}") for n in range(120)]
    await asyncio.gather(*(device.join() for device in fleet))
    requests = await asyncio.gather(*(device.offer() for device in fleet))
    await vtn.stop()
    vtn = await rig.vtn(limits=Limits(rate=0, in_flight=30))
    created, refusals = await event(vtn), []

    async def persist(exchange):
        while True:
            try:
                return await exchange()
            except TransportError as error:
                assert error.status == 503
                refusals.append(error.retry_after)
                await asyncio.sleep(0.3)

    async def come_back(device, request):
        device.vtn = vtn
        assert (await persist(lambda: device.deliver(data(request, range(12))))).outcome.ok
        events = (await persist(device.poll)).events
        assert await persist(lambda: device.answer(events)) == 200

    await asyncio.gather(
        *(come_back(device, asked[0]) for device, asked in zip(fleet, requests, strict=True))
    )
    assert refusals and min(refusals) >= SECOND
    assert len(await stored_readings(vtn)) == 120 * 12
    assert [each.opt for each in await vtn.event_responses(created.event_id, limit=1000)] == [s.Opt.IN] * 120
