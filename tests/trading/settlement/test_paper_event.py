"""Table 7 of Ko and others (2020): KPX's order of 20 July 2017, 14:00-17:00, through three real VENs."""

from decimal import ROUND_HALF_UP, Decimal

import pytest
from aggregator import HOUR, OPERATOR, Aggregator, at, series

# Capacity, then by hour: the baseline, the load, and the published reduction and delivery rate.
TABLE_7 = {
    "factory": (10_000, (18059, 17303, 17545), (8378, 7980, 7958), (9681, 9323, 9587), (97, 93, 96)),
    "government": (1_000, (1944, 1904, 1882), (669, 634, 470), (1275, 1270, 1412), (128, 127, 141)),
    "store": (120, (356, 349, 302), (158, 121, 113), (198, 227, 189), (165, 189, 158)),
}
# The paper prints no reference days. These give its baselines by Max(4/5), the lowest day being dropped.
DAYS = {13: 1.02, 14: 0.98, 15: 0.3, 16: 0.3, 17: 0.85, 18: 1.01, 19: 0.99}


def percent(rate):
    return int((Decimal(str(rate)) * 100).quantize(Decimal(1), ROUND_HALF_UP))


async def test_table_7_comes_out_of_real_vens(sqlite):
    async with Aggregator(sqlite, start=at(12, 55), close_month_after="PT0S") as firm:
        for name, (kw, baselines, loads, *_) in TABLE_7.items():
            plant = await firm.add_site(name, kw, history=series(at(0) - 9000 * HOUR, [1]))
            plant.fixed_kw = dict(zip((14, 15, 16), loads, strict=True))
            plant.ven.record(
                "meter",
                [
                    (at(14 + hour, minute, at(0).replace(day=day)), baseline * factor / 12)
                    for day, factor in DAYS.items()
                    for hour, baseline in enumerate(baselines)
                    for minute in range(0, 60, 5)
                ],
            )
        await firm.register(11_120)
        order = await firm.order(at(14), hours=3)
        await firm.clock.advance_to(at(17, 5))

        measured = await firm.trading.orders.performance(OPERATOR, order.id)
        for site in measured.sites:
            kw, baselines, loads, reductions, rates = TABLE_7[site.site_id]
            assert firm.plants[site.site_id].told == [(at(14), kw), (at(17), 0)]
            assert [hour.baseline_kwh for hour in site.periods] == pytest.approx(baselines, abs=0.01)
            assert [hour.load_kwh for hour in site.periods] == pytest.approx(loads, abs=0.01)
            if site.site_id == "store":  # the paper's 227 and 189% are from unrounded data: 349 - 121 is 228
                reductions, rates = (198, 228, 189), (165, 190, 158)
            assert [round(hour.reduction_kwh) for hour in site.periods] == list(reductions)
            assert [percent(round(hour.delivery_rate, 4)) for hour in site.periods] == list(rates)
        assert len(measured.sites) == 3
        assert measured.sites[0].overall.delivery_rate == pytest.approx(0.9530, abs=5e-5)  # Table 6

        await firm.stop_plants()
        await firm.clock.advance_to(at(18, 5))
        owed = await firm.owed(order.id)
        assert owed[None] == 100 * (9681 + 9323 + 9587 + 1275 + 1270 + 1412 + 198 + 228 + 189)
        assert owed["factory-co"] == 100 * (9681 + 9323 + 9587)


async def test_the_factory_alone_has_the_papers_month(sqlite):
    async with Aggregator(sqlite, start=at(12, 55), sweep="P30D") as firm:
        kw, baselines, loads, *_ = TABLE_7["factory"]
        day = [0] * 14 + list(baselines) + [0] * 7
        await firm.add_site("factory", kw, history=series(at(0) - 21 * 24 * HOUR, day * 21), share="0.9")
        await firm.register(kw, end="2017-08-01")
        await firm.order(at(14), hours=3)
        await firm.clock.advance_to(at(13, 5))
        await firm.stop_plants()
        await firm.trading.metering.import_history(OPERATOR, "factory", series(at(14), loads))
        await firm.clock.advance(15 * 24 * HOUR)

        customer, resource = await firm.trading.statements.search(OPERATOR, subject="2017-07")
        assert [line.amount for line in resource.lines] == [53_959_500, -733_547]
        assert resource.lines[1].inputs["shortfall_kwh"] == "509"
        assert customer.total == 47_903_358  # 90%
        balance = (await firm.trading.statements.balances(OPERATOR, "2017-07"))[0]
        assert balance.total == balance.unpaid == 53_225_953 + 100 * (9681 + 9323 + 9587)
