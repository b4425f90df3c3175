"""The records of buying, dispatching and paying. Each is stored as its JSON, so fields may only be added.

auction ── bids ────────────┐
forward program ── pledges ─┼─> order ── assignments ──> OpenADR events
buyer's order, emergency ───┘     └──> statements ── payments
"""

from datetime import datetime, timedelta
from decimal import Decimal
from typing import Annotated, Any, Literal

from pydantic import Field, model_validator

from ._fields import Extended, Id, Kw, Model, Moment, Price, SlotBoundary, Text

OrderKind = Literal["emergency", "reliability", "forward", "spot", "nominated"]
PickedSites = Annotated[tuple[Id, ...], Field(min_length=1, max_length=100_000)]


class Block(Model):
    """A reduction of `kw` from `start` to `end`, and the price per kWh where there is one."""

    start: Moment
    end: Moment
    kw: float
    price: Decimal | None = None

    @property
    def hours(self) -> float:
        """Its length in hours."""
        return (self.end - self.start).total_seconds() / 3600


class CurveStep(Model):
    """A step of a purchase curve: what the buyer pays per kWh, up to some quantity."""

    up_to: Annotated[float, Field(gt=0, le=10)]
    """Where the step ends, as a share of the reference quantity."""
    price: Price


class NewAuction(Extended):
    """An auction to be opened."""

    _added_fields = ("program_id",)
    market: Literal["day-ahead", "hour-ahead"]
    start: SlotBoundary
    end: SlotBoundary
    reference_kw: Kw
    """What the buyer wants in each period."""
    gate_closure: Moment | None = None
    """When bidding ends and the auction clears; by default, as the program says."""
    curve: Annotated[tuple[CurveStep, ...], Field(min_length=1, max_length=20)] | None = None
    program_id: Id | None = None
    """A spot program; by default, `spot`."""


class CurvePoint(Model):
    """A point of a cleared period's purchase or supply curve."""

    up_to_kw: float
    price: Decimal


class PeriodResult(Model):
    """How one period of an auction cleared."""

    start: Moment
    end: Moment
    price: Decimal | None
    cleared_kw: float
    """A participant sees what its own sites sold."""
    purchase_curve: tuple[CurvePoint, ...]
    supply_curve: tuple[CurvePoint, ...]
    """Both curves are empty for a participant, as they show what others bid."""


class Auction(Model):
    """A day-ahead or hour-ahead auction for reductions."""

    id: str
    market: Literal["day-ahead", "hour-ahead"]
    start: Moment
    end: Moment
    reference_kw: float
    gate_closure: Moment
    curve: tuple[CurveStep, ...]
    status: Literal["open", "cleared", "cancelled"] = "open"
    results: tuple[PeriodResult, ...] = ()
    program_id: str = "spot"
    period_minutes: int = 30
    rulebook_id: str | None = None
    """Names the frozen rules that it keeps. The first release stored none."""

    @property
    def period(self) -> timedelta:
        """The length of the periods for which offers are made."""
        return timedelta(minutes=self.period_minutes)

    @property
    def period_starts(self) -> list[datetime]:
        """The start of each period."""
        return [self.start + n * self.period for n in range((self.end - self.start) // self.period)]


class BidOffer(Model):
    """A reduction that a site offers, at a price per kWh."""

    kw: Kw
    price: Price
    start: Moment | None = None
    """The period on offer; leave it out to offer every period of the auction."""


class NewBid(Model):
    """A site's offers to an auction."""

    offers: Annotated[tuple[BidOffer, ...], Field(min_length=1, max_length=480)]
    """Several offers for one period add up, as steps of the site's supply curve."""


class Bid(Model):
    """A site's offers to an auction, and what it won."""

    id: str
    auction_id: str
    site_id: str
    customer_id: str
    revision: int
    submitted_at: Moment
    offers: tuple[Block, ...]
    """After clearing, only the offers that took part."""
    awards: tuple[Block, ...] = ()
    """What was bought in each period, at the market price."""
    void_offers: tuple[Block, ...] = ()
    """Offers left out of clearing, as the site had by then been committed elsewhere or changed contract."""


class NewForwardProgram(Extended):
    """A reduction to be bought ahead at a fixed rate."""

    _added_fields = ("program_id",)
    name: Text
    start: SlotBoundary
    end: SlotBoundary
    target_kw: Kw
    rate: Price
    """The fixed payment per kWh reduced."""
    closes_at: Moment
    """When pledges become binding and are dispatched."""
    program_id: Id | None = None
    """The program, of the kind `forward`, whose rules apply; by default, `forward`."""


class ForwardProgram(NewForwardProgram):
    """A reduction that is bought ahead at a fixed rate, and to which sites pledge."""

    id: str
    status: Literal["open", "closed", "cancelled"] = "open"
    pledged_kw: float = 0
    """A participant sees what its own sites have pledged."""
    rulebook_id: str | None = None
    """Names the frozen rules that it keeps. The first release stored none."""


class Pledge(Model):
    """A site's promise of a reduction to a forward program."""

    id: str
    program_id: str
    site_id: str
    customer_id: str
    kw: float


class NewOrder(Extended):
    """An order to be placed."""

    _added_fields = ("program_id", "site_ids", "test")
    kind: Literal["reliability", "emergency"] = "reliability"
    resource_id: Id
    start: SlotBoundary | None = None
    """An emergency may leave it out, to start at once."""
    end: SlotBoundary
    kw: Kw | None = None
    """By default the registered or nominated capacity, or in an emergency all under direct control."""
    price: Price | None = None
    """The payment per kWh; by default, as the program says."""
    reference: Text | None = None
    """The system operator's own number for the order."""
    program_id: Id | None = None
    """The program to place it in, whatever `kind` says; by default, the one that has the name of `kind`."""
    site_ids: PickedSites | None = None
    """The only sites to call. By default `kw` is then all that they have."""
    test: bool | None = None
    """Whether it is a test event, which is exempt from the program's limits and bears on no money."""


class OrderChange(Model):
    """New terms for what is left of an order. What is left out stays as it was."""

    end: SlotBoundary | None = None
    """A longer order goes on at its last period's amount and price."""
    kw: Kw | None = None
    site_ids: PickedSites | None = None
    """The only sites to call from now on. By default `kw` is then all that they have."""


class SiteAnswer(Model):
    """The answer to an order of a site that has no VEN."""

    accept: bool
    reason: Text | None = None
    """Why it declines."""


class Order(Model):
    """A reduction that one resource is to deliver."""

    id: str
    kind: OrderKind | Literal["test"]
    resource_id: str
    start: Moment
    end: Moment
    periods: tuple[Block, ...]
    """What is asked in each settlement period. A participant sees the sum of its own sites' assignments."""
    source: Literal["operator", "cim", "upstream", "auction", "forward"]
    reference: str | None = None
    """The auction's or program's ID, or the system operator's own number."""
    revision: int = 0
    """That of the system operator's document or event."""
    created_at: Moment
    status: Literal["dispatched", "cancelled", "settled"] = "dispatched"
    shortfall_kw: float = 0
    """The most by which delivery was last expected to fall short, after calling on reserves."""
    program_id: str = ""
    """By default, the program that has the name of `kind`."""
    rulebook_id: str | None = None
    """Names the frozen rules that it keeps. The first release stored none."""
    site_ids: tuple[str, ...] | None = None
    """The only sites that it may call, if they were picked. A participant does not see them."""

    @model_validator(mode="before")
    @classmethod
    def _default_to_the_kinds_program(cls, fields: Any) -> Any:
        return {"program_id": fields.get("kind")} | fields if isinstance(fields, dict) else fields

    def phase(self, now: datetime) -> str:
        """`upcoming`, `active` or `ended` while the order is dispatched, and else its status."""
        if self.status != "dispatched":
            return self.status
        return "upcoming" if now < self.start else "active" if now < self.end else "ended"


class ActivationReply(Model):
    """What became of a CIM activation, with the XML documents to send back to the system operator."""

    orders: tuple[Order, ...]
    refusal: str | None
    """Why no order was placed."""
    acknowledgement: str
    response: str | None
    """None if the acknowledgement rejects the document."""


class Assignment(Model):
    """What one site is asked in an order. Its `id` is the ID of the OpenADR event that carries it."""

    id: str
    order_id: str
    kind: OrderKind | Literal["test"]
    site_id: str
    customer_id: str
    contract_id: str
    ven_id: str | None
    """None for a site with no VEN, to which no event goes."""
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
    event_blocks: tuple[Block, ...] | None = None
    """What its event asks, where that is more than `blocks`, as it hides another order's event."""

    @property
    def is_standing(self) -> bool:
        """Whether the site may be expected to follow it: it was not declined, and did not fail to go out."""
        return self.status not in ("opted-out", "failed")

    def asks_between(self, start: datetime, end: datetime) -> bool:
        """Say whether it asks for a reduction at any time between `start` and `end`."""
        end = min(end, self.until)
        return any(block.kw and max(block.start, start) < min(block.end, end) for block in self.blocks)

    @property
    def until(self) -> datetime:
        """When it stops asking anything; `start` if it never did."""
        return max(self.start, min(self.end, self.released_at or self.end))


class SitePreview(Model):
    """What one site would be asked in an order."""

    site_id: str
    name: str
    customer_id: str
    role: Literal["primary", "reserve"]
    most_kw: float
    kwh: float
    payment: Decimal | None
    """The customer's share of what that energy earns. None without a price."""


class OrderPreview(Model):
    """What placing an order would do, as things stand. Its sums are for energy that is delivered in full."""

    order: Order
    currency: str
    sites: tuple[SitePreview, ...]
    sites_left_out: int
    """The resource's other sites: unavailable, committed elsewhere, not nominated, or kept in reserve."""
    unassigned_kw: float
    """The most by which the sites fall short of the order in any period."""
    kwh: float
    value: Decimal | None
    """The sites' energy at the order's prices. None without a price."""
    cost: Decimal | None
    """The customers' part of `value`."""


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
    paid_elsewhere_kwh: float = 0
    """The part of the reduction for which an overlapping order pays. It still counts as delivered."""


class Progress(Model):
    """Delivery over a whole order, and over each of its periods."""

    overall: Figures
    periods: tuple[Figures, ...]
    slots: tuple[Figures, ...] = ()
    """Every 5 minutes."""


class SiteProgress(Progress):
    """One site's delivery in an order."""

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


class OrderCheck(Model):
    """What the latest of an order's checks found. They run every 5 minutes, and at each opt-out."""

    id: str
    """The order's."""
    checked_at: Moment
    total: Progress
    sites: dict[str, int]
    """How many sites have each status."""
    dark_sites: tuple[str, ...]
    """Those whose readings have stopped."""
    failing_sites: tuple[str, ...]
    """Those that are expected to deliver less than `call_below` of their amount, the dark ones included."""
