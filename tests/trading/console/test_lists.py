"""Search, sort, status, paging and export, which every list shares."""

import csv
import io

import pytest
from aggregator import OPERATOR, Aggregator
from console_rig import add_user, busy_afternoon

NAMES = ["=1+1", "MÜLLER", "100% _odd_", "apple", "Zebra", *(f"Shop {n:02}" for n in range(55))]


async def add_many_sites(firm):
    lines = [f"s{n},{name},c{n % 2},Firm {'AB'[n % 2]},v{n},m,{n + 1}" for n, name in enumerate(NAMES)]
    file = "\n".join(["id,name,customer_id,customer_name,ven_id,meter_point,capacity_kw", *lines])
    upload = await firm.trading.uploads.add(OPERATOR, "portfolio", file.encode())
    await firm.clock.settle()
    await firm.trading.uploads.confirm(OPERATOR, upload.id)
    await firm.clock.settle()


async def test_a_list_is_searched_sorted_paged_and_exported(database, visitor):
    async with Aggregator(database) as firm:
        await add_many_sites(firm)
        await firm.add_site("signed", 7, live=False)
        for name, customer in (("op", None), ("me", "c0")):
            await add_user(firm, name, customer)
        op, me = await visitor(firm, "op"), await visitor(firm, "me")

        async def names(path, client=op):
            html = (await client.get(path)).html
            more = html.xpath("//a[.='Next page']/@href")
            return html.xpath("//td[1]/a/text()") + (await names(more[0], client) if more else [])

        async def listed(query, client=op):
            return [name.strip() for name in await names(f"/sites?{query}", client)]

        assert await listed("") == [*NAMES, "signed"]
        assert await listed("sort=site") == sorted([*NAMES, "signed"], key=str.lower)
        assert await listed("sort=-can-shed-kw&search=firm+C1") == NAMES[:0:-2]
        assert await listed("status=contracted") == ["signed"]
        for search, found in {
            "m%C3%BCller": "MÜLLER",
            "%25": "100% _odd_",
            "_": "100% _odd_",
            "V59": "Shop 54",
        }.items():
            assert await listed(f"search={search}") == [found]
        assert "26–50 of 61" in (await op.get("/sites?cursor=25")).html.text_content()
        for query in ("sort=document", "status=x", "cursor=1e3", "search=%01", "search=" + "a+" * 9):
            assert (await op.get(f"/sites?{query}")).status == 400, query
        assert await listed("", me) == NAMES[::2]
        assert await listed("search=firm+C1", me) == []

        for client, expected in ((op, [*NAMES, "signed"]), (me, NAMES[::2])):
            export = await client.get("/sites?export=csv&cursor=25")
            rows = list(csv.DictReader(io.StringIO(export.text.removeprefix("\ufeff"))))
            assert [row["Site"] for row in rows] == ["'=1+1", *expected[1:]]
            assert (rows[0]["Site ID"], rows[0]["Can shed, kW"]) == ("s0", "1.0")

        assert (await op.get("/new-site")).html.xpath("//input[@name='ven_id']/@data-choices") == [
            "/choices/vens"
        ]
        assert (await op.get("/choices/sites?search=zeb")).text == '[["s4", "Zebra (s4)"]]'
        assert (await me.get("/choices/sites?search=m%C3%BCller")).text == "[]"


@pytest.mark.long
async def test_every_list_takes_each_of_its_own_sorts_and_statuses(database, visitor):
    async with Aggregator(database) as firm:
        await busy_afternoon(firm)
        op, tried = await visitor(firm, "op"), 0
        pages = (await op.get("/")).html.xpath("//nav[@aria-label='Main']/a/@href")
        details = [
            "/orders/order-1",
            "/orders/order-2",
            "/auctions/auction-1",
            "/resources/pool",
            "/customers/mine-co",
        ]
        for path in [*pages, *details, "/meter-imports", "/attention/unreported-meter-points"]:
            html = (await op.get(path)).html
            links = html.xpath("//thead//a/@href | //a[.='Export CSV']/@href")
            for form in html.xpath("//form[@role='search']"):
                fields = {each.name: "e" if each.tag == "input" else each[-1].text for each in form.inputs}
                links.append(f"{path}?{'&'.join(f'{name}={value}' for name, value in fields.items())}")
            for link in links:
                assert (await op.get(link.replace(" ", "+"))).status == 200, link
                tried += 1
        assert tried > 100
        by_total = (await op.get("/statements?sort=-total")).rows()
        assert [row[2] for row in by_total] == ["Pool (resource) pool", "rival-co", "mine-co"]
