"""Activations shaped as the Nordic mFRR market's. What goes in and out is checked against ENTSO-E's XSDs."""

import functools
from decimal import Decimal

import aiohttp
import pytest
from aggregator import MINUTE, OPERATOR, SLOT, at, series
from console_rig import Client, add_user
from lxml import etree
from money_rig import add_sites
from reference import shared

from negawatt.trading import NewProgram


@functools.cache
def schema(name):
    return etree.XMLSchema(file=str(shared(f"market/entsoe/iec62325-451-7-{name}.xsd")))


def valid(xml, name="activationdocument_v6_2"):
    root = etree.fromstring(xml.encode() if isinstance(xml, str) else xml)
    schema(name).assertValid(root)
    return root


def party(name, id, role):
    return f"""<{name}_MarketParticipant.mRID codingScheme="A01">{id}</{name}_MarketParticipant.mRID>
      <{name}_MarketParticipant.marketRole.type>{role}</{name}_MarketParticipant.marketRole.type>"""


def activation(start, end, minutes, *, direction="A01", version=2):
    """Orders 120 kW. The times are UTC, in which it is 03:50 as each test begins."""
    times = f"<start>2017-07-20T{start}Z</start><end>2017-07-20T{end}Z</end>"
    namespace = f"urn:iec62325.351:tc57wg16:451-7:activationdocument:6:{version}"
    provider = "resourceProvider_MarketParticipant.mRID"
    xml = f"""<Activation_MarketDocument xmlns="{namespace}">
      <mRID>message-{start}</mRID><revisionNumber>1</revisionNumber><type>A40</type>
      <process.processType>A47</process.processType>
      {party("sender", "TSO", "A04")}{party("receiver", "BSP", "A46")}
      <createdDateTime>2017-07-20T03:49:30Z</createdDateTime>
      <activation_Time_Period.timeInterval>{times}</activation_Time_Period.timeInterval>
      <order_MarketDocument.mRID>order-{start}</order_MarketDocument.mRID>
      <order_MarketDocument.revisionNumber>1</order_MarketDocument.revisionNumber>
      <TimeSeries>
        <mRID>bid-1</mRID>
        <{provider} codingScheme="A01">BSP</{provider}>
        <businessType>A97</businessType>
        <acquiring_Domain.mRID codingScheme="A01">AREA</acquiring_Domain.mRID>
        <connecting_Domain.mRID codingScheme="A01">AREA</connecting_Domain.mRID>
        <measurement_Unit.name>MAW</measurement_Unit.name>
        <flowDirection.direction>{direction}</flowDirection.direction>
        <marketObjectStatus.status><!-- ordered -->A10</marketObjectStatus.status>
        <registeredResource.mRID codingScheme="A01">pool</registeredResource.mRID>
        <Period>
          <timeInterval>{times}</timeInterval><resolution>PT{minutes}M</resolution>
          <Point><position>1</position><quantity>0.12</quantity></Point>
        </Period>
        <Reason><code>B49</code></Reason>
      </TimeSeries>
    </Activation_MarketDocument>""".encode()
    valid(xml, f"activationdocument_v6_{version}")
    return xml


async def add_program(firm, step="PT1M"):
    limits = {"step": step, "notice": "PT7M", "min_duration": "PT15M", "months": [], "windows": []}
    terms = {"timezone": "Europe/Helsinki", "currency": "EUR", "period_minutes": 15, "price": "0.5"}
    new = NewProgram(id="mfrr", preset="us-ca-elrp", limits=limits, baseline="max-4-5", **terms)
    await firm.trading.programs.create(OPERATOR, new)


async def send(firm, xml):
    status, reply = await firm.call("POST", "/cim/activations?program_id=mfrr", data=xml)
    assert status == 200, reply
    return reply


def texts(root, *names):
    return [root.findtext(f".//{{*}}{name}") for name in names]


@pytest.mark.parametrize(("start", "end", "minutes"), [("04:00", "04:15", 15), ("03:57", "04:21", 24)])
async def test_an_activation_of_any_minutes_is_answered_and_paid_for_its_energy(firm, start, end, minutes):
    await firm.add_site("a", 200, live=False, registered=True)
    await add_program(firm)
    reply = await send(firm, activation(start, end, minutes))
    assert (await send(firm, activation(start, end, minutes)))["orders"][0]["id"] == "order-1"
    parties = ("sender_MarketParticipant.mRID", "receiver_MarketParticipant.mRID")
    acknowledgement = etree.fromstring(reply["acknowledgement"].encode())
    wanted = ["BSP", "TSO", f"message-{start}", "A01"]
    assert texts(acknowledgement, *parties, "received_MarketDocument.mRID", "code") == wanted
    names = (*parties, "type", "order_MarketDocument.mRID", "marketObjectStatus.status", "resolution", "code")
    wanted = ["BSP", "TSO", "A41", f"order-{start}", "A07", f"PT{minutes}M", None]
    assert texts(valid(reply["response"]), *names) == wanted

    order = await firm.trading.orders.get(OPERATOR, "order-1")
    assert sum(each.kw * each.hours for each in order.periods) == pytest.approx(120 * minutes / 60)
    await firm.clock.advance_to(at(13, 30))
    kw = [500 - each.kw for each in order.periods for _ in range((each.end - each.start) // SLOT)]
    await firm.trading.metering.import_history(OPERATOR, "a", series(order.start, kw, SLOT))
    await firm.clock.advance(60 * MINUTE)
    assert (await firm.owed(order.id))["a-co"] == Decimal(minutes)
    valid((await firm.call("GET", "/orders/order-1/cim"))[1], "reserveallocationresult_v6_4")


@pytest.mark.parametrize("version", [1, 3])
async def test_what_cannot_be_done_is_said_in_the_answer(firm, version):
    await firm.add_site("a", 200, live=False)  # its VEN has never registered
    await add_program(firm, "PT15M")

    async def outcome(*times):
        reply = await send(firm, activation(*times, version=version))
        response = valid(reply["response"], f"activationdocument_v6_{version}")
        return len(reply["orders"]), *texts(response, "marketObjectStatus.status", "code", "text")

    assert await outcome("04:06", "04:30", 24) == (0, "A11", "999", "start: must be on a 15-minute mark")
    assert await outcome("04:00", "04:15", 15) == (1, "A11", "B59", "no site of pool is available")
    reply = await send(firm, activation("05:00", "05:15", 15, direction="A02"))
    code, text = texts(etree.fromstring(reply["acknowledgement"].encode()), "code", "text")
    assert (reply["response"], code, "only reduces load" in text) == (None, "A02", True)
    reply = await send(firm, activation("06:00", "06:15", 15).replace(b">A40<", b">A36<"))
    assert (reply["orders"], "a deactivation" in reply["refusal"]) == ([], True)
    assert (await firm.call("POST", "/cim/activations", data=b"<other/>"))[0] == 422


async def test_the_console_takes_an_activation(firm):
    await add_sites(firm, "a", "b")
    await add_program(firm)
    await add_user(firm, "op")
    async with aiohttp.ClientSession(cookie_jar=aiohttp.CookieJar(unsafe=True)) as http:
        op = Client(firm, http)
        await op.sign_in("op")
        fields = (await op.get("/new-activation")).fields("/sign-out")
        upload = aiohttp.FormData(fields | {"program_id": "mfrr"})
        upload.add_field("file", activation("04:00", "04:15", 15), filename="activation.xml")
        _, response = (await op.post("/new-activation", upload)).html.xpath("//pre/text()")
    assert texts(valid(response), "marketObjectStatus.status") == ["A07"]
