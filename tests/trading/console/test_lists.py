"""Search, sort, status, paging and export, which every list shares."""

import csv
import io

import pytest
from aggregator import HOUR, OPERATOR, Aggregator, at
from console_rig import add_user, busy_afternoon

from negawatt.schemas import Opt, Signal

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


async def test_events_answers_and_balances_are_found_by_parts_of_names_and_sorted(database, visitor):
    async with Aggregator(database) as firm:
        await busy_afternoon(firm)
        (await firm.add_site("shy")).answer = Opt.OUT
        await firm.vtn.enroll("Bäckerei Müller", ven_id="v-17", groups=["north"])
        starts = {f"peak-{n}": at(30 + n * 7 % 30 // 2) for n in range(30)}  # two at each hour
        for n, (id, start) in enumerate(starts.items()):
            targets = {"groups": ["north"]} if n else {"ven_ids": ["v-17", "shy", "mine"]}
            await firm.vtn.create_event(event_id=id, start=start, signals=[Signal.simple(1, HOUR)], **targets)
        (paid,) = await firm.trading.statements.search(OPERATOR, customer_id="mine-co")
        await firm.trading.statements.record_payment(OPERATOR, paid.id, "T-1")
        await firm.clock.advance(HOUR / 12)
        op, me = await visitor(firm, "op"), await visitor(firm, "me")

        async def listed(path):
            page = await op.get(path)
            more = page.html.xpath("//a[.='Next page']/@href")
            return [row[0] for row in page.rows("Answers" if "/events/" in path else None)] + (
                await listed(more[0]) if more else []
            )

        by_start = sorted(starts, key=starts.get)
        assert await listed("/events?search=PEAK&sort=when") == by_start
        assert await listed("/events?search=nort&sort=-when") == by_start[:0:-1]
        assert await listed("/events?search=m%C3%BCller+eak") == ["peak-0"]
        assert await listed("/events?search=ven:") == await listed("/events?search=%25") == []
        assert len(await listed("/events?ven_id=v-17")) == 30
        assert (await op.get("/events?search=v-17")).rows()[0][2].count("Bäckerei Müller") == 1
        assert await listed("/events/peak-0?status=optOut") == ["shy"]
        assert await listed("/events/peak-0?search=cker") == ["Bäckerei Müller v-17"]
        assert await listed("/events/peak-0?sort=-ven") == ["shy", "mine", "Bäckerei Müller v-17"]

        async def balances(query, client=op):
            return [row[:2] + row[3:] for row in (await client.get(f"/statements?{query}")).rows("Balances")]

        owed = {party: f"{total:,}" for party, total in (await firm.owed(paid.subject)).items()}
        mine = ["mine-co", "paid", f"{owed['mine-co']} KRW", owed["mine-co"], "0"]
        rival = ["rival-co", "unpaid", f"{owed['rival-co']} KRW", "0", owed["rival-co"]]
        assert await balances("balances-search=-CO&balances-sort=-unpaid") == [rival, mine]
        assert await balances("balances-status=paid") == await balances("", me) == [mine]
        assert await balances("month=2017-07&customer_id=rival-co", me) == []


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
            "/events/order-2-part-1",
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
