"""A wholesale day from the console. The grid sells at 100 KRW/kWh up to 10 MW, and then at 300."""

import json

from aggregator import DAY, at
from console_rig import add_user

CASE = {
    "time_periods": 2,
    "period_minutes": 30,
    "demand": [5, 15],
    "thermal_generators": {
        "grid": {
            "must_run": True,
            "power_output_minimum": 0,
            "power_output_maximum": 20,
            "piecewise_production": [{"mw": 0, "cost": 0}, {"mw": 10, "cost": 1e6}, {"mw": 20, "cost": 4e6}],
        }
    },
    "price_cap": 1_000_000,
}
PAGE = f"/wholesale/{DAY}"


async def test_a_day_is_opened_bid_for_cleared_and_rebid(firm, visitor):
    for name in ("mine", "rival"):
        await firm.add_site(name, 120, live=False, registered=True)
    await add_user(firm, "op")
    await add_user(firm, "me", "mine-co")
    op, me = await visitor(firm, "op"), await visitor(firm, "me")
    times = {"day": str(DAY), "start": f"{DAY}T14:00", "gate_closure": f"{DAY}T13:00"}
    assert list((await op.upload("/wholesale", b"{", times)).faults) == ["file"]
    assert (await op.upload("/wholesale", json.dumps(CASE).encode(), times)).headers["Location"] == PAGE

    bid = f"{PAGE}/bids/mine"
    assert (await me.submit(bid, {"steps.0.kw": "500", "steps.0.price": "200"})).status == 422
    assert list((await me.submit(bid, {"steps.0.kw": "5 x", "steps.0.price": "200"})).faults) == [
        "steps.0.kw"
    ]
    assert (await me.submit(bid, {"steps.0.kw": "100 120", "steps.0.price": "200"})).status == 303
    assert (await me.get(bid)).fields(bid)["steps.0.kw"] == "100.0 120.0"
    await op.submit(f"{PAGE}/bids/rival", {"steps.0.kw": "77", "steps.0.price": "250"})
    assert (await me.get(f"{PAGE}/bids/rival")).status == 404
    conditions = {"real_time": json.dumps({"demand": [5] * 6 + [15] * 6})}
    assert (await op.submit(f"{PAGE}/conditions", conditions, PAGE)).status == 303

    await firm.clock.advance_to(at(14, 5))
    page = await me.get(PAGE)
    assert [row[:4] for row in page.rows("Your bids")] == [["mine", "cleared", "DDR", "60.0"]]
    assert [row[1:3] for row in page.rows("Periods")] == [["100", "100"], ["300", "–"]]
    assert "rival" not in page.text and len((await op.get(PAGE)).rows("Bids")) == 2
    assert (await me.submit(f"{bid}/rebids", {"start": f"{DAY}T14:30"}, bid)).status == 303
    assert "Not available" in (await me.get(bid)).text
    assert (await op.get("/wholesale/soon")).status == 404
