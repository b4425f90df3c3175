"""Reads the VTN's events, and turns what has changed into versions for the event book."""

from dataclasses import dataclass, replace
from datetime import datetime, timedelta

from ...schemas import EventStatus, Profile, v3
from ...schemas.v3._names import target_names
from ...schemas.v3._timing import Schedule, starts_now
from ...transport import TransportError
from .._log import log, sanitize
from .._model._answers import Version
from .._model._event_state import HeldEvent
from .._model._events import UnreadableEvent
from .._model._json_events import JsonEvent
from .._model._records import from_micros, to_micros
from .._runtime._context import Context
from ._api import UNAVAILABLE, Json, Listing, VtnApi, id_of, tolerating
from ._identity import Identity, resources_among

_LONG_LIST = 500  # beyond this, a 3.1 VTN is asked to leave out the events that are over


@dataclass(frozen=True, slots=True, kw_only=True, eq=False)
class ListedEvent:
    """One of the VTN's events that is meant for this VEN."""

    object_id: str
    wire: v3.Event
    schedule: Schedule
    is_in_program: bool
    runnable: JsonEvent | None
    """None if it only asks for reports, or was cancelled in place."""

    @property
    def asks_for_all_points(self) -> bool:
        """Whether it is the standing request for telemetry of Negawatt's VTN."""
        return (self.wire.extension or {}).get("allPoints") is True


class EventList:
    """OpenADR 3 has no versions and no cancellations, so both are worked out by comparing lists."""

    def __init__(self, context: Context, api: VtnApi, *, report_only: bool) -> None:
        self._context, self._api, self._report_only = context, api, report_only
        self.listed: dict[str, ListedEvent] = {}
        self.program_ids: set[str] = set()
        self._programs: dict[str, Json | None] = {}
        self._faults: dict[str, str] = {}
        self._inputs: dict[str, object] = {}
        self._taken: object = None
        self._leaves_out_past = self._is_audience_chosen = False
        self.doubts_grants = False
        """Whether an event was passed over for targets that may have been granted since they were read."""

    def forget_programs(self) -> None:
        self._programs.clear()

    def take_again(self) -> None:
        """Have the next poll give the event book the whole list, changed or not."""
        self._taken = None

    def find(self, event_id: str) -> ListedEvent | None:
        """Return the event that the event book knows by this ID."""
        runnable = (each for each in self.listed.values() if each.runnable)
        return next(
            (each for each in runnable if each.runnable and each.runnable.event.event_id == event_id), None
        )

    async def poll(self, identity: Identity, awaiting_reports: set[str]) -> None:
        """Read the list, and pass it on. Raises TransportError, and then changes nothing."""
        listing = await self._read_list(identity)
        documents = {key: each for each in listing.documents if (key := id_of(each))}
        # Pages can shift while they are read, so an absence counts only once it is confirmed.
        for key in sorted((self._held_by_object_id().keys() | awaiting_reports) - documents.keys()):
            if (document := await self._api.get("events", key)) and id_of(document) == key:
                documents[key] = document
        self.program_ids = {
            each["programID"] for each in documents.values() if type(each.get("programID")) is str
        }
        for key in sorted(self.program_ids - self._programs.keys()):
            await self._fetch_program(key)
        now = self._context.now().time
        if any("x-negawatt" in each for each in documents.values()):
            self._is_audience_chosen = True
        if self._is_audience_chosen:
            identity = replace(identity, is_audience_chosen=True)
        for key, document in documents.items():
            inputs = (document, self._program_of(key, document), identity)
            if self._inputs.get(key) != inputs:
                self._inputs[key] = inputs
                self._read_event(key, *inputs, now)
        for known in (self.listed, self._faults, self._inputs):
            for key in known.keys() - documents.keys():
                del known[key]
        for key, _ in self._context.records.all("anchor"):
            if key not in documents and listing.is_whole:
                self._context.records.drop("anchor", key)
        if not self._report_only:
            self._pass_on(now)

    async def _read_list(self, identity: Identity) -> Listing:
        filters = {"active": "true"} if self._leaves_out_past else {}
        listing = await self._api.list_all("events", **filters)
        if self._api.profile is Profile.V3_0:
            return listing
        self._leaves_out_past |= len(listing.documents) > _LONG_LIST
        is_negawatt = any(each.asks_for_all_points for each in self.listed.values())
        if (targets := identity.targets(self._context.scope)) and not is_negawatt:
            with tolerating(*UNAVAILABLE):  # some VTNs show a targeted event only if its target is named
                named = await self._api.list_all("events", targets=targets, **filters)
                return Listing([*listing.documents, *named.documents], listing.is_whole and named.is_whole)
        return listing

    def _held_by_object_id(self) -> dict[str, HeldEvent]:
        """Return the event book's events that are not over, by the VTN's IDs for them."""
        events = self._context.events
        pending = events.pending_and_active(self._context.now().time, timedelta(0))
        found = (events.get(each.event.event_id) for each in pending)
        return {held.source.record["event"]["id"]: held for held in found if held and held.source}

    async def _fetch_program(self, key: str) -> None:
        try:
            document = await self._api.get("programs", key)
        except TransportError as error:
            if error.status is None or error.status == 429:
                raise
            log.warning("cannot read the program %r, and will try again: %s", key, error)
        else:
            self._programs[key] = (
                document if document and self._api.read_each(v3.Program, [document]) else None
            )

    def _program_of(self, key: str, document: Json) -> Json | None:
        """Return an event's program; the one that it had before, if that cannot be read just now."""
        program_id = document.get("programID")
        if type(program_id) is str and program_id in self._programs:
            return self._programs[program_id]
        held = self._held_by_object_id().get(key)
        return held.source.record["program"] if held and held.source else None

    def _read_event(
        self, key: str, document: Json, program: Json | None, identity: Identity, now: datetime
    ) -> None:
        scope, profile, earlier = self._context.scope, self._api.profile, self.listed.pop(key, None)
        self._faults.pop(key, None)
        document = document | {"id": key}
        try:
            wire = self._api.read(v3.Event, document)
            if wire.id is None:
                raise ValueError("its id is not one that OpenADR 3 allows")
            was_ours = not identity.is_known and key in self._held_by_object_id()
            if not (was_ours or identity.is_targeted(wire, profile, scope)):
                self.doubts_grants = True
                return
            anchor = self._anchor_of(key, wire, now)
            schedule, runnable = Schedule(wire, profile, anchor=anchor), None
            by_id = (
                wire.program_id if scope.market_contexts and scope.is_in_program(wire.program_id) else None
            )
            if schedule.start and schedule.types:
                resources = resources_among(target_names(wire.targets), scope)
                runnable = JsonEvent.of(
                    document,
                    profile,
                    program=program,
                    market_context=by_id,
                    anchor=anchor,
                    resources=resources,
                    number=0,
                )
        except (ValueError, OverflowError) as error:
            self._faults[key] = sanitize(str(error))
            log.warning("passed over event %r, which cannot be read: %s", sanitize(key), self._faults[key])
            return
        self.listed[key] = ListedEvent(
            object_id=key,
            wire=wire,
            schedule=schedule,
            is_in_program=bool(by_id)
            or scope.is_in_program((program or {}).get("programName") or wire.program_id),
            runnable=runnable and self._numbered(runnable, earlier.runnable if earlier else None),
        )

    def _anchor_of(self, key: str, wire: v3.Event, now: datetime) -> datetime | None:
        """Return when a "do it now" event began. It must not begin afresh at each change or restart."""
        records = self._context.records
        if not starts_now(wire):
            records.drop("anchor", key)
            return None
        if records.get("anchor", key) is None:
            records.put("anchor", key, {"time": to_micros(wire.modified_at or wire.created_at or now)})
        return from_micros((records.get("anchor", key) or {})["time"])

    def _numbered(self, new: JsonEvent, earlier: JsonEvent | None) -> JsonEvent:
        """Give an event the next version if its meaning has changed, and never less than its VTN's own."""
        number = new.mapped.event.modification_number
        held = self._context.events.get(new.event.event_id)
        if before := (held.source if held else earlier):
            number = max(number, before.event.modification_number + (_meaning_of(new) != _meaning_of(before)))
        elif held:  # it came over OpenADR 2.0
            is_counted = "x-negawatt" in new.record["event"]
            number = max(number, held.event.modification_number + (not is_counted))
        return JsonEvent(new.record | {"number": number}) if number else new

    def _pass_on(self, now: datetime) -> None:
        events = self._context.events
        live = [
            each.runnable
            for each in self.listed.values()
            if each.runnable and self._is_live(each.runnable, now)
        ]
        if self._taken != (taken := (live, dict(self._faults))):
            self._taken = taken
            unreadable = [  # and so not cancelled
                UnreadableEvent(
                    Version.of(held.event)._replace(response_required=False), None, self._faults[key]
                )
                for key, held in self._held_by_object_id().items()
                if key in self._faults
            ]
            events.take_list(live, now, unreadable=unreadable)

    def _is_live(self, runnable: JsonEvent, now: datetime) -> bool:
        """Whether it is yet to end. VTNs go on listing what is over, which asks for no answer."""
        held, event = self._context.events.get(runnable.event.event_id), runnable.event
        if held and held.event.modification_number == event.modification_number:
            return held.run.status_at(now) is not EventStatus.COMPLETED
        return held is not None or event.end is None or now - event.end < (event.start_after or timedelta(0))


def _meaning_of(source: JsonEvent) -> object:
    """Return all that matters of an event, as values: the same duration can be spelt in many ways."""
    schedule = source.mapped.schedule
    timing = (schedule.cycle, schedule.end, [schedule.first_pass(each) for each in schedule.types])
    return replace(
        source.event, modification_number=0, created_at=source.event.start, modified_at=None
    ), timing
