"""What a site shows to equipment that it does not drive, such as a PLC or a home's automation."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import Protocol

from ...schemas import InForce
from ...ven import KnownEvent, Ven


@dataclass(frozen=True, slots=True, kw_only=True)
class SiteStatus:
    """A site at one moment. Events that it is out of show only in `events`."""

    now: datetime
    level: int = 0
    """From 0 to 3: the highest that SIMPLE, a price or a dispatch's level asks for."""
    active: KnownEvent | None = None
    """Of the events that are running, the one that ends first."""
    pending: KnownEvent | None = None
    """The next event to start."""
    pending_level: int = 0
    price: float | None = None
    next_price: float | None = None
    next_price_at: datetime | None = None
    import_limit_kw: float | None = None
    export_limit_kw: float | None = None
    load_setpoint_kw: float | None = None
    load_reduction_kw: float | None = None
    signals: Mapping[str, InForce] = field(default_factory=dict)
    events: Sequence[KnownEvent] = ()
    overridden: bool = False
    devices_online: bool = True
    grid_kw: float | None = None
    battery_kw: float | None = None
    battery_soc: float | None = None


class Output(Protocol):
    """Shows a site's status to others, and takes their opt-out."""

    signals: Sequence[str]
    """Further signals that whoever reads this output acts on."""
    opted_out: bool

    async def start(self, ven: Ven, status: Callable[[], SiteStatus], step_now: Callable[[], None]) -> None:
        """Begin. It must neither raise nor wait for a peer."""

    def refresh(self) -> None:
        """Take note that the status may have changed."""

    async def stop(self) -> None:
        """Show that nothing is in force, and end."""
