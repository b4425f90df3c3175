"""How the suite makes the other side act."""

import asyncio
import sys
import threading
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import TypeVar

from ._link import SkipError
from ._settings import ClientCredentials

_T = TypeVar("_T")


@dataclass(frozen=True, kw_only=True)
class SignalPlan:
    """One signal, whose values share the event's duration equally. `unit` is None, "kW" or "USD/kWh"."""

    name: str = "SIMPLE"
    type: str = "level"
    values: tuple[float, ...] = (1,)
    unit: str | None = None


@dataclass(frozen=True, kw_only=True)
class EventPlan:
    """An event for the VTN to create. It asks for a response. A duration of zero means no end.

    `baseline_kw` shares the event's period equally. A VTN that has no baselines leaves it out.
    """

    start: datetime
    duration: timedelta = timedelta(hours=1)
    signals: tuple[SignalPlan, ...] = (SignalPlan(),)
    priority: int = 0
    ramp_up: timedelta | None = None
    start_after: timedelta | None = None
    resource_id: str | None = None
    baseline_kw: tuple[float, ...] = ()


class Driver:
    """Makes the implementation under test act. Override what yours can do, and the other cases are skipped.

    A method returns once the action is under way. The suite believes only what it then sees on the wire.
    A method that raises NotImplementedError, as all but `start` and `stop` do here, skips its case. Any other
    error fails the case.
    """

    notice = timedelta(seconds=3)
    """How long it takes to create an event: no event that the suite asks for starts sooner."""

    async def start(self, address: str) -> None:
        """Called before the first case, with the VTN's address: the suite's own, when it judges a VEN."""

    async def stop(self) -> None:
        """Called after the last case."""

    async def create_event(self, ven_id: str, plan: EventPlan) -> None:
        """VTN: create this event for this VEN."""
        raise NotImplementedError

    async def modify_event(self, event_id: str, level: int) -> None:
        """VTN: set the event's only SIMPLE interval to this level, in one modification."""
        raise NotImplementedError

    async def cancel_event(self, event_id: str) -> None:
        """VTN: cancel the event."""
        raise NotImplementedError

    async def request_report(self, ven_id: str, specifier_id: str, r_id: str) -> None:
        """VTN: ask the VEN for periodic reports of this data point."""
        raise NotImplementedError

    async def cancel_report(self, ven_id: str, report_request_id: str) -> None:
        """VTN: cancel this report request."""
        raise NotImplementedError

    async def request_reregistration(self, ven_id: str) -> None:
        """VTN: ask the VEN to register again."""
        raise NotImplementedError

    async def cancel_registration(self, ven_id: str) -> None:
        """VTN or VEN: cancel the VEN's registration."""
        raise NotImplementedError

    async def opt_out(self, event_id: str) -> None:
        """VEN: opt out of this event with oadrCreateOpt."""
        raise NotImplementedError

    async def schedule_opt_out(self, start: datetime, duration: timedelta) -> None:
        """VEN: send an opt schedule that makes it unavailable for this period."""
        raise NotImplementedError

    async def cancel_opt(self, opt_id: str) -> None:
        """VEN: cancel this opt schedule."""
        raise NotImplementedError

    async def reregister(self) -> None:
        """VEN: register again, with the IDs that it has."""
        raise NotImplementedError

    async def reconfigure(self, address: str, credentials: ClientCredentials | None) -> None:
        """OpenADR 3 VEN: use this base URL and these credentials from now on, or none."""
        raise NotImplementedError

    async def simple_level(self) -> float | None:
        """OpenADR 3 VEN: return the SIMPLE level in force, or None. The suite then sends levels above 0."""
        raise NotImplementedError


async def start_driver(driver: Driver, address: str) -> None:
    """Start the driver. Raises ValueError if that fails."""
    try:
        await driver.start(address)
    except Exception as error:
        raise ValueError(f"the driver could not start: {str(error) or type(error).__name__}") from error


async def run_driver(driver: Driver | None, what: str, action: Callable[[Driver], Awaitable[_T]]) -> _T:
    """Have the driver act. Raises SkipError if it cannot, and RuntimeError if it fails."""
    if driver is None:
        raise SkipError(f"needs a driver, to {what}")
    try:
        return await action(driver)
    except NotImplementedError:
        raise SkipError(f"the driver did not {what}") from None
    except Exception as error:
        raise RuntimeError(f"the driver failed to {what}: {str(error) or type(error).__name__}") from error


class PromptDriver(Driver):
    """Asks a person at the terminal to do each thing. A step that is skipped raises NotImplementedError."""

    notice = timedelta(minutes=2)

    async def _ask(self, action: str) -> None:
        print(f"\n>>> {action}\n    Enter when done, or s to skip: ", end="", file=sys.stderr, flush=True)
        loop = asyncio.get_running_loop()
        line: asyncio.Future[str] = loop.create_future()

        def read() -> None:
            loop.call_soon_threadsafe(line.set_result, sys.stdin.readline())

        threading.Thread(target=read, daemon=True).start()  # an executor's thread would hold up Ctrl-C
        if not await line or line.result().strip().lower().startswith("s"):
            raise NotImplementedError

    async def create_event(self, ven_id: str, plan: EventPlan) -> None:
        details = {
            "target": f"VEN {ven_id!r}"
            if plan.resource_id is None
            else f"resource {plan.resource_id!r} of VEN {ven_id!r}",
            "start": f"{plan.start:%Y-%m-%d %H:%M:%S} UTC",
            "duration": plan.duration or "0 (no end)",
            "priority": plan.priority,
            "ramp-up": plan.ramp_up,
            "random start": plan.start_after,
            "baseline in kW, if the VTN has baselines": ", ".join(f"{each:g}" for each in plan.baseline_kw),
        }
        lines = [f"{name}: {value}" for name, value in details.items() if value]
        for signal in plan.signals:
            values = ", ".join(f"{each:g}" for each in signal.values)
            lines.append(
                f"signal: {signal.name}, type {signal.type}, equal intervals of {values} {signal.unit or ''}"
            )
        await self._ask("\n      ".join(["Create an event that requires a response:", *lines]))

    async def modify_event(self, event_id: str, level: int) -> None:
        await self._ask(f"Change the level of event {event_id!r} to {level}, and nothing else.")

    async def cancel_event(self, event_id: str) -> None:
        await self._ask(f"Cancel event {event_id!r}.")

    async def request_report(self, ven_id: str, specifier_id: str, r_id: str) -> None:
        await self._ask(f"Ask VEN {ven_id!r} for periodic reports of {r_id!r} in {specifier_id!r}.")

    async def cancel_report(self, ven_id: str, report_request_id: str) -> None:
        await self._ask(f"Cancel report request {report_request_id!r} of VEN {ven_id!r}.")

    async def request_reregistration(self, ven_id: str) -> None:
        await self._ask(f"Ask VEN {ven_id!r} to register again.")

    async def cancel_registration(self, ven_id: str) -> None:
        await self._ask(f"Cancel the registration of VEN {ven_id!r}.")

    async def opt_out(self, event_id: str) -> None:
        await self._ask(f"Opt out of event {event_id!r} through EiOpt (oadrCreateOpt).")

    async def schedule_opt_out(self, start: datetime, duration: timedelta) -> None:
        await self._ask(f"Send an optOut schedule from {start:%Y-%m-%d %H:%M} UTC, lasting {duration}.")

    async def cancel_opt(self, opt_id: str) -> None:
        await self._ask(f"Cancel the opt schedule {opt_id!r}.")

    async def reregister(self) -> None:
        await self._ask("Make the VEN register again, keeping its IDs.")

    async def reconfigure(self, address: str, credentials: ClientCredentials | None) -> None:
        given = (
            f"the client ID {credentials.id} and secret {credentials.secret}"
            if credentials
            else "no credentials"
        )
        await self._ask(f"Set the VEN to the URL {address}, with {given}.")
