"""The life of a registration between our Ven and our Vtn, over every transport."""

import pki
import pytest
from fleet_rig import Fleet, at, follow, minutes
from prosody import Prosody
from vtn_rig import MINUTE, T0, event, eventually

from negawatt.schemas import Opt, Unit


async def test_either_side_renews_and_the_event_and_readings_go_on(fleet):
    ven, registered = await fleet.site(), []
    fleet.vtn.on_registration(registered.append)
    calls = follow(ven)
    ven.report("power", unit=Unit.KW, every=MINUTE)(lambda: minutes(fleet.clock.now()))
    await fleet.start(ven)
    first = ven.registration
    await event(fleet.vtn, at(3))
    await fleet.until(4.5)
    ven.reregister()
    await fleet.until(6.5)
    await fleet.start_vtn(poll_interval=MINUTE)
    await fleet.vtn.request_reregistration("shop")
    await fleet.until(12.9)
    assert (ven.registration.ven_id, ven.registration.registration_id) == ("shop", first.registration_id)
    assert ven.registration.poll_interval == (MINUTE if fleet.way == "pull" else None)
    assert [each.ven_id for each in registered] == ["shop"]
    assert calls == [(3, 1)]
    assert await fleet.readings("power") == [(minute, minute) for minute in range(13)]


async def test_the_ven_leaves_and_comes_back(fleet):
    ven, left = await fleet.site(), []
    fleet.vtn.on_unregistration(left.append)
    calls = follow(ven)
    await fleet.start(ven)
    first = ven.registration
    await event(fleet.vtn, at(3))
    await fleet.until(5)
    await ven.cancel_registration()
    await fleet.until(10)
    assert (ven.registration, (await fleet.vtn.get_ven("shop")).registered) == (None, False)
    assert [each.ven_id for each in left] == ["shop"]
    ven.reregister()
    await fleet.clock.settle()
    assert ven.registration.registration_id != first.registration_id
    assert calls == [(3, 1), (5, None), (10, 1)]


async def test_the_vtn_cancels_and_the_ven_registers_anew_later(fleet):
    ven = await fleet.site(register_again_after=10 * MINUTE)
    calls = follow(ven)
    await fleet.start(ven)
    first = ven.registration
    await event(fleet.vtn, at(3))
    await fleet.until(5)
    await fleet.vtn.cancel_registration("shop")
    await fleet.until(14)
    assert (ven.registration, (await fleet.vtn.get_ven("shop")).registered) == (None, False)
    await fleet.until(17)
    assert ven.registration.registration_id != first.registration_id
    assert [level for _, level in calls] == [1, None, 1]


async def test_a_ven_keeps_asking_until_it_is_enrolled(fleet, caplog):
    await fleet.start(ven := fleet.build())
    await fleet.until(2)
    assert (ven.registration, list(await fleet.vtn.list_vens())) == (None, [])
    assert "is not enrolled; ask the VTN's operator" in caplog.text
    await fleet.enroll()
    await fleet.until(4)
    assert ven.registration.ven_id == "shop"


async def test_a_ven_that_lost_its_state_file_gets_its_events_again(fleet):
    await fleet.start(ven := await fleet.site())
    created = await event(fleet.vtn, at(3))
    await fleet.until(4)
    await ven.stop()
    calls = follow(ven := fleet.build(state=fleet.folder / "new.db"))
    await fleet.start(ven)
    assert (calls, (await fleet.answer(created)).opt) == ([(4, 1)], Opt.IN)


async def test_a_vtn_that_lost_its_database_gets_its_vens_back(fleet):
    ven = await fleet.site()
    ven.report("power", unit=Unit.KW, every=MINUTE)(lambda: 7)
    await fleet.start(ven)
    await fleet.until(2.5)
    await fleet.vtn.stop()
    for file in fleet.folder.glob("vtn.db*"):
        file.unlink()
    await fleet.start_vtn(open_enrollment=True)
    await fleet.until(8)
    [known] = await fleet.vtn.list_vens()
    assert (known.name, known.registration_id) == ("shop", ven.registration.registration_id)
    assert await fleet.readings("power", known.ven_id) == [(minute, 7) for minute in range(3, 9)]


async def test_signed_in_both_directions(fleet, sent_messages):
    await fleet.start_vtn(sign=True, verify=True)
    ven = await fleet.site(sign=True, verify=True)
    calls = follow(ven)
    ven.report("power", unit=Unit.KW, every=MINUTE)(lambda: 7)
    await fleet.start(ven)
    created = await event(fleet.vtn, at(3))
    await fleet.until(4)
    assert (calls, (await fleet.answer(created)).opt) == ([(3, 1)], Opt.IN)
    assert await fleet.readings("power") == [(minute, 7) for minute in range(5)]
    assert sent_messages and all(b"SignatureValue" in xml for xml in sent_messages)


async def test_one_switch_traces_one_ven(fleet):
    await fleet.start(await fleet.site("shop"), await fleet.site("mill"))
    await fleet.vtn.update_ven("shop", trace=True)
    await event(fleet.vtn)
    await fleet.deliver()
    traced = {(each.kind, each.sent) for each in await fleet.vtn.messages("shop")}
    assert traced >= {("oadrDistributeEvent", True), ("oadrCreatedEvent", False), ("oadrResponse", True)}
    assert await fleet.vtn.messages("mill") == []


@pytest.mark.parametrize("way", ["pull", "push"])
async def test_a_certificate_is_replaced_with_no_restart(way, tmp_path):
    async with Fleet(way, tmp_path) as fleet:
        await fleet.start_vtn()
        calls = follow(ven := await fleet.site())
        await fleet.start(ven)
        first, renewed = ven.registration, pki.ven("shop-renewed")
        await fleet.vtn.update_ven("shop", fingerprint=renewed.fingerprint)
        ven.renew_credentials(renewed)
        created = await event(fleet.vtn, at(3))
        await fleet.until(4)
        assert (calls, (await fleet.answer(created)).opt, ven.registration) == ([(3, 1)], Opt.IN, first)


@pytest.mark.parametrize("component", [False, True], ids=["client", "component"])
async def test_both_sides_outlive_a_restart_of_the_xmpp_server(component, tmp_path):
    with Prosody(component=component) as server:
        async with Fleet("xmpp", tmp_path, server) as fleet:
            await fleet.start_vtn()
            calls = follow(ven := await fleet.site())
            await fleet.start(ven)
            first = ven.registration
            server.stop()
            created = await event(fleet.vtn, T0)
            server.start()

            async def answered():
                await fleet.clock.advance(MINUTE / 600)  # logins take real time, and retries the clock's
                return (await fleet.answer(created)).opt

            assert await eventually(answered) is Opt.IN
            assert ([level for _, level in calls], ven.registration) == ([1], first)
