"""Report requests and readings."""

import itertools
from collections.abc import Iterable
from datetime import datetime, timedelta
from functools import partial
from typing import Any

import sqlalchemy as sa

from ...schemas import CreateReport, Period, Report
from .._cluster._intake import describe_runs, read_since
from .._cluster._replica import Node
from .._errors import NotFound, Rejected
from .._handlers import in_turns
from .._model._documents import V3_PROFILES
from .._model._reports import METADATA, OPEN
from .._model._request_ids import new_request_id
from .._model._time import to_micros
from .._model._validation import check_moments, check_names, is_name
from .._records import Page, Reading, ReadingBatch, ReadingRun, ReportRequestRecord, RequestState
from .._store import _outbox, _readings, _reports, _vens
from .._store._readings import Found
from .._v2 import _report_rules as rules
from .._v2._reports import cancel
from .._v3._report_requests import publish_request, withdraw_request
from ._paging import check_limit, page, position
from ._vens import get_registered_2b_ven

_SHORT_PERIOD = timedelta(days=1)  # concurrent queries for so little of one point share a transaction


class ReportMethods:
    _node: Node

    async def offered_reports(self, ven_id: str) -> list[Report]:
        """List the reports that a VEN offers, with their points, units and rates. Raises NotFound."""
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
        from `start`. Raises ValueError for more than the VEN offers, NotFound, and Conflict unless the VEN
        is registered in 2.0b.
        """
        check_moments(start=start, end=end)
        now, wanted = self._node.clock.now(), check_names("r_ids", r_ids)

        def work(connection: sa.Connection) -> ReportRequestRecord:
            ven = _vens.get(connection, ven_id)
            if ven.profile not in V3_PROFILES or specifier_id == METADATA:
                get_registered_2b_ven(connection, ven_id)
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
            message = CreateReport(request_id=new_request_id(), requests=(request,), ven_id=ven_id)
            origin = request.report_request_id
            stored = _reports.add_request(connection, ven.id, request, offer, message.request_id, origin, now)
            if offer and ven.profile in V3_PROFILES:
                publish_request(self._node, connection, ven, request, offer)
                _reports.set_state(connection, [stored], RequestState.ACTIVE, now)
            else:
                _outbox.put(connection, ven.id, message)
            return stored.record(ven_id, now)

        return await self._node.change(work)

    async def cancel_report(
        self, ven_id: str, report_request_id: str, *, report_to_follow: bool = False
    ) -> ReportRequestRecord:
        """End a request, perhaps with one last report. One that has already ended is returned as it is.

        Raises NotFound if there is no such VEN or request.
        """
        now = self._node.clock.now()

        def work(connection: sa.Connection) -> ReportRequestRecord:
            ven = _vens.get(connection, ven_id)
            for request in reversed(_reports.requests_of(connection, ven.id)):
                if report_request_id in (request.origin, request.report_request_id):
                    is_open = request.record(ven_id, now).state in OPEN
                    if is_open and ven.profile in V3_PROFILES:
                        withdraw_request(self._node, connection, request.report_request_id)
                        _reports.set_state(connection, [request], RequestState.CANCELLED, now)
                    elif is_open:
                        cancel(connection, ven, request, report_to_follow, now)
                    return request.record(ven_id, now)
            raise NotFound(f"VEN {ven_id!r} has no report request {report_request_id!r}")

        return await self._node.change(work)

    async def report_requests(self, ven_id: str) -> list[ReportRequestRecord]:
        """List what a VEN has been asked for under its present registration, oldest first. Raises
        NotFound.
        """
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
        """List the readings from `start` to before `end`: one data point after another, each in order of
        time.

        Raises NotFound for an unknown VEN, and ValueError for a bad time, limit or cursor.
        """
        at = position(cursor, limit, numbers=2)
        check_moments(start=start, end=end)
        ven = None if ven_id is None else (await self._node.current_ven(ven_id)).id
        given: dict[str, Any] = {"ven": ven, "r_id": r_id, "specifier_id": specifier_id}
        filters = {column: value for column, value in given.items() if value is not None}
        if not all(is_name(each) for each in (r_id, specifier_id) if each is not None):
            return Page(())  # no point has such an ID, and PostgreSQL would not take a NUL
        after = None if at is None else (at[0], at[1])
        node, selection = self._node, _readings.Selection(filters, (start, end), after, limit + 1)
        if ven and r_id and start and end and end - start <= _SHORT_PERIOD:
            found = await node.database._short_reads.submit(_readings.select, selection)
        else:
            (found,) = await node.database.read(partial(_readings.select, selections=[selection]))
        items = [
            ((stored.point, micros), reading)
            for (stored, _), run in zip(found, await describe_runs(node, found), strict=True)
            for micros, reading in zip(run.starts, run.readings(), strict=True)
        ]
        return page(items, limit)

    async def reading_runs(
        self, wanted: Iterable[tuple[str, str, datetime, datetime]]
    ) -> list[list[ReadingRun]]:
        """Return the readings of each (venID, rID, start, end), from start to before end, in one query.

        Each list has one specifier after another, each in order of time. An unknown VEN or rID has none.
        Raises ValueError for a time with no zone.
        """
        periods = {}
        found: list[list[Found]] = []
        for ven_id, r_id, start, end in wanted:
            check_moments(start=start, end=end)
            if is_name(ven_id) and is_name(r_id):  # PostgreSQL takes no NUL
                periods[len(found)] = ven_id, r_id, to_micros(start), to_micros(end)
            found.append([])
        rows = await self._node.database.read(partial(_readings.in_periods, wanted=periods), snapshot=False)
        async for row in in_turns(rows):
            whole, names = _readings.unpack(row)
            if run := whole.between(*periods[row[-1]][2:]):
                found[row[-1]].append((run, names))
        runs = iter(await describe_runs(self._node, [each for part in found for each in sorted(part)]))
        return [list(itertools.islice(runs, len(part))) for part in found]

    async def latest_readings(self, ven_id: str) -> list[Reading]:
        """Return the newest reading of each of a VEN's data points. Raises NotFound for an unknown VEN."""
        ven = await self._node.current_ven(ven_id)
        found = await self._node.database.read(partial(_readings.latest, ven=ven.id))
        return [run.readings()[0] for run in await describe_runs(self._node, found)]

    async def readings_since(self, sequence: int = 0, *, limit: int = 10_000) -> list[Reading]:
        """Return what any node has stored or corrected after the reading with this `sequence`, in that order.

        No reading is ever stored with a lower `sequence` than one that was returned. So a consumer that
        stores the last one together with its results loses and repeats nothing, whenever it crashes. Raises
        ValueError for a `limit` outside 1 to 1,000,000.
        """
        batch = await self.follow_readings(sequence, limit=limit)
        return [reading for run in batch.runs for reading in run.readings()]

    async def follow_readings(
        self,
        after: int = 0,
        *,
        limit: int = 10_000,
        shards: Iterable[int] | None = None,
        shard_count: int = 1,
    ) -> ReadingBatch:
        """Return what `readings_since` does, as runs, which cost far less than an object for each reading.

        With `shards`, it is only the readings of VENs in those of `shard_count` shards; see `hold_shards`.
        Raises ValueError for a bad `limit` or shard.
        """
        check_limit(limit)
        chosen = None if shards is None else set(shards)
        if shard_count < 1 or not all(0 <= shard < shard_count for shard in chosen or ()):
            raise ValueError(f"each shard must be from 0 to below shard_count, which is {shard_count}")
        is_all = chosen is None or len(chosen) == shard_count
        return await read_since(self._node, after, limit, None if is_all else chosen, shard_count)
