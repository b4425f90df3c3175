"""When an OpenADR 3 event's values hold, and when its reports are due."""

import json
from datetime import UTC, datetime, timedelta

import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import shared

from negawatt.schemas import Profile, Run, Timeline, v3
from negawatt.schemas.v3._event_mapping import map_event
from negawatt.schemas.v3._report_timing import ReportPlan
from negawatt.schemas.v3._timing import Schedule, convert_event

START, HOUR = datetime(2031, 7, 1, tzinfo=UTC), timedelta(hours=1)
V3_0, V3_1 = Profile.V3_0, Profile.V3_1


def worked_cases(kind):
    return json.loads(shared("openadr3/examples/timing.json").read_text())[kind]


def as_rows(spans, shift=timedelta(0)):
    def show(moment):
        return moment and f"{moment + shift:%Y-%m-%dT%H:%M:%SZ}"

    rows = ({"type": s.type, "start": show(s.start), "end": show(s.end), "value": s.value} for s in spans)
    return sorted(json.loads(json.dumps(list(rows))), key=repr)


def test_the_worked_events_hold_in_their_own_version_and_when_served_in_the_other():
    for case in worked_cases("events"):
        window = dict(
            zip(("start", "end"), map(datetime.fromisoformat, case.get("window", ())), strict=False)
        )
        shift, expected = timedelta(seconds=case.get("drawn_seconds", 0)), sorted(case["spans"], key=repr)
        for profile in (V3_0, V3_1) if case["version"] == "both" else (Profile(case["version"]),):
            event = v3.read(v3.Event, case["event"], profile, lenient=True)
            assert as_rows(v3.spans(event, profile, **window), shift) == expected, case["name"]
            other = V3_0 if profile is V3_1 else V3_1
            if window:
                with pytest.raises(ValueError, match="repeat for ever"):
                    convert_event(event, profile, other)
            elif case["name"] != "each payload splits on its own":  # where the same values are cut finer
                served = v3.read(v3.Event, v3.write(convert_event(event, profile, other), other), other)
                assert as_rows(v3.spans(served, other), shift) == expected, case["name"]


def test_the_worked_report_schedules_hold():
    for case in worked_cases("reports"):
        intervals = tuple(v3.Interval(id=n) for n in range(case["intervals"] or 0))
        event = v3.Event(
            program_id="p", period=v3.IntervalPeriod(start=START, duration=HOUR), intervals=intervals
        )
        plan = ReportPlan(v3.read(v3.ReportDescriptor, case["descriptor"]), Schedule(event, V3_1))
        reports = filter(None, map(plan.report, range(10 if case["intervals"] else 4)))
        found = [
            {"due_at_boundary": (r.due_at - START) // HOUR, "first": r.first, "last": r.last} for r in reports
        ]
        assert found == case["reports"], case["name"]
        assert plan.count_due(START + 2 * HOUR) == sum(each["due_at_boundary"] <= 2 for each in found)


def price_event(steps, duration=None, **period):
    intervals = (
        v3.Interval(
            id=n,
            period=v3.IntervalPeriod(start=START + start * HOUR, duration=length * HOUR, **period),
            payloads=(v3.ValuesMap(type="PRICE", values=(n,)),),
        )
        for n, (start, length) in enumerate(steps)
    )
    return v3.Event(id="e", program_id="p", intervals=tuple(intervals), duration=duration and duration * HOUR)


@given(
    st.lists(st.tuples(st.integers(0, 9), st.integers(1, 4)), min_size=1, max_size=5),
    st.none() | st.integers(1, 40),
)
def test_the_timeline_follows_gaps_overlaps_and_loops(steps, duration):
    first, last = min(start for start, _ in steps), max(start + length for start, length in steps)
    painted = {hour: n for n, (start, length) in enumerate(steps) for hour in range(start, start + length)}
    expected = [
        painted.get(first + (hour - first) % (last - first))
        if 0 <= hour - first < (duration or last - first)
        else None
        for hour in range(-1, 55)
    ]
    mapped = map_event(price_event(steps, duration), V3_1)
    timeline = Timeline([Run(event=mapped.event, schedule=mapped)])
    moment, found = START - HOUR, []
    while len(found) < len(expected):  # it is asked only when it says that something can change
        in_force = timeline.at(moment).get("ELECTRICITY_PRICE")
        change = timeline.next_change(moment) or START + 55 * HOUR
        found += [in_force and in_force.value] * ((change - moment) // HOUR)
        moment = change
    assert found == expected


@pytest.mark.parametrize(("profile", "earliest", "latest"), [(V3_1, -10, 10), (V3_0, 0, 10)])
def test_a_random_start_moves_every_interval_alike(profile, earliest, latest):
    minute = timedelta(minutes=1)
    mapped = map_event(price_event([(0, 1), (2, 1)], randomize_start=10 * minute), profile)
    for offset, shift in ((timedelta(0), earliest), (mapped.event.start_after, latest)):
        timeline, moments = (
            Timeline([Run(event=mapped.event, offset=offset, schedule=mapped)]),
            [START - HOUR],
        )
        while change := timeline.next_change(moments[-1]):
            moments.append(change)
        assert moments[1:] == [START + n * HOUR + shift * minute for n in range(4)]


def test_a_month_is_a_calendar_month():
    period = {"start": "2032-01-01T00:00:00Z", "duration": "P1M"}
    intervals = [{"id": n, "payloads": [{"type": "PRICE", "values": [n]}]} for n in range(3)]
    event = v3.read(v3.Event, {"programID": "p", "intervalPeriod": period, "intervals": intervals})
    assert [(span.end.month, span.end.day) for span in v3.spans(event)] == [(2, 1), (3, 1), (4, 1)]
