"""One model behind two faces: events cross between the versions, and reports become readings and answers."""

import asyncio

import pytest
from rest_rig import HOUR, MINUTE, START, event_body, report_body

from negawatt.schemas import EventStatus, Opt, Signal, Target, Unit
from negawatt.ven import Ven
from negawatt.vtn import Conflict, Vtn

KWH = [{"payloadType": "USAGE", "units": "KWH"}]


async def order(vtn, event_id="order", **more):
    signals = [Signal.simple(2, HOUR)]
    return await vtn.create_event(
        event_id=event_id, start=START + HOUR, signals=signals, **more or {"ven_ids": ["shop"]}
    )


async def answer(vtn, event_id="order"):
    (found,) = await vtn.event_responses(event_id, ven_id="shop")
    return found.opt, found.implied, found.modification_number


async def test_delivery_counts_as_acceptance_until_a_report_says_otherwise(either_rig, version):
    vtn, shop, told = either_rig.vtn, await either_rig.ven("shop", version), []
    vtn.on_opt(lambda each: told.append(each.opt))
    await either_rig.ven("mill", version)
    await order(vtn, "a.b:c d", ven_ids=["shop", "mill"], priority=1)
    assert await answer(vtn, "a.b:c d") == (None, False, None)
    event = (await shop.events())["a.b:c d"]
    assert (event["priority"], event["targets"]) == (0, shop.targets("VEN_NAME:shop"))
    await shop.get("/events", headers={"If-None-Match": shop.headers["ETag"]}, expect=304)
    assert await shop.get(f"/events/{event['id']}") == event
    assert (await shop.get(f"/programs/{event['programID']}"))["programName"] == "urn:negawatt:default"
    assert await answer(vtn, "a.b:c d") == (Opt.IN, True, 0)

    await shop.post("/reports", report_body(event, [{"OPERATING_STATE": "RUNNING_OPTED_OUT"}]))
    assert await answer(vtn, "a.b:c d") == (Opt.OUT, False, 0)
    await vtn.modify_event("a.b:c d", signals=[Signal.simple(3, HOUR)])
    await shop.events()
    assert await answer(vtn, "a.b:c d") == (Opt.OUT, False, 1)
    await shop.post("/reports", report_body(event, [{"x-OPT": "optIn"}], "AGGREGATED_REPORT"))
    await either_rig.clock.settle()
    assert told == [Opt.IN, Opt.OUT, Opt.OUT, Opt.IN]

    await vtn.cancel_event("a.b:c d")
    assert await shop.events() == {}
    await shop.get(f"/events/{event['id']}", expect=404)
    await shop.post("/reports", report_body(event, [{"USAGE": 1}]))


async def test_an_ended_event_stays_listed_for_a_day_and_business_logic_cannot_change_it(rig):
    shop, business = await rig.ven("shop"), await rig.business()
    await order(rig.vtn)
    await business.call("DELETE", "/events/order", expect=409)
    await business.call("PUT", "/events/telemetry", event_body("telemetry"), expect=409)
    for hours, listed in ((25, ["order"]), (2, [])):
        await rig.clock.advance(hours * HOUR)
        assert list(await (await shop.sign_in()).events()) == listed
    assert await answer(rig.vtn) == (None, False, None)  # it never saw the event in time


async def test_an_event_that_3_x_cannot_narrow_is_refused_by_name_and_skipped_in_a_group(rig):
    shop = await rig.ven("shop", groups=["all"])
    await shop.events()
    saunas = Target(device_classes=("Sauna",))
    with pytest.raises(ValueError, match="'shop' cannot be sent this event: OpenADR 3 can narrow"):
        await order(rig.vtn, ven_ids=["shop"], within=saunas)
    await order(rig.vtn, "skipped", groups=["all"], within=saunas)
    await order(rig.vtn, "narrow", groups=["all"], within=Target(resource_ids=("pump",)))
    assert {name: each["targets"] for name, each in (await shop.events()).items()} == {
        "narrow": ["RESOURCE_NAME:pump"]
    }


async def test_what_business_logic_posts_reaches_a_2_0b_ven_where_it_maps(either_rig, version):
    rig, values = either_rig, []
    business, credentials = await rig.business(version), rig.authority.issue("old")
    await rig.vtn.enroll("old", ven_id="old", fingerprint=credentials.fingerprint, groups=["shops"])
    ven = Ven(rig.vtn.url, name="old", credentials=credentials, clock=rig.clock)
    ven.on_signal("SIMPLE")(lambda level: values.append(level))
    program = await business.post("/programs", {"programName": "urn:p"})
    body = event_body(
        program["id"], start=START + 2 * MINUTE, duration="PT10M", targets=business.targets("shops")
    )
    await business.post(
        "/events", event_body(program["id"], [{"SIMPLE": 3}, {}, {"SIMPLE": 3}], start=START)
    )  # a gap
    await business.post("/events", body | {"targets": business.targets("VEN_NAME:other")})
    event = await business.post("/events", body)
    async with ven:
        await rig.clock.advance(3 * MINUTE)
        with pytest.raises(Conflict, match="posted over OpenADR 3"):
            await rig.vtn.modify_event(event["id"], priority=1)
        for start, level in ((START + 2 * MINUTE, 2), (START + 4 * MINUTE, 3)):
            moved = event_body(program["id"], [{"SIMPLE": level}], start, "PT10M", targets=body["targets"])
            await business.call("PUT", f"/events/{event['id']}", moved)
            await rig.clock.advance(MINUTE)
        await business.call("DELETE", f"/events/{event['id']}")
        await rig.clock.advance(MINUTE)
        assert ([each for each in values if each], values[-1]) == ([1, 2, 3], None)
    assert [each.event.status for each in await rig.vtn.list_events()] == [EventStatus.CANCELLED] * 2
    assert len(await business.events()) == 2


async def test_reports_become_readings_once_and_outlast_their_documents(either_rig, version):
    rig = either_rig
    shop = await rig.ven("shop", version)
    telemetry = await shop.get("/events/telemetry")
    body = report_body(telemetry, [{"USAGE": 5, "VOLTS": 230}, {"USAGE": 0, "DATA_QUALITY": "MISSING"}])
    first, _ = await asyncio.gather(shop.post("/reports", body), shop.post("/reports", body))

    async def readings():
        return sorted(
            (each.r_id, each.start, each.value, each.unit) for each in await rig.vtn.readings("shop")
        )

    early, late = START - HOUR, START - 55 * MINUTE
    rest = [("meter", late, None, Unit.KWH), ("meter/VOLTS", early, 230, None)]
    assert await readings() == [("meter", early, 5, Unit.KWH), *rest]
    await shop.call(
        "PUT", f"/reports/{first['id']}", report_body(telemetry, [{"USAGE": 6}], payloadDescriptors=KWH)
    )
    assert await readings() == [("meter", early, 6, Unit.KWH), *rest]
    assert len(await shop.get("/reports?eventID=telemetry&clientName=c")) == 2
    assert await shop.get("/reports?programID=other") == []
    (offer,) = await rig.vtn.offered_reports("shop")
    assert {point.r_id for point in offer.points} == {"meter", "meter/VOLTS"}
    await rig.clock.advance(50 * HOUR)
    assert await (await shop.sign_in()).get("/reports") == []
    assert len(await readings()) == 3


async def test_a_request_for_a_report_is_an_event_for_that_ven_alone(rig, version):
    shop, mill = await rig.ven("shop", version), await rig.ven("mill", version)
    await shop.post("/reports", report_body(await shop.get("/events/telemetry"), [{"USAGE": 5}]))
    request = await rig.vtn.request_report("shop", "openadr3", every=15 * MINUTE, granularity=5 * MINUTE)
    ((asked,),) = [each["reportDescriptors"] for each in (await shop.events()).values()]
    assert (asked["payloadType"], asked["units"], asked["frequency"], asked["repeat"]) == (
        "USAGE",
        "KWH",
        3,
        -1,
    )
    assert await mill.events() == {}
    await rig.vtn.cancel_report("shop", request.report_request_id)
    assert await shop.events() == {}


async def test_a_site_moves_between_versions_with_its_id(rig):
    credentials = rig.authority.issue("shop")
    shop = await rig.ven("shop", fingerprint=credentials.fingerprint)
    async with Ven(rig.vtn.url, name="shop", credentials=credentials, clock=rig.clock) as ven:
        await ven.wait_registered()
        await shop.events()
        assert (await rig.vtn.get_ven("shop")).profile == "3.1"
        await rig.clock.advance(2 * MINUTE)
        assert (await rig.vtn.get_ven("shop")).profile == "2.0b"


async def test_a_backup_holds_clients_and_objects_and_a_trace_holds_no_secret(either_rig, tmp_path):
    rig = either_rig
    shop, business = await rig.ven("shop"), await rig.business()
    await rig.vtn.update_ven("shop", trace=True)
    program = await business.post("/programs", {"programName": "p"})
    await business.post("/events", event_body(program["id"], eventName="e"))
    await rig.subscribe(shop, program["id"])
    listed = await shop.events()
    traced = b"".join(each.xml for each in await rig.vtn.messages("shop"))
    assert b"callbackUrl" in traced and b'"e"' in traced and b"hush" not in traced
    await rig.vtn.database.backup(tmp_path / "backup.db")
    async with Vtn(
        tmp_path / "backup.db", credentials=rig.credentials, rest_port=0, clock=rig.clock
    ) as rig.vtn:
        assert await (await rig.client(shop.secret)).events() == listed
        await rig.vtn.remove_ven("shop")
        assert (await rig.vtn.list_webhooks()).items == ()


TELEMETRY = {"id": "telemetry", "programID": "telemetry"}


async def test_reactive_energy_and_gas_do_not_displace_the_metered_load(rig, version):
    shop = await rig.ven("shop", version)
    sent = [("USAGE", "KWH"), ("USAGE", "KVARH"), ("USAGE", "THERMS"), ("DEMAND", "KW"), ("DEMAND", "KVA")]
    for value, (kind, units) in enumerate(sent):
        descriptors = [{"payloadType": kind, "units": units}]
        await shop.post("/reports", report_body(TELEMETRY, [{kind: value}], payloadDescriptors=descriptors))
    assert sorted((each.value, each.r_id) for each in await rig.vtn.readings("shop")) == list(
        enumerate(["meter", "meter/USAGE/KVARH", "meter/USAGE/THERMS", "meter/DEMAND", "meter/DEMAND/KVA"])
    )


@pytest.mark.parametrize(
    ("stated", "length"), [("PT299.98S", 5 * MINUTE), ("PT0.2S", None), ("P1M", 31 * 24 * HOUR)]
)
async def test_a_reading_lasts_whole_seconds_and_a_month_is_the_calendars(rig, stated, length):
    body = report_body(TELEMETRY, [{"USAGE": 1}], start=START.replace(month=5))
    body["resources"][0]["intervalPeriod"]["duration"] = stated
    await (await rig.ven("shop")).post("/reports", body)
    assert [each.duration for each in await rig.vtn.readings("shop")] == [length]


async def test_a_deleted_event_takes_late_reports_and_a_hidden_one_takes_none(rig, version):
    shop, business = await rig.ven("shop", version), await rig.business(version)
    program = await business.post("/programs", {"programName": "p"})
    asking = event_body(program["id"], intervals=[], reportDescriptors=KWH)
    deleted = await business.post("/events", asking)
    hidden = await business.post("/events", asking | {"targets": business.targets("others")})
    await business.call("DELETE", f"/events/{deleted['id']}")
    await shop.post("/reports", report_body(deleted, [{"USAGE": 4}], payloadDescriptors=KWH))
    await shop.post("/reports", report_body(hidden, [{"USAGE": 5}], payloadDescriptors=KWH), expect=400)
    assert [(each.r_id, each.value) for each in await rig.vtn.readings("shop")] == [("meter", 4)]
    assert len(await business.get(f"/reports?eventID={deleted['id']}")) == 1
    await business.get("/reports", headers={"If-None-Match": "*"}, expect=304)


async def test_the_log_warns_of_a_posted_event_that_2_0_vens_miss(rig, caplog):
    business = await rig.business()
    body = event_body((await business.post("/programs", {"programName": "p"}))["id"], [{"SIMPLE": 7}])
    await business.post("/events", body)
    async with Vtn(rig.db, insecure_http=True, port=0, clock=rig.clock) as node:
        await node.enroll("old", ven_id="old")
        async with Ven(node.url, name="old", ven_id="old", insecure_http=True, clock=rig.clock) as old:
            await old.wait_registered()
    missed = await business.post("/events", body)
    (warning,) = [
        each.message
        for each in caplog.records
        if "posted event" in each.message and each.levelname == "WARNING"
    ]
    assert missed["id"] in warning and "from 0 to 3" in warning


async def test_our_3_0_ven_follows_a_posted_event_for_a_name_that_only_the_vtn_knows(rig):
    await rig.vtn.enroll("Store 12", ven_id="store-12", resources=["chiller"])
    secret, business = await rig.vtn.issue_secret("store-12"), await rig.business("3.0")
    program = await business.post("/programs", {"programName": "p"})
    for target in ("VEN_NAME:Store 12", "RESOURCE_NAME:chiller"):
        await business.post("/events", event_body(program["id"], targets=business.targets(target)))
    login = {"client_id": secret.client_id, "client_secret": secret.client_secret, "ca": rig.credentials.ca}
    async with Ven(business.base, clock=rig.clock, **login) as ven:
        await ven.wait_registered()
        assert len(ven.events) == 2


async def test_a_long_even_series_is_stored_as_one_with_its_own_times_would_be(either_rig, version):
    start, values = START - 30 * HOUR + MINUTE, [n / 4 for n in range(300)]  # over a midnight
    for name in ("even", "timed"):
        ven = await either_rig.ven(name, version)
        event = await ven.get("/events/telemetry")
        body = report_body(event, [{"USAGE": each} for each in values], start=start, payloadDescriptors=KWH)
        if name == "timed":
            (resource,) = body["resources"]
            resource["intervals"][0]["intervalPeriod"] = resource["intervalPeriod"]
        await ven.post("/reports", body)
    stored = await either_rig.vtn.readings_since()
    for name in ("even", "timed"):
        assert [
            (each.start, each.duration, each.value, each.unit) for each in stored if each.ven_id == name
        ] == [(start + 5 * n * MINUTE, 5 * MINUTE, value, Unit.KWH) for n, value in enumerate(values)]
