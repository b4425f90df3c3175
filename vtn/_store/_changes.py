"""The change log, by which nodes follow each other. Its numbers have no gaps and appear in order."""

from collections.abc import Collection
from enum import StrEnum

import sqlalchemy as sa

from ._sql import insert_rows
from ._tables import changes, counters

_KEPT = 200_000  # a node that falls further behind reloads everything


class Changed(StrEnum):
    VEN = "ven"
    EVENT = "event"
    SUBSCRIPTION = "subscription"
    DOCUMENT = "document"
    BUSINESS_CLIENT = "business client"


_ADVANCE = (
    counters.update()
    .where(counters.c.name == sa.bindparam("counter"))
    .values(value=counters.c.value + sa.bindparam("count"))
    .returning(counters.c.value)
)
_LATEST = sa.select(counters.c.value).filter_by(name="changes")
_SINCE = sa.select(changes).where(changes.c.sequence > sa.bindparam("after")).order_by(changes.c.sequence)


def take_numbers(connection: sa.Connection, counter: str, count: int) -> range:
    last = connection.execute(_ADVANCE, {"counter": counter, "count": count}).scalar_one()
    return range(last - count + 1, last + 1)


def log_change(connection: sa.Connection, kind: Changed, subjects: Collection[int]) -> None:
    if not subjects:
        return
    numbers = take_numbers(connection, "changes", len(subjects))
    rows = [(number, kind.value, subject) for number, subject in zip(numbers, subjects, strict=True)]
    insert_rows(connection, changes, ("sequence", "kind", "subject"), rows)
    if (numbers.start - 1) // 1000 != numbers[-1] // 1000:
        connection.execute(changes.delete().where(changes.c.sequence <= numbers[-1] - _KEPT))


def latest(connection: sa.Connection) -> int:
    value: int = connection.execute(_LATEST).scalar_one()
    return value


def since(connection: sa.Connection, after: int) -> tuple[int, dict[str, set[int]]] | None:
    """The newest number and what has changed, or None if the log does not carry on from `after`."""
    rows = connection.execute(_SINCE, {"after": after - 1}).all()
    if after == 0 and (not rows or rows[0].sequence == 1):
        newer = rows
    elif rows and rows[0].sequence == after:
        newer = rows[1:]
    else:
        return None
    subjects: dict[str, set[int]] = {}
    for row in newer:
        subjects.setdefault(row.kind, set()).add(row.subject)
    return after + len(newer), subjects
