"""The copy of a posted event that 2.0 VENs get, and that the operator's lists show. 3.x VENs never get it."""

import contextlib
import logging
from dataclasses import replace
from datetime import datetime

import sqlalchemy as sa

from ...schemas import Event, EventStatus, Profile, Target, v3
from ...schemas.v3._event_mapping import flatten_event, map_event
from ...schemas.v3._names import RESOURCE_PREFIX, VEN_PREFIX
from .._cluster._replica import Node
from .._errors import Conflict
from .._handlers import log
from .._model import _event_edits as edits
from .._model._documents import Document
from .._model._event_cache import StoredEvent
from .._model._states import RegistrationState
from .._model._stored_forms import dump_event, load_event
from .._model._validation import is_name
from .._records import Targets
from .._store import _documents, _events, _vens
from ._visibility import RESERVED_PREFIXES


def update_mirror(
    node: Node, connection: sa.Connection, document: Document, program: v3.Program, mirror_id: str | None
) -> str | None:
    """Create, change or cancel a document's copy, and return the ID of its latest one."""
    now = node.clock.now()
    old = _events.find(connection, mirror_id) if mirror_id else None
    try:
        targets, within = _resolve_targets(connection, document)
        event = _map_to_2b(document, program, within, now)
        if old and (changed := _next_version(old, event, targets, now)):
            if changed is not old:
                _events.save(connection, [_events.prepare(changed)])
            return mirror_id
        # 2.0b can neither revive an event nor move one that has begun, so a new one takes its place.
        new_id = f"{document.object_id}-{_count_copies(mirror_id)}" if mirror_id else document.object_id
        edits.check_not_over(event, now)
        stored = edits.first_version(replace(event, event_id=new_id), targets)
    except ValueError as reason:
        # Business logic is answered 201 all the same, so this line is all that tells of a lost order.
        is_lost = bool(document.thing.intervals) and not (document.ends_at and document.ends_at <= now)
        level = logging.WARNING if is_lost and _serves_2x(node) else logging.INFO
        log.log(level, "OpenADR 2.0 VENs do not get the posted event %s: %s", document.object_id, reason)
        cancel_mirror(connection, mirror_id, now)
        return mirror_id
    cancel_mirror(connection, mirror_id, now)
    _events.save(connection, [_events.prepare(stored)])
    return new_id


def cancel_mirror(connection: sa.Connection, mirror_id: str | None, now: datetime) -> None:
    stored = _events.find(connection, mirror_id) if mirror_id else None
    if stored and stored.event.status is not EventStatus.CANCELLED:
        with contextlib.suppress(Conflict):  # it is over
            _events.save(connection, [_events.prepare(edits.cancelled_version(stored, None, now))])


def _serves_2x(node: Node) -> bool:
    census = node.ven_cache.census
    return any(census[state, profile] for state in RegistrationState for profile in (Profile.A, Profile.B))


def _count_copies(mirror_id: str) -> int:
    return int([*mirror_id.split("-"), "0"][2]) + 1


def _map_to_2b(document: Document, program: v3.Program, within: Target, now: datetime) -> Event:
    """Return the document as a 2.0b event. Raises ValueError, with the reason, if it cannot be one."""
    mapped = map_event(document.thing, document.profile, program=program, target=within)
    if mapped is None:
        raise ValueError("it asks for nothing but reports, or is cancelled")
    event = flatten_event(mapped)
    event = replace(
        event,
        modification_number=0,
        modified_at=None,
        notification=edits.notice_period(event.start, now),
        response_required=True,
    )
    if not event.duration and any(len(signal.intervals) > 1 for signal in event.signals):
        raise ValueError("an OpenADR 2.0 event with no end has one value for each signal")
    # A 2.0b VEN refuses a whole event for one signal that it cannot use, and GHG only informs.
    kept = tuple(signal for signal in event.signals if signal.name != "x-GHG") or event.signals
    return load_event(dump_event(edits.validate_event(replace(event, signals=kept))))


def _next_version(old: StoredEvent, event: Event, targets: Targets, now: datetime) -> StoredEvent | None:
    """Return the copy as changed, itself if nothing changes, or None if 2.0b does not allow the change."""
    fields = ("start", "signals", "priority", "market_context", "start_after", "target", "test_event")
    try:
        changed = edits.apply_changes(old.event, {name: getattr(event, name) for name in fields}, now)
    except (Conflict, ValueError):
        return None
    if dump_event(changed) == dump_event(old.event) and targets == old.targets:
        return old
    return edits.next_version(old, changed, targets, None, now)


def _resolve_targets(connection: sa.Connection, document: Document) -> tuple[Targets, Target]:
    """Return whom the document is for, and which resources within them. Raises ValueError if no VEN is."""
    names = [name for name in document.targets if is_name(name)]
    if not document.targets:
        return Targets(everyone=True), Target()
    ven_names = [name.removeprefix(VEN_PREFIX) for name in names if name.startswith(VEN_PREFIX)]
    resources = tuple(
        name.removeprefix(RESOURCE_PREFIX) for name in names if name.startswith(RESOURCE_PREFIX)
    )
    ven_ids = [ven.ven_id for name in ven_names for ven in _vens.find_all(connection, "name", name)]
    for ven_name in ven_names:
        for described in _documents.find_named(connection, "VEN", ven_name):
            if VEN_PREFIX + ven_name in described.grants and (
                ven := _vens.find(connection, "id", described.ven)
            ):
                ven_ids.append(ven.ven_id)
    narrows = document.profile is Profile.V3_0 and bool(ven_names and resources)
    if narrows and len(ven_names) > 1:
        raise ValueError("it names resources of several VENs, and each would be shown the others'")
    groups = tuple(name for name in names if not name.startswith(RESERVED_PREFIXES))
    targets = Targets(ven_ids=tuple(ven_ids), groups=groups, resources=() if narrows else resources)
    if targets == Targets():
        raise ValueError("its targets name no enrolled VEN")
    return targets, Target(resource_ids=resources if narrows else ())
