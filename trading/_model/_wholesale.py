"""The wholesale market's records. Each is stored as its JSON, so fields may only be added.

What participants see is in kW and per kWh, like the rest of trading. Only the operator's case, and the
solver's results beside it, are in MW and per MWh.
"""

from datetime import datetime, timedelta
from decimal import Decimal
from typing import Annotated, Any, Literal

from pydantic import Field

from ...market.wholesale import BidKind, DayAhead, Dispatch
from ._fields import Model, Moment, Price, SlotBoundary

DayStatus = Literal["open", "clearing", "cleared", "settled", "cancelled"]

_Kw = Annotated[float, Field(ge=0, le=1e8)]
_Hours = Annotated[float, Field(ge=0, le=25)]
_SignedPrice = Annotated[Decimal, Field(ge=-(10**9), le=10**9, decimal_places=6)]


class NewWholesaleDay(Model):
    """A market day to be opened."""

    case: dict[str, Any]
    """The system's demand and generators, as `negawatt market` reads them from a file."""
    start: SlotBoundary | None = None
    """That of the first period; by default midnight."""
    gate_closure: Moment | None = None
    """When bidding ends and the day-ahead market clears; by default, as the settings say."""


class SolveProgress(Model):
    """Where a day-ahead search stands: the best cost found, its lower bound, and the gap between."""

    best: float | None
    bound: float | None
    gap: float | None


class WholesaleDay(Model):
    """One day of the two-settlement market."""

    id: str
    """The local date, as 2027-01-05."""
    start: Moment
    end: Moment
    gate_closure: Moment
    period_minutes: int
    interval_minutes: int
    price_floor: Decimal
    price_cap: Decimal
    status: DayStatus = "open"
    progress: SolveProgress | None = None
    """Where the day-ahead search stands, while it runs. For operators."""
    problem: str | None = None
    """Why the day has not cleared, or was cancelled."""
    gap: float | None = None
    """How far the commitment's cost may be from the optimum, as a fraction."""
    prices: tuple[Decimal, ...] = ()
    """The day-ahead price of each period."""
    reserve_prices: tuple[Decimal, ...] = ()
    currency: str | None = None
    smallest_unit: Decimal | None = None
    """With `currency`, as the settings had them when the day was opened."""
    rulebook_id: str | None = None
    """Names the frozen rules of the spot program, by which its baselines are worked out."""

    @property
    def period(self) -> timedelta:
        """The length of a day-ahead period."""
        return timedelta(minutes=self.period_minutes)

    @property
    def interval(self) -> timedelta:
        """The length of a real-time interval."""
        return timedelta(minutes=self.interval_minutes)

    @property
    def periods(self) -> int:
        """The number of day-ahead periods."""
        return (self.end - self.start) // self.period

    @property
    def intervals(self) -> int:
        """The number of real-time intervals."""
        return (self.end - self.start) // self.interval

    def period_of(self, interval: int) -> int:
        """Return the number of the period that holds an interval. Both count from 0."""
        return interval * self.interval_minutes // self.period_minutes

    def minute(self, moment: datetime) -> int:
        """Return the minutes from the day's start to a moment."""
        return (moment - self.start) // timedelta(minutes=1)


class WholesaleSystem(Model):
    """The operator's side of a day, in MW and per MWh. A site's bid is the unit `site:ID`."""

    id: str
    case: dict[str, Any]
    day_ahead: DayAhead | None = None


class WholesaleStep(Model):
    """A block of power and its price per kWh. Each is one figure, or one for each period."""

    kw: _Kw | tuple[_Kw, ...]
    price: _SignedPrice | tuple[_SignedPrice, ...]


class NewWholesaleBid(Model):
    """A site's bid to a market day: its kind, its steps and its operating limits."""

    kind: BidKind
    steps: Annotated[tuple[WholesaleStep, ...], Field(min_length=1, max_length=20)]
    reserve_kw: _Kw = 0
    reserve_price: Price = Decimal(0)
    regulation_kw: _Kw = 0
    regulation_price: Price = Decimal(0)
    ramp_kw_per_hour: _Kw | None = None
    minimum_kw: _Kw = 0
    min_run_hours: _Hours = 0
    max_run_hours: _Hours | None = None
    min_rest_hours: _Hours = 0


class WholesaleRebid(Model):
    """Steps that replace a DDR or DG bid's in the real-time market. Of two that overlap, the later holds."""

    start: SlotBoundary
    end: SlotBoundary
    steps: Annotated[tuple[WholesaleStep, ...], Field(max_length=20)]
    """With none, the site is not available."""


class WholesaleBid(Model):
    """A site's bid to a market day, and its day-ahead result."""

    id: str
    day_id: str
    site_id: str
    customer_id: str
    contract_id: str
    revision: int
    submitted_at: Moment
    offer: NewWholesaleBid
    rebids: tuple[WholesaleRebid, ...] = ()
    status: Literal["open", "cleared", "void"] = "open"
    """Void if the site had left its contract by gate closure."""
    scheduled_kw: tuple[float, ...] = ()
    """What it sold, or for ND bought, in each day-ahead period."""
    reserved_kw: tuple[float, ...] = ()
    called_from: Moment | None = None
    """With `called_until`, the span in which either market has asked the site to deliver."""
    called_until: Moment | None = None


class WholesaleInterval(Model):
    """One real-time interval. A participant sees only its own sites."""

    id: str
    day_id: str
    start: Moment
    end: Moment
    price: Decimal
    regulation_price: Decimal
    targets_kw: dict[str, float]
    """By site, for DDR and DG bids."""
    regulation_kw: dict[str, float]
    dispatch: Dispatch | None
    """The whole system's result, in MW and per MWh. For operators."""
