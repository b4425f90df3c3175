"""From the arguments of `create_event` to a stored event, or to the one that an earlier call stored."""

import hashlib
import json
from collections.abc import Iterable
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from typing import Any, NamedTuple

import sqlalchemy as sa

from ...schemas import Event, Signal, Target
from .._errors import Conflict
from .._model import _event_edits as edits
from .._model._event_cache import StoredEvent
from .._model._event_edits import DEFAULT_MARKET_CONTEXT
from .._model._stored_forms import dump_event
from .._model._validation import check_name, new_id
from .._model._ven_cache import VenCache
from .._records import Targets
from .._store import _events

_AS_GIVEN: dict[str, Any] = {
    **dict.fromkeys(("priority", "ramp_up", "recovery", "start_after", "baseline", "comment")),
    "response_required": True,
}


class Draft(NamedTuple):
    """An event that is ready to be stored. With a `fault` it is taken only as a repeat of an earlier call."""

    version: _events.NewVersion
    digest: str
    fault: ValueError | None


def draft_event(
    vens: VenCache,
    now: datetime,
    /,
    *,
    start: datetime,
    signals: Iterable[Signal],
    ven_ids: Iterable[str] = (),
    groups: Iterable[str] = (),
    resources: Iterable[str] = (),
    everyone: bool = False,
    within: Target | None = None,
    event_id: str | None = None,
    market_context: str = DEFAULT_MARKET_CONTEXT,
    notification: timedelta | None = None,
    test: bool = False,
    **as_given: Any,
) -> Draft | ValueError:
    """Check and encode an event, or return the error that rules it out."""
    if unknown := as_given.keys() - _AS_GIVEN:
        raise TypeError(f"create_event takes no argument {min(unknown)!r}")
    try:
        targets = make_targets(ven_ids=ven_ids, groups=groups, resources=resources, everyone=everyone)
        event = Event(
            event_id=new_id() if event_id is None else check_name("event_id", event_id),
            market_context=market_context,
            created_at=now,
            test_event="true" if test else None,
            start=start,
            duration=timedelta(0),
            notification=edits.notice_period(start, now) if notification is None else notification,
            signals=tuple(signals),
            target=within or Target(),
            **_AS_GIVEN | as_given,
        )
        stored = edits.first_version(edits.validate_event(event), targets)
    except ValueError as error:
        return error
    digest, fault = _digest(stored.event, notification, targets), None
    try:
        edits.check_targets(vens, targets, stored.event)
        edits.check_not_over(stored.event, now)
    except ValueError as error:
        fault = error
    return Draft(_events.prepare(stored, digest), digest, fault)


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


def _digest(event: Event, notification: timedelta | None, targets: Targets) -> str:
    """A hash of the call's arguments, without what the clock filled in."""
    timeless = dump_event(
        replace(event, created_at=datetime.fromtimestamp(0, UTC), notification=notification)
    )
    audience = [sorted(targets.ven_ids), sorted(targets.groups), sorted(targets.resources), targets.everyone]
    return hashlib.sha256(timeless + json.dumps(audience).encode()).hexdigest()
