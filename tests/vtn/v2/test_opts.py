from vtn_rig import HOUR, T0, ZERO, event

from negawatt import schemas as s
from negawatt.schemas import Opt

E = s.EventVersion(event_id="e", modification_number=0)


def hours(start, length):
    return (s.Period(start=T0 + start * HOUR, duration=length * HOUR),)


async def free(vtn, start, end, **options):
    found = await vtn.available(T0 + start * HOUR, T0 + end * HOUR, **options)
    return {each.ven_id: True if each.whole else each.resources for each in found}


async def test_field_fault_24_an_opt_outranks_later_answers_even_after_a_modification(any_rig):
    vtn = await any_rig.vtn()
    ven = await any_rig.joined(vtn)
    notices = []
    vtn.on_opt(notices.append)
    await event(vtn, event_id="e")
    await ven.answer(await ven.events())
    for _ in range(2):
        assert await ven.opt(Opt.OUT, event=E, opt_id="same", request_id="same") == 200
    await vtn.modify_event("e", priority=1)
    await ven.answer(await ven.events())
    (answer,) = await vtn.event_responses("e")
    assert (answer.opt, answer.reason) == (Opt.OUT, "economic")
    assert (await ven.ask(s.CancelOpt, opt_id="same")).outcome.code == 451

    await ven.opt(Opt.IN, event=s.EventVersion(event_id="e", modification_number=1))
    await any_rig.clock.advance(3 * HOUR)
    assert [each.opt for each in notices] == [Opt.IN, Opt.OUT, Opt.OUT, Opt.IN]
    assert (await ven.ask(s.CancelOpt, opt_id="same")).outcome.ok


async def test_an_opt_for_some_resources_leaves_the_others(rig):
    vtn = await rig.vtn()
    ven = await rig.joined(vtn, resources=["pump", "hvac", "lights"])
    await event(vtn, event_id="e", resources=["pump", "hvac"])
    await ven.answer(await ven.events())

    async def standing():
        (answer,) = await vtn.event_responses("e", ven_id="ven")
        return answer.opt, answer.resource_opts

    assert await ven.opt(Opt.OUT, event=E, resources=("pump", "lights")) == 462
    assert await standing() == (Opt.IN, {})
    await ven.opt(Opt.OUT, event=E, resources=("pump",))
    assert await standing() == (Opt.IN, {"pump": Opt.OUT})
    await ven.opt(Opt.OUT, event=E, resources=("hvac",))
    assert (await standing())[0] is Opt.OUT
    await ven.opt(Opt.IN, event=E)
    assert await standing() == (Opt.IN, {})


async def test_illogical_opts_are_rejected_and_not_stored(rig):
    vtn = await rig.vtn()
    ven = await rig.joined(vtn)
    await event(vtn, event_id="e")
    await event(vtn, event_id="broadcast", response_required=False)
    for fields, code in [
        ({}, 459),
        ({"event": E, "windows": hours(1, 1)}, 459),
        ({"event": E, "market_context": "urn:x"}, 459),
        ({"event": s.EventVersion(event_id="e", modification_number=1)}, 450),
        ({"event": s.EventVersion(event_id="f", modification_number=0)}, 452),
        ({"event": s.EventVersion(event_id="broadcast", modification_number=0)}, 451),
        ({"windows": hours(1, 1), "target": s.Target(ven_ids=("other",))}, 452),
        ({"windows": hours(1, -1)}, 454),
    ]:
        assert await ven.opt(Opt.OUT, **fields) == code, fields
    assert (await ven.ask(s.CancelOpt, opt_id="never sent")).outcome.code == 452
    assert await vtn.opt_schedules("ven") == []
    assert [each.opt for each in await vtn.event_responses("e")] == [None]


async def test_a_schedule_replaces_the_future_of_earlier_ones_for_its_resources(any_rig):
    vtn = await any_rig.vtn()
    ven = await any_rig.joined(vtn, resources=["pump", "hvac"])
    await any_rig.joined(vtn, "idle")
    await any_rig.enrolled(vtn, "unregistered")
    await ven.opt(Opt.OUT, windows=hours(0, 6), opt_id="first")
    assert await free(vtn, 5, 7) == {"idle": True}
    assert await free(vtn, 6, 7) == {"ven": True, "idle": True}

    await any_rig.clock.advance(HOUR)
    await ven.opt(Opt.OUT, windows=hours(8, 1), resources=("pump",))
    assert await free(vtn, 0, 1, ven_ids=["ven"]) == {}
    assert await free(vtn, 2, 3, ven_ids=["ven"]) == {"ven": ("pump",)}
    assert await free(vtn, 8, 9, ven_ids=["ven"]) == {"ven": ("hvac",)}

    await ven.opt(Opt.OUT, windows=(s.Period(start=T0 + 20 * HOUR, duration=ZERO),), opt_id="endless")
    assert await free(vtn, 2, 20, ven_ids=["ven"]) == {"ven": True}
    assert await free(vtn, 900, 901, ven_ids=["ven"]) == {}
    for opt_id in ("first", "endless", "endless"):  # rule 211
        assert (await ven.ask(s.CancelOpt, opt_id=opt_id)).outcome.ok
    assert await free(vtn, 2, 901, ven_ids=["ven"]) == {"ven": True}  # what was replaced does not come back


async def test_opt_in_and_out_schedules_stand_apart_and_programs_too(rig):
    vtn = await rig.vtn()
    ven = await rig.joined(vtn)
    notices = []
    vtn.on_opt_schedule(notices.append)
    assert await free(vtn, 1, 2, default=Opt.OUT) == {}
    await ven.opt(Opt.OUT, windows=hours(3, 1))
    await ven.opt(Opt.IN, windows=hours(1, 1) + hours(2, 3))
    assert await free(vtn, 1, 3, default=Opt.OUT) == {"ven": True}
    assert await free(vtn, 0, 2, default=Opt.OUT) == await free(vtn, 2, 4, default=Opt.OUT) == {}

    await ven.opt(Opt.OUT, windows=hours(7, 1), market_context="HTTP://Grid.example/peak")
    assert await free(vtn, 7, 8, market_context="http://grid.example/peak") == {}
    assert await free(vtn, 7, 8, market_context="http://grid.example/other") == {"ven": True}
    await rig.clock.settle()
    assert notices == await vtn.opt_schedules("ven")


async def test_a_schedule_that_is_retried_under_a_new_request_id_is_stored_once(rig):
    vtn = await rig.vtn()
    ven = await rig.joined(vtn)
    windows = (s.Period(start=T0, duration=HOUR),)
    assert [await ven.opt(s.Opt.OUT, opt_id="1", windows=windows) for _ in range(2)] == [200, 200]
    assert len(await vtn.opt_schedules("ven")) == 1
