"""Glitches in telemetry are caught, and real swings of load are not."""

import pytest
from aggregator import HOUR, OPERATOR, SLOT, Aggregator, at, series
from raw_meter import metered_site, open_flags, qualities, slot_kw, slot_values

from negawatt.schemas import Unit
from negawatt.trading import BaselineQuery, Invalid, MeterReview
from negawatt.vtn import Conflict


async def send_one_by_one(meter, loads, start=None):
    for n, kw in enumerate(loads):
        await meter.report_kw((start or at(10)) + n * SLOT, [kw])


async def test_each_kind_of_glitch_is_kept_shown_and_left_out(firm):
    meter = await metered_site(firm)
    glitches = {"spike": 5000, "unit-slip": 0.5, "zeros": 0}
    for hour, kw in zip((2, 5, 8), glitches.values(), strict=True):
        await send_one_by_one(meter, [500, kw, kw, kw, kw, 500], at(hour))
        assert await qualities(firm, at(hour), 6) == "mssssm"
        assert await slot_kw(firm, at(hour), 6) == [500, None, None, None, None, 500]
        assert (await slot_values(firm, at(hour, 5), 1))[0].suspect_kwh == pytest.approx(kw / 12, abs=1e-6)
    await meter.report_kw(at(20), [500])
    flags = await open_flags(firm)
    assert [flag.reason for flag in flags] == [*glitches, "future"]
    assert (flags[0].start, flags[0].end) == (at(2, 5), at(2, 25))


async def test_a_deep_reduction_a_rebound_and_export_are_not_suspect(firm):
    meter = await metered_site(firm)
    loads = [500, 5, 5, 5, 900, -300, -20, 3, 500]
    await meter.report_kw(at(10), loads)
    assert (await slot_kw(firm, at(10), 9), await open_flags(firm)) == (loads, [])


async def test_zero_is_believed_of_a_site_that_reads_it_nightly_or_was_asked_for_all_of_its_load(firm):
    nightly = series(at(-21 * 24), ([0] * 6 + [500] * 18) * 21)
    meters = {
        "nightly": await metered_site(firm, "nightly", history=nightly, direct_control=True),
        "whole": await metered_site(firm, "whole", kw=500, direct_control=True),
        "part": await metered_site(firm, "part", direct_control=True),
        "dead": await metered_site(firm, "dead", kw=500, direct_control=True),
    }
    await firm.order(kind="emergency")
    await firm.restart(down_for=3 * HOUR)
    await meters["dead"].report_kw(at(13, 30), [0] * 6)
    for meter in meters.values():
        await meter.report_kw(at(14), [0] * 12)
    assert {name: await qualities(firm, at(14, 55), 1, name) for name in meters} == {
        "nightly": "m",
        "whole": "m",
        "part": "s",
        "dead": "s",
    }


async def test_a_small_site_may_read_zero_briefly_as_its_register_counts_coarsely(firm):
    meter = await metered_site(firm, kw=1, usual_kw=3)
    await send_one_by_one(meter, [3, 0, 0, 0, 3, 0, 0, 0, 0, 0])
    assert await qualities(firm, at(10), 10) == "mmmmmsssss"


async def test_a_spike_is_caught_at_a_site_with_no_history(firm):
    meter = await metered_site(firm, history=series(at(-500 * 24), [500]))
    await send_one_by_one(meter, [200, 210, 15_000_000, 190])
    assert (await qualities(firm, at(10), 4), await slot_kw(firm, at(10), 4)) == (
        "mmsm",
        [200, 210, 200, 190],
    )


async def test_weeks_in_the_wrong_unit_do_not_become_normal(firm):
    meter = await metered_site(firm)
    for _ in range(3):
        await firm.restart(down_for=20 * 24 * HOUR)
        await meter.report_kw(firm.clock.now() - HOUR, [0.5] * 6)
        assert await qualities(firm, firm.clock.now() - HOUR, 6) == "s" * 6


REGISTERS = {
    "drops out": ([5000, 5040, 0, 5120, 5160], "meem", [480] * 4),
    "drops out for longer": ([5000, 5040, 0, 0, 0, 0, 5240, 5280], "meeeeem", [480] * 7),
    "drops to a stray value": ([5000, 5040, 17, 17, 5160, 5200], "meeem", [480] * 5),
    "jumps and comes back": ([5000, 5040, 65_535, 5120, 5160], "meem", [480] * 4),
    "loses readings": ([5000, 5040, None, None, 5190, 5230], "meeem", [480, 600, 600, 600, 480]),
    "rolls over": ([99_930, 99_970, 20, 60], "mmm", [480, 600, 480]),
    "rolls over in binary": ([65_470, 65_510, 24, 64], "mmm", [480, 600, 480]),
    "is replaced by a new meter": ([5000, 5040, 3, 53, 103], "memm", [480, 540, 600, 600]),
    "is replaced by one at zero": ([5000, 5040, 0, 50, 100], "memm", [480, 540, 600, 600]),
    "is replaced by a used meter": ([5000, 5040, 800_000, 800_050], "msm", [480, 540, 600]),
    "sticks and catches up": ([5000, 5040, 5040, 5040, 5160, 5200], "msssm", [480] * 5),
}


@pytest.mark.parametrize("at_once", [False, True], ids=["one by one", "at once"])
async def test_a_register_that_misbehaves_gives_the_true_load_or_an_estimate(firm, at_once):
    found = {}
    for n, (name, (totals, expected, _)) in enumerate(REGISTERS.items()):
        meter = await metered_site(firm, f"s{n}", report_type="reading")
        values = {5 * step: total for step, total in enumerate(totals) if total is not None}
        for part in [values] if at_once else [{minute: total} for minute, total in values.items()]:
            await meter.report(part)
        span = (firm, at(10), len(expected), f"s{n}")
        found[name] = (totals, await qualities(*span), await slot_kw(*span))
    assert found == REGISTERS
    assert {flag.site_id for flag in await open_flags(firm)} == {"s9", "s10"}


async def test_a_net_register_may_run_backwards(firm):
    meter = await metered_site(firm, report_type="reading")
    site = await firm.trading.portfolio.site(OPERATOR, "a")
    await firm.trading.portfolio.change_site(OPERATOR, site.model_copy(update={"net_metered": True}))
    await meter.report({0: 5000, 5: 5010, 10: 5005, 15: 0, 20: 4995, 25: 5015})
    assert await slot_kw(firm, at(10), 5) == [120, -60, -60, -60, 240]


async def test_an_operator_accepts_some_suspect_values_and_rejects_the_rest(database):
    async with Aggregator(database) as firm:
        meter, metering = await metered_site(firm, unit=Unit.KWH), firm.trading.metering
        await meter.report_kw(at(9), [500] * 11 + [2000] * 13 + [9000] + [500] * 3)
        tomorrow = BaselineQuery(start=at(34), end=at(35))

        async def days_used():
            (hour,) = (await metering.baseline(OPERATOR, "a", tomorrow)).periods
            return hour.days_used.get(at(0).date())

        (flag,) = await open_flags(firm)
        assert await days_used() is None
        with pytest.raises(Invalid, match="must overlap"):
            await metering.accept_flag(OPERATOR, flag.id, MeterReview(start=at(12)))
        status, reply = await firm.call(
            "POST", f"/meter-flags/{flag.id}/accept", json={"end": at(11).isoformat()}
        )
        assert (status, reply["status"], await days_used()) == (200, "open", 2000)
        status, reply = await firm.call("POST", f"/meter-flags/{flag.id}/reject")
        assert (reply["status"], reply["reviewed_by"]) == ("rejected", "(api token)")
        assert (await qualities(firm, at(10, 55), 3), await slot_kw(firm, at(11), 1)) == ("mem", [1250])
        assert (await metering.reject_flag(OPERATOR, flag.id)).status == "rejected"
        with pytest.raises(Conflict, match="already rejected"):
            await metering.accept_flag(OPERATOR, flag.id)
        actions = [entry.action for entry in await firm.trading.accounts.audit_log(OPERATOR, limit=3)]
        assert actions == ["meter.rejected", "meter.accepted", "meter.flagged"]


async def test_the_true_reading_clears_one_from_the_future(firm):
    meter = await metered_site(firm)
    await meter.report_kw(at(14), [480])
    await firm.clock.advance_to(at(14, 5))
    assert await qualities(firm, at(14), 1) == "s"
    await meter.report_kw(at(14), [490])
    assert (await slot_kw(firm, at(14), 1), await open_flags(firm)) == ([490], [])


async def test_a_site_that_is_called_while_it_idles_may_shed_the_rest_and_its_file_confirms_that(firm):
    history = series(at(-21 * 24), ([20] * 8 + [500] * 16) * 21)
    meters = {name: await metered_site(firm, name, history=history, direct_control=True) for name in "ab"}
    await firm.order(kind="emergency", hours=2)
    await firm.restart(down_for=4 * HOUR)
    for name, before_kw in (("a", 20), ("b", 500)):
        await meters[name].report_kw(at(13, 55), [before_kw] + [0.5] * 18)
        await meters[name].report_kw(at(15, 30), [0.5] * 6)
    assert [await qualities(firm, at(14), 24, name) for name in "ab"] == ["m" * 24, "s" * 24]
    done = await firm.trading.metering.import_history(OPERATOR, "a", series(at(15), [0.5]))
    assert done.slots_suspect == 0


async def test_an_export_far_beyond_the_sites_range_is_a_spike_too(firm):
    meter = await metered_site(firm)
    await meter.report_kw(at(10), [500, -5000, 500])
    assert await qualities(firm, at(10), 3) == "msm"


async def test_a_dead_meter_is_caught_at_a_site_that_exports_but_never_rests_at_zero(database):
    async with Aggregator(database) as firm:
        for name, last_kw, expected in (("solar", 500, "mmmmssssm"), ("battery", 0, "mmmmmmmmm")):
            day = [500] * 11 + [-40] + [500] * 11 + [last_kw]
            meter = await metered_site(firm, name, history=series(at(-10 * 24), day * 10))
            await send_one_by_one(meter, [-60, 0, 0, 30, 0, 0, 0, 0, 500])
            assert await qualities(firm, at(10), 9, name) == expected
