"""When a VEN reports, and what its reports cover."""

from datetime import datetime

from ..._json_message import Json
from ..._message import VEN
from .._as_server import PROGRAM_ID, AsServer
from .._values import objects_in, place_intervals, write_duration, write_time
from ._probes import (
    STEP,
    await_reports,
    each_interval,
    first_report,
    ids_in,
    probe,
    publish,
    reports_on,
    series_in,
)
from ._registry import case


@case(VEN, 3165)
async def names_its_event(s: AsServer) -> None:
    """A report names the event that asked for it, and in 3.0 its program."""
    start, [asking] = await publish(s, lambda start: [probe(s, start, 0)])
    since = len(s.messages)
    await await_reports(s, asking, start + STEP)
    report = s.skip_unless(
        reports_on(s, asking) or s.requests("POST", "/reports", after=since), "no report came"
    )[0]
    for name, value in {"eventID": asking["id"], **({} if s.is_31 else {"programID": PROGRAM_ID})}.items():
        s.expect(
            3165,
            report.members.get(name) == value,
            report,
            f"the {name} {value!r}",
            repr(report.members.get(name)),
        )


@case(VEN, 3166, 3167, 3168, 3170, 3173)
async def defaults(s: AsServer) -> None:
    """By default, one report follows the last interval, with the event's ids, periods and type."""

    def build(start: datetime) -> Json:
        asking = probe(s, start, 7, 3, 11)
        own_start = {} if s.is_31 else {"start": write_time(start + STEP)}  # 3.0 demands one
        asking["intervals"][1]["intervalPeriod"] = own_start | {"duration": write_duration(2 * STEP)}
        return asking

    asking, report = await first_report(s, build, 4)
    ids, spans = ids_in(report), place_intervals(asking)
    s.require(3166, len(ids) == 3, report, "one report of all three intervals", f"one of {len(ids)}")
    s.expect(3167, sorted(map(str, ids)) == ["11", "3", "7"], report, "the ids 7, 3 and 11", str(ids))
    placed = set(place_intervals(series_in(report)))
    s.expect(3168, placed in ({None}, set(spans)), report, "the event's periods, or none", "others")
    early = max(span[1] for span in spans if span) - report.time.timestamp()
    s.expect(
        3170,
        early <= s.settings.skew.total_seconds(),
        report,
        "it after the last interval",
        f"it {early:.0f} s early",
    )
    wanted = s.settings.report_type
    types = {
        str(each.get("type"))
        for one in objects_in(series_in(report), "intervals")
        for each in objects_in(one, "payloads")
    }
    s.expect(3173, wanted in types, report, f"a {wanted} payload", str(sorted(types)))
    if wanted in ("USAGE", "DEMAND", "READING"):
        units = [
            each.get("units")
            for each in objects_in(report.document, "payloadDescriptors")
            if each.get("payloadType") == wanted
        ]
        s.expect(3173, any(units), report, "a descriptor with its unit, as the event named none", "none")


@case(VEN, 3169)
async def schedule(s: AsServer) -> None:
    """frequency, numIntervals and repeat bring three reports of two intervals."""
    start, [asking] = await publish(
        s, lambda start: [probe(s, start, *range(8), startInterval=1, numIntervals=2, frequency=2, repeat=3)]
    )
    await s.sleep_until(start + 8.5 * STEP)
    reports = await await_reports(s, asking, start + 7 * STEP, 3)
    covered = [ids_in(each) for each in reports]
    # The guide has startInterval as both the last and the first that a report covers.
    readings = [[[first, first + 1] for first in range(offset, 6, 2)] for offset in (0, 1)]
    s.expect(3169, covered in readings, next(iter(reports), None), f"reports of {readings[0]}", str(covered))


@case(VEN, 3171)
async def forecast(s: AsServer) -> None:
    """A forecast comes by the start of its first interval."""
    start, [asking] = await publish(s, lambda start: [probe(s, start, 0, 1, 2, historical=False)])
    report = s.skip_unless(
        await await_reports(s, asking, start), "the VEN sends no forecasts, which it need not"
    )[0]
    late = report.time - start
    s.expect(
        3171,
        late <= STEP + s.settings.skew,
        report,
        "it by the start",
        f"it {late.seconds} s late",
        level="advice",
    )


@case(VEN, 3172)
async def aggregate(s: AsServer) -> None:
    """An aggregated report has one entry, named AGGREGATED_REPORT."""
    _, report = await first_report(s, lambda start: probe(s, start, 0, aggregate=True), 1)
    names = [each.get("resourceName") for each in objects_in(report.document, "resources")]
    s.expect(3172, names == ["AGGREGATED_REPORT"], report, "only AGGREGATED_REPORT", str(names))


@case(VEN, 3174)
async def implied_intervals(s: AsServer) -> None:
    """An event with a period and no intervals brings a stream of reports."""
    start, [asking] = await publish(s, lambda start: [each_interval(s, start, 0)])
    reports = await await_reports(s, asking, start + 3 * STEP, 3)
    s.expect(3174, len(reports) >= 3, s.polls[-1], "three reports", str(len(reports)))


@case(VEN, 3175)
async def sub_intervals(s: AsServer) -> None:
    """A report has the event's intervals, or with SUB_INTERVALS parts that lie within them."""
    start, events = await publish(
        s,
        lambda start: [
            probe(s, start, 0, 1, reportIntervals=each) for each in ("INTERVALS", "SUB_INTERVALS")
        ],
    )
    whole, parts = [
        s.skip_unless(await await_reports(s, each, start + 2 * STEP), "no report came")[0] for each in events
    ]
    s.expect(3175, len(ids_in(whole)) == 2, whole, "the event's two intervals", str(len(ids_in(whole))))
    parents = [each for each in place_intervals(events[1]) if each]
    for begin, end in filter(None, place_intervals(series_in(parts))):
        s.expect(
            3175,
            any(a <= begin and end <= b for a, b in parents),
            parts,
            "parts of one interval each",
            "one that crosses",
        )


@case(VEN, 3176)
async def event_duration(s: AsServer) -> None:
    """An event's duration cuts four intervals to two, and repeats one interval three times."""
    shapes = ((4, 2), (1, 3))
    start, events = await publish(
        s,
        lambda start: [
            each_interval(s, start, count) | {"duration": write_duration(due * STEP)} for count, due in shapes
        ],
    )
    await s.sleep_until(start + 4.5 * STEP)
    for asking, (_, due) in zip(events, shapes, strict=True):
        reports = await await_reports(s, asking, start + due * STEP, due)
        s.expect(3176, len(reports) == due, next(iter(reports), None), f"{due} reports", str(len(reports)))


@case(VEN, 3177)
async def overdue(s: AsServer) -> None:
    """A VEN that joins ten reports late sends at most one of them."""
    start, [asking] = await publish(s, lambda start: [each_interval(s, start - 12 * STEP, 100)])
    await s.sleep_until(start)
    reports = s.skip_unless(await await_reports(s, asking, start + STEP), "no report came")
    missed = [each for each in reports if any(str(number) in map(str, range(10)) for number in ids_in(each))]
    s.expect(3177, len(missed) <= 1, reports[0], "at most one overdue report", str(len(missed)))
