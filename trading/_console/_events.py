"""OpenADR events: the list, the answers, and creating, modifying and cancelling."""

import hashlib
from collections.abc import Mapping
from datetime import timedelta
from functools import partial

from aiohttp import web

from ...schemas import EventStatus, SignalName, SignalType
from ...vtn import Conflict, EventAnswer, EventRecord, NotFound, VenRecord, Vtn
from .._dispatch._event_ids import is_traded, order_of, refuse_if_traded
from .._model._access import OPERATORS, STAFF, Invalid
from ._event_form import field_at_fault, fields_of, read_event
from ._forms import MOST_ROWS, Form
from ._lists import ListQuery, Row, ShownList, read_rows, show_page
from ._lists._fleet import ANSWERS, EVENTS
from ._request import PageRequest, Redirect
from ._server import Console
from ._templates import path

_CHOICES = {
    "names": list(SignalName),
    "types": [kind for kind in SignalType if kind is not SignalType.PRODUCT],
}
_NAMED_TARGETS = 3
_ANSWERS_AT_ONCE = 2000
_FIRST_SIGNAL = {"name": "SIMPLE", "type": "level", "steps.0.minutes": 60, "steps.0.value": 1}


def add_pages(console: Console) -> None:
    vtn = console.vtn

    async def changeable(request: PageRequest) -> EventRecord:
        record = await vtn.get_event(request["id"])
        refuse_if_traded(record.event_id)
        return record

    async def editable(request: PageRequest) -> EventRecord:
        record = await changeable(request)
        if sum(len(signal.intervals) for signal in record.event.signals) > MOST_ROWS:
            raise Conflict(f"this event has over {MOST_ROWS} intervals; modify it through the API")
        return record

    @console.page("/events", roles=STAFF)
    async def events(request: PageRequest) -> web.Response:
        return request.page("events", events=await show_page(request, EVENTS, partial(_find_events, vtn)))

    @console.page("/new-event", roles=OPERATORS)
    async def draft(request: PageRequest) -> web.Response:
        defaults: dict[str, object] = {f"signals.0.{name}": value for name, value in _FIRST_SIGNAL.items()}
        defaults["start"] = request.next_hour(timedelta(minutes=5))
        defaults["ven_ids"] = request.http.query.get("ven_id")
        return request.page("event_form", form=request.form("/new-event", defaults), event=None, **_CHOICES)

    @console.action("/new-event", draft, roles=OPERATORS)
    async def create(request: PageRequest, form: Form) -> Redirect:
        arguments = read_event(form)
        event_id = f"event-{hashlib.sha256(form.key.encode()).hexdigest()[:16]}"  # so a repeat finds it
        try:
            record = await vtn.create_event(event_id=event_id, **arguments)
        except ValueError as error:
            raise Invalid({field_at_fault(error): str(error)}) from None
        await console.audit(request, form, "event.created", event_id, _summary(record))
        return Redirect(path("events", event_id), "The event is published.")

    @console.page("/events/{id}", roles=STAFF)
    async def details(request: PageRequest) -> web.Response:
        record = await vtn.get_event(request["id"])
        answers = await _read_answers(request, vtn, record.event_id)
        return request.page(
            "event",
            event=record.event,
            targets=record.targets,
            answers=answers,
            is_traded=is_traded(record.event_id),
            order_id=order_of(record.event_id),
        )

    @console.page("/events/{id}/modify", roles=OPERATORS)
    async def redraft(request: PageRequest) -> web.Response:
        record = await editable(request)
        form = request.form(path("events", record.event_id, "modify"), fields_of(record))
        return request.page("event_form", form=form, event=record.event, **_CHOICES)

    @console.action("/events/{id}/modify", redraft, roles=OPERATORS)
    async def modify(request: PageRequest, form: Form) -> Redirect:
        old = await editable(request)
        if form.values.get("version") != str(old.modification_number):
            raise Conflict("the event has changed since this form was opened; open it again")
        reason = form.text("reason")
        changes = read_event(form, old.event, request.form(form.action, fields_of(old)))
        try:
            record = await vtn.modify_event(
                old.event_id, reason=reason, if_modification_number=old.modification_number, **changes
            )
        except ValueError as error:
            raise Invalid({field_at_fault(error): str(error)}) from None
        if record.modification_number == old.modification_number:
            return Redirect(path("events", old.event_id), "Nothing was changed.")
        await console.audit(request, form, "event.modified", old.event_id, _summary(record))
        return Redirect(path("events", old.event_id), "The event is modified.")

    @console.action("/events/{id}/cancel", details, roles=OPERATORS)
    async def cancel(request: PageRequest, form: Form) -> Redirect:
        old, reason = await changeable(request), form.text("reason")
        form.check()
        if old.status is not EventStatus.CANCELLED:
            await vtn.cancel_event(old.event_id, reason=reason)
            await console.audit(request, form, "event.cancelled", old.event_id, {"reason": reason})
        return Redirect(path("events", old.event_id), "The event is cancelled.")


async def _find_events(vtn: Vtn, query: ListQuery, limit: int) -> tuple[list[Row], str | None]:
    try:
        found = await vtn.list_events(
            ven_id=query.filters.get("ven_id"),
            status=EventStatus(query.status) if query.status else None,
            search=query.search,
            by_start=query.sort is not None and query.sort.kind == "moment",
            newest_first=query.sort is None or query.is_descending,
            limit=limit,
            cursor=query.cursor or None,
        )
    except NotFound:
        return [], None
    vens = await vtn.get_vens({id for record in found for id in record.targets.ven_ids[:_NAMED_TARGETS]})
    return [_event_row(record, vens) for record in found], found.next


def _event_row(record: EventRecord, vens: Mapping[str, VenRecord]) -> Row:
    event, targets = record.event, record.targets
    names = [*(vens[id].name if id in vens else id for id in targets.ven_ids), *targets.groups]
    names += targets.resources
    others = len(names) - _NAMED_TARGETS
    audience = ", ".join(names[:_NAMED_TARGETS]) + f" and {others} more" * (others > 0)
    return {
        "event_id": event.event_id,
        "status": event.status,
        "remark": "test" if event.is_test else None,
        "audience": "every VEN" if targets.everyone else audience,
        "signals": ", ".join(signal.name for signal in event.signals),
        "start": event.start,
        "end": event.end,
    }


async def _read_answers(request: PageRequest, vtn: Vtn, event_id: str) -> ShownList:
    """Read a page of an event's answers. Only to search or sort them are they all read."""
    if not any(request.http.query.get(name) for name in ("search", "status", "sort")):
        return await show_page(
            request, ANSWERS, lambda query, limit: _find_answers(vtn, event_id, query.cursor or None, limit)
        )
    rows, cursor = await _find_answers(vtn, event_id, None, _ANSWERS_AT_ONCE)
    while cursor:
        more, cursor = await _find_answers(vtn, event_id, cursor, _ANSWERS_AT_ONCE)
        rows += more
    return await read_rows(request, ANSWERS, rows)


async def _find_answers(
    vtn: Vtn, event_id: str, cursor: str | None, limit: int
) -> tuple[list[Row], str | None]:
    found = await vtn.event_responses(event_id, limit=limit, cursor=cursor)
    vens = await vtn.get_vens([answer.ven_id for answer in found])
    return [
        _answer_row(each) | {"name": vens[each.ven_id].name} for each in found if each.ven_id in vens
    ], found.next


def _answer_row(answer: EventAnswer) -> Row:
    notes = [
        "implied, as it fetched the event and did not opt out" if answer.implied else None,
        f"code {answer.code}" if answer.code not in (None, 200) else None,
        answer.reason,
        {True: "cancellation confirmed", False: "cancellation refused", None: None}[
            answer.cancellation_accepted
        ],
        *(f"{resource}: {opt}" for resource, opt in answer.resource_opts.items()),
    ]
    return {
        "ven_id": answer.ven_id,
        "answer": answer.opt or "no answer",
        "modification_number": answer.modification_number,
        "answered_at": answer.answered_at,
        "notes": "; ".join(filter(None, notes)),
    }


def _summary(record: EventRecord) -> dict[str, object]:
    event = record.event
    return {
        "modification_number": event.modification_number,
        "start": event.start,
        "end": event.end,
        "targets": record.targets,
        "signals": {each.signal_id: [step.value for step in each.intervals] for each in event.signals},
        "reason": event.modification_reason,
    }
