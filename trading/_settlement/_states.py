"""The states through which money passes, from its calculation to its payment.

Settlement works out all that is owed on a subject (an order, a month or a market day), and takes away what
has been stated. What is left for a party is `calculated`. If nothing casts doubt on it, it is issued at once.
If something does, it is `held` as a draft. That follows the data until the doubt goes or an operator decides.

    calculated ──hold──> held ──approve, clear──> issued ──> unpaid ──pay──> paid
         │                 ├──reject──> rejected     ^  └──> nothing-due
         │                 └──drop────> dropped      │
         └──────────────────clear────────────────────┘

Only a held draft changes. An issued statement is followed by adjustments, each of which starts at
`calculated` again. A dispute runs beside its statement, and does not stop its payment.
"""

from typing import Literal, TypeVar

from ...vtn import Conflict
from .._model._statements import DisputeStatus, DraftStatus, StatementStatus

_State = TypeVar("_State", bound=str)

DraftEvent = Literal["recalculated", "adjusted", "approved", "cleared", "rejected", "dropped"]

DRAFT: dict[tuple[DraftStatus, DraftEvent], DraftStatus] = {
    ("held", "recalculated"): "held",  # the data changed, and a doubt remains
    ("held", "adjusted"): "held",  # an operator added an amount
    ("held", "approved"): "issued",
    ("held", "cleared"): "issued",  # the last doubt went
    ("held", "rejected"): "rejected",  # the same amounts are not proposed again
    ("held", "dropped"): "dropped",  # nothing is owed any more beyond what has been stated
}
STATEMENT: dict[tuple[StatementStatus, Literal["paid"]], StatementStatus] = {("unpaid", "paid"): "paid"}
DISPUTE: dict[tuple[DisputeStatus, Literal["resolved"]], DisputeStatus] = {("open", "resolved"): "resolved"}

_Event = TypeVar("_Event", bound=str)


def next_state(table: dict[tuple[_State, _Event], _State], id: str, state: _State, event: _Event) -> _State:
    """Return the state to which `event` leads. Raises `Conflict` if the table does not allow it."""
    if (state, event) not in table:
        raise Conflict(f"{id} is {state}, and cannot be {event}")
    return table[state, event]
