"""A meter and a battery that describe themselves by SunSpec."""

import functools
from collections.abc import Collection, Mapping, Sequence
from datetime import datetime, timedelta

from ...ven import Clock
from .._interfaces import (
    DISCHARGE_EFFICIENCY,
    Battery,
    BatteryLimits,
    BatteryState,
    DeviceFault,
    Meter,
    MeterReading,
)
from .._log import log
from ._points import Point
from ._sunspec_control import StorageControl
from ._sunspec_map import Model, Module, SunSpecMap
from ._sunspec_status import read_status

_METERS = (203, 204, 202, 201, 213, 214, 212, 211)
_INVERTERS = (701, 103, 102, 101, 113, 112, 111)

_SOC = ((713, "SoC"), (802, "SoC"), (124, "ChaState"))
_CAPACITY = ((713, "WHRtg"), (802, "WHRtg"), (120, "WHRtg"))
_EITHER_WAY = ((702, "WMaxRtg"), (702, "WMax"), (120, "WRtg"), (121, "WMax"))
_CHARGE = (
    (702, "WChaRteMaxRtg"),
    (702, "WChaRteMax"),
    (802, "WChaRteMax"),
    (120, "MaxChaRte"),
    (124, "WChaMax"),
)
_DISCHARGE = ((702, "WDisChaRteMaxRtg"), (702, "WDisChaRteMax"), (120, "MaxDisChaRte"))
_MIN_SOC = ((802, "SoCMin"), (802, "SoCRsvMin"), (124, "MinRsvPct"))
_MAX_SOC = ((802, "SoCMax"), (802, "SocRsvMax"))

_HEARTBEATS = ((715, "DERHb"), (802, "Hb"))
_DISCHARGING, _CHARGING = 3, 4  # ChaSt


class SunSpecMeter(Meter):
    """`invert` is for a meter whose W counts export as positive. A reversed CT swaps its counters too."""

    counts_energy = True

    def __init__(self, device: SunSpecMap, *, invert: bool, reversed_ct: bool) -> None:
        self._device = device
        self._sign = -1 if invert != reversed_ct else 1
        self._counter = "TotWhExp" if reversed_ct else "TotWhImp"

    async def read(self) -> MeterReading:
        for model in (await self._device.read(_METERS)).values():
            if (watts := model.get("W")) is not None:
                total_wh = model.get(self._counter)  # 0 means not counted
                return MeterReading(
                    power_kw=self._sign * watts / 1000,
                    imported_kwh=total_wh / 1000 if total_wh else None,
                )
        raise self._device.missing("power in a meter model (201-204, 211-214)")

    async def close(self) -> None:
        await self._device.link.close()


class SunSpecBattery(Battery):
    """A battery inverter, or a hybrid one that has solar strings too.

    `stated` holds the `BatteryLimits` that the site file gives. The tightest of all known limits applies.
    """

    def __init__(
        self,
        device: SunSpecMap,
        control: StorageControl,
        stated: Mapping[str, float],
        *,
        power: Point | None,
        storage_modules: Sequence[int] | None,
        ignored_alarms: Collection[str],
    ) -> None:
        self._device, self._control, self._stated, self._power = device, control, stated, power
        self._storage_modules, self._ignored_alarms = storage_modules, ignored_alarms
        self._clock = Clock()
        self._solar_kw = 0.0
        self._beats: dict[str, tuple[float, float | None]] = {}
        self._warnings: list[str] = []
        self._is_guessing = False

    async def open(self, clock: Clock) -> None:
        self._clock, self._beats = clock, {}
        if self._power is not None:
            self._power.clock = clock

    async def read(self) -> BatteryState:
        self._control.catch_up()
        models = await self._device.read((*_INVERTERS, 120, 121, 124, 160, 702, 704, 713, 715, 802))
        status = read_status(models, self._ignored_alarms)
        if status.faults:
            raise DeviceFault(f"{self._device.name} reports {', '.join(status.faults)}")
        if status.warnings and status.warnings != self._warnings:
            log.warning("%s warns of %s", self._device.name, ", ".join(status.warnings))
        self._warnings = status.warnings
        self._control.warn_if_no_timer(self._control.choose_model(models))
        limits = self._read_limits(models)
        if not status.may_charge:
            limits["max_charge_kw"] = 0.0
        if not status.may_discharge:
            limits["max_discharge_kw"] = 0.0
        if not (socs := _values(models, *_SOC, per=100)):
            raise self._device.missing("state of charge (713, 802 or 124)")
        return BatteryState(
            soc=socs[0],
            power_kw=await self._read_power_kw(models),
            limits=BatteryLimits(**limits),
            manual_override=status.local_control,
            measured_at=self._measured_at(models),
        )

    async def set_power(self, power_kw: float) -> None:
        await self._control.set_power(power_kw, self._solar_kw, self._clock.monotonic())

    async def release(self) -> None:
        await self._control.release()

    async def close(self) -> None:
        await self._device.link.close()
        if self._power is not None:
            await self._power.link.close()

    def _read_limits(self, models: Mapping[int, Model]) -> dict[str, float]:
        given = functools.partial(_values, models)

        def stated(name: str) -> list[float]:
            return [self._stated[name]] if name in self._stated else []

        def needed(values: list[float], what: str) -> list[float]:
            if not values:
                raise self._device.missing(what)
            return values

        def by_current(name: str) -> list[float]:
            """What the cells allow at this moment, which falls when they are cold, full or empty."""
            volts = filter(None, given((802, "V"), per=1))
            return [each * amps for each in volts for amps in given((802, name), per=1000)]

        either_way = given(*_EITHER_WAY, per=1000)
        discharge = stated("max_discharge_kw") + given(*_DISCHARGE, per=1000) + either_way
        efficiency = self._stated.get("discharge_efficiency", DISCHARGE_EFFICIENCY)  # model 802 is in DC
        discharge += [
            kw * efficiency for kw in given((802, "WDisChaRteMax"), per=1000) + by_current("ADisChaMax")
        ]
        if self._control.choose_model(models).id == 124:
            discharge += given((124, "WChaMax"), per=1000)  # both of its rates are shares of this
        charge = stated("max_charge_kw") + given(*_CHARGE, per=1000) + either_way + by_current("AChaMax")
        capacity = stated("capacity_kwh") + [kwh for kwh in given(*_CAPACITY, per=1000) if kwh]
        return {
            **self._stated,
            "capacity_kwh": needed(capacity, "capacity (set capacity_kwh)")[0],
            "max_charge_kw": min(needed(charge, "charge rating (set max_charge_kw)")),
            "max_discharge_kw": min(needed(discharge, "discharge rating (set max_discharge_kw)")),
            "min_soc": max([0.0, *stated("min_soc"), *given(*_MIN_SOC, per=100)]),
            "max_soc": min([1.0, *stated("max_soc"), *filter(None, given(*_MAX_SOC, per=100))]),
        }

    async def _read_power_kw(self, models: Mapping[int, Model]) -> float:
        """Return the battery's own power, and note the rest of the inverter's as the sun's."""
        inverter_kw = next(iter(_values(models, *((number, "W") for number in _INVERTERS), per=1000)), None)
        power_kw = await self._power.read() if self._power else self._own_power_kw(models, inverter_kw)
        # The sun is added to a set point, so a wrong guess at it would feed on itself.
        self._solar_kw = 0.0 if inverter_kw is None or self._is_guessing else max(0.0, inverter_kw - power_kw)
        return power_kw

    def _own_power_kw(self, models: Mapping[int, Model], inverter_kw: float | None) -> float:
        modules = models[160].modules() if 160 in models else []
        if self._storage_modules is not None:
            if max(self._storage_modules) > len(modules):
                raise self._device.missing(f"module {max(self._storage_modules)} in model 160")
            charge, discharge = (modules[number - 1] for number in self._storage_modules)
            return self._difference_kw([charge], [discharge])
        if (charging := _labelled(modules, "stcha")) and (discharging := _labelled(modules, "stdischa")):
            return self._difference_kw(charging, discharging)
        if 802 in models and (watts := models[802].get("W")) is not None:
            # The model gives W no sign convention, so the state says which way it flows.
            ways = {_DISCHARGING: abs(watts), _CHARGING: -abs(watts)}
            return ways.get(int(models[802].get("ChaSt") or 0), watts) / 1000
        if len(modules) >= 4 and 124 in models and not any(module.label for module in modules):
            self._log_guess("its last two DC inputs to be the battery's charge and discharge")
            return self._difference_kw(modules[-2:-1], modules[-1:])
        if inverter_kw is None:
            raise self._device.missing("power (set power_kw)")
        if modules:
            self._log_guess("all of its DC inputs to be solar, and the rest of its power to be the battery's")
        return inverter_kw - sum(module.watts or 0.0 for module in modules) / 1000

    def _difference_kw(self, charge: Sequence[Module], discharge: Sequence[Module]) -> float:
        if all(module.watts is None for module in (*charge, *discharge)):
            raise self._device.missing("power in the battery's modules of model 160")
        return (sum(m.watts or 0.0 for m in discharge) - sum(m.watts or 0.0 for m in charge)) / 1000

    def _log_guess(self, guess: str) -> None:
        if not self._is_guessing:
            self._is_guessing = True
            log.warning("%s: taking %s; if not, set storage_modules or power_kw", self._device.name, guess)

    def _measured_at(self, models: Mapping[int, Model]) -> datetime | None:
        """When the stalest heartbeat last changed. One that never has is taken as not implemented."""
        now = self._clock.monotonic()
        for number, name in _HEARTBEATS:
            for count in _values(models, (number, name), per=1):
                if self._beats.setdefault(name, (count, None))[0] != count:
                    self._beats[name] = (count, now)
        changes = [changed_at for _, changed_at in self._beats.values() if changed_at is not None]
        return self._clock.now() - timedelta(seconds=now - min(changes)) if changes else None


def _values(models: Mapping[int, Model], *points: tuple[int, str], per: float) -> list[float]:
    """Those of the points that the device implements, each divided by `per`."""
    values = (models[number].get(name) for number, name in points if number in models)
    return [value / per for value in values if value is not None]


def _labelled(modules: Sequence[Module], prefix: str) -> list[Module]:
    return [module for module in modules if module.label.replace(" ", "").lower().startswith(prefix)]
