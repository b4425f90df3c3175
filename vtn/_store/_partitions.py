"""PostgreSQL's partitions of `readings`: one for each UTC month, and `readings_other` for all other times."""

import collections
import re
from collections.abc import Iterable
from datetime import UTC, datetime
from typing import NamedTuple

import sqlalchemy as sa

from .._model._time import from_micros, to_micros
from ._sql import is_sqlite
from ._tables import readings

_NAME = re.compile(r"readings_(\d{4})_(\d\d)")
_DAY = 86_400_000_000
_ROWS_WORTH_A_PARTITION = 1000
_PARTITIONS = (
    "SELECT relname, pg_total_relation_size(oid) FROM pg_class JOIN pg_inherits ON inhrelid = oid "
    "WHERE inhparent = 'readings'::regclass"
)


class Month(NamedTuple):
    year: int
    month: int

    @classmethod
    def of(cls, moment: datetime) -> "Month":
        return cls(*moment.astimezone(UTC).timetuple()[:2])

    @property
    def following(self) -> "Month":
        return Month(self.year + self.month // 12, self.month % 12 + 1)

    @property
    def start(self) -> int:
        return to_micros(datetime(self.year, self.month, 1, tzinfo=UTC))

    @property
    def table(self) -> str:
        return f"readings_{self.year:04}_{self.month:02}"


def partition_sizes(connection: sa.Connection) -> dict[Month, int]:
    """Return the bytes of each month's partition."""
    named = ((_NAME.fullmatch(name), size) for name, size in connection.exec_driver_sql(_PARTITIONS))
    return {Month(int(match[1]), int(match[2])): size for match, size in named if match}


def partition_names(connection: sa.Connection) -> set[str]:
    """Return the tables that only hold the rows of another, which a copy must not take twice."""
    query = "SELECT relname FROM pg_class WHERE relispartition AND relkind = 'r'"
    return set() if is_sqlite(connection) else set(connection.exec_driver_sql(query).scalars())


def busy_months(connection: sa.Connection) -> list[Month]:
    """Return the months that have enough readings to be worth a partition, on either database."""
    day = readings.c.last_start // sa.literal_column(str(_DAY), sa.BigInteger)
    plausible = readings.c.last_start.between(0, Month(9000, 1).start)
    rows: collections.Counter[Month] = collections.Counter()
    for number, count in connection.execute(sa.select(day, sa.func.count()).where(plausible).group_by(day)):
        rows[Month.of(from_micros(number * _DAY))] += count
    return [month for month, count in rows.items() if count >= _ROWS_WORTH_A_PARTITION]


def add_partitions(connection: sa.Connection, months: Iterable[Month]) -> None:
    """Give each month a partition, and move into it what `readings_other` holds of that month."""
    _lock_readings(connection)
    for month in sorted(set(months) - partition_sizes(connection).keys()):
        table, start, end = month.table, month.start, month.following.start
        for statement in (
            f"CREATE TABLE {table} (LIKE readings)",
            f"WITH moved AS (DELETE FROM readings_other WHERE last_start >= {start} AND last_start < {end} "
            f"RETURNING *) INSERT INTO {table} SELECT * FROM moved",
            f"ALTER TABLE readings ATTACH PARTITION {table} FOR VALUES FROM ({start}) TO ({end})",
        ):
            connection.exec_driver_sql(statement)


def drop_partition(connection: sa.Connection, month: Month, newest: int) -> bool:
    """Drop a month, unless it has a reading with a number above `newest`. Return whether it did."""
    _lock_readings(connection)
    if month not in partition_sizes(connection):
        return False
    if (connection.exec_driver_sql(f"SELECT max(sequence) FROM {month.table}").scalar() or 0) > newest:
        return False
    connection.exec_driver_sql(f"DROP TABLE {month.table}")
    return True


def _lock_readings(connection: sa.Connection) -> None:
    # Every report queues behind this lock while it waits, as it would for the whole of a backup.
    connection.exec_driver_sql("SET LOCAL lock_timeout = '300ms'")
    connection.exec_driver_sql("LOCK TABLE readings")
