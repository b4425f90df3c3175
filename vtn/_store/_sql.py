"""Statements on sets of rows, which cost one round trip on PostgreSQL however large the set is."""

import functools
import itertools
import json
import time
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import sqlalchemy as sa
from sqlalchemy.dialects import postgresql, sqlite
from sqlalchemy.ext.compiler import compiles
from sqlalchemy.sql.compiler import SQLCompiler
from sqlalchemy.sql.functions import FunctionElement

from ._tables import Row

# Python's sqlite3 gives up the interpreter for each statement that it runs, and then queues to get it back.
_ROWS_PER_STATEMENT = (1024, 256, 64, 16, 4, 1)


def is_sqlite(connection: sa.Connection) -> bool:
    return connection.dialect.name == "sqlite"


def upsert(connection: sa.Connection, table: sa.Table) -> sqlite.Insert | postgresql.Insert:
    """An INSERT that takes ON CONFLICT, which both databases spell alike."""
    return sqlite.insert(table) if connection.dialect.name == "sqlite" else postgresql.insert(table)


def database_seconds(connection: sa.Connection) -> float:
    """The database's clock, on which all nodes agree."""
    if connection.dialect.name == "sqlite":
        return time.time()
    return float(connection.exec_driver_sql("SELECT extract(epoch FROM clock_timestamp())").scalar_one())


class _Values(sa.TypeDecorator[Any]):
    """A collection as one parameter: an array for PostgreSQL, and JSON for SQLite."""

    impl = sa.types.NullType
    cache_ok = True

    def process_bind_param(self, value: Any, dialect: sa.Dialect) -> Any:
        return json.dumps(list(value), ensure_ascii=False) if dialect.name == "sqlite" else list(value)


class _Among(FunctionElement[bool]):
    inherit_cache = True


@compiles(_Among)
def _compile_among(element: _Among, compiler: SQLCompiler, **options: Any) -> str:
    column, values = (compiler.process(each, **options) for each in element.clauses)
    if compiler.dialect.name == "sqlite":
        return f"{column} IN (SELECT value FROM json_each({values}))"
    return f"{column} = ANY({values})"


def among(column: sa.ColumnElement[Any], parameter: str) -> sa.ColumnElement[bool]:
    """`column IN :parameter`. Unlike `in_`, it is the same statement for any number of integers or texts."""
    return _Among(column, sa.bindparam(parameter, type_=_Values()))


class Lookup:
    """A query that looks each of many keys up by an index, in a way that no planner can get wrong.

    The keys are the rows of a table `given`, whose columns and their types are in `keys`. `joins` has each
    table to join, in order, with its condition. `locking` is added to each join on PostgreSQL.
    """

    def __init__(
        self,
        columns: Sequence[sa.ColumnClause[Any]],
        keys: Mapping[str, str],
        joins: Mapping[str, str],
        locking: str = "",
    ) -> None:
        names = ", ".join(f'{getattr(each.table, "name", "given")}."{each.name}"' for each in columns)
        elements = ", ".join(f"json_extract(value, '$[{n}]') AS {name}" for n, name in enumerate(keys))
        arrays = ", ".join(f"CAST(:{name} AS {kind}[])" for name, kind in keys.items())
        in_sqlite = f"SELECT {names} FROM (SELECT {elements} FROM json_each(:keys)) AS given"
        in_postgres = f"SELECT {names} FROM unnest({arrays}) AS given ({', '.join(keys)})"
        for table, condition in joins.items():
            in_sqlite += f" CROSS JOIN {table} ON {condition}"
            in_postgres += (
                f", LATERAL (SELECT * FROM {table} WHERE {condition} OFFSET 0 {locking}) AS {table}"
            )
        self._keys = tuple(keys)
        self._in_sqlite = sa.text(in_sqlite).columns(*columns)
        self._in_postgres = sa.text(in_postgres).columns(*columns)

    def rows(self, connection: sa.Connection, keys: Sequence[tuple[Any, ...]]) -> Sequence[Row]:
        if not keys:
            return []
        if is_sqlite(connection):
            return connection.execute(self._in_sqlite, {"keys": json.dumps(keys, ensure_ascii=False)}).all()
        arrays = dict(zip(self._keys, zip(*keys, strict=True), strict=True))
        return connection.execute(self._in_postgres, arrays).all()


def insert_rows(
    connection: sa.Connection,
    table: sa.Table,
    columns: tuple[str, ...],
    rows: Sequence[tuple[Any, ...]],
    ending: str = "",
) -> list[Row]:
    """Insert the rows in order, and return what `ending` (ON CONFLICT, RETURNING) returns.

    The values go to the driver as they are: times as microseconds, and JSON as text.
    """
    if not rows:
        return []
    if not is_sqlite(connection):
        statement = _insert_from_arrays(table, columns, ending)
        result = connection.exec_driver_sql(statement, tuple(zip(*rows, strict=True)))
        return list(result.all()) if result.returns_rows else []
    done = 0
    returned: list[Row] = []
    for size in _ROWS_PER_STATEMENT:
        while len(rows) - done >= size:
            values = tuple(itertools.chain.from_iterable(rows[done : done + size]))
            result = connection.exec_driver_sql(_insert_values(table, columns, ending, size), values)
            returned += result.all() if result.returns_rows else ()
            done += size
    return returned


def replacing(key: str, columns: Iterable[str]) -> str:
    """The `ending` that makes an insert overwrite these columns of a row with the same key."""
    return f"ON CONFLICT ({key}) DO UPDATE SET " + ", ".join(
        f'"{name}" = excluded."{name}"' for name in columns
    )


@functools.cache
def _insert_values(table: sa.Table, columns: tuple[str, ...], ending: str, count: int) -> str:
    row = f"({', '.join('?' * len(columns))})"
    return f"INSERT INTO {table.name} ({_quoted(columns)}) VALUES {', '.join([row] * count)} {ending}"


@functools.cache
def _insert_from_arrays(table: sa.Table, columns: tuple[str, ...], ending: str) -> str:
    dialect = sa.make_url("postgresql+asyncpg://").get_dialect()()
    kinds = {name: table.c[name].type.compile(dialect) for name in columns}
    arrays = (f"${n}::{'TEXT' if kind == 'JSON' else kind}[]" for n, kind in enumerate(kinds.values(), 1))
    values = ", ".join(f'"{name}"::{kind}' for name, kind in kinds.items())
    return (
        f"INSERT INTO {table.name} ({_quoted(columns)}) "
        f"SELECT {values} FROM unnest({', '.join(arrays)}) AS given ({_quoted(columns)}) {ending}"
    )


def _quoted(columns: Iterable[str]) -> str:
    return ", ".join(f'"{name}"' for name in columns)
