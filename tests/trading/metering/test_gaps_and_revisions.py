"""What gaps and a VEN's second thoughts do to money."""

import pytest
from aggregator import HOUR, OPERATOR, Aggregator, at, series
from raw_meter import metered_site, open_flags, qualities, slot_kw, slot_values

from negawatt.schemas import Unit

PRICE = 2000


async def ended_order(firm):
    """An emergency of 100 kW from 14:00 to 15:00, at 15:10. Site "a" has a baseline of 500 kW."""
    meter = await metered_site(firm, direct_control=True)
    order = await firm.order(kind="emergency")
    await firm.clock.advance_to(at(15, 10))
    return meter, order


async def outcome(firm, order):
    """The kWh that have been paid for, and the reasons for which any more are held."""
    await firm.clock.advance(2 * HOUR)
    drafts = await firm.trading.review.drafts(OPERATOR, subject=order.id)
    reasons = {reason.code for draft in drafts for reason in draft.reasons}
    return (await firm.owed(order.id)).get("a-co", 0) / PRICE, reasons


async def test_up_to_15_minutes_are_drawn_across_and_more_are_not(firm):
    meter = await metered_site(firm)
    await meter.report_kw(at(10), [400, None, None, None, 480, None, None, None, None, 400, None])
    assert await qualities(firm, at(10), 11) == "meeem----m-"
    assert await slot_kw(firm, at(10), 5) == [400, 420, 440, 460, 480]
    await meter.report_kw(at(10, 10), [300])
    assert (await slot_kw(firm, at(10), 5), await open_flags(firm)) == ([400, 350, 300, 390, 480], [])


async def test_a_gap_at_the_edge_of_an_event_is_not_drawn_to_the_load_outside(firm):
    meter, order = await ended_order(firm)
    await meter.report_kw(at(13, 55), [500, None, None, *[420] * 9, None, 500])
    assert await qualities(firm, at(14), 12) == "eemmmmmmmmme"
    assert await slot_kw(firm, at(14), 12) == [420] * 12
    assert await outcome(firm, order) == (80, set())


@pytest.mark.parametrize(
    ("rule", "loads", "expected"),
    [
        ("zero", [410, *[None] * 8, 410, 410, 410], (0, set())),
        ("hold", [410, *[None] * 8, 410, 410, 410], (0, {"missing-data"})),
        ("estimate", [410, *[None] * 8, 410, 410, 410], (90, set())),
        ("estimate", [410] * 4, (30, set())),  # it never comes back, so it is taken to have run as usual
    ],
)
async def test_a_long_gap_gets_what_the_programs_rules_say(sqlite, rule, loads, expected):
    async with Aggregator(sqlite, emergency={"price": PRICE, "changes": {"gaps": rule}}) as firm:
        meter, order = await ended_order(firm)
        await meter.report_kw(at(14), loads)
        assert await outcome(firm, order) == expected


async def test_a_gap_in_the_revenue_meters_file_follows_the_rule_however_short(firm):
    _, order = await ended_order(firm)
    file = series(at(14), [410, float("nan"), 410, 410], HOUR / 4)
    await firm.trading.metering.import_history(OPERATOR, "a", file)
    assert await outcome(firm, order) == (0, {"missing-data"})


async def test_a_suspect_value_holds_the_event_until_it_is_reviewed(firm):
    meter, order = await ended_order(firm)
    await meter.report_kw(at(14), [450] * 5 + [0] + [450] * 6)
    assert await outcome(firm, order) == (0, {"suspect-data"})
    await firm.trading.metering.reject_flag(OPERATOR, (await open_flags(firm))[0].id)
    assert await outcome(firm, order) == (50, set())


@pytest.mark.parametrize("verdict", ["accept", "reject"])
async def test_a_revision_that_would_raise_the_money_waits_for_review(firm, verdict):
    meter, order = await ended_order(firm)
    await meter.report_kw(at(14), [490] * 12)
    assert await outcome(firm, order) == (10, set())
    for kw in (450, 420):
        await meter.report_kw(at(14), [kw] * 12)
    assert await outcome(firm, order) == (10, {"revised-readings"})
    (value,) = await slot_values(firm, at(14), 1)
    assert (value.quality, value.kwh, value.earlier_kwh) == ("revised", 35, pytest.approx(490 / 12))
    log = await firm.trading.accounts.audit_log(OPERATOR)
    changes = [(e.detail["earlier_kwh"][0], e.detail["kwh"][0]) for e in log if e.action == "meter.revised"]
    assert changes == [(37.5, 35), (pytest.approx(490 / 12), 37.5)]

    (flag,) = await open_flags(firm)
    assert (await firm.call("POST", f"/meter-flags/{flag.id}/{verdict}"))[0] == 200
    await meter.report_kw(at(15), [500])  # which works the neighbours out afresh
    assert await outcome(firm, order) == (80 if verdict == "accept" else 10, set())


async def test_a_revision_that_lowers_the_money_needs_none_and_one_that_is_undone_closes_its_flag(firm):
    meter, order = await ended_order(firm)
    await meter.report_kw(at(14), [420] * 12)
    await meter.report_kw(at(14), [450] * 12)
    assert await outcome(firm, order) == (50, set())
    await meter.report_kw(at(14), [420] * 12)
    assert (await open_flags(firm), await qualities(firm, at(14), 2)) == ([], "mm")


async def test_a_ven_cannot_raise_its_baseline_by_disowning_low_days(firm):
    history = series(at(-21 * 24), [500] * 19 * 24)
    meter = await metered_site(firm, history=history, direct_control=True)
    for day in (-48, -24):
        await meter.report_kw(at(14 + day), [420] * 12)
    order = await firm.order(kind="emergency")
    await firm.clock.advance_to(at(15, 10))
    await meter.report_kw(at(14), [450] * 12)
    assert await outcome(firm, order) == (30, set())
    await meter.report(dict.fromkeys(range(0, 60, 5), 35), HOUR / 12, "Quality Bad - Non Specific", at(-10))
    assert await outcome(firm, order) == (30, {"revised-readings"})


async def test_days_that_the_first_release_stored_are_read_as_they_were(firm):
    """With no estimate across a gap and no shape under a file, either of which would adjust pay."""
    meter = await metered_site(firm)
    await meter.report_kw(at(10), [500, None, 500] + [400] * 9 + [500] * 6 + [400] * 6)
    await firm.trading.metering.import_history(OPERATOR, "a", series(at(11), [450]))
    assert await slot_kw(firm, at(10), 14) == [500] * 3 + [400] * 9 + [500] * 2

    def as_released(connection):
        connection.exec_driver_sql("UPDATE trading_meter_days SET marks = NULL, known = NULL, highest = NULL")
        connection.exec_driver_sql("UPDATE trading_meter_days SET source = 'file' WHERE source = 'import-2'")

    await firm.vtn.database.write(as_released)
    await firm.restart()
    await meter.report_kw(at(12), [500, 50_000])
    assert await slot_kw(firm, at(10), 14) == [500, None, 500] + [400] * 9 + [450] * 2
    assert await qualities(firm, at(12), 2) == "ms"


@pytest.mark.parametrize(
    ("lost", "expected"), [(range(15, 50, 5), (80, set())), (range(-20, 15, 5), (0, {"missing-data"}))]
)
async def test_a_registers_long_silence_is_a_gap_only_across_the_edge_of_an_event(firm, lost, expected):
    meter = await metered_site(firm, report_type="reading", direct_control=True)
    order = await firm.order(kind="emergency")
    await firm.clock.advance_to(at(15, 10))
    totals = {n: 9000 + n * (7 if n > 0 else 8) for n in range(-40, 65, 5) if n not in lost}
    await meter.report(totals, since=at(14))
    assert await outcome(firm, order) == expected


@pytest.mark.parametrize(("out", "late", "paid_kwh"), [((0, 60), 0, 96), ((-5, 0, 5), 0, 96), ((0,), 5, 88)])
async def test_a_register_that_drops_out_at_the_edge_of_an_event_moves_no_money(firm, out, late, paid_kwh):
    meter = await metered_site(firm, report_type="reading", direct_control=True)
    order = await firm.order(kind="emergency")
    await firm.clock.advance_to(at(15, 20))
    shed = {n: 96 * min(max(n - late, 0), 60 - late) for n in range(-30, 80, 5)}
    await meter.report({n: 0 if n in out else 9000 + (500 * n - shed[n]) / 60 for n in shed}, since=at(14))
    assert await outcome(firm, order) == (paid_kwh, set())


async def test_a_sample_of_power_from_before_an_event_is_not_held_into_it(firm):
    meter = await metered_site(firm, unit=Unit.KW, direct_control=True)
    order = await firm.order(kind="emergency")
    await firm.clock.advance_to(at(15, 20))
    samples = {n: 420 if 0 <= n < 60 else 500 for n in range(-30, 80, 5) if n not in (0, 5, 60)}
    await meter.report(samples, since=at(14))
    assert await outcome(firm, order) == (80, set())
