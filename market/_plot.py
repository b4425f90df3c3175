"""A chart of load, baseline and reduction. Needs the `analysis` extra."""

from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np

from ._baseline import Baseline
from ._series import HOUR, MeterSeries

_LOAD, _BASELINE, _REDUCTION, _RISE = "#1f2937", "#2563eb", "#86efac", "#fca5a5"


def plot_baselines(path: Path, panels: Sequence[tuple[str, MeterSeries, Baseline]]) -> None:
    """Draw a panel for each (title, series, baseline), in the format that the path's suffix names."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import MultipleLocator

    figure = Figure(figsize=(9, 0.6 + 3.4 * len(panels)), dpi=120, layout="constrained")
    for axes, (title, series, result) in zip(
        figure.subplots(len(panels), squeeze=False)[:, 0], panels, strict=True
    ):
        start = result.periods[0].start.astimezone(UTC)
        midnight = result.periods[0].start.replace(hour=0, minute=0, second=0).astimezone(UTC)

        def hour(moment: datetime, midnight: datetime = midnight) -> float:
            return (moment.astimezone(UTC) - midnight) / HOUR

        end = max(midnight + timedelta(days=1), result.periods[-1].end.astimezone(UTC))
        steps = (start - midnight) // series.interval, (end - start) // series.interval
        day = series.between(start - steps[0] * series.interval, start + steps[1] * series.interval)
        grid = hour(day.start) + np.arange(len(day) + 1) * (day.interval / HOUR)
        axes.stairs(day.kw, grid, baseline=None, color=_LOAD, linewidth=1.1, label="Load", zorder=3)

        edges = np.array([hour(result.periods[0].start), *(hour(period.end) for period in result.periods)])
        expected = np.array([period.baseline_kwh for period in result.periods], dtype=float) / np.diff(edges)
        actual = np.array([period.actual_kwh for period in result.periods], dtype=float) / np.diff(edges)
        axes.axvspan(edges[0], edges[-1], color="#f3f4f6", label="Event", zorder=0)
        axes.stairs(
            expected, edges, baseline=None, color=_BASELINE, linewidth=2.2, label="Baseline", zorder=4
        )
        for shown, color, label in (
            (expected > actual, _REDUCTION, "Reduction"),
            (expected < actual, _RISE, "Rise"),
        ):
            if shown.any():
                height, width = (expected - actual)[shown], np.diff(edges)[shown]
                axes.bar(
                    edges[:-1][shown], height, width, actual[shown], align="edge", color=color, label=label
                )

        summary = (
            f"{result.periods[0].start:%Y-%m-%d}, {result.method}: reduction {result.reduction_kwh:,.1f} kWh"
        )
        axes.set_title(f"{title}\n{summary}", loc="left", fontsize=11, parse_math=False)
        axes.set(xlim=(0, hour(end)), xlabel="Hours from midnight", ylabel="Mean power (kW)")
        axes.use_sticky_edges = False
        axes.set_ylim(bottom=min(0, float(np.nanmin(np.r_[day.kw, expected, 0]))))
        axes.xaxis.set_major_locator(MultipleLocator(3))
        axes.spines[["top", "right"]].set_visible(False)
        axes.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    try:
        figure.savefig(path, format=path.suffix[1:].lower() or "png")
    except OSError as error:
        raise ValueError(f"{path} cannot be written: {error.strerror}") from None
