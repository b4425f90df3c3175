"""Routes for recurring events."""

from datetime import date
from typing import Literal

from ...vtn import Call, OperatorApi
from .._model._schedules import DayValues, NewSchedule, Schedule, ScheduleDay
from .._services import Services
from ._common import Limit, Listing, RouteDecorators, caller_of, listing


def add_schedules(api: OperatorApi, trading: Services) -> None:
    on, schedules = RouteDecorators(api), trading.schedules

    @on.create("/schedules")
    async def create(call: Call, body: NewSchedule) -> Schedule:
        """Start a schedule, which sends an event for each day."""
        return await schedules.create(caller_of(call), body, key=call.idempotency_key)

    @on.get("/schedules")
    async def search(call: Call, limit: Limit = 100, cursor: str | None = None) -> Listing[Schedule]:
        """List schedules."""
        return listing(await schedules.search(caller_of(call), limit=limit, cursor=cursor))

    @on.get("/schedules/{id}")
    async def schedule(call: Call, id: str) -> Schedule:
        """Get a schedule."""
        return await schedules.get(caller_of(call), id)

    @on.put("/schedules/{id}")
    async def change(call: Call, id: str, body: NewSchedule) -> Schedule:
        """Replace a schedule's terms, or pause it."""
        return await schedules.change(caller_of(call), id, body)

    @on.get("/schedules/{id}/days")
    async def days(
        call: Call, id: str, limit: Limit = 100, cursor: str | None = None
    ) -> Listing[ScheduleDay]:
        """List a schedule's days, with their values and whether they were sent."""
        return listing(await schedules.days(caller_of(call), id, limit=limit, cursor=cursor))

    @on.put("/schedules/{id}/days/{day}")
    async def set_values(call: Call, id: str, day: date, body: DayValues) -> ScheduleDay:
        """Give a day its values, or correct them."""
        return await schedules.set_values(caller_of(call), id, day, body)

    @on.post("/schedules/{id}/days", consumes=["text/csv", "application/octet-stream"])
    async def import_values(
        call: Call, id: str, body: bytes, decimal: Literal[".", ","] | None = None
    ) -> Listing[ScheduleDay]:
        """Give days their values from a file with the columns `start`, and `value` or `price`."""
        return listing(await schedules.import_values(caller_of(call), id, body, decimal=decimal))
