"""The lists of VENs and events. The VTN gives their rows, as its tables are its own."""

import sqlalchemy as sa

from ....schemas import EventStatus
from .._health import HEALTHS
from ._spec import Column, ListSpec

VENS = ListSpec(
    "vens",
    [
        Column("VEN", "name", id="ven_id", link="/vens/{}"),
        Column("Health", "health", "status"),
        Column("Last seen", "last_seen", "ago"),
        Column("Protocol", "protocol"),
        Column("Groups", "groups", "long"),
    ],
    statuses=HEALTHS,
    status_parameter="health",
    search_hint="Name, ID or group",
)

EVENTS = ListSpec(
    "events",
    [
        Column("Event", "event_id", link="/events/{}"),
        Column("Status", "status", "status", unit="remark", sort=False),
        Column("For", "audience", sort=False),
        Column("Signals", "signals", "long", sort=False),
        Column("When", "start", "moment", until="end"),
    ],
    statuses=[status.value for status in EventStatus if status is not EventStatus.NONE],
    filters={"ven_id": sa.null()},  # the VTN applies it
    search_hint="Event, VEN or group",
)

ANSWERS = ListSpec(
    "answers",
    [
        Column("VEN", "name", id="ven_id", link="/vens/{}"),
        Column("Answer", "answer", "status"),
        Column("To modification", "modification_number", "number"),
        Column("At", "answered_at", "moment"),
        Column("Notes", "notes", "long"),
    ],
    statuses=("optIn", "optOut", "no answer"),
    search_hint="VEN or note",
)
