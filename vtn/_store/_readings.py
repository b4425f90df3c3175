"""Looking readings up: by point and time, or in the order of storing."""

import functools
import itertools
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from datetime import datetime
from functools import partial
from typing import Any, NamedTuple

import sqlalchemy as sa

from ...schemas import DataPoint, RegisterReport
from .._model._runs import Run, end_of_day
from .._model._stored_forms import load_message
from .._model._time import to_micros
from ._sql import Lookup, among
from ._tables import Row, points, quantities, readings, vens

Position = tuple[int, int]  # point, start

_POINTS_AT_A_TIME = 200
_USUAL_RUN = 12  # a first guess at how many readings a row holds
_EARLIEST, _LATEST = -(2**62), 2**62

_c = readings.c
_NAMES = (points.c.ven, vens.c.ven_id, points.c.specifier_id, points.c.r_id)
_SELECT = sa.select(readings, *_NAMES).select_from(
    readings.join(points, points.c.id == _c.point).join(vens, vens.c.id == points.c.ven)
)
_LIMIT = sa.bindparam("limit", type_=sa.Integer)
_SINCE = (
    _SELECT.where(_c.sequence > sa.bindparam("after"), _c.sequence <= sa.bindparam("final"))
    .order_by(_c.sequence)
    .limit(_LIMIT)
)
_SINCE_IN_SHARDS = _SINCE.where(
    among(points.c.ven % sa.bindparam("shard_count", type_=sa.BigInteger), "shards")
)
_OF_POINT = _SELECT.where(_c.point == sa.bindparam("key"))
_RANGE = (
    _OF_POINT.where(
        _c.last_start > sa.bindparam("after"),
        _c.last_start < sa.bindparam("midnight"),
        _c.first_start < sa.bindparam("end"),
    )
    .order_by(_c.last_start)
    .limit(_LIMIT)
)
_NEWEST = _OF_POINT.order_by(_c.last_start.desc()).limit(1)
_IN_PERIODS = Lookup(
    [*_c, *_NAMES, sa.column("number")],
    {"number": "integer", "wanted_ven": "text", "wanted_r_id": "text"}
    | dict.fromkeys(("period_start", "period_end", "midnight"), "bigint"),
    {
        "vens": "ven_id = wanted_ven",
        "points": "ven = vens.id AND r_id = wanted_r_id",
        "readings": "point = points.id AND last_start >= period_start AND last_start < midnight "
        "AND first_start < period_end",
    },
)
_QUANTITIES = quantities.select().where(among(quantities.c.id, "keys"))


class PointNames(NamedTuple):
    ven: int
    ven_id: str
    specifier_id: str
    r_id: str


Found = tuple[Run, PointNames]


class Selection(NamedTuple):
    filters: dict[str, Any]
    """On columns of `points`."""
    period: tuple[datetime | None, datetime | None]
    after: Position | None
    limit: int


def since(
    connection: sa.Connection,
    after: int,
    final: int,
    limit: int,
    shards: Collection[int] | None = None,
    shard_count: int = 1,
) -> list[Found]:
    """Return up to `limit` readings whose numbers are above `after` and at most `final`, in that order."""

    def rest_of(run: Run) -> Run:
        return run.piece(max(after + 1 - run.first_sequence, 0), run.size)

    parameters: dict[str, Any] = {"after": after, "final": final}
    if shards is not None:
        parameters |= {"shards": shards, "shard_count": shard_count}
    query = _SINCE if shards is None else _SINCE_IN_SHARDS
    return _take(connection, query, parameters, "sequence", rest_of, limit)


def select(connection: sa.Connection, selections: list[Selection]) -> list[list[Found]]:
    """Return the readings of each selection: point by point, each in order of time."""
    return [_select(connection, *selection) for selection in selections]


def in_periods(connection: sa.Connection, wanted: Mapping[int, tuple[str, str, int, int]]) -> Sequence[Row]:
    """Return the rows that overlap each (venID, rID, start, end), for `unpack`. Each ends with its key."""
    keys = [(number, *each, end_of_day(each[3])) for number, each in wanted.items()]
    return _IN_PERIODS.rows(connection, keys)


def latest(connection: sa.Connection, ven: int) -> list[Found]:
    rows = (
        row
        for key in _point_keys(connection, {"ven": ven}, 0)
        for row in connection.execute(_NEWEST, {"key": key})
    )
    return [(run.piece(run.size - 1, run.size), names) for run, names in map(unpack, rows)]


def point_keys_after(connection: sa.Connection, after: int, limit: int) -> list[int]:
    return list(itertools.islice(_point_keys(connection, {}, after + 1), limit))


def load_quantities(connection: sa.Connection, wanted: list[set[int]]) -> list[dict[int, DataPoint]]:
    rows = connection.execute(_QUANTITIES, {"keys": set().union(*wanted)})
    return [{row.id: load_message(row.xml, RegisterReport).reports[0].points[0] for row in rows}] * len(
        wanted
    )


def unpack(row: Row) -> Found:
    return Run(*row[:11]), PointNames(*row[11:15])


def _select(
    connection: sa.Connection,
    filters: dict[str, Any],
    period: tuple[datetime | None, datetime | None],
    after: Position | None,
    limit: int,
) -> list[Found]:
    start = _EARLIEST if period[0] is None else to_micros(period[0])
    end = _LATEST if period[1] is None else to_micros(period[1])
    found: list[Found] = []
    for key in _point_keys(connection, filters, 0 if after is None else after[0]):
        # One range of the primary key at a time, which no planner can get wrong.
        first = max(start, after[1] + 1) if after is not None and key == after[0] else start
        parameters = {"key": key, "after": first - 1, "end": end, "midnight": end_of_day(end)}
        trim = partial(Run.between, start=first, end=end)
        found += (of_point := _take(connection, _RANGE, parameters, "last_start", trim, limit))
        if not (limit := limit - sum(run.size for run, _ in of_point)):
            break
    return found


def _take(
    connection: sa.Connection,
    query: "sa.Select[Any]",
    parameters: dict[str, Any],
    order: str,
    trim: Callable[[Run], Run | None],
    limit: int,
) -> list[Found]:
    """Page through `query`, which is ordered by that column, until its trimmed runs hold `limit` readings."""
    found: list[Found] = []
    missing, per_row = limit, _USUAL_RUN
    while True:
        page_size = missing // per_row + 2
        rows = connection.execute(query, parameters | {"limit": page_size}).all()
        for whole, names in map(unpack, rows):
            if run := trim(whole):
                found.append((run.piece(0, min(run.size, missing)), names))
                if (missing := missing - run.size) <= 0:
                    return found
        if len(rows) < page_size:
            return found
        parameters = parameters | {"after": getattr(rows[-1], order)}
        per_row = max((limit - missing) // max(len(found), 1), 1)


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
