"""Which money is held, and how it is released."""

import pytest
from aggregator import HOUR, MINUTE, OPERATOR, Aggregator, at, series
from money_rig import add_newcomer, add_sites, codes, held, latest, load, play

from negawatt.trading import Caller, Forbidden, Invalid, NewAdjustment
from negawatt.vtn import Conflict, NotFound

CUSTOMER = Caller(name="ann", role="participant", customer_id="a-co")


async def test_a_doubtful_site_holds_only_its_own_money_until_its_data_is_mended(database, monkeypatch):
    monkeypatch.setenv("HOOK", "whsec_" + "A" * 32)
    hook = {"name": "desk", "url": "http://127.0.0.1:1/", "secret_env": "HOOK", "topics": ["statement.held"]}
    async with Aggregator(database, webhooks=[hook]) as firm:
        await add_sites(firm, "a", "b")
        await add_newcomer(firm, "new", customer="a-co", share="0.9")
        await firm.register(300)
        order = await play(firm, {"a": 400, "b": 410, "new": 420})

        assert await firm.owed(order.id) == {"a-co": 10_000, "b-co": 9_000}
        assert (await latest(firm, "a-co")).notes == (
            "new is under review, and follows on a later statement",
        )
        drafts = await held(firm)
        assert {party: each.total for party, each in drafts.items()} == {None: 27_000, "a-co": 7_200}
        assert "new has data for 2 of the 5 reference days" in drafts["a-co"].reasons[0].text
        (message,) = await firm.trading.outbox.notifications(OPERATOR)
        assert (message.data["count"], message.data["reasons"][0]["code"]) == (2, "too-few-baseline-days")

        await load(firm, "new", at(-10 * 24), *[500] * 8 * 24)
        await firm.clock.advance(HOUR)
        assert await firm.owed(order.id) == {None: 27_000, "a-co": 17_200, "b-co": 9_000}
        assert await held(firm) == {}
        cleared = await firm.trading.review.draft(OPERATOR, drafts["a-co"].id)
        assert (cleared.status, cleared.statement_id) == ("issued", (await latest(firm, "a-co")).id)


async def test_money_that_a_cap_ties_to_a_doubtful_site_waits_for_its_approval(firm):
    await add_sites(firm, "a")
    await add_newcomer(firm, "new")
    await firm.register(200)
    order = await play(firm, {"a": 300, "new": 400})  # 300 kWh, of which 240 are paid
    drafts = await held(firm)
    assert await firm.owed(order.id) == {}
    assert codes(drafts["a-co"]) == ["depends-on-other-site"]

    status, statement = await firm.call("POST", f"/drafts/{drafts['new-co'].id}/approve")
    assert (status, statement["total"], statement["approved_by"]) == (200, "8000", "(api token)")
    await firm.clock.settle()
    assert await firm.owed(order.id) == {None: 24_000, "a-co": 16_000, "new-co": 8_000}
    assert await firm.call("POST", f"/drafts/{drafts['new-co'].id}/approve") == (200, statement)

    # The approval was of those figures. Others are in doubt again.
    await load(firm, "new", at(14), 380)
    await firm.clock.advance(HOUR)
    assert (await firm.owed(order.id))["new-co"] == 8_000
    assert (await held(firm))["new-co"].total == 1_000


async def test_a_draft_that_changed_is_not_approved_unseen_and_a_rejected_one_stays_away(firm):
    await add_newcomer(firm, "new")
    order, review = await play(firm, {"new": 450}, kind="emergency"), firm.trading.review
    seen = (await held(firm))["new-co"]
    await load(firm, "new", at(14), 400)
    with pytest.raises(Conflict, match="has changed, and is now for 200,000"):
        await review.approve(OPERATOR, seen.id)
    with pytest.raises(Conflict, match="has changed"):
        await review.approve(OPERATOR, seen.id, version=seen.version)

    await review.reject(OPERATOR, seen.id, "not enrolled in time")
    assert await firm.trading.statements.settle_order(OPERATOR, order.id) == []
    assert list(await held(firm)) == [None]
    with pytest.raises(Conflict, match="is rejected, and cannot be approved"):
        await review.approve(OPERATOR, seen.id)


async def test_an_implausible_amount_is_held(sqlite):
    async with Aggregator(sqlite, review_above=150_000) as firm:
        await add_sites(firm, "large", "usual")
        await add_sites(firm, "tiny", kw=10)
        order = await play(firm, {"large": 400, "usual": 450, "tiny": 390}, kind="emergency")
        drafts = await held(firm)
        assert await firm.owed(order.id) == {"usual-co": 100_000}
        assert "200,000 is more than the 150,000" in drafts["large-co"].reasons[0].text
        assert "a reduction of 110 kW is implausible" in drafts["tiny-co"].reasons[0].text


async def test_review_always_holds_all_and_only_the_routine_ones_go_together(sqlite):
    async with Aggregator(sqlite, review="always") as firm:
        await add_sites(firm, "a", "b")
        await add_newcomer(firm, "new")
        order = await play(firm, {"a": 400, "b": 450, "new": 400}, kind="emergency")
        assert (await firm.owed(order.id), len(await held(firm))) == ({}, 4)
        assert await firm.call("POST", "/draft-approvals", json={"subject": order.id}) == (
            200,
            {"approved": 2},
        )
        assert await firm.owed(order.id) == {"a-co": 200_000, "b-co": 100_000}
        assert set(await held(firm)) == {None, "new-co"}


async def test_an_order_with_no_price_is_a_draft_with_no_amount(sqlite):
    async with Aggregator(sqlite, emergency={}) as firm:
        await add_sites(firm, "a")
        order = await play(firm, {"a": 400}, kind="emergency")
        draft = (await held(firm))[None]
        assert (codes(draft), draft.lines) == (["no-price"], ())
        with pytest.raises(Conflict, match="has no price yet"):
            await firm.trading.review.approve(OPERATOR, draft.id)
        await firm.call("PUT", f"/orders/{order.id}/price", json={"prices": [7]})
        await firm.clock.settle()
        assert (await firm.owed(order.id), await held(firm)) == ({None: 700, "a-co": 700}, {})


async def test_an_amount_added_by_hand_survives_recalculation_and_is_not_paid_twice(firm):
    await add_newcomer(firm, "new")
    order, review = await play(firm, {"new": 450}, kind="emergency"), firm.trading.review
    draft = (await held(firm))["new-co"]
    for amount, fault in ((0, "must not be 0"), ("0.5", "must be a multiple of 1 KRW")):
        with pytest.raises(Invalid, match=fault):
            await review.adjust_draft(OPERATOR, draft.id, NewAdjustment(amount=amount, reason="x"))
    for _ in range(2):
        await review.adjust_draft(
            OPERATOR, draft.id, NewAdjustment(amount=20_000, reason="meter swap"), key="k"
        )
    await load(firm, "new", at(-10 * 24), *[500] * 8 * 24)
    draft = await review.recalculate(OPERATOR, draft.id)
    assert (codes(draft), draft.total) == (["manual-adjustment"], 120_000)
    statement = await review.approve(OPERATOR, draft.id)
    assert statement.lines[-1].label == "Manual adjustment: meter swap"
    assert await firm.trading.statements.settle_order(OPERATOR, order.id) == []

    await load(firm, "new", at(14), 440)
    await firm.clock.advance(HOUR)
    later = (await held(firm))["new-co"]
    assert (later.total, later.reasons[0].text) == (
        20_000,
        f"{statement.id} was adjusted by hand, and may already have paid this",
    )
    await load(firm, "new", at(14), 450)
    assert (await review.recalculate(OPERATOR, later.id)).status == "dropped"


async def test_a_customer_disputes_its_own_statement_and_sees_no_draft(firm):
    await add_sites(firm, "a", "b")
    order, review = await play(firm, {"a": 400, "b": 400}, kind="emergency"), firm.trading.review
    mine, other = await latest(firm, "a-co"), await latest(firm, "b-co")
    with pytest.raises(NotFound):
        await review.dispute(CUSTOMER, other.id, "too much")
    await review.dispute(OPERATOR, other.id, "by telephone")
    dispute = await review.dispute(CUSTOMER, mine.id, "we shed more")
    with pytest.raises(Conflict, match="already disputed"):
        await review.dispute(CUSTOMER, mine.id, "again")
    assert list(await review.disputes(CUSTOMER)) == [dispute]
    assert (await latest(firm, "a-co")).open_dispute == dispute.id
    more = NewAdjustment(amount=1, reason="x")
    for method, *arguments in (
        (review.drafts,),
        (review.count_held,),
        (review.draft, "draft-1"),
        (review.recalculate, "draft-1"),
        (review.approve, "draft-1"),
        (review.approve_routine, order.id),
        (review.reject, "draft-1", "x"),
        (review.adjust_draft, "draft-1", more),
        (review.adjust_statement, mine.id, more),
        (review.resolve_dispute, dispute.id, "granted"),
    ):
        with pytest.raises(Forbidden):
            await method(CUSTOMER, *arguments)

    answer = {"answer": "the meter was slow", "amount": "5000"}
    _, resolved = await firm.call("POST", f"/disputes/{dispute.id}/resolve", json=answer)
    assert (await firm.call("POST", f"/disputes/{dispute.id}/resolve", json=answer))[0] == 409
    adjustment = await latest(firm, "a-co")
    assert (adjustment.id, adjustment.adjusts, adjustment.total) == (
        resolved["adjustment_id"],
        mine.id,
        5_000,
    )
    assert (await firm.trading.statements.get(CUSTOMER, mine.id)).open_dispute is None


async def test_a_statement_explains_itself_and_the_settled_figures_agree_with_it(firm):
    await add_sites(firm, "a", "dark")
    order, statements = await play(firm, {"a": 420}, kind="emergency"), firm.trading.statements
    mine = await latest(firm, "a-co")
    assert mine.explanation[0] == (
        "a was asked to reduce by 100 kWh, 2017-07-20 14:00-15:00. "
        "The baseline was 500 kWh and the load 420 kWh: a reduction of 80 kWh, or 80% of that."
    )
    assert "2017-07-19" in mine.explanation[1]
    assert (sum(mine.metered.load_kwh), set(mine.metered.quality)) == (pytest.approx(420), {"measured"})
    assert "dark" not in mine.model_dump_json()
    whole, own = [(await statements.settlement(who, order.id)).total.overall for who in (OPERATOR, CUSTOMER)]
    assert (whole.reduction_kwh, whole.delivery_rate, own.delivery_rate) == (80, 0.4, 0.8)
    assert [site.site_id for site in await statements.settled_sites(CUSTOMER, order.id)] == ["a"]
    with pytest.raises(NotFound):
        await statements.settlement(CUSTOMER, order.id, site_id="dark")

    await load(firm, "a", at(14), 410)
    await firm.clock.advance(HOUR)
    cause, change, *_ = (await latest(firm, "a-co")).explanation
    assert cause.startswith("This adjustment was caused by meter file import-")
    assert change.endswith("160,000 KRW is now 180,000, as reduction_kwh went from 80 to 90.")


@pytest.mark.parametrize(("days", "is_paid"), [(5, False), (6, True)])
async def test_one_lost_reference_day_in_five_is_noted_and_two_are_held(firm, days, is_paid):
    history = series(at(-24 * days), [500] * 24 * days)  # a weekend is among them
    await firm.add_site("a", live=False, registered=True, direct_control=True, history=history)
    await play(firm, {"a": 400}, kind="emergency")
    if is_paid:
        assert (await latest(firm, "a-co")).notes == ("a: 14:00 has only 4 of 5 reference days",)
    else:
        assert codes((await held(firm))["a-co"]) == ["too-few-baseline-days"]


async def test_a_vens_revision_raises_no_money_unreviewed_and_lowers_it_by_itself(firm):
    plant = await firm.add_site("a")
    plant.obedience = 0.5
    await firm.register(100)
    order = await firm.order()
    await firm.clock.advance_to(at(16))
    assert await firm.owed(order.id) == {None: 5_000, "a-co": 5_000}

    async def revise(kw):
        plant.ven.record("meter", [(at(14, 5 * n), kw / 12) for n in range(12)])
        await firm.clock.advance(HOUR + 10 * MINUTE)

    await revise(400)
    draft = (await held(firm))["a-co"]
    assert (codes(draft), draft.total, (await firm.owed(order.id))["a-co"]) == (
        ["revised-readings"],
        5_000,
        5_000,
    )
    await revise(460)
    assert (await firm.owed(order.id), await held(firm)) == ({None: 4_000, "a-co": 4_000}, {})


async def test_a_large_claw_back_is_held_and_a_rejection_stops_only_that_amount(sqlite):
    async with Aggregator(sqlite, review_above=150_000) as firm:
        await add_sites(firm, "a")
        order, review = await play(firm, {"a": 400}, kind="emergency"), firm.trading.review
        await review.approve(OPERATOR, (await held(firm))["a-co"].id)
        for kw, difference in ((490, -180_000), (480, -160_000)):
            await load(firm, "a", at(14), kw)
            await firm.clock.advance(HOUR)
            assert (await firm.owed(order.id))["a-co"] == 200_000
            drafts = await held(firm)
            assert "a-co" in drafts
            assert (codes(drafts["a-co"]), drafts["a-co"].total) == (["implausible-amount"], difference)
            await review.reject(OPERATOR, drafts["a-co"].id, "the meter file is wrong")
