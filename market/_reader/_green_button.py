"""Green Button (NAESB ESPI) feeds."""

import re
from calendar import monthrange, timegm
from collections.abc import Iterable
from datetime import date, tzinfo

import numpy as np
from lxml import etree

from .._series import instant
from .._zones import FileClock
from ._choice import choose_series
from ._model import DAY, MeterFileError, ReadContext, Readings, name_lines, quote

Element = etree._Element

_UNITS = {"72": "Wh", "38": "W"}
_FLOWS = {"1": "delivered", "4": "net", "19": "received"}
_REGISTER_BEHAVIOURS = {"1", "2", "3", "9"}  # bulkQuantity, continuousCumulative, cumulative, summation
_ESTIMATED = {"8", "9", "10", "12"}  # by reference day, by interpolation, questionable, projected
_LAST_UNIX_TIME = 7_000_000_000


def green_button_readings(text: str, context: ReadContext) -> Readings:
    root = _parse(text)
    channels = _channels(root)
    name = choose_series(list(channels), context)[0] if len(channels) > 1 else next(iter(channels))
    reading_type, blocks = channels[name]
    context.read_as["format"] = "Green Button XML"

    uom = _field_text(reading_type, "uom")
    if uom not in _UNITS and (uom or not context.unit):
        raise MeterFileError(
            f"the readings have uom {quote(uom)}, which is not Wh (72) or W (38)"
            if uom
            else "the feed has no ReadingType with a unit: give --unit (Wh is usual)",
            option=None if uom else "unit",
        )
    power = _field_text(reading_type, "powerOfTenMultiplier") or "0"
    if not re.fullmatch(r"[-+]?1?\d", power):
        raise MeterFileError(f"{quote(power)} is not a powerOfTenMultiplier")
    unit = _UNITS.get(uom) or context.unit or ""
    context.read_as["unit"] = f"{unit} × 10^{power}, " + ("from the ReadingType" if uom else "as --unit says")
    if uom and context.unit and context.unit != unit:
        context.notes.append("--unit is not used: the feed gives its unit")

    rows, estimated = [], []
    for reading in (each for block in blocks for each in block.iter("{*}IntervalReading")):
        line = reading.sourceline or 0
        start, value = _field_text(reading, "timePeriod/{*}start"), _field_text(reading, "value")
        duration = _field_text(reading, "timePeriod/{*}duration") or _field_text(
            reading_type, "intervalLength"
        )
        if not all(
            re.fullmatch(r"\d{1,10}", text) and int(text) < _LAST_UNIX_TIME for text in (start, duration)
        ):
            context.bad_rows[line] = (
                f"the start {quote(start)} or duration {quote(duration)} is not in Unix seconds"
            )
        elif not re.fullmatch(r"([-+]?\d{1,15}(\.\d*)?)?", value):
            context.bad_rows[line] = f"{quote(value)} is not a number"
        else:
            rows.append((line, int(start), int(duration), float(value or "nan")))
            estimated += [line] * (_field_text(reading, "ReadingQuality/{*}quality") in _ESTIMATED)
    context.stop_at_bad_rows()
    if not rows:
        raise MeterFileError("the feed has no IntervalReading")
    if estimated:
        context.notes.append(
            f"marked as estimated or questionable, and read as written: {name_lines(estimated)}"
        )
    lines, starts, durations, values = map(np.array, zip(*rows, strict=True))
    return Readings(
        lines=lines,
        days=starts // DAY,
        seconds=starts % DAY,
        values=values * 10.0 ** int(power),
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


def _channels(root: Element) -> dict[str, tuple[Element | None, list[Element]]]:
    """The blocks of each meter reading, with their ReadingType, under a name that a user can select."""
    types = {href: each for each in root.iter("{*}ReadingType") for href in _links(each, "self")}
    owners = {href: each for each in root.iter("{*}MeterReading") for href in _links(each, "related")}
    latest = next(root.iter("{*}ReadingType"), None)
    groups: dict[tuple[Element | None, Element | None], list[Element]] = {}
    for element in root.iter("{*}ReadingType", "{*}IntervalBlock"):
        if etree.QName(element).localname == "ReadingType":
            latest = element  # in a feed without links, a type precedes its blocks
            continue
        parents = _links(element, "up") + [href.rpartition("/")[0] for href in _links(element, "self")]
        owner = next((owners[href] for href in parents if href in owners), None)
        linked = [] if owner is None else [types[href] for href in _links(owner, "related") if href in types]
        groups.setdefault((owner, linked[0] if linked else latest), []).append(element)
    if not groups:
        raise MeterFileError("this XML has no IntervalBlock, so it is not a Green Button feed of readings")
    electric = {
        key: blocks for key, blocks in groups.items() if _field_text(key[1], "uom") in _UNITS
    } or groups
    channels = {}
    for number, ((_, kind), blocks) in enumerate(electric.items(), 1):
        flow = _FLOWS.get(_field_text(kind, "flowDirection"), "readings")
        length = _field_text(blocks[0], "IntervalReading/{*}timePeriod/{*}duration")
        channels[f"#{number} {flow}, {_UNITS.get(_field_text(kind, 'uom'), '')} every {length} s"] = (
            kind,
            blocks,
        )
    return channels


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
