"""Meter files and flags in the console."""

import aiohttp
from aggregator import HOUR, OPERATOR, at
from console_rig import MARKUP, add_user
from raw_meter import metered_site, open_flags, qualities, slot_kw


async def upload(client, loads, **fields):
    rows = "".join(f"{(at(8) + n * HOUR).isoformat()},{kwh}\n" for n, kwh in enumerate(loads))
    form = aiohttp.FormData((await client.get("/sites/a/upload")).fields("/sites/a/upload") | fields)
    form._fields = [field for field in form._fields if field[0]["name"] != "file"]
    form.add_field("file", f"Interval start,kWh\n{rows}".encode(), filename="a.csv")
    return await client.post("/sites/a/upload", form)


async def test_a_wrong_file_is_previewed_imported_and_withdrawn(firm, visitor):
    await metered_site(firm)
    await add_user(firm, "op")
    op, wrong = await visitor(firm, "op"), [15_000, 14_000, 16_000]
    preview = (await upload(op, wrong, preview="on")).text
    assert ("nothing is stored" in preview, "does not fit the site" in preview) == (True, True)
    assert await qualities(firm, at(8), 1) == "-"

    assert (await upload(op, wrong)).html.xpath("//*[@role='status']/a/@href") == ["/meter-imports/import-2"]
    assert "/meter-flags/flag-1" in (await op.get("/sites/a")).html.xpath("//a/@href")
    done = await op.submit("/meter-imports/import-2/withdraw", {"reason": MARKUP}, "/meter-imports/import-2")
    assert MARKUP in (await op.get(done.headers["Location"])).html.text_content()
    assert (await qualities(firm, at(8), 1), await open_flags(firm)) == ("-", [])
    assert "withdrawn" in (await op.get("/meter-imports?site_id=a")).text


async def test_an_operator_sees_a_flags_values_and_reviews_them_and_a_participant_does_not(firm, visitor):
    meter = await metered_site(firm)
    await meter.report_kw(at(10), [500, 6000, 6000, 500])
    await add_user(firm, "op")
    await add_user(firm, "me", "a-co")
    op, me, page = await visitor(firm, "op"), await visitor(firm, "me"), "/meter-flags/flag-1"
    assert [(await me.get(path)).status for path in (page, "/meter-imports", "/sites/a")] == [403, 403, 200]
    assert page in (await op.get("/meter-flags")).html.xpath("//a/@href")
    cells = [cell.text_content().strip() for cell in (await op.get(page)).html.xpath("//tbody/tr[1]/td")]
    assert cells[1:] == ["suspect", "41.667", "500.000"]

    assert list((await op.submit(f"{page}/accept", {"start": "2017-07-20 10:07"}, page)).faults) == ["start"]
    assert (await op.submit(f"{page}/accept", {"note": "a real test run"}, page)).status == 303
    assert await slot_kw(firm, at(10), 3) == [500, 6000, 6000]
    assert (await firm.trading.metering.get_flag(OPERATOR, "flag-1")).note == "a real test run"


async def test_what_the_reader_asks_for_is_a_field_of_the_form(firm, visitor):
    await firm.add_site("mill", live=False, usual_kw=80)
    await add_user(firm, "op")
    op = await visitor(firm, "op")
    file = (
        "start,kWh\n" + "".join(f"2017-07-19 {hour:02}:00,{100 + 2 * hour}\n" for hour in range(24))
    ).encode()
    refusal = await op.upload("/sites/mill/upload", file)
    assert "“Running total: yes”" in refusal.faults["is_register"]
    await op.upload("/sites/mill/upload", file, {"is_register": "yes", "multiplier": "40"})
    assert (await firm.trading.metering.imports(OPERATOR)).items[0].total_kwh == 23 * 2 * 40

    many = file.replace(b"kWh", b"mill (kWh)")
    for options, result in (
        ({}, "“Running total: no”"),
        ({"is_register": "no", "multiplier": ".5"}, "1,476"),
    ):
        sent = await op.upload("/uploads/history", many, options, "/uploads")
        await firm.clock.settle()
        assert result in (await op.get(sent.headers["Location"])).rows()[0][3]
    bad = await op.upload("/uploads/history", many, {"multiplier": "0", "interval": "1e99"}, "/uploads")
    assert bad.faults.keys() == {"multiplier", "interval"}
