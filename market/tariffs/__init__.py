"""Time-of-use tariffs as data, and the bills that follow from them."""

from ._bill import Bill, MonthlyBill, compute_bill
from ._tariff import Rate, Tariff, TariffError, load_tariff, tariff_presets

__all__ = [
    "Bill",
    "MonthlyBill",
    "Rate",
    "Tariff",
    "TariffError",
    "compute_bill",
    "load_tariff",
    "tariff_presets",
]
