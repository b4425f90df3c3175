"""Readings' sequence numbers, and how far a follower may safely read.

SQLite has one writer, so numbers from a counter become visible in order. On PostgreSQL several writers draw
from the sequence `reading_numbers` and commit in any order. A follower that read number 8 while 7 was still
uncommitted would never see 7. So before a transaction draws, it announces the sequence's present value, as
the key of a shared advisory lock. All its numbers are above that key, and the lock lasts until its rows are
visible or rolled back. Everything up to the lowest announced key is therefore final.

Following transaction IDs below `pg_snapshot_xmin` would be as safe. But any long write on the whole server
would hold followers up, and the IDs mean nothing after `pg_dump` or a copy. These numbers survive both.
"""

import itertools
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import sqlalchemy as sa

from .._model._runs import Run
from ._changes import take_numbers
from ._sql import among, is_sqlite
from ._tables import counters, points, readings

_ANNOUNCEMENT = ord("R") << 56  # the lock's key is this plus the number
_LOCKED_POINTS = "SELECT id, ven FROM points WHERE id = ANY($1) ORDER BY id FOR NO KEY UPDATE"
# Each step reads the one before, which fixes their order. Drawing comes after locking, so that a correction
# always has a higher number than what it corrects.
_LOCK_AND_DRAW = f"""
    WITH locked AS MATERIALIZED (
        SELECT array_agg(id) AS ids, array_agg(ven) AS vens FROM ({_LOCKED_POINTS}) AS points
    ), announced AS MATERIALIZED (
        SELECT ids, vens, pg_advisory_xact_lock_shared({_ANNOUNCEMENT} + last_value)
        FROM locked, reading_numbers
    )
    SELECT ids, vens,
        ARRAY(SELECT nextval('reading_numbers') FROM generate_series(1, $2) WHERE ids IS NOT NULL)
    FROM announced
"""
# The snapshot is taken first, so whoever has a number below the newest that it shows has already announced.
_NEWEST_AND_ANNOUNCED = f"""
    SELECT (SELECT max(sequence) FROM readings),
        min((classid::bigint << 32 | objid::bigint) - {_ANNOUNCEMENT})
    FROM pg_locks
    WHERE locktype = 'advisory' AND objsubid = 1 AND classid::bigint >> 24 = {_ANNOUNCEMENT >> 56}
        AND database = (SELECT oid FROM pg_database WHERE datname = current_database())
"""
_OWNERS = sa.select(points.c.id, points.c.ven).where(among(points.c.id, "keys"))
_NEWEST = sa.select(sa.func.max(readings.c.sequence))


class Horizon(NamedTuple):
    newest: int
    """The highest number that is visible."""
    final: int
    """Nothing more can turn up at or below this one."""


def lock_and_number(connection: sa.Connection, runs: Sequence[Run]) -> tuple[dict[int, int], Iterable[int]]:
    """Lock the runs' points. Return the VEN of each point that still exists, and each run's last number."""
    keys = tuple({run.point for run in runs})
    if is_sqlite(connection):
        owners = {row[0]: row[1] for row in connection.execute(_OWNERS, {"keys": keys}).all()}
        ends = list(itertools.accumulate(run.size for run in runs))
        before = take_numbers(connection, "readings", ends[-1]).start - 1
        return owners, [before + end for end in ends]
    ids, vens, numbers = connection.exec_driver_sql(_LOCK_AND_DRAW, (keys, len(runs))).one()
    return dict(zip(ids or (), vens or (), strict=True)), numbers


def lock_points(connection: sa.Connection, keys: Iterable[int]) -> None:
    """Keep other writers away from these points' readings until the transaction ends."""
    if not is_sqlite(connection):
        connection.exec_driver_sql(_LOCKED_POINTS, (tuple(keys),)).close()


def read_horizon(connection: sa.Connection) -> Horizon:
    """On PostgreSQL, it holds only for snapshots that are taken after this returns."""
    if is_sqlite(connection):
        newest = connection.scalar(_NEWEST) or 0
        return Horizon(newest, newest)
    newest, announced = connection.exec_driver_sql(_NEWEST_AND_ANNOUNCED).one()
    return Horizon(newest or 0, min(newest or 0, announced) if announced is not None else newest or 0)


def carry_numbering_over(origin: sa.Connection, destination: sa.Connection) -> None:
    """Have a copy go on above every number that its source has used, so that cursors stay valid."""
    last = origin.execute(sa.select(counters.c.value).filter_by(name="readings")).scalar_one()
    if not is_sqlite(origin):
        last = max(last, origin.exec_driver_sql("SELECT last_value FROM reading_numbers").scalar_one())
    destination.execute(counters.update().filter_by(name="readings"), {"value": last})
    if not is_sqlite(destination):
        destination.exec_driver_sql("SELECT setval('reading_numbers', $1)", (last,))
