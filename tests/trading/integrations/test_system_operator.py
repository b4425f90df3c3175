"""Orders from above: as CIM documents, and as events of an upstream VTN."""

from datetime import UTC

import pytest
from aggregator import HOUR, MINUTE, OPERATOR, SLOT, Aggregator, at, series
from lxml import etree
from rest_rig import RestRig, event_body

from negawatt.schemas import Opt, Signal, Unit
from negawatt.ven import Ven
from negawatt.vtn import SimulatedClock, Vtn


def activation(*megawatts, revision=1, resource="pool", direction="A01"):
    points = "".join(
        f"<Point><position>{n}</position><quantity>{mw}</quantity></Point>"
        for n, mw in enumerate(megawatts, 1)
    )
    times = f"<start>2017-07-20T05:00Z</start><end>2017-07-20T0{5 + len(megawatts)}:00Z</end>"
    return f"""<Activation_MarketDocument xmlns="urn:iec62325.351:tc57wg16:451-7:activationdocument:6:2">
      <mRID>message-{revision}</mRID><revisionNumber>1</revisionNumber><type>A40</type>
      <createdDateTime>2017-07-20T03:49:00Z</createdDateTime>
      <order_MarketDocument.mRID>KPX-77</order_MarketDocument.mRID>
      <order_MarketDocument.revisionNumber>{revision}</order_MarketDocument.revisionNumber>
      <TimeSeries>
        <measurement_Unit.name>MAW</measurement_Unit.name>
        <flowDirection.direction>{direction}</flowDirection.direction>
        <marketObjectStatus.status>A10</marketObjectStatus.status> <!-- ordered -->
        <registeredResource.mRID codingScheme="A01">{resource}</registeredResource.mRID>
        <Period><timeInterval>{times}</timeInterval><resolution>PT60M</resolution>{points}</Period>
      </TimeSeries>
    </Activation_MarketDocument>""".encode()


async def test_cim_orders_in_and_results_and_readings_out(firm):
    plant = await firm.add_site("a")
    await firm.register(100)
    status, first = await firm.call("POST", "/cim/orders", data=activation(0.1))
    assert (status, first["items"][0]["reference"]) == (200, "KPX-77")
    assert await firm.call("POST", "/cim/orders", data=activation(0.1)) == (200, first)
    await firm.clock.advance_to(at(13, 5))
    await firm.call("POST", "/cim/orders", data=activation(0.08, 0.05, revision=2))
    await firm.call("POST", "/cim/orders", data=activation(0.1))  # an old revision, delivered late
    await firm.clock.advance_to(at(14, 5))
    assert plant.told == [(at(14), 80)]
    await firm.stop_plants()
    await firm.trading.metering.import_history(OPERATOR, "a", series(at(14), [425, 440]))
    await firm.clock.advance_to(at(16))

    result = etree.fromstring((await firm.call("GET", "/orders/order-1/cim"))[1])
    points = [[child.text for child in point] for point in result.iter("{*}Point")]
    assert points == [["1", "0.08", "0.075", "100000"], ["1", "0.05", "0.06", "100000"]]
    _, xml = await firm.call("GET", "/sites/a/meter/cim?start=2017-07-20T06:45Z&end=2017-07-20T07:15Z")
    (reading,) = etree.fromstring(xml).iter("{http://iec.ch/TC57/2011/MeterReadings#}IntervalReadings")
    assert [child.text for child in reading] == ["2017-07-20T07:00:00Z", "110"]


async def test_a_revision_keeps_the_price_that_the_operator_set(firm):
    await firm.add_site("a", live=False)
    await firm.register(100)
    await firm.call("POST", "/cim/orders", data=activation(0.1))
    await firm.call("PUT", "/orders/order-1/price", json={"prices": ["85.5"]})
    _, revised = await firm.call("POST", "/cim/orders", data=activation(0.08, 0.05, revision=2))
    periods = revised["items"][0]["periods"]
    assert [(each["kw"], float(each["price"])) for each in periods] == [(80, 85.5), (50, 100)]


async def test_a_bad_cim_document_is_refused_with_its_cause(firm):
    await firm.add_site("a", live=False)
    await firm.register(100)
    for document, fault in [
        (b"<a>", "not well-formed"),
        (b"<a/>", "not an Activation_MarketDocument"),
        (b'<!DOCTYPE a [<!ENTITY e "e">]><a/>', "DTD is not allowed"),
        (activation(0.1, direction="A02"), "TimeSeries at line 6: flowDirection.direction"),
        (activation("NaN"), "quantity: must be a decimal"),
        (activation(0), "quantity above 0"),
        (activation(0.1).replace(b"PT60M", b"PT15M"), "positions 1 to 4"),
        (activation(0.1, resource="nobody"), "no resource 'nobody'"),
        (activation(5), "above the registered"),
    ]:
        status, problem = await firm.call("POST", "/cim/orders", data=document)
        assert status == 422 and fault in problem["detail"], problem
    assert not (await firm.trading.orders.search(OPERATOR)).items


@pytest.mark.parametrize("profile", ["2.0b", "3.1"])
async def test_an_upstream_vtn_orders_modifies_and_cancels_and_gets_totals(sqlite, tmp_path, profile):
    clock = SimulatedClock(at(12, 55), patience=MINUTE)
    async with Vtn(
        tmp_path / "kpx.db", insecure_http=True, port=0, rest_port=0, poll_interval=SLOT, clock=clock
    ) as kpx:
        await kpx.enroll("pool", ven_id="pool")
        login = {"url": kpx.url, "ven_id": "pool"}
        if profile == "3.1":
            secret = (await kpx.issue_secret("pool")).client_secret
            login = {"url": kpx.rest_url, "client_id": "pool", "client_secret": secret, "poll_interval": SLOT}
        ven = Ven(name="pool", insecure_http=True, clock=clock, poll_jitter=0, **login)

        def dispatch(megawatts, hours):
            return [Signal.of("LOAD_DISPATCH", "delta", [(hours * HOUR, -megawatts)], unit=Unit.MW)]

        async def totals(r_id):
            return {
                each.start: each.value for each in await kpx.readings(ven_id="pool", r_id=r_id, limit=1000)
            }

        follow = lambda node: node.trading.follow(ven, resource_id="pool")  # noqa: E731
        async with Aggregator(sqlite, clock=clock, prepare=follow) as firm, ven:
            a, b = await firm.add_site("a"), await firm.add_site("b")
            await firm.register(200)
            await clock.advance_to(at(13))
            await kpx.create_event(event_id="good", start=at(14), signals=dispatch(0.1, 2), ven_ids=["pool"])
            await kpx.create_event(event_id="night", start=at(22), signals=dispatch(0.1, 1), ven_ids=["pool"])
            await clock.advance_to(at(14, 12))
            answers = [(await kpx.event_responses(id)).items[0].opt for id in ("good", "night")]
            assert answers == [Opt.IN, Opt.OUT]
            assert a.told == b.told == [(at(14), 50)]

            await kpx.modify_event(
                "good",
                signals=[
                    Signal.of(
                        "LOAD_DISPATCH", "delta", [(15 * MINUTE, -0.1), (105 * MINUTE, -0.16)], unit=Unit.MW
                    )
                ],
            )
            await clock.advance_to(at(14, 31))
            assert a.told[-1][1] == 80
            b.silent = True
            await kpx.cancel_event("good")
            await clock.advance_to(at(14, 50))
            (order,) = await firm.trading.orders.search(OPERATOR)
            assert (order.source, order.revision, a.told[-1][1]) == ("upstream", 1, 0)
            assert at(14, 30) <= order.end <= at(14, 35)

            load, reduction, missing = [await totals(r_id) for r_id in ("load", "reduction", "sites-missing")]
            assert [load[at(13, 55)], load[at(14)]] == pytest.approx([1000 / 12, 900 / 12])
            assert reduction[at(14)] == pytest.approx(100 / 12)
            types = {
                point.r_id: point.report_type
                for each in await kpx.offered_reports("pool")
                for point in each.points
            }
            assert types["reduction"] == ("deltaUsage" if profile == "3.1" else "usage")
            assert (missing[at(14, 25)], missing[at(14, 35)]) == (0, 1)


async def test_an_upstream_event_with_a_gap_and_a_loop_is_ordered_as_it_runs(sqlite, tmp_path):
    async with RestRig(tmp_path, tmp_path / "kpx.db") as rig:
        rig.clock = clock = SimulatedClock(at(12, 55), patience=MINUTE)
        await rig.start()
        business, pool = await rig.business(), await rig.ven("pool")
        login = {"client_id": "pool", "client_secret": pool.secret.client_secret, "ca": rig.credentials.ca}
        ven = Ven(pool.base, clock=clock, poll_interval=SLOT, poll_jitter=0, **login)
        follow = lambda node: node.trading.follow(ven, resource_id="pool")  # noqa: E731
        async with Aggregator(sqlite, clock=clock, prepare=follow) as firm, ven:
            await firm.add_site("a", live=False)
            await firm.register(100)
            program, kind = (
                await business.post("/programs", {"programName": "p"}),
                "DISPATCH_SETPOINT_RELATIVE",
            )
            body = event_body(program["id"], [{kind: -80}, {kind: -50}], at(14).astimezone(UTC), "PT20M")
            body["intervals"][1]["intervalPeriod"] = {"start": at(14, 40).isoformat()}
            body |= {"duration": "PT2H", "payloadDescriptors": [{"payloadType": kind, "units": "KW"}]}
            await business.post("/events", body)
            await clock.advance_to(at(13, 1))
            (order,) = await firm.trading.orders.search(OPERATOR)
            moments = [at(14) + n * 20 * MINUTE for n in range(6)]
            asked = [sum(each.kw for each in order.periods if each.start <= t < each.end) for t in moments]
            assert asked == [80, 0, 50, 80, 0, 50]
