import pki
import pytest
from vtn_rig import HOUR, SECOND, T0, data, event

from negawatt import schemas as s
from negawatt.vtn import Conflict, Delivery, NotFound, Vtn


async def test_field_fault_15_every_step_of_the_life_cycle(any_rig):
    vtn = await any_rig.vtn(poll_interval=7 * SECOND)
    notices = []
    vtn.on_registration(notices.append)
    vtn.on_unregistration(notices.append)
    ven = await any_rig.enrolled(vtn, "issued-in-advance")

    query = await ven.ask(s.QueryRegistration)
    assert (query.ven_id, query.registration_id) == (None, None)
    assert {each.profile for each in query.profiles} == {s.Profile.A, s.Profile.B}

    created = await ven.register(ven_id=None, request_id="0042")
    assert (created.ven_id, created.poll_interval) == ("issued-in-advance", 7 * SECOND)
    assert created.outcome.request_id == "0042"
    await ven.confirm(await ven.poll(), s.RegisteredReport)

    await vtn.request_reregistration(ven.ven_id)
    assert isinstance(await ven.poll(), s.RequestReregistration)
    assert (await ven.ask(s.Response)).outcome.ok
    assert (
        await ven.register(registration_id=ven.registration_id)
    ).registration_id == created.registration_id
    await any_rig.clock.advance(HOUR)
    assert await ven.is_quiet()

    for _ in range(2):  # the first reply may have been lost
        assert (await ven.ask(s.CancelPartyRegistration, registration_id=ven.registration_id)).outcome.ok
    assert (await ven.poll()).outcome.code == 463

    await ven.join()
    await vtn.cancel_registration(ven.ven_id)
    notice = await ven.poll()
    assert notice.registration_id == ven.registration_id != created.registration_id
    assert (await ven.confirm(notice, s.CanceledPartyRegistration)).outcome.ok
    assert (await ven.poll()).outcome.code == 463
    await any_rig.clock.settle()
    assert sorted(each.registered for each in notices) == [False, False, True, True]


async def test_field_fault_14_a_refusal_has_a_4xx_code_and_no_ids(rig):
    vtn = await rig.vtn()
    reply = await rig.device(vtn, "stranger").register()
    assert (reply.outcome.code, reply.ven_id, reply.registration_id) == (463, None, None)
    assert "not enrolled" in reply.outcome.description
    assert not (await vtn.list_vens()).items


async def test_field_fault_16_the_first_poll_gets_the_vtns_metadata_even_if_empty(rig):
    vtn = await rig.vtn()
    ven = await rig.enrolled(vtn)
    await event(vtn)
    await ven.register()
    first, second = await ven.poll(), await ven.poll()
    assert isinstance(first, s.RegisterReport) and first.reports == ()
    assert isinstance(second, s.DistributeEvent)


async def test_field_fault_06_placeholders_and_wrong_echoes_do_no_harm(rig):
    vtn = await rig.vtn()
    ven = await rig.enrolled(vtn)
    assert (await ven.register(transport_address="None", registration_id="")).outcome.ok
    record = await vtn.get_ven("ven")
    assert (record.delivery, record.address) == (Delivery.PULL, None)
    await ven.poll()
    await ven.ask(s.RegisteredReport, outcome=s.Outcome(request_id="None"))
    await rig.clock.advance(HOUR)
    assert await ven.is_quiet()


async def test_field_fault_07_errors_come_in_the_proper_reply(rig):
    vtn = await rig.vtn()
    ven = await rig.enrolled(vtn)
    for request, fields, reply_kind in [
        (s.Poll, {}, s.Response),
        (s.RequestEvent, {}, s.DistributeEvent),
        (s.CancelOpt, {"opt_id": "1"}, s.CanceledOpt),
        (s.RegisterReport, {}, s.RegisteredReport),
        (s.UpdateReport, {}, s.UpdatedReport),
        (s.CancelReport, {"report_request_ids": ("1",)}, s.CanceledReport),
        (s.CancelPartyRegistration, {"registration_id": "1"}, s.CanceledPartyRegistration),
    ]:
        reply = await ven.ask(request, **fields)
        assert (type(reply), reply.outcome.code) == (reply_kind, 463)
    await ven.join()
    assert (await ven.ask(s.Poll, ven_id="VEN")).outcome.code == 452
    assert (await ven.register(registration_id="other")).outcome.code == 452
    assert (await ven.ask(s.CancelPartyRegistration, registration_id="other")).outcome.code == 452
    assert (await ven.ask(s.DistributeEvent, vtn_id="me")).outcome.code == 459
    assert await ven.is_quiet()


async def test_a_new_registration_wipes_requests_and_keeps_readings(any_rig):
    vtn = await any_rig.vtn()
    ven = await any_rig.joined(vtn)
    (request,) = await ven.offer()
    await ven.deliver(data(request, [1.0]))
    await event(vtn)
    await ven.answer(await ven.events())

    await ven.join()
    assert await vtn.offered_reports("ven") == await vtn.report_requests("ven") == []
    assert (await ven.deliver(data(request, [2.0]))).outcome.code == 452
    assert [each.value for each in await vtn.readings("ven")] == [1.0]
    assert len((await ven.poll()).events) == 1  # it may have forgotten what it once answered


async def test_open_enrolment_binds_a_certificate_to_one_id(rig):
    vtn = await rig.vtn(credentials=pki.vtn(), open_enrollment=True)
    first = rig.device(vtn, "shop", pki.ven("a"))
    assigned = (await first.register(ven_id=None)).ven_id
    assert (await first.register(ven_id=None)).ven_id == assigned
    assert (await first.ask(s.QueryRegistration)).registration_id == first.registration_id
    assert (await rig.device(vtn, assigned, pki.ven("b")).register()).outcome.code == 452
    (record,) = await vtn.list_vens()
    assert (record.name, record.fingerprint, record.last_seen) == ("shop", pki.ven("a").fingerprint, T0)


async def test_a_ven_that_never_confirms_a_cancellation_is_dropped_anyway(rig):
    vtn = await rig.vtn()
    ven = await rig.joined(vtn)
    await vtn.cancel_registration("ven")
    assert not (await vtn.get_ven("ven")).registered
    for _ in range(5):
        assert isinstance(await ven.poll(), s.CancelPartyRegistration)
        assert await ven.is_quiet()
        await rig.clock.advance(30 * SECOND)
    await ven.poll()
    assert (await ven.poll()).outcome.code == 463


async def test_enrolment_checks_its_input_and_lists_by_page(any_rig):
    vtn = await any_rig.vtn()
    whole_hash = "ab" * 32
    odd = "0042 <&'\"> %s 가"
    record = await vtn.enroll(odd, ven_id=odd, fingerprint=whole_hash, groups=["north"])
    assert record.fingerprint == ":".join(["AB"] * 10)
    assert await vtn.get_ven(odd) == record
    for clash in ({"ven_id": odd}, {"fingerprint": whole_hash}):
        with pytest.raises(Conflict):
            await vtn.enroll("twin", **clash)
    for bad in (
        {"ven_id": ""},
        {"ven_id": "a\0"},
        {"fingerprint": "12"},
        {"groups": "north"},
        {"jid": "nobody"},
    ):
        with pytest.raises(ValueError):
            await vtn.enroll("bad", **bad)
    for unknown in ("nobody", "a\0"):
        for method in (vtn.get_ven, vtn.revoke, vtn.get_event, vtn.cancel_event):
            with pytest.raises(NotFound):
                await method(unknown)
    for number in range(4):
        await vtn.enroll(f"site {number}", groups=["north"] * (number % 2))
    first = await vtn.list_vens(group="north", limit=2)
    rest = await vtn.list_vens(group="north", limit=2, cursor=first.next)
    assert [each.name for each in (*first, *rest)] == [odd, "site 1", "site 3"] and rest.next is None
    with pytest.raises(ValueError, match="cursor"):
        await vtn.list_vens(cursor="1 OR 1")


async def test_removing_a_ven_takes_its_data_with_it(any_rig):
    vtn = await any_rig.vtn()
    ven, other = await any_rig.joined(vtn), await any_rig.joined(vtn, "other")
    for each in (ven, other):
        await each.deliver(data((await each.offer())[0], [1.0]))
    await vtn.remove_ven("ven")
    assert (await ven.poll()).outcome.code == 452
    assert [each.ven_id for each in await vtn.readings()] == ["other"]


@pytest.mark.parametrize(
    ("settings", "complaint"),
    [
        ({}, "needs credentials"),
        ({"insecure_http": True, "poll_interval": SECOND / 2}, "whole number of seconds"),
        ({"insecure_http": True, "sign": True}, "signing needs credentials"),
        ({"insecure_http": True, "db": "mysql://host/db"}, "not supported"),
        ({"insecure_http": True, "db": ":memory:"}, "must outlive"),
    ],
)
def test_bad_settings_are_refused_at_once(settings, complaint):
    with pytest.raises(ValueError, match=complaint):
        Vtn(**{"db": "unused.db"} | settings)


async def test_a_vtn_with_no_certificate_refuses_to_push_to_https(rig):
    vtn = await rig.vtn()
    ven = await rig.enrolled(vtn)
    outcome = (await ven.register(http_pull=False, transport_address="https://127.0.0.1:9")).outcome
    assert outcome.code == 469 and "no certificate" in outcome.description
    assert not (await vtn.get_ven("ven")).registered
    with pytest.raises(ValueError, match="no certificate"):
        await vtn.enroll("old", registered_as=s.Profile.A, push_url="https://127.0.0.1:9")


async def test_a_refusal_that_a_lower_case_vtn_id_may_have_caused_is_explained(rig, caplog):
    ven = await rig.joined(await rig.vtn(vtn_id="vtn"))
    await ven.ask(s.CreatedEvent, outcome=s.Outcome(code=452))
    assert "capital letter" in caplog.text
