"""A meter and a battery that describe themselves by SunSpec."""

from collections.abc import Mapping

from .._interfaces import DISCHARGE_EFFICIENCY, Battery, BatteryLimits, BatteryState, Meter, MeterReading
from ._points import Point
from ._sunspec_map import Model, SunSpecMap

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

_WATTS = 1  # WSetMod
_LIMIT_BOTH_WAYS = 0b11  # StorCtl_Mod
_LOCAL = 1  # LocRemCtl


class SunSpecMeter(Meter):
    counts_energy = True

    def __init__(self, device: SunSpecMap, *, invert: bool) -> None:
        self._device, self._invert = device, invert

    async def read(self) -> MeterReading:
        for model in (await self._device.read(_METERS)).values():
            if (watts := model.get("W")) is not None:
                total_wh = model.get("TotWhExp" if self._invert else "TotWhImp")  # 0 means not counted
                return MeterReading(
                    power_kw=(-watts if self._invert else watts) / 1000,
                    imported_kwh=total_wh / 1000 if total_wh else None,
                )
        raise self._device.missing("power in a meter model (201-204, 211-214)")

    async def close(self) -> None:
        await self._device.link.close()


class SunSpecBattery(Battery):
    """Commanded by model 704's set point, or else by closing model 124's window of rates to one value.

    `stated` holds the `BatteryLimits` that the site file gives. The tightest of all known limits applies.
    """

    def __init__(
        self,
        device: SunSpecMap,
        stated: Mapping[str, float],
        *,
        control_model: int | None,
        revert_seconds: int,
        power: Point | None,
    ) -> None:
        self._device, self._stated, self._power = device, stated, power
        self._controls = (control_model,) if control_model else (704, 124)
        self._revert_seconds = revert_seconds

    async def read(self) -> BatteryState:
        models = await self._device.read((*_INVERTERS, 120, 121, 124, 702, 704, 713, 802))

        def given(*points: tuple[int, str], per: float) -> list[float]:
            values = (models[number].get(name) for number, name in points if number in models)
            return [value / per for value in values if value is not None]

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
        if self._control(models).id == 124:
            discharge += given((124, "WChaMax"), per=1000)  # both of its rates are shares of this
        charge = stated("max_charge_kw") + given(*_CHARGE, per=1000) + either_way + by_current("AChaMax")
        capacity = stated("capacity_kwh") + [kwh for kwh in given(*_CAPACITY, per=1000) if kwh]
        limits = {
            **self._stated,
            "capacity_kwh": needed(capacity, "capacity (set capacity_kwh)")[0],
            "max_charge_kw": min(needed(charge, "charge rating (set max_charge_kw)")),
            "max_discharge_kw": min(needed(discharge, "discharge rating (set max_discharge_kw)")),
            "min_soc": max([0.0, *stated("min_soc"), *given(*_MIN_SOC, per=100)]),
            "max_soc": min([1.0, *stated("max_soc"), *filter(None, given(*_MAX_SOC, per=100))]),
        }
        measured = given(*((number, "W") for number in _INVERTERS), per=1000)
        return BatteryState(
            soc=needed(given(*_SOC, per=100), "state of charge (713, 802 or 124)")[0],
            power_kw=await self._power.read() if self._power else needed(measured, "power (set power_kw)")[0],
            limits=BatteryLimits(**limits),
            manual_override=given((802, "LocRemCtl"), per=1) == [_LOCAL],
        )

    async def set_power(self, power_kw: float) -> None:
        # The timer is set first and control is enabled last, so that no old set point ever acts.
        model = self._control(await self._device.read(self._controls))
        if model.id == 704:
            await self._set_if_different(
                model, WSetEnaRvrt=0, WSetRvrtTms=self._revert_seconds, WSetMod=_WATTS
            )
            await model.set(WSet=power_kw * 1000)
            await model.set(WSetEna=1)
        else:
            full_w = model.get("WChaMax")
            percent = max(-100.0, min(100.0, power_kw * 1000 / full_w * 100)) if full_w else 0.0
            await self._set_if_different(model, InOutWRte_RvrtTms=self._revert_seconds)
            await model.set(OutWRte=percent, InWRte=-percent)
            await model.set(StorCtl_Mod=_LIMIT_BOTH_WAYS)

    async def release(self) -> None:
        model = self._control(await self._device.read(self._controls))
        if model.id == 704:
            await model.set(WSetEna=0)
            await model.set(WSet=0)
        else:
            await model.set(StorCtl_Mod=0)
            await model.set(OutWRte=100, InWRte=100)

    async def close(self) -> None:
        await self._device.link.close()
        if self._power is not None:
            await self._power.link.close()

    def _control(self, models: Mapping[int, Model]) -> Model:
        for number in self._controls:
            if number in models and models[number].get("WSet" if number == 704 else "WChaMax") is not None:
                return models[number]
        raise self._device.missing(f"storage control ({' or '.join(map(str, self._controls))})")

    @staticmethod
    async def _set_if_different(model: Model, **settings: float) -> None:
        for name, value in settings.items():
            if model.get(name) not in (None, value):
                await model.set(**{name: value})
