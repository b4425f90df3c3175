"""The bill for a series of 15-minute demands."""

from collections import defaultdict
from dataclasses import dataclass
from datetime import UTC, date, datetime
from decimal import ROUND_HALF_UP, Decimal

import numpy as np
from numpy.typing import ArrayLike

from ._tariff import QUARTER, Tariff


@dataclass(frozen=True, slots=True, kw_only=True)
class MonthlyBill:
    """One calendar month's energy, demand and charges."""

    month: date
    energy_kwh: float
    peak_kw: float
    """The month's highest demand in the hours whose demand is billed."""
    billing_demand_kw: float
    energy_charge: Decimal
    demand_charge: Decimal
    tax: Decimal

    @property
    def total(self) -> Decimal:
        """The energy charge, the demand charge and the tax."""
        return self.energy_charge + self.demand_charge + self.tax


@dataclass(frozen=True, slots=True, kw_only=True)
class Bill:
    """A site's charges under a tariff, month by month."""

    currency: str
    months: tuple[MonthlyBill, ...]

    @property
    def total(self) -> Decimal:
        """The sum of all months, with tax."""
        return sum((month.total for month in self.months), Decimal(0))


def compute_bill(tariff: Tariff, start: datetime, demand_kw: ArrayLike, *, contract_kw: float = 0.0) -> Bill:
    """Bill the mean demands of the quarter hours from `start`, by calendar month.

    Export earns nothing. A month that is covered in part pays its whole demand charge, and the ratchet
    knows no month before `start`.
    Raises ValueError for a start off the quarter hour, or a missing demand.
    """
    demands = np.maximum(np.asarray(demand_kw, dtype=float), 0.0)
    rates = tariff.rates(start, len(demands))
    if start.timestamp() % QUARTER.total_seconds():
        raise ValueError(f"start {start} is not on a quarter hour")
    first = start.astimezone(UTC)
    if len(unknown := np.flatnonzero(~np.isfinite(demands))):
        raise ValueError(f"no demand is known at {first + QUARTER * int(unknown[0])}; fill the gaps first")

    used: dict[date, dict[Decimal, float]] = defaultdict(lambda: defaultdict(float))
    peaks: dict[date, float] = defaultdict(float)
    for index, (demand, rate) in enumerate(zip(demands.tolist(), rates, strict=True)):
        month = (first + QUARTER * index).astimezone(tariff.tz).date().replace(day=1)
        used[month][rate.price] += demand / 4
        peaks[month] = max(peaks[month], demand if rate.demand_billed else 0.0)

    def money(amount: Decimal) -> Decimal:
        return amount.quantize(Decimal(1).scaleb(-tariff.decimals), ROUND_HALF_UP)

    months = []
    for month, kwh_by_price in used.items():
        billed_kw = tariff.billing_demand_kw(month, peaks, contract_kw=contract_kw)
        energy = money(
            sum((price * Decimal(f"{kwh:.6f}") for price, kwh in kwh_by_price.items()), Decimal(0))
        )
        demand_charge = money(tariff.demand_rate * Decimal(f"{billed_kw:.6f}"))
        months.append(
            MonthlyBill(
                month=month,
                energy_kwh=sum(kwh_by_price.values()),
                peak_kw=peaks[month],
                billing_demand_kw=billed_kw,
                energy_charge=energy,
                demand_charge=demand_charge,
                tax=money((energy + demand_charge) * tariff.tax_rate),
            )
        )
    return Bill(currency=tariff.currency, months=tuple(months))
