"""The lists of users, audit entries and notifications."""

import sqlalchemy as sa

from ..._store import _tables as db
from ._spec import Column, ListSpec, field, named, number_field

_users = db.users.c

USERS = ListSpec(
    "users",
    [
        Column("User", _users.name, link="/users/{}"),
        Column("Status", sa.case((_users.disabled, "disabled"), else_="enabled"), "status"),
        Column("Role", _users.role),
        named("Customer", db.customers, _users.customer_id, link="/customers/{}"),
        Column("Second factor", sa.case((_users.totp_step.is_(None), "off"), else_="on"), search=False),
    ],
    key=_users.name,
    statuses=("enabled", "disabled"),
    search_hint="Name, role or customer",
)

AUDIT = ListSpec(
    "entries",
    [
        # The log grows for ever, so only its own columns are searched, and not each entry's JSON.
        Column("Action", field(db.audit, "action"), search=False, sort=False),
        Column("Subject", db.audit.c.subject, link="/audit?subject={}"),
        Column("Who", db.audit.c.actor, link="/audit?actor={}"),
        Column("When", field(db.audit, "at"), "moment", sort=db.audit.c.seq),
        Column("Detail", field(db.audit, "detail"), "json", sort=False),
    ],
    key=db.audit.c.seq,
    is_newest_first=True,
    filters={"actor": db.audit.c.actor, "subject": db.audit.c.subject},
    search_hint="Subject or user",
)

NOTIFICATIONS = ListSpec(
    "notifications",
    [
        Column("Message", field(db.outbox, "summary"), "long", link="/notifications/{id}", sort=False),
        Column("Status", db.outbox.c.status, "status"),
        Column("To", field(db.outbox, "recipient")),
        Column("Made", field(db.outbox, "created_at"), "moment", sort=db.outbox.c.seq),
        Column("Attempts", number_field(db.outbox, "attempts"), "number"),
        Column("Last error", field(db.outbox, "last_error"), "long", search=False),
    ],
    key=db.outbox.c.seq,
    is_newest_first=True,
    statuses=("pending", "delivered", "failed"),
    extras={"id": db.outbox.c.id},
    search_hint="Message or recipient",
)
