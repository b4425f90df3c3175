"""What VTNs in the field send: completed events that stay listed, and invalid parts among good ones."""

from dataclasses import replace

import pytest
from scripted_vtn import DAY, HOUR, MINUTE, SECOND, T0, VEN_ID, event, follow, request, with_xml

from negawatt import schemas as s
from negawatt.schemas import Opt, Signal, Unit

IN, OUT = Opt.IN, Opt.OUT
COMPLETED, CANCELLED = s.EventStatus.COMPLETED, s.EventStatus.CANCELLED
NO_INTERVALS = (r"<strm:intervals>.*?</strm:intervals>", "<strm:intervals/>")


@pytest.fixture(autouse=True)
def slow_polls(vtn):
    vtn.poll_interval = MINUTE


def opts_for(vtn, event_id):
    return [(code, opt) for key, _, code, opt in vtn.answers() if key == event_id]


@pytest.mark.parametrize("number", [0, 1])
@pytest.mark.parametrize("opt", [IN, OUT])
async def test_a_completed_event_keeps_its_answer_for_as_long_as_it_is_listed(vtn, state, opt, number):
    vtn.events, verdicts = [event()], iter([opt, OUT if opt is IN else IN])
    ven = vtn.ven(state=state)
    ven.on_event(lambda _: next(verdicts))
    await vtn.start(ven)
    for _ in range(3):
        vtn.clock.step(2 * DAY)
        await vtn.distribute(event(status=COMPLETED, modification_number=number))
        await ven.stop()
        await vtn.start(ven)
    assert set(opts_for(vtn, "e1")) == {(200, opt)} and len(vtn.answers()) >= 7


async def test_a_completed_event_is_never_refused(vtn):
    late, foreign = event("late", T0 - DAY), event("foreign", target=s.Target(group_ids=("south",)))
    vtn.events = [late]
    await vtn.start(vtn.ven())
    await vtn.distribute(
        *(replace(each, status=COMPLETED) for each in (late, foreign, event("new", T0 - DAY)))
    )
    assert opts_for(vtn, "late") == [(454, OUT), (200, OUT)]
    assert (opts_for(vtn, "foreign"), opts_for(vtn, "new")) == ([(200, OUT)], [(200, IN)])


async def send_list(vtn, events, fault=NO_INTERVALS):
    """Send the events, of which the first is made invalid."""
    vtn.events = events
    await vtn.send(with_xml(vtn.event_list(), *fault))


async def test_an_invalid_event_hides_no_cancellation_beside_it(vtn):
    vtn.events = [event("running", T0)]
    calls = follow(ven := vtn.ven())
    await vtn.start(ven)
    await send_list(vtn, [event("draft"), event("running", T0, status=CANCELLED, modification_number=1)])
    assert calls == [(0, 1), (1, None)]
    assert sorted(vtn.answers()[1:]) == [("draft", 0, 454, OUT), ("running", 1, 200, IN)]


async def test_an_invalid_version_is_refused_and_not_taken_for_a_cancellation(vtn):
    vtn.events = [event(start=T0), event("dropped", T0 + DAY)]
    calls = follow(ven := vtn.ven())
    await vtn.start(ven)
    await send_list(vtn, [event(start=T0, modification_number=1)])
    assert (calls, vtn.answers()[-1], len(ven.events)) == ([(0, 1)], ("e1", 1, 454, OUT), 1)
    await send_list(vtn, [event(start=T0, modification_number=2, status=CANCELLED)])
    assert (calls[-1], vtn.answers()[-1]) == ((2, None), ("e1", 2, 200, IN))


async def test_an_event_with_no_id_may_be_any_so_none_is_cancelled_by_absence(vtn):
    vtn.events = [event(start=T0)]
    ven = await vtn.start(vtn.ven())
    await send_list(vtn, [event(start=T0), event("new")], (r"<ei:eventID>e1</ei:eventID>", ""))
    assert [each.event.event_id for each in ven.events] == ["e1", "new"]


async def test_an_invalid_report_request_is_refused_alone(vtn):
    ven = vtn.ven()
    ven.report("power", unit=Unit.KW, every=MINUTE)(lambda: 5)
    await vtn.start(ven)
    requests = tuple(request("TELEMETRY_USAGE/power", id=each, start=T0) for each in ("bad", "good"))
    await vtn.send(with_xml(s.CreateReport(request_id="r", requests=requests), ">PT1M<", ">a minute<"))
    (created,) = vtn.got(s.CreatedReport)
    assert (created.outcome.code, created.pending) == (454, ("good",))
    assert "'bad'" in created.outcome.description and vtn.readings()


async def test_simple_of_another_type_goes_only_to_a_handler_that_names_the_type(vtn):
    vtn.events = [
        event("delta", T0, signals=(Signal.of("simple", "delta", [(HOUR, -7.5)]),)),
        event("price", signals=(Signal.of("SIMPLE", "price", [(HOUR, 1)]),)),
    ]
    ven = vtn.ven()
    levels, either = follow(ven), follow(ven, types=["level", "delta"])
    await vtn.start(ven)
    assert (levels, either) == ([], [(0, -7.5)])
    assert sorted(vtn.answers()) == [("delta", 0, 200, IN), ("price", 0, 460, OUT)]


async def test_a_mandatory_signal_with_no_handler_is_received_and_opted_out_of(vtn):
    price = Signal.of("ELECTRICITY_PRICE", "price", [(HOUR, 1)], unit=Unit.parse("USD/kWh"))
    limit = Signal.of("LOAD_DISPATCH", "setpoint", [(HOUR, 1)], unit=Unit.KW)
    vtn.events = [
        event("price", T0, signals=(price,)),
        event("both", T0, signals=(Signal.simple(1, HOUR), limit)),
    ]
    calls = follow(ven := vtn.ven())
    await vtn.start(ven)
    assert (calls, sorted(vtn.answers())) == ([], [("both", 0, 200, OUT), ("price", 0, 200, OUT)])


@pytest.mark.parametrize(
    ("settings", "seconds"), [({}, 0), ({"ven_id": VEN_ID}, 10), ({"strict": True}, None)], ids=str
)
async def test_a_ven_id_with_no_registration_id_is_a_registration(vtn, state, settings, seconds):
    vtn.script[s.CreatePartyRegistration].extend([vtn.registered(registration_id="")] * 20)
    vtn.events = [event()]
    ven = await vtn.start(vtn.ven(state=state, **settings))
    await vtn.clock.advance((60 if seconds is None else seconds) * SECOND)
    assert len(ven.events) == (seconds is not None)
    if seconds is not None:
        ven.reregister()
        await vtn.clock.advance(MINUTE)
        assert vtn.got(s.CreatePartyRegistration)[-1].ven_id == VEN_ID and ven.health.is_ok


@pytest.mark.parametrize(
    ("settings", "header"),
    [({"basic_auth": ("ven", "pw")}, "Basic dmVuOnB3"), ({"bearer_token": "t"}, "Bearer t")],
)
async def test_every_request_bears_the_authorization(vtn, settings, header):
    await vtn.start(vtn.ven(**settings))
    assert {headers["Authorization"] for *_, headers in vtn.log} == {header}


async def test_requests_go_through_the_outgoing_proxy(vtn):
    proxy, vtn.url = vtn.url, "http://vtn.invalid"  # the scripted VTN takes a proxy's requests too
    ven = await vtn.start(vtn.ven(http_proxy=proxy))
    assert ven.registration and {headers["Host"] for *_, headers in vtn.log} == {"vtn.invalid"}
