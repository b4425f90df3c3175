"""The picture for `negawatt battery simulate`: each month's peak, and the day of the highest."""

from datetime import timedelta

import numpy as np
from matplotlib.figure import Figure

from ..devices import BatteryComparison

_COLOURS = {"none": "#8a8f98", "conventional": "#e08a1e", "demand-control": "#1f6fb2", "forecast": "#2a9d63"}


def draw(comparison: BatteryComparison) -> Figure:
    figure = Figure(figsize=(10, 8), layout="constrained")
    monthly, day, charge = figure.subplots(3, 1, height_ratios=(3, 4, 2))
    unaided = comparison.runs["none"].grid
    billed_kw = max(month.peak_kw for month in comparison.runs["none"].bill.months) or unaided.peak_kw
    peak_at = unaided.time_at(int(np.argmin(np.abs(unaided.kw - billed_kw))))
    midnight = peak_at.replace(hour=0, minute=0)
    first = max(0, (midnight - unaided.start) // timedelta(minutes=15))
    offset_h = (unaided.time_at(first) - midnight) / timedelta(hours=1)

    for position, (name, run) in enumerate(comparison.runs.items()):
        colour, months = _COLOURS[name], run.bill.months
        places = np.arange(len(months))
        monthly.bar(
            places + (position - 1.5) * 0.21, [m.peak_kw for m in months], 0.21, color=colour, label=name
        )
        every = -(-len(months) // 12)
        monthly.set_xticks(places[::every], [f"{month.month:%Y-%m}" for month in months[::every]])
        kw = run.grid.kw[first : first + 96]
        edges = offset_h + np.arange(len(kw) + 1) / 4
        if (policy := comparison.policies.get(name)) is None:
            day.stairs(kw, edges, fill=True, color=colour, alpha=0.35)
        else:
            day.stairs(kw, edges, baseline=None, color=colour, linewidth=1.4)
            if policy.target_kw:
                day.axhline(policy.target_kw, color=colour, linestyle=":", linewidth=1)
            soc = run.soc[first * 15 : (first + 96) * 15]
            charge.plot(offset_h + np.arange(1, len(soc) + 1) / 60, soc * 100, color=colour)

    monthly.set(title="Highest 15-minute demand in billed hours", ylabel="kW")
    day.set(
        title=f"Demand on {peak_at:%Y-%m-%d}, the day of the billed peak (dotted: peak reference)",
        ylabel="kW",
    )
    charge.set(title="State of charge", ylabel="%", xlabel="Hour", ylim=(-3, 103))
    for axes in (day, charge):
        axes.set(xlim=(0, 24), xticks=range(0, 25, 3))
    for axes in (monthly, day, charge):
        axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    return figure
