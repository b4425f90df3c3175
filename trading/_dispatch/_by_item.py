"""Calls to the VTN on many events, made one by one."""

from collections.abc import Mapping, Sequence
from typing import Any

from ...vtn import Conflict, EventAnswer, NotFound
from .._store._batches import READS_AT_ONCE, WRITES_AT_ONCE, in_groups
from .._store._context import Context


async def _result_of(call: Any) -> Any:
    try:
        return await call
    except (ValueError, NotFound, Conflict) as error:
        return error


async def create_events(context: Context, drafts: Sequence[Mapping[str, Any]]) -> list[object]:
    return await in_groups((_result_of(context.vtn.create_event(**each)) for each in drafts), WRITES_AT_ONCE)


async def cancel_events(context: Context, ids: Sequence[str]) -> list[object]:
    return await in_groups((_result_of(context.vtn.cancel_event(id)) for id in ids), WRITES_AT_ONCE)


async def event_answers(context: Context, ids: Sequence[str]) -> dict[str, Sequence[EventAnswer]]:
    pages = await in_groups((_result_of(context.vtn.event_responses(id)) for id in ids), READS_AT_ONCE)
    return {id: page.items for id, page in zip(ids, pages, strict=True) if not isinstance(page, Exception)}
