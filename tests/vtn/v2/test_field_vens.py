"""What VENs in the field do: ignore a request in a reply, send a bad part among good ones, omit IDs."""

from dataclasses import replace

import aiohttp
import pytest
from vtn_rig import MINUTE, SECOND, data, event, eventually, offer

from negawatt import schemas as s


async def post(vtn, message, old, new):
    """Send the message with the first `old` in its bytes changed."""
    url, xml = f"{vtn.url}/OpenADR2/Simple/2.0b/{message.service.value}", s.encode(message)
    assert old in xml
    headers = {"Content-Type": "application/xml"}
    async with aiohttp.request("POST", url, data=xml.replace(old, new, 1), headers=headers) as reply:
        return s.decode(await reply.read()) if reply.status == 200 else reply.status


async def states(vtn):
    return [each.state for each in await vtn.report_requests("ven")]


async def test_only_a_request_that_was_ignored_in_the_reply_is_sent_again_by_itself(any_rig):
    vtn = await any_rig.vtn()
    ven = await any_rig.joined(vtn)
    confirmed, honoured, ignored = await ven.offer(offer("a"), offer("b"), offer("c"))
    await ven.ask(s.CreatedReport, pending=(confirmed.report_request_id,))
    await ven.deliver(data(honoured, [1]))
    await any_rig.clock.advance(29 * SECOND)
    assert await ven.is_quiet()
    await any_rig.clock.advance(2 * SECOND)
    again = await ven.poll()
    assert again.requests == (ignored,)
    await ven.confirm(again, s.CreatedReport)
    await any_rig.clock.advance(MINUTE)
    assert await ven.is_quiet() and await states(vtn) == ["active"] * 3


async def test_a_list_that_got_no_answer_goes_again_without_the_modification_time(rig):
    vtn = await rig.vtn()
    ven = await rig.joined(vtn)
    await event(vtn, event_id="e")
    await ven.poll()
    await vtn.cancel_event("e")
    (first,) = (await ven.poll()).events
    await rig.clock.advance(31 * SECOND)
    (again,) = (await ven.poll()).events
    assert first.modified_at is not None
    assert again == replace(first, modified_at=None, created_at=again.created_at)


async def test_a_ven_that_calls_the_repeat_a_duplicate_and_then_reports_is_active(rig):
    vtn = await rig.vtn()
    ven = await rig.joined(vtn)
    (request,) = await ven.offer()
    await rig.clock.advance(MINUTE)
    await ven.confirm(await ven.poll(), s.CreatedReport, code=452)
    assert await states(vtn) == ["refused"]
    await ven.deliver(data(request, [1]))
    assert await states(vtn) == ["active"]


async def test_a_push_ven_gets_the_repeat_too_and_nothing_waits_behind_it(rig):
    vtn = await rig.vtn()
    ven = await rig.pushed_to(vtn)
    (request,) = await ven.offer(offer("other"))
    asked = await vtn.request_report("ven", "other")
    await eventually(lambda: ven.pushed)
    await rig.clock.advance(MINUTE)
    assert [each.requests for each in ven.pushed] == [(asked.request,), (request,)]


async def test_a_cancellation_on_another_node_reaches_one_that_has_the_request_cached(rig):
    one, other = await rig.vtn(), await rig.vtn()
    ven = await rig.joined(one)
    (request,) = await ven.offer()
    for value in (1, 2):
        await ven.deliver(data(request, [value]))
    await other.cancel_report("ven", request.report_request_id)
    await one.get_ven("ven")  # which catches up
    assert (await ven.deliver(data(request, [3]))).cancel.report_request_ids == (request.report_request_id,)


async def test_one_bad_answer_does_not_cost_the_others(rig):
    vtn = await rig.vtn()
    ven = await rig.joined(vtn)
    ids = [(await event(vtn)).event_id for _ in range(4)]
    first, second, third, fourth = await ven.events()
    assert await ven.answer([replace(first, modification_number=7), second]) == 450
    responses = tuple(
        s.EventResponse(event_id=each.event_id, modification_number=0, opt=s.Opt.IN)
        for each in (third, fourth)
    )
    reply = await post(vtn, s.CreatedEvent(responses=responses, ven_id="ven"), b">optIn<", b">none<")
    assert reply.outcome.code == 454 and "none" in reply.outcome.description
    assert list(await vtn.event_answers(ids)) == [second.event_id, fourth.event_id]


@pytest.mark.parametrize("strict", [False, True])
async def test_an_unreadable_report_is_refused_alone_unless_strict(rig, strict):
    vtn = await rig.vtn(strict=strict)
    ven = await rig.joined(vtn)
    a, b = await ven.offer(offer("a"), offer("b"))
    message = s.UpdateReport(reports=(data(a, [1.5]), data(b, [2.5])), ven_id="ven")
    reply = await post(vtn, message, b">1.5<", b">1,5<")
    assert reply == 406 if strict else reply.outcome.code == 454
    assert [each.value for each in await vtn.readings()] == ([] if strict else [2.5])


async def test_bad_metadata_for_one_report_leaves_the_others_requested(rig):
    vtn = await rig.vtn()
    ven = await rig.joined(vtn)
    reply = await ven.ask(s.RegisterReport, reports=(offer("bad", ["x" * 300]), offer("good")))
    assert (reply.outcome.code, [each.specifier_id for each in reply.requests]) == (452, ["good"])
    assert [each.specifier_id for each in await vtn.offered_reports("ven")] == ["good"]


@pytest.mark.parametrize(("strict", "code"), [(False, 200), (True, 452)])
async def test_a_cancellation_with_an_empty_registration_id_means_the_vens_own(rig, strict, code):
    vtn = await rig.vtn(strict=strict)
    ven, other = await rig.joined(vtn), await rig.joined(vtn, "other")
    assert (await ven.ask(s.CancelPartyRegistration, registration_id="")).outcome.code == code
    assert (await vtn.get_ven("ven")).registered is strict and await other.is_quiet()
