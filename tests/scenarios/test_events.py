"""Events between our Ven and our Vtn, over every transport and both profiles."""

from dataclasses import replace

import pytest
from fleet_rig import at, follow, minutes
from vtn_rig import HOUR, MINUTE, ZERO, event

from negawatt.schemas import EventBaseline, Opt, Profile, Signal, Unit
from negawatt.ven import Decline


def levels(*steps):
    return [Signal.of("SIMPLE", "level", [(length * MINUTE, level) for length, level in steps])]


def values(calls):
    return [value for _, value in calls]


async def test_an_event_runs_from_ramp_up_to_release(any_fleet, sent_messages):
    fleet, changes = any_fleet, []
    ven = await fleet.site()
    calls = follow(ven)
    ven.on_event_change(lambda _, change: changes.append((minutes(fleet.clock.now()), change)))
    await fleet.start(ven)
    created = await event(fleet.vtn, at(10), signals=levels((5, 1), (5, 3)), ramp_up=3 * MINUTE)
    await fleet.deliver()
    answer = await fleet.answer(created)
    assert (answer.opt, answer.code, answer.modification_number) == (Opt.IN, 200, 0)
    await fleet.until(24)
    assert calls == [(10, 1), (15, 3), (20, None)]
    assert changes[0][1] == "new" and changes[1:] == [(7, "ramp_up"), (10, "started"), (20, "ended")]

    record = await fleet.vtn.get_ven("shop")
    assert (record.profile, record.delivery) == (fleet.profile, fleet.way.removeprefix("2.0a-"))
    assert {b"oadr-2.0a" in xml for xml in sent_messages} == {fleet.profile is Profile.A}
    assert any(b"oadrPoll " in xml or b"oadrPoll>" in xml for xml in sent_messages) == (fleet.way == "pull")


async def test_a_modification_and_a_cancellation_before_the_start(any_fleet):
    fleet = any_fleet
    ven = await fleet.site()
    calls = follow(ven)
    await fleet.start(ven)
    moved, dropped = await event(fleet.vtn, at(8)), await event(fleet.vtn, at(7), level=3)
    await fleet.deliver()
    await fleet.vtn.modify_event(moved.event_id, start=at(12), signals=levels((4, 2)))
    await fleet.vtn.cancel_event(dropped.event_id)
    await fleet.until(18)
    assert calls == [(12, 2), (16, None)]
    assert (await fleet.answer(moved)).modification_number == 1
    assert (await fleet.answer(dropped)).cancellation_accepted


async def test_an_open_ended_event_is_modified_and_cancelled_while_it_runs(any_fleet):
    fleet = any_fleet
    ven = await fleet.site()
    calls = follow(ven)
    await fleet.start(ven)
    created = await event(fleet.vtn, at(4), duration=ZERO)
    await fleet.until(9)
    await fleet.vtn.modify_event(created.event_id, signals=[Signal.simple(3, ZERO)])
    await fleet.until(15)
    await fleet.vtn.cancel_event(created.event_id)
    await fleet.until(20)
    wait = 1 if fleet.way.endswith("pull") else 0
    assert calls == [(4, 1), (9 + wait, 3), (15 + wait, None)]
    answer = await fleet.answer(created)
    assert (answer.opt, answer.modification_number, answer.cancellation_accepted) == (Opt.IN, 2, True)


async def test_the_higher_priority_wins_while_two_overlap(any_fleet):
    fleet = any_fleet
    ven = await fleet.site()
    calls = follow(ven)
    await fleet.start(ven)
    await event(fleet.vtn, at(4), level=1, duration=10 * MINUTE, priority=2)
    await event(fleet.vtn, at(6), level=3, duration=3 * MINUTE, priority=1)
    await fleet.until(15)
    assert calls == [(4, 1), (6, 3), (9, 1), (14, None)]


async def test_each_event_gets_its_own_answer_and_a_site_can_leave_later(any_fleet):
    fleet = any_fleet
    ven = await fleet.site()
    calls = follow(ven)

    @ven.on_event
    async def decide(offered):
        if offered.event_id == "declined":
            raise Decline(469, "the freezer is defrosting")
        return Opt.OUT if offered.event_id == "unwanted" else Opt.IN

    await fleet.start(ven)
    created = [
        await event(fleet.vtn, at(4), level, event_id=name)
        for level, name in [(3, "declined"), (2, "unwanted"), (1, "wanted")]
    ]
    await fleet.until(5)
    answers = [await fleet.answer(each) for each in created]
    assert [(each.opt, each.code) for each in answers] == [(Opt.OUT, 469), (Opt.OUT, 200), (Opt.IN, 200)]
    assert answers[0].reason == "the freezer is defrosting"
    ven.opt_out("wanted")
    await fleet.clock.settle()
    assert (await fleet.answer(created[2])).opt is Opt.OUT
    assert calls == [(4, 1), (5, None)]


async def test_an_event_reaches_its_targets_only_and_leaves_one_that_is_dropped(any_fleet):
    fleet = any_fleet
    shop, mill = await fleet.site("shop", groups=["north"]), await fleet.site("mill", groups=["south"])
    at_shop, at_mill = follow(shop), follow(mill)
    await fleet.start(shop, mill)
    created = await event(fleet.vtn, at(3), groups=["north"])
    await fleet.until(5)
    assert (at_shop, mill.events) == ([(3, 1)], ())
    await fleet.vtn.modify_event(created.event_id, ven_ids=["mill"])
    await fleet.deliver()
    assert (values(at_shop), values(at_mill)) == ([1, None], [1])


async def test_a_random_start_shifts_the_whole_event_differently_at_each_site(any_fleet):
    fleet = any_fleet
    vens = [await fleet.site(name, seed=seed) for seed, name in enumerate(["shop", "mill"])]
    calls = [follow(ven) for ven in vens]
    await fleet.start(*vens)
    await event(fleet.vtn, at(4), duration=2 * MINUTE, start_after=5 * MINUTE)
    await fleet.until(12)
    for (start, level), (end, release) in calls:
        assert 4 <= start <= 9 and (level, release) == (1, None) and end - start == pytest.approx(2)
    assert calls[0] != calls[1]


async def test_a_test_event_sheds_nothing_and_a_broadcast_is_not_answered(any_fleet):
    fleet = any_fleet
    ven = await fleet.site()
    calls = follow(ven)
    await fleet.start(ven)
    drill = await event(fleet.vtn, at(3), level=3, test=True)
    broadcast = await event(fleet.vtn, at(5), level=1, response_required=False)
    await fleet.until(7)
    assert calls == [(5, 1)]
    assert [(await fleet.answer(each)).opt for each in (drill, broadcast)] == [Opt.IN, None]


async def test_a_ven_that_was_away_catches_up_as_soon_as_it_is_back(any_fleet):
    fleet = any_fleet
    ven = await fleet.site()
    await fleet.start(ven)
    stale = await event(fleet.vtn, at(20), level=3)
    await fleet.deliver()
    await ven.stop()
    await fleet.vtn.cancel_event(stale.event_id)
    fresh = await event(fleet.vtn, at(5), level=2)
    await fleet.until(10)

    calls = follow(ven := fleet.build())
    await fleet.start(ven)
    assert (await fleet.answer(fresh)).opt is Opt.IN
    await fleet.until(22)
    assert calls == [(10, 2)]
    assert (await fleet.answer(stale)).cancellation_accepted


async def test_a_ven_goes_on_through_an_outage_of_its_vtn(any_fleet):
    fleet = any_fleet
    ven = await fleet.site()
    calls = follow(ven)
    await fleet.start(ven)
    created = await event(fleet.vtn, at(4), signals=levels((2, 1), (60, 2)))
    await fleet.until(3)
    registration = (await fleet.vtn.get_ven("shop")).registration_id
    await fleet.vtn.stop()
    await fleet.until(7)
    ven.opt_out(created.event_id)
    await fleet.until(8)
    assert calls == [(4, 1), (6, 2), (7, None)]

    await fleet.start_vtn()
    await event(fleet.vtn, at(12), level=3)
    await fleet.until(13)
    assert calls[3:] == [(12, 3)]
    assert (await fleet.answer(created)).opt is Opt.OUT
    assert (await fleet.vtn.get_ven("shop")).registration_id == registration


async def test_several_signals_arrive_with_their_units_and_a_baseline(fleet):
    ven, seen = await fleet.site(), []
    prices, shed = follow(ven, "ELECTRICITY_PRICE"), follow(ven, "LOAD_DISPATCH", unit=Unit.W)
    ven.on_event(seen.append)
    await fleet.start(ven)
    signals = [
        Signal.of("ELECTRICITY_PRICE", "price", [(MINUTE, 90), (MINUTE, 250)], unit=Unit.parse("KRW/kWh")),
        Signal.of("LOAD_DISPATCH", "delta", [(2 * MINUTE, -1.5)], unit=Unit.KW),
    ]
    baseline = EventBaseline.of("Max <4/5> & 기준", at(4), [(HOUR, 250.25)], unit=Unit.KWH)
    created = await event(fleet.vtn, at(4), signals=signals, baseline=baseline)
    unsupported = await event(fleet.vtn, at(4))
    await fleet.until(7)
    assert (prices, shed) == ([(4, 90), (5, 250), (6, None)], [(4, -1500), (6, None)])
    assert [each.baseline for each in seen] == [baseline]
    assert [replace(each, current_value=None) for each in seen[0].signals] == signals
    assert [(await fleet.answer(each)).code for each in (created, unsupported)] == [200, 460]
