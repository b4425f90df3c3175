"""A meter's running total, through the faults that real registers have."""

import pytest
from scripted_vtn import MINUTE

from negawatt.schemas import Quality, Unit

BAD, ABOUT = None, "about"
M = 1_250_000


async def amounts(vtn, totals, unit=Unit.KWH, **options):
    """Return what the VTN ends up with for each minute, and the largest amount that it was ever sent."""
    vtn.poll_interval, vtn.requests_telemetry = 60 * MINUTE, True
    ven, given = vtn.ven(), iter(totals)

    @ven.report("energy", unit=unit, every=MINUTE, cumulative=True, **options)
    async def read():
        return next(given)

    await vtn.start(ven)
    await vtn.clock.advance((len(totals) - 1) * MINUTE)
    latest = {start: (round(value, 6), quality) for start, value, quality in vtn.readings()}
    told = [
        {None: value, Quality.UNCERTAIN: (ABOUT, value)}.get(quality, BAD)
        for _, (value, quality) in sorted(latest.items())
    ]
    return told, max(abs(value) for _, value, _ in vtn.readings())


CASES = {
    "drop-out": ([M, M + 3, 0, M + 9, M + 12], [3, (ABOUT, 3), (ABOUT, 3), 3]),
    "long drop-out": ([M, M + 3, 0, 0, 0, M + 15], [3, *[(ABOUT, 3)] * 4]),
    "drop-out of a small total": ([20, 23, 0, 29], [3, (ABOUT, 3), (ABOUT, 3)]),
    "drop-out at the first reading": ([0, M, M + 3, M + 6], [BAD, 3, 3]),
    "drop-out at the second reading": ([M, 0, M + 6], [(ABOUT, 3)] * 2),
    "all ones": ([M, M + 3, 2**32 - 1, 2**32 - 1, M + 12], [3, *[(ABOUT, 3)] * 3]),
    "slip of unit": ([M, M + 3, (M + 6) * 1000, (M + 9) * 1000, M + 12], [3, *[(ABOUT, 3)] * 3]),
    "one stale total": ([M, M + 3, M - 50, M + 9], [3, (ABOUT, 3), (ABOUT, 3)]),
    "restart that counts from zero and then recovers": ([M, M + 3, 0, 3, M + 12], [3, *[(ABOUT, 3)] * 3]),
    "decimal rollover": ([99_993, 99_996, 99_999, 2, 5], [3, 3, 3, 3]),
    "rollover onto zero": ([99_994, 99_997, 0, 3], [3, (ABOUT, 3), (ABOUT, 3)]),
    "rollover of 32 bits of Wh": ([4294963.296, 4294966.296, 2, 5], [3, 3, 3]),
    "new meter": ([M, M + 3, 12, 15, 18], [3, BAD, 3, 3]),
    "used meter with a higher total": ([M, M + 3, 2 * M, 2 * M + 3], [3, BAD, 3]),
    "new meter from zero": ([0, 3, 6], [3, 3]),
    "idle site that switches on": ([50, 50, 50.001, 53, 53], [0, 0.001, 2.999, 0]),
    "large site that starts up": ([M, M + 0.1, M + 300.1, M + 600.1], [0.1, 300, 300]),
    "deep reduction": ([M - 300, M, M + 300, M + 300, M + 600], [300, 300, 0, 300]),
}


@pytest.mark.parametrize(("totals", "expected"), CASES.values(), ids=CASES)
async def test_each_period_gets_its_true_amount_or_none(vtn, totals, expected):
    told, largest = await amounts(vtn, totals)
    assert told == expected
    assert largest == pytest.approx(
        max(each[1] if isinstance(each, tuple) else each or 0 for each in expected)
    )


async def test_a_small_spike_is_corrected_when_the_total_falls_back(vtn):
    told, _ = await amounts(vtn, [M, M + 3, M + 100, M + 9, M + 12])
    assert told == [3, (ABOUT, 3), (ABOUT, 3), 3]


async def test_a_net_total_may_fall_but_not_drop_out(vtn):
    told, largest = await amounts(vtn, [M, M - 3, M - 1, 0, M - 7], reading_type="Net")
    assert (told, largest) == ([-3, 2, (ABOUT, -3), (ABOUT, -3)], 3)


async def test_a_sixteen_bit_counter_of_watt_hours_rolls_over(vtn):
    told, _ = await amounts(vtn, [64_000, 65_000, 464, 1464], Unit.WH)
    assert told == [1000] * 3
