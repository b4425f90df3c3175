"""The two state machines of the VTN: a VEN's registration, and an event.

Each is a table from a state and a trigger to the next state. What a table lacks is refused. Other modules
decide which trigger a message or a call is, and do the work that goes with it. They choose no state.

A registration is stored as its state. The VEN may always register anew, which wipes what the earlier
registration had (rule 406). When the VTN cancels, the VEN must be told and may take a while to ask, so
the registration is `leaving` until the VEN confirms or the VTN gives up:

                 REGISTER                  VTN_CANCELS
    enrolled ----------------> registered -------------> leaving
        ^                          |                        |
        +----------- END ----------+---------- END ---------+

An event's status is not stored, apart from `cancelled`. It follows from the clock (`Event.status_at`), so no
timer has to fire, and all nodes agree. The operator's edits make a new version and leave the rest to time:

    far --- ramp-up begins ---> near --- start ---> active --- end ---> completed
     +---------------------------+--------------------+--- CANCEL ----> cancelled
"""

from enum import StrEnum

from ...schemas import EventStatus
from .._errors import Conflict


class RegistrationState(StrEnum):
    ENROLLED = "enrolled"
    REGISTERED = "registered"
    LEAVING = "leaving"  # the VTN has cancelled the registration, and the VEN has yet to confirm


class RegistrationTrigger(StrEnum):
    REGISTER = "register"  # with no registrationID, by a first 2.0a request, or out of band
    RENEW = "renew"  # with the registrationID: only the details change
    VTN_CANCELS = "cancel"
    END = "end"  # the VEN cancels or confirms, or the VTN cannot tell it


class EventEdit(StrEnum):
    MODIFY = "modify"
    MOVE_START = "move start"
    CANCEL = "cancel"


_State, _Trigger = RegistrationState, RegistrationTrigger

REGISTRATION_TRANSITIONS = {
    _State.ENROLLED: {_Trigger.REGISTER: _State.REGISTERED, _Trigger.END: _State.ENROLLED},
    _State.REGISTERED: {
        _Trigger.REGISTER: _State.REGISTERED,
        _Trigger.RENEW: _State.REGISTERED,
        _Trigger.VTN_CANCELS: _State.LEAVING,
        _Trigger.END: _State.ENROLLED,
    },
    _State.LEAVING: {_Trigger.REGISTER: _State.REGISTERED, _Trigger.END: _State.ENROLLED},
}

EVENT_EDITS: dict[EventStatus, set[EventEdit]] = {  # rule 20
    EventStatus.FAR: {EventEdit.MODIFY, EventEdit.MOVE_START, EventEdit.CANCEL},
    EventStatus.NEAR: {EventEdit.MODIFY, EventEdit.MOVE_START, EventEdit.CANCEL},
    EventStatus.ACTIVE: {EventEdit.MODIFY, EventEdit.CANCEL},
    EventStatus.COMPLETED: set(),
    EventStatus.CANCELLED: set(),
}
_WHY_NOT = {
    EventEdit.MODIFY: "is {status}, and can no longer change",
    EventEdit.MOVE_START: "has begun, so its start cannot move",
    EventEdit.CANCEL: "is over, and can no longer be cancelled",
}


def can_trigger(state: RegistrationState, trigger: RegistrationTrigger) -> bool:
    return trigger in REGISTRATION_TRANSITIONS[state]


def next_registration_state(state: RegistrationState, trigger: RegistrationTrigger) -> RegistrationState:
    """Return the state after the trigger. Raises Conflict if the table has no such transition."""
    if not can_trigger(state, trigger):
        raise Conflict(f"cannot {trigger} the registration of a VEN that is {state}")
    return REGISTRATION_TRANSITIONS[state][trigger]


def check_event_edit(event_id: str, status: EventStatus, edit: EventEdit) -> None:
    """Raise Conflict if an event with this status does not take the edit."""
    if edit not in EVENT_EDITS[status]:
        raise Conflict(f"event {event_id!r} {_WHY_NOT[edit].format(status=status)}")
