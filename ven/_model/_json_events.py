"""An OpenADR 3 event in the form in which the VEN stores and runs it."""

from dataclasses import replace
from datetime import datetime
from typing import Any

from ...schemas import Profile, Target, v3
from ...schemas.v3._event_mapping import map_event
from ._records import Record, from_micros, to_micros


class JsonEvent:
    """The JSON as it came, with all else that it takes to run it the same way after a restart.

    `record` is the stored form. Raises ValueError if the event cannot be read, or asks for nothing.
    """

    def __init__(self, record: Record) -> None:
        self.record = record
        profile, program = Profile(record["profile"]), record["program"]
        mapped = map_event(
            v3.read(v3.Event, record["event"], profile, lenient=True),
            profile,
            program=program and v3.read(v3.Program, program, profile, lenient=True),
            anchor=record["anchor"] and from_micros(record["anchor"]),
            target=Target(resource_ids=tuple(record["resources"])),
        )
        if mapped is None:
            raise ValueError("the event has no payload")
        self.mapped = mapped
        context = record["market_context"] or mapped.event.market_context
        self.event = replace(mapped.event, modification_number=record["number"], market_context=context)

    @staticmethod
    def of(
        event: dict[str, Any],
        profile: Profile,
        *,
        program: dict[str, Any] | None,
        market_context: str | None,
        anchor: datetime | None,
        resources: list[str],
        number: int,
    ) -> "JsonEvent":
        return JsonEvent(
            {
                "event": event,
                "profile": profile,
                "program": program,
                "market_context": market_context,
                "anchor": anchor and to_micros(anchor),
                "resources": resources,
                "number": number,
            }
        )
