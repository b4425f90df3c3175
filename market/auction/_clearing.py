"""One period of the spot market. Quantities are counted in whole watts, so sums are exact in any order."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal


@dataclass(frozen=True, slots=True, kw_only=True)
class Offer:
    """An offer to reduce load by up to `kw`, for at least `price` per kWh. Any part of it may be taken."""

    id: str
    kw: float
    price: Decimal

    def __post_init__(self) -> None:
        _check(f"offer {self.id!r}", self.kw, self.price)


@dataclass(frozen=True, slots=True, kw_only=True)
class Step:
    """The buyer pays at most `price` per kWh until it has bought `up_to_kw` in all."""

    up_to_kw: float
    price: Decimal

    def __post_init__(self) -> None:
        _check("a step of the purchase curve", self.up_to_kw, self.price)


@dataclass(frozen=True, slots=True, kw_only=True)
class Clearing:
    """`price` is None when nothing was bought. `awards_kw` has every offer's ID, with 0 for a rejection."""

    price: Decimal | None
    cleared_kw: float
    awards_kw: Mapping[str, float]


def purchase_curve(
    shape: Iterable[tuple[float, Decimal]], *, reference_kw: float, offered_kw: float, cap: float = 1.5
) -> tuple[Step, ...]:
    """Scale `shape`, pairs of a share of the reference quantity and a price, to kW.

    The reference quantity is held to `cap` times what is on offer, so a thin market still has competition.
    """
    quantity_kw = min(reference_kw, cap * offered_kw)
    return tuple(Step(up_to_kw=round(share * quantity_kw, 3), price=price) for share, price in shape)


def clear(offers: Iterable[Offer], curve: Sequence[Step]) -> Clearing:
    """Take offers from the cheapest up while the curve pays their price; the last one taken sets the price.

    Offers tied at the margin share what is left in proportion to their size. Watts left over from rounding
    go to the largest remainders, and then by ID, so the order of arrival never matters.
    Raises ValueError for two offers with one ID, a curve out of order, or a quantity or price that is not
    finite.
    """
    for before, after in itertools.pairwise(curve):
        if after.up_to_kw < before.up_to_kw or after.price > before.price:
            raise ValueError(
                f"the purchase curve goes from {before.up_to_kw} kW at {before.price} to {after.up_to_kw} kW "
                f"at {after.price}; list its steps by rising quantity and falling price"
            )
    ranked = sorted(offers, key=lambda offer: (offer.price, offer.id))
    awards: dict[str, int] = {}
    for offer in ranked:
        if offer.id in awards:
            raise ValueError(f"two offers have the ID {offer.id!r}; give each its own")
        awards[offer.id] = 0

    bought, marginal = 0, None
    for price, tied in itertools.groupby(ranked, key=lambda offer: offer.price):
        wanted = max((_watts(step.up_to_kw) for step in curve if step.price >= price), default=0)
        if wanted <= bought:
            break
        sizes = {offer.id: _watts(offer.kw) for offer in tied}
        taken = min(wanted - bought, sum(sizes.values()))
        if taken:
            awards.update(_pro_rata(taken, sizes))
            bought, marginal = bought + taken, price
    return Clearing(
        price=marginal, cleared_kw=bought / 1000, awards_kw={key: w / 1000 for key, w in awards.items()}
    )


def _pro_rata(amount: int, sizes: Mapping[str, int]) -> dict[str, int]:
    total = sum(sizes.values())
    shares = {key: amount * size // total for key, size in sizes.items()}
    by_remainder = sorted(sizes, key=lambda key: (-(amount * sizes[key] % total), key))
    for key in by_remainder[: amount - sum(shares.values())]:
        shares[key] += 1
    return shares


def _watts(kw: float) -> int:
    return round(kw * 1000)


def _check(what: str, kw: float, price: Decimal) -> None:
    if not math.isfinite(kw) or kw < 0:
        raise ValueError(f"{what} has {kw} kW; give a finite quantity of 0 or more")
    if not price.is_finite():
        raise ValueError(f"{what} has the price {price}; give a finite one")
