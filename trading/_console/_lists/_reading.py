"""Reads the part of a list that an address asks for, from the database or from memory."""

import asyncio
import dataclasses
import re
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from typing import Any

import sqlalchemy as sa

from ..._model._access import STAFF, Invalid
from ..._model._fields import is_printable
from ..._store import _tables as db
from .._request import Download, PageRequest
from ._cells import NUMERIC_KINDS, link_of, typed, write_csv
from ._spec import Column, ListQuery, ListSpec, Row, contains

Extend = Callable[[list[Row]], Awaitable[None]]

ROWS_ON_A_PAGE = 25
MOST_EXPORTED = 250_000
_EXPORTED_AT_ONCE = 1000
_MOST_WORDS = 8
_MOST_IN_A_DROP_DOWN = 50


@dataclass(frozen=True, slots=True, kw_only=True)
class ShownList:
    """One page of a list, with the addresses of its other pages and orders."""

    request: PageRequest
    spec: ListSpec
    query: ListQuery
    prefix: str
    """Of its query parameters, so that two lists on one page each keep their place."""
    rows: Sequence[Row]
    total: int | None
    """None where the source cannot count."""
    next: str | None

    value, link_of = staticmethod(typed), staticmethod(link_of)

    @property
    def first(self) -> int:
        """The number of the page's first row, from 1. It is known only if `total` is."""
        return int(self.query.cursor or 0) + 1

    @property
    def previous(self) -> str | None:
        """The cursor of the page before; "" for the first, and None on the first."""
        if not self.query.cursor:
            return None
        return "" if self.total is None else str(max(self.first - 1 - ROWS_ON_A_PAGE, 0) or "")

    @property
    def is_narrowed(self) -> bool:
        query = self.query
        return bool(query.search or query.filters or query.status != self.spec.first_status)

    @property
    def kept_parameters(self) -> dict[str, str]:
        """The parameters that its search form must carry along."""
        own = [self.prefix + name for name in ("search", self.spec.status_parameter, "cursor")]
        return {name: text for name, text in self.request.http.query.items() if name not in own}

    def is_numeric(self, column: Column) -> bool:
        return column.kind in NUMERIC_KINDS

    def is_sortable(self, column: Column) -> bool:
        return _is_sortable(self.spec, column)

    def link(self, **changes: str | None) -> str:
        """Return this page's address with the list's parameters changed, from its first page unless given."""
        own = {self.prefix + name: text for name, text in ({"cursor": None} | changes).items()}
        query = {name: text for name, text in (dict(self.request.http.query) | own).items() if text}
        return str(self.request.http.rel_url.with_query(query))

    def sort_link(self, column: Column) -> str:
        is_ascending = self.query.sort is column and not self.query.is_descending
        return self.link(sort="-" * is_ascending + column.key)


@dataclass(frozen=True, slots=True)
class Choices:
    """What a picker offers: each ID with its text."""

    name: str
    options: Sequence[tuple[str, str]]
    is_complete: bool


async def read_list(
    request: PageRequest,
    spec: ListSpec,
    *where: db.Where,
    prefix: str = "",
    extend: Extend | None = None,
    most: int | None = None,
) -> ShownList:
    """Read a page of a list from the database. `extend` adds to its rows what SQL cannot give.

    With `most`, it is that many of the first rows, whatever the address asks. Raises `Forbidden` for a list
    that is not the caller's to see, `Invalid` for a bad address, and `Download` for an export.
    """
    spec = _as_seen(request, spec)
    query = ListQuery(status=spec.first_status) if most else _read_query(request, spec, prefix)
    keys, total = await _find_keys(request, spec, query, where, most or ROWS_ON_A_PAGE)
    rows: list[Row] = []
    for first in range(0, len(keys), _EXPORTED_AT_ONCE):
        some = await _load_rows(request, spec, keys[first : first + _EXPORTED_AT_ONCE])
        if extend:
            await extend(some)
        rows += some
    return await _show(request, spec, query, prefix, rows, total, _next_offset(query, total))


async def read_rows(
    request: PageRequest, spec: ListSpec, rows: Sequence[Row], *, prefix: str = ""
) -> ShownList:
    """Do as `read_list` does, for rows that are in memory and that the caller may see."""
    spec = _as_seen(request, spec)
    query = _read_query(request, spec, prefix)
    found = _filter_rows(spec, query, rows)
    first = _offset(query)
    shown = found if query.is_export else found[first : first + ROWS_ON_A_PAGE]
    return await _show(request, spec, query, prefix, shown, len(found), _next_offset(query, len(found)))


async def show_page(
    request: PageRequest,
    spec: ListSpec,
    fetch: Callable[[ListQuery, int], Awaitable[tuple[list[Row], str | None]]],
    *,
    prefix: str = "",
) -> ShownList:
    """Do as `read_list` does, for a paged source: `fetch(query, limit)` gives rows and `next`."""
    spec = _as_seen(request, spec)
    query = _read_query(request, spec, prefix)
    rows, following = await fetch(query, _EXPORTED_AT_ONCE if query.is_export else ROWS_ON_A_PAGE)
    while query.is_export and following:
        _check_export_size(len(rows) + 1)
        more, following = await fetch(dataclasses.replace(query, cursor=following), _EXPORTED_AT_ONCE)
        rows += more
    return await _show(request, spec, query, prefix, rows, None, following)


async def find_choices(
    request: PageRequest, spec: ListSpec, search: str = "", rows: Sequence[Row] | None = None
) -> Choices:
    """Return the first choices of a picker, from the name and the ID in a list's first column."""
    spec, naming = _as_seen(request, spec), spec.columns[0]
    spec = dataclasses.replace(spec, columns=[naming], extras={})
    query = ListQuery(search=_check_search(search), sort=naming)
    if rows is None:
        keys, total = await _find_keys(request, spec, query, (), _MOST_IN_A_DROP_DOWN)
        rows = await _load_rows(request, spec, keys)
    else:
        total = len(rows := _filter_rows(spec, query, rows))
    pairs = [(naming.take(row, "id"), naming.take(row)) for row in rows[:_MOST_IN_A_DROP_DOWN]]
    options = [(id, name if name == id else f"{name} ({id})") for id, name in pairs]
    return Choices(spec.name, options, total <= _MOST_IN_A_DROP_DOWN)


def _as_seen(request: PageRequest, spec: ListSpec) -> ListSpec:
    if spec.visible == "staff":
        request.caller.require(STAFF)
    if request.caller.is_staff:
        return spec
    columns = [
        dataclasses.replace(column, link=None) if column.is_link_for_staff else column
        for column in spec.columns
        if not column.is_for_staff
    ]
    return dataclasses.replace(spec, columns=columns)


def _is_sortable(spec: ListSpec, column: Column) -> bool:
    if isinstance(column.sort, bool):
        return column.sort and (spec.key is None or not isinstance(column.value, str))
    return True


def _check_search(search: str) -> str:
    if not is_printable(search) or len(search) > 200 or len(search.split()) > _MOST_WORDS:
        raise Invalid({"search": f"must be at most {_MOST_WORDS} words, on one line of 200 characters"})
    return search.strip()


def _read_query(request: PageRequest, spec: ListSpec, prefix: str) -> ListQuery:
    given = request.http.query
    status, sort = (
        given.get(prefix + spec.status_parameter, spec.first_status),
        given.get(f"{prefix}sort", ""),
    )
    if status not in ("", "any", *spec.statuses):
        raise Invalid({"status": f"is not a valid one; the {spec.name} have {', '.join(spec.statuses)}"})
    sortable = {column.key: column for column in spec.columns if _is_sortable(spec, column)}
    if sort and sort.removeprefix("-") not in sortable:
        raise Invalid({"sort": f"must be one of {', '.join(sortable)}"})
    is_export = given.get(f"{prefix}export") == "csv"
    return ListQuery(
        search=_check_search(given.get(f"{prefix}search", "")),
        status="" if status == "any" else status,
        sort=sortable.get(sort.removeprefix("-")),
        is_descending=sort.startswith("-"),
        cursor="" if is_export else given.get(f"{prefix}cursor", ""),
        filters={name: given[prefix + name] for name in spec.filters if given.get(prefix + name)},
        is_export=is_export,
    )


def _offset(query: ListQuery) -> int:
    if not re.fullmatch(r"[0-9]{0,9}", query.cursor):
        raise Invalid({"cursor": "must come from a link on this page"})
    return int(query.cursor or 0)


def _next_offset(query: ListQuery, total: int) -> str | None:
    following = _offset(query) + ROWS_ON_A_PAGE
    return str(following) if following < total else None


def _check_export_size(count: int) -> None:
    if count > MOST_EXPORTED:
        raise Invalid({"export": f"takes at most {MOST_EXPORTED:,} rows; search or filter the list first"})


async def _show(
    request: PageRequest,
    spec: ListSpec,
    query: ListQuery,
    prefix: str,
    rows: Sequence[Row],
    total: int | None,
    following: str | None,
) -> ShownList:
    if query.is_export:
        raise Download(spec.name, await asyncio.to_thread(write_csv, spec.columns, rows, request.zone))
    return ShownList(
        request=request, spec=spec, query=query, prefix=prefix, rows=rows, total=total, next=following
    )


def _clock(request: PageRequest) -> dict[str, object]:
    return {"now": request.now, "today": request.now.astimezone(request.zone).date()}


def _conditions(request: PageRequest, spec: ListSpec, query: ListQuery) -> list[db.Where]:
    where = [
        spec.filters[name] == text if is_printable(text) else sa.false()
        for name, text in query.filters.items()
    ]
    if callable(spec.visible) and (customer_id := request.caller.customer_id) is not None:
        where.append(spec.visible(customer_id))
    if query.status:
        where.append(sa.type_coerce(spec.status_column.value, sa.Text) == query.status)
    for word in query.search.split():
        matches: list[db.Where] = [sa.false()]
        for column in spec.columns:
            if callable(column.search):
                matches.append(column.search(word))
            elif column.is_searched:
                texts = (column.value, column.id)
                matches += [contains(text, word) for text in texts if isinstance(text, sa.ColumnElement)]
        where.append(sa.or_(*matches))
    return where


def _ordering(spec: ListSpec, query: ListQuery) -> list[Any]:
    assert spec.key is not None
    last = spec.key.desc() if spec.is_newest_first else spec.key
    if (column := query.sort) is None:
        return [last]
    by: Any = column.value if isinstance(column.sort, bool) else column.sort
    if column.sort is True and isinstance(by.type, sa.Text | db.Amount):
        by = sa.cast(by, sa.Double) if column.kind in NUMERIC_KINDS else sa.func.lower(by)
    return [(by.desc() if query.is_descending else by.asc()).nulls_last(), last]


async def _find_keys(
    request: PageRequest, spec: ListSpec, query: ListQuery, where: Sequence[db.Where], limit: int
) -> tuple[Sequence[Any], int]:
    """Return the keys of a page's rows, and how many rows all pages have. No other column is worked out."""
    assert spec.key is not None
    matching = sa.select(spec.key).where(*where, *_conditions(request, spec, query))
    first, limit = _offset(query), MOST_EXPORTED + 1 if query.is_export else limit
    wanted = matching.order_by(*_ordering(spec, query)).offset(first).limit(limit)
    counting = sa.select(sa.func.count()).select_from(matching.subquery())

    def read(connection: sa.Connection) -> tuple[Sequence[Any], int]:
        keys = connection.scalars(wanted, _clock(request)).all()
        is_last_page = len(keys) < limit and (keys or not first)
        return keys, first + len(keys) if is_last_page else connection.scalar(counting, _clock(request)) or 0

    keys, total = await request.context.read(read)
    _check_export_size(len(keys))
    return keys, total


async def _load_rows(request: PageRequest, spec: ListSpec, keys: Sequence[Any]) -> list[Row]:
    assert spec.key is not None
    sources = {"key": spec.key, **spec.extras} | {
        f"{column.key}.{part}": source
        for column in spec.columns
        for part, source in column.parts().items()
        if not isinstance(source, str)
    }
    labelled = (source.label(f"c{n}") for n, source in enumerate(sources.values()))
    select = sa.select(*labelled).where(db.among(spec.key, keys))
    found = await request.context.read(lambda connection: connection.execute(select, _clock(request)).all())
    by_key = {row[0]: dict(zip(sources, row, strict=True)) for row in found}
    return [by_key[key] for key in keys if key in by_key]


def _filter_rows(spec: ListSpec, query: ListQuery, rows: Sequence[Row]) -> list[Row]:
    found = list(rows)
    if query.status:
        status = spec.status_column
        found = [row for row in found if status.take(row) == query.status]
    if words := query.search.casefold().split():
        searched = [str(key) for c in spec.columns if c.is_searched for key in c.parts().values()]
        texts = (" ".join(str(row.get(key) or "") for key in searched).casefold() for row in found)
        found = [row for row, text in zip(found, texts, strict=True) if all(word in text for word in words)]
    if column := query.sort:
        values = [(typed(column, row), row) for row in found]
        known = [(v.casefold() if isinstance(v, str) else v, row) for v, row in values if v is not None]
        known.sort(key=lambda pair: pair[0], reverse=query.is_descending)
        found = [row for _, row in known] + [row for value, row in values if value is None]
    return found
