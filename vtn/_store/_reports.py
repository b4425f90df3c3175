"""What each VEN offers to report, and what it has been asked for."""

import hashlib
from collections.abc import Collection
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Any

import sqlalchemy as sa

from ...schemas import DataPoint, RegisterReport, Report, ReportRequest, encode
from .._protocol._reports import has_ended, offered
from .._records import ReportRequestRecord, RequestState
from ._engines import upsert
from ._tables import offers, points, quantities, report_requests
from ._vens import chunks
from ._xml import dump_request, load_message, load_request

OPEN = (RequestState.REQUESTED, RequestState.ACTIVE)
_LATE_DATA = timedelta(days=90)  # how long readings are still taken under a request that has ended

_c = report_requests.c
_BY_IDS = report_requests.select().where(_c.report_request_id.in_(sa.bindparam("ids", expanding=True)))


@dataclass(slots=True, kw_only=True)
class StoredRequest:
    id: int
    ven: int
    report_request_id: str
    origin: str | None
    message_id: str
    state: str
    reason: str | None
    specifier_id: str
    once: bool
    points: dict[str, list[int]]
    xml: bytes
    updated_at: datetime

    @property
    def request(self) -> ReportRequest:
        return load_request(self.xml)

    def record(self, ven_id: str, now: datetime) -> ReportRequestRecord:
        request = self.request
        over = self.state == RequestState.ACTIVE and has_ended(request, now)
        return ReportRequestRecord(
            ven_id=ven_id,
            report_request_id=self.origin or self.report_request_id,
            request=request,
            state=RequestState.COMPLETED if over else RequestState(self.state),
            reason=self.reason,
            automatic=self.origin is None,
        )


def load_offers(connection: sa.Connection, ven: int) -> dict[str, Report]:
    xml = connection.scalar(sa.select(offers.c.xml).filter_by(ven=ven))
    return {} if xml is None else offered(load_message(xml, RegisterReport).reports)


def save_offers(connection: sa.Connection, ven: int, message: RegisterReport) -> bool:
    """Store the metadata, and say whether it differs from the last message in any way."""
    xml = encode(message)
    statement = upsert(connection, offers).values(ven=ven, xml=xml)
    replacing = statement.on_conflict_do_update(
        index_elements=["ven"], set_={"xml": xml}, where=offers.c.xml != xml
    )
    return connection.execute(replacing.returning(offers.c.ven)).first() is not None


def requests_of(connection: sa.Connection, ven: int) -> list[StoredRequest]:
    rows = connection.execute(report_requests.select().filter_by(ven=ven).order_by(_c.id))
    return [StoredRequest(**row) for row in rows.mappings()]


def requests_by_id(connection: sa.Connection, ids: Collection[str]) -> dict[str, StoredRequest]:
    rows = (row for chunk in chunks(ids) for row in connection.execute(_BY_IDS, {"ids": chunk}).mappings())
    return {row["report_request_id"]: StoredRequest(**row) for row in rows}


def add_request(
    connection: sa.Connection,
    ven: int,
    request: ReportRequest,
    offer: Report | None,
    message_id: str,
    origin: str | None,
    now: datetime,
) -> StoredRequest:
    row: dict[str, Any] = {
        "ven": ven,
        "report_request_id": request.report_request_id,
        "origin": origin,
        "message_id": message_id,
        "state": RequestState.REQUESTED,
        "reason": None,
        "specifier_id": request.specifier_id,
        "once": not request.report_every,
        "points": {} if offer is None else _point_keys(connection, ven, offer),
        "xml": dump_request(request),
        "updated_at": now,
    }
    key = connection.execute(report_requests.insert().returning(_c.id), row).scalar_one()
    return StoredRequest(id=key, **row)


def set_state(
    connection: sa.Connection,
    requests: Collection[StoredRequest],
    state: RequestState,
    now: datetime,
    reason: str | None = None,
) -> None:
    for chunk in chunks(request.id for request in requests):
        values = {"state": state, "reason": reason and reason[:500], "updated_at": now}
        connection.execute(report_requests.update().where(_c.id.in_(chunk)), values)
    for request in requests:
        request.state, request.reason, request.updated_at = state, reason, now


def forget_old_requests(connection: sa.Connection, ven: int, now: datetime) -> None:
    old = (_c.ven == ven) & _c.state.not_in(OPEN) & (_c.updated_at < now - _LATE_DATA)
    connection.execute(report_requests.delete().where(old))


def _point_keys(connection: sa.Connection, ven: int, offer: Report) -> dict[str, list[int]]:
    query = sa.select(points.c.r_id, points.c.id).filter_by(ven=ven, specifier_id=offer.specifier_id)
    keys = {row.r_id: row.id for row in connection.execute(query)}
    if missing := [point.r_id for point in offer.points if point.r_id not in keys]:
        rows = [{"ven": ven, "specifier_id": offer.specifier_id, "r_id": r_id} for r_id in missing]
        connection.execute(points.insert(), rows)
        keys = {row.r_id: row.id for row in connection.execute(query)}
    meanings = {point.r_id: _meaning(point) for point in offer.points}
    quantity_keys = {xml: _quantity_key(connection, xml) for xml in set(meanings.values())}
    return {r_id: [keys[r_id], quantity_keys[xml]] for r_id, xml in meanings.items()}


def _meaning(point: DataPoint) -> bytes:
    bare = DataPoint(r_id="", unit=point.unit, report_type=point.report_type, reading_type=point.reading_type)
    report = Report(points=(bare,), specifier_id="", created_at=datetime.fromtimestamp(0, UTC))
    return encode(RegisterReport(reports=(report,)))


def _quantity_key(connection: sa.Connection, xml: bytes) -> int:
    digest = hashlib.sha256(xml).hexdigest()
    key: int | None = connection.scalar(sa.select(quantities.c.id).filter_by(digest=digest))
    if key is None:
        adding = quantities.insert().returning(quantities.c.id)
        key = connection.execute(adding, {"digest": digest, "xml": xml}).scalar_one()
    return key
