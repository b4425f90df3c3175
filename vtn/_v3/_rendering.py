"""The VTN's own events as OpenADR 3 has them: those of `create_event`, and the one for telemetry."""

import functools
import hashlib
from dataclasses import replace
from datetime import UTC, datetime, timedelta

from ...schemas import Profile, v3
from ...schemas.v3._event_mapping import render_event
from ...schemas.v3._names import fit_name, object_id
from .._cluster._replica import Node
from .._model._documents import is_mirror
from .._model._event_cache import StoredEvent
from .._model._event_edits import why_not_3x
from ._request import NO_QUERY, Caller, Query
from ._visibility import show_event_targets

TELEMETRY = "telemetry"  # the ID and name of the standing event, and the name of its program
_TELEMETRY_START = datetime(2000, 1, 1, tzinfo=UTC)
_USUAL_TELEMETRY_INTERVAL = timedelta(minutes=5)


def own_program_id(name: str) -> str:
    return TELEMETRY if name == TELEMETRY else f"program-{hashlib.sha256(name.encode()).hexdigest()[:24]}"


def program_id_of(node: Node, market_context: str) -> str:
    """Return the ID of the program that bears a market context as its name, stored yet or not."""
    name = fit_name(market_context)
    program = node.documents.programs_by_name.get(name)
    return program.object_id if program else own_program_id(name)


def wire_id(event_id: str) -> str:
    return object_id(f"{event_id} " if event_id == TELEMETRY else event_id)


def show_own_event(
    node: Node, stored: StoredEvent, caller: Caller, profile: Profile, query: Query = NO_QUERY
) -> v3.Event | None:
    """Return an event of `create_event` as this caller may see it, or None if it is hidden or unfit."""
    if is_mirror(stored.event.event_id):
        return None
    program_id = program_id_of(node, stored.event.market_context)
    if query.program_id not in (None, program_id):
        return None
    targets = show_event_targets(node, stored, caller, profile, query)
    return None if targets is None else _render(stored, profile, program_id, targets)


@functools.lru_cache(maxsize=2048)
def _render(
    stored: StoredEvent, profile: Profile, program_id: str, targets: tuple[str, ...]
) -> v3.Event | None:
    if why_not_3x(stored.event, profile):
        return None
    event = render_event(stored.event, profile, program_id=program_id, targets=targets)
    return event if event.id != TELEMETRY else replace(event, id=wire_id(TELEMETRY))


def show_telemetry_event(node: Node) -> v3.Event | None:
    """Return the event that asks every VEN for its load. Baselines need the days with no order."""
    settings = node.settings
    if not settings.request_telemetry:
        return None
    return _build_telemetry_event(program_id_of(node, TELEMETRY), settings.telemetry_interval)


@functools.lru_cache(maxsize=8)
def _build_telemetry_event(program_id: str, interval: timedelta | None) -> v3.Event:
    descriptors = (
        v3.ReportDescriptor(
            payload_type=payload_type,
            reading_type=reading_type,
            units=units,
            start_interval=0,
            num_intervals=1,
            historical=True,
            frequency=1,
            repeat=-1,
            report_intervals="OPEN_INTERVALS",
        )
        for payload_type, reading_type, units in (("USAGE", "DIRECT_READ", "KWH"), ("DEMAND", "MEAN", "KW"))
    )
    return v3.Event(
        id=TELEMETRY,
        created_at=_TELEMETRY_START,
        modified_at=_TELEMETRY_START,
        program_id=program_id,
        name=TELEMETRY,
        period=v3.IntervalPeriod(start=_TELEMETRY_START, duration=interval or _USUAL_TELEMETRY_INTERVAL),
        report_descriptors=tuple(descriptors),
        extension={"allPoints": True},
    )
