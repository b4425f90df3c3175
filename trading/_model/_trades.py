"""The records of buying, dispatching and paying. Each is stored as its JSON, so fields may only be added.

auction ── bids ────────────┐
forward program ── pledges ─┼─> order ── assignments ──> OpenADR events
system operator, emergency ─┘     └──> statements ── payments
"""

from datetime import datetime
from decimal import Decimal
from typing import Annotated, Literal

from pydantic import Field

from ._fields import Id, Kw, Model, Moment, Price, SlotBoundary, Text

OrderKind = Literal["emergency", "reliability", "forward", "spot"]


class Block(Model):
    """A reduction of `kw` from `start` to `end`, and the price per kWh where there is one."""

    start: Moment
    end: Moment
    kw: float
    price: Decimal | None = None

    @property
    def hours(self) -> float:
        return (self.end - self.start).total_seconds() / 3600


class CurveStep(Model):
    up_to: Annotated[float, Field(gt=0, le=10)]
    """Where the step ends, as a share of the reference quantity."""
    price: Price


class NewAuction(Model):
    market: Literal["day-ahead", "hour-ahead"]
    start: SlotBoundary
    end: SlotBoundary
    reference_kw: Kw
    """What the buyer wants in each half hour."""
    gate_closure: Moment | None = None
    """When bidding ends and the auction clears; by default, as the settings say."""
    curve: Annotated[tuple[CurveStep, ...], Field(min_length=1, max_length=20)] | None = None


class CurvePoint(Model):
    up_to_kw: float
    price: Decimal


class PeriodResult(Model):
    start: Moment
    end: Moment
    price: Decimal | None
    cleared_kw: float
    purchase_curve: tuple[CurvePoint, ...]
    supply_curve: tuple[CurvePoint, ...]
    """Both curves are empty for a participant, as they show what others bid."""


class Auction(Model):
    id: str
    market: Literal["day-ahead", "hour-ahead"]
    start: Moment
    end: Moment
    reference_kw: float
    gate_closure: Moment
    curve: tuple[CurveStep, ...]
    status: Literal["open", "cleared", "cancelled"] = "open"
    results: tuple[PeriodResult, ...] = ()


class BidOffer(Model):
    kw: Kw
    price: Price
    start: Moment | None = None
    """The half hour on offer; leave it out to offer every half hour of the auction."""


class NewBid(Model):
    offers: Annotated[tuple[BidOffer, ...], Field(min_length=1, max_length=480)]
    """Several offers for one half hour add up, as steps of the site's supply curve."""


class Bid(Model):
    id: str
    auction_id: str
    site_id: str
    customer_id: str
    revision: int
    submitted_at: Moment
    offers: tuple[Block, ...]
    """After clearing, only the offers that took part."""
    awards: tuple[Block, ...] = ()
    """What was bought in each half hour, at the market price."""
    void_offers: tuple[Block, ...] = ()
    """Offers left out of clearing, as the site had by then been committed elsewhere or changed contract."""


class NewForwardProgram(Model):
    name: Text
    start: SlotBoundary
    end: SlotBoundary
    target_kw: Kw
    rate: Price
    """The fixed payment per kWh reduced."""
    closes_at: Moment
    """When pledges become binding and are dispatched."""


class ForwardProgram(NewForwardProgram):
    id: str
    status: Literal["open", "closed", "cancelled"] = "open"
    pledged_kw: float = 0


class Pledge(Model):
    id: str
    program_id: str
    site_id: str
    customer_id: str
    kw: float


class NewOrder(Model):
    kind: Literal["reliability", "emergency"] = "reliability"
    resource_id: Id
    start: SlotBoundary | None = None
    """An emergency may leave it out, to start at once."""
    end: SlotBoundary
    kw: Kw | None = None
    """By default the registered capacity, or in an emergency all that is under direct control."""
    price: Price | None = None
    """The payment per kWh; by default, as the settings say."""
    reference: Text | None = None
    """The system operator's own number for the order."""


class Order(Model):
    """A reduction that one resource is to deliver."""

    id: str
    kind: OrderKind
    resource_id: str
    start: Moment
    end: Moment
    periods: tuple[Block, ...]
    """What is asked in each settlement period. A participant sees the sum of its own sites' parts."""
    source: Literal["operator", "cim", "upstream", "auction", "forward"]
    reference: str | None = None
    """The auction's or program's ID, or the system operator's own number."""
    revision: int = 0
    """That of the system operator's document or event."""
    created_at: Moment
    status: Literal["dispatched", "cancelled", "settled"] = "dispatched"
    shortfall_kw: float = 0
    """The most by which delivery was last expected to fall short, after calling on reserves."""

    def phase(self, now: datetime) -> str:
        """`upcoming`, `active` or `ended` while the order is dispatched, and else its status."""
        if self.status != "dispatched":
            return self.status
        return "upcoming" if now < self.start else "active" if now < self.end else "ended"


class Assignment(Model):
    """A site's part of an order. Its `id` is the ID of the OpenADR event that carries it."""

    id: str
    order_id: str
    kind: OrderKind
    site_id: str
    customer_id: str
    contract_id: str
    ven_id: str
    role: Literal["primary", "reserve"]
    start: Moment
    end: Moment
    blocks: tuple[Block, ...]
    created_at: Moment
    status: Literal["pending", "sent", "accepted", "opted-out", "failed"] = "pending"
    reason: str | None = None
    """Why the VEN opted out, or why the event could not be sent."""
    accepted_at: Moment | None = None
    opted_out_at: Moment | None = None
    released_at: Moment | None = None
    """When it was withdrawn or replaced. From then on nothing is asked of it."""
    event_cancelled: bool = False

    @property
    def until(self) -> datetime:
        """When it stops asking anything; `start` if it never did."""
        return max(self.start, min(self.end, self.released_at or self.end))


class Figures(Model):
    """Delivery over some time. The measured figures cover the 5-minute slots whose data has arrived."""

    start: Moment
    end: Moment
    requested_kwh: float
    baseline_kwh: float | None
    load_kwh: float | None
    reduction_kwh: float | None
    remaining_kwh: float
    """What is requested and not yet delivered."""
    delivery_rate: float | None
    """The reduction over what was requested in the measured slots; 1 is 100%."""
    complete: bool
    """Whether all data is in. A site's period that stays incomplete is settled as 0."""


class Progress(Model):
    overall: Figures
    periods: tuple[Figures, ...]
    slots: tuple[Figures, ...] = ()
    """Every 5 minutes."""


class SiteProgress(Progress):
    site_id: str
    customer_id: str
    contract_id: str
    role: Literal["primary", "reserve"]
    status: str
    """That of the site's latest assignment, or `released`."""


class Performance(Model):
    """How an order is being, or was, delivered. For a participant, `total` covers only its own sites."""

    id: str
    """The order's."""
    total: Progress
    sites: tuple[SiteProgress, ...]
