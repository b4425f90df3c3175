"""What only push has: dead VENs, retries, order, and who may call whom."""

import asyncio
import contextlib
from itertools import pairwise

import pki
import pytest
from aiohttp import web
from fleet_rig import Fleet, at, follow
from ports import free_port
from vtn_rig import MINUTE, SECOND, T0, ZERO, Device, Rig, event, eventually

from negawatt import schemas as s
from negawatt.transport import HttpClient, Refusal, TransportError, Wire
from negawatt.vtn import AddressPolicy


@pytest.fixture
async def fleet(tmp_path):
    async with Fleet("push", tmp_path) as fleet:
        await fleet.start_vtn()
        yield fleet


@pytest.fixture
async def rig(tmp_path):
    async with Rig(tmp_path) as rig:
        yield rig


async def test_dead_vens_delay_no_other(fleet):
    hanging, hung_up = [], []

    async def never_answer(reader, writer):
        hanging.append(writer)
        with contextlib.suppress(ConnectionError):
            await reader.read()
        hung_up.append(writer)
        writer.close()

    silent = await fleet.enter_async_context(await asyncio.start_server(never_answer, "127.0.0.1", 0))
    for number, port in enumerate([silent.sockets[0].getsockname()[1]] * 50 + [free_port()]):
        address = {"registered_as": s.Profile.A, "push_url": f"https://127.0.0.1:{port}"}
        await fleet.vtn.enroll(f"dead {number}", fingerprint=f"{number:020}", **address)
    calls = follow(ven := await fleet.site())
    await fleet.start(ven)

    created = await event(fleet.vtn, T0, duration=ZERO)
    await eventually(lambda: len(hanging) == 50 and len(calls) == 1)
    await fleet.vtn.cancel_event(created.event_id)

    async def has_confirmed():
        return (await fleet.answer(created)).cancellation_accepted

    await eventually(has_confirmed)
    assert (calls, hung_up) == ([(0, 1), (0, None)], [])  # all of it while the first calls still hang
    await fleet.vtn.stop()


async def test_a_busy_ven_gets_everything_in_order_after_doubling_waits(rig):
    vtn, attempts, busy = await rig.vtn(request_telemetry=False), [], False

    async def receive(device, message, peer):
        if busy:
            attempts.append((rig.clock.now() - T0) / SECOND)
            raise Refusal(500, "busy")
        return await Device.receive(device, message, peer)

    ven = await rig.pushed_to(vtn, handler=receive)
    first, second = [await vtn.request_report("ven", "usage", every=MINUTE) for _ in range(2)]
    await rig.clock.settle()
    ven.pushed.clear()
    busy = True
    await vtn.cancel_report("ven", second.report_request_id)
    await vtn.cancel_report("ven", first.report_request_id)
    await rig.clock.settle()
    await rig.clock.advance(2 * MINUTE)
    waits = [later - earlier for earlier, later in pairwise(attempts[-4:])]
    assert all(1.6 < later / earlier < 2.5 for earlier, later in pairwise(waits))
    assert len(waits) == 3 and len(attempts) < 10
    busy = False
    await rig.clock.advance(5 * MINUTE)
    assert [each.report_request_ids for each in ven.pushed] == [
        (each.report_request_id,) for each in (second, first)
    ]


async def test_an_address_outside_the_policy_is_refused_at_registration(fleet, caplog):
    await fleet.start_vtn(push_to=AddressPolicy(public=False))
    await fleet.start(ven := await fleet.site())
    assert (ven.registration, (await fleet.vtn.get_ven("shop")).registered) == (None, False)
    assert "the address policy does not allow 127.0.0.1" in caplog.text


async def test_a_redirect_is_not_followed(rig, caplog):
    vtn, called = await rig.vtn(), []

    async def redirect(request):
        called.append(request.path)
        raise web.HTTPTemporaryRedirect("/elsewhere")

    app = web.Application()
    app.router.add_post("/{path:.*}", redirect)
    await (runner := web.AppRunner(app)).setup()
    rig.push_async_callback(runner.cleanup)
    await web.TCPSite(runner, "127.0.0.1", 0).start()
    await vtn.enroll("ven", registered_as=s.Profile.A, push_url=f"http://127.0.0.1:{runner.addresses[0][1]}")
    await event(vtn)
    await rig.clock.settle()
    assert set(called) == {"/OpenADR2/Simple/EiEvent"} and "redirects are not followed" in caplog.text


async def test_a_push_ven_takes_no_event_from_another_ven(fleet):
    calls = follow(ven := await fleet.site())
    await fleet.start(ven)
    await fleet.enroll("mill")
    elsewhere = await event(fleet.vtn, at(1), ven_ids=["mill"])
    message = s.DistributeEvent(request_id="1", vtn_id=fleet.vtn.vtn_id, events=(elsewhere.event,))
    async with HttpClient(Wire(), pki.ven("mill")) as client:
        with pytest.raises(TransportError, match="hears only from its VTN"):
            await client.send((await fleet.vtn.get_ven("shop")).address, message)
    await fleet.until(2)
    assert (calls, ven.events) == ([], ())
