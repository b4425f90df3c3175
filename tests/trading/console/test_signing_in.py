"""The second factor, and signing in through a proxy."""

import asyncio
import base64
import hmac
from datetime import timedelta

import pytest
from aggregator import MINUTE, OPERATOR, Aggregator
from console_rig import PASSWORD, add_user

from negawatt.trading import Caller, Forbidden, Invalid, NewUser, Session, Trading, UserChange

STEP = timedelta(seconds=30)


def code_at(key, moment):
    """RFC 6238, written out."""
    digest = hmac.digest(base64.b32decode(key), (int(moment.timestamp()) // 30).to_bytes(8), "sha1")
    place = digest[-1] & 15
    return f"{int.from_bytes(digest[place : place + 4]) % 2**31 % 10**6:06}"


async def test_a_second_factor_is_set_up_asked_for_and_takes_each_code_once(database, visitor):
    async with Aggregator(database) as firm:
        await add_user(firm, "op")
        op, accounts, own = await visitor(firm, "op"), firm.trading.accounts, "/users/op/second-factor"
        assert list((await op.submit(own, {"current_password": "wrong"}, "/users/op")).faults) == [
            "current_password"
        ]
        page = await op.submit(own, {"current_password": PASSWORD}, "/users/op")
        key, confirming = page.html.get_element_by_id("key").text, page.fields(f"{own}/confirm")
        await accounts.sign_in("op", PASSWORD)  # it is not on yet
        assert list((await op.post(f"{own}/confirm", confirming | {"code": "12345\uff16"})).faults) == [
            "code"
        ]
        await op.post(f"{own}/confirm", confirming | {"code": code_at(key, firm.clock.now())})
        assert (await op.get("/")).headers["Location"] == "/sign-in"

        for code in ("", code_at(key, firm.clock.now()), code_at(key, firm.clock.now() + 2 * STEP)):
            assert (await op.sign_in("op", code=code)).status == 422
        await firm.clock.advance(2 * STEP)
        code = code_at(key, firm.clock.now() - STEP)
        assert (await op.sign_in("op", code=f"{code[:3]} {code[3:]}")).status == 303

        nodes, code = (firm.node, await firm.another_node()), code_at(key, firm.clock.now())
        attempts = (node.trading.accounts.sign_in("op", PASSWORD, code) for node in nodes)
        assert {type(each) for each in await asyncio.gather(*attempts, return_exceptions=True)} == {
            Session,
            Forbidden,
        }

        await firm.clock.advance(STEP)
        for code in ["000000"] * 5 + [
            code_at(key, firm.clock.now())
        ]:  # a known password gives no more guesses
            with pytest.raises(Forbidden):
                await accounts.sign_in("op", PASSWORD, code)
        await firm.clock.advance(5 * MINUTE)
        with pytest.raises(Invalid):
            await accounts.remove_second_factor(Caller(name="op"), "op", password=PASSWORD)
        _, users = await firm.call("GET", "/users")
        assert users["items"][0]["second_factor"] == "totp"
        assert key not in str([users, await firm.call("GET", "/audit")])
        assert (await firm.call("POST", "/users/op/second-factor/remove"))[0] == 200
        await accounts.sign_in("op", PASSWORD)


async def set_up_second_factor(firm, client, name):
    """Returns the key and the recovery codes."""
    own = f"/users/{name}/second-factor"
    sent = (await client.get(f"/users/{name}")).fields(own) | {"current_password": PASSWORD}
    page = await client.post(own, sent)
    assert (await client.post(own, sent)).status == 409  # a reload must not replace what was scanned
    key = page.html.get_element_by_id("key").text
    confirming = page.fields(f"{own}/confirm") | {"code": code_at(key, firm.clock.now())}
    assert (await client.post(f"{own}/confirm", confirming)).headers["Location"] == "/sign-in"
    await firm.clock.advance(STEP)
    return key, page.html.xpath("//ul[@class='codes']//code/text()")


async def test_a_compulsory_second_factor_bars_all_else_and_a_lost_one_is_recovered(database, visitor):
    async with Aggregator(database, second_factor={"required_for": ["finance"]}) as firm:
        accounts = firm.trading.accounts
        await add_user(firm, "op")
        await accounts.add_user(OPERATOR, NewUser(name="fi", password=PASSWORD, role="finance"))
        op, fi = await visitor(firm, "op"), await visitor(firm, "fi")
        values = (await fi.get("/users/fi")).fields("/sign-out") | {"label": "x"}
        barred = [await fi.get("/payouts?export=csv"), await fi.post("/users/fi/tokens", values)]
        assert [reply.headers["Location"] for reply in barred] == ["/users/fi"] * 2
        assert await accounts.tokens(OPERATOR, "fi") == []

        _, codes = await set_up_second_factor(firm, fi, "fi")
        _, others = await set_up_second_factor(firm, await visitor(firm, "op"), "op")
        await accounts.change_user(OPERATOR, "fi", UserChange(password=PASSWORD))  # it leaves the codes
        for password, code in (("a wrong password", codes[0]), (PASSWORD, others[0])):
            assert (await fi.sign_in("fi", password, code=code)).status == 422
        assert (await fi.sign_in("fi", code=codes[0].upper().replace("-", " "))).status == 303
        assert (await fi.get("/payouts")).status == 200
        assert "recovery codes left: 7" in (await fi.get("/users/fi")).text
        assert (await (await visitor(firm)).sign_in("fi", code=codes[0])).status == 422
        assert (await firm.call("GET", "/sites", token=codes[1].replace("-", "")))[0] == 401

        await op.sign_in("op", code=others[0])
        await op.submit("/users/fi/second-factor/remove", page="/users/fi")
        assert (await fi.get("/")).headers["Location"] == "/sign-in"
        await fi.sign_in("fi")
        await set_up_second_factor(firm, fi, "fi")
        assert (await fi.sign_in("fi", code=codes[1])).status == 422


async def test_with_a_secret_the_keys_are_stored_encrypted(firm, visitor, monkeypatch, caplog):
    async def stored():
        query = "SELECT totp_secret FROM trading_users"
        return str(await firm.vtn.database.read(lambda connection: connection.exec_driver_sql(query).all()))

    await add_user(firm, "early")
    early, _ = await set_up_second_factor(firm, await visitor(firm, "early"), "early")
    firm.settings["second_factor"] = {"secret_env": "FACTOR_SECRET"}
    monkeypatch.setenv("FACTOR_SECRET", "short")
    with pytest.raises(Invalid, match="32 characters"):
        Trading(firm.settings)
    monkeypatch.setenv("FACTOR_SECRET", "a" * 32)
    await firm.restart()
    await add_user(firm, "late")
    late, codes = await set_up_second_factor(firm, await visitor(firm, "late"), "late")
    assert (early in await stored(), late in await stored()) == (True, False)
    for name, key in (("early", early), ("late", late)):
        await firm.trading.accounts.sign_in(name, PASSWORD, code_at(key, firm.clock.now()))
    assert early not in await stored()

    monkeypatch.setenv("FACTOR_SECRET", "b" * 32)
    await firm.clock.advance(STEP)
    with pytest.raises(Forbidden):
        await firm.trading.accounts.sign_in("late", PASSWORD, code_at(late, firm.clock.now()))
    await firm.trading.accounts.sign_in("late", PASSWORD, codes[0])
    assert "another secret" in caplog.text
    caplog.clear()


async def test_only_the_trusted_proxy_can_name_the_user(sqlite, visitor, monkeypatch):
    monkeypatch.setenv("PROXY_SECRET", "known to the proxy")
    proxy = {"addresses": ["127.0.0.0/8"], "domain": "example.com", "secret_env": "PROXY_SECRET"}

    def naming(name, secret="known to the proxy"):
        return {
            "headers": [("X-Forwarded-User", each) for each in name.split()] + [("X-Proxy-Secret", secret)]
        }

    async with Aggregator(sqlite, trusted_proxy=proxy, second_factor={"required_for": ["operator"]}) as firm:
        await firm.add_site("mine", live=False)
        browser = await visitor(firm)
        assert (await browser.get("/setup", **naming("op"))).status == 200
        await add_user(firm, "op")
        await add_user(firm, "me", "mine-co")
        assert (await browser.get("/users", **naming("op", "a guess"))).status == 303
        assert (await browser.get("/api/v1/users", **naming("op"))).status == 401
        form = (await browser.get("/resources", **naming("op@example.com"))).fields("/resources")
        assert (
            await browser.post("/resources", form | {"id": "r", "name": "R"}, **naming("op"))
        ).status == 303
        for name in ("me", "nobody", "op@example.org", "op me"):  # in spite of the operator's cookie
            assert (await browser.get("/users", **naming(name))).status == 403, name
        await firm.trading.accounts.change_user(OPERATOR, "me", UserChange(disabled=True))
        assert (await browser.get("/sites", **naming("me"))).status == 403

        firm.settings["trusted_proxy"] = {"addresses": ["192.0.2.7"]}
        await firm.restart()
        assert (await (await visitor(firm)).get("/users", **naming("op"))).status == 303
    with pytest.raises(Invalid, match="addresses"):
        Trading({"trusted_proxy": {"header": "Remote-User"}})
