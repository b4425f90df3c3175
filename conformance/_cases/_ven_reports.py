"""A VEN's reports. The message checks judge each report's content; these cases judge when it comes."""

from dataclasses import dataclass
from datetime import datetime, timedelta

from .. import _payloads as xml
from .._as_vtn import AsVtn
from .._message import VEN, Message
from .._session import Evidence
from .._views import Report, start_of
from .._xml import ZERO, Element, make, write_duration
from ._registry import case
from ._reports import ask_for_metadata

_SECOND = timedelta(seconds=1)


@dataclass
class _Order:
    """One report request, and what has come of it."""

    s: AsVtn
    offer: Report
    id: str

    @property
    def period(self) -> timedelta:
        return _period(self.offer)

    def element(
        self, *, every: timedelta = ZERO, start: datetime | None = None, span: timedelta = ZERO
    ) -> Element:
        r_ids = [each.id for each in self.offer.points]
        granularity = self.period if every else ZERO
        return xml.report_request(
            self.id, self.offer.specifier, r_ids, granularity=granularity, every=every, start=start, span=span
        )

    async def send(
        self,
        *,
        every: timedelta = ZERO,
        start: datetime | None = None,
        span: timedelta = ZERO,
        provoking: bool = False,
    ) -> Message:
        wanted = self.element(every=every, start=start or (self.s.now if every else None), span=span)
        return await self.s.ask(xml.create_report(self.s.ven_id, wanted), provoking=provoking)

    async def start(self, *, span: timedelta = ZERO, samples: int = 1) -> Message:
        answer = await self.send(every=samples * self.period, span=span)
        self.s.skip_unless(
            answer.accepted, f"the VEN did not take a periodic request: got {answer.describe()}"
        )
        return answer

    async def first_report(self, answer: Message) -> Message:
        """The refusal instead, if that is what the request got."""
        if answer.refused:
            return answer
        return await self.s.expect("oadrUpdateReport", self.reports, after=answer.answers)

    def updates(self, after: Message | None = None) -> list[Message]:
        """A report that is sent twice counts once (rule 346)."""
        found: dict[tuple[str, ...], Message] = {}
        for message in self.s.received("oadrUpdateReport"):
            if reports := self.reports(message):
                found.setdefault(
                    tuple(text for each in reports for text in each.texts(".//date-time"))
                    or (str(message.number),),
                    message,
                )
        return [each for each in found.values() if after is None or each.number > after.number]

    def reports(self, message: Message) -> list[Report]:
        return [each for each in message.reports if each.request_id == self.id]

    async def wait(self, count: int, periods: int) -> list[Message]:
        await self.s.wait_until(
            lambda: len(self.updates()) >= count, periods * self.period + self.s.settings.timeout
        )
        return self.updates()

    async def quiet(self) -> None:
        """Long enough for two more reports, if the VEN goes on."""
        await self.s.pause(2 * self.period + _SECOND)


def _period(offer: Report) -> timedelta:
    return max(_SECOND, *(each.fastest or _SECOND for each in offer.points))


def _offers(s: AsVtn, kind: str) -> list[Report]:
    offers = [
        each for each in s.transcript.offered(VEN).values() if each.kind.startswith(kind) and each.points
    ]
    return s.skip_unless(offers, f"the VEN offers no {kind.rstrip('_')} report")


def _order(s: AsVtn, kind: str = "TELEMETRY_", *, quick: bool = False) -> _Order:
    """For the offered report of this kind that samples fastest."""
    offer = min(_offers(s, kind), key=_period)
    seconds = _period(offer).total_seconds()
    patient = not quick or 2 * _period(offer) <= s.settings.timeout
    s.skip_unless(
        patient,
        f"the VEN samples every {seconds:g} s at best; to wait for that, give --timeout {2 * seconds:g}",
    )
    return _Order(s, offer, xml.new_id("report"))


def _count(updates: list[Message], fallback: Message) -> Evidence:
    return Evidence(f"{len(updates)}", updates[-1] if updates else fallback)


async def _one_shot(s: AsVtn, order: _Order) -> tuple[bool, Message | Evidence, str]:
    update = await order.first_report(await order.send())
    for report in order.reports(update):
        for point in order.offer.points:
            if (count := len(report.intervals_of(point.id))) > 1:
                return (
                    False,
                    Evidence(f"{count}", update, report.one("intervals")),
                    f"one interval for {point.id!r}",
                )
    return bool(order.reports(update)), update, "the report at once"


@case(VEN, "report", 324)
async def one_shot_usage(s: AsVtn) -> None:
    """A one-shot request for usage brings one interval for each data point."""
    # One report for each kind of unit, since energy and power have different rules.
    offers = {each.points[0].unit: each for each in _offers(s, "TELEMETRY_USAGE")}
    for offer in offers.values():
        s.require(324, *await _one_shot(s, _Order(s, offer, xml.new_id("report"))))


@case(VEN, "report", 510)
async def one_shot_status(s: AsVtn) -> None:
    """The VEN can report a resource's status."""
    order = _order(s, "TELEMETRY_STATUS")
    update = await order.first_report(await order.send())
    s.must(510, order.reports(update), update, "a TELEMETRY_STATUS report")


@case(VEN, "report", 344)
async def piggyback(s: AsVtn) -> None:
    """A request inside oadrRegisteredReport is carried out."""
    order, before = _order(s), s.transcript.messages[-1]
    s.piggyback = order.element(every=order.period, start=s.now)
    if not (await ask_for_metadata(s))[1].name:  # most VENs also send it when they register again
        await s.send_to_ven(make("oadr:oadrRequestReregistration", xml.ven(s.ven_id)))
    s.skip_unless(await s.wait_until(lambda: s.piggyback is None), "the VEN sent no metadata to answer")
    [*_, metadata] = s.received("oadrRegisterReport")

    def acted() -> list[Message]:
        listed = s.received(
            "oadrCreatedReport", lambda each: order.id in each.body.texts(".//reportRequestID")
        )
        return listed or order.updates(before)

    s.must(
        344,
        await s.wait_until(acted),
        s.missing_message(metadata.answer, "sign of it"),
        "the request to be acknowledged or served",
    )


@case(VEN, "report", 329)
async def pending(s: AsVtn) -> None:
    """Of two running requests, the one that is cancelled leaves the pending list."""
    first, second = _order(s), _order(s)
    await first.start()
    await second.start()
    answer = await s.ask(xml.cancel_report(s.ven_id, first.id))
    listed = answer.body.texts("oadrPendingReports/reportRequestID")
    seen = Evidence(str(listed), answer, answer.body.one("oadrPendingReports")) if answer.accepted else answer
    s.must(329, answer.accepted and first.id not in listed, seen, f"a pending list without {first.id!r}")


@case(VEN, "report", 324, 341, 317, 346)
async def periodic(s: AsVtn) -> None:
    """Periodic reports keep coming, from the requested start and at the requested granularity."""
    order, start = _order(s, quick=True), s.now
    answer = await order.start(samples=2)
    updates = await order.wait(3, periods=8)
    s.require(324, len(updates) >= 2, _count(updates, answer), "two reports")

    reports = [order.reports(each)[0] for each in updates]
    began = reports[0].start or start
    # The request may have waited for a poll, and readings from before it are the VEN's to give or not.
    late = began - max(start, answer.time) - s.settings.skew
    seen = Evidence(f"data from {began:%H:%M:%S}", updates[0], reports[0].one("dtstart"))
    s.should(
        341,
        late <= order.period and start - began <= order.period + s.settings.skew,
        seen,
        f"data from about {start:%H:%M:%S}",
    )

    counts = [len(each.intervals_of(order.offer.points[0].id)) for each in reports]
    del counts[0]  # the first may be cut short by the start
    seen = Evidence(f"{counts[-1]}", updates[-1], reports[-1].one("intervals"))
    s.should(317, abs(counts[-1] - 2) <= 1, seen, "two intervals in a report, give or take one")
    s.should(
        346,
        max(counts) - min(counts) <= 1,
        Evidence(f"{counts}", updates[-1]),
        "a steady number of intervals",
    )


@case(VEN, "report", 325)
async def span(s: AsVtn) -> None:
    """Reporting stops when the requested span is over."""
    order = _order(s, quick=True)
    end = s.now + 2 * order.period + 2 * _SECOND
    await order.start(span=end - s.now)
    limit = end + order.period + s.settings.skew
    await s.pause(limit + 2 * order.period - s.clock.now())
    s.skip_unless(order.updates(), "no report came within the span")
    late = [
        Evidence(f"data from {start:%H:%M:%S}", update, interval)
        for update in order.updates()
        for report in order.reports(update)
        for interval in report.intervals
        if (start := start_of(interval) or report.start) and start > end + order.period
    ]
    s.should(325, not late, late[0] if late else Evidence(""), f"no data from after {end:%H:%M:%S}")


@case(VEN, "report", 345)
async def report_to_follow(s: AsVtn) -> None:
    """A cancellation with reportToFollow brings one more report."""
    order = _order(s, quick=True)
    await order.start()
    s.skip_unless(await order.wait(1, periods=2), "no periodic report came")
    sent = await s.send_to_ven(xml.cancel_report(s.ven_id, order.id, to_follow=True))
    answer = await s.wait_until(lambda: sent.answer) or s.missing_message(sent)
    s.skip_unless(answer.accepted, f"the VEN did not take the cancellation: got {answer.describe()}")

    def since(message: Message) -> list[Message]:
        return s.received("oadrUpdateReport", order.reports, after=message.number)

    await s.wait_until(lambda: since(sent), order.period + s.settings.timeout)
    await order.quiet()
    # The last report may come on either side of the confirmation, and a regular one may have been on its way.
    s.must(
        345,
        since(sent) and len(order.updates(answer)) <= 2 and not _lingering(order, answer, 1),
        _count(since(sent), answer),
        "one more report",
    )


def _lingering(order: _Order, end: Message, allowed: int) -> list[Message]:
    """Reports beyond those allowed, not counting any that were on their way when the request ended."""
    return [each for each in order.updates(end) if each.time - end.time > order.period / 2][allowed:]


@case(VEN, "report", 328)
async def embedded_cancellation(s: AsVtn) -> None:
    """A cancellation inside oadrUpdatedReport stops the reports."""
    order = _order(s, quick=True)
    await order.start()
    s.embed_cancellation_of = order.id
    await s.wait_until(lambda: s.embed_cancellation_of is None, 2 * order.period + s.settings.timeout)
    s.skip_unless(s.embed_cancellation_of is None, "no periodic report came")
    cancellation = next(
        each
        for each in s.transcript.sent(s.role, "oadrUpdatedReport", after=s.case_start)
        if each.cancelled_requests
    )
    await order.quiet()
    later = _lingering(order, cancellation, 0)
    s.must(328, not later, _count(later, cancellation), "no more reports")
    if later:
        await s.ask(xml.cancel_report(s.ven_id, order.id))


@case(VEN, "report", 325)
async def history(s: AsVtn) -> None:
    """A request for history brings data from the span asked for."""
    order = _order(s, "HISTORY_USAGE")
    length = min(order.offer.length or xml.HOUR, xml.HOUR)
    start = s.now - length
    answer = await order.send(start=start, span=length)
    s.skip_unless(answer.accepted, f"the VEN has no such history: got {answer.describe()}")
    update = await order.first_report(answer)
    slowest = max(each.slowest or ZERO for each in order.offer.points)
    slack = max(order.period, min(slowest, length)) + s.settings.skew
    outside = [
        Evidence(f"data from {moment:%Y-%m-%d %H:%M:%S}", update, interval)
        for report in order.reports(update)
        for interval in report.intervals
        if (moment := start_of(interval) or report.start)
        and not start - slack <= moment <= start + length + slack
    ]
    s.must(
        325,
        update.name and not outside,
        outside[0] if outside else update,
        f"the history from {start:%H:%M:%S} on",
    )


@case(VEN, "report", 340)
async def more_than_offered(s: AsVtn) -> None:
    """A request for more data than the VEN keeps gets 454."""
    history = any(each.kind == "HISTORY_USAGE" for each in s.transcript.offered(VEN).values())
    order = _order(s, "HISTORY_USAGE" if history else "TELEMETRY_")
    kept = s.skip_unless(order.offer.length, "the VEN does not say how much it keeps")
    too_much = 2 * kept + order.period
    if history:
        answer = await order.send(start=s.now - too_much, span=too_much, provoking=True)
    else:
        answer = await order.send(every=-(-too_much // order.period) * order.period, provoking=True)
    s.must(
        340,
        answer.code == 454,
        answer,
        f"code 454 for {write_duration(too_much)} of data, with {write_duration(kept)} on offer",
    )
    if answer.accepted and not history:
        await s.ask(xml.cancel_report(s.ven_id, order.id), provoking=True)
