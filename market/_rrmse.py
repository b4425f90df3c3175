"""The entry test: how well a baseline method predicts a site's ordinary days."""

import functools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from datetime import date, datetime, time, timedelta
from typing import Literal

import numpy as np

from ._baseline import baseline
from ._baseline_methods import BaselineMethod, DirectMeasure, XOfY, as_method, checked_weights, weigh_many
from ._calendar import Calendar
from ._reference_days import NO_HOLIDAYS, choose_days, loads_by_day
from ._series import HOUR, Floats, Ints, MeterSeries

_MAX_UNUSUAL_DAYS = 5
_SPARE_DAYS = 30  # KPX replaces event days with earlier ones, up to 75 working days back for a test of 45


@dataclass(frozen=True, slots=True, kw_only=True)
class Rrmse:
    """The result of the entry test. `value`, `limit` and `by_day` are fractions: 0.3 is 30%.

    `by_day` holds the days tested, latest first, with None for a day that used no energy.
    `hours_missing` counts the hours of those days that lacked a reading or a baseline.
    """

    method: str
    value: float
    limit: float
    by_day: Mapping[date, float | None]
    days_required: int
    hours_missing: int

    @property
    def complete(self) -> bool:
        """Whether the data held as many test days as required."""
        return len(self.by_day) >= self.days_required

    @property
    def passed(self) -> bool:
        """Whether the test is complete and within its limit."""
        return self.complete and round(self.value, 4) <= self.limit  # as a percentage, to two decimals


def rrmse(
    series: MeterSeries,
    *,
    method: str | BaselineMethod = "max-4-5",
    before: date | None = None,
    calendar: Calendar = NO_HOLIDAYS,
    exclude: Iterable[date] = (),
    unusual: Iterable[date] = (),
    days: int = 45,
    hours: tuple[int, int] = (9, 20),
    limit: float | None = 0.3,
    missing: Literal["skip", "zero"] = "skip",
    reference_kw: float | None = None,
) -> Rrmse:
    """Root mean square of baseline less load, over mean load, on the `days` working days before `before`.

    `before` defaults to the end of the data. `exclude` lists event days. `unusual` lists up to five days
    that are not tested, yet still serve as reference days. Hours without a reading are left out, or with
    `missing="zero"` count as 0, as KPX rules. A `limit` of None is the method's own. A
    method with its own adjustment is tested with it, as if `hours` were an event. `reference_kw` is for
    `firm-level`. Raises ValueError if no day can be tested.
    """
    method, unusual = as_method(method), frozenset(unusual)
    exclude = frozenset(exclude)
    if isinstance(method, DirectMeasure) and method.measure == "metered-output":
        raise ValueError(f"{method.name} predicts no load, so it has no entry test")
    if limit is None:
        limit = method.entry_limit if isinstance(method, XOfY) else 0.3
    if len(unusual) > _MAX_UNUSUAL_DAYS:
        raise ValueError(f"at most {_MAX_UNUSUAL_DAYS} unusual days may be dropped, not {len(unusual)}")
    if not (1 <= days <= 2000 and 0 <= hours[0] < hours[1] <= 24 and missing in ("skip", "zero")):
        raise ValueError("days must be 1 to 2000, hours within 0 to 24, and missing 'skip' or 'zero'")
    if not limit > 0:
        raise ValueError(f"the limit must be above 0, not {limit}")
    if before is None:
        last = series.time_at(len(series))
        before = last.date() + timedelta(days=last.hour >= hours[1])
    every_day, tests, references = _plan_test_days(
        before, calendar, exclude, unusual, days, _day_choice(method)
    )
    table = loads_by_day(series, every_day, tuple((hour * 3600, 3600) for hour in range(*hours)))
    first_day = series.time_at(0).date()
    absent = np.isnan(table)
    if missing == "zero":  # days before the data began are absent, not missing
        table[absent & np.array([[day >= first_day] for day in every_day])] = 0
    table = np.vstack([table, np.full(table.shape[1], np.nan)])  # row -1 pads `references`

    # A day is tested once it has data, and enough history for the method to work as it would in an event.
    has_data = np.count_nonzero(~np.isnan(table), axis=1) > 0
    needed = method.of if isinstance(method, XOfY) else min(method.look_back, 1)
    chosen = np.flatnonzero(has_data[tests] & (has_data[references].sum(axis=1) >= needed))[:days]
    tests, references = tests[chosen], references[chosen]
    actual = table[tests]
    if isinstance(method, DirectMeasure) or (
        isinstance(method, XOfY) and (method.adjustment or method.low_usage or method.min_days > 1)
    ):
        if missing == "zero":
            series = replace(series, kwh=np.nan_to_num(series.kwh))
        tested = [every_day[row] for row in tests.tolist()]
        predicted = _predict_as_events(series, method, tested, hours, calendar, exclude, reference_kw)
    else:
        predicted = _predict_loads(method, table, references, every_day)
    squares = (predicted - actual) ** 2
    known = ~np.isnan(squares)
    if not known.any():
        raise ValueError(
            f"no working day before {before} has data and the {needed} earlier working days that "
            f"{method.name} needs: the data runs from {first_day} to {series.time_at(len(series) - 1).date()}"
        )
    count = known.sum(axis=1)
    error, load = (np.where(known, part, 0).sum(axis=1) for part in (squares, actual))
    if load.sum() <= 0:
        raise ValueError("RRMSE is undefined: the site's mean load in the test hours is not above 0")
    by_day = (np.sqrt(error * count) / np.where(load > 0, load, np.nan)).tolist()
    return Rrmse(
        method=method.name,
        value=float(np.sqrt(error.sum() * count.sum()) / load.sum()),
        limit=limit,
        by_day={every_day[row]: v if v >= 0 else None for row, v in zip(tests.tolist(), by_day, strict=True)},
        days_required=days,
        hours_missing=int(np.count_nonzero(~known | absent[tests])),
    )


def _predict_as_events(
    series: MeterSeries,
    method: BaselineMethod,
    days: list[date],
    hours: tuple[int, int],
    calendar: Calendar,
    exclude: frozenset[date],
    reference_kw: float | None,
) -> Floats:
    """The baseline by test day and hour, for a method that does more than rank days."""
    predicted = np.full((len(days), hours[1] - hours[0]), np.nan)
    for row, day in enumerate(days):
        start, end = (datetime.combine(day, time()) + hour * HOUR for hour in hours)
        result = baseline(
            series,
            start,
            end,
            method=method,
            calendar=calendar,
            exclude=exclude,
            period=HOUR,
            reference_kw=reference_kw,
        )
        for period in result.periods:
            if period.baseline_kwh is not None:
                predicted[row, period.start.hour - hours[0]] = period.baseline_kwh
    return predicted


def _day_choice(method: BaselineMethod) -> XOfY | DirectMeasure:
    """A method that is offered the same days, and that can key a cache as a user's own may not."""
    if isinstance(method, DirectMeasure):
        return method
    limit, skip = (
        (method.look_back_calendar_days, method.skip_days) if isinstance(method, XOfY) else (None, 0)
    )
    return XOfY(keep=1, of=1, look_back=method.look_back, look_back_calendar_days=limit, skip_days=skip)


def _predict_loads(method: BaselineMethod, table: Floats, references: Ints, days: tuple[date, ...]) -> Floats:
    """The baseline by test day and hour."""
    if type(method) is XOfY:  # a subclass may weigh in its own way
        history = table[references[:, : method.of]]
        if np.isnan(history).any():  # only a gap makes the method look further back
            history = table[references]
        history = np.ascontiguousarray(history.transpose(0, 2, 1))
        weights = weigh_many(method, history)
    else:
        history = table[references].transpose(0, 2, 1)
        weights = np.zeros(history.shape)
        for test, rows in enumerate(references):
            rows = rows[rows >= 0]
            weights[test, :, : len(rows)] = checked_weights(method, table[rows], [days[r] for r in rows]).T
    used = weights != 0
    return np.where(used.any(axis=2), (np.where(used, history, 0) * weights).sum(axis=2), np.nan)


@functools.lru_cache(maxsize=256)
def _plan_test_days(
    before: date,
    calendar: Calendar,
    exclude: frozenset[date],
    unusual: frozenset[date],
    days: int,
    method: BaselineMethod,
) -> tuple[tuple[date, ...], Ints, Ints]:
    """All days involved, the rows of those that may be tested, and the rows of each one's reference days."""
    span = days + _SPARE_DAYS
    working = calendar.workdays(before - timedelta(days=7 * span), before - timedelta(days=1))[::-1][:span]
    tests = [day for day in working if day not in exclude and day not in unusual]
    if len(tests) < days:  # KPX then tests the latest of the days left out after all
        tests = sorted(
            tests + [day for day in working if day not in tests][: days - len(tests)], reverse=True
        )
    earlier = [choose_days(method, day, calendar, exclude)[1].eligible for day in tests]
    every_day = tuple(sorted({*tests}.union(*earlier), reverse=True))
    row = {day: index for index, day in enumerate(every_day)}
    references = np.full((len(tests), method.look_back), -1, dtype=np.int64)
    for index, found in enumerate(earlier):
        references[index, : len(found)] = [row[day] for day in found]
    return every_day, np.array([row[day] for day in tests], dtype=np.int64), references
