"""How a VEN answers events. They are all for tomorrow or yesterday, so no real load moves."""

from datetime import timedelta

from .. import _payloads as xml
from .._as_vtn import AsVtn, Verdict
from .._driver import SignalPlan
from .._message import VEN
from .._session import Evidence
from .._xml import ZERO, make
from ._registry import A_AND_B, ONLY_A, case

_PRICE = SignalPlan(name="ELECTRICITY_PRICE", type="price", values=(0.25, 0.5), unit="USD/kWh")
_DISPATCH = SignalPlan(name="LOAD_DISPATCH", type="setpoint", values=(40,), unit="kW")
_OTHER_VTN = "AnotherVTN"  # in mixed case, since one VEN refuses every lower-case vtnID and no other
_NO_SUCH_SIGNAL = SignalPlan(name="x-conformance-no-such-signal")


async def known_event(s: AsVtn, **parts: object) -> str:
    """Give the VEN a sound event, as the first step of a case."""
    event_id = xml.new_id("event")
    [verdict] = await s.deliver(s.event(event_id, **parts))
    s.skip_unless(verdict.accepted, f"the VEN did not take a sound event: got {verdict.description}")
    return event_id


async def _skip_if_set_to_another_program(s: AsVtn) -> None:
    """Skip the case if the VEN refuses the suite's made-up market context, as it is free to."""
    if s.settings.market_context is None:
        [verdict] = await s.deliver(s.event())
        s.skip_unless(
            not verdict.refused or verdict.code == 460,
            f"the VEN did not take a sound event: got {verdict.description}. "
            "If it is set to one program, give --market-context",
        )


def _must_refuse(s: AsVtn, rule: int, verdict: Verdict, code: int, cause: str = "") -> None:
    """Demand this code. Another 4xx is advice in 2.0a, and in place of 462 if it comes with optOut."""
    is_clear = verdict.refused and (
        s.transcript.profile == "2.0a" or (code == 462 and verdict.opt == "optOut")
    )
    expected = f"code {code} {cause}".strip()
    s.must(rule, verdict.code == code, verdict, expected, level="should" if is_clear else "must")


@case(VEN, "event", 12, 56, profiles=A_AND_B)
async def new(s: AsVtn) -> None:
    """A new SIMPLE event is answered with 200."""
    [verdict] = await s.deliver(s.event())
    s.require(12, verdict.code, verdict, "an eventResponse")
    if verdict.refused:
        await _skip_if_set_to_another_program(s)
    s.should(56, verdict.accepted, verdict, "code 200")


@case(VEN, "event", 62, profiles=A_AND_B)
async def repeated(s: AsVtn) -> None:
    """An unchanged event is answered again."""
    event = s.event(await known_event(s))
    [verdict] = await s.deliver(event)
    s.must(62, verdict.code, verdict, "a second eventResponse")


@case(VEN, "event", 43, profiles=A_AND_B)
async def same_request_id(s: AsVtn) -> None:
    """A list is not ignored because its requestID was used before."""
    [first] = await s.deliver(s.event(), request_id="constant")
    s.skip_unless(first.code, "the VEN did not answer the first list")
    [second] = await s.deliver(s.event(), request_id="constant")
    s.must(43, second.code == first.code, second, f"code {first.code}, as for the first list")


@case(VEN, "event", 12, profiles=A_AND_B)
async def never(s: AsVtn) -> None:
    """Of two events, only the one that asks for a response gets one."""
    silent, answered = await s.deliver(s.event(respond="never"), s.event(start=s.tomorrow + 2 * xml.HOUR))
    s.skip_unless(answered.code, "the VEN answered neither event")
    s.must(12, silent.version is None, silent, "no response to the event marked never")


@case(VEN, "event", 20, 57, profiles=A_AND_B)
async def modified(s: AsVtn) -> None:
    """A modification of a pending event is taken."""
    event_id = await known_event(s)
    [verdict] = await s.deliver(
        s.event(event_id, version=1, start=s.tomorrow + xml.HOUR, signals=[SignalPlan(values=(2, 3))])
    )
    s.require(20, verdict.accepted, verdict, "code 200")
    s.should(57, verdict.version == 1, verdict, "a response for modification 1")


@case(VEN, "event", 58, profiles=A_AND_B)
async def out_of_sequence(s: AsVtn) -> None:
    """An older modification gets 450."""
    event_id = await known_event(s)
    await s.deliver(s.event(event_id, version=1, signals=[SignalPlan(values=(2,))]))
    [verdict] = await s.deliver(s.event(event_id))
    s.should(58, verdict.code == 450, verdict, "code 450")


@case(VEN, "event", 36, profiles=A_AND_B)
async def cancelled(s: AsVtn) -> None:
    """A cancellation is acknowledged."""
    event_id = await known_event(s)
    [verdict] = await s.deliver(s.event(event_id, version=1, status="cancelled"))
    s.must(36, verdict.accepted and verdict.version == 1, verdict, "code 200 for modification 1")
    await s.deliver(s.event())  # a response that brings up the cancelled event again shows here


@case(VEN, "event", 60, 21, profiles=A_AND_B)
async def cancelled_unknown(s: AsVtn) -> None:
    """The cancellation of an event that the VEN never had is answered, and is no error."""
    await _skip_if_set_to_another_program(s)
    [verdict] = await s.deliver(s.event(version=1, status="cancelled"))
    s.require(60, verdict.code, verdict, "an eventResponse")
    s.must(21, verdict.accepted, verdict, "code 200")


@case(VEN, "event", 47, profiles=A_AND_B)
async def open_ended(s: AsVtn) -> None:
    """An event of duration zero is taken."""
    await known_event(s)
    [verdict] = await s.deliver(s.event(duration=ZERO))
    s.must(47, verdict.accepted, verdict, "code 200")


@case(VEN, "event", 46, profiles=A_AND_B)
async def optional_parts(s: AsVtn) -> None:
    """An event with ramp-up, recovery, a random start, a baseline and an empty element is taken."""
    await known_event(s)
    [verdict] = await s.deliver(s.event(optional_parts=True))
    s.must(46, verdict.accepted, verdict, "code 200")


@case(VEN, "event", 510, 106)
async def minimum_signals(s: AsVtn) -> None:
    """The three mandatory signals are taken, alone and together."""
    await _skip_if_set_to_another_program(s)
    signals = (SignalPlan(), _PRICE, _DISPATCH)
    verdicts = await s.deliver(
        *(s.event(start=s.tomorrow + 2 * n * xml.HOUR, signals=[each]) for n, each in enumerate(signals))
    )
    signal, verdict = min(zip(signals, verdicts, strict=True), key=lambda pair: pair[1].accepted)
    s.require(510, verdict.accepted, verdict, f"code 200 for {signal.name}")
    [verdict] = await s.deliver(s.event(signals=signals))
    s.must(106, verdict.accepted, verdict, "code 200 for SIMPLE beside other signals")


@case(VEN, "event", 48, 19, profiles=A_AND_B)
async def unsupported_signal_name(s: AsVtn) -> None:
    """An event with a signal that no VEN knows gets 460, and the event beside it 200."""
    await known_event(s)
    bad, good = await s.deliver(s.event(signals=[_NO_SUCH_SIGNAL]), s.event(start=s.tomorrow + 2 * xml.HOUR))
    _must_refuse(s, 48, bad, 460, f"for {_NO_SUCH_SIGNAL.name}")
    s.must(19, good.accepted, good, "code 200 for the sound event")


@case(VEN, "event", 109)
async def unsupported_signal_type(s: AsVtn) -> None:
    """An event with one signal of a senseless type and unit gets 460."""
    await _skip_if_set_to_another_program(s)
    senseless = SignalPlan(name="LOAD_DISPATCH", type="priceRelative", unit="USD/kWh")
    [verdict] = await s.deliver(s.event(signals=[SignalPlan(), senseless]))
    s.must(109, verdict.code == 460, verdict, "code 460 for a LOAD_DISPATCH in USD/kWh")


@case(VEN, "event", 22, profiles=A_AND_B)
async def targets(s: AsVtn) -> None:
    """An event with no target, and one where only one criterion matches, are for this VEN."""
    await known_event(s)
    either = [make("ei:groupID", xml.new_id("other")), xml.ven(s.ven_id)]
    verdicts = await s.deliver(s.event(target=None), s.event(start=s.tomorrow + 2 * xml.HOUR, target=either))
    worst = min(verdicts, key=lambda each: each.accepted)
    s.must(22, worst.accepted, worst, "code 200")


@case(VEN, "event", 48, profiles=A_AND_B)
async def other_target(s: AsVtn) -> None:
    """An event for another VEN gets 462."""
    await _skip_if_set_to_another_program(s)
    [verdict] = await s.deliver(s.event(target=xml.ven(xml.new_id("other"))))
    _must_refuse(s, 48, verdict, 462)


@case(VEN, "event", 48, 512, profiles=A_AND_B)
async def market_context(s: AsVtn) -> None:
    """An event of another program gets 462; the VEN's own is known with its scheme in capitals."""
    own = s.skip_unless(
        s.settings.market_context,
        "a VEN may accept any market context; if this one does not, give --market-context",
    )
    scheme, colon, rest = own.partition(":")
    other, same = await s.deliver(
        s.event(market_context=f"http://conformance.example/{xml.new_id('other')}"),
        s.event(start=s.tomorrow + 2 * xml.HOUR, market_context=scheme.upper() + colon + rest),
    )
    _must_refuse(s, 48, other, 462)
    if s.transcript.profile == "2.0b":
        s.must(512, same.accepted, same, "code 200")


@case(VEN, "event", 33, profiles=A_AND_B)
async def in_the_past(s: AsVtn) -> None:
    """A new event that ended yesterday is an error."""
    await _skip_if_set_to_another_program(s)
    [verdict] = await s.deliver(s.event(start=s.now - timedelta(days=1)))
    s.must(33, verdict.refused, verdict, "a 4xx code")


@case(VEN, "event", 33, profiles=A_AND_B)
async def intervals_too_short(s: AsVtn) -> None:
    """An event whose intervals do not fill it is an error."""
    await _skip_if_set_to_another_program(s)
    [verdict] = await s.deliver(s.event(signal_duration=xml.HOUR / 2))
    s.must(33, verdict.refused, verdict, "a 4xx code")


@case(VEN, "event", 21, 33, profiles=A_AND_B)
async def wrong_vtn_id(s: AsVtn) -> None:
    """A list from another VTN gets 452."""
    await _skip_if_set_to_another_program(s)
    [verdict] = await s.deliver(s.event(), vtn_id=_OTHER_VTN)
    s.require(21, verdict.refused, verdict, "a 4xx code")
    _must_refuse(s, 33, verdict, 452)


@case(VEN, "event", 512)
async def vtn_id_case(s: AsVtn) -> None:
    """A vtnID in other letter case is another vtnID."""
    other = s.transcript.vtn_id.swapcase()
    s.skip_unless(other != s.transcript.vtn_id, f"the vtnID {other!r} has no letters")
    [control] = await s.deliver(s.event(), vtn_id=_OTHER_VTN)
    s.skip_unless(not control.accepted, "the VEN takes events from any vtnID")
    [verdict] = await s.deliver(s.event(), vtn_id=other)
    s.must(512, not verdict.accepted, verdict, f"{other!r} to be refused")


@case(VEN, "event", 69, profiles=ONLY_A)
async def any_signal_type(s: AsVtn) -> None:
    """In 2.0a, SIMPLE is taken with another signalType than level."""
    await known_event(s)
    [verdict] = await s.deliver(s.event(signals=[SignalPlan(type="delta")]))
    s.must(69, verdict.accepted, verdict, "code 200 for the type delta")


@case(VEN, "event", 64, profiles=ONLY_A, over=("pull",))
async def answers_before_asking(s: AsVtn) -> None:
    """A 2.0a VEN answers all its events before it asks for them again."""
    sent = await s.send_events(s.event(), s.event(start=s.tomorrow + 2 * xml.HOUR))
    asked = await s.wait_until(lambda: s.received("oadrRequestEvent", after=sent.number), s.settings.wait)
    again = s.skip_unless(asked, "the VEN did not ask for its events again")[0]
    answers = [s.verdict(sent, each.id) for each in sent.events]
    in_time = all(each.code and each.message and each.message.number < again.number for each in answers)
    s.must(64, in_time, again, "a response to each event first")


@case(VEN, "opt", 510)
async def event(s: AsVtn) -> None:
    """The VEN can opt out of an event through EiOpt."""
    s.skip_unless(s.driver, "needs a driver, to opt out of an event")
    event_id = await known_event(s)
    await s.run_driver("opt out of an event", lambda driver: driver.opt_out(event_id))
    opt = await s.expect("oadrCreateOpt", lambda each: each.body.text("qualifiedEventID/eventID") == event_id)
    s.must(510, opt.body.text("optType") == "optOut", opt, "oadrCreateOpt with optOut for the event")


@case(VEN, "opt", 208)
async def schedule(s: AsVtn) -> None:
    """The VEN sends an opt schedule, and cancels it by its optID."""
    await s.run_driver("send an opt schedule", lambda driver: driver.schedule_opt_out(s.tomorrow, xml.HOUR))
    opt = await s.expect("oadrCreateOpt")
    opt_id = s.skip_unless(opt.body.text("optID"), f"the schedule did not come: got {opt.describe()}")
    await s.run_driver("cancel an opt schedule", lambda driver: driver.cancel_opt(opt_id))
    cancel = await s.expect("oadrCancelOpt")
    found = cancel.body.one("optID")
    seen = Evidence(repr(found.text()), cancel, found) if found else cancel
    s.must(208, cancel.body.text("optID") == opt_id, seen, f"oadrCancelOpt for {opt_id!r}")
