"""A user's meter file, made ready to be replayed on the demo market's clock."""

from dataclasses import dataclass
from datetime import date, datetime, time, timedelta, timezone, tzinfo
from pathlib import Path

import numpy as np

from ...market import Calendar, MeterFile, MeterSeries, baseline

# The market keeps Korea's time. A file's 14:00 is played as the market's 14:00, wherever the site is.
MARKET_ZONE = timezone(timedelta(hours=9))
_HISTORY = timedelta(weeks=6)
QUARTER, HOUR, DAY = timedelta(minutes=15), timedelta(hours=1), timedelta(days=1)
ORDER_HOURS = (14, 17)


def at(day: date, hour: float) -> datetime:
    return datetime.combine(day, time(), MARKET_ZONE) + hour * HOUR


@dataclass(frozen=True, slots=True, kw_only=True)
class Replay:
    name: str
    load: MeterSeries
    zone: tzinfo | None
    """The site's own, where the file or a flag gives it."""
    baseline_kw: float
    """The lowest over the hours of the order."""


def prepare_replay(path: Path, file: MeterFile, day: date, calendar: Calendar) -> Replay:
    """Move a meter file onto the market's clock. Raises ValueError if it cannot serve for `day`."""
    series = file.series
    if not series.time_at(0).date() <= day <= series.time_at(len(series) - 1).date():
        raise ValueError(
            f"{path} runs from {series.time_at(0):%Y-%m-%d} to {series.time_at(len(series) - 1):%Y-%m-%d}: "
            f"--day {day} is outside it"
        )
    start, end = (at(day, hour) for hour in ORDER_HOURS)
    try:
        if series.interval < QUARTER:
            series = series.resample(HOUR if QUARTER % series.interval else QUARTER)
        load = _on_market_clock(series, day)
        usual = baseline(load, start, end, method="max-4-5", calendar=calendar, period=HOUR)
    except ValueError as error:
        raise ValueError(f"{path} gives no baseline for {day}: {error}") from None
    if load.energy_kwh(start, end) is None:
        raise ValueError(f"{path} lacks readings between 14:00 and 17:00 on {day}: choose another --day")
    known = [period.baseline_kwh for period in usual.periods if period.baseline_kwh is not None]
    if len(known) < len(usual.periods):
        raise ValueError(
            f"{path} has no working day before {day} to draw a baseline from: choose a later --day"
        )
    return Replay(
        name=path.name,
        load=load,
        zone=series.tz if file.zone_known else None,
        baseline_kw=min(known),
    )


def _on_market_clock(series: MeterSeries, day: date) -> MeterSeries:
    first, last = np.datetime64(day - _HISTORY), np.datetime64(day + DAY)
    starts = series.local_starts()
    wanted = (starts >= first) & (starts < last)
    readings = zip(starts[wanted].tolist(), series.kwh[wanted].tolist(), strict=True)
    return MeterSeries.from_readings(
        ((start.replace(tzinfo=MARKET_ZONE), kwh) for start, kwh in readings),
        interval=series.interval,
        tz=MARKET_ZONE,
    )
