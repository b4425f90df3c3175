"""Databases of many registered VENs.

One real VEN registers, offers its meter and becomes a site. SQL then copies its rows under other names,
since registering 100,000 over HTTP would take minutes.
"""

import asyncio
import contextlib
import sqlite3
from datetime import UTC, datetime, timedelta

import numpy as np

from negawatt.schemas import Unit
from negawatt.trading import Caller, Customer, Site, Trading
from negawatt.ven import Ven
from negawatt.vtn import Vtn

METER, SPECIFIER, SLOT = "meter", "usage", timedelta(minutes=5)
HISTORY_END = datetime(2024, 7, 1, tzinfo=UTC)
_NAME = "printf('ven-%06d', n)"


def ven_id(number):
    return f"ven-{number:06d}"


def query(database, sql):
    with contextlib.closing(sqlite3.connect(database)) as connection:
        return connection.execute(sql).fetchone()[0]


def build(database, vens, *, sites=False, fingerprints=(), reporting=None):
    """`vens` registered VENs, of which `reporting` (by default all) are asked for their meter's readings.

    With `sites`, trading follows each of those.
    """
    asyncio.run(_register_first(database, sites))
    with _editing(database) as sql:
        sql.execute("UPDATE report_requests SET report_request_id = ?", [f"request-{ven_id(0)}"])
        names = {"ven_id": _NAME, "name": _NAME, "registration_id": "lower(hex(randomblob(16)))"}
        _copier(sql, vens)("vens", id="n + 1", last_seen="NULL", **names)
        copy = _copier(sql, reporting or vens)
        copy("offers", ven="n + 1")
        copy("points", id="n + 1", ven="n + 1")
        copy(
            "report_requests",
            id="n + 1",
            ven="n + 1",
            report_request_id=f"'request-' || {_NAME}",
            points=f"json_set(points, '$.{METER}[0]', n + 1)",
        )
        renamed = f"replace(document, '{ven_id(0)}', {_NAME})"
        copy("trading_sites", seq="n + 1", id=_NAME, ven_id=_NAME, document=renamed)
        copy("trading_meter_states", site_id=_NAME)
        for key, fingerprint in enumerate(fingerprints, 1):
            sql.execute("UPDATE vens SET fingerprint = ? WHERE id = ?", [fingerprint, key])
    return database


def add_history(database, readings, *, first_site_days):
    """Fill up to `readings` five-minute readings, shared among the sites, and their series in trading."""
    vens, end = query(database, "SELECT count(*) FROM vens"), int(HISTORY_END.timestamp())
    own = first_site_days * 288
    counts = [own, *(len(share) for share in np.array_split(range(readings - own), vens - 1))]
    day = (40 + np.arange(288.0) % 12).astype("<f8").tobytes()
    hour = (40.5 + np.arange(12.0)).astype("<f8").tobytes()
    with _editing(database) as sql:
        stored = 0
        for number, count in enumerate(counts):
            sql.execute(  # as hourly reports
                _series(0, count // 12)
                + "INSERT INTO readings (point, first_start, last_start, sequence, quantity, duration, "
                "is_correction, packed_values) SELECT :point, (:first + n * 3600) * 1000000, "
                "(:first + n * 3600 + 3300) * 1000000, :stored + 12 * n + 12, 1, 300000000, 0, :values "
                "FROM series",
                {"point": number + 1, "first": end - count // 12 * 3600, "stored": stored, "values": hour},
            )
            stored += count
            sql.executemany(
                "INSERT INTO trading_meter_days (site_id, day, source, kwh, known, lowest, highest) "
                "VALUES (?, ?, 'report', ?, 288, 40, 51)",
                [(ven_id(number), end // 86400 - back - 1, day) for back in range(count // 288)],
            )
        sql.execute("UPDATE counters SET value = ? WHERE name = 'readings'", [stored])
        sql.execute("UPDATE trading_intake_cursors SET sequence = ?", [stored])


async def _register_first(database, as_site):
    name, trading, operator = ven_id(0), Trading(), Caller(name="benchmark")
    vtn = Vtn(database, insecure_http=True)
    vtn.attach(trading)
    async with vtn, asyncio.timeout(60):
        await vtn.enroll(name, ven_id=name)
        ven = Ven(vtn.url, name=name, ven_id=name, insecure_http=True, poll_interval=timedelta(seconds=0.05))
        ven.offer(METER, unit=Unit.KWH, every=SLOT, specifier=SPECIFIER)
        if as_site:
            await trading.portfolio.add_customer(operator, Customer(id="owner", name="Owner"))
            site = Site(
                id=name, customer_id="owner", name=name, ven_id=name, meter_point=METER, capacity_kw=50
            )
            await trading.portfolio.add_site(operator, site)
        async with ven:
            while query(database, "SELECT count(*) FROM outbox") or not query(
                database, "SELECT count(*) FROM report_requests WHERE state = 'active'"
            ):
                await asyncio.sleep(0.05)


@contextlib.contextmanager
def _editing(database):
    with contextlib.closing(sqlite3.connect(database)) as connection:
        connection.execute("PRAGMA journal_mode = OFF")
        with connection:
            yield connection
        connection.execute("PRAGMA journal_mode = WAL")


def _series(first, end):
    following = f"SELECT n + 1 FROM series WHERE n + 1 < {end}"
    return f"WITH RECURSIVE series(n) AS (SELECT {first} UNION ALL {following}) "


def _copier(sql, count):
    def copy(table, **changed):
        columns = [row[1] for row in sql.execute(f"PRAGMA table_info({table})")]
        values = ", ".join(changed.get(column, f'"{column}"') for column in columns)
        sql.execute(f"{_series(1, count)} INSERT INTO {table} SELECT {values} FROM series, {table}")

    return copy
