"""Building a site from a TOML file. Nothing is contacted until its VEN starts."""

import contextlib
import difflib
import importlib
import inspect
import math
import os
import tomllib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from ...market.tariffs import load_tariff
from ...ven import Ven
from .._control._battery import BatteryPolicy
from .._control._requests import EventPolicy
from .._control._supervision import log
from .._drivers._assembled import PointBattery, PointLoad, PointMeter
from .._drivers._bacnet import BacnetLink, BacnetLinkTable, BacnetPoint, BacnetPointTable
from .._drivers._journal import Journal
from .._drivers._modbus import ModbusLink, ModbusLinkTable, ModbusPoint, ModbusPointTable
from .._drivers._obix import ObixLink, ObixLinkTable, ObixPoint, ObixPointTable
from .._drivers._points import Point
from .._drivers._simulated import SimulatedBattery, SimulatedBuilding, SimulatedMeter
from .._drivers._sunspec import SunSpecBattery, SunSpecMeter
from .._drivers._sunspec_map import SunSpecMap
from .._interfaces import Battery, BatteryLimits, Load, Meter
from .._site import DEFAULT_STEP, Site
from . import _tables as tables
from ._tables import Raw

_Table = TypeVar("_Table", bound=BaseModel)
_Link = ModbusLink | BacnetLink | ObixLink


class ConfigError(ValueError):
    """A site file is wrong. The message names the file and the key."""


@dataclass(frozen=True, slots=True, kw_only=True)
class SiteConfig:
    site: Site
    ven: Mapping[str, Any]
    """The keys that the file's [ven] table gives, with paths taken from the file's folder."""

    def attach(self, ven: Ven) -> None:
        self.site.attach(ven)


def load_site(path: str | os.PathLike[str]) -> SiteConfig:
    """Read a site file. Pass the result to `Ven.attach`."""
    path = Path(path)
    try:
        document = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise ConfigError(f"{path}: {error.strerror}") from None
    except ValueError as error:
        raise ConfigError(f"{path}: not a TOML file: {error}") from None
    try:
        return _Builder(_table(tables.SiteFile, document, ""), path.absolute()).build()
    except ConfigError as error:
        raise ConfigError(f"{path}: {error}") from None


def _table(layout: type[_Table], raw: Raw, where: str) -> _Table:
    try:
        return layout.model_validate(raw)
    except ValidationError as error:
        faults: dict[str, str] = {}
        for fault in error.errors():
            key, known = _key(layout, fault["loc"], where)
            message = fault["msg"].removeprefix("Value error, ").replace("Input should", "must")
            if fault["type"] == "extra_forbidden":
                close = difflib.get_close_matches(str(fault["loc"][-1]), known, n=1)
                message = "unknown key; " + (
                    f"did you mean {close[0]}?" if close else f"use {', '.join(known)}"
                )
            elif fault["type"] == "missing":
                message = "is missing"
            elif fault["type"] in ("dict_type", "model_type"):
                message = "must be a table"
            faults.setdefault(key, message)
        raise ConfigError("; ".join(f"{key}: {message}" for key, message in faults.items())) from None


def _key(layout: type[BaseModel], location: tuple[int | str, ...], where: str) -> tuple[str, list[str]]:
    """A fault's dotted key, without the names of union branches, and the keys that may stand beside it."""
    parts = [where] if where else []
    for part in location:
        if part in ("float", "list[float]") or str(part).startswith("literal["):
            break
        parts.append(str(part))
        inner = layout.model_fields[part].annotation if part in layout.model_fields else None
        if isinstance(inner, type) and issubclass(inner, BaseModel):
            layout = inner
    return ".".join(parts), list(layout.model_fields)


@contextlib.contextmanager
def _blaming(where: str, **layouts: type[BaseModel]) -> Iterator[None]:
    """A message that begins with an argument's name gets that key instead, if one of the tables has it."""
    try:
        yield
    except ConfigError:
        raise
    except ValueError as error:
        first, _, rest = str(error).partition(" ")
        for table, layout in layouts.items():
            for key in {first, f"{first}_seconds"} & layout.model_fields.keys():
                raise ConfigError(f"{table}.{key}: {rest}") from None
        if where == "site" and first.startswith("loads."):
            raise ConfigError(f"{first}: {rest}") from None
        raise ConfigError(f"{where}: {error}") from None


def _given(table: BaseModel, *without: str) -> dict[str, Any]:
    """The keys that the file sets, as keyword arguments. The defaults live in the classes that take them."""
    values = table.model_dump(exclude_none=True, exclude=set(without))
    return {
        key.removesuffix("_seconds"): timedelta(seconds=value) if key.endswith("_seconds") else value
        for key, value in values.items()
    }


def _limits(table: tables.LimitsTable) -> dict[str, float]:
    return table.model_dump(exclude_none=True, include=set(tables.LimitsTable.model_fields))


class _Builder:
    def __init__(self, file: tables.SiteFile, path: Path) -> None:
        self._file, self._folder = file, path.parent
        self._peaks_file = self._folder / (file.site.peaks_file or f"{path.stem}.peaks.json")
        with _blaming("site.journal"):
            self._journal = Journal(self._folder / (file.site.journal or f"{path.stem}.overrides.json"))
        self._bacnet_stacks: dict[tuple[str, int], Any] = {}
        self._links = {name: self._link(raw, f"links.{name}") for name, raw in file.links.items()}
        self._written: dict[str, tuple[Point, str]] = {}
        self._step_s = file.site.every_seconds or DEFAULT_STEP.total_seconds()

    def build(self) -> SiteConfig:
        file = self._file
        battery = None if file.battery is None else self._battery(dict(file.battery))
        loads = {name: self._load(dict(raw), f"loads.{name}") for name, raw in file.loads.items()}
        meter = None if file.meter is None else self._meter(dict(file.meter), battery, *loads.values())
        control = _given(file.control)
        if (tariff := file.control.tariff) is not None:
            with _blaming("control.tariff"):
                control["tariff"] = load_tariff(self._folder / tariff if tariff.endswith(".toml") else tariff)
        with _blaming("control", control=tables.ControlTable):
            battery_policy = BatteryPolicy(**control)
        with _blaming("events", events=tables.EventsTable):
            event_policy = EventPolicy(**_given(file.events))
        with _blaming("site", site=tables.SiteTable, control=tables.ControlTable):
            site = Site(
                meter=meter,
                battery=battery,
                loads=loads,
                battery_policy=battery_policy,
                event_policy=event_policy,
                peaks_file=self._peaks_file,
                **_given(file.site, "journal", "peaks_file"),
            )
        self._check_journal()
        paths = ("cert", "key", "ca", "state")
        ven = {
            key: self._folder / value if key in paths else value for key, value in _given(file.ven).items()
        }
        return SiteConfig(site=site, ven=ven)

    def _check_journal(self) -> None:
        if any(point.restores() for point, _ in self._written.values()):
            with _blaming("site.journal"):
                self._journal.check_writable()
        for key in sorted(self._journal.keys - self._written.keys()):
            log.error(
                "%s was left overridden, and the site file no longer names it: set it back to the raw "
                "value %g, and remove it from the journal",
                key,
                self._journal.original(key),
            )

    def _link(self, raw: Raw, where: str) -> _Link:
        with _blaming(where):
            match raw.get("protocol"):
                case "modbus":
                    return ModbusLink(_table(ModbusLinkTable, raw, where))
                case "bacnet":
                    return BacnetLink(_table(BacnetLinkTable, raw, where), self._bacnet_stacks)
                case "obix":
                    return ObixLink(_table(ObixLinkTable, raw, where), self._folder)
        raise ConfigError(f"{where}.protocol: must be 'modbus', 'bacnet' or 'obix'")

    def _named_link(self, name: object, where: str) -> _Link:
        if not isinstance(name, str) or name not in self._links:
            problem = "is missing" if name is None else f"there is no [links.{name}]"
            raise ConfigError(f"{where}.link: {problem}; the links are {', '.join(self._links) or 'none'}")
        return self._links[name]

    def _point(self, table: Any, key: str, where: str, writes: tuple[float, ...] | None = None) -> Point:
        raw, here = getattr(table, key), f"{where}.{key}"
        link = self._named_link(raw.get("link", table.link), here if "link" in raw else where)
        point: Point
        with _blaming(here):
            if isinstance(link, ModbusLink):
                point = ModbusPoint(link, _table(ModbusPointTable, raw, here), self._journal)
            elif isinstance(link, BacnetLink):
                point = BacnetPoint(link, _table(BacnetPointTable, raw, here), self._journal)
            else:
                point = ObixPoint(link, _table(ObixPointTable, raw, here), self._journal)
            if writes is not None:
                point.check_writable(*writes)
                if point.key in self._written:
                    raise ValueError(f"{self._written[point.key][1]} writes the same point")
                self._written[point.key] = (point, here)
        return point

    def _optional(
        self, table: Any, key: str, where: str, writes: tuple[float, ...] | None = None
    ) -> Point | None:
        return None if getattr(table, key) is None else self._point(table, key, where, writes)

    def _sunspec(self, link_name: str, unit_id: int | None, where: str) -> SunSpecMap:
        if not isinstance(link := self._named_link(link_name, where), ModbusLink):
            raise ConfigError(f"{where}.link: SunSpec needs a Modbus link")
        return SunSpecMap(link, unit_id)

    def _meter(self, raw: Raw, *behind: Battery | Load | None) -> Meter:
        match raw.pop("driver", "points"):
            case "points":
                points = _table(tables.PointMeterTable, raw, "meter")
                return PointMeter(
                    power=self._point(points, "power_kw", "meter"),
                    imported=self._optional(points, "imported_kwh", "meter"),
                    heartbeat=self._optional(points, "heartbeat", "meter"),
                )
            case "sunspec":
                sunspec = _table(tables.SunSpecMeterTable, raw, "meter")
                return SunSpecMeter(
                    self._sunspec(sunspec.link, sunspec.unit_id, "meter"), invert=sunspec.invert
                )
            case "simulated":
                simulated = (
                    each for each in behind if isinstance(each, SimulatedBattery | SimulatedBuilding)
                )
                return SimulatedMeter(_table(tables.SimulatedMeterTable, raw, "meter").base_kw, *simulated)
            case driver:
                meter: Meter = _custom(driver, raw, Meter, "meter")
                return meter

    def _battery(self, raw: Raw) -> Battery:
        with _blaming("battery"):
            match raw.pop("driver", "points"):
                case "points":
                    return self._point_battery(_table(tables.PointBatteryTable, raw, "battery"))
                case "sunspec":
                    return self._sunspec_battery(_table(tables.SunSpecBatteryTable, raw, "battery"))
                case "simulated":
                    return SimulatedBattery(**_given(_table(tables.SimulatedBatteryTable, raw, "battery")))
                case driver:
                    battery: Battery = _custom(driver, raw, Battery, "battery")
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
            enable=self._optional(table, "enable", "battery", (table.enable_value,)),
            enable_value=table.enable_value,
            watchdog=self._optional(table, "watchdog", "battery", (1, 255)),
            override=self._optional(table, "override", "battery"),
            heartbeat=self._optional(table, "heartbeat", "battery"),
        )

    def _sunspec_battery(self, table: tables.SunSpecBatteryTable) -> Battery:
        unknown_yet = {"capacity_kwh": 1.0, "max_charge_kw": 0.0, "max_discharge_kw": 0.0}
        BatteryLimits(**unknown_yet | _limits(table))  # raises now for limits that contradict each other
        revert_seconds = table.revert_seconds or max(30, math.ceil(3 * self._step_s))
        if revert_seconds <= self._step_s:
            raise ConfigError("battery.revert_seconds: must be longer than site.every_seconds")
        return SunSpecBattery(
            self._sunspec(table.link, table.unit_id, "battery"),
            _limits(table),
            control_model=table.control_model,
            revert_seconds=revert_seconds,
            power=self._optional(table, "power_kw", "battery"),
        )

    def _load(self, raw: Raw, where: str) -> Load:
        with _blaming(where):
            match raw.pop("driver", "points"):
                case "points":
                    return self._point_load(_table(tables.PointLoadTable, raw, where), where)
                case "simulated":
                    return SimulatedBuilding(**_given(_table(tables.SimulatedBuildingTable, raw, where)))
                case driver:
                    load: Load = _custom(driver, raw, Load, where)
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
            normal=self._optional(table, "normal", where),
            temperature=self._optional(table, "temperature_c", where),
            override=self._optional(table, "override", where),
            heartbeat=self._optional(table, "heartbeat", where),
        )


def _custom(driver: object, options: Raw, interface: type, where: str) -> Any:
    """A vendor's own class, named `module:Class`. The table's other keys are its keyword arguments."""
    module, _, name = str(driver).partition(":")
    if not name.isidentifier() or not all(part.isidentifier() for part in module.split(".")):
        built_in = "'points', 'simulated'" if interface is Load else "'points', 'sunspec', 'simulated'"
        raise ConfigError(f"{where}.driver: must be {built_in} or 'module:Class', not {driver!r}")
    try:
        found = getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError) as error:
        raise ConfigError(f"{where}.driver: cannot import {driver}: {error}") from None
    if not (isinstance(found, type) and issubclass(found, interface)) or inspect.isabstract(found):
        raise ConfigError(
            f"{where}.driver: {driver} does not implement negawatt.devices.{interface.__name__}"
        )
    try:
        inspect.signature(found).bind(**options)
    except TypeError as error:
        raise ConfigError(f"{where}: {driver}: {error}") from None
    with _blaming(where):
        return found(**options)
