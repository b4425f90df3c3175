"""Registration, start-up and polling, against a scripted VTN."""

import asyncio
import itertools
import socket

import pytest
from scripted_vtn import HOUR, MINUTE, REGISTRATION_ID, SECOND, VEN_ID, VTN_ID, event, follow, refusal

from negawatt import schemas as s
from negawatt.ven import Push, Ven, XmppAccount


def gaps(times):
    return [later - earlier for earlier, later in itertools.pairwise(times)]


async def test_field_fault_16_start_up_is_complete_even_with_nothing_to_report(vtn):
    vtn.events = [event()]
    vtn.queue.append(s.RegisterReport(request_id="theirs"))
    ven = await vtn.start(vtn.ven())
    assert vtn.kinds() == [
        *("QueryRegistration", "CreatePartyRegistration", "RegisterReport", "RequestEvent"),
        *("Poll", "RegisteredReport", "CreatedEvent", "Poll"),
    ]
    assert vtn.got(s.RegisterReport)[0].reports == ()
    application = vtn.got(s.CreatePartyRegistration)[0]
    assert (application.ven_name, application.http_pull, application.registration_id) == ("site", True, None)
    assert (ven.registration.ven_id, ven.registration.vtn_id) == (VEN_ID, VTN_ID)
    assert all(message.ven_id == VEN_ID for _, _, message, _ in vtn.log[2:])


async def test_field_fault_08_requests_carry_the_headers_and_go_to_their_service(vtn):
    vtn.events = [event()]
    await vtn.start(vtn.ven())
    for _, service, message, headers in vtn.log:
        assert (service, headers["Content-Type"]) == (message.service, "application/xml")
        assert int(headers["Content-Length"]) > 0


@pytest.mark.parametrize(
    "fields", [{"registration_id": ""}, {"outcome": s.Outcome(code=463)}, {"vtn_id": "Other"}]
)
async def test_field_fault_14_a_refusal_does_not_count_as_a_registration(vtn, fields):
    vtn.script[s.CreatePartyRegistration].extend([vtn.registered(**fields)] * 3)
    ven = await vtn.start(vtn.ven(ven_id=VEN_ID, vtn_id=VTN_ID))
    await vtn.clock.advance(5 * SECOND)
    assert ven.registration is None
    assert set(vtn.kinds()) == {"QueryRegistration", "CreatePartyRegistration"}
    await vtn.clock.advance(5 * SECOND)
    assert ven.registration.registration_id == REGISTRATION_ID


async def test_field_fault_15_preset_id_renewal_and_cancellation_by_the_ven(vtn):
    ven = vtn.ven(ven_id=VEN_ID)
    calls, heard = follow(ven), []
    ven.on_registration(heard.append)
    vtn.events = [event()]
    await vtn.start(ven)
    await vtn.clock.advance(20 * MINUTE)
    ven.reregister()
    await vtn.clock.settle()
    first, renewal = vtn.got(s.CreatePartyRegistration)
    assert (first.ven_id, first.registration_id) == (VEN_ID, None)
    assert (renewal.ven_id, renewal.registration_id) == (VEN_ID, REGISTRATION_ID)

    await ven.cancel_registration()
    vtn.log.clear()
    await vtn.clock.advance(HOUR)
    assert vtn.log == []
    assert calls == [(10, 1), (20, None)]
    assert [each and each.ven_id for each in heard] == [VEN_ID, VEN_ID, None]
    ven.reregister()
    assert (await ven.wait_registered()).ven_id == VEN_ID


async def test_field_fault_15_the_vtn_cancels_and_the_ven_registers_anew_later(vtn):
    ven = await vtn.start(vtn.ven())
    await vtn.send(s.CancelPartyRegistration(request_id="x", registration_id="not ours"))
    assert ven.registration
    await vtn.send(s.CancelPartyRegistration(request_id="y", registration_id=REGISTRATION_ID))
    outcomes = [each.outcome for each in vtn.got(s.CanceledPartyRegistration)]
    assert [(each.code, each.request_id) for each in outcomes] == [(452, "x"), (200, "y")]
    vtn.log.clear()
    await vtn.clock.advance(59 * SECOND)
    assert (ven.registration, vtn.log) == (None, [])
    await vtn.clock.advance(2 * SECOND)
    assert vtn.got(s.CreatePartyRegistration)[0].registration_id is None
    assert ven.registration


async def test_a_request_to_register_again_is_acknowledged_first(vtn):
    await vtn.start(vtn.ven())
    vtn.log.clear()
    vtn.script[s.Response].append(b"")
    await vtn.send(s.RequestReregistration(ven_id=VEN_ID))
    assert vtn.kinds()[:5] == [
        "Poll",
        "Response",
        "CreatePartyRegistration",
        "RegisterReport",
        "RequestEvent",
    ]


@pytest.mark.parametrize("code", [452, 463])
async def test_a_forgotten_ven_registers_anew_and_keeps_its_event_running(vtn, code):
    ven = vtn.ven()
    calls = follow(ven)
    vtn.events = [event()]
    await vtn.start(ven)
    await vtn.clock.advance(20 * MINUTE)
    vtn.script[s.CreatePartyRegistration].extend([refusal(code), vtn.registered(ven_id="ven-2")])
    await vtn.send(refusal(code))
    assert [each.registration_id for each in vtn.got(s.CreatePartyRegistration)] == [
        None,
        REGISTRATION_ID,
        None,
    ]
    assert vtn.got(s.CreatedEvent)[-1].ven_id == "ven-2"
    assert calls == [(10, 1)]


@pytest.mark.parametrize("answer", [refusal(463), s.RequestReregistration(ven_id=VEN_ID)])
async def test_a_vtn_that_denies_every_registration_it_gives_is_not_hammered(vtn, answer):
    vtn.script[s.Poll].extend([answer] * 1000)
    await vtn.start(vtn.ven())
    await vtn.clock.advance(5 * MINUTE)
    assert 5 < len(vtn.got(s.CreatePartyRegistration)) < 15


async def test_registration_out_of_band_sends_none(vtn):
    await vtn.start(vtn.ven(ven_id=VEN_ID, registration_id="given"))
    assert vtn.kinds() == ["RegisterReport", "RequestEvent", "Poll"]


async def test_field_fault_17_every_request_in_a_poll_reply_is_answered_and_the_queue_drained(vtn):
    await vtn.start(vtn.ven())
    vtn.log.clear()
    await vtn.send(
        s.RegisterReport(request_id="a", ven_id=VEN_ID),
        s.CancelReport(request_id="b", report_request_ids=("unknown",)),
        s.UpdateReport(request_id="c"),
    )
    assert vtn.kinds() == [
        "Poll",
        "RegisteredReport",
        "Poll",
        "CanceledReport",
        "Poll",
        "UpdatedReport",
        "Poll",
    ]
    assert set(vtn.times(s.Message)) == {10}
    outcomes = [message.outcome for _, _, message, _ in vtn.log[1::2]]
    assert [(each.request_id, each.code) for each in outcomes] == [("a", 200), ("b", 452), ("c", 200)]


async def test_polls_are_jittered_and_never_early(vtn):
    await vtn.start(vtn.ven(poll_jitter=0.2))
    await vtn.clock.advance(10 * MINUTE)
    waits = gaps(vtn.times(s.Poll))
    assert 10 <= min(waits) < 10.5 and 11.5 < max(waits) <= 12


async def test_the_interval_can_be_set_to_the_millisecond(vtn):
    await vtn.start(vtn.ven(poll_interval=SECOND / 8))
    await vtn.clock.advance(SECOND)
    assert gaps(vtn.times(s.Poll)) == [0.125] * 8


@pytest.mark.parametrize(("kind", "most"), [("events", 3), ("reports", 101)])
async def test_a_vtn_that_never_runs_dry_does_not_keep_the_ven_spinning(vtn, kind, most):
    vtn.events = [event()]
    vtn.script[s.Poll].extend([vtn.event_list() if kind == "events" else s.RegisterReport()] * 1000)
    await vtn.start(vtn.ven())
    assert 1 < len(vtn.got(s.Poll)) <= most


async def test_field_fault_18_retries_double_with_jitter_and_never_give_up(vtn):
    vtn.down = True
    ven = await vtn.start(vtn.ven())
    await vtn.clock.advance(HOUR)
    waits = gaps(vtn.times(s.Message))
    assert waits[:7] == pytest.approx([1, 2, 4, 8, 16, 32, 60], rel=0.1)
    assert max(waits) <= 66 and len(set(waits[7:])) > 40
    vtn.down = False
    await vtn.clock.advance(70 * SECOND)
    assert ven.registration


async def test_field_fault_18_a_vtn_that_hangs_times_out():
    connections = asyncio.Queue()
    async with await asyncio.start_server(lambda _, w: connections.put_nowait(w), "127.0.0.1", 0) as server:
        url = f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}"
        quick = SECOND / 20
        async with Ven(url, name="v", insecure_http=True, request_timeout=quick, longest_backoff=quick):
            held = [await asyncio.wait_for(connections.get(), 30) for _ in range(3)]
        for writer in held:
            writer.close()


@pytest.mark.parametrize(
    ("answer", "logged"),
    [
        ((400, refusal(459, "their reason")), "their reason"),
        (refusal(500, "their reason"), "their reason"),
        ((500, b"their reason"), "their reason"),
        (b"<html>their page", "cannot be used"),
        (404, "HTTP 404"),
        (b"", None),
        (s.CreatedOpt(opt_id="out of place"), None),
    ],
)
@pytest.mark.parametrize(
    "kind", [s.QueryRegistration, s.RegisterReport, s.RequestEvent, s.Poll, s.CreatedEvent]
)
async def test_field_fault_07_errors_in_odd_places_are_survived_and_shown(vtn, caplog, kind, answer, logged):
    vtn.script[kind].append(answer)
    vtn.events = [event("first")]
    await vtn.start(vtn.ven())
    await vtn.distribute(event("first"), event("second"))
    assert ("second", 0, 200, s.Opt.IN) in vtn.answers()
    assert not vtn.script[kind]
    warnings = [record.getMessage() for record in caplog.records if record.levelname in ("WARNING", "ERROR")]
    if logged is None or kind is s.QueryRegistration:  # no error was sent, or the query is only advice
        assert warnings == []
    else:
        assert [logged in warning for warning in warnings] == [True]


async def test_field_fault_06_a_reply_is_paired_with_its_request_whatever_id_it_echoes(vtn):
    vtn.script[s.CreatePartyRegistration].append(vtn.registered(outcome=s.Outcome(request_id="None")))
    ven = await vtn.start(vtn.ven())
    assert ven.registration
    assert len(vtn.got(s.CreatePartyRegistration)) == 1


async def test_a_lost_poll_reply_is_made_good_by_asking_for_the_events(vtn):
    await vtn.start(vtn.ven())
    vtn.events = [event()]
    vtn.script[s.Poll].append(504)
    await vtn.clock.advance(15 * SECOND)
    assert vtn.answers() == [("e1", 0, 200, s.Opt.IN)]


async def test_a_report_only_ven_asks_for_no_events(vtn):
    await vtn.start(vtn.ven(report_only=True))
    assert vtn.got(s.CreatePartyRegistration)[0].report_only
    assert not vtn.got(s.RequestEvent)


@pytest.mark.parametrize(
    ("url", "settings", "cause"),
    [
        ("http://127.0.0.1:1", {"insecure_http": False}, "not encrypted"),
        ("vtn", {}, "not a URL"),
        (None, {}, "give the VTN's URL"),
        ("http://127.0.0.1:1", {"xmpp": XmppAccount("v@localhost")}, "neither a URL nor push"),
        ("http://127.0.0.1:1", {"push": Push(host="0.0.0.0")}, "give the push address"),
        ("http://127.0.0.1:1", {"sign": True}, "signing needs credentials"),
        ("http://127.0.0.1:1", {"profile": "2.0a"}, "needs its ven_id"),
        ("http://127.0.0.1:1", {"poll_jitter": 2}, "from 0 to 1"),
        ("http://127.0.0.1:1", {"signals": ["SIMPEL"]}, "not a signal"),
        ("http://127.0.0.1:1", {"name": "bell\a"}, "XML cannot carry"),
    ],
)
def test_field_fault_24_a_setting_that_cannot_be_honoured_is_refused(url, settings, cause):
    with pytest.raises(ValueError, match=cause):
        Ven(url, **{"name": "v", "insecure_http": True} | settings)


async def test_a_taken_push_port_fails_the_start_and_frees_the_state_file(vtn, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken, pytest.raises(OSError, match="in use"):
        await vtn.ven(state=tmp_path / "ven.db", push=Push(port=taken.getsockname()[1])).start()
    assert (await vtn.start(vtn.ven(state=tmp_path / "ven.db"))).registration
