"""Scaling a test bed's bids up to a nation (section 3.2 of the paper)."""

from typing import TypeVar

import numpy as np

from .._solver import Floats
from ._bids import BidKind
from ._case import Case, offered_mw
from ._fields import series

_Mw = TypeVar("_Mw", float, Floats)


def bid_scales(case: Case) -> dict[str, Floats]:
    """How many MW in the market each MW of a bid stands for, period by period."""
    scales = {name: np.ones(case.time_periods) for name in case.demand_side_bids}
    if case.scaling is None:
        return scales
    buyers = _offers(case, BidKind.ND)
    total = sum(buyers.values(), np.zeros(case.time_periods))
    band = case.scaling.price_responsive_share * delivered(case, series(case.demand, case.time_periods))
    for name in buyers:
        scales[name] = np.divide(band, total, out=np.ones_like(total), where=(total > 0) & (band > 0))
    for target_mw, sellers in (
        (case.scaling.reduction_target_mw, _offers(case, BidKind.NDDR, BidKind.DDR)),
        (case.scaling.generation_target_mw, _offers(case, BidKind.NDG, BidKind.DG)),
    ):
        capacity_mw = sum(offer.max() for offer in sellers.values())
        if target_mw is not None and capacity_mw > 0:
            scales.update({name: np.full(case.time_periods, target_mw / capacity_mw) for name in sellers})
    return scales


def delivered(case: Case, forecast_mw: _Mw) -> _Mw:
    """A forecast at the generators, less transmission losses."""
    return forecast_mw / (1 + case.scaling.loss_rate) if case.scaling else forecast_mw


def base_share(case: Case) -> Floats:
    """The part of the forecast that buys at any price: the ND bids fill a band centred on the forecast."""
    if case.scaling is None:
        return np.ones(case.time_periods)
    total = sum(_offers(case, BidKind.ND).values(), np.zeros(case.time_periods))
    return np.where(total > 0, 1 - case.scaling.price_responsive_share / 2, 1.0)


def _offers(case: Case, *kinds: BidKind) -> dict[str, Floats]:
    return {
        name: offered_mw(bid.steps, case.time_periods)
        for name, bid in case.demand_side_bids.items()
        if bid.kind in kinds
    }
