"""OpenADR's dialect of ISO 8601 times and durations."""

import functools
import re
from datetime import UTC, datetime, timedelta
from typing import Any, Self

# Wider than ISO 8601, as peers are: a bare P, hours with no T, and weeks with or without the P.
_DURATION = re.compile(
    r"([+-])?(?:P(?:(\d+)Y)?(?:(\d+)M)?(?:(\d+)D)?T?(?:(\d+)H)?(?:(\d+)M)?(?:(\d+(?:\.\d+)?)S)?|P?(\d+)W)"
)


class _CalendarDuration(timedelta):
    """Years and months have no fixed length: counted as 365 and 30 days, but written as they were read."""

    __slots__ = ("text",)
    text: str

    def __new__(cls, length: timedelta, text: str) -> Self:
        duration = super().__new__(cls, length.days, length.seconds)
        duration.text = text
        return duration

    def __reduce__(self) -> tuple[Any, ...]:
        return parse_duration, (self.text,)


def parse_duration(text: str) -> timedelta:
    """Read a duration such as `PT15M`. A month counts as 30 days and a year as 365.

    Raises ValueError if it is malformed or too long.
    """
    match = _DURATION.fullmatch(text)
    if match is None:
        raise ValueError(f"{text[:60]!r} is not an ISO 8601 duration such as PT15M or P1DT2H")
    sign, years, months, days, hours, minutes, seconds, weeks = match.groups("0")
    try:
        length = timedelta(
            days=365 * int(years) + 30 * int(months) + 7 * int(weeks) + int(days),
            hours=int(hours),
            minutes=int(minutes),
            seconds=float(seconds),
        ) * (-1 if sign == "-" else 1)
    except (OverflowError, ValueError):
        raise ValueError(f"the duration {text[:60]!r} is too long") from None
    if (int(years) or int(months)) and "." not in text:
        return _CalendarDuration(length, text)
    return length


def format_duration(duration: timedelta) -> str:
    """Write a duration such as `PT15M`. Raises ValueError for a fraction of a second."""
    if isinstance(duration, _CalendarDuration):
        return duration.text
    return _format_fixed(duration)


@functools.lru_cache(maxsize=256)
def _format_fixed(duration: timedelta) -> str:
    if duration.microseconds:  # rule 1
        raise ValueError(f"the duration {duration} has a fraction of a second; round it to whole seconds")
    length = abs(duration)
    hours, rest = divmod(length.seconds, 3600)
    time = "".join(f"{n}{mark}" for n, mark in zip((hours, *divmod(rest, 60)), "HMS", strict=True) if n)
    body = (f"{length.days}D" if length.days else "") + (f"T{time}" if time else "")
    return f"{'-' if duration.days < 0 else ''}P{body or 'T0S'}"


def parse_time(text: str) -> datetime:
    """Read a date-time that the schema has accepted. One with no zone is UTC."""
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        text = text.strip()
        next_day = "T24:" in text
        try:
            moment = datetime.fromisoformat(text.replace("T24:", "T00:")) + timedelta(days=next_day)
        except (ValueError, OverflowError):
            raise ValueError(f"{text[:60]!r} is not a time between the years 1 and 9999") from None
    return moment if moment.tzinfo else moment.replace(tzinfo=UTC)


def format_time(moment: datetime) -> str:
    if moment.tzinfo is UTC:
        return moment.isoformat()[:-6] + "Z"
    if moment.utcoffset() is None:
        raise ValueError(f"the time {moment} has no time zone; give it one, such as UTC")
    return moment.astimezone(UTC).isoformat()[:-6] + "Z"  # rule 1
