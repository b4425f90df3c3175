"""Changing one's mind about an event, and opt schedules."""

import pytest
from scripted_vtn import DAY, HOUR, MINUTE, T0, VEN_ID, ZERO, changes_of, event, follow, refusal

from negawatt import schemas as s
from negawatt.schemas import Opt, Period


@pytest.fixture(autouse=True)
def one_event(vtn):
    vtn.poll_interval = MINUTE
    vtn.events = [event()]


async def test_opting_out_releases_at_once_outlasts_modification_and_can_be_undone(vtn):
    ven = vtn.ven()
    calls, changes = follow(ven), changes_of(ven)
    await vtn.start(ven)
    await vtn.clock.advance(20 * MINUTE)
    ven.opt_out("e1")
    await vtn.distribute(event(level=2, modification_number=1))
    assert ven.events[0].opt is Opt.OUT
    ven.opt_in("e1")
    await vtn.clock.settle()
    assert calls == [(10, 1), (20, None), (21, 2)]
    assert [(number, opt) for _, number, _, opt in vtn.answers()] == [
        (0, Opt.IN),
        (0, Opt.OUT),
        (1, Opt.OUT),
        (1, Opt.IN),
    ]
    assert changes == ["e1 new", "e1 started", "e1 ended", "e1 modified", "e1 started"]
    assert [(each.opt, each.reason) for each in vtn.got(s.CreateOpt)] == [  # rule 510
        (Opt.OUT, "notParticipating"),
        (Opt.IN, "participating"),
    ]


async def test_field_fault_24_one_resource_opts_out_through_the_opt_service(vtn):
    ven = vtn.ven()
    hvac, pump = follow(ven, resource="hvac"), follow(ven, resource="pump")
    await vtn.start(ven)
    await vtn.clock.advance(20 * MINUTE)
    ven.opt_out("e1", resources="pump", reason=s.OptReason.MUST_RUN)
    await vtn.clock.advance(10 * MINUTE)
    ven.opt_in("e1")
    await vtn.clock.settle()
    assert (hvac, pump) == ([(10, 1)], [(10, 1), (20, None), (30, 1)])
    out, back = vtn.got(s.CreateOpt)
    assert (out.opt, out.reason, out.target.resource_ids, out.ven_id) == (
        Opt.OUT,
        "mustRun",
        ("pump",),
        VEN_ID,
    )
    assert (out.event.event_id, out.windows, out.market_context) == ("e1", None, None)
    assert (back.opt, back.target) == (Opt.IN, s.Target()), "only another oadrCreateOpt can undo one"
    with pytest.raises(ValueError, match="no opt schedule"):
        ven.cancel_opt(out.opt_id)


async def test_a_broadcast_is_left_without_a_word(vtn):
    vtn.events = [event(start=T0, response_required=False)]
    ven = vtn.ven()
    calls = follow(ven)
    await vtn.start(ven)
    ven.opt_out("e1", reason="economic")
    await ven.flush()
    await vtn.clock.settle()
    assert calls == [(0, 1), (0, None)]
    assert not vtn.got(s.CreatedEvent | s.CreateOpt)


async def test_opts_made_in_an_outage_survive_a_restart_in_order(vtn, tmp_path):
    ven = await vtn.start(vtn.ven(state=tmp_path / "ven.db", resources=["pump"]))
    vtn.down = True
    ven.opt_out("e1")
    ven.opt_in("e1", resources=["pump"])
    withdrawn = ven.schedule_opt(Opt.IN, [Period(start=T0 + DAY, duration=ZERO)])
    kept = ven.schedule_opt(Opt.OUT, [Period(start=T0 + DAY, duration=HOUR)], device_classes=["Sauna"])
    ven.cancel_opt(withdrawn)
    await vtn.clock.advance(5 * MINUTE)
    await ven.stop()
    vtn.down, vtn.events = False, [event(modification_number=1)]
    vtn.log.clear()
    await vtn.start(vtn.ven(state=tmp_path / "ven.db", resources=["pump"]))
    answer, _, refined, cancel, schedule = vtn.got(s.CreatedEvent | s.CreateOpt | s.CancelOpt)
    assert (answer.responses[0].opt, refined.opt, refined.event.modification_number) == (Opt.OUT, Opt.IN, 1)
    assert (cancel.opt_id, schedule.opt_id, schedule.device_class.device_classes) == (
        withdrawn,
        kept,
        ("Sauna",),
    )


async def test_an_event_in_an_opt_out_window_is_declined_until_the_schedule_is_replaced(vtn):
    ven = vtn.ven()
    ven.schedule_opt(Opt.OUT, [Period(start=T0, duration=11 * MINUTE, ramp_up=HOUR)])
    vtn.events.append(event("after", T0 + 11 * MINUTE))
    await vtn.start(ven)
    ven.schedule_opt(Opt.OUT, [Period(start=T0 + DAY, duration=HOUR)])
    await vtn.distribute(event("again"))
    assert [(key, opt) for key, _, _, opt in vtn.answers()] == [
        ("e1", Opt.OUT),
        ("after", Opt.IN),
        ("again", Opt.IN),
    ]
    assert vtn.got(s.CreateOpt)[0].windows == (Period(start=T0, duration=11 * MINUTE),)


async def test_a_schedule_is_told_again_to_a_vtn_that_has_forgotten_the_ven(vtn):
    ven = await vtn.start(vtn.ven())
    opt_id = ven.schedule_opt(Opt.OUT, [Period(start=T0 + DAY, duration=HOUR)])
    vtn.script[s.CreatePartyRegistration].append(refusal(463))
    await vtn.send(refusal(463))
    assert [each.opt_id for each in vtn.got(s.CreateOpt)] == [opt_id] * 2


async def test_a_vtn_with_no_opt_service_still_learns_of_the_opt_out(vtn, caplog):
    vtn.script[s.CreateOpt].extend([404] * 100)
    ven = await vtn.start(vtn.ven())
    ven.opt_out("e1", reason="emergency")
    await vtn.clock.advance(30 * MINUTE)
    assert vtn.answers()[-1] == ("e1", 0, 200, Opt.OUT)
    assert len(vtn.got(s.CreateOpt)) < 10 and "refused oadrCreateOpt" in caplog.text


@pytest.mark.parametrize(
    ("mistake", "cause"),
    [
        (lambda ven: ven.opt_out("e2"), "knows no event"),
        (lambda ven: ven.opt_out("e1", resources=["kiln"]), "not one of"),
        (lambda ven: ven.opt_out("e1", reason="bored"), "bored"),
        (lambda ven: ven.schedule_opt(Opt.OUT, []), "at least one window"),
        (lambda ven: ven.cancel_opt("unknown"), "no opt schedule"),
    ],
)
async def test_a_mistaken_opt_changes_nothing(vtn, mistake, cause):
    ven = await vtn.start(vtn.ven(resources=["pump"]))
    vtn.log.clear()
    with pytest.raises(ValueError, match=cause):
        mistake(ven)
    await vtn.clock.settle()
    assert (ven.events[0].opt, vtn.log) == (Opt.IN, [])
