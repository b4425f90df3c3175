"""Settlement, against sums worked from the rules, and what must hold for any input."""

import csv
import io
from datetime import date, datetime
from decimal import ROUND_HALF_UP, Decimal
from fractions import Fraction

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from loads import HOUR, SEOUL

from negawatt.market import (
    Contract,
    Delivery,
    load_rules,
    preset_names,
    registered_capacity_kw,
    settle_event,
    settle_month,
    share,
)

AT = datetime(2018, 7, 18, 14, tzinfo=SEOUL)
PRICES = {"prices": {"2018-07": 5000, "2018-08": 4000}}
RULES = {name: load_rules(name) for name in preset_names("settlement") if not name.startswith("us-")}
RULES["kr-capacity-2024"] = TODAY = load_rules("kr-capacity-2024", capacity=PRICES)
ONE = [Contract(customer="a", capacity_kw=100)]
TWO = [Contract(customer="a", capacity_kw=25, share="0.8"), Contract(customer="b", capacity_kw=75)]


def hour(a, b=None, *, n=0, **terms):
    reductions = {"a": a} if b is None else {"a": a, "b": b}
    return Delivery(
        start=AT + n * HOUR, reductions_kwh=reductions, **{"ordered_kwh": 100, "price": 200} | terms
    )


def amounts(statement):
    return [(line.kind, line.amount) for line in statement.lines]


@pytest.mark.parametrize(
    ("delivery", "lines"),
    [
        (hour(90), [("energy", 18_000)]),
        (hour(150), [("energy", 24_000)]),
        (hour(150, uncapped=True), [("energy", 30_000)]),
        (hour(-10), [("energy", 0)]),
        (hour(None), [("energy", 0)]),
        (hour("0.0025"), [("energy", 1)]),
        (hour(100, kind="registration"), []),
        (hour(150, kind="voluntary"), [("energy", 20_000)]),
        (hour(70, kind="voluntary"), [("energy", 14_000), ("voluntary-penalty", -6000)]),
        (hour(-50, kind="voluntary"), [("energy", 0), ("voluntary-penalty", -20_000)]),
    ],
)
def test_an_hour_under_the_2024_rules(delivery, lines):
    assert amounts(settle_event(TODAY, [delivery], contracts=ONE)) == lines


def test_the_mandatory_order_is_settled_first_and_no_kwh_is_paid_twice():
    both = [hour(150, kind="voluntary", ordered_kwh=50, price=100), hour(150)]
    statement = settle_event(TODAY, both, contracts=ONE)
    assert amounts(statement) == [
        ("energy", 120 * 200),
        ("energy", 30 * 100),
        ("voluntary-penalty", -20 * 100),
    ]
    assert [line.label for line in statement.lines[:2]] == ["Reduction at MGP", "Voluntary reduction at SMP"]
    assert statement.delivery_rate == 1


@pytest.mark.parametrize(
    ("delivery", "paid"),
    [
        (hour(130, offered_kwh=1000), [7460, 26_000]),
        (hour(90, offered_kwh=1000, hour_ahead=True), [8206, 18_000]),
        (hour(89, offered_kwh=1000, bid_price=1200), [2984, 14_240]),
        (hour(49, offered_kwh=1000), [0, 0]),
        (hour(0, offered_kwh=1000, ordered_kwh=0), [7460]),
    ],
)
def test_a_spot_market_period(delivery, paid):
    assert [line.amount for line in settle_event("kr-spot-2010", [delivery], contracts=ONE).lines] == paid


def test_a_shortfall_counts_hour_by_hour_and_a_rise_adds_to_it():
    statement = settle_month(
        TODAY, "2018-07", [hour(120), hour(97, n=1), hour(90, n=2), hour(-3, n=3)], contracts=ONE
    )
    assert statement.shortfall_kwh == 7 + 100
    assert (statement.lines[0].amount, statement.lines[-1].amount) == (500_000, -107 * 2 * 5000 / 5)


def test_a_penalty_above_the_basic_payment_is_carried_or_was_waived():
    failed = [hour(0, n=n) for n in range(5)]
    july = settle_month(TODAY, "2018-07", failed, contracts=ONE)
    assert (july.total, july.carried_penalty) == (0, 485 * 2000 - 500_000)
    august = settle_month(TODAY, "2018-08", contracts=ONE, carried_penalty=july.carried_penalty)
    assert (august.total, august.carried_penalty) == (0, 70_000)
    old = settle_month("kr-capacity-2016", "2018-07", failed, contracts=ONE)
    assert (old.total, old.carried_penalty) == (0, 0)
    assert old.notes[0].startswith(f"{round(485 * 2 * 41_842.80 / 60) - 580_364:,} KRW")


def test_proration_goes_by_working_days():
    statement = settle_month(
        TODAY, "2018-08", contracts=ONE, first_day=date(2018, 8, 13), last_day=date(2018, 8, 19)
    )
    assert statement.lines[0].working == "100 × round(4000 × 4 / 22, 2)"  # 15 August is a holiday
    assert statement.total == 72_727


def test_an_event_outside_the_days_taken_part_is_noted():
    statement = settle_month(TODAY, "2018-07", [hour(100)], contracts=ONE, last_day=date(2018, 7, 17))
    assert statement.notes == ("the event on 2018-07-18 is not on a day taken part",)


def test_the_third_low_day_suspends():
    days = [hour(79), hour(60, n=24), hour(100, n=25), hour(0, n=48, kind="voluntary")]
    for earlier, suspended in ((1, False), (2, True)):
        statement = settle_month(TODAY, "2018-07", days, contracts=ONE, low_days=earlier)
        assert (statement.low_days, statement.suspended) == (earlier + 1, suspended)


@pytest.mark.parametrize(
    ("hours", "kept"), [((97, 97), 100), ((96, 97), 96.5), ((70, 90), 80), ((79, 80), 0), ((69, 140), 0)]
)
def test_the_registration_test(hours, kept):
    assert registered_capacity_kw(TODAY, 100, [hour(kwh, n=n) for n, kwh in enumerate(hours)]) == kept


def test_money_goes_to_who_earned_it_and_a_penalty_to_who_fell_short():
    statement = settle_month(TODAY, "2018-07", [hour(-10, 100), hour(40, 60, n=1)], contracts=TWO)
    assert [dict(line.parts) for line in statement.lines] == [
        {"a": 125_000, "b": 375_000},
        {"a": 0, "b": 18_000},
        {"a": 8000, "b": 12_000},
        {"a": -14_000, "b": 0},
    ]
    assert [(payout.gross, payout.net) for payout in statement.payouts] == [
        (119_000, 95_200),
        (405_000, 405_000),
    ]
    assert statement.aggregator_fee == 23_800


def test_cents():
    rules = load_rules("fixed-rate", currency="USD", smallest_unit="0.01")
    (line,) = settle_event(rules, [hour(10, 20, price="0.3335")], contracts=TWO).lines
    assert (line.amount, line.parts) == (Decimal("10.01"), {"a": Decimal("3.34"), "b": Decimal("6.67")})


@pytest.mark.parametrize("name", ["=1+1", "+SUM(A1)", "-2", "@x", " =1", "\t=1", "＝1"])
def test_a_name_is_no_formula_in_the_csv(name):
    plain = '가게, "1"\n호'
    contracts = [Contract(customer=each, capacity_kw=1) for each in (name, plain)]
    rows = list(csv.DictReader(io.StringIO(settle_month(TODAY, "2018-07", contracts=contracts).to_csv())))
    assert [(row["customer"], row["amount"]) for row in rows[2:4]] == [(f"'{name}", "5000"), (plain, "5000")]


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: settle_event(TODAY, [hour(1), hour(2)], contracts=ONE), "paid twice"),
        (lambda: settle_event(TODAY, [hour(1, 2)], contracts=ONE), "'b' .* no contract"),
        (lambda: settle_event(TODAY, [], contracts=ONE * 2), "2 contracts"),
        (lambda: settle_event(TODAY, [], contracts=[]), "at least one contract"),
        (lambda: settle_month(TODAY, "2018-08", [hour(1)], contracts=ONE), "not in 2018-08"),
        (lambda: settle_month(TODAY, "2018-09", contracts=ONE), "no capacity price for 2018-09"),
        (lambda: settle_month(TODAY, "July", contracts=ONE), "written as 2017-07"),
        (lambda: hour(float("nan")), "must be a number"),
        (lambda: hour(1, ordered_kwh=-1), "0 or more"),
        (lambda: Contract(customer="a", capacity_kw=1, share=80), "from 0 to 1"),
        (lambda: load_rules("fixed-rate", energy={"paid_upto": 2}), "energy.paid_upto: unknown key"),
        (lambda: load_rules("kr-capacity-2024", capacity={"hours_a_year": 0}), "above 0"),
    ],
)
def test_bad_input_names_its_cause(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()


def decimals(lowest, highest, places=3):
    return st.integers(lowest * 10**places, highest * 10**places).map(lambda n: Decimal(n).scaleb(-places))


@settings(max_examples=60)
@given(
    st.integers(-(10**12), 10**12),
    st.lists(decimals(0, 10**6), min_size=1).filter(any),
    st.sampled_from(["1", ".01", "10"]),
)
def test_shares_add_up_and_each_is_within_a_unit_of_its_due(units, weights, unit):
    total = units * Decimal(unit)
    parts = share(total, dict(enumerate(weights)), unit=unit)
    assert sum(parts.values()) == total
    for key, part in parts.items():
        due = Fraction(total) * Fraction(weights[key]) / Fraction(sum(weights))
        assert abs(Fraction(part) - due) < Fraction(unit)
        assert part % Decimal(unit) == 0


@st.composite
def months(draw):
    names = "abcd"[: draw(st.integers(1, 4))]
    contracts = [
        Contract(customer=name, capacity_kw=draw(decimals(1, 300)), share=draw(decimals(0, 1)))
        for name in names
    ]
    deliveries = []
    for n in draw(st.sets(st.integers(0, 60), max_size=6)):
        reductions = {name: draw(st.none() | decimals(-100, 400)) for name in names}
        for kind in draw(
            st.sampled_from([["mandatory"], ["test"], ["voluntary"], ["voluntary", "mandatory"]])
        ):
            deliveries.append(
                Delivery(
                    start=AT + n * HOUR,
                    kind=kind,
                    reductions_kwh=reductions,
                    ordered_kwh=draw(decimals(0, 900)),
                    offered_kwh=draw(decimals(0, 900)),
                    price=draw(decimals(0, 2000, 2)),
                    bid_price=draw(decimals(0, 2500, 0)),
                )
            )
    options = {
        "carried_penalty": draw(st.just(0) | decimals(0, 10**6, 0)),
        "first_day": date(2018, 7, draw(st.integers(1, 31))),
    }
    return contracts, deliveries, options


def worked_out(line):
    """What a reader of the statement gets with a calculator."""
    functions = {"round": lambda number, places: number.quantize(Decimal(1).scaleb(-places), ROUND_HALF_UP)}
    return Decimal(eval(line.formula.replace("×", "*"), functions | dict(line.inputs)))


@settings(max_examples=80)
@given(st.sampled_from(sorted(RULES)), months(), st.randoms(use_true_random=False))
def test_what_holds_for_any_month(name, month, draws):
    contracts, deliveries, options = month
    statement = settle_month(RULES[name], "2018-07", deliveries, contracts=contracts, **options)
    for line in statement.lines:
        assert sum(line.parts.values()) == line.amount == worked_out(line).quantize(1, ROUND_HALF_UP)
    assert sum(payout.net for payout in statement.payouts) + statement.aggregator_fee == statement.total
    assert sum(payout.gross for payout in statement.payouts) == statement.total

    basic, penalty = (
        sum(line.amount for line in statement.lines if line.kind == k) for k in ("basic", "penalty")
    )
    assert 0 <= -penalty <= basic
    if name == "kr-capacity-2024":
        short = sum(
            max(Decimal("0.97") * d.ordered_kwh - sum(filter(None, d.reductions_kwh.values())), 0)
            for d in deliveries
            if d.kind != "voluntary" and d.ordered_kwh
        )
        assert abs(statement.carried_penalty - penalty - short * 2000 - options["carried_penalty"]) <= 0.5

    draws.shuffle(contracts)
    draws.shuffle(deliveries)
    again = settle_month(RULES[name], "2018-07", deliveries, contracts=contracts, **options)
    assert (again.lines, set(again.payouts)) == (statement.lines, set(statement.payouts))
