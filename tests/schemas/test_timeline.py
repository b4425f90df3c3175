from dataclasses import replace
from datetime import timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st
from messages import HOUR, START, event

from negawatt.schemas import (
    Code,
    EventBaseline,
    EventStatus,
    Run,
    Signal,
    Target,
    Timeline,
    Unit,
    check_event,
)

MINUTE = timedelta(minutes=1)


def at(minutes):
    return START + minutes * MINUTE


def levels(*steps):
    return Signal.of("SIMPLE", "level", [(minutes * MINUTE, level) for minutes, level in steps])


def level(timeline, moment):
    in_force = timeline.at(moment).get("SIMPLE")
    return in_force and in_force.value


def changes(timeline):
    moment, seen = at(-1000), []
    while moment := timeline.next_change(moment):
        if level(timeline, moment) != (seen[-1][1] if seen else None):
            seen.append(((moment - START) / MINUTE, level(timeline, moment)))
    return seen


@pytest.mark.parametrize(
    ("ramp_up", "expected"),
    [
        (10 * MINUTE, "far near near active active completed"),
        (None, "far far far active active completed"),
        (-10 * MINUTE, "far far far active active completed"),
    ],
)
def test_status_follows_the_clock(ramp_up, expected):
    one = event(ramp_up=ramp_up, status=EventStatus.COMPLETED)
    for subject in (one, Run(event=one)):
        assert [subject.status_at(at(m)) for m in (-11, -10, -1, 0, 59, 60)] == expected.split()


def test_a_random_offset_shifts_the_whole_event():
    run = Run(event=event(levels((30, 1), (30, 2))), offset=3 * MINUTE)
    assert changes(Timeline([run])) == [(3, 1), (33, 2), (63, None)]


def test_field_fault_10_a_duration_of_zero_runs_until_cancelled():
    endless = event(levels((0, 2)))
    assert changes(Timeline([endless])) == [(0, 2)]
    cancelled = replace(endless, status=EventStatus.CANCELLED)
    assert changes(Timeline([Run(event=cancelled, stop=at(500))])) == [(0, 2), (500, None)]
    assert changes(Timeline([cancelled])) == []
    assert changes(Timeline([Run(event=cancelled, stop=at(-5))])) == []


def test_overlap_goes_by_priority_with_zero_last():
    long = event(levels((20, 1), (70, 2)), priority=0)
    urgent = event(levels((30, 3)), event_id="e2", start=at(30), priority=5)
    assert changes(Timeline([long, urgent])) == [(0, 1), (20, 2), (30, 3), (60, 2), (90, None)]


def test_back_to_back_events_leave_no_gap_and_names_do_not_compete():
    price = Signal.of("ELECTRICITY_PRICE", "price", [(HOUR, 0.4)], unit=Unit.parse("USD/kWh"))
    later = event(replace(levels((60, 2)), name="simple"), event_id="e2", start=at(60))
    timeline = Timeline([later, event(), event(price, event_id="e3", priority=1)])
    assert changes(timeline) == [(0, 1), (60, 2), (120, None)]
    assert {name: now.value for name, now in timeline.at(START).items()} == {
        "SIMPLE": 1,
        "ELECTRICITY_PRICE": 0.4,
    }


def test_acting_early_in_ramp_up_never_displaces_an_active_event():
    urgent = event(levels((30, 3)), event_id="e2", start=at(70), ramp_up=20 * MINUTE, priority=1)
    assert changes(Timeline([event(), urgent], early_in_ramp_up=True)) == [(0, 1), (60, 3), (100, None)]


STEPS = st.lists(st.tuples(st.integers(1, 9), st.integers(0, 3)), min_size=1, max_size=3)


@given(st.lists(st.tuples(st.integers(0, 20), st.integers(0, 2), st.integers(0, 4), STEPS), max_size=4))
def test_the_changes_equal_a_minute_by_minute_painting(plans):
    painted, runs = {}, []
    for n, (start, priority, offset, steps) in enumerate(plans):
        one = event(levels(*steps), event_id=str(n), start=at(start), priority=priority)
        runs.append(Run(event=one, offset=offset * MINUTE))
        for minute, value in enumerate([v for length, v in steps for _ in range(length)], start + offset):
            painted.setdefault(minute, []).append((priority or 99, start, n, value))
    values = [min(painted[minute])[-1] if minute in painted else None for minute in range(-1, 60)]
    assert changes(Timeline(runs)) == [(m, v) for m, v in enumerate(values[1:]) if v != values[m]]


def one_step(name, kind, value, **more):
    return event(Signal.of(name, kind, [(HOUR, value)], **more))


@pytest.mark.parametrize(
    "sound",
    [
        one_step("LOAD_DISPATCH", "delta", -50, unit=Unit.KW, device_classes=["Storage", "x-kiln"]),
        one_step("CHARGE_STATE", "multiplier", 1),
        one_step("x-carbon", "level", 412.5, unit=Unit.custom("Intensity", "g/kWh")),
        event(baseline=EventBaseline.of("b", START, [(HOUR, 5), (HOUR, 6)], unit=Unit.KW)),
    ],
)
def test_a_sound_event_has_no_fault(sound):
    assert check_event(sound) == []


@pytest.mark.parametrize(
    ("faulty", "rule", "code"),
    [
        (one_step("SIMPLE", "level", 4), 104, Code.INVALID_DATA),
        (one_step("SIMPLE", "level", 1.5), 104, Code.INVALID_DATA),
        (one_step("SIMPLE", "price", 1), 104, Code.SIGNAL_NOT_SUPPORTED),
        (one_step("SIMPEL", "level", 1), 104, Code.SIGNAL_NOT_SUPPORTED),
        (one_step("LOAD_DISPATCH", "setpoint", 1, unit=Unit.KWH), 104, Code.SIGNAL_NOT_SUPPORTED),
        (one_step("ELECTRICITY_PRICE", "price", 1), 104, None),
        (one_step("x-a", "level", float("nan")), 100, Code.INVALID_DATA),
        (one_step("SIMPLE", "level", 1, device_classes=["Toaster"]), 111, None),
        (event(duration=2 * HOUR), 8, Code.INVALID_DATA),
        (event(duration=timedelta(0)), 8, None),
        (event(start_after=-HOUR), 33, Code.INVALID_DATA),
        (event(start=START.replace(year=9999, month=12, day=31, hour=23)), 33, Code.INVALID_DATA),
        (event(notification=None), 105, None),
        (event(levels((60, 1)), levels((60, 2))), 107, None),
        (event(target=Target(ven_ids=("a", "b"))), 63, None),
    ],
)
def test_a_broken_rule_is_named(faulty, rule, code):
    assert [(fault.rule, fault.code) for fault in check_event(faulty)] == [(rule, code)]


def test_targets_combine_by_or():
    ven = Target(ven_ids=("a",), group_ids=("g",))
    assert Target().matches(ven) and Target(ven_ids=("b",), group_ids=("g",)).matches(ven)
    assert not Target(resource_ids=("a",)).matches(ven)
