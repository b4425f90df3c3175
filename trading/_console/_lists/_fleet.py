"""The lists of VENs and events. The VTN gives their rows, as its tables are its own."""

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
        Column("When", "start", "moment", until="end", sort=False),
    ],
    statuses=[status.value for status in EventStatus if status is not EventStatus.NONE],
    search_hint="An event's or a VEN's whole ID",
)

ANSWERS = ListSpec(
    "answers",
    [
        Column("VEN", "name", id="ven_id", link="/vens/{}", sort=False),
        Column("Answer", "answer", "status", sort=False),
        Column("To modification", "modification_number", "number", sort=False),
        Column("At", "answered_at", "moment", sort=False),
        Column("Notes", "notes", "long", sort=False),
    ],
    search_hint="A VEN's whole ID",
)
