"""Creating, modifying and cancelling events, with every check made at that call."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from typing import Any

from ...schemas import Event, EventStatus, Profile, Signal, SignalName, check_event
from ...schemas.v3._event_mapping import write_payload_types
from .._errors import Conflict
from .._records import Targets
from ._documents import V3_PROFILES
from ._event_cache import StoredEvent, union
from ._states import EventEdit, check_event_edit
from ._stored_forms import dump_event, load_event, pack_event
from ._validation import check_moments
from ._ven_cache import VenCache

DEFAULT_MARKET_CONTEXT = "urn:negawatt:default"

_ZERO = timedelta(0)
_SECOND = timedelta(seconds=1)
_JUST_NOW = timedelta(minutes=1)  # a caller's "now" is a little older than ours
_OPEN_END_MEMORY = timedelta(days=30)  # how long absent VENs are told that an open-ended event has an end

Steps = list[tuple[timedelta, float]]


def validate_event(event: Event) -> Event:
    """The event with the duration of its signals. Raises ValueError if it breaks a rule."""
    check_moments(start=event.start, baseline=event.baseline.start if event.baseline else None)
    if not all(isinstance(signal, Signal) for signal in event.signals):
        raise ValueError("each signal must be a Signal; Signal.simple() and Signal.of() make one")
    if event.target.ven_ids:
        raise ValueError("name VENs with ven_ids=; `within` is shown to each of them")  # rule 63
    event = replace(event, duration=event.signals[0].duration if event.signals else _ZERO)
    if faults := check_event(event):
        raise ValueError("; ".join(map(str, faults)))
    return replace(event, start=event.start.astimezone(UTC))


def check_targets(fleet: VenCache, targets: Targets, event: Event, known: Targets | None = None) -> None:
    """Raise ValueError unless the event can go to these targets. Those in `known` need no longer exist."""
    if not (targets.everyone or targets.ven_ids or targets.groups or targets.resources):
        raise ValueError("the event is for no one: give ven_ids, groups or resources, or everyone=True")
    known = known or Targets()
    for problem, missing in (
        ("no VEN is enrolled with the ID", set(targets.ven_ids).difference(fleet.by_id, known.ven_ids)),
        ("no VEN is in the group", set(targets.groups).difference(fleet.by_group, known.groups)),
        ("no VEN has the resource", set(targets.resources).difference(fleet.by_resource, known.resources)),
    ):
        if missing:
            raise ValueError(f"{problem} {_some(missing)}")
    named = [fleet.by_id[ven_id] for ven_id in targets.ven_ids if ven_id in fleet.by_id]
    if deaf := {ven.ven_id for ven in named if ven.report_only}.difference(known.ven_ids):
        raise ValueError(f"a report-only VEN takes no events: {_some(deaf)}")
    if not fits_2a(event) and (old := [ven.ven_id for ven in named if ven.profile is Profile.A]):
        raise ValueError(f"a 2.0a VEN needs a SIMPLE signal, and takes no 2.0b kind of target: {_some(old)}")
    for profile in V3_PROFILES:
        new = [ven.ven_id for ven in named if ven.profile is profile]
        if new and (reason := why_not_3x(event, profile)):
            raise ValueError(f"{_some(new)} cannot be sent this event: {reason}")


def why_not_3x(event: Event, profile: Profile) -> str | None:
    """Return why an OpenADR 3 VEN cannot be sent the event, or None if it can."""
    if replace(event.target, resource_ids=()):
        return "OpenADR 3 can narrow an event only to resources"
    try:
        write_payload_types(event, profile)
    except ValueError as error:
        return str(error)
    return None


def fits_2a(event: Event) -> bool:
    """Whether a 2.0a VEN can be sent the event.

    It needs a SIMPLE signal (rule 7), and must not reach more once 2.0b's kinds of target are left out.
    """
    simple, target = event.signal(SignalName.SIMPLE), event.target
    expressible = not target or any((target.ven_ids, target.group_ids, target.resource_ids, target.party_ids))
    return simple is not None and not simple.target and expressible


def first_version(event: Event, targets: Targets, xml: bytes | None = None) -> StoredEvent:
    """Return a new event as it is stored. `xml` spares the encoding, if `event` was read from it."""
    if xml is None:
        event = load_event(xml := dump_event(event))
    stored = StoredEvent(
        event_id=event.event_id, encoded=pack_event(xml), targets=targets, live_until=_latest_end(event)
    )
    stored._event = event
    return stored


def check_not_over(event: Event, now: datetime) -> None:
    if event.end is not None and event.end <= now:  # rule 33
        raise ValueError(f"the event would have ended at {event.end:%Y-%m-%d %H:%M:%S} UTC, which is past")


def notice_period(start: datetime, now: datetime) -> timedelta:
    check_moments(start=start)
    return max(start - now, _ZERO) // _SECOND * _SECOND  # rule 105


def apply_changes(old: Event, changes: dict[str, Any], now: datetime) -> Event:
    """`old` with the changes, which apply from now on (rule 20)."""
    status = old.status_at(now)
    check_event_edit(old.event_id, status, EventEdit.MODIFY)
    new = validate_event(replace(old, **changes))
    if new.start != old.start:
        check_event_edit(old.event_id, status, EventEdit.MOVE_START)
        if new.start < now - _JUST_NOW:
            raise ValueError(f"the new start, {new.start:%Y-%m-%d %H:%M:%S} UTC, is past")
    elapsed = (now - new.start) // _SECOND * _SECOND
    if new.duration and new.duration < elapsed:
        raise Conflict(f"event {old.event_id!r} would end in the past; cancel it instead")
    if status is EventStatus.ACTIVE and elapsed:
        new = replace(new, signals=_keep_elapsed_intervals(old.signals, new.signals, elapsed))
    return new


def next_version(
    old: StoredEvent, event: Event, targets: Targets, reason: str | None, now: datetime
) -> StoredEvent:
    event = replace(
        event,
        modification_number=old.event.modification_number + 1,  # rules 5, 10
        modified_at=now,
        modification_reason=reason,
    )
    former = old.former_targets
    if targets != old.targets:
        former = union(former or Targets(), old.targets)
    # A VEN that missed this version may be running any earlier one.
    live_until = old.live_until or now + _OPEN_END_MEMORY
    end = now if event.status is EventStatus.CANCELLED else _latest_end(event)
    return StoredEvent.encode(
        event,
        old.format,
        id=old.id,
        targets=targets,
        former_targets=former,
        live_until=end and max(end, live_until),
    )


def cancelled_version(old: StoredEvent, reason: str | None, now: datetime) -> StoredEvent:
    status = old.event.status_at(now - (old.event.start_after or _ZERO))  # at the VEN that starts last
    check_event_edit(old.event.event_id, status, EventEdit.CANCEL)
    return next_version(old, replace(old.event, status=EventStatus.CANCELLED), old.targets, reason, now)


def _latest_end(event: Event) -> datetime | None:
    return event.end and event.end + (event.start_after or _ZERO)  # rule 66


def _keep_elapsed_intervals(
    old: Sequence[Signal], new: Sequence[Signal], elapsed: timedelta
) -> tuple[Signal, ...]:
    signals = list(new)
    for before in old:
        alike = [each for each in new if each.canonical_name == before.canonical_name]
        after = next(
            (each for each in alike if each.signal_id == before.signal_id), alike[0] if alike else None
        )
        if after is None or (after.type, after.unit) != (before.type, before.unit):
            raise Conflict(f"signal {before.name} has begun: its values can change, but it must stay")
        past, _ = _split(before, elapsed)
        claimed, future = _split(after, elapsed)
        if after.duration and _merged(claimed) != _merged(past):  # an open end leaves no room for history
            intervals = Signal.of(after.name, after.type, past + future).intervals
            signals[new.index(after)] = replace(after, intervals=intervals)
    return tuple(signals)


def _split(signal: Signal, elapsed: timedelta) -> tuple[Steps, Steps]:
    if not signal.duration:
        return [(elapsed, signal.intervals[-1].value)], []
    past, future = [], []
    for interval in signal.intervals:
        whole = interval.duration or _ZERO
        gone = min(whole, elapsed)
        elapsed -= gone
        past.append((gone, interval.value))
        future.append((whole - gone, interval.value))
    return [step for step in past if step[0]], [step for step in future if step[0]]


def _merged(steps: Steps) -> Steps:
    merged: Steps = []
    for duration, value in steps:
        if merged and merged[-1][1] == value:
            duration += merged.pop()[0]
        merged.append((duration, value))
    return merged


def _some(names: Iterable[str]) -> str:
    ordered = sorted(names, key=str)
    more = f" and {len(ordered) - 5} more" if len(ordered) > 5 else ""
    return ", ".join(map(repr, ordered[:5])) + more
