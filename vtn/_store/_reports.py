"""What each VEN offers to report, and what it has been asked for."""

import hashlib
from collections.abc import Collection
from datetime import UTC, datetime, timedelta
from typing import Any

import sqlalchemy as sa

from ...schemas import DataPoint, RegisterReport, Report, ReportRequest, encode
from .._model._reports import OPEN, StoredRequest, offers_by_specifier
from .._model._stored_forms import dump_request, load_message
from .._records import RequestState
from ._changes import Changed, log_change
from ._sql import among
from ._tables import offers, points, quantities, report_requests

_LATE_DATA = timedelta(days=90)  # how long readings are still taken under a request that has ended

_c = report_requests.c
_BY_IDS = report_requests.select().where(among(_c.report_request_id, "ids"))
# A whole fleet may register at once, and building a statement costs several times more than running it.
_OF_VEN = report_requests.select().where(_c.ven == sa.bindparam("key")).order_by(_c.id)
_ADD = report_requests.insert().returning(_c.id)
_UPDATE = report_requests.update().where(_c.id == sa.bindparam("key"))
_FORGET = report_requests.delete().where(
    _c.ven == sa.bindparam("key"), _c.state.not_in(OPEN), _c.updated_at < sa.bindparam("before")
)
_OFFERS = sa.select(offers.c.xml).where(offers.c.ven == sa.bindparam("key"))
_ADD_OFFERS = offers.insert()
_REPLACE_OFFERS = offers.update().where(offers.c.ven == sa.bindparam("key"))
_POINTS = sa.select(points.c.r_id, points.c.id).filter_by(
    ven=sa.bindparam("ven"), specifier_id=sa.bindparam("specifier_id")
)
_ADD_POINTS = points.insert()
_QUANTITY = sa.select(quantities.c.id).where(quantities.c.digest == sa.bindparam("digest"))


def load_offers(connection: sa.Connection, ven: int) -> dict[str, Report]:
    xml = connection.scalar(_OFFERS, {"key": ven})
    return {} if xml is None else offers_by_specifier(load_message(xml, RegisterReport).reports)


def save_offers(connection: sa.Connection, ven: int, message: RegisterReport) -> bool:
    """Store the metadata, and say whether it differs from the last message in any way."""
    xml, earlier = encode(message), connection.scalar(_OFFERS, {"key": ven})
    if earlier is None:
        connection.execute(_ADD_OFFERS, {"ven": ven, "xml": xml})
    elif earlier != xml:
        connection.execute(_REPLACE_OFFERS, {"key": ven, "xml": xml})
    return bool(earlier != xml)


def requests_of(connection: sa.Connection, ven: int) -> list[StoredRequest]:
    rows = connection.execute(_OF_VEN, {"key": ven})
    return [StoredRequest(**row) for row in rows.mappings()]


def requests_by_id(connection: sa.Connection, wanted: list[set[str]]) -> list[dict[str, StoredRequest]]:
    rows = connection.execute(_BY_IDS, {"ids": set().union(*wanted)}).mappings()
    found = {row["report_request_id"]: StoredRequest(**row) for row in rows}
    return [{key: found[key] for key in ids if key in found} for ids in wanted]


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
        "points": {} if offer is None else point_keys(connection, ven, offer),
        "xml": dump_request(request),
        "updated_at": now,
    }
    key = connection.execute(_ADD, row).scalar_one()
    return StoredRequest(id=key, **row)


def set_state(
    connection: sa.Connection,
    requests: Collection[StoredRequest],
    state: RequestState,
    now: datetime,
    reason: str | None = None,
) -> None:
    if requests:
        values = {"state": state, "reason": reason and reason[:500], "updated_at": now}
        connection.execute(_UPDATE, [{"key": request.id, **values} for request in requests])
    log_change(
        connection, Changed.VEN, {each.ven for each in requests if each.is_steady}
    )  # nodes cache those
    for request in requests:
        request.state, request.reason, request.updated_at = state, reason, now


def forget_old_requests(connection: sa.Connection, ven: int, now: datetime) -> None:
    connection.execute(_FORGET, {"key": ven, "before": now - _LATE_DATA})


def point_keys(connection: sa.Connection, ven: int, offer: Report) -> dict[str, list[int]]:
    """Return the point and the quantity of each of an offer's rIDs, and add those that are new."""
    owner = {"ven": ven, "specifier_id": offer.specifier_id}
    keys = {row.r_id: row.id for row in connection.execute(_POINTS, owner)}
    if missing := [point.r_id for point in offer.points if point.r_id not in keys]:
        connection.execute(_ADD_POINTS, [{**owner, "r_id": r_id} for r_id in missing])
        keys = {row.r_id: row.id for row in connection.execute(_POINTS, owner)}
    meanings = {point.r_id: _meaning(point) for point in offer.points}
    quantity_keys = {xml: _quantity_key(connection, xml) for xml in set(meanings.values())}
    return {r_id: [keys[r_id], quantity_keys[xml]] for r_id, xml in meanings.items()}


def _meaning(point: DataPoint) -> bytes:
    bare = DataPoint(r_id="", unit=point.unit, report_type=point.report_type, reading_type=point.reading_type)
    report = Report(points=(bare,), specifier_id="", created_at=datetime.fromtimestamp(0, UTC))
    return encode(RegisterReport(reports=(report,)))


def _quantity_key(connection: sa.Connection, xml: bytes) -> int:
    digest = hashlib.sha256(xml).hexdigest()
    key: int | None = connection.scalar(_QUANTITY, {"digest": digest})
    if key is None:
        adding = quantities.insert().returning(quantities.c.id)
        key = connection.execute(adding, {"digest": digest, "xml": xml}).scalar_one()
    return key
