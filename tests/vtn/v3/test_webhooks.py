"""Webhooks are private, durable, retried, and bound by the address policy."""

from openapi3 import assert_valid
from rest_rig import HOUR, MINUTE, START, Receiver, RestRig, event_body, report_body

from negawatt.schemas import Opt, Signal
from negawatt.vtn import AddressPolicy, Delivery


async def test_a_subscriber_hears_only_what_it_may_read(either_rig, version):
    rig = either_rig
    business, shop = await rig.business(version), await rig.ven("shop", version, groups=["shops"])
    mill = await rig.ven("mill", version)
    program, other = [
        (await business.post("/programs", {"programName": name}))["id"] for name in ("urn:p", "q")
    ]
    hooks = [await rig.subscribe(each, program, ["EVENT", "REPORT"]) for each in (shop, mill, business)]
    body = event_body(program, eventName="posted", targets=business.targets("shops", "secret"))
    event = await business.post("/events", body)
    await business.post("/events", event_body(other))
    await business.post("/events", body | {"priority": -1}, expect=400)
    await shop.post("/reports", report_body(event, [{"USAGE": 1}]))
    await business.call("PUT", f"/events/{event['id']}", body)
    await business.call("DELETE", f"/events/{event['id']}")
    await rig.clock.settle()
    signals = [Signal.simple(1, HOUR)]
    await rig.vtn.create_event(
        event_id="own", start=START + HOUR, signals=signals, ven_ids=["shop"], market_context="urn:p"
    )
    await rig.clock.settle()
    assert [(each.opt, each.implied) for each in await rig.vtn.event_responses("own")] == [(Opt.IN, True)]
    await rig.vtn.modify_event("own", ven_ids=["mill"])
    await rig.clock.settle()

    for call in hooks[0].calls:
        assert_valid(call["object"], call["objectType"].lower(), version)
    assert "secret" not in str(hooks[0].calls) and "mill" not in str(hooks[0].calls)
    create, update = ("CREATE", "UPDATE") if version == "3.1" else ("POST", "PUT")
    posted = [
        (create, "posted"),
        (create, "REPORT"),
        (update, "posted"),
        ("DELETE", "posted"),
        (create, "own"),
    ]
    assert [each.heard() for each in hooks] == [
        [*posted, ("DELETE", "own")],
        [(update, "own")],
        [*posted, (update, "own")],
    ]
    assert set(hooks[0].tokens) == {"Bearer hush"}
    assert (await rig.vtn.get_ven("shop")).delivery is Delivery.WEBHOOK


async def test_calls_wait_through_failures_and_a_restart_and_are_judged_again_when_sent(either_rig):
    rig = either_rig
    business, shop = await rig.business(), await rig.ven("shop", groups=["a", "b"])
    program = (await business.post("/programs", {"programName": "p"}))["id"]
    broken, working = await rig.subscribe(shop, program), await rig.subscribe(business, program)
    broken.status = 307
    for name in "aba":
        await business.post("/events", event_body(program, eventName=name, targets=[name]))
    await rig.clock.advance(10 * MINUTE)
    assert (len(working.heard()), len(broken.tokens)) == (3, 7)  # after 0, 5, 15, 35, 75, 155 and 315 seconds
    waiting, _ = await rig.vtn.list_webhooks()
    assert (waiting.ven_id, waiting.waiting, waiting.error) == ("shop", 3, "it answered with HTTP 307")
    await rig.vtn.update_ven("shop", groups=["a"])
    await rig.vtn.stop()
    broken.status = 200
    await rig.start()
    await rig.clock.advance(MINUTE)
    assert (broken.heard(), working.heard()) == ([("CREATE", "a")] * 2, [])


async def test_a_callback_must_be_allowed_secure_and_willing(tmp_path):
    async with RestRig(tmp_path) as rig:
        await rig.start()
        shop, receiver = await rig.ven("shop"), Receiver()
        url, receiver.echoes = await rig.serve(receiver.handle), False

        async def refusal(client, url):
            entry = {"objects": ["EVENT"], "operations": ["CREATE"], "callbackUrl": url}
            body = {"clientName": "c", "objectOperations": [entry]}
            return (await client.post("/subscriptions", body, expect=400))["detail"]

        assert "did not answer the challenge" in await refusal(shop, url)
        assert "must start with https://" in await refusal(shop, url.replace("https", "http"))
        receiver.echoes = True
        await rig.start(push_to=AddressPolicy())
        shop = await rig.client(shop.secret)
        assert "127.0.0.1" in await refusal(shop, url)
        assert "callbackUrl" in await refusal(shop, url.replace("127.0.0.1", "localhost"))
        assert await shop.get("/subscriptions") == []


async def test_a_posted_event_counts_as_accepted_and_a_dropped_ven_hears_of_a_deletion(rig, version):
    business = await rig.business(version)
    program = await business.post("/programs", {"programName": "p"})
    north = await rig.subscribe(await rig.ven("a", version, groups=["north"]), program["id"])
    south = await rig.subscribe(await rig.ven("b", version, groups=["south"]), program["id"])
    body = event_body(program["id"], eventName="e")
    event = await business.post("/events", body | {"targets": business.targets("north")})
    await rig.clock.advance(MINUTE)
    assert [(each.ven_id, each.implied) for each in await rig.vtn.event_responses(event["id"])] == [
        ("a", True)
    ]
    await business.call("PUT", f"/events/{event['id']}", body | {"targets": business.targets("south")})
    await rig.clock.advance(MINUTE)
    created, updated = ("CREATE", "UPDATE") if version == "3.1" else ("POST", "PUT")
    assert (north.heard(), south.heard()) == ([(created, "e"), ("DELETE", "e")], [(updated, "e")])
