"""Gives a program another currency, without reading any old price as if it were in the new one."""

import re
from datetime import date
from typing import Any

import sqlalchemy as sa

from .._model._access import Invalid
from .._model._programs import Program
from .._model._rulebook import Rulebook
from .._store import _tables as db
from .._store._commitments import read_committed_months
from .._store._queries import IS_NO_TEST

# ISO 4217 gives every other currency two decimals.
_SMALLEST_UNITS = {
    "1": "BIF CLP DJF GNF ISK JPY KMF KRW PYG RWF UGX VND VUV XAF XOF XPF",
    "0.001": "BHD IQD JOD KWD LYD OMR TND",
}


def with_new_currency(old: Program, changes: dict[str, Any], since_month: str = "") -> dict[str, Any]:
    """Complete a change of currency: with its smallest unit, and without the prices that it does not restate.

    Raises `Invalid` for what is no currency's code.
    """
    if not re.fullmatch("[A-Z]{3}", currency := changes["currency"]):
        raise Invalid({"currency": "must be a code of three capitals, such as USD or JPY"})
    unit = next((unit for unit, codes in _SMALLEST_UNITS.items() if currency in codes.split()), "0.01")
    rules: dict[str, Any] = {"smallest_unit": unit} | changes.get("rules", {})
    if (capacity := old.rules.get("capacity")) and isinstance(given := rules.get("capacity", {}), dict):
        lapsed = dict.fromkeys(month for month in capacity.get("prices", {}) if month >= since_month)
        prices = given.get("prices", {})
        rules["capacity"] = (
            {"price": None} | given | {"prices": lapsed | prices if isinstance(prices, dict) else prices}
        )
    return {"price": None} | changes | {"rules": rules}


def check_currency_can_change(
    connection: sa.Connection, rulebook: Rulebook, effective: date, begins: date
) -> None:
    """Raise `Invalid` if a month or a season would be paid partly in each of two currencies."""
    opens, id = rulebook.trading_year(effective)[0], rulebook.program_id
    order = db.orders.first(
        connection,
        db.orders.c.program_id == id,
        db.orders.c.status != "cancelled",
        IS_NO_TEST,
        db.orders.c.start >= rulebook.at(opens),
    )
    months = read_committed_months(connection, id, f"{opens:%Y-%m}")
    if order or months:
        sold = order.id if order else f"capacity for {min(months)}"
        advice = "date the change from a year in which nothing is sold yet, or make another program"
        raise Invalid({"currency": f"{id} has {sold} in {rulebook.program.currency}; {advice}"})
    if effective > begins and effective.day != 1:
        raise Invalid(
            {"effective": f"a currency changes on a month's first day, or as {id} begins: {begins}"}
        )
