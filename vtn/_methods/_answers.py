"""What VENs have said: their answers to events, and their opt schedules."""

import heapq
from collections.abc import Iterable
from datetime import datetime
from functools import partial

from ...schemas import Opt
from .._cluster._replica import Node
from .._errors import NotFound
from .._handlers import in_turns
from .._model._answers import NO_ANSWER
from .._model._availability import availability
from .._model._states import RegistrationState
from .._model._validation import check_id_list, check_moments, is_name
from .._records import Availability, EventAnswer, OptSchedule, Page, Targets
from .._store import _answers, _events, _opts
from ._paging import page, position


class AnswerMethods:
    _node: Node

    async def event_responses(
        self, event_id: str, *, ven_id: str | None = None, limit: int = 1000, cursor: str | None = None
    ) -> Page[EventAnswer]:
        """List the answers to an event: one for each VEN that is targeted or has answered, in order of
        enrolment.

        Raises NotFound if there is no such event or VEN.
        """
        (after,) = position(cursor, limit) or (0,)
        node = self._node
        await node.catch_up()
        stored = await node.database.read(partial(_events.get, event_id=event_id))
        if ven_id is None:
            audience = (ven.id for ven in node.ven_cache.audience(stored.targets) if not ven.report_only)
            answerers = await node.database.read(
                lambda c: _answers.answering_vens(c, stored.id, after, limit + 1)
            )
            keys = heapq.nsmallest(limit + 1, {*answerers, *(key for key in audience if key > after)})
        else:
            keys = [(await node.current_ven(ven_id)).id]
        answers = await node.database.read(partial(_answers.load, pairs=[(stored.id, key) for key in keys]))
        vens = [ven for key in keys if (ven := node.ven_cache.by_key.get(key))]
        found = [
            ((ven.id,), answers.get((stored.id, ven.id), NO_ANSWER).record(event_id, ven.ven_id))
            for ven in vens
            if (stored.id, ven.id) in answers or ven in stored.audience
        ]
        return page(found, limit)

    async def event_answers(self, event_ids: Iterable[str]) -> dict[str, list[EventAnswer]]:
        """Return the answers that VENs have given to any number of events, by event ID, in one query.

        An event that is unknown or has no answer yet is left out.
        """
        node, wanted = self._node, list(filter(is_name, check_id_list("event_ids", event_ids)))
        rows = await node.database.read(partial(_answers.of_events, event_ids=wanted), snapshot=False)
        if any(row.ven not in node.ven_cache.by_key for row in rows):
            await node.catch_up()
        found: dict[str, list[EventAnswer]] = {}
        async for row in in_turns(rows):
            event_id, key, answer = _answers.unpack(row)
            if ven := node.ven_cache.by_key.get(key):
                found.setdefault(event_id, []).append(answer.record(event_id, ven.ven_id))
        return found

    async def opt_schedules(self, ven_id: str) -> list[OptSchedule]:
        """List a VEN's opt schedules in order of arrival, with those since superseded or cancelled.

        Raises NotFound if there is no such VEN.
        """
        ven = await self._node.current_ven(ven_id)
        return (await self._node.database.read(partial(_opts.schedules, vens=[ven.id]))).get(ven.id, [])

    async def available(
        self,
        start: datetime,
        end: datetime,
        *,
        ven_ids: Iterable[str] | None = None,
        market_context: str | None = None,
        default: Opt = Opt.IN,
    ) -> list[Availability]:
        """The registered VENs whose opt schedules leave them, or some of their resources, free throughout.

        Time that no schedule covers counts as `default`, and optOut wins where the two overlap. A schedule
        for one program counts only when `market_context` names it. Raises ValueError for a period that is
        empty or has no time zone, and NotFound for an unknown VEN.
        """
        check_moments(start=start, end=end)
        if end <= start:
            raise ValueError(f"the end, {end}, is not after the start")
        node = self._node
        await node.catch_up()
        targets = (
            Targets(everyone=True) if ven_ids is None else Targets(ven_ids=check_id_list("ven_ids", ven_ids))
        )
        if unknown := set(targets.ven_ids).difference(node.ven_cache.by_id):
            raise NotFound(f"no VEN is enrolled with the ID {min(unknown)!r}")
        vens = sorted(node.ven_cache.audience(targets), key=lambda ven: ven.id)
        vens = [
            ven
            for ven in vens
            if ven.state is RegistrationState.REGISTERED and not ven.revoked and not ven.report_only
        ]
        keys = None if ven_ids is None else [ven.id for ven in vens]
        schedules = await node.database.read(partial(_opts.schedules, vens=keys, since=start))
        period, default = (start, end), Opt(default)
        verdicts = (
            availability(ven, schedules.get(ven.id, ()), period, market_context, default) for ven in vens
        )
        return [verdict async for verdict in in_turns(verdicts) if verdict is not None]
