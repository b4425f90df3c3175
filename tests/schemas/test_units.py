import pytest

from negawatt.schemas import Supply, Unit, UnitKind, normalize_market_context


@pytest.mark.parametrize(
    "text", ["W", "kW", "MWh", "mWh", "microA", "kVARh", "celsius", "KRW/kWh", "MAD", "%"]
)
def test_a_unit_prints_as_it_parses(text):
    assert str(Unit.parse(text)) == text


@pytest.mark.parametrize("text", ["kw", "", "k", "XYZ/kWh", "count"])
def test_an_unknown_unit_is_refused(text):
    with pytest.raises(ValueError, match="not a unit"):
        Unit.parse(text)


def test_conversion():
    assert Unit.W.convert(1100, Unit.KW) == 1.1
    assert Unit.MWH.convert(2, Unit.KWH) == 2000
    assert Unit(kind=UnitKind.PULSE_COUNT, pulse_factor=0.5).convert(4, Unit.WH) == 2000
    for one, other in [("kW", "kWh"), ("USD/kWh", "KRW/kWh"), ("celsius", "fahrenheit"), ("kW", "kVA")]:
        with pytest.raises(ValueError, match=f"cannot convert {one} to {other}"):
            Unit.parse(one).convert(1, Unit.parse(other))


def test_a_peers_supply_does_not_make_another_unit():
    assert Unit(kind=UnitKind.REAL_POWER, supply=Supply(hertz=50, volts=230)) in {Unit.W}


@pytest.mark.parametrize(
    ("one", "other", "same"),
    [
        ("HTTP://Example.COM:80", "http://example.com/", True),
        ("http://a/b/../%7ec/./%2f", "http://a/~c/%2F", True),
        ("URN:x", "urn:x", True),
        ("http://a/Summer", "http://a/summer", False),
        ("http://a:8080/", "http://a/", False),
    ],
)
def test_market_contexts_compare_in_normal_form(one, other, same):
    assert (normalize_market_context(one) == normalize_market_context(other)) is same
