"""Puts one site's meter data and baseline into the forms that callers get."""

import numpy as np

from .._model._meter_data import MeterData, MeterQuery, MeterValue, SiteBaseline, SiteBaselinePeriod
from .._model._slots import SLOT, Values
from ._baselines import Measurement
from ._loads import Loads, Quality, Source

# From the least doubtful to the most, so that an interval can take the highest of its slots'.
_BY_DOUBT = (Quality.MEASURED, Quality.ESTIMATED, Quality.REVISED, Quality.MISSING, Quality.SUSPECT)
_DOUBT = np.array([_BY_DOUBT.index(quality) for quality in Quality])


def meter_data(query: MeterQuery, loads: Loads, unrevised: Loads | None) -> MeterData:
    """Sum the only site of `loads` into the query's intervals."""
    size = query.minutes // 5

    def sums(kwh: Values, wanted: Values | None = None) -> list[float | None]:
        totals = kwh.reshape(-1, size).sum(axis=1).round(6)
        if wanted is not None:
            totals[~wanted.reshape(-1, size).any(axis=1)] = np.nan
        return [None if total != total else total for total in totals.tolist()]

    kwh, suspect = loads.kwh[0], loads.quality[0] == Quality.SUSPECT
    columns = zip(
        sums(kwh),
        _DOUBT[loads.quality[0]].reshape(-1, size).max(axis=1).tolist(),
        loads.source[0].reshape(-1, size).max(axis=1).tolist(),
        sums(np.where(suspect, loads.suspect_kwh[0], kwh), suspect.astype(float)),
        sums((unrevised or loads).kwh[0], loads.revised[0].astype(float)),
        strict=True,
    )
    values = (
        MeterValue.model_validate(
            {
                "start": query.start + n * size * SLOT,
                "kwh": usable,
                "quality": _BY_DOUBT[doubt].name.lower(),
                "source": Source(source).name.lower() if source else None,
                "suspect_kwh": if_accepted,
                "earlier_kwh": if_rejected,
            }
        )
        for n, (usable, doubt, source, if_accepted, if_rejected) in enumerate(columns)
    )
    return MeterData(site_id=loads.site_ids[0], minutes=query.minutes, values=tuple(values))


def site_baseline(site_id: str, measured: Measurement) -> SiteBaseline:
    """Return a measurement's baseline, with its doubts among the notes."""
    result = measured.result
    periods = (
        SiteBaselinePeriod(
            start=period.start,
            end=period.end,
            baseline_kwh=period.baseline_kwh,
            actual_kwh=period.actual_kwh,
            days_used=dict(zip(period.days_used, period.loads_kwh, strict=True)),
            days_dropped=dict(period.days_dropped),
        )
        for period in result.periods
    )
    return SiteBaseline(
        site_id=site_id,
        method=result.method,
        adjustment_kw=result.adjustment_kw,
        periods=tuple(periods),
        notes=(*result.notes, *(doubt.text for doubt in measured.doubts if doubt.kind != "missing-data")),
    )
