"""How a VEN reads its list, and follows the events in it."""

import math
from collections.abc import Callable
from datetime import datetime

from ..._driver import run_driver
from ..._json_message import Json
from ..._message import VEN
from .._as_server import GRANT, PROGRAM_ID, AsServer, Events
from .._session import SECOND, new_name
from .._values import FOREVER, NO_TIME, write_duration
from ._probes import STEP, await_reports, each_interval, event, ids_in, intervals, probe, publish, reports_on
from ._registry import case


async def _expect_report_beside(
    s: AsServer, rule: int, others: Callable[[datetime], Events], what: str
) -> None:
    start, events = await publish(s, lambda start: [*others(start), probe(s, start, 0)])
    reports = await await_reports(s, events[-1], start + STEP)
    s.expect(rule, reports, s.polls[-1], f"a report on the event that is listed after {what}", "none")


@case(VEN, 3096)
async def paging(s: AsServer) -> None:
    """The VEN finds the last of 60 events."""
    await _expect_report_beside(
        s, 3096, lambda start: [event(start + n * 3600 * SECOND, 0) for n in range(24, 83)], "59 others"
    )


@case(VEN, 3119)
async def named_targets(s: AsServer) -> None:
    """The VEN names the target that its ven was granted, when it lists events."""
    s.skip_unless(
        s.grant_was_shown or not s.requests("GET", "/vens"), "the VEN has made no ven to hold a grant"
    )
    named = await s.wait_until(lambda: any(GRANT in each.query.get("targets", ()) for each in s.polls))
    s.expect(3119, named, s.polls[-1], "a request with the targets of its ven", "none")


@case(VEN, 3160)
async def null_members(s: AsServer) -> None:
    """An event whose optional members are null does no harm."""
    nulls: dict[str, Json] = dict.fromkeys(
        ("eventName", "priority", "targets", "reportDescriptors", "payloadDescriptors")
    )
    await _expect_report_beside(s, 3160, lambda start: [event(start, 0, **nulls)], "one with null members")


@case(VEN, 3161)
async def private_members(s: AsServer) -> None:
    """An event with an unknown member, payload type and unit does no harm."""
    private: dict[str, Json] = {
        "conformanceExtension": 1,
        "payloadDescriptors": [
            {"objectType": "EVENT_PAYLOAD_DESCRIPTOR", "payloadType": "Private", "units": "furlongs"}
        ],
        "intervals": [{"id": 0, "payloads": [{"type": "Private", "values": ["text"]}]}],
    }
    await _expect_report_beside(
        s, 3161, lambda start: [event(start, 0, **private)], "one with private members"
    )


@case(VEN, 3162)
async def special_times(s: AsServer) -> None:
    """An event that starts now and never ends does no harm."""
    period = {"start": NO_TIME[s.profile], "duration": FOREVER}
    await _expect_report_beside(
        s, 3162, lambda start: [event(start, 0, intervalPeriod=period)], "an endless one"
    )


@case(VEN, 3163)
async def malformed_event(s: AsServer) -> None:
    """A malformed event does not cost the VEN the others."""
    broken = {"id": new_name("event"), "programID": PROGRAM_ID, "intervals": "none", "intervalPeriod": 7}
    await _expect_report_beside(s, 3163, lambda start: [broken], "a malformed one")


async def _expect_end(s: AsServer, rule: int, ending: Callable[[dict[str, Json]], Events]) -> None:
    start, [asking] = await publish(s, lambda start: [each_interval(s, start, 100)])
    s.skip_unless(await await_reports(s, asking, start + STEP), "no report came")
    await s.change_events(ending(asking))
    before = len(reports_on(s, asking))
    await s.clock.sleep(3.5 * STEP)
    after = reports_on(s, asking)[before:]
    s.expect(
        rule, len(after) <= 1, after[-1] if after else None, "at most one closing report", str(len(after))
    )


@case(VEN, 3178)
async def deleted(s: AsServer) -> None:
    """Reports stop when their event is deleted."""
    await _expect_end(s, 3178, lambda asking: [])


@case(VEN, 3179)
async def cancelled(s: AsServer) -> None:
    """Reports stop when their event is changed to no time and no length."""
    period = {"start": NO_TIME[s.profile], "duration": "PT0S"}
    await _expect_end(s, 3179, lambda asking: [asking | {"intervalPeriod": period}])


@case(VEN, 3180)
async def changed(s: AsServer) -> None:
    """Intervals that are added to an event are reported too."""
    start, [asking] = await publish(s, lambda start: [each_interval(s, start, 2)])
    s.skip_unless(await await_reports(s, asking, start + STEP), "no report came")
    await s.change_events([asking | {"intervals": intervals(*range(100))}])
    added = await s.wait_until(
        lambda: set(map(str, ids_in(*reports_on(s, asking)))) - {"0", "1"}, 3 * STEP + s.settings.timeout
    )
    s.expect(3180, added, s.polls[-1], "a report on an added interval", "none")


@case(VEN, 3181)
async def unchanged(s: AsServer) -> None:
    """A one-off report comes once, however often its event is listed."""
    start, [asking] = await publish(s, lambda start: [probe(s, start, 0)])
    s.skip_unless(await await_reports(s, asking, start + STEP), "no report came")
    count = len(s.polls)
    await s.wait_until(lambda: len(s.polls) >= count + 5)
    s.skip_unless(s.polls[count:], "the VEN did not list its events again")
    reports = reports_on(s, asking)
    s.expect(3181, len(reports) == 1, reports[-1], "one report", str(len(reports)))


async def _level(s: AsServer) -> float:
    return await run_driver(s.driver, "tell the level in force", lambda driver: driver.simple_level()) or 0


async def _publish_levels(s: AsServer, build: Callable[[datetime], Events]) -> datetime:
    """Publish events that move load. Only a driver can tell their effect, so none is sent without one."""
    await _level(s)
    return (await s.publish(build))[0]


async def _expect_level(s: AsServer, rule: int, moment: datetime, level: int) -> None:
    await s.sleep_until(moment)
    found = await _level(s)
    s.skip_unless(s.clock.now() - moment < STEP / 2, "the level could not be read in time")
    s.expect(rule, found == level, s.polls[-1], f"the level {level}", f"{found:g}")


@case(VEN, 3182)
async def priority(s: AsServer) -> None:
    """Of three events that conflict, the one with priority 0 applies."""
    start = await _publish_levels(
        s,
        lambda start: [
            event(start, length=2 * STEP, priority=number, intervals=intervals(0, levels=[level]))
            for number, level in ((1, 2), (0, 1), (2, 3))
        ],
    )
    await _expect_level(s, 3182, start + STEP, 1)


@case(VEN, 3183)
async def several_values(s: AsServer) -> None:
    """Two values in one interval hold for half of it each."""
    start = await _publish_levels(
        s, lambda start: [event(start, length=4 * STEP, intervals=intervals(0, levels=[1, 2]))]
    )
    await _expect_level(s, 3183, start + STEP, 1)
    await _expect_level(s, 3183, start + 3 * STEP, 2)


@case(VEN, 3184)
async def random_start(s: AsServer) -> None:
    """A random start is within its bounds, and the next interval moves with it."""

    def build(start: datetime) -> Events:
        made = event(
            start + STEP, length=2 * STEP, intervals=intervals(0, levels=[1]) + intervals(1, levels=[2])
        )
        made["intervalPeriod"]["randomizeStart"] = write_duration(STEP)
        return [made]

    start = await _publish_levels(s, build) + STEP
    began: dict[float, float] = {}  # when each level was first seen, in steps from the start
    await s.sleep_until(start - 1.25 * STEP)  # by when the events of the last case are gone
    while 2 not in began and s.clock.now() < start + 4 * STEP:
        began.setdefault(await _level(s), (s.clock.now() - start) / STEP)
        await s.clock.sleep(STEP / 8)
    first, second = began.get(1, math.inf), began.get(2, math.inf)
    right = abs(first) <= 1.5 and abs(second - first - 2) <= 0.5
    got = f"changes {first * STEP.seconds:.1f} s and {second * STEP.seconds:.1f} s after the start"
    s.expect(3184, right, s.polls[-1], f"a start within {STEP.seconds} s, and a whole first interval", got)


@case(VEN, 3185)
async def joined_late(s: AsServer) -> None:
    """A VEN that gets an event in its course applies the present interval."""
    two = intervals(0, levels=[1]) + intervals(1, levels=[2])
    start = await _publish_levels(
        s, lambda start: [event(start - 40 * STEP, length=30 * STEP, intervals=two)]
    )
    await _expect_level(s, 3185, start + STEP / 2, 2)
