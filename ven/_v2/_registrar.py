"""The VEN's registration with its VTN. No I/O and no clock.

state       next request                  on success    on refusal
QUERYING    oadrQueryRegistration         NEW           NEW
NEW         oadrCreatePartyRegistration   REGISTERED    NEW, after a back-off
RENEWING    the same, with both IDs       REGISTERED    NEW
REGISTERED  none
LEAVING     oadrCancelPartyRegistration   IDLE          IDLE
IDLE        none, until told to register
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
from .._model._records import Records
from .._types import Registration
from ._exchange import Exchange, describe, log, new_id, outcome_of


class State(Enum):
    QUERYING = auto()
    NEW = auto()
    RENEWING = auto()
    REGISTERED = auto()
    LEAVING = auto()
    IDLE = auto()


class Registrar:
    """`on_change` hears of each registration and its loss, and whether the VTN starts from scratch."""

    def __init__(
        self, records: Records, *, vtn_id: str | None, on_change: Callable[[Registration | None, bool], None]
    ) -> None:
        self._records = records
        self._expected_vtn_id = vtn_id
        self._on_change = on_change
        self._application = CreatePartyRegistration()
        self._details: list[object] = []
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

    def begin(self, url: str, application: CreatePartyRegistration) -> None:
        """Go on with the stored registration if it was made with these details."""
        self._application = a = application
        self._details = [
            *(url, a.ven_id, a.ven_name, a.profile, a.transport, a.transport_address),
            *(a.http_pull, a.report_only, a.xml_signature, self._expected_vtn_id),
        ]
        stored = self._records.get("registration")
        if stored and stored["details"] == self._details:
            self.state = State.REGISTERED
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
            self.state = State.RENEWING
        else:
            self.current, self.state = None, State.QUERYING

    def renew(self) -> None:
        if self.current is None:
            self.state = State.NEW
        elif self.state is State.REGISTERED and self._application.profile is Profile.B:
            self.state = State.RENEWING

    def leave(self) -> None:
        if self.current and self.current.registration_id:
            self.state = State.LEAVING
        else:
            self.wipe()

    def wipe(self) -> None:
        """Rule 407."""
        self.current, self.state = None, State.IDLE
        self._records.drop("registration")
        self._on_change(None, True)

    def next(self) -> Exchange | None:
        held = self.current
        if self.state is State.QUERYING:
            return Exchange(QueryRegistration(request_id=new_id()), self._queried)
        if self.state is State.NEW:  # rule 402
            return Exchange(
                replace(self._application, request_id=new_id(), registration_id=None), self._created
            )
        if held is None or held.registration_id is None:
            return None
        if self.state is State.RENEWING:
            renewal = replace(
                self._application,
                request_id=new_id(),
                registration_id=held.registration_id,
                ven_id=held.ven_id,
            )
            return Exchange(renewal, self._created)
        if self.state is State.LEAVING:
            leave = CancelPartyRegistration(
                request_id=new_id(), registration_id=held.registration_id, ven_id=held.ven_id
            )
            return Exchange(leave, self._left)
        return None

    def _queried(self, reply: Message | None) -> bool:
        wanted = self._application
        if isinstance(reply, CreatedPartyRegistration) and reply.outcome.ok:
            offered = [
                name for each in reply.profiles if each.profile == wanted.profile for name in each.transports
            ]
            if wanted.transport not in offered:
                log.warning(
                    "the VTN does not list %s over %s; trying anyway", wanted.profile, wanted.transport
                )
        if self.state is State.QUERYING:
            self.state = State.NEW
        return True

    def _created(self, reply: Message | None) -> bool:
        outcome = outcome_of(reply)
        if not outcome.ok:
            fault = describe(outcome)
        elif not (isinstance(reply, CreatedPartyRegistration) and reply.registration_id and reply.ven_id):
            fault = "its answer has no registrationID and venID; is this VEN enrolled?"  # rule 403
        elif self._expected_vtn_id not in (None, reply.vtn_id):  # rule 400
            fault = f"its ID is {reply.vtn_id!r}, not {self._expected_vtn_id!r}"
        else:
            leaving = self.state in (State.LEAVING, State.IDLE)
            given = Registration(
                ven_id=reply.ven_id,
                registration_id=reply.registration_id,
                vtn_id=reply.vtn_id,
                poll_interval=reply.poll_interval,
            )
            self._accept(given, anew=self.current is None or self.current.ven_id != reply.ven_id)
            if leaving:
                self.leave()
            return True
        log.error("could not register with the VTN: %s", fault)
        if self.state is not State.RENEWING:
            return False
        # The events run on: the VTN has not cancelled them, and its list will follow the new registration.
        self.current, self.state = None, State.NEW
        self._records.drop("registration")
        self._on_change(None, False)
        return True

    def _left(self, reply: Message | None) -> bool:
        if not (outcome := outcome_of(reply)).ok:
            log.warning("the VTN answered our cancellation with %s", describe(outcome))
        self.wipe()
        return True

    def _accept(self, given: Registration, *, anew: bool) -> None:
        self.current, self.state = given, State.REGISTERED
        record = {
            "ven_id": given.ven_id,
            "registration_id": given.registration_id,
            "vtn_id": given.vtn_id,
            "poll_seconds": None if given.poll_interval is None else given.poll_interval.total_seconds(),
            "details": self._details,
        }
        self._records.put("registration", "", record)
        self._on_change(given, anew)
