"""Small meter series with known loads."""

from datetime import datetime, time, timedelta
from zoneinfo import ZoneInfo

from negawatt.market import MeterSeries

SEOUL = ZoneInfo("Asia/Seoul")
HOUR = timedelta(hours=1)


def hourly(days, first_hour, tz=SEOUL):
    """A series from {day: [kWh for each hour from `first_hour`]}. Every other hour is missing."""
    readings = [
        (datetime.combine(day, time(), tz) + (first_hour + n) * HOUR, kwh)
        for day, loads in days.items()
        for n, kwh in enumerate(loads)
    ]
    return MeterSeries.from_readings(readings, interval=HOUR, tz=tz)


def weekdays_before(day, count):
    earlier = (day - timedelta(days=n) for n in range(1, 2 * count + 4))
    return [each for each in earlier if each.weekday() < 5][:count]


def latest_first(start, loads, actual=None):
    """A series with `loads` in the hour from `start` on the weekdays before it."""
    days = dict(zip(weekdays_before(start.date(), len(loads)), ([kwh] for kwh in loads), strict=True))
    return hourly(days | {start.date(): [actual]}, start.hour)
