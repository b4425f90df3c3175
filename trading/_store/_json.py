"""A field of a stored record as SQL, so that the database can search and sort by it."""

from typing import Any

import sqlalchemy as sa
from sqlalchemy.ext.compiler import compiles
from sqlalchemy.sql.compiler import SQLCompiler
from sqlalchemy.sql.functions import FunctionElement

from ._tables import Records


class _Field(FunctionElement[str]):
    type = sa.Text()
    inherit_cache = True


@compiles(_Field)
def _field_on_sqlite(element: _Field, compiler: SQLCompiler, **options: Any) -> str:
    document, path = (compiler.process(each, **options) for each in element.clauses)
    steps = "".join(f"[{step}]" if step.isdigit() else f".{step}" for step in path.split("."))
    return f"json_extract({document}, '${steps}')"


@compiles(_Field, "postgresql")
def _field_on_postgresql(element: _Field, compiler: SQLCompiler, **options: Any) -> str:
    document, path = (compiler.process(each, **options) for each in element.clauses)
    return f"({document}::json #>> '{{{path.replace('.', ',')}}}')"


def field(records: "Records[Any] | sa.FromClause", path: str) -> sa.ColumnElement[Any]:
    """Return the text at a dotted path, such as `reasons.0.text`. The path must not come from a user."""
    return _Field(records.c.document, sa.literal_column(path))


def number_field(records: "Records[Any] | sa.FromClause", path: str) -> sa.ColumnElement[Any]:
    """Return the number at a dotted path."""
    return sa.cast(field(records, path), sa.Double)
