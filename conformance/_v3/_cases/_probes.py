"""Events that ask for reports, which are nearly all that a VEN shows of what it has understood."""

from collections.abc import Callable, Sequence
from datetime import datetime, timedelta

from ..._json_message import Json, JsonMessage
from .._as_server import PROGRAM_ID, AsServer, Events
from .._session import new_name
from .._values import objects_in, write_duration, write_time

STEP = timedelta(seconds=2)  # the length of an interval


def intervals(*ids: int, levels: Sequence[int] = (0,)) -> list[dict[str, Json]]:
    """Return intervals of SIMPLE. The level 0 moves no load."""
    return [{"id": each, "payloads": [{"type": "SIMPLE", "values": list(levels)}]} for each in ids]


def event(start: datetime, *ids: int, length: timedelta = STEP, **members: Json) -> dict[str, Json]:
    period = {"start": write_time(start), "duration": write_duration(length)}
    return {
        "id": new_name("event"),
        "programID": PROGRAM_ID,
        "intervalPeriod": period,
        "intervals": intervals(*ids),
    } | members


def probe(s: AsServer, start: datetime, *ids: int, **descriptor: Json) -> dict[str, Json]:
    """Return an event with these intervals that asks for a report."""
    return event(start, *ids, reportDescriptors=[{"payloadType": s.settings.report_type, **descriptor}])


def each_interval(s: AsServer, start: datetime, count: int) -> dict[str, Json]:
    """Return an event that asks for a report at the end of each of its intervals."""
    return probe(s, start, *range(count), startInterval=0, numIntervals=1, frequency=1, repeat=-1)


def reports_on(s: AsServer, asking: Json) -> list[JsonMessage]:
    return [
        each
        for each in s.requests("POST", "/reports", after=s.case_start)
        if each.members.get("eventID") == asking["id"]
    ]


def series_in(report: JsonMessage) -> dict[str, Json]:
    return next(iter(objects_in(report.document, "resources")), {})


def ids_in(*reports: JsonMessage) -> list[Json]:
    return [each.get("id") for report in reports for each in objects_in(series_in(report), "intervals")]


async def await_reports(s: AsServer, asking: Json, due: datetime, count: int = 1) -> list[JsonMessage]:
    await s.wait_until(lambda: len(reports_on(s, asking)) >= count, due - s.clock.now() + s.settings.timeout)
    return reports_on(s, asking)


async def publish(s: AsServer, build: Callable[[datetime], Events]) -> tuple[datetime, Events]:
    """Publish events, unless the VEN has shown that it sends no report at all."""
    if s.reports_at_all is None:
        start, _ = await s.publish(lambda start: [probe(s, start, 0)])
        await s.wait_until(
            lambda: s.requests("POST", "/reports", after=s.case_start),
            start + STEP - s.now + s.settings.timeout,
        )
        s.reports_at_all = bool(s.requests("POST", "/reports", after=s.case_start))
    s.skip_unless(
        s.reports_at_all,
        f"the VEN sends no {s.settings.report_type} report; sample it each second, or give --report-type",
    )
    return await s.publish(build)


async def first_report(
    s: AsServer, build: Callable[[datetime], Json], steps: int
) -> tuple[Json, JsonMessage]:
    """Publish one event, and return it with its first report, which is due after `steps` intervals."""
    start, [asking] = await publish(s, lambda start: [build(start)])
    return asking, s.skip_unless(await await_reports(s, asking, start + steps * STEP), "no report came")[0]
