"""A site's signals and events on MQTT, its opt-outs from there, and its entities for Home Assistant."""

import json
import math
import re
import zlib
from collections.abc import Callable, Sequence
from datetime import datetime, timedelta

from pydantic import Field

from ...ven import KnownEvent, Ven
from .._control._status import SiteStatus
from .._drivers._mqtt import MqttLink, Topic, parse_switch
from .._drivers._points import SignalNames, Table
from .._log import log

_UNKNOWN = "None"  # the text for which Home Assistant shows no value
_POWER = {"device_class": "power", "unit_of_measurement": "kW"}
_TIME = {"device_class": "timestamp"}

# The topic under the site's own, and Home Assistant's platform, name and settings for it.
_ENTITIES: dict[str, tuple[str, str, dict[str, str]]] = {
    "level": ("sensor", "Level", {"state_class": "measurement"}),
    "active": ("binary_sensor", "Event active", {}),
    "active_end": ("sensor", "Event end", _TIME),
    "pending": ("binary_sensor", "Event pending", {}),
    "pending_start": ("sensor", "Next event start", _TIME),
    "pending_end": ("sensor", "Next event end", _TIME),
    "pending_level": ("sensor", "Next event level", {}),
    "price": ("sensor", "Price", {"state_class": "measurement"}),
    "next_price": ("sensor", "Next price", {}),
    "next_price_at": ("sensor", "Next price start", _TIME),
    "import_limit_kw": ("sensor", "Import limit", _POWER),
    "export_limit_kw": ("sensor", "Export limit", _POWER),
    "load_setpoint_kw": ("sensor", "Load set point", _POWER),
    "load_reduction_kw": ("sensor", "Load reduction", _POWER),
    "devices_online": ("binary_sensor", "Devices", {"device_class": "connectivity"}),
    "opt_out": ("switch", "Opt out", {}),
    "grid_kw": ("sensor", "Grid power", {**_POWER, "state_class": "measurement"}),
    "battery_kw": ("sensor", "Battery power", {**_POWER, "state_class": "measurement"}),
    "battery_percent": ("sensor", "Battery", {"device_class": "battery", "unit_of_measurement": "%"}),
}
_OF_DEVICES = ("grid_kw", "battery_kw", "battery_percent")


class MqttTable(Table):
    link: str
    topic: Topic | None = None
    home_assistant: bool = False
    discovery_prefix: Topic = "homeassistant"
    signals: SignalNames = Field(default_factory=list)


class MqttPublisher:
    """Everything is retained, so a subscriber that comes later has the present state at once."""

    def __init__(self, table: MqttTable, link: MqttLink, resource: str | None) -> None:
        self.signals: Sequence[str] = table.signals
        self.opted_out = False
        self._table, self._link, self._resource = table, link, resource
        self._topic = ""
        self._signal_names = {"SIMPLE", *table.signals}
        self._announced: set[str] = set()

    async def start(self, ven: Ven, status: Callable[[], SiteStatus], step_now: Callable[[], None]) -> None:
        self._ven, self._status, self._step_now = ven, status, step_now
        self._name = ven.name if self._resource is None else f"{ven.name} {self._resource}"
        if not self._topic:
            self._topic = topic = (self._table.topic or f"negawatt/{_slug(self._name)}").rstrip("/")
            self._link.last_will = (f"{topic}/availability", "offline")
            self._link.subscribe(f"{topic}/opt_out/set", self._take_switch)
            self._link.subscribe(f"{topic}/events/opt", self._take_event_opt)
        self._link.publish(f"{self._topic}/availability", "online")
        self.refresh()
        self._link.start()

    def refresh(self) -> None:
        self._publish(self._status())

    async def stop(self) -> None:
        self._publish(SiteStatus(now=self._ven.clock.now(), devices_online=False))
        await self._link.close()

    def _take_switch(self, text: str, retained: bool) -> None:
        if (wanted := parse_switch(text)) is None:
            if text:  # an empty message only clears a retained one
                log.warning("%s/opt_out/set takes ON or OFF, not %r", self._topic, text[:40])
        elif wanted != self.opted_out:
            log.warning("an MQTT client has turned the opt-out %s", "on" if wanted else "off")
            self.opted_out = wanted
            self._step_now()

    def _take_event_opt(self, text: str, retained: bool) -> None:
        if retained or not text:  # an old command must not be carried out again at each connection
            return
        try:
            command = json.loads(text)
            opt = {"optIn": self._ven.opt_in, "optOut": self._ven.opt_out}[command["opt"]]
            opt(command["event_id"], resources=() if self._resource is None else (self._resource,))
        except (ValueError, LookupError, TypeError, RecursionError) as error:
            log.warning(
                '%s/events/opt takes {"event_id": "...", "opt": "optOut"} or "optIn"; cannot use %r: %s',
                self._topic,
                text[:80],
                error,
            )
        self._step_now()

    def _publish(self, status: SiteStatus) -> None:
        active, pending = status.active, status.pending
        values: dict[str, object] = {
            "level": status.level,
            "active": active is not None,
            "active_end": active and active.end,
            "pending": pending is not None,
            "pending_start": pending and pending.start,
            "pending_end": pending and pending.end,
            "pending_level": status.pending_level,
            "price": status.price,
            "next_price": status.next_price,
            "next_price_at": status.next_price_at,
            "import_limit_kw": status.import_limit_kw,
            "export_limit_kw": status.export_limit_kw,
            "load_setpoint_kw": status.load_setpoint_kw,
            "load_reduction_kw": status.load_reduction_kw,
            "devices_online": status.devices_online,
            "opt_out": self.opted_out,
            "grid_kw": status.grid_kw,
            "battery_kw": status.battery_kw,
            "battery_percent": None if status.battery_soc is None else status.battery_soc * 100,
        }
        for key, value in values.items():
            if value is None and key in _OF_DEVICES and key not in self._announced:
                continue  # the site may have no such device
            if key not in self._announced:
                self._announce(key)
            self._link.publish(f"{self._topic}/{key}", _text(value))
        self._signal_names |= status.signals.keys()
        for name in self._signal_names:
            held = status.signals.get(name)
            signal = held and {
                "value": _finite(held.value),
                "type": held.signal.type,
                "unit": held.signal.unit and str(held.signal.unit),
                "event_id": held.event.event_id,
            }
            self._link.publish(f"{self._topic}/signals/{_slug(name)}", json.dumps(signal))
        self._link.publish(f"{self._topic}/events", json.dumps([_describe(each) for each in status.events]))

    def _announce(self, key: str) -> None:
        self._announced.add(key)
        if not self._table.home_assistant:
            return
        platform, name, settings = _ENTITIES[key]
        node = _slug(self._topic.replace("/", "_"))
        config: dict[str, object] = {
            "name": name,
            "unique_id": f"{node}_{key}",
            "state_topic": f"{self._topic}/{key}",
            "availability_topic": f"{self._topic}/availability",
            "device": {"identifiers": [node], "name": self._name, "model": "Negawatt site"},
            "origin": {"name": "Negawatt"},
            **settings,
        }
        if platform == "switch":  # retained, so that an opt-out outlasts a restart of the site
            config |= {"command_topic": f"{self._topic}/{key}/set", "retain": True, "qos": 1}
        self._link.publish(
            f"{self._table.discovery_prefix}/{platform}/{node}/{key}/config", json.dumps(config)
        )


def _slug(name: str) -> str:
    """One level of a topic, in the letters that Home Assistant allows. Different names stay different."""
    plain = re.sub(r"[^A-Za-z0-9_-]", "_", name)
    return plain if plain == name else f"{plain}_{zlib.crc32(name.encode()):08x}"


def _text(value: object) -> str:
    if isinstance(value, bool):
        return "ON" if value else "OFF"
    if isinstance(value, datetime):
        return value.isoformat(timespec="seconds")
    return _UNKNOWN if value is None else f"{value:.8g}"


def _describe(known: KnownEvent) -> dict[str, object]:
    return {
        "event_id": known.event.event_id,
        "status": known.status,
        "opt": known.opt,
        "test": known.event.is_test,
        "start": _text(known.start),
        "end": known.end and _text(known.end),
        "signals": [
            {
                "name": signal.canonical_name,
                "type": signal.type,
                "unit": signal.unit and str(signal.unit),
                "intervals": [
                    {"seconds": (each.duration or timedelta(0)).total_seconds(), "value": _finite(each.value)}
                    for each in signal.intervals
                ],
            }
            for signal in known.event.signals
        ],
    }


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None
