"""Programs, their nominations and their orders, on the program's own clock."""

from datetime import UTC, date, datetime, time
from decimal import Decimal

from aggregator import OPERATOR
from console_rig import add_user
from money_rig import add_sites

TERMS, CHANGE = "/programs/cbp/terms", "/programs/cbp/change"


async def test_a_program_is_made_changed_priced_nominated_and_called(firm, visitor):
    await add_sites(firm, "a", "b", share="0.8")
    await add_user(firm, "op")
    op, programs = await visitor(firm, "op"), firm.trading.programs
    made = await op.submit(
        "/add-program", {"id": "cbp", "name": "Bidding", "preset": "us-pge-cbp", "price": "0.10"}
    )
    assert made.headers["Location"] == TERMS

    form = (await op.get(CHANGE)).fields(CHANGE)
    assert "at least one term" in (await op.post(CHANGE, form)).text
    for name, value in {
        "timezone": "Mars",
        "limits.windows": "nine-five",
        "limits.months": "13",
        "limits.notice": "-1",
        "extra_holidays": "soon",
        "rules": "{",
    }.items():
        assert list((await op.post(CHANGE, form | {name: value})).faults) == [name]
    changes = {
        "effective": "2017-08-01",
        "price": "",
        "limits.windows": "16:00-21:00",
        "reason": "new tariff",
    }
    changes["rules"] = form["rules"].replace("1.05", "1.1")
    assert (await op.post(CHANGE, form | changes)).status == 303
    now, later = await programs.get(OPERATOR, "cbp"), await programs.get(OPERATOR, "cbp", on=date(2017, 8, 1))
    assert (now.price, later.price, later.limits.windows) == (Decimal("0.10"), None, ((time(16), time(21)),))
    assert set((await programs.versions(OPERATOR, "cbp"))[1].changes) == {"price", "limits", "rules"}
    assert (await op.get(TERMS)).rows("History")[0][:2] == ["2", "2017-08-01"]

    await op.submit("/programs/cbp/prices", {"month": "2017-07", "price": "22.40"}, TERMS)
    assert (await programs.get(OPERATOR, "cbp")).rules["capacity"]["prices"]["2017-07"] == "22.40"
    assert (await op.post(CHANGE, form | {"key": "k" * 20, "name": "Stale"})).status == 409
    for lines in ("a 500", "a 5\na 6", "nobody 5", "a five"):
        assert list((await op.submit("/programs/cbp/nominations", {"sites_kw": lines}, TERMS)).faults) == [
            "sites_kw"
        ]
    await op.submit("/programs/cbp/nominations", {"sites_kw": "a\t60\r\nb 40"}, TERMS)
    assert (await op.get("/programs/cbp/nominations/2017-07/pool")).rows() == [["a", "60"], ["b", "40"]]

    times = {"start": "2017-07-20T16:00", "end": "2017-07-20T18:00"}
    asked = await op.submit("/new-order", times, "/new-order?program_id=cbp")
    preview = await op.get(asked.headers["Location"])
    assert [row[3:] for row in preview.rows("Sites")] == [
        ["60", "120.0", "9.60 USD"],
        ["40", "80.0", "6.40 USD"],
    ]
    assert "20.00 USD" in preview.html.text_content()
    assert not (await firm.trading.orders.search(OPERATOR)).items
    await op.post("/new-order", preview.fields("/new-order"))
    (order,) = await firm.trading.orders.search(OPERATOR)
    assert order.start == datetime(2017, 7, 20, 23, tzinfo=UTC)
    assert (await op.get("/orders")).rows()[0][5] == "2017-07-20 16:00–18:00 PDT"


async def test_a_deadline_is_set_and_a_late_nomination_needs_its_reason(firm, visitor):
    await add_sites(firm, "a")
    await add_user(firm, "op")
    op, nominate = await visitor(firm, "op"), "/programs/cbp/nominations"
    await op.submit("/add-program", {"id": "cbp", "name": "Bidding", "preset": "us-pge-cbp"})
    assert (await op.submit(CHANGE, {"limits.nomination_notice": "15"})).status == 303
    assert "closed at 2017-06-16" in (await op.submit(nominate, {}, TERMS)).text
    assert (await op.submit(nominate, {"late_reason": "agreed"}, TERMS)).status == 303
    page = f"{nominate}/2017-07/pool"
    assert (await op.submit(f"{page}/withdraw", {}, page)).status == 409
    assert (await op.submit(f"{page}/withdraw", {"late_reason": "agreed"}, page)).status == 303
    await op.submit(CHANGE, {"limits.nomination_notice": ""})
    assert (await op.submit(nominate, {}, TERMS)).status == 303
