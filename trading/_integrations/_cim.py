"""CIM XML: orders in (IEC 62325-451-7), and results (the same) and meter readings (IEC 61968-9) out."""

import re
import uuid
from collections import defaultdict
from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import Literal

import sqlalchemy as sa
from lxml import etree

from ...schemas import DecodeError, parse, parse_duration
from ...vtn import Conflict
from .._dispatch._orders import Orders
from .._dispatch._placing import Instruction
from .._metering._service import Metering
from .._model._access import STAFF, Caller, Invalid
from .._model._meter_data import MeterQuery
from .._model._slots import SLOT, slot_of, start_of
from .._model._trades import ActivationReply, Block, Order
from .._store import _tables as db
from .._store._context import Context
from ._cim_replies import check_header, write_acknowledgement, write_response
from ._cim_xml import ESMP, add, add_interval, fault, number, read_text, read_time, read_whole, written

_ACTIVATION = re.compile(
    re.escape("{" + ESMP) + r"451-7:activationdocument:6:[0-4]\}Activation_MarketDocument"
)
_RESULT = f"{ESMP}451-7:reserveallocationresultdocument:6:4"
_METER_READINGS = "http://iec.ch/TC57/2011/MeterReadings#"
_KW_PER_UNIT = {"MAW": 1000, "KWT": 1}
_MEASURING_PERIODS = {5: 6, 15: 2}  # the third field of a ReadingType, by minutes
_MINUTE = timedelta(minutes=1)
_ORDERED, _UP = "A10", "A01"
_NO_ORDERS = {"A36": "a deactivation", "A41": "a response"}  # types that have the same schema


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
        return await self._orders._receive(
            caller, _read_activation(_parse_activation(document), program_id or kind)
        )

    async def answer_activation(
        self, caller: Caller, document: bytes, *, program_id: str = "reliability"
    ) -> ActivationReply:
        """Do as `receive_orders` does, and return the acknowledgement and the response for its sender.

        A fault or a broken limit is told in those. Raises `Invalid` only if there is nobody to tell: the
        document is no activation, or does not name itself and its parties.
        """
        caller.require_operator()
        root, context = _parse_activation(document), self._context
        check_header(root)
        try:
            instructions = _read_activation(root, program_id)
        except Invalid as error:
            rejection = write_acknowledgement(root, context.now(), str(error))
            return ActivationReply(orders=(), refusal=str(error), acknowledgement=rejection, response=None)
        orders, refusal = [], None
        try:
            orders = await self._orders._receive(caller, instructions)
        except (Invalid, Conflict) as error:
            refusal = str(error)
        unavailable = await context.read(lambda connection: _find_unavailable(connection, orders))
        return ActivationReply(
            orders=tuple(orders),
            refusal=refusal,
            acknowledgement=write_acknowledgement(root, context.now()),
            response=write_response(root, context.now(), unavailable, refusal),
        )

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
        add(root, "mRID", str(uuid.uuid4()))
        add(root, "revisionNumber", "1")
        add(root, "type", "A38")
        for side, party, role in (("sender", names.party, "A46"), ("receiver", names.system_operator, "A04")):
            add(root, f"{side}_MarketParticipant.mRID", party, codingScheme="A01")
            add(root, f"{side}_MarketParticipant.marketRole.type", role)
        add(root, "createdDateTime", f"{self._context.now():%Y-%m-%dT%H:%M:%SZ}")
        add_interval(root, "reserveBid_Period.timeInterval", order.start, order.end)
        add(root, "domain.mRID", names.area, codingScheme="A01")
        series = add(root, "TimeSeries")
        add(series, "mRID", order.id)
        if order.source == "auction":
            add(series, "auction.mRID", order.reference)
        add(series, "businessType", "A97")
        add(series, "acquiring_Domain.mRID", names.area, codingScheme="A01")
        add(series, "connecting_Domain.mRID", names.area, codingScheme="A01")
        add(series, "quantity_Measurement_Unit.name", "MAW")
        add(series, "currency_Unit.name", currency)
        add(series, "energy_Measurement_Unit.name", "MWH")
        add(series, "registeredResource.mRID", order.resource_id, codingScheme="A01")
        add(series, "flowDirection.direction", _UP)
        for block, figures in zip(order.periods, measured.total.periods, strict=True):
            period = add(series, "Period")
            add_interval(period, "timeInterval", block.start, block.end)
            add(period, "resolution", f"PT{round(block.hours * 60)}M")
            point = add(period, "Point")
            add(point, "position", "1")
            add(point, "quantity", number(block.kw / 1000))
            if figures.complete and figures.reduction_kwh is not None:
                add(point, "secondaryQuantity", number(figures.reduction_kwh / block.hours / 1000))
            if block.price is not None:
                add(point, "energy_Price.amount", f"{(block.price * 1000).normalize():f}")
        return written(root)

    async def meter_readings(self, caller: Caller, site_id: str, query: MeterQuery) -> bytes:
        """Return a site's energy as MeterReadings. Each time stamp is its interval's end; gaps are left out.

        Raises `NotFound`, and `Invalid` for a bad span or interval.
        """
        if query.minutes not in _MEASURING_PERIODS:
            raise Invalid({"minutes": "must be 5 or 15"})
        data = await self._metering.data(caller, site_id, query)
        root = etree.Element(f"{{{_METER_READINGS}}}MeterReadings", nsmap={None: _METER_READINGS})
        reading = add(root, "MeterReading")
        block = add(reading, "IntervalBlocks")
        for value in data.values:
            if value.kwh is not None:
                interval = add(block, "IntervalReadings")
                add(
                    interval,
                    "timeStamp",
                    f"{value.start + timedelta(minutes=data.minutes):%Y-%m-%dT%H:%M:%SZ}",
                )
                add(interval, "value", number(value.kwh))
        add(
            block,
            "ReadingType",
            ref=f"0.0.{_MEASURING_PERIODS[data.minutes]}.4.1.1.12.0.0.0.0.0.0.0.0.3.72.0",
        )
        add(add(reading, "Meter"), "mRID", site_id)
        return written(root)


def _find_unavailable(connection: sa.Connection, orders: Sequence[Order]) -> dict[str, str]:
    """Return the reason for each resource whose order no site is following."""
    found = {}
    for order in orders:
        parts = db.assignments.find(connection, db.assignments.c.order_id == order.id)
        if not any(each.is_standing and each.until > each.start for each in parts):
            found[order.resource_id] = f"no site of {order.resource_id} is available"
    return found


def _parse_activation(document: bytes) -> etree._Element:
    try:
        root = parse(document)
    except DecodeError as error:
        raise Invalid({"document": str(error)}) from None
    if not _ACTIVATION.fullmatch(str(root.tag)):
        raise Invalid(
            {"document": f"is {str(root.tag)[:200]}, not an Activation_MarketDocument of version 6"}
        )
    return root


def _read_activation(root: etree._Element, program_id: str) -> list[Instruction]:
    if what := _NO_ORDERS.get(root.findtext("{*}type", "").strip()):
        raise fault(root, "type", f"is that of {what}, which orders nothing")
    prefix = "" if root.find("{*}order_MarketDocument.mRID") is None else "order_MarketDocument."
    reference, revision = read_text(root, f"{prefix}mRID"), read_whole(root, f"{prefix}revisionNumber")
    issued_at = read_time(root, "createdDateTime")
    amounts: dict[str, dict[datetime, float]] = {}
    for series in root.iterfind("{*}TimeSeries"):
        if read_text(series, "flowDirection.direction") != _UP:
            raise fault(
                series, "flowDirection.direction", f"must be {_UP} (up): a resource only reduces load"
            )
        if read_text(series, "marketObjectStatus.status") != _ORDERED:
            raise fault(series, "marketObjectStatus.status", f"must be {_ORDERED} (ordered)")
        if (scale := _KW_PER_UNIT.get(read_text(series, "measurement_Unit.name"))) is None:
            raise fault(series, "measurement_Unit.name", f"must be {' or '.join(_KW_PER_UNIT)}")
        minutes = amounts.setdefault(read_text(series, "registeredResource.mRID"), {})
        for period in series.iterfind("{*}Period"):
            for start, kw in _read_period(period):
                minutes[start] = minutes.get(start, 0) + kw * scale  # several bids of one resource add up
    if not amounts or not all(any(minutes.values()) for minutes in amounts.values()):
        raise Invalid({"document": "each resource needs a TimeSeries with a quantity above 0"})
    return [
        Instruction(
            program_id=program_id,
            resource_id=resource_id,
            blocks=_blocks(minutes),
            span=_span(minutes),
            source="cim",
            reference=reference,
            revision=revision,
            issued_at=issued_at,
        )
        for resource_id, minutes in amounts.items()
    ]


def _span(minutes: dict[datetime, float]) -> tuple[datetime, datetime]:
    asked = [start for start, kw in minutes.items() if kw]
    if max(asked) - min(asked) >= timedelta(days=1):
        raise Invalid({"document": "a resource's periods must lie within 24 hours"})
    return min(asked), max(asked) + _MINUTE


def _blocks(minutes: dict[datetime, float]) -> list[Block]:
    """Return the mean kW of each slot. So one that is ordered only in part asks for the same energy."""
    (start, end), by_slot = _span(minutes), defaultdict[int, float](float)
    for minute, kw in minutes.items():
        by_slot[slot_of(minute)] += kw / (SLOT / _MINUTE)
    return [
        Block(start=start_of(slot), end=start_of(slot + 1), kw=round(by_slot[slot], 3))
        for slot in range(slot_of(start), slot_of(end - _MINUTE) + 1)
    ]


def _read_period(period: etree._Element) -> list[tuple[datetime, float]]:
    """Return the quantity in each of a period's minutes."""
    start, end = read_time(period, "timeInterval/start"), read_time(period, "timeInterval/end")
    resolution_text = read_text(period, "resolution")
    try:
        resolution = parse_duration(resolution_text)
    except ValueError:
        resolution = timedelta(0)
    if resolution <= timedelta(0) or resolution % _MINUTE or (end - start) % resolution:
        raise fault(period, "resolution", "must be a whole number of minutes that divides the timeInterval")
    if start.timestamp() % 60 or not timedelta(0) < end - start <= timedelta(days=1):
        raise fault(period, "timeInterval", "must start on a whole minute, and last up to 24 hours")
    points = period.findall("{*}Point")
    points.sort(key=lambda point: read_whole(point, "position"))
    if [read_whole(point, "position") for point in points] != list(range(1, (end - start) // resolution + 1)):
        raise fault(period, "Point", f"positions 1 to {(end - start) // resolution} must each appear once")
    found = []
    for n, point in enumerate(points):
        if not re.fullmatch(r"\+?\d{1,9}(\.\d*)?", quantity := read_text(point, "quantity"), re.ASCII):
            raise fault(point, "quantity", "must be a decimal number of 0 or more")
        found += [
            (start + n * resolution + m * _MINUTE, float(quantity)) for m in range(resolution // _MINUTE)
        ]
    return found
