"""The VEN's registration with its VTN: its states, and every transition. No I/O and no clock.

A registration is kept across restarts and outages, and is only ever *renewed* when there is doubt, so that
the VTN keeps the VEN's events, reports and opts. Each state has at most one request to send. A request that
gets no reply changes nothing, and is sent again. `_TRANSITIONS` below is the whole machine; a trigger that it
does not list for a state leaves that state as it is.

    state        its request
    IDLE         none, until told to register
    QUERYING     oadrQueryRegistration, whose reply is only advice
    NEW          oadrCreatePartyRegistration
    RENEWING     the same, with the IDs that the VEN holds
    REGISTERED   none
    LEAVING      oadrCancelPartyRegistration
"""

from collections.abc import Callable
from dataclasses import replace
from datetime import timedelta
from enum import Enum, auto

from ...schemas import (
    CancelPartyRegistration,
    CreatedPartyRegistration,
    CreatePartyRegistration,
    Message,
    Profile,
    QueryRegistration,
)
from .._log import log
from .._model._records import Records, new_id
from .._types import Registration
from ._exchange import Exchange, describe_outcome, outcome_of

_ECHOES_TAKEN_FOR_REFUSALS = 3


class State(Enum):
    QUERYING = auto()
    NEW = auto()
    RENEWING = auto()
    REGISTERED = auto()
    LEAVING = auto()
    IDLE = auto()


class Trigger(Enum):
    STARTED_WITH_NONE = auto()
    STARTED_WITH_SAME_DETAILS = auto()
    STARTED_WITH_OTHER_DETAILS = auto()
    QUERY_ANSWERED = auto()
    ACCEPTED = auto()
    REFUSED = auto()
    TOLD_TO_REGISTER = auto()
    TOLD_TO_RENEW = auto()
    TOLD_TO_LEAVE = auto()
    CANCELLED = auto()


_TRANSITIONS: dict[Trigger, dict[State, State]] = {
    Trigger.STARTED_WITH_NONE: dict.fromkeys(State, State.QUERYING),
    Trigger.STARTED_WITH_SAME_DETAILS: dict.fromkeys(State, State.REGISTERED),
    Trigger.STARTED_WITH_OTHER_DETAILS: dict.fromkeys(State, State.RENEWING),
    Trigger.QUERY_ANSWERED: {State.QUERYING: State.NEW},
    Trigger.ACCEPTED: dict.fromkeys(State, State.REGISTERED),
    Trigger.REFUSED: {State.RENEWING: State.NEW},
    Trigger.TOLD_TO_REGISTER: {State.IDLE: State.NEW, State.QUERYING: State.NEW},
    Trigger.TOLD_TO_RENEW: {State.REGISTERED: State.RENEWING},
    Trigger.TOLD_TO_LEAVE: {State.REGISTERED: State.LEAVING, State.RENEWING: State.LEAVING},
    Trigger.CANCELLED: dict.fromkeys(State, State.IDLE),
}


class Registrar:
    """Makes, renews and cancels the registration.

    `on_change` hears of each registration and its loss, and whether the VTN starts from scratch.
    """

    def __init__(
        self,
        records: Records,
        *,
        vtn_id: str | None,
        strict: bool,
        on_change: Callable[[Registration | None, bool], None],
    ) -> None:
        self._records = records
        self._expected_vtn_id = vtn_id
        self._on_change = on_change
        self._registration_request = CreatePartyRegistration()
        self._details: list[object] = []
        self._strict = strict
        self._echoes = 0
        self.fault: str | None = None
        """Why the last attempt to register failed, if it did."""
        self.state = State.IDLE
        self.current: Registration | None = None
        if stored := records.get("registration"):
            seconds = stored["poll_seconds"]
            self.current = Registration(
                ven_id=stored["ven_id"],
                registration_id=stored["registration_id"],
                vtn_id=stored["vtn_id"],
                poll_interval=None if seconds is None else timedelta(seconds=seconds),
            )

    def _fire(self, trigger: Trigger) -> None:
        self.state = _TRANSITIONS[trigger].get(self.state, self.state)

    def begin(self, url: str, registration_request: CreatePartyRegistration) -> None:
        """Go on with the stored registration if it was made with these details."""
        self._registration_request = a = registration_request
        self._details = [
            *(url, a.ven_id, a.ven_name, a.profile, a.transport, a.transport_address),
            *(a.http_pull, a.report_only, a.xml_signature, self._expected_vtn_id),
        ]
        stored = self._records.get("registration")
        if stored and stored["details"] == self._details:
            self._fire(Trigger.STARTED_WITH_SAME_DETAILS)
        elif a.ven_id and (
            a.profile is Profile.A or (a.registration_id and not stored)
        ):  # rule 405: out of band
            given = Registration(
                ven_id=a.ven_id,
                registration_id=a.registration_id,
                vtn_id=self._expected_vtn_id,
                poll_interval=None,
            )
            self._accept(given, anew=True)
        elif self.current and self.current.registration_id and a.ven_id in (None, self.current.ven_id):
            self._fire(Trigger.STARTED_WITH_OTHER_DETAILS)
        else:
            self.current = None
            self._fire(Trigger.STARTED_WITH_NONE)

    def renew(self) -> None:
        if self.current is None:
            self._fire(Trigger.TOLD_TO_REGISTER)
        elif self._registration_request.profile is Profile.B:
            self._fire(Trigger.TOLD_TO_RENEW)

    def leave(self) -> None:
        if self.current and self.current.registration_id:
            self._fire(Trigger.TOLD_TO_LEAVE)
        else:
            self.wipe()

    def wipe(self) -> None:
        """Forget the registration, and all that came with it (rule 407)."""
        self.current = None
        self._fire(Trigger.CANCELLED)
        self._records.drop("registration")
        self._on_change(None, True)

    def next_request(self) -> Exchange | None:
        held = self.current
        if self.state is State.QUERYING:
            return Exchange(QueryRegistration(request_id=new_id()), self._on_query_reply)
        if self.state is State.NEW:  # rule 402
            return Exchange(
                replace(self._registration_request, request_id=new_id(), registration_id=None),
                self._on_registration_reply,
            )
        if held is None:
            return None
        if self.state is State.RENEWING:
            renewal = replace(
                self._registration_request,
                request_id=new_id(),
                registration_id=held.registration_id,
                ven_id=held.ven_id,
            )
            return Exchange(renewal, self._on_registration_reply)
        if self.state is State.LEAVING and held.registration_id:
            leave = CancelPartyRegistration(
                request_id=new_id(), registration_id=held.registration_id, ven_id=held.ven_id
            )
            return Exchange(leave, self._on_cancellation_reply)
        return None

    def _on_query_reply(self, reply: Message | None) -> bool:
        wanted = self._registration_request
        if isinstance(reply, CreatedPartyRegistration) and reply.outcome.ok:
            offered = [
                name for each in reply.profiles if each.profile == wanted.profile for name in each.transports
            ]
            if wanted.transport not in offered:
                log.warning(
                    "the VTN does not list %s over %s; trying anyway", wanted.profile, wanted.transport
                )
        self._fire(Trigger.QUERY_ANSWERED)
        return True

    def _on_registration_reply(self, reply: Message | None) -> bool:
        outcome = outcome_of(reply)
        if not outcome.ok:
            fault = describe_outcome(outcome)
        elif not (isinstance(reply, CreatedPartyRegistration) and reply.ven_id and self._has_ids(reply)):
            fault = "its answer has no registrationID and venID; is this VEN enrolled?"  # rule 403
        elif self._expected_vtn_id not in (None, reply.vtn_id):  # rule 400
            fault = f"its ID is {reply.vtn_id!r}, not {self._expected_vtn_id!r}"
        else:
            if not reply.registration_id and self.current is None:
                log.warning("the VTN gave a venID and no registrationID; taking that for a registration")
            leaving = self.state in (State.LEAVING, State.IDLE)
            given = Registration(
                ven_id=reply.ven_id,
                registration_id=reply.registration_id or None,
                vtn_id=reply.vtn_id,
                poll_interval=reply.poll_interval,
            )
            self._accept(given, anew=self.current is None or self.current.ven_id != reply.ven_id)
            if leaving:
                self.leave()
            return True
        self.fault = f"could not register with the VTN: {fault}"
        log.error("%s", self.fault)
        if self.state is not State.RENEWING:
            return False
        # The events run on: the VTN has not cancelled them, and its list will follow the new registration.
        self.current = None
        self._fire(Trigger.REFUSED)
        self._records.drop("registration")
        self._on_change(None, False)
        return True

    def _has_ids(self, reply: CreatedPartyRegistration) -> bool:
        """Whether the reply has a registrationID, or comes from a VTN that gives none."""
        if reply.registration_id or self._strict:
            return bool(reply.registration_id)
        # Some VTNs refuse by echoing our own venID. If one keeps at it, our first request will tell.
        self._echoes = self._echoes + 1 if reply.ven_id == self._registration_request.ven_id else 0
        return not 0 < self._echoes <= _ECHOES_TAKEN_FOR_REFUSALS

    def _on_cancellation_reply(self, reply: Message | None) -> bool:
        if not (outcome := outcome_of(reply)).ok:
            log.warning("the VTN answered our cancellation with %s", describe_outcome(outcome))
        self.wipe()
        return True

    def _accept(self, given: Registration, *, anew: bool) -> None:
        self.current, self.fault = given, None
        self._fire(Trigger.ACCEPTED)
        record = {
            "ven_id": given.ven_id,
            "registration_id": given.registration_id,
            "vtn_id": given.vtn_id,
            "poll_seconds": None if given.poll_interval is None else given.poll_interval.total_seconds(),
            "details": self._details,
        }
        self._records.put("registration", "", record)
        self._on_change(given, anew)
