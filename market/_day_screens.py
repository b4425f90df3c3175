"""Screens that rule out reference days whose load was out of the ordinary. Each gives rows and reasons."""

from collections.abc import Sequence
from datetime import date, timedelta

import numpy as np

from ._baseline_methods import BaselineMethod, LowUsage, XOfY
from ._reference_days import Slot, loads_by_day
from ._series import Floats, MeterSeries

_ABNORMALLY_LOW, _ABNORMALLY_HIGH = 0.75, 1.25


def abnormal_rows(history: Floats, option: str, method: BaselineMethod) -> dict[int, str]:
    """KPX's abnormal working days. If too few days would be left, the latest of these come back."""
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


def seed_days(rule: LowUsage, day: date) -> tuple[date, ...]:
    """The days whose highest hour starts a running mean."""
    count = rule.seed_days if rule.against == "running-mean" else 0
    return tuple(day - timedelta(days=back) for back in range(1, count + 1))


def low_usage_rows(
    method: XOfY, history: Floats, series: MeterSeries, day: date, slots: tuple[Slot, ...]
) -> tuple[dict[int, str], int]:
    """The days of low usage, and how many rows of `history` may be looked at."""
    rule = method.low_usage
    assert rule is not None
    mean_kw = history.sum(axis=1) * 3600 / sum(seconds for _, seconds in slots)
    complete = {row: kw for row, kw in enumerate(mean_kw.tolist()) if not np.isnan(kw)}
    low: dict[int, str] = {}

    def is_low(row: int, level: float) -> bool:
        if level > 0 and round(complete[row] / level, 9) < rule.below:
            low[row] = f"low usage: {complete[row] / level:.0%} of the mean"
        return row in low

    if rule.against == "running-mean":
        taken: list[float] = []
        seed = _highest_hour_kw(loads_by_day(series, seed_days(rule, day), slots), slots)
        for row, kw in complete.items():
            if len(taken) < method.of and not is_low(row, sum(taken) / len(taken) if taken else seed):
                taken.append(kw)
        return low, len(history)
    while rows := [row for row in complete if row not in low][: method.of]:
        level = sum(complete[row] for row in rows) / len(rows)
        dropped = [row for row in rows if is_low(row, level)]
        if not rule.replace:
            return low, rows[-1] + 1
        if not dropped:
            break
    return low, len(history)


def _highest_hour_kw(table: Floats, slots: Sequence[Slot]) -> float:
    hours = np.array([offset // 3600 for offset, _ in slots])
    seconds = np.array([length for _, length in slots])
    kw = [table[:, hours == h].sum(axis=1) * 3600 / seconds[hours == h].sum() for h in np.unique(hours)]
    return float(np.nan_to_num(kw).max(initial=0))
