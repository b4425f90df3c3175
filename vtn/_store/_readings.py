"""Readings. This is the hot path for writes, so rows go to the driver as plain tuples."""

import functools
import json
from collections.abc import Iterable, Sequence
from datetime import datetime, timedelta
from typing import Any

import sqlalchemy as sa

from ...schemas import ControlState, DataPoint, LoadControlState, RegisterReport, ResourceStatus
from .._protocol._reports import Sample
from .._records import Reading
from ._changes import take_numbers
from ._tables import Row, from_micros, points, quantities, readings, to_micros, vens
from ._vens import chunks
from ._xml import load_message

Position = tuple[int, int]  # point, start
Values = tuple[int, int | None, float | None, str | None, str | None]

_MICROSECOND = timedelta(microseconds=1)
_VALUES = ("quantity", "duration", "value", "quality", "details")
_SELECT = sa.select(readings, points.c.r_id, points.c.specifier_id, vens.c.ven_id).select_from(
    readings.join(points, points.c.id == readings.c.point).join(vens, vens.c.id == points.c.ven)
)


@functools.cache
def _upsert(dialect: str) -> str:
    """A later value replaces an earlier one (rule 346), and a repeat changes nothing."""
    columns = ("sequence", "point", "start", *_VALUES)
    marks = ["?" if dialect == "sqlite" else f"${number + 1}" for number in range(len(columns))]
    differs = "IS NOT" if dialect == "sqlite" else "IS DISTINCT FROM"
    return (
        f"INSERT INTO readings ({', '.join(columns)}) VALUES ({', '.join(marks)}) "
        "ON CONFLICT (point, start) DO UPDATE SET "
        + ", ".join(f"{name} = excluded.{name}" for name in ("sequence", *_VALUES))
        + " WHERE "
        + " OR ".join(f"readings.{name} {differs} excluded.{name}" for name in _VALUES)
    )


def rows_of(samples: Iterable[Sample], keys: dict[str, list[int]]) -> dict[Position, Values]:
    rows = {}
    for r_id, start, duration, value, quality, details in samples:
        point, quantity = keys[r_id]
        micros = None if duration is None else duration // _MICROSECOND
        rows[point, to_micros(start)] = (
            quantity,
            micros,
            value,
            quality,
            json.dumps(details) if details else None,
        )
    return rows


def store(connection: sa.Connection, batches: Sequence[dict[Position, Values]]) -> list[range]:
    """Store each batch, and return the sequence numbers that its new or changed readings are among."""
    total = sum(map(len, batches))
    number = take_numbers(connection, "readings", total).start if total else 0
    rows, spans = [], []
    for batch in batches:
        spans.append(range(number, number + len(batch)))
        rows += [(n, *position, *values) for n, (position, values) in enumerate(batch.items(), number)]
        number += len(batch)
    if rows:
        connection.exec_driver_sql(_upsert(connection.dialect.name), rows)
    return spans


def since(connection: sa.Connection, sequence: int, limit: int) -> list[Reading]:
    query = _SELECT.where(readings.c.sequence > sequence).order_by(readings.c.sequence).limit(limit)
    return _readings(connection, connection.execute(query).all())


def select(
    connection: sa.Connection,
    filters: dict[str, Any],
    period: tuple[datetime | None, datetime | None],
    after: Position | None,
    limit: int,
) -> list[tuple[Position, Reading]]:
    """Point by point, each in order of time. `filters` are on columns of `points`."""
    query = _SELECT.order_by(readings.c.point, readings.c.start)
    if period[0] is not None:
        query = query.where(readings.c.start >= to_micros(period[0]))
    if period[1] is not None:
        query = query.where(readings.c.start < to_micros(period[1]))
    first = 0 if after is None else after[0]
    wanted = sa.select(points.c.id).filter_by(**filters).where(points.c.id >= first).order_by(points.c.id)
    rows: list[Row] = []
    while keys := connection.scalars(wanted.where(points.c.id >= first).limit(200)).all():
        for key in keys:  # one range of the primary key at a time, which no planner can get wrong
            part = query.where(readings.c.point == key)
            if after is not None and key == after[0]:
                part = part.where(readings.c.start > after[1])
            rows += connection.execute(part.limit(limit - len(rows)))
            if len(rows) == limit:
                break
        if len(rows) == limit:
            break
        first = keys[-1] + 1
    return list(zip(((row.point, row.start) for row in rows), _readings(connection, rows), strict=True))


def latest(connection: sa.Connection, ven: int) -> list[Reading]:
    keys = connection.scalars(sa.select(points.c.id).filter_by(ven=ven).order_by(points.c.id)).all()
    newest = _SELECT.order_by(readings.c.start.desc()).limit(1)
    rows = [row for key in keys for row in connection.execute(newest.where(readings.c.point == key))]
    return _readings(connection, rows)


def _readings(connection: sa.Connection, rows: Sequence[Row]) -> list[Reading]:
    meanings = {
        row.id: _meaning(row.xml)
        for chunk in chunks({row.quantity for row in rows})
        for row in connection.execute(quantities.select().where(quantities.c.id.in_(chunk)))
    }
    found = []
    for _, start, sequence, quantity, duration, value, quality, text, r_id, specifier_id, ven_id in rows:
        meaning, details = meanings[quantity], json.loads(text) if text else {}
        reading = Reading(
            ven_id=ven_id,
            specifier_id=specifier_id,
            r_id=r_id,
            start=from_micros(start),
            duration=None if duration is None else duration * _MICROSECOND,
            value=value,
            unit=meaning.unit,
            report_type=meaning.report_type,
            reading_type=meaning.reading_type,
            quality=quality,
            status=_status(details["status"]) if "status" in details else None,
            confidence=details.get("confidence"),
            accuracy=details.get("accuracy"),
            feed=details.get("feed"),
            sequence=sequence,
        )
        found.append(reading)
    return found


@functools.lru_cache(maxsize=256)
def _meaning(xml: bytes) -> DataPoint:
    return load_message(xml, RegisterReport).reports[0].points[0]


def _status(stored: dict[str, Any]) -> ResourceStatus:
    controls = {
        name: ControlState(**state) for name, state in (stored["load_control"] or {}).items() if state
    }
    return ResourceStatus(
        online=stored["online"],
        manual_override=stored["manual_override"],
        load_control=LoadControlState(**controls) or None,
    )
