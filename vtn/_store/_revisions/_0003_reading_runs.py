"""Pack readings into runs, each reading keeping its sequence number."""

import collections
import math
import struct
from collections.abc import Iterator, Sequence
from datetime import UTC, date, datetime, timedelta
from typing import Any

import sqlalchemy as sa
from alembic import op

revision = "0003"
down_revision = "0002"
rolling = False

_AT_ONCE = 50_000
_LONGEST_RUN = 128
_DAY = 86_400_000_000
_READINGS_WORTH_A_PARTITION = 1000
_OLD_PAGE = sa.text(
    "SELECT point, start, sequence, quantity, duration, quality, details, value FROM old_readings "
    f"WHERE (point, start) > (:point, :start) ORDER BY point, start LIMIT {_AT_ONCE}"
)


def upgrade() -> None:
    connection, progress = op.get_bind(), op.get_context().opts["progress"]
    op.drop_index("readings_by_sequence", "readings")
    op.rename_table("readings", "old_readings")
    if is_postgres := connection.dialect.name == "postgresql":
        op.execute("ALTER INDEX readings_pk RENAME TO old_readings_pk")
    readings = op.create_table(
        "readings",
        sa.Column("point", sa.BigInteger(), nullable=False),
        sa.Column("last_start", sa.BigInteger(), nullable=False),
        sa.Column("first_start", sa.BigInteger(), nullable=False),
        sa.Column("sequence", sa.BigInteger(), nullable=False),
        sa.Column("quantity", sa.BigInteger(), nullable=False),
        sa.Column("duration", sa.BigInteger()),
        sa.Column("quality", sa.Text()),
        sa.Column("details", sa.Text()),
        sa.Column("is_correction", sa.Boolean(), nullable=False),
        sa.Column("packed_values", sa.LargeBinary(), nullable=False),
        sa.Column("packed_starts", sa.LargeBinary()),
        sa.PrimaryKeyConstraint("point", "last_start", name="readings_pk"),
        sqlite_with_rowid=False,
        postgresql_partition_by="RANGE (last_start)",
    )
    if is_postgres:
        op.execute(f"CREATE SEQUENCE reading_numbers INCREMENT BY {_LONGEST_RUN} MINVALUE 0")
        op.execute("SELECT setval('reading_numbers', value) FROM counters WHERE name = 'readings'")
        _make_partitions(connection)
    total = connection.exec_driver_sql("SELECT count(*) FROM old_readings").scalar_one()
    after, done = {"point": -1, "start": 0}, 0
    page = _OLD_PAGE.bindparams(*(sa.bindparam(name, type_=sa.BigInteger) for name in after))
    while rows := connection.execute(page, after).all():
        connection.execute(readings.insert(), [_pack(run) for run in _split(rows)])
        after, done = {"point": rows[-1][0], "start": rows[-1][1]}, done + len(rows)
        progress(f"packed {done:,} of {total:,} readings")
    op.create_index("readings_by_sequence", "readings", ["sequence"])
    op.drop_table("old_readings")


def _make_partitions(connection: sa.Connection) -> None:
    op.execute("CREATE TABLE readings_other PARTITION OF readings DEFAULT")
    months: collections.Counter[date] = collections.Counter()
    plausible = f"start BETWEEN 0 AND {100_000 * _DAY}"
    days = f"SELECT start / {_DAY}, count(*) FROM old_readings WHERE {plausible} GROUP BY 1"
    for day, count in connection.exec_driver_sql(days):
        months[(date(1970, 1, 1) + timedelta(days=day)).replace(day=1)] += count
    for month in (month for month, count in months.items() if count >= _READINGS_WORTH_A_PARTITION):
        start, end = (
            int(datetime(each.year, each.month, 1, tzinfo=UTC).timestamp()) * 10**6
            for each in (month, month + timedelta(days=31))
        )
        op.execute(
            f"CREATE TABLE readings_{month:%Y_%m} PARTITION OF readings FOR VALUES FROM ({start}) TO ({end})"
        )


def _split(rows: Sequence[Any]) -> Iterator[Sequence[Any]]:
    """Split rows, in order of point and time, wherever one cannot follow the last in a run."""
    begin = 0
    for index in range(1, len(rows)):
        last, row = rows[index - 1], rows[index]
        if (row[0], row[1] // _DAY, row[2], row[3:7]) != (
            last[0],
            last[1] // _DAY,
            last[2] + 1,
            last[3:7],
        ) or index - begin == _LONGEST_RUN:
            yield rows[begin:index]
            begin = index
    yield rows[begin:]


def _pack(run: Sequence[Any]) -> dict[str, Any]:
    point, last_start, sequence, quantity, duration, quality, details, _ = run[-1]
    starts = [row[1] for row in run]
    is_even = len({starts[n] - starts[n - 1] for n in range(1, len(starts))}) <= 1
    return {
        "point": point,
        "last_start": last_start,
        "first_start": starts[0],
        "sequence": sequence,
        "quantity": quantity,
        "duration": duration,
        "quality": quality,
        "details": details,
        "is_correction": False,
        "packed_values": struct.pack(
            f"<{len(run)}d", *(math.nan if row[7] is None else row[7] for row in run)
        ),
        "packed_starts": None if is_even else struct.pack(f"<{len(run)}q", *starts),
    }
