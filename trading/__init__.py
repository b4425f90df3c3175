"""An aggregator's trading system on a `Vtn`: portfolio, markets, dispatch, monitoring and statements."""

from ._access import Caller, Forbidden, Invalid
from ._metering import BaselineQuery, MeterQuery
from ._records import (
    Contract,
    Customer,
    NewContract,
    NewResource,
    NewUser,
    Registration,
    Resource,
    Site,
    UserChange,
)
from ._settings import Settings
from ._trades import (
    Assignment,
    Auction,
    Bid,
    BidOffer,
    CurveStep,
    ForwardProgram,
    NewAuction,
    NewBid,
    NewForwardProgram,
    NewOrder,
    Order,
    Performance,
    Statement,
)
from ._trading import Trading
from ._upstream import UpstreamVen
from ._wholesale._records import (
    NewWholesaleBid,
    NewWholesaleDay,
    WholesaleBid,
    WholesaleDay,
    WholesaleInterval,
    WholesaleRebid,
    WholesaleStep,
    WholesaleSystem,
)

__all__ = [
    "Assignment",
    "Auction",
    "BaselineQuery",
    "Bid",
    "BidOffer",
    "Caller",
    "Contract",
    "CurveStep",
    "Customer",
    "Forbidden",
    "ForwardProgram",
    "Invalid",
    "MeterQuery",
    "NewAuction",
    "NewBid",
    "NewContract",
    "NewForwardProgram",
    "NewOrder",
    "NewResource",
    "NewUser",
    "NewWholesaleBid",
    "NewWholesaleDay",
    "Order",
    "Performance",
    "Registration",
    "Resource",
    "Settings",
    "Site",
    "Statement",
    "Trading",
    "UpstreamVen",
    "UserChange",
    "WholesaleBid",
    "WholesaleDay",
    "WholesaleInterval",
    "WholesaleRebid",
    "WholesaleStep",
    "WholesaleSystem",
]
