"""All that a participant can fetch is the same in two worlds that differ only in another customer."""

import re

import pytest
from aggregator import OPERATOR, Aggregator, at
from console_rig import add_user
from money_rig import CAPACITY, load
from page_checks import console_routes

from negawatt.trading import NewAuction, NewBid, NewForwardProgram, NewNomination, NewPayoutBatch, NewProgram

IDS = {
    "orders": ["order-1", "order-2", "order-3", "order-4"],
    "auctions": ["auction-1"],
    "programs": ["forward-1", "cbp"],
    "forward-programs": ["forward-1"],
    "market-programs": ["cbp", "reliability"],
    "sites": ["mine", "rival"],
    "customers": ["mine-co", "rival-co"],
    "resources": ["pool"],
    "payouts": ["payout-1"],
    "choices": ["sites"],
    "statements": [f"statement-{n}" for n in range(1, 10)],
}


async def trade(firm, kw, usual_kw, share):
    """Both sites deliver in full, so that nothing of the customer's own depends on the other."""
    trading, sites = firm.trading, {"mine": (60, 500, "0.9"), "rival": (kw, usual_kw, share)}
    for name, (kw, usual_kw, share) in sites.items():
        terms = {"usual_kw": usual_kw, "share": share, "direct_control": True}
        # Half of each contract is registered, and the other half nominated.
        await firm.add_site(name, 2 * kw, live=False, registered=True, **terms)
    await firm.register(sum(kw for kw, *_ in sites.values()))
    await trading.programs.create(
        OPERATOR, NewProgram(id="cbp", preset="us-pge-cbp", timezone="Asia/Seoul", price=1)
    )
    await trading.nominations.submit(OPERATOR, "cbp", "2017-07", "pool", NewNomination())
    sale = NewAuction(market="hour-ahead", start=at(21), end=at(22), reference_kw=5000)
    await trading.spot.open_auction(OPERATOR, sale)
    ahead = NewForwardProgram(name="F", start=at(40), end=at(41), target_kw=900, rate=1, closes_at=at(30))
    await trading.forward.open_program(OPERATOR, ahead)
    for name, (kw, *_) in sites.items():
        await trading.spot.bid(OPERATOR, "auction-1", name, NewBid(offers=[{"kw": kw, "price": 90}]))
        await trading.forward.pledge(OPERATOR, "forward-1", name, kw)
    await firm.order(at(14))
    await firm.order(at(16), program_id="cbp")
    await firm.order(at(20), kind="emergency")
    for hour in (14, 16):
        await firm.clock.advance_to(at(hour + 1))
        for name, (kw, usual_kw, _) in sites.items():
            await load(firm, name, at(hour), usual_kw - kw)
    await firm.clock.advance_to(at(20, 30))
    await trading.payouts.create(OPERATOR, NewPayoutBatch(currency="USD"))


def addresses(templates):
    fixed = {"site_id": "mine", "month": "2017-07", "resource_id": "pool", "day": "2017-07-21"}
    for template in templates:
        for id in IDS.get(template.split("/")[1], ["x"]) if "{" in template else [""]:
            yield re.sub(r"\{(\w+)\}", lambda name, id=id: fixed.get(name[1], id), template)


async def fetch_everything(firm, me):
    seen, links = {}, list(addresses(console_routes(firm.node, "GET")))
    for link in links:
        if link not in seen:
            reply = await me.get(link)
            # Forms have a fresh key each time, and their fields' IDs come from it.
            seen[link] = (
                reply.status,
                re.sub(r'(name="(csrf|key)" value|\bid|for|describedby)="[^"]*"', "", reply.text),
            )
            if "<html" in reply.text:
                links += [each for each in reply.html.xpath("//main//a/@href") if "sort=" not in each]
    token = (await firm.trading.accounts.add_token(OPERATOR, "me", "tests")).secret
    span = {"start": at(14).isoformat(), "end": at(15).isoformat(), "month": "2017-07"}
    for template, operations in (await firm.call("GET", "/openapi.json"))[1]["paths"].items():
        asked = {
            each["name"] for each in operations.get("get", {}).get("parameters", ()) if each["in"] == "query"
        }
        for path in addresses([template.removeprefix("/api/v1")] * ("get" in operations)):
            query = {name: value for name, value in span.items() if name in asked}
            seen[f"api {path}"] = await firm.call("GET", path, token=token, params=query)
    return seen


@pytest.mark.long
async def test_no_page_export_or_route_changes_with_another_customers_load_or_pay(tmp_path, visitor):
    worlds = []
    for rival in ((83, 700, "0.5"), (412, 910, "0.7")):
        async with Aggregator(
            tmp_path / f"{rival[0]}.db", reliability=CAPACITY, monitoring={"call_below": 0}
        ) as firm:
            await trade(firm, *rival)
            await add_user(firm, "op")
            await add_user(firm, "me", "mine-co")
            assert len((await firm.trading.statements.search(OPERATOR, customer_id="mine-co")).items) == 2
            worlds.append(await fetch_everything(firm, await visitor(firm, "me")))
    one, other = worlds
    assert sum(status == 200 for status, _ in one.values()) > 70
    assert {link: (one[link], other[link]) for link in one if one[link] != other[link]} == {}
