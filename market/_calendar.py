"""Which days are working days."""

import functools
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import date, timedelta


@dataclass(frozen=True, slots=True, init=False)
class Calendar:
    """Weekends and public holidays.

    `region` is a country code of the `holidays` package, with an optional subdivision ("KR", "US-CA"),
    or None for no public holidays. `extra` adds holidays, and `working` makes working days of holidays or
    weekends. `weekend` counts from Monday as 0.
    Raises ValueError for an unknown region, or a day that is both a holiday and a working day.
    """

    region: str | None
    extra: frozenset[date]
    working: frozenset[date]
    weekend: frozenset[int]

    def __init__(
        self,
        region: str | None = None,
        *,
        extra: Iterable[date] = (),
        working: Iterable[date] = (),
        weekend: Iterable[int] = (5, 6),
    ) -> None:
        object.__setattr__(self, "region", region.upper() if region else None)
        object.__setattr__(self, "extra", frozenset(extra))
        object.__setattr__(self, "working", frozenset(working))
        object.__setattr__(self, "weekend", frozenset(weekend))
        if not self.weekend < frozenset(range(7)):
            raise ValueError("weekend must list some, not all, of the days 0 (Monday) to 6 (Sunday)")
        if both := self.extra & self.working:
            raise ValueError(f"{min(both)} is listed both as a holiday and as a working day")
        if self.region:
            _public_holidays(self.region, 2020)  # an unknown region fails here, not at first use

    def holiday(self, day: date) -> str | None:
        """The name of the holiday on this day, if there is one."""
        if day in self.working:
            return None
        name = _public_holidays(self.region, day.year).get(day) if self.region else None
        return name or ("added to the calendar" if day in self.extra else None)

    def holidays(self, first: date, last: date) -> dict[date, str]:
        """The holidays from `first` to `last`, both included, with their names."""
        days = (first + timedelta(days=n) for n in range((last - first).days + 1))
        return {day: name for day in days if (name := self.holiday(day))}

    def is_workday(self, day: date) -> bool:
        """Whether a day is neither a weekend nor a holiday."""
        return day in self.working or (day.weekday() not in self.weekend and self.holiday(day) is None)

    def workdays(self, first: date, last: date) -> list[date]:
        """The working days from `first` to `last`, both included."""
        days = (first + timedelta(days=n) for n in range((last - first).days + 1))
        return [day for day in days if self.is_workday(day)]


@functools.cache
def _public_holidays(region: str, year: int) -> dict[date, str]:
    import holidays

    country, _, subdivision = region.partition("-")
    try:
        return dict(holidays.country_holidays(country, subdivision or None, years=year, language="en_US"))
    except NotImplementedError:
        raise ValueError(
            f"no holiday calendar is called {region!r}: use a country code such as KR, US or US-CA"
        ) from None
