"""The customer baseline load: what a site would have used without the event."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta, tzinfo
from itertools import pairwise
from math import inf, isnan
from typing import Literal

import numpy as np

from ._adjustment import SameDayAdjustment, compute_adjustment
from ._baseline_methods import (
    BaselineMethod,
    DirectMeasure,
    XOfY,
    as_method,
    checked_weights,
    rank_days,
    weights_of,
)
from ._calendar import Calendar
from ._day_screens import abnormal_rows, low_usage_rows, seed_days
from ._reference_days import NO_HOLIDAYS, Slot, choose_days, loads_by_day
from ._series import HOUR, Floats, MeterSeries, energy_table

AdjustmentChoice = SameDayAdjustment | Literal["none"] | None


@dataclass(frozen=True, slots=True, kw_only=True)
class BaselinePeriod:
    """One hour of an event, or the part of it that the event covers. Times are on the site's clock.

    `baseline_kwh` is None if no reference day was left, and `actual_kwh` if a reading is missing.
    `days_used`, `loads_kwh` and `weights` run in step, latest first.
    """

    start: datetime
    end: datetime
    baseline_kwh: float | None
    unadjusted_kwh: float | None
    actual_kwh: float | None
    days_used: tuple[date, ...]
    loads_kwh: tuple[float, ...]
    weights: tuple[float, ...]
    days_dropped: Mapping[date, str]

    @property
    def reduction_kwh(self) -> float:
        """Baseline less load, which may be negative. It is 0 if either is unknown, as KPX rules."""
        if self.baseline_kwh is None or self.actual_kwh is None:
            return 0.0
        return round(self.baseline_kwh - self.actual_kwh, 9)


@dataclass(frozen=True, slots=True, kw_only=True)
class Baseline:
    """A baseline with its working. `notes` say where the rules could not be applied in full.

    `meter_sign` is -1 where the meter counts output: each `actual_kwh` is then its reading, negated.
    """

    method: str
    periods: tuple[BaselinePeriod, ...]
    adjustment_kw: float = 0.0
    adjustment_ratio: float = 1.0
    notes: tuple[str, ...] = ()
    meter_sign: int = 1

    @property
    def reduction_kwh(self) -> float:
        """The reduction over the whole event."""
        return round(sum(period.reduction_kwh for period in self.periods), 9)


def baseline(
    series: MeterSeries,
    start: datetime,
    end: datetime,
    *,
    method: str | BaselineMethod = "max-4-5",
    calendar: Calendar = NO_HOLIDAYS,
    exclude: Iterable[date] = (),
    adjustment: AdjustmentChoice = None,
    first_event: Baseline | None = None,
    abnormal_days: Literal["low", "low-and-high"] | None = None,
    period: timedelta | None = None,
    reference_kw: float | None = None,
) -> Baseline:
    """The baseline for an event from `start` to `end`. Naive times are on the site's clock.

    `exclude` lists earlier event days. `first_event` is the baseline of an earlier event on the same
    day, whose adjustment is then used again. `abnormal_days` is KPX's abnormal-working-day option;
    "low-and-high" is its form for industrial customers. The event's own readings need not exist yet.

    `adjustment` and `period` default to the method's own; "none" declines its adjustment. `reference_kw` is
    the contracted demand that `firm-level` needs. Raises ValueError for an unknown method, an event that is
    empty or longer than a day, or a time that falls inside a reading.
    """
    method = as_method(method)
    notes = []
    if period is None:
        period = timedelta(minutes=method.period_minutes) if isinstance(method, XOfY) else HOUR
        if period < HOUR and period % series.interval:
            notes.append(f"the meter reads too coarsely for {method.name}'s periods, so hours are used")
            period = HOUR
    edges = period_edges(series.tz, start, end, period)
    day = edges[0].date()
    midnight = datetime.combine(day, time())
    unix = [int(edge.timestamp()) for edge in edges]
    lengths = [later - earlier for earlier, later in pairwise(unix)]
    slots = tuple(
        (int((edge.replace(tzinfo=None) - midnight).total_seconds()), length)
        for edge, length in zip(edges, lengths, strict=False)
    )
    actual = energy_table(series, np.array([unix[:-1]]), lengths)[0].tolist()
    if isinstance(method, DirectMeasure):
        return _measure_directly(method, edges, slots, actual, reference_kw)
    rule = _adjustment_for(method, adjustment)
    method, (days, passed) = choose_days(method, day, calendar, frozenset(exclude))
    history = loads_by_day(series, days, slots)
    screened: dict[int, str] = {}
    unreplaced = 0
    if isinstance(method, XOfY) and method.low_usage:
        screened, count = low_usage_rows(method, history, series, day, slots)
        days, history = days[:count], history[:count]
        history[list(screened)] = np.nan
        if method.low_usage.against == "mean" and not method.low_usage.replace:
            unreplaced = len(screened)
    if abnormal_days:
        screened |= abnormal_rows(history, abnormal_days, method)
        history[list(screened)] = np.nan
    weights, reasons_by_period = _weigh_days(method, history, days)
    least = method.min_days if isinstance(method, XOfY) else 1
    if least > 1:
        weights = weights * (np.count_nonzero(~np.isnan(history), axis=0) >= least)
    unadjusted = (np.where(weights != 0, history, 0) * weights).sum(axis=0).tolist()

    if not calendar.is_workday(day):
        notes.append(f"{day} is not a working day, so weekends and holidays are its reference days")
    add_kw, ratio = 0.0, 1.0
    if first_event is not None and adjustment != "none":
        add_kw, ratio = first_event.adjustment_kw, first_event.adjustment_ratio
    elif rule is not None:
        add_kw, ratio, note = _adjust(series, rule, unix[0], slots[0][0], days, weights[:, 0])
        notes += [note] if note else []

    periods = []
    columns = zip(reasons_by_period, history.T.tolist(), weights.T.tolist(), strict=True)
    for column, (reasons, kwh, shares) in enumerate(columns):
        used = [row for row, share in enumerate(shares) if share]
        reasons.update({row: why for row, why in screened.items() if row in reasons})
        oldest = days[max([*used, *reasons], default=-1)] if days else day
        dropped = {days[row]: why for row, why in reasons.items()} | {d: w for d, w in passed if d > oldest}
        found = len(kwh) - sum(map(isnan, kwh))
        if 0 < found < least:
            notes.append(
                f"{edges[column]:%H:%M} has only {found} of the {least} reference days that it needs, "
                "so its reduction is 0"
            )
        elif not used:
            notes.append(f"{edges[column]:%H:%M} has no reference day with data, so its reduction is 0")
        elif isinstance(method, XOfY) and found + unreplaced < method.of:
            notes.append(f"{edges[column]:%H:%M} has only {found} of {method.of} reference days")
        adjusted = unadjusted[column] * ratio + add_kw * slots[column][1] / 3600
        if rule is not None and rule.never_negative:
            adjusted = max(adjusted, 0.0)
        periods.append(
            BaselinePeriod(
                start=edges[column],
                end=edges[column + 1],
                baseline_kwh=round(adjusted, 9) if used else None,
                unadjusted_kwh=round(unadjusted[column], 9) if used else None,
                actual_kwh=None if isnan(actual[column]) else actual[column],
                days_used=tuple(days[row] for row in used),
                loads_kwh=tuple(kwh[row] for row in used),
                weights=tuple(shares[row] for row in used),
                days_dropped=dict(sorted(dropped.items(), reverse=True)),
            )
        )
    return Baseline(
        method=method.name,
        periods=tuple(periods),
        adjustment_kw=add_kw,
        adjustment_ratio=ratio,
        notes=tuple(notes),
    )


def period_edges(tz: tzinfo, start: datetime, end: datetime, period: timedelta) -> list[datetime]:
    """The event, cut wherever the site's clock shows a whole period."""
    first, last = (m.replace(tzinfo=m.tzinfo or tz).astimezone(UTC) for m in (start, end))
    if not timedelta(0) < last - first <= 25 * HOUR:
        raise ValueError(f"an event must end after it starts, and within a day: got {start} to {end}")
    if period < timedelta(minutes=1) or HOUR % period:
        raise ValueError(f"the period must be a minute or more and divide an hour, which {period} does not")
    edges = [first.astimezone(tz)]
    while first < last:
        past = timedelta(minutes=edges[-1].minute, seconds=edges[-1].second) % period
        first = min(first - past + period, last)
        edges.append(first.astimezone(tz))
    return edges


def _weigh_days(
    method: BaselineMethod, history: Floats, days: tuple[date, ...]
) -> tuple[Floats, list[dict[int, str]]]:
    """The weights, and for each period why each day that was looked at is not used."""
    if type(method) is not XOfY:
        weights, missing = checked_weights(method, history, days), np.isnan(history.T).tolist()
        return weights, [
            {row: "missing data" if gaps[row] else f"left out by {method.name}" for row in rows.nonzero()[0]}
            for gaps, rows in zip(missing, weights.T == 0, strict=True)
        ]
    reasons, placed = [], rank_days(method, history.T)
    for reference, placing in zip(*(part.tolist() for part in placed), strict=True):
        why, seen = {}, 0
        for row, is_reference in enumerate(reference):
            if seen == method.of:
                break
            seen += is_reference
            if not is_reference:
                why[row] = "missing data"
            elif placing[row]:
                why[row] = "among the highest" if placing[row] > 0 else "among the lowest"
        reasons.append(why)
    return weights_of(method, *placed).T, reasons


def _adjust(
    series: MeterSeries,
    rule: SameDayAdjustment,
    start: int,
    offset: int,
    days: tuple[date, ...],
    weights: Floats,
) -> tuple[float, float, str | None]:
    """Added kW, ratio and a note. The days compared are those kept for the event's first period."""
    lead, length = int((rule.gap + rule.window).total_seconds()), int(rule.window.total_seconds())
    window, used = loads_by_day(series, days, ((offset, length),), earlier_by=lead)[:, 0], weights != 0
    today = float(energy_table(series, np.array([[start - lead]]), [length])[0, 0])
    usual = float(window[used] @ weights[used])
    if not used.any() or np.isnan(today + usual):
        return 0.0, 1.0, "no same-day adjustment: data is missing in its window"
    return compute_adjustment(rule, today, usual)


def _measure_directly(
    method: DirectMeasure,
    edges: list[datetime],
    slots: tuple[Slot, ...],
    metered: list[float],
    reference_kw: float | None,
) -> Baseline:
    sign, level_kw = -1, 0.0
    if method.measure == "firm-level":
        if reference_kw is None or not 0 <= reference_kw < inf:
            raise ValueError(
                f"{method.name} needs the contracted reference demand, 0 or more: "
                "give reference_kw (--reference-kw)"
            )
        sign, level_kw = 1, float(reference_kw)
    periods = tuple(
        BaselinePeriod(
            start=start,
            end=end,
            baseline_kwh=round(level_kw * seconds / 3600, 9),
            unadjusted_kwh=round(level_kw * seconds / 3600, 9),
            actual_kwh=None if isnan(kwh) else sign * kwh + 0.0,
            days_used=(),
            loads_kwh=(),
            weights=(),
            days_dropped={},
        )
        for (start, end), (_, seconds), kwh in zip(pairwise(edges), slots, metered, strict=True)
    )
    notes = ("the meter's output counts as a negative load, against a baseline of 0",) if sign < 0 else ()
    return Baseline(method=method.name, periods=periods, notes=notes, meter_sign=sign)


def _adjustment_for(method: BaselineMethod, choice: AdjustmentChoice) -> SameDayAdjustment | None:
    if choice is None:
        return method.adjustment if isinstance(method, XOfY) else None
    if isinstance(choice, str) and choice != "none":
        raise ValueError(f"adjustment is a SameDayAdjustment, 'none' or None, not {choice!r}")
    return None if isinstance(choice, str) or isinstance(method, DirectMeasure) else choice


def days_read(
    method: str | BaselineMethod, day: date, calendar: Calendar = NO_HOLIDAYS, exclude: Iterable[date] = ()
) -> tuple[date, ...]:
    """Every earlier day whose load `baseline` may read for an event on `day`, latest first.

    With `hours_read`, it lets a caller load no more than is needed. Raises ValueError for an unknown method.
    """
    ranking, (days, _) = choose_days(as_method(method), day, calendar, frozenset(exclude))
    if isinstance(ranking, XOfY) and ranking.low_usage:
        return tuple(sorted({*days, *seed_days(ranking.low_usage, day)}, reverse=True))
    return days


def hours_read(
    method: str | BaselineMethod, adjustment: AdjustmentChoice = None
) -> tuple[timedelta, timedelta]:
    """How long before an event's start, and after its end, `baseline` reads the clock times of each day.

    Raises ValueError for an unknown method.
    """
    rule = _adjustment_for(as_method(method), adjustment)
    return rule.gap + rule.window if rule else timedelta(0), timedelta(0)
