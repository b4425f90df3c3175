"""From an empty portfolio to a registered resource, by the console alone."""

import aiohttp
from aggregator import HOUR, OPERATOR, at
from console_rig import add_user, stored

SITE = {
    "id": "depot",
    "customer_id": "buses",
    "name": "Depot",
    "ven_id": "v1",
    "meter_point": "m",
    "capacity_kw": "90",
}
HEADER = "id,customer_id,name,ven_id,meter_point,capacity_kw\n"


async def upload(client, action, text, **changes):
    values = (await client.get(action)).fields(action) | changes
    del values["file"]
    data = aiohttp.FormData(values)
    data.add_field("file", text.encode(), filename="upload.csv")
    return await client.post(action, data)


async def test_a_portfolio_is_built_and_bad_input_stores_nothing(firm, visitor):
    await add_user(firm, "op")
    for ven_id in ("v1", "v2"):
        await firm.vtn.enroll(ven_id, ven_id=ven_id)
    op, portfolio = await visitor(firm, "op"), firm.trading.portfolio

    async def fill(action, values, bad, page=None):
        before = await stored(firm)
        reply = await op.submit(action, values | bad, page)
        assert (reply.status, list(reply.faults), await stored(firm)) == (422, list(bad), before), action
        assert (await op.submit(action, values, page)).status == 303, action

    await fill("/customers", {"id": "buses", "name": "Buses"}, {"email": "nobody"})
    await fill("/customers/buses/edit", {"email": "dr@example.com"}, {"name": ""})
    await fill("/resources", {"id": "north", "name": "North"}, {"id": "a/b"})
    await fill("/new-site", SITE, {"ven_id": "v3"})
    await fill("/sites/depot/edit", {"capacity_kw": "100", "SIMPLE": ""}, {"capacity_kw": "-1"})
    site = await portfolio.site(OPERATOR, "depot")
    assert (site.capacity_kw, site.signals, site.meter_point) == (100, ("LOAD_DISPATCH",), "m")

    assert "Line 2" in (await upload(op, "/site-import", HEADER + "yard,buses,Yard,v3,m,5")).text
    assert list((await upload(op, "/site-import", "")).faults) == ["file"]
    assert (await upload(op, "/site-import", "x" * 9 * 2**20)).status == 413
    assert (await upload(op, "/site-import", HEADER, csrf="another")).status == 403
    assert (await upload(op, "/site-import", HEADER + "yard,buses,Yard,v2,m,5")).status == 303

    contract = {"resource_id": "north", "share": "0.9", "direct_control": "on"}
    assert "needs meter history" in (await op.submit("/sites/depot/contract", contract)).text
    history = "Interval start,kWh\n" + "".join(f"{at(0) - n * HOUR:%F %R},500\n" for n in range(2400, 0, -1))
    assert list((await upload(op, "/sites/depot/upload", history, unit="bushel")).faults) == ["unit"]
    assert "1,200,000 kWh" in (await upload(op, "/sites/depot/upload", history)).text
    await fill("/sites/depot/contract", contract, {"share": "90"})
    await fill(
        "/resources/north/register", {"capacity_kw": "100"}, {"capacity_kw": "101"}, "/resources/north"
    )
    await fill("/resources/north/end", {"end": "2017-09-01"}, {"end": "2016-01-01"}, "/resources/north")
    await fill(
        "/sites/depot/contract/end", {"end": "2017-09-01"}, {"end": "2017-07-01"}, "/sites/depot/contract"
    )
    (made,) = await portfolio.contracts(OPERATOR)
    (registration,) = (await portfolio.resource(OPERATOR, "north")).registrations
    assert (str(made.share), made.direct_control, made.entry_test.passed) == ("0.9", True, True)
    assert str(made.end) == str(registration.end) == "2017-09-01"
