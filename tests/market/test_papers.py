"""The published values of Hur (2010) and Ko and others (2020). docs/settlement.md has the comparison."""

from datetime import date, datetime, timedelta
from decimal import ROUND_HALF_UP, Decimal

import pytest
from loads import SEOUL, hourly, latest_first

from negawatt.market import (
    Calendar,
    Contract,
    Delivery,
    XOfY,
    baseline,
    delivery_rate,
    load_rules,
    settle_event,
    settle_month,
)

AT = datetime(2017, 7, 20, 14, tzinfo=SEOUL)
HOUR = timedelta(hours=1)
RULES = load_rules("kr-capacity-2016")
N_COMPANY = [Contract(customer="N", capacity_kw=10_000)]


def percent(rate):
    return int((rate * 100).quantize(1, ROUND_HALF_UP))


def test_2010_table_iv():
    series = latest_first(AT, [100, 200, 110, 105, 10, 95, 300, 102, 20, 104], actual=52.7)
    (period,) = baseline(series, AT, AT + HOUR, method="weighted-mid-6-10").periods
    assert period.loads_kwh == (100, 110, 105, 95, 102, 104)
    assert (period.baseline_kwh, period.reduction_kwh) == (102.7, 50.0)


@pytest.mark.parametrize(
    ("bid_price", "factor"),
    [(0, "1"), (1000, "1"), ("1000.01", ".5"), (1500, ".5"), (1501, ".25"), (2000, ".25"), (2001, "0")],
)
def test_2010_payments_with_table_iii(bid_price, factor):
    bid = Delivery(
        start=AT,
        offered_kwh=8000,
        bid_price=bid_price,
        ordered_kwh=5000,
        reductions_kwh={"N": 4800},
        price=1227,
    )
    availability, energy = settle_event("kr-spot-2010", [bid], contracts=N_COMPANY).lines
    assert availability.amount == 8000 * Decimal("7.46") * Decimal(factor)
    assert energy.amount == 4800 * 1227


# Each half hour's order and reduction in MW and fulfilment in percent; then the day's fulfilment.
TABLE_V = {
    "08-14": ("370 369 364 364", "398 404 400 399", "108 109 110 110", 109),
    "08-18": (
        "349 350 351 363 366 362 358 345 337 324",
        "327 336 332 351 354 352 352 333 326 295",
        "94 96 95 97 97 97 98 96 97 91",
        96,
    ),
    "08-20": ("362 384 378 377 373 359", "354 377 377 370 364 345", "98 98 100 98 97 96", 98),
    "08-21": ("347 371 372 371 369 350", "339 362 365 365 361 342", "98 98 98 98 98 98", 98),
    "12-08": ("376 371 361 357", "370 376 366 346", "98 101 101 97", 99),
    "08-24": (
        "402 432 424 422 422 404 398",
        "428 466 450 450 429 405 396",
        "106 108 106 107 102 100 100",
        104,
    ),
    "08-25": ("421 450 450 445 442 425", "484 526 489 472 449 443", "115 117 109 106 102 104", 110),
}


def test_2010_table_v():
    cells, days = [], {}
    for day, (*columns, _) in TABLE_V.items():
        deliveries = []
        for n, (ordered, reduced, published) in enumerate(
            zip(*(map(int, c.split()) for c in columns), strict=True)
        ):
            deliveries.append(
                Delivery(
                    start=AT + n * HOUR / 2,
                    ordered_kwh=ordered * 500,
                    reductions_kwh={"N": reduced * 500},
                    price=0,
                )
            )
            rate = deliveries[-1].delivery_rate
            assert (
                abs(100 * rate - published) <= 0.5 + 50 * (1 + float(rate)) / ordered
            )  # inputs are whole MW
            cells.append(percent(rate) == published)
        days[day] = percent(delivery_rate(deliveries))
    assert (sum(cells), len(cells)) == (40, 43)
    # The paper's own rows give 108.7% for 25 August, and 99.5% for 8 December.
    assert days == {day: row[3] for day, row in TABLE_V.items()} | {"08-25": 109, "12-08": 100}


def test_2020_table_3():
    series = latest_first(AT, [2048.04, 1889.74, 1951.56, 2055.24, 2042.82])
    (period,) = baseline(series, AT, AT + HOUR, method="max-4-5").periods
    assert period.baseline_kwh == 2024.415
    assert period.days_dropped[date(2017, 7, 18)] == "among the lowest"


# From 09:00: the published baseline, then the loads on 19, 20, 22 and 23 June 2017.
FIGURE_7 = [
    (1324.17, 1246.32, 1498.14, 1249.56, 1302.66),
    (1317.15, 1248.48, 1385.46, 1288.44, 1346.22),
    (1360.76, 1286.46, 1355.76, 1459.26, 1341.54),
    (1493.51, 1517.22, 1401.84, 1512.36, 1542.60),
    (1938.56, 1850.76, 2002.14, 1912.86, 1988.46),
    (1899.68, 1905.84, 1955.16, 1838.70, 1899.00),
    (1845.09, 1857.78, 1877.76, 1792.98, 1851.84),
    (1748.25, 1774.26, 1649.34, 1776.42, 1792.98),
    (1396.76, 1356.12, 1386.00, 1340.28, 1504.62),
    (1173.24, 1206.54, 1206.00, 1174.14, 1106.28),
]


def test_2020_figure_7():
    days = {date(2017, 6, day): [row[n] for row in FIGURE_7] for n, day in enumerate((19, 20, 22, 23), 1)}
    days[date(2017, 6, 21)] = [1300] * 10  # not published; lowest overall, but not in each hour
    start = datetime(2017, 6, 26, 9)
    by_day, by_hour = (
        baseline(hourly(days, 9), start, start + 10 * HOUR, method=XOfY(keep=4, of=5, rank=rank)).periods
        for rank in ("day", "hour")
    )
    assert [period.baseline_kwh for period in by_day] == pytest.approx(
        [row[0] for row in FIGURE_7], abs=0.0051
    )
    assert by_day[4].baseline_kwh == by_hour[4].baseline_kwh == 1938.555
    assert by_hour[0].baseline_kwh == pytest.approx((1300 + 1498.14 + 1249.56 + 1302.66) / 4)


# Capacity; then baseline, load, reduction and delivery rate for each hour from 14:00.
TABLE_7 = {
    "N": (10_000, [(18059, 8378, 9681, 97), (17303, 7980, 9323, 93), (17545, 7958, 9587, 96)]),
    "government": (1000, [(1944, 669, 1275, 128), (1904, 634, 1270, 127), (1882, 470, 1412, 141)]),
    "store": (120, [(356, 158, 198, 165), (349, 121, 227, 189), (302, 113, 189, 158)]),
}


def july_deliveries(name):
    capacity_kw, hours = TABLE_7[name]
    days = {AT.date() - timedelta(days=n): [hour[0] for hour in hours] for n in range(1, 8)}
    series = hourly(days | {AT.date(): [hour[1] for hour in hours]}, 14)
    return [
        Delivery(
            start=period.start, ordered_kwh=capacity_kw, reductions_kwh={name: period.reduction_kwh}, price=0
        )
        for period in baseline(series, AT, AT + 3 * HOUR).periods
    ]


@pytest.mark.parametrize("name", TABLE_7)
def test_2020_table_7(name):
    published = [hour[2:] for hour in TABLE_7[name][1]]
    if name == "store":
        published[1] = (349 - 121, 190)  # the paper subtracts before it rounds
    assert [(d.reduction_kwh, percent(d.delivery_rate)) for d in july_deliveries(name)] == published


def test_2020_july_penalty():
    statement = settle_month(RULES, "2017-07", july_deliveries("N"), contracts=N_COMPANY)
    assert (statement.shortfall_kwh, statement.lines[-1].amount) == (509, -733_547)
    assert round(statement.delivery_rate * 100, 2) == Decimal("95.30")
    assert statement.total == 53_225_953


TABLE_6 = """
    51,862,200 49,946,800 44,754,500 37,678,400 14,622,400 13,358,600 38,586,300 53,221,870
    49,305,600 36,944,400 11,421,800 23,884,000 46,971,400 57,631,200 42,493,600 35,199,300
    12,454,600 10,364,600 33,007,200 58,036,400 53,548,600 31,508,300 10,034,800 27,178,000
"""
MONTHS = [f"{n // 12}-{n % 12 + 1:02}" for n in range(2016 * 12 + 11, 2018 * 12 + 11)]


def test_2020_table_6():
    published = dict(zip(MONTHS, map(int, TABLE_6.replace(",", "").split()), strict=True))
    # Table 4 counts 2 October 2017, a one-off holiday, as a weekday. Which days were out is not given.
    calendar = Calendar("KR", working=[date(2017, 10, 2)])
    out = [date(2017, 10, 31), date(2017, 11, 1), date(2017, 11, 2), date(2017, 11, 3), date(2017, 11, 6)]
    ours = {
        month: settle_month(RULES, month, contracts=N_COMPANY, calendar=calendar, days_out=out).total
        for month in MONTHS
    }
    ours["2017-07"] -= 737_630  # the paper's penalty
    assert ours == published
    assert sum(ours.values()) == 844_014_870


def test_2020_table_4():
    assert sum(RULES.capacity.prices.values()) == Decimal("85077.40")
    weekdays = [
        22,
        20,
        20,
        22,
        20,
        20,
        21,
        21,
        22,
        21,
        17,
        22,
        19,
        22,
        18,
        21,
        21,
        21,
        19,
        22,
        22,
        17,
        21,
        22,
    ]
    ours = [f"{day:%Y-%m}" for day in Calendar("KR").workdays(date(2016, 12, 1), date(2018, 11, 30))]
    differing = {
        m: ours.count(m) for m, count in zip(MONTHS, weekdays, strict=True) if ours.count(m) != count
    }
    assert differing == {"2017-10": 16, "2017-12": 20}
