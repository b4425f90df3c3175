"""What an offer to an auction earns for being available, whether or not it is taken."""

from collections import defaultdict
from collections.abc import Callable
from datetime import datetime
from decimal import Decimal

import sqlalchemy as sa

from ... import market
from .._model._rulebook import Rulebook
from .._model._trades import Bid, Order, Performance
from .._settlement._lines import StatementDraft, exact, market_contracts, settled_kwh
from .._store import _tables as db
from .._store._queries import contracts_on

_ZERO = Decimal(0)


def prepare_availability_lines(
    connection: sa.Connection, rulebook: Rulebook, order: Order
) -> Callable[[StatementDraft, Performance], None]:
    """Read the offers behind an order, and return a pure function that adds their lines to a draft.

    A site's period earns for availability once: in the first auction to clear with an offer for it.
    """
    auction = db.auctions.get(connection, order.reference or "")
    columns = db.auctions.c
    rivals = db.auctions.find(
        connection, columns.status == "cleared", columns.start < order.end, columns.end > order.start
    )
    rivals.sort(key=lambda each: each.gate_closure)
    bids: dict[tuple[str, datetime], list[Bid]] = defaultdict(list)
    for rival in rivals:
        for bid in db.bids.find(connection, db.bids.c.auction_id == rival.id):
            for start in {offer.start for offer in bid.offers}:
                bids[bid.site_id, start].append(bid)
    markets = {each.id: each.market for each in rivals}
    contracts = contracts_on(connection, {site_id for site_id, _ in bids}, rulebook.day(order.start))

    def add_lines(draft: StatementDraft, measured: Performance) -> None:
        outcomes = {
            (site.site_id, period.start): period for site in measured.sites for period in site.periods
        }

        for (site_id, start), entered in sorted(bids.items()):
            contract = contracts.get(site_id)
            if (
                entered[0].auction_id != auction.id
                or contract is None
                or contract.resource_id != order.resource_id
            ):
                continue
            figures = outcomes.get((site_id, start))
            for n, offer in enumerate(offer for offer in entered[0].offers if offer.start == start):
                delivery = market.Delivery(
                    start=start,
                    ordered_kwh=exact(figures.requested_kwh) if figures else _ZERO,
                    reductions_kwh={contract.id: settled_kwh(figures) if figures else _ZERO},
                    price=_ZERO,
                    offered_kwh=exact(offer.kw * offer.hours),
                    bid_price=offer.price or _ZERO,
                    hour_ahead=len({markets[bid.auction_id] for bid in entered}) == 2,
                )
                for line in market.settle_event(
                    draft.rules, [delivery], contracts=market_contracts([contract])
                ).lines:
                    if line.kind == "availability":
                        draft.add(line, {contract.id: contract}, f"{contract.id}/{n}")

    return add_lines
