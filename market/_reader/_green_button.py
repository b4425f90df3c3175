"""Green Button (NAESB ESPI) feeds."""

import re
from calendar import monthrange, timegm
from collections.abc import Iterable
from datetime import date, tzinfo
from itertools import pairwise

import numpy as np
from lxml import etree

from .._series import instant
from .._zones import FileClock
from ._channels import add_up, choose_series
from ._model import DAY, MeterFileError, ReadContext, Readings, name_lines, quote
from ._words import unit_called

Element = etree._Element

_UNITS = {"72": "Wh", "38": "W"}
_FLOWS = {"1": "delivered", "4": "net", "19": "received"}
_PHASES = {
    "128": "phase A",
    "129": "phase A",
    "64": "phase B",
    "65": "phase B",
    "32": "phase C",
    "33": "phase C",
}
_REGISTER_BEHAVIOURS = {"1", "2", "3", "9"}  # bulkQuantity, continuousCumulative, cumulative, summation
_ESTIMATED = {
    "8",
    "9",
    "10",
    "12",
    "ESTIMATED",
}  # by reference day, by interpolation, questionable, projected
_LAST_UNIX_TIME = 7_000_000_000


def green_button_readings(text: str, context: ReadContext) -> Readings:
    """The readings of one meter in a feed. Those of its tariffs or phases are added up."""
    root = _parse(text)
    channels = _find_channels(root)

    def follow_each_other(names: list[str]) -> bool:
        """A new meter or a new step starts a new series."""
        starts = [
            {
                _field_text(each, "start")
                for block in channels[name][1]
                for each in block.iter("{*}timePeriod")
            }
            for name in names
        ]
        spans = sorted((min(found, default=""), max(found, default="")) for found in starts)
        return all(earlier[1] < later[0] for earlier, later in pairwise(spans))

    chosen = choose_series(list(channels), context, follow_each_other)
    context.read_as["format"] = "Green Button XML"
    return add_up([_channel_readings(root, *channels[name], context) for name in chosen])


def _channel_readings(
    root: Element, reading_type: Element | None, blocks: list[Element], context: ReadContext
) -> Readings:
    unit, power = _find_unit(reading_type, blocks[0], context)
    rows, estimated = [], []
    for reading in (each for block in blocks for each in block.iter("{*}IntervalReading")):
        line = reading.sourceline or 0
        start, value = _field_text(reading, "timePeriod/{*}start"), _field_text(reading, "value")
        duration = _duration(reading, reading_type)
        if not all(
            re.fullmatch(r"\d{1,10}", text) and int(text) < _LAST_UNIX_TIME for text in (start, duration)
        ):
            context.bad_rows[line] = (
                f"the start {quote(start)} or duration {quote(duration)} is not in Unix seconds"
            )
        elif not re.fullmatch(r"([-+]?(\d{1,15}(\.\d*)?|\.\d+))?|-", value):
            context.bad_rows[line] = f"{quote(value)} is not a number"
        else:
            rows.append((line, int(start), int(duration), float(value.rstrip("-") or "nan")))
            quality = _field_text(reading, "ReadingQuality/{*}quality") or _field_text(
                reading, "readingQuality"
            )
            estimated += [line] * (quality in _ESTIMATED)
    context.stop_at_bad_rows()
    if not rows:
        raise MeterFileError("no IntervalReading of the feed can be read")
    if estimated:
        context.notes.append(
            f"marked as estimated or questionable, and read as written: {name_lines(estimated)}"
        )
    lines, starts, durations, values = map(np.array, zip(*rows, strict=True))
    return Readings(
        lines=lines,
        days=starts // DAY,
        seconds=starts % DAY,
        values=values * 10.0**power,
        unit=unit,
        offsets=np.zeros_like(starts),
        durations=durations,
        tz=_local_time(root, range(instant(starts.min()).year - 1, instant(starts.max()).year + 2)),
        named_register=_field_text(reading_type, "accumulationBehaviour") in _REGISTER_BEHAVIOURS,
    )


def _parse(text: str) -> Element:
    if re.search(r"<!DOCTYPE|<html", text[:2000], re.IGNORECASE):
        raise MeterFileError("this is a web page or has a DOCTYPE, which a Green Button feed has not")
    parser = etree.XMLParser(resolve_entities=False, no_network=True, remove_comments=True, encoding="utf-8")
    content = text.lstrip("\ufeff")
    try:
        return etree.fromstring(re.sub(r"\A(\s*+)<\?xml .*?\?>", r"\1", content).encode(), parser)
    except etree.XMLSyntaxError as error:
        raise MeterFileError(f"the XML is not well formed: {error.msg}", line=error.lineno) from None


def _field_text(element: Element | None, path: str) -> str:
    return "" if element is None else (element.findtext("{*}" + path) or "").strip()


def _links(element: Element, relation: str) -> list[str]:
    entry = next(element.iterancestors("{*}entry"), element)
    return [link.get("href", "") for link in entry.iterfind("{*}link") if link.get("rel") == relation]


def _find_channels(root: Element) -> dict[str, tuple[Element | None, list[Element]]]:
    """The blocks of each meter reading, with their ReadingType, under a name that a user can select."""
    types = {href: each for each in root.iter("{*}ReadingType") for href in _links(each, "self")}
    owners = {href: each for each in root.iter("{*}MeterReading") for href in _links(each, "related")}
    latest = next(root.iter("{*}ReadingType"), None)
    groups: dict[tuple[Element | None, Element | None, str], list[Element]] = {}
    for element in root.iter("{*}ReadingType", "{*}IntervalBlock"):
        if etree.QName(element).localname == "ReadingType":
            latest = element  # in a feed without links, a type precedes its blocks
            continue
        parents = _links(element, "up") + [href.rpartition("/")[0] for href in _links(element, "self")]
        owner = next((owners[href] for href in parents if href in owners), None)
        linked = [] if owner is None else [types[href] for href in _links(owner, "related") if href in types]
        meter = " ".join(
            _field_text(element, f"interval/{{*}}{name}") for name in ("servicePointId", "serviceType")
        )
        groups.setdefault((owner, linked[0] if linked else latest, meter), []).append(element)
    if not groups:
        raise MeterFileError("this XML has no IntervalBlock, so it is not a Green Button feed of readings")
    groups = {key: blocks for key, blocks in groups.items() if _first_reading(blocks) is not None}
    if not groups:
        raise MeterFileError("the feed has no IntervalReading")
    lengths = {key: _duration(_first_reading(blocks), key[1]) for key, blocks in groups.items()}
    electric = [key for key, blocks in groups.items() if _is_electric(key[1], blocks[0])] or list(groups)
    # A feed may repeat its load as daily or monthly totals.
    short = [key for key in electric if not lengths[key].isdecimal() or int(lengths[key]) <= 3600] or electric
    channels = {}
    for number, key in enumerate(electric, 1):
        _, kind, meter = key
        flow = _FLOWS.get(_field_text(kind, "flowDirection"), "readings")
        part = _PHASES.get(_field_text(kind, "phase"), "")
        if (tariff := _field_text(kind, "tou")) not in ("", "0"):
            part += f" tou {tariff}"
        unit = _UNITS.get(_field_text(kind, "uom"), "")
        if key in short:
            name = f"#{number} {meter} {flow} {part}".strip() + f", {unit} every {lengths[key]} s"
            channels[" ".join(name.split())] = kind, groups[key]
    return channels


def _first_reading(blocks: list[Element]) -> Element | None:
    return next((reading for block in blocks for reading in block.iter("{*}IntervalReading")), None)


def _duration(reading: Element | None, reading_type: Element | None) -> str:
    """A reading's length in seconds. Duke Energy gives it once, in the block."""
    return (
        _field_text(reading, "timePeriod/{*}duration")
        or _field_text(reading_type, "intervalLength")
        or _field_text(None if reading is None else reading.getparent(), "interval/{*}secondsPerInterval")
    )


def _is_electric(reading_type: Element | None, block: Element) -> bool:
    in_block = unit_called(_field_text(block, "interval/{*}unitOfMeasure"))
    return bool(in_block) or _field_text(reading_type, "uom") in _UNITS


def _find_unit(reading_type: Element | None, block: Element, context: ReadContext) -> tuple[str, int]:
    """The unit, and the power of ten by which each value is multiplied."""
    uom, in_block = _field_text(reading_type, "uom"), _field_text(block, "interval/{*}unitOfMeasure")
    stated = _UNITS.get(uom) if uom else unit_called(in_block)
    if uom and not stated:
        raise MeterFileError(f"the readings have uom {quote(uom)}, which is not Wh (72) or W (38)")
    if in_block and not stated:
        raise MeterFileError(f"the readings are in {quote(in_block)}, which is not active energy or power")
    if not (unit := stated or context.unit):
        raise MeterFileError(
            "the feed gives no unit: give --unit Wh if its values are whole watt-hours, or else --unit kWh",
            option="unit",
        )
    power = _field_text(reading_type, "powerOfTenMultiplier") or "0"
    if not re.fullmatch(r"[-+]?1?\d", power):
        raise MeterFileError(f"{quote(power)} is not a powerOfTenMultiplier")
    source = "from the ReadingType" if uom else "from the block" if stated else "as --unit says"
    context.read_as["unit"] = f"{unit} × 10^{power}, {source}"
    if context.unit and context.unit != unit:
        context.notes.append("--unit is not used: the feed gives its unit")
    return unit, int(power)


def _local_time(root: Element, years: Iterable[int]) -> tzinfo | None:
    parameters = next(root.iter("{*}LocalTimeParameters"), None)
    try:
        standard = int(_field_text(parameters, "tzOffset"))
        summer = standard + int(_field_text(parameters, "dstOffset") or 0)
        rules = [
            int(_field_text(parameters, name) or "FFFFFFFF", 16) for name in ("dstStartRule", "dstEndRule")
        ]
        if max(abs(standard), abs(summer)) >= DAY:
            return None
        name = f"UTC{standard / 3600:+g}"
        if summer == standard or 0xFFFFFFFF in rules:
            return FileClock(name, (), (standard,))
        changes = sorted(
            (_rule_time(rule, year) - before, before, after)
            for year in years
            for rule, before, after in ((rules[0], standard, summer), (rules[1], summer, standard))
        )
    except (ValueError, IndexError):
        return None
    offsets = [changes[0][1], *(after for _, _, after in changes)]
    return FileClock(f"{name} with daylight saving", [change for change, _, _ in changes], offsets)


def _rule_time(rule: int, year: int) -> int:
    """The wall time of an ESPI DstRuleType: month, operator, day of month, weekday, hour, seconds."""
    month, operator, day, weekday = rule >> 28, rule >> 25 & 7, rule >> 20 & 31, rule >> 17 & 7
    if operator:
        days = [
            d
            for d in range(1, monthrange(year, month)[1] + 1)
            if date(year, month, d).isoweekday() == weekday
        ]
        day = (
            min(d for d in days if d >= day) if operator == 1 else days[-1 if operator == 7 else operator - 2]
        )
    return timegm((year, month, day, rule >> 12 & 31, 0, rule & 0xFFF))
