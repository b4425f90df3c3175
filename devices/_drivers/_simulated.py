"""A battery, a building and a meter that exist only as equations, on any clock."""

import math
from collections.abc import Callable, Sequence
from datetime import datetime, timedelta

from ...ven import Clock
from .._interfaces import (
    CHARGE_EFFICIENCY,
    DISCHARGE_EFFICIENCY,
    Battery,
    BatteryLimits,
    BatteryState,
    Device,
    DeviceError,
    Load,
    LoadState,
    Meter,
    MeterReading,
    require,
)

Profile = float | Callable[[datetime], float]

_LONGEST_STEP_S = 60.0


def _value(profile: Profile, moment: datetime) -> float:
    return profile(moment) if callable(profile) else profile


class _Simulated(Device):
    """State is brought up to date when it is looked at, so a simulated device needs no task."""

    def __init__(self) -> None:
        self.online = True
        """Set it to False to cut the link. The device carries on with its last command."""
        self._clock = Clock()
        self._updated = self._clock.monotonic()
        self._drawn_kwh = 0.0

    async def open(self, clock: Clock) -> None:
        if clock is not self._clock:
            self._clock, self._updated = clock, clock.monotonic()

    def _catch_up(self) -> None:
        present = self._clock.monotonic()
        while (behind := present - self._updated) > 1e-9:
            seconds = min(behind, _LONGEST_STEP_S)
            self._drawn_kwh += self._run(self._clock.now() - timedelta(seconds=behind), seconds / 3600)
            self._updated += seconds

    def _contact(self) -> None:
        self._catch_up()
        if not self.online:
            raise DeviceError("the simulated link is cut")

    def _run(self, start: datetime, hours: float) -> float:
        """Move the state on, and return the energy drawn from the site meanwhile."""
        raise NotImplementedError

    def _draw_kw(self) -> float:
        raise NotImplementedError


class SimulatedBattery(_Simulated, Battery):
    """A battery with losses, a C-rate and charge limits. Released, it idles.

    Raises ValueError for a setting out of range, and DeviceError from its methods while `online` is false.
    """

    def __init__(
        self,
        *,
        capacity_kwh: float,
        c_rate: float = 1.0,
        soc: float = 0.5,
        min_soc: float = 0.0,
        max_soc: float = 1.0,
        charge_efficiency: float = CHARGE_EFFICIENCY,
        discharge_efficiency: float = DISCHARGE_EFFICIENCY,
    ) -> None:
        super().__init__()
        require(0 <= soc <= 1, f"soc must be from 0 to 1, not {soc}")
        require(c_rate > 0, f"c_rate must be above 0, not {c_rate}")
        self.limits = BatteryLimits(
            capacity_kwh=capacity_kwh,
            max_charge_kw=capacity_kwh * c_rate,
            max_discharge_kw=capacity_kwh * c_rate,
            min_soc=min_soc,
            max_soc=max_soc,
            charge_efficiency=charge_efficiency,
            discharge_efficiency=discharge_efficiency,
        )
        self.manual_override = False
        self.commanded_kw: float | None = None
        """The command in force, as it was given; None when released."""
        self._soc = soc

    @property
    def soc(self) -> float:
        """The present state of charge, from 0 to 1."""
        self._catch_up()
        return self._soc

    @property
    def power_kw(self) -> float:
        """The present discharge; negative while it charges."""
        return self.limits.allowed_kw(self.commanded_kw or 0.0, self.soc, 1 / 3600)

    async def read(self) -> BatteryState:
        self._contact()
        return BatteryState(
            soc=self._soc, power_kw=self.power_kw, limits=self.limits, manual_override=self.manual_override
        )

    async def set_power(self, power_kw: float) -> None:
        self._contact()
        self.commanded_kw = power_kw

    async def release(self) -> None:
        self._contact()
        self.commanded_kw = None

    def _run(self, start: datetime, hours: float) -> float:
        power_kw = self.limits.allowed_kw(self.commanded_kw or 0.0, self._soc, hours)
        self._soc = min(1.0, max(0.0, self.limits.soc_after(power_kw, self._soc, hours)))
        return -power_kw * hours

    def _draw_kw(self) -> float:
        return -self.power_kw


class SimulatedBuilding(_Simulated, Load):
    """One thermal mass and a heat pump, which sheds by moving its set point.

    The room drifts towards `outdoor_c` with `time_constant`. The heat pump draws at most `hvac_kw`, which
    just holds the room `design_difference_c` from the outdoors, and it corrects an error over half an hour.
    It cools, or heats if `heating` is set. Stage n moves the set point by `offsets_c[n - 1]`, to save.

    Raises ValueError for a setting out of range, and DeviceError from its methods while `online` is false.
    """

    _CORRECTION_HOURS = 0.5

    def __init__(
        self,
        *,
        hvac_kw: float,
        outdoor_c: Profile = 32.0,
        setpoint_c: float = 23.0,
        offsets_c: Sequence[float] = (1.0, 2.0, 3.0),
        heating: bool = False,
        design_difference_c: float = 15.0,
        time_constant: timedelta = timedelta(hours=8),
        min_temperature_c: float | None = None,
        max_temperature_c: float | None = None,
    ) -> None:
        super().__init__()
        require(hvac_kw > 0, f"hvac_kw must be above 0, not {hvac_kw}")
        require(design_difference_c > 0, f"design_difference_c must be above 0, not {design_difference_c}")
        require(time_constant > timedelta(0), f"time_constant must be above 0, not {time_constant}")
        require(len(offsets_c) > 0 and min(offsets_c) > 0, "offsets_c must hold one or more values above 0")
        self.min_temperature_c = min_temperature_c
        self.max_temperature_c = max_temperature_c
        self.manual_override = False
        self.stage = 0
        self._hvac_kw = hvac_kw
        self._outdoor_c = outdoor_c
        self._setpoint_c = self._temperature_c = setpoint_c
        self._offsets_c = (0.0, *offsets_c)
        self._sign = -1.0 if heating else 1.0
        self._kw_per_degree = hvac_kw / design_difference_c
        self._time_constant_h = time_constant / timedelta(hours=1)
        # The lasting saving. While the room warms up to the new set point, the saving is larger.
        self.stages_kw = tuple(offset * self._kw_per_degree for offset in offsets_c)

    @property
    def temperature_c(self) -> float:
        """The room's present temperature."""
        self._catch_up()
        return self._temperature_c

    @property
    def power_kw(self) -> float:
        """What the heat pump draws now."""
        self._catch_up()
        return self._power_at(self._clock.now())

    async def read(self) -> LoadState:
        self._contact()
        return LoadState(temperature_c=self._temperature_c, manual_override=self.manual_override)

    async def shed(self, stage: int) -> None:
        self._contact()
        require(1 <= stage < len(self._offsets_c), f"there is no stage {stage}")
        self.stage = stage

    async def release(self) -> None:
        self._contact()
        self.stage = 0

    def _power_at(self, moment: datetime) -> float:
        error = self._sign * (self._temperature_c - self._setpoint_c) - self._offsets_c[self.stage]
        leak = self._sign * (_value(self._outdoor_c, moment) - self._temperature_c)
        degrees = leak + error * self._time_constant_h / self._CORRECTION_HOURS
        return min(self._hvac_kw, max(0.0, degrees * self._kw_per_degree))

    def _run(self, start: datetime, hours: float) -> float:
        power_kw = self._power_at(start)
        settles_at = _value(self._outdoor_c, start) - self._sign * power_kw / self._kw_per_degree
        self._temperature_c += (settles_at - self._temperature_c) * -math.expm1(
            -hours / self._time_constant_h
        )
        return power_kw * hours

    def _draw_kw(self) -> float:
        return self.power_kw


class SimulatedMeter(_Simulated, Meter):
    """Reads `base_kw` (a number, or a function of the time) plus what the simulated `devices` draw.

    `read` raises DeviceError while `online` is false.
    """

    counts_energy = True

    def __init__(self, base_kw: Profile, *devices: SimulatedBattery | SimulatedBuilding) -> None:
        super().__init__()
        self._base_kw = base_kw
        self._devices = devices
        self._net_kwh = 0.0
        self._imported_kwh = 0.0

    async def open(self, clock: Clock) -> None:
        await super().open(clock)
        for device in self._devices:
            await device.open(clock)

    async def read(self) -> MeterReading:
        self._contact()
        power_kw = _value(self._base_kw, self._clock.now()) + sum(each._draw_kw() for each in self._devices)
        net_kwh = self._drawn_kwh + sum(each._drawn_kwh for each in self._devices)
        self._imported_kwh += max(0.0, net_kwh - self._net_kwh)
        self._net_kwh = net_kwh
        return MeterReading(power_kw=power_kw, imported_kwh=self._imported_kwh)

    def _run(self, start: datetime, hours: float) -> float:
        return _value(self._base_kw, start) * hours
