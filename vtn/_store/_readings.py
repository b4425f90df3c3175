"""Readings. This is the hot path for writes, so rows go to the driver as plain tuples."""

import functools
import itertools
import json
from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime, timedelta
from typing import Any, NamedTuple

import sqlalchemy as sa

from ...schemas import ControlState, DataPoint, LoadControlState, RegisterReport, ResourceStatus
from .._model._reports import Sample
from .._model._stored_forms import load_message
from .._records import Reading
from ._changes import take_numbers
from ._tables import Row, from_micros, points, quantities, readings, to_micros, vens
from ._vens import chunks

Position = tuple[int, int]  # point, start
Values = tuple[int, int | None, float | None, str | None, str | None]

_MICROSECOND = timedelta(microseconds=1)
_VALUES = ("quantity", "duration", "value", "quality", "details")
_COLUMNS = ("point", "start", "sequence", *_VALUES)
# Python's sqlite3 gives up the interpreter for each statement that it runs, and then queues to get it back.
_ROWS_PER_STATEMENT = (1024, 256, 64, 16, 4, 1)
_POINTS_AT_A_TIME = 200
_EARLIEST, _LATEST = -(2**63), 2**63 - 1

_c = readings.c
_SELECT = sa.select(
    *(_c[name] for name in _COLUMNS), points.c.r_id, points.c.specifier_id, vens.c.ven_id
).select_from(readings.join(points, points.c.id == _c.point).join(vens, vens.c.id == points.c.ven))
_LIMIT = sa.bindparam("limit", type_=sa.Integer)
_SINCE = _SELECT.where(_c.sequence > sa.bindparam("after")).order_by(_c.sequence).limit(_LIMIT)
_OF_POINT = _SELECT.where(_c.point == sa.bindparam("key"))
_RANGE = (
    _OF_POINT.where(_c.start >= sa.bindparam("first"), _c.start < sa.bindparam("end"))
    .order_by(_c.start)
    .limit(_LIMIT)
)
_NEWEST = _OF_POINT.order_by(_c.start.desc()).limit(1)
_KEPT = sa.select(_c.sequence).where(_c.sequence >= sa.bindparam("first"))
_QUANTITIES = quantities.select().where(quantities.c.id.in_(sa.bindparam("keys", expanding=True)))


class Batch(NamedTuple):
    """The readings of one message, and for each point its rID, specifier and venID."""

    rows: dict[Position, Values]
    names: dict[int, tuple[str, str, str]]

    def add(
        self, samples: Iterable[Sample], keys: dict[str, list[int]], specifier_id: str, ven_id: str
    ) -> None:
        rows, names = self
        for r_id, start, duration, value, quality, details in samples:
            point, quantity = keys[r_id]
            names[point] = r_id, specifier_id, ven_id
            micros = None if duration is None else duration // _MICROSECOND
            rows[point, to_micros(start)] = (
                quantity,
                micros,
                value,
                quality,
                json.dumps(details) if details else None,
            )


class Selection(NamedTuple):
    filters: dict[str, Any]
    """On columns of `points`."""
    period: tuple[datetime | None, datetime | None]
    after: Position | None
    limit: int


@functools.cache
def _upsert(dialect: str, rows: int) -> str:
    """A later value replaces an earlier one (rule 346), and a repeat changes nothing."""
    marks = ", ".join("?" if dialect == "sqlite" else f"${number + 1}" for number in range(len(_COLUMNS)))
    differs = "IS NOT" if dialect == "sqlite" else "IS DISTINCT FROM"
    return (
        f"INSERT INTO readings ({', '.join(_COLUMNS)}) VALUES {', '.join([f'({marks})'] * rows)} "
        "ON CONFLICT (point, start) DO UPDATE SET "
        + ", ".join(f"{name} = excluded.{name}" for name in ("sequence", *_VALUES))
        + " WHERE "
        + " OR ".join(f"readings.{name} {differs} excluded.{name}" for name in _VALUES)
    )


def store(connection: sa.Connection, batches: Sequence[Batch], *, announce: bool) -> list[list[Reading]]:
    """Store the batches. With `announce`, return the readings of each that are new or changed."""
    total = sum(len(batch.rows) for batch in batches)
    if not total:
        return [[] for _ in batches]
    first = take_numbers(connection, "readings", total).start
    numbers = itertools.count(first)
    parts = [
        [(*position, next(numbers), *values) for position, values in batch.rows.items()] for batch in batches
    ]
    rows = list(itertools.chain.from_iterable(parts))
    all_are_news = _write(connection, rows)
    if not announce:
        return [[] for _ in batches]
    kept = range(first, first + total) if all_are_news else set(connection.scalars(_KEPT, {"first": first}))
    meanings = _meanings(connection, rows)
    return [
        _readings([row + batch.names[row[0]] for row in part if row[2] in kept], meanings)
        for batch, part in zip(batches, parts, strict=True)
    ]


def _write(connection: sa.Connection, rows: list[tuple[Any, ...]]) -> bool:
    """Upsert, and say whether each row is sure to be stored under its own sequence number."""
    dialect = connection.dialect.name
    if dialect != "sqlite":
        connection.exec_driver_sql(_upsert(dialect, 1), rows)
        return False
    done = changed = 0
    for size in _ROWS_PER_STATEMENT:
        starts = range(done, len(rows) - size + 1, size)
        if groups := [tuple(itertools.chain.from_iterable(rows[at : at + size])) for at in starts]:
            changed += connection.exec_driver_sql(_upsert(dialect, size), groups).rowcount
            done += size * len(groups)
    return changed == len(rows) == len({row[:2] for row in rows})


def since(connection: sa.Connection, sequence: int, limit: int) -> list[Reading]:
    rows = connection.execute(_SINCE, {"after": sequence, "limit": limit}).all()
    return _readings(rows, _meanings(connection, rows))


def select(connection: sa.Connection, selections: list[Selection]) -> list[list[tuple[Position, Reading]]]:
    """For each selection: point by point, each in order of time."""
    found = [_select_rows(connection, *selection) for selection in selections]
    meanings = _meanings(connection, itertools.chain.from_iterable(found))
    return [list(zip([row[:2] for row in rows], _readings(rows, meanings), strict=True)) for rows in found]


def _select_rows(
    connection: sa.Connection,
    filters: dict[str, Any],
    period: tuple[datetime | None, datetime | None],
    after: Position | None,
    limit: int,
) -> list[Row]:
    start = _EARLIEST if period[0] is None else to_micros(period[0])
    end = _LATEST if period[1] is None else to_micros(period[1])
    rows: list[Row] = []
    for key in _point_keys(connection, filters, 0 if after is None else after[0]):
        # One range of the primary key at a time, which no planner can get wrong.
        first = max(start, after[1] + 1) if after is not None and key == after[0] else start
        rows += connection.execute(
            _RANGE, {"key": key, "first": first, "end": end, "limit": limit - len(rows)}
        ).all()
        if len(rows) == limit:
            break
    return rows


def _point_keys(connection: sa.Connection, filters: dict[str, Any], first: int) -> Iterator[int]:
    while True:
        keys = connection.scalars(_points_by(*filters), {**filters, "first": first}).all()
        yield from keys
        if len(keys) < _POINTS_AT_A_TIME:
            return
        first = keys[-1] + 1


@functools.cache
def _points_by(*columns: str) -> "sa.Select[Any]":
    conditions = (points.c[name] == sa.bindparam(name) for name in columns)
    query = sa.select(points.c.id).where(*conditions, points.c.id >= sa.bindparam("first"))
    return query.order_by(points.c.id).limit(_POINTS_AT_A_TIME)


def latest(connection: sa.Connection, ven: int) -> list[Reading]:
    keys = _point_keys(connection, {"ven": ven}, 0)
    rows = [row for key in keys for row in connection.execute(_NEWEST, {"key": key})]
    return _readings(rows, _meanings(connection, rows))


def _meanings(connection: sa.Connection, rows: Iterable[Sequence[Any]]) -> dict[int, DataPoint]:
    return {
        row.id: _meaning(row.xml)
        for chunk in chunks({row[3] for row in rows})
        for row in connection.execute(_QUANTITIES, {"keys": chunk})
    }


class _Draft(Reading):
    """A Reading that can still be assigned to. A frozen class's constructor takes four times as long."""

    __slots__ = ()
    __setattr__ = object.__setattr__
    __delattr__ = object.__delattr__


# A fleet's meters keep the same times.
_moment = functools.lru_cache(maxsize=4096)(from_micros)
_duration = functools.lru_cache(maxsize=64)(lambda micros: None if micros is None else micros * _MICROSECOND)


def _readings(rows: Iterable[Sequence[Any]], meanings: dict[int, DataPoint]) -> list[Reading]:
    found = []
    for _, start, sequence, quantity, duration, value, quality, text, r_id, specifier_id, ven_id in rows:
        meaning, details = meanings[quantity], json.loads(text) if text else {}
        new: Any = object.__new__(_Draft)
        new.ven_id, new.specifier_id, new.r_id = ven_id, specifier_id, r_id
        new.start, new.duration, new.sequence = _moment(start), _duration(duration), sequence
        new.value, new.quality = value, quality
        new.unit, new.report_type, new.reading_type = meaning.unit, meaning.report_type, meaning.reading_type
        new.status = _status(details["status"]) if "status" in details else None
        new.confidence, new.accuracy = details.get("confidence"), details.get("accuracy")
        new.feed = details.get("feed")
        new.__class__ = Reading
        found.append(new)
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
