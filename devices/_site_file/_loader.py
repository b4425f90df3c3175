"""Building a site from a TOML file. Nothing is contacted until its VEN starts."""

import math
import os
import tomllib
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from ...market.tariffs import load_tariff
from ...ven import Ven
from .._control._battery import BatteryPolicy
from .._control._requests import EventPolicy
from .._drivers import PROTOCOLS
from .._drivers._assembled import PointBattery, PointLoad, PointMeter
from .._drivers._journal import Journal
from .._drivers._modbus import ModbusLink
from .._drivers._mqtt import MqttLink
from .._drivers._points import DeviceProtocol, Link, LinkContext, Point
from .._drivers._simulated import SimulatedBattery, SimulatedBuilding, SimulatedMeter
from .._drivers._sunspec import SunSpecBattery, SunSpecMeter
from .._drivers._sunspec_control import StorageControl
from .._drivers._sunspec_map import SunSpecMap
from .._interfaces import Battery, BatteryLimits, Load, Meter
from .._log import log
from .._outputs._modbus_server import ModbusServer, ModbusServerTable
from .._outputs._mqtt_publisher import MqttPublisher, MqttTable
from .._site import DEFAULT_STEP, Site
from . import _tables as tables
from ._custom_drivers import build_custom_driver
from ._errors import ConfigError, naming_key, validate_table
from ._tables import Raw


@dataclass(frozen=True, slots=True, kw_only=True)
class SiteConfig:
    """A site file that has been read. Pass it to `Ven.attach`."""

    site: Site
    ven: Mapping[str, Any]
    """The keys that the file's [ven] table gives, with paths taken from the file's folder."""

    def attach(self, ven: Ven) -> None:
        """Add the site to a VEN. Raises ValueError if it is attached already."""
        self.site.attach(ven)

    async def release(self) -> bool:
        """Release every device with no VEN, as `Site.release` does. Raises RuntimeError while it runs."""
        return await self.site.release()


def load_site(path: str | os.PathLike[str], *, recover: bool = False) -> SiteConfig:
    """Read a site file.

    Raises ConfigError if it is wrong, or if its journal or peaks file is damaged. With `recover`, a damaged
    file is logged and set aside instead, so that a site which nobody watches still starts and releases.
    """
    path = Path(path)
    try:
        document = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise ConfigError(f"{path}: {error.strerror}") from None
    except ValueError as error:
        raise ConfigError(f"{path}: not a TOML file: {error}") from None
    try:
        return _SiteBuilder(validate_table(tables.SiteFile, document, ""), path.absolute(), recover).build()
    except ConfigError as error:
        raise ConfigError(f"{path}: {error}") from None


def _keywords(table: BaseModel, *without: str) -> dict[str, Any]:
    """The keys that the file sets, as keyword arguments. The defaults live in the classes that take them."""
    values = table.model_dump(exclude_none=True, exclude=set(without))
    return {
        key.removesuffix("_seconds"): timedelta(seconds=value) if key.endswith("_seconds") else value
        for key, value in values.items()
    }


def _limits(table: tables.LimitsTable) -> dict[str, float]:
    return table.model_dump(exclude_none=True, include=set(tables.LimitsTable.model_fields))


class _SiteBuilder:
    def __init__(self, file: tables.SiteFile, path: Path, recover: bool) -> None:
        self._file, self._folder, self._recover = file, path.parent, recover
        self._history_file = self._folder / (file.site.history_file or f"{path.stem}.history.json")
        self._peaks_file = self._folder / (file.site.peaks_file or f"{path.stem}.peaks.json")
        with naming_key("site.journal"):
            self._journal = Journal(
                self._folder / (file.site.journal or f"{path.stem}.overrides.json"), recover=recover
            )
        self._contexts: dict[str, LinkContext] = defaultdict(lambda: LinkContext(self._folder))
        self._sunspec_keys: set[str] = set()
        self._links = {name: self._link(raw, f"links.{name}") for name, raw in file.links.items()}
        self._written: dict[str, tuple[Point, str]] = {}
        self._step_s = file.site.every_seconds or DEFAULT_STEP.total_seconds()

    def build(self) -> SiteConfig:
        file = self._file
        battery = None if file.battery is None else self._battery(dict(file.battery))
        loads = {name: self._load(dict(raw), f"loads.{name}") for name, raw in file.loads.items()}
        meter = None if file.meter is None else self._meter(dict(file.meter), battery, *loads.values())
        control = _keywords(file.control)
        if (tariff := file.control.tariff) is not None:
            with naming_key("control.tariff"):
                control["tariff"] = load_tariff(self._folder / tariff if tariff.endswith(".toml") else tariff)
        with naming_key("control", control=tables.ControlTable):
            battery_policy = BatteryPolicy(**control)
        with naming_key("events", events=tables.EventsTable):
            event_policy = EventPolicy(**_keywords(file.events))
        with naming_key("site", site=tables.SiteTable, control=tables.ControlTable):
            site = Site(
                meter=meter,
                battery=battery,
                loads=loads,
                battery_policy=battery_policy,
                event_policy=event_policy,
                peaks_file=self._peaks_file,
                history_file=self._history_file,
                recover=self._recover,
                **_keywords(file.site, "journal", "peaks_file", "history_file"),
            )
        self._add_outputs(site)
        self._check_journal()
        paths = ("cert", "key", "ca", "state")
        ven = {
            key: self._folder / value if key in paths else value for key, value in _keywords(file.ven).items()
        }
        return SiteConfig(site=site, ven=ven)

    def _add_outputs(self, site: Site) -> None:
        if (raw := self._file.modbus_server) is not None:
            site._add_output(ModbusServer(validate_table(ModbusServerTable, raw, "modbus_server")))
        if (raw := self._file.mqtt) is not None:
            table = validate_table(MqttTable, raw, "mqtt")
            if not isinstance(link := self._named_link(table.link, "mqtt")[1], MqttLink):
                raise ConfigError("mqtt.link: must name a link whose protocol is 'mqtt'")
            site._add_output(MqttPublisher(table, link, self._file.site.resource))

    def _check_journal(self) -> None:
        if any(point.restores() for point, _ in self._written.values()):
            with naming_key("site.journal"):
                self._journal.check_writable()
            self._journal.reserve_space()
        for key in sorted(self._journal.keys - self._written.keys() - self._sunspec_keys):
            log.error(
                "%s was left overridden, and the site file no longer names it: set it back to the raw "
                "value %g, and remove it from the journal",
                key,
                self._journal.original(key),
            )

    def _link(self, raw: Raw, where: str) -> tuple[DeviceProtocol, Link]:
        name = raw.get("protocol")
        if not isinstance(name, str) or (protocol := PROTOCOLS.get(name)) is None:
            raise ConfigError(f"{where}.protocol: must be one of {', '.join(map(repr, PROTOCOLS))}")
        with naming_key(where):
            return protocol, protocol.link(
                validate_table(protocol.link_table, raw, where), self._contexts[name]
            )

    def _named_link(self, name: object, where: str) -> tuple[DeviceProtocol, Link]:
        if not isinstance(name, str) or name not in self._links:
            problem = "is missing" if name is None else f"there is no [links.{name}]"
            raise ConfigError(f"{where}.link: {problem}; the links are {', '.join(self._links) or 'none'}")
        return self._links[name]

    def _point(self, table: Any, key: str, where: str, writes: tuple[float, ...] | None = None) -> Point:
        raw, here = getattr(table, key), f"{where}.{key}"
        protocol, link = self._named_link(raw.get("link", table.link), here if "link" in raw else where)
        with naming_key(here):
            point = protocol.point(link, validate_table(protocol.point_table, raw, here), self._journal)
            if writes is not None:
                point.check_writable(*writes)
                point.check_step(self._step_s)
                if point.key in self._written:
                    raise ValueError(f"{self._written[point.key][1]} writes the same point")
                self._written[point.key] = (point, here)
        return point

    def _optional_point(
        self, table: Any, key: str, where: str, writes: tuple[float, ...] | None = None
    ) -> Point | None:
        return None if getattr(table, key) is None else self._point(table, key, where, writes)

    def _sunspec(self, link_name: str, unit_id: int | None, where: str) -> SunSpecMap:
        if not isinstance(link := self._named_link(link_name, where)[1], ModbusLink):
            raise ConfigError(f"{where}.link: SunSpec needs a Modbus link")
        with naming_key(where):
            return SunSpecMap(link, unit_id)

    def _meter(self, raw: Raw, *behind: Battery | Load | None) -> Meter:
        match raw.pop("driver", "points"):
            case "points":
                points = validate_table(tables.PointMeterTable, raw, "meter")
                return PointMeter(
                    power=self._point(points, "power_kw", "meter"),
                    imported=self._optional_point(points, "imported_kwh", "meter"),
                    heartbeat=self._optional_point(points, "heartbeat", "meter"),
                )
            case "sunspec":
                sunspec = validate_table(tables.SunSpecMeterTable, raw, "meter")
                return SunSpecMeter(
                    self._sunspec(sunspec.link, sunspec.unit_id, "meter"),
                    invert=sunspec.invert,
                    reversed_ct=sunspec.reversed_ct,
                )
            case "simulated":
                simulated = (
                    each for each in behind if isinstance(each, SimulatedBattery | SimulatedBuilding)
                )
                return SimulatedMeter(
                    validate_table(tables.SimulatedMeterTable, raw, "meter").base_kw, *simulated
                )
            case driver:
                meter: Meter = build_custom_driver(driver, raw, Meter, "meter", self._folder)
                return meter

    def _battery(self, raw: Raw) -> Battery:
        with naming_key("battery"):
            match raw.pop("driver", "points"):
                case "points":
                    return self._point_battery(validate_table(tables.PointBatteryTable, raw, "battery"))
                case "sunspec":
                    return self._sunspec_battery(validate_table(tables.SunSpecBatteryTable, raw, "battery"))
                case "simulated":
                    return SimulatedBattery(
                        **_keywords(validate_table(tables.SimulatedBatteryTable, raw, "battery"))
                    )
                case driver:
                    battery: Battery = build_custom_driver(driver, raw, Battery, "battery", self._folder)
                    return battery

    def _point_battery(self, table: tables.PointBatteryTable) -> Battery:
        setpoint = self._point(
            table, "setpoint_kw", "battery", (table.max_discharge_kw, -table.max_charge_kw)
        )
        if setpoint.release_value is None:
            setpoint.release_value = 0.0  # what it held before may have been a command too
        return PointBattery(
            limits=BatteryLimits(**_limits(table)),
            soc_percent=self._point(table, "soc_percent", "battery"),
            power=self._point(table, "power_kw", "battery"),
            setpoint=setpoint,
            enable=self._optional_point(table, "enable", "battery", (table.enable_value,)),
            enable_value=table.enable_value,
            watchdog=self._optional_point(table, "watchdog", "battery", (1, 255)),
            override=self._optional_point(table, "override", "battery"),
            heartbeat=self._optional_point(table, "heartbeat", "battery"),
        )

    def _sunspec_battery(self, table: tables.SunSpecBatteryTable) -> Battery:
        unknown_yet = {"capacity_kwh": 1.0, "max_charge_kw": 0.0, "max_discharge_kw": 0.0}
        BatteryLimits(**unknown_yet | _limits(table))  # raises now for limits that contradict each other
        revert_seconds = table.revert_seconds or max(30, math.ceil(3 * self._step_s))
        if revert_seconds <= self._step_s:
            raise ConfigError("battery.revert_seconds: must be longer than site.every_seconds")
        device = self._sunspec(table.link, table.unit_id, "battery")
        control = StorageControl(
            device,
            self._journal,
            model=table.control_model,
            revert_seconds=revert_seconds,
            step_s=self._step_s,
        )
        self._sunspec_keys = control.journal_keys
        return SunSpecBattery(
            device,
            control,
            _limits(table),
            storage_modules=table.storage_modules,
            ignored_alarms=table.ignore_alarms,
            power=self._optional_point(table, "power_kw", "battery"),
        )

    def _load(self, raw: Raw, where: str) -> Load:
        with naming_key(where):
            match raw.pop("driver", "points"):
                case "points":
                    return self._point_load(validate_table(tables.PointLoadTable, raw, where), where)
                case "simulated":
                    return SimulatedBuilding(
                        **_keywords(validate_table(tables.SimulatedBuildingTable, raw, where))
                    )
                case driver:
                    load: Load = build_custom_driver(driver, raw, Load, where, self._folder)
                    return load

    def _point_load(self, table: tables.PointLoadTable, where: str) -> Load:
        return PointLoad(
            stages_kw=tuple(table.stages_kw),
            min_temperature_c=table.min_temperature_c,
            max_temperature_c=table.max_temperature_c,
            command=self._point(table, "command", where, tuple(table.values or ())),
            values=table.values or table.offsets or (),
            relative=table.values is None,
            min_value=-math.inf if table.min_value is None else table.min_value,
            max_value=math.inf if table.max_value is None else table.max_value,
            normal=self._optional_point(table, "normal", where),
            temperature=self._optional_point(table, "temperature_c", where),
            override=self._optional_point(table, "override", where),
            heartbeat=self._optional_point(table, "heartbeat", where),
        )
