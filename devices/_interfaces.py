"""What a driver implements: a meter, a battery or a sheddable load.

Power is in kW. A meter counts import as positive, and a battery discharge.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from datetime import datetime

from ..ven import Clock

CHARGE_EFFICIENCY, DISCHARGE_EFFICIENCY = 0.91, 0.99  # those of Han, Jung and Kang (2021)


class DeviceError(Exception):
    """A device cannot be reached, refused a command, or has no reading to trust."""


class DeviceFault(DeviceError):
    """A device answers, and says that it cannot work."""


def require(condition: bool, message: str) -> None:
    """Raise ValueError with the message unless the condition holds."""
    if not condition:
        raise ValueError(message)


class Device:
    """The life of a driver. A site calls one of its methods at a time, and retries after any exception."""

    async def open(self, clock: Clock) -> None:
        """Prepare for use. Connect in the other methods, when needed, so that a lost link comes back."""

    async def close(self) -> None:
        """Give back sockets and the like. The site has called `release` before."""


@dataclass(frozen=True, slots=True, kw_only=True)
class MeterReading:
    """What a meter shows. Raises ValueError for a value that is not finite."""

    power_kw: float
    imported_kwh: float | None = None
    """The meter's running total, where it has one. It makes the count of a period's demand exact."""
    measured_at: datetime | None = None
    """For a driver that hands on stored values. The site refuses one that is too old."""

    def __post_init__(self) -> None:
        require(math.isfinite(self.power_kw), f"power_kw is {self.power_kw}")
        require(math.isfinite(self.imported_kwh or 0), f"imported_kwh is {self.imported_kwh}")


class Meter(Device, ABC):
    """The meter at the grid connection. It sees the battery and the loads."""

    counts_energy: bool = False
    """Whether readings have `imported_kwh`, so that energy can be offered as a report."""

    @abstractmethod
    async def read(self) -> MeterReading:
        """Return the present reading. Raises DeviceError if there is none to trust."""


@dataclass(frozen=True, slots=True, kw_only=True)
class BatteryLimits:
    """What a battery can do now. Power is measured on the grid side of its inverter.

    Raises ValueError for a value out of range.
    """

    capacity_kwh: float
    max_charge_kw: float
    max_discharge_kw: float
    min_soc: float = 0.0
    max_soc: float = 1.0
    charge_efficiency: float = CHARGE_EFFICIENCY
    discharge_efficiency: float = DISCHARGE_EFFICIENCY

    def __post_init__(self) -> None:
        require(0 < self.capacity_kwh < math.inf, f"capacity_kwh must be above 0, not {self.capacity_kwh}")
        for name in ("max_charge_kw", "max_discharge_kw"):
            require(
                0 <= getattr(self, name) < math.inf, f"{name} must be 0 or more, not {getattr(self, name)}"
            )
        for name in ("charge_efficiency", "discharge_efficiency"):
            require(
                0 < getattr(self, name) <= 1,
                f"{name} must be above 0 and at most 1, not {getattr(self, name)}",
            )
        require(
            0 <= self.min_soc < self.max_soc <= 1,
            f"min_soc ({self.min_soc}) must be below max_soc ({self.max_soc}), and both from 0 to 1",
        )

    @property
    def usable_kwh(self) -> float:
        """The energy between `min_soc` and `max_soc`."""
        return self.capacity_kwh * (self.max_soc - self.min_soc)

    def allowed_kw(self, power_kw: float, soc: float, hours: float) -> float:
        """Return the power nearest to `power_kw` that the battery can keep up for `hours`."""
        if power_kw > 0:
            energy = (soc - self.min_soc) * self.capacity_kwh * self.discharge_efficiency
            return max(0.0, min(power_kw, self.max_discharge_kw, energy / hours))
        room = (self.max_soc - soc) * self.capacity_kwh / self.charge_efficiency
        return min(0.0, max(power_kw, -self.max_charge_kw, -room / hours))

    def soc_after(self, power_kw: float, soc: float, hours: float) -> float:
        """Return the state of charge after `hours` at this power, with losses and regardless of limits."""
        drawn_kw = power_kw / self.discharge_efficiency if power_kw > 0 else power_kw * self.charge_efficiency
        return soc - drawn_kw * hours / self.capacity_kwh


@dataclass(frozen=True, slots=True, kw_only=True)
class BatteryState:
    """What a battery reports. Raises ValueError for a value that is out of range or not finite."""

    soc: float
    """The state of charge, from 0 to 1."""
    power_kw: float
    limits: BatteryLimits
    manual_override: bool = False
    measured_at: datetime | None = None

    def __post_init__(self) -> None:
        require(0 <= self.soc <= 1, f"soc must be from 0 to 1, not {self.soc}")
        require(math.isfinite(self.power_kw), f"power_kw is {self.power_kw}")


class Battery(Device, ABC):
    """A battery whose power can be commanded. Each method raises DeviceError when it fails."""

    @abstractmethod
    async def read(self) -> BatteryState:
        """Return the present state. Raises DeviceError if there is none to trust, or there is a fault."""

    @abstractmethod
    async def set_power(self, power_kw: float) -> None:
        """Discharge, or charge if negative. The site repeats this at every step, which feeds a watchdog."""

    @abstractmethod
    async def release(self) -> None:
        """Hand the battery back to its own control. It must also undo what an earlier process commanded."""


@dataclass(frozen=True, slots=True, kw_only=True)
class LoadState:
    """What a load reports. Raises ValueError for a temperature that is not finite."""

    temperature_c: float | None = None
    manual_override: bool = False
    measured_at: datetime | None = None

    def __post_init__(self) -> None:
        require(math.isfinite(self.temperature_c or 0), f"temperature_c is {self.temperature_c}")


class Load(Device, ABC):
    """Something that can use less, in stages from 1 upwards. Each method raises DeviceError when it fails."""

    stages_kw: tuple[float, ...]
    """How much less than normal it is expected to use at each stage."""
    min_temperature_c: float | None = None
    max_temperature_c: float | None = None
    """Comfort limits. At either one the site releases the load, whatever the signal."""

    @abstractmethod
    async def read(self) -> LoadState:
        """Return the present state. Raises DeviceError if there is none to trust, or there is a fault."""

    @abstractmethod
    async def shed(self, stage: int) -> None:
        """Go to a stage. The site repeats this at every step, in case the device has forgotten."""

    @abstractmethod
    async def release(self) -> None:
        """Return to normal. It must also undo what an earlier process commanded."""
