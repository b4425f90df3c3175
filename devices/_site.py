"""A site: its meter, battery and loads, run together as one bundle of VEN handlers."""

import asyncio
import contextlib
import functools
import math
import os
from collections.abc import Coroutine, Iterable, Mapping
from dataclasses import replace
from datetime import timedelta
from pathlib import Path
from typing import Any, TypeVar

from ..schemas import Event, Opt, SignalName
from ..ven import Clock, EventChange, Ven
from ._control._allocation import Allocation, Allocator, SiteState
from ._control._battery import PERIOD_S, BatteryPolicy
from ._control._battery_operator import BatteryOperator
from ._control._equipment import Equipment
from ._control._participation import Participation
from ._control._reports import offer_reports
from ._control._requests import DISPATCHES, EXPORT_LIMIT, IMPORT_LIMIT, PRICES, EventPolicy
from ._control._shedding import Shedder
from ._control._status import Output, SiteStatus
from ._interfaces import Battery, DeviceError, Load, Meter, require
from ._log import log

DEFAULT_STEP = timedelta(minutes=1)

_T = TypeVar("_T")

_RETRY_S = 10.0
_RELEASE_TRIES = 3


async def _run_concurrently(calls: Iterable[Coroutine[Any, Any, _T]]) -> list[_T]:
    """Unlike `gather`, this outlasts its calls when cancelled, so no command can follow the last release."""
    async with asyncio.TaskGroup() as group:
        tasks = [group.create_task(call) for call in calls]
    return [task.result() for task in tasks]


class Site:
    """A meter, a battery and loads for `Ven.attach`. At each step it reads them, decides and commands.

    A step comes `every` so often, and at once when a signal changes. A device that cannot be read, or whose
    values are older than `stale_after`, is released; so is the battery while the meter is. `timeout` bounds
    each call to a driver, in real time. `resource` names the site where it is one of several on a VEN.
    `peaks_file` keeps the billed peaks over a restart, and `history_file` a forecast's past days.

    Raises ValueError for settings that cannot work, and for a damaged peaks file. With `recover`, that file
    is set aside instead.
    """

    def __init__(
        self,
        *,
        meter: Meter | None = None,
        battery: Battery | None = None,
        loads: Mapping[str, Load] | None = None,
        battery_policy: BatteryPolicy | None = None,
        event_policy: EventPolicy | None = None,
        resource: str | None = None,
        peaks_file: str | os.PathLike[str] | None = None,
        history_file: str | os.PathLike[str] | None = None,
        recover: bool = False,
        every: timedelta = DEFAULT_STEP,
        report_every: timedelta = timedelta(minutes=5),
        stale_after: timedelta = timedelta(minutes=3),
        timeout: timedelta = timedelta(seconds=10),
    ) -> None:
        self._policy = policy = battery_policy or BatteryPolicy()
        self._event_policy = event_policy or EventPolicy()
        self._step_s = every.total_seconds()
        require(
            1 <= self._step_s <= 300 and PERIOD_S % self._step_s == 0,
            f"every must be from 1 to 300 seconds and divide 15 minutes, not {self._step_s:g} seconds",
        )
        for name, span in (
            ("report_every", report_every),
            ("stale_after", stale_after),
            ("timeout", timeout),
        ):
            require(span > timedelta(0), f"{name} must be above 0")
        for name in ("target_kw", "max_kw"):
            if getattr(policy, name) is not None:
                require(battery is not None and meter is not None, f"{name} needs a battery and a meter")
        if policy.strategy == "forecast":
            require(
                battery is not None and meter is not None, "strategy forecast needs a battery and a meter"
            )
        if battery is not None and meter is None:
            require(policy.allow_export, "allow_export must be true for a battery without a meter")
        self.manual_override = False
        """Set it to release everything and opt out of events, from the next step until it is cleared."""
        self._equipment = Equipment(meter, battery, loads or {}, timeout=timeout, stale_after=stale_after)
        self._shedder = Shedder(loads or {}, self._event_policy)
        self._allocator = Allocator(self._shedder, policy, self._event_policy, every)
        peaks, history = (Path(each) if each else None for each in (peaks_file, history_file))
        self._operator = BatteryOperator(policy, every, peaks, history, recover=recover)
        self._outputs: list[Output] = []
        self._resource, self._report_every = resource, report_every
        self._participation: Participation | None = None
        self._clock = Clock()
        self._changed = asyncio.Event()
        self._awaiting_step: list[asyncio.Event] = []
        self._task: asyncio.Task[None] | None = None
        self._breaks_limit = False
        self._decided_at = 0.0
        self._described = ""

    def attach(self, ven: Ven) -> None:
        """Add the site's handlers and reports to a VEN. Raises ValueError if it is attached already."""
        require(self._participation is None, "this site is already attached to a VEN")
        equipment, self._clock = self._equipment, ven.clock
        driven: list[str] = []
        if equipment.controlled:
            driven += [SignalName.SIMPLE, *PRICES, SignalName.LOAD_DISPATCH, IMPORT_LIMIT, EXPORT_LIMIT]
        if equipment.battery:
            driven += [SignalName.CHARGE_STATE]
        passed_on = [name for each in self._outputs for name in (SignalName.SIMPLE, *PRICES, *each.signals)]
        names = list(dict.fromkeys([*driven, *passed_on]))
        self._participation = participation = Participation(
            ven, names, driven, self._resource, equipment, self._allocator, self._policy, self._event_policy
        )

        async def event_changed(event: Event, change: EventChange) -> None:
            self._refresh_outputs()

        async def signal_changed(value: float | None) -> None:
            self._changed.set()
            self._refresh_outputs()  # a stuck bus may hold up the step

        async def dispatch_changed(value: float | None) -> None:
            """Raise while no device can act, so that the VEN calls again and then tells the VTN."""
            await signal_changed(value)
            if value is None or self._task is None:
                return
            self._awaiting_step.append(stepped := asyncio.Event())
            await self._clock.wait(stepped)
            if participation.is_dispatched() and not any(each.online for each in equipment.controlled):
                raise DeviceError("none of the site's devices can be commanded")

        async def decide(event: Event) -> Opt | None:
            return participation.decide(event, self._current_state(), self._is_overridden())

        async def start() -> None:
            for device in equipment.all:
                device.begin(self._clock)
            for output in self._outputs:
                await output.start(ven, functools.partial(self._status, participation), self._changed.set)
            stepped = asyncio.Event()
            self._task = self._clock.spawn(self._run(participation, stepped), "site")
            await self._clock.wait(stepped)  # events are judged on readings

        if names:
            ven.on_event(decide)
        for name in names:
            handler = dispatch_changed if name in driven and name in DISPATCHES else signal_changed
            ven.on_signal(name, resource=self._resource)(handler)
        if self._outputs:
            ven.on_event_change(event_changed)
        ven.on_start(start)
        ven.on_stop(self._stop)
        offer_reports(ven, equipment, self._shedder, self._is_overridden, self._resource, self._report_every)

    async def release(self) -> bool:
        """Hand every device back to its own control with no VEN, and say whether all were reached.

        Call it when the VEN cannot be started: one that runs does this at its start and its stop. Faults of
        devices are logged. Raises RuntimeError while the site is running.
        """
        if self._task is not None:
            raise RuntimeError("the site is running; set manual_override, or stop its VEN")
        for device in self._equipment.controlled:
            device.begin(self._clock)
        return await self._release_and_close()

    def _add_output(self, output: Output) -> None:
        self._outputs.append(output)

    async def _run(self, participation: Participation, stepped: asyncio.Event) -> None:
        await self._step(participation, judge=False)
        stepped.set()
        while True:
            # Steps keep to the meter's quarter hours, and come sooner while a device is in trouble.
            # They count from the decision, so that one made for a period's last seconds does not outlast it.
            due = self._decided_at - self._decided_at % self._step_s + self._step_s
            delay_s = min(
                due - self._clock.now().timestamp(),
                self._step_s,  # the clock may have been set back
                self._shedder.next_recovery - self._clock.monotonic(),
            )
            if not all(device.online for device in self._equipment.all):
                delay_s = min(delay_s, _RETRY_S)
            await self._clock.wait(self._changed, timedelta(seconds=delay_s))
            self._changed.clear()
            awaiting, self._awaiting_step = self._awaiting_step, []
            await self._step(participation)
            for each in awaiting:
                each.set()

    async def _stop(self) -> None:
        if self._task is not None:
            self._task.cancel()
            with contextlib.suppress(asyncio.CancelledError):
                await self._task
        self._task = None
        self._operator.forget_last_reading()
        await _run_concurrently([self._release_and_close(), *(output.stop() for output in self._outputs)])

    async def _release_and_close(self) -> bool:
        try:
            for _ in range(_RELEASE_TRIES):
                if await self._release():
                    return True
            return False
        finally:  # the VEN may run out of patience first
            for device in self._equipment.controlled:
                if device.owes_release:
                    log.error("%s may still be overridden: it is released at the next start", device.name)
            for each in self._equipment.all:
                await each.close()

    async def _release(self) -> bool:
        self._shedder.move_towards({}, (), self._clock.monotonic())
        return all(await _run_concurrently(device.release() for device in self._equipment.controlled))

    async def _step(self, participation: Participation, *, judge: bool = True) -> None:
        try:
            await _run_concurrently(device.read() for device in self._equipment.all)
            self._decided_at = self._clock.now().timestamp()
            site = self._current_state()
            meter, monotonic, shed_kw = (
                self._equipment.meter,
                self._clock.monotonic(),
                self._shedder.shed_kw(),
            )
            self._operator.count_energy(site, meter.state if meter else None, shed_kw, monotonic)
            overridden = self._is_overridden()
            if judge:
                participation.review(site, overridden)
            allocation = self._allocator.allocate(
                [] if overridden else participation.requests_in_force(), site, monotonic
            )
            self._operator.announce_prices(participation.prices())
            fill = participation.is_event_ahead(None if site.load_kw is None else site.load_kw + shed_kw)
            battery_kw = self._operator.choose_power(site, allocation, fill=fill)
            await self._command(battery_kw)
            self._check_limits(allocation, battery_kw)
            self._operator.store(monotonic)
        except Exception:
            log.exception("a step of the site failed; releasing every device")
            await self._release()
        self._refresh_outputs()

    def _check_limits(self, allocation: Allocation, battery_kw: float | None) -> None:
        if battery_kw is None:
            state = self._equipment.battery.state if self._equipment.battery else None
            battery_kw = state.power_kw if state else 0.0
        excess_kw = max(allocation.least_battery_kw - battery_kw, battery_kw - allocation.most_battery_kw)
        if excess_kw > 1e-3 and not self._breaks_limit:
            log.warning("the site cannot hold its capacity limit, and is %.1f kW beyond it", excess_kw)
        self._breaks_limit = excess_kw > 1e-3

    def _refresh_outputs(self) -> None:
        for output in self._outputs if self._task else ():
            try:
                output.refresh()
            except Exception:
                log.exception("cannot show the site's status")

    def _status(self, participation: Participation) -> SiteStatus:
        equipment = self._equipment
        reading = equipment.meter.state if equipment.meter else None
        battery = equipment.battery.state if equipment.battery else None
        return replace(
            participation.status(self._is_overridden()),
            devices_online=all(device.online for device in equipment.all),
            grid_kw=reading.power_kw if reading else None,
            battery_kw=battery.power_kw if battery else None,
            battery_soc=battery.soc if battery else None,
        )

    def _is_switched_off(self) -> bool:
        return self.manual_override or any(output.opted_out for output in self._outputs)

    def _is_overridden(self) -> bool:
        states = (device.state for device in self._equipment.controlled)
        return self._is_switched_off() or any(state is not None and state.manual_override for state in states)

    def _current_state(self) -> SiteState:
        equipment = self._equipment
        reading = equipment.meter.state if equipment.meter else None
        if reading is not None and abs(reading.power_kw) > 2 * (self._policy.max_kw or math.inf):
            reading = None  # no such load can exist, and believing it would raise the target for a year
        battery = equipment.battery.state if equipment.battery else None
        load_kw = None if reading is None else reading.power_kw + (battery.power_kw if battery else 0.0)
        if (
            self.manual_override
            or (battery and battery.manual_override)
            or (equipment.battery and equipment.battery.resting)
            or (equipment.meter and reading is None)
        ):
            battery = None
        usable = self._shedder.usable(
            {name: None if load.resting else load.state for name, load in equipment.loads.items()}
        )
        return SiteState(
            now=self._clock.now(),
            battery=battery,
            load_kw=load_kw,
            usable=() if self._is_switched_off() else usable,
        )

    async def _command(self, battery_kw: float | None) -> None:
        equipment, stages = self._equipment, self._shedder.stages
        commands = [
            load.command(
                functools.partial(equipment.load_drivers[name].shed, stages[name]) if stages[name] else None
            )
            for name, load in equipment.loads.items()
        ]
        if equipment.battery and (driver := equipment.battery_driver):
            action = None if battery_kw is None else functools.partial(driver.set_power, battery_kw + 0.0)
            commands.append(equipment.battery.command(action))
        for name, done in zip(equipment.loads, await _run_concurrently(commands), strict=False):
            if not done:
                stages[name] = 0
        parts = [
            f"{name} at stage {stage}" if stage else f"{name} released" for name, stage in stages.items()
        ]
        if equipment.battery:
            parts.append(f"battery {'released' if battery_kw is None else f'in mode: {self._operator.mode}'}")
        if (described := ", ".join(parts)) != self._described:
            self._described = described
            log.info("%s", described)
