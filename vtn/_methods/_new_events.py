"""From the arguments of `create_event` to a stored event, or to the one that an earlier call stored."""

import hashlib
import json
import re
from collections.abc import Hashable, Iterable
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from typing import Any, NamedTuple

import sqlalchemy as sa

from ...schemas import Event, Signal, Target
from .._errors import Conflict
from .._model import _event_edits as edits
from .._model._event_cache import StoredEvent
from .._model._event_edits import DEFAULT_MARKET_CONTEXT
from .._model._stored_forms import dump_event, load_event
from .._model._validation import check_name, new_id
from .._model._ven_cache import VenCache
from .._records import Targets
from .._store import _events

_AS_GIVEN: dict[str, Any] = {
    **dict.fromkeys(("priority", "ramp_up", "recovery", "start_after", "baseline", "comment")),
    "response_required": True,
}
_PLAIN_ID = re.compile(r"[A-Za-z0-9_.:-]+")


class Draft(NamedTuple):
    """An event that is ready to be stored. With a `fault` it is taken only as a repeat of an earlier call."""

    version: _events.NewVersion
    digest: str
    fault: ValueError | None


class _Content(NamedTuple):
    """A checked event, with its XML as it is stored and as it is hashed."""

    event: Event
    xml: bytes
    timeless_xml: bytes

    def under_id(self, event_id: str) -> "_Content | None":
        """Return the same with another ID, or None if that cannot safely be done on the bytes."""
        if not (_PLAIN_ID.fullmatch(self.event.event_id) and _PLAIN_ID.fullmatch(event_id)):
            return None
        old, new = (f"eventID>{each}<".encode() for each in (self.event.event_id, event_id))
        if self.xml.count(old) != 1:
            return None
        event = replace(self.event, event_id=event_id)
        return _Content(event, self.xml.replace(old, new), self.timeless_xml.replace(old, new))


class Drafter:
    """Checks and encodes the events of one call. Those that differ only in ID and targets share that work."""

    def __init__(self, vens: VenCache, now: datetime) -> None:
        self._vens, self._now = vens, now
        # The arguments are kept, so that no other object can take the identity of one.
        self._known: dict[Hashable, tuple[_Content, object]] = {}

    def draft(
        self,
        /,
        *,
        start: datetime,
        signals: Iterable[Signal],
        ven_ids: Iterable[str] = (),
        groups: Iterable[str] = (),
        resources: Iterable[str] = (),
        everyone: bool = False,
        event_id: str | None = None,
        **terms: Any,
    ) -> Draft | ValueError:
        """Return an event that is ready to be stored, or the error that rules it out."""
        if unknown := terms.keys() - {*_AS_GIVEN, "within", "market_context", "notification", "test"}:
            raise TypeError(f"create_event takes no argument {min(unknown)!r}")
        try:
            targets = make_targets(ven_ids=ven_ids, groups=groups, resources=resources, everyone=everyone)
            event_id = new_id() if event_id is None else check_name("event_id", event_id)
            signals = tuple(signals)
            arguments = start, *signals, *terms.values()
            key = tuple(terms), tuple(map(_identity, arguments))
            if not (key in self._known and (content := self._known[key][0].under_id(event_id))):
                content = self._encode(event_id, start, signals, **terms)
                self._known[key] = content, arguments
        except ValueError as error:
            return error
        stored, fault = edits.first_version(content.event, targets, content.xml), None
        try:
            edits.check_targets(self._vens, targets, content.event)
            edits.check_not_over(content.event, self._now)
        except ValueError as error:
            fault = error
        digest = _digest(content.timeless_xml, targets)
        return Draft(_events.prepare(stored, digest), digest, fault)

    def _encode(
        self,
        event_id: str,
        start: datetime,
        signals: tuple[Signal, ...],
        *,
        within: Target | None = None,
        market_context: str = DEFAULT_MARKET_CONTEXT,
        notification: timedelta | None = None,
        test: bool = False,
        **as_given: Any,
    ) -> _Content:
        """What cannot be sent raises ValueError here, and not when a VEN polls."""
        event = Event(
            event_id=event_id,
            market_context=market_context,
            created_at=self._now,
            test_event="true" if test else None,
            start=start,
            duration=timedelta(0),
            notification=edits.notice_period(start, self._now) if notification is None else notification,
            signals=signals,
            target=within or Target(),
            **_AS_GIVEN | as_given,
        )
        xml = dump_event(edits.validate_event(event))
        event = load_event(xml)
        timeless = replace(event, created_at=datetime.fromtimestamp(0, UTC), notification=notification)
        return _Content(event, xml, dump_event(timeless))


def _identity(value: object) -> Hashable:
    """Equal values need not be encoded alike, as 1 and True are not, or the two 02:30s of one night."""
    is_plain = type(value) is str or (type(value) is datetime and value.tzinfo is UTC)
    return value if is_plain else id(value)


def store_drafts(connection: sa.Connection, drafts: list[Draft]) -> list[StoredEvent | ValueError | Conflict]:
    """Store the drafts that are new. Return for each the event as it now stands, or why it is refused."""
    digests = _events.digests_of(connection, [draft.version.stored.event_id for draft in drafts])
    known = _events.find_all(connection, digests)
    results: list[StoredEvent | ValueError | Conflict] = []
    new = []
    for version, digest, fault in drafts:
        event_id = version.stored.event_id
        if digests.get(event_id, digest) != digest:
            results.append(Conflict(f"there is already a different event with the ID {event_id!r}"))
        elif event_id in known:
            results.append(known[event_id])
        elif fault is not None:
            results.append(fault)
        else:
            digests[event_id], known[event_id] = digest, version.stored
            new.append(version)
            results.append(version.stored)
    _events.save(connection, new)
    return results


def make_targets(*, everyone: bool = False, **lists: Iterable[str]) -> Targets:
    return Targets(everyone=bool(everyone), **lists)  # type: ignore[arg-type]


def _digest(timeless_xml: bytes, targets: Targets) -> str:
    """A hash of the call's arguments, without what the clock filled in."""
    audience = [sorted(targets.ven_ids), sorted(targets.groups), sorted(targets.resources), targets.everyone]
    return hashlib.sha256(timeless_xml + json.dumps(audience).encode()).hexdigest()
