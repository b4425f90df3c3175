"""A tariff: what a kWh costs at each moment, and which demand is billed."""

import os
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from decimal import Decimal
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

from pydantic import ValidationError

from ._format import TariffFile, holiday_calendar, is_one_off_holiday

QUARTER = timedelta(minutes=15)

_PRESETS = Path(__file__).with_name("presets")


class TariffError(ValueError):
    """A tariff cannot be found or read. The message names the file and the key."""


@dataclass(frozen=True, slots=True, kw_only=True)
class Rate:
    """The terms of one quarter hour."""

    period: str
    price: Decimal
    """For each kWh, before tax."""
    demand_billed: bool
    """Whether demand in this quarter hour counts towards the billing demand."""


class Tariff:
    """A time-of-use tariff with a demand charge. Get one from `load_tariff`."""

    def __init__(self, name: str, terms: TariffFile) -> None:
        self.name = name
        self.description = terms.description
        self.currency = terms.currency
        self.decimals = terms.decimals
        self.tz = ZoneInfo(terms.timezone)
        self.tax_rate = terms.tax_rate
        self.demand_rate = terms.demand.rate
        self._terms = terms
        self._holidays = holiday_calendar(terms.holidays) if terms.holidays else None
        self._days: dict[date, tuple[Rate, ...]] = {}
        self._patterns = {
            (month, kind): self._pattern(season.weekday(terms.default_period), season.rates, swaps)
            for season in terms.seasons.values()
            for kind, swaps in (
                ("weekday", {}),
                ("saturday", terms.saturday),
                ("rest", terms.sunday_and_holiday),
            )
            for month in season.months
        }

    def __repr__(self) -> str:
        return f"<Tariff {self.name}>"

    def day(self, day: date) -> tuple[Rate, ...]:
        """The 96 quarter hours of a local day, by clock time from 00:00."""
        if day not in self._days:
            kind = "saturday" if day.weekday() == 5 else "weekday"
            self._days[day] = self._patterns[day.month, "rest" if self._is_rest_day(day) else kind]
        return self._days[day]

    def rate_at(self, moment: datetime) -> Rate:
        """The terms in force at a moment. Raises ValueError for a naive one."""
        if moment.tzinfo is None:
            raise ValueError(f"{moment} has no time zone; give it one")
        local = moment.astimezone(self.tz)
        return self.day(local.date())[local.hour * 4 + local.minute // 15]

    def rates(self, start: datetime, count: int) -> list[Rate]:
        """The rates of `count` quarter hours in a row. Raises ValueError for a naive start."""
        if start.tzinfo is None:
            raise ValueError(f"{start} has no time zone; give it one")
        first = start.astimezone(ZoneInfo("UTC"))
        return [self.rate_at(first + QUARTER * index) for index in range(count)]

    def billing_demand_kw(
        self, month: date, peaks_kw: Mapping[date, float], *, contract_kw: float = 0.0
    ) -> float:
        """The demand billed in `month`, given each month's peak. Months are keyed by their first day."""
        demand = self._terms.demand
        billed = contract_kw * demand.contract_floor
        for other, peak in peaks_kw.items():
            age = (month.year - other.year) * 12 + month.month - other.month
            if age == 0 or (0 < age < 12 and other.month in demand.ratchet_months):
                billed = max(billed, peak)
        return billed

    def _is_rest_day(self, day: date) -> bool:
        if day.weekday() == 6 or self._holidays is None:
            return day.weekday() == 6
        ignored = self._terms.ignored_holidays
        # Copies of the first KEPCO presets leave one-off holidays out by this name.
        counts_one_offs = self._terms.one_off_holidays and "Temporary Public Holiday" not in ignored
        if not counts_one_offs and is_one_off_holiday(self._holidays, day):
            return False
        return any(name not in ignored for name in self._holidays.get_list(day))

    def _pattern(
        self, periods: list[str], prices: dict[str, Decimal], swaps: dict[str, str]
    ) -> tuple[Rate, ...]:
        demand = self._terms.demand
        rates = {
            name: Rate(
                period=name, price=price, demand_billed=demand.periods is None or name in demand.periods
            )
            for name, price in prices.items()
        }
        return tuple(rates[swaps.get(name, name)] for name in periods)


def tariff_presets() -> list[str]:
    """The names of the tariffs that come with Negawatt."""
    return sorted(path.stem for path in _PRESETS.glob("*.toml"))


def load_tariff(preset_or_path: str | os.PathLike[str]) -> Tariff:
    """Load a preset by its name, or a TOML file by its path. Raises TariffError."""
    name = os.fspath(preset_or_path)
    try:
        return Tariff(name, TariffFile.model_validate(_read(name)))
    except ValidationError as error:
        faults = [
            ": ".join(
                filter(None, (".".join(map(str, fault["loc"])), fault["msg"].removeprefix("Value error, ")))
            )
            for fault in error.errors()
        ]
        raise TariffError(f"{name}: {'; '.join(faults)}") from None


def _read(name: str) -> dict[str, Any]:
    presets = tariff_presets()
    path = _PRESETS / f"{name}.toml" if name in presets else Path(name)
    try:
        table = tomllib.loads(path.read_text(encoding="utf-8-sig"), parse_float=Decimal)
    except OSError as error:
        raise TariffError(
            f"{name!r} is neither a tariff file ({error.strerror}) nor a preset: {', '.join(presets)}"
        ) from None
    except ValueError as error:
        raise TariffError(f"{name}: not a TOML file: {error}") from None
    if (base := table.pop("extends", None)) is None:
        return table
    if base not in presets:
        raise TariffError(f"{name}: extends: {base!r} is not a preset: {', '.join(presets)}")
    return _merged(_read(base), table)


def _merged(base: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    merged = dict(base)
    for key, value in changes.items():
        both_tables = isinstance(value, dict) and isinstance(base.get(key), dict)
        merged[key] = _merged(base[key], value) if both_tables else value
    return merged
