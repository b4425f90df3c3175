import csv
import gzip
from datetime import date, datetime, timedelta
from decimal import Decimal

import numpy as np
import pytest
from reference import ROOT, shared

from negawatt.market.tariffs import TariffError, compute_bill, load_tariff, tariff_presets

OLD = load_tariff("kepco-industrial-b-hv-a-2013")


def seoul(*parts):
    return datetime(*parts, tzinfo=OLD.tz)


@pytest.mark.parametrize(
    ("preset", "moment", "period", "price"),
    [
        ("industrial-b-hv-a-2013", (2018, 7, 3, 8, 59), "off", "56.1"),
        ("industrial-b-hv-a-2013", (2018, 7, 3, 10), "on", "191.1"),
        ("industrial-b-hv-a-2013", (2018, 7, 7, 10), "mid", "109.0"),  # Saturday
        ("industrial-b-hv-a-2013", (2018, 7, 8, 10), "off", "56.1"),  # Sunday
        ("industrial-b-hv-a-2013", (2018, 9, 24, 10), "off", "56.1"),  # Chuseok
        ("industrial-b-hv-a-2013", (2020, 8, 17, 10), "on", "191.1"),  # a one-off holiday
        ("industrial-b-hv-a-2013", (2018, 11, 1, 22, 30), "on", "166.7"),
        ("general-b-hv-a-2023", (2024, 4, 2, 10), "mid", "109.8"),
        ("general-b-hv-b-2024", (2025, 1, 2, 9), "on", "200.6"),
        ("industrial-b-hv-a-2024", (2025, 7, 1, 17), "on", "245.9"),
        ("industrial-b-hv-b-2024", (2025, 12, 2, 22), "off", "129.5"),
    ],
)
def test_kepco_rates(preset, moment, period, price):
    rate = load_tariff(f"kepco-{preset}").rate_at(seoul(*moment))
    assert (rate.period, rate.price, rate.demand_billed) == (period, Decimal(price), period != "off")


def test_working_days_agree_with_the_steel_plants_own_labels():
    names = {"Light_Load": "off", "Medium_Load": "mid", "Maximum_Load": "on"}
    with gzip.open(shared("data/steel_gwangyang_2018_15min.csv.gz"), "rt", encoding="utf-8-sig") as file:
        labels = np.array([names[row["Load_Type"]] for row in csv.DictReader(file)]).reshape(365, 96)
    days = [[rate.period for rate in OLD.day(date(2018, 1, 1) + timedelta(days=n))] for n in range(365)]
    compared = [
        ours == list(theirs)
        for ours, theirs in zip(days, labels, strict=True)
        if "on" in ours and "on" in theirs
    ]
    assert len(compared) >= 240
    assert all(compared)


def test_a_days_bill_by_hand():
    demand = np.full(96, 100.0)
    demand[4] = 900  # off-peak, so it sets no demand
    demand[8] = -50
    (month,) = compute_bill(OLD, seoul(2018, 7, 3), demand).months
    energy = (1000 + 200 - 25) * Decimal("56.1") + 800 * Decimal(109) + 600 * Decimal("191.1")
    assert (month.energy_charge, month.demand_charge) == (energy + Decimal("0.5"), 832_000)
    assert month.total == round((month.energy_charge + 832_000) * Decimal("1.137"))


def test_the_ratchet_keeps_summer_and_winter_peaks_for_twelve_months():
    peaks = {date(2018, 5, 1): 900, date(2018, 8, 1): 700, date(2018, 10, 1): 100}
    months = [date(2018, 5, 1), date(2018, 6, 1), date(2018, 10, 1), date(2019, 7, 1), date(2019, 8, 1)]
    assert [OLD.billing_demand_kw(month, peaks, contract_kw=1000) for month in months] == [
        900,
        300,
        700,
        700,
        300,
    ]


def test_the_papers_ratchet_keeps_a_peak_of_any_month():
    paper, peaks = load_tariff(f"{OLD.name}-paper"), {date(2018, 5, 1): 900}
    assert [paper.billing_demand_kw(date(2019, month, 1), peaks) for month in (4, 5)] == [900, 0]


def test_a_users_tariff_follows_its_own_clock_through_a_change(tmp_path):
    (tmp_path / "own.toml").write_text(
        'format = 1\ncurrency = "USD"\ntimezone = "America/Los_Angeles"\nholidays = "US-CA"\n'
        'default_period = "day"\n'
        "[seasons.all]\nmonths = [1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12]\n"
        'rates = { day = 0.30, night = 0.10 }\nhours.night = ["22:00-06:00"]\n'
    )
    tariff = load_tariff(tmp_path / "own.toml")
    bill = compute_bill(tariff, datetime(2019, 11, 3, tzinfo=tariff.tz), np.ones(100))
    assert bill.total == Decimal("5.70")  # nine hours of night


def test_the_manuals_tariffs_mean_what_it_says(tmp_path):
    manual = (ROOT / "docs/battery-analysis.md").read_text(encoding="utf-8")
    prices = []
    for block in manual.split("```toml\n")[1:]:
        (tmp_path / "own.toml").write_text(block.partition("```")[0], encoding="utf-8")
        tariff = load_tariff(tmp_path / "own.toml")
        prices.append(tariff.rate_at(datetime(2025, 7, 1, 20, tzinfo=tariff.tz)).price)
    assert prices == [Decimal("222.3"), Decimal("0.31")]


def test_every_preset_loads():
    assert {load_tariff(name).currency for name in tariff_presets()} == {"KRW"}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("demand.rates = 1", "demand.rates: Extra inputs"),
        ('timezone = "Mars"', "timezone: 'Mars' is not a time zone"),
        ('holidays = "XX"', "holidays: 'XX' is not a holiday calendar"),
        ("seasons.summer.months = [6, 7]", "seasons: month 8 is in 0 seasons"),
        ('seasons.summer.hours.on = ["09:30-11:00"]', "seasons.summer.hours: '09:30-11:00' overlaps"),
        ('seasons.summer.hours.on = ["10:10-11:00"]', "is not a span of whole quarter hours"),
        ('seasons.summer.hours.top = ["01:00-02:00"]', "seasons.summer.rates: no rate for the period 'top'"),
        ("seasons.summer.rates.on = nan", "seasons.summer.rates.on"),
        ('demand.periods = ["peak"]', "demand.periods: no season has a period 'peak'"),
        ("[", "not a TOML file"),
    ],
)
def test_a_wrong_tariff_names_the_key(tmp_path, change, message):
    (tmp_path / "own.toml").write_text(f'extends = "{OLD.name}"\n{change}')
    with pytest.raises(TariffError) as caught:
        load_tariff(tmp_path / "own.toml")
    assert message in str(caught.value)


def test_a_gap_is_not_billed_as_nothing():
    with pytest.raises(ValueError, match="no demand is known at 2018-07-02 15:15"):
        compute_bill(OLD, seoul(2018, 7, 3), [1, np.nan])


@pytest.mark.parametrize(
    ("day", "period"),
    [
        *((day, "on") for day in ("2017-05-09", "2023-10-02", "2024-10-01", "2025-01-27", "2025-06-03")),
        *((day, "off") for day in ("2022-03-09", "2024-04-10", "2024-10-03")),  # statutory, elections too
    ],
)
def test_one_off_holidays_are_working_days_whatever_their_name(day, period):
    tariff = load_tariff("kepco-industrial-b-hv-a-2024")
    assert tariff.day(datetime.fromisoformat(day).date())[11 * 4].period == period
