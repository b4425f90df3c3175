"""Storing and deleting readings. Writers lock the points that they touch, and not the whole database."""

import itertools
from typing import NamedTuple

import sqlalchemy as sa

from .._model._runs import Run, end_of_day, merge_runs
from ._reading_numbers import lock_and_number, lock_points
from ._sql import Lookup, among, insert_rows
from ._tables import points, readings

_c = readings.c
_OVERLAPPING = Lookup(
    list(_c),
    {"point_key": "bigint", "earliest": "bigint", "latest": "bigint", "midnight": "bigint"},
    {
        "readings": "point = point_key AND last_start >= earliest AND last_start < midnight "
        "AND first_start <= latest"
    },
)
_DELETE = readings.delete().where(_c.point == sa.bindparam("key"), _c.last_start == sa.bindparam("last"))
_EXPIRED = (
    readings.select()
    .where(
        among(_c.point, "keys"),
        _c.last_start < sa.bindparam("midnight"),
        _c.first_start < sa.bindparam("cutoff"),
        _c.sequence + 0 <= sa.bindparam("newest"),  # the sum keeps planners off the index on sequence
    )
    .limit(sa.bindparam("limit", type_=sa.Integer))
)


class Submission(NamedTuple):
    """The readings of one message."""

    ven: int
    runs: list[Run]


def store(connection: sa.Connection, submissions: list[Submission]) -> list[list[Run] | None]:
    """Store each submission, and return its readings that are new or changed; None if its VEN is gone."""
    arrived = [(number, run) for number, submission in enumerate(submissions) for run in submission.runs]
    kept: list[list[Run]] = [[] for _ in submissions]
    if not arrived:
        return list(kept)
    owners, sequences = lock_and_number(connection, [run for _, run in arrived])
    orphans = {number for number, run in arrived if owners.get(run.point) != submissions[number].ven}
    by_point: dict[int, list[tuple[int, Run]]] = {}
    for (number, run), sequence in zip(arrived, sequences, strict=False):
        if number not in orphans:
            by_point.setdefault(run.point, []).append((number, run._replace(sequence=sequence)))
    overlapped = _overlapped(connection, [run for new in by_point.values() for _, run in new])
    removed: list[Run] = []
    added: list[Run] = []
    for point, new in by_point.items():
        stored = list(overlapped[point].values()) if point in overlapped else []
        if stored or any(a.last_start >= b.first_start for (_, a), (_, b) in itertools.pairwise(new)):
            pieces = merge_runs(stored, [run for _, run in new])
            remains = [piece for index, piece in pieces if index < len(stored)]
            unchanged = set(stored).intersection(remains)
            removed += [run for run in stored if run not in unchanged]
            added += [piece for piece in remains if piece not in unchanged]
            new = [(new[index - len(stored)][0], piece) for index, piece in pieces if index >= len(stored)]
        for number, run in new:
            kept[number].append(run)
            added.append(run)
    _replace(connection, removed, added)
    return [None if number in orphans else runs for number, runs in enumerate(kept)]


class Expiry(NamedTuple):
    """Which runs to cut: those that begin before `cutoff`, end before `midnight` and are not newer."""

    cutoff: int
    midnight: int
    newest: int
    limit: int


def find_expired(connection: sa.Connection, keys: list[int], expiry: Expiry) -> list[Run]:
    return [Run(*row) for row in connection.execute(_EXPIRED, {"keys": keys, **expiry._asdict()})]


def delete_expired(connection: sa.Connection, keys: list[int], expiry: Expiry) -> int:
    """Delete some of these points' expired readings, and return how many."""
    lock_points(connection, keys)
    expired = find_expired(connection, keys, expiry)
    remains = [rest for run in expired if (rest := run.between(expiry.cutoff, run.last_start + 1))]
    _replace(connection, expired, remains)
    return sum(run.size for run in expired) - sum(run.size for run in remains)


def delete_of_ven(connection: sa.Connection, ven: int) -> None:
    keys = connection.scalars(sa.select(points.c.id).filter_by(ven=ven)).all()
    lock_points(connection, keys)  # a report that is being stored goes too, and a later one finds no point
    for column in (_c.point, points.c.id):
        connection.execute(sa.delete(column.table).where(among(column, "keys")), {"keys": keys})


def _overlapped(connection: sa.Connection, runs: list[Run]) -> dict[int, dict[int, Run]]:
    spans = [(run.point, run.first_start, run.last_start, end_of_day(run.last_start)) for run in runs]
    found: dict[int, dict[int, Run]] = {}
    for row in _OVERLAPPING.rows(connection, spans):
        found.setdefault(row[0], {})[row[1]] = Run(*row)
    return found


def _replace(connection: sa.Connection, removed: list[Run], added: list[Run]) -> None:
    if removed:
        connection.execute(_DELETE, [{"key": run.point, "last": run.last_start} for run in removed])
    insert_rows(connection, readings, Run._fields, added)
