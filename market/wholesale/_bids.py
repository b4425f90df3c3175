"""The five kinds of demand-side bid, and what each may do and earn."""

from dataclasses import dataclass
from enum import StrEnum
from typing import Self

from pydantic import Field, model_validator

from ._fields import Amount, Amounts, Part, Price, Prices


@dataclass(frozen=True, slots=True, kw_only=True)
class Rights:
    """One column of Table 4 in Park and others (2014). Every kind may set the day-ahead price."""

    dispatchable: bool
    """Gets five-minute targets, may set the real-time price and rebid, earns capacity and regulation."""
    settles_deviation: bool
    """Its difference from the day-ahead quantity is settled at the real-time price."""
    sells_reserve: bool


class BidKind(StrEnum):
    """What a demand-side bid buys or sells."""

    ND = "ND"
    """Normal demand: buys energy."""
    NDDR = "NDDR"
    """Non-dispatchable demand reduction."""
    DDR = "DDR"
    """Dispatchable demand reduction."""
    NDG = "NDG"
    """Non-dispatchable demand-side generation."""
    DG = "DG"
    """Dispatchable demand-side generation."""

    @property
    def rights(self) -> Rights:
        """What a bid of this kind may do in the markets."""
        return _RIGHTS[self]

    @property
    def sign(self) -> int:
        """1 for the kinds that add to supply, -1 for the one that buys."""
        return -1 if self is BidKind.ND else 1


_RIGHTS = {
    BidKind.ND: Rights(dispatchable=False, settles_deviation=True, sells_reserve=False),
    BidKind.NDDR: Rights(dispatchable=False, settles_deviation=False, sells_reserve=True),
    BidKind.DDR: Rights(dispatchable=True, settles_deviation=True, sells_reserve=True),
    BidKind.NDG: Rights(dispatchable=False, settles_deviation=False, sells_reserve=False),
    BidKind.DG: Rights(dispatchable=True, settles_deviation=True, sells_reserve=True),
}


class Step(Part):
    """A block of power and its price per MWh. Each is one figure, or one for each day-ahead period."""

    mw: Amounts
    price: Prices


class Bid(Part):
    """A demand-side resource's bid for one day. Times are in hours, and the ramp in MW an hour."""

    kind: BidKind
    steps: tuple[Step, ...] = Field(min_length=1)
    reserve_maximum: Amount = 0.0
    reserve_price: Price = Field(default=0.0, ge=0)
    regulation_maximum: Amount = 0.0
    regulation_price: Price = Field(default=0.0, ge=0)
    ramp_limit: Amount | None = None
    power_output_minimum: Amount = 0.0
    time_up_minimum: Amount = 0.0
    time_up_maximum: Amount | None = None
    time_down_minimum: Amount = 0.0

    @property
    def needs_commitment(self) -> bool:
        """Whether the day-ahead market must decide when it is on."""
        return bool(
            self.power_output_minimum
            or self.time_up_minimum
            or self.time_down_minimum
            or self.time_up_maximum is not None
        )

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.reserve_maximum and not self.kind.rights.sells_reserve:
            raise ValueError(f"reserve_maximum: {self.kind} bids may not sell reserve (NDDR, DDR and DG may)")
        if self.regulation_maximum and not self.kind.rights.dispatchable:
            raise ValueError(f"regulation_maximum: {self.kind} bids may not sell regulation (DDR and DG may)")
        if self.time_up_maximum is not None and self.time_up_maximum < self.time_up_minimum:
            raise ValueError(f"time_up_maximum: is below time_up_minimum, {self.time_up_minimum:g}")
        if self.time_up_minimum and not self.power_output_minimum:
            raise ValueError("time_up_minimum: needs a power_output_minimum, or the bid could idle at 0 MW")
        return self
