"""Give each event a format, and index events by target and status."""

from datetime import timedelta

import sqlalchemy as sa
from alembic import op

from negawatt.schemas import DistributeEvent, XmlLimits, decode

revision = "0002"
down_revision = "0001"
rolling = False  # an older node would store events with no targets

_AT_ONCE = 5000
_NO_LIMITS = XmlLimits(max_bytes=2**31, max_depth=256, max_elements=2**31)
_KINDS = {"ven": "ven_ids", "group": "groups", "resource": "resources"}


def upgrade() -> None:
    op.create_table(
        "oldest_revisions",
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("revision", sa.Text(), nullable=False),
        sa.PrimaryKeyConstraint("name", name="oldest_revisions_pk"),
    )
    op.add_column("events", sa.Column("format", sa.Text(), nullable=False, server_default="2.0b"))
    op.add_column("events", sa.Column("near_at", sa.BigInteger()))
    op.create_index("events_by_cancelled_ends_at", "events", ["cancelled", "ends_at"])
    event_targets = op.create_table(
        "event_targets",
        sa.Column("target", sa.Text(), nullable=False),
        sa.Column("event", sa.BigInteger(), nullable=False),
        sa.PrimaryKeyConstraint("target", "event", name="event_targets_pk"),
        sqlite_with_rowid=False,
    )
    _index_events(op.get_bind(), event_targets)
    op.create_index("event_targets_by_event", "event_targets", ["event"])


def _index_events(connection: sa.Connection, event_targets: sa.Table) -> None:
    numbers = (sa.column(name, sa.BigInteger) for name in ("id", "starts_at", "near_at"))
    events = sa.table("events", *numbers, sa.column("xml", sa.LargeBinary), sa.column("targets", sa.JSON))
    total = connection.execute(sa.select(sa.func.count()).select_from(events)).scalar_one()
    page, after, done = events.select().order_by(events.c.id).limit(_AT_ONCE), 0, 0
    while rows := connection.execute(page.where(events.c.id > after)).all():
        targets, ramping = [], []
        for row in rows:
            names = {f"{kind}:{name}" for kind, key in _KINDS.items() for name in row.targets[key]}
            names.update(["everyone"] if row.targets["everyone"] else [])
            targets += [{"target": name, "event": row.id} for name in names]
            if b"RampUp" in row.xml and (ramp_up := _ramp_up_micros(row.xml)) > 0:
                ramping.append({"key": row.id, "near_at": row.starts_at - ramp_up})
        if targets:
            connection.execute(event_targets.insert(), targets)
        if ramping:
            connection.execute(events.update().where(events.c.id == sa.bindparam("key")), ramping)
        after, done = rows[-1].id, done + len(rows)
        op.get_context().opts["progress"](f"indexed {done:,} of {total:,} events")


def _ramp_up_micros(xml: bytes) -> int:
    message = decode(xml, limits=_NO_LIMITS)
    assert isinstance(message, DistributeEvent)
    return min((message.events[0].ramp_up or timedelta(0)) // timedelta(microseconds=1), 2**62)
