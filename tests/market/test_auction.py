from decimal import Decimal

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

from negawatt.market.auction import Offer, Step, clear, purchase_curve

prices = st.integers(0, 12).map(lambda n: Decimal(n * 100))  # few values, so that ties are common
sizes = st.integers(1, 500_000).map(lambda watts: watts / 1000)
books = st.lists(st.tuples(sizes, prices), max_size=12).map(
    lambda rows: [Offer(id=f"o{n}", kw=kw, price=price) for n, (kw, price) in enumerate(rows)]
)


@st.composite
def curves(draw):
    rows = draw(st.lists(st.tuples(sizes, prices), min_size=1, max_size=4))
    ends, limits = sorted(kw * 3 for kw, _ in rows), sorted((price for _, price in rows), reverse=True)
    return [Step(up_to_kw=round(end, 3), price=price) for end, price in zip(ends, limits, strict=True)]


def offer(id, kw, price):
    return Offer(id=id, kw=kw, price=Decimal(price))


@given(books, curves())
def test_no_accepted_offer_is_above_the_price_and_no_rejected_one_below(book, curve):
    result = clear(book, curve)
    assert sum(result.awards_kw.values()) == pytest.approx(result.cleared_kw)
    for each in book:
        award = result.awards_kw[each.id]
        assert 0 <= award <= each.kw
        if result.price is None:
            assert each.price > curve[0].price
        elif each.price < result.price:
            assert award == each.kw
        elif each.price > result.price:
            assert award == 0


@given(books, curves(), st.randoms())
def test_order_of_arrival_is_irrelevant(book, curve, random):
    assert clear(random.sample(book, len(book)), curve) == clear(book, curve)


@given(books.filter(bool), curves())
def test_the_surplus_is_that_of_a_linear_program(book, curve):
    widths = np.diff([0, *(step.up_to_kw for step in curve)])
    best = linprog(
        [float(each.price) for each in book] + [-float(step.price) for step in curve],
        A_eq=[[1] * len(book) + [-1] * len(curve)],
        b_eq=[0],
        bounds=[(0, each.kw) for each in book] + [(0, width) for width in widths],
    )
    result = clear(book, curve)
    value = sum(
        float(step.price) * np.clip(result.cleared_kw - (step.up_to_kw - width), 0, width)
        for step, width in zip(curve, widths, strict=True)
    )
    cost = sum(float(each.price) * result.awards_kw[each.id] for each in book)
    assert value - cost == pytest.approx(-best.fun, abs=1e-3)


def test_a_tie_at_the_margin_is_shared_by_size():
    book = [offer("a", 40, 500), offer("b", 30, 900), offer("c", 90, 900), offer("d", 10, 1000)]
    result = clear(book, [Step(up_to_kw=100, price=Decimal(1300))])
    assert (result.price, result.awards_kw) == (900, {"a": 40, "b": 15, "c": 45, "d": 0})


def test_the_reference_quantity_is_held_to_one_and_a_half_times_the_offers():
    shape = [(0.5, Decimal(4000)), (1.0, Decimal(1300))]
    curve = purchase_curve(shape, reference_kw=1000, offered_kw=100)
    assert [step.up_to_kw for step in curve] == [75, 150]
    assert clear([offer("a", 100, 3000)], curve).cleared_kw == 75


def test_bad_input_is_named():
    with pytest.raises(ValueError, match="two offers have the ID 'a'"):
        clear([offer("a", 1, 1), offer("a", 2, 2)], [])
    with pytest.raises(ValueError, match="rising quantity and falling price"):
        clear([], [Step(up_to_kw=1, price=Decimal(1)), Step(up_to_kw=2, price=Decimal(2))])
    with pytest.raises(ValueError, match="offer 'a' has nan kW"):
        offer("a", float("nan"), 1)
