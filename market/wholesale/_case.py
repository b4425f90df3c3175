"""A market day's input: pglib-uc's JSON, extended with demand-side bids and real-time conditions."""

import json
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np
from pydantic import Field, ValidationError, model_validator

from .._solver import Floats
from ._bids import Bid, BidKind, Step
from ._fields import Amount, Amounts, Part, Price, check_length, explain, series
from ._generators import RenewableGenerator, ThermalGenerator


class Change(Part):
    """Something that holds for one unit from a minute of the day, until another or to the end."""

    name: str
    from_minute: int = Field(default=0, ge=0)
    until_minute: int | None = None

    def holds_at(self, minute: int) -> bool:
        return self.from_minute <= minute and (self.until_minute is None or minute < self.until_minute)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.until_minute is not None and self.until_minute <= self.from_minute:
            raise ValueError(f"until_minute: {self.until_minute} is not after from_minute, for {self.name}")
        return self


class Rebid(Change):
    """New steps for the real-time market. A generator's steps begin at its minimum output."""

    steps: tuple[Step, ...]


class Inflexible(Change):
    mw: Amount


class RealTimeConditions(Part):
    """What the day turned out to be. A series has one value for each interval."""

    interval_minutes: int = Field(default=5, gt=0)
    demand: tuple[Amount, ...] | None = Field(default=None, min_length=1)
    regulation: Amounts = 0.0
    renewable_maximum: dict[str, Amounts] = Field(default_factory=dict)
    rebids: tuple[Rebid, ...] = ()
    inflexible: tuple[Inflexible, ...] = ()
    outages: tuple[Change, ...] = ()
    metered: dict[str, tuple[Price | None, ...]] = Field(default_factory=dict)


class Scaling(Part):
    """Lets a test bed's bids stand for a nation's (section 3.2 of the paper)."""

    price_responsive_share: float = Field(default=0.15, ge=0, le=1)
    loss_rate: float = Field(default=0.0, ge=0, lt=1)
    reduction_target_mw: float | None = Field(default=None, gt=0, le=1e9)
    generation_target_mw: float | None = Field(default=None, gt=0, le=1e9)


class Case(Part):
    """Everything that the two markets need for one day. Power is in MW, and prices are per MWh.

    Build one with `read_case` or `Case.parse`; docs/wholesale.md lists the fields.
    """

    description: str | None = None
    time_periods: int = Field(gt=0, le=10_000)
    period_minutes: int = Field(default=60, gt=0, le=1440)
    demand: Amounts
    reserves: Amounts = 0.0
    thermal_generators: dict[str, ThermalGenerator] = Field(default_factory=dict)
    renewable_generators: dict[str, RenewableGenerator] = Field(default_factory=dict)
    demand_side_bids: dict[str, Bid] = Field(default_factory=dict)
    price_cap: Price = Field(default=10_000.0, gt=0)
    price_floor: Price | None = Field(default=None, le=0)
    reserve_price_cap: Price | None = Field(default=None, gt=0)
    capacity_price: Price = Field(default=0.0, ge=0)
    scaling: Scaling | None = None
    real_time: RealTimeConditions = RealTimeConditions()

    @classmethod
    def parse(cls, document: Mapping[str, Any]) -> Self:
        """Check a decoded JSON document. The ValueError names each unit and field at fault."""
        try:
            return cls.model_validate(document)
        except ValidationError as error:
            raise ValueError(explain(error)) from None

    def with_period(self, minutes: int) -> Self:
        """The same day in shorter periods, each with the figures of the period that it is part of.

        Raises ValueError if the new period does not divide the old.
        """
        if minutes <= 0 or self.period_minutes % minutes:
            raise ValueError(f"periods of {self.period_minutes} minutes do not divide into {minutes} minutes")
        parts = self.period_minutes // minutes
        document = self.model_dump(exclude_unset=True)

        def split(holder: dict[str, Any], *fields: str) -> None:
            for field in fields:
                if isinstance(holder.get(field), tuple):
                    holder[field] = np.repeat(holder[field], parts).tolist()

        split(document, "demand", "reserves")
        for unit in document.get("renewable_generators", {}).values():
            split(unit, "power_output_minimum", "power_output_maximum")
        rebids = document.get("real_time", {}).get("rebids", ())
        for bid in (*document.get("demand_side_bids", {}).values(), *rebids):
            for step in bid["steps"]:
                split(step, "mw", "price")
        metered = document.get("real_time", {}).get("metered", {})
        split(metered, *(name for name, values in metered.items() if len(values) == self.time_periods))
        return self.parse({**document, "period_minutes": minutes, "time_periods": self.time_periods * parts})

    @property
    def period_hours(self) -> float:
        """The length of a day-ahead period, in hours."""
        return self.period_minutes / 60

    @property
    def intervals_per_period(self) -> int:
        """How many real-time intervals a period has. Raises ValueError if the case has no real-time part."""
        if self.period_minutes % self.real_time.interval_minutes:
            raise ValueError(
                f"real_time.interval_minutes: {self.real_time.interval_minutes} does not divide "
                f"period_minutes, {self.period_minutes}"
            )
        return self.period_minutes // self.real_time.interval_minutes

    @property
    def intervals(self) -> int:
        """How many real-time intervals there are: the whole day, or as far as its demand is known."""
        known = self.real_time.demand
        return len(known) if known is not None else self.time_periods * self.intervals_per_period

    @property
    def lowest_price(self) -> float:
        """The price floor, which defaults to minus the cap."""
        return -self.price_cap if self.price_floor is None else self.price_floor

    @property
    def highest_reserve_price(self) -> float:
        """Below the energy cap, so that reserve runs short before any demand goes unserved."""
        return self.price_cap / 2 if self.reserve_price_cap is None else self.reserve_price_cap

    @model_validator(mode="after")
    def _check(self) -> Self:
        check_length("demand", self.demand, self.time_periods)
        check_length("reserves", self.reserves, self.time_periods)
        if self.highest_reserve_price >= self.price_cap:
            raise ValueError(f"reserve_price_cap: must be below price_cap, {self.price_cap:g}")
        self._check_names()
        for name, unit in self.thermal_generators.items():
            for _, price in unit.segments():
                self._check_price(f"thermal_generators.{name}.piecewise_production", price)
        for name, renewable in self.renewable_generators.items():
            self._check_renewable(f"renewable_generators.{name}", renewable)
        for name, bid in self.demand_side_bids.items():
            self._check_bid(f"demand_side_bids.{name}", bid)
        if "real_time" in self.model_fields_set:
            self._check_real_time_series()
            self._check_changes()
        return self

    def _names(self) -> Iterator[tuple[str, str]]:
        for section in ("thermal_generators", "renewable_generators", "demand_side_bids"):
            yield from ((section, name) for name in getattr(self, section))

    def _check_names(self) -> None:
        seen: dict[str, str] = {}
        for section, name in self._names():
            if name in seen:
                raise ValueError(f"{section}.{name}: the name is also used in {seen[name]}")
            if not name or name.startswith("(") or not name.isprintable():
                raise ValueError(f"{section}.{name!r}: a name is printable text that does not begin with '('")
            seen[name] = section

    def _check_price(self, where: str, price: float) -> None:
        if price > self.price_cap:
            raise ValueError(f"{where}: {price:g} per MWh is above price_cap, {self.price_cap:g}")
        if price < self.lowest_price:
            raise ValueError(f"{where}: {price:g} per MWh is below price_floor, {self.lowest_price:g}")

    def _check_renewable(self, where: str, unit: RenewableGenerator) -> None:
        check_length(f"{where}.power_output_minimum", unit.power_output_minimum, self.time_periods)
        check_length(f"{where}.power_output_maximum", unit.power_output_maximum, self.time_periods)
        low = series(unit.power_output_minimum, self.time_periods)
        above = low > series(unit.power_output_maximum, self.time_periods) + 1e-9
        if above.any():
            raise ValueError(
                f"{where}.power_output_minimum: is above power_output_maximum in period {above.argmax() + 1}"
            )

    def _check_steps(self, where: str, steps: Sequence[Step]) -> None:
        for number, step in enumerate(steps):
            check_length(f"{where}.steps.{number}.mw", step.mw, self.time_periods)
            check_length(f"{where}.steps.{number}.price", step.price, self.time_periods)
            for extreme in (np.min(step.price), np.max(step.price)):
                self._check_price(f"{where}.steps.{number}.price", float(extreme))

    def _check_bid(self, where: str, bid: Bid) -> None:
        self._check_steps(where, bid.steps)
        most = offered_mw(bid.steps, self.time_periods).max()
        if bid.power_output_minimum > most:
            raise ValueError(f"{where}.power_output_minimum: is above all that the steps offer, {most:g} MW")
        if bid.ramp_limit is not None and bid.ramp_limit * self.period_hours < bid.power_output_minimum:
            raise ValueError(f"{where}.ramp_limit: is too slow to reach power_output_minimum in one period")
        if bid.time_up_maximum is not None and bid.time_up_maximum < self.period_hours:
            raise ValueError(f"{where}.time_up_maximum: is shorter than a period, {self.period_hours:g} h")

    def _check_real_time_series(self) -> None:
        conditions, in_a_day = self.real_time, self.time_periods * self.intervals_per_period
        if self.intervals > in_a_day:
            raise ValueError(f"real_time.demand: has {self.intervals} values for {in_a_day} intervals")
        check_length("real_time.regulation", conditions.regulation, self.intervals, "intervals")
        for name, values in conditions.renewable_maximum.items():
            if name not in self.renewable_generators:
                raise ValueError(f"real_time.renewable_maximum.{name}: is not among renewable_generators")
            check_length(f"real_time.renewable_maximum.{name}", values, self.intervals, "intervals")
        names = {name for _, name in self._names()}
        for name, readings in conditions.metered.items():
            if name not in names:
                raise ValueError(f"real_time.metered.{name}: is neither a generator nor a bid")
            if len(readings) not in (self.intervals, self.time_periods):
                raise ValueError(
                    f"real_time.metered.{name}: has {len(readings)} values for "
                    f"{self.intervals} intervals or {self.time_periods} periods"
                )

    def _check_changes(self) -> None:
        for field in ("rebids", "inflexible", "outages"):
            for number, change in enumerate(getattr(self.real_time, field)):
                where, bid = f"real_time.{field}.{number}", self.demand_side_bids.get(change.name)
                if bid is None and change.name not in self.thermal_generators:
                    raise ValueError(f"{where}.name: {change.name} is neither a thermal generator nor a bid")
                if bid is not None and not bid.kind.rights.dispatchable:
                    raise ValueError(
                        f"{where}.name: {change.name} is an {bid.kind} bid, which is fixed a day ahead "
                        f"(only {BidKind.DDR} and {BidKind.DG} bids may change)"
                    )
                self._check_size(where, change)

    def _check_size(self, where: str, change: Change) -> None:
        unit = self.thermal_generators.get(change.name)
        if isinstance(change, Rebid):
            self._check_steps(where, change.steps)
            if unit and offered_mw(change.steps, self.time_periods).max() > unit.span_mw + 1e-6:
                raise ValueError(
                    f"{where}.steps: {change.name} has only {unit.span_mw:g} MW above its minimum"
                )
        elif isinstance(change, Inflexible):
            most = (
                unit.power_output_maximum
                if unit
                else offered_mw(self.demand_side_bids[change.name].steps, self.time_periods).max()
            )
            if change.mw > most:
                raise ValueError(f"{where}.mw: {change.mw:g} is above the maximum of {change.name}, {most:g}")


def offered_mw(steps: Sequence[Step], periods: int) -> Floats:
    return sum((series(step.mw, periods) for step in steps), np.zeros(periods))


def read_case(path: str | os.PathLike[str]) -> Case:
    """Read a pglib-uc JSON file, with or without our extensions. Raises ValueError or OSError."""
    try:
        return Case.parse(json.loads(Path(path).read_bytes(), object_pairs_hook=_without_repeats))
    except (json.JSONDecodeError, UnicodeDecodeError, RecursionError) as error:
        raise ValueError(f"{path} is not JSON: {error}") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for key, value in pairs:
        if key in found:
            raise ValueError(f"{key}: appears twice in one object, and the first would be lost")
        found[key] = value
    return found
