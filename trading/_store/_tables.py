"""The tables. A record is one JSON document; the fields that are searched are repeated as columns."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from typing import Any, Generic, TypeVar

import sqlalchemy as sa

from ...vtn import NotFound, Page
from .._model._access import Invalid
from .._model._fields import Model, is_printable
from .._model._parties import AuditEntry, Contract, Customer, Notification, Resource, Site
from .._model._programs import FrozenRules, Nomination, ProgramVersion
from .._model._statements import Statement
from .._model._trades import Assignment, Auction, Bid, ForwardProgram, Order, OrderCheck, Performance, Pledge
from .._model._wholesale import WholesaleBid, WholesaleDay, WholesaleInterval, WholesaleSystem
from ._bulk import among as among
from ._bulk import insert_rows, insert_statement, update_rows, upsert_rows

M = TypeVar("M", bound=Model)
Where = sa.ColumnElement[bool]

MAX_PAGE = 10_000
PLANNING_INPUTS = "planning-inputs"  # the counter that shows whether a plan still holds
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MICROSECOND = timedelta(microseconds=1)

metadata = sa.MetaData()


class Instant(sa.TypeDecorator[datetime]):
    """Microseconds since 1970, which both databases compare alike."""

    impl = sa.BigInteger
    cache_ok = True

    def process_bind_param(self, value: datetime | None, dialect: sa.Dialect) -> int | None:
        return None if value is None else (value - _EPOCH) // _MICROSECOND

    def process_result_value(self, value: int | None, dialect: sa.Dialect) -> datetime | None:
        return None if value is None else _EPOCH + value * _MICROSECOND


class Amount(sa.TypeDecorator[Decimal]):
    """Money as text, since SQLite has no exact numbers."""

    impl = sa.Text
    cache_ok = True

    def process_bind_param(self, value: Decimal | None, dialect: sa.Dialect) -> str | None:
        return None if value is None else str(value)

    def process_result_value(self, value: str | None, dialect: sa.Dialect) -> Decimal | None:
        return None if value is None else Decimal(value)


@dataclass(frozen=True, slots=True)
class Fetched(Generic[M]):
    """Records as they were read. Parsing many is slow, so it is left until the transaction is over."""

    model: type[M]
    documents: Sequence[str]

    def parse(self) -> list[M]:
        return [self.model.model_validate_json(text) for text in self.documents]


class Records(Generic[M]):
    """A table of one kind of record. If `planned_on`, changing one outdates the plans of dispatch."""

    def __init__(
        self, name: str, model: type[M], noun: str, *, planned_on: bool = False, **columns: Any
    ) -> None:
        self._is_planned_on = planned_on
        self._model, self._noun, self._searched = model, noun, ("id", *columns)
        self.table = sa.Table(
            f"trading_{name}",
            metadata,
            sa.Column("seq", sa.BigInteger().with_variant(sa.Integer, "sqlite"), primary_key=True),
            sa.Column("id", sa.Text, nullable=False, unique=True),
            *(sa.Column(column, kind, index=True) for column, kind in columns.items()),
            sa.Column("document", sa.Text, nullable=False),
        )
        self.c = self.table.c

    def where(self, **values: str | None) -> list[Where]:
        """Equality with each value that is given."""
        return [
            self.c[name] == value if is_printable(value) else sa.false()
            for name, value in values.items()
            if value is not None
        ]

    def fetch(self, connection: sa.Connection, *where: Where, limit: int | None = None) -> Fetched[M]:
        """Read the records that `find` would, and leave the parsing to the caller."""
        query = sa.select(self.c.document).where(*where).order_by(self.c.seq).limit(limit)
        return Fetched(self._model, connection.scalars(query).all())

    def find(self, connection: sa.Connection, *where: Where, limit: int | None = None) -> list[M]:
        """Return the records that meet the conditions, in the order in which they were added."""
        return self.fetch(connection, *where, limit=limit).parse()

    def get_many(self, connection: sa.Connection, ids: Iterable[str], *where: Where) -> dict[str, M]:
        """Return the records with these IDs, by ID. Unknown IDs are left out."""
        if not (wanted := [id for id in set(ids) if is_printable(id)]):
            return {}
        found: list[Any] = self.find(connection, among(self.c.id, wanted), *where)
        return {record.id: record for record in found}

    def first(self, connection: sa.Connection, *where: Where) -> M | None:
        return next(iter(self.find(connection, *where, limit=1)), None)

    def has(self, connection: sa.Connection, id: str) -> bool:
        return self.first(connection, *self.where(id=id)) is not None

    def get(self, connection: sa.Connection, id: str, *where: Where) -> M:
        record = self.first(connection, *self.where(id=id), *where)
        if record is None:
            raise NotFound(f"there is no {self._noun} {id!r}")
        return record

    def referred(self, connection: sa.Connection, id: str, field: str) -> M:
        """The record that a request's `field` names."""
        try:
            return self.get(connection, id)
        except NotFound as error:
            raise Invalid({field: str(error)}) from None

    def page(
        self, connection: sa.Connection, *where: Where, limit: int, cursor: str | None, newest: bool = False
    ) -> Page[M]:
        check_limit(limit)
        seq = self.c.seq
        query = sa.select(seq, self.c.document).where(*where).order_by(seq.desc() if newest else seq)
        if cursor is not None:
            if not (cursor.isascii() and cursor.isdigit() and len(cursor) < 19):
                raise Invalid({"cursor": "must be the `next` of an earlier page"})
            query = query.where(seq < int(cursor) if newest else seq > int(cursor))
        rows = connection.execute(query.limit(limit + 1)).all()
        return Page(
            items=tuple(self._model.model_validate_json(row.document) for row in rows[:limit]),
            next=str(rows[limit - 1].seq) if len(rows) > limit else None,
        )

    def add(self, connection: sa.Connection, record: M) -> M:
        connection.execute(self.table.insert(), self._row(record))
        return record

    def update(self, connection: sa.Connection, record: M, **changes: Any) -> M:
        record = record.model_copy(update=changes)
        row = self._row(record)
        connection.execute(self.table.update().where(self.c.id == row["id"]).values(row))
        self._note_change(connection)
        return record

    def add_many(self, connection: sa.Connection, records: Iterable[M]) -> None:
        self.add_rows(connection, self.to_rows(records))

    def update_many(self, connection: sa.Connection, records: Iterable[M]) -> None:
        """Replace the stored records that have these records' IDs."""
        if rows := self.to_rows(records):
            update_rows(connection, self.table, rows, keys=["id"])
            self._note_change(connection)

    def prepare_edits(
        self, records: Iterable[M], edit: Callable[[M], M]
    ) -> Callable[[sa.Connection], list[tuple[M, M]]]:
        """Apply `edit` to records before the write lock is taken, and return a function that stores them.

        A record that has changed meanwhile is edited afresh, so no change is lost. The function returns
        each record that the edit changed, before and after. An edit changes no searched field.
        """

        def apply(old: Any) -> tuple[str, M, M, str]:
            new = edit(old)
            return old.model_dump_json(), old, new, new.model_dump_json()

        prepared = {getattr(record, "id"): apply(record) for record in records}  # noqa: B009

        def store(connection: sa.Connection) -> list[tuple[M, M]]:
            query = (
                sa.select(self.c.id, self.c.document).where(among(self.c.id, prepared)).order_by(self.c.seq)
            )
            rows, changes = [], []
            for id, document in connection.execute(query).all() if prepared else ():
                is_current = document == prepared[id][0]
                before, old, new, after = (
                    prepared[id] if is_current else apply(self._model.model_validate_json(document))
                )
                if after != before:
                    rows.append({"id": id, "document": after})
                    changes.append((old, new))
            update_rows(connection, self.table, rows, keys=["id"])
            return changes

        return store

    def put_many(self, connection: sa.Connection, records: Iterable[M]) -> None:
        """Add each record, or replace the one with its ID."""
        if rows := self.to_rows(records):
            upsert_rows(connection, self.table, rows, keys=["id"])
            self._note_change(connection)

    def to_rows(self, records: Iterable[M]) -> list[dict[str, Any]]:
        """Serialise records for `add_rows`, which can be done before the write lock is taken."""
        return [self._row(record) for record in records]

    def add_rows(self, connection: sa.Connection, rows: Sequence[dict[str, Any]]) -> None:
        insert_rows(connection, self.table, rows)

    def delete(self, connection: sa.Connection, *where: Where) -> None:
        connection.execute(self.table.delete().where(*where))

    def _note_change(self, connection: sa.Connection) -> None:
        if self._is_planned_on:
            advance_counter(connection, PLANNING_INPUTS)

    def _row(self, record: M) -> dict[str, Any]:
        return {name: getattr(record, name) for name in self._searched} | {
            "document": record.model_dump_json()
        }


def check_limit(limit: int) -> None:
    if not 1 <= limit <= MAX_PAGE:
        raise Invalid({"limit": f"must be from 1 to {MAX_PAGE}"})


_T = sa.Text
customers = Records("customers", Customer, "customer")
sites = Records("sites", Site, "site", planned_on=True, customer_id=_T, ven_id=_T)
resources = Records("resources", Resource, "resource", planned_on=True)
contracts = Records(
    "contracts",
    Contract,
    "contract",
    planned_on=True,
    site_id=_T,
    customer_id=_T,
    resource_id=_T,
    start=sa.Date,
    end=sa.Date,
)
auctions = Records("auctions", Auction, "auction", status=_T, start=Instant, end=Instant)
bids = Records("bids", Bid, "bid", auction_id=_T, site_id=_T, customer_id=_T)
programs = Records("programs", ForwardProgram, "forward program", status=_T)
pledges = Records("pledges", Pledge, "pledge", program_id=_T, site_id=_T, customer_id=_T)
orders = Records(
    "orders",
    Order,
    "order",
    planned_on=True,
    kind=_T,
    program_id=_T,
    resource_id=_T,
    status=_T,
    reference=_T,
    start=Instant,
    end=Instant,
)
assignments = Records(
    "assignments",
    Assignment,
    "assignment",
    order_id=_T,
    site_id=_T,
    customer_id=_T,
    start=Instant,
    end=Instant,
)
order_checks = Records("order_checks", OrderCheck, "check")
program_versions = Records("program_versions", ProgramVersion, "version", program_id=_T, version=sa.Integer)
frozen_rules = Records("frozen_rules", FrozenRules, "rulebook")
nominations = Records(
    "nominations", Nomination, "nomination", planned_on=True, program_id=_T, month=_T, resource_id=_T
)
performances = Records("performances", Performance, "measured order")
statements = Records(
    "statements",
    Statement,
    "statement",
    kind=_T,
    subject=_T,
    month=_T,
    resource_id=_T,
    customer_id=_T,
    total=Amount,
    currency=_T,
)
# With this, a season's sums read no statement.
sa.Index(
    "ix_trading_statements_sums",
    *(statements.c[name] for name in ("month", "subject", "resource_id", "currency", "customer_id", "total")),
)
wholesale_days = Records("wholesale_days", WholesaleDay, "market day", status=_T, start=Instant, end=Instant)
wholesale_systems = Records("wholesale_systems", WholesaleSystem, "market day")
wholesale_bids = Records(
    "wholesale_bids",
    WholesaleBid,
    "bid",
    day_id=_T,
    site_id=_T,
    customer_id=_T,
    called_from=Instant,
    called_until=Instant,
)
wholesale_intervals = Records("wholesale_intervals", WholesaleInterval, "interval", day_id=_T)
audit = Records("audit", AuditEntry, "audit entry", actor=_T, subject=_T)
outbox = Records("outbox", Notification, "notification", status=_T, due_at=Instant)


def _key(name: str, kind: Any = sa.Text) -> sa.Column[Any]:
    return sa.Column(name, kind, primary_key=True, autoincrement=False)


def _column(name: str, kind: Any = sa.Text, *, nullable: bool = False, index: bool = False) -> sa.Column[Any]:
    return sa.Column(name, kind, nullable=nullable, index=index)


counters = sa.Table("trading_counters", metadata, _key("name"), _column("value", sa.BigInteger))
marks = sa.Table("trading_marks", metadata, _key("name"), _column("value"))
jobs = sa.Table(
    "trading_jobs",
    metadata,
    _key("kind"),
    _key("subject"),
    _column("due_at", Instant, index=True),
    _column("token"),
    _column("failures", sa.Integer),
    _column("claimed_by", nullable=True),
    _column("claimed_until", Instant, nullable=True),
)
replies = sa.Table(
    "trading_replies",
    metadata,
    _key("actor"),
    _key("key"),
    _column("request_hash"),
    _column("reply"),
    _column("created_at", Instant, index=True),
)
# One row holds a UTC day (counted from 1970) as 288 little-endian doubles of kWh, with NaN for gaps.
meter_days = sa.Table(
    "trading_meter_days",
    metadata,
    _key("site_id"),
    _key("day", sa.Integer),
    _key("source"),
    _column("kwh", sa.LargeBinary),
    _column("marks", sa.LargeBinary, nullable=True),  # a byte for each slot; see `_metering/_marks.py`
    _column("known", sa.Integer, nullable=True),  # these three sum up the trusted values
    _column("lowest", sa.Double, nullable=True),
    _column("highest", sa.Double, nullable=True),
)
# For live checks: a site's baseline in each of an order's slots, as little-endian doubles of kWh.
baselines = sa.Table(
    "trading_baselines",
    metadata,
    _key("order_id"),
    _key("site_id"),
    _column("stamp"),
    _column("kwh", sa.LargeBinary),
    _column("meter_sign", sa.Integer),
)
payments = sa.Table("trading_payments", metadata, _key("statement_id"), _column("document"))
users = sa.Table(
    "trading_users",
    metadata,
    _key("name"),
    _column("role"),
    _column("customer_id", nullable=True),
    _column("disabled", sa.Boolean),
    _column("password_hash"),
    _column("failures", sa.Integer),
    _column("locked_until", Instant, nullable=True),
    _column("totp_secret", nullable=True),
    _column("totp_step", sa.BigInteger, nullable=True),  # that of the last code used; none until confirmed
)
secrets = sa.Table(
    "trading_secrets",
    metadata,
    _key("hash"),
    _column("id"),
    _column("kind"),
    _column("user_name", index=True),
    _column("label"),
    _column("created_at", Instant),
    _column("expires_at", Instant, nullable=True),
)


def advance_counter(connection: sa.Connection, name: str, count: int = 1) -> int:
    """Add `count` to a counter, which starts at 0, and return its new value."""
    adding = insert_statement(connection, counters).values(name=name, value=count)
    adding = adding.on_conflict_do_update(index_elements=["name"], set_={"value": counters.c.value + count})
    value: int = connection.execute(adding.returning(counters.c.value)).scalar_one()
    return value
