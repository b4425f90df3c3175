"""The tables. Times are microseconds since 1970 UTC; OpenADR objects are kept as their 2.0b XML."""

from datetime import datetime
from typing import Any, TypeAlias

import sqlalchemy as sa

from .._model._time import from_micros, to_micros

Row: TypeAlias = "sa.Row[*tuple[Any, ...]]"


class Moment(sa.TypeDecorator[datetime]):
    impl = sa.BigInteger
    cache_ok = True

    def process_bind_param(self, value: datetime | None, dialect: sa.Dialect) -> int | None:
        return None if value is None else to_micros(value)

    def process_result_value(self, value: int | None, dialect: sa.Dialect) -> datetime | None:
        return None if value is None else from_micros(value)


def _id() -> sa.Column[int]:
    return sa.Column("id", sa.BigInteger().with_variant(sa.Integer, "sqlite"), primary_key=True)


def _required(name: str, kind: Any, **options: Any) -> sa.Column[Any]:
    return sa.Column(name, kind, nullable=False, **options)


metadata = sa.MetaData(
    naming_convention={
        "pk": "%(table_name)s_pk",
        "ix": "%(table_name)s_by_%(column_0_N_name)s",
        "uq": "%(table_name)s_unique_%(column_0_N_name)s",
    }
)

# Numbers handed out in commit order, with none reused: "changes", and on SQLite "readings".
counters = sa.Table(
    "counters", metadata, sa.Column("name", sa.Text, primary_key=True), _required("value", sa.BigInteger)
)

# Which VEN or event each write touched, so that every node can refresh its memory.
changes = sa.Table(
    "changes",
    metadata,
    sa.Column("sequence", sa.BigInteger, primary_key=True, autoincrement=False),
    _required("kind", sa.Text),
    _required("subject", sa.BigInteger),
    sqlite_with_rowid=False,
)

vens = sa.Table(
    "vens",
    metadata,
    _id(),
    _required("ven_id", sa.Text, unique=True),
    _required("name", sa.Text, index=True),
    sa.Column("fingerprint", sa.Text, unique=True),
    sa.Column("jid", sa.Text, unique=True),
    _required("revoked", sa.Boolean),
    _required("groups", sa.JSON),
    _required("resources", sa.JSON),
    _required("trace", sa.Boolean),
    _required("state", sa.Text),  # enrolled, registered or leaving
    sa.Column("registration_id", sa.Text),  # kept once cancelled, to recognise a repeated cancellation
    sa.Column("registered_at", Moment),
    sa.Column("profile", sa.Text),
    sa.Column("delivery", sa.Text),
    sa.Column("address", sa.Text),
    _required("report_only", sa.Boolean),
    sa.Column("last_seen", Moment),
    sa.Column("client_id", sa.Text, index=True, unique=True),  # for OpenADR 3
    sa.Column("certificate_expires_at", Moment),
    sa.Column("secret_hash", sa.Text),
    sqlite_autoincrement=True,
)

# Fingerprints and JIDs that open enrolment must not let back in.
revocations = sa.Table(
    "revocations",
    metadata,
    sa.Column("credential", sa.Text, primary_key=True),
    _required("revoked_at", Moment),
)

events = sa.Table(
    "events",
    metadata,
    _id(),
    _required("event_id", sa.Text, unique=True),
    _required("digest", sa.Text),  # of the call that created it, to recognise a repeat
    _required("cancelled", sa.Boolean),
    _required("starts_at", Moment, index=True),
    sa.Column("ends_at", Moment),
    sa.Column("live_until", Moment, index=True),  # after this no VEN needs to hear of it
    _required("xml", sa.LargeBinary),  # the event's bytes, in its `format`
    _required("targets", sa.JSON),
    sa.Column("former_targets", sa.JSON(none_as_null=True)),
    _required("format", sa.Text, server_default="2.0b"),  # a key of EVENT_FORMATS
    sa.Column("near_at", Moment),  # when its ramp-up begins, if it has one
    sa.Index("events_by_cancelled_ends_at", "cancelled", "ends_at"),
    sqlite_autoincrement=True,
)

# The `targets` of each event, to find a VEN's events by: "everyone", "ven:ID", "group:ID" or "resource:ID".
event_targets = sa.Table(
    "event_targets",
    metadata,
    sa.Column("target", sa.Text, primary_key=True),
    sa.Column("event", sa.BigInteger, primary_key=True, index=True),
    sqlite_with_rowid=False,
)

answers = sa.Table(
    "answers",
    metadata,
    sa.Column("event", sa.BigInteger, primary_key=True),
    sa.Column("ven", sa.BigInteger, primary_key=True),
    sa.Column("modification_number", sa.BigInteger),
    sa.Column("registration_id", sa.Text),  # under which it was answered
    sa.Column("opt", sa.Text),
    sa.Column("code", sa.Integer),
    sa.Column("description", sa.Text),
    sa.Column("cancellation_opt", sa.Text),
    sa.Column("override", sa.Text),  # from an oadrCreateOpt for the whole VEN
    _required("resource_opts", sa.JSON),
    sa.Column("reason", sa.Text),
    _required("answered_at", Moment),
    sqlite_with_rowid=False,
)

opts = sa.Table(
    "opts",
    metadata,
    _id(),
    _required("ven", sa.BigInteger, index=True),
    _required("opt_id", sa.Text),
    sa.Column("event", sa.BigInteger),  # null for a schedule
    _required("xml", sa.LargeBinary),
    _required("received_at", Moment),
    sa.Column("cancelled_at", Moment),
    _required("opt", sa.Text),
    sa.Column("replaced_at", Moment),  # when a later schedule superseded it for every resource
)

# What waits to go to a VEN. A row stays until the VEN's answer arrives.
outbox = sa.Table(
    "outbox",
    metadata,
    _id(),
    _required("ven", sa.BigInteger, index=True),
    _required("kind", sa.Text),
    _required("request_id", sa.Text),
    sa.Column("xml", sa.LargeBinary),
    _required("attempts", sa.Integer),
    sa.Column("handed_at", Moment),
    sqlite_autoincrement=True,
)

offers = sa.Table(
    "offers",
    metadata,
    sa.Column("ven", sa.BigInteger, primary_key=True, autoincrement=False),
    _required("xml", sa.LargeBinary),
)

points = sa.Table(
    "points",
    metadata,
    _id(),
    _required("ven", sa.BigInteger),
    _required("r_id", sa.Text),
    _required("specifier_id", sa.Text),
    sa.UniqueConstraint("ven", "r_id", "specifier_id"),
)

# What a number means. Readings refer to it, so they keep their unit when a VEN redefines a point.
quantities = sa.Table(
    "quantities",
    metadata,
    _id(),
    _required("digest", sa.Text, unique=True),
    _required("xml", sa.LargeBinary),
)

report_requests = sa.Table(
    "report_requests",
    metadata,
    _id(),
    _required("ven", sa.BigInteger, index=True),
    _required("report_request_id", sa.Text, unique=True),
    sa.Column("origin", sa.Text),  # the ID that the operator was given; null if the VTN asked by itself
    _required("message_id", sa.Text),  # the requestID that the VEN's acknowledgement echoes
    _required("state", sa.Text),
    sa.Column("reason", sa.Text),
    _required("specifier_id", sa.Text),
    _required("once", sa.Boolean),
    _required("points", sa.JSON),  # rID: [point, quantity]
    _required("xml", sa.LargeBinary),
    _required("updated_at", Moment),
    sqlite_autoincrement=True,
)

# One row for each `Run`. Keyed by point and time, so that neither adding nor reading a site's data depends
# on the table's size. On PostgreSQL it is partitioned by the month of `last_start`.
readings = sa.Table(
    "readings",
    metadata,
    sa.Column("point", sa.BigInteger, primary_key=True),
    sa.Column("last_start", sa.BigInteger, primary_key=True),
    _required("first_start", sa.BigInteger),
    _required("sequence", sa.BigInteger, index=True),
    _required("quantity", sa.BigInteger),
    sa.Column("duration", sa.BigInteger),
    sa.Column("quality", sa.Text),
    sa.Column("details", sa.Text),
    _required("is_correction", sa.Boolean),
    _required("packed_values", sa.LargeBinary),
    sa.Column("packed_starts", sa.LargeBinary),
    sqlite_with_rowid=False,
)

# A VEN's requests for the VTN's own reports.
subscriptions = sa.Table(
    "subscriptions",
    metadata,
    _id(),
    _required("ven", sa.BigInteger),
    _required("report_request_id", sa.Text),
    _required("xml", sa.LargeBinary),
    sa.Column("due_at", Moment, index=True),  # null once finished
    _required("closing", sa.Boolean),
    _required("progress", sa.JSON),
    sa.UniqueConstraint("ven", "report_request_id"),
    sqlite_autoincrement=True,
)

traces = sa.Table(
    "traces",
    metadata,
    _id(),
    _required("ven", sa.BigInteger, index=True),
    _required("at", Moment),
    _required("sent", sa.Boolean),
    sa.Column("error", sa.Text),
    _required("xml", sa.LargeBinary),
    sqlite_autoincrement=True,
)

leases = sa.Table(
    "leases",
    metadata,
    sa.Column("name", sa.Text, primary_key=True),
    _required("holder", sa.Text),
    _required("expires_at", sa.BigInteger),
)

nonces = sa.Table(
    "nonces",
    metadata,
    sa.Column("digest", sa.LargeBinary, primary_key=True),
    _required("expires_at", Moment, index=True),
    sqlite_with_rowid=False,
)


# For a history whose latest revisions are rolling: the oldest revision whose code still works on the tables.
oldest_revisions = sa.Table(
    "oldest_revisions", metadata, sa.Column("name", sa.Text, primary_key=True), _required("revision", sa.Text)
)
