from datetime import date, datetime
from zoneinfo import ZoneInfo

import pytest

from negawatt.market import Contract, Delivery, load_rules, settle_event, settle_month

# A kWh short costs 2 × 5,000 / 5 = 2,000.
RULES = load_rules("kr-capacity-2024", capacity={"prices": {"2027-07": 5000, "2027-08": 5000}})


def hour(day, ordered, asked, gave, **more):
    start = datetime(2027, 7, day, 14, tzinfo=ZoneInfo("Asia/Seoul"))
    return Delivery(start=start, ordered_kwh=ordered, asked_kwh=asked, reductions_kwh=gave, price=100, **more)


def contracts(**kw):
    return [Contract(customer=name, capacity_kw=each) for name, each in kw.items()]


def penalty(statement):
    (line,) = [line for line in statement.lines if line.kind == "penalty"]
    return line


def test_a_penalty_goes_by_what_each_was_asked_and_gave_in_that_period():
    deliveries = [
        hour(20, 100, {"a": 100}, {"a": 87}),
        hour(21, 200, {"b": 100, "c": 100}, {"b": 47, "c": 142}),
    ]
    statement = settle_month(RULES, "2027-07", deliveries, contracts=contracts(a=0, b=100, c=100, idle=900))
    assert penalty(statement).parts == {"a": -20_000, "b": -10_000}


def test_the_aggregator_bears_the_penalty_on_what_it_asked_of_no_one():
    deliveries = [hour(21, 200, {"a": 100}, {"a": 96})]
    statement = settle_month(RULES, "2027-07", deliveries, contracts=contracts(a=200))
    assert (penalty(statement).amount, penalty(statement).parts) == (-196_000, {"a": -2_000})
    assert statement.aggregator_fee == -194_000


def test_a_carried_penalty_stays_with_who_caused_it():
    deliveries = [hour(day, 100, {"bad": 100}, {"bad": -3}) for day in (20, 21, 22)]
    july = settle_month(RULES, "2027-07", deliveries, contracts=contracts(bad=50, good=50))
    assert (july.carried_penalty, july.carried_parts) == (100_000, {"bad": 100_000})
    assert july.suspended_on == date(2027, 7, 22)
    carried = {"carried_penalty": july.carried_penalty, "carried_parts": july.carried_parts}
    august = settle_month(RULES, "2027-08", contracts=contracts(bad=0, good=50, new=50), **carried)
    assert (penalty(august).parts, august.carried_parts) == ({"bad": -100_000}, {})
    with pytest.raises(ValueError, match="'bad' owes a part of the carried penalty, but has no contract"):
        settle_month(RULES, "2027-08", contracts=contracts(good=50), **carried)


def test_energy_that_another_order_paid_counts_as_delivered_but_is_not_paid_again():
    delivery = hour(21, 200, {"a": 100, "b": 100}, {"a": 100, "b": 100}, paid_elsewhere_kwh={"a": 30})
    statement = settle_event(RULES, [delivery], contracts=contracts(a=100, b=100))
    (line,) = statement.lines
    assert (line.parts, statement.delivery_rate) == ({"a": 7_000, "b": 10_000}, 1)
    assert line.working == "min(max(200 - 30, 0), 1.2 × 200) × 100"
