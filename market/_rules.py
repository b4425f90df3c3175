"""A program's settlement rules, as a preset holds them."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from decimal import Decimal
from typing import Any, Literal

from ._money import ONE, ZERO
from ._presets import Strict, build, read_preset
from ._zones import zone


class _Table(Strict):
    __slots__ = ()

    def _refuse_negatives(self: Any, *positive: str) -> None:
        for name in (each.name for each in fields(self)):
            value = getattr(self, name)
            if isinstance(value, Decimal | int) and (value < 0 or (value == 0 and name in positive)):
                raise ValueError(f"{name} must be {'above 0' if name in positive else '0 or more'}")

    def __post_init__(self) -> None:
        self._refuse_negatives()


@dataclass(frozen=True, slots=True, kw_only=True)
class PriceStep(_Table):
    up_to: Decimal
    factor: Decimal


@dataclass(frozen=True, slots=True, kw_only=True)
class OutcomeStep(_Table):
    at_least: Decimal
    factor: Decimal


@dataclass(frozen=True, slots=True, kw_only=True)
class EnergyRules(_Table):
    price_name: str = "price"
    paid_up_to: Decimal | None = None
    outcome_factors: tuple[OutcomeStep, ...] = ()


@dataclass(frozen=True, slots=True, kw_only=True)
class AvailabilityRules(_Table):
    price: Decimal
    bid_price_factors: tuple[PriceStep, ...]
    hour_ahead_factor: Decimal = ONE


@dataclass(frozen=True, slots=True, kw_only=True)
class VoluntaryRules(_Table):
    price_name: str = "price"
    paid_up_to: Decimal = ONE
    penalty_factor: Decimal = ZERO
    exclude_bid_day: bool = False


@dataclass(frozen=True, slots=True, kw_only=True)
class CapacityRules(_Table):
    shortfall_below: Decimal
    penalty_factor: Decimal
    penalty_price: Literal["year", "month"]
    hours_a_year: Decimal
    excess_penalty: Literal["waived", "carried"]
    first_month: int = 1
    price_decimals: int = 2
    suspend_below: Decimal | None = None
    suspend_after_days: int = 3
    prices: Mapping[str, Decimal] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._refuse_negatives("hours_a_year", "first_month")
        if self.first_month > 12:
            raise ValueError("first_month must be from 1 to 12")
        for month, price in self.prices.items():
            if not re.fullmatch(r"\d{4}-(0[1-9]|1[0-2])", month) or price < 0:
                raise ValueError(f'a price is written as "2024-07" = 5000.00, not "{month}" = {price}')


@dataclass(frozen=True, slots=True, kw_only=True)
class RegistrationRules(_Table):
    keep_from: Decimal
    scale_from: Decimal
    lowest_hour: Decimal


@dataclass(frozen=True, slots=True, kw_only=True)
class Rules(_Table):
    """A program's rules. Each table of the TOML file is an attribute, or None where the file has none."""

    name: str
    currency: str
    smallest_unit: Decimal = ONE
    timezone: str = "UTC"
    holidays: str | None = None
    period_minutes: int = 60
    baseline: str = "max-4-5"
    energy: EnergyRules = EnergyRules()
    availability: AvailabilityRules | None = None
    voluntary: VoluntaryRules | None = None
    capacity: CapacityRules | None = None
    registration: RegistrationRules | None = None

    def __post_init__(self) -> None:
        self._refuse_negatives("smallest_unit", "period_minutes")
        if self.smallest_unit < Decimal("1e-9"):
            raise ValueError("smallest_unit must be at least 0.000000001")
        if 60 % self.period_minutes:
            raise ValueError("period_minutes must divide an hour")


def load_rules(source: str | os.PathLike[str], /, **changes: Any) -> Rules:
    """A settlement preset by name, or a TOML file of the same form.

    `changes` replace keys, table by table: `capacity={"prices": {"2024-07": 5400}}`.
    """
    rules = build(Rules, _merged(read_preset("settlement", source), changes), source)
    zone(rules.timezone)
    return rules


def _merged(table: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    merged = dict(table)
    for key, value in changes.items():
        both_tables = isinstance(value, Mapping) and isinstance(table.get(key), Mapping)
        merged[key] = _merged(table[key], value) if both_tables else value
    return merged
