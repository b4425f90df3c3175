"""Copies one snapshot of a database into a new one: backups, restores and the move to PostgreSQL."""

import asyncio
import contextlib
import os
import sqlite3
import tempfile
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import sqlalchemy as sa

from .._errors import Conflict, DatabaseUnavailable
from ._engines import Location, describe
from ._migrate import is_served, migrating, upgrade
from ._partitions import add_partitions, busy_months, partition_names
from ._postgres import UNLIMITED, is_behind_pooler, make_engine, set_locally
from ._reading_numbers import carry_numbering_over
from ._sql import is_sqlite
from ._tables import leases

Counts = dict[str, int]

_ROWS_AT_ONCE = 5000


def copy(source: Location, target: Location, revisions: Mapping[str, Path], *, backup: bool) -> Counts:
    """Copy and return the rows by table; it blocks. Only a `backup` may be taken under a running VTN."""
    if isinstance(source, Path) and not source.is_file():
        raise DatabaseUnavailable(f"there is no file {source}")

    def work() -> Counts:
        with _transaction(source, writing=False) as origin:
            if not sa.inspect(origin).has_table("vtn_version"):
                raise ValueError(f"{describe(source)} is not a VTN's database")
            if not backup and is_served(origin):
                raise Conflict(
                    f"a VTN is running on {describe(source)}, and the copy would lack what it stores next; "
                    "stop it first (after a crash, wait 10 seconds)"
                )
            with _new(target) as place:
                if isinstance(source, Path) and isinstance(place, Path):
                    return _copy_pages(origin, place)
                with _transaction(place, writing=True) as destination:
                    return _copy_rows(origin, destination, revisions)

    try:
        return work() if isinstance(source, Path) and isinstance(target, Path) else _with_asyncpg(work)
    except (sa.exc.SQLAlchemyError, sqlite3.Error, OSError) as error:
        cause = getattr(error, "orig", None) or error
        raise DatabaseUnavailable(f"cannot copy {describe(source)} to {describe(target)}: {cause}") from error


def _with_asyncpg(work: Callable[[], Counts]) -> Counts:
    """Plain calls reach asyncpg from inside SQLAlchemy's greenlet, so one function can hold both ends."""
    import asyncpg
    import sqlalchemy.ext.asyncio  # fails here if greenlet is missing

    try:
        return asyncio.run(sqlalchemy.util.greenlet_spawn(work))
    except (asyncpg.PostgresError, asyncpg.InterfaceError) as error:  # while connecting
        raise OSError(str(error)) from error


@contextlib.contextmanager
def _transaction(location: Location, *, writing: bool) -> Iterator[sa.Connection]:
    if isinstance(location, Path):
        engine = sa.create_engine(
            "sqlite://", creator=lambda: sqlite3.connect(location, timeout=30, isolation_level=None)
        )
    else:
        is_pooled = sa.util.await_only(is_behind_pooler(location))
        engine = make_engine(location, "REPEATABLE READ", is_pooled=is_pooled).sync_engine
    try:
        with engine.begin() as connection:
            if isinstance(location, Path):
                connection.exec_driver_sql("BEGIN IMMEDIATE" if writing else "BEGIN")
            else:
                for statement in set_locally(UNLIMITED):
                    connection.exec_driver_sql(statement)
            yield connection
    finally:
        engine.dispose()


@contextlib.contextmanager
def _new(target: Location) -> Iterator[Location]:
    """Where to write. A file gets its name only once it is whole and on disk, and only its owner reads it."""
    if not isinstance(target, Path):
        yield target
        return
    for taken in (target, Path(f"{target}-wal")):  # SQLite would replay a stray log into the new file
        if os.path.lexists(taken):
            raise Conflict(f"{taken} exists; move it away or choose another name")
    if not target.parent.is_dir():
        raise ValueError(f"there is no folder {target.parent}")
    with tempfile.TemporaryDirectory(".partial", f"{target.name}.", target.parent) as folder:
        draft = Path(folder, "draft")
        draft.touch(0o600)
        yield draft
        draft.rename(target)
    if os.name == "posix":
        descriptor = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _copy_pages(origin: sa.Connection, path: Path) -> Counts:
    names = sa.inspect(origin).get_table_names()
    source: Any = origin.connection.driver_connection
    with contextlib.closing(sqlite3.connect(path, isolation_level=None)) as file:
        source.backup(file)
        file.execute("PRAGMA journal_mode = DELETE")  # one file, with nothing beside it
        (verdict,) = file.execute("PRAGMA quick_check(1)").fetchone()
        if verdict != "ok":
            raise sqlite3.DatabaseError(f"the database is damaged: {verdict}")
    with _transaction(path, writing=True) as destination:
        destination.execute(leases.delete())
        return {name: _count(destination, sa.table(name)) for name in names}


def _copy_rows(origin: sa.Connection, destination: sa.Connection, revisions: Mapping[str, Path]) -> Counts:
    sources = _tables(origin)
    if taken := sources.keys() & set(sa.inspect(destination).get_table_names()):
        raise Conflict(f"the target already has the table {min(taken)}; copy into a new, empty database")
    histories = {name: folder for name, folder in revisions.items() if f"{name}_version" in sources}
    with migrating:
        upgrade(destination, histories)
    targets = _tables(destination)
    for name in histories:
        theirs = set(origin.scalars(sources[f"{name}_version"].select()))
        if theirs != set(destination.scalars(targets[f"{name}_version"].select())):
            raise Conflict(
                f"the {name} tables are from another version (revision {', '.join(sorted(theirs))}); "
                "use that version, or run `negawatt vtn migrate` on them first"
            )
    if unknown := sources.keys() - targets.keys():
        raise Conflict(
            f"no known migration makes the tables {', '.join(sorted(unknown))}; use pg_dump, or "
            "call Database.copy_to on a VTN that has their extension attached"
        )
    for table in reversed(targets.values()):
        destination.execute(table.delete())  # what the migrations put in
    if not is_sqlite(destination):
        add_partitions(destination, busy_months(origin))
    counts = {}
    for name, table in targets.items():
        if name != leases.name:
            query = sources[name].select().execution_options(yield_per=_ROWS_AT_ONCE)
            for rows in origin.execute(query).mappings().partitions():
                destination.execute(table.insert(), [dict(row) for row in rows])
            _continue_numbering(origin, destination, table)
        counts[name] = _count(destination, table)
        if name != leases.name and counts[name] != (expected := _count(origin, sources[name])):
            raise DatabaseUnavailable(f"the copy of {name} has {counts[name]} rows of {expected}")
        if destination.dialect.name != "sqlite":
            destination.exec_driver_sql(f"ANALYZE {_quoted(destination, table)}")
    carry_numbering_over(origin, destination)
    return counts


def _tables(connection: sa.Connection) -> dict[str, sa.Table]:
    metadata = sa.MetaData()
    partitions = partition_names(connection)
    metadata.reflect(connection, only=lambda name, _: name not in partitions)
    for table in metadata.tables.values():
        for column in table.columns:
            if isinstance(column.type, sa.JSON):
                column.type.none_as_null = bool(column.nullable)
    return {table.name: table for table in metadata.sorted_tables}


def _count(connection: sa.Connection, table: sa.TableClause) -> int:
    return connection.execute(sa.select(sa.func.count()).select_from(table)).scalar_one()


def _quoted(connection: sa.Connection, table: sa.Table) -> str:
    return connection.dialect.identifier_preparer.quote(table.name)


def _continue_numbering(origin: sa.Connection, destination: sa.Connection, table: sa.Table) -> None:
    """New rows must get numbers that the source never used, not even for rows since deleted."""
    if (column := table.autoincrement_column) is None:
        return
    sqlite_sequence = sa.table("sqlite_sequence", sa.column("name"), sa.column("seq"))
    its_row = sqlite_sequence.c.name == table.name

    def sequence(connection: sa.Connection) -> str | None:
        query = sa.select(sa.func.pg_get_serial_sequence(_quoted(connection, table), column.name))
        name: str | None = connection.scalar(query)
        return name

    if origin.dialect.name == "sqlite":
        used = origin.scalar(sa.select(sqlite_sequence.c.seq).where(its_row))
    else:
        used = (name := sequence(origin)) and origin.exec_driver_sql(
            f"SELECT last_value FROM {name}"
        ).scalar()
    last = max(used or 0, destination.scalar(sa.select(sa.func.max(column))) or 0)
    if not last:
        return
    if destination.dialect.name == "sqlite":
        destination.execute(sqlite_sequence.delete().where(its_row))
        destination.execute(sqlite_sequence.insert().values(name=table.name, seq=last))
    elif name := sequence(destination):
        setting = sa.text("SELECT setval(CAST(CAST(:name AS text) AS regclass), :last)")
        destination.execute(setting, {"name": name, "last": last})
