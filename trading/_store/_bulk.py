"""Statements on many rows, each in one round trip however many rows there are.

PostgreSQL gets each column as one array, so the statement's text stays the same and is prepared once.
SQLite runs in this process, where a statement for each row costs no round trip.
"""

import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import sqlalchemy as sa
from sqlalchemy.dialects import postgresql, sqlite
from sqlalchemy.ext.compiler import compiles
from sqlalchemy.sql.compiler import SQLCompiler
from sqlalchemy.sql.functions import FunctionElement

Row = Mapping[str, Any]


class _List(sa.TypeDecorator[Any]):
    """Texts or whole numbers as one parameter: an array on PostgreSQL, and JSON on SQLite."""

    impl = sa.Text
    cache_ok = True

    def __init__(self, of_numbers: bool) -> None:
        super().__init__()
        self.of_numbers = of_numbers

    def load_dialect_impl(self, dialect: sa.Dialect) -> sa.types.TypeEngine[Any]:
        if dialect.name == "sqlite":
            return sa.Text()
        item: Any = sa.BigInteger if self.of_numbers else sa.Text
        return dialect.type_descriptor(postgresql.ARRAY(item, dimensions=1))

    def process_bind_param(self, value: Any, dialect: sa.Dialect) -> Any:
        return json.dumps(value) if dialect.name == "sqlite" else value


class _Among(FunctionElement[bool]):
    inherit_cache = True


@compiles(_Among)
def _among_on_sqlite(element: _Among, compiler: SQLCompiler, **options: Any) -> str:
    column, values = (compiler.process(each, **options) for each in element.clauses)
    return f"({column} IN (SELECT value FROM json_each({values})))"


@compiles(_Among, "postgresql")
def _among_on_postgresql(element: _Among, compiler: SQLCompiler, **options: Any) -> str:
    column, values = (compiler.process(each, **options) for each in element.clauses)
    return f"({column} IN (SELECT unnest({values})))"


def among(column: sa.ColumnElement[Any], values: Iterable[str] | Iterable[int]) -> sa.ColumnElement[bool]:
    """Return the condition `column IN values`, for any number of texts or whole numbers."""
    of_numbers = isinstance(column.type, sa.Integer)
    return _Among(column, sa.bindparam(None, list(values), type_=_List(of_numbers)))


def insert_statement(connection: sa.Connection, table: sa.Table) -> sqlite.Insert | postgresql.Insert:
    """Return an INSERT that takes ON CONFLICT, which both databases spell alike."""
    return sqlite.insert(table) if connection.dialect.name == "sqlite" else postgresql.insert(table)


def insert_rows(connection: sa.Connection, table: sa.Table, rows: Sequence[Row]) -> None:
    """Insert rows, which all have the same keys, in the order given."""
    if rows:
        connection.execute(*_insert(connection, table, rows))


def upsert_rows(
    connection: sa.Connection,
    table: sa.Table,
    rows: Sequence[Row],
    *,
    keys: Sequence[str] = (),
    merge: Callable[[Any], Row] = lambda new: {},
) -> None:
    """Insert rows, or replace those with the same `keys`: by default, the primary key.

    No key may appear twice. `merge` gets the new row's columns, and returns an expression for each column
    that is not simply to be replaced.
    """
    if not rows:
        return
    keys = keys or [column.name for column in table.primary_key]
    statement, parameters = _insert(connection, table, rows)
    changes = {name: statement.excluded[name] for name in rows[0] if name not in keys}
    changes |= merge(statement.excluded)
    if changes:
        statement = statement.on_conflict_do_update(index_elements=keys, set_=changes)
    else:
        statement = statement.on_conflict_do_nothing()
    connection.execute(statement, parameters)


def update_rows(
    connection: sa.Connection, table: sa.Table, rows: Sequence[Row], *, keys: Sequence[str] = ()
) -> None:
    """Set the given columns of the rows that have the same `keys`: by default, the primary key."""
    if not rows:
        return
    keys = keys or [column.name for column in table.primary_key]
    new: Any
    if connection.dialect.name == "sqlite":
        new = {name: sa.bindparam(f"new_{name}", type_=table.c[name].type) for name in rows[0]}
        parameters = [{f"new_{name}": value for name, value in row.items()} for row in rows]
    else:
        new, parameters = _unnested(table, rows).c, None
    statement = table.update().where(*(table.c[name] == new[name] for name in keys))
    connection.execute(statement.values({n: new[n] for n in rows[0] if n not in keys}), parameters)


def _insert(connection: sa.Connection, table: sa.Table, rows: Sequence[Row]) -> tuple[Any, Any]:
    if connection.dialect.name == "sqlite":
        return sqlite.insert(table), rows
    return postgresql.insert(table).from_select(list(rows[0]), sa.select(_unnested(table, rows))), None


def _unnested(table: sa.Table, rows: Sequence[Row]) -> sa.TableValuedAlias:
    arrays = (
        sa.bindparam(
            f"all_{name}",
            [row[name] for row in rows],
            type_=postgresql.ARRAY(table.c[name].type, dimensions=1),
        )
        for name in rows[0]
    )
    return sa.func.unnest(*arrays).table_valued(*rows[0]).render_derived("new")
