"""The checks during an order: dark sites, stored figures, and opt-outs that keep coming."""

import pytest
from aggregator import HOUR, MINUTE, OPERATOR, at, series

from negawatt.schemas import Unit
from negawatt.trading._dispatch import _shortfall
from negawatt.ven import Ven
from negawatt.vtn import NotFound


async def alarms(firm, action):
    log = await firm.trading.accounts.audit_log(OPERATOR)
    return [(entry.at, entry.detail) for entry in reversed(log.items) if entry.action == action]


async def test_a_site_that_goes_dark_raises_one_alarm_and_is_covered_until_it_is_back(firm):
    mute, _ = await firm.add_site("mute"), await firm.add_site("good")
    spare = await firm.add_site("spare", role="reserve")
    await firm.register(200)
    order = await firm.order(hours=2)
    await firm.clock.advance_to(at(14, 22))
    mute.silent = True
    await firm.clock.advance_to(at(14, 35))
    assert await alarms(firm, "order.dark") == spare.told == []

    await firm.clock.advance_to(at(14, 52))
    assert await alarms(firm, "order.dark") == [(at(14, 36), {"order_id": order.id, "sites_dark": ["mute"]})]
    assert [kw for _, kw in spare.told] == [100]
    _, check = await firm.call("GET", f"/orders/{order.id}/check")
    assert (check["dark_sites"], check["failing_sites"]) == (["mute"], ["mute"])
    assert check["sites"] == {"accepted": 3}

    mute.silent = False
    await firm.clock.advance_to(at(15, 2))
    assert (await firm.trading.orders.latest_check(OPERATOR, order.id)).dark_sites == ()
    assert len(await alarms(firm, "order.dark")) == 1


@pytest.mark.parametrize("unit", [Unit.KWH, Unit.KW])
async def test_an_hourly_meter_is_dark_only_once_its_reading_is_overdue(firm, unit):
    await firm.add_site("slow", live=False)
    await firm.register(100)
    ven = Ven(firm.vtn.url, name="slow", ven_id="slow", insecure_http=True, clock=firm.clock)
    ven.offer("meter", unit=unit, every=HOUR)
    async with ven:
        await firm.clock.settle()
        await firm.order(hours=3)
        for hour in (12, 13, 14):
            await firm.clock.advance_to(max(at(hour), firm.clock.now()))
            ven.record("meter", [(at(hour - (unit == Unit.KWH)), 400)])
        await firm.clock.advance_to(at(16))
        assert await alarms(firm, "order.dark") == []
        await firm.clock.advance(2 * MINUTE)
        assert len(await alarms(firm, "order.dark")) == 1


async def test_no_site_is_dark_while_its_readings_wait_to_be_taken_in(firm, monkeypatch):
    async def lag(context):
        return HOUR

    monkeypatch.setattr(_shortfall, "intake_lag", lag)
    (await firm.add_site("a")).silent = True
    await firm.register(100)
    await firm.order()
    await firm.clock.advance_to(at(14, 22))
    assert await alarms(firm, "order.dark") == []
    monkeypatch.undo()
    await firm.clock.advance_to(at(14, 27))
    assert len(await alarms(firm, "order.dark")) == 1


async def test_a_site_with_readings_but_no_baseline_is_not_dark(firm):
    await firm.add_site("new", history=series(at(0) - 200 * 24 * HOUR, [500] * 24))
    await firm.register(100)
    await firm.order()
    await firm.clock.advance_to(at(14, 32))
    assert await alarms(firm, "order.dark") == []


@pytest.mark.parametrize("most_baselines", [200, 0], ids=["in the check", "in a job of their own"])
async def test_a_check_stores_its_figures_and_redoes_outdated_baselines(firm, monkeypatch, most_baselines):
    monkeypatch.setattr(_shortfall, "_BASELINES_IN_A_CHECK", most_baselines)
    await firm.add_site("a")
    await firm.register(100)
    order, orders = await firm.order(), firm.trading.orders
    with pytest.raises(NotFound, match="not been checked"):
        await orders.latest_check(OPERATOR, order.id)
    await firm.clock.advance_to(at(14, 32))
    stored = await orders.latest_check(OPERATOR, order.id)
    assert stored.checked_at == at(14, 31)
    assert stored.total == (await orders.performance(OPERATOR, order.id)).total
    assert stored.total.overall.reduction_kwh == pytest.approx(50, abs=1e-3)

    await firm.trading.metering.import_history(OPERATOR, "a", series(at(0) - 10 * 24 * HOUR, [520] * 240))
    live = (await orders.performance(OPERATOR, order.id)).total
    assert live.overall.reduction_kwh == pytest.approx(60, abs=1e-3)
    await firm.clock.advance_to(at(15, 2))
    final = (await orders.latest_check(OPERATOR, order.id)).total.overall
    assert (final.complete, final.reduction_kwh) == (True, pytest.approx(120, abs=1e-3))


async def test_reserves_are_called_though_every_check_is_overtaken_by_another_opt_out(firm, monkeypatch):
    plants = [await firm.add_site(f"s{n}") for n in range(5)]
    await firm.add_site("spare", 500, role="reserve")
    await firm.register(500)
    order = await firm.order()
    await firm.clock.advance_to(at(13))
    available, staying, reserves_seen = firm.vtn.available, plants[1:], []

    async def opt_out_in_mid_check(*args, **options):
        reserves_seen.append(sum(each.role == "reserve" for each in await firm.parts(order)))
        if staying:
            plant = staying.pop()
            plant.ven.opt_out(plant.events[0].event_id)
            while sum(each.status == "opted-out" for each in await firm.parts(order)) < 5 - len(staying):
                pass
        return await available(*args, **options)

    monkeypatch.setattr(firm.vtn, "available", opt_out_in_mid_check)
    plants[0].ven.opt_out(plants[0].events[0].event_id)
    await firm.clock.settle()
    assert reserves_seen == [0, 1, 2, 3, 4]
    assert (await firm.parts(order))[-1].blocks[0].kw == 500


async def test_the_metrics_show_dispatch_and_the_work_that_waits(firm):
    await firm.add_site("a")
    await firm.register(100)
    await firm.order()
    await firm.clock.settle()
    sample = firm.node.api.metrics.get_sample_value
    assert sample("negawatt_trading_dispatch_seconds_count") == 1
    assert sample("negawatt_trading_held_drafts") == sample("negawatt_trading_intake_lag_seconds") == 0
    assert sample("negawatt_trading_oldest_due_job_seconds", {"queue": "checks"}) == 0
