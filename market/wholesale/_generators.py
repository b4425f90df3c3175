"""Generators in pglib-uc's form. Costs and ramps are per hour and times in hours, whatever the period."""

from itertools import pairwise
from typing import Self

from pydantic import Field, model_validator

from ._fields import Amount, Amounts, Part, Price

_MW_TOLERANCE = 1e-4
_CONVEXITY_TOLERANCE = 1e-3  # of a point's cost: published curves are rounded


class StartupCost(Part):
    lag: Amount
    cost: Price = Field(ge=0)


class CostPoint(Part):
    mw: Amount
    cost: Price


class ThermalGenerator(Part):
    """A unit that the day-ahead market switches on and off."""

    name: str | None = None
    must_run: bool = False
    power_output_minimum: Amount
    power_output_maximum: Amount
    piecewise_production: tuple[CostPoint, ...] = Field(min_length=1)
    startup: tuple[StartupCost, ...] = ()
    ramp_up_limit: Amount = 1e9
    ramp_down_limit: Amount = 1e9
    ramp_startup_limit: Amount = 1e9
    ramp_shutdown_limit: Amount = 1e9
    time_up_minimum: Amount = 0.0
    time_down_minimum: Amount = 0.0
    unit_on_t0: bool = False
    power_output_t0: Amount = 0.0
    time_up_t0: Amount = 1e6
    time_down_t0: Amount = 1e6
    reserve_maximum: Amount = 1e9
    reserve_price: Price = Field(default=0.0, ge=0)
    regulation_maximum: Amount = 1e9
    regulation_price: Price = Field(default=0.0, ge=0)

    @property
    def span_mw(self) -> float:
        return self.power_output_maximum - self.power_output_minimum

    def segments(self) -> list[tuple[float, float]]:
        """The output above the minimum as (MW, price per MWh), cheapest first."""
        return [(b.mw - a.mw, (b.cost - a.cost) / (b.mw - a.mw)) for a, b in pairwise(self._envelope())]

    def _envelope(self) -> list[CostPoint]:
        kept: list[CostPoint] = []
        for point in self.piecewise_production:
            if kept and point.mw - kept[-1].mw < 1e-9:
                continue
            while len(kept) > 1 and kept[-1].cost >= _on_line(kept[-2], point, kept[-1].mw):
                kept.pop()
            kept.append(point)
        return kept

    @model_validator(mode="after")
    def _check(self) -> Self:
        low, high = self.power_output_minimum, self.power_output_maximum
        if low > high:
            raise ValueError(f"power_output_minimum: {low:g} is above power_output_maximum, {high:g}")
        for field in ("ramp_startup_limit", "ramp_shutdown_limit"):
            if getattr(self, field) < low - _MW_TOLERANCE:
                raise ValueError(f"{field}: {getattr(self, field):g} is below power_output_minimum, {low:g}")
        if self.unit_on_t0 and not low - _MW_TOLERANCE <= self.power_output_t0 <= high + _MW_TOLERANCE:
            raise ValueError(
                f"power_output_t0: {self.power_output_t0:g} is outside {low:g} to {high:g}, yet it is on"
            )
        if not self.unit_on_t0 and self.power_output_t0:
            raise ValueError(f"power_output_t0: is {self.power_output_t0:g}, yet unit_on_t0 says off")
        if self.must_run and not self.unit_on_t0 and self.time_down_t0 < self.time_down_minimum:
            raise ValueError(
                f"must_run: the unit has been off for {self.time_down_t0:g} h (time_down_t0), "
                f"and must stay off for {self.time_down_minimum:g} h (time_down_minimum)"
            )
        if any(b.lag <= a.lag or b.cost < a.cost for a, b in pairwise(self.startup)):
            raise ValueError("startup: lags must rise, and a longer lag may not cost less")
        self._check_costs()
        return self

    def _check_costs(self) -> None:
        points, low, high = self.piecewise_production, self.power_output_minimum, self.power_output_maximum
        if any(b.mw < a.mw or (b.mw == a.mw and b.cost != a.cost) for a, b in pairwise(points)):
            raise ValueError("piecewise_production: mw must rise from point to point")
        if abs(points[0].mw - low) > _MW_TOLERANCE or abs(points[-1].mw - high) > _MW_TOLERANCE:
            raise ValueError(
                f"piecewise_production: runs from {points[0].mw:g} to {points[-1].mw:g} MW, "
                f"but the unit runs from {low:g} to {high:g} MW"
            )
        for a, b in pairwise(self._envelope()):
            for point in points:
                excess = point.cost - _on_line(a, b, point.mw)
                if a.mw < point.mw < b.mw and excess > _CONVEXITY_TOLERANCE * abs(point.cost):
                    raise ValueError(
                        f"piecewise_production: the cost of a further MWh falls after {point.mw:g} MW; "
                        "the curve must be convex"
                    )


def _on_line(a: CostPoint, b: CostPoint, mw: float) -> float:
    return a.cost + (b.cost - a.cost) * (mw - a.mw) / (b.mw - a.mw)


class RenewableGenerator(Part):
    """Free output between two series."""

    name: str | None = None
    power_output_minimum: Amounts = 0.0
    power_output_maximum: Amounts
