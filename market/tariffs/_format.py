"""The layout of a tariff file, and the checks that it describes every quarter hour exactly once."""

import re
from datetime import date
from decimal import Decimal
from typing import Annotated, Literal, Self
from zoneinfo import ZoneInfo

import holidays
from pydantic import BaseModel, ConfigDict, Field, field_validator, model_validator

QUARTERS_A_DAY = 96

_Month = Annotated[int, Field(ge=1, le=12)]
_SPAN = re.compile(r"(\d\d):(00|15|30|45)-(\d\d):(00|15|30|45)")


class _Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


def _quarters(span: str) -> list[int]:
    if match := _SPAN.fullmatch(span):
        first, last = (int(match[at]) * 4 + int(match[at + 1]) // 15 for at in (1, 3))
        if first < QUARTERS_A_DAY and last <= QUARTERS_A_DAY and first != last:
            last += QUARTERS_A_DAY if last < first else 0
            return [quarter % QUARTERS_A_DAY for quarter in range(first, last)]
    raise ValueError(f"{span!r} is not a span of whole quarter hours, such as '09:00-12:15'")


class Season(_Table):
    months: list[_Month]
    rates: dict[str, Decimal]
    hours: dict[str, list[str]] = {}

    @field_validator("hours")
    @classmethod
    def _spans_do_not_overlap(cls, hours: dict[str, list[str]]) -> dict[str, list[str]]:
        taken: set[int] = set()
        for span in (span for spans in hours.values() for span in spans):
            if taken.intersection(_quarters(span)):
                raise ValueError(f"{span!r} overlaps another span")
            taken.update(_quarters(span))
        return hours

    def weekday(self, default: str) -> list[str]:
        """The period of each quarter hour of a working day."""
        named = {q: name for name, spans in self.hours.items() for span in spans for q in _quarters(span)}
        return [named.get(quarter, default) for quarter in range(QUARTERS_A_DAY)]


class Demand(_Table):
    rate: Annotated[Decimal, Field(ge=0)] = Decimal(0)
    periods: list[str] | None = None
    ratchet_months: list[_Month] = []
    contract_floor: Annotated[float, Field(ge=0, le=1)] = 0.0


class TariffFile(_Table):
    format: Literal[1]
    description: str = ""
    currency: str
    decimals: Annotated[int, Field(ge=0, le=6)] = 2
    timezone: str
    tax_rate: Annotated[Decimal, Field(ge=0, lt=1)] = Decimal(0)
    holidays: str | None = None
    ignored_holidays: list[str] = []
    one_off_holidays: bool = True
    default_period: str
    saturday: dict[str, str] = {}
    sunday_and_holiday: dict[str, str] = {}
    demand: Demand = Demand()
    seasons: dict[str, Season]

    @field_validator("timezone")
    @classmethod
    def _zone_exists(cls, name: str) -> str:
        try:
            ZoneInfo(name)
        except (KeyError, ValueError, OSError):
            raise ValueError(f"{name!r} is not a time zone; give one such as 'Asia/Seoul'") from None
        return name

    @field_validator("holidays")
    @classmethod
    def _calendar_exists(cls, code: str) -> str:
        try:
            holiday_calendar(code)
        except NotImplementedError:
            raise ValueError(
                f"{code!r} is not a holiday calendar; give one such as 'KR' or 'US-CA'"
            ) from None
        return code

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        months = [month for season in self.seasons.values() for month in season.months]
        for month in range(1, 13):
            if months.count(month) != 1:
                raise ValueError(f"seasons: month {month} is in {months.count(month)} seasons; put it in one")
        known: set[str] = set()
        for name, season in self.seasons.items():
            used = {self.default_period, *season.hours}
            used |= {days.get(p, p) for p in used for days in (self.saturday, self.sunday_and_holiday)}
            if missing := used - season.rates.keys():
                raise ValueError(f"seasons.{name}.rates: no rate for the period {min(missing)!r}")
            known |= used
        for key, names in (
            ("saturday", self.saturday),
            ("sunday_and_holiday", self.sunday_and_holiday),
            ("demand.periods", self.demand.periods or ()),
        ):
            if unknown := set(names) - known:
                raise ValueError(f"{key}: no season has a period {min(unknown)!r}")
        return self


def is_one_off_holiday(calendar: holidays.HolidayBase, day: date) -> bool:
    """Whether a holiday was declared for that date alone. Its name does not tell: some are elections."""
    declared = getattr(calendar, "special_public_holidays", {}).get(day.year, ())
    entries = declared if not declared or isinstance(declared[0], tuple) else (declared,)
    return any((day.month, day.day) == entry[:2] for entry in entries)


def holiday_calendar(code: str) -> holidays.HolidayBase:
    country, _, region = code.partition("-")
    return holidays.country_holidays(country, subdiv=region or None, language="en_US")
