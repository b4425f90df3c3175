"""A VTN's event service. The message checks judge each event's content; these cases judge its life."""

from collections.abc import Callable
from datetime import datetime, timedelta

from .. import _payloads as xml
from .._as_ven import AsVen
from .._driver import EventPlan, SignalPlan
from .._message import VTN, Message
from .._session import Evidence
from .._views import Event
from .._xml import ZERO
from ._registry import HTTP, NO_SIGNED_PROFILE_A, case

_SECOND = timedelta(seconds=1)


def _seen(message: Message, event_id: str, path: str = "eventStatus") -> Evidence:
    event = message.event(event_id)
    if event is None:
        return Evidence(f"{message.describe()}{' without it' if message.name else ''}", message)
    return Evidence(f"modification {event.version}, {event.status}", message, event.descriptor.one(path))


async def _delivery(s: AsVen, event_id: str, where: Callable[[Event], bool]) -> Message:
    return await s.expect(
        "oadrDistributeEvent",
        lambda message: any(each.id == event_id and where(each) for each in message.events),
    )


def _soon(s: AsVen) -> datetime:
    return s.now + _SECOND + (s.driver.notice if s.driver else ZERO)


async def _fetch_at(s: AsVen, moment: datetime) -> Message:
    s.skip_unless(moment - s.now < timedelta(minutes=10), "the event is not at the time that was asked for")
    await s.pause(moment - s.clock.now())
    return await s.fetch()


@case(VTN, "event", 40)
async def request(s: AsVen) -> None:
    """A request for events is answered, and whatever events come are judged."""
    reply = await s.fetch()
    s.must(
        40,
        reply.name in ("oadrDistributeEvent", "oadrResponse") and not reply.refused,
        reply,
        "oadrDistributeEvent with code 200",
    )


@case(VTN, "event", 502, 4)
async def create(s: AsVen) -> None:
    """A new event arrives unasked, at modification 0."""
    delivery, event = await s.create_event(EventPlan(start=s.tomorrow))
    s.require(502, event, delivery, "the new event, by poll or push")
    assert event is not None
    s.must(4, event.version == 0, _seen(delivery, event.id, "modificationNumber"), "modification 0")


@case(VTN, "event", 5)
async def modify(s: AsVen) -> None:
    """One change raises the modification number by one."""
    event = await s.new_event()
    await s.run_driver("modify an event", lambda driver: driver.modify_event(event.id, 2))
    delivery = await _delivery(s, event.id, lambda each: each.substance != event.substance)
    changed = delivery.event(event.id)
    right = changed and changed.version == event.version + 1
    s.must(5, right, _seen(delivery, event.id, "modificationNumber"), f"modification {event.version + 1}")


@case(VTN, "event", 10, 52, 50)
async def cancel(s: AsVen) -> None:
    """A cancellation is sent until it is acknowledged, and no longer."""
    event = await s.new_event()
    await s.drain_queue()
    s.answers_events = False
    await s.run_driver("cancel an event", lambda driver: driver.cancel_event(event.id))
    delivery = await _delivery(s, event.id, lambda each: each.status == "cancelled")
    cancelled = delivery.event(event.id)
    right = cancelled and cancelled.version == event.version + 1
    s.require(10, right, _seen(delivery, event.id), f"modification {event.version + 1}, cancelled")

    s.answers_events = True
    again = await s.fetch()
    s.require(52, again.event(event.id), _seen(again, event.id), "the unacknowledged cancellation again")
    after = await s.fetch()
    s.must(
        50, not after.event(event.id), _seen(after, event.id), "the acknowledged cancellation to be left out"
    )


@case(VTN, "event", 50)
async def complete_list(s: AsVen) -> None:
    """The list that brings a new event holds the earlier ones too."""
    later = await s.new_event(EventPlan(start=s.tomorrow + 2 * xml.HOUR, baseline_kw=(5, 6)))
    delivery, _ = await s.create_event(EventPlan(start=s.tomorrow))
    s.skip_unless(delivery.name, "the second event did not arrive")
    s.must(50, delivery.event(later.id), _seen(delivery, later.id), f"event {later.id!r} in every list")


@case(VTN, "event", 27)
async def reply_limit(s: AsVen) -> None:
    """A replyLimit of 1 brings one event."""
    for hours in range(2 - len((await s.fetch()).events)):
        await s.new_event(EventPlan(start=s.tomorrow + 2 * hours * xml.HOUR))
    reply = await s.fetch(limit=1)
    s.must(
        27,
        len(reply.events) <= 1,
        Evidence(f"{len(reply.events)} events", reply, *reply.events[1:2]),
        "one event",
    )


@case(VTN, "event", 510)
async def minimum_signals(s: AsVen) -> None:
    """The VTN can send the three mandatory signals."""
    signals = (
        SignalPlan(values=(1, 2, 3)),
        SignalPlan(name="ELECTRICITY_PRICE", type="price", values=(0.25, 0.5), unit="USD/kWh"),
        SignalPlan(name="LOAD_DISPATCH", type="setpoint", values=(40,), unit="kW"),
    )
    delivery, event = await s.create_event(EventPlan(start=s.tomorrow, signals=signals))
    s.skip_unless(event, "the event did not arrive")
    names = {each.text("signalName").upper() for each in event.signals} if event else set()
    s.must(
        510,
        names >= {each.name for each in signals},
        Evidence(", ".join(sorted(names)), delivery, event),
        "all three signals",
    )


@case(VTN, "event", 13, 66)
async def timeline(s: AsVen) -> None:
    """An event is near in its ramp-up, then active, and stays listed through its random start window."""
    phase = 2 * s.settings.skew + _SECOND  # so that the middle of each phase is beyond doubt
    signals = (SignalPlan(values=(2,)),)
    plan = EventPlan(
        start=_soon(s) + phase / 2 // _SECOND * _SECOND,
        duration=phase,
        ramp_up=phase,
        start_after=timedelta(minutes=5),
        signals=signals,
    )
    event = await s.new_event(plan)
    start, length, ramp_up = (
        s.skip_unless(each, "the event lacks the times asked for")
        for each in (event.start, event.length, event.ramp_up)
    )
    assert isinstance(start, datetime) and isinstance(length, timedelta) and isinstance(ramp_up, timedelta)
    wrong = []
    for moment, status in ((start - ramp_up / 2, "near"), (start + length / 2, "active")):
        reply = await _fetch_at(s, moment)
        s.skip_unless(
            event.status_at(reply.time + s.settings.skew / 2) == status,
            f"the VTN answered too late to see {status}",
        )
        found = reply.event(event.id)
        wrong += [] if found and found.status == status else [(_seen(reply, event.id), status)]
    s.must(13, not wrong, *(wrong[0] if wrong else (reply, "")))

    s.skip_unless(event.start_after, "the event has no startafter")
    reply = await _fetch_at(s, start + length + phase / 2)
    s.must(66, reply.event(event.id), _seen(reply, event.id), "the event until its latest possible end")


@case(VTN, "event", 15)
async def priority_zero(s: AsVen) -> None:
    """Of two active events, priority 1 comes before priority 0, which is the lowest."""
    lowest = await s.new_event(EventPlan(start=_soon(s), priority=0))
    highest = await s.new_event(EventPlan(start=_soon(s), priority=1))
    start = s.skip_unless(highest.start, "the event has no start")
    reply = await _fetch_at(s, start + s.settings.skew + _SECOND / 2)
    both = [each for each in reply.events if each.id in (lowest.id, highest.id) and each.status == "active"]
    priorities = [each.descriptor.integer("priority") or 0 for each in both]
    s.skip_unless(
        sorted(priorities) == [0, 1], "the VTN did not list both events as active, with these priorities"
    )
    s.must(
        15, priorities == [1, 0], Evidence("priority 0 first", reply, both[0].descriptor), "priority 1 first"
    )


@case(VTN, "event", 47)
async def open_ended(s: AsVen) -> None:
    """An event of duration zero stays active, ahead of one with lower priority."""
    start = _soon(s)
    await s.new_event(EventPlan(start=start, priority=2, signals=(SignalPlan(values=(3, 1)),)))
    event = await s.new_event(EventPlan(start=max(start, _soon(s)), duration=ZERO, priority=1))
    reply = await _fetch_at(
        s, s.skip_unless(event.start, "the event has no start") + s.settings.skew + _SECOND / 2
    )
    found = reply.event(event.id)
    s.must(47, found and found.status == "active", _seen(reply, event.id), "the event to be active")
    await s.fetch()


@case(VTN, "event", 48)
async def response(s: AsVen) -> None:
    """A sound response to an event is accepted, and one for a wrong modification number gets 450."""
    event = await s.any_event()
    request_id = s.transcript.deliveries(event.id)[-1][0].request_id
    reply = await s.ask(xml.created_event(s.ven_id, request_id, [(event.id, event.version)]))
    expected = 200
    if reply.accepted:
        expected = 450
        reply = await s.ask(
            xml.created_event(s.ven_id, request_id, [(event.id, event.version + 7)]), provoking=True
        )
    s.should(48, reply.code == expected, reply, f"code {expected}")


@case(VTN, "event", 21, 48)
async def response_to_unknown_event(s: AsVen) -> None:
    """A response to an event that does not exist gets 452."""
    reply = await s.ask(
        xml.created_event(s.ven_id, xml.new_id("req"), [(xml.new_id("unknown"), 0)]), provoking=True
    )
    s.require(21, reply.refused, reply, "a 4xx code")
    s.should(48, reply.code == 452, reply, "code 452")


@case(VTN, "event", 506, over=HTTP)
async def profile_a(s: AsVen) -> None:
    """A 2.0a VEN gets a SIMPLE event, and its response is accepted."""
    s.skip_unless(not s.settings.sign, NO_SIGNED_PROFILE_A)
    event = await s.any_event(lambda each: len(each.signals) == 1 and each.simple_signals)
    reply = await s.post(xml.request_event(s.ven_id, prefix="oadra"))
    s.skip_unless(
        reply.profile == "2.0a" and reply.event(event.id),
        f"the VTN gives this VEN no events over 2.0a: got {reply.describe()}",
    )
    answer = await s.post(
        xml.created_event(s.ven_id, reply.request_id, [(event.id, event.version)], prefix="oadra")
    )
    s.must(506, answer.accepted and answer.profile == "2.0a", answer, "a 2.0a oadrResponse with code 200")
