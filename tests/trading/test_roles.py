"""Every route and page against every role. They are listed from the application, so new ones are covered."""

import re

import aiohttp
import pytest
from aggregator import OPERATOR, at
from console_rig import PASSWORD, Client, busy_afternoon, stored

from negawatt.trading import Caller, Forbidden, NewUser

IDS = {
    "auctions": "auction-2",
    "customers": "mine",
    "forward-programs": "forward-1",
    "market-programs": "spot",
    "orders": "order-1",
    "programs": "forward-1",
    "resources": "pool",
    "sites": "mine",
    "statements": "statement-1",
    "users": "op",
    "vens": "mine",
}
PAYING = re.compile("payment|payout")
OWN_ACCOUNT = re.compile("^/(users/|sign-|setup)")


def address(template):
    path = template.replace("{site_id}", "mine").replace("{month}", "2017-07").replace("{day}", "2017-07-21")
    return re.sub(r"\{\w+\}", IDS.get(template.split("/")[1], "x"), path)


def example(schema, document):
    """The least that a JSON schema accepts, so that a request gets as far as the check of the role."""
    if "$ref" in schema:
        return example(document["components"]["schemas"][schema["$ref"].rpartition("/")[2]], document)
    if options := schema.get("anyOf") or schema.get("oneOf"):
        return example(options[0], document)
    if "enum" in schema or "const" in schema:
        return schema.get("enum", [schema.get("const")])[0]
    if schema.get("type") == "object":
        fields = {name: example(schema["properties"][name], document) for name in schema.get("required", ())}
        return fields | ({"end": fields["end"].replace("-21", "-22")} if "end" in fields else {})
    if schema.get("type") == "array":
        return [example(schema.get("items", {}), document)]
    texts = {"date": "2017-07-21", "date-time": at(38).isoformat(), "password": PASSWORD, "time": "14:00"}
    return texts.get(schema.get("format"), "mine") if schema.get("type") == "string" else 1


async def test_finance_and_read_only_users_see_all_that_an_operator_sees_and_change_nothing(
    firm, monkeypatch
):
    monkeypatch.setattr("negawatt.trading._accounts._SCRYPT", (16, 1, 1))
    await busy_afternoon(firm)
    for role in ("read-only", "finance"):
        await firm.trading.accounts.add_user(OPERATOR, NewUser(name=role, password=PASSWORD, role=role))
        for check in (check_pages, check_services, check_routes):
            await check(firm, role)


async def check_routes(firm, role):
    token = (await firm.trading.accounts.add_token(OPERATOR, role, "tests")).secret
    _, document = await firm.call("GET", "/openapi.json")
    before, refused = await stored(firm), 0
    for template, operations in document["paths"].items():
        template = template.removeprefix("/api/v1")
        for method, operation in operations.items():
            path, content = address(template), operation.get("requestBody", {}).get("content", {})
            required = [
                each for each in operation["parameters"] if each.get("required") and each["in"] == "query"
            ]
            more = {"params": {each["name"]: example(each["schema"], document) for each in required}}
            if "application/json" in content:
                more["json"] = example(content["application/json"]["schema"], document)
            elif content:
                more["data"] = b"x"
            if role == "finance" and method != "get" and PAYING.search(template):
                continue
            status, reply = await firm.call(method, path, token=token, **more)
            if template.startswith("/users"):
                assert status in (403, 404), (method, template, reply)
            elif method == "get":
                assert status == (await firm.call(method, path, **more))[0] != 403, (template, reply)
            else:
                assert status == 403, (method, template, reply)
                refused += 1
    assert refused > 60
    assert await stored(firm) == before

    for path in ("/orders/order-1", "/auctions/auction-1", "/orders/order-1/performance", "/statements"):
        assert await firm.call("GET", path, token=token) == await firm.call("GET", path)
    status, _ = await firm.call(
        "POST", "/statements/statement-1/payment", token=token, json={"reference": "T-1"}
    )
    assert status == (403 if role == "read-only" else 201)
    assert (await firm.call("POST", f"/users/{role}/tokens", token=token, json={"label": "own"}))[0] == 201


async def check_pages(firm, role):
    async with aiohttp.ClientSession(cookie_jar=aiohttp.CookieJar(unsafe=True)) as http:
        staff = Client(firm, http)
        await staff.sign_in(role)
        values, before, shown = (await staff.get("/")).fields("/sign-out"), await stored(firm), 0
        for route in firm.node.api.app.router.routes():
            template = route.resource.canonical
            if re.match("/(api/|console/|healthz|readyz|metrics)", template) or OWN_ACCOUNT.match(template):
                continue
            may_pay = role == "finance" and PAYING.search(template)
            if route.method == "POST" and not may_pay:
                assert (await staff.post(address(template), values)).status == 403, template
            elif route.method == "GET" and "<html" in (page := await staff.get(address(template))).text:
                assert page.status < 500, template
                actions = set(page.html.xpath("//form[@method='post']/@action")) - {"/sign-out"}
                assert not [each for each in actions if not (role == "finance" and PAYING.search(each))], (
                    template
                )
                for link in page.html.xpath("//nav[@aria-label='Main']/a/@href") if template == "/" else ():
                    assert (await staff.get(link)).status == 200, link
                for link in page.html.xpath("//div[@class='actions']/a/@href"):
                    assert (await staff.get(link)).status == 200, (template, link)
                shown += page.status == 200
        assert shown > 20
        assert await stored(firm) == before


async def check_services(firm, role):
    trading, caller = firm.trading, Caller(name="staff", role=role)
    for method in (trading.spot.withdraw_bid, trading.wholesale.withdraw_bid, trading.review.dispute):
        with pytest.raises(Forbidden, match=role):
            await method(caller, "auction-2", "mine")
