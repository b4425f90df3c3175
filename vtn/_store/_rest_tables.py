"""The tables of OpenADR 3. An object is kept as the JSON of the version in which it was written."""

import sqlalchemy as sa

from ._tables import Moment, _id, _required, metadata

business_clients = sa.Table(
    "business_clients",
    metadata,
    sa.Column("client_id", sa.Text, primary_key=True),
    _required("name", sa.Text),
    sa.Column("secret_hash", sa.Text),  # null for a client of the outside issuer
    _required("created_at", Moment),
)

# Programs, events, subscriptions, vens and resources. `Document` explains the columns.
documents = sa.Table(
    "documents",
    metadata,
    _id(),
    _required("kind", sa.Text),
    _required("object_id", sa.Text),
    sa.Column("name", sa.Text, index=True),
    sa.Column("ven", sa.BigInteger, index=True),
    sa.Column("business_client", sa.Text),
    sa.Column("program_id", sa.Text, index=True),
    _required("profile", sa.Text),
    _required("json", sa.LargeBinary),
    _required("targets", sa.JSON),
    _required("grants", sa.JSON),
    _required("created_at", Moment),
    _required("modified_at", Moment),
    sa.Column("ends_at", Moment),
    sa.Column("mirror_id", sa.Text),
    _required("read_only", sa.Boolean),
    sa.UniqueConstraint("kind", "object_id"),
    sqlite_autoincrement=True,
)

# Reports as they came. Their readings are in `readings`, and outlast them.
report_documents = sa.Table(
    "report_documents",
    metadata,
    _id(),
    _required("object_id", sa.Text, unique=True),
    _required("ven", sa.BigInteger, index=True),
    _required("event_id", sa.Text),
    _required("program_id", sa.Text),
    _required("client_name", sa.Text),
    _required("profile", sa.Text),
    _required("json", sa.LargeBinary),
    _required("modified_at", Moment),
    sqlite_autoincrement=True,
)

# A call is about one of the VTN's own events, or about a document as it stood.
webhook_calls = sa.Table(
    "webhook_calls",
    metadata,
    _id(),
    _required("subscription", sa.BigInteger, index=True),
    _required("url", sa.Text),
    _required("operation", sa.Text),
    sa.Column("event", sa.BigInteger),
    sa.Column("document", sa.Text),
    _required("queued_at", Moment),
    _required("due_at", Moment),
    _required("attempts", sa.Integer),
    sa.Column("error", sa.Text),
    sqlite_autoincrement=True,
)
