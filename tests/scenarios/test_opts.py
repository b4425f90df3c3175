"""Opts and opt schedules between our Ven and our Vtn, over every transport."""

import pytest
from fleet_rig import Fleet, at, follow
from vtn_rig import HOUR, event

from negawatt.schemas import CreatedEvent, Opt, OptReason, Period, Signal
from negawatt.transport import HttpClient, TransportError


async def test_one_resource_leaves_an_event_and_stays_out_of_its_next_version(fleet):
    ven = await fleet.site(resources=["chiller", "pump"])
    chiller, pump = follow(ven, resource="chiller"), follow(ven, resource="pump")
    await fleet.start(ven)
    created = await event(fleet.vtn, at(3))
    await fleet.until(5)
    ven.opt_out(created.event_id, resources=["chiller"], reason=OptReason.EMERGENCY)
    await fleet.clock.settle()
    await fleet.vtn.modify_event(created.event_id, signals=[Signal.simple(2, HOUR)])
    await fleet.deliver()
    answer = await fleet.answer(created)
    assert (answer.opt, answer.resource_opts, answer.reason) == (Opt.IN, {"chiller": Opt.OUT}, "emergency")
    assert (chiller, [level for _, level in pump]) == ([(3, 1), (5, None)], [1, 2])


async def test_an_opt_made_while_stopped_counts_for_the_next_version(fleet):
    ven = await fleet.site(resources=["chiller", "pump"])
    await fleet.start(ven)
    created = await event(fleet.vtn, at(30))
    await fleet.deliver()
    await ven.stop()
    ven.opt_out(created.event_id, resources=["chiller"])
    await fleet.vtn.modify_event(created.event_id, start=at(40))
    await fleet.start(ven)
    await fleet.until(8)
    answer = await fleet.answer(created)
    assert (answer.modification_number, answer.resource_opts) == (1, {"chiller": Opt.OUT})


async def test_an_event_for_one_resource_leaves_the_other_alone(fleet):
    ven = await fleet.site(resources=["chiller", "pump"])
    chiller, pump = follow(ven, resource="chiller"), follow(ven, resource="pump")
    await fleet.start(ven)
    await event(fleet.vtn, at(3), resources=["pump"])
    await fleet.until(4)
    assert (chiller, pump) == ([], [(3, 1)])


async def test_schedules_say_who_is_available_and_answer_for_the_site(fleet):
    shop, mill = await fleet.site("shop"), await fleet.site("mill", resources=["saw", "kiln"])
    await fleet.start(shop, mill)

    async def available(start, end):
        await fleet.clock.settle()
        return {each.ven_id: each.whole or each.resources for each in await fleet.vtn.available(start, end)}

    window = [Period(start=at(60), duration=2 * HOUR)]
    closed = shop.schedule_opt(Opt.OUT, window)
    mill.schedule_opt(Opt.OUT, window, resources=["kiln"])
    assert await available(at(90), at(200)) == {"mill": ("saw",)}
    assert await available(at(180), at(200)) == {"shop": True, "mill": True}

    created = await event(fleet.vtn, at(60), ven_ids=["shop"])
    await fleet.deliver()
    assert (await fleet.answer(created)).opt is Opt.OUT
    shop.cancel_opt(closed)
    assert await available(at(90), at(200)) == {"shop": True, "mill": ("saw",)}


async def test_an_opt_made_before_the_ven_hears_of_a_modification_is_sent_again(tmp_path):
    async with Fleet("pull", tmp_path) as fleet:
        await fleet.start_vtn()
        await fleet.start(ven := await fleet.site(resources=["chiller", "pump"]))
        created = await event(fleet.vtn, at(30))
        await fleet.deliver()
        await fleet.vtn.modify_event(created.event_id, start=at(40))
        ven.opt_out(created.event_id, resources=["chiller"])
        await ven.flush()
        answer = await fleet.answer(created)
        assert (answer.modification_number, answer.resource_opts) == (1, {"chiller": Opt.OUT})


@pytest.mark.parametrize("loss", ["registration", "target"])
async def test_an_event_that_was_lost_comes_back_without_its_opts_on_both_sides(fleet, loss):
    calls = follow(ven := await fleet.site())
    await fleet.enroll("mill")
    await fleet.start(ven)
    created = await event(fleet.vtn, at(3))
    await fleet.deliver()
    ven.opt_out(created.event_id, reason=OptReason.ECONOMIC)
    await fleet.until(5)
    assert (calls, (await fleet.answer(created)).opt) == ([], Opt.OUT)
    if loss == "registration":
        await fleet.vtn.cancel_registration("shop")
    else:
        await fleet.vtn.modify_event(created.event_id, ven_ids=["mill"])
        await fleet.deliver()
        await fleet.vtn.modify_event(created.event_id, everyone=True)
    await fleet.until(10)
    assert ([level for _, level in calls], (await fleet.answer(created)).opt) == ([1], Opt.IN)


@pytest.mark.parametrize("lost", ["request", "reply"])
async def test_opts_stand_on_both_sides_if_the_event_returns_before_it_is_confirmed_gone(
    tmp_path, monkeypatch, lost
):
    send = HttpClient.send

    async def losing_confirmations(client, url, message, **options):
        if not isinstance(message, CreatedEvent):
            return await send(client, url, message, **options)
        if lost == "reply":
            await send(client, url, message, **options)
        raise TransportError("lost", retryable=True)

    async with Fleet("pull", tmp_path) as fleet:
        await fleet.start_vtn()
        await fleet.enroll("mill")
        await fleet.start(ven := await fleet.site(resources=["chiller", "pump"]))
        created = await event(fleet.vtn, at(3))
        await fleet.deliver()
        ven.opt_out(created.event_id, resources=["chiller"])
        await ven.flush()
        with monkeypatch.context() as patch:
            patch.setattr(HttpClient, "send", losing_confirmations)
            await fleet.vtn.modify_event(created.event_id, ven_ids=["mill"])
            await fleet.deliver()
            assert not ven.events
            await fleet.vtn.modify_event(created.event_id, everyone=True)
        await fleet.until(10)
        answer = await fleet.answer(created)
        assert (answer.modification_number, answer.resource_opts) == (2, {"chiller": Opt.OUT})
        assert [bool(ven.in_force("SIMPLE", resource=each)) for each in ("chiller", "pump")] == [False, True]


async def test_an_opt_in_does_not_count_for_a_version_that_the_ven_refuses(tmp_path):
    async with Fleet("pull", tmp_path) as fleet:
        await fleet.start_vtn()
        await fleet.start(ven := await fleet.site())
        created = await event(fleet.vtn, at(30))
        await fleet.deliver()
        ven.opt_in(created.event_id, reason=OptReason.ECONOMIC)
        await ven.flush()
        await fleet.vtn.modify_event(created.event_id, signals=[Signal.of("x-odd", "level", [(HOUR, 1)])])
        await fleet.deliver()
        answer = await fleet.answer(created)
        assert (ven.events, answer.opt, answer.code) == ((), Opt.OUT, 460)


async def test_a_schedule_that_is_cancelled_unsent_still_ends_the_one_it_replaced(fleet):
    await fleet.start(ven := await fleet.site())
    ven.schedule_opt(Opt.OUT, [Period(start=at(60), duration=HOUR)])
    await ven.flush()
    assert await fleet.vtn.available(at(60), at(90)) == []
    ven.cancel_opt(ven.schedule_opt(Opt.OUT, [Period(start=at(300), duration=HOUR)]))
    await ven.flush()
    assert [each.ven_id for each in await fleet.vtn.available(at(60), at(90))] == ["shop"]
