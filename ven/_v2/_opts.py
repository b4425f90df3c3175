"""Sends the VEN's opts and their cancellations through EiOpt. No I/O and no clock."""

from collections.abc import Callable
from dataclasses import replace
from datetime import datetime

from ...schemas import CancelOpt, Code, CreateOpt, EventVersion, Message
from .._log import log
from .._model._events import EventBook
from .._model._opts import OptBook, OptState
from .._model._records import new_id
from ._exchange import Exchange, describe_outcome, outcome_of


class OptSender:
    def __init__(self, opts: OptBook, events: EventBook, resynchronize: Callable[[], None]) -> None:
        self._opts = opts
        self._events = events
        self._resynchronize = resynchronize
        self._outdated: tuple[str, int] | None = None  # an opt that the VTN refused for this event version

    def next_request(self, ven_id: str, now: datetime, *, resynchronizing: bool) -> Exchange | None:
        for opt, state in self._opts.unsent(now):
            key = opt.opt_id
            if state is OptState.TO_CANCEL:
                return self._exchange(key, state, CancelOpt(request_id=new_id(), opt_id=key, ven_id=ven_id))
            if held := self._events.get(opt.event.event_id) if opt.event else None:
                if held.awaits_decision or self._events.answers:
                    return None  # rule 206: it refines an answer, so that goes first
                if resynchronizing and self._outdated and self._outdated[0] == key:
                    return None
                number = held.event.modification_number
                opt = replace(
                    opt, event=EventVersion(event_id=held.event.event_id, modification_number=number)
                )
            return self._exchange(key, state, replace(opt, ven_id=ven_id, request_id=new_id()))
        return None

    def _exchange(self, key: str, state: OptState, message: Message) -> Exchange:
        def on_reply(reply: Message | None) -> bool:
            outcome = outcome_of(reply)
            version = message.event if isinstance(message, CreateOpt) else None
            is_outdated = outcome.code == Code.OUT_OF_SEQUENCE
            if is_outdated and version and self._outdated != (key, version.modification_number):
                self._outdated = (key, version.modification_number)
                self._resynchronize()  # and send it again, for the event as it now is
                return True
            never_arrived = (state, outcome.code) == (OptState.TO_CANCEL, Code.INVALID_ID)
            if not outcome.ok and not never_arrived:
                name = type(message).__name__
                log.error("the VTN refused oadr%s %s: %s", name, key, describe_outcome(outcome))
            self._opts.mark_delivered(key, state)
            return True

        return Exchange(message, on_reply)
