"""The demo's results as tables."""

from typing import Any

from rich import box
from rich.table import Table

from ._output import console


def print_results(results: dict[str, Any]) -> None:
    hours = _table("The order, by site and hour (kWh and KRW; the baseline is Max(4/5))", "Site", "Hour")
    for heading in ("Asked", "Baseline", "Metered", "Reduction", "Payment"):
        hours.add_column(heading, justify="right")
    money = _table("Statements (KRW; a site keeps 90% of what it earns)", "Site", "Kind", "In the order")
    for heading in ("Auction", "Order", "Total"):
        money.add_column(heading, justify="right")
    for site in results["sites"]:
        for n, hour in enumerate(site["hours"]):
            figures = (hour[f"{name}_kwh"] for name in ("requested", "baseline", "actual", "reduction"))
            hours.add_row(
                "" if n else site["site"],
                f"{hour['start']:%H:%M}",
                *map(_kwh, figures),
                f"{hour['payment']:,}",
            )
        amounts = (site["auction_payment"], site["payment"], site["auction_payment"] + site["payment"])
        part = "reserve" if site["role"] == "reserve" and site["hours"] else site["status"]
        money.add_row(site["site"], site["kind"], part, *(f"{amount:,}" for amount in amounts))
    screen = console()
    screen.print("", hours, money, sep="\n")
    screen.print(
        f"The pool delivered {results['delivery_rate'] or 0:.0%} of the order, "
        f"and earned {results['pool_payment']:,} KRW over the day."
    )


def print_month(results: dict[str, Any]) -> None:
    hours = _table("Event hours (kWh; baseline pge-10-in-10)", "Hour")
    for heading in ("Nominated", "Reduction", "Ratio"):
        hours.add_column(heading, justify="right")
    for hour in results["hours"]:
        asked, reduction = hour["requested_kwh"], hour["reduction_kwh"]
        hours.add_row(
            f"{hour['start']:%b %d %H:%M}", f"{asked:,.1f}", f"{reduction:,.1f}", f"{reduction / asked:.3f}"
        )
    share = f"a customer keeps {results['customers_share']:.0%} of what its site earns"
    money = _table(f"Payouts (USD; {share})", "Customer")
    for heading in ("Nominated kW", "Capacity", "Energy", "Payout"):
        money.add_column(heading, justify="right")
    for each in results["customers"]:
        columns = ("nominated_kw", "capacity_payment", "energy_payment", "payout")
        money.add_row(each["name"], *(f"{each[name]:,}" for name in columns))
    screen, pool = console(), results["pool"]
    screen.print("", hours, money, sep="\n")
    screen.print(
        f"The pool earned {pool['capacity_payment']:,} USD for {results['nominated_kw']:,g} kW at "
        f"{results['capacity_price']:.2f} USD and a factor of {results['performance_factor']:.3f}, "
        f"and {pool['energy_payment']:,} USD for energy."
    )
    kept = pool["capacity_payment"] + pool["energy_payment"] - results["payout_total"]
    screen.print(
        "The factor is the mean of what the hours earn: the ratio itself from 0.75 to 1.05, a half from "
        "0.60, and a penalty below that. The sites that fell short bear the loss. "
        f"The aggregator keeps {kept:,} USD."
    )


def _table(title: str, *headings: str) -> Table:
    return Table(*headings, title=title, title_justify="left", title_style="bold", box=box.SIMPLE_HEAD)


def _kwh(value: float | None) -> str:
    return "-" if value is None else f"{value:,.4f}".removesuffix("0").removesuffix("0")
