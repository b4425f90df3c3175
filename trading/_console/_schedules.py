"""Recurring events: their terms, their values and their days."""

from datetime import timedelta
from typing import Literal, get_args
from zoneinfo import ZoneInfo

import sqlalchemy as sa
from aiohttp import web

from ...schemas import SignalType
from .._model._access import OPERATORS, STAFF
from .._model._schedules import DayStatus, DayValues, NewSchedule, Schedule
from .._store._schedule_tables import days, schedules
from ._forms import Form, stamp_of
from ._lists import Column, ListSpec, field, read_list
from ._request import PageRequest, Redirect
from ._server import Console
from ._templates import path

_LARGEST_FILE = 5 * 2**20
_DECIMAL_MARKS: dict[str, Literal[".", ","]] = {"point": ".", "comma": ","}
_WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
_TEXTS = ("name", "signal_name", "signal_type", "unit", "timezone", "first_day", "last_day")

SCHEDULES = ListSpec(
    "schedules",
    [
        Column("Schedule", field(schedules, "name"), id=schedules.c.id, link="/schedules/{}"),
        Column(
            "Status",
            sa.case((schedules.c.document.contains('"paused":true'), "paused"), else_="running"),
            "status",
        ),
        Column("Signal", field(schedules, "signal_name"), unit=field(schedules, "unit")),
        Column("Time zone", field(schedules, "timezone")),
    ],
    key=schedules.c.seq,
    statuses=("running", "paused"),
)
DAYS = ListSpec(
    "days",
    [
        Column("Day", field(days, "day"), link="/schedules/{schedule_id}/days/{}"),
        Column("Status", days.c.status, "status"),
        Column("Sent", field(days, "sent_at"), "moment"),
        Column("Why not", field(days, "reason"), "long"),
    ],
    key=days.c.seq,
    is_newest_first=True,
    statuses=get_args(DayStatus),
    extras={"schedule_id": days.c.schedule_id},
    search_hint="Day",
)


def _fields_of(schedule: NewSchedule) -> dict[str, object]:
    fields: dict[str, object] = {name: getattr(schedule, name) for name in (*_TEXTS, "days_ahead", "paused")}
    fields |= {name: "\n".join(getattr(schedule, name)) for name in ("groups", "ven_ids")}
    fields |= {f"weekday-{n}": n in schedule.weekdays or not schedule.weekdays for n in range(1, 8)}
    fields["send_at"] = f"{schedule.send_at:%H:%M}"
    fields["usual_end"] = schedule.usual_end and f"{schedule.usual_end:%H:%M}"
    for n, each in enumerate(schedule.usual):
        fields |= {f"usual.{n}.start": f"{each.start:%H:%M}", f"usual.{n}.value": each.value}
    return fields


def _read_schedule(form: Form) -> NewSchedule:
    weekdays = [n for n in range(1, 8) if form.flag(f"weekday-{n}")]
    if not weekdays:
        form.fault("", "tick at least one day of the week")
    return form.model(
        NewSchedule,
        **{name: form.text(name, required=name == "name") for name in _TEXTS},
        groups=form.lines("groups"),
        ven_ids=form.lines("ven_ids"),
        send_at=form.clock_time("send_at"),
        days_ahead=form.digits("days_ahead"),
        usual=[
            {"start": form.clock_time(f"{row}.start"), "value": form.number(f"{row}.value", required=True)}
            for row in form.filled_rows("usual", "start", "value")
        ],
        usual_end=form.clock_time("usual_end") if form.text("usual_end") else None,
        weekdays=weekdays if len(weekdays) < 7 else (),
        paused=form.flag("paused"),
    )


def add_pages(console: Console) -> None:
    service = console.trading.schedules

    def show_form(request: PageRequest, form: Form, schedule: Schedule | None) -> web.Response:
        types = [each.value for each in SignalType]
        return request.page("schedule_form", form=form, schedule=schedule, weekdays=_WEEKDAYS, types=types)

    async def schedule_of(request: PageRequest) -> Schedule:
        schedule = await service.get(request.caller, request["id"])
        request.zone = ZoneInfo(schedule.timezone)
        return schedule

    @console.page("/schedules", roles=STAFF)
    async def search(request: PageRequest) -> web.Response:
        return request.page("schedules", schedules=await read_list(request, SCHEDULES))

    @console.page("/new-schedule", roles=OPERATORS)
    async def draft(request: PageRequest) -> web.Response:
        blank = NewSchedule.model_construct(name="", timezone=request.zone.key)
        return show_form(request, request.form("/new-schedule", _fields_of(blank)), None)

    @console.action("/new-schedule", draft, roles=OPERATORS)
    async def create(request: PageRequest, form: Form) -> Redirect:
        schedule = await service.create(request.caller, _read_schedule(form), key=form.key)
        return Redirect(path("schedules", schedule.id), "The schedule is saved.")

    @console.page("/schedules/{id}/edit", roles=OPERATORS)
    async def edit(request: PageRequest) -> web.Response:
        schedule = await schedule_of(request)
        form = request.form(
            path("schedules", schedule.id, "edit"), _fields_of(schedule) | stamp_of(_fields_of(schedule))
        )
        return show_form(request, form, schedule)

    @console.action("/schedules/{id}/edit", edit, roles=OPERATORS)
    async def change(request: PageRequest, form: Form) -> Redirect:
        form.require_opened_on(_fields_of(await schedule_of(request)))
        schedule = await service.change(request.caller, request["id"], _read_schedule(form))
        return Redirect(path("schedules", schedule.id), "The schedule is saved.")

    @console.page("/schedules/{id}", roles=STAFF)
    async def details(request: PageRequest) -> web.Response:
        schedule = await schedule_of(request)
        return request.page(
            "schedule",
            schedule=schedule,
            days=await read_list(request, DAYS, days.c.schedule_id == schedule.id),
            weekdays=[_WEEKDAYS[n - 1] for n in sorted(set(schedule.weekdays))],
            tomorrow=request.now.astimezone(request.zone).date() + timedelta(days=1),
        )

    @console.page("/schedules/{id}/days/{day}", roles=STAFF)
    async def day(request: PageRequest) -> web.Response:
        schedule = await schedule_of(request)
        found = await request.context.read(lambda c: days.get(c, f"{schedule.id}-{request['day']}"))
        return request.page("schedule_day", schedule=schedule, day=found)

    @console.action("/schedules/{id}/upload", details, roles=OPERATORS, largest_file=_LARGEST_FILE)
    async def upload(request: PageRequest, form: Form) -> Redirect:
        decimal = _DECIMAL_MARKS.get(form.text("decimal") or "")
        taken = await service.import_values(request.caller, request["id"], form.upload(), decimal=decimal)
        span = " to ".join(dict.fromkeys(str(each.day) for each in (taken[0], taken[-1])))
        return Redirect(path("schedules", request["id"]), f"The values for {span} are saved.")

    @console.action("/schedules/{id}/values", details, roles=OPERATORS)
    async def set_values(request: PageRequest, form: Form) -> Redirect:
        day, minutes = form.day("day"), form.number("minutes", required=True)
        given = form.model(DayValues, values=form.values.get("values", "").split(), minutes=minutes)
        assert day is not None  # or the form has raised its fault
        await service.set_values(request.caller, request["id"], day, given)
        return Redirect(path("schedules", request["id"]), f"The values for {day} are saved.")
