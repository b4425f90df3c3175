"""The tables of a site file. Points stay plain tables here, as their keys depend on the protocol."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from .._drivers._modbus import UnitId
from .._drivers._points import Positive, Table
from .._drivers._sunspec_status import ALARM_NAMES

Raw = dict[str, Any]
Share = Annotated[float, Field(ge=0, le=1)]
Seconds = Annotated[float, Field(ge=0, le=7 * 86400)]
Stages = Annotated[list[float], Field(min_length=1)]


class VenTable(Table):
    url: str | None = None
    name: str | None = None
    ven_id: str | None = None
    vtn_id: str | None = None
    groups: list[str] | None = None
    market_contexts: list[str] | None = None
    poll_interval_seconds: Annotated[float, Field(gt=0, le=86400)] | None = None
    report_only: bool | None = None
    act_on_test_events: bool | None = None
    cert: str | None = None
    key: str | None = None
    ca: str | None = None
    state: str | None = None
    insecure_http: bool | None = None
    sign: bool | None = None
    verify: bool | None = None
    basic_user: str | None = None
    http_proxy: str | None = None
    save_readings_every_seconds: Seconds | None = None
    follow_vtn_time: bool | None = None
    profile: Literal["2.0a", "2.0b", "3.0", "3.1"] | None = None
    client_id: str | None = None
    token_url: str | None = None
    scope: str | None = None


class SiteTable(Table):
    resource: str | None = None
    every_seconds: Seconds | None = None
    report_every_seconds: Seconds | None = None
    stale_after_seconds: Seconds | None = None
    timeout_seconds: Seconds | None = None
    journal: str | None = None
    peaks_file: str | None = None
    history_file: str | None = None


class ControlTable(Table):
    strategy: str | None = None
    target_kw: float | None = None
    demand_control: bool | None = None
    max_kw: float | None = None
    reserve_kwh: float | None = None
    shaving_kwh: float | list[float] | None = None
    tariff: str | None = None
    wear_per_kwh: float | None = None
    keep_charged: bool | None = None
    allow_export: bool | None = None
    charge_ahead_seconds: Seconds | None = None


class EventsTable(Table):
    price_levels: list[float] | None = None
    charge_below_price: float | None = None
    normal_price: float | None = None
    battery_from_level: int | None = None
    positive_delta_reduces: bool | None = None
    min_delivery: float | None = None
    stagger_seconds: Seconds | None = None
    recover_by_stage: bool | None = None


class SiteFile(Table):
    format: Literal[1] = 1
    ven: VenTable = VenTable()
    site: SiteTable = SiteTable()
    links: dict[str, Raw] = Field(default_factory=dict)
    meter: Raw | None = None
    battery: Raw | None = None
    loads: dict[str, Raw] = Field(default_factory=dict)
    control: ControlTable = ControlTable()
    events: EventsTable = EventsTable()
    modbus_server: Raw | None = None
    mqtt: Raw | None = None


class LimitsTable(Table):
    capacity_kwh: Positive | None = None
    max_charge_kw: Annotated[float, Field(ge=0)] | None = None
    max_discharge_kw: Annotated[float, Field(ge=0)] | None = None
    min_soc: Share | None = None
    max_soc: Share | None = None
    charge_efficiency: Annotated[float, Field(gt=0, le=1)] | None = None
    discharge_efficiency: Annotated[float, Field(gt=0, le=1)] | None = None


class ComfortTable(Table):
    min_temperature_c: float | None = None
    max_temperature_c: float | None = None


class OfPoints(Table):
    link: str | None = None
    heartbeat: Raw | None = None


class PointMeterTable(OfPoints):
    power_kw: Raw
    imported_kwh: Raw | None = None


class PointBatteryTable(OfPoints, LimitsTable):
    capacity_kwh: Positive
    max_charge_kw: Annotated[float, Field(ge=0)]
    max_discharge_kw: Annotated[float, Field(ge=0)]
    soc_percent: Raw
    power_kw: Raw
    setpoint_kw: Raw
    enable: Raw | None = None
    enable_value: float = 1.0
    watchdog: Raw | None = None
    override: Raw | None = None


class PointLoadTable(OfPoints, ComfortTable):
    stages_kw: Stages
    command: Raw
    values: Stages | None = None
    offsets: Stages | None = None
    min_value: float | None = None
    max_value: float | None = None
    normal: Raw | None = None
    temperature_c: Raw | None = None
    override: Raw | None = None

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        stages = self.values or self.offsets
        if stages is None or (self.values and self.offsets):
            raise ValueError("give either values or offsets")
        if len(stages) != len(self.stages_kw):
            raise ValueError(f"stages_kw needs a figure for each of the {len(stages)} stages")
        low, high = self.min_value, self.max_value
        if low is not None and high is not None and low > high:
            raise ValueError("min_value is above max_value")
        if any((low is not None and v < low) or (high is not None and v > high) for v in self.values or ()):
            raise ValueError("values must lie between min_value and max_value")
        if self.temperature_c is None and (self.min_temperature_c, self.max_temperature_c) != (None, None):
            raise ValueError("comfort limits need the point temperature_c")
        return self


class SunSpecMeterTable(Table):
    link: str
    unit_id: UnitId | None = None
    invert: bool = False
    reversed_ct: bool = False


class SunSpecBatteryTable(LimitsTable):
    link: str
    unit_id: UnitId | None = None
    control_model: Literal[124, 704] | None = None
    revert_seconds: Annotated[int, Field(ge=1, le=65534)] | None = None
    power_kw: Raw | None = None
    storage_modules: (
        Annotated[list[Annotated[int, Field(ge=1)]], Field(min_length=2, max_length=2)] | None
    ) = None
    ignore_alarms: list[str] = Field(default_factory=list)

    @field_validator("ignore_alarms")
    @classmethod
    def _are_alarms(cls, names: list[str]) -> list[str]:
        if unknown := set(names) - ALARM_NAMES:
            raise ValueError(
                f"{min(unknown)!r} is no SunSpec alarm; give its name as the log does, such as CABINET_OPEN"
            )
        return names


class SimulatedMeterTable(Table):
    base_kw: float


class SimulatedBatteryTable(Table):
    capacity_kwh: Positive
    c_rate: float | None = None
    soc: Share | None = None
    min_soc: Share | None = None
    max_soc: Share | None = None
    charge_efficiency: float | None = None
    discharge_efficiency: float | None = None


class SimulatedBuildingTable(ComfortTable):
    hvac_kw: Positive
    outdoor_c: float | None = None
    setpoint_c: float | None = None
    offsets_c: Stages | None = None
    heating: bool | None = None
    design_difference_c: float | None = None
    time_constant_seconds: Seconds | None = None
