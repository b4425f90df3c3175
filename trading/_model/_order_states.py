"""The life of an order.

An order is stored as `dispatched`, `cancelled` or `settled`. The clock divides the first into `upcoming`,
`active` and `ended`, so these phases need no job and no commit. Only what has not yet happened can be
changed: cancelling an order that is under way shortens it, and what was delivered by then is settled.

    upcoming ──start──> active ──end──> ended ──settle──> settled ──late data, or a price──┐
       └──cancel──> cancelled                                ^─────────────────────────────┘

An order's sites each have an `Assignment`, which is `pending` until its event exists, then `sent` or
`failed`, and then `accepted` or `opted-out` by the VEN's latest answer. What it asks never changes: it is
released, and replaced by another.
"""

from datetime import datetime
from typing import Literal

from ...vtn import Conflict
from ._trades import Order

Action = Literal["revise", "cancel", "price", "settle"]

_ALLOWED: dict[str, tuple[Action, ...]] = {
    "upcoming": ("revise", "cancel", "price"),
    "active": ("revise", "cancel", "price"),
    "ended": ("price", "settle"),
    "settled": ("price", "settle"),
    "cancelled": (),
}
_REFUSALS: dict[Action, str] = {
    "revise": "{id} is {phase}, and can no longer be revised",
    "cancel": "{id} has already ended",
    "price": "{id} is {phase}, and takes no price",
    "settle": "{id} is {phase}; only one that has ended is settled",
}


def allows(order: Order, action: Action, now: datetime) -> bool:
    """Say whether an order's phase allows an action."""
    return action in _ALLOWED[order.phase(now)]


def require_phase_for(order: Order, action: Action, now: datetime) -> None:
    """Raise `Conflict` unless an order's phase allows an action."""
    if not allows(order, action, now):
        raise Conflict(_REFUSALS[action].format(id=order.id, phase=order.phase(now)))
