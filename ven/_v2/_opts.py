"""Opt schedules and opts for one event, kept until they no longer matter. No I/O and no clock."""

import itertools
from collections.abc import Callable
from dataclasses import replace
from datetime import datetime

from ...schemas import (
    CancelOpt,
    Code,
    CreateOpt,
    Event,
    EventVersion,
    Message,
    Opt,
    decode,
    encode,
    normalize_market_context,
)
from .._model._events import EventBook
from .._model._records import Records
from ._exchange import Exchange, describe, log, new_id, outcome_of

_UNSENT, _SENT, _TO_CANCEL = "unsent", "sent", "to cancel"


class OptBook:
    """Opts go out in the order in which they were made, since a later one overrides an earlier."""

    def __init__(self, records: Records, events: EventBook, resynchronize: Callable[[], None]) -> None:
        self._records = records
        self._events = events
        events.on_gone, events.on_return = self._forget_event, self._repeat_for_event
        self._resynchronize = resynchronize
        self._outdated: dict[str, int] = {}  # opts that the VTN refused for this version of their event
        self._opts: dict[str, CreateOpt] = {}
        for key, record in records.all("opt"):
            message = decode(record["xml"].encode())
            assert isinstance(message, CreateOpt)
            self._opts[key] = message

    def add(self, opt: CreateOpt) -> None:
        xml = encode(opt).decode()
        for key, earlier in list(self._opts.items()):
            if _supersedes(opt, earlier):
                self._update(key, superseded=True)
        self._opts[opt.opt_id] = opt
        self._records.put("opt", opt.opt_id, {"xml": xml, "state": _UNSENT, "superseded": False})

    def cancel(self, opt_id: str) -> None:
        opt = self._opts.get(opt_id)
        if opt is None or opt.event:  # rule 211
            raise ValueError(f"no opt schedule {opt_id!r} is in force")
        if (self._records.get("opt", opt_id) or {})["state"] == _UNSENT:
            # The VTN may never see it, and would then go on with the schedules that it replaced.
            for key in itertools.takewhile(lambda each: each != opt_id, self._opts):
                if _supersedes(opt, self._opts[key]):
                    self._update(key, state=_TO_CANCEL)
        self._update(opt_id, state=_TO_CANCEL)

    def _forget_event(self, event_id: str) -> None:
        """If it comes back after all, it is a new one."""
        for key in self._of_event(event_id):
            self._drop(key)

    def _repeat_for_event(self, event_id: str) -> None:
        """The VTN has dropped these if our confirmation reached it and only its reply was lost."""
        for key in self._of_event(event_id):
            self._update(key, state=_UNSENT)

    def has_refined(self, event_id: str) -> bool:
        return bool(self._of_event(event_id))

    def _of_event(self, event_id: str) -> list[str]:
        return [key for key, opt in self._opts.items() if opt.event and opt.event.event_id == event_id]

    def excuses(self, event: Event) -> bool:
        """Whether the whole VEN has said that it is unavailable for some part of the event."""
        context = normalize_market_context(event.market_context)
        return any(
            (window.end is None or event.start < window.end)
            and (event.end is None or window.start < event.end)
            for key, opt in self._opts.items()
            if opt.opt is Opt.OUT and not opt.target and not opt.device_class and self._stands(key)
            if not opt.market_context or normalize_market_context(opt.market_context) == context  # rule 205
            for window in opt.windows or ()
        )

    def send_again(self) -> None:
        """After a new registration the VTN may know none of them."""
        for key in list(self._opts):
            if self._stands(key):
                self._update(key, state=_UNSENT)

    @property
    def has_unsent(self) -> bool:
        waiting = (self._opts[key] for key, record in self._records.all("opt") if record["state"] != _SENT)
        return any(not (opt.event and self._events.is_withdrawn(opt.event.event_id)) for opt in waiting)

    def next(self, ven_id: str, now: datetime, *, resynchronizing: bool) -> Exchange | None:
        for key, record in self._records.all("opt"):
            opt, state = self._opts[key], record["state"]
            entry = self._events.entry(opt.event.event_id) if opt.event else None
            if opt.event:
                if self._events.is_withdrawn(opt.event.event_id):
                    continue
                spent = entry is None or (state == _UNSENT and not entry.event.response_required)  # rule 206
            else:
                spent = all(window.end is not None and window.end <= now for window in opt.windows or ())
            if spent and (opt.event or state == _SENT):
                self._drop(key)
            elif state == _TO_CANCEL:
                return self._exchange(key, state, CancelOpt(request_id=new_id(), opt_id=key, ven_id=ven_id))
            elif state == _UNSENT:
                if entry:
                    if entry.undecided or self._events.owes_answers:
                        return None  # rule 206: it refines an answer, so that goes first
                    if resynchronizing and key in self._outdated:
                        return None
                    number = entry.event.modification_number
                    opt = replace(
                        opt, event=EventVersion(event_id=entry.event.event_id, modification_number=number)
                    )
                return self._exchange(key, state, replace(opt, ven_id=ven_id, request_id=new_id()))
        return None

    def _exchange(self, key: str, state: str, message: Message) -> Exchange:
        def settle(reply: Message | None) -> bool:
            outcome = outcome_of(reply)
            version = message.event if isinstance(message, CreateOpt) else None
            crossed = outcome.code == Code.OUT_OF_SEQUENCE
            if crossed and version and self._outdated.get(key) != version.modification_number:
                self._outdated[key] = version.modification_number
                self._resynchronize()  # and send it again, for the event as it now is
                return True
            if not outcome.ok and (state, outcome.code) != (_TO_CANCEL, Code.INVALID_ID):  # it never arrived
                log.error("the VTN refused oadr%s %s: %s", type(message).__name__, key, describe(outcome))
            record = self._records.get("opt", key)
            if state == _TO_CANCEL:
                self._drop(key)
            elif record and record["state"] == _UNSENT:
                self._update(key, state=_SENT)
            return True

        return Exchange(message, settle)

    def _stands(self, key: str) -> bool:
        record = self._records.get("opt", key)
        return record is not None and record["state"] != _TO_CANCEL and not record["superseded"]

    def _update(self, key: str, **changes: object) -> None:
        self._records.put("opt", key, (self._records.get("opt", key) or {}) | changes)

    def _drop(self, key: str) -> None:
        self._opts.pop(key, None)
        self._outdated.pop(key, None)
        self._records.drop("opt", key)


def _supersedes(new: CreateOpt, earlier: CreateOpt) -> bool:
    """Rule 203, where the new schedule covers all that the earlier one does."""
    return (
        not (new.event or earlier.event)
        and new.opt is earlier.opt
        and new.market_context == earlier.market_context
        and (not new.target or new.target == earlier.target)
        and (not new.device_class or new.device_class == earlier.device_class)
    )
