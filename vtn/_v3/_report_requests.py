"""The operator's requests for a 3.x VEN's reports. Each is a report-only event that only that VEN sees."""

import math
from datetime import datetime, timedelta
from typing import Any

import sqlalchemy as sa

from ...schemas import Profile, Report, ReportRequest, v3
from ...schemas.v3._names import RESOURCE_PREFIX, fit_name, object_id
from ...schemas.v3._report_mapping import DataPoint, describe_point
from .._cluster._replica import Node
from .._model._ven_cache import StoredVen
from .._store import _documents
from ._collection import new_document, remove_document, save_document
from ._rendering import TELEMETRY, program_id_of

_USUAL_GRANULARITY = timedelta(minutes=5)


def publish_request(
    node: Node, connection: sa.Connection, ven: StoredVen, request: ReportRequest, offer: Report
) -> None:
    """Store the event that asks for what `request` does. All clients read implied intervals."""
    now, profile = node.clock.now(), ven.profile or Profile.V3_1
    step = request.granularity or _USUAL_GRANULARITY
    start, end = (request.period.start, request.period.end) if request.period else (now - step, now)
    start = datetime.fromtimestamp(
        start.timestamp() // step.total_seconds() * step.total_seconds(), start.tzinfo
    )
    if request.report_every:
        covered = max(request.report_every // step, 1)
        repeat = math.ceil((end - start) / (covered * step)) if end else -1
    else:
        end = end or now
        covered, repeat = max((end - start) // step, 1), 1
    wanted = {point.r_id for point in request.points}
    descriptors = []
    for point in (point for point in offer.points if point.r_id in wanted):
        described, _ = describe_point(
            DataPoint(point.r_id, offer.specifier_id, point.unit, point.report_type, point.reading_type),
            profile,
        )
        resources = point.source.resource_ids if point.source else ()
        descriptor = v3.ReportDescriptor(
            payload_type=described.payload_type,
            reading_type=described.reading_type,
            units=described.units,
            targets=tuple(fit_name(RESOURCE_PREFIX + name) for name in resources),
            start_interval=covered - 1,
            num_intervals=covered,
            frequency=covered,
            repeat=repeat,
        )
        descriptors.append(descriptor)
    event = v3.Event(
        program_id=program_id_of(node, TELEMETRY),
        name=request.report_request_id,
        period=v3.IntervalPeriod(start=start, duration=step),
        report_descriptors=tuple(descriptors),
    )
    columns: dict[str, Any] = {
        "ven": ven.id,
        "program_id": event.program_id,
        "read_only": True,
        "ends_at": end and max(end, now) + step,
    }
    document = new_document(
        "EVENT", event, profile, now, object_id=_event_id(request.report_request_id), **columns
    )
    save_document(node, connection, document)


def withdraw_request(node: Node, connection: sa.Connection, report_request_id: str) -> None:
    if document := _documents.find(connection, "EVENT", _event_id(report_request_id)):
        remove_document(node, connection, document)


def _event_id(report_request_id: str) -> str:
    return object_id(f"request-{report_request_id}")
