"""A plan as a picture."""

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ._plan import Plan
from ._sweep import Variant

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BEFORE, _AFTER, _LEVEL = "#b0b7c0", "#1f6fb2", "#c2410c"


def plot_plan(plan: Plan, path: str | os.PathLike[str], *, variants: Sequence[Variant] = ()) -> None:
    """Draw the highest hours, the peak day and any sweeps. The suffix (.png, .svg, .pdf) sets the format.

    Raises OSError if the file cannot be written, and ValueError for an unknown suffix.
    """
    from matplotlib.figure import Figure

    swept = list(dict.fromkeys(variant.limit for variant in variants))
    figure = Figure(figsize=(12, 7.5 if swept else 4.5), layout="constrained")
    fall = f"from {plan.peak_before_mw:,.6g} to {plan.peak_after_mw:,.6g} MW"
    figure.suptitle(f"The peak falls {fall} ({plan.contribution:.2%})")
    grid = figure.add_gridspec(2 if swept else 1, 1)
    top = grid[0].subgridspec(1, 2)
    _draw_highest_hours(figure.add_subplot(top[0]), plan)
    _draw_peak_day(figure.add_subplot(top[1]), plan)
    if swept:
        bottom = grid[1].subgridspec(1, len(swept))
        highest = max(variant.plan.contribution for variant in variants) * 100
        for position, limit in enumerate(swept):
            axes = figure.add_subplot(bottom[position])
            _draw_sweep(axes, [variant for variant in variants if variant.limit == limit])
            axes.set(ylim=(0, highest * 1.12 or 1), ylabel="Peak reduction (%)" if position == 0 else "")
    figure.savefig(path, dpi=120)


def _draw_highest_hours(axes: "Axes", plan: Plan) -> None:
    before, after = (np.sort(kwh[~np.isnan(kwh)])[::-1] / 1000 for kwh in (plan.before.kwh, plan.after.kwh))
    shown = min(max(3 * int((before > plan.peak_after_mw).sum()), 48), len(before))
    ranks = np.arange(1, shown + 1)
    axes.plot(ranks, before[:shown], color=_BEFORE, label="Before")
    axes.plot(ranks, after[:shown], color=_AFTER, label="After")
    axes.set(title="The highest hours", xlabel="Rank", ylabel="MW")
    axes.legend(frameon=False)


def _draw_peak_day(axes: "Axes", plan: Plan) -> None:
    clock = plan.before.local_starts()
    dates = clock.astype("datetime64[D]")
    date = dates[np.nanargmax(plan.before.kwh)]
    day = dates == date
    edges = (clock[day][0] - date) / np.timedelta64(1, "h") + np.arange(day.sum() + 1)
    axes.stairs(plan.before.kwh[day] / 1000, edges, baseline=None, color=_BEFORE, linewidth=1.5)
    axes.stairs(plan.after.kwh[day] / 1000, edges, baseline=None, color=_AFTER, linewidth=1.5)
    axes.axhline(plan.peak_after_mw, color=_LEVEL, linestyle=":", label="The year's new peak")
    axes.set(title=f"The peak day, {date}", xlabel="Hour", ylabel="MW", xticks=range(0, 25, 3))
    axes.legend(frameon=False)


def _draw_sweep(axes: "Axes", variants: Sequence[Variant]) -> None:
    heights = [variant.plan.contribution * 100 for variant in variants]
    labels = [str(variant.value).replace(":00", "") for variant in variants]
    axes.bar_label(
        axes.bar(range(len(labels)), heights, color=_AFTER, tick_label=labels), fmt="%.2f", fontsize=6
    )
    axes.tick_params(axis="x", labelsize=7)
    axes.set(title=variants[0].limit.capitalize())
