"""CIM XML: orders in (IEC 62325-451-7), and results (the same) and meter readings (IEC 61968-9) out."""

import re
import uuid
from datetime import UTC, datetime, timedelta
from typing import Literal

from lxml import etree

from ...schemas import DecodeError, parse, parse_duration
from ...vtn import Conflict
from .._dispatch._orders import Orders
from .._dispatch._placing import Instruction
from .._metering._service import Metering
from .._model._access import STAFF, Caller, Invalid
from .._model._fields import is_printable
from .._model._meter_data import MeterQuery
from .._model._slots import SLOT, SLOT_SECONDS
from .._model._trades import Block, Order
from .._store._context import Context

_ESMP = "urn:iec62325.351:tc57wg16:"
_ACTIVATION = re.compile(
    re.escape("{" + _ESMP) + r"451-7:activationdocument:6:[0-4]\}Activation_MarketDocument"
)
_RESULT = f"{_ESMP}451-7:reserveallocationresultdocument:6:4"
_METER_READINGS = "http://iec.ch/TC57/2011/MeterReadings#"
_KW_PER_UNIT = {"MAW": 1000, "KWT": 1}
_MEASURING_PERIODS = {5: 6, 15: 2}  # the third field of a ReadingType, by minutes
_ORDERED, _UP = "A10", "A01"


class Cim:
    """Takes and writes CIM documents. Only an operator may use those on orders; others get `Forbidden`."""

    def __init__(self, context: Context, orders: Orders, metering: Metering) -> None:
        self._context, self._orders, self._metering = context, orders, metering

    async def receive_orders(
        self,
        caller: Caller,
        document: bytes,
        *,
        kind: Literal["reliability", "emergency"] = "reliability",
        program_id: str | None = None,
    ) -> list[Order]:
        """Place an order for each resource in an Activation_MarketDocument: all of them, or none.

        They go into `program_id`: by default, the program that has the name of `kind`. Raises `Invalid` for a
        document or an order that cannot be taken, and `Conflict` for a revision that comes too late.
        """
        caller.require_operator()
        return await self._orders._receive(caller, _read_activation(document, program_id or kind))

    async def result(self, caller: Caller, order_id: str) -> bytes:
        """Return an order's amounts, prices and delivery as a ReserveAllocationResult_MarketDocument.

        Raises `NotFound`, and `Conflict` for a cancelled order.
        """
        caller.require(STAFF)
        order = await self._orders.get(caller, order_id)
        if order.status == "cancelled":
            raise Conflict(f"{order_id} was cancelled, so it has no result")
        measured = await self._orders.performance(caller, order_id)
        names, currency = (
            self._context.settings.cim,
            (await self._orders.rules(caller, order_id)).program.currency,
        )
        root = etree.Element(f"{{{_RESULT}}}ReserveAllocationResult_MarketDocument", nsmap={None: _RESULT})
        _add(root, "mRID", str(uuid.uuid4()))
        _add(root, "revisionNumber", "1")
        _add(root, "type", "A38")
        for side, party, role in (("sender", names.party, "A46"), ("receiver", names.system_operator, "A04")):
            _add(root, f"{side}_MarketParticipant.mRID", party, codingScheme="A01")
            _add(root, f"{side}_MarketParticipant.marketRole.type", role)
        _add(root, "createdDateTime", f"{self._context.now():%Y-%m-%dT%H:%M:%SZ}")
        _add_interval(root, "reserveBid_Period.timeInterval", order.start, order.end)
        _add(root, "domain.mRID", names.area, codingScheme="A01")
        series = _add(root, "TimeSeries")
        _add(series, "mRID", order.id)
        if order.source == "auction":
            _add(series, "auction.mRID", order.reference)
        _add(series, "businessType", "A97")
        _add(series, "acquiring_Domain.mRID", names.area, codingScheme="A01")
        _add(series, "connecting_Domain.mRID", names.area, codingScheme="A01")
        _add(series, "quantity_Measurement_Unit.name", "MAW")
        _add(series, "currency_Unit.name", currency)
        _add(series, "energy_Measurement_Unit.name", "MWH")
        _add(series, "registeredResource.mRID", order.resource_id, codingScheme="A01")
        _add(series, "flowDirection.direction", _UP)
        for block, figures in zip(order.periods, measured.total.periods, strict=True):
            period = _add(series, "Period")
            _add_interval(period, "timeInterval", block.start, block.end)
            _add(period, "resolution", f"PT{round(block.hours * 60)}M")
            point = _add(period, "Point")
            _add(point, "position", "1")
            _add(point, "quantity", _number(block.kw / 1000))
            if figures.complete and figures.reduction_kwh is not None:
                _add(point, "secondaryQuantity", _number(figures.reduction_kwh / block.hours / 1000))
            if block.price is not None:
                _add(point, "energy_Price.amount", f"{(block.price * 1000).normalize():f}")
        return _written(root)

    async def meter_readings(self, caller: Caller, site_id: str, query: MeterQuery) -> bytes:
        """Return a site's energy as MeterReadings. Each time stamp is its interval's end; gaps are left out.

        Raises `NotFound`, and `Invalid` for a bad span or interval.
        """
        if query.minutes not in _MEASURING_PERIODS:
            raise Invalid({"minutes": "must be 5 or 15"})
        data = await self._metering.data(caller, site_id, query)
        root = etree.Element(f"{{{_METER_READINGS}}}MeterReadings", nsmap={None: _METER_READINGS})
        reading = _add(root, "MeterReading")
        block = _add(reading, "IntervalBlocks")
        for value in data.values:
            if value.kwh is not None:
                interval = _add(block, "IntervalReadings")
                _add(
                    interval,
                    "timeStamp",
                    f"{value.start + timedelta(minutes=data.minutes):%Y-%m-%dT%H:%M:%SZ}",
                )
                _add(interval, "value", _number(value.kwh))
        _add(
            block,
            "ReadingType",
            ref=f"0.0.{_MEASURING_PERIODS[data.minutes]}.4.1.1.12.0.0.0.0.0.0.0.0.3.72.0",
        )
        _add(_add(reading, "Meter"), "mRID", site_id)
        return _written(root)


def _read_activation(document: bytes, program_id: str) -> list[Instruction]:
    try:
        root = parse(document)
    except DecodeError as error:
        raise Invalid({"document": str(error)}) from None
    if not _ACTIVATION.fullmatch(str(root.tag)):
        raise Invalid(
            {"document": f"is {str(root.tag)[:200]}, not an Activation_MarketDocument of version 6"}
        )
    prefix = "" if root.find("{*}order_MarketDocument.mRID") is None else "order_MarketDocument."
    reference, revision = _text(root, f"{prefix}mRID"), _whole(root, f"{prefix}revisionNumber")
    issued_at = _time(root, "createdDateTime")
    amounts: dict[str, dict[datetime, float]] = {}
    for series in root.iterfind("{*}TimeSeries"):
        if _text(series, "flowDirection.direction") != _UP:
            raise _fault(
                series, "flowDirection.direction", f"must be {_UP} (up): a resource only reduces load"
            )
        if _text(series, "marketObjectStatus.status") != _ORDERED:
            raise _fault(series, "marketObjectStatus.status", f"must be {_ORDERED} (ordered)")
        if (scale := _KW_PER_UNIT.get(_text(series, "measurement_Unit.name"))) is None:
            raise _fault(series, "measurement_Unit.name", f"must be {' or '.join(_KW_PER_UNIT)}")
        slots = amounts.setdefault(_text(series, "registeredResource.mRID"), {})
        for period in series.iterfind("{*}Period"):
            for start, kw in _read_period(period):
                slots[start] = slots.get(start, 0) + kw * scale  # several bids of one resource add up
    if not amounts or not all(any(slots.values()) for slots in amounts.values()):
        raise Invalid({"document": "each resource needs a TimeSeries with a quantity above 0"})
    return [
        Instruction(
            program_id=program_id,
            resource_id=resource_id,
            blocks=_blocks(slots),
            source="cim",
            reference=reference,
            revision=revision,
            issued_at=issued_at,
        )
        for resource_id, slots in amounts.items()
    ]


def _blocks(slots: dict[datetime, float]) -> list[Block]:
    asked = [start for start, kw in slots.items() if kw]
    first, last = min(asked), max(asked)
    if last - first >= timedelta(days=1):
        raise Invalid({"document": "a resource's periods must lie within 24 hours"})
    starts = (first + n * SLOT for n in range((last - first) // SLOT + 1))
    return [Block(start=start, end=start + SLOT, kw=round(slots.get(start, 0), 3)) for start in starts]


def _read_period(period: etree._Element) -> list[tuple[datetime, float]]:
    start, end = _time(period, "timeInterval/start"), _time(period, "timeInterval/end")
    resolution_text = _text(period, "resolution")
    try:
        resolution = parse_duration(resolution_text)
    except ValueError:
        resolution = timedelta(0)
    if resolution <= timedelta(0) or resolution % SLOT or (end - start) % resolution:
        raise _fault(period, "resolution", "must be a multiple of PT5M that divides the timeInterval")
    if start.timestamp() % SLOT_SECONDS or not timedelta(0) < end - start <= timedelta(days=1):
        raise _fault(period, "timeInterval", "must start on a 5-minute mark, and last up to 24 hours")
    points = period.findall("{*}Point")
    points.sort(key=lambda point: _whole(point, "position"))
    if [_whole(point, "position") for point in points] != list(range(1, (end - start) // resolution + 1)):
        raise _fault(period, "Point", f"positions 1 to {(end - start) // resolution} must each appear once")
    found = []
    for n, point in enumerate(points):
        if not re.fullmatch(r"\+?\d{1,9}(\.\d*)?", quantity := _text(point, "quantity"), re.ASCII):
            raise _fault(point, "quantity", "must be a decimal number of 0 or more")
        found += [(start + n * resolution + m * SLOT, float(quantity)) for m in range(resolution // SLOT)]
    return found


def _fault(parent: etree._Element, path: str, text: str) -> Invalid:
    return Invalid({f"{etree.QName(parent).localname} at line {parent.sourceline}: {path}": text})


def _text(parent: etree._Element, path: str) -> str:
    found = parent.findall("/".join(f"{{*}}{step}" for step in path.split("/")))
    text = str(found[0].xpath("string()")).strip() if len(found) == 1 else ""
    if not 0 < len(text) <= 255 or not is_printable(text):
        raise _fault(parent, path, "must appear once, with a value")
    return text


def _whole(parent: etree._Element, path: str) -> int:
    if not re.fullmatch(r"\d{1,6}", text := _text(parent, path), re.ASCII):
        raise _fault(parent, path, "must be a whole number")
    return int(text)


def _time(parent: etree._Element, path: str) -> datetime:
    text = _text(parent, path)
    try:
        moment = datetime.fromisoformat(text)
        if moment.tzinfo and 1990 <= moment.year <= 2200:
            return moment.astimezone(UTC)
    except ValueError:
        pass
    raise _fault(parent, path, "must be a time with its zone, such as 2027-01-05T05:00Z")


def _add(parent: etree._Element, name: str, text: str | None = None, **attributes: str) -> etree._Element:
    element = etree.SubElement(parent, etree.QName(etree.QName(parent).namespace, name), attributes)
    element.text = text
    return element


def _add_interval(parent: etree._Element, name: str, start: datetime, end: datetime) -> None:
    interval = _add(parent, name)
    _add(interval, "start", f"{start:%Y-%m-%dT%H:%MZ}")
    _add(interval, "end", f"{end:%Y-%m-%dT%H:%MZ}")


def _number(value: float) -> str:
    return f"{value:.6f}".rstrip("0").rstrip(".")


def _written(root: etree._Element) -> bytes:
    return etree.tostring(root, xml_declaration=True, encoding="UTF-8", pretty_print=True)
