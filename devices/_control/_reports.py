"""What a site reports. Each value is read when due, so a lost device gives bad quality, not an old value."""

from collections.abc import Awaitable, Callable
from datetime import timedelta
from typing import Any, TypeVar

from ...schemas import ControlState, LoadControlState, Quality, ResourceStatus, Unit
from ...ven import Reading, Ven
from .._interfaces import BatteryState, LoadState, MeterReading
from ._equipment import Equipment
from ._shedding import Shedder
from ._supervision import SupervisedDevice

_State = TypeVar("_State", MeterReading, BatteryState, LoadState)

_EXTRA = "x-TELEMETRY_DEVICE"  # the standard reports hold only usage and status (rules 300, 331)


def offer_reports(
    ven: Ven,
    equipment: Equipment,
    shedder: Shedder,
    is_overridden: Callable[[], bool],
    resource: str | None,
    every: timedelta,
) -> None:
    prefix = "" if resource is None else f"{resource}-"

    def number(
        r_id: str,
        device: SupervisedDevice[_State],
        pick: Callable[[_State], float | None],
        unit: Unit,
        **more: Any,
    ) -> None:
        async def sample() -> float | Reading | None:
            state = await device.read()
            return Reading(None, quality=Quality.BAD_COMM_FAILURE) if state is None else pick(state)

        ven.report(prefix + r_id, unit=unit, every=every, resource=resource, **more)(sample)

    def status(r_id: str, sample: Callable[[], Awaitable[ResourceStatus]]) -> None:
        ven.report_status(prefix + r_id, every=every, resource=resource or "site")(sample)

    def load_status(name: str) -> Callable[[], Awaitable[ResourceStatus]]:
        async def sample() -> ResourceStatus:
            device, last = equipment.loads[name], len(equipment.load_drivers[name].stages_kw)
            if (state := await device.read()) is None:
                return ResourceStatus(online=False)
            stage = ControlState(minimum=0, maximum=last, current=shedder.stages[name], normal=0)
            return ResourceStatus(
                online=device.online,
                manual_override=state.manual_override,
                load_control=LoadControlState(level_offset=stage),
            )

        return sample

    async def site_status() -> ResourceStatus:
        return ResourceStatus(
            online=all(device.online for device in equipment.all), manual_override=is_overridden()
        )

    if equipment.all:
        status("status", site_status)
    if equipment.meter and equipment.meter_driver:
        number("power", equipment.meter, lambda reading: reading.power_kw, Unit.KW)
        if equipment.meter_driver.counts_energy:
            number("energy", equipment.meter, lambda reading: reading.imported_kwh, Unit.KWH, cumulative=True)
    if equipment.battery:
        number("battery-soc", equipment.battery, lambda state: state.soc * 100, Unit.PERCENT, name=_EXTRA)
        number("battery-power", equipment.battery, lambda state: state.power_kw, Unit.KW, name=_EXTRA)
    for name, load in equipment.load_drivers.items():
        status(f"{name}-status", load_status(name))
        if (load.min_temperature_c, load.max_temperature_c) != (None, None):
            device = equipment.loads[name]
            number(
                f"{name}-temperature", device, lambda state: state.temperature_c, Unit.CELSIUS, name=_EXTRA
            )
