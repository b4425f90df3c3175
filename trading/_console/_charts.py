"""Lays charts out for the `chart` macro.

Positions are percentages of the plot. The browser stretches the shapes to any width and leaves the labels
at their size, so one drawing serves a phone and a desktop.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

from .._model._meter_data import MeterData, SiteBaseline
from .._model._slots import SLOT, SLOTS_PER_HOUR
from .._model._statements import MeteredDelivery
from .._model._trades import CurvePoint, Figures, PeriodResult
from ._templates import number

Step = tuple[float, float, float | None]
"""From x, to x, and the value between; None is a gap."""

_TICK_MINUTES = (5, 10, 15, 30, 60, 120, 180, 240, 360)


@dataclass(slots=True)
class Chart:
    title: str
    y_unit: str
    x_range: tuple[float, float]
    y_range: tuple[float, float]
    x_unit: str = ""
    x_ticks: list[tuple[float, str]] = field(default_factory=list)
    y_ticks: list[tuple[float, str]] = field(default_factory=list)
    shapes: list[tuple[str, str, str]] = field(default_factory=list)
    """Each with its CSS class, its name in the legend and its path."""
    tips: list[tuple[float, float, str]] = field(default_factory=list)
    now: float | None = None
    point: tuple[float, float] | None = None

    def x(self, value: float) -> float:
        low, high = self.x_range
        return round(100 * (value - low) / (high - low), 3)

    def y(self, value: float) -> float:
        low, high = self.y_range
        return round(100 * (high - value) / (high - low), 3)

    def line(self, css: str, name: str, steps: Iterable[Step]) -> None:
        moves, reached = [], None
        for start, end, value in steps:
            if value is not None:
                to_start = f"V{self.y(value)}" if start == reached else f"M{self.x(start)} {self.y(value)}"
                moves.append(f"{to_start}H{self.x(end)}")
                reached = end
        self._add(f"line {css}", name, moves)

    def area(self, css: str, name: str, boxes: Iterable[tuple[float, float, float, float]]) -> None:
        moves = [
            f"M{self.x(start)} {self.y(low)}H{self.x(end)}V{self.y(high)}H{self.x(start)}z"
            for start, end, low, high in boxes
        ]
        self._add(f"area {css}", name, moves)

    def tip(self, start: float, end: float, text: str) -> None:
        self.tips.append((self.x(start), round(self.x(end) - self.x(start), 3), text))

    def _add(self, css: str, name: str, moves: list[str]) -> None:
        if moves:
            self.shapes.append((css, name, "".join(moves)))


def load_chart(slots: Sequence[Figures], zone: ZoneInfo, now: datetime, around: Sequence[Step] = ()) -> Chart:
    """An order's baseline and metered load, with the reduction between them, and the load `around` it."""
    baseline = [_in_kw(slot, slot.baseline_kwh) for slot in slots]
    load = [_in_kw(slot, slot.load_kwh) for slot in slots]
    chart = _over_order("Baseline and metered load", slots, [*baseline, *load, *around], zone, now)
    if around:
        chart.area("event", "Event", [(load[0][0], load[-1][1], *chart.y_range)])
    gaps = [
        (start, end, used, usual)
        for (start, end, usual), (_, _, used) in zip(baseline, load, strict=True)
        if usual is not None and used is not None
    ]
    chart.area("saved", "Reduction", (gap for gap in gaps if gap[2] <= gap[3]))
    chart.area("excess", "Above baseline", (gap for gap in gaps if gap[2] > gap[3]))
    chart.line("baseline", "Baseline", baseline)
    metered_kw = {start: kw for start, _, kw in around}
    pairs = ((kw, metered_kw.get(start)) for start, _, kw in load)
    if all(
        counted is None or whole is None or math.isclose(counted, whole, rel_tol=0.01)
        for counted, whole in pairs
    ):
        outside = [step for step in around if not load[0][0] <= step[0] < load[-1][1]]
        chart.line("load", "Load", sorted([*load, *outside], key=lambda step: step[0]))
    else:  # joined up, the sites that do not count would look like a reduction
        chart.line("partial", "Load of all sites", around)
        chart.line("load", "Load that counts", load)
    return chart


def delivery_chart(slots: Sequence[Figures], zone: ZoneInfo, now: datetime, enough: float) -> Chart:
    """An order's reduction against what was asked. A bar below the share `enough` stands out."""
    asked = [_in_kw(slot, slot.requested_kwh) for slot in slots]
    reduced = [_in_kw(slot, slot.reduction_kwh) for slot in slots]
    chart = _over_order("Reduction against the request", slots, [*asked, *reduced], zone, now)
    bars: dict[str, list[tuple[float, float, float, float]]] = {"met": [], "short": [], "partial": []}
    for slot, (start, end, kw) in zip(slots, reduced, strict=True):
        if kw is not None:
            lags = slot.delivery_rate is not None and slot.delivery_rate < enough
            margin = (end - start) * 0.12
            kind = "partial" if not slot.complete else "short" if lags else "met"
            bars[kind].append((start + margin, end - margin, 0, kw))
    chart.area("met", "Delivered", bars["met"])
    chart.area("short", f"Below {enough:.0%}", bars["short"])
    chart.area("partial", "Data incomplete", bars["partial"])
    chart.line("asked", "Requested", asked)
    return chart


def statement_chart(
    metered: MeteredDelivery, zone: ZoneInfo, now: datetime, around: Sequence[Step] = ()
) -> Chart:
    """The baseline and load behind a statement, with the slots that were not measured marked."""
    slots = [
        Figures(
            start=metered.start + n * SLOT,
            end=metered.start + (n + 1) * SLOT,
            requested_kwh=asked,
            baseline_kwh=usual,
            load_kwh=used,
            reduction_kwh=None if usual is None or used is None else usual - used,
            remaining_kwh=0,
            delivery_rate=None,
            complete=True,
        )
        for n, (asked, usual, used) in enumerate(
            zip(metered.requested_kwh, metered.baseline_kwh, metered.load_kwh, strict=True)
        )
    ]
    chart = load_chart(slots, zone, now, around)
    target = [
        _in_kw(slot, None if slot.baseline_kwh is None else slot.baseline_kwh - slot.requested_kwh)
        for slot in slots
    ]
    low, high = chart.y_range
    drawn, chart.shapes = chart.shapes, []
    for quality, name in (("estimated", "Estimated"), ("missing", "No data"), ("suspect", "Suspect")):
        marked = (slot for slot, each in zip(slots, metered.quality, strict=True) if each == quality)
        chart.area(
            f"slots-{quality}", name, ((s.start.timestamp(), s.end.timestamp(), low, high) for s in marked)
        )
    chart.line(
        "target", "Load asked for", (step for step in target if step[2] is not None and step[2] >= low)
    )
    chart.shapes += drawn
    return chart


def day_chart(meter: MeterData, baseline: SiteBaseline | None, zone: ZoneInfo, now: datetime) -> Chart:
    """A site's load through a day, with what is estimated or in doubt, and its baseline over part of it."""
    interval = timedelta(minutes=meter.minutes)
    load, suspect, earlier = (
        [_power(each.start, each.start + interval, getattr(each, name)) for each in meter.values]
        for name in ("kwh", "suspect_kwh", "earlier_kwh")
    )
    usual = [_power(each.start, each.end, each.baseline_kwh) for each in baseline.periods] if baseline else []
    start, end = meter.values[0].start, meter.values[-1].start + interval
    steps = [*load, *usual, *earlier]
    # A spike a thousand times the load would flatten all else, so it is drawn at the edge of the plot.
    reach = 5 * max((abs(kw) for _, _, kw in steps if kw), default=math.inf)
    steps += [step for step in suspect if step[2] and abs(step[2]) <= reach]
    chart = _over_time("Load and baseline" if baseline else "Load", start, end, steps, zone, now)
    bottom, top = chart.y_range
    suspect = [(low, high, kw and min(max(kw, bottom), top)) for low, high, kw in suspect]
    chart.area("used", "", ((low, high, 0, kw) for low, high, kw in load if kw is not None))
    for css, name, quality in (("partial", "Estimated", "estimated"), ("short", "Suspect", "suspect")):
        spans = (step for step, each in zip(load, meter.values, strict=True) if each.quality == quality)
        chart.area(css, name, ((low, high, *chart.y_range) for low, high, _ in spans))
    chart.line("asked", "Not in use", [*suspect, *earlier])
    chart.line("load", "Load", load)
    chart.line("baseline", "Baseline", usual)
    for each, (low, high, kw) in zip(meter.values, load, strict=True):
        chart.tip(low, high, f"{each.start.astimezone(zone):%H:%M}  load {number(kw, 1)} kW, {each.quality}")
    return chart


def auction_chart(
    purchase: Sequence[CurvePoint],
    supply: Sequence[CurvePoint],
    supply_name: str,
    result: PeriodResult | None,
    currency: str,
) -> Chart:
    buying, selling = _curve(purchase), _curve(supply)
    x_ticks = _round_ticks([1, *(end for _, end, _ in [*buying, *selling])])
    chart = _chart("Purchase and supply curves", f"{currency}/kWh", (0, x_ticks[-1]), [*buying, *selling])
    chart.x_unit, chart.x_ticks = "kW", [(chart.x(kw), number(kw)) for kw in x_ticks]
    if result and result.price is not None and result.cleared_kw:
        price = float(result.price)
        label = f"Bought {number(result.cleared_kw)} kW at {number(result.price)}"
        chart.area("saved", label, [(0, result.cleared_kw, 0, price)])
        chart.point = chart.x(result.cleared_kw), chart.y(price)
    drop = [(buying[-1][1], buying[-1][1], 0.0)] if buying else []
    chart.line("purchase", "Purchase curve", [*buying, *drop])
    chart.line("load", supply_name, selling)
    return chart


def price_chart(
    day_ahead: Sequence[Step], real_time: Sequence[Step], currency: str, zone: ZoneInfo, now: datetime
) -> Chart:
    """A wholesale day's prices in both markets."""
    start, end = (datetime.fromtimestamp(edge, UTC) for edge in (day_ahead[0][0], day_ahead[-1][1]))
    chart = _over_time("Prices", start, end, [*day_ahead, *real_time], zone, now)
    chart.y_unit = f"{currency}/kWh"
    chart.line("purchase", "Day-ahead", day_ahead)
    chart.line("load", "Real-time", real_time)
    return chart


def _curve(points: Sequence[CurvePoint]) -> list[Step]:
    edges = [0, *(point.up_to_kw for point in points)]
    return [(edges[n], point.up_to_kw, float(point.price)) for n, point in enumerate(points)]


def _power(start: datetime, end: datetime, kwh: float | None) -> Step:
    return start.timestamp(), end.timestamp(), kwh and kwh * 3600 / (end - start).total_seconds()


def _in_kw(slot: Figures, kwh: float | None) -> Step:
    return slot.start.timestamp(), slot.end.timestamp(), kwh and kwh * SLOTS_PER_HOUR


def _over_order(
    title: str, slots: Sequence[Figures], steps: Sequence[Step], zone: ZoneInfo, now: datetime
) -> Chart:
    edges = min(step[0] for step in steps), max(step[1] for step in steps)
    start, end = (datetime.fromtimestamp(edge, UTC) for edge in edges)
    chart = _over_time(title, start, end, steps, zone, now)
    for slot in slots:
        figures = {
            "baseline": slot.baseline_kwh,
            "load": slot.load_kwh,
            "reduction": slot.reduction_kwh,
            "requested": slot.requested_kwh,
        }
        text = ", ".join(f"{name} {number(_in_kw(slot, kwh)[2], 1)}" for name, kwh in figures.items())
        chart.tip(
            slot.start.timestamp(), slot.end.timestamp(), f"{slot.start.astimezone(zone):%H:%M}  {text} kW"
        )
    return chart


def _over_time(
    title: str, start: datetime, end: datetime, steps: Sequence[Step], zone: ZoneInfo, now: datetime
) -> Chart:
    chart = _chart(title, "kW", (start.timestamp(), end.timestamp()), steps)
    minutes = (end - start) // timedelta(minutes=1)
    every = next(each for each in _TICK_MINUTES if minutes / each <= 8)
    for passed in range(0, minutes + 1, 5):
        local = (start + timedelta(minutes=passed)).astimezone(zone)
        if (local.hour * 60 + local.minute) % every == 0:
            chart.x_ticks.append((chart.x(local.timestamp()), f"{local:%H:%M}"))
    if start <= now < end:
        chart.now = chart.x(now.timestamp())
    return chart


def _chart(title: str, y_unit: str, x_range: tuple[float, float], steps: Sequence[Step]) -> Chart:
    ticks = _round_ticks([value for _, _, value in steps if value is not None])
    chart = Chart(title, y_unit, x_range, (ticks[0], ticks[-1]))
    chart.y_ticks = [(chart.y(tick), _short(tick, max(map(abs, ticks)))) for tick in ticks]
    return chart


def _round_ticks(values: Sequence[float]) -> list[float]:
    """Up to seven round numbers that span the values and 0."""
    low, high = min([0, *values]), max([0, *values])
    if high - low < 0.001:
        high = low + 1
    magnitude = 10 ** math.floor(math.log10((high - low) / 5))
    step = next(n * magnitude for n in (1, 2, 2.5, 5, 10) if (high - low) / (n * magnitude) <= 5.001)
    return [n * step for n in range(math.floor(low / step), math.ceil(high / step) + 1)]


def _short(value: float, largest: float) -> str:
    """Write a tick in the same multiple as the largest of its axis."""
    if not value or largest < 1e5:
        return number(value)
    return f"{number(value / 1e6)}M" if largest >= 1e6 else f"{number(value / 1e3)}k"
