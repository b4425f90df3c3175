import json
import re

import pytest
from aggregator import HOUR, MINUTE, OPERATOR, Aggregator, at, series

from negawatt.trading import (
    Forbidden,
    Invalid,
    NewAuction,
    NewBid,
    NewForwardProgram,
    NewUser,
    UserChange,
)

PASSWORD = "correct horse battery"
TIMES = {"start": at(14).isoformat(), "end": at(15).isoformat()}


async def participant(firm, name, customer):
    accounts = firm.trading.accounts
    await accounts.add_user(OPERATOR, NewUser(name=name, password=PASSWORD, customer_id=customer))
    return await accounts.add_token(OPERATOR, name, "tests")


async def test_no_route_gives_a_participant_anything_of_anothers(database):
    async with Aggregator(database) as firm:
        trading = firm.trading
        for name in ("mine", "rival"):
            await firm.add_site(name, 100 if name == "mine" else 777, live=False)
        sales = [
            await trading.spot.open_auction(
                OPERATOR, NewAuction(market="hour-ahead", start=at(hour), end=at(hour + 1), reference_kw=5000)
            )
            for hour in (14, 22)
        ]
        new = NewForwardProgram(name="F", start=at(40), end=at(41), target_kw=900, rate=1, closes_at=at(30))
        program = await trading.forward.open_program(OPERATOR, new)
        await trading.forward.pledge(OPERATOR, program.id, "rival", 50)
        for name, kw in (("mine", 100), ("rival", 777)):
            await trading.metering.import_history(OPERATOR, name, series(at(14), [400]))
            for sale in sales:
                await trading.spot.bid(OPERATOR, sale.id, name, NewBid(offers=[{"kw": kw, "price": 90}]))
        await firm.clock.advance_to(at(16))
        token, rivals_token = (
            await participant(firm, "me", "mine-co"),
            await participant(firm, "rival", "rival-co"),
        )
        statements = {each.customer_id: each.id for each in await trading.statements.search(OPERATOR)}
        audit = await trading.accounts.audit_log(OPERATOR)

        private = {
            "customers": ["rival-co"],
            "sites": ["rival"],
            "contracts": ["contract-2"],
            "resources": ["pool"],
            "statements": [statements["rival-co"], statements[None]],
            "users": ["rival"],
        }
        shared = {
            "auctions": [sale.id for sale in sales],
            "forward-programs": [program.id],
            "orders": ["order-1"],
            "market-programs": ["spot"],
            "program-presets": ["x"],
        }
        bodies = {
            "PUT /auctions/{id}/bids/{site_id}": {"offers": [{"kw": 1, "price": 1}]},
            "PUT /forward-programs/{id}/pledges/{site_id}": {"kw": 1},
            "PUT /orders/{id}/price": {"prices": [1]},
            "PUT /customers/{id}": {"id": "rival-co", "name": "x"},
            "PUT /sites/{id}": (await trading.portfolio.site(OPERATOR, "rival")).model_dump(),
            "PATCH /users/{name}": {"password": PASSWORD},
            "POST /customers": {"id": "x", "name": "x"},
            "POST /sites": (await trading.portfolio.site(OPERATOR, "mine")).model_dump(),
            "POST /contracts": {"site_id": "mine", "resource_id": "pool", "capacity_kw": 1}
            | {"start": "2020-01-01", "end": "2021-01-01"},
            "POST /contracts/{id}/end": {"end": "2017-08-01"},
            "POST /resources": {"id": "x", "name": "x"},
            "POST /resources/{id}/registrations": {
                "capacity_kw": 1,
                "start": "2017-08-01",
                "end": "2017-09-01",
            },
            "POST /resources/{id}/registrations/end": {"end": "2017-08-01"},
            "POST /auctions": {"market": "hour-ahead", "reference_kw": 1} | TIMES,
            "POST /forward-programs": new.model_dump(mode="json"),
            "POST /market-programs": {"id": "x", "preset": "us-ca-elrp"},
            "PUT /market-programs/{id}/nominations/{month}/{resource_id}": {},
            "PATCH /market-programs/{id}": {"name": "x"},
            "POST /orders": {"resource_id": "pool"} | TIMES,
            "POST /order-previews": {"resource_id": "pool"} | TIMES,
            "POST /orders/{id}/change-previews": {},
            "POST /payouts": {},
            "POST /schedules": {"name": "x", "groups": ["x"]},
            "PUT /schedules/{id}": {"name": "x", "groups": ["x"]},
            "PUT /schedules/{id}/days/{day}": {"values": [1]},
            "PATCH /orders/{id}": {},
            "PUT /orders/{id}/answers/{site_id}": {"accept": False},
            "POST /payouts/{id}/payment": {"reference": "x"},
            "POST /statements/{id}/payment": {"reference": "x"},
            "POST /statements/{id}/adjustments": {"amount": 1, "reason": "x"},
            "POST /statements/{id}/disputes": {"reason": "x"},
            "POST /drafts/{id}/adjustments": {"amount": 1, "reason": "x"},
            "POST /drafts/{id}/reject": {"reason": "x"},
            "POST /draft-approvals": {"subject": "order-1"},
            "POST /disputes/{id}/resolve": {"answer": "x"},
            "POST /users": {"name": "x", "password": PASSWORD, "role": "operator"},
            "POST /users/{name}/tokens": {"label": "x"},
        }
        _, document = await firm.call("GET", "/openapi.json")
        answered = set()
        for template, operations in document["paths"].items():
            template = template.removeprefix("/api/v1")
            area = template.split("/")[1]
            if area == "wholesale":  # it has tests of its own
                continue
            for method, operation in operations.items():
                route = f"{method.upper()} {template}"
                needs_times = any(p["name"] == "start" and p["required"] for p in operation["parameters"])
                for id in (private | shared).get(area, ["x"]):
                    path = template.replace("tokens/{id}", f"tokens/{rivals_token.id}")
                    path = re.sub(
                        r"\{\w+\}",
                        id,
                        path.format_map(_Keep(site_id="rival", month="2017-07", day="2017-07-21")),
                    )
                    status, reply = await firm.call(
                        method,
                        path,
                        token=token.secret,
                        json=bodies.get(route),
                        params=TIMES if needs_times else {},
                    )
                    if status == 200:
                        assert method == "get" and not (area in private and "{" in template), route
                        assert not re.search(r"rival|\b777\b", json.dumps(reply)), (route, reply)
                        answered.add(area)
                    else:
                        assert status in (403, 404), (route, reply)
        assert answered == {
            *shared,
            "customers",
            "sites",
            "contracts",
            "statements",
            "balances",
            "disputes",
            "overview",
        }
        assert await trading.accounts.audit_log(OPERATOR) == audit

        _, order = await firm.call("GET", "/orders/order-1", token=token.secret)
        assert order["periods"][0]["kw"] == 100
        _, listed = await firm.call("GET", "/statements?customer_id=rival-co", token=token.secret)
        assert listed["items"] == []
        offers = {"offers": [{"kw": 5, "price": "7.5"}]}
        status, bid = await firm.call(
            "PUT", f"/auctions/{sales[1].id}/bids/mine", token=token.secret, json=offers
        )
        assert (status, bid["revision"]) == (200, 2)
        assert (await trading.accounts.audit_log(OPERATOR)).items[0].actor == "me"


class _Keep(dict):
    def __missing__(self, name):
        return f"{{{name}}}"


async def test_sessions_tokens_and_passwords(firm, sqlite):
    await firm.add_site("a", live=False)
    accounts, token = firm.trading.accounts, await participant(firm, "me", "a-co")
    session = await accounts.sign_in("me", PASSWORD)
    assert (await accounts.session(session.secret)).caller.customer_id == "a-co"
    assert await accounts.session(token.secret) is await accounts.authenticate(session.secret) is None
    stored = b"".join(path.read_bytes() for path in sqlite.parent.glob("vtn.db*"))
    assert b"scrypt$" in stored
    assert not any(secret.encode() in stored for secret in (PASSWORD, session.secret, token.secret))

    with pytest.raises(Invalid, match="current_password"):
        await accounts.change_user(session.caller, "me", UserChange(password="another password"))
    with pytest.raises(Forbidden):
        await accounts.change_user(session.caller, "me", UserChange(disabled=False))
    await firm.clock.advance(12 * HOUR)
    assert await accounts.session(session.secret) is None

    await accounts.change_user(OPERATOR, "me", UserChange(disabled=True))
    assert (await firm.call("GET", "/sites", token=token.secret))[0] == 401
    await accounts.change_user(OPERATOR, "me", UserChange(disabled=False))
    assert (await firm.call("GET", "/sites", token=token.secret))[0] == 401
    token = await accounts.add_token(OPERATOR, "me", "before a reset")
    await accounts.change_user(OPERATOR, "me", UserChange(disabled=False))
    assert (await firm.call("GET", "/sites", token=token.secret))[0] == 200
    await accounts.change_user(OPERATOR, "me", UserChange(password="another password"))
    assert (await firm.call("GET", "/sites", token=token.secret))[0] == 401
    token = await accounts.add_token(OPERATOR, "me", "to revoke")
    assert (await firm.call("DELETE", f"/users/me/tokens/{token.id}", token=token.secret))[0] == 204
    assert (await firm.call("GET", "/sites", token=token.secret))[0] == 401


async def test_five_wrong_passwords_pause_signing_in(firm):
    accounts = firm.trading.accounts
    await accounts.add_user(OPERATOR, NewUser(name="op", password=PASSWORD, role="operator"))
    for password in [*"12345", PASSWORD]:
        with pytest.raises(Forbidden):
            await accounts.sign_in("op", password)
    await firm.clock.advance(5 * MINUTE)
    session = await accounts.sign_in("op", PASSWORD)
    await accounts.sign_out(session)
    assert await accounts.session(session.secret) is None


async def test_an_idempotency_key_gets_the_first_reply_even_after_a_restart(database):
    async with Aggregator(database) as firm:
        await firm.add_site("a", live=False)
        await firm.register(100)
        order, key = {"resource_id": "pool"} | TIMES, {"Idempotency-Key": "k1"}
        first = await firm.call("POST", "/orders", json=order, headers=key)
        await firm.restart(down_for=3 * HOUR)
        assert first[0] == 201
        assert await firm.call("POST", "/orders", json=order, headers=key) == first
        assert (await firm.call("POST", "/orders", json=order | {"kw": 5}, headers=key))[0] == 409
        assert len((await firm.trading.orders.search(OPERATOR)).items) == 1
