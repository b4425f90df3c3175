"""The service for recurring events, such as each day's prices."""

import asyncio
from collections.abc import Mapping
from datetime import date, timedelta
from functools import partial
from typing import Literal
from zoneinfo import ZoneInfo

from ...vtn import Page
from .._model._access import STAFF, Caller, Invalid
from .._model._schedules import DayValues, NewSchedule, Schedule, ScheduleDay
from .._store._context import Context, Transaction
from .._store._schedule_tables import days, schedules
from ._schedule_events import day_id, send_due_days
from ._schedule_values import Intervals, check_signal, given_intervals, read_days

_JOB = "schedule"
_FIXED = ("timezone", "signal_name", "signal_type", "unit")  # the stored days' values depend on these
_FARTHEST = timedelta(days=400)


class Schedules:
    """Events that recur each day, with no order or settlement. Staff read them, and operators change them.

    Anyone else gets `Forbidden`. An unknown schedule raises `NotFound`, and a bad limit or cursor `Invalid`.
    """

    def __init__(self, context: Context) -> None:
        self._context = context
        context.add_job(_JOB, partial(send_due_days, context), queue="schedules")

    async def create(self, caller: Caller, new: NewSchedule, *, key: str | None = None) -> Schedule:
        """Start a schedule. Raises `Invalid` for an unknown target, or a signal that OpenADR forbids."""
        caller.require_operator()
        await self._check(new)
        zone = ZoneInfo(new.timezone) if new.timezone else self._context.settings.timezone

        def add(tx: Transaction) -> Schedule:
            first_day = new.first_day or tx.now.astimezone(zone).date() + timedelta(days=new.days_ahead)
            own = {"id": tx.new_id("schedule"), "timezone": zone.key, "first_day": first_day}
            return _store(tx, new, own, "schedule.created")

        return await self._context.create(caller, key, new, Schedule, add)

    async def change(self, caller: Caller, id: str, new: NewSchedule) -> Schedule:
        """Replace a schedule's terms, for the days that have not been sent.

        Raises `Invalid` as `create` does, and for another time zone, signal or unit.
        """
        caller.require_operator()
        await self._check(new)

        def replace(tx: Transaction) -> Schedule:
            old = schedules.get(tx.connection, id)
            own = {"id": id, "timezone": new.timezone or old.timezone}
            own |= {"first_day": str(new.first_day or old.first_day)}
            if changed := [
                name for name in _FIXED if own.get(name, getattr(new, name)) != getattr(old, name)
            ]:
                raise Invalid(dict.fromkeys(changed, "cannot change; make another schedule"))
            return _store(tx, new, own, "schedule.changed")

        return await self._context.write(caller, replace)

    async def get(self, caller: Caller, id: str) -> Schedule:
        """Return a schedule."""
        caller.require(STAFF)
        return await self._context.read(lambda connection: schedules.get(connection, id))

    async def search(self, caller: Caller, *, limit: int = 100, cursor: str | None = None) -> Page[Schedule]:
        """List schedules, oldest first."""
        caller.require(STAFF)
        return await self._context.read(lambda c: schedules.page(c, limit=limit, cursor=cursor))

    async def days(
        self, caller: Caller, id: str, *, limit: int = 100, cursor: str | None = None
    ) -> Page[ScheduleDay]:
        """List the days that were given values or have fallen due, the latest added first."""
        await self.get(caller, id)
        where = days.where(schedule_id=id)
        return await self._context.read(
            lambda c: days.page(c, *where, limit=limit, cursor=cursor, newest=True)
        )

    async def set_values(self, caller: Caller, id: str, day: date, given: DayValues) -> ScheduleDay:
        """Give a day its values. If it was sent, its event is modified; the same values again change nothing.

        Raises `Invalid` unless they fill the day, or if it is over or not one of the schedule's.
        """
        caller.require_operator()
        schedule = await self.get(caller, id)
        if fault := self._fault_of(schedule, day):
            raise Invalid({"day": fault})
        intervals = given_intervals(given, day, ZoneInfo(schedule.timezone))
        return (await self._store_days(caller, schedule, {day: intervals}, "values"))[0]

    async def import_values(
        self, caller: Caller, id: str, file: bytes, *, decimal: Literal[".", ","] | None = None
    ) -> list[ScheduleDay]:
        """Do as `set_values` does for each day in CSV or a workbook, and return those days.

        Days that are over or not the schedule's are passed over. `decimal` is the decimal mark, if the file
        leaves it open. Raises `Invalid`, and stores nothing, for a bad line, a gap, or no usable day.
        """
        caller.require_operator()
        schedule = await self.get(caller, id)
        found = await asyncio.to_thread(read_days, file, ZoneInfo(schedule.timezone), decimal)
        if not (usable := {day: each for day, each in found.items() if not self._fault_of(schedule, day)}):
            raise Invalid({"file": f"has no day that can be sent: {self._fault_of(schedule, max(found))}"})
        return await self._store_days(caller, schedule, usable, "file")

    def _fault_of(self, schedule: Schedule, day: date) -> str | None:
        today = self._context.now().astimezone(ZoneInfo(schedule.timezone)).date()
        if day < today:
            return f"{day} is over"
        if day - today > _FARTHEST:
            return f"{day} is more than {_FARTHEST.days} days away"
        return None if schedule.runs_on(day) else f"the schedule does not run on {day}"

    async def _store_days(
        self, caller: Caller, schedule: Schedule, given: Mapping[date, Intervals], field: str
    ) -> list[ScheduleDay]:
        distinct = {each.value for intervals in given.values() for each in intervals}
        await asyncio.to_thread(check_signal, schedule, sorted(distinct), field)
        wanted = [
            ScheduleDay(id=day_id(schedule, day), schedule_id=schedule.id, day=day, intervals=intervals)
            for day, intervals in given.items()
        ]

        def store(tx: Transaction) -> list[ScheduleDay]:
            stored = days.get_many(tx.connection, (each.id for each in wanted))
            news = {e.id: e for e in wanted if e.id not in stored or stored[e.id].intervals != e.intervals}
            if news:
                days.put_many(tx.connection, news.values())
                tx.audit("schedule.values-given", schedule.id, {"days": [e.day for e in news.values()]})
                tx.schedule(_JOB, schedule.id)
            return [news.get(each.id) or stored[each.id] for each in wanted]

        return await self._context.write(caller, store)

    async def _check(self, new: NewSchedule) -> None:
        if not (new.groups or new.ven_ids):
            raise Invalid({"groups": "name a group or a VEN"})
        check_signal(new, [1], "signal_name")
        if new.usual:
            check_signal(new, [each.value for each in new.usual], "usual")
        if new.paused:  # so that a schedule whose VENs have gone can be stopped
            return
        vtn = self._context.vtn
        if unknown := set(new.ven_ids) - set(await vtn.get_vens(new.ven_ids)):
            raise Invalid({"ven_ids": f"no VEN {min(unknown)!r} is enrolled"})
        for group in new.groups:
            if not (await vtn.list_vens(group=group, limit=1)).items:
                raise Invalid({"groups": f"no VEN is in the group {group!r}"})


def _store(tx: Transaction, new: NewSchedule, own: Mapping[str, object], action: str) -> Schedule:
    try:
        schedule = Schedule.model_validate(dict(new) | dict(own))
    except ValueError:
        raise Invalid({"last_day": f"is before the first day, {own['first_day']}"}) from None
    schedules.put_many(tx.connection, [schedule])
    tx.audit(action, schedule.id, schedule)
    tx.schedule(_JOB, schedule.id)
    return schedule
