"""Meters, batteries and loads put together from points."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta

from ...ven import Clock
from .._interfaces import (
    Battery,
    BatteryLimits,
    BatteryState,
    Device,
    DeviceError,
    Load,
    LoadState,
    Meter,
    MeterReading,
)
from .._log import log
from ._points import Point


@dataclass(kw_only=True, eq=False)
class _OfPoints(Device):
    heartbeat: Point | None = None
    """Changes for as long as the values are fresh. A gateway answers even when its device has gone."""
    _clock: Clock = field(default_factory=Clock, init=False)
    _beat: tuple[float, float] | None = field(default=None, init=False)
    _warned_of_timer: bool = field(default=False, init=False)

    async def open(self, clock: Clock) -> None:
        self._clock, self._beat = clock, None
        for point in self._points():
            point.clock = clock

    async def close(self) -> None:
        for link in {point.link for point in self._points()}:
            await link.close()

    def _points(self) -> list[Point]:
        return [point for point in vars(self).values() if isinstance(point, Point)]

    def _warn_if_no_timer(self, point: Point) -> None:
        if point.timer_s is None and not self._warned_of_timer:
            self._warned_of_timer = True
            log.warning(
                "%s has no fall-back timer: if this process or the link dies, it keeps its last command",
                point.key,
            )

    async def _measured_at(self) -> datetime | None:
        if self.heartbeat is None:
            return None
        value = await self.heartbeat.read()
        if self._beat is None or self._beat[0] != value:
            self._beat = (value, self._clock.monotonic())
        return self._clock.now() - timedelta(seconds=self._clock.monotonic() - self._beat[1])


async def _optional(point: Point | None) -> float | None:
    return None if point is None else await point.read()


async def _release_all(points: Iterable[Point | None]) -> None:
    """One point's refusal must not leave the others overridden."""
    faults = []
    for point in filter(None, points):
        try:
            await point.release()
        except DeviceError as fault:
            faults.append(fault)
    if faults:
        raise faults[0]


@dataclass(kw_only=True, eq=False)
class PointMeter(_OfPoints, Meter):
    power: Point
    imported: Point | None

    def __post_init__(self) -> None:
        self.counts_energy = self.imported is not None

    async def read(self) -> MeterReading:
        return MeterReading(
            power_kw=await self.power.read(),
            imported_kwh=await _optional(self.imported),
            measured_at=await self._measured_at(),
        )


@dataclass(kw_only=True, eq=False)
class PointBattery(_OfPoints, Battery):
    limits: BatteryLimits
    soc_percent: Point
    power: Point
    setpoint: Point
    enable: Point | None
    enable_value: float
    watchdog: Point | None
    override: Point | None
    _count: int = field(default=0, init=False)

    async def read(self) -> BatteryState:
        return BatteryState(
            soc=await self.soc_percent.read() / 100,
            power_kw=await self.power.read(),
            limits=self.limits,
            manual_override=bool(await _optional(self.override)) or await self.setpoint.is_overridden(),
            measured_at=await self._measured_at(),
        )

    async def set_power(self, power_kw: float) -> None:
        if step := self.setpoint.resolution:  # rounding up could pass a limit
            power_kw = math.trunc(round(power_kw / step, 6)) * step
        await self.setpoint.write(power_kw)
        if self.enable is not None:
            await self.enable.write(self.enable_value)
        if self.watchdog is not None:
            self._count = self._count % 255 + 1
            await self.watchdog.write(self._count)
        else:
            self._warn_if_no_timer(self.setpoint)

    async def release(self) -> None:
        await _release_all((self.setpoint, self.enable, self.watchdog))


@dataclass(kw_only=True, eq=False)
class PointLoad(_OfPoints, Load):
    """Each stage is a value for one point: as it stands, or with `relative` as an offset from normal."""

    stages_kw: tuple[float, ...]
    min_temperature_c: float | None = None
    max_temperature_c: float | None = None
    command: Point
    values: Sequence[float]
    relative: bool
    min_value: float
    max_value: float
    normal: Point | None
    temperature: Point | None
    override: Point | None
    _before: float | None = field(default=None, init=False)
    _written: float | None = field(default=None, init=False)
    _written_at: float = field(default=-math.inf, init=False)
    _released_once: bool = field(default=False, init=False)

    async def read(self) -> LoadState:
        await self.command.read()  # shows a lost link or a faulty point before an event needs it
        return LoadState(
            temperature_c=await _optional(self.temperature),
            manual_override=bool(await _optional(self.override)) or await self.command.is_overridden(),
            measured_at=await self._measured_at(),
        )

    async def shed(self, stage: int) -> None:
        value, present = self.values[stage - 1], await self.command.read()
        if self._before is None:
            self._before = present
        if self.relative:
            normal = await self.normal.read() if self.normal else self._before
            # A limit cuts an offset short, and never turns it round.
            value = max(min(self.min_value, normal), min(max(self.max_value, normal), normal + value))
        holds = math.isclose(present, value, rel_tol=1e-6, abs_tol=self.command.resolution * 0.501)
        now = self._clock.monotonic()
        expires = now - self._written_at >= (self.command.timer_s or math.inf) / 3
        if value != self._written or not holds or expires:  # needless writes wear out a controller's memory
            await self.command.write(value)
            self._written, self._written_at = value, now
            self._warn_if_no_timer(self.command)

    async def release(self) -> None:
        if self.normal and not self._released_once and self.command.has_lost_original():
            await self.command.write_unjournalled(await self.normal.read())
        await self.command.release()
        self._before = self._written = None
        self._released_once = True
