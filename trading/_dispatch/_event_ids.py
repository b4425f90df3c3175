"""The IDs of the events that carry trades."""

import re

from ...vtn import Conflict

_ASSIGNMENT_ID = re.compile(r"(order-[0-9]+)-part-[0-9]+")
_WHOLESALE_ID = re.compile(r"wholesale-[0-9]{4}-[0-9]{2}-[0-9]{2}-.+")


def order_of(event_id: str) -> str | None:
    """Return the ID of the order whose assignment an event carries, as the event's ID alone tells."""
    match = _ASSIGNMENT_ID.fullmatch(event_id)
    return match[1] if match else None


def is_traded(event_id: str) -> bool:
    """Say whether an event's ID is kept for an order or an award."""
    return bool(order_of(event_id) or _WHOLESALE_ID.fullmatch(event_id))


def refuse_if_traded(event_id: str) -> None:
    """Raise `Conflict` for a trade's event, or sites would be settled on terms that they never got."""
    if is_traded(event_id):
        raise Conflict(f"event {event_id!r} belongs to an order or an award; change or cancel that instead")
