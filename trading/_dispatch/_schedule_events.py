"""Sends each day of a schedule as an OpenADR event.

The event has the day's ID, and is changed only where it differs. So sending again after a crash, or from
two nodes, changes nothing.
"""

from datetime import date, datetime, timedelta
from typing import Any
from zoneinfo import ZoneInfo

import sqlalchemy as sa

from ...vtn import Conflict, NotFound
from .._model._schedules import Schedule, ScheduleDay
from .._store._context import Context, Job, Transaction, get_checkpoint
from .._store._schedule_tables import days, schedules
from ._schedule_values import day_span, moment_of, signal_of, usual_intervals

_DAY = timedelta(days=1)
_RETRY = timedelta(minutes=15)


def day_id(schedule: Schedule, day: date) -> str:
    """Return the ID of a schedule's day, and of its event."""
    return f"{schedule.id}-{day}"


async def send_due_days(context: Context, job: Job) -> None:
    """Send each day of a schedule whose time has come, and report those that cannot be sent."""
    now = context.now()

    checkpoint = (
        f"schedule/{job.subject}"  # the day on which this last ran, to tell what an outage has missed
    )

    def read(connection: sa.Connection) -> tuple[Schedule, list[ScheduleDay], date]:
        last_run = date.fromisoformat(get_checkpoint(connection, checkpoint) or str(now.date() + _DAY))
        is_open = (days.c.day >= min(last_run, now.date() - _DAY)) | days.c.status.in_(["waiting", "failed"])
        near = days.c.schedule_id == job.subject, days.c.day <= now.date() + 8 * _DAY
        return schedules.get(connection, job.subject), days.find(connection, is_open, *near), last_run

    schedule, found, last_run = await context.read(read)
    if schedule.paused:
        return await context.finish(job, lambda tx: tx.set_checkpoint(checkpoint, ""))
    zone, stored = ZoneInfo(schedule.timezone), {each.day: each for each in found}
    today = now.astimezone(zone).date()
    unattended = (last_run + n * _DAY for n in range(1, (today - last_run).days))
    outcomes: list[tuple[ScheduleDay | None, ScheduleDay]] = [
        (
            None,
            ScheduleDay(
                id=day_id(schedule, day), schedule_id=schedule.id, day=day, intervals=(), status="missed"
            ),
        )
        for day in unattended
        if schedule.runs_on(day) and day not in stored
    ]
    for day in sorted({*stored, *(today + n * _DAY for n in range(schedule.days_ahead + 1))}):
        if schedule.runs_on(day) and _send_time(schedule, day) <= now:
            new = await _send_day(context, schedule, day, stored.get(day), now)
            if new is not None and new != stored.get(day):
                stored, old = stored | {day: new}, stored.get(day)
                outcomes.append((old, new))

    def record(tx: Transaction) -> None:
        current = days.get_many(tx.connection, (new.id for _, new in outcomes))
        for old, new in outcomes:
            if current.get(new.id) == old:  # or it has new values, and this job will run again
                days.put_many(tx.connection, [new])
                if old is None or old.status != new.status:
                    _announce(tx, schedule, new)
        if any(each.status == "failed" for each in stored.values()):
            tx.schedule(job.kind, schedule.id, now + _RETRY)
        goes_on = today <= (schedule.last_day or today)
        tx.set_checkpoint(checkpoint, str(today) if goes_on else "")
        if goes_on:
            times = (moment_of(day, schedule.send_at, zone) for day in (today, today + _DAY))
            tx.schedule(job.kind, schedule.id, next(each for each in times if each > now))

    await context.finish(job, record, even_if_outdated=True)


def _send_time(schedule: Schedule, day: date) -> datetime:
    return moment_of(day - schedule.days_ahead * _DAY, schedule.send_at, ZoneInfo(schedule.timezone))


async def _send_day(
    context: Context, schedule: Schedule, day: date, stored: ScheduleDay | None, now: datetime
) -> ScheduleDay | None:
    """Send a day if it is still to be sent, and return it as it then stands."""
    if stored and stored.status in ("sent", "missed"):
        return stored
    wanted = stored
    if wanted is None or wanted.is_usual or not wanted.intervals:
        usual = usual_intervals(schedule, day)
        if schedule.usual and not usual:  # the clocks skip all of it
            return stored
        wanted = ScheduleDay(
            id=day_id(schedule, day), schedule_id=schedule.id, day=day, intervals=usual, is_usual=bool(usual)
        )
    if now >= (
        wanted.intervals[-1].end if wanted.intervals else day_span(day, ZoneInfo(schedule.timezone))[1]
    ):
        return stored and stored.model_copy(update={"status": "missed"})
    if not wanted.intervals:
        return wanted.model_copy(update={"status": "missing"})
    try:
        await _publish(context, schedule, wanted)
    except (ValueError, Conflict) as error:
        return wanted.model_copy(update={"status": "failed", "reason": str(error)})
    return wanted.model_copy(update={"status": "sent", "reason": None, "sent_at": now})


async def _publish(context: Context, schedule: Schedule, day: ScheduleDay) -> None:
    start, signals = day.intervals[0].start, (signal_of(schedule, day.intervals),)
    try:
        event = (await context.vtn.get_event(day.id)).event
    except NotFound:
        await context.vtn.create_event(
            event_id=day.id,
            start=start,
            signals=signals,
            groups=schedule.groups,
            ven_ids=schedule.ven_ids,
            market_context=context.settings.market_context,
            comment=schedule.name,
        )
        return
    if (event.start, event.signals[0].intervals) != (start, signals[0].intervals):
        changes: dict[str, Any] = {"signals": signals} | ({"start": start} if start != event.start else {})
        await context.vtn.modify_event(
            day.id, reason="new values", if_modification_number=event.modification_number, **changes
        )


def _announce(tx: Transaction, schedule: Schedule, day: ScheduleDay) -> None:
    detail = {"schedule_id": schedule.id, "day": day.day, "reason": day.reason}
    tx.audit(f"schedule.{day.status}", schedule.id, detail)
    trouble = {
        "missing": "has no values yet; they will be sent as soon as they come",
        "failed": f"could not be sent, and will be tried again: {day.reason}",
        "missed": "ended before it could be sent",
    }
    if day.status in trouble:
        tx.notify(f"schedule.{day.status}", f"{schedule.name}: {day.day} {trouble[day.status]}", detail)
