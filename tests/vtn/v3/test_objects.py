"""OpenADR 3's collections, and who sees what in them."""

import pytest
from rest_rig import HOUR, START, event_body, report_body

from negawatt.schemas import Signal


async def test_an_object_is_made_read_replaced_and_deleted(either_rig, version):
    business = await either_rig.business(version)
    program = await business.post("/programs", {"programName": "tariff", "id": "mine", "unknown": None})
    assert program["id"] != "mine"
    await business.post("/programs", {"programName": "tariff"}, expect=409)
    await business.post("/events", event_body("absent"), expect=400)
    body = event_body(program["id"], [{"x-ODD": "text"}], targets=business.targets("a", "b"), priority=0)
    event = await business.post("/events", body)
    path = f"/events/{event['id']}"
    assert await business.get(path) == event == event | body
    changed = await business.call("PUT", path, body | {"eventName": "new"})
    assert changed["createdDateTime"] == event["createdDateTime"]
    assert changed["modificationDateTime"] != event["modificationDateTime"]
    await business.call("DELETE", f"/programs/{program['id']}", expect=409)
    assert await business.call("DELETE", path) == changed
    for method in ("GET", "PUT", "DELETE"):
        await business.call(method, path, body if method == "PUT" else None, expect=404)
    await business.call("PATCH", "/events", expect=405)
    await business.post("/events", b"[1", expect=400)
    await business.get("/nothing", expect=404)


async def test_lists_are_filtered_before_they_are_paged(rig, version):
    business, ven = await rig.business(version), await rig.ven("shop", version, groups=["a"])
    first, second = [(await business.post("/programs", {"programName": name}))["id"] for name in "12"]
    for n in range(60):
        start = START - 2 * HOUR if n < 2 else START + HOUR
        body = event_body(
            second if n % 2 else first,
            start=start,
            eventName=str(n),
            targets=business.targets("ab"[n % 3 > 0]),
        )
        await business.post("/events", body)
    assert len(await business.events()) == 60
    by_target = (
        "targets=a&targets=z" if version == "3.1" else "targetType=GROUP&targetValues=a&targetValues=z"
    )
    assert list(await business.events(f"?programID={second}&{by_target}&skip=1&limit=2&odd=1")) == ["9", "15"]
    assert list(await ven.events(f"?programID={first}&skip=8")) == ["48", "54"]
    assert next(iter(await business.events("?active=true"))) == ("2" if version == "3.1" else "0")
    for query in ("limit=51", "skip=-1", "limit=x", "programID=a%20b"):
        await business.get(f"/events?{query}", expect=400)
    await rig.clock.advance(25 * HOUR)
    assert "0" not in await (await ven.sign_in()).events()
    assert "0" in await (await business.sign_in()).events()


async def test_a_ven_sees_and_changes_only_its_own_objects(either_rig, version):
    rig = either_rig
    mine, other, business = (
        await rig.ven("mine", version),
        await rig.ven("other", version),
        await rig.business(version),
    )
    ven = await mine.post("/vens", {"venName": "mine", "clientID": "other"})
    await mine.post("/vens", {"venName": "second"}, expect=409)
    await other.post("/vens", {"venName": "mine"}, expect=409)
    bodies = {
        "/vens": {"venName": "mine"},
        mine.resources(ven): {"resourceName": "meter", "venID": ven["id"]},
        "/reports": report_body(await mine.get("/events/telemetry"), [{"USAGE": 1}]),
    }
    made = {"/vens": ven, **{path: await mine.post(path, bodies[path]) for path in list(bodies)[1:]}}
    receiver = await rig.subscribe(mine, "telemetry")
    made["/subscriptions"], bodies["/subscriptions"] = receiver.subscription, receiver.body
    await other.post(mine.resources(ven), bodies[mine.resources(ven)] | {"resourceName": "x"}, expect=404)
    for path, thing in made.items():
        assert thing.get("clientID", "mine") == "mine"
        assert [each["id"] for each in await business.get(path)] == [thing["id"]]
        if not path.startswith("/vens/"):
            assert await other.get(path) == []
        for method in ("GET", "PUT", "DELETE"):
            await other.call(
                method, f"{path}/{thing['id']}", bodies[path] if method == "PUT" else None, expect=404
            )
    assert "hush" not in str(await business.get("/subscriptions"))
    await business.post("/reports", bodies["/reports"], expect=403)
    for path, thing in reversed(made.items()):
        assert (await mine.call("DELETE", f"{path}/{thing['id']}"))["id"] == thing["id"]
    assert len((await rig.vtn.readings("mine")).items) == 1


async def test_nothing_that_a_ven_says_of_itself_grants_anything(rig, version):
    business, liar = await rig.business(version), await rig.ven("liar", version, groups=["VEN_NAME:vip"])
    await rig.ven("honest", version, groups=["shops"], resources=["freezer"])
    program = await business.post("/programs", {"programName": "p", "targets": business.targets("shops")})
    wanted = ["shops", "VEN_NAME:vip", "RESOURCE_NAME:freezer"]
    for name in wanted:
        await business.post(
            "/events", event_body(program["id"], eventName=name, targets=business.targets(name))
        )
    await rig.vtn.create_event(
        event_id="own", start=START + HOUR, signals=[Signal.simple(1, HOUR)], resources=["freezer"]
    )
    ven = await liar.post("/vens", {"venName": "vip", "targets": liar.targets(*wanted)})
    await liar.post(
        liar.resources(ven), {"resourceName": "freezer", "venID": ven["id"], "targets": liar.targets(*wanted)}
    )
    assert await liar.events() == await liar.events("?targets=shops") == {}
    await liar.get(f"/programs/{program['id']}", expect=404)
    await liar.get("/events/own", expect=404)
    await liar.post("/reports", report_body({"id": "own", "programID": "p"}, [{"USAGE": 1}]), expect=400)
    record = await rig.vtn.get_ven("liar")
    assert (record.name, record.groups, record.resources) == ("liar", ("VEN_NAME:vip",), ())


async def test_business_logic_grants_and_withdraws_and_a_ven_is_shown_only_its_part(rig, version):
    business, shop = await rig.business(version), await rig.ven("shop", version)
    program = await business.post("/programs", {"programName": "p"})
    for name in ("east", "cold"):
        asked = [{"payloadType": "USAGE", "targets": business.targets(name, "secret")}]
        body = event_body(
            program["id"], eventName=name, targets=business.targets(name, "secret"), reportDescriptors=asked
        )
        await business.post("/events", body)
    ven = await business.post(
        "/vens", {"venName": "shop", "clientID": "shop", "targets": business.targets("east")}
    )
    resource = {"resourceName": "freezer", "venID": ven["id"], "targets": business.targets("cold")}
    path = f"{business.resources(ven)}/{(await business.post(business.resources(ven), resource))['id']}"
    await shop.call("PUT", f"/vens/{ven['id']}", {"venName": "shop"})
    await shop.call("PUT", path, resource | {"targets": shop.targets("secret")})
    seen = await shop.events()
    assert {name: each["targets"] for name, each in seen.items()} == {
        name: shop.targets(name) for name in ("east", "cold")
    }
    assert "secret" not in str(seen)
    assert (await rig.vtn.get_ven("shop")).groups == ("east",)
    await business.call("PUT", f"/vens/{ven['id']}", {"venName": "shop"})
    assert list(await shop.events()) == ["cold"]
    await business.call("DELETE", f"/vens/{ven['id']}")
    assert await shop.events() == {}


async def test_in_3_0_a_resource_beside_a_vens_name_is_only_that_vens(rig):
    business = await rig.business("3.0")
    named, other = await rig.ven("named", "3.0"), await rig.ven("other", "3.0", resources=["pump"])
    program = await business.post("/programs", {"programName": "p"})
    targets = business.targets("VEN_NAME:named", "RESOURCE_NAME:pump")
    await business.post("/events", event_body(program["id"], eventName="e", targets=targets))
    assert ((await named.events())["e"]["targets"], await other.events()) == (targets, {})


@pytest.mark.parametrize(("duration", "intervals"), [("PT3H", 3), ("P9999Y", None)])
async def test_a_loop_is_written_out_for_3_0_or_withheld(rig, duration, intervals):
    business, old = await rig.business("3.1"), await rig.ven("old", "3.0")
    program = await business.post("/programs", {"programName": "p"})
    await business.post(
        "/events",
        event_body(program["id"], [{"SIMPLE": 1}, {"SIMPLE": 2}], eventName="e") | {"duration": duration},
    )
    assert [len(each["intervals"]) for each in (await old.events()).values()] == (
        [intervals] if intervals else []
    )
