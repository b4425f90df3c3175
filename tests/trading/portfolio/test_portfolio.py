from datetime import date

import numpy as np
import pytest
import sqlalchemy as sa
from aggregator import HOUR, OPERATOR, Aggregator, at, series

from negawatt.schemas import Opt
from negawatt.trading import Invalid, NewContract, Site, Trading
from negawatt.ven import Ven
from negawatt.vtn import Conflict

HEADER = "id,customer_id,name,ven_id,meter_point,capacity_kw,customer_name\n"


async def test_enrolment_runs_the_entry_test(firm):
    start, hours = at(0) - 90 * 24 * HOUR, 90 * 24
    noise = np.random.default_rng(1).uniform(-1, 1, hours)
    await firm.add_site(
        "steady",
        history=series(start, 500 + 50 * noise),
        live=False,
        entry_test_waiver=None,
        start="2017-07-20",
    )
    (contract,) = await firm.trading.portfolio.contracts(OPERATOR)
    assert (contract.entry_test.passed, len(contract.entry_test.by_day)) == (True, 45)
    assert 0.05 < contract.entry_test.rrmse < 0.08  # the noise alone is 5.8%

    for name, history, fault in [
        ("erratic", series(start, 500 + 450 * noise), r"RRMSE \d\d.\d% with max-4-5, above 30%"),
        ("new", None, "only 10 of the 45 working days"),
    ]:
        with pytest.raises(Invalid, match=fault):
            await firm.add_site(name, history=history, live=False, entry_test_waiver=None, start="2017-07-20")
    again = NewContract(
        site_id="steady", resource_id="pool", start="2017-11-30", end="2018-01-01", capacity_kw=1
    )
    with pytest.raises(Conflict, match="already has contract-1"):
        await firm.trading.portfolio.add_contract(OPERATOR, again)


async def test_a_resource_must_meet_the_size_rules(sqlite):
    async with Aggregator(sqlite, resource={"min_sites": 2, "min_capacity_kw": 150}) as firm:
        await firm.add_site("a", live=False)
        with pytest.raises(Invalid, match=r"1 sites have a contract that day; 2 must.*minimum is 150 kW"):
            await firm.register(100)
        await firm.add_site("b", live=False)
        with pytest.raises(Invalid, match="above the 200 kW"):
            await firm.register(201)
        await firm.register(200)
        with pytest.raises(Conflict, match="shares a month"):
            await firm.register(200, start="2017-11-30")
        resource = await firm.trading.portfolio.end_registration(OPERATOR, "pool", date(2017, 8, 1))
        assert resource.registrations[0].end == date(2017, 8, 1)


async def test_a_contract_cannot_end_under_a_commitment(firm):
    await firm.add_site("a")
    await firm.register(100)
    await firm.order(at(24 + 14))
    with pytest.raises(Conflict, match="committed to order-1"):
        await firm.trading.portfolio.end_contract(OPERATOR, "contract-1", date(2017, 7, 21))
    assert (await firm.call("POST", "/contracts/contract-1/end", json={"end": "2017-07-22"}))[0] == 200


@pytest.mark.parametrize(
    "file",
    [
        f'{HEADER}s1,c1,"공장, 1",v1,m,12.5,Acme\n\ns2,c1,Two,v2,m,7,\n'.encode(),
        f"{HEADER.replace(',', ';')}s1;c1;공장, 1;v1;m;12,5;Acme\r\ns2;c1;Two;v2;m;7;\r\n;;;\r\n".encode(
            "utf-8-sig"
        ),
        f"{HEADER.upper().replace(',', chr(9))}s1\tc1\t공장, 1\tv1\tm\t12.5\tAcme\n"
        "s2\tc1\tTwo\tv2\tm\t7".encode("utf-16"),
    ],
    ids=["plain", "excel-europe", "excel-unicode"],
)
async def test_sites_are_imported_from_csv_and_again_without_harm(firm, file):
    for ven in ("v1", "v2"):
        await firm.vtn.enroll(ven, ven_id=ven)
    added = {"customers_added": 1, "sites_added": 2, "sites_unchanged": 0}
    assert await firm.call("POST", "/site-imports", data=file) == (201, added)
    assert (await firm.call("POST", "/site-imports", data=file))[1]["sites_unchanged"] == 2
    _, page = await firm.call("GET", "/sites?limit=1")
    assert (page["items"][0]["name"], page["items"][0]["capacity_kw"]) == ("공장, 1", 12.5)
    _, rest = await firm.call("GET", f"/sites?cursor={page['next']}")
    assert ([site["id"] for site in rest["items"]], rest["next"]) == (["s2"], None)


async def test_a_bad_import_names_each_line_and_stores_nothing(firm):
    await firm.vtn.enroll("v1", ven_id="v1")
    lines = ["ok,c1,A,v1,m,1,Acme", "s,c1,B,v9,m,1,", "t,c1,C,v1,m,1,", "u,c1,D,v1,n,lots,", "w,c9,E,v1,o,1,"]
    status, problem = await firm.call("POST", "/site-imports", data=(HEADER + "\n".join(lines)).encode())
    faults = {error["field"]: error["message"].partition(":")[0] for error in problem["errors"]}
    assert status == 422
    assert faults == {
        "line 3": "ven_id",
        "line 4": "meter_point",
        "line 5": "capacity_kw",
        "line 6": "customer_id",
    }
    assert (await firm.call("GET", "/customers"))[1]["items"] == []
    assert (
        "lacks the column ven_id" in (await firm.call("POST", "/site-imports", data=b"id,name"))[1]["detail"]
    )


async def test_a_meter_file_is_imported_through_the_api(firm):
    await firm.add_site("a", live=False)
    file = b"time,value\n2017-07-20 10:00,8\n2017-07-20 10:15,12\n2017-07-20 10:30,4\n"
    status, problem = await firm.call("POST", "/sites/a/meter", data=file)
    assert (status, problem["errors"][0]["field"]) == (422, "unit")
    _, result = await firm.call("POST", "/sites/a/meter?unit=kW&stamp=start", data=file)
    assert (result["total_kwh"], result["slots_changed"]) == (6, 9)
    _, data = await firm.call(
        "GET", "/sites/a/meter?start=2017-07-20T01:00Z&end=2017-07-20T02:00Z&minutes=30"
    )
    assert [value["kwh"] for value in data["values"]] == [5, None]


async def test_one_ven_serves_two_sites_and_opts_out_for_one(firm):
    await firm.add_site("other", 1, live=False)
    await firm.vtn.enroll("gateway", ven_id="gateway", resources=["east", "west"])
    await firm.vtn.enroll("stranger", ven_id="stranger", resources=["east"])
    portfolio = firm.trading.portfolio

    def site(name):
        common = {"customer_id": "other-co", "ven_id": "gateway", "capacity_kw": 50}
        return Site(id=name, name=name, meter_point=name, ven_resource_id=name, **common)

    for name in ("east", "west"):
        await portfolio.add_site(OPERATOR, site(name))
        terms = {"start": "2017-01-01", "end": "2018-01-01", "capacity_kw": 50, "entry_test_waiver": "new"}
        await portfolio.add_contract(OPERATOR, NewContract(site_id=name, resource_id="pool", **terms))
    await firm.register(100)
    ven = Ven(
        firm.vtn.url,
        name="gateway",
        ven_id="gateway",
        resources=["east", "west"],
        insecure_http=True,
        clock=firm.clock,
    )

    @ven.on_event
    async def decide(event):
        return Opt.OUT if event.target.resource_ids == ("west",) else Opt.IN

    async with ven:
        await firm.clock.settle()
        order = await firm.order()
        await firm.clock.advance_to(at(13, 5))
    assert [(p.site_id, p.status) for p in await firm.parts(order)] == [
        ("east", "accepted"),
        ("west", "opted-out"),
    ]
    assert not (await firm.vtn.list_events(ven_id="stranger")).items


async def test_the_migration_builds_the_tables_that_the_code_uses(database):
    from alembic.autogenerate import compare_metadata
    from alembic.runtime.migration import MigrationContext

    from negawatt.trading._store._tables import metadata

    def differences(connection):
        options = {"include_object": lambda _, name, kind, reflected, __: kind != "table" or not reflected}
        assert "trading_orders" in sa.inspect(connection).get_table_names()
        return compare_metadata(MigrationContext.configure(connection, opts=options), metadata)

    async with Aggregator(database) as firm:
        assert await firm.vtn.database.read(differences) == []


@pytest.mark.parametrize(
    ("settings", "fault"),
    [
        ({"timezone": "Mars/Olympus"}, "timezone"),
        ({"holidays": "XX"}, "no holiday calendar"),
        ({"reliability": {"notise": "PT1H"}}, "reliability.notise"),
        ({"spot": {"rules": "nope"}}, "spot: 'nope' is neither a file nor a settlement preset"),
        ({"smtp": {"host": "localhost", "sender": "a@example.com", "username": "a"}}, "both username and"),
        (
            {"webhooks": [{"name": "a", "url": "http://localhost/", "secret_env": "UNSET_"}]},
            "UNSET_ is not set",
        ),
    ],
)
def test_bad_settings_are_named(settings, fault):
    with pytest.raises(ValueError, match=fault):
        Trading(settings)


async def test_a_site_list_is_read_as_a_spreadsheet_leaves_it(firm):
    for ven in ("v1", "v2"):
        await firm.vtn.enroll(ven, ven_id=ven)
    lines = [
        "Sites for the summer",
        "ID;Customer ID;Name;VEN ID;Meter point;Capacity (kW);Customer name;Region;Net metered",
        "s1;c1;North;v1;m;1.500;Acme;north;yes",
        "s2;c1;South;v2;m;20;;south;",
        "Total;;;;;1.520;;;",
    ]
    file = "\r\n".join(lines).encode()
    status, problem = await firm.call("POST", "/site-imports", data=file)
    assert (status, problem["errors"][0]["field"]) == (422, "line 3")
    assert "1.5 or 1500" in problem["errors"][0]["message"]
    _, done = await firm.call("POST", "/site-imports?decimal=,", data=file)
    assert (done["sites_added"], "Region" in done["notes"][0], "line 5" in done["notes"][1]) == (
        2,
        True,
        True,
    )
    sites = await firm.trading.portfolio.sites(OPERATOR)
    assert [(each.capacity_kw, each.net_metered) for each in sites] == [(1500, True), (20, None)]


async def test_a_firm_level_baseline_is_the_contracts_reference_demand(firm):
    await firm.add_site("a", live=False, baseline_method="firm-level", reference_kw=450)
    _, baseline = await firm.call("GET", "/sites/a/baseline?start=2017-07-20T05:00Z&end=2017-07-20T06:00Z")
    assert baseline["periods"][0]["baseline_kwh"] == 450
