"""Bad input, repeats, and what forms must leave alone."""

import asyncio
from dataclasses import replace
from datetime import timedelta

from aggregator import HOUR, MINUTE, OPERATOR, SLOT, Aggregator, at
from console_rig import MARKUP, PASSWORD, add_user, busy_afternoon, stored

from negawatt.schemas import Profile, Signal, Target, Unit
from negawatt.trading import NewBid, NewNomination, NewProgram, NewSchedule

BID = "/auctions/auction-2/bids/mine"
STEP = "signals.0.steps.0"
# For each form: its page, if that is another, and the values that make it acceptable.
FORMS = {
    "/new-ven": (None, {"ven_id": "new", "name": "New"}),
    "/new-event": (None, {"ven_ids": "mine"}),
    "/new-order": (None, {"start": "2017-07-21T14:00", "end": "2017-07-21T15:00", "confirmed": "on"}),
    "/new-auction": (None, {"reference_kw": "100"}),
    "/new-program": (None, {"name": "P", "target_kw": "10", "rate": "5"}),
    BID: (None, {"offers.0.kw": "60"}),
    "/programs/forward-1/pledge": ("/programs/forward-1", {"kw": "20"}),
    "/orders/order-2/price": ("/orders/order-2", {"price": "150"}),
    "/statements/statement-1/payment": ("/statements/statement-1", {"reference": "T-1"}),
    "/users": (None, {"name": "new", "password": PASSWORD, "customer_id": "mine-co"}),
    "/users/me/tokens": ("/users/me", {"label": "billing"}),
}
BAD_INPUT = [
    ("/new-ven", "fingerprint", "12:34", "fingerprint"),
    ("/new-ven", "ven_id", "v" * 300, "1 to 255"),
    ("/new-event", "ven_ids", "", "name a VEN"),
    ("/new-event", "ven_ids", "mine\r\nnobody", "'nobody'"),
    ("/new-event", "groups", "nowhere", "'nowhere'"),
    ("/new-event", "start", "2017-07-19T10:00", "is past"),
    ("/new-event", "priority", "1.5", "whole number"),
    ("/new-event", f"{STEP}.value", "4", "from 0 to 3"),
    ("/new-event", f"{STEP}.minutes", "-5", "from 0 minutes"),
    ("/new-event", "signals.0.type", "price", "takes the type level"),
    ("/new-event", "signals.0.unit", "kW", "no unit"),
    ("/new-event", "signals.0.unit", "bushel", "not a unit"),
    ("/new-order", "start", "2017-07-21T14:01", "5-minute mark"),
    ("/new-order", "kw", "878", "above the registered 877"),
    ("/new-order", "price", "1,500", "no commas"),
    ("/new-auction", "reference_kw", "", "needed"),
    ("/new-auction", "gate_closure", "2017-07-20T09:00", "in the future"),
    ("/new-auction", "curve.1.price", "-1", "greater than or equal to 0"),
    ("/new-program", "closes_at", "2018-01-01T00:00", "before start"),
    (BID, "offers.0.kw", "101", "contract's 100 kW"),
    (BID, "offers.0.price", "", "needed"),
    ("/programs/forward-1/pledge", "kw", "101", "from 0 to 100"),
    ("/orders/order-2/price", "price", "-1", "greater than or equal to 0"),
    ("/statements/statement-1/payment", "reference", " ", "needed"),
    ("/users", "password", "short", "10 to 1024"),
    ("/users", "customer_id", "nobody", "no customer"),
]


async def filled(client, action):
    page, values = FORMS[action]
    return (await client.get(page or action)).fields(action) | values


async def test_bad_input_is_marked_beside_its_field_kept_as_typed_and_not_stored(firm, visitor):
    await busy_afternoon(firm)
    op = await visitor(firm, "op")
    before, forms = await stored(firm), {action: await filled(op, action) for action in FORMS}
    for action, name, value, words in BAD_INPUT:
        reply = await op.post(action, forms[action] | {name: value})
        assert (reply.status, list(reply.faults)) == (422, [name]), (action, name, value)
        assert words.lower() in reply.faults[name].lower()
        assert reply.fields(action)[name].split() == ([] if name == "password" else value.split())
    rising = await op.post("/new-auction", forms["/new-auction"] | {"curve.2.price": "9000"})
    assert "falling price" in rising.html.xpath("string(//fieldset/p[@class='fault'])")

    for action, values in forms.items():
        names = values.keys() - {
            "csrf",
            "key",
            "password",
            "curve",
            "confirmed",
            "offers.1.start",
        }  # an empty row is ignored
        for name in names:
            reply = await op.post(action, values | {name: "1\x00"})
            assert (reply.status, name in reply.faults) == (422, True), (action, name)
        for junk in ("9" * 400, "-1e300" + " " * 300 + "x", "0001-01-01T00:00+14:00" + "\x01", "nan\x7f"):
            reply = await op.post(action, values | dict.fromkeys(names, junk))
            assert reply.status == 422 and reply.faults, (action, junk)
    assert await stored(firm) == before


async def test_a_form_sent_twice_or_to_two_nodes_takes_effect_once(firm, visitor):
    await busy_afternoon(firm)
    op, other_node = await visitor(firm, "op"), await firm.another_node()
    forms = {action: await filled(op, action) for action in FORMS}
    event = "/events/event-1"
    await firm.vtn.create_event(
        event_id="event-1", start=at(20), signals=[Signal.simple(1, HOUR)], everyone=True
    )
    for action, page, values in [
        (f"{event}/modify", None, {"priority": "2"}),
        (f"{event}/cancel", event, {}),
        (f"{BID}/withdraw", BID, {}),
        ("/orders/order-2/cancel", "/orders/order-2", {}),
        ("/auctions/auction-2/cancel", "/auctions/auction-2", {}),
        ("/users/me/access", "/users/me", {}),
        ("/users/me/password", "/users/me", {"password": "another password"}),
    ]:
        forms[action] = (await op.get(page or action)).fields(action) | values

    async def done_by_op():
        return (await firm.trading.accounts.audit_log(OPERATOR, actor="op")).items

    for action, values in forms.items():
        earlier = await done_by_op()
        first, second = await asyncio.gather(op.post(action, values), op.post(action, values))
        if action.endswith("/tokens"):
            assert ["nwt_" in each.text for each in (first, second)].count(True) == 1
        else:
            assert first.status == second.status == 303, action
            assert first.headers["Location"] == second.headers["Location"]
        assert (await done_by_op())[1:] == earlier, action
        if not action.endswith("/password"):  # it is set again, to the same
            once = await stored(firm)
            assert (await op.post(action, values, other_node)).status < 500
            assert await stored(firm) == once, action

    reply = await op.post("/new-auction", forms["/new-auction"] | {"reference_kw": "5"})
    assert (reply.status, "sent before with other values" in reply.text) == (409, True)
    assert (await op.post("/new-auction", reply.fields("/new-auction"))).status == 303


async def test_modifying_an_event_keeps_what_the_form_does_not_show(firm, visitor):
    await add_user(firm, "op")
    await firm.vtn.enroll("a", ven_id="a, b")
    steps = [(timedelta(seconds=20), 0.1 + 0.2), (HOUR, 1e-7)]
    signal = Signal.of(
        "x-flow", "setpoint", steps, unit=Unit.custom("flow", "l/s"), signal_id="s", device_classes=["EVSE"]
    )
    made = await firm.vtn.create_event(
        event_id="e",
        start=at(14) + timedelta(seconds=7),
        signals=[signal],
        ven_ids=["a, b"],
        within=Target(resource_ids=("pump",)),
        comment="two\nlines",
        ramp_up=-MINUTE,
        response_required=False,
    )
    op = await visitor(firm, "op")
    opened = (await op.get("/events/e/modify")).fields("/events/e/modify")
    await op.submit("/events/e/modify")
    assert await firm.vtn.get_event("e") == made
    await op.submit("/events/e/modify", {"priority": "3"})
    expected = replace(made.event, priority=3, modification_number=1, modified_at=firm.clock.now())
    assert (await firm.vtn.get_event("e")).event == expected
    stale = await op.post("/events/e/modify", opened | {"priority": "9"})
    assert (stale.status, "has changed since" in stale.text) == (409, True)
    assert (await firm.vtn.get_event("e")).event == expected

    await firm.vtn.modify_event("e", signals=[Signal.of("SIMPLE", "level", [(MINUTE, 1)] * 501)])
    assert (await op.get("/events/e/modify")).status == 409  # the form would cut it short


async def test_an_orders_event_cannot_be_changed_apart_from_the_order(firm, visitor):
    await add_user(firm, "op")
    await firm.add_site("a")
    await firm.register(100)
    (part,) = await firm.parts(await firm.order())
    op = await visitor(firm, "op")
    await firm.clock.settle()
    before, values = await stored(firm), (await op.get("/")).fields("/sign-out")
    for verb in ("modify", "cancel"):
        assert (await op.post(f"/events/{part.id}/{verb}", values)).status == 409
    assert await stored(firm) == before


async def test_a_bid_comes_back_into_its_form_as_it_stands(firm, visitor):
    await busy_afternoon(firm)
    offers = [{"kw": 10, "price": "5.5"}] * 2 + [{"kw": 30.125, "price": 7, "start": at(22, 30)}]
    bid = await firm.trading.spot.bid(OPERATOR, "auction-2", "mine", NewBid(offers=offers))
    me = await visitor(firm, "me")
    assert len([name for name in (await me.get(BID)).fields(BID) if name.endswith(".kw")]) == 3
    await me.submit(BID)
    again = (await firm.trading.spot.bids(OPERATOR, "auction-2")).items[0]
    assert (again.offers, again.revision) == (bid.offers, bid.revision + 1)

    reply = await me.submit(BID, {"offers.0.kw": "", "offers.0.price": "", "offers.2.kw": "91"})
    (marked,) = reply.faults
    assert reply.fields(BID)[marked] == "91"
    late = (await me.get(BID)).fields(BID)
    await firm.clock.advance_to(at(21))
    reply = await me.post(BID, late)
    assert (reply.status, "gate of auction-2 closed" in reply.text) == (409, True)


async def test_times_are_read_on_the_markets_clock_through_summer_time(sqlite, visitor):
    async with Aggregator(sqlite, timezone="Europe/Berlin", holidays="DE") as firm:
        await add_user(firm, "op")
        await firm.add_site("a", live=False)
        op = await visitor(firm, "op")
        skipped = await op.submit("/new-event", {"ven_ids": "a", "start": "2018-03-25T02:30"})
        assert "clocks go forward" in skipped.faults["start"]
        for start in ("2018-03-25T03:30", "2017-10-29T02:30"):
            await op.submit("/new-event", {"ven_ids": "a", "start": start})
        starts = [f"{each.event.start:%F %R %Z}" for each in await firm.vtn.list_events()]
        assert starts == ["2018-03-25 01:30 UTC", "2017-10-29 00:30 UTC"]
        long_day = await op.get("/sites/a?day=2017-10-29&start=00:00&end=00:00")
        assert len(long_day.html.xpath("//table[@class='matrix']/thead//th")) == 1 + 25


async def test_fleet_health_is_the_same_on_the_page_and_in_the_api(firm, visitor):
    await add_user(firm, "op")
    await firm.add_site("talker")
    await (await firm.add_site("lost")).ven.stop()
    for n in range(55):
        await firm.vtn.enroll(f"spare {n}", ven_id=f"spare-{n}")
    await firm.vtn.enroll(MARKUP, ven_id="never", registered_as=Profile.B)
    await firm.vtn.revoke("spare-0")
    op = await visitor(firm, "op")
    await firm.clock.advance(3 * SLOT + MINUTE)
    counts = {"online": 1, "silent": 2, "idle": 0, "unregistered": 54, "revoked": 1}
    assert (await firm.call("GET", "/fleet-health"))[1]["counts"] == counts
    shown = [each.text_content().split() for each in (await op.get("/vens")).html.xpath("//ul/li")]
    assert {name: int(count) for count, name in shown} == counts

    async def listed(path):
        html = (await op.get(path)).html
        more = html.xpath("//a[.='Next page']/@href")
        return html.xpath("//td[1]/*[last()]/text()") + (await listed(more[0]) if more else [])

    assert await listed("/vens?health=silent") == ["lost", "never"]
    assert await listed("/vens?search=SPARE&health=unregistered") == [f"spare-{n}" for n in range(1, 55)]


async def test_a_change_of_an_order_is_shown_with_its_cost_before_it_is_sent(firm, visitor):
    for name in ("a", "b"):
        await firm.add_site(name, direct_control=True, share="0.5")
    await add_user(firm, "op")
    await firm.order(at(13), kind="emergency", price=10)
    await firm.clock.advance_to(at(13, 27))
    op, action = await visitor(firm, "op"), "/orders/order-1/change"

    async def review(**changes):
        reply = await op.submit(action, changes, "/orders/order-1")
        return await op.get(reply.headers["Location"]) if reply.status == 303 else reply

    before = await stored(firm)
    assert list((await review(end="2017-07-20T13:00")).faults) == ["end"]
    assert (await review(end="2017-07-20T13:30")).rows()[1][2::2] == ["0", "0.0", "0"]
    page = await review(end="2017-07-20T15:00", site_ids="b")
    assert [row[2:] for row in page.rows()] == [
        ["2", "200", "100.0", "1,000", "500"],
        ["1", "100", "150.0", "1,500", "750"],
    ]
    assert await stored(firm) == before
    assert (await op.post(action, page.fields(action))).headers["Location"] == "/orders/order-1"
    _, now = await firm.call("POST", "/orders/order-1/change-previews", json={})
    assert (now["kwh"], now["cost"], [site["site_id"] for site in now["sites"]]) == (150, "750", ["b"])


async def test_a_form_from_a_stale_page_does_not_undo_anothers_change(firm, visitor):
    await firm.add_site("mill", live=False)
    await firm.trading.schedules.create(
        OPERATOR, NewSchedule(name="Tariff", ven_ids=["mill"], unit="KRW/kWh")
    )
    await add_user(firm, "op")
    op = await visitor(firm, "op")
    for record in ("/sites/mill", "/customers/mill-co", "/vens/mill", "/schedules/schedule-1"):
        action = f"{record}/edit"
        stale = (await op.get(action)).fields(action)
        mistake = await op.submit(action, {"name": ""})
        assert (await op.post(action, mistake.fields(action) | {"name": "Renamed"})).status == 303, record
        refusal = await op.post(action, stale)
        assert (refusal.status, (await op.post(action, refusal.fields(action))).status) == (409, 409), record
        assert (await firm.call("GET", record))[1]["name"] == "Renamed"


async def test_forms_offer_the_program_in_use_and_going_back_dispatches_nothing_twice(firm, visitor):
    await firm.add_site("mill", live=False, registered=True)
    await firm.trading.programs.create(OPERATOR, NewProgram(id="cbp", preset="us-pge-cbp"))
    await firm.trading.nominations.submit(OPERATOR, "cbp", "2017-07", "pool", NewNomination())
    await add_user(firm, "op")
    op = await visitor(firm, "op")
    assert (await op.get("/sites/mill")).html.xpath("//select[@name='program_id']/*[@selected]/@value") == [
        "cbp"
    ]
    preview = (await op.submit("/new-order")).headers["Location"]
    assert "program_id=cbp" in preview
    assert (await op.submit("/new-order", page=preview)).headers["Location"] == "/orders/order-1"
    again = await op.get(preview)
    assert (again.status, "overlaps order-1" in again.text) == (409, True)
    assert (await op.get("/orders")).rows()[0][5] == "2017-07-19 21:00–22:00 PDT"
