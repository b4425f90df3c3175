"""The first tables."""

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None


def upgrade() -> None:
    op.create_table(
        "answers",
        sa.Column("event", sa.BigInteger(), nullable=False),
        sa.Column("ven", sa.BigInteger(), nullable=False),
        sa.Column("modification_number", sa.BigInteger()),
        sa.Column("registration_id", sa.Text()),
        sa.Column("opt", sa.Text()),
        sa.Column("code", sa.Integer()),
        sa.Column("description", sa.Text()),
        sa.Column("cancellation_opt", sa.Text()),
        sa.Column("override", sa.Text()),
        sa.Column("resource_opts", sa.JSON(), nullable=False),
        sa.Column("reason", sa.Text()),
        sa.Column("answered_at", sa.BigInteger(), nullable=False),
        sa.PrimaryKeyConstraint("event", "ven", name="answers_pk"),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "changes",
        sa.Column("sequence", sa.BigInteger(), autoincrement=False, nullable=False),
        sa.Column("kind", sa.Text(), nullable=False),
        sa.Column("subject", sa.BigInteger(), nullable=False),
        sa.PrimaryKeyConstraint("sequence", name="changes_pk"),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "counters",
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("value", sa.BigInteger(), nullable=False),
        sa.PrimaryKeyConstraint("name", name="counters_pk"),
    )
    op.create_table(
        "events",
        sa.Column("id", sa.BigInteger().with_variant(sa.Integer(), "sqlite"), nullable=False),
        sa.Column("event_id", sa.Text(), nullable=False),
        sa.Column("digest", sa.Text(), nullable=False),
        sa.Column("cancelled", sa.Boolean(), nullable=False),
        sa.Column("starts_at", sa.BigInteger(), nullable=False),
        sa.Column("ends_at", sa.BigInteger()),
        sa.Column("live_until", sa.BigInteger()),
        sa.Column("xml", sa.LargeBinary(), nullable=False),
        sa.Column("targets", sa.JSON(), nullable=False),
        sa.Column("former_targets", sa.JSON()),
        sa.PrimaryKeyConstraint("id", name="events_pk"),
        sa.UniqueConstraint("event_id", name="events_unique_event_id"),
        sqlite_autoincrement=True,
    )
    op.create_index("events_by_live_until", "events", ["live_until"])
    op.create_index("events_by_starts_at", "events", ["starts_at"])
    op.create_table(
        "leases",
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("holder", sa.Text(), nullable=False),
        sa.Column("expires_at", sa.BigInteger(), nullable=False),
        sa.PrimaryKeyConstraint("name", name="leases_pk"),
    )
    op.create_table(
        "nonces",
        sa.Column("digest", sa.LargeBinary(), nullable=False),
        sa.Column("expires_at", sa.BigInteger(), nullable=False),
        sa.PrimaryKeyConstraint("digest", name="nonces_pk"),
        sqlite_with_rowid=False,
    )
    op.create_index("nonces_by_expires_at", "nonces", ["expires_at"])
    op.create_table(
        "offers",
        sa.Column("ven", sa.BigInteger(), autoincrement=False, nullable=False),
        sa.Column("xml", sa.LargeBinary(), nullable=False),
        sa.PrimaryKeyConstraint("ven", name="offers_pk"),
    )
    op.create_table(
        "opts",
        sa.Column("id", sa.BigInteger().with_variant(sa.Integer(), "sqlite"), nullable=False),
        sa.Column("ven", sa.BigInteger(), nullable=False),
        sa.Column("opt_id", sa.Text(), nullable=False),
        sa.Column("event", sa.BigInteger()),
        sa.Column("xml", sa.LargeBinary(), nullable=False),
        sa.Column("received_at", sa.BigInteger(), nullable=False),
        sa.Column("cancelled_at", sa.BigInteger()),
        sa.Column("opt", sa.Text(), nullable=False),
        sa.Column("replaced_at", sa.BigInteger()),
        sa.PrimaryKeyConstraint("id", name="opts_pk"),
    )
    op.create_index("opts_by_ven", "opts", ["ven"])
    op.create_table(
        "outbox",
        sa.Column("id", sa.BigInteger().with_variant(sa.Integer(), "sqlite"), nullable=False),
        sa.Column("ven", sa.BigInteger(), nullable=False),
        sa.Column("kind", sa.Text(), nullable=False),
        sa.Column("request_id", sa.Text(), nullable=False),
        sa.Column("xml", sa.LargeBinary()),
        sa.Column("attempts", sa.Integer(), nullable=False),
        sa.Column("handed_at", sa.BigInteger()),
        sa.PrimaryKeyConstraint("id", name="outbox_pk"),
        sqlite_autoincrement=True,
    )
    op.create_index("outbox_by_ven", "outbox", ["ven"])
    op.create_table(
        "points",
        sa.Column("id", sa.BigInteger().with_variant(sa.Integer(), "sqlite"), nullable=False),
        sa.Column("ven", sa.BigInteger(), nullable=False),
        sa.Column("r_id", sa.Text(), nullable=False),
        sa.Column("specifier_id", sa.Text(), nullable=False),
        sa.PrimaryKeyConstraint("id", name="points_pk"),
        sa.UniqueConstraint("ven", "r_id", "specifier_id", name="points_unique_ven_r_id_specifier_id"),
    )
    op.create_table(
        "quantities",
        sa.Column("id", sa.BigInteger().with_variant(sa.Integer(), "sqlite"), nullable=False),
        sa.Column("digest", sa.Text(), nullable=False),
        sa.Column("xml", sa.LargeBinary(), nullable=False),
        sa.PrimaryKeyConstraint("id", name="quantities_pk"),
        sa.UniqueConstraint("digest", name="quantities_unique_digest"),
    )
    op.create_table(
        "readings",
        sa.Column("point", sa.BigInteger(), nullable=False),
        sa.Column("start", sa.BigInteger(), nullable=False),
        sa.Column("sequence", sa.BigInteger(), nullable=False),
        sa.Column("quantity", sa.BigInteger(), nullable=False),
        sa.Column("duration", sa.BigInteger()),
        sa.Column("value", sa.Double()),
        sa.Column("quality", sa.Text()),
        sa.Column("details", sa.Text()),
        sa.PrimaryKeyConstraint("point", "start", name="readings_pk"),
        sqlite_with_rowid=False,
    )
    op.create_index("readings_by_sequence", "readings", ["sequence"])
    op.create_table(
        "report_requests",
        sa.Column("id", sa.BigInteger().with_variant(sa.Integer(), "sqlite"), nullable=False),
        sa.Column("ven", sa.BigInteger(), nullable=False),
        sa.Column("report_request_id", sa.Text(), nullable=False),
        sa.Column("origin", sa.Text()),
        sa.Column("message_id", sa.Text(), nullable=False),
        sa.Column("state", sa.Text(), nullable=False),
        sa.Column("reason", sa.Text()),
        sa.Column("specifier_id", sa.Text(), nullable=False),
        sa.Column("once", sa.Boolean(), nullable=False),
        sa.Column("points", sa.JSON(), nullable=False),
        sa.Column("xml", sa.LargeBinary(), nullable=False),
        sa.Column("updated_at", sa.BigInteger(), nullable=False),
        sa.PrimaryKeyConstraint("id", name="report_requests_pk"),
        sa.UniqueConstraint("report_request_id", name="report_requests_unique_report_request_id"),
        sqlite_autoincrement=True,
    )
    op.create_index("report_requests_by_ven", "report_requests", ["ven"])
    op.create_table(
        "revocations",
        sa.Column("credential", sa.Text(), nullable=False),
        sa.Column("revoked_at", sa.BigInteger(), nullable=False),
        sa.PrimaryKeyConstraint("credential", name="revocations_pk"),
    )
    op.create_table(
        "subscriptions",
        sa.Column("id", sa.BigInteger().with_variant(sa.Integer(), "sqlite"), nullable=False),
        sa.Column("ven", sa.BigInteger(), nullable=False),
        sa.Column("report_request_id", sa.Text(), nullable=False),
        sa.Column("xml", sa.LargeBinary(), nullable=False),
        sa.Column("due_at", sa.BigInteger()),
        sa.Column("closing", sa.Boolean(), nullable=False),
        sa.Column("progress", sa.JSON(), nullable=False),
        sa.PrimaryKeyConstraint("id", name="subscriptions_pk"),
        sa.UniqueConstraint("ven", "report_request_id", name="subscriptions_unique_ven_report_request_id"),
        sqlite_autoincrement=True,
    )
    op.create_index("subscriptions_by_due_at", "subscriptions", ["due_at"])
    op.create_table(
        "traces",
        sa.Column("id", sa.BigInteger().with_variant(sa.Integer(), "sqlite"), nullable=False),
        sa.Column("ven", sa.BigInteger(), nullable=False),
        sa.Column("at", sa.BigInteger(), nullable=False),
        sa.Column("sent", sa.Boolean(), nullable=False),
        sa.Column("error", sa.Text()),
        sa.Column("xml", sa.LargeBinary(), nullable=False),
        sa.PrimaryKeyConstraint("id", name="traces_pk"),
        sqlite_autoincrement=True,
    )
    op.create_index("traces_by_ven", "traces", ["ven"])
    op.create_table(
        "vens",
        sa.Column("id", sa.BigInteger().with_variant(sa.Integer(), "sqlite"), nullable=False),
        sa.Column("ven_id", sa.Text(), nullable=False),
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("fingerprint", sa.Text()),
        sa.Column("jid", sa.Text()),
        sa.Column("revoked", sa.Boolean(), nullable=False),
        sa.Column("groups", sa.JSON(), nullable=False),
        sa.Column("resources", sa.JSON(), nullable=False),
        sa.Column("trace", sa.Boolean(), nullable=False),
        sa.Column("state", sa.Text(), nullable=False),
        sa.Column("registration_id", sa.Text()),
        sa.Column("registered_at", sa.BigInteger()),
        sa.Column("profile", sa.Text()),
        sa.Column("delivery", sa.Text()),
        sa.Column("address", sa.Text()),
        sa.Column("report_only", sa.Boolean(), nullable=False),
        sa.Column("last_seen", sa.BigInteger()),
        sa.PrimaryKeyConstraint("id", name="vens_pk"),
        sa.UniqueConstraint("fingerprint", name="vens_unique_fingerprint"),
        sa.UniqueConstraint("jid", name="vens_unique_jid"),
        sa.UniqueConstraint("ven_id", name="vens_unique_ven_id"),
        sqlite_autoincrement=True,
    )
    op.create_index("vens_by_name", "vens", ["name"])
    op.execute("INSERT INTO counters (name, value) VALUES ('changes', 0), ('readings', 0)")
