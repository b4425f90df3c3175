"""A node's memory of the events that VENs may still need to hear of. Each is held once, for all of them."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, Self

from ...schemas import Event
from .._records import Targets
from ._stored_forms import DEFAULT_EVENT_FORMAT, EVENT_FORMATS
from ._ven_cache import StoredVen

_FEW_TARGETS = 32
_PLAIN_MARKET_CONTEXT = re.compile(rb"<\w+:marketContext>([^<&\s]+)<")


class Audience:
    __slots__ = ("everyone", "groups", "resources", "ven_ids")

    def __init__(self, targets: Targets) -> None:
        self.everyone = targets.everyone
        self.ven_ids = frozenset(targets.ven_ids)
        self.groups = frozenset(targets.groups)
        self.resources = frozenset(targets.resources)

    def has_all_of(self, ven: StoredVen) -> bool:
        return self.everyone or ven.ven_id in self.ven_ids or not self.groups.isdisjoint(ven.groups)

    def __contains__(self, ven: StoredVen) -> bool:
        return self.has_all_of(ven) or not self.resources.isdisjoint(ven.resources)


@dataclass(slots=True, kw_only=True, eq=False)
class StoredEvent:
    """One version of an event. Its bytes are parsed only when `event` is first used.

    `former_targets` are those that modifications dropped. Their VENs see the event as cancelled.
    """

    id: int = 0
    event_id: str
    encoded: bytes
    format: str = DEFAULT_EVENT_FORMAT
    targets: Targets
    former_targets: Targets | None = None
    live_until: datetime | None
    audience: Audience = field(init=False)
    past_and_present_audience: Audience = field(init=False)
    revision: int = field(init=False, default=0)
    _event: Event | None = field(init=False, default=None)

    def __post_init__(self) -> None:
        self.audience = self.past_and_present_audience = Audience(self.targets)
        if self.former_targets is not None:
            self.past_and_present_audience = Audience(union(self.targets, self.former_targets))

    @classmethod
    def encode(cls, event: Event, format: str = DEFAULT_EVENT_FORMAT, **others: Any) -> Self:
        """Make one from an event. What cannot be sent raises ValueError here, and not when a VEN polls."""
        codec = EVENT_FORMATS[format]
        stored = cls(event_id=event.event_id, encoded=codec.dump(event), format=format, **others)
        stored._event = codec.load(stored.encoded)
        return stored

    @property
    def event(self) -> Event:
        if self._event is None:
            self._event = EVENT_FORMATS[self.format].load(self.encoded)
        return self._event

    @property
    def market_context(self) -> str:
        """Mostly found without parsing the event, which would take seconds for a large order's."""
        if self._event is None:
            found = _PLAIN_MARKET_CONTEXT.search(EVENT_FORMATS[self.format].unpack(self.encoded))
            if found:
                return found[1].decode()
        return self.event.market_context


def union(one: Targets, other: Targets) -> Targets:
    return Targets(
        ven_ids=one.ven_ids + other.ven_ids,
        groups=one.groups + other.groups,
        resources=one.resources + other.resources,
        everyone=one.everyone or other.everyone,
    )


class EventCache:
    """Finds a VEN's events at a cost that depends on neither the fleet's size nor other VENs' own events."""

    def __init__(self) -> None:
        self.revision = 1
        self.by_id: dict[str, StoredEvent] = {}
        self._by_name: dict[str, set[StoredEvent]] = {}  # the ID of a VEN, group or resource; "" for any

    def put(self, stored: StoredEvent) -> None:
        if old := self.by_id.get(stored.event_id):
            if (old.id, old.encoded) == (stored.id, stored.encoded):
                return
            self.remove(old)
        self.revision += 1
        stored.revision = self.revision
        self.by_id[stored.event_id] = stored
        for name in _names(stored.past_and_present_audience):
            self._by_name.setdefault(name, set()).add(stored)

    def remove(self, stored: StoredEvent) -> None:
        del self.by_id[stored.event_id]
        for name in _names(stored.past_and_present_audience):
            self._by_name[name].discard(stored)
            if not self._by_name[name]:
                del self._by_name[name]

    def forget_before(self, moment: datetime) -> None:
        for stored in [each for each in self.by_id.values() if each.live_until and each.live_until < moment]:
            self.remove(stored)

    def events_for(self, ven: StoredVen, now: datetime) -> Iterator[StoredEvent]:
        names = ("", ven.ven_id, *ven.groups, *ven.resources)
        for stored in {each for name in names for each in self._by_name.get(name, ())}:
            if (
                stored.live_until is None or now < stored.live_until
            ) and ven in stored.past_and_present_audience:
                yield stored


def _names(audience: Audience) -> frozenset[str]:
    if (
        audience.everyone
        or len(audience.ven_ids) + len(audience.groups) + len(audience.resources) > _FEW_TARGETS
    ):
        return frozenset([""])
    return audience.ven_ids | audience.groups | audience.resources
