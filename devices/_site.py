"""A site: its meter, battery and loads, run together as one bundle of VEN handlers."""

import asyncio
import contextlib
import functools
import math
import os
from collections.abc import Coroutine, Iterable, Mapping
from datetime import timedelta
from pathlib import Path
from typing import Any, TypeVar

from ..schemas import Event, Opt, SignalName
from ..ven import Clock, Ven
from ._control._allocation import Dispatcher, Situation
from ._control._battery import PERIOD_S, BatteryController, BatteryPolicy
from ._control._equipment import Equipment
from ._control._participation import Participation
from ._control._raised_targets import RaisedTargets
from ._control._reports import offer_reports
from ._control._requests import PRICES, EventPolicy
from ._control._shedding import Shedder
from ._control._supervision import log
from ._interfaces import Battery, Load, Meter, MeterReading, require

DEFAULT_STEP = timedelta(minutes=1)

_T = TypeVar("_T")

_RETRY_S = 10.0
_RELEASE_TRIES_AT_STOP = 3


async def _together(calls: Iterable[Coroutine[Any, Any, _T]]) -> list[_T]:
    """Unlike `gather`, this outlasts its calls when cancelled, so no command can follow the last release."""
    async with asyncio.TaskGroup() as group:
        tasks = [group.create_task(call) for call in calls]
    return [task.result() for task in tasks]


class Site:
    """Pass it to `Ven.attach`. At each step it reads every device, decides, and commands.

    A step comes `every` so often, and at once when a signal changes. A device that cannot be read, or whose
    values are older than `stale_after`, is released; so is the battery while the meter is. `timeout` bounds
    each call to a driver, in real time. `resource` names the site where it is one of several on a VEN.
    `peaks_file` keeps a raised demand target over a restart.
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
        if battery is not None and meter is None:
            require(policy.allow_export, "allow_export must be true for a battery without a meter")
        self.manual_override = False
        """Set it to release everything and opt out of events, from the next step until it is cleared."""
        self._equipment = Equipment(meter, battery, loads or {}, timeout=timeout, stale_after=stale_after)
        self._shedder = Shedder(loads or {}, self._event_policy)
        self._dispatcher = Dispatcher(self._shedder, policy, self._event_policy, every)
        self._controller = BatteryController(policy, every)
        self._raised = RaisedTargets(Path(peaks_file) if peaks_file and policy.target_kw else None)
        self._controller.monthly_peaks_kw.update(self._raised.peaks_kw)
        self._resource, self._report_every = resource, report_every
        self._participation: Participation | None = None
        self._clock = Clock()
        self._changed = asyncio.Event()
        self._task: asyncio.Task[None] | None = None
        self._previous: tuple[float, MeterReading, float] | None = None
        self._decided_at = 0.0
        self._described = ""

    def attach(self, ven: Ven) -> None:
        require(self._participation is None, "this site is already attached to a VEN")
        equipment, self._clock = self._equipment, ven.clock
        names = [SignalName.SIMPLE, *PRICES, SignalName.LOAD_DISPATCH] if equipment.controlled else []
        names += [SignalName.CHARGE_STATE] if equipment.battery else []
        self._participation = participation = Participation(
            ven, names, self._resource, equipment, self._dispatcher, self._policy, self._event_policy
        )

        async def signal_changed(value: float | None) -> None:
            self._changed.set()

        async def decide(event: Event) -> Opt | None:
            return participation.decide(event, self._situation(), self._is_overridden())

        async def start() -> None:
            for device in equipment.all:
                device.begin(self._clock)
            stepped = asyncio.Event()
            self._task = self._clock.spawn(self._run(participation, stepped), "site")
            await self._clock.wait(stepped)  # events are judged on readings

        if names:
            ven.on_event(decide)
        for name in names:
            ven.on_signal(name, resource=self._resource)(signal_changed)
        ven.on_start(start)
        ven.on_stop(self._stop)
        offer_reports(ven, equipment, self._shedder, self._is_overridden, self._resource, self._report_every)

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
            await self._step(participation)

    async def _stop(self) -> None:
        if self._task is not None:
            self._task.cancel()
            with contextlib.suppress(asyncio.CancelledError):
                await self._task
        self._task = self._previous = None
        try:
            for _ in range(_RELEASE_TRIES_AT_STOP):
                if await self._release():
                    break
        finally:  # the VEN may run out of patience first
            for device in self._equipment.controlled:
                if device.owes_release:
                    log.error("%s may still be overridden: it is released at the next start", device.name)
            for each in self._equipment.all:
                await each.close()

    async def _release(self) -> bool:
        self._shedder.move_towards({}, (), self._clock.monotonic())
        return all(await _together(device.release() for device in self._equipment.controlled))

    async def _step(self, participation: Participation, *, judge: bool = True) -> None:
        try:
            await _together(device.read() for device in self._equipment.all)
            self._decided_at = self._clock.now().timestamp()
            site = self._situation()
            self._count_energy(site)
            if judge:
                participation.review(site, self._is_overridden())
            duties = [] if self._is_overridden() else participation.duties()
            request_kw = self._dispatcher.step(duties, site, self._clock.monotonic())
            await self._command(self._battery_kw(site, request_kw, participation.event_ahead()))
            self._raised.note(self._controller.monthly_peaks_kw, self._policy.target_kw or math.inf)
        except Exception:
            log.exception("a step of the site failed; releasing every device")
            await self._release()

    def _is_overridden(self) -> bool:
        states = (device.state for device in self._equipment.controlled)
        return self.manual_override or any(state is not None and state.manual_override for state in states)

    def _situation(self) -> Situation:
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
        return Situation(
            now=self._clock.now(),
            battery=battery,
            load_kw=load_kw,
            usable=() if self.manual_override else usable,
        )

    def _count_energy(self, site: Situation) -> None:
        reading = self._equipment.meter.state if self._equipment.meter else None
        previous, self._previous = self._previous, None
        if reading is None or site.load_kw is None:
            return
        monotonic = self._clock.monotonic()
        self._previous = (monotonic, reading, site.load_kw)
        if previous is None or (seconds := monotonic - previous[0]) <= 0:
            return
        _, before, load_before_kw = previous
        grid_kw = reading.power_kw + (load_before_kw - site.load_kw) / 2  # the battery held its power
        if reading.imported_kwh is not None and before.imported_kwh is not None:
            counted_kwh = reading.imported_kwh - before.imported_kwh
            if 0 <= counted_kwh <= 1 + max(grid_kw, before.power_kw, self._policy.target_kw or 0) / 4:
                grid_kw = counted_kwh * 3600 / seconds  # or else the register was reset, or misread
        now = site.now.timestamp()
        self._controller.metered(now - seconds, now, grid_kw)

    def _battery_kw(self, site: Situation, request_kw: float | None, fill: bool) -> float | None:
        if (state := site.battery) is None:
            return None
        if request_kw is None and not fill and not self._policy.runs_between_events:
            return None
        return self._controller.decide(
            site.now.timestamp(), site.load_kw or 0.0, state.soc, state.limits, request_kw, fill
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
        for name, done in zip(equipment.loads, await _together(commands), strict=False):
            if not done:
                stages[name] = 0
        parts = [
            f"{name} at stage {stage}" if stage else f"{name} released" for name, stage in stages.items()
        ]
        if equipment.battery:
            parts.append(
                f"battery {'released' if battery_kw is None else f'in mode: {self._controller.mode}'}"
            )
        if (described := ", ".join(parts)) != self._described:
            self._described = described
            log.info("%s", described)
