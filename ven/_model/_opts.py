"""Opt schedules and opts for one event, kept until they no longer matter. No I/O and no clock."""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime, timedelta
from enum import StrEnum

from ...schemas import (
    CreateOpt,
    Event,
    EventVersion,
    Opt,
    OptReason,
    Target,
    decode,
    encode,
    normalize_market_context,
)
from ._events import EventBook
from ._records import Records, new_id

_KEPT_AFTER_END = timedelta(days=30)  # in case the clock is ahead


class OptState(StrEnum):
    UNSENT = "unsent"
    SENT = "sent"
    TO_CANCEL = "to cancel"


def new_opt(opt: Opt, reason: str, resources: tuple[str, ...], now: datetime) -> CreateOpt:
    target = Target(resource_ids=resources)
    return CreateOpt(opt_id=new_id(), opt=opt, reason=reason, ven_id="", created_at=now, target=target)


class OptBook:
    """The VEN's opts, in the order in which they were made, since a later one overrides an earlier."""

    def __init__(self, records: Records, events: EventBook) -> None:
        self._records = records
        self._events = events
        events.on_gone, events.on_return = self._forget_event, self._repeat_for_event
        self._opts: dict[str, CreateOpt] = {}
        for key, record in records.all("opt"):
            message = decode(record["xml"].encode())
            if not isinstance(message, CreateOpt):
                raise ValueError("a stored opt is some other message")
            self._opts[key] = message

    def add(self, opt: CreateOpt) -> None:
        xml = encode(opt).decode()
        for key, earlier in list(self._opts.items()):
            if _supersedes(opt, earlier):
                self._update(key, superseded=True)
        self._opts[opt.opt_id] = opt
        self._records.put("opt", opt.opt_id, {"xml": xml, "state": OptState.UNSENT, "superseded": False})

    def add_for_event(
        self, event: Event, opt: Opt, resources: tuple[str, ...], reason: str | None, now: datetime
    ) -> None:
        if event.response_required:  # rule 206
            usual = OptReason.PARTICIPATING if opt is Opt.IN else OptReason.NOT_PARTICIPATING
            version = EventVersion(event_id=event.event_id, modification_number=event.modification_number)
            self.add(replace(new_opt(opt, reason or usual, resources, now), event=version))

    def cancel(self, opt_id: str) -> None:
        opt = self._opts.get(opt_id)
        if opt is None or opt.event:  # rule 211
            raise ValueError(f"no opt schedule {opt_id!r} is in force")
        if self.state_of(opt_id) is OptState.UNSENT:
            # The VTN may never see it, and would then go on with the schedules that it replaced.
            for key in itertools.takewhile(lambda each: each != opt_id, self._opts):
                if _supersedes(opt, self._opts[key]):
                    self._update(key, state=OptState.TO_CANCEL)
        self._update(opt_id, state=OptState.TO_CANCEL)

    def _forget_event(self, event_id: str) -> None:
        """Drop an event's opts. If it comes back after all, it is a new one."""
        for key in self._keys_for_event(event_id):
            self._drop(key)

    def _repeat_for_event(self, event_id: str) -> None:
        """Send an event's opts again. The VTN has dropped them if it got our confirmation after all."""
        for key in self._keys_for_event(event_id):
            self._update(key, state=OptState.UNSENT)

    def has_opt_for(self, event_id: str) -> bool:
        return bool(self._keys_for_event(event_id))

    def _keys_for_event(self, event_id: str) -> list[str]:
        return [key for key, opt in self._opts.items() if opt.event and opt.event.event_id == event_id]

    def is_unavailable_for(self, event: Event) -> bool:
        """Whether the whole VEN has said that it is unavailable for some part of the event."""
        context = normalize_market_context(event.market_context)
        return any(
            (window.end is None or event.start < window.end)
            and (event.end is None or window.start < event.end)
            for key, opt in self._opts.items()
            if opt.opt is Opt.OUT and not opt.target and not opt.device_class and self._is_in_force(key)
            if not opt.market_context or normalize_market_context(opt.market_context) == context  # rule 205
            for window in opt.windows or ()
        )

    def send_again(self) -> None:
        """Queue every opt in force, as after a new registration the VTN may know none of them."""
        for key in list(self._opts):
            if self._is_in_force(key):
                self._update(key, state=OptState.UNSENT)

    @property
    def has_unsent(self) -> bool:
        waiting = (opt for key, opt in self._opts.items() if self.state_of(key) is not OptState.SENT)
        return any(not (opt.event and self._events.is_withdrawn(opt.event.event_id)) for opt in waiting)

    def unsent(self, now: datetime) -> Iterator[tuple[CreateOpt, OptState]]:
        """Yield the opts to send or to cancel, in order, and drop those that no longer matter."""
        for key, opt in list(self._opts.items()):
            state = self.state_of(key)
            if opt.event and self._events.is_withdrawn(opt.event.event_id):
                continue
            if self._is_spent(opt, now):
                self._drop(key)
            elif state and state is not OptState.SENT:
                yield opt, state

    def _is_spent(self, opt: CreateOpt, now: datetime) -> bool:
        state = self.state_of(opt.opt_id)
        if opt.event:
            held = self._events.get(opt.event.event_id)
            return held is None or (state is OptState.UNSENT and not held.event.response_required)  # rule 206
        kept = _KEPT_AFTER_END if self._is_in_force(opt.opt_id) else timedelta(0)
        ends = (window.end for window in opt.windows or ())
        return state is OptState.SENT and all(end is not None and now - end >= kept for end in ends)

    def mark_delivered(self, opt_id: str, sent_as: OptState) -> None:
        if sent_as is OptState.TO_CANCEL:
            self._drop(opt_id)
        elif self.state_of(opt_id) is OptState.UNSENT:
            self._update(opt_id, state=OptState.SENT)

    def state_of(self, opt_id: str) -> OptState | None:
        record = self._records.get("opt", opt_id)
        return OptState(record["state"]) if record else None

    def _is_in_force(self, key: str) -> bool:
        record = self._records.get("opt", key)
        return record is not None and record["state"] != OptState.TO_CANCEL and not record["superseded"]

    def _update(self, key: str, **changes: object) -> None:
        self._records.put("opt", key, (self._records.get("opt", key) or {}) | changes)

    def _drop(self, key: str) -> None:
        self._opts.pop(key, None)
        self._records.drop("opt", key)


def _supersedes(new: CreateOpt, earlier: CreateOpt) -> bool:
    """Whether the new schedule covers all that the earlier one does (rule 203)."""
    return (
        not (new.event or earlier.event)
        and new.opt is earlier.opt
        and new.market_context == earlier.market_context
        and (not new.target or new.target == earlier.target)
        and (not new.device_class or new.device_class == earlier.device_class)
    )
