"""A 3.x VEN's data points. It offers none in advance, so they are learnt from the reports that come."""

from collections.abc import Collection
from dataclasses import replace
from datetime import datetime

import sqlalchemy as sa

from ... import schemas
from ...schemas import EncodeError, RegisterReport, ReportName, ReportType
from ...schemas.v3._report_mapping import DataPoint
from ...transport import Refusal
from .._cluster._replica import Node
from .._handlers import log
from .._model._reports import METADATA
from .._model._validation import is_name
from .._model._ven_cache import CachedVen
from .._store import _reports

_MOST_POINTS = 5000

PointKeys = dict[DataPoint, list[int] | None]
"""Each point's keys in the store of readings. None marks one that cannot be stored."""


class KnownPoints:
    def __init__(self, node: Node) -> None:
        self._node = node
        self._by_ven: dict[int, tuple[str | None, PointKeys]] = {}

    async def find_keys(self, ven: CachedVen, points: Collection[DataPoint]) -> PointKeys:
        """Return the keys of the VEN's points, after storing those that are new. Raises Refusal."""
        registration_id, known = self._by_ven.get(ven.id) or (None, {})
        if registration_id != ven.registration_id:  # a new registration has wiped the offers
            known = {}
        if new := [point for point in points if point not in known]:
            now = self._node.clock.now()
            known = (
                known
                if len(known) < _MOST_POINTS
                else {point: known[point] for point in points if point in known}
            )
            known = known | await self._node.database.write(
                lambda connection: _learn_points(connection, ven, new, now)
            )
            self._by_ven[ven.id] = ven.registration_id, known
        return known


def _learn_points(
    connection: sa.Connection, ven: CachedVen, points: list[DataPoint], now: datetime
) -> PointKeys:
    """Add the points to what the VEN offers, where the operator looks for a site's meter."""
    offers = _reports.load_offers(connection, ven.id)
    keys: PointKeys = dict.fromkeys(points)
    if len(points) + sum(len(offer.points) for offer in offers.values()) > 2 * _MOST_POINTS:
        raise Refusal(400, f"a VEN may report at most {_MOST_POINTS} series of values")
    for point in points:
        if offer := _describe_offer(point, now):
            keys[point] = _reports.point_keys(connection, ven.id, offer)[point.r_id]
            earlier = offers.get(point.specifier_id, offer)
            others = (each for each in earlier.points if each.r_id != point.r_id)
            offers[point.specifier_id] = replace(earlier, points=(*others, *offer.points))
        else:
            log.warning(
                "VEN %r reports %.100r, whose name, type or unit cannot be stored", ven.ven_id, point.r_id
            )
    _reports.save_offers(connection, ven.id, RegisterReport(reports=tuple(offers.values())))
    return keys


def _describe_offer(point: DataPoint, now: datetime) -> schemas.Report | None:
    if not (is_name(point.r_id) and is_name(point.specifier_id)) or point.specifier_id == METADATA:
        return None
    is_status = point.report_type == ReportType.RESOURCE_STATUS
    described = schemas.DataPoint(
        r_id=point.r_id,
        unit=point.unit,
        report_type=point.report_type,
        reading_type=point.reading_type,
        source=schemas.Target(resource_ids=(point.resource_name,)) if point.resource_name else None,
    )
    offer = schemas.Report(
        name=ReportName.METADATA_TELEMETRY_STATUS if is_status else ReportName.METADATA_TELEMETRY_USAGE,
        specifier_id=point.specifier_id,
        points=(described,),
        created_at=now,
    )
    try:
        schemas.decode(schemas.encode(RegisterReport(reports=(offer,))))
    except (EncodeError, schemas.DecodeError):
        return None
    return offer
