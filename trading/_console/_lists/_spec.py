"""How a list is described: its columns, who may see its rows, and what narrows it."""

import dataclasses
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any, Literal

import sqlalchemy as sa

from ..._store import _tables as db
from ..._store._json import field as field
from ..._store._json import number_field as number_field

Row = dict[str, Any]
Expression = sa.ColumnElement[Any]
Source = Expression | str
"""SQL, or the key of a value that Python puts in the row."""
Kind = Literal["text", "long", "status", "number", "kwh", "money", "percent", "rate", "moment", "ago", "json"]

NOW: Expression = sa.bindparam("now", type_=db.Instant)
TODAY: Expression = sa.bindparam("today", type_=sa.Date)


@dataclass(frozen=True, slots=True, eq=False)
class Column:
    """One column. Text is searched, and any column is sorted, unless `search` or `sort` says otherwise."""

    heading: str
    value: Source
    kind: Kind = "text"
    _: KW_ONLY
    id: Source | None = None
    """The ID behind a name. It is shown below the name, searched, and exported in a column of its own."""
    link: str | None = None
    """Such as "/sites/{}", which takes the ID, or else the value. "{name}" takes that value of the row."""
    is_link_for_staff: bool = False
    unit: Source | None = None
    """What follows the value, such as its currency."""
    until: Source | None = None
    """The end of a period that begins at a moment."""
    search: bool | Callable[[str], db.Where] | None = None
    sort: bool | Expression = True
    is_for_staff: bool = False

    @property
    def key(self) -> str:
        """The column's name in an address, and in a row that SQL filled."""
        return re.sub(r"\W+", "-", self.heading.lower()).strip("-")

    @property
    def is_searched(self) -> bool:
        return self.kind in ("text", "long") if self.search is None else bool(self.search)

    def parts(self) -> dict[str, Source]:
        """Return the source of each part that the column has."""
        given = {part: getattr(self, part) for part in ("value", "id", "unit", "until")}
        return {part: source for part, source in given.items() if source is not None}

    def take(self, row: Row, part: str = "value") -> Any:
        """Return one part of this column from a row."""
        source = getattr(self, part)
        return row.get(source if isinstance(source, str) else f"{self.key}.{part}")


@dataclass(frozen=True, slots=True, eq=False)
class ListSpec:
    """A list. With a `key` its rows come from that column's table, and else from Python."""

    name: str
    """The plural noun, as it stands in an address and in the name of the CSV file."""
    columns: Sequence[Column]
    _: KW_ONLY
    key: Expression | None = None
    """A unique column, by which the list is ordered at first. Each row has it as "key"."""
    visible: Literal["staff", "everyone"] | Callable[[str], db.Where] = "staff"
    """Or the condition for the rows that a customer's participants may see."""
    is_newest_first: bool = False
    statuses: Sequence[str] = ()
    """The values of the first column of the kind "status", to filter by."""
    first_status: str = ""
    status_parameter: str = "status"
    filters: Mapping[str, Expression] = dataclasses.field(default_factory=dict)
    """Query parameters with which another page's link narrows the list."""
    extras: Mapping[str, Expression] = dataclasses.field(default_factory=dict)
    """More values for each row, which no column shows as they are."""
    search_hint: str = "Name or ID"

    @property
    def status_column(self) -> Column:
        return next(column for column in self.columns if column.kind == "status")

    def without(self, *headings: str) -> "ListSpec":
        """Return the list less some columns, for a page on which they would be the same in each row."""
        return dataclasses.replace(self, columns=[c for c in self.columns if c.heading not in headings])


@dataclass(frozen=True, slots=True, kw_only=True)
class ListQuery:
    """What the address asks of a list."""

    search: str = ""
    status: str = ""
    sort: Column | None = None
    is_descending: bool = False
    cursor: str = ""
    filters: Mapping[str, str] = dataclasses.field(default_factory=dict)
    is_export: bool = False


def contains(text: Expression, word: str) -> db.Where:
    """Return the condition that a text holds a word, in any case."""
    # SQLite folds only ASCII, so other letters are tried in the cases in which names are written.
    spellings = [word] if word.isascii() else sorted({word, word.lower(), word.upper(), word.title()})
    return sa.or_(*(text.icontains(each, autoescape=True) for each in spellings))


def name_of(records: "db.Records[Any]", id: Expression) -> Expression:
    """Return the name of the record with an ID."""
    other = records.table.alias()
    return sa.select(field(other, "name")).where(other.c.id == id).scalar_subquery()


def matches_name(records: "db.Records[Any]", id: Expression, word: str) -> db.Where:
    """Return the condition that the record with an ID has a word in its name or its ID."""
    other = records.table.alias()
    has_word = contains(field(other, "name"), word) | contains(other.c.id, word)
    return id.in_(sa.select(other.c.id).where(has_word))


def named(heading: str, records: "db.Records[Any]", id: Expression, **options: Any) -> Column:
    """Return a column that shows another record by its name, then its ID."""
    return Column(heading, name_of(records, id), id=id, search=partial(matches_name, records, id), **options)
