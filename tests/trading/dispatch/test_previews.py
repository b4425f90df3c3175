"""A preview shows what placing or changing the order then does."""

from decimal import Decimal

from aggregator import MINUTE, OPERATOR, Aggregator, at

from negawatt.trading import NewOrder, OrderChange


def shown(preview):
    return {site.site_id: (site.role, site.most_kw, site.kwh, site.payment) for site in preview.sites}


async def test_the_previews_of_an_order_and_of_its_change(sqlite):
    async with Aggregator(sqlite, monitoring={"call_below": 0}) as firm:
        orders, terms = firm.trading.orders, {"live": False, "registered": True, "direct_control": True}
        await firm.add_site("a", 100, share="0.5", **terms)
        await firm.add_site("b", 100, share="0.8", **terms)
        await firm.add_site("c", 100, share="0.8", **terms)
        await firm.add_site("spare", 50, role="reserve", **terms)
        new = NewOrder(kind="emergency", resource_id="pool", start=at(13), end=at(15), kw=360, price=10)

        preview = await orders.preview(OPERATOR, new)
        assert shown(preview) == {
            "a": ("primary", 100, 200, 1000),
            "b": ("primary", 100, 200, 1600),
            "c": ("primary", 100, 200, 1600),
            "spare": ("reserve", 50, 100, 1000),
        }
        assert (preview.value, preview.cost, preview.unassigned_kw) == (Decimal(7000), Decimal(5200), 10)
        order = await orders.place(OPERATOR, new)
        assert order == preview.order

        await firm.clock.settle()
        await firm.restart(at(14) - MINUTE - firm.clock.now())
        orders = firm.trading.orders
        standing = await orders.preview_change(OPERATOR, order.id, OrderChange())
        assert (standing.kwh, standing.cost, len(standing.sites)) == (350, 2600, 4)
        changed = await orders.preview_change(OPERATOR, order.id, OrderChange(kw=150))
        assert (changed.kwh, changed.cost, changed.sites_left_out) == (150, 1050, 1)
        await orders.change(OPERATOR, order.id, OrderChange(kw=150))
        assert shown(await orders.preview_change(OPERATOR, order.id, OrderChange())) == shown(changed)
