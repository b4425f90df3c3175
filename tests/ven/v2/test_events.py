"""What the VEN answers to each event, and what it puts in force when."""

import re
from dataclasses import replace

import pytest
from scripted_vtn import DAY, HOUR, MINUTE, SECOND, T0, VEN_ID, ZERO, changes_of, event, follow, refusal

from negawatt import schemas as s
from negawatt.schemas import Opt, Signal, Target, Unit
from negawatt.ven import Resource

IN, OUT = Opt.IN, Opt.OUT
CANCELLED = s.EventStatus.CANCELLED


@pytest.fixture(autouse=True)
def slow_polls(vtn):
    vtn.poll_interval = MINUTE


def dispatch(value, unit=Unit.KW, type="setpoint", **options):
    return Signal.of("LOAD_DISPATCH", type, [(HOUR, value)], unit=unit, **options)


async def test_the_handler_is_called_at_each_change_of_value_and_only_then(vtn):
    ven = vtn.ven()
    calls, changes = follow(ven), changes_of(ven)
    steps = Signal.of("SIMPLE", "level", [(10 * MINUTE, level) for level in (1, 1, 3, 0)])
    vtn.events = [event(duration=40 * MINUTE, signals=(steps,), ramp_up=5 * MINUTE)]
    await vtn.start(ven)
    assert [(each.opt, each.status) for each in ven.events] == [(IN, "far")]
    await vtn.clock.advance(35 * MINUTE)
    assert (ven.in_force("SIMPLE").value, ven.in_force("SIMPLE").event.event_id) == (3, "e1")
    await vtn.clock.advance(HOUR)
    assert calls == [(10, 1), (30, 3), (40, 0), (50, None)]
    assert changes == ["e1 new", "e1 ramp_up", "e1 started", "e1 ended"]
    assert (ven.events, ven.in_force("SIMPLE")) == ((), None)


async def test_every_delivery_is_answered_but_decided_on_once(vtn):
    ven, asked = vtn.ven(), []
    ven.on_event(asked.append)
    await vtn.start(ven)
    await vtn.distribute(event(), event("broadcast", response_required=False), request_id="first")
    await vtn.distribute(event(), event("broadcast", response_required=False), request_id="second")
    messages = vtn.got(s.CreatedEvent)
    assert [[(r.event_id, r.request_id) for r in each.responses] for each in messages] == [
        [("e1", "first")],
        [("e1", "second")],
    ]
    assert {each.outcome.request_id for each in messages} == {""}
    assert sorted(each.event_id for each in asked) == ["broadcast", "e1"]


async def test_field_fault_11_modification_and_cancellation_before_and_during(vtn):
    ven = vtn.ven()
    calls, changes = follow(ven), changes_of(ven)
    later = event("later", start=T0 + 3 * HOUR)
    await vtn.start(ven)
    await vtn.distribute(event(), later)
    await vtn.distribute(
        event(level=2, modification_number=1), replace(later, status=CANCELLED, modification_number=1)
    )
    await vtn.clock.advance_to(T0 + 20 * MINUTE)
    await vtn.distribute(event(level=3, modification_number=4))
    await vtn.distribute(event(level=1, modification_number=3))
    await vtn.distribute(event(status=CANCELLED, modification_number=5), event("unknown", status=CANCELLED))
    await vtn.clock.advance(4 * HOUR)
    assert calls == [(10, 2), (21, 3), (23, None)]
    assert [each for each in changes if "e1" in each] == [
        *("e1 new", "e1 modified", "e1 started", "e1 modified", "e1 cancelled", "e1 ended")
    ]
    assert [each for each in changes if "e1" not in each] == ["later new", "later cancelled"]
    assert vtn.answers()[-4:] == [
        ("e1", 4, 200, IN),
        ("e1", 3, 450, OUT),
        ("e1", 5, 200, IN),
        ("unknown", 0, 200, IN),
    ]
    assert ("later", 1, 200, IN) in vtn.answers()


async def test_field_fault_09_an_event_missing_from_the_list_is_cancelled(vtn):
    ven = vtn.ven()
    calls, changes = follow(ven), changes_of(ven)
    vtn.events = [event("short", T0, 5 * MINUTE), event("long")]
    await vtn.start(ven)
    await vtn.clock.advance(20 * MINUTE)
    await vtn.send(replace(vtn.event_list(), events=(), outcome=s.Outcome(code=459)))
    assert ven.in_force("SIMPLE"), "an error is not an empty list"
    answered = vtn.answers()
    await vtn.distribute()
    assert calls[-1] == (22, None)
    assert [each for each in changes if "cancelled" in each] == ["long cancelled"]
    assert vtn.answers() == answered


async def test_field_fault_10_an_open_ended_event_runs_until_cancelled(vtn):
    vtn.poll_interval = 15 * MINUTE
    ven = vtn.ven()
    calls = follow(ven)
    vtn.events = [event(duration=ZERO)]
    await vtn.start(ven)
    await vtn.clock.advance(2 * DAY)
    assert (calls, ven.events[0].end) == ([(10, 1)], None)
    await vtn.distribute(event(duration=ZERO, status=CANCELLED, modification_number=1))
    assert calls[1][1] is None


async def test_the_random_offset_shifts_both_ends_and_outlasts_modification_and_restart(vtn, tmp_path):
    starts = set()
    vtn.events = [event(start_after=20 * MINUTE)]
    for seed in range(5):
        async with vtn.ven(seed=seed, state=tmp_path / f"{seed}.db") as ven:
            await vtn.clock.settle()
            starts.add(start := ven.events[0].start)
    assert len(starts) == 5 and all(T0 + 10 * MINUTE <= each <= T0 + 30 * MINUTE for each in starts)

    ven = vtn.ven(seed=99, state=tmp_path / "4.db")
    calls = follow(ven)
    await vtn.start(ven)
    await vtn.distribute(event(level=2, start_after=20 * MINUTE, modification_number=1))
    await vtn.clock.advance_to(T0 + 69 * MINUTE)
    await vtn.distribute(replace(vtn.events[0], status=s.EventStatus.COMPLETED))
    await vtn.clock.advance(HOUR)
    assert calls == [((start - T0) / MINUTE, 2), ((start + HOUR - T0) / MINUTE, None)]


@pytest.mark.parametrize("implied", [False, True])
async def test_a_cancelled_event_stops_at_a_random_moment(vtn, implied):
    ven = vtn.ven()
    calls, changes = follow(ven), changes_of(ven)
    vtn.events = [running := event(start_after=10 * MINUTE)]
    await vtn.start(ven)
    await vtn.clock.advance(30 * MINUTE)
    await vtn.distribute(*[] if implied else [replace(running, status=CANCELLED, modification_number=1)])
    assert changes[-1] == "e1 cancelled"
    await vtn.clock.advance(HOUR)
    assert calls[1][1] is None and 31 < calls[1][0] <= 41
    assert changes[-1] == "e1 ended"


async def test_overlap_goes_to_the_higher_priority_and_back_to_back_events_leave_no_gap(vtn):
    ven = vtn.ven()
    calls = follow(ven)
    vtn.events = [
        event("low", priority=0),
        event("high", T0 + 20 * MINUTE, 10 * MINUTE, level=3, priority=1),
        event("next", T0 + 70 * MINUTE, 10 * MINUTE, level=2),
    ]
    await vtn.start(ven)
    await vtn.clock.advance(2 * HOUR)
    assert calls == [(10, 1), (20, 3), (30, 1), (70, 2), (80, None)]


@pytest.mark.parametrize(
    ("fields", "code"),
    [
        ({"market_context": "HTTP://Utility.example:80/program"}, 200),
        ({"market_context": "http://utility.example/other"}, 462),
        ({"target": Target(ven_ids=(VEN_ID,))}, 200),
        ({"target": Target(ven_ids=(VEN_ID.upper(),))}, 462),
        ({"target": Target(ven_ids=("other",), group_ids=("north",))}, 200),
        ({"target": Target(group_ids=("south",))}, 462),
        ({"target": Target(resource_ids=("kiln",))}, 462),
        ({"target": Target(party_ids=("undeclared",))}, 462),
        ({"target": Target(ven_ids=("other",), party_ids=("undeclared",))}, 462),
        ({"target": Target(ven_ids=(VEN_ID,), group_ids=("south",))}, 200),
        ({"signals": (Signal.of("simple", "level", [(HOUR, 1)]),)}, 200),
        ({"signals": (Signal.simple(1, HOUR), Signal.of("x-other", "level", [(HOUR, 1)]))}, 460),
        ({"signals": (Signal.of("x-allowed", "level", [(HOUR, 1)]),)}, 200),
        ({"signals": (Signal.of("BID_LOAD", "setpoint", [(HOUR, 1)], unit=Unit.KW),)}, 460),
        ({"signals": (dispatch(5, type="delta"),)}, 460),
        ({"signals": (dispatch(5, Unit.KVA),)}, 460),
        ({"signals": (dispatch(5, device_classes=["Thermostat"]),)}, 200),
        ({"signals": (dispatch(5, device_classes=["Sauna"]),)}, 469),
        ({"signals": (Signal.simple(1, MINUTE),)}, 454),
        ({"signals": (Signal.simple(7, HOUR),)}, 454),
        ({"start": T0 - 2 * HOUR}, 454),
    ],
)
async def test_field_fault_12_each_event_gets_its_own_code(vtn, fields, code):
    ven = vtn.ven(
        groups=["north"],
        resources=[Resource("hvac", "Thermostat")],
        market_contexts=["http://utility.example/program"],
        signals=["x-allowed"],
    )
    follow(ven), follow(ven, "LOAD_DISPATCH", types=["setpoint"], unit=Unit.KW)
    vtn.events = [event("tried", **fields), event("sound")]
    await vtn.start(ven)
    assert sorted(vtn.answers()) == [("sound", 0, 200, IN), ("tried", 0, code, IN if code == 200 else OUT)]
    assert [each.outcome.code for each in vtn.got(s.CreatedEvent)] == [200]
    assert len(ven.events) == 1 + (code == 200)


async def test_a_ven_in_no_group_refuses_a_groups_event_and_says_why(vtn, caplog):
    vtn.events = [event("tried", target=Target(group_ids=("south",)))]
    await vtn.start(vtn.ven())
    assert vtn.answers() == [("tried", 0, 462, OUT)]
    assert "group_ids ['south']" in caplog.text


async def test_with_no_signal_handler_standard_signals_are_accepted(vtn):
    ven, heard = vtn.ven(), []
    ven.on_any_signal(lambda *change: heard.append(change))
    private = Signal.of("x-other", "level", [(HOUR, 1)])
    vtn.events = [event(signals=(Signal.simple(2, HOUR), dispatch(40))), event("e2", signals=(private,))]
    await vtn.start(ven)
    await vtn.clock.advance(2 * HOUR)
    assert sorted(vtn.answers()) == [("e1", 0, 200, IN), ("e2", 0, 460, OUT)]
    assert heard == [("SIMPLE", 2), ("LOAD_DISPATCH", 40), ("SIMPLE", None), ("LOAD_DISPATCH", None)]


async def test_a_modification_that_cannot_be_run_ends_the_event(vtn):
    ven = vtn.ven()
    calls = follow(ven)
    vtn.events = [event(start=T0)]
    await vtn.start(ven)
    await vtn.distribute(event(start=T0, modification_number=1, signals=(dispatch(5),)))
    assert (calls, vtn.answers()[-1]) == ([(0, 1), (1, None)], ("e1", 1, 460, OUT))


async def test_values_are_rescaled_and_only_the_strongest_event_counts_across_types(vtn):
    ven = vtn.ven()
    setpoints = follow(ven, "LOAD_DISPATCH", types=["setpoint"], unit=Unit.KW)
    deltas = follow(ven, "LOAD_DISPATCH", types=["delta"])
    vtn.events = [
        event("weak", signals=(dispatch(0.25, Unit.MW),), priority=2),
        event("strong", T0 + 30 * MINUTE, signals=(dispatch(-9, type="delta"),), priority=1),
    ]
    await vtn.start(ven)
    await vtn.clock.advance(2 * HOUR)
    assert (setpoints, deltas) == ([(10, 250), (30, None)], [(30, -9), (90, None)])


async def test_each_resource_follows_what_targets_it(vtn):
    ven = vtn.ven(resources=[Resource("hvac", "Thermostat"), Resource("pump", "Pool_Pump")])
    hvac, pump = follow(ven, resource="hvac"), follow(ven, resource="pump")
    for_pumps = Signal.of("SIMPLE", "level", [(HOUR, 3)], device_classes=["Pool_Pump"])
    vtn.events = [
        event(target=Target(ven_ids=(VEN_ID,), resource_ids=("hvac",))),
        event("e2", T0 + 20 * MINUTE, signals=(for_pumps,)),
    ]
    await vtn.start(ven)
    await vtn.clock.advance(2 * HOUR)
    assert (hvac, pump) == ([(10, 1), (70, None)], [(20, 3), (80, None)])


@pytest.mark.parametrize(("acts", "expected"), [(False, []), (True, [(10, 1), (70, None)])])
async def test_a_test_event_is_answered_and_sheds_only_if_allowed(vtn, acts, expected):
    ven = vtn.ven(act_on_test_events=acts)
    calls, changes = follow(ven), changes_of(ven)
    vtn.events = [event(test_event="yes")]
    await vtn.start(ven)
    await vtn.clock.advance(2 * HOUR)
    assert (calls, vtn.answers()) == (expected, [("e1", 0, 200, IN)])
    assert "e1 started" in changes


async def test_a_list_from_another_vtn_is_refused_whole(vtn):
    vtn.events = [event()]
    ven = await vtn.start(vtn.ven())
    await vtn.send(replace(vtn.event_list("forged"), vtn_id="thevtn", events=(event("e2"),)))
    answer = vtn.got(s.CreatedEvent)[-1]
    assert (answer.outcome.code, answer.outcome.request_id, answer.responses) == (452, "forged", ())
    assert [each.event.event_id for each in ven.events] == ["e1"]


async def test_answers_that_the_vtn_refuses_together_are_sent_one_by_one(vtn):
    vtn.events = [event("a"), event("b")]
    vtn.script[s.CreatedEvent].extend([refusal(452), refusal(452)])
    await vtn.start(vtn.ven())
    await vtn.clock.advance(5 * MINUTE)
    assert [[r.event_id for r in each.responses] for each in vtn.got(s.CreatedEvent)] == [
        ["a", "b"],
        ["a"],
        ["b"],
    ]


@pytest.mark.parametrize(("jump", "expected"), [(30 * MINUTE, 1), (-HOUR, None)])
async def test_the_signal_follows_the_wall_clock_when_that_is_set(vtn, jump, expected):
    ven = vtn.ven()
    calls = follow(ven)
    vtn.events = [event()]
    await vtn.start(ven)
    await vtn.clock.advance(ZERO if expected else 15 * MINUTE)
    vtn.clock.step(jump)
    await vtn.clock.advance(30 * SECOND)
    assert calls[-1][1] == expected


def _bare(xml):
    start = re.search(r"<(\w+:)?oadrPayload([^>]*)>", xml)
    inner = re.search(r"<(\w+:)?oadrDistributeEvent.*oadrDistributeEvent>", xml, re.DOTALL)[0]
    return inner.replace("oadrDistributeEvent", f"oadrDistributeEvent{start[2]}", 1)


async def delivers(vtn, rewrite, event_id="e1"):
    """Whether an event, written as another stack would, is answered and run on time."""
    ven = vtn.ven()
    calls = follow(ven)
    vtn.events = [event(event_id, duration=2 * HOUR, ramp_up=ZERO, comment="words")]
    ours = s.encode(vtn.event_list()).decode()
    theirs = rewrite(ours)
    assert theirs != ours or event_id != "e1"
    vtn.script[s.RequestEvent].append(theirs.encode())
    await vtn.start(ven)
    await vtn.clock.advance(3 * HOUR)
    return calls == [(10, 1), (130, None)] and vtn.answers() == [(event_id, 0, 200, IN)]


async def test_field_fault_01_other_time_formats(vtn):
    assert await delivers(
        vtn, lambda x: x.replace(":00Z", ":00.000000Z").replace("PT2H", "PT120M").replace("PT0S", "P")
    )


async def test_field_fault_02_empty_optional_parts(vtn):
    assert await delivers(vtn, lambda x: x.replace(">words<", "><").replace(">d0<", "><"))


async def test_field_fault_03_other_prefixes(vtn):
    assert await delivers(vtn, lambda x: re.sub(r"\bei([:=])", r"ns7\1", x))


async def test_field_fault_04_ids_that_look_like_numbers(vtn):
    assert await delivers(vtn, str, event_id="0042")


async def test_field_fault_05_a_missing_wrapper(vtn):
    assert await delivers(vtn, _bare)
