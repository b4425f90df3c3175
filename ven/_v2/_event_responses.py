"""Sends the VEN's answers to events as oadrCreatedEvent. No I/O and no clock."""

from ...schemas import Code, CreatedEvent, EventResponse, Message
from .._log import log
from .._model._events import EventBook
from ._exchange import Exchange, describe_outcome, outcome_of


class EventResponder:
    """Sends all owed answers together, or one by one after the VTN has refused them together (rule 48)."""

    def __init__(self, events: EventBook) -> None:
        self._events = events
        self._one_by_one = False

    def next_request(self, ven_id: str) -> Exchange | None:
        events = self._events
        owed = events.answers.owed()[: 1 if self._one_by_one else None]
        if not owed:
            self._one_by_one = False
            return None

        def on_reply(reply: Message | None) -> bool:
            outcome = outcome_of(reply)
            if not outcome.ok and len(owed) > 1:
                self._one_by_one = True
                return True
            for each in owed:
                key = each.event_id
                if not outcome.ok:
                    log.warning("the VTN refused our answer to event %r: %s", key, describe_outcome(outcome))
                if events.answers.mark_delivered(each):
                    confirms = each.answer.code == Code.OK and events.is_withdrawn(key)
                    if confirms and outcome.code != Code.OUT_OF_SEQUENCE:  # else a later version is coming
                        events.drop_withdrawn(key)
            return True

        responses = tuple(
            EventResponse(
                event_id=each.event_id,
                modification_number=each.number,
                request_id=each.request_id,  # rule 42
                opt=each.answer.opt,
                code=each.answer.code,
                description=each.answer.reason,
            )
            for each in owed
        )
        return Exchange(CreatedEvent(ven_id=ven_id, responses=responses), on_reply)
