"""What the runtime needs of a client, whichever version of OpenADR that speaks."""

from typing import Protocol

from ...schemas import Report
from .._model._points import Point
from .._model._records import Measurement
from .._types import Registration


class Reporting(Protocol):
    """The part of a client that sends readings. Times are in microseconds."""

    wanted: set[str]
    """The points to read at once, for a one-shot report."""

    def take_fresh_reading(self, point: Point, reading: Measurement) -> None:
        """Take the reading of a point that was `wanted`."""

    def note_sampled(self, point: Point, moment: int) -> None:
        """Note that the point's handler has been asked for all that was due by this moment."""

    def expect_readings(self, point: Point, oldest: int) -> None:
        """Note that readings are about to be logged, which are owed whatever their time."""

    def acknowledged_seq(self, point: Point) -> int:
        """Return the arrival up to which nothing of this point is owed; FOREVER if the VTN asks for none."""

    def hurry(self) -> None:
        """Send what is owed now, and not when the next report is due."""


class Client(Protocol):
    """Talks to the VTN: it puts events into the context's event book, and sends answers and readings."""

    @property
    def reporter(self) -> Reporting: ...

    @property
    def registration(self) -> Registration | None: ...

    @property
    def is_registered(self) -> bool:
        """Whether the registration stands, with no renewal or cancellation under way."""

    @property
    def is_flushed(self) -> bool:
        """Whether the VTN has acknowledged all that it is owed."""

    @property
    def has_opt_service(self) -> bool:
        """Whether opts for single resources can reach the VTN."""

    @property
    def registration_changes(self) -> list[Registration | None]:
        """The changes that the application has yet to hear of. The runtime empties the list."""

    @property
    def received_reports(self) -> list[Report]:
        """The VTN's reports that the application has yet to hear of. The runtime empties the list."""

    async def open(self) -> None:
        """Begin to listen, if the VTN is to call. Raises OSError if the port is taken."""

    def begin(self) -> None:
        """Take up the stored registration, or begin a new one."""

    async def run(self) -> None:
        """Talk to the VTN until cancelled, and read the context's time each minute, to show any step."""

    async def close(self) -> None:
        """Stop listening, and drop all connections."""

    def note_clock_change(self) -> None:
        """Ask for the events at once: the reply tells the time, and a refusal may no longer hold."""

    def register(self) -> None:
        """Renew the registration, or make a new one."""

    async def leave(self) -> None:
        """Cancel the registration, which ends all events."""
