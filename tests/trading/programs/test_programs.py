"""Programs as dated records, and the terms that a trade keeps."""

from datetime import date

import holidays
import pytest
from aggregator import HOUR, MINUTE, OPERATOR, SETTINGS, Aggregator, at, series

from negawatt.market import _calendar
from negawatt.trading import Invalid, NewAuction, NewBid, NewProgram, ProgramChange

DAY = 24 * HOUR
# The 13th to the 19th, of which Monday the 17th is low: max-4-5 gives 500 kW, and 5-in-5 gives 480.
HISTORY = series(at(0) - 21 * DAY, [500] * 18 * 24 + [400] * 24 + [500] * 2 * 24)


async def change(firm, id, **terms):
    return await firm.trading.programs.change(OPERATOR, id, ProgramChange(**terms))


async def run_emergency(firm, start=None):
    start = start or at(14)
    order = await firm.order(start, kind="emergency")
    await firm.clock.advance_to(start + HOUR)
    await firm.trading.metering.import_history(OPERATOR, "a", series(start, [400]))
    return order


async def settle_again(firm, order):
    await firm.trading.metering.import_history(OPERATOR, "a", series(at(14) - DAY, [500.001]))
    await firm.trading.metering.import_history(OPERATOR, "a", series(at(14) - DAY, [500]))
    await firm.trading.statements.settle_order(OPERATOR, order.id)
    return (await firm.owed(order.id))["a-co"]


async def add_idle_site(firm):
    await firm.add_site("a", history=HISTORY, direct_control=True)
    await firm.stop_plants()


async def test_an_order_keeps_its_rules_through_new_settings_and_new_versions(database):
    async with Aggregator(database) as firm:
        await add_idle_site(firm)
        order = await run_emergency(firm)
        assert await settle_again(firm, order) == 100 * 2000

        await change(firm, "emergency", effective=date(2017, 1, 1), rules={"energy": {"paid_up_to": "0.5"}})
        firm.settings = SETTINGS | {"emergency": {"price": 2000, "changes": {"baseline": "5-in-5"}}}
        await firm.restart()
        assert await settle_again(firm, order) == 100 * 2000
        _, kept = await firm.call("GET", f"/orders/{order.id}/rules")
        assert (kept["program"]["version"], kept["program"]["baseline"]) == (1, "max-4-5")
        assert "2017-08-15" in kept["holidays"]

        later = await run_emergency(firm, at(16))
        assert await settle_again(firm, later) == 50 * 2000  # the change by the API outlasted the restart
        _, versions = await firm.call("GET", "/market-programs/emergency/versions")
        assert [(each["created_by"], each["changes"]) for each in versions["items"][1:]] == [
            ("olive", {"rules": {"energy": {"paid_up_to": "0.5"}}}),
            ("(system)", {"baseline": "5-in-5"}),
        ]
        await firm.restart()
        assert len(await firm.trading.programs.versions(OPERATOR, "emergency")) == 3


async def test_an_order_keeps_its_holidays_and_its_baseline_file(sqlite, tmp_path, monkeypatch, request):
    method = tmp_path / "method.toml"
    method.write_text('name = "mine"\nkeep = 5\nof = 5\n')
    async with Aggregator(sqlite, emergency={"price": 2000, "changes": {"baseline": str(method)}}) as firm:
        await add_idle_site(firm)
        order = await run_emergency(firm)
        assert await settle_again(firm, order) == 80 * 2000

        method.write_text('name = "mine"\nkeep = 1\nof = 5\n')
        monkeypatch.setattr(
            holidays, "country_holidays", lambda *_, **__: {date(2017, 7, 17): "A new holiday"}
        )
        _calendar._public_holidays.cache_clear()
        request.addfinalizer(_calendar._public_holidays.cache_clear)
        await firm.restart()
        assert await settle_again(firm, order) == 80 * 2000


async def test_versions_apply_by_date_and_add_up(firm):
    programs = firm.trading.programs
    made = await programs.create(OPERATOR, NewProgram(id="elrp", preset="us-ca-elrp", name="Summer"))
    assert (made.kind, made.timezone, made.currency, made.price) == (
        "nominated",
        "America/Los_Angeles",
        "USD",
        2,
    )
    assert (made.effective, made.limits.months) == (
        date(2017, 7, 19),
        (5, 6, 7, 8, 9, 10),
    )  # on its own clock
    await change(firm, "elrp", effective=date(2017, 9, 1), price=3, holidays=None)
    await change(firm, "elrp", effective=date(2017, 8, 1), price="2.5", limits={"max_per_day": 1})

    async def terms(month):
        program = await programs.get(OPERATOR, "elrp", on=date(2017, month, 25))
        return program.version, str(program.price), program.holidays, program.limits.max_per_day

    assert [await terms(month) for month in (7, 8, 9)] == [
        (1, "2", "US", None),
        (3, "2.5", "US", 1),
        (3, "3", None, 1),
    ]
    assert (await programs.get(OPERATOR, "elrp", on=date(2017, 9, 1))).limits.max_hours_a_year == 60
    assert [each.id for each in await programs.search(OPERATOR)] == [
        "emergency",
        "reliability",
        "forward",
        "spot",
        "elrp",
    ]
    log = await firm.trading.accounts.audit_log(OPERATOR, subject="elrp")
    assert [entry.action for entry in log] == ["program.changed", "program.changed", "program.created"]


async def test_terms_that_cannot_be_used_are_refused_by_field_and_nothing_is_stored(firm, tmp_path):
    for terms, field, cause in [
        ({"timezone": "Mars/Olympus"}, "timezone", "Mars/Olympus"),
        ({"holidays": "XX"}, "holidays", "no holiday calendar"),
        ({"baseline": "max-9-5"}, "baseline", "cannot keep 9 of 5"),
        ({"baseline": "unheard-of"}, "baseline", "unheard-of"),
        ({"baseline": str(tmp_path)}, "baseline", "pattern"),
        ({"period_minutes": 7}, "period_minutes", "15"),
        ({"rules": {"baseline": str(tmp_path)}}, "rules.baseline", "give it as baseline"),
        ({"rules": {"capacity": {"prices": {"July": 1}}}}, "rules", "July"),
        ({"rules": {"energy": {"paid_upto": 1}}}, "rules", "unknown key"),
        ({"rules": {"capacity": 5}}, "rules", "capacity"),
        ({"limits": {"months": [5, 5]}}, "limits", "once"),
        ({"extra_holidays": ["2017-08-01"], "working_days": ["2017-08-01"]}, "working_days", "both"),
        ({"auction": {"reference_cap": 2}}, "auction", "only for a spot program"),
    ]:
        for method, path, body in [
            ("POST", "/market-programs", {"id": "new", "preset": "us-pge-cbp"}),
            ("PATCH", "/market-programs/reliability", {}),
        ]:
            status, problem = await firm.call(method, path, json=body | terms)
            assert status in (400, 422), (terms, problem)
            assert field in problem["detail"] and cause in problem["detail"], problem
    assert (await firm.call("POST", "/market-programs", json={"id": "new", "preset": "nothing"}))[0] == 422
    assert (await firm.call("POST", "/market-programs", json={"id": "spot", "preset": "fixed-rate"}))[
        0
    ] == 409
    assert (await firm.call("PATCH", "/market-programs/new", json={"name": "x"}))[0] == 404
    assert len(await firm.trading.programs.versions(OPERATOR, "reliability")) == 1


async def test_every_preset_makes_a_program(firm):
    _, presets = await firm.call("GET", "/program-presets")
    assert len(presets["items"]) >= 8
    for preset in presets["items"]:
        status, made = await firm.call(
            "POST", "/market-programs", json={"id": preset["id"], "preset": preset["id"]}
        )
        assert (status, made | {"effective": None}) == (201, preset | {"effective": None})


async def test_an_auction_has_the_periods_of_its_program_and_keeps_them(firm):
    await firm.add_site("a")
    spot, times = firm.trading.spot, {"start": at(14, 15), "end": at(14, 45)}
    new = NewAuction(market="hour-ahead", reference_kw=100, **times)
    with pytest.raises(Invalid, match="hour or half hour"):
        await spot.open_auction(OPERATOR, new)
    with pytest.raises(Invalid, match="not a spot one"):
        await spot.open_auction(OPERATOR, new.model_copy(update={"program_id": "forward"}))
    await change(firm, "spot", period_minutes=15)
    auction = await spot.open_auction(OPERATOR, new)
    await change(firm, "spot", period_minutes=60, rules={"availability": {"price": 1000}})
    await spot.bid(OPERATOR, auction.id, "a", NewBid(offers=[{"kw": 40, "price": 1000, "start": at(14, 30)}]))
    await firm.clock.advance_to(at(14, 50))

    (order,) = await firm.trading.orders.search(OPERATOR, program_id="spot")
    assert [(each.end - each.start, each.kw) for each in order.periods] == [
        (15 * MINUTE, 0),
        (15 * MINUTE, 40),
    ]
    await firm.trading.statements.settle_order(OPERATOR, order.id)
    assert (await firm.owed(order.id))["a-co"] == 10 * 1000 + round(10 * 7.46)
