"""A year's hourly demand: cutting it out of a meter series, and projecting it to another year."""

import math
from dataclasses import replace
from datetime import UTC, date, datetime, timedelta

import numpy as np

from .._series import HOUR, MeterSeries


def hourly_demand(series: MeterSeries) -> MeterSeries:
    if series.interval > HOUR:
        raise ValueError(f"planning needs readings of an hour or less, and these cover {series.interval}")
    demand = series if series.interval == HOUR else series.resample(HOUR)
    if not demand.readings:
        raise ValueError("there is no hour with complete readings")
    return demand


def demand_of_year(series: MeterSeries, year: int | None = None) -> MeterSeries:
    """The series' hours in a local calendar year. Without `year`, it must cover a year at most.

    Raises ValueError if the year has no readings, or one must be chosen.
    """
    demand = hourly_demand(series)
    first, last = demand.time_at(0), demand.time_at(len(demand) - 1)
    span = f"the readings run from {first:%Y-%m-%d} to {last:%Y-%m-%d}"
    if year is None:
        if len(demand) > 366 * 24:
            raise ValueError(f"{span}: choose a year")
        return demand
    inside = np.flatnonzero(demand.local_starts().astype("datetime64[Y]").astype(int) + 1970 == year)
    if np.isnan(demand.kwh[inside]).all():
        raise ValueError(f"there are no readings in {year}: {span}")
    return replace(demand, start=demand.start + int(inside[0]) * HOUR, kwh=demand.kwh[inside])


def project_demand(
    demand: MeterSeries,
    *,
    year: int | None = None,
    peak_mw: float | None = None,
    energy_gwh: float | None = None,
    keep_top: float = 0.1,
) -> MeterSeries:
    """Carry a load shape to another year, peak and energy.

    Every hour is scaled by the ratio of the peaks. To meet `energy_gwh`, the hours more than `keep_top` (a
    fraction) below the peak are then stretched down or up, so the hours that a plan depends on keep their
    shape. The move to `year` is by whole weeks, which keeps weekdays and clock times.
    Raises ValueError for a figure out of range, or an energy that the shape cannot hold.
    """
    demand = hourly_demand(demand)
    for name, value in (("peak_mw", peak_mw), ("energy_gwh", energy_gwh)):
        if value is not None and not 0 < value < math.inf:
            raise ValueError(f"{name} must be above 0, not {value}")
    if not 0 <= keep_top < 1:
        raise ValueError(f"keep_top is a fraction from 0 to below 1, not {keep_top}")
    if demand.peak_kw <= 0:
        raise ValueError("the demand is never above 0, so it cannot be scaled")
    if peak_mw is not None:
        demand = replace(demand, kwh=demand.kwh * (peak_mw * 1000 / demand.peak_kw))
    if energy_gwh is not None:
        demand = _stretch_to_energy(demand, energy_gwh, keep_top)
    return demand if year is None else _move_to_year(demand, year)


def _stretch_to_energy(demand: MeterSeries, energy_gwh: float, keep_top: float) -> MeterSeries:
    knee = demand.peak_kw * (1 - keep_top)
    depth = np.maximum(knee - demand.kwh, 0)
    top = demand.kwh + depth
    most, deepest, room = float(np.nansum(top)), float(np.nanmax(depth)), float(np.nansum(depth))
    least = most - room * max(knee / deepest, 1) if deepest else most
    if not least <= energy_gwh * 1e6 < most:
        raise ValueError(
            f"with a peak of {demand.peak_kw / 1000:,.6g} MW, this shape can hold {least / 1e6:,.6g} to "
            f"{most / 1e6:,.6g} GWh, not {energy_gwh:,.6g}"
        )
    return replace(demand, kwh=top - depth * (most - energy_gwh * 1e6) / room)


def _move_to_year(demand: MeterSeries, year: int) -> MeterSeries:
    if not 1900 <= year <= 2200:
        raise ValueError(f"{year} is not a year from 1900 to 2200")
    own_year = demand.time_at(len(demand) // 2).year
    shift = timedelta(weeks=round((date(year, 1, 1) - date(own_year, 1, 1)).days / 7))
    clock: list[datetime] = demand.local_starts().tolist()
    # Clocks change on other dates in the new year, so each hour is placed by what the clock showed.
    starts = [(moment + shift).replace(tzinfo=demand.tz).astimezone(UTC) for moment in clock]
    return MeterSeries.from_readings(
        zip(starts, demand.kwh.tolist(), strict=True), interval=HOUR, tz=demand.tz
    )
