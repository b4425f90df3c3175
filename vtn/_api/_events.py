"""Routes for events and the answers to them."""

from datetime import datetime

from pydantic import AwareDatetime

from ...schemas import EventStatus, Opt
from .._rest._app import RestApp
from .._rest._routing import Call
from .._vtn import Vtn
from ._event_forms import Cancellation, Event, EventChange, NewEvent, event_form
from ._fields import Items, Limit, Output, id_from_key, items


class EventAnswer(Output):
    ven_id: str
    opt: Opt | None
    resource_opts: dict[str, Opt]
    modification_number: int | None
    code: int | None
    reason: str | None
    cancellation_accepted: bool | None
    answered_at: datetime | None
    implied: bool


def add_routes(api: RestApp, vtn: Vtn) -> None:
    @api.route("POST", "/events", status=201, idempotent=True)
    async def create_event(body: NewEvent, call: Call) -> Event:
        """Publish an event."""
        arguments = body.arguments()
        if body.event_id is None:
            arguments["event_id"] = id_from_key("event", call.idempotency_key)
        return event_form(await vtn.create_event(**arguments))

    @api.route("GET", "/events")
    async def list_events(
        ven_id: str | None = None,
        status: EventStatus | None = None,
        start: AwareDatetime | None = None,
        end: AwareDatetime | None = None,
        search: str = "",
        by_start: bool = False,
        newest_first: bool = False,
        limit: Limit = 100,
        cursor: str | None = None,
    ) -> Items[Event]:
        """List the events that overlap a period, in order of creation or `by_start`.

        Each word of `search` must be part of the event's ID, a target's ID, or a targeted VEN's name.
        """
        page = await vtn.list_events(
            ven_id=ven_id,
            status=status,
            start=start,
            end=end,
            search=search,
            by_start=by_start,
            newest_first=newest_first,
            limit=limit,
            cursor=cursor,
        )
        return items(page, event_form)

    @api.route("GET", "/events/{event_id}")
    async def get_event(event_id: str) -> Event:
        """Get an event."""
        return event_form(await vtn.get_event(event_id))

    @api.route("PATCH", "/events/{event_id}")
    async def modify_event(event_id: str, body: EventChange) -> Event:
        """Modify an event, before or while it runs."""
        return event_form(await vtn.modify_event(event_id, **body.arguments()))

    @api.route("POST", "/events/{event_id}/cancel")
    async def cancel_event(event_id: str, body: Cancellation | None = None) -> Event:
        """Cancel an event, before or while it runs."""
        return event_form(await vtn.cancel_event(event_id, reason=body.reason if body else None))

    @api.route("GET", "/events/{event_id}/responses")
    async def event_responses(
        event_id: str, ven_id: str | None = None, limit: Limit = 100, cursor: str | None = None
    ) -> Items[EventAnswer]:
        """List where each VEN stands on an event. `opt` is null until it answers."""
        page = await vtn.event_responses(event_id, ven_id=ven_id, limit=limit, cursor=cursor)
        return items(page, EventAnswer.model_validate)
