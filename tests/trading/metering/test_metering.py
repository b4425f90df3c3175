"""Each form of reading becomes energy in slots, in whatever order it comes."""

import pytest
from aggregator import MINUTE, OPERATOR, SLOT, at, series
from raw_meter import Meter

from negawatt.schemas import Quality, Unit
from negawatt.trading import BaselineQuery, Customer, MeterQuery, Site


async def slots(firm, site="a"):
    data = await firm.trading.metering.data(
        OPERATOR, site, MeterQuery(start=at(10), end=at(10, 20), minutes=5)
    )
    return [value.kwh for value in data.values]


@pytest.mark.parametrize(
    ("unit", "report_type", "duration", "values", "expected"),
    [
        (Unit.WH, "usage", 15 * MINUTE, {0: 3000}, [1, 1, 1, None]),
        (Unit.MWH, "usage", MINUTE, dict.fromkeys(range(9), 0.001), [5, None, None, None]),
        (Unit.KWH, "usage", SLOT, {2: 5, 7: 10, 12: 5}, [None, 8, 7, None]),
        (Unit.KWH, "usage", None, {0: 9, 5: 2, 10: 3}, [2, 3, None, None]),
        (Unit.KW, "usage", SLOT, {0: 60, 10: -12}, [5, 2, -1, None]),
        (Unit.W, "usage", None, {0: 60_000, 4: 120_000, 5: 12_000, 15: 0}, [6, 1, 1, None]),
        (Unit.KWH, "reading", None, {0: 1000, 5: 1004, 15: 1010, 20: 2}, [4, 3, 3, None]),
        (Unit.KWH, "reading", None, {0: 1000, 5: 0, 10: 1010, 15: 1012}, [5, 5, 2, None]),
        (Unit.KVAR, "usage", SLOT, {0: 60}, [None] * 4),
    ],
    ids=["Wh", "MWh", "off-grid", "stamped", "mean-kW", "sampled-W", "register", "dropout", "reactive"],
)
async def test_each_form_of_reading_becomes_kwh(firm, unit, report_type, duration, values, expected):
    await firm.add_site("a", live=False)
    meter = await Meter(firm).offer(unit, report_type)
    for minute in reversed(values):  # one at a time and backwards: the order must not matter
        await meter.report({minute: values[minute]}, duration)
    assert await slots(firm) == expected


async def test_late_corrected_and_bad_readings_and_a_file_that_outranks_them(firm):
    await firm.add_site("a", live=False)
    meter = await Meter(firm).offer(Unit.KWH)
    await meter.report({0: 1, 10: 3, 15: 4}, SLOT)
    await meter.report({5: 2, 10: 30}, SLOT)
    await meter.report({15: 4}, SLOT, Quality.BAD_SENSOR_FAILURE)
    assert await slots(firm) == [1, 2, 30, None]
    await firm.trading.metering.import_history(OPERATOR, "a", series(at(10), [120], SLOT))
    await meter.report({0: 7}, SLOT)
    assert await slots(firm) == [10, 2, 30, None]


async def test_readings_from_before_a_site_was_added_are_taken_in(firm):
    await firm.add_site("a", live=False)
    await firm.vtn.enroll("early", ven_id="early")
    await (await Meter(firm, "early").offer(Unit.KWH)).report({0: 100, 5: 103, 10: 108})
    site = Site(
        id="b",
        customer_id="a-co",
        name="B",
        ven_id="early",
        meter_point="meter",
        capacity_kw=1,
        meter_kind="register",
    )
    await firm.trading.portfolio.add_site(OPERATOR, site)
    await firm.clock.settle()
    assert await slots(firm, "b") == [3, 5, None, None]


async def test_a_baseline_leaves_out_an_earlier_event_day(firm):
    await firm.add_site("a")
    await firm.register(100)
    await firm.order()
    await firm.trading.metering.import_history(OPERATOR, "a", series(at(14), [900]))
    query = BaselineQuery(start=at(24 + 14), end=at(24 + 15))
    (hour,) = (await firm.trading.metering.baseline(OPERATOR, "a", query)).periods
    assert (hour.baseline_kwh, [day.day for day in hour.days_used]) == (500, [19, 18, 17, 14])
    assert "event" in hour.days_dropped[at(0).date()]


async def test_the_first_site_gets_the_readings_that_were_passed_over_while_there_was_none(firm):
    await firm.vtn.enroll("a", ven_id="a")
    meter = await Meter(firm).offer(Unit.KWH)
    await meter.report(dict.fromkeys(range(-25_000, 10, 5), 2), duration=SLOT)
    await firm.trading.portfolio.add_customer(OPERATOR, Customer(id="co", name="Co"))
    site = Site(id="a", customer_id="co", name="a", ven_id="a", meter_point="meter", capacity_kw=1)
    await firm.trading.portfolio.add_site(OPERATOR, site)
    await meter.report({10: 3}, duration=SLOT)
    assert await slots(firm) == [2, 2, 3, None]
