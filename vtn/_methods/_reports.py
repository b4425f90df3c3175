"""Report requests and readings."""

from collections.abc import Iterable
from datetime import datetime, timedelta
from functools import partial
from typing import Any

import sqlalchemy as sa

from ...schemas import CreateReport, Period, Report
from .._cluster._replica import Node
from .._errors import NotFound, Rejected
from .._model._reports import OPEN
from .._model._validation import check_moments, check_names, is_name
from .._records import Page, Reading, ReportRequestRecord
from .._store import _outbox, _readings, _reports, _vens
from .._v2 import _report_rules as rules
from .._v2._reports import cancel
from ._paging import check_limit, page, position
from ._vens import get_registered_2b_ven

_SHORT_PERIOD = timedelta(days=1)  # concurrent queries for so little of one point share a transaction


class ReportMethods:
    _node: Node

    async def offered_reports(self, ven_id: str) -> list[Report]:
        """The VEN's metadata: its reports, their data points, units and sampling rates."""
        ven = await self._node.current_ven(ven_id)
        return list((await self._node.database.read(partial(_reports.load_offers, ven=ven.id))).values())

    async def request_report(
        self,
        ven_id: str,
        specifier_id: str,
        *,
        r_ids: Iterable[str] = (),
        every: timedelta | None = None,
        granularity: timedelta | None = None,
        start: datetime | None = None,
        end: datetime | None = None,
    ) -> ReportRequestRecord:
        """Ask for one of `offered_reports`, or for `METADATA`: all its data points, unless `r_ids` are given.

        With `every` it is periodic, from `start` (or now) until `end` (or cancellation), with a value each
        `granularity`; zero means on change. Without, it comes once: the present values, or a history report
        from `start`. Raises ValueError for more than the VEN offers.
        """
        check_moments(start=start, end=end)
        now, wanted = self._node.clock.now(), check_names("r_ids", r_ids)

        def work(connection: sa.Connection) -> ReportRequestRecord:
            ven = get_registered_2b_ven(connection, ven_id)
            offers = _reports.load_offers(connection, ven.id)
            if offer := offers.get(specifier_id):
                request = rules.draft_request(offer, wanted, every, granularity, (start, end), now)
            else:  # rule 308
                pace = every or timedelta(0)
                period = Period(start=start or now, duration=end - (start or now) if end else timedelta(0))
                request = rules.new_request(specifier_id, ["0"], pace, pace, period if every else None)
            try:
                rules.check_request(request, offers)
            except Rejected as error:
                raise ValueError(f"VEN {ven_id!r}: {error}") from None
            message = CreateReport(request_id=_outbox.new_request_id(), requests=(request,), ven_id=ven_id)
            _outbox.put(connection, ven.id, message)
            origin = request.report_request_id
            stored = _reports.add_request(connection, ven.id, request, offer, message.request_id, origin, now)
            return stored.record(ven_id, now)

        return await self._node.change(work)

    async def cancel_report(
        self, ven_id: str, report_request_id: str, *, report_to_follow: bool = False
    ) -> ReportRequestRecord:
        """End a request, perhaps with one last report. One that has already ended is returned as it is."""
        now = self._node.clock.now()

        def work(connection: sa.Connection) -> ReportRequestRecord:
            ven = _vens.get(connection, ven_id)
            for request in reversed(_reports.requests_of(connection, ven.id)):
                if report_request_id in (request.origin, request.report_request_id):
                    if request.record(ven_id, now).state in OPEN:
                        cancel(connection, ven, request, report_to_follow, now)
                    return request.record(ven_id, now)
            raise NotFound(f"VEN {ven_id!r} has no report request {report_request_id!r}")

        return await self._node.change(work)

    async def report_requests(self, ven_id: str) -> list[ReportRequestRecord]:
        """What has been asked of the VEN under its present registration, oldest first."""
        ven, now = await self._node.current_ven(ven_id), self._node.clock.now()
        stored = await self._node.database.read(partial(_reports.requests_of, ven=ven.id))
        latest = {request.origin or request.report_request_id: request for request in stored}
        return [request.record(ven_id, now) for request in latest.values()]

    async def readings(
        self,
        ven_id: str | None = None,
        *,
        r_id: str | None = None,
        specifier_id: str | None = None,
        start: datetime | None = None,
        end: datetime | None = None,
        limit: int = 10_000,
        cursor: str | None = None,
    ) -> Page[Reading]:
        """Those from `start` to before `end`: one data point after another, each in order of time."""
        at = position(cursor, limit, numbers=2)
        check_moments(start=start, end=end)
        ven = None if ven_id is None else (await self._node.current_ven(ven_id)).id
        given: dict[str, Any] = {"ven": ven, "r_id": r_id, "specifier_id": specifier_id}
        filters = {column: value for column, value in given.items() if value is not None}
        if not all(is_name(each) for each in (r_id, specifier_id) if each is not None):
            return Page(())  # no point has such an ID, and PostgreSQL would not take a NUL
        after = None if at is None else (at[0], at[1])
        selection, database = (
            _readings.Selection(filters, (start, end), after, limit + 1),
            self._node.database,
        )
        if ven and r_id and start and end and end - start <= _SHORT_PERIOD:
            return page(await database._short_reads.submit(_readings.select, selection), limit)
        return page((await database.read(partial(_readings.select, selections=[selection])))[0], limit)

    async def latest_readings(self, ven_id: str) -> list[Reading]:
        """The newest reading of each of the VEN's data points."""
        ven = await self._node.current_ven(ven_id)
        return await self._node.database.read(partial(_readings.latest, ven=ven.id))

    async def readings_since(self, sequence: int = 0, *, limit: int = 10_000) -> list[Reading]:
        """What any node has stored or corrected after the reading with this `sequence`, in that order.

        Nothing can turn up later behind the last one returned. So a consumer that stores that `sequence`
        together with its results loses and repeats nothing, whenever it crashes.
        """
        check_limit(limit)
        return await self._node.database.read(partial(_readings.since, sequence=sequence, limit=limit))
