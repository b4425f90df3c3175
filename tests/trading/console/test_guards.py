"""Sessions, CSRF and rights. The routes are listed from the application, so a new one is covered too."""

import re

from aggregator import HOUR, OPERATOR, TOKEN, Aggregator, at
from console_rig import MARKUP, PASSWORD, add_user, busy_afternoon, stored
from money_rig import load
from page_checks import console_routes

KEY = "k" * 22
PUBLIC = ("/sign-in", "/setup")


async def test_no_page_or_form_gives_a_participant_anything_of_anothers(database, visitor):
    async with Aggregator(database) as firm:
        await busy_afternoon(firm)
        me = await visitor(firm, "me")
        statements = {each.customer_id: each.id for each in await firm.trading.statements.search(OPERATOR)}
        (rivals_token,) = await firm.trading.accounts.tokens(OPERATOR, "rival")
        others = {
            "sites": ["rival"],
            "customers": ["rival-co", "mine-co"],
            "resources": ["pool"],
            "vens": ["rival", "mine"],
            "events": ["order-1-part-2"],
            "attention": ["dark-sites"],
            "choices": ["customers", "vens", "resources"],
            "users": ["rival", "op"],
            "statements": [statements["rival-co"], statements[None]],
        }
        shared = {"auctions": ["auction-1", "auction-2"], "programs": ["forward-1"], "orders": ["order-1"]}
        values = (await me.get("/")).fields("/sign-out") | {
            "offers.0.kw": "1",
            "offers.0.price": "1",
            "site_id": "rival",
            "kw": "1",
            "label": "x",
            "password": PASSWORD,
        }
        before, shown = await stored(firm), set()
        for method in ("GET", "POST"):
            for route in set(console_routes(firm.node, method)) - {*PUBLIC, "/sign-out"}:
                for id in (others | shared).get(route.split("/")[1], [""]):
                    path = route.replace("tokens/{id}", f"tokens/{rivals_token.id}")
                    path = path.format(
                        id=id, name=id, site_id="rival", month="2017-07", resource_id="pool", day="2017-07-21"
                    )
                    reply = await (me.get(path) if method == "GET" else me.post(path, values))
                    if reply.status == 200:
                        assert not re.search(r"rival|\b777\b", reply.html.text_content()), path
                        shown.add(f"{method} {route}")
                    else:
                        assert reply.status in (403, 404), (method, path)
        lists = {f"GET /{area}" for area in ("", "sites", "statements", "disputes", "wholesale", *shared)}
        lists |= {"GET /monthly-statements", "GET /customers/{id}/months/{month}"}
        assert shown == lists | {f"GET /{area}/{{id}}" for area in shared}
        assert await stored(firm) == before

        assert "877" not in (await me.get("/orders/order-1")).html.text_content()  # the pool's total
        assert (await me.get("/orders/order-1?site=rival")).status == 404
        assert (await me.get("/auctions/auction-2/bids?site_id=rival")).status == 404
        for path in ("/sites?customer_id=rival-co", "/statements?customer_id=rival-co&month=2017-07"):
            assert not (await me.get(path)).html.xpath("//table")
        own = f"/statements/{statements['mine-co']}"
        assert (await me.get(f"{own}/csv")).status == 200
        assert (await me.post(f"{own}/payment", values | {"reference": "x"})).status == 403


async def test_every_form_needs_a_session_and_its_csrf_token(firm, visitor):
    await busy_afternoon(firm)
    op, other, nobody = await visitor(firm, "op"), await visitor(firm, "op"), await visitor(firm)
    own, foreign = [(await each.get("/")).fields("/sign-out") for each in (op, other)]
    before = await stored(firm)
    for route in console_routes(firm.node, "POST"):
        path = route.format(
            id="auction-2", name="me", site_id="mine", month="2017-07", resource_id="pool", day="2017-07-21"
        )
        for data, site in (({"key": KEY}, "none"), (foreign, "same-origin"), (own, "same-site")):
            reply = await op.post(path, data, headers={"Sec-Fetch-Site": site})
            assert (reply.status, "came from another site" in reply.text) == (403, True), path
        reply = await nobody.post(path, own | {"name": "op", "password": PASSWORD})
        assert reply.status == 403 if path in PUBLIC else reply.headers["Location"] == "/sign-in"
    for route in set(console_routes(firm.node, "GET")) - set(PUBLIC):
        reply = await nobody.get(
            route.format(id="x", name="x", site_id="x", month="x", resource_id="x", day="2017-07-21")
        )
        assert reply.headers["Location"].startswith("/sign-in"), route
    assert await stored(firm) == before
    assert (await op.get("/api/v1/sites")).status == 401  # the API takes no cookie


async def test_setup_needs_the_api_token_and_closes_behind_the_first_operator(firm, visitor):
    first, second = await visitor(firm), await visitor(firm)
    late = (await second.get("/setup")).fields("/setup")
    values = {"token": TOKEN, "name": "op", "password": PASSWORD}
    assert list((await first.submit("/setup", values | {"token": "wrong"})).faults) == ["token"]
    assert not await firm.trading.accounts.has_operator()
    assert (await first.submit("/setup", values)).headers["Location"] == "/"
    assert (await second.post("/setup", late | values | {"name": "late"})).headers["Location"] == "/sign-in"
    assert (await second.get("/setup")).headers["Location"] == "/sign-in"
    assert [user.name for user in await firm.trading.accounts.users(OPERATOR)] == ["op"]


async def test_sessions_end_and_sign_in_leads_only_to_the_console(firm, visitor):
    await add_user(firm, "op")
    op = await visitor(firm)
    refusals = [await op.sign_in(name, "wrong password") for name in ("op", "nobody")]
    assert refusals[0].faults == refusals[1].faults != {}
    for wanted, reached in {
        "/audit?actor=op": "/audit?actor=op",
        "//127.0.0.1": "/",
        "/\\127.0.0.1": "/",
    }.items():
        reply = await op.sign_in("op", next=wanted)
        assert reply.headers["Location"] == reached
        (cookie,) = [each for each in reply.headers.getall("Set-Cookie") if "session" in each]
        assert "HttpOnly" in cookie and "SameSite=Lax" in cookie
        await op.submit("/sign-out", page="/")
        stranger = await visitor(firm)
        assert (await stranger.get("/", headers={"Cookie": cookie.partition(";")[0]})).status == 303

    behind_tls = await (await visitor(firm)).get("/sign-in", headers={"X-Forwarded-Proto": "https"})
    assert re.match("__Host-.*; Secure", behind_tls.headers["Set-Cookie"])
    await op.sign_in("op")
    headers = (await op.get("/")).headers
    assert headers["Cache-Control"] == "no-store"
    assert re.match("default-src 'none';(?!.*unsafe)", headers["Content-Security-Policy"])
    await firm.clock.advance(12 * HOUR)
    assert (await op.get("/")).status == 303


async def test_a_bad_address_or_body_gets_a_page_that_says_why(firm, visitor):
    await busy_afternoon(firm)
    op = await visitor(firm, "op")
    for path, status, words in [
        ("/nowhere", 404, "no page at this address"),
        ("/orders/order-99", 404, "no order"),
        ("/vens/%00", 400, "NUL"),
        ("/vens/%ff", 404, "No VEN"),
        ("/vens?cursor=-1", 400, "cursor"),
        ("/audit?cursor=x", 400, "cursor"),
        ("/events?status=x", 400, "not a valid"),
        ("/auctions/auction-1?period=2", 404, "no period"),
        ("/statements?month=July", 422, "2027-01"),
        ("/sites/mine?start=14:01", 422, "5-minute mark"),
        ("/sites/mine?start=15:00&end=14:00", 422, "after start"),
        ("/sites/mine?day=0001-01-01", 422, "1990"),
        ("/sites/mine?method=best", 422, "best"),
    ]:
        reply = await op.get(path, headers={"Accept": "text/html"})
        assert (reply.status, words in reply.html.text_content()) == (status, True), path
    assert (await op.post("/users", b"\xff")).status == 400
    assert (await op.post("/users", b"x" * (2**20 + 1))).status == 413
    assert (await op.get("/api/v1/x", headers={"Accept": "text/html"})).text.startswith("{")


async def test_a_participants_chart_and_lists_leave_out_the_totals(firm, visitor):
    await busy_afternoon(firm)
    op, me = await visitor(firm, "op"), await visitor(firm, "me")

    async def charts():
        pages = [await each.get("/orders/order-1") for each in (op, me)]
        return [page.html.xpath("//figure//path/@d") for page in pages]

    await load(firm, "mine", at(13), 1000)
    before = await charts()
    await load(firm, "rival", at(13), 1000)
    assert [old == new for old, new in zip(before, await charts(), strict=True)] == [False, True]
    exports = [(await each.get("/programs?forward-export=csv")).text for each in (op, me)]
    assert ["Pledged" in each for each in exports] == [True, False]


async def test_a_customers_words_stay_text_and_an_operator_cannot_lock_itself_out(firm, visitor):
    await busy_afternoon(firm)
    (own,) = await firm.trading.statements.search(OPERATOR, customer_id="mine-co")
    await firm.trading.review.dispute(OPERATOR, own.id, f"{MARKUP} on 2017-07-20")
    op = await visitor(firm, "op")
    assert (await op.get("/disputes")).rows()[0][-1] == f"{MARKUP} on 2017-07-20"
    values = (await op.get("/")).fields("/sign-out") | {"disabled": "on"}
    assert (await op.post("/users/op/access", values)).status == 422
    assert await firm.trading.accounts.has_operator()
