"""The figures on which orders are settled, and their sums over sites."""

from collections.abc import Iterable, Iterator, Sequence
from typing import get_args

import numpy as np

from .._model._slots import Values, slot_of, start_of
from .._model._statements import MeteredDelivery, OrderSettlement, SettledSite, SlotQuality
from .._model._trades import Figures, Performance, Progress, SiteProgress

_QUALITIES: tuple[SlotQuality, ...] = get_args(SlotQuality)  # from the best to the worst


def as_settled(progress: SiteProgress) -> SiteProgress:
    """Return a site's figures as they are paid: a period that is not complete counts as no reduction."""
    if progress.overall.complete:
        return progress
    periods = tuple(each if each.complete else _with_reduction(each, 0) for each in progress.periods)
    return progress.model_copy(update={"periods": periods, "overall": _sum_figures(periods)})


def sum_sites(sites: Sequence[SettledSite], ordered: Progress | None = None) -> Progress:
    """Add the sites' figures up. What was requested comes from `ordered`, or else from the sites too."""
    like = ordered or sites[0].progress
    periods = tuple(
        _sum_figures([site.progress.periods[n] for site in sites], each, ordered is not None)
        for n, each in enumerate(like.periods)
    )
    return Progress(overall=_sum_figures(periods), periods=periods, slots=tuple(_sum_slots(sites, ordered)))


def sum_metered(sites: Sequence[SettledSite]) -> MeteredDelivery | None:
    """Add the sites' curves up. A site counts in a slot only with both a baseline and a load."""
    curves = [site.metered for site in sites if site.metered]
    if len(curves) < len(sites) or not curves:
        return None
    if len(curves) == 1:
        return curves[0]
    usual, load = _table(curves, "baseline_kwh"), _table(curves, "load_kwh")
    known = ~np.isnan(usual - load)
    usual_kwh, load_kwh = (
        np.where(known.any(axis=0), np.where(known, each, 0).sum(axis=0), np.nan) for each in (usual, load)
    )
    columns = zip(*(curve.quality for curve in curves), strict=True)
    return MeteredDelivery(
        start=curves[0].start,
        requested_kwh=tuple(_table(curves, "requested_kwh").sum(axis=0).round(6).tolist()),
        baseline_kwh=listed(usual_kwh),
        load_kwh=listed(load_kwh),
        quality=tuple(max(set(column), key=_QUALITIES.index) for column in columns),
    )


def listed(kwh: Values) -> tuple[float | None, ...]:
    """Return values as a record holds them, with None for NaN."""
    return tuple([value if value == value else None for value in kwh.round(6).tolist()])


def performance_of(
    settlement: OrderSettlement, sites: Iterable[SettledSite], *, doubtful_rate: float | None = None
) -> Performance:
    """Return what lines are worked out from: as settled, or with the doubtful sites at a delivery rate."""

    def assumed(site: SettledSite) -> SiteProgress:
        if doubtful_rate is None or not site.is_doubtful:
            return site.progress
        periods = tuple(
            _with_reduction(each, doubtful_rate * each.requested_kwh).model_copy(update={"complete": True})
            for each in site.progress.periods
        )
        return site.progress.model_copy(update={"periods": periods, "overall": _sum_figures(periods)})

    return Performance(id=settlement.id, total=settlement.total, sites=tuple(map(assumed, sites)))


def _with_reduction(figures: Figures, kwh: float) -> Figures:
    asked = figures.requested_kwh
    changes = {
        "reduction_kwh": round(kwh, 6),
        "remaining_kwh": round(max(asked - kwh, 0), 6),
        "delivery_rate": round(kwh / asked, 6) if asked else None,
        "paid_elsewhere_kwh": min(figures.paid_elsewhere_kwh, max(kwh, 0)),
    }
    return figures.model_copy(update=changes)


def _sum_figures(parts: Sequence[Figures], like: Figures | None = None, as_ordered: bool = False) -> Figures:
    def total(name: str) -> float | None:
        values = [value for part in parts if (value := getattr(part, name)) is not None]
        return round(sum(values), 6) if values else None

    figures = Figures(
        start=(like or parts[0]).start,
        end=(like or parts[-1]).end,
        requested_kwh=like.requested_kwh if like and as_ordered else total("requested_kwh") or 0,
        baseline_kwh=total("baseline_kwh"),
        load_kwh=total("load_kwh"),
        reduction_kwh=None,
        remaining_kwh=0,
        delivery_rate=None,
        complete=all(part.complete for part in parts),
    )
    settled = _with_reduction(figures, total("reduction_kwh") or 0)
    return settled.model_copy(update={"paid_elsewhere_kwh": total("paid_elsewhere_kwh") or 0})


def _sum_slots(sites: Sequence[SettledSite], ordered: Progress | None) -> Iterator[Figures]:
    if (metered := sum_metered(sites)) is None:
        return
    curves, first = [site.metered for site in sites if site.metered], slot_of(metered.start)
    reductions = np.nan_to_num(_table(curves, "baseline_kwh") - _table(curves, "load_kwh"))
    complete = np.ones(reductions.shape, dtype=bool)
    for row, site in enumerate(sites):
        for period in () if site.progress.overall.complete else site.progress.periods:
            complete[row, slot_of(period.start) - first : slot_of(period.end) - first] = period.complete
    paid_kwh = (reductions * complete).sum(axis=0).tolist()
    for n, asked in enumerate(metered.requested_kwh):
        figures = Figures(
            start=start_of(first + n),
            end=start_of(first + n + 1),
            requested_kwh=ordered.slots[n].requested_kwh if ordered and ordered.slots else asked,
            baseline_kwh=metered.baseline_kwh[n],
            load_kwh=metered.load_kwh[n],
            reduction_kwh=None,
            remaining_kwh=0,
            delivery_rate=None,
            complete=bool(complete[:, n].all()),
        )
        yield _with_reduction(figures, paid_kwh[n])


def _table(curves: Sequence[MeteredDelivery], name: str) -> Values:
    return np.array([getattr(curve, name) for curve in curves], dtype=np.float64)
