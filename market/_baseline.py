"""The customer baseline load: what a site would have used without the event."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta, tzinfo
from itertools import pairwise
from math import isnan
from typing import Literal

import numpy as np

from ._baseline_methods import BaselineMethod, XOfY, as_method, checked_weights, rank_days, weights_of
from ._calendar import Calendar
from ._reference_days import NO_HOLIDAYS, Slot, calendar_limit, loads_by_day, reference_days
from ._series import HOUR, Floats, MeterSeries, energy_table

_ABNORMALLY_LOW, _ABNORMALLY_HIGH = 0.75, 1.25


@dataclass(frozen=True, slots=True, kw_only=True)
class SameDayAdjustment:
    """Move the baseline by how the event day ran before the event.

    The window lasts `window` and ends `gap` before the event. "additive" adds the difference in mean
    power (KPX's SAA). "ratio" multiplies by the ratio of energy, held within 1 ± `cap`.
    """

    kind: Literal["additive", "ratio"] = "additive"
    window: timedelta = 3 * HOUR
    gap: timedelta = HOUR
    cap: float = 0.2

    def __post_init__(self) -> None:
        if self.kind not in ("additive", "ratio"):
            raise ValueError(f"an adjustment is 'additive' or 'ratio', not {self.kind!r}")
        if self.window <= timedelta(0) or self.gap < timedelta(0) or not self.cap >= 0:
            raise ValueError("an adjustment needs a positive window, and a gap and a cap of 0 or more")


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
    """A baseline with its working. `notes` say where the rules could not be applied in full."""

    method: str
    periods: tuple[BaselinePeriod, ...]
    adjustment_kw: float = 0.0
    adjustment_ratio: float = 1.0
    notes: tuple[str, ...] = ()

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
    adjustment: SameDayAdjustment | None = None,
    first_event: Baseline | None = None,
    abnormal_days: Literal["low", "low-and-high"] | None = None,
    period: timedelta = HOUR,
) -> Baseline:
    """The baseline for an event from `start` to `end`. Naive times are on the site's clock.

    `exclude` lists earlier event days. `first_event` is the baseline of an earlier event on the same
    day, whose adjustment is then used again. `abnormal_days` is KPX's abnormal-working-day option;
    "low-and-high" is its form for industrial customers. The event's own readings need not exist yet.
    """
    method = as_method(method)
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
    days, passed = reference_days(day, calendar, frozenset(exclude), method.look_back, calendar_limit(method))
    history = loads_by_day(series, days, slots)
    abnormal = _abnormal_rows(history, abnormal_days, method) if abnormal_days else {}
    for row in abnormal:
        history[row] = np.nan
    weights, reasons_by_period = _weigh_days(method, history, days)
    unadjusted = (np.where(weights != 0, history, 0) * weights).sum(axis=0).tolist()

    notes = []
    if not calendar.is_workday(day):
        notes.append(f"{day} is not a working day, so weekends and holidays are its reference days")
    add_kw, ratio = 0.0, 1.0
    if first_event is not None:
        add_kw, ratio = first_event.adjustment_kw, first_event.adjustment_ratio
    elif adjustment is not None:
        add_kw, ratio, note = _adjust(series, adjustment, day, slots[0][0], days, weights[:, 0])
        notes += [note] if note else []

    periods = []
    columns = zip(reasons_by_period, history.T.tolist(), weights.T.tolist(), strict=True)
    for column, (reasons, kwh, shares) in enumerate(columns):
        used = [row for row, share in enumerate(shares) if share]
        reasons.update({row: why for row, why in abnormal.items() if row in reasons})
        oldest = days[max([*used, *reasons])] if days else day
        dropped = {days[row]: why for row, why in reasons.items()} | {d: w for d, w in passed if d > oldest}
        found = len(kwh) - sum(map(isnan, kwh))
        if not used:
            notes.append(f"{edges[column]:%H:%M} has no reference day with data, so its reduction is 0")
        elif isinstance(method, XOfY) and found < method.of:
            notes.append(f"{edges[column]:%H:%M} has only {found} of {method.of} reference days")
        adjusted = unadjusted[column] * ratio + add_kw * slots[column][1] / 3600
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


def _abnormal_rows(history: Floats, option: str, method: BaselineMethod) -> dict[int, str]:
    if option not in ("low", "low-and-high"):
        raise ValueError(f"abnormal_days must be 'low' or 'low-and-high', not {option!r}")
    totals = {row: total for row, total in enumerate(history.sum(axis=1).tolist()) if not np.isnan(total)}
    screened: dict[int, str] = {}
    for ceiling in (np.inf, _ABNORMALLY_HIGH)[: 1 if option == "low" else 2]:
        mean = sum(totals.values()) / max(len(totals), 1)
        if mean <= 0:
            break
        step = {
            row: f"abnormal day: {total / mean:.0%} of the mean"
            for row, total in totals.items()
            if not _ABNORMALLY_LOW <= round(total / mean, 9) <= ceiling
        }
        totals = {row: total for row, total in totals.items() if row not in step}
        screened = step | screened  # the order of restoring: the second step first, the latest first
    shortage = (method.of if isinstance(method, XOfY) else 1) - len(totals)
    return dict(list(screened.items())[max(shortage, 0) :])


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
    day: date,
    offset: int,
    days: tuple[date, ...],
    weights: Floats,
) -> tuple[float, float, str | None]:
    """Added kW, ratio and a note. The days compared are those kept for the event's first period."""
    slot: Slot = (offset - int((rule.gap + rule.window).total_seconds()), int(rule.window.total_seconds()))
    window = loads_by_day(series, (day, *days), (slot,))[:, 0]
    used = weights != 0
    today, usual = float(window[0]), float(window[1:][used] @ weights[used])
    if not used.any() or np.isnan(today + usual):
        return 0.0, 1.0, "no same-day adjustment: data is missing in its window"
    if rule.kind == "additive":
        return round((today - usual) / (rule.window / HOUR), 9), 1.0, None
    if usual <= 0:
        return 0.0, 1.0, "no same-day adjustment: the reference days used no energy in its window"
    ratio = min(max(today / usual, 1 - rule.cap), 1 + rule.cap)
    return (
        0.0,
        ratio,
        None if ratio == today / usual else f"the ratio {today / usual:.3f} is capped at {ratio:g}",
    )
