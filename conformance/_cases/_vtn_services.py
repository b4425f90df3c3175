"""A VTN's opt service, and its side of the report service."""

from .. import _payloads as xml
from .._as_ven import AsVen
from .._driver import EventPlan
from .._message import VTN, Message
from .._session import Evidence
from .._views import Request
from ._registry import HTTP, case


async def _schedule(s: AsVen) -> str:
    opt_id = xml.new_id("opt")
    answer = await s.ask(xml.create_opt(s.ven_id, opt_id, s.now))
    s.skip_unless(
        answer.accepted and answer.name == "oadrCreatedOpt",
        f"the VTN took no opt schedule: got {answer.describe()}",
    )
    return opt_id


def _served(s: AsVen, answer: Message) -> None:
    s.skip_unless(answer.failure != "HTTP 404", "the VTN has no EiOpt service")


@case(VTN, "opt", 511, over=HTTP)
async def service(s: AsVen) -> None:
    """The VTN has the EiOpt service, whether or not it takes this schedule."""
    opt_id = xml.new_id("opt")
    answer = await s.ask(xml.create_opt(s.ven_id, opt_id, s.now))
    s.require(511, answer.name, answer, "an OpenADR answer from .../2.0b/EiOpt")
    if answer.accepted:
        await s.ask(xml.cancel_opt(s.ven_id, opt_id))


@case(VTN, "opt", 207)
async def empty_request_id(s: AsVen) -> None:
    """An opt's requestID may be empty."""
    await s.ask(xml.cancel_opt(s.ven_id, await _schedule(s)))
    opt_id = xml.new_id("opt")
    answer = await s.ask(xml.create_opt(s.ven_id, opt_id, s.now, request_id=""))
    s.require(207, answer.accepted, answer, "code 200")
    await s.ask(xml.cancel_opt(s.ven_id, opt_id))


@case(VTN, "opt", 211)
async def cancel_superseded(s: AsVen) -> None:
    """A schedule can be cancelled after a newer one has replaced it."""
    older, newer = await _schedule(s), await _schedule(s)
    answer = await s.ask(xml.cancel_opt(s.ven_id, older))
    s.must(211, answer.accepted, answer, "code 200")
    await s.ask(xml.cancel_opt(s.ven_id, newer))


@case(VTN, "opt", 208)
async def cancel_unknown(s: AsVen) -> None:
    """Cancelling an unknown optID gets 452."""
    answer = await s.ask(xml.cancel_opt(s.ven_id, xml.new_id("unknown")), provoking=True)
    _served(s, answer)
    s.should(208, answer.code == 452, answer, "code 452")


@case(VTN, "opt", 510, 206)
async def event_resources(s: AsVen) -> None:
    """An event can target a resource, and an opt for a resource outside it is refused."""
    event = await s.new_event(EventPlan(start=s.tomorrow, resource_id=xml.RESOURCE))
    seen = Evidence(
        "a target without it", s.transcript.deliveries(event.id)[-1][0], event.one("eiEvent/eiTarget")
    )
    s.require(
        510,
        xml.RESOURCE in event.texts("eiEvent/eiTarget/resourceID"),
        seen,
        f"the resourceID {xml.RESOURCE!r}",
    )
    await s.drain_queue()

    opt = xml.create_opt(
        s.ven_id, xml.new_id("opt"), s.now, event=(event.id, event.version), resource="other-resource"
    )
    answer = await s.ask(opt, provoking=True)
    _served(s, answer)
    s.must(206, answer.refused, answer, "a 4xx code")


async def _requests_for(s: AsVen, specifier: str) -> list[Request]:
    """Offer power readings, and return the VTN's requests for them: its own, or else the driver's."""
    await s.offer(specifier, xml.STATUS)
    await s.drain_queue()

    def requests() -> list[Request]:
        return [
            each for _, each in s.transcript.requested(VTN, after=s.case_start) if each.specifier == specifier
        ]

    if not requests():
        await s.run_driver(
            "request a report", lambda driver: driver.request_report(s.ven_id, specifier, xml.POWER_POINT)
        )
    found = await s.wait_until(requests)
    await s.drain_queue()
    return found


async def _running_request(s: AsVen) -> Request:
    return s.skip_unless(await _requests_for(s, xml.USAGE), "the VTN did not request the report")[-1]


async def _update(s: AsVen, request: Request) -> Message:
    return await s.ask(xml.update_report(s.ven_id, request.id, request.specifier, s.now))


@case(VTN, "report", 510, 339)
async def take_metadata(s: AsVen) -> None:
    """The VTN takes the VEN's metadata, with or without an eiReportID."""
    answer = await s.offer(xml.USAGE, xml.STATUS)
    s.require(510, answer.accepted, answer, "code 200")
    await s.drain_queue()
    answer = await s.offer(xml.USAGE, xml.STATUS, report_id=xml.new_id("ignored"))
    s.should(339, answer.accepted, answer, "code 200")
    await s.drain_queue()


@case(VTN, "report", 300)
async def take_readings(s: AsVen) -> None:
    """The VTN takes the readings that it asked for."""
    answer = await _update(s, await _running_request(s))
    s.must(300, answer.accepted, answer, "code 200")


@case(VTN, "report", 304)
async def unrequested_readings(s: AsVen) -> None:
    """Readings for an unknown reportRequestID get 452."""
    answer = await s.ask(xml.update_report(s.ven_id, xml.new_id("unknown"), xml.USAGE, s.now), provoking=True)
    s.should(304, answer.code == 452, answer, "code 452")


@case(VTN, "report", 306)
async def replace_metadata(s: AsVen) -> None:
    """New metadata replaces the old: the VTN can ask for a report that only the new one offers."""
    await _running_request(s)
    specifier = xml.new_id("usage")
    try:
        found = await _requests_for(s, specifier)
        s.must(
            306, found, s.missing_message(what="such request"), f"a request for the new report {specifier!r}"
        )
    finally:
        await s.offer(xml.USAGE, xml.STATUS)
        await s.drain_queue()


@case(VTN, "report", 335)
async def cancel_request(s: AsVen) -> None:
    """A cancellation that the VEN overlooks in an acknowledgement comes again on its own."""
    request = await _running_request(s)
    await s.run_driver("cancel a report request", lambda driver: driver.cancel_report(s.ven_id, request.id))

    def cancels(message: Message) -> bool:
        return request.id in message.cancelled_requests

    await _update(s, request)
    await s.drain_queue()
    for _ in range(3):  # a VTN may take one report for reportToFollow's, and one for a straggler
        if not s.received("oadrCancelReport", cancels):
            seconds = request.every.total_seconds()
            s.skip_unless(
                request.every <= s.settings.timeout,
                f"the VTN wants a report every {seconds:g} s; to wait for that, give --timeout {seconds:g}",
            )
            await s.pause(request.every)
            await _update(s, request)
            await s.drain_queue()
    alone = await s.expect("oadrCancelReport", cancels)
    s.must(335, alone.name, alone, "oadrCancelReport")
    await s.drain_queue()


@case(VTN, "report", 324)
async def one_shot(s: AsVen) -> None:
    """A VTN that offers telemetry sends it on request."""
    await s.wait_until(lambda: s.transcript.sent(VTN, "oadrRegisterReport"), s.settings.skew)
    offers = (each for each in s.transcript.offered(VTN).values() if each.telemetry and each.points)
    offer = s.skip_unless(next(offers, None), "the VTN offers no telemetry, and need not")
    request_id = xml.new_id("report")
    wanted = xml.report_request(request_id, offer.specifier, [each.id for each in offer.points])
    update = answer = await s.ask(xml.create_report(s.ven_id, wanted))
    if answer.accepted:
        update = await s.expect(
            "oadrUpdateReport", lambda message: any(each.request_id == request_id for each in message.reports)
        )
    s.must(324, update.name == "oadrUpdateReport", update, "the report at once")
    await s.drain_queue()
