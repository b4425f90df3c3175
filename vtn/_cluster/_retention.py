"""Deletes old readings in small transactions, so that VENs' writes get their turns in between."""

import itertools
from datetime import datetime, timedelta
from functools import partial

import sqlalchemy as sa

from .._errors import DatabaseUnavailable
from .._handlers import log
from .._store._tables import counters, points, readings, to_micros
from ._leases import Leases
from ._replica import Node

_EVERY = timedelta(hours=1)
_GRACE = timedelta(minutes=5)  # for followers of `readings_since` to see a late reading before it goes
_POINTS_AT_ONCE = 200
_READINGS_AT_ONCE = 5000

_NEWEST = sa.select(counters.c.value).filter_by(name="readings")
_DELETE = readings.delete().where(
    readings.c.point == sa.bindparam("key"),
    readings.c.start <= sa.bindparam("last"),
    readings.c.sequence <= sa.bindparam("newest"),
)


async def expire_readings(node: Node, leases: Leases, keep: timedelta) -> None:
    clock = node.clock
    started_at, started = clock.now(), clock.monotonic()
    while True:
        try:
            newest = await node.database.read(lambda connection: connection.execute(_NEWEST).scalar_one())
            await clock.sleep(_GRACE)
            if await leases.hold("vtn.retention"):
                # A clock that jumps ahead must not delete what is still young.
                cutoff = min(clock.now(), started_at + timedelta(seconds=clock.monotonic() - started)) - keep
                if count := await _delete_before(node, cutoff, newest):
                    log.info("deleted %d readings from before %s", count, cutoff, extra={"readings": count})
        except DatabaseUnavailable as fault:
            log.warning("old readings stay for another hour: %s", fault)
        except Exception:
            log.exception("old readings stay for another hour")
        await clock.sleep(_EVERY - _GRACE)


async def _delete_before(node: Node, cutoff: datetime, newest: int) -> int:
    database, after, count = node.database, 0, 0
    while keys := await database.read(partial(_points, after=after)):
        while old := await database.read(partial(_old, keys=keys, cutoff=cutoff, newest=newest)):
            ranges = [
                {"key": key, "last": max(start for _, start in run), "newest": newest}
                for key, run in itertools.groupby(old, lambda position: position[0])
            ]
            await database.write(partial(_delete, ranges=ranges))
            count += len(old)
        after = keys[-1]
    return count


def _points(connection: sa.Connection, after: int) -> list[int]:
    query = sa.select(points.c.id).where(points.c.id > after).order_by(points.c.id)
    return list(connection.scalars(query.limit(_POINTS_AT_ONCE)))


def _old(connection: sa.Connection, keys: list[int], cutoff: datetime, newest: int) -> list[tuple[int, int]]:
    position = (readings.c.point, readings.c.start)
    query = sa.select(*position).where(
        readings.c.point.in_(keys),
        readings.c.start < to_micros(cutoff),
        readings.c.sequence + 0 <= newest,  # the sum keeps planners off the index on sequence
    )
    rows = connection.execute(query.order_by(*position).limit(_READINGS_AT_ONCE))
    return [(point, start) for point, start in rows]


def _delete(connection: sa.Connection, ranges: list[dict[str, int]]) -> None:
    connection.execute(_DELETE, ranges)
